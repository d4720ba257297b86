//! Searches among many columns, made on a few of them.
//!
//! A search runs on a copy of the *members* of a working set. A pass over `X` then finds, for the supports
//! that it has visited, the columns that would best enter or replace a term. Those become members, and
//! the search runs again. Once a round admits nothing, no column of `X` would have done better than
//! the members, and the answer is that of a search on all columns.
//!
//! Those passes are kept in a [`sketch`], at a number for each column of `X` and each column of the
//! supports. Where that is too much, they only [`screen`].

mod members;
mod screen;
mod sketch;

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};

use self::members::Members;
use self::screen::Screen;
use self::sketch::Sketch;
use super::leaders::{Leader, Moves, Wanted, leaders};
use super::reduced::Reduced;
use super::results::Solutions;
use super::space::Space;
use super::survey::Surveyed;
use super::{Targets, pursue_all};
use crate::base::{Context, Options, Result, Scalar};
use crate::input::{Problem, Store, View};
use crate::kernels::collect;
use crate::pursuit::goal::Goal;
use crate::pursuit::plan::Plan;

/// A matrix is searched whole if it has few columns, or no more than so many columns and entries.
const FEW_COLUMNS: usize = 256;
const SMALL: [usize; 2] = [4096, 1 << 20];
/// Beyond so many columns that are not stored, the passes only screen.
const SCREENED_BEYOND: usize = 1 << 20;
/// How many columns are admitted for each term that they might replace, and as additions.
const ADMITTED: [usize; 2] = [2, 12];
/// The supports of a walk are tested so many at a time, plus as many as have been tested before. Those
/// after the first that fails will not be visited again.
const FIRST_TESTED: usize = 16;

/// Whether `x` is so small that a working set would save nothing.
pub(super) fn is_small<T: Scalar>(x: View<'_, T>) -> bool {
    x.cols <= FEW_COLUMNS || x.cols <= SMALL[0] && x.rows.saturating_mul(x.cols) <= SMALL[1]
}

/// Whether a walk of so many `steps` is quicker on a copy of all of `x`, and that copy no larger than `x`.
pub(super) fn is_long<T: Scalar>(x: View<'_, T>, steps: usize) -> bool {
    x.is_dense() && steps > 32.max(x.rows.min(x.cols) / 8)
}

pub(super) fn is_stored<T: Scalar>(x: View<'_, T>) -> bool {
    x.is_dense() || matches!(x.store, Store::Sparse(_))
}

/// One round of a search. It returns `None` if it has admitted columns, and so has to run again.
pub(super) type Search<'s, T, R> = &'s mut dyn FnMut(&Round<'_, T>) -> Result<Option<R>>;

/// Repeats `search`, which has one target, on a growing working set. If `is_whole`, that has all columns.
pub(super) fn run<T: Scalar, R>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    is_whole: bool,
    search: Search<'_, T, R>,
) -> Result<R> {
    if !is_whole {
        let data = Surveyed::of(cx, problem, &options.quiet().max_terms(0), Targets::Each)?;
        let plan = data.plan(problem, &Options { progress: None, ..*options })?;
        let whole = Whole { problem, data: &data, plan: &plan };
        let (found, mut members) = (RefCell::new(Found::new(&plan)), Members::new(problem.x)?);
        let most = problem.x.cols / if problem.x.is_dense() { 4 } else { 2 };
        while found.borrow().wanted.len() <= most && !found.borrow().wants_all {
            members.admit(cx, problem, options, &found.borrow().wanted)?;
            let outside = Some(Outside { whole, columns: &members.columns, found: &found });
            let round = Round {
                problem: &members.problem(problem),
                options: members.options(options),
                outside,
            };
            if let Some(answer) = search(&round)? {
                return Ok(answer);
            }
        }
    }
    if let Some(matrix) = problem.x.lazy() {
        matrix.prefetch(&collect(0..problem.x.cols)?)?;
    }
    let answer = search(&Round { problem, options: *options, outside: None })?;
    Ok(answer.expect("a search on all columns admits none"))
}

/// All of `X`.
#[derive(Clone, Copy)]
struct Whole<'a, T> {
    problem: &'a Problem<'a, T>,
    data: &'a Surveyed<'a, T>,
    plan: &'a Plan<'a, T>,
}

impl<T: Scalar> Whole<'_, T> {
    fn screens(&self) -> bool {
        !is_stored(self.problem.x) && self.problem.x.cols > SCREENED_BEYOND
    }
}

