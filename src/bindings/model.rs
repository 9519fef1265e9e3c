//! Fitted models for Python. A method that concerns one output takes its number.

use std::path::PathBuf;

use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::convert::{Control, GivenOutputs, SiteArrays, Table, Vector, argument, site_arrays, to_dict, to_record};
use crate::data::Sites;
use crate::prediction::{check_dense_size, check_sample_size};
use crate::{Emulator, Error, Prediction};

type Names = Option<Vec<String>>;

#[pyclass(frozen, module = "emulant._native")]
pub(super) struct Model(crate::Model);

impl Model {
    fn emulator(&self, output: usize) -> PyResult<&Emulator> {
        self.0.emulators().get(output).ok_or_else(|| PyIndexError::new_err(format!("there is no output {output}")))
    }
}

/// The mean, the latent variance, the noise variance and the degrees of freedom.
fn to_arrays(py: Python<'_>, prediction: Prediction) -> [Vector<'_>; 4] {
    let Prediction { mean, latent_variance, noise_variance, degrees_of_freedom } = prediction;
    [mean, latent_variance, noise_variance, degrees_of_freedom].map(|values| values.into_pyarray(py))
}

fn lacks(emulator: &Emulator, what: &str) -> Error {
    Error::Unsupported(format!("the method {:?} has no {what}", emulator.kind()))
}

#[pymethods]
impl Model {
    /// Opens the contents of a model file. Pickling goes this way.
    #[new]
    fn from_bytes(py: Python, bytes: &[u8]) -> PyResult<Self> {
        Ok(Self(py.detach(|| crate::Model::from_bytes(bytes))?))
    }

