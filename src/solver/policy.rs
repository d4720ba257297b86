//! Which routes each function tries, and why. No other file has a list of routes.
//!
//! They are tried in the order of [`Route`], which is that of their cost. Each has to show that it is
//! accurate enough for the matrix, and then the caller has to accept it. The last of each list serves
//! any matrix.

use super::dense::semidefinite;
use super::route::Route::{self, *};
use super::system::{Settings, is_squarish};
use crate::base::{Context, EPS, Method, Result, Scalar};
use crate::input::View;

/// Below this size, the Gram matrix of a square one is as quick as elimination.
const LEAST_FOR_LU: usize = 200;
/// With a shorter side, `pinv` is as quick by the general routes as by its special ones.
const LEAST_FOR_SPECIAL_PINV: usize = 64;
/// With fewer columns or entries, the further passes of refinement cost more than half a Gram matrix.
const LEAST_FOR_SINGLE: usize = 12;
const LEAST_ENTRIES_FOR_SINGLE: usize = 1 << 15;
/// Each target has passes of its own.
const MOST_TARGETS_FOR_SINGLE: usize = 4;
/// Up to this many multiply-adds in a dense factorisation, that is as quick as the sparse solver.
const MOST_DENSE_WORK: usize = 1 << 24;

/// A set of routes, which come out cheapest first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Routes(u16);

impl Routes {
    pub fn of(routes: &[Route]) -> Self {
        routes.iter().fold(Self(0), |set, &route| set.with(route, true))
    }

    /// With the `route` if it `is_wanted`, and else without it.
    pub fn with(self, route: Route, is_wanted: bool) -> Self {
        Self(self.0 & !(1 << route as u8) | u16::from(is_wanted) << route as u8)
    }

    pub fn first(self) -> Option<Route> {
        Route::ALL.get(self.0.trailing_zeros() as usize).copied()
    }
}

/// For `X⁺ Y` with so many `targets`. The rank is judged by `rcond`, on columns of unit norm.
pub(crate) fn for_min_norm<T: Scalar>(
    x: &View<'_, T>,
    targets: usize,
    settings: Settings,
) -> Routes {
    if settings.method == Method::TwoStep {
        return Routes::of(&[Pursuit]);
    }
    // Standard errors need a triangle in full precision. The one-step route starts from Cholesky's.
    let is_free = !settings.needs_inverse && settings.method == Method::Auto;
    let eliminates = is_free && suits_lu(x, settings);
    Routes::of(&[PivotedCholesky, Qr, PivotedQr])
        .with(SingleCholesky, is_free && suits_single(x, targets, settings))
        .with(Lu, eliminates)
        .with(Cholesky, !eliminates)
}

/// For a matrix whose Gram matrix is at hand.
pub(crate) fn for_known_gram() -> Routes {
    Routes::of(&[Cholesky, PivotedCholesky, Qr, PivotedQr])
}

/// For a sample, which is only asked whether it clearly has full rank.
pub(crate) fn for_sample() -> Routes {
    Routes::of(&[Cholesky])
}

/// For the rank alone, at an `rcond` so coarse that LU and QR would serve little that Cholesky does not.
/// The Gram matrix of the rows of an `is_uneven` wide matrix would see only its largest columns.
pub(crate) fn for_rank(is_uneven: bool) -> Routes {
    Routes::of(&[PivotedQr]).with(Cholesky, !is_uneven).with(PivotedCholesky, !is_uneven)
}

/// For NumPy's cutoff on singular values. Leaving out columns that are dependent to within rounding gives
/// the same answer as dropping as many values, unless the cutoff is below rounding. It saves time only
/// where QR would not shrink the matrix.
pub(crate) fn for_lstsq<T: Scalar>(a: &View<'_, T>, settings: Settings) -> Routes {
    let eliminates = suits_lu(a, settings);
    Routes::of(&[Qr, Svd])
        .with(Lu, eliminates)
        .with(Cholesky, !eliminates)
        .with(PivotedCholesky, is_squarish(a) && settings.cutoff >= settings.rcond)
}

/// For the whole pseudo-inverse. Covariance and kernel matrices are Gram matrices already.
pub(crate) fn for_pinv<T: Scalar>(cx: Context<'_>, x: View<'_, T>) -> Result<Routes> {
    let is_large = x.rows.min(x.cols) >= LEAST_FOR_SPECIAL_PINV;
    Ok(Routes::of(&[Cholesky, Qr, Svd])
        .with(Semidefinite, is_large && semidefinite::suits(cx, x)?)
        .with(PivotedCholesky, is_large))
}

/// Whether a sparse matrix is large enough for the sparse solver to go before all of these.
pub(crate) fn suits_sparse<T>(x: &View<'_, T>) -> bool {
    x.rows.saturating_mul(x.cols).saturating_mul(x.rows.min(x.cols)) > MOST_DENSE_WORK
}

/// Elimination is not backward stable on every matrix, so it needs refinement to vouch for it.
fn suits_lu<T: Scalar>(x: &View<'_, T>, settings: Settings) -> bool {
    x.rows == x.cols && x.cols >= LEAST_FOR_LU && x.is_dense() && settings.extra_precise
}

/// Only results in single precision gain: those in double precision spend the saving on more passes.
/// A sample of the rows first estimates the condition number. With too few rows, that sample would cost
/// data that fails it over a tenth of its time.
fn suits_single<T: Scalar>(x: &View<'_, T>, targets: usize, settings: Settings) -> bool {
    let (m, n) = (x.rows.max(x.cols), x.rows.min(x.cols));
    settings.spacing > EPS
        && T::PARTS == 1
        && x.is_dense()
        && (1..=MOST_TARGETS_FOR_SINGLE).contains(&targets)
        && n >= LEAST_FOR_SINGLE
        && m.saturating_mul(n) >= LEAST_ENTRIES_FOR_SINGLE
        && m >= n.saturating_mul(80).min(n.saturating_mul(12).saturating_add(3600))
}
