//! The factor on predictive variances that best matches held-out errors.

/// With fewer sites, the held-out errors say too little.
pub(crate) const LEAST_HELD_OUT: usize = 10;

/// A squared error, with the parts of its predicted variance that the factor is to scale and to leave.
pub(crate) struct HeldOut {
    pub squared_error: f64,
    pub scaled: f64,
    pub fixed: f64,
}

/// The best factor and its loss: twice the negative log score, with a prior that keeps the factor near 1 where the
/// errors can't determine it.
pub(crate) fn best_factor(errors: &[HeldOut]) -> (f64, f64) {
    let loss = |log_factor: f64| {
        let factor = log_factor.exp();
        let each = errors.iter().map(|error| {
            let variance = factor * error.scaled + error.fixed;
            variance.ln() + error.squared_error / variance
        });
        (log_factor, each.sum::<f64>() + log_factor * log_factor)
    };
    let best_near = |best: (f64, f64), (step, reach): (f64, i32)| {
        let grid = (-reach..=reach).map(|i| loss(best.0 + f64::from(i) * step));
        grid.fold(best, |best, next| if next.1 < best.1 { next } else { best })
    };
    let (log_factor, loss) =
        [(4.0, 6), (1.0, 3), (0.25, 3), (0.06, 3), (0.015, 3)].into_iter().fold(loss(0.0), best_near);
    (log_factor.exp(), loss)
}
