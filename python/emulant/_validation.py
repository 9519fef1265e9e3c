"""Checking a model against runs that it hasn't seen."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from . import metrics
from ._bounds import check_fitted_model
from ._columns import as_queries, output_names
from ._convert import Array, as_floats, select_columns
from ._diagnostics import evenly
from ._estimators import Estimator
from ._folds import folds_of, layout_of
from ._parallel import deferred
from ._prediction import Prediction, is_skewed, joined, selected, side_by_side, with_noise
from ._problems import Check, explained_share, joint_problems, problems, sites_at
from ._progress import counted
from ._sites import Rows, Sites

METRICS = [
    ("rmse", "RMSE", ".4g", "The typical error, in the output's units"),
    ("rmspe", "RMSPE (%)", ".3g", "The same in percent of each observed value"),
    ("r2", "R²", ".6g", "The share of the variation that is explained"),
    ("coverage", "95% coverage", ".1%", "The share of runs inside their 95% intervals, which should be near 95%"),
    ("crps", "CRPS", ".4g", "The error of the whole distribution. Lower is better"),
    (
        "interval_score",
        "Interval score",
        ".4g",
        "Width of the 95% intervals, plus a penalty for misses. Lower is better",
    ),
    ("score", "Score", ".4g", "−z² − log variance. Higher is better"),
]
"""The key, the label, the format and the meaning of each."""
_KEYS = ("n_runs", *(key for key, *_ in METRICS))
_MOST_RUNS_A_SITE = 50
_CRPS_LEVELS = 200


@dataclass(frozen=True, eq=False)
class Validation(Mapping[str, Any]):
    """The metrics, as attributes or by key. With several outputs, each is an array with an entry for each.

    They are those of `emulant.metrics`, for single runs and 95% intervals. `r2` is None where the observed outputs
    are all equal, and `rmspe` where any is zero.
    """

    n_runs: Any
    rmse: Any
    rmspe: Any
    r2: Any
    score: Any
    crps: Any
    interval_score: Any
    coverage: Any
    observed: Array = field(repr=False)
    """The test outputs, or the mean at each held-out site. NaN where an output is missing."""
    prediction: Prediction = field(repr=False)
    """The predictive distribution of `observed`."""
    problems: list[str] = field(default_factory=list)
    """Plain sentences on why the model can't be trusted, each with what to do. Empty if none was found."""
    output_names: list[str] | None = field(default=None, repr=False)
    """With several outputs."""

    def __getitem__(self, name: str) -> Any:
        if name not in _KEYS:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)


def _crps(y: Array, prediction: Prediction) -> float:
    """For a skewed prediction, twice the mean pinball loss over its quantiles."""
    if not is_skewed(prediction):
        return metrics.crps(y, prediction.mean, prediction.variance)
    losses = []
    for level in (np.arange(_CRPS_LEVELS) + 0.5) / _CRPS_LEVELS:
        errors = y - prediction.quantile(level)
        losses.append(np.mean(errors * (level - (errors < 0))))
    return float(2 * np.mean(losses))


def _measure(y: Array, prediction: Prediction) -> dict[str, Any]:
    if not len(y):
        return dict.fromkeys(_KEYS) | {"n_runs": 0}
    mean, variance, interval = prediction.mean, prediction.variance, prediction.interval(0.95)
    rmse = metrics.rmse(y, mean)
    return {
        "n_runs": len(y),
        "rmse": rmse,
        "rmspe": metrics.rmspe(y, mean) if y.all() else None,
        "r2": 1 - (rmse / float(y.std())) ** 2 if np.ptp(y) else None,
        "score": metrics.score(y, mean, variance),
        "crps": _crps(y, prediction),
        "interval_score": metrics.interval_score(y, *interval),
        "coverage": metrics.coverage(y, *interval),
    }


