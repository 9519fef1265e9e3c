//! Checked runs: points, replicates collapsed to sites, and the scaling of inputs.

mod kinds;
mod merge;
mod metric;
mod points;
mod runs;
mod sites;

pub(crate) use kinds::Category;
pub use kinds::Input;
pub(crate) use merge::Places;
pub(crate) use metric::Metric;
pub(crate) use points::{MAX_MAGNITUDE, Points, check_values};
pub(crate) use runs::Runs;
pub(crate) use sites::{Outputs, Sites};
