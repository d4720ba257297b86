//! The way out of a local optimum, for columns without groups: drop a random half, add a random
//! column, fill up by forward selection, and exchange until nothing gains.
//!
//! It works on inner products, which is quick and has half the digits. So it only proposes.

use std::ops::Range;
use std::sync::OnceLock;

use super::table::Table;
use crate::base::{Context, Result, Scalar, grain};
use crate::factor::{Updatable, arbitrary};
use crate::kernels::{Mat, adjoint, collect, plain, product, vectorized};
use crate::select::space::Space;

/// A size is left after so many shakes in a row have failed.
const PATIENCE: usize = 30;
/// Many columns make each shake dear, so a size gets no more than about this many multiply-adds.
const MOST_WORK: usize = 1 << 29;
/// A column that keeps less than this share of its squared norm is left to the careful search.
const LEAST_SHARE: f64 = 1e-9;
/// A gain counts if it is over these shares of the sum of squares, now and at the start.
const LEAST_GAIN: [f64; 2] = [1e-9, 1e-13];
/// Up to this width all inner products are formed at once, and beyond it as they are needed.
const WHOLE_GRAM: usize = 2048;

struct Shaker<'a, T> {
    space: &'a Space<'a, T>,
    whole: Option<Mat<T>>,
    columns: Vec<OnceLock<Mat<T>>>,
    /// The least squared norm that each column must keep. Infinite for those that may not enter.
    floors: Vec<f64>,
}

/// Searches at each size, from its own subset and from those beside it, until none is improved.
/// `report` follows each round.
pub(super) fn run<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    report: &dyn Fn(&Table),
) -> Result<()> {
    let (root, width) = (&space.root, space.root.rows.rows());
    let rest = root.rows.block(0..width, root.len()..root.rows.cols());
    let floor = |j: usize| match space.unit_of.get(j) {
        Some(Some(_)) => (LEAST_SHARE * root.remaining[j]).max(space.goal.plan.rank_test.slack(j)),
        _ => f64::INFINITY,
    };
    let shaker = Shaker {
        space,
        whole: (width <= WHOLE_GRAM)
            .then(|| product(cx, plain(rest), adjoint(rest)))
            .transpose()?,
        columns: collect((0..width).map(|_| OnceLock::new()))?,
        floors: collect((0..width).map(floor))?,
    };
    // Whether each size has changed since it was shaken, and whether one beside it has.
    let mut changed = vec![true; table.best.len()];
    let mut is_shaken = vec![false; table.best.len()];
    while changed.contains(&true) {
        let is_due = |&size: &usize| {
            table.limit(size) > 0.0 && changed[size - 1..].iter().take(3).any(|&changed| changed)
        };
        let mut sizes: Vec<usize> = (1..changed.len()).filter(is_due).collect();
        // Large sizes take longest, and each half of the list should have its share of them.
        sizes.sort_by_key(|size| size.reverse_bits());
        let search = |cx: Context<'_>, at: Range<usize>| {
            let each = sizes[at]
                .iter()
                .map(|&size| shaker.search(cx.sequential(), table, size, is_shaken[size]));
            each.collect::<Result<Vec<_>>>()
        };
        let found =
            cx.reduce(0..sizes.len(), grain(1, 1 << 17), &search, &|_, a, b| Ok([a, b].concat()))?;
        changed.fill(false);
        for (size, units) in sizes.into_iter().zip(found) {
            is_shaken[size] = true;
            if let Some(size) = units.map_or(Ok(None), |units| table.offer(cx, space, &units))? {
                changed[size] = true;
            }
        }
        report(table);
    }
    Ok(())
}

