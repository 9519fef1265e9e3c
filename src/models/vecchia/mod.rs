//! The scaled Vecchia approximation (Katzfuss, Guinness and Lawrence 2022). Equation numbers are that paper's.

mod blocks;
mod calibrate;
mod fit;
mod joint;
mod likelihood;
mod params;
mod predict;
mod refine;
mod sums;

use calibrate::Calibration;
#[cfg(test)]
pub(crate) use likelihood::VecchiaLikelihood;
use params::MAX_NEIGHBORS;
pub use params::{Subsample, VecchiaParams};
use predict::Predictor;

use super::Fitted;
use crate::Result;
use crate::data::{Metric, Points, Sites};
use crate::params::check_range;
use crate::prediction::{JointPrediction, Moments};
use crate::record::Record;
use crate::runtime::Job;
use crate::stationary::{Covariance, Process};

/// A Gaussian process in which each point depends only on its nearest neighbours, found after dividing each input
/// by its lengthscale. Time and memory are nearly linear in the number of runs.
///
/// ```
/// use emulant::ScaledVecchia;
/// use ndarray::{Array2, array};
///
/// let x = Array2::from_shape_fn((500, 2), |(i, k)| (i as f64 * [0.755, 0.5698][k]).fract());
/// let y = x.map_axis(ndarray::Axis(1), |x| (6.0 * x[0]).sin() + x[1]);
/// let model = ScaledVecchia::params().n_neighbors(30).fit(x.view(), y.view())?;
/// let prediction = model.predict(array![[0.5, 0.5]].view())?;
/// assert!((prediction.mean[0] - 3f64.sin() - 0.5).abs() < 1e-4);
/// # Ok::<(), emulant::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct ScaledVecchia {
    pub(crate) params: VecchiaParams,
    sites: Sites,
    predictor: Predictor,
    /// The size of the conditioning sets in estimation.
    n_neighbors: usize,
    /// The number of sites in estimation.
    subsample: usize,
    calibration: Calibration,
}

/// The space in which points are ordered and neighbours found.
fn search_metric(covariance: &Covariance, scaling: bool) -> Metric {
    if scaling { covariance.metric() } else { Metric::new(&vec![1.0; covariance.lengthscales.len()]) }
}

impl ScaledVecchia {
    /// The fitted hyperparameters.
    pub fn process(&self) -> &Process {
        &self.predictor.process
    }

    /// Each input's range over its lengthscale; zero for an input that was left out.
    pub fn relevance(&self) -> Vec<f64> {
        self.process().relevance(&self.sites)
    }

    fn with_sizes(&self, record: Record) -> Record {
        record
            .with("n_neighbors", &self.n_neighbors)
            .with("n_neighbors_predict", &self.predictor.n_neighbors)
            .with("subsample", &self.subsample)
    }
}

impl Fitted for ScaledVecchia {
    fn sites(&self) -> &Sites {
        &self.sites
    }

    fn moments(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>> {
        let raw = self.predictor.predict(&self.sites, queries, None, job)?;
        self.process().vary_noise(raw.into_iter().map(|raw| self.calibration.apply(raw)).collect(), queries, job)
    }

    fn gradients(&self, queries: &Points, job: &Job) -> Result<Vec<Vec<f64>>> {
        self.predictor.gradients(&self.sites, queries, job)
    }

    fn joint(&self, queries: &Points, job: &Job) -> Result<JointPrediction> {
        self.joint_prediction(queries, job)
    }

    #[cfg(feature = "python")]
    fn attributes(&self) -> Record {
        self.with_sizes(self.process().attributes(&self.sites)).with("calibration", &self.calibration.typical())
    }

    fn state(&self) -> Record {
        self.with_sizes(self.process().state()).with_child("calibration", self.calibration.state())
    }
}

impl VecchiaParams {
    pub(crate) fn restore(&self, sites: Sites, state: &Record, job: &Job) -> Result<ScaledVecchia> {
        let (plan, n_neighbors_predict) = (self.checked(sites.x.dim())?, state.get("n_neighbors_predict")?);
        check_range("n_neighbors_predict", n_neighbors_predict, 1..=MAX_NEIGHBORS)?;
        let process = Process::restore(state, sites.x.dim(), job)?;
        Ok(ScaledVecchia {
            params: self.clone(),
            predictor: Predictor::new(&sites, process, n_neighbors_predict, plan.scaling, job)?,
            sites,
            n_neighbors: state.get("n_neighbors")?,
            subsample: state.get("subsample")?,
            calibration: Calibration::restore(state.child("calibration")?)?,
        })
    }
}
