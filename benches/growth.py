"""Error against the number of runs, across the changes of method. Writes growth.png."""

import time
from collections.abc import Callable

import numpy as np
from emulant import AutoEmulator, ExactGP, simulators
from harness import Array, heading, row, shared
from matplotlib.figure import Figure

SIZES = (100, 300, 1000, 1500, 1600, 3000, 10_000, 30_000, 100_000)
MOST_EXACT, N_TEST = 1500, 3000


def _many_effects(X: Array) -> Array:
    """Fifteen inputs that all matter, each with a curve of its own and a product with the next."""
    curves = np.sin(3 * X + np.arange(X.shape[1])).sum(axis=1)
    return np.asarray(curves + (X[:, 1:] * X[:, :-1]).sum(axis=1))


FUNCTIONS: dict[str, tuple[int, Callable[[Array], Array], float]] = {
    "borehole": (8, simulators.borehole, 0),
    "robot_arm": (8, simulators.robot_arm, 0),
    "15 smooth inputs": (15, _many_effects, 0),
    "piston, 10% noise": (7, simulators.piston, 0.1),
}


def _error(mean: Array, truth: Array) -> float:
    return float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())


def growth() -> None:
    heading("AutoEmulator: RMSE over the output's spread, and seconds to fit", "Function", *(f"{n:,}" for n in SIZES))
    axes = Figure(figsize=(7.5, 4.2), layout="constrained").add_subplot(xscale="log", yscale="log")
    for name, (d, function, noise) in FUNCTIONS.items():
        rng = np.random.default_rng(0)
        X, X_test = rng.random((SIZES[-1], d)), rng.random((N_TEST, d))
        truth = function(X_test)
        y = function(X) + noise * truth.std() * rng.normal(size=len(X))
        errors, cells = [], []
        for n in SIZES:
            start = time.perf_counter()
            model = AutoEmulator().fit(X[:n], y[:n])
            seconds = time.perf_counter() - start
            errors.append(_error(model.predict(X_test), truth))
            cells.append(f"{errors[-1]:.1e}, {seconds:.0f}")
        row(name, *cells)
        axes.plot(SIZES, errors, "o-", markersize=3, label=name)
    axes.axvline(MOST_EXACT + 50, color="grey", linestyle=":", label="exact models end")
    axes.set(xlabel="runs", ylabel="RMSE over the output's standard deviation")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    axes.figure.savefig("growth.png", dpi=100)  # type: ignore[union-attr]


def more_runs() -> None:
    if not (small := shared("small")):
        print("\nThe tables of 5,000 runs are not here; skipped")
        return
    heading("RMSE over the output's spread", "Function", "ExactGP, 1,000", "AutoEmulator, 5,000", "Coverage", "Fit (s)")
    for name, X, y, X_test, y_test in small.cases("5000"):
        exact, start = ExactGP(form="auto").fit(X[:1000], y[:1000]), time.perf_counter()
        model = AutoEmulator().fit(X, y)
        seconds, prediction = time.perf_counter() - start, model.predict_distribution(X_test)
        lower, upper = prediction.interval(0.95)
        errors = (f"{_error(mean, y_test):.1e}" for mean in (exact.predict(X_test), prediction.mean))
        row(name, *errors, f"{np.mean((lower <= y_test) & (y_test <= upper)):.1%}", f"{seconds:.0f}")
