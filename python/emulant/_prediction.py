"""The predictive distribution at each row."""

from dataclasses import dataclass

import numpy as np

from . import _native
from ._convert import Array, plain


@dataclass(frozen=True, eq=False)
class Prediction:
    """What `predict_distribution` returns: arrays with an entry for each row, in the output's units."""

    mean: Array
    latent_variance: Array
    """Uncertainty about the simulator's mean response."""
    noise_variance: Array
    """The scatter of single runs about that response."""
    degrees_of_freedom: Array
    """Those of Student's t; infinite for a normal distribution. The variances are true variances either way."""

    def _arrays(self) -> list[Array]:
        return [self.mean, self.latent_variance, self.noise_variance, self.degrees_of_freedom]

    @property
    def variance(self) -> Array:
        """The variance of a new run: latent variance plus noise."""
        return self.latent_variance + self.noise_variance

    @property
    def std(self) -> Array:
        """The standard deviation of a new run."""
        return np.sqrt(self.variance)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval that holds a new run with probability `level`."""
        factors = _native.interval_factors(plain(level), np.ravel(self.degrees_of_freedom))
        half_width = factors.reshape(self.mean.shape) * self.std
        return self.mean - half_width, self.mean + half_width
