"""The contract that every estimator keeps."""

import os
from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from .. import _native
from .._columns import as_point, as_queries, input_names, numbered_inputs, output_names
from .._convert import (
    Array,
    Outputs,
    Seed,
    as_floats,
    as_matrix,
    column_names,
    plain,
    seed_from,
    shaped_like,
)
from .._parallel import deferred
from .._prediction import Prediction, from_core, side_by_side
from .._progress import Control
from .._sites import Sites
from ..space import Real

Self = TypeVar("Self", bound="Estimator")
METHODS: dict[str, type["Estimator"]] = {}
"""The estimators, by their names in files and on the command line."""
_SHARED_BY_OUTPUTS = ("n_features_in", "n_runs", "n_sites")


def check_fitted(model: "Estimator") -> None:
    if "n_outputs_" not in vars(model):
        raise NotFittedError(f"this {type(model).__name__} is not fitted yet; call fit(X, y) first")


def restored(model: _native.Model, like: "Estimator | None" = None) -> "Estimator":
    """The fitted estimator around a model of the core, with the run-time settings of `like`."""
    if not model.automatic and len({model.kind(k) for k in range(model.n_outputs)}) > 1:
        raise ValueError("the model file is not valid: its outputs differ in method, with no record of the choice")
    method = METHODS["auto" if model.automatic else model.kind(0)]
    estimator = method(**method._params_of(model))
    if like is not None:
        estimator.n_threads, estimator.verbose = like.n_threads, like.verbose
    return estimator._adopt(model)


