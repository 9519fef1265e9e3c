"""What a fitted model of one output says about its simulator."""

from typing import Any

import numpy as np

from ._columns import input_names, output_names
from ._convert import Array
from ._estimators import Estimator
from ._estimators.named import Named


def method_of(model: Estimator) -> Named:
    """The named estimator that does the work, or most of it."""
    best: Named = vars(model).get("best_", model)
    return best


def typical_sites(model: Estimator, count: int = 500) -> Array:
    x = model.sites_.x
    return x[np.random.default_rng(0).permutation(len(x))[:count]]


def relevance(model: Estimator) -> Array:
    """Each input's share of the output's variation: its mean squared slope at the runs, times its own variance.

    Unlike a lengthscale, this means the same for every method.
    """
    x = typical_sites(model)
    effects = model.predict_gradient(x) * x.std(axis=0)
    squares = np.mean((effects / (np.abs(effects).max() or 1)) ** 2, axis=0)
    return np.asarray(squares / (squares.sum() or 1))


def describe(model: Estimator) -> dict[str, Any]:
    """The method, the noise, and each input's range and relevance, as plain values."""
    x, fitted = model.sites_.x, method_of(model)
    noise = np.sqrt(model.predict_distribution(typical_sites(model)).noise_variance)
    inputs = zip(input_names(model), x.min(axis=0), x.max(axis=0), relevance(model), strict=True)
    return {
        "output": output_names(model)[0],
        "method": type(fitted).__name__,
        "n_runs": model.n_runs_,
        "n_sites": model.n_sites_,
        "noise_std": dict(zip(("low", "typical", "high"), np.quantile(noise, [0.05, 0.5, 0.95]).tolist(), strict=True)),
        "inputs": [dict(zip(("name", "low", "high", "relevance"), row, strict=True)) for row in inputs],
        "leaderboard": getattr(model, "leaderboard_", None),
    }


def noise_in_words(noise: dict[str, float]) -> str:
    if noise["high"] == 0:
        return "none: the model passes through the runs"
    varies = f", from {noise['low']:.3g} to {noise['high']:.3g}" if noise["high"] > 1.2 * noise["low"] else ""
    return f"standard deviation {noise['typical']:.3g}{varies}"
