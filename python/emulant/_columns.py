"""A fitted model's columns: their names, and matching a table to them."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ._convert import Array, as_floats, as_matrix, select_columns

if TYPE_CHECKING:
    from ._estimators import Estimator


def numbered_inputs(count: int) -> list[str]:
    return [f"x{k}" for k in range(count)]


def given_input_names(model: "Estimator") -> list[str] | None:
    names = getattr(model, "feature_names_in_", None)
    return None if names is None else list(names)


def input_names(model: "Estimator") -> list[str]:
    return given_input_names(model) or numbered_inputs(model.n_features_in_)


def output_names(model: "Estimator") -> list[str]:
    count = model.n_outputs_
    return model.output_names_ or (["y"] if count == 1 else [f"y{k}" for k in range(count)])


def as_queries(model: "Estimator", X: ArrayLike) -> Array:
    """`X` with the model's inputs in their order."""
    if hasattr(X, "columns") and (names := given_input_names(model)):
        X = select_columns(X, names, "X")
    X = as_matrix(X)
    if X.shape[1] != model.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(model).__name__} is expecting {model.n_features_in_} features "
            "as input; give the columns of the fit"
        )
    return X


def as_point(model: "Estimator", x: ArrayLike) -> Array:
    """One point, given as a vector, a named series or a table of one row."""
    if hasattr(x, "to_frame") and hasattr(x, "T"):
        x = x.to_frame().T
    rows = as_queries(model, x if hasattr(x, "columns") else np.atleast_2d(as_floats(x, "x")))
    if len(rows) != 1:
        raise ValueError(f"x has {len(rows)} rows; give one point")
    return np.asarray(rows[0])
