//! Fitted models for Python. A method that concerns one output takes its number.

use std::path::PathBuf;

use numpy::{IntoPyArray, PyReadonlyArray2};
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::convert::{Control, GivenOutputs, Table, Vector, argument, to_dict, to_record};
use super::skewed::Skewed;
use crate::data::Runs;
use crate::models::begin;
use crate::pipeline::Method;
use crate::prediction::{check_dense_size, check_sample_size};
use crate::selection::{Choice, fit_named, refit};
use crate::warp::Warps;
use crate::{AutoParams, Emulator, Error, Pipeline, Prediction, Result, Runtime};

type Names = Option<Vec<String>>;

#[pyclass(frozen, module = "emulant._native")]
pub(super) struct Model(crate::Model);

impl Model {
    fn emulator(&self, output: usize) -> PyResult<&Emulator> {
        self.0.emulators().get(output).ok_or_else(|| PyIndexError::new_err(format!("there is no output {output}")))
    }

    /// Runs `work` on the emulator of `output`. Errors call columns by their names.
    fn run<T: Send>(
        &self,
        output: usize,
        control: Control,
        work: impl FnOnce(&Emulator, &Runtime) -> Result<T> + Send,
    ) -> PyResult<T> {
        let emulator = self.emulator(output)?;
        control.run(|runtime| work(emulator, runtime).map_err(|error| self.0.naming(error, output)))
    }

    /// `model`, of one output, with the names that this one has for its inputs and for that `output`.
    fn named_alike(&self, model: crate::Model, output: usize) -> Self {
        let output_names = self.0.output_names.as_ref().map(|names| vec![names[output].clone()]);
        Self(crate::Model { input_names: self.0.input_names.clone(), output_names, ..model })
    }
}

/// The mean, the latent variance, the noise variance and the degrees of freedom; and the quantiles if they are skewed.
type Distribution<'py> = ([Vector<'py>; 4], Option<Skewed>);

