//! Optimisers for hyperparameters.

mod fisher;

pub(crate) use fisher::{Score, Scored, fisher_scoring};

/// The lowest and the highest value of a parameter.
pub(crate) type Bounds = (f64, f64);
