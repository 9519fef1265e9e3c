//! The emulators, and what they have in common.

mod composite;
mod emulator;
mod exact;
mod induced;
mod joint;
mod local;
mod neighborhood;
mod params;
mod prediction;
mod stationary;
mod vecchia;

pub use composite::{Components, CompositeGP, CompositeParams, Rates};
pub use emulator::Emulator;
pub(crate) use emulator::{Fitted, for_each_model};
pub use exact::{ExactGP, ExactParams};
pub use induced::{InducedParams, LocallyInducedGP, Template};
pub use joint::JointPrediction;
#[cfg(feature = "python")]
pub(crate) use joint::{check_dense_size, check_sample_size};
pub use local::{LocalDesign, LocalGP, LocalParams, Search};
pub use neighborhood::LocalParameters;
pub use params::{IntoParameter, Setting};
pub(crate) use prediction::Moments;
pub use prediction::Prediction;
#[cfg(feature = "python")]
pub(crate) use prediction::interval_factors;
pub use stationary::{Lengthscales, Noise, Process, Trend};
pub use vecchia::{ScaledVecchia, Subsample, VecchiaParams};
