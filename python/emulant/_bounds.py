"""The arguments that designs, sensitivity analyses and stopping problems share."""

import operator
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._columns import input_names, output_names
from ._convert import Array, as_floats, seed_from
from ._estimators import Estimator, check_fitted

Bounds: TypeAlias = ArrayLike | Mapping[str, tuple[float, float]]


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


def bounds_for(model: Estimator, bounds: Bounds | None) -> tuple[Array, Array]:
    """Bounds for a model's inputs. Those that None or a mapping leaves out take the range of the runs."""
    check_fitted_model(model)
    names = input_names(model)
    if bounds is None or isinstance(bounds, Mapping):
        ranges: dict[str, Any] = {name: (kind.low, kind.high) for name, kind in model.inputs_.items()}
        if unknown := [name for name in bounds or {} if name not in ranges]:
            raise ValueError(f"bounds names {unknown}, but the model's inputs are {names}")
        return as_bounds(list((ranges | dict(bounds or {})).values()), len(names))
    return as_bounds(bounds, len(names))


def checked_count(name: str, value: int, least: int, most: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}")
    return operator.index(value)


def place(which: int | str, names: list[str], argument: str) -> int:
    """The position of an input or an output that is given by name or by position from 0."""
    if which in names or which in range(len(names)):
        return names.index(which) if isinstance(which, str) else int(which)
    raise ValueError(f"{argument} must be one of {names}, or from 0 to {len(names) - 1}; got {which!r}")


def one_output(model: Estimator, output: int | str) -> Estimator:
    check_fitted_model(model)
    return model.split()[place(output, output_names(model), "output")]


def generator(random_state: Any) -> np.random.Generator:
    return np.random.default_rng(_native.checked_seed(seed_from(random_state)))
