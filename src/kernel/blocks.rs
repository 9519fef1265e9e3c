//! Correlation matrices and products with their derivatives.
//!
//! Points arrive scaled, a row to a point, as [`Metric::gather`](crate::data::Metric::gather) lays them out.

use std::ops::Range;

use super::family::Correlation;
use super::{Kernel, with_family};
use crate::Result;
use crate::linalg::Matrix;
use crate::runtime::Job;
use crate::simd::{Lanes, Simd, dispatch, is_wide};

/// Squared distances between one vector of `rows` from `i` and the `G` points of `columns` from `j`.
#[inline(always)]
fn squares<S: Simd, const G: usize>(simd: S, rows: Axes, i: usize, columns: Axes, j: usize) -> Lanes<S, G> {
    assert!(i + S::F64_LANES <= rows.stride && j + G <= columns.stride && rows.count == columns.count);
    let mut q = Lanes::<S, G>::splat(simd, 0.0);
    for axis in 0..rows.count {
        let (down, across) = (axis * rows.stride + i, axis * columns.stride + j);
        // SAFETY: an `Axes` holds `count` runs of `stride` values, and by the assertion each range ends within one.
        let (down, across) = unsafe {
            (rows.values.get_unchecked(down..down + S::F64_LANES), columns.values.get_unchecked(across..across + G))
        };
        let down = Lanes::<S>::load(simd, down);
        for c in 0..G {
            let difference = down - across[c];
            q.set_part(c, q.part(c).add_product(difference, difference));
        }
    }
    q
}

/// The coordinates of a set of points, axis by axis.
#[derive(Clone, Copy)]
struct Axes<'a> {
    values: &'a [f64],
    stride: usize,
    count: usize,
}

impl<'a> Axes<'a> {
    #[inline(always)]
    fn of(points: &'a Matrix) -> Self {
        let (stride, count) = (points.stride(), points.columns());
        Self { values: &points.values()[..stride * count], stride, count }
    }
}

/// Which part of a correlation matrix to compute.
struct Block<'a> {
    rows: &'a Matrix,
    columns: &'a Matrix,
    /// The columns to fill; the output starts at the first of them.
    span: Range<usize>,
    /// Skip the vectors that lie wholly above the diagonal.
    lower: bool,
}

impl Block<'_> {
    #[inline(always)]
    fn fill<S: Simd>(&self, simd: S, correlation: &impl Correlation, values: &mut [f64], slopes: Option<&mut [f64]>) {
        if is_wide(simd) {
            self.fill_in_groups::<S, 8>(simd, correlation, values, slopes);
        } else {
            self.fill_in_groups::<S, 4>(simd, correlation, values, slopes);
        }
    }

    /// Computes `G` columns together.
    #[inline(always)]
    fn fill_in_groups<S: Simd, const G: usize>(
        &self,
        simd: S,
        correlation: &impl Correlation,
        values: &mut [f64],
        mut slopes: Option<&mut [f64]>,
    ) {
        let (rows, columns) = (Axes::of(self.rows), Axes::of(self.columns));
        let stride = rows.stride;
        for j in self.span.clone().step_by(G) {
            let top = if self.lower { j } else { 0 };
            for i in (top..stride).step_by(S::F64_LANES) {
                let (value, slope) = correlation.at(squares::<S, G>(simd, rows, i, columns, j));
                let at = (j - self.span.start) * stride + i;
                for c in 0..G {
                    value.part(c).store(&mut values[at + c * stride..]);
                }
                if let Some(slopes) = &mut slopes {
                    for c in 0..G {
                        slope.part(c).store(&mut slopes[at + c * stride..]);
                    }
                }
            }
        }
    }
}

/// Writes the squared distances between two sets of points.
pub(crate) fn squared_distances(rows: &Matrix, columns: &Matrix, out: &mut Matrix) {
    struct Unchanged;
    impl Correlation for Unchanged {
        #[inline(always)]
        fn at<S: Simd, const N: usize>(&self, q: Lanes<S, N>) -> (Lanes<S, N>, Lanes<S, N>) {
            (q, q)
        }
    }
    out.reshape(rows.rows(), columns.rows());
    let block = Block { rows, columns, span: 0..columns.stride(), lower: false };
    dispatch!(|simd| block.fill(simd, &Unchanged, out.values_mut(), None));
}

