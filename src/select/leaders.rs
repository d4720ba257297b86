//! The best few moves from a support.

use super::space::{Neighbour, Space};
use crate::base::{Context, Result, Scalar};
use crate::kernels::zeros;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Moves {
    Additions,
    /// Additions whose coefficient would be positive.
    Positive,
    /// Additions, departures, and both at once.
    Exchanges,
}

impl Moves {
    /// Whether a column with this product with the residual may enter.
    pub fn allows<T: Scalar>(self, correlation: T) -> bool {
        self != Self::Positive || correlation.re() > 0.0
    }
}

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub moves: Moves,
    /// How many are kept for each unit that leaves, and where none does. Each size counts apart.
    pub counts: [usize; 2],
    /// The largest size.
    pub most: usize,
}

impl Wanted {
    /// Among moves that are tied, that of the first column wins.
    pub fn best_of(self, mut all: Vec<Leader>) -> Vec<Leader> {
        all.sort_by(|a, b| a.kind().cmp(&b.kind()).then(a.enters.cmp(&b.enters)));
        all.dedup_by(|a, b| a.kind() == b.kind() && a.enters == b.enters);
        let mut best = Vec::new();
        for kind in all.chunk_by(|a, b| a.kind() == b.kind()) {
            let mut ranked: Vec<&Leader> = Vec::new();
            for next in kind {
                ranked
                    .insert(ranked.partition_point(|other| other.rss <= next.rss + next.tie), next);
                ranked.truncate(self.counts[usize::from(next.leaves.is_empty())]);
            }
            best.extend(ranked.into_iter().cloned());
        }
        best
    }
}

/// A move, by the columns of its units. Either may have none.
#[derive(Clone)]
pub(super) struct Leader {
    pub leaves: Vec<usize>,
    pub enters: Vec<usize>,
    pub size: usize,
    pub rss: f64,
    /// A later move must be lower by more than this.
    tie: f64,
}

impl Leader {
    /// Moves of one kind compete with each other.
    fn kind(&self) -> (Option<&usize>, bool, usize) {
        (self.leaves.first(), self.enters.is_empty(), self.size)
    }

    pub fn renumbered(self, map: impl Fn(&[usize]) -> Vec<usize>) -> Self {
        Self { leaves: map(&self.leaves), enters: map(&self.enters), ..self }
    }
}

/// For each of the `supports`, which are lists of columns.
pub(super) fn leaders<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    supports: &[Vec<usize>],
    wanted: Wanted,
) -> Result<Vec<Vec<Leader>>> {
    let (mut state, plan) = (space.root.try_clone()?, space.goal.plan);
    let of_support = |support: &Vec<usize>| {
        let units = space.settle(cx, &mut state, &space.units_of(support))?.units;
        let tie = space.tie(state.rss());
        let mut slot_of = zeros::<usize>(space.units.len())?;
        units.iter().enumerate().for_each(|(slot, &unit)| slot_of[unit] = slot + 1);
        // Sorted, for no unit leaving and then for each.
        let mut slots = vec![Vec::<Neighbour>::new(); units.len() + 1];
        let (mut departures, mut failure) = (Vec::new(), Ok(()));
        space.neighbours(cx, &state, &units, wanted.moves == Moves::Exchanges, |mut next| {
            let Some(unit) = next.enters else { return departures.push(next) };
            let list = &mut slots[next.leaves.map_or(0, |unit| slot_of[unit])];
            let count = wanted.counts[usize::from(next.leaves.is_none())];
            let is_beaten = |next: &Neighbour, list: &[Neighbour]| match space.is_grouped {
                true => {
                    list.iter()
                        .filter(|other| other.size == next.size && other.rss <= next.rss + tie)
                        .count()
                        >= count
                }
                false => {
                    count == 0
                        || list.get(count - 1).is_some_and(|worst| worst.rss <= next.rss + tie)
                }
            };
            let j = space.units[unit][0];
            if is_beaten(&next, list)
                || next.size > wanted.most
                || !wanted.moves.allows(state.correlations[j])
            {
                return;
            }
            // A crowd of dependent columns must not take the places of those that can enter.
            if state.remaining[j] < (plan.rank_test.slack(j) * plan.starting[j]).sqrt() {
                match space.evaluate(cx, &next.of(&units)) {
                    Ok(found) if found.size == next.size => next.rss = found.rss,
                    Ok(_) => return,
                    Err(error) => return failure = Err(error),
                }
            }
            list.insert(list.partition_point(|other| other.rss <= next.rss + tie), next);
            if !space.is_grouped {
                list.truncate(count);
            }
        })?;
        let leader = |next: Neighbour| Leader {
            leaves: space.columns_of(next.leaves.as_slice()),
            enters: space.columns_of(next.enters.as_slice()),
            size: next.size,
            rss: next.rss.max(0.0),
            tie,
        };
        let departures = departures.into_iter().filter(|_| wanted.moves == Moves::Exchanges);
        failure.map(|()| {
            wanted.best_of(slots.concat().into_iter().chain(departures).map(leader).collect())
        })
    };
    supports.iter().map(of_support).collect()
}
