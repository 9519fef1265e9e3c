"""Choosing where to run the simulator. Each function returns inputs, shape (n, d), in the user's units.

`bounds` is a (low, high) pair for each input. Where there is a model, it may also be a mapping from some of its input
names to pairs, or None; an input without bounds takes the range of the runs. Inputs that the model sees on a log scale
are searched on that scale.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, ndtr
from scipy.stats import qmc

from . import _native, geometry
from ._bounds import Bounds, as_bounds, checked_count, generator, one_output
from ._convert import Array, Seed, seed_from
from ._estimators import Estimator
from ._prediction import is_skewed
from ._progress import Control
from ._search_box import SearchBox

__all__ = ["extend", "latin_hypercube", "suggest"]

_MOST_VALUES = 100_000_000
_OVERSAMPLING = 20
_GOALS = ("minimize", "maximize", "explore")
_KNOTS = np.linspace(-5, 5, 11)
"""Quantiles of a standard normal, at which those of a skewed prediction are taken."""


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


def extend(model: Estimator, bounds: Bounds | None, n: int, *, random_state: Seed = 0) -> Array:
    """`n` further runs that fill the space as the model sees it: densely along the inputs that matter.

    This is the second stage of Katzfuss et al. (section 3.5). Out of a Latin hypercube 20 times the final size, each
    run is the farthest from those already made or chosen, after dividing the inputs by their lengthscales.
    """
    box = SearchBox(model, bounds)
    widths = box.high - box.low
    most = _MOST_VALUES // (_OVERSAMPLING * len(widths))
    n = checked_count("n", n, 1, most)
    sampler = qmc.LatinHypercube(len(widths), seed=generator(random_state))
    offsets = sampler.random(_OVERSAMPLING * min(n + len(box.made), most)) * widths
    with Control(model.n_threads, model.verbose) as control:
        chosen = _native.maximin_extension((box.made - box.low) * box.scale, offsets * box.scale, n, control)
    return box.to_user(box.low + offsets[chosen])


def _log_expected_improvement(gain: Array, std: Array) -> Array:
    """Its logarithm still ranks candidates where it would itself underflow to zero."""
    z = np.clip(gain / std, -1e7, 1e7)
    up, down = np.maximum(z, 0), np.minimum(z, 0)
    above = np.log(up * ndtr(up) + np.exp(-(up**2) / 2) / np.sqrt(2 * np.pi))
    below = np.log(np.maximum(1 / np.sqrt(2 * np.pi) + down * erfcx(-down / np.sqrt(2)) / 2, 1e-16)) - down**2 / 2
    return np.asarray(np.log(std) + np.where(z > 0, above, below))


def _log_skewed_improvement(gains: Array, shrink: Array) -> Array:
    """The same for a loss whose quantiles at `_KNOTS`, joined by straight lines, fall short of the best by `gains`.

    With the uncertainty scaled by `shrink`, it is the integral of the slope times Φ(z / shrink), up to the z at which
    the gain vanishes.
    """
    slopes = np.maximum(-np.diff(gains) / np.diff(_KNOTS), 1e-200)
    rows, segment = np.arange(len(gains)), np.clip((gains > 0).sum(axis=1) - 1, 0, len(_KNOTS) - 2)
    with np.errstate(over="ignore"):
        crossing = np.clip(_KNOTS[segment] + gains[rows, segment] / slopes[rows, segment], -1e7, 1e7)
    whole = _log_expected_improvement(crossing, shrink)
    up_to_knots = _log_expected_improvement(np.minimum(_KNOTS[1:-1], crossing[:, None]), shrink[:, None])
    shares = np.diff(np.exp(np.minimum(up_to_knots - whole[:, None], 0)), prepend=0, append=1)
    return np.asarray(whole + np.log(np.sum(slopes * np.maximum(shares, 0), axis=1)))


class _Batch:
    """The worth of further runs, given those chosen so far.

    A chosen run is believed to come out as predicted. The uncertainty then vanishes at it, and recovers over the
    distance from it to the nearest earlier run. That needs no joint distribution, so it suits every estimator.
    """

    def __init__(self, model: Estimator, goal: str, box: SearchBox) -> None:
        self.model, self.box, self.explore = model, box, goal == "explore"
        self.sign = -1 if goal == "maximize" else 1
        self.made, sites = box.made * box.scale, model.sites_
        leaders = np.argsort(self.sign * sites.means)[:200]
        believed = self.sign * model.predict(sites.x[leaders])
        self.leaders, self.best = box.made[leaders[np.argsort(believed)[:10]]], believed.min()
        self.chosen: list[tuple[Array, float]] = []

    def describe(self, x: Array) -> Array:
        """Rows of inputs, each followed by the signed mean, the latent standard deviation, and if the prediction is
        skewed its signed quantiles."""
        x = np.clip(x, self.box.low, self.box.high)
        prediction = self.model.predict_distribution(self.box.to_user(x))
        levels = ndtr(self.sign * _KNOTS) if is_skewed(prediction) and not self.explore else []
        quantiles = [self.sign * prediction.quantile(level, noise=False) for level in levels]
        return np.column_stack([x, self.sign * prediction.mean, np.sqrt(prediction.latent_variance), *quantiles])

    def worth(self, described: Array) -> Array:
        d = len(self.box.low)
        x, mean, std, quantiles = described[:, :d], described[:, d], described[:, d + 1], described[:, d + 2 :]
        shrink, taken = np.ones(len(x)), np.zeros(len(x), dtype=bool)
        for point, reach in self.chosen:
            squares = np.sum(((x - point) * self.box.scale) ** 2, axis=1)
            shrink *= np.sqrt(-np.expm1(-squares / reach))
            taken |= squares < 1e-4 * reach
        std = np.maximum(std * shrink, 1e-200)
        if self.explore:
            worth = np.log(std)
        elif quantiles.size:
            worth = _log_skewed_improvement(self.best - quantiles, np.maximum(shrink, 1e-100))
        else:
            worth = _log_expected_improvement(self.best - mean, std)
        return np.where(taken, -np.inf, worth)

    def choose(self, described: Array) -> None:
        box, d = self.box, len(self.box.low)
        point, mean = described[:d], described[d]
        nearest = self.made[geometry.nearest_neighbors(self.made, [point * box.scale], 1)[0, 0]]
        least = 1e-6 * np.sum(((box.high - box.low) * box.scale) ** 2)
        self.chosen.append((point, max(float(np.sum((point * box.scale - nearest) ** 2)), least)))
        self.made, self.best = np.vstack([self.made, point * box.scale]), min(self.best, mean)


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
    model = one_output(model, output)
    n = checked_count("n", n, 1, 1000)
    rng = generator(random_state)
    box = SearchBox(model, bounds)
    batch = _Batch(model, goal, box)
    low, high, d = box.low, box.high, model.n_features_in_

    def around(centers: Array, count: int, widest: float) -> Array:
        steps = widest * 10 ** rng.uniform(-2, 0, (count, 1)) * rng.normal(size=(count, d))
        return batch.describe(centers[rng.integers(len(centers), size=count)] + steps * (high - low))

    spread = low + qmc.LatinHypercube(d, seed=rng).random(2000 + 10 * n) * (high - low)
    pool = np.vstack([batch.describe(spread), around(batch.leaders, 500, 0.2)])
    for _ in range(n):
        best = pool
        for widest in 0.2, 0.05, 0.01:
            best = best[np.argsort(-batch.worth(best))[:5]]
            best = np.vstack([best, around(best[:, :d], 100, widest)])
        batch.choose(best[np.argmax(batch.worth(best))])
    return box.to_user(np.array([point for point, _ in batch.chosen]))
