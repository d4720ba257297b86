//! R's `step()`: of all moves of one unit, make the one that lowers the criterion most.

use std::collections::HashSet;

use ndarray::{ArrayView1, Axis};

use super::leaders::Moves;
use super::reduced::{Reduced, for_search};
use super::results::{Solution, Solutions};
use super::second_opinion::after_search;
use super::space::{Neighbour, Space};
use super::working_set::{self, Round};
use crate::base::{
    Context, Criterion, Element, Error, Options, Penalty, Result, Scalar, Step, StopReason,
    expect_length,
};
use crate::input::{Gaps, Matrix, Problem};
use crate::kernels::reserve;

/// A move must lower a criterion by more than this, as in R.
const LEAST_FALL: f64 = 1e-7;
/// With `min_share` it must lower the score by more than this share.
const LEAST_RELATIVE_FALL: f64 = 1e-12;

/// Which moves [`stepwise`] may make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Columns enter and leave.
    #[default]
    Both,
    /// They only leave.
    Backward,
}

/// Where [`stepwise`] begins. The included columns are always in.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub enum Start<'a> {
    /// With no other column for [`Direction::Both`], and with all for [`Direction::Backward`].
    #[default]
    Usual,
    /// With all that are not excluded.
    All,
    /// With these, and the rest of their groups.
    Columns(&'a [usize]),
}

/// One move of [`stepwise`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Move {
    /// One, or those of a group.
    pub columns: Vec<usize>,
    /// False if they have left.
    pub has_entered: bool,
    /// After the move, on the scale of R's `step()`. With `min_share`, `RSS / RSS₀ + k min_share`.
    pub criterion: f64,
}

/// The result of [`stepwise`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stepwise<T> {
    /// Its support is in the order in which [`solve`](crate::solve) would take those columns.
    pub solution: Solution<T>,
    /// In the order made.
    pub moves: Vec<Move>,
    /// Before the first of them.
    pub start_criterion: f64,
}

/// Stepwise selection by the criterion or the `min_share` of the options, or by AIC.
///
/// ```
/// use ndarray::array;
/// use poafd::{Direction, Options, Start};
///
/// let x = array![[1.0, 1.0], [2.0, -1.0], [3.0, -1.0], [4.0, 1.0], [5.0, 0.0]];
/// let y = array![2.1, 4.1, 5.9, 7.9, 10.0];
/// let out = poafd::stepwise(&x, y.view(), Direction::Backward, Start::Usual, &Options::new())?;
/// assert_eq!((out.solution.support, &out.moves[0].columns[..]), (vec![0], &[1][..]));
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`solve`](crate::solve), for a stop option other than `max_terms`, for a ridge term, and for a
/// start that leaves no residual.
pub fn stepwise<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView1<'_, E>,
    direction: Direction,
    start: Start<'_>,
    options: &Options<'_>,
) -> Result<Stepwise<T>> {
    let (cx, data) = (
        Context::pooled(options.cancel),
        [x.into().complete()?, Matrix::from(y.insert_axis(Axis(1))).0],
    );
    let problem = Gaps::find(cx, data, options.model, true)?.problem()?;
    Stepwise::of(run(cx, &problem, direction, start, options)?)
}

pub(crate) struct Walk<T> {
    pub record: Solutions<T>,
    pub moves: Vec<Move>,
    pub start_criterion: f64,
}

impl<T: Scalar> Stepwise<T> {
    pub(crate) fn of(Walk { record, moves, start_criterion }: Walk<T>) -> Result<Self> {
        Ok(Self { solution: Solution::from_record(record)?, moves, start_criterion })
    }
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    direction: Direction,
    start: Start<'_>,
    options: &Options<'_>,
) -> Result<Walk<T>> {
    options.expect_only(
        "stepwise",
        &["max_terms", "include", "exclude", "groups", "criterion", "min_share", "progress"],
    )?;
    expect_length("the number of targets", 1, problem.y.cols)?;
    let problem = for_search(cx, problem, options)?;
    let first = match (start, direction) {
        (Start::Columns(columns), _) => Some(columns),
        (Start::Usual, Direction::Both) => Some(&[][..]),
        (Start::Usual | Start::All, _) => None,
    };
    let n = problem.x.cols;
    if let Some(j) = first.into_iter().flatten().find(|&&j| j >= n || options.exclude.contains(&j))
    {
        return Err(Error::option(
            "start",
            format!("has column {j}, which is {}", if *j < n { "excluded" } else { "not in X" }),
        ));
    }
    let options =
        if options.penalty().is_some() { *options } else { options.criterion(Criterion::Aic) };
    let is_whole = first.is_none() || working_set::is_small(problem.x);
    let mut found = working_set::run(cx, &problem, &options, is_whole, &mut |round| {
        walk(cx, round, direction, first)
    })?;
    after_search(cx, &problem, &options, &mut found.record, 0).map(|()| found)
}

