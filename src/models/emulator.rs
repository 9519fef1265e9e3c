//! The interface that every model implements, and the public methods that follow from it.

use std::sync::Arc;

use ndarray::{Array2, ArrayView1, ArrayView2};

use super::{
    CompositeGP, CompositeParams, ExactGP, ExactParams, InducedParams, LocalGP, LocalParams, LocallyInducedGP,
    ScaledVecchia, VecchiaParams,
};
use crate::data::{Outputs, Points, Sites};
use crate::prediction::{JointPrediction, Moments, Prediction};
use crate::record::Record;
use crate::runtime::Job;
use crate::{Error, Result, Runtime};

/// A fitted model. Queries arrive checked, with the right number of columns.
pub(crate) trait Fitted {
    fn sites(&self) -> &Sites;

    /// Each row's result depends on that row alone.
    fn moments(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>>;

    /// The means of [`moments`](Self::moments), for a model that can skip the work of the variances.
    fn means(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>> {
        self.moments(queries, job)
    }

    /// The gradient of each mean in the inputs.
    fn gradients(&self, queries: &Points, job: &Job) -> Result<Vec<Vec<f64>>>;

    fn joint(&self, queries: &Points, job: &Job) -> Result<JointPrediction>;

    /// What Python shows with a trailing underscore.
    #[cfg(feature = "python")]
    fn attributes(&self) -> Record;

    /// What the model's `restore` needs besides its parameters and sites.
    fn state(&self) -> Record;
}

impl dyn Fitted + '_ {
    /// Checks the queries and starts the job of predicting at them.
    pub fn begin(&self, x: ArrayView2<f64>, runtime: &Runtime) -> Result<(Points, Job)> {
        let (queries, job) = (Points::queries(x, self.sites().x.dim())?, runtime.start()?);
        job.begin("predicting", Some(queries.len()));
        Ok((queries, job))
    }
}

/// Passes the list of models to a macro: the variant, the model, its parameters and its name in files.
macro_rules! for_each_model {
    ($apply:ident) => {
        $apply! {
            (Exact, ExactGP, ExactParams, "exact"),
            (Vecchia, ScaledVecchia, VecchiaParams, "vecchia"),
            (Induced, LocallyInducedGP, InducedParams, "induced"),
            (Local, LocalGP, LocalParams, "local"),
            (Composite, CompositeGP, CompositeParams, "composite")
        }
    };
}
pub(crate) use for_each_model;

/// The prediction methods of a type with a `fitted` method.
macro_rules! prediction_methods {
    () => {
        /// The number of input columns.
        pub fn n_inputs(&self) -> usize {
            self.fitted().sites().x.dim()
        }

        /// Predicts at each row of `x`. A row's result doesn't depend on the other rows.
        pub fn predict(&self, x: ArrayView2<f64>) -> Result<Prediction> {
            self.predict_with(x, &Runtime::default())
        }

        /// [`predict`](Self::predict), with a choice of threads and an observer.
        pub fn predict_with(&self, x: ArrayView2<f64>, runtime: &Runtime) -> Result<Prediction> {
            let (queries, job) = self.fitted().begin(x, runtime)?;
            Prediction::new(&self.fitted().moments(&queries, &job)?)
        }

        /// The gradient of the mean at each row of `x`, a row to each. It is exact while the neighbourhood and any
        /// local parameters stay as they are.
        pub fn predict_gradient(&self, x: ArrayView2<f64>, runtime: &Runtime) -> Result<Array2<f64>> {
            let (queries, job) = self.fitted().begin(x, runtime)?;
            let rows = self.fitted().gradients(&queries, &job)?;
            let finite = rows.iter().flatten().all(|slope| slope.is_finite());
            crate::error::ensure!(finite, "the gradient overflows; use larger units for y, or smaller ones for X");
            Ok(Array2::from_shape_fn(x.dim(), |(i, k)| rows[i][k]))
        }

        /// The joint distribution at the rows of `x`, for covariances and draws.
        pub fn predict_joint(&self, x: ArrayView2<f64>, runtime: &Runtime) -> Result<JointPrediction> {
            let (queries, job) = self.fitted().begin(x, runtime)?;
            self.fitted().joint(&queries, &job)
        }
    };
}

macro_rules! models {
    ($(($variant:ident, $model:ident, $params:ident, $kind:literal)),+) => {
        /// A fitted model of any kind.
        #[derive(Clone, Debug)]
        #[non_exhaustive]
        pub enum Emulator {
            $(
                #[doc = concat!("A fitted [`", stringify!($model), "`].")]
                $variant(Arc<$model>),
            )+
        }

        impl Emulator {
            prediction_methods!();

            /// The name of the method, as on the command line.
            pub fn kind(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $kind,)+
                }
            }

            pub(crate) fn fitted(&self) -> &dyn Fitted {
                match self {
                    $(Self::$variant(model) => model.fitted(),)+
                }
            }

            pub(crate) fn params(&self) -> Record {
                match self {
                    $(Self::$variant(model) => model.params.to_record(),)+
                }
            }

            #[cfg(feature = "python")]
            pub(crate) fn defaults(kind: &str) -> Result<Record> {
                match kind {
                    $($kind => Ok($params::default().to_record()),)+
                    _ => Err(unknown(kind)),
                }
            }

            #[cfg(feature = "python")]
            pub(crate) fn fit(kind: &str, params: &Record, sites: Sites, job: &Job) -> Result<Self> {
                match kind {
                    $($kind => $params::from_record(params)?.fit_sites(sites, job).map(Self::from),)+
                    _ => Err(unknown(kind)),
                }
            }

            pub(crate) fn restore(kind: &str, params: &Record, sites: Sites, state: &Record, job: &Job) -> Result<Self> {
                match kind {
                    $($kind => $params::from_record(params)?.restore(sites, state, job).map(Self::from),)+
                    _ => Err(unknown(kind)),
                }
            }
        }