    fn __getnewargs__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyBytes>,)> {
        Ok((PyBytes::new(py, &py.detach(|| self.0.to_bytes())?),))
    }

    #[staticmethod]
    fn fit(
        kind: &str,
        params: &Bound<PyDict>,
        x: PyReadonlyArray2<f64>,
        outputs: GivenOutputs,
        control: Control,
    ) -> PyResult<Self> {
        let (params, x, outputs) = (to_record(params)?, x.as_array(), outputs.views());
        let emulator =
            control.run(|runtime| Emulator::fit(kind, &params, Sites::new(x, outputs)?, &runtime.start()?))?;
        Ok(Self(emulator.into()))
    }

    /// One model with the outputs of all the `models`. `names` are those of the inputs and of the outputs.
    #[staticmethod]
    fn join(
        models: Vec<PyRef<Self>>,
        names: (Names, Names),
        output_axis: bool,
        notes: Option<String>,
    ) -> PyResult<Self> {
        let emulators = models.iter().flat_map(|model| model.0.emulators.clone()).collect();
        Ok(Self(crate::Model { emulators, input_names: names.0, output_names: names.1, output_axis, notes }.checked()?))
    }

    /// One output alone.
    fn select(&self, output: usize, notes: Option<String>) -> PyResult<Self> {
        let model = crate::Model::from(self.emulator(output)?.clone());
        let output_names = self.0.output_names.as_ref().map(|names| vec![names[output].clone()]);
        Ok(Self(crate::Model { input_names: self.0.input_names.clone(), output_names, notes, ..model }))
    }

    #[getter]
    fn n_outputs(&self) -> usize {
        self.0.emulators.len()
    }

    #[getter]
    fn output_axis(&self) -> bool {
        self.0.output_axis
    }

    #[getter]
    fn notes(&self) -> Option<String> {
        self.0.notes.clone()
    }

    /// Where each site first stands among the rows of the fit.
    fn first_rows(&self, output: usize) -> PyResult<Vec<u32>> {
        Ok(self.emulator(output)?.fitted().sites().first_rows.clone())
    }

    fn sites<'py>(&self, py: Python<'py>, output: usize) -> PyResult<SiteArrays<'py>> {
        Ok(site_arrays(py, self.emulator(output)?.fitted().sites()))
    }

    #[staticmethod]
    fn load(path: PathBuf, control: Control) -> PyResult<Self> {
        control.run(|runtime| crate::Model::read(&path, runtime)).map(Self)
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        Ok(py.detach(|| self.0.save(path))?)
    }

    #[getter]
    fn input_names(&self) -> Option<Vec<String>> {
        self.0.input_names.clone()
    }

    #[getter]
    fn output_names(&self) -> Option<Vec<String>> {
        self.0.output_names.clone()
    }

    fn kind(&self, output: usize) -> PyResult<&'static str> {
        Ok(self.emulator(output)?.kind())
    }

    fn params<'py>(&self, py: Python<'py>, output: usize) -> PyResult<Bound<'py, PyDict>> {
        to_dict(py, self.emulator(output)?.params())
    }

    fn attributes<'py>(&self, py: Python<'py>, output: usize) -> PyResult<Bound<'py, PyDict>> {
        let fitted = self.emulator(output)?.fitted();
        let sites = fitted.sites();
        let sizes = [("n_features_in", sites.x.dim()), ("n_runs", sites.n_runs()), ("n_sites", sites.len())];
        to_dict(py, sizes.iter().fold(fitted.attributes(), |record, (name, size)| record.with(name, size)))
    }

    fn predict<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Vector<'py>; 4]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        Ok(to_arrays(py, control.run(|runtime| emulator.predict_with(x, runtime))?))
    }

    fn predict_mean<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Vector<'py>; 1]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        let prediction = control.run(|runtime| {
            let (queries, job) = emulator.fitted().begin(x, runtime)?;
            Prediction::new(&emulator.fitted().means(&queries, &job)?)
        })?;
        Ok([prediction.mean.into_pyarray(py)])
    }

    fn predict_gradient<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Table<'py>; 1]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        Ok([control.run(|runtime| emulator.predict_gradient(x, runtime))?.into_pyarray(py)])
    }

    /// The joint mean, and the covariance if it is asked for.
    fn predict_joint<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        covariance: bool,
        control: Control,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        if covariance {
            check_dense_size(x.nrows())?;
        }
        let (mean, covariance) = control.run(|runtime| {
            let joint = emulator.predict_joint(x, runtime)?;
            Ok((joint.mean().clone(), covariance.then(|| joint.covariance(true)).transpose()?))
        })?;
        Ok([mean.into_pyarray(py).into_any()]
            .into_iter()
            .chain(covariance.map(|matrix| matrix.into_pyarray(py).into_any()))
            .collect())
    }

    /// The lengthscale, the nugget and the scale at each row.
    fn local_parameters<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Vector<'py>; 3]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        let local = control.run(|runtime| match emulator {
            Emulator::Induced(model) => model.local_parameters(x, runtime),
            Emulator::Local(model) => model.local_parameters(x, runtime),
            _ => Err(lacks(emulator, "local parameters")),
        })?;
        Ok([local.lengthscale, local.nugget, local.scale].map(|values| values.into_pyarray(py)))
    }

    /// The rows, the numbers of candidates and the variances.
    fn local_design(
        &self,
        output: usize,
        target: Vec<f64>,
        control: Control,
    ) -> PyResult<(Vec<usize>, Vec<usize>, Vec<f64>)> {
        let emulator = self.emulator(output)?;
        let design = control.run(|runtime| match emulator {
            Emulator::Local(model) => model.local_design(&target, runtime),
            _ => Err(lacks(emulator, "local design")),
        })?;
        Ok((design.indices, design.n_candidates, design.variance))
    }

    fn inducing_points<'py>(
        &self,
        py: Python<'py>,
        output: usize,
        target: Vec<f64>,
        control: Control,
    ) -> PyResult<Table<'py>> {
        let emulator = self.emulator(output)?;
        let points = control.run(|runtime| match emulator {
            Emulator::Induced(model) => model.inducing_points(&target, runtime),
            _ => Err(lacks(emulator, "inducing points")),
        })?;
        Ok(points.into_pyarray(py))
    }

    /// The trend, the local adjustment and the volatility at each row.
    fn predict_components<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Vector<'py>; 3]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        let parts = control.run(|runtime| match emulator {
            Emulator::Composite(model) => model.predict_components(x, runtime),
            _ => Err(lacks(emulator, "components")),
        })?;
        Ok([parts.trend, parts.local, parts.volatility].map(|values| values.into_pyarray(py)))
    }

    fn leave_one_out<'py>(&self, py: Python<'py>, output: usize, control: Control) -> PyResult<[Vector<'py>; 4]> {
        let emulator = self.emulator(output)?;
        let prediction = control.run(|runtime| match emulator {
            Emulator::Composite(model) => model.leave_one_out(runtime),
            _ => Err(lacks(emulator, "leave-one-out predictions")),
        })?;
        Ok(to_arrays(py, prediction))
    }

    fn sample<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        n_samples: &Bound<PyAny>,
        seed: &Bound<PyAny>,
        noise: bool,
        control: Control,
    ) -> PyResult<[Table<'py>; 1]> {
        let (py, emulator, x) = (x.py(), self.emulator(output)?, x.as_array());
        let (n_samples, seed) = (argument("n_samples", n_samples)?, argument::<u32>("random_state", seed)?);
        check_sample_size(x.nrows().saturating_mul(self.n_outputs()), n_samples)?;
        // Each output draws from a stream of its own.
        let seed = seed.wrapping_add((output as u32).wrapping_mul(0x9E37_79B9));
        Ok([control
            .run(|runtime| emulator.predict_joint(x, runtime)?.sample(n_samples, seed, noise))?
            .into_pyarray(py)])
    }
}
