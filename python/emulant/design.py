"""Choosing where to run the simulator. Each function returns inputs, shape (n, d), in the user's units.

`bounds` is a (low, high) pair for each input. Where there is a model, it may also be a mapping from some of its input
names to pairs, or None; an input without bounds takes the range of the runs. Inputs that the model sees on a log scale
are searched on that scale.
"""

from typing import Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from . import _native
from ._acquisition import Batch
from ._bounds import Bounds, as_bounds, checked_count, generator, one_output
from ._caveats import warn_of_doubts
from ._convert import Array, Seed, seed_from
from ._estimators import Estimator
from ._progress import Control
from ._search_box import SearchBox
from ._sites import Rows

__all__ = ["extend", "latin_hypercube", "suggest"]

Goal: TypeAlias = Literal["minimize", "maximize", "explore"]

_MOST_VALUES = 100_000_000
_OVERSAMPLING = 20
_BANDS = 16
"""Of distance from the centre, each of which gets its share of an extension."""
_GOALS = ("minimize", "maximize", "explore")


def latin_hypercube(bounds: ArrayLike, n: int, *, random_state: Seed = 0) -> Array:
    """A Latin hypercube: one run in each of `n` slices of every input, arranged to fill the box evenly.

    It has low wrap-around discrepancy, which favours neither the centre nor the corners. Above 5,000 runs the
    arrangement is random.
    """
    low, high = as_bounds(bounds)
    n, free = checked_count("n", n, 1, _MOST_VALUES // len(low)), high > low
    unit = np.zeros((n, len(low)))
    with Control(None) as control:
        unit[:, free] = _native.latin_hypercube(n, int(free.sum()), seed_from(random_state), control)
    return low + unit * (high - low)


def extend(model: Estimator, bounds: Bounds | None, n: int, *, random_state: Seed = 0) -> Array:
    """`n` further runs that fill the space as the model sees it: densely along the inputs that matter.

    This is the second stage of Katzfuss et al. (section 3.5). Out of a Latin hypercube 20 times the final size, each
    run is the farthest from those already made or chosen, after dividing the inputs by their lengthscales. That
    alone would send them all to the faces of the box, so each band of distance from the centre gets its share.
    """
    box = SearchBox(model, bounds)
    widths = box.high - box.low
    most = _MOST_VALUES // (_OVERSAMPLING * len(widths))
    n = checked_count("n", n, 1, most)
    sampler = qmc.LatinHypercube(len(widths), seed=generator(random_state))
    offsets = sampler.random(_OVERSAMPLING * min(n + len(box.made), most)) * widths
    made, candidates, center = (box.made - box.low) * box.scale, offsets * box.scale, widths * box.scale / 2
    radii = np.linalg.norm(candidates - center, axis=1)
    bands = np.array_split(np.argsort(radii), _BANDS)
    inside = (np.abs(made - center) <= 1.001 * center).all(axis=1)
    edges = [radii[band[0]] for band in bands[1:]]
    counts = np.bincount(np.searchsorted(edges, np.linalg.norm(made[inside] - center, axis=1)), minlength=_BANDS)
    chosen: list[int] = []
    with Control(model.n_threads, model.verbose) as control:
        for band, share in zip(bands, _shares(counts, n), strict=True):
            if share:
                earlier = np.vstack([made, candidates[chosen]])
                chosen += band[_native.maximin_extension(earlier, candidates[band], share, control)].tolist()
        # In maximin order, so that the first of them are the most useful.
        order = _native.maximin_extension(made, candidates[chosen], n, control)
    return box.to_user(box.low + offsets[chosen][order])


def _shares(counts: Rows, total: int) -> list[int]:
    """`total` shared out so as to level the `counts`. A tie goes to the last."""
    heights = (counts[::-1] + np.arange(total)[:, None]).T.ravel()
    lowest = np.argsort(heights, kind="stable")[:total] // total
    return list(map(int, np.bincount(lowest, minlength=len(counts))[::-1]))


@overload
def suggest(
    model: Estimator,
    bounds: Bounds | None,
    n: int = ...,
    goal: Goal = ...,
    *,
    output: int | str = ...,
    random_state: Seed = ...,
    return_expected: Literal[False] = ...,
) -> Array: ...
@overload
def suggest(
    model: Estimator,
    bounds: Bounds | None,
    n: int = ...,
    goal: Goal = ...,
    *,
    output: int | str = ...,
    random_state: Seed = ...,
    return_expected: Literal[True],
) -> tuple[Array, Array, Array]: ...
def suggest(
    model: Estimator,
    bounds: Bounds | None,
    n: int = 1,
    goal: Goal = "minimize",
    *,
    output: int | str = 0,
    random_state: Seed = 0,
    return_expected: bool = False,
) -> Array | tuple[Array, Array, Array]:
    """`n` distinct runs to make next: by expected improvement, or to `"explore"` by the model's uncertainty.

    Refit after the runs, and ask again. An earlier run is repeated only if the runs are known to be noisy. It warns
    if the model explains little of held-out runs, or if the bounds go well beyond the runs.

    Parameters
    ----------
    output : int or str, default 0
        The output to go by, if there are several.
    return_expected : bool, default False
        Also return each run's predicted value, and its expected gain on the best so far, given the runs before it.
        To `"explore"`, the gain is the standard deviation of the mean response that the run would remove.

    Returns
    -------
    runs : ndarray of shape (n, d)
    predicted, gain : ndarray of shape (n,)
        Only with `return_expected`.
    """
    if goal not in _GOALS:
        raise ValueError(f"goal must be one of {_GOALS}; got {goal!r}")
    model = one_output(model, output)
    n = checked_count("n", n, 1, 1000)
    rng = generator(random_state)
    box = SearchBox(model, bounds)
    warn_of_doubts(model, *box.user_bounds, "the suggestions")
    batch = Batch(model, goal, box)
    low, high, d = box.low, box.high, model.n_features_in_

    def around(centers: Array, count: int, widest: float) -> Array:
        steps = widest * 10 ** rng.uniform(-2, 0, (count, 1)) * rng.normal(size=(count, d))
        return batch.describe(centers[rng.integers(len(centers), size=count)] + steps * (high - low))

    spread = low + qmc.LatinHypercube(d, seed=rng).random(2000 + 10 * n) * (high - low)
    pool = np.vstack([batch.describe(spread), around(batch.leaders, 500, 0.2)])
    log_gains = []
    for _ in range(n):
        best = pool
        for widest in 0.2, 0.05, 0.01:
            best = best[np.argsort(-batch.worth(best))[:5]]
            best = np.vstack([best, around(best[:, :d], 100, widest)])
        worths = batch.worth(best)
        batch.choose(best[np.argmax(worths)])
        log_gains.append(worths.max())
    runs = box.to_user(np.array([point for point, _ in batch.chosen]))
    return (runs, model.predict(runs), np.exp(log_gains)) if return_expected else runs
