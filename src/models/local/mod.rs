//! Local approximate Gaussian processes (Gramacy and Apley 2015), with the pruned searches of Sung, Gramacy and
//! Haaland (2018). Equation and algorithm numbers are those of the second paper.

mod bound;
mod design;
mod features;
mod greedy;
mod params;
mod posterior;

use design::Designer;
pub use design::LocalDesign;
use features::Features;
use ndarray::ArrayView2;
use params::Plan;
pub use params::{LocalParams, Search};
use posterior::Posterior;

use super::Fitted;
use crate::data::{Metric, Points, Sites};
use crate::neighborhood::{Frame, Hyper, HyperFit, LocalFit, LocalParameters, no_joint_distribution};
use crate::prediction::{JointPrediction, Moments};
use crate::record::Record;
use crate::runtime::Job;
use crate::{Result, Runtime};

/// Designs are chosen under at least this nugget, if it is estimated. Under less they reach for far sites, trusting
/// the kernel to digits that a real simulator doesn't bear out.
const LEAST_DESIGN_NUGGET: f64 = 1e-10;

/// For large designs of a simulator whose behaviour changes across its inputs. Each prediction chooses a small design
/// of its own, greedily, and fits a Gaussian process to that.
///
/// ```
/// use emulant::{LocalGP, Runtime, Search};
/// use ndarray::{Array2, Axis, array};
///
/// let x = Array2::from_shape_fn((900, 2), |(i, k)| (i as f64 * [0.755, 0.5698][k]).fract());
/// let y = x.map_axis(Axis(1), |x| (6.0 * x[0] * x[1]).sin());
/// let model = LocalGP::params().search(Search::MaxDistance).n_neighbors(30).fit(x.view(), y.view())?;
/// assert!((model.predict(array![[0.5, 0.5]].view())?.mean[0] - 1.5f64.sin()).abs() < 1e-4);
/// assert_eq!(model.local_design(&[0.5, 0.5], &Runtime::default())?.indices.len(), 30);
/// # Ok::<(), emulant::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct LocalGP {
    pub(crate) params: LocalParams,
    plan: Plan,
    frame: Frame,
    hyper: HyperFit,
    /// Scales the inputs to the lengthscale that designs are chosen under.
    design_metric: Metric,
    /// The least of `design_noise` over the sites.
    least_noise: f64,
    features: Option<Features>,
}

#[derive(Default)]
struct Workspace {
    designer: Designer,
    posterior: Posterior,
}

impl LocalParams {
    pub(crate) fn fit_sites(&self, sites: Sites, job: &Job) -> Result<LocalGP> {
        sites.refuse_known_noise("LocalGP")?;
        let plan = self.checked(sites.len(), sites.x.dim())?;
        let frame = Frame::fit(sites, plan.prescale, plan.center, plan.seed, job)?;
        job.begin("preparing", None);
        // The pilot fits use nearest neighbours, which need no lengthscale to be chosen.
        let first = HyperFit::new(plan.hyper, &frame, plan.seed);
        let hyper = first.tuned(&frame, plan.seed, job, |target, located| {
            let (mut posterior, kernel) = (Posterior::default(), &plan.kernel);
            let members = frame.nearest(&mut Default::default(), located, plan.n_neighbors);
            frame.gather(&members, target, first.free_nugget(), &mut posterior.neighborhood);
            posterior.prepare();
            Ok(move |hyper| posterior.deviance(kernel, hyper))
        })?;
        self.assemble(plan, frame, hyper, job)
    }

    pub(crate) fn restore(&self, sites: Sites, state: &Record, job: &Job) -> Result<LocalGP> {
        let plan = self.checked(sites.len(), sites.x.dim())?;
        let (frame, hyper) = (Frame::restore(sites, plan.center, state, job)?, HyperFit::restore(plan.hyper, state)?);
        self.assemble(plan, frame, hyper, job)
    }

    fn assemble(&self, plan: Plan, frame: Frame, hyper: HyperFit, job: &Job) -> Result<LocalGP> {
        let design_metric = frame.metric.stretched(hyper.start.lengthscale);
        let mut model =
            LocalGP { params: self.clone(), plan, frame, hyper, design_metric, least_noise: 0.0, features: None };
        model.least_noise =
            (0..model.frame.sites.len()).map(|site| model.design_noise(site)).fold(f64::INFINITY, f64::min);
        let Plan { search, kernel, n_features, seed, .. } = &model.plan;
        if let Search::Features | Search::FeaturesLsh = search {
            let hashed = *search == Search::FeaturesLsh;
            model.features =
                Some(Features::new(&model.frame, kernel, model.design_hyper(), *n_features, hashed, *seed, job)?);
        }
        Ok(model)
    }
}

