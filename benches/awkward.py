"""Awkward designs: whether a fit either covers the box or says why not. And our hypercube beside a plain one."""

import itertools
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from emulant import AutoEmulator, ExactGP, design, simulators, validate
from harness import Array, heading, row
from scipy.stats import qmc

SIZES = (25, 60, 140)
NOISE = 0.05
"""In standard deviations of the output."""
FUNCTIONS: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "branin": (2, simulators.branin),
    "herbie": (2, simulators.herbie),
    "peak": (2, lambda x: np.exp(-25 * ((x - [0.35, 0.6]) ** 2).sum(axis=1)) + x[:, 0]),
    "kink": (2, lambda x: np.abs(x[:, 0] - 0.45) * (1 + x[:, 1]) + np.sqrt(x[:, 1])),
    "ishigami": (3, simulators.ishigami),
    "sum of waves": (3, lambda x: np.sin(x * [3, 5, 7] + 1).sum(axis=1)),
    "rate": (3, lambda x: np.exp(-6 * (1 + x[:, 0]) / (1 + x[:, 1])) * (0.2 + x[:, 2])),
    "bowl": (4, lambda x: ((x - 0.4) ** 2).sum(axis=1) + x[:, 0] * x[:, 1]),
    "friedman": (5, lambda x: np.sin(np.pi * x[:, 0] * x[:, 1]) + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + x[:, 4] / 2),
    "piston": (7, simulators.piston),
}


def _factorial(n: int, d: int, _: np.random.Generator) -> Array:
    return np.array(list(itertools.product(np.linspace(0, 1, max(round(n ** (1 / d)), 2)), repeat=d)))


def _one_at_a_time(n: int, d: int, _: np.random.Generator) -> Array:
    return np.array([np.where(np.arange(d) == k, u, 0.5) for k in range(d) for u in np.linspace(0, 1, n // d)])


def _some_levels(n: int, d: int, rng: np.random.Generator) -> Array:
    return np.column_stack([rng.integers(5, size=n) / 4, rng.random((n, d - 1))])


def _trace(n: int, d: int, rng: np.random.Generator) -> Array:
    widths = np.geomspace(0.15, 1e-4, n - n // 4)[:, None]
    closing = rng.uniform(0.3, 0.7, d) + widths * rng.normal(size=(len(widths), d))
    return np.clip(np.vstack([rng.random((n // 4, d)), closing]), 0, 1)


def _clusters(n: int, d: int, rng: np.random.Generator) -> Array:
    return np.clip(rng.random((n // 8, d))[np.arange(n) % (n // 8)] + 0.02 * rng.normal(size=(n, d)), 0, 1)


def _near_duplicates(n: int, d: int, rng: np.random.Generator) -> Array:
    return np.clip(np.repeat(rng.random((n // 2, d)), 2, axis=0) + 1e-4 * rng.normal(size=(n // 2 * 2, d)), 0, 1)


def _in_step(n: int, d: int, rng: np.random.Generator) -> Array:
    x = rng.random((n, d))
    return np.column_stack([x[:, 0], 0.9 * x[:, 0] + 0.1 * x[:, 1], x[:, 2:]])


DESIGNS: dict[str, Callable[[int, int, np.random.Generator], Array]] = {
    "our hypercube": lambda n, d, rng: design.latin_hypercube(d * [(0, 1)], n, random_state=rng),
    "random": lambda n, d, rng: rng.random((n, d)),
    "factorial or grid": _factorial,
    "one at a time": _one_at_a_time,
    "five levels of one input": _some_levels,
    "optimiser's trace": _trace,
    "clusters": _clusters,
    "near duplicates": _near_duplicates,
    "two inputs in step": _in_step,
}


class Outcome(NamedTuple):
    coverage: float
    error: float
    """The RMSE over the output's standard deviation."""
    problems: list[str]


def outcome(kind: str, function: str, n: int, noisy: bool) -> Outcome:
    (d, simulator), rng = FUNCTIONS[function], np.random.default_rng([n, noisy, list(FUNCTIONS).index(function)])
    X, X_test = DESIGNS[kind](n, d, rng), rng.random((500, d))
    truth = simulator(X_test)
    y, y_test = (simulator(x) + noisy * NOISE * truth.std() * rng.normal(size=len(x)) for x in (X, X_test))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = AutoEmulator(n_threads=1).fit(X, y)
    prediction = model.predict_distribution(X_test)
    lower, upper = prediction.interval(0.95)
    coverage = float(np.mean((lower <= y_test) & (y_test <= upper)))
    # Problems matter here only where the intervals fail. The first release has none to report.
    told = getattr(validate(model), "problems", []) if coverage < 0.85 else []
    return Outcome(coverage, float(np.sqrt(np.mean((prediction.mean - truth) ** 2)) / truth.std()), told)


def _cells(outcomes: list[Outcome]) -> list[str]:
    covered = np.array([each.coverage >= 0.85 for each in outcomes])
    honest = covered | [bool(each.problems) for each in outcomes]
    error = np.exp(np.mean(np.log([max(each.error, 1e-3) for each in outcomes])))
    return [f"{len(outcomes)}", f"{covered.mean():.1%}", f"{honest.mean():.1%}", f"{error:.3f}"]


def awkward() -> None:
    heading("Awkward designs", "Design", "Fits", "Cover 85%", "Cover, or say why not", "Typical error")
    everything = []
    with ProcessPoolExecutor(2) as pool:
        for kind in DESIGNS:
            cases = itertools.product([kind], FUNCTIONS, SIZES, [False, True])
            outcomes = list(pool.map(outcome, *zip(*cases, strict=True)))
            row(kind, *_cells(outcomes))
            everything += outcomes
    row("all", *_cells(everything))


def _test_functions(d: int) -> list[Callable[[Array], Array]]:
    weights = 1 / np.arange(1, d + 1)
    return [
        lambda x: ((x - 0.5) ** 2).sum(axis=1),
        lambda x: np.sin(5 * x + np.arange(d)) @ weights,
        lambda x: np.cos(4 * x @ weights),
        lambda x: np.exp(-(((x - 0.4) * 3 * weights) ** 2).sum(axis=1)),
        lambda x: np.prod(1 + weights * (np.abs(4 * x - 2) - 1), axis=1),
        lambda x: simulators.branin(x[:, :2]),
    ]


def hypercube() -> None:
    heading(
        "Our hypercube over a plain one", "Inputs", "Runs", "Median RMSE", "Spread of squared distance from the centre"
    )
    for d, n in (2, 20), (10, 100), (30, 150):
        ratios, spreads = [], []
        for seed in range(12):
            ours = design.latin_hypercube(d * [(0, 1)], n, random_state=seed)
            plain, X_test = qmc.LatinHypercube(d, seed=seed).random(n), np.random.default_rng(99).random((1000, d))
            spreads.append(((ours - 0.5) ** 2).sum(axis=1).std() / np.sqrt(d / 180))
            for function in _test_functions(d):
                errors = [ExactGP().fit(X, function(X)).predict(X_test) - function(X_test) for X in (ours, plain)]
                ratios.append(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]))
        row(d, n, f"{np.median(ratios):.2f}", f"{np.median(spreads):.0%}")
