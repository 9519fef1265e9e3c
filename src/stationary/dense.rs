//! The exact likelihood and its gradient.
//!
//! The Fisher information would cost a matrix product for each parameter. The average of the observed and expected
//! information, ½ (∂ₖK·α)ᵀ K⁻¹ (∂ₗK·α) / σ² with α = K⁻¹r, costs a triangular solve, and serves as well.

use ndarray::Array2;

use super::{Covariance, Likelihood, Sample, Terms};
use crate::Result;
use crate::kernel::Gram;
use crate::linalg::{Matrix, add_scaled, dot, solve_semidefinite};
use crate::runtime::Job;

pub(crate) struct ExactLikelihood {
    sample: Sample,
    gram: Gram,
    inverse: Matrix,
}

impl ExactLikelihood {
    pub fn new(sample: Sample) -> Self {
        Self { sample, gram: Gram::default(), inverse: Matrix::default() }
    }

    /// Completes `terms` from the whitened residuals L⁻¹r.
    fn differentiate(
        &mut self,
        covariance: &Covariance,
        whitened: Vec<f64>,
        terms: &mut Terms,
        job: &Job,
    ) -> Result<()> {
        let (sites, Gram { points, cholesky, .. }) = (&self.sample.sites, &self.gram);
        cholesky.invert(&mut Matrix::default(), &mut self.inverse, job)?;
        let mut weights = whitened.clone();
        cholesky.solve_transposed(&mut weights);
        weights.resize(points.stride(), 0.0);
        let differentiate = |_: &mut (), axis: usize| {
            let mut product = vec![0.0; points.stride()];
            let trace = if axis < points.columns() {
                covariance.kernel.derivative_times(
                    self.gram.derivative(axis),
                    &weights,
                    &mut product,
                    Some(&self.inverse),
                )
            } else {
                (0..sites.len()).for_each(|i| product[i] = covariance.noise(sites, i) * weights[i]);
                (0..sites.len()).map(|i| covariance.noise(sites, i) * self.inverse[(i, i)]).sum()
            };
            product.truncate(sites.len());
            cholesky.solve(&mut product);
            Ok((trace, product))
        };
        let mut directions = vec![whitened];
        for (trace, direction) in job.map(0..points.columns() + 1, || (), differentiate)? {
            terms.log_determinant_derivatives.push(trace);
            terms.quadratic_derivatives.push(-dot(&direction, &directions[0]));
            directions.push(direction);
        }
        let (size, factor) = (directions.len(), 0.5 / terms.best_variance());
        terms.information = Array2::from_shape_fn((size, size), |(k, l)| factor * dot(&directions[k], &directions[l]));
        Ok(())
    }
}

impl Likelihood for ExactLikelihood {
    fn sample(&self) -> &Sample {
        &self.sample
    }

    fn terms(&mut self, covariance: &Covariance, derivatives: bool, job: &Job) -> Result<Terms> {
        let sites = &self.sample.sites;
        covariance.metric().gather(sites.x.rows(), sites.x.row(0), sites.len(), &mut self.gram.points);
        self.gram.factor_dense(&covariance.kernel, derivatives, |i| covariance.noise(sites, i), job)?;
        let whiten = |column: &[f64]| {
            let mut column = column.to_vec();
            self.gram.cholesky.solve(&mut column);
            column
        };
        let (basis, mut residuals) =
            (Vec::from_iter(self.sample.basis.iter().map(|c| whiten(c))), whiten(&sites.means));
        let moments: Vec<f64> = basis.iter().map(|column| dot(column, &residuals)).collect();
        let coefficients = solve_semidefinite(|a, b| dot(&basis[a], &basis[b]), &moments);
        basis
            .iter()
            .zip(&coefficients)
            .for_each(|(column, coefficient)| add_scaled(&mut residuals, -coefficient, column));
        let mut terms = Terms {
            n_observations: sites.len() as f64,
            log_determinant: self.gram.cholesky.log_determinant(),
            quadratic: dot(&residuals, &residuals),
            coefficients,
            ..Terms::default()
        };
        if derivatives {
            self.differentiate(covariance, residuals, &mut terms, job)?;
        }
        Ok(terms)
    }
}
