//! The singular value decomposition: reduction to bidiagonal form, then bisection for the values
//! alone, or divide and conquer for the vectors too.
//!
//! Written here because it measures faster than `faer`'s, uses all threads without changing a bit,
//! and can be cancelled. `faer`'s can also return its values out of order, and its products panic on
//! a processor with FMA and no AVX2.

mod bidiagonal;
mod bisect;
mod divide;
mod secular;

use self::bidiagonal::Bidiagonal;
use crate::base::{Context, Result, Scalar};
use crate::kernels::Mat;

/// Of a matrix with no more columns than rows and its largest entry near 1, largest first.
pub(crate) fn singular_values<T: Scalar>(cx: Context<'_>, a: Mat<T>) -> Result<Vec<f64>> {
    bisect::values(cx, &Bidiagonal::of(cx, a, false)?.magnitudes())
}

/// How many of the descending `values` lie above `rcond` times the first.
pub(crate) fn count_above(values: &[f64], rcond: f64) -> usize {
    values.iter().filter(|&&value| value > rcond * values[0] && value > 0.0).count()
}

/// `A = U diag(values) V*`, largest value first, with the vectors that a cutoff keeps.
pub(crate) struct Svd<T> {
    pub u: Mat<T>,
    /// All of them.
    pub values: Vec<f64>,
    pub v: Mat<T>,
}

impl<T: Scalar> Svd<T> {
    /// Of a matrix that is not empty, and has its largest entry near 1.
    pub fn of(cx: Context<'_>, a: Mat<T>, rcond: f64) -> Result<Self> {
        if a.rows() < a.cols() {
            let Self { u, values, v } = Self::of(cx, Mat::adjoint_of(a.view())?, rcond)?;
            return Ok(Self { u: v, values, v: u });
        }
        let reduced = Bidiagonal::of(cx, a, true)?;
        let Svd { u, values, v } = divide::decompose(cx, &reduced.magnitudes())?;
        let mut order: Vec<usize> = (0..values.len()).collect();
        order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
        let values: Vec<f64> = order.iter().map(|&k| values[k]).collect();
        let (u, v) = reduced.restore(cx, &u, &v, &order[..count_above(&values, rcond)])?;
        Ok(Self { u, values, v })
    }
}
