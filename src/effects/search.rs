//! Absorbed effects in a search among columns.

use super::Within;
use super::rows::Rows;
use crate::base::{Context, Error, Options, Result, Scalar, expect_length};
use crate::input::{Gaps, Problem, View};

/// A column that the effects nearly absorb is coarsely known. It coarsens the others no further than this.
const COARSEST: f64 = 1e-4;

/// Runs `search` on `[x, y]`, or on what the absorbed effects of the options leave of them.
///
/// That is a regression without an intercept, on as many rows as the effects leave degrees of freedom.
/// Criteria count those. If they counted all rows, noise would look the stronger the more is absorbed.
pub(crate) fn with_effects<'a, T: Scalar, R>(
    cx: Context<'_>,
    data: [View<'_, T>; 2],
    options: &Options<'a>,
    search: impl FnOnce(&Problem<'_, T>, &Options<'_>) -> Result<R>,
) -> Result<(R, Option<Within<'a>>)> {
    if options.absorb.is_empty() {
        return Ok((
            search(&Gaps::find(cx, data, options.model, true)?.problem()?, options)?,
            None,
        ));
    }
    let plain = Options { absorb: &[], ..*options }.intercept(false);
    plain.validate()?;
    expect_length("the number of targets", 1, data[1].cols)?;
    let rows = Rows::of(cx, data, options.model, &[("absorb", options.absorb)])?;
    let within = Within::of(cx, rows, options.absorb, options.rcond)?;
    let (mut problem, rank) = (within.problem::<T>(), within.rank.value);
    let (rows, observations) = (problem.weights.rows, problem.weights.observations);
    if rows <= rank {
        return Err(Error::option("absorb", "leaves no degrees of freedom"));
    }
    // Weights that count rows lose the rank. Smaller ones lose the same share.
    let left = (observations - rank as f64).max(observations * (rows - rank) as f64 / rows as f64);
    (problem.weights.rows, problem.weights.observations) = (rows - rank, left);
    let share =
        |&[slack, norm]: &[f64; 2]| if norm > 0.0 { (slack / norm).min(COARSEST) } else { 0.0 };
    let (of_y, of_x) = within.slacks.split_last().expect("there is a target");
    problem.rounding.shifted = of_x.iter().map(share).fold(0.0, f64::max);
    problem.y.epsilon = problem.y.epsilon.max(share(of_y));
    let found = search(&problem, &plain)?;
    Ok((found, Some(within)))
}
