//! The smallest model that the data supports: the swap search, at the sizes around the best one.

use std::ops::Range;

use ndarray::{ArrayView1, Axis};

use super::judge::preferred;
use super::shake::Effort;
use super::table::Table;
use super::{refined, report, shake, swap};
use crate::base::{
    Context, Criterion, Element, Options, Penalty, Result, Scalar, StopReason, expect_length,
};
use crate::effects::search::with_effects;
use crate::input::{Matrix, Problem};
use crate::select::leaders::Moves;
use crate::select::reduced::{Reduced, for_search};
use crate::select::results::{Rival, Solution, Solutions};
use crate::select::rivals::rivals;
use crate::select::second_opinion::after_search;
use crate::select::space::{Space, Subset};
use crate::select::working_set::{self, Round};

/// The forward path goes on to twice the best size, and so many columns more.
const BEYOND: usize = 10;
/// Backward elimination starts no further than this beyond the best size.
const MOST_PRUNED: usize = 50;
/// So many sizes below the best, and above it, are searched.
const AROUND: [usize; 2] = [12, 4];
const NEAR: Effort = Effort { patience: 1, work: 1 << 26 };
/// With many equal effects a criterion first rises, and falls only once most of them are in. So the path
/// goes on to half the rows: for so many multiply-adds in any case, and for the second if [`hides_terms`].
const PATH_WORK: [usize; 2] = [1 << 25, 1 << 33];
/// The sizes on the way are then shaken too, if half the rows are no more than the first, and `X` has no
/// more entries than the second.
const FAR_UP_TO: [usize; 2] = [256, 1 << 22];
const FAR: Effort = Effort { patience: 2, work: 1 << 27 };
/// What a fit leaves below this share of the sum of squares is taken for the error of an approximation,
/// whose further terms never end.
const FAINT: f64 = 1e-6;
/// Each pair of those sizes is larger than the last by one part in so many.
const RISE: usize = 6;

/// The smallest model that the data supports, by the criterion or the `min_share` of the options, or else
/// by [`Criterion::Ric`]. No column or group that enters, leaves or replaces another would improve it.
///
/// As everywhere in this crate, there is an intercept only if the options ask for one.
///
/// ```
/// use ndarray::Array2;
///
/// let x = Array2::from_shape_fn((40, 12), |(i, j)| ((i + 1) as f64 * (j + 1) as f64).sin());
/// let y = &x.column(3) * 2.0 - x.column(7) + 5.0;
/// let fit = poafd::select(&x, y.view(), &poafd::Options::new().intercept(true))?;
/// assert_eq!(fit.support, [3, 7]);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`solve`](crate::solve), and for a rule, a ridge term, `tol`, `rtol` or `max_norm`.
pub fn select<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView1<'_, E>,
    options: &Options<'_>,
) -> Result<Solution<T>> {
    let (cx, data) = (
        Context::pooled(options.cancel),
        [x.into().complete()?, Matrix::from(y.insert_axis(Axis(1))).0],
    );
    with_effects(cx, data, options, |problem, options| run(cx, problem, options))?.0.into_solution()
}

pub(crate) struct Selected<T> {
    pub record: Solutions<T>,
    pub rivals: Vec<Rival>,
}

