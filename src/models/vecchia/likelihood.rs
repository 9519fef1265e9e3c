//! The Vecchia likelihood (eq. 4), its gradient and its Fisher information, in one pass over the blocks.
//!
//! A block is a site's neighbours followed by the site, with factor L. The site's conditional density depends only on
//! b, the last row of L⁻¹. For each parameter let u = L⁻¹·∂K·b; let w be the whitened data, and ′ mark a last entry.
//! The block then adds u′ to ∂ log |K|, −w′(2 u·w − u′w′) to the derivative of the quadratic form, and
//! uₖ·uₗ − ½ uₖ′uₗ′ to the information. For the variance, u is the last unit vector.

use ndarray::{Array1, Array2, Array3, s};

use super::search_metric;
use crate::Result;
use crate::data::Metric;
use crate::geometry::{OrderedNeighbors, order_from_center};
use crate::kernel::Gram;
use crate::linalg::{Matrix, add_scaled, solve_semidefinite};
use crate::runtime::Job;
use crate::stationary::{Covariance, Likelihood, Sample, Terms};

pub(super) struct VecchiaLikelihood {
    sample: Sample,
    n_neighbors: usize,
    scaling: bool,
    /// The lengthscales that the order and the neighbours were found under.
    ordered_under: Option<Vec<f64>>,
    order: Vec<usize>,
    /// By place in the order.
    neighbors: OrderedNeighbors,
}

/// Sums over blocks. The trend isn't known until the end, so quadratic forms are kept as matrices over the
/// sample's columns.
struct Sums {
    log_determinant: f64,
    products: Array2<f64>,
    log_determinant_derivatives: Array1<f64>,
    /// Not symmetrised, which makes no difference to a quadratic form.
    product_derivatives: Array3<f64>,
    information: Array2<f64>,
}

impl Sums {
    fn zeros(n_columns: usize, n_parameters: usize) -> Self {
        Self {
            log_determinant: 0.0,
            products: Array2::zeros((n_columns, n_columns)),
            log_determinant_derivatives: Array1::zeros(n_parameters),
            product_derivatives: Array3::zeros((n_parameters, n_columns, n_columns)),
            information: Array2::zeros((n_parameters, n_parameters)),
        }
    }

    fn merge(mut self, other: &Self) -> Self {
        self.log_determinant += other.log_determinant;
        self.products += &other.products;
        self.log_determinant_derivatives += &other.log_determinant_derivatives;
        self.product_derivatives += &other.product_derivatives;
        self.information += &other.information;
        self
    }

    /// Adds a block, from the last entries of the u's and w's, and the dot products of them all with each u.
    fn add(&mut self, last: &[f64], dots: &Matrix) {
        let (u, w) = last.split_at(self.information.nrows());
        for (a, &w_a) in w.iter().enumerate() {
            w.iter().enumerate().for_each(|(b, w_b)| self.products[(a, b)] += w_a * w_b);
        }
        for (k, &u_k) in u.iter().enumerate() {
            let (with_u, with_w) = dots.column(k).split_at(u.len());
            self.log_determinant_derivatives[k] += u_k;
            let row = self.information.row_mut(k).into_slice().unwrap_or_default();
            row.iter_mut().zip(with_u).zip(u).for_each(|((sum, dot), u_l)| *sum += dot - 0.5 * u_k * u_l);
            for (a, &w_a) in w.iter().enumerate() {
                (0..w.len()).for_each(|b| self.product_derivatives[(k, a, b)] -= w_a * (2.0 * with_w[b] - u_k * w[b]));
            }
        }
    }

    fn into_terms(self, n_observations: f64) -> Terms {
        let outputs = self.products.nrows() - 1;
        let moments = self.products.slice(s![..outputs, outputs]).to_vec();
        let coefficients = solve_semidefinite(|a, b| self.products[(a, b)], &moments);
        let residual: Array1<f64> = coefficients.iter().map(|coefficient| -coefficient).chain([1.0]).collect();
        let form = |matrix: ndarray::ArrayView2<f64>| residual.dot(&matrix.dot(&residual));
        let size = self.information.nrows() + 1;
        let information = Array2::from_shape_fn((size, size), |entry| match entry {
            (0, 0) => 0.5 * n_observations,
            (0, k) | (k, 0) => 0.5 * self.log_determinant_derivatives[k - 1],
            (k, l) => self.information[(k - 1, l - 1)],
        });
        Terms {
            n_observations,
            log_determinant: self.log_determinant,
            quadratic: form(self.products.view()).max(0.0),
            coefficients,
            log_determinant_derivatives: self.log_determinant_derivatives.to_vec(),
            quadratic_derivatives: self.product_derivatives.outer_iter().map(form).collect(),
            information,
        }
    }
}

#[derive(Default)]
struct Workspace {
    members: Vec<usize>,
    gram: Gram,
    last_row: Vec<f64>,
    product: Vec<f64>,
    /// A row for each u, then one for each of the sample's columns.
    whitened: Matrix,
    dots: Matrix,
}

