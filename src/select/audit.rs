//! The check that a pursuit which has converged is at the least residual.
//!
//! The greedy rule takes a column that nearly equals a chosen one if that gains most. The rounding
//! errors of such a pair can hide every other column, or swamp the fit. Nothing on the path tells
//! that from a matrix of low rank, so a second pursuit, over well separated columns, has to.

use crate::base::{Context, EPS, Scalar, StopReason};
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;
use crate::pursuit::{Chooser, Outcome, Projector, Pursuit};

/// A residual norm within this factor of the least counts as equal to it. Which directions lie above
/// the cutoff depends on the order of the columns, and each fits a little noise.
const AS_GOOD: f64 = 1.01;

/// A residual norm that other columns reach, if `path` has clearly missed it. `restart` gives a
/// projector that has taken no step.
pub(crate) fn attainable<T: Scalar, P: Projector<T>>(
    cx: Context<'_>,
    goal: &Goal<'_, T>,
    path: &Path<T>,
    restart: impl FnOnce() -> Outcome<P>,
) -> Outcome<Option<f64>> {
    // Less than half of the digits may be lost without a word.
    let (plan, share) = (goal.plan, goal.plan.rcond.max(EPS).sqrt());
    let (reached, slack) = (path.rss().sqrt(), share * path.rss_after(path.first()).sqrt());
    let has_others =
        plan.starting.iter().filter(|squared_norm| squared_norm.is_finite()).count() > path.len();
    if reached <= slack || path.inverse_square * share <= 1.0 || !has_others {
        return Ok(None);
    }
    let mut apart = Path::default();
    Pursuit::new(goal, &mut restart()?, &mut apart).run(cx, BySeparation)?;
    let least = apart.rss().sqrt() + EPS * apart.weight();
    Ok((reached > AS_GOOD * least + slack).then(|| goal.unscaled(least * least)))
}

/// Takes the column that keeps the largest share of its norm, until that one is dependent.
struct BySeparation;

impl<T: Scalar> Chooser<T> for BySeparation {
    fn choose(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        step: &mut Vec<usize>,
    ) -> Outcome<Option<StopReason>> {
        let (plan, remaining) = (pursuit.goal.plan, pursuit.candidates(cx)?.remaining);
        let share = |j: usize| remaining[j] * plan.inverse_squares[j];
        let live = (0..remaining.len()).filter(|&j| remaining[j].is_finite());
        step.extend(live.max_by(|&a, &b| share(a).total_cmp(&share(b))));
        Ok(None)
    }

    fn review(
        &mut self,
        _: &Goal<'_, T>,
        path: &Path<T>,
        before: usize,
    ) -> Outcome<Option<StopReason>> {
        Ok((path.len() == before).then_some(StopReason::Converged))
    }
}