impl LocalGP {
    /// What each input is divided by: its global lengthscale, or 1 without `prescale`.
    pub fn lengthscales(&self) -> &[f64] {
        &self.frame.lengthscales
    }

    /// The lengthscale, nugget and scale of the local model at each row of `x`.
    pub fn local_parameters(&self, x: ArrayView2<f64>, runtime: &Runtime) -> Result<LocalParameters> {
        let (queries, job) = crate::models::begin(self.sites(), x, runtime)?;
        Ok(LocalParameters::new(&self.local_fits(&queries, &job)?))
    }

    /// The design that a prediction at `target` rests on, stage by stage.
    pub fn local_design(&self, target: &[f64], runtime: &Runtime) -> Result<LocalDesign> {
        let (query, job) =
            crate::models::begin(self.sites(), ndarray::aview1(target).insert_axis(ndarray::Axis(0)), runtime)?;
        let mut design = Designer::default().design(self, target, self.frame.locate(&query).row(0), true, &job)?;
        design.indices.iter_mut().for_each(|site| *site = self.frame.sites.first_rows[*site] as usize);
        Ok(design)
    }

    /// The parameters that designs are chosen under: the fixed ones, or typical estimates.
    fn design_hyper(&self) -> Hyper {
        let Hyper { lengthscale, nugget } = self.hyper.start;
        Hyper { lengthscale, nugget: if self.hyper.free_nugget() { nugget.max(LEAST_DESIGN_NUGGET) } else { nugget } }
    }

    #[inline]
    fn design_noise(&self, site: usize) -> f64 {
        self.design_hyper().nugget / self.frame.sites.counts[site]
    }

    /// Fits the local model at each query, and hands it to `result`.
    fn map_fitted<R: Send>(
        &self,
        queries: &Points,
        job: &Job,
        result: impl Fn(&mut Posterior, Hyper) -> R + Sync,
    ) -> Result<Vec<R>> {
        let (plan, kernel) = (&self.plan, &self.plan.kernel);
        self.frame.map_queries(queries, job, |Workspace { designer, posterior }, target, located| {
            let members = match plan.search {
                Search::Nearest if plan.tolerance == 0.0 => {
                    self.frame.nearest(&mut designer.search, located, plan.n_neighbors)
                }
                _ => designer.design(self, target, located, false, job)?.indices,
            };
            self.frame.gather(&members, target, self.hyper.free_nugget(), &mut posterior.neighborhood);
            posterior.prepare();
            let hyper = self.hyper.estimate(|hyper| posterior.deviance(kernel, hyper), job)?;
            Ok(result(posterior, hyper))
        })
    }

    fn local_fits(&self, queries: &Points, job: &Job) -> Result<Vec<LocalFit>> {
        self.map_fitted(queries, job, |posterior, hyper| {
            let (mean, unexplained, scale, degrees_of_freedom) = posterior.predict(&self.plan.kernel, hyper);
            let fit = self.frame.outcome(hyper, mean, unexplained, scale);
            LocalFit { moments: fit.moments.into_student(degrees_of_freedom), ..fit }
        })
    }
}

impl Fitted for LocalGP {
    fn sites(&self) -> &Sites {
        &self.frame.sites
    }

    fn moments(&self, queries: &Points, job: &Job) -> Result<Vec<Moments>> {
        Ok(self.local_fits(queries, job)?.into_iter().map(|fit| fit.moments).collect())
    }

    fn gradients(&self, queries: &Points, job: &Job) -> Result<Vec<Vec<f64>>> {
        self.map_fitted(queries, job, |posterior, hyper| {
            self.frame.gradient(&posterior.gradient(&self.plan.kernel, hyper))
        })
    }

    fn joint(&self, _: &Points, _: &Job) -> Result<JointPrediction> {
        Err(no_joint_distribution("LocalGP"))
    }

    #[cfg(feature = "python")]
    fn attributes(&self) -> Record {
        self.hyper.add_start_to(self.frame.attributes()).with("n_neighbors", &self.plan.n_neighbors)
    }

    fn state(&self) -> Record {
        self.hyper.add_to(self.frame.state())
    }
}
