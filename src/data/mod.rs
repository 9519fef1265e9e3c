//! Checked runs: points, replicates collapsed to sites, and the scaling of inputs.

mod metric;
mod points;
mod sites;

pub(crate) use metric::Metric;
pub(crate) use points::{Points, check_values};
pub(crate) use sites::{Outputs, Sites};