impl VecchiaLikelihood {
    pub fn new(sample: Sample, n_neighbors: usize, scaling: bool) -> Self {
        Self {
            sample,
            n_neighbors,
            scaling,
            ordered_under: None,
            order: vec![],
            neighbors: OrderedNeighbors::default(),
        }
    }

    /// `columns` are the trend's functions, then the outputs.
    fn sum_blocks(&self, covariance: &Covariance, columns: &[&[f64]], derivatives: bool, job: &Job) -> Result<Terms> {
        let (n, metric) = (self.order.len(), covariance.metric());
        let zeros = || Sums::zeros(columns.len(), if derivatives { metric.dim() + 1 } else { 0 });
        // Each part keeps a matrix over the inputs, so with many inputs there are fewer parts.
        let n_parts = (8_000_000 / metric.dim().max(columns.len()).pow(2)).clamp(4, 64);
        let parts = job.map_ranges(n, n.div_ceil(n_parts).max(16), Workspace::default, |space, places| {
            let mut sums = zeros();
            for place in places {
                self.add_block(place, (covariance, &metric), columns, space, &mut sums);
                job.check()?;
            }
            Ok(sums)
        })?;
        Ok(parts.iter().fold(zeros(), Sums::merge).into_terms(n as f64))
    }

    fn add_block(
        &self,
        place: usize,
        (covariance, metric): (&Covariance, &Metric),
        columns: &[&[f64]],
        space: &mut Workspace,
        sums: &mut Sums,
    ) {
        let Workspace { members, gram, last_row, product, whitened, dots } = space;
        let (sites, n_parameters) = (&self.sample.sites, sums.information.nrows());
        members.clear();
        members.extend(self.neighbors.of(place).chain([place]).map(|place| self.order[place]));
        let size = members.len();
        metric.gather(members.iter().map(|&i| sites.x.row(i)), sites.x.row(self.order[place]), size, &mut gram.points);
        gram.factor(&covariance.kernel, size, n_parameters > 0, |matrix| {
            members.iter().enumerate().for_each(|(j, &i)| matrix[(j, j)] += covariance.noise(sites, i));
        });

        whitened.reset(n_parameters + sums.products.nrows(), size);
        if n_parameters > 0 {
            last_row.clear();
            last_row.resize(gram.points.stride(), 0.0);
            last_row[size - 1] = 1.0;
            gram.cholesky.solve_transposed(last_row);
            product.resize(gram.points.stride(), 0.0);
            for axis in 0..metric.dim() {
                covariance.kernel.derivative_times(gram.derivative(axis), last_row, product, None);
                whitened.set_row(axis, product.iter().copied());
            }
            whitened
                .set_row(metric.dim(), members.iter().zip(&*last_row).map(|(&i, b)| covariance.noise(sites, i) * b));
        }
        for (c, column) in columns.iter().enumerate() {
            whitened.set_row(n_parameters + c, members.iter().map(|&i| column[i]));
        }
        gram.cholesky.solve_rows(whitened);
        whitened.times_transposed(whitened, n_parameters, dots);
        sums.log_determinant += 2.0 * gram.cholesky.matrix[(size - 1, size - 1)].ln();
        sums.add(&whitened.column(size - 1)[..whitened.rows()], dots);
    }
}

/// The factor by which lengthscales have moved relative to one another; infinite if an input came or went.
fn relative_change(old: &[f64], new: &[f64]) -> f64 {
    let ratios = old.iter().zip(new).map(|(old, new)| new / old).filter(|ratio| !ratio.is_nan());
    let (low, high) =
        ratios.fold((f64::MAX, f64::MIN_POSITIVE), |(low, high), ratio| (ratio.min(low), ratio.max(high)));
    high / low
}

impl Likelihood for VecchiaLikelihood {
    fn sample(&self) -> &Sample {
        &self.sample
    }

    fn terms(&mut self, covariance: &Covariance, derivatives: bool, job: &Job) -> Result<Terms> {
        let Sample { sites, basis } = &self.sample;
        let columns: Vec<&[f64]> = basis.iter().chain([&sites.means]).map(Vec::as_slice).collect();
        if !derivatives || basis.len() <= 1 {
            return self.sum_blocks(covariance, &columns, derivatives, job);
        }
        // Derivatives for every pair of columns would grow with the cube of the inputs. A first pass finds the
        // trend, and then only its residuals need any.
        let (coefficients, mut residuals) =
            (self.sum_blocks(covariance, &columns, false, job)?.coefficients, sites.means.clone());
        basis
            .iter()
            .zip(&coefficients)
            .for_each(|(column, coefficient)| add_scaled(&mut residuals, -coefficient, column));
        Ok(Terms { coefficients, ..self.sum_blocks(covariance, &[&residuals], true, job)? })
    }

