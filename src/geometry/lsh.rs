//! Locality-sensitive hashing by random hyperplanes.
//!
//! Two vectors at an angle ϑ fall on different sides of a random hyperplane with probability ϑ/π, so the bits in
//! which their signatures differ measure that angle.

use std::f64::consts::PI;

use crate::linalg::dot;
use crate::random::Random;

pub(crate) const BITS: usize = 128;

/// A vector's dot product with each normal. It is linear in the vector, so it can follow a projection.
pub(crate) type Heights = [f64; BITS];

#[derive(Clone, Debug)]
pub(crate) struct Hyperplanes(Vec<Vec<f64>>);

impl Hyperplanes {
    pub fn new(dim: usize, random: &mut Random) -> Self {
        Self((0..BITS).map(|_| (0..dim).map(|_| random.normal()).collect()).collect())
    }

    pub fn heights(&self, vector: &[f64]) -> Heights {
        std::array::from_fn(|bit| dot(&self.0[bit], vector))
    }
}

/// The vectors that probably lie within a double cone.
pub(crate) struct Cone {
    axis: Heights,
    most_differences: usize,
}

impl Cone {
    /// The cone about `axis` where cos²ϑ is at least `squared_cosine`, widened by one standard deviation of the hash.
    pub fn new(axis: Heights, squared_cosine: f64) -> Self {
        let (share, bits) = (squared_cosine.clamp(0.0, 1.0).sqrt().acos() / PI, BITS as f64);
        Self { axis, most_differences: (bits * share + (bits * share * (1.0 - share)).sqrt()).ceil() as usize }
    }

    pub fn holds(&self, heights: &Heights) -> bool {
        let differences =
            self.axis.iter().zip(heights).map(|(a, b)| (a.to_bits() ^ b.to_bits()) >> 63).sum::<u64>() as usize;
        differences.min(BITS - differences) <= self.most_differences
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cone_holds_what_is_near_its_axis_either_way() {
        let planes = Hyperplanes::new(2, &mut Random::new(0, "test"));
        let at = |degrees: f64| planes.heights(&[degrees.to_radians().cos(), degrees.to_radians().sin()]);
        let cone = Cone::new(at(0.0), 30f64.to_radians().cos().powi(2));
        assert!([0.0, 20.0, -20.0, 170.0].into_iter().all(|degrees| cone.holds(&at(degrees))));
        assert!(![60.0, 90.0, -115.0].into_iter().any(|degrees| cone.holds(&at(degrees))));
    }
}
