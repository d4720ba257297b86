//! From a finished path to a solution: back-solve, refine, and return to the user's units.

use super::results::{Ending, Solutions};
use super::row_space;
use super::survey::Surveyed;
use crate::base::{Caveat, Context, Error, Result, Scalar};
use crate::input::{Fitted, View};
use crate::kernels::{Mat, collect, scale_by_power, squared_norm};
use crate::linalg::{DoubleDouble, PLAIN_SERVES, Pass, Quality, Refiner, Upper, packed_column};
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;

/// Below this share of its first value, a downdated squared residual norm is not the best at hand.
pub(super) const CANCELLED_BELOW: f64 = 1e-3;

/// Appends the solution to `out`.
pub(super) fn finish<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    goal: &Goal<'_, T>,
    path: &mut Path<T>,
    mut ending: Ending,
    out: &mut Solutions<T>,
) -> Result<()> {
    let (p, len, from_gram) = (path.targets, path.len(), ending.is_downdated());
    if out.layout.orthogonal && len > 0 && p > 0 {
        refine(cx, data, goal, path, from_gram)?;
    }
    mend_sums_of_squares(&mut path.rss_path, &path.projections, p, from_gram);
    let is_penalised = goal.plan.options.model.ridge > 0.0;
    if is_penalised {
        leave_penalty_out(cx, data, goal, path, out.layout.orthogonal)?;
    }
    record(goal, path, out)?;
    let is_default = out.layout.orthogonal
        && !is_penalised
        && goal.plan.options.rcond.is_none()
        && !goal.plan.options.unaudited;
    let rcond = if is_default { hidden_rounding(cx, data, goal, path)? } else { None };
    ending.caveat = rcond.map(|rcond| Caveat::CentredColumns { rcond });
    ending.is_truncated = goal.plan.rank_test.has_truncated();
    out.close(ending);
    Ok(())
}

/// Makes the sums of squares along a path fall to the last, which is the best known. There are `projections`
/// for so many `targets`.
pub(super) fn mend_sums_of_squares<T: Scalar>(
    rss: &mut [f64],
    projections: &[T],
    targets: usize,
    are_downdated: bool,
) {
    let least = if are_downdated { CANCELLED_BELOW * rss[0] } else { 0.0 };
    for l in (0..rss.len() - 1).rev() {
        // Summed from the end, the gains do not cancel.
        let rebuilt = || rss[l + 1] + squared_norm(&projections[l * targets..][..targets]);
        rss[l] = if rss[l] < least { rebuilt() } else { rss[l].max(rss[l + 1]) };
    }
}

/// Takes the ridge term out of the sums of squares. The last is measured, if that would cancel.
fn leave_penalty_out<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    goal: &Goal<'_, T>,
    path: &mut Path<T>,
    is_refitted: bool,
) -> Result<()> {
    let (len, p, penalised) = (path.len(), path.targets, path.rss());
    for (rss, &coef_norm) in path.rss_path.iter_mut().zip(&path.coef_norms) {
        *rss = goal.misfit(*rss, coef_norm);
    }
    if is_refitted && path.rss() < CANCELLED_BELOW * penalised {
        let w = DoubleDouble::new(Mat::from_fn(len, p, |l, t| path.coef[l * p + t])?, false)?;
        let a = data.dictionary().pick(&path.support).map(View::data);
        path.rss_path[len] =
            Pass { a: &a, norms: &[], y: goal.y.data(), w: &w }.run(cx)?.rss.iter().sum();
    }
    Ok(())
}

