"""The contract that every estimator keeps."""

import json
import os
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from .. import _native
from .._convert import (
    Array,
    Outputs,
    Seed,
    as_floats,
    as_matrix,
    column_names,
    plain,
    seed_from,
    select_columns,
    shaped_like,
)
from .._parallel import deferred
from .._prediction import Prediction
from .._progress import Control
from .._sites import Rows, Sites

Self = TypeVar("Self", bound="Estimator")
METHODS: dict[str, type["Estimator"]] = {}
"""The estimators, by their names in files and on the command line."""
_SHARED_BY_OUTPUTS = ("n_features_in", "n_runs", "n_sites")


def restored(model: _native.Model, like: "Estimator | None" = None) -> "Estimator":
    """The fitted estimator around a model of the core, with the run-time settings of `like`."""
    params = model.params(0)
    if not model.notes and len({model.kind(k) for k in range(model.n_outputs)}) > 1:
        raise ValueError("the model file is not valid: its outputs differ in method, with no record of the choice")
    estimator = (
        METHODS["auto"](random_state=params["random_state"]) if model.notes else METHODS[model.kind(0)](**params)
    )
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
        return self._fit(X, y, column_names(X), column_names(y), noise=noise_variance)

    def fit_summary(self: Self, X: ArrayLike, mean: ArrayLike, variance: ArrayLike, count: ArrayLike) -> Self:
        """Fit to the mean, sample variance (`ddof=1`) and number of the runs at each row of `X`.

        The result is that of `fit` on the runs themselves. `variance` and `count` may be single numbers, and a
        variance is ignored where the count is 1.
        """
        return self._fit(X, mean, column_names(X), column_names(mean), summary=(variance, count))

    def _fit(
        self: Self,
        X: ArrayLike,
        y: ArrayLike,
        input_names: list[str] | None,
        output_names: list[str] | None,
        summary: tuple[ArrayLike, ArrayLike] | None = None,
        noise: ArrayLike | None = None,
    ) -> Self:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        X, y, seed = as_matrix(X), as_floats(y, "y"), seed_from(self.random_state)
        if y.ndim not in (1, 2) or y.shape[1:] == (0,):
            raise ValueError(f"y must be 1-D, or 2-D with a column for each output; got shape {y.shape}")
        table = y if y.ndim == 2 else y[:, None]
        variance, count = (
            shaped_like(*pair, table) for pair in zip(summary or (0, 1), ("variance", "count"), strict=True)
        )
        known = shaped_like(0 if noise is None else noise, "noise_variance", table)
        # An estimator that defers work of its own stays here if there is nothing else to spread.
        defer, pending, results = partial if self._kind == "auto" and table.shape[1] == 1 else deferred, [], []
        for k in range(table.shape[1]):
            outputs = table[:, k], summary and (variance[:, k], count[:, k]), None if noise is None else known[:, k]
            pending.append(defer(self._fit_output, X, outputs, seed))
        for k, result in enumerate(pending):
            try:
                results.append(result())
            except ValueError as error:
                if table.shape[1] == 1:
                    raise
                raise ValueError(f"{error} (fitting output {output_names[k] if output_names else k!r})") from None
        models, notes = zip(*results, strict=True)
        text = json.dumps(notes) if any(notes) else None
        return self._adopt(_native.Model.join(list(models), (input_names, output_names), y.ndim == 2, text))

    def _fit_output(self, X: Array, outputs: Outputs, seed: object) -> tuple[_native.Model, object]:
        """A model of one output, and any notes to save with it."""
        params = {name: plain(getattr(self, name)) for name in _native.defaults(self._kind)} | {"random_state": seed}
        with self._control() as control:
            return _native.Model.fit(self._kind, params, X, outputs, control), None

    def _refitted(self, sites: Sites) -> "Estimator":
        """A new estimator with the same parameters, fitted to `sites`."""
        return restored(self._fit_output(sites.x, sites.outputs(), seed_from(self.random_state))[0], self)

    def _without(self, sites: Sites, fold: Rows) -> "Estimator":
        """The same, leaving out the sites of `fold`."""
        return self._refitted(sites.without(fold))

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
        model: _native.Model | None = vars(self).get("_fitted")
        if model is None:
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit(X, y) first")
        return model

    def _by_output(self) -> list["Estimator"]:
        """A fitted estimator for each output alone."""
        model = self._model
        if model.output_axis and not model.output_names:
            model = _native.Model.join([model], (model.input_names, self._output_names()), True, model.notes)
        notes = [json.dumps([each]) for each in json.loads(model.notes)] if model.notes else [None] * model.n_outputs
        return [restored(model.select(k, notes[k]), self) for k in range(model.n_outputs)]

    def _method(self) -> "Estimator":
        """The estimator that does the work for this one's only output."""
        return self

    def _sites(self) -> Sites:
        """Those of the first output."""
        return Sites(*self._model.sites(0))

    def _queries(self, X: ArrayLike) -> Array:
        model = self._model
        if hasattr(X, "columns") and (names := model.input_names):
            X = select_columns(X, names, "X")
        X = as_matrix(X)
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} features "
                "as input; give the columns of the fit"
            )
        return X

    def _query(self, x: ArrayLike, output: int) -> list[float]:
        """One point, given as a vector, a named series or a table of one row."""
        if output not in range(self._model.n_outputs):
            raise ValueError(f"output must be from 0 to {self._model.n_outputs - 1}; got {output!r}")
        if hasattr(x, "to_frame") and hasattr(x, "T"):
            x = x.to_frame().T
        rows = self._queries(x if hasattr(x, "columns") else np.atleast_2d(as_floats(x, "x")))
        if len(rows) != 1:
            raise ValueError(f"x has {len(rows)} rows; give one point")
        return list(rows[0])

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
        """The mean, the latent and noise variances, and intervals, at each row of `X` taken alone."""
        return Prediction(*self._each_output(self._model.predict, self._queries(X)))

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
            return "\n\n".join(each.summary() for each in self._by_output())
        output = "".join(f" of {name}" for name in self.output_names_ or [])
        sizes = f"{self.n_runs_:,} runs at {self.n_sites_:,} sites, {self.n_features_in_} inputs"
        return "\n".join([f"{type(self).__name__}{output}: {sizes}", *(f"  {line}" for line in self._describe())])

    def _describe(self) -> list[str]:
        """The lines of `summary` after the first, for one output."""
        raise NotImplementedError

    def _input_names(self) -> list[str]:
        return self._model.input_names or [f"x{k}" for k in range(self.n_features_in_)]

    def _output_names(self) -> list[str]:
        count = self._model.n_outputs
        return self.output_names_ or (["y"] if count == 1 else [f"y{k}" for k in range(count)])

    def _input_table(self, **columns: Array) -> list[str]:
        """A line for each input, under a line of headings."""
        names = ["input", *self._input_names()]
        rows = [list(columns), *([f"{value:.4g}" for value in row] for row in zip(*columns.values(), strict=True))]
        width = max(map(len, names))
        return [
            name.ljust(width) + "".join(f"{cell:>13}" for cell in row) for name, row in zip(names, rows, strict=True)
        ]
