//! With a stop option, each target needs few columns, and gets a working set of its own.

use std::ops::Range;
use std::sync::Mutex;

use super::{NonNegative, on_all_columns};
use crate::base::{Context, Options, Result, grain};
use crate::input::{Problem, Scaled};
use crate::kernels::collect;
use crate::linalg::is_extra_precise;
use crate::select::leaders::Moves;
use crate::select::working_set::{self, Round, is_long, is_small, is_stored};

/// The first members are so many steps of `solve`, which knows nothing of signs.
const FIRST_STEPS: usize = 32;
/// A working set for one target costs about as much as so many columns add to the factor of a tall matrix,
/// which serves all targets.
const COLUMNS_A_TARGET: usize = 256;

pub(super) fn suits(problem: &Problem<'_, f64>, options: &Options<'_>) -> bool {
    let (x, p) = (problem.x, problem.y.cols);
    let shares_a_factor = x.rows > x.cols && x.cols <= p.saturating_mul(COLUMNS_A_TARGET);
    let is_compact = x.is_dense() || is_stored(x) && x.cols <= 4096;
    options.has_stop()
        && !(is_small(x)
            || shares_a_factor && is_compact
            || is_long(x, options.max_terms.unwrap_or(0).min(x.rows)))
}

pub(super) fn run(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    options: &Options<'_>,
) -> Result<NonNegative> {
    let (n, p) = (problem.x.cols, problem.y.cols);
    // The errors that it finds name the right column.
    Scaled::new("y", problem.y.weighted(&problem.weights.roots)).measure(cx)?;
    let options = options.refine(is_extra_precise(options.refine, p));
    let solve_some = |cx: Context<'_>, targets: Range<usize>| {
        let each = targets.map(|t| {
            let one = problem.of_targets(t..t + 1);
            working_set::run(cx, &one, &options, false, &mut |round| walk(cx, round))
        });
        each.collect::<Result<Vec<_>>>()
    };
    let found = cx.reduce(0..p, grain(1, 1 << 20), &solve_some, &|_, mut a, b| {
        a.extend(b);
        Ok(a)
    })?;
    let mut all = NonNegative::zeros(n, p)?;
    for (t, (columns, one)) in found.into_iter().enumerate() {
        columns.into_iter().zip(&one.coef).for_each(|(j, &w)| all.coef[(j, t)] = w);
        (all.intercept[t], all.residual_norm[t]) = (one.intercept[0], one.residual_norm[0]);
        all.n_rows[t] = one.n_rows[0];
    }
    Ok(all)
}

/// The members, and their fit.
fn walk(cx: Context<'_>, round: &Round<'_, f64>) -> Result<Option<(Vec<usize>, NonNegative)>> {
    let options = &round.options;
    let most = options.max_terms.unwrap_or(usize::MAX);
    if round.admit_path(cx, &options.max_terms(most.min(FIRST_STEPS)), Moves::Positive)? {
        return Ok(None);
    }
    let visited = Mutex::new(Vec::new());
    let fit =
        on_all_columns(cx, round.problem, options, Some(&visited).filter(|_| !round.is_whole()))?;
    let mut visited = visited.into_inner().unwrap_or_default();
    visited.retain(|support| support.len() < most);
    if round.admit_best(cx, &visited, Moves::Positive, most)? {
        return Ok(None);
    }
    Ok(Some((round.global(&collect(0..round.problem.x.cols)?), fit)))
}