impl Kernel {
    fn fill(&self, block: &Block, values: &mut [f64], slopes: Option<&mut [f64]>) {
        match slopes {
            None => with_family!(self, |simd, correlation| block.fill(simd, correlation, values, None)),
            Some(slopes) => with_family!(self, |simd, correlation| block.fill(simd, correlation, values, Some(slopes))),
        }
    }

    /// Writes the lower triangle of the correlations among `points`, and of their slopes if asked.
    pub fn among(&self, points: &Matrix, values: &mut Matrix, slopes: Option<&mut Matrix>) {
        let n = points.rows();
        values.reshape(n, n);
        let slopes = slopes.map(|slopes| {
            slopes.reshape(n, n);
            slopes.values_mut()
        });
        let block = Block { rows: points, columns: points, span: 0..points.stride(), lower: true };
        self.fill(&block, values.values_mut(), slopes);
    }

    /// [`among`](Self::among), in parallel, for many points.
    pub fn among_many(
        &self,
        points: &Matrix,
        values: &mut Matrix,
        slopes: Option<&mut Matrix>,
        job: &Job,
    ) -> Result<()> {
        const WIDTH: usize = 64;
        let (n, stride) = (points.rows(), points.stride().max(1));
        values.reshape(n, n);
        let mut slopes = slopes.map(|slopes| {
            slopes.reshape(n, n);
            slopes.values_mut().chunks_mut(WIDTH * stride)
        });
        let tasks = values.values_mut().chunks_mut(WIDTH * stride).enumerate();
        let tasks = tasks.map(|(i, values)| (i * WIDTH, values, slopes.as_mut().and_then(Iterator::next)));
        let fill = |_: &mut (), (first, values, slopes): (usize, &mut [f64], _)| {
            let span = first..stride.min(first + WIDTH);
            self.fill(&Block { rows: points, columns: points, span, lower: true }, values, slopes);
            Ok(())
        };
        job.map(tasks, || (), fill).map(drop)
    }

    /// Writes the correlations between two sets of points.
    pub fn between(&self, rows: &Matrix, columns: &Matrix, values: &mut Matrix) {
        values.reshape(rows.rows(), columns.rows());
        self.fill(&Block { rows, columns, span: 0..columns.stride(), lower: false }, values.values_mut(), None);
    }

    /// Writes (∂K/∂ log ℓ)·v to `product`, for the lengthscale of one `axis`. Both are padded, `v` with zeros.
    pub fn derivative_times(&self, points: &Matrix, slopes: &Matrix, axis: usize, v: &[f64], product: &mut [f64]) {
        dispatch!(|simd| derivative_times(simd, points.column(axis), slopes, v, product));
    }

    /// Σᵢⱼ Wᵢⱼ (∂K/∂ log ℓ)ᵢⱼ for the lengthscale of one `axis`, from the lower triangle of a symmetric W.
    pub fn derivative_trace(&self, points: &Matrix, slopes: &Matrix, axis: usize, weights: &Matrix) -> f64 {
        let (x, n) = (points.column(axis), points.rows());
        let column = |j: usize| -> f64 {
            let entries = x[j..n].iter().zip(&slopes.column(j)[j..]).zip(&weights.column(j)[j..]);
            entries.map(|((xi, slope), weight)| (xi - x[j]).powi(2) * slope * weight).sum()
        };
        2.0 * (0..n).map(column).sum::<f64>()
    }
}

