//! The trait for a matrix that is known by its products.

use crate::base::{EPS, Result};

/// A matrix `X` that is known only by its products with vectors, for
/// [`min_norm_operator`](crate::min_norm_operator). To select columns, implement
/// [`Supplier`](crate::Supplier) instead.
///
/// The products are called on the caller's thread, and `out` is zero on entry. They can end the call with
/// any error, such as an [`Error::Supplier`](crate::Error::Supplier).
pub trait LinearOperator<T> {
    /// The numbers of rows and columns.
    fn shape(&self) -> (usize, usize);

    /// Writes `X v` to `out`.
    fn matvec(&self, v: &[T], out: &mut [T]) -> Result<()>;

    /// Writes `X* u` to `out`, where `X*` is the conjugate transpose.
    fn rmatvec(&self, u: &[T], out: &mut [T]) -> Result<()>;

    /// The relative spacing of the numbers in which the products are computed.
    fn epsilon(&self) -> f64 {
        EPS
    }
}
