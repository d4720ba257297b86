//! R's `step()`: of all moves of one unit, make the one that lowers the criterion most.

use ndarray::{ArrayView1, Axis};

use super::reduced::{Reduced, for_search};
use super::results::{Solution, Solutions};
use super::space::{Neighbour, Space};
use crate::base::{
    Context, Criterion, Element, Error, Options, Penalty, Result, Scalar, Step, StopReason,
    expect_length,
};
use crate::input::{Gaps, Matrix, Problem};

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
    let (cx, data) =
        (Context::pooled(options.cancel), [x.into().0, Matrix::from(y.insert_axis(Axis(1))).0]);
    let problem = Gaps::find(cx, data, options.model, true)?.problem()?;
    Stepwise::of(run(cx, &problem, direction, start, options)?)
}

impl<T: Scalar> Stepwise<T> {
    pub(crate) fn of((record, moves): (Solutions<T>, Vec<Move>)) -> Result<Self> {
        Ok(Self { solution: Solution::from_record(record)?, moves })
    }
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    direction: Direction,
    start: Start<'_>,
    options: &Options<'_>,
) -> Result<(Solutions<T>, Vec<Move>)> {
    options.expect_only(
        "stepwise",
        &["max_terms", "include", "exclude", "groups", "criterion", "min_share", "progress"],
    )?;
    expect_length("the number of targets", 1, problem.y.cols)?;
    let criterion = options.penalty().unwrap_or(Penalty::Criterion(Criterion::Aic));
    let (most, quiet) = (options.max_terms.unwrap_or(usize::MAX), options.quiet());
    let problem = for_search(cx, problem, options)?;
    let reduced = Reduced::of(cx, &problem, &quiet)?;
    let judged = match criterion {
        Penalty::Criterion(criterion) => quiet.criterion(criterion),
        Penalty::Share(_) => quiet,
    };
    let plan = reduced.data.plan(&problem, &judged)?;
    let goal = reduced.data.goal(&plan, 0);
    let space = Space::new(cx, &reduced, &goal)?;

    let mut state = space.root.try_clone()?;
    let mut now = space.settle(cx, &mut state, &first_units(&space, direction, start)?)?;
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
    'moves: loop {
        let mut better = Vec::new();
        let limit = match criterion {
            Penalty::Criterion(_) => score - LEAST_FALL,
            Penalty::Share(_) => score * (1.0 - LEAST_RELATIVE_FALL),
        };
        space.neighbours(cx, &state, &now.units, false, |next: Neighbour| {
            let is_allowed =
                next.enters.is_none() || direction == Direction::Both && next.size <= most;
            let value = space.score(criterion, next.rss, next.size);
            better.extend((is_allowed && value < limit).then_some((value, next)));
        })?;
        better.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, next) in better {
            let found = space.settle(cx, &mut state, &next.of(&now.units))?;
            let value = space.score(criterion, found.rss, found.size);
            if value < limit {
                let (unit, has_entered) = (next.enters.or(next.leaves), next.enters.is_some());
                let columns = space.columns_of(unit.as_slice());
                if let Some(progress) = options.progress {
                    let (terms, residual_norm) = (found.size, goal.unscaled(found.rss));
                    progress(Step {
                        target: 0,
                        columns: &columns,
                        terms,
                        residual_norm,
                        done: None,
                    });
                }
                moves.push(Move {
                    columns,
                    has_entered,
                    criterion: goal.printed(criterion, value),
                });
                (now, score) = (found, value);
                continue 'moves;
            }
            // The rank test has refused what looked like a gain.
            now = space.settle(cx, &mut state, &now.units)?;
        }
        let columns = [&space.root.support[..], &now.columns];
        return Ok((reduced.solution(cx, &quiet, columns, StopReason::Criterion)?, moves));
    }
}

fn first_units<T: Scalar>(
    space: &Space<'_, T>,
    direction: Direction,
    start: Start<'_>,
) -> Result<Vec<usize>> {
    let plan = space.goal.plan;
    let columns = match (start, direction) {
        (Start::Columns(columns), _) => columns,
        (Start::Usual, Direction::Both) => &[],
        (Start::Usual | Start::All, _) => return Ok((0..space.units.len()).collect()),
    };
    let n = plan.constant.unwrap_or(plan.starting.len());
    if let Some(j) = columns.iter().find(|&&j| j >= n || plan.options.exclude.contains(&j)) {
        return Err(Error::option(
            "start",
            format!("has column {j}, which is {}", if *j < n { "excluded" } else { "not in X" }),
        ));
    }
    let label = |j: usize| plan.options.groups.map_or(j, |labels| labels[j]);
    let labels: std::collections::HashSet<usize> = columns.iter().map(|&j| label(j)).collect();
    Ok((0..space.units.len())
        .filter(|&unit| labels.contains(&label(space.units[unit][0])))
        .collect())
}
