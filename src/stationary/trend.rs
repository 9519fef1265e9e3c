//! The mean of the process.

use crate::Result;
use crate::data::Sites;
use crate::error::ensure;
use crate::linalg::{dot, solve_semidefinite};
use crate::record::choices;

choices! {
    /// The form of the mean, to which predictions return far from the runs.
    pub enum Trend {
        /// Zero.
        Zero = "zero",
        /// An estimated constant.
        Constant = "constant",
        /// An estimated constant, plus an estimated slope for each input.
        Linear = "linear",
    }
}

/// A mean function: `level` at `center`, changing by `slopes`.
#[derive(Clone, Debug)]
pub(crate) struct Plane {
    pub center: Vec<f64>,
    pub level: f64,
    /// Empty unless the trend is linear.
    pub slopes: Vec<f64>,
}

impl Plane {
    #[inline]
    pub fn at(&self, x: &[f64]) -> f64 {
        self.slopes.iter().zip(x).zip(&self.center).fold(self.level, |sum, ((slope, x), c)| sum + slope * (x - c))
    }
}

/// The functions that a trend is a combination of (ψ in the paper), all of order one.
#[derive(Clone, Debug)]
pub(crate) struct Basis {
    trend: Trend,
    center: Vec<f64>,
    /// The reciprocal range of each input; zero for a constant one.
    factors: Vec<f64>,
}

impl Basis {
    pub fn new(trend: Trend, sites: &Sites) -> Result<Self> {
        let factors: Vec<f64> =
            sites.ranges().iter().map(|&range| if range > 0.0 { range.recip() } else { 0.0 }).collect();
        let (n, needed) = (sites.len(), factors.iter().filter(|&&factor| factor > 0.0).count() + 2);
        ensure!(
            trend != Trend::Linear || n >= needed,
            "trend=\"linear\" needs at least {needed} distinct runs and there are {n}; use trend=\"constant\""
        );
        Ok(Self { trend, center: sites.x.centroid(), factors })
    }

    /// The values of each function at the sites.
    pub fn columns(&self, sites: &Sites) -> Vec<Vec<f64>> {
        let constant = (self.trend != Trend::Zero).then(|| vec![1.0; sites.len()]);
        let n_slopes = if self.trend == Trend::Linear { self.factors.len() } else { 0 };
        let input = |k: usize| sites.x.rows().map(|x| (x[k] - self.center[k]) * self.factors[k]).collect();
        constant.into_iter().chain((0..n_slopes).map(input)).collect()
    }

    /// Adds `scale` times the combination with these `coefficients` to `plane`.
    pub fn add(&self, coefficients: &[f64], scale: f64, plane: &mut Plane) {
        if let Some((constant, slopes)) = coefficients.split_first() {
            plane.level += scale * constant;
            plane.slopes.resize(slopes.len(), 0.0);
            (0..slopes.len()).for_each(|k| plane.slopes[k] += scale * slopes[k] * self.factors[k]);
        }
    }

    /// The ordinary least-squares trend.
    pub fn least_squares(&self, sites: &Sites) -> Plane {
        let level = if self.trend == Trend::Zero { 0.0 } else { sites.mean() };
        let mut plane = Plane { center: self.center.clone(), level, slopes: vec![] };
        if self.trend == Trend::Linear {
            let (columns, residuals) = (self.columns(sites), Vec::from_iter(sites.means.iter().map(|y| y - level)));
            let moments: Vec<f64> = columns.iter().map(|column| dot(column, &residuals)).collect();
            self.add(&solve_semidefinite(|a, b| dot(&columns[a], &columns[b]), &moments), 1.0, &mut plane);
        }
        plane
    }
}
