//! Whether the default `rcond` suits the data. Heavy rows want a smaller one, and so do exact numbers
//! that are nearly dependent. Centred columns want a larger one.

use super::design::Design;
use super::fits::Fit;
use super::{Factors, at_rounding};
use crate::base::{Arithmetic, Caveat, Context, Method, MinNormOptions, Result, Scalar};
use crate::input::{FinerFit, Fitted, Problem, Rounding, Scaled, Units};
use crate::kernels::collect;
use crate::solver::shortest::{self, complete};
use crate::solver::system::{Answer, Settings};

/// The fit `at` the problem's own rounding, or at a finer one where heavy rows call for that.
pub(super) fn on<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
    factors: &mut Factors<T>,
) -> Result<Fit<T>> {
    let (model, constants) = (options.model, usize::from(options.model.intercept));
    let mut fit = at_rounding(cx, problem, options, problem.rounding, factors)?;
    if !fit.answer.route.is_sparse()
        && fit.answer.rank < problem.x.cols.min(problem.weights.rows.saturating_sub(constants))
        && let Some(balanced) = problem.balanced(cx, None)?
    {
        // Without a finer fit to judge, one more column than the fit has settles the matter.
        let exact = problem.taken_for_exact();
        let most_rank = if exact.is_some() { usize::MAX } else { fit.answer.rank + constants + 1 };
        let rank = |rounding: Rounding| {
            let settings = Settings { most_rank, ..Settings::new(rounding.rcond(), true) };
            let design = Design::of(cx, &balanced, model.intercept, rounding)?;
            let found = design.with(cx, |x, _| shortest::rank(cx, x, settings));
            found.map(|rank| rank.saturating_sub(constants))
        };
        let sure = rank(balanced.rounding.clear())?;
        if let Some(exact) = exact.filter(|_| fit.answer.rank < sure) {
            let finer = at_rounding(cx, problem, options, exact.rounding, factors)?;
            if finer.answer.rank <= sure || finer.answer.rank <= rank(balanced.rounding)? {
                (fit, factors.chosen) = (finer, factors.place_of(exact.rounding).unwrap_or(0));
            }
        }
        fit.answer.caveat = (fit.answer.rank < sure).then_some(Caveat::HeavyRows);
    }
    if model.ridge == 0.0 && fit.answer.caveat.is_none() && fit.answer.is_truncated {
        fit.answer.caveat = truncation(cx, problem, options, &fit.answer, factors)?;
    }
    if model.ridge == 0.0 && fit.answer.caveat.is_none() && !fit.answer.route.is_sparse() {
        let rcond = hidden_rounding(cx, problem, model.intercept, &fit.answer)?;
        fit.answer.caveat = rcond.map(|rcond| Caveat::CentredColumns { rcond });
    }
    Ok(fit)
}

/// Set if some target fits clearly better when the data is taken for exact. The answer stays as it is,
/// so that the rank never depends on the targets.
fn truncation<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
    answer: &Answer<T>,
    factors: &mut Factors<T>,
) -> Result<Option<Caveat>> {
    let (rows, intercept) = (problem.weights.rows, options.model.intercept);
    let mut y = Scaled::new("y", problem.y.weighted(&problem.weights.roots));
    y.units = if intercept { problem.centring(1)? } else { Units::NONE };
    let (y, finest) = (y.measured(cx)?, problem.at_finest());
    let plain =
        MinNormOptions { method: Method::Auto, covariance: false, refine: Some(false), ..*options };
    let finer = at_rounding(cx, &finest, &plain, finest.rounding, factors)?.answer;
    let all = collect(0..problem.x.cols)?;
    for t in 0..problem.y.cols {
        let norm = y.squared_norms[t].sqrt().ldexp(problem.weights.exponent - y.units.exponent(t));
        let fit = FinerFit {
            norms: [norm, answer.residual_norms[t], finer.residual_norms[t]],
            directions: finer.rank.saturating_sub(answer.rank).max(1),
            candidates: 1,
            freedom: rows.saturating_sub(finer.rank + usize::from(intercept)),
        };
        let Some(caveat) = fit.caveat(problem.rounding, rows.min(problem.x.cols)) else { continue };
        complete(cx, problem.x)?;
        let terms = [answer, &finer].map(|found| {
            (&all[..], found.coef.col(t), found.intercepts.get(t).copied().unwrap_or(T::ZERO))
        });
        if problem.is_robustly_better(cx, t, terms, fit.directions)? {
            return Ok(Some(caveat));
        }
    }
    Ok(None)
}

fn hidden_rounding<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    intercept: bool,
    Answer { coef, condition, .. }: &Answer<T>,
) -> Result<Option<f64>> {
    // A scaler knows nothing of the weights.
    let [x, y, constant] =
        [problem.x, problem.y, problem.constant].map(|part| part.weighted(&problem.weights.kept));
    let fitted = Fitted { x, constant, rows: problem.weights.rows, condition: *condition };
    if !fitted.is_suspect() {
        return Ok(None);
    }
    let (mut x, mut y) = (Scaled::new("X", x), Scaled::new("y", y));
    if intercept {
        (x.units, y.units) = (problem.centring(0)?, problem.centring(1)?);
    }
    let (x, y) = (x.measured(cx)?, y.measured(cx)?);
    let size = |j: usize, t: usize| {
        let scaled = coef[(j, t)].modulus().ldexp(y.units.exponent(t) - x.units.exponent(j));
        scaled * (x.squared_norms[j] / y.squared_norms[t]).sqrt()
    };
    let largest = |j| (0..coef.cols()).map(|t| size(j, t)).fold(0.0, f64::max);
    let sizes = collect((0..coef.rows()).map(largest))?;
    let shift = |j: usize| x.units.shift(j).ldexp(x.units.exponent(j));
    Fitted { x: x.view(), ..fitted }.hidden_rounding(cx, &sizes, shift)
}
