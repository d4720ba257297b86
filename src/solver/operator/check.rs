//! What products alone can tell of an operator: its norm, and how far a fit is from least squares.

use super::products::Products;
use crate::base::{Context, Error, Result, Scalar};
use crate::input::LinearOperator;
use crate::kernels::{collect, dot, norm, zeros};
use crate::linalg::{arbitrary, lsmr, power_iteration};

/// The check of a fit makes up to this many steps of LSMR.
const CHECK_STEPS: usize = 16;
/// It takes a gradient of up to this many epsilons for rounding.
const NOISE: f64 = 16.0;
/// The products with this many random vectors give the norms of the columns to within a small factor.
const NORM_PROBES: usize = 8;
/// Loose enough for products in single precision, or by a fast approximate transform.
const ADJOINT_TOLERANCE: f64 = 1e-3;

/// Divides `v` by its norm unless that is zero, and returns the norm.
fn normalize<T: Scalar>(v: &mut [T]) -> f64 {
    let length = norm(v);
    v.iter_mut().filter(|_| length > 0.0).for_each(|entry| *entry = entry.over(T::real(length)));
    length
}

/// `‖A‖₂` from below, by two steps of the power iteration on `A* A`. It also tests the adjoint.
pub(super) fn estimate_norm<T: Scalar>(a: Products<'_, T>) -> Result<f64> {
    power_iteration(a.cols(), 2, 0.0, |v| {
        // With `A v` normalised, a step grows by `‖A‖`, whose square could overflow.
        let mut image = a.times(v)?;
        let length = normalize(&mut image);
        let back = a.adjoint().times(&image)?;
        // A wrong adjoint would pass every later check, since those use it too.
        if (dot(v, &back) - T::real(length)).modulus() > ADJOINT_TOLERANCE * norm(&back) {
            let reason = "is not the adjoint (conjugate transpose) of X.matvec";
            return Err(Error::option("X.rmatvec", reason));
        }
        v.copy_from_slice(&back);
        Ok(())
    })
}

/// Finds out whether a residual is orthogonal to the range of `X`.
pub(super) struct Check<'a, T> {
    x: &'a dyn LinearOperator<T>,
    /// About one over the norm of each column, so that no column hides behind its unit.
    scale: Vec<f64>,
    /// The gradient that rounding alone gives a unit residual, on the scaled columns.
    noise: f64,
}

impl<'a, T: Scalar> Check<'a, T> {
    pub fn new(x: &'a dyn LinearOperator<T>) -> Result<Self> {
        let ((m, n), a) = (x.shape(), Products::of(x));
        let mut scale = zeros::<f64>(n)?;
        for k in 1..=NORM_PROBES {
            let probe = collect((0..m).map(|i| T::real(arbitrary(k * m + i))))?;
            let sizes = scale.iter_mut().zip(a.adjoint().times(&probe)?);
            sizes.for_each(|(most, product)| *most = most.max(product.modulus()));
        }
        for size in &mut scale {
            *size = if *size > f64::MIN_POSITIVE { 1.0 / *size } else { 0.0 };
        }
        let noise = NOISE * x.epsilon() * estimate_norm(Products { scale: &scale, ..a })?;
        Ok(Self { x, scale, noise })
    }

    /// A lower bound on the norm of the projection of a `residual` onto the range of `X`.
    ///
    /// The gradient `X* r` is no such measure: it is small along every small singular value. So a few
    /// steps of LSMR fit `r` itself, and the bound is the component of `r` along that fit.
    pub fn unfitted(&self, cx: Context<'_>, mut residual: Vec<T>) -> Result<f64> {
        let a = Products { scale: &self.scale, ..Products::of(self.x) };
        let length = normalize(&mut residual);
        let (mut u, mut z) = (collect(residual.iter().map(|&r| [r]))?, zeros(a.cols())?);
        let (start, mut steps) = (a.image(&u)?, 0..CHECK_STEPS);
        lsmr(cx, &a, &mut z, &mut u, start, CHECK_STEPS, |[now]| {
            Ok([now.gradient > self.noise && steps.next().is_some()])
        })?;
        if steps.start == 0 {
            return Ok(0.0);
        }
        let mut fit = a.times(z.as_flattened())?;
        normalize(&mut fit);
        Ok(length * dot(&fit, &residual).modulus())
    }
}
