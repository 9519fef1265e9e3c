//! Stand-ins for missing outputs, so that every run has scores. No held-out error is measured on them.

use ndarray::{Array1, Array2, ArrayView2, Axis, concatenate, s};

use super::Table;
use super::basis::{Centered, TILE};
use crate::Result;
use crate::data::Points;
use crate::linalg::solve_semidefinite;
use crate::random::Random;
use crate::runtime::Job;
use crate::selection::Recipe;

/// Up to this many outputs, each one's own model fills its gaps. Of more, the other outputs of the run do.
pub(crate) const FEW_OUTPUTS: usize = 32;
/// The rank grows through these, so that no component learns the gaps before the large ones have filled them.
const RANKS: [usize; 11] = [1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 32];
const SWEEPS: usize = 4;
/// A rank needs so many observed values for each of its parameters.
const VALUES_A_PARAMETER: usize = 2;

/// The outputs with no gaps in the rows in use, unless they had none.
pub(super) fn filled(table: &Table, recipe: &Recipe, job: &Job) -> Result<Option<Array2<f64>>> {
    if table.rows.iter().all(|&row| table.y.row(row).iter().all(|value| !value.is_nan())) {
        return Ok(None);
    }
    let (mut y, k) = (Array2::clone(&table.y), table.y.ncols());
    if k <= FEW_OUTPUTS {
        let all = Points::checked("X", table.x.view())?;
        for output in (0..k).filter(|&output| table.observed(output).len() < table.rows.len()) {
            let gaps = Vec::from_iter(table.rows.iter().copied().filter(|&row| y[(row, output)].is_nan()));
            let model = recipe.fit(table.runs_of(table.y.column(output))?, job)?.emulator;
            let means = model.predicts().means_alone(&all.select(&gaps), job)?;
            gaps.into_iter().zip(means).for_each(|(row, mean)| y[(row, output)] = mean);
        }
        return Ok(Some(y));
    }
    let rows = table.sorted_rows();
    let centered = Centered::new(table.y.view(), &rows);
    let (scores, loadings) = factors(&centered.tile(&rows, 0..k), job)?;
    for (&row, scores) in rows.iter().zip(scores.rows()) {
        for (output, value) in y.row_mut(row).iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            *value = centered.center[output] + centered.units[output] * scores.dot(&loadings.row(output));
        }
    }
    Ok(Some(y))
}

/// For each row of `values`, the coefficients of the columns of `design` that fit its observed entries. The prior takes
/// them as independent, with these `penalties`.
fn regress(
    values: ArrayView2<f64>,
    design: ArrayView2<f64>,
    penalties: &Array1<f64>,
    job: &Job,
) -> Result<Array2<f64>> {
    let (whole, mut found) = (design.t().dot(&design), Array2::zeros((values.nrows(), design.ncols())));
    let size = (TILE * TILE / values.ncols()).clamp(4, TILE);
    let tasks = values.axis_chunks_iter(Axis(0), size).zip(found.axis_chunks_iter_mut(Axis(0), size));
    job.map(
        tasks,
        || (),
        |(), (values, mut found)| {
            let moments = values.mapv(|value| if value.is_nan() { 0.0 } else { value }).dot(&design);
            for (i, values) in values.rows().into_iter().enumerate() {
                let unseen = design.select(Axis(0), &Vec::from_iter((0..values.len()).filter(|&j| values[j].is_nan())));
                let mut products = &whole - &unseen.t().dot(&unseen);
                products.diag_mut().scaled_add(1.0, penalties);
                found
                    .row_mut(i)
                    .assign(&Array1::from(solve_semidefinite(|a, b| products[(a, b)], &moments.row(i).to_vec())));
            }
            Ok(())
        },
    )?;
    Ok(found)
}

/// Scores and loadings, a row to each run and to each output, whose products fit the observed `values`. The first score
/// is always one. They come from least squares on each side in turn, with the residual variance as the noise.
fn factors(values: &Array2<f64>, job: &Job) -> Result<(Array2<f64>, Array2<f64>)> {
    let ((n, k), mut random) = (values.dim(), Random::new(0, "gaps"));
    let n_observed = values.iter().filter(|value| !value.is_nan()).count();
    let (mut scores, mut loadings) = (Array2::ones((n, 1)), Array2::zeros((k, 1)));
    let mut residuals = values.clone();
    for rank in RANKS
        .into_iter()
        .filter(|rank| VALUES_A_PARAMETER * rank * (n + k - rank.min(&n.min(k))) < n_observed && *rank < n)
    {
        // New components start from the residuals, by steps of the power method.
        residuals.mapv_inplace(|value| if value.is_nan() { 0.0 } else { value });
        let mut fresh = Array2::from_shape_simple_fn((n, rank + 1 - scores.ncols()), || random.normal());
        for _ in 0..2 {
            fresh = residuals.dot(&residuals.t().dot(&fresh));
            fresh /= fresh.std(0.0).max(f64::MIN_POSITIVE);
        }
        scores = concatenate![Axis(1), scores, fresh];
        let mut noise = residuals.pow2().sum() / n_observed as f64;
        for _ in 0..SWEEPS {
            whiten(&mut scores);
            loadings =
                regress(values.t(), scores.view(), &Array1::from_shape_fn(rank + 1, |j| 0.1 * f64::from(j > 0)), job)?;
            let about_levels = values - &loadings.column(0);
            let found =
                regress(about_levels.view(), loadings.slice(s![.., 1..]), &Array1::from_elem(rank, noise), job)?;
            scores.slice_mut(s![.., 1..]).assign(&found);
            residuals = values - scores.dot(&loadings.t());
            let squares: f64 = residuals.iter().filter(|value| !value.is_nan()).map(|value| value * value).sum();
            noise = squares / (n_observed - rank * (n + k - rank)) as f64;
        }
    }
    Ok((scores, loadings))
}

/// Makes the columns orthogonal, each with mean square one unless nothing is left of it.
fn whiten(scores: &mut Array2<f64>) {
    super::basis::orthonormalize(scores.view_mut().reversed_axes());
    *scores *= (scores.nrows() as f64).sqrt();
}
