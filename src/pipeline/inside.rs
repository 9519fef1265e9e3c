//! The ways in to a core and back, for the methods that only some models have.

use ndarray::{Array2, ArrayView2, Axis, aview1};

use super::Emulator;
use crate::data::Points;
use crate::prediction::{Marginals, Prediction};
use crate::record::{Field, Record};
use crate::runtime::Job;
use crate::warp::{InputWarp, OutputWarp};
use crate::{Error, Result};

impl Emulator {
    /// The core's attributes. Those with a value for each axis get one for each input: a category has that of its first
    /// axis, and the relevance of them all.
    pub(crate) fn attributes(&self) -> Record {
        let (mut record, n_inputs) = (self.fitted().attributes(), self.n_inputs());
        let owners = Vec::from_iter(self.member().iter().flat_map(|member| member.coding.extra_axes()));
        for (name, value) in record.0.iter_mut().filter(|_| !owners.is_empty()) {
            let Some(mut each) = Vec::<f64>::from_value(value).filter(|each| each.len() == n_inputs + owners.len())
            else {
                continue;
            };
            for (&input, extra) in owners.iter().zip(each.split_off(n_inputs)).filter(|_| name == "relevance") {
                each[input] = each[input].hypot(extra);
            }
            *value = each.to_value();
        }
        record
    }

    /// The core, for a method that asks for `what` only some cores have.
    pub(crate) fn lone_core(&self, what: &str) -> Result<&Self> {
        match self {
            Self::Joint(_) => {
                Err(Error::Unsupported(format!("joint outputs have no {what}; fit with outputs=\"separate\"")))
            }
            _ => Ok(self.core()),
        }
    }

    pub(crate) fn input_warp(&self) -> InputWarp {
        self.member().map_or_else(|| InputWarp::none(self.n_inputs()), |member| member.inputs.clone())
    }

    pub(crate) fn output_warp(&self) -> OutputWarp {
        self.member().map_or(OutputWarp::NONE, |member| member.output)
    }

    /// The user's queries as the core takes them.
    pub(crate) fn core_queries(&self, x: ArrayView2<f64>) -> Result<Array2<f64>> {
        let queries = Points::queries(x, self.n_inputs())?;
        let Some(member) = self.member() else { return Ok(queries.to_array()) };
        Ok(member.warped(&queries, &crate::Runtime::default().n_threads(1).start()?)?.to_array())
    }

    pub(crate) fn core_target(&self, target: &[f64]) -> Result<Vec<f64>> {
        Ok(self.core_queries(aview1(target).insert_axis(Axis(0)))?.into_iter().collect())
    }

    /// Points of the core's, in the user's units. They lie between the levels of any category, so that has the level of
    /// the `target`.
    pub(crate) fn user_points(&self, points: Array2<f64>, target: &[f64]) -> Array2<f64> {
        let (inputs, coded) =
            (self.input_warp(), Vec::from_iter(self.member().iter().flat_map(|member| member.coding.inputs())));
        let value =
            |(i, k): (usize, usize)| if coded.contains(&k) { target[k] } else { inputs.undo(k, points[(i, k)]) };
        Array2::from_shape_fn((points.nrows(), target.len()), value)
    }

    /// A prediction of the core's, in the user's units.
    pub(crate) fn user_prediction(&self, latent: Prediction, job: &Job) -> Result<Prediction> {
        let Some(member) = self.member() else { return Ok(latent) };
        let rows = (0..latent.mean.len()).map(|row| latent.at_row(row)).collect();
        Prediction::of_marginals(Marginals(vec![member.part(rows)]), job)
    }
}
