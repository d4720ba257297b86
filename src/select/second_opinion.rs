//! Second opinions on pursuits that the default `rcond` may have cut short.

use super::results::{Ending, Solutions};
use super::working_set::is_stored;
use super::{Targets, pursue_all};
use crate::base::{Caveat, Context, Options, Result, Scalar, Step, StopReason};
use crate::input::{FinerFit, Problem, Rounding};
use crate::kernels::{copied, push};
use crate::pursuit::plan::Plan;

/// Replaces each solution by one that takes the data for exact, where the rows, once of like size,
/// show its columns to be independent. Marks those that even so leave out a sound column.
pub(super) fn on_heavy_rows<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
    first: Solutions<T>,
) -> Result<Solutions<T>> {
    let choosable = problem.x.cols.saturating_sub(options.exclude.len());
    let most =
        choosable.min(first.layout.rows.saturating_sub(usize::from(options.model.intercept)));
    let may_lack_a_column = |(t, ending): (usize, &Ending)| {
        first.support_of(t).len() < most
            && (ending.reason == StopReason::Converged || !ending.is_downdated())
    };
    if !(first.layout.orthogonal && first.endings.iter().enumerate().any(may_lack_a_column)) {
        return Ok(first);
    }
    let mut chosen = copied(&first.support)?;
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
    let finer = problem.taken_for_exact().map(again).transpose()?;
    let (mut runs, mut unresolved, p) = (Vec::new(), Vec::new(), first.layout.targets);
    for t in 0..first.len() {
        // How many columns a pursuit on balanced rows has, when it may add `more` to a support.
        let count = |found: &Solutions<T>, more: usize, rounding: Rounding| {
            let include = found.support_of(t);
            let check = Options { unaudited: true, ..Options::new() };
            let check = check.intercept(options.model.intercept).exclude(options.exclude);
            let check = check.include(include).max_terms(include.len() + more).refine(false);
            let problem = Problem { rounding, ..balanced.of_targets(t * p..(t + 1) * p) };
            pursue_all(cx, &problem, &check, Targets::Joint).map(|found| found.support.len())
        };
        let is_short = |found: &Solutions<T>| -> Result<bool> {
            Ok(found.endings[t].reason == StopReason::Converged
                && count(found, 1, balanced.rounding.clear())? > found.support_of(t).len())
        };
        let mut best = &first;
        if let Some(finer) =
            finer.as_ref().filter(|finer| finer.support_of(t) != first.support_of(t))
            && (first.endings[t].reason != StopReason::Converged || is_short(&first)?)
            && count(finer, 0, balanced.rounding)? == finer.support_of(t).len()
        {
            best = finer;
        }
        push(&mut runs, (best, t..t + 1))?;
        if options.rcond.is_none() && is_short(best)? {
            push(&mut unresolved, t)?;
        }
    }
    let mut all = Solutions::new(first.layout);
    all.append(cx, &runs)?;
    unresolved.into_iter().for_each(|t| all.endings[t].caveat = Some(Caveat::HeavyRows));
    Ok(all)
}

/// Marks the solutions that fit clearly better when the data is taken for exact. Their columns stay as they are.
pub(super) fn on_truncation<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
    found: &mut Solutions<T>,
) -> Result<()> {
    let is_open = |ending: &Ending| ending.is_truncated && ending.caveat.is_none();
    if options.rcond.is_some()
        || options.model.ridge > 0.0
        || !found.layout.orthogonal
        || !found.endings.iter().any(is_open)
    {
        return Ok(());
    }
    /// Among as many columns as rows, rounding would fit everything. A true direction is among the first.
    const FURTHER_IF_WIDE: usize = 8;
    let (rows, p) = (found.layout.rows, found.layout.targets);
    let is_wide = problem.x.cols >= rows;
    let longest = (0..found.len()).map(|t| found.support_of(t).len()).max().unwrap_or(0);
    let most = is_wide.then_some(longest.max(options.include.len()) + FURTHER_IF_WIDE);
    let max_terms = options.max_terms.into_iter().chain(most).min();
    let quiet = Options { max_terms, unaudited: true, progress: None, ..options.refine(false) };
    let finer = pursue_all(cx, &problem.at_finest(), &quiet, targets)?;
    for t in 0..found.len() {
        let [coarse, fine] = [&*found, &finer]
            .map(|all| &all.residual_norms[all.starts[t] + t..=all.starts[t + 1] + t]);
        let takes_all = found.endings[t].reason == StopReason::Converged && !is_wide;
        let fit = FinerFit {
            norms: [coarse[0], coarse[coarse.len() - 1], fine[fine.len() - 1]],
            directions: p * fine.len().saturating_sub(coarse.len()).max(1),
            candidates: if takes_all { 1 } else { problem.x.cols },
            freedom: p * rows.saturating_sub(fine.len() - 1 + usize::from(options.model.intercept)),
        };
        let caveat = fit.caveat(problem.rounding, rows.min(problem.x.cols));
        for k in 0..if caveat.is_some() && is_open(&found.endings[t]) { p } else { 0 } {
            let [coarse, fine] = [&*found, &finer].map(|all| all.fit_of(t, k));
            let terms = [(&*found, &coarse), (&finer, &fine)]
                .map(|(all, fit)| (all.support_of(t), &fit.0[..], fit.1));
            if problem.is_robustly_better(cx, t * p + k, terms, fit.directions / p)? {
                found.endings[t].caveat = caveat;
                break;
            }
        }
    }
    Ok(())
}

/// The same for the solution `index` of a search, from a short pursuit that goes on from its columns.
pub(super) fn after_search<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    found: &mut Solutions<T>,
    index: usize,
) -> Result<()> {
    /// A pair that the cutoff cannot tell apart may gain nothing until both are in.
    const FURTHER: usize = 2;
    // A working set may never have admitted the column that the cutoff leaves out.
    let is_coarse = problem.rounding.rcond() > problem.at_finest().rounding.rcond();
    let is_open = is_coarse || found.endings[index].is_truncated;
    if !is_open || options.rcond.is_some() || options.model.ridge > 0.0 || !is_stored(problem.x) {
        return Ok(());
    }
    let include = found.support_of(index).to_vec();
    let short = Options { model: options.model, unaudited: true, ..Options::new() };
    let short = short.include(&include).exclude(options.exclude).refine(false);
    let short = short.max_terms(include.len() + FURTHER);
    let mut further = pursue_all(cx, problem, &short, Targets::Joint)?;
    on_truncation(cx, problem, &short, Targets::Joint, &mut further)?;
    found.endings[index].caveat = found.endings[index].caveat.or(further.endings[0].caveat);
    Ok(())
}

impl<T: Scalar> Solutions<T> {
    /// Notes whether the search that has found these, with this `plan`, may have been cut short.
    pub(super) fn note_truncation(&mut self, plan: &Plan<'_, T>) {
        self.endings.iter_mut().for_each(|end| end.is_truncated |= plan.rank_test.has_truncated());
    }

    /// The coefficients and the intercept of a `target` of the solution `index`.
    fn fit_of(&self, index: usize, target: usize) -> (Vec<T>, T) {
        let (p, end) = (self.layout.targets, self.starts[index + 1]);
        let values = (self.starts[index]..end).map(|l| self.values[l * p + target]).collect();
        (values, self.intercepts.get((end + index) * p + target).copied().unwrap_or(T::ZERO))
    }
}
