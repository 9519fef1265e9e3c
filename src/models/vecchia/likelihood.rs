//! The Vecchia likelihood (eq. 4), its gradient and its Fisher information, in one pass over the blocks.
//!
//! A block is a site's neighbours followed by the site, with factor L. The site's conditional density depends only on
//! b, the last row of L⁻¹. For each parameter let u = L⁻¹·∂K·b; let w be the whitened data, and ′ mark a last entry.
//! The block then adds u′ to ∂ log |K|, −w′(2 u·w − u′w′) to the derivative of the quadratic form, and
//! uₖ·uₗ − ½ uₖ′uₗ′ to the information. For the variance, u is the last unit vector.

use std::ops::Range;

use ndarray::{Array1, Array2, Array3, Axis, s};

use super::search_metric;
use crate::Result;
use crate::data::Metric;
use crate::geometry::{OrderedNeighbors, order_from_center};
use crate::kernel::{AxisProducts, Gram, Kind};
use crate::linalg::{Matrix, add_scaled, solve_semidefinite};
use crate::runtime::Job;
use crate::stationary::{Covariance, Likelihood, Sample, Terms};

pub(crate) struct VecchiaLikelihood {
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

    /// The columns are the trend's functions, then `n_motions` motions of the outputs, then the outputs.
    fn into_terms(self, n_observations: f64, n_motions: usize) -> Terms {
        let outputs = self.products.nrows() - 1;
        let motions = outputs - n_motions..outputs;
        let moments = self.products.slice(s![..motions.start, outputs]).to_vec();
        let coefficients = solve_semidefinite(|a, b| self.products[(a, b)], &moments);
        let residual = coefficients.iter().map(|coefficient| -coefficient).chain(motions.clone().map(|_| 0.0));
        let residual: Array1<f64> = residual.chain([1.0]).collect();
        let form = |matrix: ndarray::ArrayView2<f64>| residual.dot(&matrix.dot(&residual));
        let size = self.information.nrows() + 1;
        let information = Array2::from_shape_fn((size, size), |entry| match entry {
            (0, 0) => 0.5 * n_observations,
            (0, k) | (k, 0) => 0.5 * self.log_determinant_derivatives[k - 1],
            (k, l) => self.information[(k - 1, l - 1)],
        });
        let mut terms = Terms {
            n_observations,
            log_determinant: self.log_determinant,
            quadratic: form(self.products.view()).max(0.0),
            coefficients,
            log_determinant_derivatives: self.log_determinant_derivatives.to_vec(),
            quadratic_derivatives: self.product_derivatives.outer_iter().map(form).collect(),
            information,
        };
        if n_motions > 0 {
            self.add_motions(&mut terms, motions, &residual);
        }
        terms
    }

    /// Puts the parameters behind the `motions` before the nugget. Their information is as in the exact likelihood.
    fn add_motions(&self, terms: &mut Terms, motions: Range<usize>, residual: &Array1<f64>) {
        let (nugget, variance) = (self.information.nrows(), terms.best_variance());
        let old_places = Vec::from_iter((0..nugget).chain(motions.clone().map(|_| 0)).chain([nugget]));
        let mut information = terms.information.select(Axis(0), &old_places).select(Axis(1), &old_places);
        for (place, motion) in (nugget..).zip(motions.clone()) {
            let with_residuals = self.products.row(motion).dot(residual);
            terms.log_determinant_derivatives.insert(place - 1, 0.0);
            terms.quadratic_derivatives.insert(place - 1, 2.0 * with_residuals);
            for (other, &old) in old_places.iter().enumerate() {
                let entry = if other == 0 {
                    -with_residuals
                } else if old == 0 {
                    2.0 * self.products[(motion, motions.start + other - nugget)]
                } else {
                    let derivative = self.product_derivatives.index_axis(Axis(0), old - 1);
                    0.5 * (derivative.row(motion).dot(residual) + derivative.column(motion).dot(residual))
                };
                (information[(place, other)], information[(other, place)]) = (entry / variance, entry / variance);
            }
        }
        terms.information = information;
    }
}

