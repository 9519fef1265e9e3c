//! The model file. `docs/model-file.md` describes the format.

mod atomic;
mod container;

use std::path::Path;

use ndarray::ArrayView2;

use crate::data::Sites;
use crate::error::ensure;
use crate::models::for_each_model;
use crate::record::Record;
use crate::{Emulator, Error, Prediction, Result, Runtime};

/// What a model file holds: an emulator for each output, and the names of the columns where they are known.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) emulators: Vec<Emulator>,
    pub(crate) input_names: Option<Vec<String>>,
    pub(crate) output_names: Option<Vec<String>>,
    /// Whether Python gives results an axis for the outputs, even if there is only one.
    pub(crate) output_axis: bool,
    /// Text that Python keeps with the model: how it was chosen.
    pub(crate) notes: Option<String>,
}

impl<T: Into<Emulator>> From<T> for Model {
    fn from(emulator: T) -> Self {
        Self {
            emulators: vec![emulator.into()],
            input_names: None,
            output_names: None,
            output_axis: false,
            notes: None,
        }
    }
}

impl Model {
    /// Names the input columns, so that Python and the command line can match tables by name.
    pub fn with_input_names(self, names: Vec<String>) -> Result<Self> {
        Self { input_names: Some(names), ..self }.checked()
    }

    /// Names the outputs.
    pub fn with_output_names(self, names: Vec<String>) -> Result<Self> {
        Self { output_names: Some(names), ..self }.checked()
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let Some(n_inputs) = self.emulators.first().map(Emulator::n_inputs) else {
            return Err(Error::Input("there are no outputs; give at least one".into()));
        };
        ensure!(self.output_axis || self.emulators.len() == 1, "several outputs have no axis");
        ensure!(self.emulators.iter().all(|emulator| emulator.n_inputs() == n_inputs), "the outputs differ in inputs");
        for (what, names, count) in
            [("input", &self.input_names, n_inputs), ("output", &self.output_names, self.emulators.len())]
        {
            let given = names.as_ref().map_or(count, Vec::len);
            ensure!(given == count, "there are {given} {what} names for {count} {what}s; give one to each");
        }
        Ok(self)
    }

    /// The emulator of each output.
    pub fn emulators(&self) -> &[Emulator] {
        &self.emulators
    }

    /// The names of the input columns, in the order that `predict` takes them.
    pub fn input_names(&self) -> Option<&[String]> {
        self.input_names.as_deref()
    }

    /// The names of the outputs.
    pub fn output_names(&self) -> Option<&[String]> {
        self.output_names.as_deref()
    }

    /// Predicts the only output at each row of `x`.
    pub fn predict(&self, x: ArrayView2<f64>) -> Result<Prediction> {
        match &self.emulators[..] {
            [only] => only.predict(x),
            many => Err(Error::Unsupported(format!(
                "the model has {} outputs; predict with each of emulators()",
                many.len()
            ))),
        }
    }

    /// The contents of the model's file.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let describe = |emulator: &Emulator| {
            Record::default()
                .with("kind", &emulator.kind().to_owned())
                .with_child("params", emulator.params())
                .with_child("sites", emulator.fitted().sites().state())
                .with_child("state", emulator.fitted().state())
        };
        let names = Record::default()
            .with("input_names", &self.input_names)
            .with("output_names", &self.output_names)
            .with("output_axis", &self.output_axis)
            .with("notes", &self.notes);
        container::encode(&names.with_children("emulators", self.emulators.iter().map(describe)))
    }

    /// Opens the contents of a model file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::decode(bytes, &Runtime::default())
    }

    /// Writes the model to `path`. The file there is replaced whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        atomic::write(path, &self.to_bytes()?).map_err(|source| Error::Io { path: path.into(), source })
    }

    pub(crate) fn decode(bytes: &[u8], runtime: &Runtime) -> Result<Self> {
        let (contents, job) = (container::decode(bytes)?, runtime.start()?);
        job.begin("loading", None);
        let restore = |saved: &Record| {
            let (kind, sites) = (saved.get::<String>("kind")?, Sites::restore(saved.child("sites")?)?);
            Emulator::restore(&kind, saved.child("params")?, sites, saved.child("state")?, &job)
        };
        let read = || {
            let emulators = contents.children("emulators")?.into_iter().map(restore).collect::<Result<_>>()?;
            Self {
                emulators,
                input_names: contents.get("input_names")?,
                output_names: contents.get("output_names")?,
                output_axis: contents.get("output_axis")?,
                notes: contents.get("notes")?,
            }
            .checked()
        };
        read().map_err(|error| match error {
            Error::Input(problem) => Error::ModelFile(format!("the model file is not valid: {problem}")),
            Error::Unsupported(problem) => {
                Error::ModelFile(format!("the model file is from a newer release: {problem}"))
            }
            other => other,
        })
    }

    pub(crate) fn read(path: &Path, runtime: &Runtime) -> Result<Self> {
        container::read(path).and_then(|bytes| Self::decode(&bytes, runtime)).map_err(|error| match error {
            Error::ModelFile(problem) => Error::ModelFile(format!("{}: {problem}", path.display())),
            other => other,
        })
    }
}

/// Opens a model saved from Rust, Python or the command line. Loading runs no code from the file.
pub fn load(path: impl AsRef<Path>) -> Result<Model> {
    Model::read(path.as_ref(), &Runtime::default())
}

macro_rules! save_methods {
    ($(($variant:ident, $model:ident, $params:ident, $kind:literal)),+) => {
        $(impl crate::$model {
            /// Writes the model to `path`, for [`load`]. The file there is replaced whole or not at all.
            pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
                Model::from(self.clone()).save(path)
            }
        })+
    };
}
for_each_model!(save_methods);
