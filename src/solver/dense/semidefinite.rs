//! `pinv` of a positive semidefinite matrix, which is a Gram matrix already.
//!
//! Cholesky's factorisation with pivots spans its range. For any basis `Y` of that, `A⁺ = Y (Y* A Y)⁻¹ Y*`.

use faer::MatRef;

use super::triangle::Triangle;
use crate::base::{Context, EPS, Result, Scalar, exponent_of, pieces};
use crate::input::{Scaled, View, with_matrix};
use crate::kernels::{
    Mat, adjoint, as_column, as_column_mut, largest, plain, product, scale_by_power, squared_norm,
};
use crate::linalg::{
    DoubleDouble, Inverse, Pass, Svd, cholesky, gram, inverse_of, mirror, pivots_above,
    power_iteration, solve, take_out,
};

/// A pivot that keeps less of its entry suggests a short rank.
const LEAST_SHARE: f64 = 1e-9;
/// Pivots up to this share of the largest, for each row, may be rounding. A gap has the others far above that.
const NOISE: f64 = 16.0 * EPS;
const GAP: f64 = 100.0;
/// Beyond this condition number, one Gram matrix does not make the basis nearly orthonormal.
const MOST_CONDITION: f64 = 1e4;
/// Larger eigenvalues than this share would tilt the basis, even if the cutoff drops them.
const MOST_LEFT_OUT: f64 = 16.0 * EPS;

/// The transpose of the pseudo-inverse of a matrix that [`suits`]. `None` unless it is semidefinite, and
/// nothing but its rounding is shown to lie outside the basis.
pub(crate) fn pinv<T: Scalar>(
    cx: Context<'_>,
    a: &Scaled<'_, T>,
    cutoff: f64,
) -> Result<Option<Mat<T>>> {
    if !a.units.scale.is_empty() {
        return Ok(None);
    }
    let mut inverse = match cholesky(cx, a.raw.to_mat(cx)?, LEAST_SHARE)? {
        Some(r) => whole_inverse(cx, a, Mat::adjoint_of(inverse_of(cx, r.view())?.view())?, cutoff),
        None => on_its_range(cx, a, cutoff),
    }?;
    if let Some(inverse) = inverse.as_mut().filter(|_| T::PARTS == 2) {
        inverse.data_mut().iter_mut().for_each(|entry| *entry = entry.conj());
    }
    Ok(inverse)
}

/// `F* F`, if the cutoff is shown to keep all of it.
fn whole_inverse<T: Scalar>(
    cx: Context<'_>,
    a: &Scaled<'_, T>,
    f: Mat<T>,
    cutoff: f64,
) -> Result<Option<Mat<T>>> {
    let mut inverse = gram(cx, &[View::of(f.view())])?;
    mirror(cx, &mut inverse)?;
    // The Frobenius norms bound the ratio of the extreme eigenvalues.
    let ratio = (squared_norm(inverse.data()) * a.squared_norms.iter().sum::<f64>()).sqrt();
    Ok((cutoff.max(EPS) * ratio < 0.5).then_some(inverse))
}

/// Dense and Hermitian, with no negative diagonal. Most other matrices fail in the first corner, of 16 rows.
pub(crate) fn suits<T: Scalar>(cx: Context<'_>, x: View<'_, T>) -> Result<bool> {
    if x.rows != x.cols || !x.is_dense() {
        return Ok(false);
    }
    let suits = |a: MatRef<'_, T>| {
        for rows in pieces(0..a.nrows(), 16) {
            cx.check()?;
            let is_mirrored = |j: usize| rows.clone().all(|i| a[(i, j)] == a[(j, i)].conj());
            if !(rows.clone().all(|i| a[(i, i)].re() >= 0.0) && (0..rows.end).all(is_mirrored)) {
                return Ok(false);
            }
        }
        Ok(true)
    };
    Ok(with_matrix(cx, x.top(16).subcols(0..16), suits)? && with_matrix(cx, x, suits)?)
}

