//! Many outputs as one: a basis of curves, and models of each run's scores in it.
//!
//! A run's outputs are a centre, plus its score on each component times that component's curve, plus what the basis
//! leaves out. The scores are independent of one another. Each is predicted by a blend of sources: a model of its own,
//! kernels that are shared with others, or nothing but its variance.

mod basis;
mod blend;
mod calibrate;
mod draws;
mod fit;
mod gaps;
mod output;
mod predict;
mod shared;
mod source;
mod state;
mod table;
mod update;

use std::sync::Arc;

pub(crate) use gaps::spread_over;
use ndarray::{Array1, Array2, Axis};
pub use output::JointOutput;
pub use predict::{OutputCovariance, Predictions};
use source::Sources;
pub(crate) use table::Table;

#[derive(Clone, Debug)]
pub(crate) struct Joint {
    table: Table,
    sources: Arc<Sources>,
    center: Array1<f64>,
    /// A row for each component, whose scores have variance one.
    loadings: Array2<f64>,
    /// The variance that the basis leaves out of each output.
    leftover: Array1<f64>,
    /// A factor on all the variances of each output.
    calibration: Array1<f64>,
    /// The score, the RMSE and the coverage of each output at held-out sites, a row to each. NaN where unknown.
    held_out: Array2<f64>,
    n_held_out: usize,
}

impl Joint {
    pub fn n_outputs(&self) -> usize {
        self.center.len()
    }

    /// The model of `only` these outputs.
    pub fn narrowed(&self, only: &[usize]) -> Self {
        Self {
            table: self.table.narrowed(only),
            sources: self.sources.clone(),
            center: self.center.select(Axis(0), only),
            loadings: self.loadings.select(Axis(1), only),
            leftover: self.leftover.select(Axis(0), only),
            calibration: self.calibration.select(Axis(0), only),
            held_out: self.held_out.select(Axis(1), only),
            n_held_out: self.n_held_out,
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }
}
