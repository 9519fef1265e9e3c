//! Maps of the inputs and of the output, on whose scales a simulator is closer to a stationary process.

mod coding;
mod input;
mod output;
mod scale;
mod settings;
mod sites;

pub(crate) use coding::{Chart, Coding};
pub(crate) use input::InputWarp;
#[cfg(test)]
pub(crate) use output::tests::examples;
pub(crate) use output::{OutputWarp, Warped};
pub(crate) use settings::Warps;
pub use settings::{WarpInput, WarpInputs, WarpOutput};
pub(crate) use sites::warped_sites;