impl<T: Scalar> Selected<T> {
    pub fn into_solution(self) -> Result<Solution<T>> {
        Ok(Solution::from_record(self.record)?.with_rivals(self.rivals))
    }
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
) -> Result<Selected<T>> {
    let takes = ["max_terms", "include", "exclude", "groups", "criterion", "min_share", "progress"];
    options.expect_only("select", &takes)?;
    expect_length("the number of targets", 1, problem.y.cols)?;
    let (problem, x) = (for_search(cx, problem, options)?, problem.x);
    let entries = x.rows.saturating_mul(x.cols).max(1);
    let [reach, far] = PATH_WORK.map(|work| (problem.weights.rows / 2).min(work / entries));
    let penalty = options.penalty().unwrap_or(Penalty::Criterion(Criterion::Ric));
    let climbs = far <= FAR_UP_TO[0]
        && entries <= FAR_UP_TO[1]
        && x.cols > problem.weights.rows
        && options.groups.is_none();
    let mut search = Search { penalty, reach, far, climbs, stage: Stage::Near, known: Vec::new() };
    let is_whole = working_set::is_small(x);
    let mut found =
        working_set::run(cx, &problem, options, is_whole, &mut |round| search.round(cx, round))?;
    after_search(cx, &problem, options, &mut found.record, 0).map(|()| found)
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Near,
    /// Terms seem to be hidden, and the next search goes to half the rows.
    Far,
    Done,
}

struct Search {
    penalty: Penalty,
    /// The largest size, and what that becomes if terms seem to be hidden.
    reach: usize,
    far: usize,
    climbs: bool,
    stage: Stage,
    /// The subsets that the last search ended at, in columns of `X`.
    known: Vec<Vec<usize>>,
}

