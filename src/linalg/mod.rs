//! Factorisations: register-blocked for the many small blocks, faer for the few large ones.

mod bundle;
mod cholesky;
mod dense;
mod matrix;
mod tile;
mod vector;

pub(crate) use bundle::{Bundle, TILE};
pub(crate) use cholesky::{Cholesky, jitters};
pub(crate) use dense::{
    inverse_and_log_determinant, inverse_of, leading_eigenpairs, solve_positive, solve_semidefinite,
};
pub(crate) use matrix::Matrix;
pub(crate) use vector::{add_scaled, dot};
