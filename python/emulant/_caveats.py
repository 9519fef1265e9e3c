"""Warnings for a use of a model whose answer it can't support."""

import warnings

import numpy as np

from . import metrics
from ._columns import input_names, output_names
from ._convert import Array
from ._estimators import Estimator
from ._folds import folds_of, layout_of
from ._problems import LEAST_EXPLAINED, explained_share, is_flat, own_check


def _explained(model: Estimator) -> float | None:
    """From the automatic choice, or else from as few refits as will give a rough figure."""
    if check := own_check(model):
        return check.explained
    sites = model.sites_
    if model.n_sites_ < 5 or is_flat(sites.means):
        return None
    folds = folds_of(sites.x, layout_of(sites.x, model.n_threads))
    folds = folds[: None if model.n_sites_ <= 100 else 1]
    try:
        predicted = [model.without(fold.left_out).predict(sites.x[fold.scored]) for fold in folds]
    except ValueError:
        # Its parameters need all the sites that it has.
        return None
    rmse = metrics.rmse(sites.means[np.concatenate([fold.scored for fold in folds])], np.concatenate(predicted))
    return explained_share(sites.means, rmse)


def warn_of_doubts(model: Estimator, low: Array, high: Array, result: str) -> None:
    """Warns the caller's caller if the one-output `model` is poor, or the bounds go well beyond its runs."""
    explained = _explained(model)
    if explained is not None and explained < LEAST_EXPLAINED:
        share = f"{max(explained, 0):.0%} of the variation in held-out runs"
        message = f"the model of {output_names(model)[0]} explains only {share}, so {result} may be poor; add runs"
        warnings.warn(message, stacklevel=3)
    # A few runs at random stop short of the ends of their ranges.
    slack, beyond = max(0.1, 6 / model.n_sites_), []
    for name, kind, *ends in zip(input_names(model), model.inputs_.values(), low, high, strict=True):
        values = np.array([kind.low, kind.high, *ends])
        first, last, start, stop = np.log(values) if kind.log and ends[0] > 0 else values
        if max(first - start, stop - last) > slack * (last - first):
            beyond.append(f"{name} (run from {kind.low:.4g} to {kind.high:.4g})")
    if beyond:
        message = f"the bounds go beyond the runs in {', '.join(beyond)}, so {result} rest on extrapolation"
        warnings.warn(f"{message}; narrow the bounds or add runs there", stacklevel=3)