#[derive(Default)]
struct Workspace {
    members: Vec<usize>,
    gram: Gram,
    last_row: Vec<f64>,
    motions: Matrix,
    products: AxisProducts,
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

    /// `columns` are the trend's functions, then with `derivatives` any motions of the outputs, then the outputs.
    fn sum_blocks(&self, covariance: &Covariance, columns: &[&[f64]], derivatives: bool, job: &Job) -> Result<Terms> {
        let (n, metric) = (self.order.len(), covariance.metric());
        let kinds = covariance.kernel.kinds(self.sample.input_motions.is_some());
        let n_kernel_parameters = kinds.len() * metric.dim();
        let zeros = || Sums::zeros(columns.len(), if derivatives { n_kernel_parameters + 1 } else { 0 });
        // Each part keeps a matrix over the inputs, so with many inputs there are fewer parts.
        let n_parts = (8_000_000 / n_kernel_parameters.max(columns.len()).pow(2)).clamp(4, 64);
        let parts = job.map_ranges(n, n.div_ceil(n_parts).max(16), Workspace::default, |space, places| {
            let mut sums = zeros();
            for place in places {
                self.add_block(place, (covariance, &metric, &kinds), columns, space, &mut sums);
                job.check()?;
            }
            Ok(sums)
        })?;
        let n_motions = if derivatives { self.sample.output_motions.len() } else { 0 };
        Ok(parts.iter().fold(zeros(), Sums::merge).into_terms(n as f64, n_motions))
    }

    fn add_block(
        &self,
        place: usize,
        (covariance, metric, kinds): (&Covariance, &Metric, &[Kind]),
        columns: &[&[f64]],
        space: &mut Workspace,
        sums: &mut Sums,
    ) {
        let Workspace { members, gram, last_row, motions, products, whitened, dots } = space;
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
            let moving = self.sample.input_motions.as_ref();
            if let Some(all) = moving {
                metric.gather(members.iter().map(|&i| all.row(i)), all.row(self.order[place]), size, motions);
            }
            for axis in 0..metric.dim() {
                let motions = moving.map(|_| motions.column(axis));
                covariance.kernel.axis_products(axis, gram.derivative(axis), motions, last_row, None, products);
                for (block, &kind) in kinds.iter().enumerate() {
                    whitened.set_row(block * metric.dim() + axis, products.of(kind).1.iter().copied());
                }
            }
            let of_noise = members.iter().zip(&*last_row).map(|(&i, b)| covariance.noise(sites, i) * b);
            whitened.set_row(n_parameters - 1, of_noise);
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

    fn sample_mut(&mut self) -> &mut Sample {
        &mut self.sample
    }

    fn terms(&mut self, covariance: &Covariance, derivatives: bool, job: &Job) -> Result<Terms> {
        let Sample { sites, basis, output_motions, .. } = &self.sample;
        let sum = |basis: &[Vec<f64>], outputs: &[f64], derivatives: bool| {
            let motions = output_motions.iter().filter(|_| derivatives);
            let columns = Vec::from_iter(basis.iter().chain(motions).map(Vec::as_slice).chain([outputs]));
            self.sum_blocks(covariance, &columns, derivatives, job)
        };
        if !derivatives || basis.len() <= 1 {
            return sum(basis, &sites.means, derivatives);
        }
        // Derivatives for every pair of columns would grow with the cube of the inputs. A first pass finds the
        // trend, and then only its residuals need any.
        let coefficients = sum(basis, &sites.means, false)?.coefficients;
        let mut residuals = sites.means.clone();
        basis
            .iter()
            .zip(&coefficients)
            .for_each(|(column, coefficient)| add_scaled(&mut residuals, -coefficient, column));
        Ok(Terms { coefficients, ..sum(&[], &residuals, true)? })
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
        let basis = vec![vec![1.0; x.len()]];
        Sample::new(Sites { counts, sums_of_squares, ..Sites::single_runs(x, means) }, basis)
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
