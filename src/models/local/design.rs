//! Choosing the local design for one target.

use super::bound::Bound;
use super::features::Screen;
use super::greedy::Greedy;
use super::{LocalGP, Search};
use crate::Result;
use crate::geometry::{self, Cover};
use crate::linalg::jitters;
use crate::runtime::Job;

/// The sites chosen for one target. Entry `j − 1` of each field belongs to stage `j`, when the design has `j` points.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LocalDesign {
    /// Rows of the training inputs, in the order chosen. A site with replicates goes by its first row.
    pub indices: Vec<usize>,
    /// The sites left as candidates for the next point; 1 where that is simply the next nearest.
    pub n_candidates: Vec<usize>,
    /// The latent variance at the target, as a share of the prior variance.
    pub variance: Vec<f64>,
}

/// Buffers reused from one target to the next.
#[derive(Default)]
pub(super) struct Designer {
    pub search: geometry::Search,
    greedy: Greedy,
    bound: Bound,
    cover: Cover,
    screen: Screen,
    /// The sites that pruning has left at this stage.
    survivors: Vec<usize>,
    /// For each site, whether it is among the greedy candidates. Empty for searches that admit none later.
    admitted: Vec<bool>,
}

impl Designer {
    fn admit(&mut self, model: &LocalGP, target: &[f64], sites: impl Iterator<Item = usize>) {
        for site in sites {
            if self.admitted.get_mut(site).is_none_or(|admitted| !std::mem::replace(admitted, true)) {
                let coordinates = model.design_metric.coordinates(model.frame.sites.x.row(site), target);
                self.greedy.admit(site, model.design_noise(site), coordinates);
            }
        }
        self.greedy.catch_up(&model.plan.kernel);
    }

    /// The design, with site numbers for indices. The last stage's candidates are counted only for a `full_report`.
    pub fn design(
        &mut self,
        model: &LocalGP,
        target: &[f64],
        located: &[f64],
        full_report: bool,
        job: &Job,
    ) -> Result<LocalDesign> {
        let (plan, sites) = (&model.plan, &model.frame.sites);
        let prunes = matches!(plan.search, Search::MaxDistance | Search::Features | Search::FeaturesLsh);
        if prunes || plan.search == Search::Exhaustive {
            self.admitted.resize(sites.len(), false);
            self.greedy.sites.iter().for_each(|&site| self.admitted[site] = false);
        }
        let n_searches = plan.n_neighbors + usize::from(full_report);
        self.greedy.reset(model.design_metric.dim(), n_searches, jitters(plan.n_neighbors).next().unwrap_or_default());
        let nearest = model.frame.nearest(&mut self.search, located, plan.n_nearest);
        self.admit(
            model,
            target,
            nearest.into_iter().chain(0..if plan.search == Search::Exhaustive { sites.len() } else { 0 }),
        );
        self.bound.reset();
        self.cover.reset(located);
        model.features.iter().for_each(|features| self.screen.reset(features, target));

        let mut design = LocalDesign::default();
        for stage in 0..n_searches {
            let by_distance = stage < plan.n_start || plan.search == Search::Nearest;
            if stage > 0 {
                design.n_candidates.push(match by_distance {
                    true => 1,
                    false if prunes => self.prune(model, target, &design.indices),
                    false => self.greedy.sites.len() - stage,
                });
            }
            let next = if by_distance { Some(stage) } else { self.greedy.best() };
            let wanted = |&slot: &usize| stage < plan.n_start || self.greedy.reduction(slot) >= plan.tolerance;
            let Some(slot) = next.filter(|_| stage < plan.n_neighbors).filter(wanted) else { break };
            self.greedy.choose(&plan.kernel, slot);
            let site = self.greedy.sites[slot];
            if prunes {
                self.cover.add_center(model.frame.locate(&sites.x.select(&[site])).row(0));
                model
                    .features
                    .iter()
                    .for_each(|features| self.screen.add_to_design(features, site, model.design_noise(site)));
            }
            design.indices.push(site);
            design.variance.push(self.greedy.unexplained());
            job.check()?;
        }
        Ok(design)
    }

    /// Admits every site that could beat the probes (Algorithms 1 and 2), and returns how many there are.
    fn prune(&mut self, model: &LocalGP, target: &[f64], chosen: &[usize]) -> usize {
        let (plan, greedy) = (&model.plan, &self.greedy);
        let probes = (0..plan.n_nearest).filter(|&slot| greedy.is_unused(slot)).take(plan.n_probes);
        let reductions = probes.map(|slot| (greedy.reduction(slot), greedy.sites[slot]));
        let Some((to_beat, best_probe)) = reductions.max_by(|a, b| a.0.total_cmp(&b.0)) else { return 0 };
        let squared_radius = self.bound.squared_radius(&plan.kernel, &greedy.stages, to_beat, model.least_noise);
        let mut survivors = std::mem::take(&mut self.survivors);
        self.cover.find(&model.frame.tree, squared_radius * model.design_hyper().lengthscale.powi(2), &mut survivors);
        // The design's own points are centres, so they are always found.
        let mut count = survivors.len().saturating_sub(chosen.len());
        if let Some(features) = &model.features {
            // Too few features undervalue every site, so the bar is no higher than their value of the probe.
            let bar = to_beat.min(self.screen.reduction(features, best_probe, model.least_noise));
            self.screen.retain(features, &mut survivors, bar, model.least_noise);
            count = survivors.iter().filter(|site| !chosen.contains(site)).count();
        }
        self.admit(model, target, survivors.iter().copied());
        self.survivors = survivors;
        count
    }
}