/// What the passes have found so far. Columns are counted as in `X`.
struct Found<T> {
    /// The members of the next round.
    wanted: BTreeSet<usize>,
    wants_all: bool,
    /// Supports, sorted, whose best columns have been admitted.
    tested: HashSet<Vec<usize>>,
    /// The columns that `solve` takes, with the `max_terms` that it was given.
    path: Option<(Option<usize>, Vec<usize>)>,
    sketch: Sketch<T>,
    screen: Screen,
}

impl<T: Scalar> Found<T> {
    fn new(plan: &Plan<'_, T>) -> Self {
        Self {
            wanted: plan.included.concat().into_iter().collect(),
            wants_all: false,
            tested: HashSet::new(),
            path: None,
            sketch: Sketch::new(),
            screen: Screen::default(),
        }
    }
}

#[derive(Clone, Copy)]
struct Outside<'a, T> {
    whole: Whole<'a, T>,
    /// The members, rising.
    columns: &'a [usize],
    found: &'a RefCell<Found<T>>,
}

impl<T: Scalar> Outside<'_, T> {
    /// With the rest of their groups. It says whether this round lacks any column that is now wanted.
    fn admit(&self, columns: &[usize]) -> bool {
        let (plan, wanted) = (self.whole.plan, &mut self.found.borrow_mut().wanted);
        wanted.extend(with_groups(plan, columns));
        wanted.len() > self.columns.len()
    }
}

/// `columns` and the others of their groups, rising.
fn with_groups<T>(plan: &Plan<'_, T>, columns: &[usize]) -> BTreeSet<usize> {
    let Some(labels) = plan.options.groups else { return columns.iter().copied().collect() };
    let begun: HashSet<usize> = columns.iter().map(|&j| labels[j]).collect();
    plan.groups
        .iter()
        .filter(|group| begun.contains(&labels[group[0]]))
        .flatten()
        .copied()
        .collect()
}

/// The members as a problem of their own. Columns are counted as in that, unless a method says otherwise.
pub(super) struct Round<'a, T> {
    pub problem: &'a Problem<'a, T>,
    pub options: Options<'a>,
    outside: Option<Outside<'a, T>>,
}

