//! The steps of a fit: estimation on a subsample (section 3.2), then refinement and calibration on held-out sites.

use super::likelihood::VecchiaLikelihood;
use super::params::Plan;
use super::predict::Predictor;
use super::refine::refine;
use super::{Calibration, ScaledVecchia, Subsample, VecchiaParams};
use crate::Result;
use crate::data::Sites;
use crate::prediction::Moments;
use crate::random::Random;
use crate::runtime::Job;
use crate::stationary::{Estimation, Process, WithNoise};

const AUTO_SUBSAMPLE: usize = 4000;
/// The sites and the neighbours of the rough search. With its own site, a block fills whole vectors.
const SEARCH_SIZES: (usize, usize) = (1000, 23);

/// The sites whose held-out errors show how the noise varies, where there are no replicates.
const RESIDUAL_SITES: usize = 15_000;

/// Few sites can afford larger blocks.
fn auto_neighbors(n_sites: usize) -> usize {
    if n_sites <= 1000 { 63 } else { 31 }
}

impl VecchiaParams {
    pub(crate) fn fit_sites(&self, sites: Sites, job: &Job) -> Result<ScaledVecchia> {
        let mut plan = self.checked(sites.x.dim())?;
        plan.process = plan.process.given_noise_of(&sites)?;
        ScaledVecchia::fit_with_noise(sites, plan.noise, plan.seed, job, |sites| self.fit_shaped(&plan, sites, job))
    }

    fn fit_shaped(&self, plan: &Plan, sites: Sites, job: &Job) -> Result<ScaledVecchia> {
        let subsample = sites.len().min(match plan.subsample {
            Subsample::Auto => AUTO_SUBSAMPLE,
            Subsample::All => usize::MAX,
            Subsample::Sites(count) => count,
        });
        let n_neighbors = plan.n_neighbors.unwrap_or(auto_neighbors(subsample));
        let estimation = Estimation::new(&plan.process, &sites, job)?;
        let drawn = Random::new(plan.seed, "subsample").subset(sites.len(), subsample);
        let likelihood_on = |n_sites: usize, n_neighbors: usize| {
            let mut chosen = drawn[..n_sites.min(subsample)].to_vec();
            chosen.sort_unstable();
            VecchiaLikelihood::new(estimation.sample(&chosen), n_neighbors, plan.scaling)
        };
        let start = estimation.search(&mut likelihood_on(SEARCH_SIZES.0, SEARCH_SIZES.1.min(n_neighbors)))?;
        let process = {
            let mut likelihood = likelihood_on(subsample, n_neighbors);
            let covariance = estimation.polish(&mut likelihood, start)?;
            let covariance = refine(plan, &estimation, &mut likelihood, &sites, covariance, job)?;
            estimation.finish(&mut likelihood, covariance)?
        };
        let predictor = Predictor::new(&sites, process, plan.n_neighbors_predict, plan.scaling, job)?;
        let calibration = match plan.calibrate {
            true => Calibration::learn(plan, &sites, &predictor, !estimation.knows_noise(), job)?,
            false => Calibration::none(),
        };
        Ok(ScaledVecchia { params: self.clone(), sites, predictor, n_neighbors, subsample, calibration })
    }
}

impl WithNoise for ScaledVecchia {
    fn process_mut(&mut self) -> &mut Process {
        &mut self.predictor.process
    }

    fn held_out(&self, seed: u32, job: &Job) -> Result<Vec<(usize, Moments)>> {
        let held_out = Random::new(seed, "residuals").subset(self.sites.len(), RESIDUAL_SITES);
        job.begin("measuring noise", Some(held_out.len()));
        let predictions = self.predictor.predict(&self.sites, &self.sites.x.select(&held_out), Some(&held_out), job)?;
        Ok(held_out.into_iter().zip(predictions.iter().map(|raw| raw.moments)).collect())
    }
}
