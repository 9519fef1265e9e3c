//! The model file. `docs/model-file.md` describes the format.

mod atomic;
mod container;

use std::path::Path;

use ndarray::ArrayView2;

use crate::error::ensure;
use crate::pipeline::for_each_model;
use crate::record::Record;
use crate::selection::Choice;
use crate::{AutoEmulator, Emulator, Error, Prediction, Result, Runtime};

/// What a model file holds: an emulator for each output, and the names of the columns where they are known.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) emulators: Vec<Emulator>,
    pub(crate) input_names: Option<Vec<String>>,
    pub(crate) output_names: Option<Vec<String>>,
    /// Whether Python gives results an axis for the outputs, even if there is only one.
    pub(crate) output_axis: bool,
    /// How each emulator was chosen, if that was automatic.
    pub(crate) choices: Option<Vec<Choice>>,
}

impl<T: Into<Emulator>> From<T> for Model {
    fn from(emulator: T) -> Self {
        Self {
            emulators: vec![emulator.into()],
            input_names: None,
            output_names: None,
            output_axis: false,
            choices: None,
        }
    }
}

impl From<AutoEmulator> for Model {
    fn from(AutoEmulator { emulator, choice }: AutoEmulator) -> Self {
        Self { choices: Some(vec![choice]), ..emulator.into() }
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
        let chosen = self.choices.as_ref().is_none_or(|choices| choices.len() == self.emulators.len());
        ensure!(chosen, "its record of how the method was chosen is damaged");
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
            [only] => only.predict(x).map_err(|error| self.naming(error, 0)),
            many => Err(Error::Unsupported(format!(
                "the model has {} outputs; predict with each of emulators()",
                many.len()
            ))),
        }
    }

    /// `error`, with any column that it concerns called by its name.
    pub(crate) fn naming(&self, error: Error, output: usize) -> Error {
        error.named(self.input_names(), self.output_names().and_then(|names| names.get(output)))
    }

    /// The contents of the model's file.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut contents = Record::default()
            .with("input_names", &self.input_names)
            .with("output_names", &self.output_names)
            .with("output_axis", &self.output_axis)
            .with_children("emulators", self.emulators.iter().map(Emulator::state));
        if let Some(choices) = &self.choices {
            contents = contents.with_children("choices", choices.iter().map(Choice::state));
        }
        container::encode(&contents)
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
        let restore = |saved: &Record| Emulator::restore(saved, &job);
        let read = || {
            let emulators = contents.children("emulators")?.into_iter().map(restore).collect::<Result<_>>()?;
            Self {
                emulators,
                input_names: contents.get("input_names")?,
                output_names: contents.get("output_names")?,
                output_axis: contents.get("output_axis")?,
                choices: choices(&contents)?,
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

/// Format 1 kept these as JSON text, under another name. In all else, format 2 only adds to it.
fn choices(contents: &Record) -> Result<Option<Vec<Choice>>> {
    if contents.has("choices") {
        return contents.children("choices")?.into_iter().map(Choice::restore).collect::<Result<_>>().map(Some);
    }
    contents.get::<Option<String>>("notes")?.map(|notes| Choice::from_notes(&notes)).transpose()
}

/// Opens a model saved from Rust, Python or the command line. Loading runs no code from the file.
pub fn load(path: impl AsRef<Path>) -> Result<Model> {
    Model::read(path.as_ref(), &Runtime::default())
}

macro_rules! save_methods {
    ($(($variant:ident, $model:ident, $params:ident, $kind:literal)),+) => {
        save_methods!($($model),+, Pipeline, AutoEmulator);
    };
    ($($model:ident),+) => {
        $(impl crate::$model {
            /// Writes the model to `path`, for [`load`]. The file there is replaced whole or not at all.
            pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
                Model::from(self.clone()).save(path)
            }
        })+
    };
}
for_each_model!(save_methods);
