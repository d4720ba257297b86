//! `lstsq`: minimum norm with NumPy's cutoff, which is on singular values.

use ndarray::{Array2, ArrayView2};

use super::full_rank::{System, Triangle, unscaled};
use super::truncated::{Truncated, in_one_unit};
use super::two_step::by_gram;
use super::{Answer, Settings, residual_norms, square};
use crate::context::Context;
use crate::data::rounding::default_rcond;
use crate::data::view::View;
use crate::error::{Error, Result, expect_length};
use crate::factor::refine::is_extra_precise;
use crate::factor::svd::{count_above, singular_values};
use crate::kernels::mat::Mat;
use crate::matrix::Matrix;
use crate::options::{CutoffOptions, MinNormOptions};
use crate::scalar::{Arithmetic, EPS, Element, Scalar};

/// Up to this condition number, a Cholesky factor has the singular values to 13 digits.
const GRAM_HAS_THE_VALUES: f64 = 24.0;

/// The result of [`lstsq`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Lstsq<T> {
    /// The solution. A column of `b` that is not finite gives a column of NaN.
    pub coef: Array2<T>,
    /// `‖b - A x‖` for each column of `b`.
    pub residual_norm: Vec<f64>,
    /// The number of singular values above the cutoff.
    pub rank: usize,
    /// Largest first.
    pub singular_values: Vec<f64>,
}

/// What `numpy.linalg.lstsq` computes. Its cutoff depends on the units of the columns, where that
/// of [`min_norm`](crate::min_norm) does not. As in LAPACK, an `rcond` outside the open interval
/// from 0 to 1 means the unit roundoff.
///
/// ```
/// use ndarray::array;
///
/// let (a, b) = (array![[3.0, 0.0], [0.0, 4.0], [0.0, 0.0]], array![[6.0], [4.0], [2.0]]);
/// let out = poafd::lstsq(&a, b.view(), &poafd::CutoffOptions::new())?;
/// assert_eq!(out.coef, array![[2.0], [1.0]]);
/// assert_eq!(out.singular_values, [4.0, 3.0]);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For a wrong shape, an entry of `a` that is not finite, or a lack of memory.
pub fn lstsq<'a, T: Scalar, E: Element<Double = T>>(
    a: impl Into<Matrix<'a, T>>,
    b: ArrayView2<'_, E>,
    options: &CutoffOptions<'_>,
) -> Result<Lstsq<T>> {
    let (answer, singular_values) =
        run(Context::pooled(options.cancel), a.into().0, Matrix::from(b).0, options.rcond)?;
    Ok(Lstsq {
        coef: answer.coef.into_array(),
        residual_norm: answer.residual_norms,
        rank: answer.rank,
        singular_values,
    })
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    b: View<'_, T>,
    rcond: Option<f64>,
) -> Result<(Answer<T>, Vec<f64>)> {
    expect_length("the number of rows of b", a.rows, b.rows)?;
    let rcond = match rcond {
        None => EPS * a.rows.max(a.cols) as f64,
        Some(rcond) if rcond.is_nan() => return Err(Error::option("rcond", "must not be NaN")),
        Some(rcond) if rcond > 0.0 && rcond < 1.0 => rcond,
        Some(_) => EPS / 2.0,
    };
    match solve_finite(cx, a, b, rcond) {
        Err(Error::NonFinite { argument: "y", .. }) => {}
        outcome => return outcome,
    }
    let mut clean = b.to_mat(cx)?;
    let spoilt: Vec<usize> =
        (0..b.cols).filter(|&t| !clean.col(t).iter().all(|b| b.finite())).collect();
    spoilt.iter().for_each(|&t| clean.col_mut(t).fill(T::ZERO));
    let (mut answer, values) = solve_finite(cx, a, View::of(clean.view()), rcond)?;
    for t in spoilt {
        answer.coef.col_mut(t).fill(T::new(f64::NAN, f64::NAN));
        answer.residual_norms[t] = f64::NAN;
    }
    Ok((answer, values))
}

