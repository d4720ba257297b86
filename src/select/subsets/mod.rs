//! The best subset of each size: by local search, and then by a search that proves it.

mod exact;
mod node;
mod shake;
mod swap;
mod table;

use std::ops::Range;
use std::sync::atomic::Ordering;

use ndarray::{ArrayView1, Axis};

use self::exact::Scope;
use self::table::Table;
use super::reduced::{Reduced, for_search};
use super::results::{Solution, Solutions};
use super::space::{Space, Subset};
use crate::base::{
    Context, Criterion, Element, Error, Options, Penalty, Result, Scalar, Step, StopReason,
    expect_length, grain,
};
use crate::input::{Gaps, Matrix, Problem};
use crate::pursuit::goal::Goal;

/// Up to so many candidates all sizes are searched by default, and beyond it those up to the second.
const ALL_SIZES_UP_TO: usize = 40;
const USUAL_MOST: usize = 20;
/// The work of [`Search::Auto`], in multiply-adds: about a second on two cores.
const BUDGET: usize = 1 << 31;
/// Beside that, it can afford so many times the shakes of [`Search::Swap`].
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

    /// The solution that the criterion prefers.
    ///
    /// # Errors
    /// With a ridge term, which has no criterion.
    pub fn best(&self) -> Result<Solution<T>> {
        self.solutions.get(
            self.preferred
                .ok_or_else(|| Error::option("ridge", "has no criterion, so no size is best"))?,
        )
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
    let (cx, data) =
        (Context::pooled(options.cancel), [x.into().0, Matrix::from(y.insert_axis(Axis(1))).0]);
    run(cx, &Gaps::find(cx, data, options.model, true)?.problem()?, search, options)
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
    let quiet = options.quiet();
    let problem = for_search(cx, problem, options)?;
    let reduced = Reduced::of(cx, &problem, &quiet)?;
    let mut plan = reduced.data.plan(&problem, &Options { progress: None, ..*options })?;
    let forced = plan.included.concat().len();
    let usual = if plan.choosable - forced <= ALL_SIZES_UP_TO {
        usize::MAX
    } else {
        USUAL_MOST.max(forced + USUAL_MOST / 2)
    };
    let most = options.max_terms.unwrap_or(usual).min(plan.choosable).min(plan.dimension);
    plan.options = quiet.max_terms(most);
    let goal = reduced.data.goal(&plan, 0);
    let steps = reduced.forward_steps(cx, &goal)?;
    let space = Space::new(cx, &reduced, &goal)?;

    let mut table = Table::new(cx, &space, most)?;
    swap::begin(cx, &space, &steps, &mut table)?;
    let report = |table: &Table, done: f64| {
        if let (Some(progress), Some(subset)) = (options.progress, &table.best[table.latest]) {
            let columns = [
                &space.root.support[space.root.len() + subset.columns.len() - subset.size..],
                &subset.columns,
            ]
            .concat();
            let (terms, residual_norm) = (subset.size, goal.unscaled(subset.rss));
            progress(Step { target: 0, columns: &columns, terms, residual_norm, done: Some(done) });
        }
    };
    let proven = find(cx, &space, &mut table, search, &report)?;

    let found: Vec<&Subset> = table.best.iter().flatten().collect();
    let solve_some = |cx: Context<'_>, at: Range<usize>| {
        let columns = found[at].iter().map(|subset| [&space.root.support[..], &subset.columns]);
        columns
            .map(|columns| reduced.solution(cx, &quiet, columns, StopReason::MaxTerms))
            .collect::<Result<Vec<_>>>()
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
    let scores: Vec<f64> = found.iter().filter_map(score).collect();
    let judged = |k: usize| {
        scores[k]
            + if criterion == Some(Criterion::Ebic) { shortfall(&goal, found[k].size) } else { 0.0 }
    };
    let preferred = (0..scores.len()).min_by(|&a, &b| judged(a).total_cmp(&judged(b)));
    let free_rows = plan.dimension.saturating_sub(usize::from(plan.constant.is_some()));
    let is_capped = options.max_terms.is_none() && most < plan.choosable.min(free_rows);
    let wants_more = |k: usize| {
        let room = most - found[k].size;
        let is_shut_out = |(unit, members): (usize, &Vec<usize>)| {
            members.len() > room && !found[k].units.contains(&unit)
        };
        found[k].rss > space.exact_rss() && space.units.iter().enumerate().any(is_shut_out)
    };
    Ok(Subsets {
        is_cut_short: is_capped && preferred.is_some_and(wants_more),
        preferred,
        sizes: found.iter().map(|subset| subset.size).collect(),
        residual_norms: solutions.residual_norm().to_vec(),
        proven: found.iter().map(|subset| proven[subset.size]).collect(),
        criterion,
        scores,
        solutions,
    })
}

/// What EBIC charges too little for a size that is large beside the `m` rows.
///
/// The best of `C` subsets of `k` columns lowers `m ln RSS` by over `2 ln C · m / (m - k)` on pure noise.
/// EBIC charges `2 ln C + k ln m`. Its second part covers the excess while that is small, and nothing is added.
fn shortfall<T: Scalar>(goal: &Goal<'_, T>, size: usize) -> f64 {
    const COVERED: f64 = 0.2;
    let (m, k) = (goal.plan.rows as f64, size as f64);
    let freedom = m - k - f64::from(goal.plan.constant.is_some());
    if freedom <= 0.0 && size > 0 {
        return f64::INFINITY;
    }
    2.0 * (goal.search_cost(size) * k / freedom - COVERED * k * m.ln()).max(0.0)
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
    let effort = if search == Search::Swap { 1 } else { THOROUGH };
    let search_locally = |table: &mut Table, shakes: bool, report: &dyn Fn(&Table)| {
        let open = match shakes && !space.is_grouped {
            true => shake::run(cx, space, table, effort, report)?,
            false => (0..table.best.len()).collect(),
        };
        swap::polish(cx, space, table, open)
    };
    let shakes_first = search == Search::Swap || space.units.len() > SHAKEN_BEYOND;
    search_locally(table, shakes_first, &|table| report(table, 0.0))?;
    let most = table.best.len() - 1;
    let budget = match search {
        Search::Swap => 0,
        Search::Auto => BUDGET / 4 * 3,
        Search::Exact => usize::MAX,
    };
    let (mut proven, _) = exact::run(cx, space, table, Scope { most, budget }, report)?;
    // A search of all sizes that is cut short proves few. Small ones alone take little.
    let mut budget = if search == Search::Auto { BUDGET / 4 } else { 0 };
    while let Some(size) = proven.iter().position(|&proven| !proven).filter(|_| budget > 0) {
        let (small, work) = exact::run(cx, space, table, Scope { most: size, budget }, &|_, _| ())?;
        proven[size] = small[size];
        budget = if small[size] { budget.saturating_sub(work) } else { 0 };
    }
    if search == Search::Auto && proven.contains(&false) {
        search_locally(table, !shakes_first, &|_| ())?;
    }
    let base = space.size_of(&space.root);
    if space.has_close_call.load(Ordering::Relaxed) {
        proven[base + 1..].fill(false);
    }
    // One column more than the included ones has been tried in every way.
    if let Some(next) = proven.get_mut(base + 1).filter(|_| !space.is_grouped) {
        *next = true;
    }
    report(table, 1.0);
    Ok(proven)
}
