//! Pointwise predictive distributions.

use std::collections::BTreeMap;

use ndarray::{Array1, ArrayView1};
use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use crate::Result;
use crate::error::ensure;

/// The prediction at one point.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moments {
    pub mean: f64,
    pub latent_variance: f64,
    pub noise_variance: f64,
    /// Those of Student's t; infinite for a normal distribution.
    pub degrees_of_freedom: f64,
}

impl Moments {
    /// A variance of exactly zero would make scores infinite, so it is raised to the least positive number.
    pub fn new(mean: f64, latent_variance: f64, noise_variance: f64) -> Self {
        Self {
            mean,
            latent_variance: latent_variance.clamp(f64::MIN_POSITIVE, f64::INFINITY),
            noise_variance,
            degrees_of_freedom: f64::INFINITY,
        }
    }

    /// Takes the variances as the squared scales of Student's t. It needs three degrees of freedom to have a variance.
    pub fn into_student(self, degrees_of_freedom: f64) -> Self {
        let degrees_of_freedom = degrees_of_freedom.max(3.0);
        let factor = degrees_of_freedom / (degrees_of_freedom - 2.0);
        let (latent_variance, noise_variance) = (self.latent_variance * factor, self.noise_variance * factor);
        Self { mean: self.mean, latent_variance, noise_variance, degrees_of_freedom }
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
    /// Those of Student's t; infinite for a normal distribution. The variances are true variances either way.
    pub degrees_of_freedom: Array1<f64>,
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
            degrees_of_freedom: column(|row| row.degrees_of_freedom),
        })
    }

    /// The variance of a new run: latent variance plus noise.
    pub fn variance(&self) -> Array1<f64> {
        &self.latent_variance + &self.noise_variance
    }

    /// The lower and upper ends of the central interval that holds a new run with probability `level`.
    pub fn interval(&self, level: f64) -> Result<(Array1<f64>, Array1<f64>)> {
        let half_width = self.variance().sqrt() * interval_factors(level, self.degrees_of_freedom.view())?;
        Ok((&self.mean - &half_width, &self.mean + &half_width))
    }
}

/// The half-widths of central intervals, in standard deviations.
pub(crate) fn interval_factors(level: f64, degrees_of_freedom: ArrayView1<f64>) -> Result<Array1<f64>> {
    ensure!(level > 0.0 && level < 1.0, "level must be between 0 and 1, such as 0.95; got {level}");
    let tail = 0.5 * (1.0 - level);
    let z = -Normal::standard().inverse_cdf(tail);
    let factor = |freedom: f64| match StudentsT::new(0.0, 1.0, freedom) {
        Ok(student) if freedom < 1e4 => -student.inverse_cdf(tail) * (1.0 - 2.0 / freedom).sqrt(),
        // The first term of the expansion about the normal, where inverting the beta function loses digits.
        _ => z * (1.0 + 0.25 * (z * z + 1.0) / freedom) * (1.0 - 2.0 / freedom).sqrt(),
    };
    let mut known = BTreeMap::new();
    Ok(degrees_of_freedom.mapv(|freedom| *known.entry(freedom.to_bits()).or_insert_with(|| factor(freedom))))
}
