//! The weights and the calibration of a blend.

use super::left_out::{pooled, scored};
use crate::data::Runs;
use crate::prediction::Marginals;
use crate::stationary::{HeldOut, best_factor};

/// A model whose loss is a fifth higher has about half the weight. Sharper weights follow the luck of the sample.
const SHARPNESS: i32 = 4;
/// A model with less than this share of the best one's weight is left out.
const LEAST_WEIGHT: f64 = 0.03;
/// In the calibration an error counts as at most this many standard deviations, so that no single run decides it.
const FARTHEST: f64 = 4.0;

/// A weight for each of the `losses`. They sum to one.
pub(super) fn weights(losses: &[f64]) -> Vec<f64> {
    let least = losses.iter().copied().fold(f64::MAX, f64::min);
    let relative = |loss: &f64| (least / loss).powi(SHARPNESS);
    let kept =
        Vec::from_iter(losses.iter().map(relative).map(|weight| if weight < LEAST_WEIGHT { 0.0 } else { weight }));
    let total: f64 = kept.iter().sum();
    kept.iter().map(|weight| weight / total).collect()
}

/// The factor on the latent variances of a blend, from the distributions that it gives the sites when `left_out`.
///
/// Averaging quantiles averages the members' spreads, while their errors partly cancel. The weights were chosen on
/// the same errors, so only half of the correction is taken.
pub(super) fn calibration(left_out: &Marginals, runs: &Runs) -> f64 {
    let describe = |site: usize| {
        let squares = Vec::from_iter(scored(runs.at(site)).map(|y| normal_score(left_out, site, y).powi(2)));
        let (latent_share, noise_share) = left_out.shares(site);
        HeldOut {
            squared_error: squares.iter().sum::<f64>() / squares.len() as f64,
            scaled: latent_share,
            fixed: noise_share / pooled(runs, site),
        }
    };
    best_factor(&Vec::from_iter((0..left_out.len()).map(describe))).0.sqrt()
}

/// The standard normal quantile at the level of `y`, by bisection.
fn normal_score(marginals: &Marginals, row: usize, y: f64) -> f64 {
    let halve = |z: f64, step: i32| z + (FARTHEST / 2f64.powi(step)).copysign(y - marginals.at(row, z));
    (1..=10).fold(0.0, halve)
}