class Estimator(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn regressor around a model of the core, which owns every default and range check.

    With a 2-D `y` there is one model for each column. Results then have an axis for the outputs after that of the
    rows, and fitted attributes have one first.
    """

    _kind: ClassVar[str]

    n_threads: int | None
    random_state: Seed
    verbose: bool

    n_features_in_: int
    feature_names_in_: NDArray[np.object_]
    n_outputs_: int
    output_names_: list[str] | None
    n_runs_: int
    n_sites_: int
    """The number of distinct input rows."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_kind" in vars(cls):
            METHODS[cls._kind] = cls

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's `locals()` untouched, as scikit-learn requires."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _control(self) -> Control:
        return Control(self.n_threads, self.verbose)

    def fit(self: Self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Fit to runs with inputs `X`, shape (n, d), and outputs `y`, shape (n,) or (n, k), in any units.

        Rows may repeat. `noise_variance` gives the noise where it is known: one variance, or one for each run. The
        local models refuse it. A fit that fails or is interrupted leaves the estimator as it was.
        """
        return self._fit(X, y, noise=noise_variance)

    def fit_summary(self: Self, X: ArrayLike, mean: ArrayLike, variance: ArrayLike, count: ArrayLike) -> Self:
        """Fit to the mean, sample variance (`ddof=1`) and number of the runs at each row of `X`.

        The result is that of `fit` on the runs themselves, unless the output is warped: that needs the runs to be
        exact. `variance` and `count` may be single numbers, and a variance is ignored where the count is 1.
        """
        return self._fit(X, mean, summary=(variance, count))

    def _fit(
        self: Self,
        X: ArrayLike,
        y: ArrayLike,
        summary: tuple[ArrayLike, ArrayLike] | None = None,
        noise: ArrayLike | None = None,
    ) -> Self:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        of_inputs, of_outputs = column_names(X), column_names(y)
        X, y = as_matrix(X), as_floats(y, "y")
        if y.ndim not in (1, 2) or y.shape[1:] == (0,):
            raise ValueError(f"y must be 1-D, or 2-D with a column for each output; got shape {y.shape}")
        table = y if y.ndim == 2 else y[:, None]
        variance, count = (
            shaped_like(*pair, table) for pair in zip(summary or (0, 1), ("variance", "count"), strict=True)
        )
        known = shaped_like(0 if noise is None else noise, "noise_variance", table)
        params = self._core_params(of_inputs or numbered_inputs(X.shape[1]))
        params["random_state"] = seed_from(self.random_state)
        pending, models = [], []
        for k in range(table.shape[1]):
            outputs = table[:, k], summary and (variance[:, k], count[:, k]), None if noise is None else known[:, k]
            pending.append(deferred(self._fit_output, params, X, outputs, (of_inputs, of_outputs and of_outputs[k])))
        for k, result in enumerate(pending):
            try:
                models.append(result())
            except ValueError as error:
                if table.shape[1] == 1:
                    raise
                raise ValueError(f"{error} (fitting output {of_outputs[k] if of_outputs else k!r})") from None
        self._adopt(_native.Model.join(models, (of_inputs, of_outputs), y.ndim == 2))
        self._warn_of_fit()
        return self

    def _warn_of_fit(self) -> None:
        """Tells the caller of `fit` of anything that was done to the runs."""

    def _fit_output(self, params: dict[str, object], X: Array, outputs: Outputs, names: Any) -> _native.Model:
        with self._control() as control:
            return _native.Model.fit(self._kind, params, X, outputs, names, control)

    def _core_params(self, names: list[str]) -> dict[str, object]:
        """The parameters as the core takes them, for inputs of these names."""
        raise NotImplementedError

    @classmethod
    def _params_of(cls, model: _native.Model) -> dict[str, Any]:
        """The arguments of the constructor that `model` was fitted with."""
        raise NotImplementedError

    def _adopt(self: Self, model: _native.Model) -> Self:
        each = [model.attributes(k) for k in range(model.n_outputs)]
        stacked = [name for name in each[0] if model.output_axis and name not in _SHARED_BY_OUTPUTS]
        attributes = each[0] | {name: np.array([one[name] for one in each]) for name in stacked}
        return self._become(model, {f"{name}_": value for name, value in attributes.items()})

    def _become(self: Self, model: _native.Model, fitted: dict[str, Any]) -> Self:
        """Replaces all the fitted attributes at once."""
        fitted |= {"_fitted": model, "n_outputs_": model.n_outputs, "output_names_": model.output_names}
        if model.input_names is not None:
            fitted["feature_names_in_"] = np.array(model.input_names, dtype=object)
        self.__dict__ = {name: value for name, value in vars(self).items() if not name.endswith("_")} | fitted
        return self

    @property
    def _model(self) -> _native.Model:
        check_fitted(self)
        model: _native.Model = vars(self)["_fitted"]
        return model

    @property
    def output_shape_(self) -> tuple[int, ...]:
        """The shape of the prediction for one row: () if `y` was 1-D, and otherwise (k,)."""
        return (self.n_outputs_,) if self._model.output_axis else ()

    @property
    def inputs_(self) -> dict[str, Real]:
        """The range of the runs in each input, by name, and whether it is seen on a log scale."""
        kinds = map(Real, *self._model.input_ranges())
        return dict(zip(input_names(self), kinds, strict=True))

    @property
    def sites_(self) -> Sites:
        """The distinct runs, with the statistics of the first output. `split` gives those of the others."""
        kept = self._model.sites(0)
        kept["first_rows"] = kept["first_rows"].astype(np.intp)
        return Sites(*map(kept.get, Sites._fields))  # type: ignore[arg-type]

    def split(self) -> list["Estimator"]:
        """A fitted estimator for each output alone. They share this one's memory."""
        model = self._model
        if model.output_axis and not model.output_names:
            model = _native.Model.join([model], (model.input_names, output_names(self)), True)
        return [restored(model.select(k), self) for k in range(model.n_outputs)]

    def without(self, sites: ArrayLike) -> "Estimator":
        """A new estimator, fitted as this one was but without some of its sites.

        Parameters
        ----------
        sites : array of int
            Rows of `sites_.x`. All the replicates there are left out.

        Examples
        --------
        >>> from emulant import ExactGP
        >>> X = np.linspace(0, 1, 9)[:, None]
        >>> ExactGP().fit(X, np.sin(3 * X[:, 0])).without([0, 4]).n_sites_
        7
        """
        model, rows = self._model, np.ravel(sites)
        if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= self.n_sites_):
            raise ValueError(f"sites must be whole numbers from 0 to {self.n_sites_ - 1}; got {sites!r}")
        with self._control() as control:
            models = [model.without(k, rows.tolist(), control) for k in range(model.n_outputs)]
        return restored(_native.Model.join(models, (model.input_names, model.output_names), model.output_axis), self)

    def _queries(self, X: ArrayLike) -> Array:
        check_fitted(self)
        return as_queries(self, X)

    def _query(self, x: ArrayLike, output: int) -> list[float]:
        if output not in range(self._model.n_outputs):
            raise ValueError(f"output must be from 0 to {self._model.n_outputs - 1}; got {output!r}")
        return list(as_point(self, x))

    def _each_distribution(self, compute: Callable[..., Any], *arguments: object) -> Prediction:
        with self._control() as control:
            parts = [from_core(*compute(k, *arguments, control)) for k in range(self.n_outputs_)]
        return side_by_side(parts) if self._model.output_axis else parts[0]

    def _each_output(self, compute: Callable[..., list[Array]], *arguments: object, axis: int = -1) -> list[Array]:
        """Calls a method of the core's model for each output, and stacks each of its results along `axis`."""
        with self._control() as control:
            if not self._model.output_axis:
                return compute(0, *arguments, control)
            results = [compute(k, *arguments, control) for k in range(self.n_outputs_)]
        return [np.stack(arrays, axis) for arrays in zip(*results, strict=True)]

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = ..., return_cov: Literal[False] = ...) -> Array: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, X: ArrayLike, *, return_cov: Literal[True]) -> tuple[Array, Array]: ...
    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Array | tuple[Array, Array]:
        """The mean at each row of `X`, shape (n,) or (n, k). A frame's columns are matched by name.

        With `return_std`, also the standard deviation of a new run, noise included. Either way each row is treated
        alone. With `return_cov`, the joint mean and the covariance of new runs, shape (n, n) or (n, n, k).
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov are both set; ask for one of them")
        if return_std:
            prediction = self.predict_distribution(X)
            return prediction.mean, prediction.std
        if return_cov:
            mean, covariance = self._each_output(self._model.predict_joint, self._queries(X), True)
            return mean, covariance
        return self._each_output(self._model.predict_mean, self._queries(X))[0]

    def predict_distribution(self, X: ArrayLike) -> Prediction:
        """The mean, the latent and noise variances, quantiles and intervals, at each row of `X` taken alone."""
        return self._each_distribution(self._model.predict, self._queries(X))

    def predict_gradient(self, X: ArrayLike) -> Array:
        """The gradient of the mean at each row of `X`, shape (n, d) or (n, k, d), in the user's units.

        It is exact while the neighbourhood and any local parameters stay as they are.
        """
        return self._each_output(self._model.predict_gradient, self._queries(X), axis=1)[0]

    def predict_joint(self, X: ArrayLike) -> Array:
        """The mean of the joint distribution that `sample_y` draws from, without forming its covariance."""
        return self._each_output(self._model.predict_joint, self._queries(X), False)[0]

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0, *, noise: bool = True) -> Array:
        """Joint draws of new runs at the rows of `X`, shape (n, n_samples) or (n, k, n_samples).

        `noise=False` draws the mean response. Outputs are drawn independently.
        """
        sample, seed = self._model.sample, seed_from(random_state)
        return self._each_output(sample, self._queries(X), plain(n_samples), seed, bool(noise), axis=1)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, for `emulant.load`. An existing file is replaced whole or not at all."""
        self._model.save(os.fspath(path))

    def summary(self) -> str:
        """A few lines on the data and on what was learned from it."""
        if self._model.output_axis:
            return "\n\n".join(each.summary() for each in self.split())
        output = "".join(f" of {name}" for name in self.output_names_ or [])
        sizes = f"{self.n_runs_:,} runs at {self.n_sites_:,} sites, {self.n_features_in_} inputs"
        return "\n".join([f"{type(self).__name__}{output}: {sizes}", *(f"  {line}" for line in self._describe())])

    def _describe(self) -> list[str]:
        """The lines of `summary` after the first, for one output."""
        raise NotImplementedError
