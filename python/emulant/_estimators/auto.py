"""The estimator that chooses among the others."""

import warnings
from typing import Any, Literal

import numpy as np

from .. import _native
from .._columns import output_names
from .._convert import Seed, plain
from .._sites import rows_in_words
from .base import Estimator, Self, restored

_COLUMNS = ("method", "variant", "weight", "score", "rmse", "coverage", "n_held_out", "status")
_MOST_LINES = 8
"""Of the leaderboard, in a summary."""


class AutoEmulator(Estimator):
    """The model that predicts left-out runs best, with nothing to tune.

    Up to 1,500 distinct runs it learns warps of the inputs and of the output with several kernels, and blends the
    models whose leave-one-out errors are smallest. Of more runs, it picks among the methods that scale. If a local
    method wins there is no joint distribution. `summary()` says what was learned and chosen.

    Parameters
    ----------
    outliers : {"omit", "keep"}, default "omit"
        What to do with runs that no fit explains, such as failed ones. Leaving them out gives a warning.
    n_threads, random_state, verbose
        As for `ExactGP`.

    Attributes
    ----------
    best_ : estimator
        The heaviest model of the blend, fitted. It predicts as the whole does only if its weight is 1.
    leaderboard_ : list of dict
        One for each candidate, the heaviest first: its `method` and `variant`, its `weight` in the blend, its held-out
        `score`, `rmse` and `coverage`, `n_held_out` and `status`.
    held_out_ : dict
        The `score`, `rmse`, `coverage` and `n_held_out` of the whole.
    outliers_ : ndarray of int
        The rows of those runs, counted from 0. Usually there are none.

    With several outputs, each of these is a list with an entry for each.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).random((40, 2))
    >>> model = AutoEmulator().fit(X, np.exp(12 * X[:, 0] - 5 * X[:, 1] ** 2))
    >>> "y is modelled on a log scale" in model.summary()
    True
    """

    _kind = "auto"

    best_: Any
    leaderboard_: Any
    held_out_: Any
    outliers_: Any

    # This also serves an estimator that was pickled before there was such a parameter.
    outliers: Literal["omit", "keep"] = "omit"

    def __init__(
        self,
        *,
        outliers: Literal["omit", "keep"] = "omit",
        n_threads: int | None = None,
        random_state: Seed = 0,
        verbose: bool = False,
    ) -> None:
        self._store(locals())

    @classmethod
    def _params_of(cls, model: _native.Model) -> dict[str, Any]:
        return {"random_state": model.params(0)["random_state"], "outliers": model.choice(0)["treatment"]}

    def _core_params(self, names: list[str]) -> dict[str, object]:
        return {"outliers": plain(self.outliers)}

    def _warn_of_fit(self) -> None:
        found = self.outliers_ if self.output_shape_ else [self.outliers_]
        for name, rows in zip(output_names(self), found, strict=True):
            if len(rows) and self.outliers == "omit":
                message = f"outliers of {name} were left out: {rows_in_words(rows)}"
                warnings.warn(f'{message}; if those runs are real, set outliers="keep"', stacklevel=4)

    def _adopt(self: Self, model: _native.Model) -> Self:
        choices = [model.choice(k) for k in range(model.n_outputs)]
        best = [restored(model.heaviest(k), self) for k in range(model.n_outputs)]
        by_output: dict[str, list[Any]] = {
            "best_": best,
            "leaderboard_": [[{key: row[key] for key in _COLUMNS} for row in each["leaderboard"]] for each in choices],
            "held_out_": [each["held_out"] for each in choices],
            "outliers_": [each["outliers"].astype(np.intp) for each in choices],
        }
        fitted = {name: getattr(best[0], name) for name in ("n_features_in_", "n_runs_", "n_sites_")}
        fitted |= {name: values if model.output_axis else values[0] for name, values in by_output.items()}
        return self._become(model, fitted)

    def __getstate__(self) -> dict[str, Any]:
        # `best_` shares the model, which would otherwise be written twice.
        return {name: value for name, value in vars(self).items() if name != "best_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = dict(state)
        if "_fitted" in state:
            self._adopt(self._model)

    def _describe(self) -> list[str]:
        lines = [f"chose {type(self.best_).__name__}: " + "; ".join(self._model.choice(0)["reasons"])]
        if len(self.outliers_):
            fate = "left out" if self._model.choice(0)["treatment"] == "omit" else "kept"
            lines.insert(0, f"outliers, which no fit explains, were {fate}: {rows_in_words(self.outliers_)}")
        lines.append(f"{'method':17}{'weight':>6}{'score':>10}{'RMSE':>11}{'held out':>10}")
        for row in self.leaderboard_[:_MOST_LINES]:
            score, rmse = ("-" if row[name] is None else f"{row[name]:.4g}" for name in ("score", "rmse"))
            remark = ": ".join(filter(None, [row["status"], row["variant"]]))
            lines.append(
                f"{row['method']:17}{row['weight']:6.0%}{score:>10}{rmse:>11}{row['n_held_out']:>10,}  {remark}"
            )
        if (hidden := len(self.leaderboard_) - _MOST_LINES) > 0:
            lines.append(f"and {hidden} more in leaderboard_")
        if self.leaderboard_[0]["weight"] < 1:
            lines.append("in the heaviest of the blend:")
        return [*lines, *self.best_._describe()]
