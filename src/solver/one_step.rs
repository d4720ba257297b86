//! The one-step route: solve `X X* W̃ = Y`, and return `X* W̃`.

use super::factor::Factor;
use super::route::Route;
use super::system::{Answer, residual_norms};
use crate::base::{Arithmetic, Context, EPS, Error, Options, Result, Scalar};
use crate::input::{Problem, Scaled, View, correlate};
use crate::kernels::{Mat, axpy, copied, norm, probe};
use crate::linalg::{gram, mirror};
use crate::select::{Targets, run};

/// A relative error above this is reported, or above the rounding of single-precision input.
const TOLERATED: f64 = 1e-10;

pub(crate) fn one_step<T: Scalar>(
    cx: Context<'_>,
    factor: &mut Factor<T>,
    x: View<'_, T>,
    y: View<'_, T>,
) -> Result<Answer<T>> {
    let m = x.rows;
    probe::<T>((2 * m as u128).saturating_mul(m as u128))?;
    // Squaring can hide whole directions from the pursuit, and nothing in its own numbers shows
    // that. So the answer is compared with that of the automatic routes, which cost less.
    let (truth, settings) =
        (factor.solve(cx, x, y)?.expect("the last route serves"), factor.settings);
    // With full row rank the order of selection is immaterial, and the pursuit is Cholesky.
    if m <= x.cols && truth.route == Route::Cholesky {
        return Ok(truth);
    }
    // The adjoint needs any weights in its entries. `X` is then tall, so this is smaller than `X X*`.
    let weighted = (!x.weight.is_empty()).then(|| x.to_mat(cx)).transpose()?;
    let entries = weighted.as_ref().map_or(x, |copy| View::of(copy.view()));
    let (mut a, y) = (Scaled::adjoint("X", entries), Scaled::new("y", y).measured(cx)?);
    a.one_scale = true;
    a.measure(cx)?;
    let mut outer = gram(cx, &[a.view()])?;
    mirror(cx, &mut outer)?;
    // `X X*` has the rank of `X`, and the rounding errors of its sums must not pass for more.
    let options =
        Options::new().max_terms(truth.rank).rcond(16.0 * EPS).refine(settings.extra_precise);
    let targets = y.view().to_mat(cx)?;
    let problem = Problem::unweighted(View::of(outer.view()), View::of(targets.view()));
    let fit = run(cx, &problem, &options, Targets::Each)?.coef()?;
    let fit = Mat::from_fn(m, y.raw.cols, |i, t| fit[(i, t)].ldexp(a.units.exponent(0)))?;
    let product = correlate(cx, x, View::of(fit.view()))?;
    let exponent = |t: usize| a.units.exponent(0) - y.units.exponent(t);
    let coef = Mat::from_fn(x.cols, y.raw.cols, |j, t| product[(j, t)].ldexp(exponent(t)))?;
    let distance = |t: usize| {
        let mut difference = copied(coef.col(t))?;
        axpy(&mut difference, -T::ONE, truth.coef.col(t));
        Ok::<_, Error>(
            norm(&difference)
                / norm(truth.coef.col(t)).max(norm(coef.col(t))).max(f64::MIN_POSITIVE),
        )
    };
    let residual_norms = residual_norms(cx, x, &y, &coef)?;
    // The coefficient of a large column can be too small to show in that, and still spoil the fit.
    let misfit = |t: usize| {
        (residual_norms[t] - truth.residual_norms[t]).ldexp(y.units.exponent(t))
            / y.squared_norms[t].sqrt()
    };
    let worst = (0..coef.cols())
        .try_fold(0.0, |worst, t| distance(t).map(|own| own.max(misfit(t)).max(worst)))?;
    let inaccuracy = (worst > TOLERATED.max(8.0 * x.epsilon)).then_some(worst);
    Ok(Answer { coef, residual_norms, inaccuracy, low: None, route: Route::OneStep, ..truth })
}
