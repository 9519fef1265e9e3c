"""Checking a model against runs that it hasn't seen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from . import metrics
from ._bounds import check_fitted_model
from ._columns import as_queries, output_names
from ._convert import Array, as_floats, select_columns
from ._estimators import Estimator
from ._folds import folds_of, layout_of
from ._parallel import deferred
from ._prediction import Prediction, is_skewed, joined, selected, side_by_side, with_noise
from ._problems import Check, explained_share, problems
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
    """The test outputs, or the mean at each held-out site."""
    prediction: Prediction = field(repr=False)
    """The predictive distribution of `observed`."""
    problems: list[str] = field(default_factory=list)
    """Plain sentences on why the model can't be trusted, each with what to do. Empty if none was found."""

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


def by_held_out_sites(model: Estimator) -> Validation:
    """Refits the one-output `model` without each fold of its own sites."""
    if model.n_sites_ < 3:
        raise ValueError(
            f"holding runs out needs at least 3 distinct runs and there are {model.n_sites_}; give X and y"
        )
    sites = model.sites_
    folds = folds_of(sites.x, layout_of(sites.x, model.n_threads))
    held = np.concatenate([fold.scored for fold in folds])
    fits = [deferred(model.without, fold.left_out) for fold in folds]
    parts = [fit().predict_distribution(sites.x[fold.scored]) for fit, fold in zip(fits, folds, strict=True)]
    prediction = joined(np.concatenate, parts)
    if sites.known_noise is not None:
        prediction = with_noise(prediction, sites.known_noise[held])
    place, runs = _runs_at(sites, held)
    measured: dict[str, Any] = _measure(runs, selected(prediction, place)) | {
        "n_runs": int(sites.counts[np.unique(held)].sum())
    }
    of_means = with_noise(prediction, prediction.noise_variance / sites.counts[held])
    return Validation(**measured, observed=sites.means[held], prediction=of_means)


def check_of(result: Validation) -> Check:
    rmse = metrics.rmse(result.observed, result.prediction.mean)
    return Check(explained_share(result.observed, rmse), result.coverage, len(result.observed))


def _on_own_sites(model: Estimator) -> Validation:
    result = by_held_out_sites(model)
    return replace(result, problems=problems(model, check_of(result)))


def _on_test_data(model: Estimator, X: ArrayLike, y: Array) -> Validation:
    prediction = model.predict_distribution(X)
    if y.shape != prediction.mean.shape:
        raise ValueError(f"X has {len(prediction.mean)} rows but y has shape {y.shape}; give one output for each row")
    result = Validation(**_measure(y, prediction), observed=y, prediction=prediction)
    return replace(result, problems=problems(model, check_of(result), test=(as_queries(model, X), y)))


def validate(model: Estimator, X: ArrayLike | None = None, y: ArrayLike | None = None) -> Validation:
    """The error, scores and coverage of a fitted `model` on the test runs `X` and `y`.

    Without test runs, the model's method is fitted again without some of its sites, and predicts those. Replicates
    stay together. Up to 300 sites each is held out in turn, in folds; of more, a fifth or 2,000 are held out once.
    Sites that are close together go out together, and so do those at one level of an input that has few.

    Read the result's `problems` first.
    """
    check_fitted_model(model)
    if (X is None) != (y is None):
        raise ValueError("only one of X and y is given; give both for test data, or neither to hold runs out")
    outputs, several = model.split(), bool(model.output_shape_)
    if X is None:
        results = [_on_own_sites(each) for each in outputs]
    else:
        names = model.output_names_
        y = as_floats(select_columns(y, names, "y") if names and several else y, "y")
        columns = y.T if y.ndim == 2 else y[None]
        if len(columns) != len(outputs):
            raise ValueError(f"y has shape {y.shape} but the model has {len(outputs)} outputs; give a column for each")
        results = [_on_test_data(each, X, column) for each, column in zip(outputs, columns, strict=True)]
    if not several:
        return results[0]
    return Validation(
        **{name: np.array([result[name] for result in results]) for name in _KEYS},
        observed=np.column_stack([result.observed for result in results]),
        prediction=side_by_side([result.prediction for result in results]),
        problems=[
            f"{name}: {each}"
            for name, result in zip(output_names(model), results, strict=True)
            for each in result.problems
        ],
    )
