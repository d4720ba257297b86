//! The data with as few rows as keep its inner products, for searches that visit it many times.

use std::borrow::Cow;

use super::best_column::Selector;
use super::careful::triangle;
use super::finish::finish;
use super::forward::Forward;
use super::results::{Ending, Projection, Solutions};
use super::survey::Surveyed;
use super::working_set::is_stored;
use super::{Targets, as_rounded};
use crate::base::{Context, Options, Result, Scalar, StopReason};
use crate::input::{Problem, side_by_side};
use crate::kernels::{Mat, collect_all, zeros};
use crate::pursuit::explicit::Explicit;
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;
use crate::pursuit::{Chooser, Halt, Outcome, Projector, Pursuit};

pub(super) struct Reduced<'a, T> {
    problem: &'a Problem<'a, T>,
    pub data: Surveyed<'a, T>,
    /// The dictionary and the targets: a triangle for tall data, and else a copy.
    work: Mat<T>,
    pub y: Mat<T>,
}

/// With the rounding that a search should assume. Heavy rows would blur the others in any but that
/// of the arithmetic, and a search has no second opinion.
pub(super) fn for_search<'p, 'a, T: Scalar>(
    cx: Context<'_>,
    problem: &'p Problem<'a, T>,
    options: &Options<'_>,
) -> Result<Cow<'p, Problem<'a, T>>> {
    let problem = as_rounded(problem, options);
    Ok(match problem.taken_for_exact() {
        Some(exact) if is_stored(problem.x) && problem.balanced(cx, None)?.is_some() => {
            Cow::Owned(exact)
        }
        _ => problem,
    })
}

impl<'a, T: Scalar> Reduced<'a, T> {
    pub fn of(cx: Context<'_>, problem: &'a Problem<'a, T>, options: &Options<'_>) -> Result<Self> {
        // No pursuit will use the survey's inner products.
        Self::of_survey(
            cx,
            problem,
            Surveyed::of(cx, problem, &options.max_terms(0), Targets::Each)?,
        )
    }

    pub fn of_survey(
        cx: Context<'_>,
        problem: &'a Problem<'a, T>,
        data: Surveyed<'a, T>,
    ) -> Result<Self> {
        let (dictionary, y) = (data.dictionary(), data.y.view());
        let (work, y) = match dictionary.x.data_rows > dictionary.len() + 1 {
            true => triangle(cx, dictionary, y, &[])?,
            false => (side_by_side(cx, &[dictionary.x, dictionary.constant])?, y.to_mat(cx)?),
        };
        Ok(Self { problem, data, work, y })
    }

    /// The rows for an `Updatable`, with the first target if there is one.
    pub fn rows(&self) -> Result<Mat<T>> {
        let n = self.work.cols();
        let y = |l: usize| if self.y.cols() > 0 { self.y[(l, 0)] } else { T::ZERO };
        Mat::from_fn(n + 1, self.work.rows(), |j, l| if j < n { self.work[(l, j)] } else { y(l) })
    }

    /// The path that `chooser` takes for the first target.
    fn pursue(
        &self,
        cx: Context<'_>,
        goal: &Goal<'_, T>,
        chooser: impl Chooser<T>,
    ) -> Result<Path<T>> {
        let mut work = Mat::zeros(self.work.rows(), self.work.cols())?;
        // Excluded columns are never read.
        for j in (0..work.cols()).filter(|&j| goal.plan.starting[j].is_finite()) {
            work.col_mut(j).copy_from_slice(self.work.col(j));
        }
        let mut projector = Explicit::new(goal.plan, work, self.y.try_clone()?, true)?;
        let mut path = Path::default();
        Pursuit::new(goal, &mut projector, &mut path).run(cx, chooser).map_err(Halt::into_error)?;
        Ok(path)
    }

    /// The steps of `solve`.
    pub fn forward_steps(&self, cx: Context<'_>, goal: &Goal<'_, T>) -> Result<Vec<Vec<usize>>> {
        let forward = Forward { selector: &mut Selector::default(), replay: &[] };
        self.pursue(cx, goal, forward)?.steps()
    }

    /// The refined solution on the included columns and `columns`, in the order in which `solve` would
    /// take them. If that order loses one to the rank test, they keep their own.
    pub fn solution(
        &self,
        cx: Context<'_>,
        options: &Options<'_>,
        [forced, columns]: [&[usize]; 2],
        reason: StopReason,
    ) -> Result<Solutions<T>> {
        let mut is_in = zeros::<bool>(self.problem.x.cols + 1)?;
        [options.include, forced, columns].concat().into_iter().for_each(|j| is_in[j] = true);
        let exclude = collect_all((0..self.problem.x.cols).filter(|&j| !is_in[j]))?;
        let plan = self
            .data
            .plan(self.problem, &Options { max_terms: None, ..options.exclude(&exclude) })?;
        let goal = self.data.goal(&plan, 0);
        let along = |replay: &[Vec<usize>]| {
            let forward = Forward { selector: &mut Selector::default(), replay };
            self.pursue(cx, &goal, Exhaustive { forward, rest: columns.iter() })
        };
        let mut path = along(&[])?;
        if path.len() < forced.len() + columns.len() {
            let given = columns.iter().map(|&j| vec![j]);
            path = along(&plan.included.iter().cloned().chain(given).collect::<Vec<_>>())?;
        }
        let mut solved = self.data.no_solutions(&plan);
        finish(
            cx,
            &self.data,
            &goal,
            &mut path,
            Ending::new(Projection::Explicit, reason),
            &mut solved,
        )?;
        Ok(solved)
    }
}

/// Forward selection, and then the columns that it has left because they gain nothing.
struct Exhaustive<'a> {
    forward: Forward<'a>,
    rest: std::slice::Iter<'a, usize>,
}

impl<T: Scalar> Chooser<T> for Exhaustive<'_> {
    fn choose(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        step: &mut Vec<usize>,
    ) -> Outcome<Option<StopReason>> {
        let Some(reason) = self.forward.choose(cx, pursuit, step)? else { return Ok(None) };
        step.extend(self.rest.find(|j| !pursuit.path.support.contains(j)));
        Ok(step.is_empty().then_some(reason))
    }
}
