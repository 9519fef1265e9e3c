"""The composite GP beside CGP, and beside ordinary kriging on the paper's functions."""

import timeit
from collections.abc import Callable

import numpy as np
from emulant import CompositeGP, ExactGP, metrics, simulators
from harness import Array, Problem, Result, against, available, evaluate, heading, isolated, measure, row
from scipy.spatial.distance import pdist
from scipy.stats import qmc


def _maximin(n: int, d: int, seed: int) -> Array:
    """The most spread out of many Latin hypercubes, each point at the centre of its cell, improved by swaps."""
    rng = np.random.default_rng(seed)
    X: Array = qmc.LatinHypercube(d, scramble=False, seed=rng).random(n)
    for _ in range(5000):
        trial, rows, k = X.copy(), rng.choice(n, 2, replace=False), rng.integers(d)
        trial[rows, k] = trial[rows[::-1], k]
        X = min(X, trial, key=lambda design: np.sum(pdist(design) ** -15))
    return X


def _large() -> tuple[Result, float]:
    X = np.random.default_rng(0).random((3000, 8))
    y = simulators.robot_arm(X)
    model = CompositeGP()
    return evaluate(model, Problem(X[:1000], y[:1000], X[1000:], y[1000:])), timeit.timeit(
        model.leave_one_out, number=1
    )


def composite() -> None:
    heading("Composite GP", "Problem", *Result.HEADINGS, "Times cgp")
    for name in available("michalewicz", "sin_inverse"):
        result = measure(CompositeGP(), name, repeats=5)
        row(name, *result.cells(), against(name, "cgp", result.total))
    result, seconds = isolated(_large)
    row("robot_arm, 1,000 runs", *result.cells(), "")
    print(f"\nIts leave_one_out takes {seconds:.1f} s")

    heading("Medians over 30 designs", "Measure", "Runs", "ExactGP", "CompositeGP", "b = 0", "λ = 0")
    models = (
        ExactGP(smoothness=np.inf, nugget=0),
        CompositeGP(),
        CompositeGP(bandwidth=0),
        CompositeGP(variance_ratio=0),
    )
    square, line = np.random.default_rng(0).random((5000, 2)), np.random.default_rng(1).random((3000, 1))

    def error(model: ExactGP | CompositeGP, X: Array) -> float:
        return metrics.rmse(simulators.sin_inverse(square), model.fit(X, simulators.sin_inverse(X)).predict(square))

    def interval_score(model: ExactGP | CompositeGP, X: Array) -> float:
        interval = model.fit(X, simulators.damped_sine(X)).predict_distribution(line).interval()
        return metrics.interval_score(simulators.damped_sine(line), *interval)

    studies: list[tuple[str, Callable[..., float], list[Array]]] = [
        ("RMSE on sin(1/(x₁x₂))", error, [_maximin(24, 2, seed) for seed in range(30)])
    ]
    for n in 12, 17, 24, 30:
        designs = [qmc.LatinHypercube(1, seed=seed).random(n) for seed in range(30)]
        studies.append(("Interval score on figure 4", interval_score, designs))
    for title, judge, designs in studies:
        row(title, len(designs[0]), *(f"{np.median([judge(model, X) for X in designs]):.3f}" for model in models))
