//! The truncated SVD that meets a tolerance on the residual, from a few vectors in the range of `B`.
//!
//! For orthonormal columns `W`, the SVD `B* W = V S P*` gives `U = W P` with `B* U = V S`. These are
//! singular triplets of `B` once `B V = U S` holds too. The difference is what `B B*` leaks out of the
//! span of `W`, so it both measures the error and supplies the vectors by which to widen `W`.

use faer::MatRef;

use super::steps::{inner, picked, times};
use crate::base::{Context, EPS, Result, Scalar};
use crate::kernels::{Mat, as_column, axpy, norm};
use crate::linalg::{Svd, extend, take_out};

/// The triplets are settled once their leaks can move the residual by no more than this share.
const SETTLED_BELOW: f64 = 1e-3;
/// A singular value above this share of the one before is its equal. The directions of equal values
/// are arbitrary within their span, so the cut does not part them.
const TIED_ABOVE: f64 = 1.0 - 1e-6;
/// Relative to the operator, a leak below this is rounding.
const LEAK_NOISE: f64 = 64.0 * EPS;

/// The fewest singular directions with a residual norm of at most `tol` are taken, or else all that
/// `most` and the relative `cutoff` allow.
pub(super) struct Discrepancy {
    pub tol: f64,
    pub most: usize,
    pub cutoff: f64,
}

impl Discrepancy {
    /// For `b` with entries near 1, starting from the orthonormal columns `w`. Returns `z`, the dual
    /// with `z = B* dual`, and the number of directions.
    pub fn solve<T: Scalar>(
        &self,
        cx: Context<'_>,
        b: MatRef<'_, T>,
        y: &Mat<T>,
        mut w: Mat<T>,
    ) -> Result<(Mat<T>, Mat<T>, usize)> {
        // No leak reveals a strong direction that is orthogonal to `W`, but the rest of `y` does.
        let mut rest = y.try_clone()?;
        take_out(cx, w.view(), rest.view_mut())?;
        extend(cx, &mut w, times(cx, b, inner(cx, b, rest.view())?.view())?.view(), LEAK_NOISE)?;
        loop {
            let Svd { u: v, values, v: p } = Svd::of(cx, inner(cx, b, w.view())?, self.cutoff)?;
            let (u, mut leaks) = (times(cx, w.view(), p.view())?, times(cx, b, v.view())?);
            let mut coef = inner(cx, u.view(), y.view())?.into_vec();
            let (mut residual, mut residuals, mut sizes) = (y.data().to_vec(), vec![], vec![]);
            for (k, coef) in coef.iter_mut().enumerate() {
                *coef = coef.times(1.0 / values[k]);
                axpy(&mut residual, -*coef, leaks.col(k));
                residuals.push(norm(&residual));
                axpy(leaks.col_mut(k), T::real(-values[k]), u.col(k));
                sizes.push(norm(leaks.col(k)));
            }
            let most = self.most.min(coef.len());
            let is_gap =
                |count: usize| count == most || values[count] < TIED_ABOVE * values[count - 1];
            let within =
                (1..=most).find(|&count| residuals[count - 1] <= self.tol && is_gap(count));
            let count = within.unwrap_or(most);
            // The first triplet left out counts too, since it may yet rise to the last one kept.
            let drift: f64 =
                sizes.iter().zip(&coef).take(count + 1).map(|(s, c)| s * c.modulus()).sum();
            let is_settled = count == 0 || drift <= SETTLED_BELOW * residuals[count - 1];
            let leaking: Vec<usize> =
                (0..coef.len()).filter(|&k| sizes[k] > LEAK_NOISE * values[0]).collect();
            let more = picked(leaks.view(), &leaking)?;
            let before = w.cols();
            if !(is_settled && (within.is_some() || count == self.most)) {
                extend(cx, &mut w, more.view(), LEAK_NOISE)?;
            }
            if w.cols() == before {
                let z = times(cx, v.view().subcols(0, count), as_column(&coef[..count]))?;
                coef.iter_mut()
                    .zip(&values)
                    .for_each(|(coef, value)| *coef = coef.times(1.0 / value));
                return Ok((
                    z,
                    times(cx, u.view().subcols(0, count), as_column(&coef[..count]))?,
                    count,
                ));
            }
        }
    }
}