def _runs_at(sites: Sites, held: Rows) -> tuple[Rows, Array]:
    """Runs at the `held` sites: for each, its site's place in `held`, and its output."""
    all_counts = sites.counts[held]
    counts = (all_counts if sites.replicates is not None else np.minimum(all_counts, _MOST_RUNS_A_SITE)).astype(int)
    place = np.repeat(np.arange(len(held)), counts)
    rank = np.arange(len(place)) - (np.cumsum(counts) - counts)[place]
    if sites.replicates is not None:
        starts = (np.cumsum(sites.counts) - sites.counts).astype(int)
        return place, sites.replicates[starts[held][place] + rank]

    # Only a site's mean and spread are kept, so normal quantiles with that mean and spread stand in for its runs.
    # The squared errors are then exact, and the coverage assumes normal scatter.
    quantiles = ndtri((rank + 0.5) / counts[place])
    norms = np.maximum(np.bincount(place, quantiles**2), 1e-9) / counts
    spreads = np.sqrt(sites.sums_of_squares[held] / all_counts) / np.sqrt(norms)
    return place, sites.means[held][place] + quantiles * spreads[place]


def _cross_predicted(model: Estimator) -> tuple[Rows, Prediction]:
    """Held-out sites, and their prediction by refits without each fold of them."""
    if model.n_sites_ < 3:
        raise ValueError(
            f"holding runs out needs at least 3 distinct runs and there are {model.n_sites_}; give X and y"
        )
    x = model.sites_.x
    folds = folds_of(x, layout_of(model))
    quiet = copy(model).set_params(verbose=False)
    fits = [(deferred(quiet.without, fold.left_out), fold) for fold in folds]
    parts = [fit().predict_distribution(x[fold.scored]) for fit, fold in counted(fits, "checking", model.verbose)]
    return np.concatenate([fold.scored for fold in folds]), joined(np.concatenate, parts)


def _at_sites(sites: Sites, held: Rows, prediction: Prediction) -> Validation:
    if sites.known_noise is not None:
        prediction = with_noise(prediction, sites.known_noise[held])
    place, runs = _runs_at(sites, held)
    measured: dict[str, Any] = _measure(runs, selected(prediction, place)) | {
        "n_runs": int(sites.counts[np.unique(held)].sum())
    }
    of_means = with_noise(prediction, prediction.noise_variance / sites.counts[held])
    return Validation(**measured, observed=sites.means[held], prediction=of_means)


def _joint_at_sites(model: Estimator) -> tuple[list[Validation], Array, Prediction]:
    """The result for each output, and the observed values and the prediction of them all."""
    (held, prediction), first = _cross_predicted(model), model.sites_
    results, observed = [], np.full(prediction.mean.shape, np.nan)
    for k in range(model.n_outputs_):
        sites = model.select(k).sites_
        own, rows = (
            (held, np.arange(len(held))) if np.array_equal(sites.x, first.x) else sites_at(sites.x, first.x[held], 0)
        )
        results.append(_at_sites(sites, own, selected(prediction, np.s_[rows, k])))
        observed[rows, k] = results[-1].observed
    return results, observed, with_noise(prediction, prediction.noise_variance / first.counts[held, None])


def by_held_out_sites(model: Estimator) -> list[Validation]:
    """For each output, from refits without each fold of the model's own sites. They have no `problems`."""
    if model.outputs_ == "joint" and model.output_shape_:
        return _joint_at_sites(model)[0]
    several = model.n_outputs_ > 1
    outputs = [each.set_params(verbose=model.verbose and not several) for each in model.split()]
    return [
        _at_sites(each.sites_, *_cross_predicted(each))
        for each in counted(outputs, "checking", model.verbose and several)
    ]


def check_of(result: Validation) -> Check | None:
    if not result.n_runs:
        return None
    rmse = metrics.rmse(result.observed, result.prediction.mean)
    return Check(explained_share(result.observed, rmse), result.coverage, len(result.observed))


