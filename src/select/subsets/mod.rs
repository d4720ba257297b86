//! The best subset of each size: by local search, and then by a search that proves it.

mod exact;
mod judge;
mod node;
mod pairs;
pub(crate) mod select;
mod shake;
mod swap;
mod table;

use std::ops::Range;
use std::sync::atomic::Ordering;

use ndarray::{ArrayView1, Axis};

use self::exact::Scope;
use self::shake::Effort;
use self::table::Table;
use super::leaders::Moves;
use super::reduced::{Reduced, for_search};
use super::results::{Rival, Solution, Solutions};
use super::rivals::rivals;
use super::second_opinion::after_search;
use super::space::{Space, Subset};
use super::working_set::{self, Round};
use crate::base::{
    Context, Criterion, Element, Error, Options, Penalty, Result, Scalar, Step, StopReason,
    expect_length, grain,
};
use crate::effects::search::with_effects;
use crate::input::{Matrix, Problem};

/// Up to so many candidates all sizes are searched by default, and beyond it those up to the second.
const ALL_SIZES_UP_TO: usize = 40;
const USUAL_MOST: usize = 20;
/// The work of [`Search::Auto`], in multiply-adds: about a second on two cores.
const BUDGET: usize = 1 << 31;
/// The shakes of [`Search::Swap`].
const SWAP: Effort = Effort { patience: 1, work: 1 << 29 };
/// The other searches have up to so many times its patience, within half of that work.
const THOROUGH: usize = 16;
/// With no more units than this, the exact search is over before shaking would have paid.
const SHAKEN_BEYOND: usize = 44;

/// How hard [`best_subsets`] looks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Search {
    /// [`Self::Swap`], and then the exact search within a fixed amount of work.
    #[default]
    Auto,
    /// Subsets that no exchange of one column or group improves, and that are no worse than `solve`'s.
    Swap,
    /// Branch and bound, until every size is proven. It can take very long.
    Exact,
}

impl Search {
    /// For the exact search of all sizes at once.
    fn budget(self) -> usize {
        match self {
            Self::Swap => 0,
            Self::Auto => BUDGET / 4 * 3,
            Self::Exact => usize::MAX,
        }
    }
}

/// The result of [`best_subsets`]. Its vectors have an entry for each size.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Subsets<T> {
    /// Counts of independent columns, rising. One that the groups or the rank cannot make is absent.
    pub sizes: Vec<usize>,
    /// Without any ridge term.
    pub residual_norms: Vec<f64>,
    /// True only where no better subset exists.
    pub proven: Vec<bool>,
    /// That of the options, or else BIC, or EBIC for as many columns as rows. `None` with a ridge term
    /// or `min_share`.
    pub criterion: Option<Criterion>,
    /// Its values, on the scale of R's `step()`. With `min_share` they are `RSS / RSS₀ + k min_share`,
    /// and with a ridge term there are none.
    pub scores: Vec<f64>,
    /// Whether the default of `max_terms` has left a column or group no room beside the subset that the
    /// criterion prefers. It may then prefer a larger one.
    pub is_cut_short: bool,
    /// The place in these vectors of the size that it prefers.
    pub(crate) preferred: Option<usize>,
    /// Of the terms at that size.
    pub(crate) rivals: Vec<Rival>,
    pub(crate) solutions: Solutions<T>,
}

impl<T: Scalar> Subsets<T> {
    /// The refined solution of a size. Its support is in the order in which `solve` would take it.
    ///
    /// # Errors
    /// If that size is absent.
    pub fn get(&self, size: usize) -> Result<Solution<T>> {
        let absent =
            || Error::option("size", format!("must be one of {:?}, not {size}", self.sizes));
        self.solutions.get(self.sizes.iter().position(|&k| k == size).ok_or_else(absent)?)
    }

    /// The solution that the criterion prefers, with its `rivals`.
    ///
    /// # Errors
    /// With a ridge term, which has no criterion.
    pub fn best(&self) -> Result<Solution<T>> {
        let unjudged = || Error::option("ridge", "has no criterion, so no size is best");
        Ok(self
            .solutions
            .get(self.preferred.ok_or_else(unjudged)?)?
            .with_rivals(self.rivals.clone()))
    }
}

