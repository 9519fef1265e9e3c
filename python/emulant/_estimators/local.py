"""The models that fit a small Gaussian process of their own at each target."""

from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

from .. import _native
from .._convert import Array, Auto, Seed
from .base import Estimator

_INDUCED = _native.defaults("induced")


class LocalParameters(NamedTuple):
    """The parameters of the local model at each target, shape (n,) each."""

    lengthscale: Array
    """A multiple of `lengthscales_`, so without `prescale` it is in the inputs' units."""
    nugget: Array
    """The noise variance as a share of `scale`."""
    scale: Array
    """The variance of the local process, in squared units of the output."""


class _Local(Estimator):
    lengthscales_: Array
    lengthscale_: float
    nugget_: float
    n_neighbors_: int

    def local_parameters(self, X: ArrayLike) -> LocalParameters:
        """The `lengthscale`, `nugget` and `scale` of the local model at each row of `X`."""
        with self._control() as control:
            return LocalParameters(*self._model.local_parameters(0, self._queries(X), control))

    def _describe(self) -> list[str]:
        return [
            f"typical local model: lengthscale {self.lengthscale_:.4g} times those below, nugget {self.nugget_:.3g}",
            *self._input_table(lengthscale=self.lengthscales_),
        ]


class LocallyInducedGP(_Local):
    """For noisy simulators run many times at each input (Cole, Gramacy and Ludkovski 2022).

    Each prediction fits a Gaussian-kernel process to the nearest sites through a few inducing points, so the noise
    may vary across the inputs. The cost doesn't depend on the number of replicates. There is no joint distribution.

    Parameters
    ----------
    n_neighbors : distinct sites in each neighbourhood. Raise it if predictions are jumpy.
    n_inducing : the number of inducing points. "auto" is 10 for two active inputs, 30 for four, and at most 64.
    template : where they stand: "qnorm", "wimse", "wimse_each" (slow), or offsets from the target, shape (m, d),
        in the inputs' units.
    lengthscale, nugget : "auto" estimates them at each target. The lengthscale applies after prescaling.
    prescale : divide the inputs by global lengthscales first.
    center : subtract the mean output first.
    n_threads, random_state, verbose : as for `ExactGP`.

    Attributes
    ----------
    lengthscales_ : shape (d,), what each input is divided by.
    lengthscale_, nugget_ : the fixed values, or typical local ones. See `local_parameters` for each target's.
    n_neighbors_, n_inducing_ : the values in use.
    """

    _kind = "induced"

    n_inducing_: int

    def __init__(
        self,
        *,
        n_neighbors: int | Auto = _INDUCED["n_neighbors"],
        n_inducing: int | Auto = _INDUCED["n_inducing"],
        template: Literal["qnorm", "wimse", "wimse_each"] | ArrayLike = _INDUCED["template"],
        lengthscale: float | Auto = _INDUCED["lengthscale"],
        nugget: float | Auto = _INDUCED["nugget"],
        prescale: bool = _INDUCED["prescale"],
        center: bool = _INDUCED["center"],
        n_threads: int | None = None,
        random_state: Seed = _INDUCED["random_state"],
        verbose: bool = False,
    ) -> None:
        self._store(locals())

    def inducing_points(self, x: ArrayLike) -> Array:
        """The inducing points for the one target `x`, shape (m, d), in the inputs' units."""
        with self._control() as control:
            return self._model.inducing_points(0, self._query(x), control)

    def _describe(self) -> list[str]:
        return [f"neighbourhoods: {self.n_neighbors_} sites, {self.n_inducing_} inducing points", *super()._describe()]
