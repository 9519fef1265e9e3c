"""The local GP beside laGP, and the paper's comparison of its searches."""

import itertools
import time
import warnings
from importlib.util import find_spec

import numpy as np
from emulant import LocalGP
from harness import Array, Result, against, heading, measure, row
from peers import LaGPy
from scipy.stats import qmc

N_TEST = 2000
STAGES = [10, 15, 20, 25, 30]


def local() -> None:
    heading(f"Local GP, {N_TEST:,} targets", "Problem", "Settings", *Result.HEADINGS, "ms each", "Times lagp_alc")
    for name in "herbie", "borehole":
        for settings, model in {
            "no arguments": LocalGP(),
            '`search="nearest"`': LocalGP(search="nearest"),
            "`prescale=False`": LocalGP(prescale=False),
        }.items():
            result = measure(model, name, n_test=N_TEST)
            each = result.predict / N_TEST
            row(
                name,
                settings,
                *result.cells(),
                f"{1000 * each:.2f}",
                against(name, "lagp_alc", each, per_prediction=True),
            )
    if find_spec("laGPy"):
        heading("laGPy beside us on herbie, 100 targets", "Package", *Result.HEADINGS, "Times faster")
        theirs, ours = measure(LaGPy(), "herbie", 1, 100), measure(LocalGP(prescale=False), "herbie", 5, 100)
        row("laGPy", *theirs.cells(), "")
        row("emulant", *ours.cells(), f"{theirs.predict / ours.predict:.0f}")


def _sobol(n: int, d: int, skip: int = 1) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The sizes are the paper's, not powers of two.
        return np.asarray(2 * qmc.Sobol(d, scramble=False).random(n + skip)[skip:] - 1)


def _compare(title: str, X: Array, targets: Array, theta: float, n_features: int) -> None:
    """Each cell: milliseconds for all the targets on one thread; share of the runs; mean variance over the exact."""
    heading(title, "Search", "Fit (s)", *(f"Stage {stage}" for stage in STAGES))
    for search in "exhaustive", "max_distance", "features", "features_lsh":
        model = LocalGP(lengthscale=np.sqrt(theta / 2), nugget=0, n_start=1, prescale=False, center=False, n_threads=1)
        cells = []
        for stage in STAGES:
            start = time.perf_counter()
            model.set_params(search=search, n_neighbors=stage, n_features=n_features).fit(X, X[:, 0])
            fit, times = time.perf_counter() - start, []
            for _ in range(3):
                start = time.perf_counter()
                model.predict(targets)
                times.append(time.perf_counter() - start)
            _, count, variance = np.mean([model.local_design(x) for x in targets], axis=0)[:, -1]
            cells.append(f"{1000 * min(times):.0f} ms, {count / len(X):.1%}, {variance:.3g}")
        row(search, f"{fit:.2f}", *cells)


def searches() -> None:
    grid = np.array(list(itertools.product(np.linspace(-10, 10, 50), repeat=2)))
    _compare("50 x 50 grid, 100 targets: time, share of runs, mean variance", grid, 10 * _sobol(100, 2), 3, 200)
    X, targets = _sobol(50_000, 6), _sobol(20, 6, skip=50_001)
    _compare("50,000 runs in 6 inputs, 20 targets: time, share of runs, mean variance", X, targets, 0.15, 300)