def _test_outputs(model: Estimator, y: ArrayLike, n_rows: int) -> Array:
    names = model.output_names_
    y = as_floats(select_columns(y, names, "y") if names and model.output_shape_ else y, "y")
    table = y[:, None] if y.ndim == 1 else y
    if table.ndim == 2 and table.shape[1] != model.n_outputs_:
        raise ValueError(f"y has shape {y.shape} but the model has {model.n_outputs_} outputs; give a column for each")
    if table.ndim != 2 or len(table) != n_rows or not n_rows:
        raise ValueError(f"X has {n_rows} rows but y has shape {y.shape}; give one output for each row")
    return table


def _padded(results: list[Validation]) -> tuple[Array, Prediction]:
    """The held-out sites of separate outputs side by side. An output that has fewer ends in NaN."""
    rows = np.arange(max(len(each.observed) for each in results))
    observed = [np.pad(each.observed, (0, len(rows) - len(each.observed)), constant_values=np.nan) for each in results]
    parts = [selected(each.prediction, np.minimum(rows, len(each.observed) - 1)) for each in results]
    return np.column_stack(observed), side_by_side(parts)


def validate_outputs(
    model: Estimator, X: ArrayLike | None, y: ArrayLike | None, *, gaps: bool = False
) -> tuple[Validation, list[Validation]]:
    """The result of `validate`, and that of each output. With `gaps`, NaN in `y` is allowed whatever the model."""
    is_joint, x = model.outputs_ == "joint" and bool(model.output_shape_), None
    if X is not None and y is not None:
        x = as_queries(model, X)
        observed, prediction = _test_outputs(model, y, len(x)), model.predict_distribution(x)
        is_seen = ~np.isnan(observed) | (not gaps and model.missing != "omit")
        parts = (
            selected(prediction, np.s_[seen, k] if model.output_shape_ else seen) for k, seen in enumerate(is_seen.T)
        )
        pairs = ((column[seen], part) for column, seen, part in zip(observed.T, is_seen.T, parts, strict=True))
        results = [Validation(**_measure(own, part), observed=own, prediction=part) for own, part in pairs]
    elif is_joint:
        results, observed, prediction = _joint_at_sites(model)
    else:
        results = by_held_out_sites(model)
        observed, prediction = _padded(results)

    if is_joint:
        shown = evenly(model.n_outputs_)
        checks, test = [check_of(results[k]) for k in shown], None if x is None else (x, observed[:, shown])
        found = joint_problems([model.select(k) for k in shown], checks, test=test)
        results = [replace(each, problems=found) for each in results]
    else:
        for k, (each, result) in enumerate(zip(model.split(), results, strict=True)):
            test = None if x is None or not result.n_runs else (x[is_seen[:, k]], result.observed)
            results[k] = replace(result, problems=problems(each, check_of(result), test=test))
        found = [
            f"{name}: {text}" for name, each in zip(output_names(model), results, strict=True) for text in each.problems
        ]
    if not model.output_shape_:
        return results[0], results
    figures: dict[str, Any] = {name: np.array([each[name] for each in results]) for name in _KEYS}
    whole = Validation(
        **figures, observed=observed, prediction=prediction, problems=found, output_names=output_names(model)
    )
    return whole, results


def validate(model: Estimator, X: ArrayLike | None = None, y: ArrayLike | None = None) -> Validation:
    """The error, scores and coverage of a fitted `model` on the test runs `X` and `y`.

    Without test runs, the model's method is fitted again without some of its sites, and predicts those. Replicates
    stay together. Up to 300 sites each is held out in turn, in folds; of more, a fifth or 2,000 are held out once.
    Sites that are close together go out together, and so do those at one level of an input that has few.

    Read the result's `problems` first. Joint outputs have one list among them.
    """
    check_fitted_model(model)
    if (X is None) != (y is None):
        raise ValueError("only one of X and y is given; give both for test data, or neither to hold runs out")
    return validate_outputs(model, X, y)[0]
