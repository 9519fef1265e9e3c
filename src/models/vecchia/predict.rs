//! Conditioning a point on its nearest neighbours (section 3.3).

use super::search_metric;
use crate::Result;
use crate::data::{Metric, Points, Sites};
use crate::geometry::{Search, Tree};
use crate::kernel::Gram;
use crate::prediction::Moments;
use crate::runtime::Job;
use crate::stationary::Process;

/// A process with what it takes to condition it on the sites near any point.
#[derive(Clone, Debug)]
pub(super) struct Predictor {
    pub process: Process,
    pub n_neighbors: usize,
    metric: Metric,
    search_metric: Metric,
    pub tree: Tree,
    pub residuals: Vec<f64>,
}

/// A point to condition on.
pub(super) struct Known<'a> {
    pub x: &'a [f64],
    pub noise: f64,
    pub residual: f64,
}

/// A prediction before calibration.
#[derive(Clone, Copy)]
pub(super) struct Raw {
    pub moments: Moments,
    /// The variance that the neighbours alone would estimate, over that of the process.
    pub roughness: f64,
}

#[derive(Default)]
pub(super) struct Workspace<'a> {
    pub search: Search,
    pub known: Vec<Known<'a>>,
    pub gram: Gram,
}

impl Predictor {
    pub fn new(sites: &Sites, process: Process, n_neighbors: usize, scaling: bool, job: &Job) -> Result<Self> {
        let (metric, search_metric) = (process.covariance.metric(), search_metric(&process.covariance, scaling));
        let tree = Tree::new(&search_metric.apply(&sites.x, sites.x.row(0)), sites.len(), job)?;
        Ok(Self { residuals: process.residuals(sites), process, n_neighbors, metric, search_metric, tree })
    }

    /// `points` in the coordinates of the tree.
    pub fn locate(&self, sites: &Sites, points: &Points) -> Points {
        self.search_metric.apply(points, sites.x.row(0))
    }

    pub fn site<'a>(&self, sites: &'a Sites, i: usize) -> Known<'a> {
        Known { x: sites.x.row(i), noise: self.process.covariance.noise(sites, i), residual: self.residuals[i] }
    }

    /// The distribution at `x` given the workspace's known points.
    ///
    /// Two rows ride below their correlations through the factorisation: the correlations with `x`, and the
    /// residuals. Both come out whitened, so no separate solve is needed.
    pub fn condition(&self, x: &[f64], space: &mut Workspace) -> Raw {
        let Workspace { known, gram, .. } = space;
        let (size, deviation) = (known.len(), self.process.variance.sqrt());
        self.metric.gather(known.iter().map(|point| point.x), x, size + 2, &mut gram.points);
        gram.factor(&self.process.covariance.kernel, size, false, |matrix| {
            for (j, point) in known.iter().enumerate() {
                matrix[(j, j)] += point.noise;
                matrix[(size + 1, j)] = point.residual / deviation;
            }
        });
        let whitened = &gram.cholesky.matrix;
        let residual = deviation * whitened.row_dot(size, size + 1, size);
        let roughness = whitened.row_dot(size + 1, size + 1, size) / size as f64;
        Raw { moments: self.process.moments(x, residual, gram.unexplained(whitened, size)), roughness }
    }

    /// Predicts each query from its nearest sites. With `leave_out`, the queries are those sites, and each is
    /// predicted from the others.
    pub fn predict(&self, sites: &Sites, queries: &Points, leave_out: Option<&[usize]>, job: &Job) -> Result<Vec<Raw>> {
        self.map_conditioned(sites, queries, leave_out, job, |raw, _| raw)
    }

    pub fn gradients(&self, sites: &Sites, queries: &Points, job: &Job) -> Result<Vec<Vec<f64>>> {
        self.map_conditioned(sites, queries, None, job, |_, gram| {
            let mut weights = gram.weights(1);
            weights.iter_mut().for_each(|weight| *weight *= self.process.variance.sqrt());
            self.process.gradient(&self.metric, &gram.points, &weights)
        })
    }

    fn map_conditioned<R: Send>(
        &self,
        sites: &Sites,
        queries: &Points,
        leave_out: Option<&[usize]>,
        job: &Job,
        result: impl Fn(Raw, &Gram) -> R + Sync,
    ) -> Result<Vec<R>> {
        let located = self.locate(sites, queries);
        job.map_indices(&self.tree.visiting_order(&located, job)?, Workspace::default, |space, i| {
            let itself = leave_out.map(|sites| sites[i]);
            let nearest =
                space.search.nearest(&self.tree, located.row(i), self.n_neighbors + usize::from(itself.is_some()));
            let others = nearest.iter().map(|neighbor| neighbor.index()).filter(|&site| Some(site) != itself);
            space.known.clear();
            space.known.extend(others.take(self.n_neighbors).map(|site| self.site(sites, site)));
            let raw = self.condition(queries.row(i), space);
            Ok(result(raw, &space.gram))
        })
    }
}
