//! Screening candidates by their angle to the target in a space of Nyström features (section 3.2).
//!
//! With features U and G the projection away from the design's features, the reduction is nearly
//! ‖G·U(target)‖² cos²ϑ, for ϑ the angle between G·U(target) and G·U(candidate) (eq. 15). G is kept as I − Σ p·pᵀ,
//! with a p for each design point. With noise each p is shorter than a unit vector, and the same formulas hold.

use crate::Result;
use crate::data::{Metric, Points};
use crate::geometry::lsh::{Cone, Heights, Hyperplanes};
use crate::kernel::Kernel;
use crate::linalg::{Matrix, add_scaled, dot, leading_eigenpairs};
use crate::neighborhood::{Frame, Hyper};
use crate::random::Random;
use crate::runtime::Job;

/// The eigendecomposition can't be interrupted, so it is kept to about a second.
const MAX_LANDMARKS: usize = 1000;

#[derive(Clone, Debug)]
pub(super) struct Features {
    kernel: Kernel,
    metric: Metric,
    origin: Vec<f64>,
    landmarks: Matrix,
    /// A row for each feature: an eigenvector of the landmarks' correlations over the root of its eigenvalue.
    weights: Matrix,
    /// U at each site.
    of_sites: Vec<Vec<f64>>,
    /// The hyperplanes, and each site's heights above them.
    hashes: Option<(Hyperplanes, Vec<Heights>)>,
}

impl Features {
    pub fn new(
        frame: &Frame,
        kernel: &Kernel,
        hyper: Hyper,
        count: usize,
        hashed: bool,
        seed: u32,
        job: &Job,
    ) -> Result<Self> {
        let (x, mut random) = (&frame.sites.x, Random::new(seed, "features"));
        job.begin("computing features", Some(x.len()));
        let (metric, origin) = (frame.metric.stretched(hyper.lengthscale), x.row(0).to_vec());
        let chosen = random.subset(x.len(), (3 * count).min(MAX_LANDMARKS));
        let (mut landmarks, mut correlations) = (Matrix::default(), Matrix::default());
        metric.gather(chosen.iter().map(|&i| x.row(i)), &origin, chosen.len(), &mut landmarks);
        kernel.among(&landmarks, &mut correlations, None);
        let pairs = leading_eigenpairs(&correlations, count)?;
        let weights =
            Matrix::from_fn(pairs.len(), chosen.len(), |feature, i| pairs[feature].1[i] / pairs[feature].0.sqrt());
        let mut features =
            Self { kernel: kernel.clone(), metric, origin, landmarks, weights, of_sites: vec![], hashes: None };
        let batches = job.map_ranges(
            x.len(),
            64,
            || (),
            |(), rows| {
                job.advance(rows.len())?;
                Ok(features.at(&x.select(&Vec::from_iter(rows))))
            },
        )?;
        features.of_sites = batches.into_iter().flatten().collect();
        if hashed {
            let planes = Hyperplanes::new(pairs.len(), &mut random);
            let heights = job.map(features.of_sites.iter(), || (), |(), site| Ok(planes.heights(site)))?;
            features.hashes = Some((planes, heights));
        }
        Ok(features)
    }

    fn at(&self, points: &Points) -> Vec<Vec<f64>> {
        let [mut scaled, mut correlations, mut features] = <[Matrix; 3]>::default();
        self.metric.gather(points.rows(), &self.origin, points.len(), &mut scaled);
        self.kernel.between(&scaled, &self.landmarks, &mut correlations);
        self.weights.times_transposed(&correlations, points.len(), &mut features);
        (0..points.len()).map(|i| features.column(i)[..features.rows()].to_vec()).collect()
    }
}

/// What is known of a site's projected features, as of its first `seen` directions.
struct Projected {
    site: usize,
    seen: usize,
    squared_norm: f64,
    heights: Option<Box<Heights>>,
}

/// The projection for one design under way.
#[derive(Default)]
pub(super) struct Screen {
    target: Vec<f64>,
    /// G·U(target)
    residual: Vec<f64>,
    /// Each p, with its heights if hashing.
    directions: Vec<(Vec<f64>, Option<Heights>)>,
    projected: Vec<Projected>,
    /// For each site, its place in `projected`.
    places: Vec<Option<u32>>,
}

impl Screen {
    pub fn reset(&mut self, features: &Features, target: &[f64]) {
        self.target = features.at(&Points::new(target.len(), target.to_vec())).swap_remove(0);
        self.residual.clone_from(&self.target);
        self.directions.clear();
        self.places.resize(features.of_sites.len(), None);
        self.projected.drain(..).for_each(|projected| self.places[projected.site] = None);
    }

    pub fn add_to_design(&mut self, features: &Features, site: usize, noise: f64) {
        let own = &features.of_sites[site];
        let mut direction = own.clone();
        self.directions.iter().for_each(|(earlier, _)| add_scaled(&mut direction, -dot(earlier, own), earlier));
        let variance = dot(&direction, own) + noise;
        // A site that the features can't tell from the design so far adds no direction.
        if variance > 1e-13 {
            direction.iter_mut().for_each(|entry| *entry /= variance.sqrt());
            add_scaled(&mut self.residual, -dot(&direction, &self.target), &direction);
            let heights = features.hashes.as_ref().map(|(planes, _)| planes.heights(&direction));
            self.directions.push((direction, heights));
        }
    }

    /// The reduction that the features credit a site with.
    pub fn reduction(&self, features: &Features, site: usize, noise: f64) -> f64 {
        let own = &features.of_sites[site];
        let left =
            self.directions.iter().fold(dot(own, own), |left, (direction, _)| left - dot(direction, own).powi(2));
        dot(own, &self.residual).powi(2) / (left + noise).max(f64::MIN_POSITIVE)
    }

    /// Keeps the `sites` inside the cone where the approximate reduction is at least `reduction` (eq. 17).
    pub fn retain(&mut self, features: &Features, sites: &mut Vec<usize>, reduction: f64, noise: f64) {
        let squared_cosine = reduction / dot(&self.residual, &self.target).max(f64::MIN_POSITIVE);
        let cone =
            features.hashes.as_ref().map(|(planes, _)| Cone::new(planes.heights(&self.residual), squared_cosine));
        sites.retain(|&site| {
            let own = &features.of_sites[site];
            let place = *self.places[site].get_or_insert_with(|| {
                let heights = features.hashes.as_ref().map(|(_, heights)| Box::new(heights[site]));
                self.projected.push(Projected { site, seen: 0, squared_norm: dot(own, own), heights });
                self.projected.len() as u32 - 1
            });
            let projected = &mut self.projected[place as usize];
            for (direction, direction_heights) in &self.directions[projected.seen..] {
                let along = dot(direction, own);
                projected.squared_norm -= along * along;
                if let (Some(heights), Some(direction_heights)) = (&mut projected.heights, direction_heights) {
                    add_scaled(&mut heights[..], -along, direction_heights);
                }
            }
            projected.seen = self.directions.len();
            match (&cone, &projected.heights) {
                (Some(cone), Some(heights)) => cone.holds(heights),
                _ => dot(own, &self.residual).powi(2) >= reduction * (projected.squared_norm + noise),
            }
        });
    }
}
