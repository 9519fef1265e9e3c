//! The Gaussian process without approximation.

mod predict;

use crate::Result;
use crate::data::{Metric, Sites};
use crate::error::ensure;
use crate::kernel::Gram;
use crate::params::check_positive;
use crate::prediction::Moments;
use crate::random::Random;
use crate::record::Record;
use crate::runtime::Job;
use crate::stationary::{
    Estimation, ExactLikelihood, HeldOut, LEAST_HELD_OUT, Process, ProcessSettings, WithNoise, best_factor,
    stationary_parameters,
};

/// Estimation holds three matrices of this size squared: 2.4 GB.
const MAX_SITES: usize = 10_000;
/// The smoothness is chosen, and the other parameters are started, on this many sites.
const SEARCH_SITES: usize = 500;

stationary_parameters! {
    /// The parameters of an [`ExactGP`].
    ExactParams {
        /// Whether to rescale latent variances to match leave-one-out errors. Off by default.
        calibrate: bool = false,
    }
}

/// A Gaussian process computed exactly, for up to a few thousand distinct runs. Time grows with their cube.
///
/// ```
/// use emulant::ExactGP;
/// use ndarray::{Array2, array};
///
/// let x = Array2::from_shape_fn((12, 1), |(i, _)| i as f64 / 2.0);
/// let model = ExactGP::params().fit(x.view(), x.column(0).sin().view())?;
/// let prediction = model.predict(array![[2.2]].view())?;
/// assert!((prediction.mean[0] - 2.2f64.sin()).abs() < 1e-3);
/// # Ok::<(), emulant::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ExactGP {
    pub(crate) params: ExactParams,
    sites: Sites,
    process: Process,
    metric: Metric,
    gram: Gram,
    /// K⁻¹ times the residuals from the trend.
    weights: Vec<f64>,
    /// The factor on latent variances.
    calibration: f64,
}

impl ExactParams {
    pub(crate) fn fit_sites(&self, sites: Sites, job: &Job) -> Result<ExactGP> {
        let settings = self.process_settings(sites.x.dim())?.given_noise_of(&sites)?;
        check_size(&sites)?;
        ExactGP::fit_with_noise(sites, self.noise.fixed(), self.random_state, job, |sites| {
            self.fit_shaped(&settings, sites, job)
        })
    }

    fn fit_shaped(&self, settings: &ProcessSettings, sites: Sites, job: &Job) -> Result<ExactGP> {
        let estimation = Estimation::new(settings, &sites, job)?;
        let all: Vec<usize> = (0..sites.len()).collect();
        let few = Random::new(self.random_state, "search").subset(sites.len(), SEARCH_SITES);
        let few = if few.len() < all.len() { &few } else { &all };
        let start = estimation.search(&mut ExactLikelihood::new(estimation.sample(few)))?;
        let process = {
            let mut likelihood = ExactLikelihood::new(estimation.sample(&all));
            let covariance = estimation.polish(&mut likelihood, start)?;
            estimation.finish(&mut likelihood, covariance)?
        };
        let mut model = self.assemble(sites, process, job)?;
        if self.calibrate && model.sites.len() >= LEAST_HELD_OUT {
            let describe = |(i, predicted): (usize, Moments)| HeldOut {
                squared_error: (model.sites.means[i] - predicted.mean).powi(2),
                scaled: predicted.latent_variance,
                fixed: model.process.variance * model.process.covariance.noise(&model.sites, i),
            };
            model.calibration = best_factor(&Vec::from_iter(model.held_out(0, job)?.into_iter().map(describe))).0;
        }
        Ok(model)
    }

    pub(crate) fn restore(&self, sites: Sites, state: &Record, job: &Job) -> Result<ExactGP> {
        check_size(&sites)?;
        let process = Process::restore(state, sites.x.dim(), job)?;
        let calibration = state.get("calibration")?;
        check_positive("calibration", calibration)?;
        Ok(ExactGP { calibration, ..self.assemble(sites, process, job)? })
    }

    fn assemble(&self, sites: Sites, process: Process, job: &Job) -> Result<ExactGP> {
        let (covariance, metric, mut gram) = (&process.covariance, process.covariance.metric(), Gram::default());
        metric.gather(sites.x.rows(), sites.x.row(0), sites.len(), &mut gram.points);
        gram.factor_dense(&covariance.kernel, false, |i| covariance.noise(&sites, i), job)?;
        let mut weights = process.residuals(&sites);
        gram.cholesky.solve(&mut weights);
        gram.cholesky.solve_transposed(&mut weights);
        Ok(ExactGP { params: self.clone(), sites, process, metric, gram, weights, calibration: 1.0 })
    }
}

fn check_size(sites: &Sites) -> Result<()> {
    let n = sites.len();
    ensure!(n <= MAX_SITES, "X has {n} distinct rows and ExactGP is limited to {MAX_SITES}; use ScaledVecchia");
    Ok(())
}

impl ExactGP {
    /// The fitted hyperparameters.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Each input's range over its lengthscale; zero for an input that was left out.
    pub fn relevance(&self) -> Vec<f64> {
        self.process.relevance(&self.sites)
    }
}
