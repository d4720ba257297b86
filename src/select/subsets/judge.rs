//! The choice among the best subsets of each size.

use crate::base::{Context, Criterion, Penalty, Result, Scalar};
use crate::pursuit::goal::Goal;
use crate::select::space::{Space, Subset};

/// The place among `found`, whose sizes rise, of the subset that `penalty` prefers. None that is larger
/// than an exact fit can be, since its further coefficients are rounding.
pub(super) fn preferred<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    penalty: Penalty,
    found: &[&Subset],
) -> Result<usize> {
    let (mut best, mut least) = (0, f64::INFINITY);
    for (place, subset) in found.iter().enumerate() {
        let value = space.score(penalty, subset.rss, subset.size)
            + margin(space.goal, penalty, subset.size);
        if value < least {
            (best, least) = (place, value);
        }
        if best == place && subset.rss <= space.rounding_of(cx, subset)? {
            break;
        }
    }
    Ok(best)
}

/// What a criterion for wide data charges too little for a size that is large beside the `m` rows.
///
/// The best of `C` subsets of `k` columns lowers `m ln RSS` by over `2 ln C · m / (m - k)` on pure noise.
/// EBIC charges `2 ln C + k ln m`. Its second part covers the excess while that is small, and nothing is
/// added. RIC grows with `k / m` by itself, and falls short only on wide data with few degrees of freedom.
fn margin<T: Scalar>(goal: &Goal<'_, T>, penalty: Penalty, size: usize) -> f64 {
    const COVERED: f64 = 0.2;
    /// With few rows left, chance fits vary so much that the best is not enough to beat.
    const SPREAD: f64 = 24.0;
    let (m, k) = (goal.plan.rows as f64, size as f64);
    let freedom = m - k - f64::from(goal.plan.constant.is_some());
    match penalty {
        Penalty::Criterion(Criterion::Ebic | Criterion::Ric) if size == 0 => 0.0,
        Penalty::Criterion(Criterion::Ebic | Criterion::Ric) if freedom <= 0.0 => f64::INFINITY,
        Penalty::Criterion(Criterion::Ebic) => {
            2.0 * (goal.search_cost(size) * k / freedom - COVERED * k * m.ln()).max(0.0)
        }
        Penalty::Criterion(Criterion::Ric) if goal.plan.choosable + 1 >= goal.plan.rows => {
            let by_chance =
                (goal.search_cost(size) + SPREAD * k / m) / freedom + (k / freedom).ln_1p();
            (m * by_chance - goal.score(penalty, [1.0; 2], size)).max(0.0)
        }
        _ => 0.0,
    }
}