        $(
            impl From<$model> for Emulator {
                fn from(model: $model) -> Self {
                    Self::$variant(Arc::new(model))
                }
            }

            impl $model {
                /// The default parameters, to adjust and then fit.
                pub fn params() -> $params {
                    $params::default()
                }

                prediction_methods!();

                pub(super) fn fitted(&self) -> &dyn Fitted {
                    self
                }
            }

            impl $params {
                /// Fits to runs with inputs `x`, a row to each, and outputs `y`. Rows may repeat.
                pub fn fit(&self, x: ArrayView2<f64>, y: ArrayView1<f64>) -> Result<$model> {
                    self.fit_with(x, y, &Runtime::default())
                }

                /// [`fit`](Self::fit), with a choice of threads and an observer.
                pub fn fit_with(&self, x: ArrayView2<f64>, y: ArrayView1<f64>, runtime: &Runtime) -> Result<$model> {
                    self.fit_sites(Sites::new(x, Outputs { y: y.view(), summary: None, noise: None })?, &runtime.start()?)
                }

                /// Fits to the mean, the sample variance and the number of the runs at each row of `x`, with the
                /// same result as from the runs themselves. A variance is ignored where the count is 1.
                pub fn fit_summary(
                    &self,
                    x: ArrayView2<f64>,
                    mean: ArrayView1<f64>,
                    variance: ArrayView1<f64>,
                    count: ArrayView1<f64>,
                    runtime: &Runtime,
                ) -> Result<$model> {
                    let outputs = Outputs { y: mean.view(), summary: Some((variance.view(), count.view())), noise: None };
                    self.fit_sites(Sites::new(x, outputs)?, &runtime.start()?)
                }

                /// Fits to runs whose noise variances are known. The local models refuse this.
                pub fn fit_known_noise(
                    &self,
                    x: ArrayView2<f64>,
                    y: ArrayView1<f64>,
                    noise_variance: ArrayView1<f64>,
                    runtime: &Runtime,
                ) -> Result<$model> {
                    let outputs = Outputs { y: y.view(), summary: None, noise: Some(noise_variance.view()) };
                    self.fit_sites(Sites::new(x, outputs)?, &runtime.start()?)
                }
            }
        )+
    };
}
for_each_model!(models);

fn unknown(kind: &str) -> Error {
    Error::Unsupported(format!("this version of emulant has no method {kind:?}; upgrade it"))
}
