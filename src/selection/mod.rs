//! Choosing by held-out error: among warps for a model that the user names, and among everything for
//! [`AutoEmulator`].

mod blend;
mod choice;
mod contest;
mod few;
mod left_out;
mod many;
mod outliers;
mod pilot;
mod prospects;
mod scatter;
mod warped;

pub(crate) use choice::Choice;
pub use choice::{HeldOutScores, Standing};
use ndarray::{Array2, ArrayView1, ArrayView2, Axis};
pub use outliers::Outliers;
#[cfg(feature = "python")]
pub(crate) use outliers::rows as outlying_rows;
pub use warped::WarpedParams;
#[cfg(feature = "python")]
pub(crate) use warped::fit_named;

use crate::data::{Outputs, Runs};
use crate::layout::Layout;
use crate::params::parameters;
use crate::pipeline::{Emulator, Predicts, fit_methods, prediction_methods};
use crate::runtime::Job;
use crate::{JointPrediction, Prediction, Result, Runtime};

/// Up to this many sites the models are exact.
const MOST_EXACT_SITES: usize = 1500;

parameters! {
    /// The parameters of an [`AutoEmulator`].
    AutoParams {
        /// The seed for the subsets of runs that the fit draws. Zero by default.
        random_state: u32 = 0,
        /// What to do with runs that no fit explains. By default they are left out.
        outliers: Outliers = Outliers::Omit,
    }
}

/// The model that predicts left-out runs best, with nothing to tune. It tries warps of the inputs and of the output,
/// and several kernels, and blends those that do well. For many runs it chooses among the methods that scale.
///
/// ```
/// use emulant::AutoEmulator;
/// use ndarray::{Array2, Axis, array};
///
/// let x = Array2::from_shape_fn((40, 2), |(i, k)| (i as f64 * [0.755, 0.5698][k]).fract());
/// let y = x.map_axis(Axis(1), |x| (12.0 * x[0] - 5.0 * x[1] * x[1]).exp());
/// let model = AutoEmulator::params().fit(x.view(), y.view())?;
/// assert!(model.leaderboard()[0].variant.contains("warped output"));
///
/// let prediction = model.predict(array![[0.1, 0.9]].view())?;
/// assert!((prediction.mean[0] / (-2.85f64).exp() - 1.0).abs() < 0.01);
/// assert!(prediction.quantile(0.001)?[0] > 0.0);
/// # Ok::<(), emulant::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct AutoEmulator {
    pub(crate) emulator: Emulator,
    pub(crate) choice: Choice,
}

impl AutoParams {
    fit_methods!(AutoEmulator);

    pub(crate) fn fit_outputs(&self, x: ArrayView2<f64>, outputs: Outputs, runtime: &Runtime) -> Result<AutoEmulator> {
        let (mut runs, job) = (Runs::new(x, outputs)?, &runtime.start()?);
        let outliers = outliers::rows(x, outputs, &runs, self.random_state, job)?;
        if self.outliers == Outliers::Omit && !outliers.is_empty() {
            runs = without_rows(x, outputs, &outliers)?;
        }
        let model = self.fit_runs(runs, job)?;
        Ok(AutoEmulator { choice: Choice { outliers, treatment: self.outliers, ..model.choice }, ..model })
    }

    fn fit_runs(&self, mut runs: Runs, job: &Job) -> Result<AutoEmulator> {
        let layout = Layout::new(&runs.sites.x, job)?;
        runs.sites.clusters.clone_from(&layout.clusters);
        match runs.sites.len() {
            ..=MOST_EXACT_SITES => few::choose(runs, layout.has_gaps, self.random_state, job),
            _ => many::choose(runs, layout.has_gaps, self.random_state, job),
        }
    }
}

/// The runs at all but the sorted `rows`. They keep their row numbers.
fn without_rows(x: ArrayView2<f64>, outputs: Outputs, rows: &[usize]) -> Result<Runs> {
    let kept = Vec::from_iter((0..x.nrows()).filter(|row| rows.binary_search(row).is_err()));
    let pick = |values: ArrayView1<f64>| values.select(Axis(0), &kept);
    let (y, noise) = (pick(outputs.y), outputs.noise.map(pick));
    let summary = outputs.summary.map(|(variance, count)| (pick(variance), pick(count)));
    let summary = summary.as_ref().map(|(variance, count)| (variance.view(), count.view()));
    let outputs = Outputs { y: y.view(), summary, noise: noise.as_ref().map(|noise| noise.view()) };
    let mut runs = Runs::new(x.select(Axis(0), &kept).view(), outputs)?;
    runs.sites.first_rows.iter_mut().for_each(|row| *row = kept[*row as usize] as u32);
    Ok(runs)
}

/// A model fitted as `emulator` was, without the sites `left_out`. An `automatic` choice among exact models is made
/// again; of a large table, only the winner is fitted again.
#[cfg(feature = "python")]
pub(crate) fn refit(emulator: &Emulator, automatic: bool, left_out: &[usize], job: &Job) -> Result<crate::Model> {
    let n = emulator.sites().len();
    crate::error::ensure!(left_out.iter().all(|&site| site < n), "sites must be from 0 to {}", n - 1);
    let mut runs = match emulator {
        Emulator::Pipeline(pipeline) => pipeline.runs.without(left_out),
        core => Runs::from(core.sites().clone()).without(left_out),
    };
    crate::error::ensure!(runs.sites.len() > 0, "sites names all {n} of them; leave at least one");
    runs.sites.clusters = None;
    let method = emulator.method();
    if automatic && n <= MOST_EXACT_SITES {
        return AutoParams::from_record(&method.to_record())?.fit_runs(runs, job).map(Into::into);
    }
    let refitted = fit_named(&method, &emulator.warps(), runs, job)?;
    match refitted {
        refitted if !automatic => Ok(refitted),
        Emulator::Pipeline(pipeline) => many::finished(std::sync::Arc::unwrap_or_clone(pipeline), job),
        core => many::finished(
            crate::Pipeline::single(core.sites().clone().into(), crate::pipeline::Member::bare(core)),
            job,
        ),
    }
    .map(Into::into)
}

impl AutoEmulator {
    /// The default parameters, to adjust and then fit.
    pub fn params() -> AutoParams {
        AutoParams::default()
    }

    prediction_methods!();

    fn predicts(&self) -> &dyn Predicts {
        self.emulator.predicts()
    }

    /// The model that was chosen.
    pub fn emulator(&self) -> &Emulator {
        &self.emulator
    }

    /// Every candidate, the heaviest in the chosen model first.
    pub fn leaderboard(&self) -> &[Standing] {
        &self.choice.leaderboard
    }

    /// The rows that no fit explains. Unless the parameters say to keep them, the model was fitted without them.
    pub fn outliers(&self) -> &[usize] {
        &self.choice.outliers
    }

    /// How the chosen model did on sites that were left out.
    pub fn held_out(&self) -> HeldOutScores {
        self.choice.held_out
    }
}
