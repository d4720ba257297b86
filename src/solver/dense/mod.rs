//! The dense factorisations, each with its solve and its refinement.

pub(crate) mod gap;
pub(crate) mod interpolative;
pub(crate) mod lu;
pub(crate) mod many_targets;
pub(crate) mod pivoted_cholesky;
pub(crate) mod pivots;
pub(crate) mod semidefinite;
pub(crate) mod single;
pub(crate) mod svd;
pub(crate) mod triangle;
pub(crate) mod two_step;
