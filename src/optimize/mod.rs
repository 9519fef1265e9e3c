//! Optimisers for hyperparameters.

mod damped;
mod fisher;
mod limited_memory;
mod quasi_newton;

pub(crate) use damped::Damped;
pub(crate) use fisher::{Score, Scored, fisher_scoring};
pub(crate) use limited_memory::descend;
pub(crate) use quasi_newton::QuasiNewton;

/// The lowest and the highest value of a parameter.
pub(crate) type Bounds = (f64, f64);