fn on_its_range<T: Scalar>(
    cx: Context<'_>,
    a: &Scaled<'_, T>,
    cutoff: f64,
) -> Result<Option<Mat<T>>> {
    let (n, copy) = (a.raw.cols, a.view().to_mat(cx)?);
    let top = largest(&(0..n).map(|j| copy[(j, j)]).collect::<Vec<_>>());
    let noise = NOISE * n as f64 * top;
    // Without a gap before the noise, the pivots go on into it.
    let floor = |last: f64| if last > GAP * noise { noise } else { 4.0 * EPS * top };
    let (support, z) = pivots_above(cx, copy, floor)?;
    let Some(last) = support.last().map(|&j| z[(j, z.cols() - 1)].abs_squared()) else {
        return Ok(None);
    };
    let is_kept_whole = last > (GAP * noise).max(cutoff * top);
    if !is_kept_whole && (cutoff < 4.0 * MOST_LEFT_OUT || 5 * z.cols() > 4 * n) {
        return Ok(None);
    }
    let Some(y) = nearly_orthonormal(cx, z)? else { return Ok(None) };
    // To be cut, `Y* A Y` must have the eigenvalues of `A`.
    let y = if is_kept_whole { Some(y) } else { nearly_orthonormal(cx, y)? };
    let Some(y) = y else { return Ok(None) };
    if share_outside(cx, a, y.view())? > MOST_LEFT_OUT.min(0.5 * cutoff) {
        return Ok(None);
    }
    let image = with_matrix(cx, a.view(), |a| product(cx, plain(a), plain(y.view())))?;
    let small = product(cx, adjoint(y.view()), plain(image.view()))?;
    drop(image);
    if !is_kept_whole {
        return cut_inverse(cx, &y, small, cutoff).map(Some);
    }
    let (Some(r), mut f) = (cholesky(cx, small, 0.0)?, Mat::adjoint_of(y.view())?) else {
        return Ok(None);
    };
    solve(cx, r.view(), Inverse::Adjoint, f.view_mut())?;
    whole_inverse(cx, a, f, cutoff)
}

fn nearly_orthonormal<T: Scalar>(cx: Context<'_>, z: Mat<T>) -> Result<Option<Mat<T>>> {
    let Some(r) = cholesky(cx, gram(cx, &[View::of(z.view())])?, MOST_CONDITION.powi(-2))? else {
        return Ok(None);
    };
    let triangle = Triangle::new(cx, r, &z.column_norms()?, true)?;
    let is_sound = triangle.quality.condition <= MOST_CONDITION;
    is_sound.then(|| triangle.basis(cx, View::of(z.view()))).transpose()
}

/// `Y small⁺ Y*`.
fn cut_inverse<T: Scalar>(
    cx: Context<'_>,
    y: &Mat<T>,
    mut small: Mat<T>,
    cutoff: f64,
) -> Result<Mat<T>> {
    let exponent = -exponent_of(largest(small.data()));
    scale_by_power(small.data_mut(), exponent);
    let Svd { u, values, mut v } = Svd::of(cx, small, cutoff)?;
    for (k, value) in values.iter().enumerate().take(v.cols()) {
        v.col_mut(k).iter_mut().for_each(|entry| *entry = entry.times(1.0 / value).ldexp(exponent));
    }
    let [left, right] = [v, u].map(|vectors| product(cx, plain(y.view()), plain(vectors.view())));
    product(cx, plain(left?.view()), adjoint(right?.view()))
}

/// The largest eigenvalue outside the `basis` as a share of the largest of all, by the power method.
/// It is of the size of rounding, so the products are made in extra precision.
fn share_outside<T: Scalar>(
    cx: Context<'_>,
    a: &Scaled<'_, T>,
    basis: MatRef<'_, T>,
) -> Result<f64> {
    const STEPS: usize = 6;
    let (n, norms, zero) = (a.raw.cols, a.norms(), Mat::zeros(a.raw.cols, 1)?);
    let multiply = |v: &mut [T], is_precise: bool| {
        let w = DoubleDouble::new(Mat::copy_of(as_column(v))?, is_precise)?;
        let pass = Pass { a: &[a.view()], norms: &norms, y: View::of(zero.view()), w: &w };
        pass.run_into(cx, as_column_mut(v)).map(drop)
    };
    let project =
        |v: &mut [T]| (0..2).try_for_each(|_| take_out(cx, basis, as_column_mut(v)).map(drop));
    let outside = power_iteration(n, STEPS, 0.0, |v| {
        project(v)?;
        multiply(v, true)?;
        project(v)
    })?;
    Ok(outside / power_iteration(n, STEPS, 0.0, |v| multiply(v, false))?)
}