/// For each size, the columns of `x` that fit `y` best.
///
/// ```
/// use ndarray::array;
/// use poafd::{Options, Search};
///
/// // The last column is the best alone, and no part of the best pair.
/// let x = array![[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 0.5], [0.0, 0.0, 0.0]];
/// let y = array![2.0, 1.5, 0.0, 0.1];
/// let sets = poafd::best_subsets(&x, y.view(), Search::Exact, &Options::new())?;
/// assert_eq!((sets.get(1)?.support, sets.get(2)?.support), (vec![2], vec![0, 1]));
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`solve`](crate::solve), and for a rule or a stop option other than `max_terms`.
pub fn best_subsets<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView1<'_, E>,
    search: Search,
    options: &Options<'_>,
) -> Result<Subsets<T>> {
    let (cx, data) = (
        Context::pooled(options.cancel),
        [x.into().complete()?, Matrix::from(y.insert_axis(Axis(1))).0],
    );
    Ok(with_effects(cx, data, options, |problem, options| run(cx, problem, search, options))?.0)
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    search: Search,
    options: &Options<'_>,
) -> Result<Subsets<T>> {
    let takes = [
        "max_terms",
        "include",
        "exclude",
        "groups",
        "criterion",
        "min_share",
        "ridge",
        "progress",
    ];
    options.expect_only("best_subsets", &takes)?;
    expect_length("the number of targets", 1, problem.y.cols)?;
    let (problem, x) = (for_search(cx, problem, options)?, problem.x);
    // The exact search needs the factor of all columns. It is in vain if it cannot even try all pairs.
    let rows = if options.model.ridge > 0.0 { x.cols } else { x.rows.min(x.cols) };
    let is_whole = working_set::is_small(x)
        || search != Search::Swap
            && rows.saturating_pow(2).saturating_mul(x.cols).max(pairs::work(rows, x.cols))
                <= search.budget();
    let mut memory = Memory { known: Vec::new(), owes_patience: search != Search::Swap };
    let mut found = working_set::run(cx, &problem, options, is_whole, &mut |round| {
        search_members(cx, round, search, &mut memory)
    })?;
    if let Some(preferred) = found.preferred {
        after_search(cx, &problem, options, &mut found.solutions, preferred)?;
    }
    Ok(found)
}

/// What one round on a working set leaves to the next.
struct Memory {
    /// Its subsets, in columns of `X`.
    known: Vec<Vec<usize>>,
    /// Whether the thorough shakes are still to come. They wait until the members have settled.
    owes_patience: bool,
}