impl<T: Scalar> Round<'_, T> {
    pub fn is_whole(&self) -> bool {
        self.outside.is_none()
    }

    /// Whether columns are admitted only by what they would add to one support.
    pub fn screens(&self) -> bool {
        self.outside.is_some_and(|outside| outside.whole.screens())
    }

    /// For the members, but a criterion still charges for the choice among all columns.
    pub fn plan<'p>(
        &self,
        data: &'p Surveyed<'_, T>,
        options: &Options<'p>,
    ) -> Result<Plan<'p, T>> {
        let mut plan = data.plan(self.problem, options)?;
        if let Some(Outside { whole, .. }) = self.outside {
            (plan.choosable, plan.dimension) = (whole.plan.choosable, whole.plan.dimension);
        }
        Ok(plan)
    }

    /// The number of columns in the widest group of `X`.
    pub fn widest(&self, plan: &Plan<'_, T>) -> usize {
        let groups = self.outside.map_or(&plan.groups, |outside| &outside.whole.plan.groups);
        groups.iter().map(Vec::len).max().unwrap_or(1)
    }

    /// Members as they are counted in `X`.
    pub fn global(&self, columns: &[usize]) -> Vec<usize> {
        let of_x = |&j: &usize| self.outside.map_or(j, |outside| outside.columns[j]);
        columns.iter().map(of_x).collect()
    }

    /// The reverse. Columns that are no members are left out.
    pub fn local(&self, columns: &[usize]) -> Vec<usize> {
        let place = |&j: &usize| {
            self.outside.map_or(Some(j), |outside| outside.columns.binary_search(&j).ok())
        };
        columns.iter().filter_map(place).collect()
    }

    /// Makes solutions for the members into solutions for `X`.
    pub fn widen(&self, solutions: &mut Solutions<T>) {
        if let Some(outside) = self.outside {
            solutions.support = self.global(&solutions.support);
            solutions.layout.columns = outside.whole.problem.x.cols;
        }
    }

    /// Admits columns of `X`, and says whether the round has to be repeated.
    pub fn admit(&self, columns: &[usize]) -> bool {
        self.outside.is_some_and(|outside| outside.admit(columns))
    }

    /// The same for all columns.
    pub fn admit_all(&self) -> bool {
        self.outside.inspect(|outside| outside.found.borrow_mut().wants_all = true).is_some()
    }

    /// Admits the columns that `solve` takes with the stop options of `stop`, or that screening puts first.
    pub fn admit_path(&self, cx: Context<'_>, stop: &Options<'_>, moves: Moves) -> Result<bool> {
        let Some(outside @ Outside { whole, found, .. }) = self.outside else { return Ok(false) };
        if whole.screens() {
            return self.admit_best(cx, &[Vec::new()], moves, usize::MAX);
        }
        if found.borrow().path.as_ref().is_none_or(|path| path.0 != stop.max_terms) {
            let Options { max_terms, tol, rtol, criterion, min_share, .. } = *stop;
            let options =
                Options { max_terms, tol, rtol, criterion, min_share, ..whole.plan.options };
            let options = Options { unaudited: true, ..options.refine(false) };
            let path = pursue_all(cx, whole.problem, &options, Targets::Joint)?.support;
            let mut found = found.borrow_mut();
            found.wants_all |= moves != Moves::Exchanges && is_long(whole.problem.x, path.len());
            found.path = Some((max_terms, path));
        }
        let path = found.borrow().path.clone().unwrap_or_default().1;
        Ok(outside.admit(&path))
    }

    /// The columns that `solve` takes for `goal`, or `None` if some have only now been admitted.
    pub fn path(
        &self,
        cx: Context<'_>,
        reduced: &Reduced<'_, T>,
        goal: &Goal<'_, T>,
    ) -> Result<Option<Vec<usize>>> {
        if self.admit_path(cx, &goal.plan.options, Moves::Exchanges)? {
            return Ok(None);
        }
        Ok(Some(match self.outside.and_then(|outside| outside.found.borrow().path.clone()) {
            Some((_, path)) => self.local(&path),
            None => reduced.forward_steps(cx, goal)?.concat(),
        }))
    }

    /// Admits the columns of the best `moves` from each of the `supports` to a size of at most `most`, and
    /// says whether the round has to be repeated. Screening looks at the last support alone.
    pub fn admit_best(
        &self,
        cx: Context<'_>,
        supports: &[Vec<usize>],
        moves: Moves,
        most: usize,
    ) -> Result<bool> {
        let Some(outside @ Outside { whole, found, .. }) = self.outside else { return Ok(false) };
        let (goal, is_walk) = (whole.data.goal(whole.plan, 0), moves != Moves::Exchanges);
        if is_walk && supports.iter().any(|support| is_long(whole.problem.x, support.len())) {
            return Ok(self.admit_all());
        }
        let mut rest = supports.iter().skip(if whole.screens() {
            supports.len().saturating_sub(1)
        } else {
            0
        });
        while rest.len() > 0 {
            let best = {
                let Found { tested, sketch, screen, .. } = &mut *found.borrow_mut();
                let count = if is_walk { FIRST_TESTED + tested.len() } else { usize::MAX };
                let sorted = rest.by_ref().map(|support| {
                    let mut support = self.global(support);
                    support.sort_unstable();
                    support
                });
                let new: Vec<_> =
                    sorted.filter(|support| tested.insert(support.clone())).take(count).collect();
                match new.last() {
                    None => Vec::new(),
                    Some(last) if whole.screens() => {
                        screen.best(cx, whole.data, &goal, outside.columns, last, moves)?
                    }
                    Some(_) => {
                        let wanted = Wanted { moves, counts: ADMITTED, most };
                        let all = sketch.leaders(cx, whole.data, &goal, &new, wanted)?;
                        all.into_iter().flatten().flat_map(|leader| leader.enters).collect()
                    }
                }
            };
            if outside.admit(&best) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The best moves from `support`, whose included columns may leave too. Their columns are counted as
    /// in `X`. Screening knows only the members.
    pub fn leaders(
        &self,
        cx: Context<'_>,
        reduced: &Reduced<'_, T>,
        support: &[usize],
    ) -> Result<Vec<Leader>> {
        let wanted = Wanted { moves: Moves::Exchanges, counts: [1, 0], most: usize::MAX };
        if let Some(Outside { whole, found, .. }) = self.outside.filter(|_| !self.screens()) {
            let plan = whole.data.plan(whole.problem, &whole.plan.options.include(&[]))?;
            let (goal, supports) = (whole.data.goal(&plan, 0), [self.global(support)]);
            let all =
                found.borrow_mut().sketch.leaders(cx, whole.data, &goal, &supports, wanted)?;
            return Ok(all.concat());
        }
        let plan = self.plan(&reduced.data, &self.options.quiet().include(&[]))?;
        let goal = reduced.data.goal(&plan, 0);
        let space = Space::new(cx, reduced.rows()?, &goal)?;
        let all = leaders(cx, &space, &[support.to_vec()], wanted)?.concat();
        Ok(all
            .into_iter()
            .map(|leader| leader.renumbered(|columns| self.global(columns)))
            .collect())
    }
}