/// Each entry below the diagonal blocks serves twice: for its own row, and for its mirror image.
#[inline(always)]
fn derivative_times<S: Simd>(simd: S, x: &[f64], slopes: &Matrix, v: &[f64], product: &mut [f64]) {
    const GROUP: usize = 4;
    let (stride, width) = (x.len(), S::F64_LANES);
    let (v, product) = (&v[..stride], &mut product[..stride]);
    product.fill(0.0);
    for j in (0..slopes.rows()).step_by(GROUP) {
        let top = j - j % width;
        let below = top + width.max(GROUP);
        let columns: [&[f64]; GROUP] = std::array::from_fn(|c| &slopes.column(j + c)[..stride]);
        let (across, weights) = (&x[j..j + GROUP], &v[j..j + GROUP]);
        let mut mirrored = [Lanes::<S>::splat(simd, 0.0); GROUP];
        for i in (top..stride).step_by(width) {
            let (down, mut sum) = (Lanes::<S>::load(simd, &x[i..]), Lanes::load(simd, &product[i..]));
            let mirror_weights = if i < below { down.constant(0.0) } else { Lanes::load(simd, &v[i..]) };
            for c in 0..GROUP {
                let difference = down - across[c];
                let entry = difference * difference * Lanes::load(simd, &columns[c][i..]);
                sum = sum.add_product(entry, entry.constant(weights[c]));
                mirrored[c] = mirrored[c].add_product(entry, mirror_weights);
            }
            sum.store(&mut product[i..]);
        }
        for c in 0..GROUP {
            product[j + c] += mirrored[c].sum();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Metric, Points};
    use crate::random::Random;
    use crate::simd::on_every_path;

    const SMOOTHNESSES: [f64; 8] = [0.3, 0.5, 1.2, 1.5, 2.5, 3.5, 4.5, f64::INFINITY];

    fn scaled(x: &Points, lengthscales: &[f64]) -> Matrix {
        let mut points = Matrix::default();
        Metric::new(lengthscales).gather(x.rows(), &[0.0; 3], x.len(), &mut points);
        points
    }

    fn full(kernel: &Kernel, x: &Points, lengthscales: &[f64]) -> Matrix {
        let (points, mut values) = (scaled(x, lengthscales), Matrix::default());
        kernel.between(&points, &points, &mut values);
        values
    }

    #[test]
    fn every_path_gives_the_scalar_correlations() {
        let (x, lengthscales) = (Random::new(0, "test").points(77, 3), [0.05, 0.7, 3.0]);
        for kernel in SMOOTHNESSES.map(Kernel::new) {
            let mut results = vec![];
            on_every_path(|| {
                let mut lower = Matrix::default();
                kernel.among(&scaled(&x, &lengthscales), &mut lower, None);
                results.extend([lower, full(&kernel, &x, &lengthscales)]);
            });
            let scalar = results.pop().unwrap();
            for (i, j) in (0..77).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                assert!(results.iter().all(|result| (result[(i, j)] - scalar[(i, j)]).abs() < 2e-15));
            }
        }
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let (n, lengthscales, step) = (21, [0.3, 0.7, 3.0], 1e-5f64);
        let x = Random::new(1, "test").points(n, 3);
        let v: Vec<f64> = (0..24).map(|i| if i < n { (i as f64).sin() } else { 0.0 }).collect();
        let mut outer = Matrix::zeros(n, n);
        (0..n * n).for_each(|at| outer[(at / n, at % n)] = v[at / n] * v[at % n]);
        for (kernel, axis) in SMOOTHNESSES.map(Kernel::new).iter().zip([0, 1, 2].into_iter().cycle()) {
            let [up, down] = [step, -step].map(|shift| {
                let mut moved = lengthscales;
                moved[axis] *= shift.exp();
                full(kernel, &x, &moved)
            });
            let expected: Vec<f64> =
                (0..n).map(|i| (0..n).map(|j| (up[(i, j)] - down[(i, j)]) / (2.0 * step) * v[j]).sum()).collect();
            on_every_path(|| {
                let (points, mut values, mut slopes) =
                    (scaled(&x, &lengthscales), Matrix::default(), Matrix::default());
                let mut product = [0.0; 24];
                kernel.among(&points, &mut values, Some(&mut slopes));
                kernel.derivative_times(&points, &slopes, axis, &v, &mut product);
                assert!(product.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-8), "{kernel:?}");
                let trace = kernel.derivative_trace(&points, &slopes, axis, &outer);
                assert!((trace - crate::linalg::dot(&expected, &v)).abs() < 1e-7);
            });
        }
    }
}
