//! Minimum-norm least squares for a large sparse matrix, which is never made dense.
//!
//! The paper's theorem turns *any* least-squares solution into the shortest one. So the first step
//! may scale the columns and use a preconditioner, and the second projects its solution off the null
//! space. A wide `X` is the mirror image: its targets are projected off the null space of `X*`, which
//! leaves a consistent system. Throughout, `A` is the taller of `X` and `X*`, not counting empty rows and
//! columns, and its columns have unit norm.
//!
//! | module | job |
//! |---|---|
//! | [`pass`], [`tall`] | products with `A` and `A*` |
//! | [`budget`] | when to give up for another route |
//! | [`cost_model`] | when to factor `A* A` |
//! | [`iteration`] | any least-squares solution |
//! | [`null_space`] | the rank, and the projection |
//! | [`targets`] | the two steps, for all targets |

mod budget;
mod cost_model;
mod iteration;
mod null_space;
mod pass;
mod tall;
mod targets;
#[cfg(test)]
mod tests;

use self::budget::{Budget, Budgeted, Halt, Metered};
use self::iteration::Engine;
use self::tall::{Sizes, Tall};
use self::targets::Targets;
use crate::base::{Arithmetic, Caveat, Context, EPS, Error, Result, Scalar, exponent_of};
use crate::input::{Lines, SAFE_SQUARES, Scaled, SparseView, View};
use crate::kernels::{collect, zeros};
use crate::solver::route::Route;
use crate::solver::system::Answer;

/// The time of one such multiply-add, in the unit of [`Tall::pass_cost`].
const QR_COST: f64 = 0.25;
/// A singular value of `A` that is not zero, but below this or near `rcond`, leaves the rank in doubt.
const CLEAR_RANK: f64 = 1e-7;
/// If the squared norms of two rows differ by this factor, the probes may not notice the lighter one.
const HIDDEN_BY_ROWS: f64 = 1e24;

pub(super) struct Attempt<T> {
    pub answer: Answer<T>,
    /// False if the answer has a caveat, or its rank is unknown.
    pub is_sure: bool,
}

/// How the rank is to be judged, and what depends on it.
#[derive(Clone, Copy)]
pub(super) struct Cutoff {
    pub rcond: f64,
    /// Whether a dense route follows if this one is not sure. The rank must then be found.
    pub has_fallback: bool,
    /// Whether dense columns can still be eliminated. The solver then gives up where it would need LSMR,
    /// and does not try again with a coarser cutoff.
    pub is_first_try: bool,
    /// So many last columns of `y` are wanted only if the columns of `X` that are not empty are dependent,
    /// or `X` is wide. Otherwise they cost nothing, and their coefficients are zero.
    pub spare_targets: usize,
}

/// `None` if it has given up: see [`Cutoff::is_first_try`]. With a fallback it also does so for an `rcond`
/// that it cannot apply, and once it has taken as long as a dense QR would.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: SparseView<'_, T>,
    y: View<'_, T>,
    cutoff: Cutoff,
) -> Result<Option<Attempt<T>>> {
    let (m, n) = x.shape();
    if cutoff.has_fallback && cutoff.rcond < EPS || m.min(n) == 0 {
        return Ok(None);
    }
    let (mut is_wide, mut stored) = (m < n, x.long_lines(cx)?);
    let mut sizes = Sizes::of(cx, stored)?;
    // From the wrong side, the lines that are empty or dropped would leave a large null space to find.
    if sizes.is_wide_without_empty_lines() {
        (is_wide, stored) = (!is_wide, x.lines(cx, is_wide)?);
        sizes = Sizes::of(cx, stored)?;
    }
    let short = stored.length;
    // Columns whose squares would overflow or underflow are multiplied by two to these powers, in a copy.
    let mut exponents = zeros::<i32>(short)?;
    if sizes.squared_norms.iter().any(|square| !SAFE_SQUARES.contains(square)) {
        exponents = safe_exponents(stored, &sizes.squared_norms, is_wide)?;
    }
    let is_changed = is_wide && T::PARTS == 2 || exponents.iter().any(|&exponent| exponent != 0);
    let change =
        |j: usize, value: T| if is_wide { value.conj() } else { value }.ldexp(exponents[j]);
    let copy = is_changed.then(|| stored.mapped(change)).transpose()?;
    if let Some(copy) = &copy {
        sizes = Sizes::of(cx, copy)?;
    }
    let tall = Tall::new(copy.as_ref().unwrap_or(stored), sizes.scale()?);
    let y = Scaled::new("y", y).measured(cx)?;
    let top = tall.used().map(|j| exponents[j] + exponent_of(tall.scale[j])).max().unwrap_or(0);
    let units = collect((0..short).map(|j| tall.scale[j].ldexp(exponents[j] - top)))?;
    let (spare, needs_rank) = (if is_wide { 0 } else { cutoff.spare_targets }, cutoff.has_fallback);
    let targets = Targets { y: &y, spare, units: &units, top, is_wide, needs_rank };

    let dense_passes = QR_COST * m as f64 * n as f64 * m.min(n) as f64 / tall.pass_cost();
    let budget = Budget::new(if cutoff.has_fallback { dense_passes } else { f64::INFINITY });
    budget.allow_solves(1 + targets.later_solves());
    match attempt(cx, Metered { tall: &tall, budget: &budget }, &targets, cutoff, sizes.row_spread)
    {
        Ok(found) => Ok(Some(found)),
        Err(Halt::OverBudget) => Ok(None),
        Err(Halt::Failed(error)) => Err(error),
    }
}

