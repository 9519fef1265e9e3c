"""Runs collapsed to sites, and holding sites out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._convert import Array, Outputs

Rows = NDArray[np.intp]


class Sites(NamedTuple):
    """The distinct input rows of one output, with the sufficient statistics of their runs."""

    x: Array
    means: Array
    counts: Array
    sums_of_squares: Array
    known_noise: Array | None

    def select(self, rows: Rows) -> "Sites":
        noise = None if self.known_noise is None else self.known_noise[rows]
        return Sites(self.x[rows], self.means[rows], self.counts[rows], self.sums_of_squares[rows], noise)

    def without(self, rows: Rows) -> "Sites":
        return self.select(np.delete(np.arange(len(self.x)), rows))

    def outputs(self) -> Outputs:
        return self.means, (self.sums_of_squares / np.maximum(self.counts - 1, 1), self.counts), self.known_noise

    def folds(self, seed: int) -> list[Rows]:
        """Groups of sites to hold out in turn: all of few sites, in many small groups, or one sample of many."""
        order = np.random.default_rng(seed).permutation(n := len(self.x))
        if n <= 300:
            return np.array_split(order, min(n, 12 if n <= 60 else 5))
        return [order[: min(n // 5, 2000)]]

    def squared_errors(self, mean: Array) -> Array:
        """The mean squared error of each site's runs."""
        return np.asarray((self.means - mean) ** 2 + self.sums_of_squares / self.counts)