fn search_members<T: Scalar>(
    cx: Context<'_>,
    round: &Round<'_, T>,
    search: Search,
    memory: &mut Memory,
) -> Result<Option<Subsets<T>>> {
    let (options, quiet) = (&round.options, round.options.quiet());
    let reduced = Reduced::of(cx, round.problem, &quiet)?;
    let mut plan = round.plan(&reduced.data, &Options { progress: None, ..*options })?;
    let forced = plan.included.concat().len();
    let usual = if plan.choosable - forced <= ALL_SIZES_UP_TO {
        usize::MAX
    } else {
        USUAL_MOST.max(forced + USUAL_MOST / 2)
    };
    let most = options.max_terms.unwrap_or(usual).min(plan.choosable).min(plan.dimension);
    plan.options = quiet.max_terms(most);
    let goal = reduced.data.goal(&plan, 0);
    let Some(path) = round.path(cx, &reduced, &goal)? else { return Ok(None) };
    let space = Space::new(cx, reduced.rows()?, &goal)?;

    let mut table = Table::new(cx, &space, most)?;
    swap::begin(cx, &space, &path, &mut table)?;
    table.recall(cx, &space, round, &memory.known)?;
    let tell = |table: &Table, done: f64| {
        table.best[table.latest].iter().for_each(|subset| report(round, &space, subset, done));
    };
    let mut proven = match round.is_whole() {
        true => find(cx, &space, &mut table, search, &tell)?,
        false => {
            let mut effort = Some(SWAP);
            while effort.is_some() {
                search_locally(cx, &space, &mut table, effort, &|table| tell(table, 0.0))?;
                let supports: Vec<_> =
                    table.best.iter().flatten().map(|subset| subset.columns.clone()).collect();
                if round.admit_best(cx, &supports, Moves::Exchanges, most)? {
                    memory.known = supports.iter().map(|columns| round.global(columns)).collect();
                    return Ok(None);
                }
                effort =
                    std::mem::take(&mut memory.owes_patience).then(|| thorough(&space, &table));
            }
            let is_exact = |best: &Option<Subset>| {
                best.as_ref().is_some_and(|best| best.rss <= space.noise().powi(2))
            };
            table.best.iter().map(is_exact).collect()
        }
    };
    let base = space.size_of(&space.root);
    if space.has_close_call.load(Ordering::Relaxed) {
        proven[base + 1..].fill(false);
    }
    proven[base] = true;
    // One column more than the included ones has been tried in every way.
    if let Some(next) = proven.get_mut(base + 1).filter(|_| !space.is_grouped && !round.screens()) {
        *next = true;
    }
    for subset in table.best.iter_mut().flatten() {
        *subset = space.with_first_twins(cx, subset)?;
    }
    tell(&table, 1.0);

    let found: Vec<&Subset> = table.best.iter().flatten().collect();
    let solve_some = |cx: Context<'_>, at: Range<usize>| {
        let each = found[at]
            .iter()
            .map(|subset| refined(cx, &reduced, &quiet, &space, subset, StopReason::MaxTerms));
        each.collect::<Result<Vec<_>>>()
    };
    let each = cx.reduce(0..found.len(), grain(1, 1 << 17), &solve_some, &|_, mut a, b| {
        a.extend(b);
        Ok(a)
    })?;
    let mut solutions = reduced.data.no_solutions(&plan);
    solutions.append(cx, &each.iter().map(|one| (one, 0..1)).collect::<Vec<_>>())?;
    let by_default = if plan.choosable >= plan.rows { Criterion::Ebic } else { Criterion::Bic };
    let is_judged = options.model.ridge == 0.0 && options.min_share.is_none();
    let criterion = is_judged.then(|| options.criterion.unwrap_or(by_default));
    let penalty = options.penalty().or(criterion.map(Penalty::Criterion));
    let score = |subset: &&Subset| {
        penalty.map(|penalty| goal.printed(penalty, space.score(penalty, subset.rss, subset.size)))
    };
    let preferred =
        penalty.map(|penalty| judge::preferred(cx, &space, penalty, &found)).transpose()?;
    let rivals_of = |k: usize| {
        let rss = [found[k].rss, space.rounding_of(cx, found[k])?];
        rivals(cx, round, &reduced, solutions.support_of(k), rss)
    };
    let rivals = preferred.map_or(Ok(Vec::new()), rivals_of)?;
    solutions.note_truncation(&plan);
    round.widen(&mut solutions);
    let free_rows = plan.dimension.saturating_sub(usize::from(plan.constant.is_some()));
    let is_capped = options.max_terms.is_none() && most < plan.choosable.min(free_rows);
    let wants_more = |k: usize| {
        let room = most - found[k].size;
        let is_shut_out = |(unit, members): (usize, &Vec<usize>)| {
            members.len() > room && !found[k].units.contains(&unit)
        };
        let lacks_room = match round.is_whole() {
            true => space.units.iter().enumerate().any(is_shut_out),
            false => round.widest(&plan) > room,
        };
        found[k].rss > space.exact_rss() && lacks_room
    };
    Ok(Some(Subsets {
        is_cut_short: is_capped && preferred.is_some_and(wants_more),
        preferred,
        rivals,
        sizes: found.iter().map(|subset| subset.size).collect(),
        residual_norms: solutions.residual_norm().to_vec(),
        proven: found.iter().map(|subset| proven[subset.size]).collect(),
        criterion,
        scores: found.iter().filter_map(score).collect(),
        solutions,
    }))
}

