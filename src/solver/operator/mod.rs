//! Minimum norm from products with `X` and `X*` alone: by LSMR, or by the caller's solver.
//!
//! For any least-squares method, the paper's two theorems give the pseudo-inverse solution:
//!
//! - two steps: `W₁` solves `X W = Y`, `W₂` solves `X* W = W₁`, and the answer is `X* W₂`;
//! - one step: `W` solves `X X* W = Y`, and the answer is `X* W`.
//!
//! LSMR needs neither, since from a zero start it never leaves the row space.

mod check;
mod products;
pub(crate) mod public;

use self::check::{Check, estimate_norm};
pub(crate) use self::products::Form;
use self::products::Products;
use crate::base::{Context, EPS, Error, Method, Result, Scalar, exponent_of};
use crate::input::LinearOperator;
use crate::kernels::{Mat, collect, norm, scale_by_power, zeros};
use crate::linalg::{lsmr, most_steps};

/// With a much lower tolerance, LSMR goes on to fit the rounding errors of a rank-deficient matrix.
const TOLERANCE: f64 = 16.0 * EPS;
/// A misfit is reported if it exceeds both this share of `‖y‖`, and this many epsilons of it.
const SPOILT_SHARE: f64 = 1e-7;
const SPOILT_EPSILONS: f64 = 1000.0;

/// Returns any least-squares solution for one form of `X` and a right-hand side.
pub(crate) type CallersSolver<'a, T> = &'a dyn Fn(Form, &[T]) -> Result<Vec<T>>;

/// Returns the coefficients, the norms of the residuals, and the largest misfit if that is worth a warning.
/// The *misfit* is a lower bound on `‖X (w - X⁺ y)‖ / ‖y‖`.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: &dyn LinearOperator<T>,
    y: &Mat<T>,
    method: Method,
    solver: Option<CallersSolver<'_, T>>,
) -> Result<(Mat<T>, Vec<f64>, Option<f64>)> {
    let ((m, n), epsilon) = (x.shape(), x.epsilon());
    let mut coef = Mat::zeros(n, y.cols())?;
    let mut residual_norms = collect((0..y.cols()).map(|t| norm(y.col(t))))?;
    if m.min(n) == 0 {
        return Ok((coef, residual_norms, None));
    }
    let exponent = exponent_of(estimate_norm(Products::of(x))?);
    let allowed = SPOILT_SHARE.max(SPOILT_EPSILONS * epsilon);
    let steps = Steps { x, method, solver, exponent, allowed, check: Check::new(x)? };
    let (mut misfit, mut has_converged) = (0f64, true);
    for (t, residual_norm) in residual_norms.iter_mut().enumerate() {
        let mut best = steps.run(cx, y.col(t), TOLERANCE.max(epsilon))?;
        has_converged &= best.has_converged;
        if epsilon > TOLERANCE && solver.is_none() {
            // A finer tolerance adds digits, unless it fits the rounding of single precision and blows up.
            let finer = steps.run(cx, y.col(t), TOLERANCE)?;
            if best.misfit > allowed || norm(&minus(&finer.w, &best.w)?) <= 0.5 * norm(&best.w) {
                best = finer;
            }
        }
        (misfit, has_converged) = (misfit.max(best.misfit), has_converged && best.has_converged);
        coef.col_mut(t).copy_from_slice(&best.w);
        *residual_norm = best.residual_norm;
    }
    Ok((coef, residual_norms, (misfit > allowed || !has_converged).then_some(misfit)))
}

fn minus<T: Scalar>(a: &[T], b: &[T]) -> Result<Vec<T>> {
    collect(a.iter().zip(b).map(|(&a, &b)| a - b))
}

/// The steps of a method, for one target at a time.
struct Steps<'a, T> {
    x: &'a dyn LinearOperator<T>,
    method: Method,
    solver: Option<CallersSolver<'a, T>>,
    /// LSMR squares its norms, so it is given `X / 2^exponent`, whose norm is about 1.
    exponent: i32,
    /// The misfit that needs no warning.
    allowed: f64,
    check: Check<'a, T>,
}

struct Fit<T> {
    w: Vec<T>,
    residual_norm: f64,
    misfit: f64,
    /// False if LSMR has run out of steps.
    has_converged: bool,
}

/// A vector that has still to be multiplied by two to this power.
type Unscaled<T> = (Vec<T>, i32);

impl<T: Scalar> Steps<'_, T> {
    fn run(&self, cx: Context<'_>, y: &[T], tolerance: f64) -> Result<Fit<T>> {
        let (x, mut has_converged) = (Products::of(self.x), true);
        let mut solve = |form: Form, b: &[T]| match self.solver {
            Some(solver) => Ok((solver(form, b)?, 0)),
            None => self.by_lsmr(cx, form, b, tolerance, &mut has_converged),
        };
        let in_units = |(mut w, exponent): Unscaled<T>| {
            scale_by_power(&mut w, exponent);
            if w.iter().all(|w| w.finite()) { Ok(w) } else { Err(Error::Overflow) }
        };
        let expand = |(t, exponent): Unscaled<T>| in_units((x.adjoint().times(&t)?, exponent));
        let (w, mut misfit) = match self.method {
            Method::Auto => (in_units(solve(Form::Plain, y)?)?, 0.0),
            Method::OneStep => (expand(solve(Form::Outer, y)?)?, 0.0),
            Method::TwoStep => {
                let first = in_units(solve(Form::Plain, y)?)?;
                let w = expand(solve(Form::Adjoint, &first)?)?;
                // The second step must reproduce the fit of the first.
                let change = norm(&x.times(&minus(&w, &first)?)?);
                (w, change)
            }
        };
        let residual = minus(y, &x.times(&w)?)?;
        let (residual_norm, size) = (norm(&residual), norm(y).max(f64::MIN_POSITIVE));
        if residual_norm > self.allowed * size {
            misfit = misfit.max(self.check.unfitted(cx, residual)?);
        }
        Ok(Fit { w, residual_norm, misfit: misfit / size, has_converged })
    }

    /// Stops by Fong and Saunders' two rules, for a consistent system and for least squares.
    fn by_lsmr(
        &self,
        cx: Context<'_>,
        form: Form,
        b: &[T],
        tolerance: f64,
        has_converged: &mut bool,
    ) -> Result<Unscaled<T>> {
        let ((m, n), size) = (self.x.shape(), exponent_of(norm(b)));
        let a = Products { form, exponent: self.exponent, ..Products::of(self.x) };
        let mut u = collect(b.iter().map(|b| [b.ldexp(-size)]))?;
        let (start, mut w) = (a.image(&u)?, zeros(a.cols())?);
        let target = start.squared_norms[0].sqrt();
        *has_converged &= lsmr(cx, &a, &mut w, &mut u, start, most_steps(m.min(n)), |[now]| {
            let fits = now.residual <= tolerance * (target + now.gain * now.size);
            Ok([!fits && now.gradient > tolerance * now.gain * now.residual])
        })?;
        Ok((w.into_flattened(), size - self.exponent * if form == Form::Outer { 2 } else { 1 }))
    }
}
