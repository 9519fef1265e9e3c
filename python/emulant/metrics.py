"""How good predictions are. Each function takes the observed outputs first, and returns the mean over them."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from ._convert import Array, as_floats

__all__ = ["coverage", "crps", "interval_score", "rmse", "rmspe", "score"]


def _checked(y: ArrayLike, **others: ArrayLike) -> list[Array]:
    arrays = {name: as_floats(values, name) for name, values in {"y": y, **others}.items()}
    shape = arrays["y"].shape
    if arrays["y"].size == 0:
        raise ValueError("y is empty; give at least one value")
    for name, array in arrays.items():
        if array.shape not in (shape, ()):
            raise ValueError(f"{name} has shape {array.shape} but y has shape {shape}; give one value for each")
        if bad := np.count_nonzero(~np.isfinite(array)):
            raise ValueError(f"{name} has {bad} missing or infinite values; drop those rows")
    if "variance" in arrays and (arrays["variance"] <= 0).any():
        raise ValueError(f"variance must be positive; its least value is {arrays['variance'].min()}")
    if "lower" in arrays and (arrays["lower"] > arrays["upper"]).any():
        raise ValueError("lower is above upper; give the ends of the intervals in that order")
    return list(arrays.values())


def rmse(y: ArrayLike, mean: ArrayLike) -> float:
    """Root mean squared error."""
    y, mean = _checked(y, mean=mean)
    return float(np.sqrt(np.mean((y - mean) ** 2)))


def rmspe(y: ArrayLike, mean: ArrayLike) -> float:
    """Root mean squared percentage error: 1.0 means 1% of `y`."""
    y, mean = _checked(y, mean=mean)
    if zeros := np.count_nonzero(y == 0):
        raise ValueError(f"y has {zeros} zeros, where a percentage error has no meaning; use rmse")
    return float(100 * np.sqrt(np.mean((1 - mean / y) ** 2)))


def score(y: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> float:
    """The proper score −z² − log variance (Gneiting and Raftery 2007, eq. 27). Higher is better."""
    y, mean, variance = _checked(y, mean=mean, variance=variance)
    with np.errstate(over="ignore"):
        return float(np.mean(-((y - mean) ** 2) / variance - np.log(variance)))


def crps(y: ArrayLike, mean: ArrayLike, variance: ArrayLike) -> float:
    """The continuous ranked probability score of normal predictions, in the units of `y`. Lower is better."""
    y, mean, variance = _checked(y, mean=mean, variance=variance)
    std = np.sqrt(variance)
    z = np.clip((y - mean) / std, -40, 40)
    return float(
        np.mean((y - mean) * erf(z / np.sqrt(2)) + std * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi))
    )


def interval_score(y: ArrayLike, lower: ArrayLike, upper: ArrayLike, level: float = 0.95) -> float:
    """The width of central intervals, plus 2 / (1 − level) times any distance outside them. Lower is better."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
    y, lower, upper = _checked(y, lower=lower, upper=upper)
    return float(np.mean(upper - lower + 2 / (1 - level) * np.abs(y - np.clip(y, lower, upper))))


def coverage(y: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of `y` inside the intervals."""
    y, lower, upper = _checked(y, lower=lower, upper=upper)
    return float(np.mean((lower <= y) & (y <= upper)))
