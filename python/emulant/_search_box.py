"""The coordinates in which new runs are looked for."""

import numpy as np

from ._bounds import Bounds, bounds_for
from ._convert import Array
from ._diagnostics import method_of
from ._estimators import Estimator


class SearchBox:
    """Bounds on a model's inputs, with the logarithm taken of those that the model sees on a log scale.

    `low`, `high`, `made` (the sites of the model) and `scale` (the reciprocal lengthscales) are in these coordinates.
    """

    def __init__(self, model: Estimator, bounds: Bounds | None) -> None:
        self.user_bounds = bounds_for(model, bounds)
        self._logs = np.array([kind.log for kind in model.inputs_.values()]) & (self.user_bounds[0] > 0)
        self.low, self.high = map(self._from_user, self.user_bounds)
        outputs = model.split()
        self.made = self._from_user(outputs[0].sites_.x)
        relevances = np.max([method_of(each).relevance_ for each in outputs], axis=0)
        self.scale = relevances * _reciprocal(np.ptp(self.made, axis=0))
        if not (self.scale * (self.high - self.low)).any():
            self.scale = _reciprocal(self.high - self.low)

    def _from_user(self, x: Array) -> Array:
        return np.asarray(np.log(x, out=np.array(x), where=self._logs))

    def to_user(self, points: Array) -> Array:
        return np.asarray(np.clip(np.exp(points, out=np.array(points), where=self._logs), *self.user_bounds))


def _reciprocal(widths: Array) -> Array:
    return np.asarray(1 / np.where(widths > 0, widths, np.inf))
