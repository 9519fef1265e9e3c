"""How much a set of chains is worth, and whether it has settled."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from .._convert import Array

_GROUPS = 4
MOST_R_HAT, MOST_MEMORY = 1.05, 0.25


class Chains(NamedTuple):
    points: Array
    """One chain after another."""
    effective_samples: Array
    r_hat: Array
    memory: Array
    """The rank correlation between where the chains began and where they ended."""

    def have_converged(self, n_samples: int) -> bool:
        is_settled = self.r_hat.max() <= MOST_R_HAT and self.memory.max() <= MOST_MEMORY
        return bool(is_settled and self.effective_samples.min() >= n_samples)


def _scores(points: Array) -> Array:
    ranks = rankdata(points.reshape(-1, points.shape[-1]), axis=0)
    return np.asarray(ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(points.shape))


def worth_of(points: Array) -> tuple[Array, Array]:
    """The effective samples and R-hat of Vehtari et al. (2021). The axes are steps, chains and coordinates."""
    n = len(points) // 2
    scores = _scores(np.hstack([points[:n], points[-n:]]))
    within = np.maximum(scores.var(axis=0, ddof=1).mean(axis=0), 1e-12)
    whole = within * (n - 1) / n + scores.mean(axis=0).var(axis=0, ddof=1)
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=0), 2 * n, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum.mean(axis=1), axis=0)[: n - n % 2] / n
    correlations = 1 - (within * (n - 1) / n - covariances) / whole
    # Sums of neighbouring correlations are positive and falling, until noise takes over (Geyer 1992).
    pairs = np.maximum(np.minimum.accumulate(correlations[::2] + correlations[1::2]), 0)
    return scores[..., 0].size / np.maximum(2 * pairs.sum(axis=0) - 1, 1), np.sqrt(whole / within)


def checked_chains(starts: Array, points: Array) -> Chains:
    """Of many short chains. Neighbours may share a start, so they are joined and judged as a few long ones."""

    def joined(some: Array) -> Array:
        return some.swapaxes(0, 1).reshape(_GROUPS, -1, some.shape[2]).swapaxes(0, 1)

    effective, across = worth_of(joined(points))
    half = len(points) // 2
    early, late = (joined(each).reshape(-1, 1, points.shape[2]) for each in (points[:half], points[-half:]))
    drift = worth_of(np.vstack([early, late]))[1]
    memory = np.mean(_scores(starts) * _scores(points[-1]), axis=0)
    return Chains(points.swapaxes(0, 1).reshape(-1, points.shape[2]), effective, np.maximum(across, drift), memory)