fn refined<T: Scalar>(
    cx: Context<'_>,
    reduced: &Reduced<'_, T>,
    options: &Options<'_>,
    space: &Space<'_, T>,
    subset: &Subset,
    reason: StopReason,
) -> Result<Solutions<T>> {
    reduced.solution(cx, options, [&space.root.support, &subset.columns], reason)
}

/// Shows `subset` to any progress callback, with the share of the search that is `done`.
fn report<T: Scalar>(round: &Round<'_, T>, space: &Space<'_, T>, subset: &Subset, done: f64) {
    if let Some(progress) = round.options.progress {
        let included = &space.root.support[space.root.len() + subset.columns.len() - subset.size..];
        let columns = round.global(&[included, &subset.columns].concat());
        let (terms, residual_norm) = (subset.size, space.goal.unscaled(subset.rss));
        progress(Step { target: 0, columns: &columns, terms, residual_norm, done: Some(done) });
    }
}

fn thorough<T: Scalar>(space: &Space<'_, T>, table: &Table) -> Effort {
    SWAP.raised(space, table, THOROUGH, BUDGET / 2)
}

/// Any shakes, and then single moves until none improves the table.
fn search_locally<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    shakes: Option<Effort>,
    report: &dyn Fn(&Table),
) -> Result<()> {
    let sizes = 0..table.best.len();
    let open = match shakes.filter(|_| !space.is_grouped) {
        Some(effort) => shake::run(cx, space, table, sizes.clone(), effort, report)?,
        None => sizes.clone().collect(),
    };
    swap::polish(cx, space, table, open, sizes)
}

/// Improves the table, and says of each size whether it is proven.
fn find<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    search: Search,
    report: &dyn Fn(&Table, f64),
) -> Result<Vec<bool>> {
    report(table, 0.0);
    let (base, most) = (space.size_of(&space.root), table.best.len() - 1);
    let is_many = space.units.len() > SHAKEN_BEYOND;
    let pair_work = pairs::work(space.root.rows.cols(), space.units.len());
    let tries_pairs = |budget: usize| is_many && !space.is_grouped && pair_work <= budget;
    let effort = if search == Search::Swap { SWAP } else { thorough(space, table) };
    let ends_at_pairs = most <= base + 2 && tries_pairs(search.budget());
    let shakes_first = search == Search::Swap || is_many && !ends_at_pairs;
    search_locally(cx, space, table, shakes_first.then_some(effort), &|table| report(table, 0.0))?;
    if ends_at_pairs && (table.limit(base + 2) == 0.0 || pairs::prove(cx, space, table)?) {
        return Ok(vec![true; most + 1]);
    }
    let (mut proven, work) =
        exact::run(cx, space, table, Scope { most, budget: search.budget() }, report)?;
    // The local search has tried each single column.
    proven
        .iter_mut()
        .take(base + 1 + usize::from(!space.is_grouped))
        .for_each(|proven| *proven = true);
    // A search of all sizes that is cut short proves few. Small ones alone take little.
    let mut budget = if search == Search::Auto { BUDGET - work.min(search.budget()) } else { 0 };
    while let Some(size) = proven.iter().position(|&proven| !proven).filter(|_| budget > 0) {
        let work;
        (proven[size], work) = match size == base + 2 && tries_pairs(budget) {
            true => (pairs::prove(cx, space, table)?, pair_work),
            false => exact::run(cx, space, table, Scope { most: size, budget }, &|_, _| ())
                .map(|(small, work)| (small[size], work))?,
        };
        budget = if proven[size] { budget.saturating_sub(work) } else { 0 };
    }
    if search == Search::Auto && proven.contains(&false) {
        search_locally(cx, space, table, (!shakes_first).then_some(effort), &|_| ())?;
    }
    Ok(proven)
}
