//! The two-step route, which also serves every matrix that lacks full rank.
//!
//! The first step pursues until `X = Xₛ M`, where `Xₛ` are the chosen columns and `M` has full row
//! rank, and fits `W₁` on them. The second projects `W₁` on the row space: `W = M⁺ W₁`. Running a
//! second greedy pursuit on `X*`, as the paper does, would pick nearly dependent rows and lose
//! digits; `M` holds an identity, and is well conditioned.

use super::full_rank::{System, Triangle, shortest, unscaled};
use super::split::{Pivoting, Split};
use super::{Answer, Settings, automatic, residual_norms};
use crate::context::Context;
use crate::data::products::correlate;
use crate::data::units::Scaled;
use crate::data::view::View;
use crate::error::Result;
use crate::factor::gram::gram;
use crate::factor::triangle::{Inverse, solve};
use crate::kernels::mat::Mat;
use crate::scalar::{Arithmetic, Scalar};

/// Rows reveal the same rank as columns if the norms of the columns differ by no more than this.
const MOST_SPREAD: f64 = 64.0;
/// A sparse matrix with no more entries than this, zeros counted, may be copied as one block.
const ONE_BLOCK: usize = 1 << 20;

/// The route on the Gram matrix, which may be at hand. `None` unless that shows a clear rank.
pub(super) fn by_gram<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    kept: Option<Mat<T>>,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let System { x, a, y } = system;
    if !(a.units.scale.is_empty() && is_evenly_scaled(a)) {
        return Ok(None);
    }
    let gram = kept.map_or_else(|| gram(cx, &[a.view()]), Ok)?;
    let Some(split) = Split::by_gram(cx, a, gram, settings.rcond)? else { return Ok(None) };
    let coef = if system.is_wide() {
        if !is_evenly_scaled(&Scaled::new("X", *x).measured(cx)?) {
            return Ok(None);
        }
        by_rows(cx, system, &split, settings)?
    } else {
        let chosen = [a.view().pick(&split.support)];
        let refiner = split.refiner(&chosen, settings.extra_precise);
        let mut w = correlate(cx, chosen[0], y.view())?;
        solve(cx, refiner.r, Inverse::Adjoint, w.view_mut())?;
        solve(cx, refiner.r, Inverse::Plain, w.view_mut())?;
        let w = refiner.least_squares(cx, y.view(), w)?.w;
        projected(cx, (a, y), &split, w, settings)?
    };
    let residual_norms = residual_norms(cx, *x, y, &coef)?;
    Ok(Some(Answer::new(coef, residual_norms, split.support.len(), split.condition())))
}

/// `qr` is that of the system, if it is at hand.
pub(super) fn two_step<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    qr: Option<Triangle<T>>,
    pivoting: Pivoting,
    settings: Settings,
) -> Result<Answer<T>> {
    let (x, y, n) = (system.x, &system.y, system.a.raw.cols);
    let factor = || qr.map_or_else(|| system.qr(cx), Ok).map(|qr| qr.factor);
    let (coef, split) = if system.is_wide() {
        let columns = Scaled::new("X", x).measured(cx)?;
        let may_copy = x.is_dense() || x.rows * x.cols <= ONE_BLOCK;
        if may_copy && (pivoting == Pivoting::ByGain || !is_evenly_scaled(&columns)) {
            by_columns(
                cx,
                (&columns, y),
                || Ok((columns.view().to_mat(cx)?, y.view().to_mat(cx)?)),
                pivoting,
                settings,
            )?
        } else {
            let factor = factor()?;
            let copy = || Ok((factor.try_clone()?, Mat::zeros(n + 1, 0)?));
            let (split, _) =
                Split::by_pursuit(cx, &system.a, copy, Pivoting::ByNorm, settings.rcond)?;
            (by_rows(cx, system, &split, settings)?, split)
        }
    } else {
        let mut work = factor()?;
        let targets = Mat::copy_of(work.view().subcols(n, y.raw.cols))?;
        work.truncate(n + 1, n);
        by_columns(
            cx,
            (&system.a, y),
            || Ok((work.try_clone()?, targets.try_clone()?)),
            pivoting,
            settings,
        )?
    };
    let rank = split.support.len();
    if system.is_wide() && rank == n && pivoting == Pivoting::ByGain {
        // `W₁` fits exactly, so its projection can be refined against `X` itself, and not against `M`.
        if let Some(answer) = system.solve(cx, Some(&system.qr(cx)?), settings)? {
            return Ok(answer);
        }
    }
    let residual_norms = residual_norms(cx, x, y, &coef)?;
    Ok(Answer::new(coef, residual_norms, rank, split.condition()))
}

