"""The contract that every estimator keeps."""

import os
import warnings
from typing import Any, ClassVar, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning, NotFittedError

from .. import _native
from .._convert import Array, Seed, as_column, as_floats, as_matrix, column_names, plain, seed_from, select_columns
from .._prediction import Prediction
from .._progress import Control

Self = TypeVar("Self", bound="Estimator")


class Estimator(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn regressor around a model of the core, which owns every default and range check."""

    _kind: ClassVar[str]
    """The model's name in the core, in files and on the command line."""

    n_threads: int | None
    random_state: Seed
    verbose: bool

    n_features_in_: int
    feature_names_in_: NDArray[np.object_]
    n_runs_: int
    n_sites_: int
    """The number of distinct input rows."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's `locals()` untouched, as scikit-learn requires."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _control(self) -> Control:
        return Control(self.n_threads, self.verbose)

    def fit(self: Self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Fit to runs with inputs `X`, shape (n, d), and outputs `y`, shape (n,), in any units. Rows may repeat.

        `noise_variance` gives the noise where it is known: one variance, or one for each run. The local models
        refuse it. A fit that fails or is interrupted leaves the estimator as it was.
        """
        return self._fit(X, y, column_names(X), column_names(y), noise=noise_variance)

    def fit_summary(self: Self, X: ArrayLike, mean: ArrayLike, variance: ArrayLike, count: ArrayLike) -> Self:
        """Fit to the mean, sample variance (`ddof=1`) and number of the runs at each row of `X`.

        The result is that of `fit` on the runs themselves. `variance` and `count` may be single numbers, and a
        variance is ignored where the count is 1.
        """
        n = len(as_matrix(X))
        summary = as_column(variance, "variance", n), as_column(count, "count", n)
        return self._fit(X, as_column(mean, "mean", n), column_names(X), column_names(mean), summary)

    def _fit(
        self: Self,
        X: ArrayLike,
        y: ArrayLike,
        inputs: list[str] | None,
        outputs: list[str] | None,
        summary: tuple[Array, Array] | None = None,
        noise: ArrayLike | None = None,
    ) -> Self:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        X, y = as_matrix(X), as_floats(y, "y")
        if y.ndim == 2 and y.shape[1] == 1:
            message = "A column-vector y was passed when a 1d array was expected; pass y.ravel()"
            warnings.warn(message, DataConversionWarning, stacklevel=3)
            y = y[:, 0]
        if y.ndim != 1:
            raise ValueError(f"y must be 1-D, with one output to a run; got shape {y.shape}")
        params = {name: plain(getattr(self, name)) for name in _native.defaults(self._kind)}
        params["random_state"] = seed_from(self.random_state)
        with self._control() as control:
            return self._adopt(
                _native.Model.fit(
                    self._kind,
                    params,
                    X,
                    (y, summary, None if noise is None else as_column(noise, "noise_variance", len(X))),
                    (inputs, outputs),
                    control,
                )
            )

    def _adopt(self: Self, model: _native.Model) -> Self:
        fitted = {f"{name}_": value for name, value in model.attributes(0).items()}
        if model.input_names is not None:
            fitted["feature_names_in_"] = np.array(model.input_names, dtype=object)
        unfitted = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = unfitted | fitted | {"_fitted": model}
        return self

    @property
    def _model(self) -> _native.Model:
        model: _native.Model | None = vars(self).get("_fitted")
        if model is None:
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit(X, y) first")
        return model

    def _queries(self, X: ArrayLike) -> Array:
        names = self._model.input_names
        X = as_matrix(X if names is None else select_columns(X, names))
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input; give the columns of the fit"
            )
        return X

    def _query(self, x: ArrayLike) -> list[float]:
        """One point, given as a vector, a named series or a table of one row."""
        if hasattr(x, "to_frame") and hasattr(x, "T"):
            x = x.to_frame().T
        rows = self._queries(x if hasattr(x, "columns") else np.atleast_2d(as_floats(x, "x")))
        if len(rows) != 1:
            raise ValueError(f"x has {len(rows)} rows; give one point")
        return list(rows[0])

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = ..., return_cov: Literal[False] = ...) -> Array: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, X: ArrayLike, *, return_cov: Literal[True]) -> tuple[Array, Array]: ...
    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Array | tuple[Array, Array]:
        """The mean at each row of `X`, shape (n,). A frame's columns are matched by name.

        With `return_std`, also the standard deviation of a new run, noise included. Either way each row is treated
        alone. With `return_cov`, the joint mean and the (n, n) covariance of new runs.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both set; ask for one of them")
        if return_std:
            prediction = self.predict_distribution(X)
            return prediction.mean, prediction.std
        with self._control() as control:
            if return_cov:
                mean, covariance = self._model.predict_joint(0, self._queries(X), True, control)
                return mean, np.asarray(covariance)
            return self._model.predict_mean(0, self._queries(X), control)

    def predict_distribution(self, X: ArrayLike) -> Prediction:
        """The mean, the latent and noise variances, and intervals, at each row of `X` taken alone."""
        with self._control() as control:
            return Prediction(*self._model.predict(0, self._queries(X), control))

    def predict_joint(self, X: ArrayLike) -> Array:
        """The mean of the joint distribution that `sample_y` draws from, shape (n,), without forming its covariance."""
        with self._control() as control:
            return self._model.predict_joint(0, self._queries(X), False, control)[0]

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0, *, noise: bool = True) -> Array:
        """Joint draws of new runs at the rows of `X`, shape (n, n_samples). `noise=False` draws the mean response."""
        with self._control() as control:
            queries, seed = self._queries(X), seed_from(random_state)
            return self._model.sample(0, queries, plain(n_samples), seed, bool(noise), control)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, for `emulant.load`. An existing file is replaced whole or not at all."""
        self._model.save(os.fspath(path))

    def summary(self) -> str:
        """A few lines on the data and on what was learned from it."""
        output = "".join(f" of {name}" for name in self._model.output_names or [])
        sizes = f"{self.n_runs_:,} runs at {self.n_sites_:,} sites, {self.n_features_in_} inputs"
        return "\n".join([f"{type(self).__name__}{output}: {sizes}", *(f"  {line}" for line in self._describe())])

    def _describe(self) -> list[str]:
        """The lines of `summary` after the first."""
        raise NotImplementedError

    def _input_table(self, **columns: Array) -> list[str]:
        """A line for each input, under a line of headings."""
        names = self._model.input_names or [f"x{k}" for k in range(self.n_features_in_)]
        width = max(len(name) for name in ["input", *names])
        rows = [[f"{value:.4g}" for value in row] for row in zip(*columns.values(), strict=True)]
        return [
            name.ljust(width) + "".join(cell.rjust(13) for cell in cells)
            for name, cells in zip(["input", *names], [list(columns), *rows], strict=True)
        ]