    fn adapt(&mut self, covariance: &Covariance, slack: f64, job: &Job) -> Result<bool> {
        let new = &covariance.lengthscales;
        if self.ordered_under.as_ref().is_some_and(|old| !self.scaling || relative_change(old, new) <= slack) {
            return Ok(false);
        }
        let x = &self.sample.sites.x;
        let points = search_metric(covariance, self.scaling).apply(x, x.row(0));
        self.order = order_from_center(&points, job)?;
        self.neighbors = OrderedNeighbors::new(&points.select(&self.order), self.n_neighbors, job)?;
        self.ordered_under = Some(new.clone());
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::Runtime;
    use crate::data::{Points, Sites};
    use crate::kernel::Kernel;
    use crate::random::Random;
    use crate::simd::on_every_path;
    use crate::stationary::ExactLikelihood;

    fn numbers(json: &Value) -> Vec<f64> {
        json.as_array().map_or_else(|| vec![json.as_f64().unwrap()], |items| items.iter().flat_map(numbers).collect())
    }

    fn assert_close(actual: impl IntoIterator<Item = f64>, expected: &[f64], tolerance: f64) {
        let actual = Vec::from_iter(actual);
        assert_eq!(actual.len(), expected.len());
        let close = |(a, b): (&f64, &f64)| (a - b).abs() <= tolerance * b.abs().max(1.0);
        assert!(actual.iter().zip(expected).all(close), "{actual:?} against {expected:?}");
    }

    fn sample(x: Points, means: Vec<f64>, counts: Vec<f64>) -> Sample {
        let sums_of_squares = counts.iter().map(|count| 0.01 * (count - 1.0)).collect();
        Sample {
            basis: vec![vec![1.0; x.len()]],
            sites: Sites { counts, sums_of_squares, ..Sites::single_runs(x, means) },
        }
    }

    #[test]
    fn every_path_matches_gpgp() {
        let reference: Value = serde_json::from_str(include_str!("../../../tests/reference/vecchia.json")).unwrap();
        let get = |name: &str| numbers(&reference[name]);
        let job = Runtime::default().n_threads(1).start().unwrap();
        for case in reference["cases"].as_array().unwrap() {
            let kernel = Kernel::new(case["smoothness"].as_f64().unwrap());
            let covariance = Covariance { kernel, lengthscales: get("lengthscales"), nugget: get("nugget")[0] };
            on_every_path(|| {
                let mut likelihood =
                    VecchiaLikelihood::new(sample(Points::new(3, get("X")), get("y"), vec![1.0; 80]), 10, true);
                likelihood.adapt(&covariance, 1.0, &job).unwrap();
                assert_close(likelihood.order.iter().map(|&i| i as f64), &get("order"), 0.0);
                let terms = likelihood.terms(&covariance, true, &job).unwrap();
                assert_close(terms.coefficients.clone(), &numbers(&case["intercept"]), 1e-7);
                let score = terms.score(get("variance")[0]);
                assert_close([score.value], &numbers(&case["log_likelihood"]), 1e-7);
                assert_close(score.gradient, &numbers(&case["gradient"]), 1e-7);
                assert_close(score.information, &numbers(&case["information"]), 1e-7);
            });
        }
    }

    #[test]
    fn with_replicates_and_a_slope_both_gradients_match_finite_differences() {
        let (job, x) = (Job::default(), Random::new(0, "test").points(40, 2));
        let runs = || {
            let means = x.rows().map(|x| (5.0 * x[0]).sin() + x[1]).collect();
            let mut runs = sample(x.clone(), means, (0..40).map(|i| f64::from(1 + i % 3)).collect());
            runs.sites.noise_shape = Some(x.rows().map(|x| 0.2 + x[0]).collect());
            runs.basis.push(x.rows().map(|x| x[1]).collect());
            runs
        };
        let likelihoods: [Box<dyn Likelihood>; 2] =
            [Box::new(VecchiaLikelihood::new(runs(), 7, true)), Box::new(ExactLikelihood::new(runs()))];
        for mut likelihood in likelihoods {
            let mut score = |[variance, first, second, nugget]: [f64; 4]| {
                let covariance = Covariance { kernel: Kernel::new(2.5), lengthscales: vec![first, second], nugget };
                likelihood.adapt(&covariance, 2.0, &job).unwrap();
                let mut terms = likelihood.terms(&covariance, true, &job).unwrap();
                terms.add_replicates(&likelihood.sample().sites, nugget);
                terms.score(variance)
            };
            let at = [0.8, 0.3, 1.1, 0.02];
            let gradient = score(at).gradient;
            let difference = |k: usize| {
                let [up, down] = [1e-5f64, -1e-5].map(|step| {
                    let mut moved = at;
                    moved[k] *= step.exp();
                    score(moved).value
                });
                (up - down) / 2e-5
            };
            assert_close(gradient, &[0, 1, 2, 3].map(difference), 1e-6);
        }
    }
}
