//! The five models.

mod composite;
mod emulator;
mod exact;
mod induced;
mod local;
mod vecchia;

pub use composite::{Components, CompositeGP, CompositeParams, Rates};
pub use emulator::Emulator;
pub(crate) use emulator::{Fitted, for_each_model};
pub use exact::{ExactGP, ExactParams};
pub use induced::{InducedParams, LocallyInducedGP, Template};
pub use local::{LocalDesign, LocalGP, LocalParams, Search};
pub use vecchia::{ScaledVecchia, Subsample, VecchiaParams};
