//! Predictive distributions: at each point alone, and jointly.

mod joint;
mod pointwise;

pub use joint::JointPrediction;
pub(crate) use joint::{Conditional, Dependence, check_dense_size};
pub(crate) use pointwise::Moments;
pub use pointwise::Prediction;
#[cfg(feature = "python")]
pub(crate) use {joint::check_sample_size, pointwise::interval_factors};
