//! Exact conditional distributions, with the trend taken as known.

use std::ops::Range;

use super::ExactGP;
use crate::Result;
use crate::data::{Points, Sites};
use crate::linalg::{Matrix, add_scaled};
use crate::models::Fitted;
use crate::prediction::{Dependence, check_dense_size};
use crate::prediction::{JointPrediction, Moments};
use crate::record::Record;
use crate::runtime::Job;
use crate::stationary::{Process, WithNoise};

/// Queries solved together, so that each pass over the factor serves many.
const BATCH: usize = 48;

#[derive(Default)]
struct Batch {
    points: Matrix,
    /// A row for each query: its correlations with the sites, whitened if variances were asked for.
    correlations: Matrix,
}

impl ExactGP {
    fn predict_batch(&self, queries: &Points, rows: Range<usize>, variances: bool, batch: &mut Batch) -> Vec<Moments> {
        let Batch { points, correlations } = batch;
        self.metric.gather(rows.clone().map(|i| queries.row(i)), self.sites.x.row(0), rows.len(), points);
        self.process.covariance.kernel.between(points, &self.gram.points, correlations);
        let mut residuals = vec![0.0; rows.len()];
        self.weights
            .iter()
            .enumerate()
            .for_each(|(j, &weight)| add_scaled(&mut residuals, weight, correlations.column(j)));
        if variances {
            self.gram.cholesky.solve_rows(correlations);
        }
        let unexplained =
            |r: usize| if variances { self.calibration * self.gram.unexplained(correlations, r) } else { 0.0 };
        rows.enumerate().map(|(r, i)| self.process.moments(queries.row(i), residuals[r], unexplained(r))).collect()
    }

    fn predict_all(&self, queries: &Points, variances: bool, job: &Job) -> Result<Vec<Moments>> {
        let batches = job.map_ranges(queries.len(), BATCH, Batch::default, |batch, rows| {
            job.advance(rows.len())?;
            Ok(self.predict_batch(queries, rows, variances, batch))
        })?;
        Ok(batches.concat())
    }
}

impl Fitted for ExactGP {
    fn sites(&self) -> &Sites {
        &self.sites
    }

    fn moments(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>> {
        self.process.vary_noise(self.predict_all(queries, true, job)?, queries, job)
    }

    fn means(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>> {
        self.predict_all(queries, false, job)
    }

    fn gradients(&self, queries: &Points, job: &Job) -> Result<Vec<Vec<f64>>> {
        job.map_indices(&Vec::from_iter(0..queries.len()), Matrix::default, |points, i| {
            self.metric.gather(self.sites.x.rows(), queries.row(i), self.sites.len(), points);
            Ok(self.process.gradient(&self.metric, points, &self.weights))
        })
    }

    fn joint(&self, queries: &Points, job: &Job) -> Result<JointPrediction> {
        let n = queries.len();
        check_dense_size(n)?;
        let batches = job.map_ranges(n, BATCH, Batch::default, |batch, rows| {
            job.advance(rows.len())?;
            Ok((self.predict_batch(queries, rows, true, batch), std::mem::take(&mut batch.correlations)))
        })?;
        let (moments, whitened): (Vec<_>, Vec<_>) = batches.into_iter().unzip();
        let (moments, whitened) = (self.process.vary_noise(moments.concat(), queries, job)?, Matrix::stack(whitened));
        let (mut points, mut correlations) = (Matrix::default(), Matrix::default());
        self.metric.gather(queries.rows(), self.sites.x.row(0), n, &mut points);
        self.process.covariance.kernel.among_many(&points, &mut correlations, None, job)?;
        correlations.subtract_outer_product(&whitened, job)?;
        (0..n).for_each(|i| correlations[(i, i)] = self.gram.unexplained(&whitened, i));
        JointPrediction::new(
            &moments,
            Dependence::Dense { correlations, variance: self.calibration * self.process.variance },
            job,
        )
    }

    #[cfg(feature = "python")]
    fn attributes(&self) -> Record {
        self.process.attributes(&self.sites).with("calibration", &self.calibration)
    }

    fn state(&self) -> Record {
        self.process.state().with("calibration", &self.calibration)
    }
}

impl WithNoise for ExactGP {
    fn process_mut(&mut self) -> &mut Process {
        &mut self.process
    }

    /// A site's error is its weight over its diagonal entry of K⁻¹, and the error's variance is one over that entry.
    fn held_out(&self, _: u32, job: &Job) -> Result<Vec<(usize, Moments)>> {
        let (mut inverse, sites) = (Matrix::default(), &self.sites);
        self.gram.cholesky.invert(&mut Matrix::default(), &mut inverse, job)?;
        let predict = |i: usize| {
            let unexplained = (inverse[(i, i)].recip() - self.process.covariance.noise(sites, i)).max(0.0);
            let mean = sites.means[i] - self.weights[i] / inverse[(i, i)];
            (i, Moments { mean, ..self.process.moments(sites.x.row(i), 0.0, unexplained) })
        };
        Ok((0..sites.len()).map(predict).collect())
    }
}
