"""The likelihood of observations, at many points of the unit cube at once.

The residuals are normal, with a covariance that is a diagonal plus a few columns times their transposes. The columns
carry what ties observations together: the emulator's error across settings and along a curve, and any discrepancy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._convert import Array
from .._estimators import Estimator
from .._sites import Rows
from .._uncertainty import error_correlations, root_of
from ._discrepancy import Discrepancy
from ._observations import Observations
from ._sizes import Sizes
from ._unknowns import Unknowns

_VALUES_AT_ONCE = 1_000_000
_MOST_COLUMNS = 200
_NEGLIGIBLE = 0.02
"""A column counts as independent noise if its squares, over the other variances, sum to less than this."""
_LEAST_INDEPENDENT = 1e-9
"""As a share of an observation's variance. It keeps every matrix well enough conditioned to factorise."""
_PROBES, _JOINT_PROBES = 32, 6
"""The points at which typical variances are measured, and correlations."""


class _Moments(NamedTuple):
    """A row to each point."""

    mean: Array
    variance: Array
    """Of a new run, at each observation."""
    components: Array
    """The variances of the errors that observations share: for each row of the observations, one to each component."""
    loadings: Array


class Misfit(NamedTuple):
    squares: Array
    """The squared Mahalanobis distance."""
    log_determinant: Array


