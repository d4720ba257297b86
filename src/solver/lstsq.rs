//! `lstsq`: minimum norm with NumPy's cutoff, which is on singular values.

use ndarray::{Array2, ArrayView2};

use super::factor::{Factor, Factorization};
use super::policy;
use super::system::{Answer, Settings, System, is_squarish};
use crate::base::{
    Arithmetic, Context, CutoffOptions, EPS, Element, Error, Result, Scalar, expect_length,
};
use crate::input::{Matrix, View, default_rcond};
use crate::kernels::{Mat, adjoint, collect_all, product};
use crate::linalg::{compress, count_above, is_extra_precise, singular_values};
use crate::solver::dense::interpolative::InterpolativeDecomposition;
use crate::solver::dense::svd::in_one_unit;
use crate::solver::dense::triangle::Triangle;

/// Up to this condition number, a Cholesky factor has the singular values to 13 digits.
pub(crate) const GRAM_HAS_THE_VALUES: f64 = 24.0;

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
    let Found { answer, singular_values, .. } = run(
        Context::pooled(options.cancel),
        a.into().stored("lstsq")?,
        Matrix::from(b).0,
        options.rcond,
    )?;
    Ok(Lstsq {
        coef: answer.coef.into_array(),
        residual_norm: answer.residual_norms,
        rank: answer.rank,
        singular_values,
    })
}

pub(crate) struct Found<T> {
    pub answer: Answer<T>,
    pub singular_values: Vec<f64>,
}

pub(crate) fn cutoff_of(rcond: Option<f64>, long_side: usize) -> Result<f64> {
    match rcond {
        None => Ok(EPS * long_side as f64),
        Some(rcond) if rcond.is_nan() => Err(Error::option("rcond", "must not be NaN")),
        Some(rcond) if rcond > 0.0 && rcond < 1.0 => Ok(rcond),
        Some(_) => Ok(EPS / 2.0),
    }
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    b: View<'_, T>,
    rcond: Option<f64>,
) -> Result<Found<T>> {
    expect_length("the number of rows of b", a.rows, b.rows)?;
    let rcond = cutoff_of(rcond, a.rows.max(a.cols))?;
    let solve_finite = |b: View<'_, T>| match a.rows.min(a.cols) {
        0 => Ok(Found {
            answer: Factor::for_min_norm(&a, b.cols, Settings::new(0.0, false))
                .shortest(cx, a, b)?,
            singular_values: Vec::new(),
        }),
        _ => at_cutoff(cx, a, b, rcond),
    };
    match solve_finite(b) {
        Err(Error::NonFinite { argument: "y", .. }) => {}
        outcome => return outcome,
    }
    let mut clean = b.to_mat(cx)?;
    let spoilt: Vec<usize> =
        collect_all((0..b.cols).filter(|&t| !clean.col(t).iter().all(|b| b.finite())))?;
    spoilt.iter().for_each(|&t| clean.col_mut(t).fill(T::ZERO));
    let mut found = solve_finite(View::of(clean.view()))?;
    for t in spoilt {
        found.answer.coef.col_mut(t).fill(T::new(f64::NAN, f64::NAN));
        found.answer.residual_norms[t] = f64::NAN;
    }
    Ok(found)
}

/// Any factorisation will do whose rank is the number of singular values above the cutoff.
fn at_cutoff<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    b: View<'_, T>,
    cutoff: f64,
) -> Result<Found<T>> {
    let short = a.rows.min(a.cols);
    let settings = Settings {
        cutoff,
        ..Settings::new(default_rcond(EPS, short), is_extra_precise(None, b.cols))
    };
    let mut factor = Factor::new(policy::for_lstsq(&a, settings), settings);
    let (mut known, mut has_met_qr, exact) = (None, false, Settings { rcond: 0.0, ..settings });
    let found = factor.offer(cx, a, b, |system, factorization| {
        has_met_qr |= matches!(factorization, Factorization::Triangle(r) if !r.quality.from_gram);
        let (rank, source) = match factorization {
            Factorization::Svd(svd) => {
                // QR may have been passed over for a rank that looked short. Its answer is refined.
                let refined = match svd.rank == short && !has_met_qr {
                    true => Triangle::by_qr(cx, system)?.solve(cx, system, exact)?,
                    false => None,
                };
                let answer = refined.map_or_else(|| svd.solve(cx, system), Ok)?;
                return Ok(Some(Found { answer, singular_values: svd.singular_values() }));
            }
            Factorization::Triangle(triangle) if triangle.quality.condition * cutoff >= 1.0 => {
                return Ok(None);
            }
            Factorization::Triangle(triangle) if has_the_values(triangle) => {
                (short, Some(triangle))
            }
            Factorization::Triangle(_) if !is_squarish(&a) => return Ok(None),
            Factorization::Interpolative(split) => {
                if known.is_none() {
                    known = values_of_split(cx, system, split, cutoff)?;
                }
                (split.support.len(), None)
            }
            _ => (short, None),
        };
        let values = known.take().map_or_else(|| values_of(cx, system, source), Ok)?;
        let (values, exponent) = known.insert(values);
        if count_above(values, cutoff) != rank {
            return Ok(None);
        }
        let singular_values = values.iter().map(|value| value.ldexp(-*exponent)).collect();
        let answer = factorization.solve(cx, system, exact)?;
        Ok(answer.map(|answer| Found { answer, singular_values }))
    })?;
    let mut found = found.expect("the last route serves");
    found.answer.route = factor.route();
    Ok(found)
}

fn has_the_values<T>(triangle: &Triangle<T>) -> bool {
    !triangle.quality.from_gram || triangle.quality.condition <= GRAM_HAS_THE_VALUES
}

/// The singular values times two to the power returned: from `triangle`, or else from the matrix.
fn values_of<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    triangle: Option<&Triangle<T>>,
) -> Result<(Vec<f64>, i32)> {
    let copy = triangle.map_or(system.a.view(), |triangle| View::of(triangle.r())).to_mat(cx)?;
    let (copy, exponent) = in_one_unit(copy, &system.a);
    Ok((singular_values(cx, copy)?, exponent))
}

/// The same from the few rows of `R M`, if `‖A - Aₛ M‖` is clearly below the `cutoff`.
fn values_of_split<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    split: &InterpolativeDecomposition<T>,
    cutoff: f64,
) -> Result<Option<(Vec<f64>, i32)>> {
    let (rank, n) = (split.support.len(), system.a.raw.cols);
    let Some(interpolation_matrix) =
        split.interpolation_matrix.as_ref().filter(|_| n >= 32 && 3 * rank <= 2 * n)
    else {
        return Ok(None);
    };
    let r = compress(cx, &[system.a.view().pick(&split.support)], rank)?;
    let long =
        product(cx, adjoint(interpolation_matrix.view()), adjoint(r.block(0..rank, 0..rank)))?;
    let small = compress(cx, &[View::of(long.view())], rank)?;
    let (small, exponent) = in_one_unit(Mat::copy_of(small.block(0..rank, 0..rank))?, &system.a);
    let mut values = singular_values(cx, small)?;
    values.resize(n, 0.0);
    // The zeros are then as true as an SVD's smallest values.
    let least = cutoff.min(EPS * n as f64) * values[0];
    Ok((split.leftover.ldexp(exponent) <= 0.5 * least).then_some((values, exponent)))
}
