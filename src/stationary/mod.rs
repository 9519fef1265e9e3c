//! The stationary Gaussian process that `ExactGP` and `ScaledVecchia` share. They differ only in how they compute
//! its likelihood and its conditional distributions.

mod columns;
mod coordinates;
mod dense;
mod detail;
mod estimate;
mod held_out;
mod likelihood;
mod noise;
mod objective;
mod params;
mod posterior;
mod process;
mod readmit;
mod trend;
mod weak;

pub(crate) use columns::Whitened;
pub(crate) use coordinates::{AXES, Survey};
pub(crate) use dense::ExactLikelihood;
pub(crate) use estimate::{COARSE, Estimation, FEW_SITES, NO_NOISE, SMOOTHNESSES};
pub(crate) use held_out::{HeldOut, LEAST_HELD_OUT, best_factor, between_knots, covering_factors, positive_pair};
pub(crate) use likelihood::{Likelihood, Sample, Terms};
pub use noise::Noise;
pub(crate) use noise::WithNoise;
pub use params::Lengthscales;
pub(crate) use params::{ProcessSettings, stationary_parameters};
pub(crate) use posterior::{Choices, Estimate, FINE, Learner, MOST_INPUTS, PILOT_SITES, ROUGH, pilot_sites, some_of};
pub(crate) use process::Covariance;
pub use process::Process;
pub use trend::Trend;
pub(crate) use trend::{Basis, Plane};
pub(crate) use weak::JUST_RELEVANT;