class Block:
    """The observations of outputs that are modelled together. Those of different blocks are independent."""

    def __init__(self, unknowns: Unknowns, observations: Observations, sizes: Sizes, columns: Rows) -> None:
        self.unknowns, self.sizes, self.outputs = unknowns, sizes, observations.outputs[columns]
        self.is_joint = unknowns.model.outputs_ == "joint"
        self.model: Estimator = unknowns.model.select(self.outputs.tolist())
        rows = np.flatnonzero(~np.isnan(observations.values[:, columns]).all(axis=1))
        values = observations.values[np.ix_(rows, columns)]
        self.row, self.output = np.nonzero(~np.isnan(values))
        self.values, self.column = values[self.row, self.output], columns[self.output]
        self.noise = None if observations.noise is None else observations.noise[rows[self.row], self.column]
        self.settings, setting = np.unique(observations.settings[rows], axis=0, return_inverse=True)
        self.setting = setting.ravel()
        """That of each row."""
        self.units = sizes.units[self.outputs[self.output]]
        self.of_errors, self.component = np.zeros((len(self.values), 0)), np.zeros(0, dtype=np.intp)
        """The columns for the emulator's error, at a variance of one, and the component that each belongs to."""
        self.discrepancy: Discrepancy | None = None
        self.of_discrepancy = np.zeros((len(self.values), 0))
        if sizes.has_discrepancy:
            count, own = (unknowns.model.n_outputs_, self.outputs) if self.is_joint else (1, np.zeros(1, np.intp))
            self.discrepancy = Discrepancy(unknowns, self.settings, count, own, sizes.is_curve and self.is_joint)
            across = self.discrepancy.across(self.settings)[self.setting[self.row]]
            self.of_discrepancy = across * self.discrepancy.along()[own[self.output]] * self.units[:, None]

    def _moments(self, unit: Array) -> _Moments:
        x = self.unknowns.rows(self.unknowns.values(unit), self.settings)
        if self.is_joint:
            loadings, components, independent, mean = self.model.output_covariance(x)
            variance = components @ (loadings**2).T + independent
        else:
            prediction, loadings = self.model.predict_distribution(x), np.ones((1, 1))
            mean, variance, components = prediction.mean, prediction.variance, prediction.latent_variance
        mean, variance, components = (
            each.reshape(len(unit), len(self.settings), -1) for each in (mean, variance, components)
        )
        observed = np.s_[:, self.setting[self.row], self.output]
        return _Moments(mean[observed], variance[observed], components[:, self.setting], loadings)

    def _noise(self, unit: Array) -> Array:
        return self.sizes.noise(unit)[:, self.column] ** 2 if self.noise is None else self.noise[None]

    def adapt(self, unit: Array) -> None:
        """Chooses the emulator's columns for points like these. Their sizes follow each point, but not their shapes."""
        unit, values = unit[:_PROBES], self.unknowns.values(unit[:_PROBES])
        moments, root = self._moments(unit), np.ones((1, 1))
        typical = moments.components.mean(axis=0)
        if len(self.settings) > 1:
            guide = self.model.select(int(self.output[moments.variance.mean(axis=0).argmax()]))
            rows = [self.unknowns.rows(point[None], self.settings) for point in values[:_JOINT_PROBES]]
            root = root_of(np.mean([error_correlations(guide, x) for x in rows], axis=0))
        shapes, spectrum, _ = np.linalg.svd(root[self.setting])
        spectrum = np.pad(spectrum**2, (0, len(shapes) - len(spectrum)))
        # A joint component's variance includes its scatter, which is new in every row.
        latent = np.ones(1)
        if self.is_joint:
            x = self.unknowns.rows(values, self.settings)
            whole = np.maximum(self.model.output_covariance(x).variances.mean(axis=0), 1e-300)
            latent = self.model.output_covariance(x, noise=False).variances.mean(axis=0) / whole
        strengths = np.outer(spectrum, latent) + (1 - np.minimum(latent, 1))
        shared = (typical[self.row] * moments.loadings[self.output] ** 2).T
        others = np.median(self._noise(unit), axis=0) + np.maximum(moments.variance.mean(axis=0) - shared.sum(0), 0)
        others = np.maximum(others, _LEAST_INDEPENDENT * shared.sum(axis=0) + 1e-300)
        by_row = np.array([np.bincount(self.row, each / others) for each in shared])
        worths = strengths * (by_row @ shapes**2).T
        order = np.argsort(-worths, axis=None)[: _MOST_COLUMNS * (len(self.values) > 1)]
        shape, self.component = np.unravel_index(order[worths.ravel()[order] > _NEGLIGIBLE], worths.shape)
        across = shapes[:, shape] * np.sqrt(strengths[shape, self.component])
        self.of_errors = across[self.row] * moments.loadings[:, self.component][self.output]

    def _whitened(self, unit: Array) -> Iterator[tuple[Array, Array]]:
        """For some points at a time, the columns and then the residuals over the root of the diagonal; and that."""
        n_errors, width = len(self.component), len(self.component) + self.of_discrepancy.shape[1] + 1
        step = max(_VALUES_AT_ONCE // (max(len(self.values), width) * width), 1)
        for start in range(0, len(unit), step):
            some = unit[start : start + step]
            moments, table = self._moments(some), np.empty((len(some), len(self.values), width))
            spreads = np.sqrt(moments.components[:, :, self.component])
            table[..., :n_errors] = self.of_errors * (spreads[:, self.row] if len(self.setting) > 1 else spreads)
            variance = moments.variance + self._noise(some)
            if self.discrepancy:
                sizes = self.sizes.discrepancy(some)
                table[..., n_errors:-1] = self.of_discrepancy * sizes[:, None, self.discrepancy.owners]
                variance += np.outer(np.sum(sizes**2, axis=1), self.units**2)
            shared = np.einsum("pic,pic->pi", table[..., :-1], table[..., :-1])
            least = _LEAST_INDEPENDENT * np.maximum(variance, shared) + (1e-14 * self.units) ** 2 + 1e-300
            diagonal = np.maximum(variance - shared, least)
            table[..., -1] = self.values - moments.mean
            table /= np.sqrt(diagonal)[..., None]
            np.clip(table[..., -1], -1e50, 1e50, out=table[..., -1])
            yield table, diagonal

    def _factors(self, unit: Array) -> Iterator[tuple[Array, Misfit]]:
        """By Woodbury's identity, one factorisation with the residuals as its border gives all."""
        for table, diagonal in self._whitened(unit):
            products = table.transpose(0, 2, 1) @ table
            corner = 1 + 1e-7 * products[:, -1, -1]
            products[:, :-1, :-1] += np.eye(products.shape[1] - 1)
            products[:, -1, -1] += corner
            factor = np.asarray(np.linalg.cholesky(products), dtype=np.float64)
            pivots = np.diagonal(factor, axis1=1, axis2=2)
            log_determinant = np.log(diagonal).sum(axis=1) + 2 * np.log(pivots[:, :-1]).sum(axis=1)
            yield factor, Misfit(np.maximum(pivots[:, -1] ** 2 - corner, 0), log_determinant)

    def misfit(self, unit: Array) -> Misfit:
        return Misfit(*np.hstack([misfit for _, misfit in self._factors(unit)]))

    def discrepancy_weights(self, unit: Array, rng: np.random.Generator) -> Array:
        """At each point, a draw of the weights of the discrepancy's functions, given the observations."""
        weights = []
        for factor, _ in self._factors(unit):
            border = factor[:, -1, :-1]
            shifted = border + rng.normal(size=border.shape)
            weights.append(np.linalg.solve(factor[:, :-1, :-1].transpose(0, 2, 1), shifted[..., None])[..., 0])
        return np.vstack(weights)[:, len(self.component) :]


class Likelihood:
    def __init__(self, unknowns: Unknowns, observations: Observations, discrepancy: bool) -> None:
        self.unknowns, self.observations = unknowns, observations
        self.sizes = Sizes(unknowns.model, observations, len(unknowns.free), discrepancy)
        columns = np.arange(len(observations.outputs))
        groups = [columns] if unknowns.model.outputs_ == "joint" else list(columns[:, None])
        self.blocks = [Block(unknowns, observations, self.sizes, group) for group in groups]

    def adapt(self, unit: Array) -> None:
        for block in self.blocks:
            block.adapt(unit)

    def misfit(self, unit: Array) -> Misfit:
        return Misfit(*np.sum([block.misfit(unit) for block in self.blocks], axis=0))

    def __call__(self, unit: Array) -> Array:
        """Its logarithm, up to a constant."""
        squares, log_determinant = self.misfit(unit)
        return -(squares + log_determinant) / 2
