"""Satellite drag, as in section 4.5 of the scaled Vecchia paper, on 1,000 runs of GRACE for each of six species."""

import time
from typing import Any

import numpy as np
from emulant import AutoEmulator, LocalGP, ScaledVecchia
from harness import SHARED, Array, heading, row
from sklearn.model_selection import KFold

TABLE = SHARED / "data" / "tables" / "drag_grace.csv.gz"
# Each species' molar mass, and a mole fraction that is plausible at a height of 450 km.
ATMOSPHERE = {"O": (16, 0.84), "O2": (32, 0.001), "N": (14, 0.02), "N2": (28, 0.02), "He": (4, 0.11), "H": (1, 0.009)}
PATH_POINTS, DRAWS = 8641, 100


def _runs() -> dict[str, tuple[Array, Array]]:
    """By species, with the inputs in the unit cube."""
    cells = np.loadtxt(TABLE, str, delimiter=",", skiprows=1)
    X, y = cells[:, 1:-1].astype(float), cells[:, -1].astype(float)
    X = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    return {name: (X[cells[:, 0] == name], y[cells[:, 0] == name]) for name in ATMOSPHERE}


def _percent_errors(model: Any, X: Array, y: Array) -> Array:
    """Over ten folds: the root mean square percentage error, and that of the model's noise alone."""
    squares = []
    for train, test in KFold(10).split(X):
        prediction = model.fit(X[train], y[train]).predict_distribution(X[test])
        squares.append(np.mean([(prediction.mean - y[test]) ** 2, prediction.noise_variance] / y[test] ** 2, axis=1))
    return np.asarray(100 * np.sqrt(np.mean(squares, axis=0)))


def _path(runs: dict[str, tuple[Array, Array]]) -> None:
    models = [ScaledVecchia().fit(X, y) for X, y in runs.values()]
    weights = np.prod(list(ATMOSPHERE.values()), axis=1)
    weights /= weights.sum()
    # Fifteen orbits in a day, with a period for each input.
    points = 0.5 + 0.3 * np.sin(np.linspace(0, 30.5 * np.pi, PATH_POINTS)[:, None] * np.linspace(0.7, 1.3, 7))
    start = time.perf_counter()
    draws = [model.sample_y(points, DRAWS, random_state=seed, noise=False) for seed, model in enumerate(models)]
    mixed, seconds = np.tensordot(weights, draws, 1), time.perf_counter() - start
    variances = weights**2 @ [model.predict_distribution(points).latent_variance for model in models]
    heading(
        f"{DRAWS} joint draws along {PATH_POINTS:,} points, mixed over the species",
        *("Seconds", "Mean drag coefficient", "Its standard deviation", "The same if the points were independent"),
    )
    spreads = mixed.mean(axis=0).std(ddof=1), np.sqrt(variances.sum()) / PATH_POINTS
    row(f"{seconds:.1f}", f"{mixed.mean():.3f}", *(f"{spread:.1e}" for spread in spreads))


def drag() -> None:
    if not TABLE.exists():
        print("\nThe satellite's runs are not here; skipped")
        return
    paper: dict[str, Any] = {"smoothness": 3.5, "n_neighbors": 30, "n_neighbors_predict": 140, "calibrate": False}
    models = ScaledVecchia(**paper), ScaledVecchia(scaling=False, **paper), LocalGP(calibrate=False), AutoEmulator()
    runs = _runs()
    heading("Cross-validated RMSPE", "Species", "Scaled", "Plain", "`LocalGP`", "`AutoEmulator`", "Its noise alone")
    for name, (X, y) in runs.items():
        errors = [_percent_errors(model, X, y) for model in models]
        row(name, *(f"{error:.2f}%" for error in [*(each[0] for each in errors), errors[-1][1]]))
    _path(runs)
