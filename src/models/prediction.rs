//! Pointwise predictive distributions.

use ndarray::Array1;
use statrs::distribution::{ContinuousCDF, Normal};

use crate::Result;
use crate::error::ensure;

/// The prediction at one point.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    pub mean: f64,
    pub latent_variance: f64,
    pub noise_variance: f64,
}

impl Moments {
    /// A variance of exactly zero would make scores infinite, so it is raised to the least positive number.
    pub fn new(mean: f64, latent_variance: f64, noise_variance: f64) -> Self {
        Self { mean, latent_variance: latent_variance.clamp(f64::MIN_POSITIVE, f64::INFINITY), noise_variance }
    }
}

/// The predictive distribution at each row, taken alone.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Prediction {
    /// The predicted output.
    pub mean: Array1<f64>,
    /// Uncertainty about the simulator's mean response.
    pub latent_variance: Array1<f64>,
    /// The scatter of single runs about that response.
    pub noise_variance: Array1<f64>,
}

impl Prediction {
    /// Refuses results that overflowed, which takes inputs absurdly far from the runs or an absurd variance.
    pub(crate) fn new(rows: &[Moments]) -> Result<Self> {
        let overflowed = rows.iter().position(|row| !(row.mean + row.latent_variance + row.noise_variance).is_finite());
        if let Some(row) = overflowed {
            return Err(crate::Error::Input(format!("the prediction for row {row} overflows; use larger units")));
        }
        let column = |pick: fn(&Moments) -> f64| rows.iter().map(pick).collect();
        Ok(Self {
            mean: column(|row| row.mean),
            latent_variance: column(|row| row.latent_variance),
            noise_variance: column(|row| row.noise_variance),
        })
    }

    /// The variance of a new run: latent variance plus noise.
    pub fn variance(&self) -> Array1<f64> {
        &self.latent_variance + &self.noise_variance
    }

    /// The lower and upper ends of the central interval that holds a new run with probability `level`.
    pub fn interval(&self, level: f64) -> Result<(Array1<f64>, Array1<f64>)> {
        let half_width = self.variance().sqrt() * interval_factor(level)?;
        Ok((&self.mean - &half_width, &self.mean + &half_width))
    }
}

/// The half-width of a central interval, in standard deviations.
pub(crate) fn interval_factor(level: f64) -> Result<f64> {
    ensure!(level > 0.0 && level < 1.0, "level must be between 0 and 1, such as 0.95; got {level}");
    Ok(-Normal::standard().inverse_cdf(0.5 * (1.0 - level)))
}