fn to_arrays(py: Python<'_>, prediction: Prediction) -> Distribution<'_> {
    let Prediction { mean, latent_variance, noise_variance, degrees_of_freedom, skewed } = prediction;
    (
        [mean, latent_variance, noise_variance, degrees_of_freedom].map(|values| values.into_pyarray(py)),
        skewed.map(Skewed),
    )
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

    /// `names` are those of the inputs and of the output, for errors.
    #[staticmethod]
    fn fit(
        kind: &str,
        params: &Bound<PyDict>,
        x: PyReadonlyArray2<f64>,
        outputs: GivenOutputs,
        names: (Names, Option<String>),
        control: Control,
    ) -> PyResult<Self> {
        let (params, x, outputs) = (to_record(params)?, x.as_array(), outputs.views());
        let fit = |runtime: &Runtime| -> Result<crate::Model> {
            if kind == "auto" {
                return AutoParams::from_record(&params)?.fit_outputs(x, outputs, runtime).map(Into::into);
            }
            let (method, warps) = (Method::new(kind, &params)?, Warps::from_record(&params)?);
            fit_named(&method, &warps, Runs::new(x, outputs)?, &runtime.start()?).map(Into::into)
        };
        control.run(|runtime| fit(runtime).map_err(|error| error.named(names.0.as_deref(), names.1.as_ref()))).map(Self)
    }

    /// One output, fitted again without some of its sites.
    fn without(&self, output: usize, sites: Vec<usize>, control: Control) -> PyResult<Self> {
        let automatic = self.automatic();
        let model =
            self.run(output, control, |emulator, runtime| refit(emulator, automatic, &sites, &runtime.start()?))?;
        Ok(self.named_alike(model, output))
    }

    /// One model with the outputs of all the `models`. `names` are those of the inputs and of the outputs.
    #[staticmethod]
    fn join(models: Vec<PyRef<Self>>, names: (Names, Names), output_axis: bool) -> PyResult<Self> {
        let emulators = models.iter().flat_map(|model| model.0.emulators.clone()).collect();
        let choices =
            models.iter().map(|model| model.0.choices.clone()).collect::<Option<Vec<_>>>().map(|all| all.concat());
        Ok(Self(
            crate::Model { emulators, input_names: names.0, output_names: names.1, output_axis, choices }.checked()?,
        ))
    }

    /// One output alone.
    fn select(&self, output: usize) -> PyResult<Self> {
        let model = crate::Model::from(self.emulator(output)?.clone());
        let choices = self.0.choices.as_ref().map(|choices| vec![choices[output].clone()]);
        Ok(self.named_alike(crate::Model { choices, ..model }, output))
    }

    /// The heaviest member of one output's blend, alone and with no record of the choice.
    fn heaviest(&self, output: usize) -> PyResult<Self> {
        let emulator = match self.emulator(output)? {
            Emulator::Pipeline(blend) => Pipeline::single(blend.runs.clone(), blend.members[0].clone()).into(),
            core => core.clone(),
        };
        Ok(self.named_alike(emulator.into(), output))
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
    fn automatic(&self) -> bool {
        self.0.choices.is_some()
    }

    /// How the emulator was chosen. Empty unless that was automatic.
    fn choice<'py>(&self, py: Python<'py>, output: usize) -> PyResult<Bound<'py, PyDict>> {
        let choice = self.0.choices.as_ref().and_then(|choices| choices.get(output));
        to_dict(py, choice.map(Choice::state).unwrap_or_default())
    }

    /// The least and the greatest value of each input at the runs, and whether any output sees it on a log scale.
    fn input_ranges(&self) -> PyResult<(Vec<f64>, Vec<f64>, Vec<bool>)> {
        let (low, high) = self.emulator(0)?.sites().x.bounds();
        let is_log = |k: usize| low[k] > 0.0 && self.0.emulators.iter().any(|each| each.input_warp().is_logarithmic(k));
        let logs = (0..low.len()).map(is_log).collect();
        Ok((low, high, logs))
    }

    fn sites<'py>(&self, py: Python<'py>, output: usize) -> PyResult<Bound<'py, PyDict>> {
        to_dict(
            py,
            match self.emulator(output)? {
                Emulator::Pipeline(pipeline) => pipeline.runs.state(),
                core => core.sites().state(),
            },
        )
    }

    /// What the heaviest member does to each input and to the output, in words.
    fn warps_in_words(&self, output: usize) -> PyResult<(Vec<String>, String)> {
        let emulator = self.emulator(output)?;
        Ok((emulator.input_warp().in_words(), emulator.output_warp().in_words()))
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
        let emulator = self.emulator(output)?;
        to_dict(py, emulator.method().to_record().joined(emulator.warps().to_record()))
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
    ) -> PyResult<Distribution<'py>> {
        let (py, x) = (x.py(), x.as_array());
        Ok(to_arrays(py, self.run(output, control, |emulator, runtime| emulator.predict_with(x, runtime))?))
    }

    fn predict_mean<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Vector<'py>; 1]> {
        let (py, x) = (x.py(), x.as_array());
        let means = self.run(output, control, |emulator, runtime| {
            let (queries, job) = begin(emulator.sites(), x, runtime)?;
            emulator.predicts().means_alone(&queries, &job)
        })?;
        Ok([means.into_pyarray(py)])
    }

    fn predict_gradient<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        control: Control,
    ) -> PyResult<[Table<'py>; 1]> {
        let (py, x) = (x.py(), x.as_array());
        Ok([self.run(output, control, |emulator, runtime| emulator.predict_gradient(x, runtime))?.into_pyarray(py)])
    }

    /// The joint mean, and the covariance if it is asked for.
    fn predict_joint<'py>(
        &self,
        output: usize,
        x: PyReadonlyArray2<'py, f64>,
        covariance: bool,
        control: Control,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let (py, x) = (x.py(), x.as_array());
        if covariance {
            check_dense_size(x.nrows())?;
        }
        let (mean, covariance) = self.run(output, control, |emulator, runtime| {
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
        let (py, x) = (x.py(), x.as_array());
        let local =
            self.run(output, control, |emulator, runtime| match (emulator.core(), emulator.core_queries(x)?.view()) {
                (Emulator::Induced(model), x) => model.local_parameters(x, runtime),
                (Emulator::Local(model), x) => model.local_parameters(x, runtime),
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
        let design = self.run(output, control, |emulator, runtime| match emulator.core() {
            Emulator::Local(model) => model.local_design(&emulator.core_target(&target)?, runtime),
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
        let points = self.run(output, control, |emulator, runtime| match emulator.core() {
            Emulator::Induced(model) => {
                Ok(emulator.user_points(model.inducing_points(&emulator.core_target(&target)?, runtime)?))
            }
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
        let (py, x) = (x.py(), x.as_array());
        let parts = self.run(output, control, |emulator, runtime| match emulator.core() {
            Emulator::Composite(model) => model.predict_components(emulator.core_queries(x)?.view(), runtime),
            _ => Err(lacks(emulator, "components")),
        })?;
        Ok([parts.trend, parts.local, parts.volatility].map(|values| values.into_pyarray(py)))
    }

    fn leave_one_out<'py>(&self, py: Python<'py>, output: usize, control: Control) -> PyResult<Distribution<'py>> {
        let prediction = self.run(output, control, |emulator, runtime| match emulator.core() {
            Emulator::Composite(model) => emulator.user_prediction(model.leave_one_out(runtime)?, &runtime.start()?),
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
        let (py, x) = (x.py(), x.as_array());
        let (n_samples, seed) = (argument("n_samples", n_samples)?, argument::<u32>("random_state", seed)?);
        check_sample_size(x.nrows().saturating_mul(self.n_outputs()), n_samples)?;
        // Each output draws from a stream of its own.
        let seed = seed.wrapping_add((output as u32).wrapping_mul(0x9E37_79B9));
        Ok([self
            .run(output, control, |emulator, runtime| {
                emulator.predict_joint(x, runtime)?.sample(n_samples, seed, noise)
            })?
            .into_pyarray(py)])
    }
}
