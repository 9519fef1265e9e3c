//! Rescaling predictive variances to match held-out errors.
//!
//! One factor is not enough. A model can be too cautious between close runs and right across a wide gap, so the
//! factor is measured twice: among all the sites, and among a thinned set whose variances are those of a gap.

use super::params::Plan;
use super::predict::Predictor;
use crate::Result;
use crate::data::Sites;
use crate::error::ensure;
use crate::models::Moments;
use crate::random::Random;
use crate::record::Record;
use crate::runtime::Job;

/// The sites held out, one at a time, from all the sites and from the thinned set.
const HELD_OUT: [usize; 2] = [2000, 600];
/// With fewer sites, the held-out errors say too little.
const LEAST_SITES: usize = 10;
/// The factor is constant up to this quantile of the variances among all the sites.
const TYPICAL_SHARE: f64 = 0.9;

/// A random subset of the sites, as sparse as the data are across a wide gap.
pub(super) fn thinned(sites: &Sites, seed: u32) -> Sites {
    let n = sites.len();
    sites.select(&Random::new(seed, "thinning").subset(n, (n / 32).max(n.div_ceil(4).min(200))))
}

/// A factor that is geometric in the latent variance between two knots, and constant outside them.
#[derive(Clone, Debug)]
pub(super) struct Calibration {
    variances: [f64; 2],
    factors: [f64; 2],
    /// False where replicates measured the noise, which then needs no correction.
    scales_noise: bool,
}

/// The best factor for the sites held out from `sites`, and their latent variances in rising order.
fn measure(
    sites: &Sites,
    predictor: &Predictor,
    held_out: &[usize],
    scales_noise: bool,
    job: &Job,
) -> Result<(f64, Vec<f64>)> {
    let predictions = predictor.predict(sites, &sites.x.select(held_out), Some(held_out), job)?;
    // Twice the negative log score, with a prior that keeps the factor near 1 where errors can't determine it.
    let loss = |log_factor: f64| {
        let factor = log_factor.exp();
        let each = predictions.iter().zip(held_out).map(|(prediction, &i)| {
            let noise = prediction.noise_variance / sites.counts[i] * if scales_noise { factor } else { 1.0 };
            let variance = factor * prediction.latent_variance + noise;
            variance.ln() + (prediction.mean - sites.means[i]).powi(2) / variance
        });
        each.sum::<f64>() + log_factor * log_factor
    };
    let best_near = |center: f64, step: f64| {
        let grid = (-12..=12).map(|i| center + f64::from(i) * step);
        grid.fold((center, loss(center)), |best, at| Some((at, loss(at))).filter(|new| new.1 < best.1).unwrap_or(best))
            .0
    };
    let log_factor = [2.0, 0.2, 0.02].into_iter().fold(0.0, best_near);
    let mut variances: Vec<f64> = predictions.iter().map(|prediction| prediction.latent_variance).collect();
    variances.sort_by(f64::total_cmp);
    Ok((log_factor.exp(), variances))
}

impl Calibration {
    pub fn none() -> Self {
        Self { variances: [1.0; 2], factors: [1.0; 2], scales_noise: false }
    }

    pub fn learn(plan: &Plan, sites: &Sites, predictor: &Predictor, scales_noise: bool, job: &Job) -> Result<Self> {
        if sites.len() < LEAST_SITES {
            return Ok(Self::none());
        }
        job.begin("calibrating", None);
        let mut random = Random::new(plan.seed, "calibration");
        let (factor, variances) =
            measure(sites, predictor, &random.subset(sites.len(), HELD_OUT[0]), scales_noise, job)?;
        let typical = variances[(TYPICAL_SHARE * variances.len() as f64) as usize];
        let mut calibration = Self { variances: [typical; 2], factors: [factor; 2], scales_noise };

        let few = thinned(sites, plan.seed);
        if few.len() >= LEAST_SITES {
            let sparse = Predictor::new(&few, predictor.process.clone(), predictor.n_neighbors, plan.scaling, job)?;
            let (far_factor, variances) =
                measure(&few, &sparse, &random.subset(few.len(), HELD_OUT[1]), scales_noise, job)?;
            let far = variances[variances.len() / 2];
            if far > 1.5 * typical {
                // A larger variance must never be calibrated to less than a smaller one.
                (calibration.variances[1], calibration.factors[1]) =
                    (far, far_factor.max(factor * (typical / far).sqrt()));
            }
        }
        Ok(calibration)
    }

    /// The factor at a typical point among the runs.
    #[cfg(feature = "python")]
    pub fn typical(&self) -> f64 {
        self.factors[0]
    }

    pub fn apply(&self, raw: Moments) -> Moments {
        let ([near, far], [near_factor, far_factor]) = (self.variances, self.factors);
        let factor = match raw.latent_variance {
            variance if variance <= near => near_factor,
            variance if variance >= far => far_factor,
            variance => near_factor * (far_factor / near_factor).powf((variance / near).ln() / (far / near).ln()),
        };
        Moments {
            latent_variance: raw.latent_variance * factor,
            noise_variance: raw.noise_variance * if self.scales_noise { near_factor } else { 1.0 },
            ..raw
        }
    }

    pub fn state(&self) -> Record {
        Record::default()
            .with("variances", &self.variances.to_vec())
            .with("factors", &self.factors.to_vec())
            .with("scales_noise", &self.scales_noise)
    }

    pub fn restore(state: &Record) -> Result<Self> {
        let pair = |name: &str| {
            let values: Vec<f64> = state.get(name)?;
            ensure!(values.len() == 2 && values.iter().all(|&value| value > 0.0), "the calibration is out of range");
            Ok([values[0], values[1]])
        };
        Ok(Self { variances: pair("variances")?, factors: pair("factors")?, scales_noise: state.get("scales_noise")? })
    }
}
