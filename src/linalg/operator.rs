//! One step of a Krylov method, for `L` vectors side by side in *lanes*.
//!
//! A step is a product with `A` and then one with `A*`. They are asked for together, so that a sparse matrix
//! can make both in one pass. The user's `LinearOperator` has them apart, and `solver::operator` joins them.

use std::array::from_fn;

use crate::base::{Context, Error, Result, Scalar};
use crate::kernels::{collect, fused, keep_rolled};

/// A matrix `A` whose `v` and `u` hold a vector in each of `L` lanes. A product can fail with an `E`, which
/// the iterations pass on.
pub(crate) trait Operator<T: Scalar, const L: usize, E = Error> {
    /// Sets `u` to `A v + keep u`, and returns `‖u‖²` and `A* u`. An empty `u` stands for zeros, and is not stored.
    fn step(
        &self,
        cx: Context<'_>,
        v: &[[T; L]],
        keep: [f64; L],
        u: &mut [[T; L]],
    ) -> std::result::Result<Image<T, L>, E>;

    /// `K⁻¹ p`, if there is a preconditioner.
    fn precondition(&self, _cx: Context<'_>, _p: &[[T; L]]) -> Result<Option<Vec<[T; L]>>> {
        Ok(None)
    }
}

/// `‖u‖²` and `A* u` in each lane.
pub(crate) struct Image<T, const L: usize> {
    pub squared_norms: [f64; L],
    /// `A* u`.
    pub back: Vec<[T; L]>,
}

/// The real parts of the inner products of two vectors in each lane.
pub(crate) fn dots<T: Scalar, const L: usize>(a: &[[T; L]], b: &[[T; L]]) -> [f64; L] {
    fused(
        #[inline(always)]
        |fusion| {
            let mut sums = [0.0; L];
            for (a, b) in a.chunks(256).zip(b.chunks(256)) {
                let mut run = [0.0; L];
                for (a, b) in a.iter().zip(b) {
                    run = fusion.add_products(run, a, b);
                }
                sums = from_fn(|l| sums[l] + run[l]);
            }
            sums
        },
    )
}

/// `y ← keep y + take x`.
pub(crate) fn blend<T: Scalar, const L: usize>(
    y: &mut [[T; L]],
    keep: [f64; L],
    take: [f64; L],
    x: &[[T; L]],
) {
    fused(
        #[inline(always)]
        |fusion| {
            for (y, x) in y.iter_mut().zip(x) {
                keep_rolled();
                *y = fusion.weigh(from_fn(|l| y[l].times(keep[l])), take, x);
            }
        },
    );
}

/// A copy of some lanes.
pub(crate) fn copied<T: Scalar, const L: usize>(lanes: &[[T; L]]) -> Result<Vec<[T; L]>> {
    collect(lanes.iter().copied())
}
