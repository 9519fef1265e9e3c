"""The arguments that designs, sensitivity analyses and stopping problems share."""

import numbers
import operator
from typing import Any

import numpy as np

from . import _native
from ._columns import output_names, place
from ._convert import seed_from
from ._estimators import Estimator, check_fitted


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


def checked_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) <= 1e150:
        raise ValueError(f"{name} must be a finite number; got {value!r}")
    return float(value)


def one_output(model: Estimator, output: int | str) -> Estimator:
    check_fitted_model(model)
    return model.select(place(output, output_names(model), "output"))


def generator(random_state: Any) -> np.random.Generator:
    return np.random.default_rng(_native.checked_seed(seed_from(random_state)))
