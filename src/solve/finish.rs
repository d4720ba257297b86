//! From a finished path to a solution: back-solve, refine, and return to the user's units.

use super::problem::Surveyed;
use crate::context::Context;
use crate::data::rounding::Fitted;
use crate::error::{Error, Result};
use crate::factor::refine::{Quality, Refiner};
use crate::factor::triangle::packed_column;
use crate::kernels::mat::reserve;
use crate::kernels::vector::norm2;
use crate::pursuit::path::Path;
use crate::pursuit::plan::{Plan, Target};
use crate::scalar::Scalar;
use crate::solution::{Caveat, Solutions, StopReason};

/// Below this share of its first value, a downdated squared residual norm is not the best at hand.
const CANCELLED_BELOW: f64 = 1e-3;

/// Appends the solution to `out`. `from_gram` says that the path came from inner products.
pub(super) fn finish<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    (plan, target): (&Plan<'_, T>, &Target<'_, T>),
    (path, from_gram): (&mut Path<T>, bool),
    reason: StopReason,
    out: &mut Solutions<T>,
) -> Result<()> {
    let (p, len) = (path.targets, path.len());
    if out.orthogonal && len > 0 && p > 0 {
        refine(cx, data, (plan, target), path, from_gram)?;
    }
    for l in (0..len).rev() {
        // Summed from the end, the gains do not cancel.
        let rebuilt = path.rss_path[l + 1] + norm2(&path.projections[l * p..][..p]);
        let cancelled = from_gram && path.rss_path[l] < CANCELLED_BELOW * target.norm2;
        path.rss_path[l] =
            if cancelled { rebuilt } else { path.rss_path[l].max(path.rss_path[l + 1]) };
    }
    record(plan, target, path, out)?;
    let is_default = out.orthogonal && plan.options.rcond.is_none() && !plan.options.unaudited;
    let rcond = if is_default { hidden_rounding(cx, data, (plan, target), path)? } else { None };
    out.close(reason, rcond.map(|rcond| Caveat::CentredColumns { rcond }));
    Ok(())
}

fn hidden_rounding<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    (plan, target): (&Plan<'_, T>, &Target<'_, T>),
    path: &Path<T>,
) -> Result<Option<f64>> {
    let (support, p) = (&path.support[path.first()..], path.targets);
    // A scaler knows nothing of the weights.
    let x = data.dictionary().x.weighted(&[]).pick(support);
    let fitted =
        Fitted { x, constant: data.ones, rows: plan.dimension, condition: path.condition() };
    if !fitted.is_suspect() || p == 0 {
        return Ok(None);
    }
    let columns = support.iter().zip(path.coef.chunks(p).skip(path.first()));
    let sizes: Vec<f64> =
        columns.map(|(&j, coef)| (norm2(coef) * plan.starting[j] / target.norm2).sqrt()).collect();
    fitted.hidden_rounding(cx, &sizes, |l| {
        plan.units.shift(support[l]).ldexp(plan.units.exponent(support[l]))
    })
}

fn refine<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    (plan, target): (&Plan<'_, T>, &Target<'_, T>),
    path: &mut Path<T>,
    from_gram: bool,
) -> Result<()> {
    let quality = Quality { condition: path.condition(), from_gram };
    let (mut w, mut rss) = (path.back_solve()?, path.rss());
    if data.extra_precise || !(path.is_fresh || quality.suffices(rss, target.norm2)) {
        let norms: Vec<f64> = path.support.iter().map(|&j| plan.starting[j].sqrt()).collect();
        let (a, r) = (data.dictionary().pick(&path.support), path.triangle()?);
        let refiner = Refiner {
            a: &a,
            norms: &norms,
            r: r.view(),
            quality,
            extra_precise: data.extra_precise,
        };
        let refined = refiner.least_squares(cx, target.y, w)?;
        (w, rss) = (refined.w, refined.rss.iter().sum());
    }
    path.finish(plan, target, &w, rss);
    Ok(())
}

fn record<T: Scalar>(
    plan: &Plan<'_, T>,
    target: &Target<'_, T>,
    path: &Path<T>,
    out: &mut Solutions<T>,
) -> Result<()> {
    let (p, first, terms) = (path.targets, path.first(), path.terms());
    reserve(&mut out.values, terms * p)?;
    reserve(&mut out.projections, terms * p)?;
    reserve(&mut out.factors, path.factor.len())?;
    let mut step_ends = path.step_ends.iter().peekable();
    for (l, &j) in path.support.iter().enumerate().skip(first) {
        let (exponent, projections) = (plan.units.exponent(j), &path.projections[l * p..][..p]);
        while step_ends.next_if(|&&end| end <= l).is_some() {}
        out.support.push(j);
        out.ends_step.push(step_ends.peek() == Some(&&(l + 1)));
        out.projections
            .extend(projections.iter().map(|a| a.ldexp(plan.weight_exponent - target.exponent)));
        let value = |t: usize| {
            if out.orthogonal {
                path.coef[l * p + t]
            } else {
                projections[t].times(1.0 / path.pivots[l])
            }
        };
        out.values.extend((0..p).map(|t| value(t).ldexp(exponent - target.exponent)));
        if out.orthogonal {
            out.factors.extend(
                packed_column(&path.factor, l)[first..]
                    .iter()
                    .map(|r| r.ldexp(plan.weight_exponent - exponent)),
            );
        }
    }
    out.residual_norms.extend(path.rss_path[first..].iter().map(|&rss| plan.unscaled(target, rss)));
    out.coef_norms.extend_from_slice(&path.coef_norms[first..]);
    out.intercepts.extend(path.intercepts.iter().skip(first * p));
    let mut results =
        out.values.iter().rev().take(terms * p).chain(out.intercepts.iter().rev().take(p));
    if results.all(|value| value.finite()) { Ok(()) } else { Err(Error::Overflow) }
}
