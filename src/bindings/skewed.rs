//! The quantiles of a prediction that a warp has skewed.

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::convert::{Vector, argument, to_dict, to_record};
use crate::error::ensure;
use crate::prediction::{Level, Marginals, Moments, Part};
use crate::record::Record;
use crate::warp::OutputWarp;

#[pyclass(frozen, module = "emulant._native")]
pub(super) struct Skewed(pub Marginals);

fn part_state(part: &Part) -> Record {
    let column = |pick: fn(&Moments) -> f64| Vec::from_iter(part.rows.iter().map(pick));
    part.warp
        .state()
        .with("weight", &part.weight)
        .with("mean", &column(|row| row.mean))
        .with("latent_variance", &column(|row| row.latent_variance))
        .with("noise_variance", &column(|row| row.noise_variance))
}

fn restore(state: &Record) -> crate::Result<Marginals> {
    let part = |state: &Record| {
        let column = |name: &str| state.get::<Vec<f64>>(name);
        let variances = column("latent_variance")?.into_iter().zip(column("noise_variance")?);
        let rows =
            column("mean")?.into_iter().zip(variances).map(|(mean, (latent, noise))| Moments::new(mean, latent, noise));
        Ok(Part { weight: state.get("weight")?, warp: OutputWarp::restore(state)?, rows: rows.collect() })
    };
    let parts: Vec<Part> = state.children("parts")?.into_iter().map(part).collect::<crate::Result<_>>()?;
    let aligned = !parts.is_empty() && parts.iter().all(|part| part.rows.len() == parts[0].rows.len());
    ensure!(aligned, "the parts of the prediction differ in length");
    Ok(Marginals(parts))
}

#[pymethods]
impl Skewed {
    /// Pickling goes this way.
    #[new]
    fn from_state(state: &Bound<PyDict>) -> PyResult<Self> {
        Ok(Self(restore(&to_record(state)?)?))
    }

    fn __getnewargs__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyDict>,)> {
        Ok((to_dict(py, Record::default().with_children("parts", self.0.0.iter().map(part_state)))?,))
    }

    /// The quantile at a standard normal's `z`: of a new run, or without `noise` of the mean response.
    fn __call__<'py>(&self, py: Python<'py>, z: f64, noise: bool) -> Vector<'py> {
        let at = |row: usize| if noise { self.0.at(row, z) } else { self.0.response_at(row, z) };
        PyArray1::from_vec(py, py.detach(|| (0..self.0.len()).map(at).collect()))
    }
}

/// The levels that `Prediction.quantile` or `Prediction.interval` asks for.
pub(super) fn levels(name: &str, probability: &Bound<PyAny>) -> PyResult<Vec<Level>> {
    let probability = argument(name, probability)?;
    Ok(if name == "q" { vec![Level::quantile(probability)?] } else { Level::interval(probability)?.to_vec() })
}
