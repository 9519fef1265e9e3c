"""The share of the processor's peak that each model reaches on one thread, on two vector paths."""

import os
import timeit
from collections.abc import Callable

import numpy as np
from emulant import CompositeGP, ExactGP, LocalGP, LocallyInducedGP, ScaledVecchia, vector_path
from harness import heading, isolated, problem, row
from threadpoolctl import threadpool_limits

D = 8
# Operations for one correlation: the squared distance, then the root, exp and polynomial that it needs.
MATERN, GAUSSIAN = 3 * D + 50, 3 * D + 30


def _seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def _tasks() -> tuple[str, dict[str, tuple[float, float]]]:
    """The operations and the seconds of each task, with every parameter fixed."""
    X, y, queries, *_ = problem("robot_arm")
    queries, shared = queries[:2000], {"n_threads": 1}
    stationary = {"smoothness": 3.5, "lengthscales": 4 * [0.33] + 4 * [1.3], "nugget": 1e-6, "calibrate": False}
    vecchia, exact = (
        ScaledVecchia(n_neighbors=30, n_neighbors_predict=140).set_params(**stationary, **shared),
        ExactGP().set_params(**stationary, **shared),
    )
    local, induced = (kind(lengthscale=1, nugget=1e-4).set_params(**shared) for kind in (LocalGP, LocallyInducedGP))
    composite = CompositeGP(variance_ratio=0.1, theta=3, alpha=30, bandwidth=0.5).set_params(**shared)

    def prediction(model: ScaledVecchia | ExactGP | LocalGP | LocallyInducedGP | CompositeGP, n: int) -> float:
        model.fit(X[:n], y[:n])
        return _seconds(lambda: model.predict_distribution(queries)) / len(queries)

    def fit(model: ScaledVecchia | ExactGP | CompositeGP, n: int) -> float:
        return _seconds(lambda: model.fit(X[:n], y[:n]))

    induced.set_params(n_neighbors=200, n_inducing=64)
    return vector_path(), {
        "`ScaledVecchia` prediction, m = 140": (142**3 / 3 + 142**2 / 2 * MATERN, prediction(vecchia, len(y))),
        "`ScaledVecchia` likelihood, 3,000 × m = 30": (3000 * (31**3 / 3 + 31**2 / 2 * MATERN), fit(vecchia, 3000)),
        "`LocalGP` design, likelihood and prediction": (
            1050 * 50 * (50 + GAUSSIAN) + 50**3 / 3 + 50**2 * GAUSSIAN,
            prediction(local, len(y)),
        ),
        "`LocallyInducedGP` likelihood and prediction, 200 × 64": (
            264 * 64 * GAUSSIAN + 2 * 200 * 64**2 + 2 * 64**3 / 3,
            prediction(induced, len(y)),
        ),
        "`ExactGP` prediction, 1,000 runs": (1e6 + 1000 * MATERN, prediction(exact, 1000)),
        # A fit factorises twice: for the trend and variance, and for the predictor.
        "`ExactGP` likelihood, 1,000 runs": (1e9 / 3 + 1e6 / 2 * MATERN, fit(exact, 1000) / 2),
        "`CompositeGP` prediction, 1,000 runs": (1e6 + 3000 * GAUSSIAN, prediction(composite, 1000)),
        "`CompositeGP` likelihood, 1,000 runs": (5e9 / 3 + 3e6 * GAUSSIAN, fit(composite, 1000)),
    }


def peak() -> None:
    square = np.random.default_rng(0).random((1500, 1500))
    with threadpool_limits(1):
        rate = 2 * 1500**3 / _seconds(lambda: square @ square)
    widest, tasks = isolated(_tasks)
    paths = {widest: tasks}
    if widest == "avx512":
        os.environ["EMULANT_SIMD"] = "avx2"
        paths["avx2"] = isolated(_tasks)[1]
        del os.environ["EMULANT_SIMD"]
    title = f"Peak {rate / 1e9:.0f} GFLOP/s, by matrix product"
    heading(title, "Task", "MFLOP", "Share of peak", *(f"{path} (µs)" for path in paths))
    for name, (operations, seconds) in tasks.items():
        times = (f"{each[name][1] * 1e6:,.0f}" for each in paths.values())
        row(name, f"{operations / 1e6:,.1f}", f"{operations / seconds / rate:.0%}", *times)