fn solve_finite<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    b: View<'_, T>,
    rcond: f64,
) -> Result<(Answer<T>, Vec<f64>)> {
    if a.rows == 0 || a.cols == 0 {
        return Ok((super::run(cx, a, b, &MinNormOptions::new())?, Vec::new()));
    }
    let short = a.rows.min(a.cols);
    let settings = Settings { rcond: 0.0, extra_precise: is_extra_precise(None, b.cols) };
    let ((system, cholesky, gram), answer) = if square::suits(a, settings) {
        let system = System::measure(cx, a, b)?;
        let answer = square::solve(cx, &system, Settings { rcond, ..settings })?;
        ((system, None, None), answer)
    } else {
        (System::survey(cx, a, b)?, None)
    };
    // Dependence to within rounding leaves the same answer as dropping as many singular values. A
    // cutoff below rounding would keep some of those.
    let to_rounding = Settings { rcond: default_rcond(EPS, short), ..settings };
    let answer = match answer {
        None if system.is_squarish() && cholesky.is_none() && rcond >= to_rounding.rcond => {
            by_gram(cx, &system, gram, to_rounding)?
        }
        answer => answer,
    };
    if let Some(answer) = answer {
        let (rank, values) = rank_and_values(cx, &system, None, rcond)?;
        return match rank == answer.rank {
            true => Ok((answer, values)),
            false => truncated(cx, &system, None, rcond),
        };
    }
    let triangle = match cholesky {
        Some(cholesky) if system.is_squarish() || has_the_values(&cholesky) => cholesky,
        _ => system.qr(cx)?,
    };
    if triangle.quality.condition * rcond < 1.0 {
        let source = Some(&triangle).filter(|triangle| has_the_values(triangle));
        let (rank, values) = rank_and_values(cx, &system, source, rcond)?;
        if rank == short
            && let Some(answer) = system.solve(cx, Some(&triangle), settings)?
        {
            return Ok((answer, values));
        }
    }
    truncated(cx, &system, Some(triangle).filter(|triangle| !triangle.quality.from_gram), rcond)
}

fn has_the_values<T>(triangle: &Triangle<T>) -> bool {
    !triangle.quality.from_gram || triangle.quality.condition <= GRAM_HAS_THE_VALUES
}

/// From `triangle` if there is one, and else from the matrix itself.
fn rank_and_values<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    triangle: Option<&Triangle<T>>,
    rcond: f64,
) -> Result<(usize, Vec<f64>)> {
    let copy = match triangle {
        Some(triangle) => Mat::copy_of(triangle.r())?,
        None => system.a.view().to_mat(cx)?,
    };
    let (copy, exponent) = in_one_unit(copy, &system.a);
    let values = singular_values(cx, copy)?;
    Ok((count_above(&values, rcond), in_user_units(&values, exponent)))
}

fn in_user_units(values: &[f64], exponent: i32) -> Vec<f64> {
    values.iter().map(|value| value.ldexp(-exponent)).collect()
}

/// By the SVD. The QR factorisation may be at hand, and for a tall matrix it holds the targets too.
fn truncated<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    qr: Option<Triangle<T>>,
    rcond: f64,
) -> Result<(Answer<T>, Vec<f64>)> {
    let (n, p) = (system.a.raw.cols, system.y.raw.cols);
    let (svd, b) = if system.is_wide() {
        (Truncated::of_system(cx, system, qr, rcond)?, system.y.view().to_mat(cx)?)
    } else {
        let qr = qr.map_or_else(|| system.qr(cx), Ok)?;
        let b = Mat::copy_of(qr.factor.block(0..n, n..n + p))?;
        (Truncated::of(cx, Mat::copy_of(qr.r())?, &system.a, rcond)?, b)
    };
    let w = svd.apply(cx, b.view(), system.is_wide())?;
    let (coef, _) = unscaled(w, &[], |_| svd.exponent, &system.y);
    let residual_norms = residual_norms(cx, system.x, &system.y, &coef)?;
    Ok((
        Answer::new(coef, residual_norms, svd.rank(), 1.0),
        in_user_units(&svd.values, svd.exponent),
    ))
}
