//! Minimum-norm least squares, `W = X⁺ Y`, for a matrix as it stands.

pub(crate) mod dense;
mod dense_columns;
pub(crate) mod dispatch;
pub(crate) mod ladder;
pub(crate) mod lstsq;
mod one_step;
pub(crate) mod operator;
pub(crate) mod pinv;
pub(crate) mod route;
pub(crate) mod sparse;
pub(crate) mod system;
#[cfg(test)]
mod tests;