impl Search {
    fn round<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        round: &Round<'_, T>,
    ) -> Result<Option<Selected<T>>> {
        let (options, quiet) = (&round.options, round.options.quiet());
        let reduced = Reduced::of(cx, round.problem, &quiet)?;
        let mut plan = round.plan(&reduced.data, &Options { progress: None, ..*options })?;
        let limit = options.max_terms.unwrap_or(usize::MAX).min(plan.choosable).min(plan.dimension);
        let widest = round.widest(&plan);
        let reach_for = |size: usize| (2 * size + BEYOND + widest - 1).min(limit);
        self.reach =
            self.reach.max(reach_for(plan.included.concat().len() + BEYOND / 2)).min(limit);
        loop {
            plan.options = quiet.max_terms(self.reach);
            let goal = reduced.data.goal(&plan, 0);
            let Some(path) = round.path(cx, &reduced, &goal)? else { return Ok(None) };
            let space = Space::new(cx, reduced.rows()?, &goal)?;
            let mut table = Table::new(cx, &space, self.reach)?;
            swap::begin(cx, &space, &path, &mut table)?;
            self.prune(cx, &space, &path, &mut table)?;
            table.recall(cx, &space, round, &self.known)?;
            if self.stage == Stage::Far {
                self.stage = Stage::Done;
                if self.climbs {
                    self.climb(cx, &space, &mut table)?;
                }
            }
            let mut best = self.best(cx, &space, &table)?;
            let is_inside = |best: &Subset, reach: usize| {
                reach_for(best.size) <= reach || best.rss <= space.exact_rss()
            };
            if is_inside(&best, self.reach) {
                best = self.improve(cx, round, &space, &mut table)?;
            }
            if !is_inside(&best, self.reach) {
                self.reach = reach_for(best.size).max(self.reach * 3 / 2).min(limit);
                continue;
            }
            let has_further = self.far <= limit && (self.far > self.reach || self.climbs);
            if self.stage == Stage::Near && has_further && hides_terms(&space, &table, &best) {
                (self.stage, self.reach) = (Stage::Far, self.reach.max(self.far));
                if self.climbs && round.admit_all() {
                    return Ok(None);
                }
                continue;
            }
            if round.admit_best(cx, std::slice::from_ref(&best.columns), Moves::Exchanges, limit)? {
                return Ok(None);
            }
            let best = space.with_first_twins(cx, &best)?;
            report(round, &space, &best, 1.0);
            let is_capped = options.max_terms == Some(best.size) && best.size < plan.choosable;
            let exact = space.rounding_of(cx, &best)?;
            let reason = if is_capped && best.rss > exact {
                StopReason::MaxTerms
            } else {
                StopReason::Criterion
            };
            let mut record = refined(cx, &reduced, &quiet, &space, &best, reason)?;
            let rivals = rivals(cx, round, &reduced, &record.support, [best.rss, exact])?;
            record.note_truncation(&plan);
            round.widen(&mut record);
            return Ok(Some(Selected { record, rivals }));
        }
    }

    fn best<T: Scalar>(
        &self,
        cx: Context<'_>,
        space: &Space<'_, T>,
        table: &Table,
    ) -> Result<Subset> {
        let found: Vec<&Subset> = table.best.iter().flatten().collect();
        Ok(found[preferred(cx, space, self.penalty, &found)?].clone())
    }

    /// Among very many terms, forward selection soon takes wrong columns, and never gets back. The best subset
    /// of a size that is still too small has few of those. So this shakes ever larger sizes, and goes on
    /// from each by forward selection, until no more terms seem to be hidden.
    fn climb<T: Scalar>(
        &self,
        cx: Context<'_>,
        space: &Space<'_, T>,
        table: &mut Table,
    ) -> Result<()> {
        let Subset { size: first, rss, .. } = self.best(cx, space, table)?;
        if rss < FAINT * space.root.rss() {
            return Ok(());
        }
        let mut size = first + AROUND[1];
        while size < self.far {
            size = (size + (size / RISE).max(2)).min(self.far);
            let sizes = size - 1..size + 1;
            shake::run(cx, space, table, sizes.clone(), FAR, &|_| ())?;
            for size in sizes {
                let Some(subset) = table.best[size].clone() else { continue };
                let path = swap::extend(cx, space, &subset, self.far, table)?;
                self.prune(cx, space, &path, table)?;
            }
            let best = self.best(cx, space, table)?;
            if best.size > first && !hides_terms(space, table, &best) {
                break;
            }
        }
        Ok(())
    }

    /// Backward elimination, from as much of a forward `path` as may have terms.
    fn prune<T: Scalar>(
        &self,
        cx: Context<'_>,
        space: &Space<'_, T>,
        path: &[usize],
        table: &mut Table,
    ) -> Result<()> {
        let size = self.best(cx, space, table)?.size;
        let length = (size + (size + BEYOND).min(MOST_PRUNED)).min(path.len());
        swap::prune(cx, space, &path[..length], table)
    }

    /// Searches the sizes around the best, until that stays among them.
    fn improve<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        round: &Round<'_, T>,
        space: &Space<'_, T>,
        table: &mut Table,
    ) -> Result<Subset> {
        let mut best = self.best(cx, space, table)?;
        let mut searched = 0..0;
        let is_done = |searched: &Range<usize>, size: usize| {
            searched.contains(&size.saturating_sub(1))
                && searched.contains(&(size + 1).min(self.reach))
        };
        while !is_done(&searched, best.size) {
            report(round, space, &best, 0.0);
            searched =
                best.size.saturating_sub(AROUND[0])..(best.size + AROUND[1]).min(self.reach) + 1;
            let open = match space.is_grouped {
                true => searched.clone().collect(),
                false => shake::run(cx, space, table, searched.clone(), NEAR, &|_| ())?,
            };
            swap::polish(cx, space, table, open, searched.clone())?;
            best = self.best(cx, space, table)?;
        }
        self.known = table.best[searched]
            .iter()
            .flatten()
            .map(|subset| round.global(&subset.columns))
            .collect();
        Ok(best)
    }
}

/// Whether the columns that follow `best` gain more together than the best of so many would by chance,
/// although none of them is worth its charge.
fn hides_terms<T: Scalar>(space: &Space<'_, T>, table: &Table, best: &Subset) -> bool {
    let mut following = table.best.iter().skip(best.size + 1).take(BEYOND).flatten();
    following.next_back().is_some_and(|last| {
        let freedom = space.goal.plan.rows as f64 - (best.size + last.size) as f64 / 2.0;
        let gain = freedom * (best.rss / last.rss.max(space.exact_rss())).ln();
        gain > space.goal.search_cost(last.size - best.size)
    })
}
