//! One support for many more targets than rows.
//!
//! Every sum of squares, and so every choice, depends on `Y` only through `Y Y*`. So the columns are chosen
//! for the triangle `L` of `Y = L Q`, which has as many columns as rows, and `Y` is fitted on those alone.

use super::results::Solutions;
use super::{Targets, pursue_all};
use crate::base::{Context, Options, Result, Rule, Scalar};
use crate::input::{Problem, Scaled, View};
use crate::kernels::{Mat, collect, norm};
use crate::linalg::compress;

/// Whether the triangle costs less than it saves. A step takes as long as so many multiply-adds
/// of a product, for each column and target.
fn pays<T: Scalar>(problem: &Problem<'_, T>, options: &Options<'_>) -> bool {
    const STEP_COST: f64 = 16.0;
    let [m, n, p] = [problem.x.rows, problem.x.cols, problem.y.cols].map(|count| count as f64);
    let guess = if options.has_stop() { 16.0 } else { m };
    let steps = options.max_terms.map_or(guess, |most| most as f64).min(m).min(n);
    let of_target = |columns: f64| columns * (m + STEP_COST * steps);
    p >= 2.0 * m && of_target(n) * (p - m) > p * (2.0 * m * m + of_target(steps))
}

/// `None` where `Y` is better pursued as it is.
pub(super) fn by_triangle<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
) -> Result<Option<Solutions<T>>> {
    let is_plain = problem.shifts.is_none() && options.joint_targets.is_none();
    if !is_plain || options.rule == Rule::Mp || !pays(problem, options) {
        return Ok(None);
    }
    let Some(triangle) = triangle(cx, problem, options.model.intercept)? else { return Ok(None) };
    let options = Options { joint_targets: Some(problem.y.cols), ..*options };
    let mut y = View::of(triangle.view());
    y.epsilon = problem.y.epsilon;
    let chosen =
        pursue_all(cx, &Problem { y, ..problem.clone() }, &options.refine(false), Targets::Joint)?;

    let (columns, all) =
        (problem.x.pick(&chosen.support).to_mat(cx)?, collect(0..chosen.support.len())?);
    let mut x = View::of(columns.view());
    x.epsilon = problem.x.epsilon;
    let Options { model, rcond, refine, joint_targets, .. } = options;
    let refit = Options { model, rcond, refine, joint_targets, unaudited: true, ..Options::new() };
    let refit = refit.include(&all).max_terms(all.len());
    let mut found = pursue_all(cx, &Problem { x, ..problem.clone() }, &refit, Targets::Joint)?;
    // A close call of the rank test may fall the other way.
    if found.support != all {
        return Ok(None);
    }
    found.layout.columns = problem.x.cols;
    found.endings[0] = chosen.endings[0];
    (found.support, found.ends_step) = (chosen.support, chosen.ends_step);
    Ok(Some(found))
}

/// `L`, or `None` if it overflows. Beside an intercept, the offsets of the targets are taken out first, and
/// a constant column stands for them, since the rounding of the data goes by their size.
fn triangle<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    has_intercept: bool,
) -> Result<Option<Mat<T>>> {
    let mut y = Scaled::new("y", problem.y.weighted(&problem.weights.kept));
    y.one_scale = true;
    if has_intercept {
        y.units = problem.centring(1)?;
    }
    y.measure(cx)?;
    let is_as_stored =
        y.raw.weight.is_empty() && y.units.shift.is_empty() && y.units.scale.is_empty();
    let copy = (!is_as_stored).then(|| y.view().to_mat(cx)).transpose()?;
    let (m, whole) = (y.raw.rows, copy.as_ref().map_or(y.raw, |copy| View::of(copy.view())));
    let r = compress(cx, &[whole.adjoint()], m)?;
    let (exponent, offset) = (y.units.exponent(0), T::real(norm(&y.units.shift)));
    let entry = |i: usize, l: usize| match l {
        _ if l == m => offset,
        _ if l <= i => r[(l, i)].conj().ldexp(-exponent),
        _ => T::ZERO,
    };
    let triangle = Mat::from_fn(m, m + usize::from(offset != T::ZERO), entry)?;
    Ok(triangle.data().iter().all(|entry| entry.finite()).then_some(triangle))
}
