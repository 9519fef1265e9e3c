"""The stationary Gaussian process, exact and approximated."""

import math
from typing import Literal, TypeAlias

from numpy.typing import ArrayLike

from .. import _native
from .._convert import Array, Auto, Seed
from .base import Estimator

Form: TypeAlias = Literal["radial", "product"]
Noise: TypeAlias = Literal["constant", "varying"]
Trend: TypeAlias = Literal["zero", "constant", "linear"]

_EXACT = _native.defaults("exact")
_VECCHIA = _native.defaults("vecchia")


class _Stationary(Estimator):
    smoothness_: float
    form_: Form
    noise_: Noise
    lengthscales_: Array
    variance_: float
    nugget_: float
    intercept_: float
    slopes_: Array
    relevance_: Array
    log_likelihood_: float
    calibration_: float

    def _describe(self) -> list[str]:
        kernel = "Gaussian" if math.isinf(self.smoothness_) else f"Matern {self.smoothness_:g}, {self.form_}"
        noise = f"standard deviation {math.sqrt(self.variance_ * self.nugget_):.4g}" if self.nugget_ else "none"
        return [
            f"kernel: {kernel}, standard deviation {math.sqrt(self.variance_):.4g}",
            f"noise: {noise}" + (" typically, and varying" if self.noise_ == "varying" else ""),
            *self._input_table(lengthscale=self.lengthscales_, relevance=self.relevance_),
        ]


class ExactGP(_Stationary):
    """A Gaussian process computed exactly, for up to a few thousand distinct runs (the limit is 10,000).

    For a hyperparameter, "auto" estimates it and a number fixes it.

    Parameters
    ----------
    smoothness : Matérn ν, any positive number; `inf` is the Gaussian kernel. "auto" chooses from 1/2 to 9/2 and inf.
    form : "radial", or a "product" of one-dimensional correlations, which suits a kink in each input; or "auto".
    lengthscales : one number, or shape (d,), in the inputs' units. `inf` leaves an input out.
    variance : of the process, in squared units of the output.
    nugget : the noise variance as a share of `variance`. Set 0 if the fit takes real features for noise.
    trend : "zero", "constant" or "linear": what predictions return to far from the runs.
    noise : "constant", "varying" across the inputs (learned from replicates, or else residuals), or "auto".
    calibrate : rescale latent variances to match leave-one-out errors, by `calibration_`.
    n_threads : None uses every core allowed to the process. No result depends on it.
    random_state : seeds the subsets of runs that the fit draws.
    verbose : show progress on standard error.

    Attributes
    ----------
    smoothness_, form_, lengthscales_, variance_, nugget_, noise_ : the values in use.
    intercept_, slopes_ : the trend is `intercept_ + X @ slopes_`.
    relevance_ : shape (d,), each input's range over its lengthscale; 0 for an input that was dropped.
    log_likelihood_ : at those values, without the penalty.
    """

    _kind = "exact"

    def __init__(
        self,
        *,
        smoothness: float | Auto = _EXACT["smoothness"],
        form: Form | Auto = _EXACT["form"],
        lengthscales: ArrayLike | Auto = _EXACT["lengthscales"],
        variance: float | Auto = _EXACT["variance"],
        nugget: float | Auto = _EXACT["nugget"],
        trend: Trend = _EXACT["trend"],
        noise: Noise | Auto = _EXACT["noise"],
        calibrate: bool = _EXACT["calibrate"],
        n_threads: int | None = None,
        random_state: Seed = _EXACT["random_state"],
        verbose: bool = False,
    ) -> None:
        self._store(locals())


class ScaledVecchia(_Stationary):
    """A Gaussian process for up to millions of runs (Katzfuss, Guinness and Lawrence 2022).

    Each point depends only on its nearest neighbours, found after dividing each input by its lengthscale. It takes
    the parameters of `ExactGP` and has the same attributes, with these besides.

    Parameters
    ----------
    n_neighbors : the size of the conditioning sets in estimation, up to 1,000. More gives better lengthscales.
    n_neighbors_predict : the same in prediction. Raise it for accuracy, lower it for speed: time grows with its
        square to its cube.
    subsample : how many distinct runs to estimate from; None for all. Prediction always uses them all.
    scaling : False gives plain Vecchia, with neighbours by Euclidean distance between the inputs as given.
    calibrate : rescale predictive variances to match the errors at held-out runs.
    refine : adjust the estimated smoothness and lengthscales by their errors at held-out runs. "auto" does so in full
        unless `n_neighbors` or `subsample` is given, and otherwise only rescues inputs that were wrongly dismissed.

    Attributes
    ----------
    n_neighbors_, n_neighbors_predict_, subsample_ : the values in use. `log_likelihood_` is that of the subsample.
    calibration_ : the factor on the variance at a typical point among the runs; 1 without calibration.
    """

    _kind = "vecchia"

    n_neighbors_: int
    n_neighbors_predict_: int
    subsample_: int

    def __init__(
        self,
        *,
        smoothness: float | Auto = _VECCHIA["smoothness"],
        form: Form | Auto = _VECCHIA["form"],
        lengthscales: ArrayLike | Auto = _VECCHIA["lengthscales"],
        variance: float | Auto = _VECCHIA["variance"],
        nugget: float | Auto = _VECCHIA["nugget"],
        trend: Trend = _VECCHIA["trend"],
        noise: Noise | Auto = _VECCHIA["noise"],
        n_neighbors: int | Auto = _VECCHIA["n_neighbors"],
        n_neighbors_predict: int = _VECCHIA["n_neighbors_predict"],
        subsample: int | Auto | None = _VECCHIA["subsample"],
        scaling: bool = _VECCHIA["scaling"],
        calibrate: bool = _VECCHIA["calibrate"],
        refine: bool | Auto = _VECCHIA["refine"],
        n_threads: int | None = None,
        random_state: Seed = _VECCHIA["random_state"],
        verbose: bool = False,
    ) -> None:
        self._store(locals())

    def _describe(self) -> list[str]:
        return [
            f"neighbours: {self.n_neighbors_} to estimate (on {self.subsample_:,} sites), "
            f"{self.n_neighbors_predict_} to predict",
            f"calibration: variances times {self.calibration_:.3g}",
            *super()._describe(),
        ]
