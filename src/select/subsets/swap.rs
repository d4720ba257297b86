//! Local search. Each size ends at a subset that no move of one unit improves, and no such move from
//! the subset of another size does.

use std::collections::BTreeSet;
use std::ops::Range;

use super::table::Table;
use crate::base::{Context, Result, Scalar};
use crate::kernels::push;
use crate::select::space::{Neighbour, Space, Subset};

/// Fills the table from the `path` of `solve`, and from there on with any units at all. Sizes that the
/// rank or the groups cannot make get a limit of zero, as does that of the whole range.
pub(super) fn begin<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    path: &[usize],
    table: &mut Table,
) -> Result<()> {
    let most = table.best.len() - 1;
    let chosen: Vec<usize> = space.units_of(path);
    if !space.is_grouped {
        // One factorisation gives every size. A further column shows that none is that of the whole range.
        let further = (0..space.units.len()).find(|unit| !chosen.contains(unit));
        let mut reached = 0;
        space.prefixes(cx, &[&chosen, further.as_slice()].concat(), |subset| {
            reached = subset.size;
            table.accept(subset);
        })?;
        if reached > most {
            return Ok(());
        }
    }
    let mut state = space.root.try_clone()?;
    let mut now = space.settle(cx, &mut state, &[])?;
    let (base, width) = (now.size, space.units.iter().map(Vec::len).sum::<usize>());
    // Only if all columns are independent do the widths of groups say which sizes there are.
    let enough = if space.is_grouped && width <= state.rows.cols() { usize::MAX } else { most };
    for unit in chosen.into_iter().chain(0..space.units.len()) {
        if now.size <= enough
            && state.len() < space.goal.plan.dimension
            && !now.units.contains(&unit)
        {
            now = space.settle(cx, &mut state, &[&now.units[..], &[unit]].concat())?;
            table.accept(now.clone());
        }
    }
    if space.is_grouped {
        for (more, units) in knapsack(cx, space, most - base)?.into_iter().enumerate() {
            match units {
                Some(units) => drop(table.offer(cx, space, &units)?),
                None if now.size == base + width => table.limits[base + more] = 0.0,
                None => {}
            }
        }
    }
    table.limits.iter_mut().skip(now.size).for_each(|limit| *limit = 0.0);
    Ok(())
}

/// For each total width up to `most`, the units that would gain most if their gains added up.
fn knapsack<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    most: usize,
) -> Result<Vec<Option<Vec<usize>>>> {
    let mut best = vec![None::<(f64, Vec<usize>)>; most + 1];
    best[0] = Some((0.0, Vec::new()));
    for (unit, members) in
        space.units.iter().enumerate().filter(|(_, members)| members.len() <= most)
    {
        let gain = space.root.rss() - space.evaluate(cx, &[unit])?.rss;
        for width in (members.len()..=most).rev() {
            if let Some((sum, units)) = &best[width - members.len()]
                && best[width].as_ref().is_none_or(|(other, _)| sum + gain > *other)
            {
                best[width] = Some((sum + gain, [&units[..], &[unit]].concat()));
            }
        }
    }
    Ok(best.into_iter().map(|found| found.map(|found| found.1)).collect())
}

/// Forward selection of single columns from `subset`, up to a size of `most`: offers the table each step,
/// and returns the columns at the end.
pub(super) fn extend<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    subset: &Subset,
    most: usize,
    table: &mut Table,
) -> Result<Vec<usize>> {
    let mut state = space.root.try_clone()?;
    let mut now = space.settle(cx, &mut state, &subset.units)?;
    while now.size < most && now.rss > space.exact_rss() {
        let mut best: Option<Neighbour> = None;
        space.entries(cx, &state, &now.units, None, &mut |next| {
            best = Some(best.filter(|best| best.rss <= next.rss).unwrap_or(next));
        })?;
        let Some(best) = best else { break };
        let next = space.settle(cx, &mut state, &best.of(&now.units))?;
        if next.size == now.size {
            break;
        }
        table.accept(next.clone());
        now = next;
    }
    Ok(now.columns)
}

/// Backward elimination from some `columns`: offers the table what is left each time that the one which
/// costs least has gone. Groups are left to [`polish`].
pub(super) fn prune<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    columns: &[usize],
    table: &mut Table,
) -> Result<()> {
    if space.is_grouped {
        return Ok(());
    }
    let (columns, first) =
        (space.evaluate(cx, &space.units_of(columns))?.columns, space.root.len());
    let mut state = space.root.restricted(cx, &columns)?;
    (first..state.target()).try_for_each(|k| state.enter(cx, k))?;
    while state.len() > first + 1 {
        let rises = state.leaving_rows(cx, first, state.target())?.column_norms()?;
        // Among equal columns the first stays.
        let places = (0..rises.len()).rev();
        state.leave(first + places.min_by(|&a, &b| rises[a].total_cmp(&rises[b])).unwrap_or(0))?;
        let left = state.support[first..].iter().map(|&k| columns[k - first]).collect();
        table.accept(space.subset(left, state.rss()));
    }
    Ok(())
}

/// Offers the table the neighbours of the subsets of the `open` sizes, and of any of the `sizes` that it takes.
pub(super) fn polish<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    mut open: BTreeSet<usize>,
    sizes: Range<usize>,
) -> Result<()> {
    let mut state = space.root.try_clone()?;
    while let Some(size) = open.pop_first() {
        let Some(subset) = &table.best[size] else { continue };
        let (units, mut better) = (space.settle(cx, &mut state, &subset.units)?.units, Vec::new());
        let mut room = Ok(());
        space.neighbours(cx, &state, &units, true, |next: Neighbour| {
            if room.is_ok() && next.rss.max(0.0) < table.limit(next.size) {
                room = push(&mut better, next);
            }
        })?;
        room?;
        better.sort_unstable_by(|a, b| {
            a.rss.total_cmp(&b.rss).then((a.enters, a.leaves).cmp(&(b.enters, b.leaves)))
        });
        for next in better {
            if next.rss.max(0.0) < table.limit(next.size) {
                open.extend(
                    table.offer(cx, space, &next.of(&units))?.filter(|size| sizes.contains(size)),
                );
            }
        }
    }
    Ok(())
}
