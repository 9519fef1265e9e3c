"""What a further run is worth to an optimisation or an exploration."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtr

from . import geometry
from ._convert import Array
from ._estimators import Estimator
from ._prediction import is_skewed
from ._search_box import SearchBox

_SAME_RUN = 1e-4
"""Runs closer than this share of the bounds' widths are the same."""
_KNOTS = np.linspace(-5, 5, 11)
"""Quantiles of a standard normal, at which those of a skewed prediction are taken."""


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


class Batch:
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
        # Only replicates that differ, or a known variance, show that a repeated run would tell anything new.
        self.may_repeat = sites.sums_of_squares.any() or (sites.known_noise is not None and sites.known_noise.any())
        self.discrete = [np.isfinite(box.user.n_values(k)) for k in range(len(box.low))]
        widths = box.high - box.low
        self.widths = np.where(widths > 0, widths, np.maximum(np.ptp(box.made, axis=0), 1e-100))

    def is_repeat(self, x: Array) -> NDArray[np.bool_]:
        if self.may_repeat:
            return np.zeros(len(x), dtype=bool)
        made, new = ((each - self.box.low) / self.widths for each in (self.box.made, x))
        made = np.clip(made, -1, 2)
        return np.asarray(
            np.linalg.norm(made[geometry.nearest_neighbors(made, new, 1)[:, 0]] - new, axis=1) < _SAME_RUN
        )

    def describe(self, x: Array) -> Array:
        """Rows of inputs, each followed by the signed mean, the latent standard deviation, and if the prediction is
        skewed its signed quantiles. Repeats of earlier runs are dropped."""
        x = self.box.snapped(x)
        x = x[~self.is_repeat(x)]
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
            taken |= (squares < 1e-4 * reach) & (x == point)[:, self.discrete].all(axis=1)
        std = np.maximum(std * shrink, 1e-200)
        if self.explore:
            worth = np.log(std)
        elif quantiles.size:
            worth = _log_skewed_improvement(self.best - quantiles, np.maximum(shrink, 1e-100))
        else:
            worth = _log_expected_improvement(self.best - mean, std)
        return np.where(taken, -np.inf, np.nan_to_num(worth, nan=-1e300))

    def choose(self, described: Array) -> None:
        box, d = self.box, len(self.box.low)
        point, mean = described[:d], described[d]
        nearest = self.made[geometry.nearest_neighbors(self.made, [point * box.scale], 1)[0, 0]]
        least = 1e-6 * np.sum(((box.high - box.low) * box.scale) ** 2)
        self.chosen.append((point, max(float(np.sum((point * box.scale - nearest) ** 2)), least)))
        self.made, self.best = np.vstack([self.made, point * box.scale]), min(self.best, mean)
