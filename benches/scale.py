"""Millions of runs, many inputs, and how time and memory grow."""

import time
from typing import Any

import numpy as np
from emulant import LocalGP, LocallyInducedGP, ScaledVecchia, geometry, simulators
from harness import Problem, Result, evaluate, heading, isolated, row


def _borehole(model: Any, n: int, n_test: int, n_inputs: int = 8) -> Result:
    X, X_test = np.split(np.random.default_rng(0).random((n + n_test, n_inputs)), [n])
    return evaluate(model, Problem(X, simulators.borehole(X[:, :8]), X_test, simulators.borehole(X_test[:, :8])))


def _noisy_herbie(model: Any, n: int, n_test: int) -> Result:
    X, X_test = np.split(np.random.default_rng(0).random((n + n_test, 2)), [n])
    return evaluate(model, Problem(X, simulators.herbie(X, 0.02, 1), X_test, simulators.herbie(X_test, 0.02, 2)))


def scale() -> None:
    heading("ScaledVecchia on borehole", "Runs", "Inputs", "Queries", "Estimated on", *Result.HEADINGS)
    for n, d, n_test, subsample in (2_000_000, 8, 200_000, "auto"), (50_000, 8, 5000, None), (2000, 200, 1000, "auto"):
        model = ScaledVecchia().set_params(subsample=subsample)
        row(
            f"{n:,}",
            d,
            f"{n_test:,}",
            "all" if subsample is None else "auto",
            *isolated(_borehole, model, n, n_test, d).cells(),
        )

    heading(
        "Growth from 100,000 noisy runs and 2,000 queries",
        "Model",
        "10 x runs: time",
        "memory",
        "10 x queries: time",
        "memory",
    )
    for model in ScaledVecchia(), LocalGP(), LocallyInducedGP():
        base, runs, queries = (
            isolated(_noisy_herbie, model, *sizes) for sizes in [(10**5, 2000), (10**6, 2000), (10**5, 20_000)]
        )
        ratios = (
            runs.total / base.total,
            runs.megabytes / base.megabytes,
            queries.predict / base.predict,
            queries.megabytes / base.megabytes,
        )
        row(type(model).__name__, *(f"{ratio:.1f}" for ratio in ratios))

    heading("1,000,000 points in 2 inputs", "Maximin order (s)", "30 ordered neighbours (s)")
    X, start = np.random.default_rng(0).random((10**6, 2)), time.perf_counter()
    X, middle = X[geometry.maximin_order(X)], time.perf_counter()
    geometry.ordered_neighbors(X, 30)
    row(f"{middle - start:.1f}", f"{time.perf_counter() - middle:.1f}")
