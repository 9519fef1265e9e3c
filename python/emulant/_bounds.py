"""The arguments that designs, sensitivity analyses and stopping problems share."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._columns import output_names, place
from ._convert import Array, as_floats, seed_from
from ._estimators import Estimator, check_fitted


def as_bounds(bounds: ArrayLike, n_inputs: int | None = None) -> tuple[Array, Array]:
    """The low and the high ends, from a (low, high) pair for each input. Equal ends fix an input."""
    pairs = as_floats(bounds, "bounds")
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) != (n_inputs or max(len(pairs), 1)):
        raise ValueError(
            f"bounds must be a (low, high) pair for each input, shape ({n_inputs or 'd'}, 2); got {pairs.shape}"
        )
    for k, (low, high) in enumerate(pairs):
        if not -1e150 <= low <= high <= 1e150:
            raise ValueError(f"bounds must be finite, with low before high; input {k} has ({low}, {high})")
    if (pairs[:, 0] == pairs[:, 1]).all():
        raise ValueError("bounds fix every input; give at least one a range")
    return pairs[:, 0], pairs[:, 1]


def check_model(model: object) -> None:
    if not isinstance(model, Estimator):
        raise TypeError(f"model must be a fitted emulant estimator; got {type(model).__name__}")


def check_fitted_model(model: Estimator) -> None:
    check_model(model)
    check_fitted(model)


def checked_count(name: str, value: int, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}")
    return operator.index(value)


def one_output(model: Estimator, output: int | str) -> Estimator:
    check_fitted_model(model)
    return model.select(place(output, output_names(model), "output"))


def generator(random_state: Any) -> np.random.Generator:
    return np.random.default_rng(_native.checked_seed(seed_from(random_state)))