fn is_evenly_scaled<T: Scalar>(x: &Scaled<'_, T>) -> bool {
    let norms = x
        .norms()
        .into_iter()
        .enumerate()
        .filter(|&(_, norm)| norm > 0.0)
        .map(|(j, norm)| norm.ldexp(-x.units.exponent(j)));
    let (least, most) =
        norms.fold((f64::INFINITY, 0.0), |(least, most), norm| (norm.min(least), norm.max(most)));
    most <= MOST_SPREAD * least
}

/// `X⁺ Y = M⁺ Xₛ⁺ Y`, from a working copy of `X` and `Y` or of their compression.
fn by_columns<T: Scalar>(
    cx: Context<'_>,
    (x, y): (&Scaled<'_, T>, &Scaled<'_, T>),
    copy: impl Fn() -> Result<(Mat<T>, Mat<T>)>,
    pivoting: Pivoting,
    settings: Settings,
) -> Result<(Mat<T>, Split<T>)> {
    let (split, mut w) = Split::by_pursuit(cx, x, copy, pivoting, settings.rcond)?;
    let (support, p) = (&split.support, y.raw.cols);
    if settings.extra_precise && !support.is_empty() && p > 0 {
        w = split.refiner(&[x.view().pick(support)], true).least_squares(cx, y.view(), w)?.w;
    }
    Ok((projected(cx, (x, y), &split, w, settings)?, split))
}

/// `M⁺ w` in the user's units, for a fit `w` on the chosen columns.
fn projected<T: Scalar>(
    cx: Context<'_>,
    (x, y): (&Scaled<'_, T>, &Scaled<'_, T>),
    Split { support, mixing, .. }: &Split<T>,
    w: Mat<T>,
    settings: Settings,
) -> Result<Mat<T>> {
    let (w, _) = unscaled(w, &[], |l| x.units.exponent(support[l]), y);
    match mixing {
        Some(mixing) if !support.is_empty() => {
            second_step(cx, View::of(mixing.view()), View::of(w.view()), settings)
        }
        _ => scatter(&w, support, x.raw.cols),
    }
}

/// The mirror image for a wide `X = M* Xₛ`, with `Xₛ` some rows: `X⁺ Y = Xₛ⁺ (M*)⁺ Y`.
fn by_rows<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    split: &Split<T>,
    settings: Settings,
) -> Result<Mat<T>> {
    let (a, y, support) = (&system.a, system.y.raw, &split.support);
    let b = match &split.mixing {
        _ if support.is_empty() => return Mat::zeros(a.raw.rows, y.cols),
        Some(mixing) => second_step(cx, View::of(mixing.view()).adjoint(), y, settings)?,
        None => {
            let y = y.to_mat(cx)?;
            Mat::from_fn(support.len(), y.cols(), |l, t| y[(support[l], t)])?
        }
    };
    let rows = [a.view().pick(support)];
    let (w, ..) = shortest(
        cx,
        &split.refiner(&rows, settings.extra_precise),
        |l| a.units.exponent(support[l]),
        &b,
    )?;
    Ok(w)
}

/// Solves with `M` or its adjoint, which have full rank by construction.
fn second_step<T: Scalar>(
    cx: Context<'_>,
    mixing: View<'_, T>,
    b: View<'_, T>,
    settings: Settings,
) -> Result<Mat<T>> {
    match automatic(cx, mixing, b, Settings { rcond: 0.0, ..settings }) {
        Err(crate::Error::NonFinite { .. }) => Err(crate::Error::Overflow),
        outcome => outcome.map(|answer| answer.coef),
    }
}

fn scatter<T: Scalar>(values: &Mat<T>, rows: &[usize], height: usize) -> Result<Mat<T>> {
    let mut all = Mat::zeros(height, values.cols())?;
    for t in 0..values.cols() {
        rows.iter().zip(values.col(t)).for_each(|(&i, &value)| all[(i, t)] = value);
    }
    Ok(all)
}