impl<T: Scalar> Shaker<'_, T> {
    /// The units of a subset that seems to beat the table's.
    fn search(
        &self,
        cx: Context<'_>,
        table: &Table,
        size: usize,
        is_shaken: bool,
    ) -> Result<Option<Vec<usize>>> {
        let (count, mut work) = (size - self.space.size_of(&self.space.root), 0);
        let (mut best, mut least, mut is_new) = (Vec::new(), table.limit(size), false);
        let mut consider = |state: Updatable<T>, best: &mut Vec<usize>| {
            let is_better = state.len() == count && self.gains(least, state.rss());
            if is_better {
                (least, is_new, *best) = (state.rss(), true, state.support);
            }
            is_better
        };
        table.best[size].iter().for_each(|own| best.clone_from(&own.columns));
        let mut failures = if is_shaken { PATIENCE } else { 0 };
        for start in table.best[size - 1..].iter().take(3).flatten() {
            if consider(self.descend(cx, &start.columns, &[], count, &mut work)?, &mut best) {
                failures = 0;
            }
        }
        let mut draws = (size << 32 | (table.limit(size).to_bits() >> 32) as usize..)
            .map(|k| arbitrary(k).to_bits() as usize >> 8);
        let mut draw = |below: usize| draws.next().map_or(0, |bits| bits % below);
        while failures < PATIENCE && work < MOST_WORK && best.len() == count {
            let mut columns = best.clone();
            (1..count).for_each(|l| columns.swap(l, draw(l + 1)));
            let dropped = columns.split_off(count / 2);
            let stranger = self.space.units[draw(self.space.units.len())][0];
            columns.extend((!best.contains(&stranger)).then_some(stranger));
            let state = self.descend(cx, &columns, &dropped, count, &mut work)?;
            failures = if consider(state, &mut best) { 0 } else { failures + 1 };
        }
        Ok(is_new.then(|| best.iter().filter_map(|&j| self.space.unit_of[j]).collect()))
    }

    fn gains(&self, before: f64, after: f64) -> bool {
        after < before * (1.0 - LEAST_GAIN[0]) - LEAST_GAIN[1] * self.space.root.rss()
    }

    /// From `columns` to `count` of them, without those `barred`, and then by exchanges to an optimum.
    fn descend(
        &self,
        cx: Context<'_>,
        columns: &[usize],
        barred: &[usize],
        count: usize,
        work: &mut usize,
    ) -> Result<Updatable<T>> {
        let (root, width) = (&self.space.root, self.floors.len());
        let (mut state, mut floors) =
            (Updatable::of_measures(&root.remaining, &root.correlations), self.floors.clone());
        state.rows.reserve_cols(count + 1)?;
        for &j in columns {
            if state.remaining[j] > floors[j] {
                self.enter(cx, &mut state, j)?;
            }
        }
        barred.iter().for_each(|&j| floors[j] = f64::INFINITY);
        let no_row = vec![T::ZERO; width];
        while state.len() < count {
            let Some((j, _)) = best_entry(&state, &no_row, &floors, 0.0) else { break };
            self.enter(cx, &mut state, j)?;
        }
        // Errors could make exchanges go round in a circle.
        for _ in 0..4 * count + 4 {
            *work += (count * count + 16 * count) * width / 2;
            let rows = state.leaving_rows(cx, 0, 0)?;
            let rise = |l: usize| rows[(width - 1, l)].abs_squared();
            if state.len() > count {
                state.leave(
                    (0..state.len()).min_by(|&a, &b| rise(a).total_cmp(&rise(b))).unwrap_or(0),
                )?;
                continue;
            }
            floors.copy_from_slice(&self.floors);
            state.support.iter().for_each(|&j| floors[j] = f64::INFINITY);
            let (mut best, mut fall) = (None, 0.0);
            for l in 0..state.len() {
                if let Some((j, gain)) = best_entry(&state, rows.col(l), &floors, rise(l) + fall) {
                    (best, fall) = (Some((l, j)), gain - rise(l));
                }
            }
            let Some((place, j)) = best.filter(|_| self.gains(state.rss(), state.rss() - fall))
            else {
                break;
            };
            state.leave(place)?;
            self.enter(cx, &mut state, j)?;
        }
        Ok(state)
    }

    fn enter(&self, cx: Context<'_>, state: &mut Updatable<T>, column: usize) -> Result<()> {
        if let Some(whole) = &self.whole {
            return state.enter_by_products(column, whole.col(column));
        }
        let (root, known) = (&self.space.root, &self.columns[column]);
        if known.get().is_none() {
            let rest = root.rows.block(0..root.rows.rows(), root.len()..root.rows.cols());
            let own = Mat::adjoint_of(rest.subrows(column, 1))?;
            drop(known.set(product(cx, plain(rest), plain(own.view()))?));
        }
        state.enter_by_products(column, known.get().expect("it has just been set").data())
    }
}

/// The column that gains most, if that is over `least`, once `row` has joined what remains.
fn best_entry<T: Scalar>(
    state: &Updatable<T>,
    row: &[T],
    floors: &[f64],
    mut least: f64,
) -> Option<(usize, f64)> {
    /// So many columns are tested at once, without a branch or a quotient.
    const RUN: usize = 32;
    let (y, mut best) = (row[row.len() - 1], None);
    let runs = row
        .chunks(RUN)
        .zip(floors.chunks(RUN))
        .zip(state.remaining.chunks(RUN).zip(state.correlations.chunks(RUN)));
    vectorized(
        #[inline(always)]
        || {
            for (k, ((row, floors), (remaining, correlations))) in runs.enumerate() {
                let columns = || {
                    let entries = row.iter().zip(floors).zip(remaining.iter().zip(correlations));
                    entries.map(|((entry, &floor), (remaining, &product))| {
                        (
                            (product + entry.conj() * y).abs_squared(),
                            remaining + entry.abs_squared(),
                            floor,
                        )
                    })
                };
                let wins = |(energy, remaining, floor): (f64, f64, f64), least: f64| {
                    (energy > least * remaining) & (remaining > floor)
                };
                if columns().fold(false, |any, column| any | wins(column, least)) {
                    for (j, column) in columns().enumerate() {
                        if wins(column, least) {
                            (least, best) = (column.0 / column.1, Some(k * RUN + j));
                        }
                    }
                }
            }
        },
    );
    best.map(|j| (j, least))
}
