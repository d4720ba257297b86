//! How firmly each term of a fit holds its place.

use super::reduced::Reduced;
use super::results::Rival;
use super::working_set::Round;
use crate::base::{Context, Result, Scalar};

/// For each term of `support`, in its order. Its sum of squares is `rss`, and one up to `exact` is rounding.
pub(super) fn rivals<T: Scalar>(
    cx: Context<'_>,
    round: &Round<'_, T>,
    reduced: &Reduced<'_, T>,
    support: &[usize],
    [rss, exact]: [f64; 2],
) -> Result<Vec<Rival>> {
    let (leaders, support) = (round.leaders(cx, reduced, support)?, round.global(support));
    let cost = |after: f64| match rss <= exact {
        true if after <= 4.0 * exact => 0.0,
        true => f64::INFINITY,
        false => after / rss - 1.0,
    };
    let mut rivals = Vec::new();
    for departure in leaders.iter().filter(|leader| leader.enters.is_empty()) {
        let exchanges = leaders
            .iter()
            .filter(|other| other.leaves == departure.leaves && !other.enters.is_empty());
        // A wider group is a rival only if there is no other.
        let best = exchanges.min_by(|a, b| {
            a.size.max(support.len()).cmp(&b.size.max(support.len())).then(a.rss.total_cmp(&b.rss))
        });
        rivals.push(Rival {
            columns: departure.leaves.clone(),
            drop_cost: cost(departure.rss).max(0.0),
            replacement: best.map_or(Vec::new(), |best| best.enters.clone()),
            exchange_cost: best.map_or(f64::NAN, |best| cost(best.rss)),
        });
    }
    rivals.sort_by_cached_key(|rival| support.iter().position(|j| rival.columns.contains(j)));
    Ok(rivals)
}
