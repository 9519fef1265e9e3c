//! Latin hypercubes whose points keep apart.

use super::squared_distance;
use crate::Result;
use crate::data::Points;
use crate::random::Random;
use crate::runtime::Job;

/// A swap costs time in proportion to the points, so beyond this many too few could be tried to matter.
const MOST_OPTIMISED: usize = 5_000;
/// The coordinates that the search may read: about a second's work.
const BUDGET: usize = 300_000_000;
const SWAPS_PER_COORDINATE: usize = 100;

/// `n` points at the centres of a Latin hypercube's cells.
///
/// Two points swap one coordinate whenever that lowers the sum over pairs of distance⁻¹⁶, a smooth stand-in for the
/// least distance (Morris and Mitchell 1995). The first of the two is the most crowded of a few.
pub(super) fn spread_out(n: usize, dim: usize, seed: u32, job: &Job) -> Result<Points> {
    let mut random = Random::new(seed, "hypercube");
    let center = |u: &f64| ((u * n as f64).floor().min(n as f64 - 1.0) + 0.5) / n as f64;
    let mut x: Vec<Vec<f64>> =
        random.latin_hypercube(n, dim).rows().map(|row| row.iter().map(center).collect()).collect();
    if dim > 1 && (3..=MOST_OPTIMISED).contains(&n) {
        let repulsion = |square: f64| square.recip().powi(8);
        let crowding_of = |x: &[Vec<f64>], i: usize| {
            (0..n).filter(|&j| j != i).map(|j| repulsion(squared_distance(&x[i], &x[j]))).sum::<f64>()
        };
        let mut crowding = job.map(0..n, || (), |(), i| Ok(crowding_of(&x, i)))?;
        let mut pick = |count: usize| (random.uniform() * count as f64) as usize;
        let mut changes = vec![0.0; n];
        for _ in 0..(SWAPS_PER_COORDINATE * n * dim).min(BUDGET / (n * (2 * dim + 20))) {
            let a = (0..2 + n / 100).map(|_| pick(n)).max_by(|&i, &j| crowding[i].total_cmp(&crowding[j])).unwrap_or(0);
            let (b, k) = ((a + 1 + pick(n - 1)) % n, pick(dim));
            for j in 0..n {
                let shift = (x[b][k] - x[j][k]).powi(2) - (x[a][k] - x[j][k]).powi(2);
                let change = |i: usize, shift: f64| {
                    let square = squared_distance(&x[i], &x[j]);
                    repulsion(square + shift) - repulsion(square)
                };
                changes[j] = if j == a || j == b { 0.0 } else { change(a, shift) + change(b, -shift) };
            }
            if changes.iter().sum::<f64>() < 0.0 {
                (x[a][k], x[b][k]) = (x[b][k], x[a][k]);
                crowding.iter_mut().zip(&changes).for_each(|(crowding, change)| *crowding += change);
                (crowding[a], crowding[b]) = (crowding_of(&x, a), crowding_of(&x, b));
            }
            job.check()?;
        }
    }
    Ok(Points::new(dim, x.concat()))
}
