//! A fit for each group.

use std::ops::Range;

use pulp::Simd;

use super::results::Results;
use super::sums::{self, Adder};
use super::sweep::{self, Member, Sweep};
use super::table::Table;
use crate::base::{Context, Result, grain};
use crate::kernels::Pack;

/// Beyond this many columns, `regress` on each group is as quick as the sums.
const MOST_COLUMNS: usize = 48;
/// The multiply-adds of the groups that a thread takes at a time.
const WORK_OF_A_TASK: usize = 1 << 21;

pub(super) fn fit<S: Simd>(
    cx: Context<'_>,
    zero: Pack<S>,
    table: &Table<'_>,
    results: &Results<'_>,
) -> Result<()> {
    let (grouping, width) = (table.grouping, table.columns() + 2);
    let average = grouping.rows() / grouping.count().max(1);
    let cost = sums::cost(width).saturating_mul(average).saturating_add(sweep::cost(width));
    let all = 0..grouping.count();
    if table.columns() > MOST_COLUMNS {
        return cx.for_each(all, grain(1, cost), &|cx, group: Range<usize>| {
            group.into_iter().try_for_each(|k| table.fit_alone(cx, grouping.group(k), results, k))
        });
    }
    let leaf = (WORK_OF_A_TASK / cost).max(2 * S::F64_LANES);
    cx.for_each(all, grain(leaf, cost), &|cx, some: Range<usize>| {
        let (mut adder, mut sums) = (Adder::new(zero, table)?, sums::empty(zero, width, 1)?);
        let mut sweep = Sweep::new(zero, table, results, usize::MAX)?;
        for slot in some {
            cx.check()?;
            let positions = grouping.group(slot);
            let Some(first) = positions.clone().find(|&position| table.uses(position)) else {
                results.leave_unfitted(slot, 0);
                continue;
            };
            adder.centre_at(first)?;
            adder.sum(cx, first..positions.end, &mut sums)?;
            sweep.push(cx, Member { positions, slot }, &sums, &adder.shift)?;
        }
        sweep.finish(cx)
    })
}
