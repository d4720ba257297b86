//! The power iteration, and the extreme singular values that it gives of a factor.

use faer::MatRef;

use super::triangle::solve_normal;
use crate::base::{Context, Result, Scalar};
use crate::kernels::{as_column_mut, axpy, collect, column, dot, norm};

/// A fixed number between 1 and 2 in magnitude, with no pattern that data is likely to share.
pub(crate) fn arbitrary(index: usize) -> f64 {
    let bits = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ (bits >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    f64::from_bits((bits & (1 << 63)) | 1f64.to_bits() | ((bits << 1) >> 12))
}

/// The largest eigenvalue, from below, of a Hermitian matrix of order `n` that `multiply` applies in place to
/// unit vectors. It makes so many `steps`, or only one if the estimate is then below `enough`. One step
/// finds all but a factor of about `√n`.
pub(crate) fn power_iteration<T: Scalar>(
    n: usize,
    steps: usize,
    enough: f64,
    mut multiply: impl FnMut(&mut [T]) -> Result<()>,
) -> Result<f64> {
    let mut v = collect((0..n).map(|j| T::real(arbitrary(j))))?;
    let mut growth = norm(&v);
    for step in 0..steps {
        let unit = 1.0 / growth.max(f64::MIN_POSITIVE);
        v.iter_mut().for_each(|entry| *entry = entry.times(unit));
        multiply(&mut v)?;
        growth = norm(&v);
        if step == 0 && growth < enough {
            break;
        }
    }
    Ok(growth)
}

/// As [`inverse_iteration`], for `R`.
pub(crate) fn inverse_norm<T: Scalar>(
    cx: Context<'_>,
    r: MatRef<'_, T>,
    norms: &[f64],
) -> Result<f64> {
    inverse_iteration(norms, 8f64.sqrt(), |v| solve_normal(cx, r, as_column_mut(v)))
}

/// Estimates `‖A⁻¹‖₂` for `A` with its columns divided by `norms`, where `invert` multiplies by
/// `(A* A)⁻¹`. The estimate is low by a small factor at most, and infinite for a singular `A`.
/// Below `enough`, a rough bound will do.
pub(super) fn inverse_iteration<T: Scalar>(
    norms: &[f64],
    enough: f64,
    invert: impl Fn(&mut [T]) -> Result<()>,
) -> Result<f64> {
    let (root, mut steps) = ((norms.len() as f64).sqrt(), 0);
    let rescale = |v: &mut [T]| v.iter_mut().zip(norms).for_each(|(v, &norm)| *v = v.times(norm));
    let growth = power_iteration(norms.len(), 3, enough * enough / root, |v| {
        steps += 1;
        rescale(v);
        invert(v).map(|()| rescale(v))
    })?;
    let square = if steps == 1 { growth * root } else { growth };
    Ok(if square.is_nan() { f64::INFINITY } else { square.sqrt().max(1.0) })
}

/// Estimates `‖A‖₂` for `A` with its columns divided by `norms`, where `multiply` applies `A* A`.
pub(crate) fn largest_value<T: Scalar>(
    norms: &[f64],
    mut multiply: impl FnMut(&mut [T]) -> Result<()>,
) -> Result<f64> {
    let rescale =
        |v: &mut [T]| v.iter_mut().zip(norms).for_each(|(v, &norm)| *v = v.times(1.0 / norm));
    let square = power_iteration(norms.len(), 2, 0.0, |v| {
        rescale(v);
        multiply(v).map(|()| rescale(v))
    })?;
    Ok(square.sqrt().max(1.0))
}

/// `v ← R v`.
pub(crate) fn times_upper<T: Scalar>(r: MatRef<'_, T>, v: &mut [T]) {
    for j in 0..v.len() {
        let amount = std::mem::replace(&mut v[j], T::ZERO);
        axpy(&mut v[..=j], amount, &column(r, j)[..=j]);
    }
}

/// `v ← R* v`.
pub(crate) fn times_upper_adjoint<T: Scalar>(r: MatRef<'_, T>, v: &mut [T]) {
    (0..v.len()).rev().for_each(|j| v[j] = dot(&column(r, j)[..=j], &v[..=j]));
}
