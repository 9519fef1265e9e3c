"""The estimator that chooses among the others."""

import json
from typing import Any

from .. import _native
from .._convert import Array, Outputs, Seed
from .._parallel import deferred
from .._sites import Sites
from . import contest
from .base import Estimator, Self, restored


def _notes(model: _native.Model) -> list[dict[str, Any]]:
    """The leaderboard and the reasons for each output, checked because they may come from a file."""
    number = (float, type(None))
    kinds = {"method": str, "status": str, "n_held_out": int, "score": number, "rmse": number, "coverage": number}
    try:
        notes: list[dict[str, Any]] = json.loads(model.notes or "")
        rows = [row for each in notes for row in each["leaderboard"]]
        valid = all(isinstance(row[name], kind) for row in rows for name, kind in kinds.items())  # type: ignore[arg-type]
        if (
            valid
            and len(notes) == model.n_outputs
            and all(each["leaderboard"] and "".join(each["reasons"]) for each in notes)
        ):
            return notes
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise ValueError("the model file is not valid: its record of how the method was chosen is damaged")


class AutoEmulator(Estimator):
    """Tries the methods that suit the runs, and keeps the one that predicts held-out sites best.

    The size, dimension and replication of the runs decide the candidates. They are compared by a proper score on
    sites that they haven't seen, with replicates kept together, and the winner is fitted again to all the runs.
    `summary()` says what was chosen and why. If a local method wins there is no joint distribution.

    Parameters
    ----------
    n_threads, random_state, verbose : as for `ExactGP`.

    Attributes
    ----------
    best_ : the winning estimator, fitted. With several outputs, a list with one for each.
    leaderboard_ : a dict for each candidate, winner first, with its `method`, its held-out `score`, `rmse`
        and `coverage`, `n_held_out` and `status`. With several outputs, a list of these.
    """

    _kind = "auto"

    best_: Any
    leaderboard_: Any

    def __init__(self, *, n_threads: int | None = None, random_state: Seed = 0, verbose: bool = False) -> None:
        self._store(locals())

    def _fit_output(self, X: Array, outputs: Outputs, seed: object) -> tuple[_native.Model, object]:
        with self._control() as control:
            sites, checked_seed = Sites(*_native.collapse(X, outputs, control)), _native.checked_seed(seed)
        methods, remarks = contest.shortlist(sites, checked_seed, self.n_threads)
        settings = {"n_threads": self.n_threads, "random_state": checked_seed, "verbose": self.verbose}
        candidates = [contest.Candidate(method.set_params(**settings)) for method in methods]
        if len(sites.x) >= contest.LEAST_SITES:
            contest.compete(candidates, sites, sites.folds(checked_seed))
        for _ in candidates:
            ranking, reason = contest.rank(candidates)
            try:
                model, _ = deferred(ranking[0].estimator._fit_output, X, outputs, checked_seed)()
            except Exception as error:
                ranking[0].status = f"failed: {error}"
                candidates = [*ranking[1:], ranking[0]]
            else:
                ranking[0].status = "chosen"
                return model, {"leaderboard": [each.row() for each in ranking], "reasons": [reason, *remarks]}
        raise ValueError("no method could be fitted: " + "; ".join(f"{c.name} {c.status}" for c in candidates))

    def _adopt(self: Self, model: _native.Model) -> Self:
        best = [restored(model.select(k, None), self) for k in range(model.n_outputs)]
        boards = [notes["leaderboard"] for notes in _notes(model)]
        fitted = {name: getattr(best[0], name) for name in ("n_features_in_", "n_runs_", "n_sites_")}
        fitted |= (
            {"best_": best, "leaderboard_": boards}
            if model.output_axis
            else {"best_": best[0], "leaderboard_": boards[0]}
        )
        return self._become(model, fitted)

    def __getstate__(self) -> dict[str, Any]:
        # `best_` shares the model, which would otherwise be written twice.
        return {name: value for name, value in vars(self).items() if name != "best_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = dict(state)
        if "_fitted" in state:
            self._adopt(self._model)

    def _method(self) -> Estimator:
        return restored(self._model.select(0, None), self)

    def _refitted(self, sites: Sites) -> Estimator:
        return self._method()._refitted(sites)

    def _describe(self) -> list[str]:
        (notes,) = _notes(self._model)
        lines = [f"chose {type(self.best_).__name__}: " + "; ".join(notes["reasons"])]
        lines.append(f"{'method':18}{'score':>10}{'RMSE':>12}{'held out':>10}")
        for row in self.leaderboard_:
            score, rmse = ("-" if row[name] is None else f"{row[name]:.4g}" for name in ("score", "rmse"))
            lines.append(f"{row['method']:18}{score:>10}{rmse:>12}{row['n_held_out']:>10,}  {row['status']}")
        return [*lines, *self.best_._describe()]