fn hidden_rounding<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    goal: &Goal<'_, T>,
    path: &Path<T>,
) -> Result<Option<f64>> {
    let (support, p) = (&path.support[path.first()..], path.targets);
    // A scaler knows nothing of the weights.
    let x = data.dictionary().x.weighted(data.ones.weight).pick(support);
    let fitted =
        Fitted { x, constant: data.ones, rows: goal.plan.rows, condition: path.condition() };
    if !fitted.is_suspect() || p == 0 {
        return Ok(None);
    }
    let columns = support.iter().zip(path.coef.chunks(p).skip(path.first()));
    let sizes: Vec<f64> = columns
        .map(|(&j, coef)| (squared_norm(coef) * goal.plan.starting[j] / goal.squared_norm).sqrt())
        .collect();
    fitted.hidden_rounding(cx, &sizes, |l| {
        goal.plan.units.shift(support[l]).ldexp(goal.plan.units.exponent(support[l]))
    })
}

fn refine<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    goal: &Goal<'_, T>,
    path: &mut Path<T>,
    from_gram: bool,
) -> Result<()> {
    let quality = Quality::new(path.condition(), from_gram);
    let (mut w, mut rss) = (path.back_solve()?, path.rss());
    // With a ridge term, a dependent column can enter. Its error in the working precision is `κ²ε`.
    let is_delicate = goal.plan.options.model.ridge > 0.0 && quality.condition > PLAIN_SERVES;
    let extra_precise = data.extra_precise || is_delicate;
    if extra_precise || !(path.is_fresh || quality.suffices(rss, goal.squared_norm)) {
        let norms = collect(path.support.iter().map(|&j| goal.plan.starting[j].sqrt()))?;
        let a = data.dictionary().pick(&path.support);
        a[1].lazy().map_or(Ok(()), |x| x.prefetch(&path.support[path.first()..]))?;
        // Products with a matrix are quicker for many targets, which repay the copy.
        let square = (path.targets >= 4).then(|| path.triangle()).transpose()?;
        let refiner = Refiner {
            a: &a,
            norms: &norms,
            r: square.as_ref().map_or(Upper::Packed(&path.factor), |r| Upper::Square(r.view())),
            quality,
            extra_precise,
        };
        let refined = refiner.least_squares(cx, goal.y, w)?;
        (w, rss) = (refined.w, refined.rss.iter().sum());
    }
    if is_delicate && data.merge_error > 0.0 {
        row_space::project(cx, data.dictionary(), goal.plan, &path.support, &mut w)?;
    }
    path.finish(goal, &w, rss)
}

fn record<T: Scalar>(goal: &Goal<'_, T>, path: &Path<T>, out: &mut Solutions<T>) -> Result<()> {
    let (p, first, terms) = (path.targets, path.first(), path.terms());
    out.make_room(1, terms)?;
    let mut step_ends = path.step_ends.iter().peekable();
    for (l, &j) in path.support.iter().enumerate().skip(first) {
        let (exponent, projections) =
            (goal.plan.units.exponent(j), &path.projections[l * p..][..p]);
        while step_ends.next_if(|&&end| end <= l).is_some() {}
        out.support.push(j);
        out.ends_step.push(step_ends.peek() == Some(&&(l + 1)));
        out.projections
            .extend(projections.iter().map(|a| a.ldexp(goal.plan.weight_exponent - goal.exponent)));
        let value = |t: usize| {
            if out.layout.orthogonal {
                path.coef[l * p + t]
            } else {
                projections[t].times(1.0 / path.pivots[l])
            }
        };
        out.values.extend((0..p).map(|t| value(t).ldexp(exponent - goal.exponent)));
        if out.layout.orthogonal {
            let start = out.factors.len();
            out.factors.extend_from_slice(&packed_column(&path.factor, l)[first..]);
            scale_by_power(&mut out.factors[start..], goal.plan.weight_exponent - exponent);
        }
    }
    out.residual_norms.extend(path.rss_path[first..].iter().map(|&rss| goal.unscaled(rss)));
    out.coef_norms.extend_from_slice(&path.coef_norms[first..]);
    out.intercepts.extend(path.intercepts.iter().skip(first * p));
    let mut results =
        out.values.iter().rev().take(terms * p).chain(out.intercepts.iter().rev().take(p));
    if results.all(|value| value.finite()) { Ok(()) } else { Err(Error::Overflow) }
}