/// Solves, and judges the rank. See [`Sizes::row_spread`].
fn attempt<T: Scalar>(
    cx: Context<'_>,
    a: Metered<'_, T>,
    targets: &Targets<'_, T>,
    Cutoff { rcond, has_fallback, is_first_try, .. }: Cutoff,
    row_spread: f64,
) -> Budgeted<Attempt<T>> {
    let mut engine = Engine::new(cx, a, CLEAR_RANK.max(30.0 * rcond), targets.later_solves())?;
    engine.declines_lsmr = is_first_try;
    let (mut answer, mut nullity) = targets.solve(cx, &mut engine)?;
    let is_coarse = rcond > 2.0 * engine.tolerances.null;
    if engine.is_rank_unclear && is_coarse && !is_first_try && !has_fallback {
        // The singular values in doubt may be the rounding of single precision, so cut them off at `rcond`.
        (engine.tolerances.null, engine.tolerances.data) = (rcond, rcond);
        (engine.is_rank_unclear, engine.has_converged) = (false, true);
        (answer, nullity) = targets.solve(cx, &mut engine)?;
    }
    let has_hidden_rows = nullity != Some(0) && row_spread > HIDDEN_BY_ROWS;
    // The projection squares the ratios of the units, which would underflow.
    let has_extreme_units = a.tall.used().any(|j| targets.units[j] < 1e-100);
    answer.caveat = match () {
        () if !engine.has_converged => Some(Caveat::NotConverged),
        () if engine.is_rank_unclear || has_extreme_units => Some(Caveat::UnclearRank),
        () if has_hidden_rows && targets.is_wide => Some(Caveat::UnclearRank),
        () => has_hidden_rows.then_some(Caveat::HeavyRows),
    };
    answer.rank = a.tall.used().count().saturating_sub(nullity.unwrap_or(0));
    answer.knows_rank = nullity.is_some() && answer.caveat.is_none();
    answer.is_truncated = engine.tolerances.data > 0.0;
    answer.route = engine.costs.factor().map_or(Route::Iteration, |_| Route::SparseCholesky);
    Ok(Attempt { is_sure: answer.knows_rank, answer })
}

/// Powers of two for the columns whose squares are out of range. It refuses what is not finite.
fn safe_exponents<T: Scalar>(
    rows: &Lines<'_, T>,
    squared_norms: &[f64],
    is_wide: bool,
) -> Result<Vec<i32>> {
    let (mut peaks, mut first) = (zeros::<f64>(rows.length)?, None::<((usize, usize), T)>);
    for i in 0..rows.count() {
        for (j, value) in rows.line(i) {
            let place = if is_wide { (j, i) } else { (i, j) };
            if !value.finite() && first.is_none_or(|(earliest, _)| place < earliest) {
                first = Some((place, value));
            }
            peaks[j] = peaks[j].max(value.largest_part());
        }
    }
    if let Some((place, value)) = first {
        return Err(Error::non_finite("X", place, value));
    }
    let is_safe = |j: usize| peaks[j] == 0.0 || SAFE_SQUARES.contains(&squared_norms[j]);
    collect((0..rows.length).map(|j| if is_safe(j) { 0 } else { -exponent_of(peaks[j]) }))
}
