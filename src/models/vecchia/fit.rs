//! The steps of a fit: estimation on a subsample (section 3.2), then refinement and calibration on held-out sites.

use super::likelihood::VecchiaLikelihood;
use super::params::Plan;
use super::predict::Predictor;
use super::refine::refine;
use super::{Calibration, ScaledVecchia, Subsample, VecchiaParams};
use crate::data::{Runs, Sites};
use crate::prediction::Moments;
use crate::random::Random;
use crate::runtime::Job;
use crate::stationary::{Estimate, Estimation, Learner, Likelihood, Process, ROUGH, WithNoise, some_of};
use crate::{Form, Result};

const AUTO_SUBSAMPLE: usize = 4000;
/// The sites and the neighbours of the rough search. With its own site, a block fills whole vectors.
const SEARCH_SIZES: (usize, usize) = (1000, 23);

/// The sites whose held-out errors show how the noise varies, where there are no replicates.
const RESIDUAL_SITES: usize = 15_000;

impl Plan {
    /// The sites and the neighbours of estimation. Few sites can afford larger blocks.
    fn sizes(&self, n_sites: usize) -> (usize, usize) {
        let subsample = n_sites.min(match self.subsample {
            Subsample::Auto => AUTO_SUBSAMPLE,
            Subsample::All => usize::MAX,
            Subsample::Sites(count) => count,
        });
        (subsample, self.n_neighbors.unwrap_or(if subsample <= 1000 { 63 } else { 31 }))
    }
}

impl ScaledVecchia {
    /// The prediction at each of the `chosen` sites from all the others.
    pub(crate) fn leave_out(&self, chosen: &[usize], job: &Job) -> Result<Vec<Moments>> {
        let queries = self.sites.x.select(chosen);
        let raw = self.predictor.predict(&self.sites, &queries, Some(chosen), job)?;
        self.process().vary_noise(raw.into_iter().map(|raw| self.calibration.apply(raw)).collect(), &queries, job)
    }
}

impl VecchiaParams {
    pub(crate) fn fit_sites(&self, sites: Sites, job: &Job) -> Result<ScaledVecchia> {
        self.fit_from(sites, None, job)
    }

    /// The additive form is fitted from a `start` that was learned with the warps of these sites, if there is one.
    /// The other forms have a search of their own, which sees more sites.
    pub(crate) fn fit_from(&self, sites: Sites, start: Option<&Estimate>, job: &Job) -> Result<ScaledVecchia> {
        let mut plan = self.checked(sites.x.dim())?;
        let additive = match start {
            Some(start) if plan.process.form == Some(Form::Additive) => Some(start.clone()),
            _ => Estimate::additive(&plan.process, &sites, plan.seed, job)?,
        };
        plan.process = plan.process.given_noise_of(&sites)?;
        ScaledVecchia::fit_with_noise(sites, plan.noise, plan.seed, job, |sites| {
            self.fit_shaped(&plan, sites, additive.as_ref(), job)
        })
    }

    /// Moves the warps and the kernel of `start` together, by the Vecchia likelihood of a subsample.
    pub(crate) fn learn(&self, runs: &Runs, start: &Estimate, job: &Job) -> Result<Estimate> {
        let plan = self.checked(runs.sites.x.dim())?;
        let (subsample, n_neighbors) = plan.sizes(runs.sites.len());
        let likelihood =
            &|sample| Box::new(VecchiaLikelihood::new(sample, n_neighbors, plan.scaling)) as Box<dyn Likelihood>;
        let runs = &some_of(runs, subsample, plan.seed);
        Learner { settings: &plan.process, runs, likelihood, job }.climb(start, ROUGH)
    }

    fn fit_shaped(&self, plan: &Plan, sites: Sites, additive: Option<&Estimate>, job: &Job) -> Result<ScaledVecchia> {
        let (subsample, n_neighbors) = plan.sizes(sites.len());
        let estimation = Estimation::new(&plan.process, &sites, job)?;
        let drawn = Random::new(plan.seed, "subsample").subset(sites.len(), subsample);
        let likelihood_on = |n_sites: usize, n_neighbors: usize| {
            let mut chosen = drawn[..n_sites.min(subsample)].to_vec();
            chosen.sort_unstable();
            VecchiaLikelihood::new(estimation.sample(&chosen), n_neighbors, plan.scaling)
        };
        let process = if let Some(start) = additive {
            let mut likelihood = likelihood_on(subsample, n_neighbors);
            let top = estimation.climb_kernel(&mut likelihood, start, ROUGH)?;
            let covariance = estimation.simplify(&mut likelihood, top.covariance)?;
            estimation.finish(&mut likelihood, covariance)?
        } else {
            let start = estimation.search(&mut likelihood_on(SEARCH_SIZES.0, SEARCH_SIZES.1.min(n_neighbors)))?;
            let mut likelihood = likelihood_on(subsample, n_neighbors);
            let covariance = estimation.polish(&mut likelihood, start)?;
            let likelihood_of = |sample| VecchiaLikelihood::new(sample, n_neighbors, plan.scaling);
            let covariance = estimation.look_closer(&mut likelihood, covariance, SEARCH_SIZES.0, likelihood_of)?;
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
