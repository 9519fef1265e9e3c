//! The ways in to a core and back, for the methods that only some models have.

use ndarray::{Array2, ArrayView2, Axis, aview1};

use super::{Emulator, Member};
use crate::Result;
use crate::data::Points;
use crate::prediction::{Marginals, Moments, Prediction};
use crate::runtime::Job;
use crate::warp::{InputWarp, OutputWarp, Warps};

impl Emulator {
    fn member(&self) -> Option<&Member> {
        if let Self::Pipeline(pipeline) = self { pipeline.members.first() } else { None }
    }

    /// What was asked for around the [`core`](Self::core).
    pub(crate) fn warps(&self) -> Warps {
        self.member().map(|member| member.warps.clone()).unwrap_or_default()
    }

    pub(crate) fn input_warp(&self) -> InputWarp {
        self.member().map_or_else(|| InputWarp::none(self.n_inputs()), |member| member.inputs.clone())
    }

    pub(crate) fn output_warp(&self) -> OutputWarp {
        self.member().map_or(OutputWarp::NONE, |member| member.output)
    }

    /// The user's queries as the core takes them.
    pub(crate) fn core_queries(&self, x: ArrayView2<f64>) -> Result<Array2<f64>> {
        let (queries, inputs) = (Points::queries(x, self.n_inputs())?, self.input_warp());
        inputs.check(&queries, |row| row)?;
        Ok(inputs.apply(&queries).to_array())
    }

    pub(crate) fn core_target(&self, target: &[f64]) -> Result<Vec<f64>> {
        Ok(self.core_queries(aview1(target).insert_axis(Axis(0)))?.into_iter().collect())
    }

    /// Points of the core's, in the user's units.
    pub(crate) fn user_points(&self, mut points: Array2<f64>) -> Array2<f64> {
        let inputs = self.input_warp();
        points.indexed_iter_mut().for_each(|((_, k), value)| *value = inputs.undo(k, *value));
        points
    }

    /// A prediction of the core's, in the user's units.
    pub(crate) fn user_prediction(&self, latent: Prediction, job: &Job) -> Result<Prediction> {
        let Some(member) = self.member() else { return Ok(latent) };
        let row = |i: usize| Moments::new(latent.mean[i], latent.latent_variance[i], latent.noise_variance[i]);
        Prediction::of_marginals(Marginals(vec![member.part((0..latent.mean.len()).map(row).collect())]), job)
    }
}