/// From the `first` columns of `X`, or else from all.
fn walk<T: Scalar>(
    cx: Context<'_>,
    round: &Round<'_, T>,
    direction: Direction,
    first: Option<&[usize]>,
) -> Result<Option<Walk<T>>> {
    let (options, may_enter) = (&round.options, direction == Direction::Both);
    let is_bare = first.is_some_and(<[usize]>::is_empty);
    if round.admit(first.unwrap_or(&[]))
        || may_enter && is_bare && round.admit_path(cx, options, Moves::Additions)?
    {
        return Ok(None);
    }
    let criterion = options.penalty().expect("there is a default");
    let (most, quiet) = (options.max_terms.unwrap_or(usize::MAX), options.quiet());
    let reduced = Reduced::of(cx, round.problem, &quiet)?;
    let plan = round.plan(&reduced.data, &Options { progress: None, ..*options })?;
    let goal = reduced.data.goal(&plan, 0);
    let space = Space::new(cx, reduced.rows()?, &goal)?;

    let mut state = space.root.try_clone()?;
    let mut now = space.settle(
        cx,
        &mut state,
        &first_units(&space, first.map(|first| round.local(first))),
    )?;
    let reason = match () {
        () if now.size > most => format!("has {} columns, which is more than max_terms", now.size),
        () if !now.units.is_empty() && state.len() >= plan.rows => format!(
            "has {} coefficients for {} rows: its fit is exact, so no criterion can say what should \
             leave; start from fewer columns",
            state.len(),
            plan.rows
        ),
        () => String::new(),
    };
    if !reason.is_empty() {
        return Err(Error::option("start", reason));
    }

    let (mut moves, mut score) = (Vec::new(), space.score(criterion, now.rss, now.size));
    let start_criterion = goal.printed(criterion, score);
    let (mut visited, mut fits) = (vec![now.columns.clone()], Vec::new());
    let report = |one: &Move, (terms, residual_norm): (usize, f64)| {
        if let Some(progress) = options.progress {
            progress(Step { target: 0, columns: &one.columns, terms, residual_norm, done: None });
        }
    };
    'moves: loop {
        let mut better = Vec::new();
        reserve(&mut better, space.units.len())?;
        let limit = match criterion {
            Penalty::Criterion(_) => score - LEAST_FALL,
            Penalty::Share(_) => score * (1.0 - LEAST_RELATIVE_FALL),
        };
        space.neighbours(cx, &state, &now.units, false, |next: Neighbour| {
            let is_allowed = next.enters.is_none() || may_enter && next.size <= most;
            let value = space.score(criterion, next.rss, next.size);
            better.extend((is_allowed && value < limit).then_some((value, next)));
        })?;
        let place = |next: &Neighbour| {
            (next.enters, now.units.iter().position(|&unit| Some(unit) == next.leaves))
        };
        better.sort_unstable_by(|a, b| {
            a.0.total_cmp(&b.0).then_with(|| place(&a.1).cmp(&place(&b.1)))
        });
        // Among equal columns the first enters.
        if let Some(&(_, best)) = better.first() {
            let most = best.rss + space.tie(now.rss);
            let tied = better
                .iter()
                .take_while(|(_, next)| next.size == best.size && next.rss <= most)
                .count();
            better[..tied].sort_unstable_by_key(|(_, next)| place(next));
        }
        for (_, next) in better {
            let found = space.settle(cx, &mut state, &next.of(&now.units))?;
            let value = space.score(criterion, found.rss, found.size);
            if value < limit {
                let (unit, has_entered) = (next.enters.or(next.leaves), next.enters.is_some());
                let columns = space.columns_of(unit.as_slice());
                moves.push(Move {
                    columns: round.global(&columns),
                    has_entered,
                    criterion: goal.printed(criterion, value),
                });
                fits.push((found.size, goal.unscaled(found.rss)));
                // Among members a move is not sure before the round is over.
                if round.is_whole() {
                    report(&moves[moves.len() - 1], fits[fits.len() - 1]);
                }
                visited.extend(
                    (!round.is_whole() && found.size < most).then(|| found.columns.clone()),
                );
                (now, score) = (found, value);
                continue 'moves;
            }
            // The rank test has refused what looked like a gain.
            now = space.settle(cx, &mut state, &now.units)?;
        }
        break;
    }
    if may_enter && round.admit_best(cx, &visited, Moves::Additions, most)? {
        return Ok(None);
    }
    if !round.is_whole() {
        moves.iter().zip(fits).for_each(|(one, fit)| report(one, fit));
    }
    let columns = [&space.root.support[..], &now.columns];
    let mut solution = reduced.solution(cx, &quiet, columns, StopReason::Criterion)?;
    solution.note_truncation(&plan);
    round.widen(&mut solution);
    Ok(Some(Walk { record: solution, moves, start_criterion }))
}

fn first_units<T: Scalar>(space: &Space<'_, T>, columns: Option<Vec<usize>>) -> Vec<usize> {
    let label = |j: usize| space.goal.plan.options.groups.map_or(j, |labels| labels[j]);
    let labels: Option<HashSet<usize>> =
        columns.map(|columns| columns.into_iter().map(label).collect());
    let is_in = |&unit: &usize| {
        labels.as_ref().is_none_or(|labels| labels.contains(&label(space.units[unit][0])))
    };
    (0..space.units.len()).filter(is_in).collect()
}
