//! Regression: least squares with weights, an intercept and a ridge term, and how uncertain the fit is.
//!
//! A regression becomes a [`design`] matrix, with more rows for a [`ridge`] term, which the solver factors.

pub(crate) mod aliasing;
pub(crate) mod classical;
pub(crate) mod covariance;
mod design;
pub(crate) mod estimation;
pub(crate) mod fits;
pub(crate) mod inference;
pub(crate) mod regression;
pub(crate) mod result;
mod ridge;
mod second_opinion;
pub(crate) mod student;

use self::design::Design;
use self::fits::Fit;
use self::ridge::Ridge;
use crate::base::{Context, MinNormOptions, Result, Scalar};
use crate::input::{Problem, Rounding};
use crate::kernels::scale_by_power;
use crate::solver::dispatch::Solver;

/// The weights and the dropped rows are those of `problem`. By default it also asks whether `rcond`
/// suits the data.
pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
) -> Result<Fit<T>> {
    options.validate()?;
    match options.rcond {
        Some(rcond) => at_rounding(cx, problem, options, Rounding::exactly(rcond)),
        None => second_opinion::on(cx, problem, options),
    }
}

fn at_rounding<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
    rounding: Rounding,
) -> Result<Fit<T>> {
    let design = Design::of(cx, problem, options.model.intercept, rounding)?;
    let solver = Solver::new(options, problem.y.cols, rounding.rcond());
    let penalty = problem.weights.penalty(options.model.ridge);
    let (has_rcond, compression) =
        (options.rcond.is_some(), problem.shifts.is_some().then_some(rounding.shifted));
    let mut answer = design.with(cx, |x, y| match penalty > 0.0 && x.rows > 0 {
        true => ridge::solve(
            cx,
            solver,
            [x, y],
            Ridge {
                penalty,
                free: design.free,
                has_rcond,
                compression,
                is_weighted: options.model.weights.is_some(),
            },
        ),
        false => solver.shortest_but_for(cx, x, y, design.free),
    })?;
    answer.intercepts = design.take_intercepts(&mut answer.coef)?;
    answer.rank = answer.rank.saturating_sub(usize::from(options.model.intercept));
    scale_by_power(&mut answer.residual_norms, problem.weights.exponent);
    let covariance =
        options.covariance.then(|| covariance::of(cx, &design, solver, &answer)).transpose()?;
    Ok(Fit { answer, rows: problem.weights.rows, covariance })
}
