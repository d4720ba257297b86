//! Minimum-norm least squares, `W = X⁺ Y`, for a matrix as it stands.
//!
//! A [`factor::Factor`] tries the routes that [`policy`] lists, and keeps the first that serves. Each dense
//! factorisation has a file in [`dense`]. A large sparse matrix goes to [`sparse`] first.

pub(crate) mod dense;
mod dense_columns;
pub(crate) mod factor;
pub(crate) mod lstsq;
mod one_step;
pub(crate) mod operator;
pub(crate) mod pinv;
pub(crate) mod policy;
pub(crate) mod route;
pub(crate) mod shortest;
mod sparse;
pub(crate) mod subspaces;
pub(crate) mod system;
#[cfg(test)]
mod tests;
