//! Predictive distributions: at each point alone, and jointly.

mod joint;
mod marginals;
mod pointwise;

pub use joint::JointPrediction;
pub(crate) use joint::{Conditional, Dependence, check_dense_size, check_sample_size};
pub(crate) use marginals::{Marginals, Part};
pub use pointwise::Prediction;
#[cfg(feature = "python")]
pub(crate) use pointwise::{Level, factors};
pub(crate) use pointwise::{Moments, normal_quantile};
pub(crate) use pointwise::{check_finite, finite_means};
