//! A second opinion on pursuits that heavy rows may have cut short.

use super::problem::Problem;
use super::{Targets, pursue_all};
use crate::context::Context;
use crate::data::rounding::Rounding;
use crate::error::Result;
use crate::options::{Options, Step};
use crate::scalar::Scalar;
use crate::solution::{Caveat, Solutions, StopReason};

/// Replaces each solution by one that takes the data for exact, where the rows, once of like size,
/// show its columns to be independent. Marks those that even so leave out a sound column.
pub(super) fn reconsider<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
    first: Solutions<T>,
) -> Result<Solutions<T>> {
    let mut chosen = first.support.clone();
    chosen.sort_unstable();
    chosen.dedup();
    let Some(balanced) = problem.balanced(cx, Some(&chosen))? else { return Ok(first) };
    let report_new = |step: Step<'_>| {
        if let Some(progress) = options.progress
            && step.terms > first.support_of(step.target).len()
        {
            progress(step);
        }
    };
    let again = |finer| pursue_all(cx, &finer, &options.progress(&report_new), targets);
    let finer = problem.taken_for_exact().map(again).transpose()?.map(|(found, _)| found);
    let (mut runs, mut unresolved) = (Vec::new(), Vec::new());
    for t in 0..first.len() {
        // How many columns a pursuit on balanced rows has, when it may add `more` to a support.
        let count = |found: &Solutions<T>, more: usize, rounding: Rounding| {
            let include = found.support_of(t);
            let Options { intercept, exclude, .. } = *options;
            let check = Options { intercept, exclude, include, unaudited: true, ..Options::new() };
            let check = check.max_terms(include.len() + more).refine(false);
            let problem = Problem { rounding, ..balanced.of_target(t, targets) };
            pursue_all(cx, &problem, &check, Targets::Joint).map(|(found, _)| found.support.len())
        };
        let is_short = |found: &Solutions<T>| -> Result<bool> {
            Ok(found.stop_reasons[t] == StopReason::Converged
                && count(found, 1, balanced.rounding.clear())? > found.support_of(t).len())
        };
        let mut best = &first;
        if let Some(finer) =
            finer.as_ref().filter(|finer| finer.support_of(t) != first.support_of(t))
            && (first.stop_reasons[t] != StopReason::Converged || is_short(&first)?)
            && count(finer, 0, balanced.rounding)? == finer.support_of(t).len()
        {
            best = finer;
        }
        runs.push((best, t..t + 1));
        unresolved.extend((options.rcond.is_none() && is_short(best)?).then_some(t));
    }
    let mut all = first.emptied();
    all.append(cx, &runs)?;
    unresolved.into_iter().for_each(|t| all.caveats[t] = Some(Caveat::HeavyRows));
    Ok(all)
}
