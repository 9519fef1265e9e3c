"""Choosing where to run the simulator. Each function returns inputs, shape (n, d), in the user's units.

`bounds` is a (low, high) pair for each input. Where there is a model, it may also be a mapping from some of its input
names to pairs, or None; an input without bounds takes the range of the runs.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr
from scipy.stats import qmc

from . import _native, geometry
from ._bounds import Bounds, as_bounds, bounds_for, checked_count, generator, one_output
from ._convert import Array, Seed, seed_from
from ._estimators import CompositeGP, Estimator
from ._progress import Control

__all__ = ["extend", "latin_hypercube", "suggest"]

_MOST_VALUES = 100_000_000
_OVERSAMPLING = 20
_GOALS = ("minimize", "maximize", "explore")


def latin_hypercube(bounds: ArrayLike, n: int, *, random_state: Seed = 0) -> Array:
    """A maximin Latin hypercube: one run in each of `n` slices of every input, with the runs kept far apart.

    Above 5,000 runs the spacing is no longer optimised.
    """
    low, high = as_bounds(bounds)
    n, free = checked_count("n", n, 1, _MOST_VALUES // len(low)), high > low
    unit = np.zeros((n, len(low)))
    with Control(None) as control:
        unit[:, free] = _native.latin_hypercube(n, int(free.sum()), seed_from(random_state), control)
    return low + unit * (high - low)


def _relevances(model: Estimator, widths: Array) -> Array:
    """The reciprocal lengthscales, taking for each input the largest over the outputs."""
    methods = [each._method() for each in model._by_output()]
    each = [np.sqrt(2 * m.theta_) if isinstance(m, CompositeGP) else 1 / m.lengthscales_ for m in methods]
    relevances = np.max(each, axis=0)
    return np.asarray(relevances if (relevances * widths).any() else 1 / np.where(widths > 0, widths, np.inf))


def extend(model: Estimator, bounds: Bounds | None, n: int, *, random_state: Seed = 0) -> Array:
    """`n` further runs that fill the space as the model sees it: densely along the inputs that matter.

    This is the second stage of Katzfuss et al. (section 3.5). Out of a Latin hypercube 20 times the final size, each
    run is the farthest from those already made or chosen, after dividing the inputs by their lengthscales.
    """
    (low, high), made = bounds_for(model, bounds), model._sites().x
    most = _MOST_VALUES // (_OVERSAMPLING * len(low))
    n = checked_count("n", n, 1, most)
    pool = qmc.LatinHypercube(len(low), seed=generator(random_state)).random(_OVERSAMPLING * min(n + len(made), most))
    scale = _relevances(model, high - low)
    with model._control() as control:
        chosen = _native.maximin_extension((made - low) * scale, pool * (high - low) * scale, n, control)
    return np.asarray(low + pool[chosen] * (high - low))


def _log_expected_improvement(gain: Array, std: Array) -> Array:
    """Its logarithm still ranks candidates where it would itself underflow to zero."""
    z = np.clip(gain / std, -1e7, 1e7)
    up, down = np.maximum(z, 0), np.minimum(z, 0)
    above = np.log(up * ndtr(up) + np.exp(-(up**2) / 2) / np.sqrt(2 * np.pi))
    below = np.log(np.maximum(1 / np.sqrt(2 * np.pi) + down * erfcx(-down / np.sqrt(2)) / 2, 1e-16)) - down**2 / 2
    return np.asarray(np.log(std) + np.where(z > 0, above, below))


class _Batch:
    """The worth of further runs, given those chosen so far.

    A chosen run is believed to come out as predicted. The uncertainty then vanishes at it, and recovers over the
    distance from it to the nearest earlier run. That needs no joint distribution, so it suits every estimator.
    """

    def __init__(self, model: Estimator, goal: str, low: Array, high: Array) -> None:
        self.model, self.low, self.high, self.explore = model, low, high, goal == "explore"
        self.sign, self.scale, sites = -1 if goal == "maximize" else 1, _relevances(model, high - low), model._sites()
        self.made = sites.x * self.scale
        leaders = sites.x[np.argsort(self.sign * sites.means)[:200]]
        believed = self.sign * model.predict(leaders)
        self.leaders, self.best = leaders[np.argsort(believed)[:10]], believed.min()
        self.chosen: list[tuple[Array, float]] = []

    def describe(self, x: Array) -> Array:
        """Rows of inputs, followed by the signed mean and the latent standard deviation."""
        x = np.clip(x, self.low, self.high)
        prediction = self.model.predict_distribution(x)
        return np.column_stack([x, self.sign * prediction.mean, np.sqrt(prediction.latent_variance)])

    def worth(self, described: Array) -> Array:
        x, mean, std = described[:, :-2], described[:, -2], described[:, -1].copy()
        taken = np.zeros(len(x), dtype=bool)
        for point, reach in self.chosen:
            squares = np.sum(((x - point) * self.scale) ** 2, axis=1)
            std *= np.sqrt(-np.expm1(-squares / reach))
            taken |= squares < 1e-4 * reach
        std = np.maximum(std, 1e-200)
        return np.where(
            taken, -np.inf, np.log(std) if self.explore else _log_expected_improvement(self.best - mean, std)
        )

    def choose(self, described: Array) -> None:
        point = described[:-2]
        nearest = self.made[geometry.nearest_neighbors(self.made, [point * self.scale], 1)[0, 0]]
        least = 1e-6 * np.sum(((self.high - self.low) * self.scale) ** 2)
        self.chosen.append((point, max(float(np.sum((point * self.scale - nearest) ** 2)), least)))
        self.made, self.best = np.vstack([self.made, point * self.scale]), min(self.best, described[-2])


def suggest(
    model: Estimator,
    bounds: Bounds | None,
    n: int = 1,
    goal: Literal["minimize", "maximize", "explore"] = "minimize",
    *,
    output: int | str = 0,
    random_state: Seed = 0,
) -> Array:
    """`n` distinct runs to make next: by expected improvement, or to `"explore"` by the model's uncertainty.

    With several outputs, `output` names the one to go by. Refit after the runs, and ask again.
    """
    if goal not in _GOALS:
        raise ValueError(f"goal must be one of {_GOALS}; got {goal!r}")
    model, n, rng = one_output(model, output), checked_count("n", n, 1, 1000), generator(random_state)
    low, high = bounds_for(model, bounds)
    batch, d = _Batch(model, goal, low, high), len(low)

    def around(centers: Array, count: int, widest: float) -> Array:
        steps = widest * 10 ** rng.uniform(-2, 0, (count, 1)) * rng.normal(size=(count, d))
        return batch.describe(centers[rng.integers(len(centers), size=count)] + steps * (high - low))

    spread = low + qmc.LatinHypercube(d, seed=rng).random(2000 + 10 * n) * (high - low)
    pool = np.vstack([batch.describe(spread), around(batch.leaders, 500, 0.2)])
    for _ in range(n):
        best = pool
        for widest in 0.2, 0.05, 0.01:
            best = best[np.argsort(-batch.worth(best))[:5]]
            best = np.vstack([best, around(best[:, :-2], 100, widest)])
        batch.choose(best[np.argmax(batch.worth(best))])
    return np.array([point for point, _ in batch.chosen])
