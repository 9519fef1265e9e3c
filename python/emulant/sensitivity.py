"""Which inputs matter: Sobol indices and main effects of an emulator's mean."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc, t

from ._bounds import Bounds, bounds_for, checked_count, generator, one_output
from ._caveats import warn_of_doubts
from ._columns import input_names, output_names
from ._convert import Array, Seed
from ._estimators import Estimator

__all__ = ["Sensitivity", "sobol"]

_REPEATS = 8
_GRID, _BACKGROUND = 21, 128


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What `sobol` returns. The first axis of each array is the input."""

    names: list[str]
    output: str
    first_order: Array
    """The share of the output's variance that each input causes alone."""
    total_order: Array
    """The share that it causes alone or together with others."""
    first_order_interval: Array
    """Shape (d, 2). The intervals are for the sampling error: they don't include the emulator's own."""
    total_order_interval: Array
    grid: Array
    """Shape (d, 21): values along each input."""
    main_effects: Array
    """The mean output at those values, averaged over the other inputs."""


def sobol(
    model: Estimator,
    bounds: Bounds | None = None,
    n: int = 8192,
    *,
    level: float = 0.95,
    output: int | str = 0,
    random_state: Seed = 0,
) -> Sensitivity:
    """Sobol indices for inputs that are independent and uniform within `bounds`, by default the range of the runs.

    It takes about `n` × (d + 2) predictions, with `n` rounded up to a power of two. Raise `n` for narrower intervals.
    It warns if the model explains little of held-out runs, or if the bounds go well beyond the runs.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
    model, rng = one_output(model, output), generator(random_state)
    (low, high), d = bounds_for(model, bounds), model.n_features_in_
    power = (checked_count("n", n, 64, 2**24) // _REPEATS - 1).bit_length()
    warn_of_doubts(model, low, high, "the indices")

    def predict(unit: Array, k: int, values: Array) -> Array:
        """At points of the unit cube, with input `k` replaced."""
        return model.predict(low + np.where(np.arange(d) == k, values[:, None], unit) * (high - low))

    # Quasi-random points aren't independent, so the error comes from independently scrambled repeats.
    variances, parts = [], []
    for _ in range(_REPEATS):
        a, b = np.hsplit(qmc.Sobol(2 * d, seed=rng).random_base2(power), 2)
        at_a, at_b = predict(a, 0, a[:, 0]), predict(b, 0, b[:, 0])
        changes = np.array([predict(a, k, b[:, k]) - at_a for k in range(d)])
        variances.append(np.var([at_a, at_b]))
        # The estimators of Saltelli et al. (2010) and of Jansen (1999).
        parts.append([np.mean((at_b - np.mean([at_a, at_b])) * changes, axis=1), np.mean(changes**2, axis=1) / 2])
    flat = np.sqrt(np.mean(variances)) <= 1e-13 * np.abs(at_a).max()
    estimates = np.zeros_like(parts) if flat else np.divide(parts, np.maximum(variances, 1e-300)[:, None, None])
    indices = estimates.mean(axis=0)
    half_width = t(_REPEATS - 1).ppf((1 + level) / 2) * estimates.std(axis=0, ddof=1) / np.sqrt(_REPEATS)
    first, total = np.clip(indices, 0, 1)
    first_interval, total_interval = np.clip(np.stack([indices - half_width, indices + half_width], axis=-1), 0, 1)

    steps = np.linspace(0, 1, _GRID)
    background = np.tile(qmc.Sobol(d, seed=rng).random(_BACKGROUND), (_GRID, 1))
    effects = [predict(background, k, steps.repeat(_BACKGROUND)).reshape(_GRID, -1).mean(axis=1) for k in range(d)]
    grid = low[:, None] + steps * (high - low)[:, None]
    names, (name,) = input_names(model), output_names(model)
    return Sensitivity(names, name, first, total, first_interval, total_interval, grid, np.array(effects))
