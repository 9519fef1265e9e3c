"""An input that follows a distribution from `scipy.stats`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._convert import Array
from .space import Real

_TAIL = 1e-5
"""Where a distribution has no end, its range stops so far short."""
_LEAST_TAIL = 1e-15
_STEP = 1e-3
"""Of the differences behind a density, as a share of the nearer tail."""


@dataclass(frozen=True)
class Drawn(Real):
    """Where only a range is needed, it serves as one."""

    quantile: Callable[[Any], Any] = field(default=float, repr=False)
    cdf: Callable[[Any], Any] = field(default=float, repr=False)
    is_whole: bool = False

    def at(self, unit: ArrayLike) -> Array:
        """The quantiles, which stay finite at 0 and 1."""
        return np.asarray(self.quantile(np.clip(np.asarray(unit), _LEAST_TAIL, 1 - _LEAST_TAIL)), dtype=float)

    def log_density(self, x: Array) -> Array:
        """Up to a constant. Every kind of distribution has quantiles, so it is taken from their slope."""
        if self.is_whole:
            return np.asarray(np.log(np.maximum(self.cdf(x + 0.5) - self.cdf(x - 0.5), _LEAST_TAIL)))
        unit = np.clip(self.cdf(x), 1e-10, 1 - 1e-10)
        step = _STEP * np.minimum(unit, 1 - unit)
        return np.asarray(np.log(step) - np.log(np.maximum(self.at(unit + step) - self.at(unit - step), 1e-300)))


def is_distribution(bound: object) -> bool:
    return any(hasattr(bound, name) for name in ("ppf", "icdf", "rvs"))


def drawn_from(name: str, distribution: Any) -> Drawn:
    refusal = ValueError(
        f"the distribution of {name} must be a frozen one of a single variable, with valid parameters, such as "
        "scipy.stats.norm(10, 2)"
    )
    try:
        quantile = getattr(distribution, "ppf", None) or distribution.icdf
        with np.errstate(all="ignore"):
            ends = np.array([quantile(level) for level in (0.0, _TAIL, 0.3, 0.61, 1 - _TAIL, 1.0)], dtype=float)
    except (AttributeError, TypeError, ValueError):
        raise refusal from None
    if ends.shape != (6,) or not (np.abs(ends[1:5]) < 1e150).all():
        raise refusal
    is_whole = not (ends[1:5] % 1).any() and bool(np.abs(ends[1:5]).max() < 1e15) and hasattr(distribution, "pmf")
    is_whole = is_whole and distribution.pmf(ends[2]) > 0
    low = ends[0] if np.isfinite(ends[0]) and ends[0] and not is_whole else ends[1]
    high = ends[5] if np.isfinite(ends[5]) else ends[4]
    return Drawn(float(low), float(high), False, quantile, distribution.cdf, bool(is_whole))
