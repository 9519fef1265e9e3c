//! The five models.

mod composite;
mod exact;
mod fitted;
mod induced;
mod local;
mod vecchia;

pub use composite::{Components, CompositeGP, CompositeParams, Rates};
pub use exact::{ExactGP, ExactParams};
pub(crate) use exact::{Solved, check_size as check_exact_size};
pub(crate) use fitted::{Fitted, begin};
pub use induced::{InducedParams, LocallyInducedGP, Template};
pub use local::{LocalDesign, LocalGP, LocalParams, Search};
#[cfg(test)]
pub(crate) use vecchia::VecchiaLikelihood;
pub use vecchia::{ScaledVecchia, Subsample, VecchiaParams};
pub(crate) use vecchia::{VecchiaDraft, spare_sites};
