//! A fitted process, in the user's units.

use super::ProcessSettings;
use super::trend::Plane;
use crate::data::{Metric, Sites, check_values};
use crate::error::ensure;
use crate::kernel::Kernel;
use crate::models::Moments;
use crate::record::Record;
use crate::{Result, Trend};

/// The covariance, up to its overall variance.
#[derive(Clone, Debug)]
pub(crate) struct Covariance {
    pub kernel: Kernel,
    pub lengthscales: Vec<f64>,
    pub nugget: f64,
}

impl Covariance {
    pub fn metric(&self) -> Metric {
        Metric::new(&self.lengthscales)
    }

    /// Multiplies every lengthscale by `factor`.
    pub fn stretch(&mut self, factor: f64) {
        self.lengthscales.iter_mut().for_each(|lengthscale| *lengthscale *= factor);
    }

    /// The noise of the mean at a site, as a share of the variance.
    #[inline]
    pub fn noise(&self, sites: &Sites, site: usize) -> f64 {
        self.nugget / sites.counts[site]
    }
}

/// The hyperparameters of a fitted [`ExactGP`](crate::ExactGP) or [`ScaledVecchia`](crate::ScaledVecchia), in the
/// user's units.
#[derive(Clone, Debug)]
pub struct Process {
    pub(crate) covariance: Covariance,
    pub(crate) variance: f64,
    pub(crate) mean: Plane,
    pub(crate) log_likelihood: f64,
}

impl Process {
    /// The Matérn smoothness; infinite for the Gaussian kernel.
    pub fn smoothness(&self) -> f64 {
        self.covariance.kernel.smoothness()
    }

    /// One for each input; infinite for an input that was left out.
    pub fn lengthscales(&self) -> &[f64] {
        &self.covariance.lengthscales
    }

    /// The variance of the process.
    pub fn variance(&self) -> f64 {
        self.variance
    }

    /// The noise variance as a share of [`variance`](Self::variance).
    pub fn nugget(&self) -> f64 {
        self.covariance.nugget
    }

    /// The trend where every input is zero.
    pub fn intercept(&self) -> f64 {
        self.mean.at(&vec![0.0; self.lengthscales().len()])
    }

    /// The trend's slope along each input; all zero unless it is linear.
    pub fn slopes(&self) -> Vec<f64> {
        (0..self.lengthscales().len()).map(|k| self.mean.slopes.get(k).copied().unwrap_or(0.0)).collect()
    }

    /// The log-likelihood of the runs used for estimation, without the penalty.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// What the trend leaves of each site's mean.
    pub(crate) fn residuals(&self, sites: &Sites) -> Vec<f64> {
        sites.x.rows().zip(&sites.means).map(|(x, mean)| mean - self.mean.at(x)).collect()
    }

    /// The prediction at `x`, from the predicted residual and the share of variance left unexplained.
    pub(crate) fn moments(&self, x: &[f64], residual: f64, unexplained: f64) -> Moments {
        Moments::new(self.mean.at(x) + residual, self.variance * unexplained, self.variance * self.nugget())
    }

    /// Each input's range over its lengthscale.
    pub(crate) fn relevance(&self, sites: &Sites) -> Vec<f64> {
        sites.ranges().iter().zip(self.lengthscales()).map(|(range, lengthscale)| range / lengthscale).collect()
    }

    #[cfg(feature = "python")]
    pub(crate) fn attributes(&self, sites: &Sites) -> Record {
        self.shared_entries()
            .with("intercept", &self.intercept())
            .with("slopes", &self.slopes())
            .with("relevance", &self.relevance(sites))
    }

    fn shared_entries(&self) -> Record {
        Record::default()
            .with("smoothness", &self.smoothness())
            .with("lengthscales", &self.covariance.lengthscales)
            .with("variance", &self.variance)
            .with("nugget", &self.nugget())
            .with("log_likelihood", &self.log_likelihood)
    }

    pub(crate) fn state(&self) -> Record {
        let Plane { center, level, slopes } = &self.mean;
        self.shared_entries().with("center", center).with("level", level).with("slopes", slopes)
    }

    pub(crate) fn restore(state: &Record, n_inputs: usize) -> Result<Self> {
        let (smoothness, lengthscales) = (state.get("smoothness")?, state.get::<Vec<f64>>("lengthscales")?);
        let (variance, nugget) = (state.get("variance")?, state.get("nugget")?);
        let as_if_given = ProcessSettings {
            smoothness: Some(smoothness),
            lengthscales: Some(lengthscales.clone()),
            variance: Some(variance),
            nugget: Some(nugget),
            trend: Trend::Zero,
        };
        as_if_given.checked(n_inputs)?;
        let mean = Plane { center: state.get("center")?, level: state.get("level")?, slopes: state.get("slopes")? };
        ensure!(mean.center.len() == n_inputs && mean.slopes.len() <= n_inputs, "the trend has the wrong size");
        ensure!(mean.slopes.iter().chain([&mean.level]).all(|value| value.is_finite()), "the trend is not finite");
        check_values("center", &mean.center, 1)?;
        let covariance = Covariance { kernel: Kernel::new(smoothness), lengthscales, nugget };
        Ok(Self { covariance, variance, mean, log_likelihood: state.get("log_likelihood")? })
    }
}
