"""The searches of the local GP: at the paper's settings, beside its own search, and at larger sizes."""

import itertools
import time
import timeit
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from emulant import LocalGP
from harness import Array, heading, row
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

SEARCHES = ["exhaustive", "max_distance", "auto", "features", "features_lsh"]


class Setting(NamedTuple):
    title: str
    X: Array
    targets: Array
    lengthscale: float
    nugget: float
    n_neighbors: int
    n_features: int


def _sobol(n: int, d: int, skip: int = 1) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The sizes are the paper's, not powers of two.
        return np.asarray(2 * qmc.Sobol(d, scramble=False).random(n + skip)[skip:] - 1)


def _settings() -> list[Setting]:
    grid = np.array(list(itertools.product(np.linspace(-10, 10, 50), repeat=2)))
    uniform = np.random.default_rng(0).random
    return [
        Setting("Section 4.1", grid, 10 * _sobol(100, 2), np.sqrt(3 / 2), 0, 30, 200),
        Setting("Section 4.2", _sobol(50_000, 6), _sobol(20, 6, skip=50_001), np.sqrt(0.15 / 2), 0, 30, 300),
        Setting("Short", uniform((1_000_000, 3)), uniform((20, 3)), 0.01, 1e-4, 100, 100),
        Setting("Long and noisy", uniform((1_000_000, 3)), uniform((1, 3)), 0.5, 0.01, 100, 32),
        Setting("Large designs", uniform((100_000, 2)), uniform((1, 2)), 0.3, 0.01, 300, 32),
    ]


def _by_equation_8(setting: Setting, target: Array) -> list[int]:
    """The paper's exhaustive search, at O(j²) for each candidate, with matrix products doing the work."""
    X = (setting.X - target) / setting.lengthscale
    with_target, rows = np.exp(-0.5 * (X**2).sum(axis=1)), np.empty((setting.n_neighbors, len(X)))
    chosen = [int(with_target.argmax())]
    for j in range(1, setting.n_neighbors):
        rows[j - 1] = np.exp(-0.5 * ((X - X[chosen[-1]]) ** 2).sum(axis=1))
        weights = np.linalg.inv(rows[:j, chosen] + (setting.nugget + 1e-12) * np.eye(j)) @ rows[:j]
        variances = 1 + setting.nugget - np.einsum("ji,ji->i", weights, rows[:j])
        variances[chosen] = np.inf
        chosen.append(int(np.argmax((with_target - with_target[chosen] @ weights) ** 2 / variances.clip(1e-12))))
    return chosen


def searches() -> None:
    heading("Milliseconds for a target on one thread", "Setting", "Eq. 8", *(f"`{search}`" for search in SEARCHES))
    reports = []
    for setting in _settings():
        X, targets, few = setting.X, setting.targets, setting.targets[:3]
        with threadpool_limits(1):
            start = time.perf_counter()
            for target in few[: 1 if len(X) > 50_000 else None]:
                _by_equation_8(setting, target)
            seconds = [(time.perf_counter() - start) / (1 if len(X) > 50_000 else len(few))]
        fixed = {name: getattr(setting, name) for name in ["lengthscale", "nugget", "n_neighbors", "n_features"]}
        model, cells = LocalGP(n_start=1, prescale=False, center=False, n_threads=1, **fixed), []
        for search in SEARCHES:
            slow = search == "exhaustive" and len(X) > 50_000
            timed = targets[:1] if slow else targets
            model.set_params(search=search).fit(X, X[:, 0])
            repeats = 1 if len(timed) == 1 else 3
            seconds.append(min(timeit.repeat(partial(model.predict, timed), number=1, repeat=repeats)) / len(timed))
            if search not in ("exhaustive", "auto") and len(X) <= 50_000:
                _, count, variance = np.mean([model.local_design(x) for x in targets], axis=0)[:, -1]
                cells.append(f"{count / len(X):.1%}, {variance:.3g}")
            elif search not in ("exhaustive", "auto"):
                cells.append(f"{model.local_design(targets[0]).variance[-1]:.3g}")
        row(setting.title, *(f"{1000 * each:,.1f}" for each in seconds))
        reports.append((setting.title, *cells))
    heading("At the last stage: share of the runs left, and variance", "Setting", *SEARCHES[1:2], *SEARCHES[3:])
    for report in reports:
        row(*report)
