//! The way out of a local optimum, for columns without groups: drop some at random, add a random
//! column, fill up by forward selection, and exchange until nothing gains.
//!
//! It works on inner products, which is quick and has half the digits. So it only proposes.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;

use super::table::Table;
use crate::base::{Context, EPS, Error, Result, Scalar, grain};
use crate::input::View;
use crate::kernels::{Mat, collect, copied, plain, product, vectorized, zeros};
use crate::linalg::{Updatable, arbitrary, gram, mirror};
use crate::select::space::{Space, Subset};

/// A size is left after so many shakes in a row have failed.
const PATIENCE: usize = 20;
/// One that leads back to the best shows that there is little else to find.
const RETURN_COUNTS_AS: usize = 4;
/// The largest size gets no starts from one above it.
const MORE_FOR_THE_LAST: usize = 6;
/// Up to so many columns can be dropped in few ways, so a shake needs a random one too.
const FEW_COLUMNS: usize = 10;
const DROPPED_PERCENT: Range<usize> = 20..60;
/// The walk goes on from an optimum whose sum of squares is within this factor of the least.
const NEARLY_AS_GOOD: f64 = 1.07;
/// A column that keeps less than this share of its squared norm is left to the careful search.
const LEAST_SHARE: f64 = 1e-9;
/// With more than this share left of every column, the errors of inner products can be bounded.
const CLEAR_SHARE: f64 = 1e-4;
/// A gain counts if it is over these shares of the sum of squares, now and at the start.
const LEAST_GAIN: [f64; 2] = [1e-9, 1e-13];
/// Exchanges are tried among so many columns, which a bound picks.
const SHORT_LIST: usize = 32;
/// Up to this width all inner products are formed at once, and beyond it as they are needed.
const WHOLE_GRAM: usize = 1280;

/// How long each size is shaken.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    /// A multiple of the usual.
    pub patience: usize,
    /// Many columns make each shake dear, so a size gets no more than about this many multiply-adds.
    pub work: usize,
}

impl Effort {
    /// With as much more patience, up to `most`, as `work` pays for at all sizes of `table`.
    pub fn raised<T: Scalar>(
        self,
        space: &Space<'_, T>,
        table: &Table,
        most: usize,
        work: usize,
    ) -> Self {
        let counts = 1..table.best.len() - space.size_of(&space.root);
        let of_all =
            counts.map(|count| cost(count, space.units.len())).fold(1, usize::saturating_add);
        Self { patience: (work / PATIENCE / of_all).clamp(self.patience, most), ..self }
    }
}

/// The multiply-adds of a shake of `count` columns among `width`.
fn cost(count: usize, width: usize) -> usize {
    count * (count + 8) * width
}

struct Shaker<'a, T> {
    space: &'a Space<'a, T>,
    whole: Option<Mat<T>>,
    columns: Vec<OnceLock<Mat<T>>>,
    /// The least squared norm that each column must keep. Infinite for those that may not enter.
    floors: Vec<f64>,
    effort: Effort,
}

/// The search at one size, which is `count` columns beyond the included ones.
struct Walk<T> {
    state: Updatable<T>,
    count: usize,
    /// What is shaken next.
    here: Vec<usize>,
    /// What has beaten the table, and the sum of squares to beat now.
    best: Option<Vec<usize>>,
    least: f64,
}

/// Searches at each of the `sizes`, from its own subset and from those beside it, until none is improved.
/// `report` follows each round. It returns the sizes whose subsets a move might still improve on.
pub(super) fn run<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    sizes: Range<usize>,
    effort: Effort,
    report: &dyn Fn(&Table),
) -> Result<BTreeSet<usize>> {
    let (root, width) = (&space.root, space.root.rows.rows());
    let rest = root.rows.block(0..width, root.len()..root.rows.cols());
    let floor = |j: usize| match space.unit_of.get(j) {
        Some(Some(_)) => (LEAST_SHARE * root.remaining[j]).max(space.goal.plan.rank_test.slack(j)),
        _ => f64::INFINITY,
    };
    let whole = || {
        let mut whole = gram(cx, &[View::of(rest).adjoint()])?;
        mirror(cx, &mut whole)?;
        Ok::<_, Error>(whole)
    };
    let shaker = Shaker {
        space,
        whole: (width <= WHOLE_GRAM).then(whole).transpose()?,
        columns: collect((0..width).map(|_| OnceLock::new()))?,
        floors: collect((0..width).map(floor))?,
        effort,
    };
    // Whether each size has changed since it was shaken, and whether one beside it has.
    let mut changed = vec![true; table.best.len()];
    let mut is_shaken = vec![false; table.best.len()];
    while changed.contains(&true) {
        let is_due = |&size: &usize| {
            table.limit(size) > 0.0 && changed[size - 1..].iter().take(3).any(|&changed| changed)
        };
        let mut sizes: Vec<usize> = (sizes.start.max(1)..sizes.end).filter(is_due).collect();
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
    let mut open = BTreeSet::new();
    for subset in table.best[sizes].iter().flatten() {
        open.extend((!shaker.is_settled(cx, table, subset)?).then_some(subset.size));
    }
    Ok(open)
}

impl<T: Scalar> Shaker<'_, T> {
    /// Whether inner products have the digits to show that no move from `subset` beats the table.
    fn is_settled(&self, cx: Context<'_>, table: &Table, subset: &Subset) -> Result<bool> {
        let (first, Subset { columns, size, .. }) = (&self.space.root.remaining, subset);
        let mut state = Updatable::of_measures(first, &self.space.root.correlations)?;
        let is_clear = |j: usize, remaining: f64| remaining > CLEAR_SHARE * first[j];
        let mut floors = copied(&self.floors)?;
        for &j in columns {
            if !is_clear(j, state.remaining[j]) {
                return Ok(false);
            }
            state.enter_by_products(j, self.products(cx, j)?.iter().copied())?;
            floors[j] = f64::INFINITY;
        }
        let (rows, rss) = (state.leaving_rows(cx, 0, 0)?, state.rss());
        let mut others =
            (0..floors.len()).filter(|&j| floors[j].is_finite()).chain([state.target()]);
        if !others.all(|j| {
            is_clear(j, state.remaining[j])
                && (j == state.target() || state.remaining[j] > 2.0 * floors[j])
        }) || !columns.iter().enumerate().all(|(l, &j)| is_clear(j, rows[(j, l)].abs_squared()))
        {
            return Ok(false);
        }
        let error = 16.0 * EPS * ((columns.len() + 1) as f64 / CLEAR_SHARE).powi(2);
        let limit = |size: usize| table.limit(size) + error * rss;
        // The one column, if that is all, by which the subset of a size beside this one differs.
        let difference = |size: usize| {
            let other = &table.best.get(size)?.as_ref()?.columns;
            let [long, short] =
                if size > subset.size { [other, columns] } else { [columns, other] };
            let mut more = long.iter().filter(|j| !short.contains(j));
            more.next().copied().filter(|_| more.next().is_none())
        };
        let (lost, gained) = (difference(size.wrapping_sub(1)), difference(size + 1));
        for (l, &j) in columns.iter().enumerate() {
            let without = rss + rows[(state.target(), l)].abs_squared();
            if (without < limit(size - 1) && lost != Some(j))
                || best_entry(&state, rows.col(l), &floors, without * (1.0 - error) - limit(*size))
                    .is_some()
            {
                return Ok(false);
            }
        }
        gained.into_iter().for_each(|j| floors[j] = f64::INFINITY);
        Ok(best_entry(&state, &zeros(floors.len())?, &floors, rss - limit(size + 1)).is_none())
    }

    /// The units of a subset that seems to beat the table's.
    fn search(
        &self,
        cx: Context<'_>,
        table: &Table,
        size: usize,
        is_shaken: bool,
    ) -> Result<Option<Vec<usize>>> {
        let (root, count) = (&self.space.root, size - self.space.size_of(&self.space.root));
        let mut state = Updatable::of_measures(&root.remaining, &root.correlations)?;
        state.rows.reserve_cols(count + 1)?;
        let here = table.best[size].as_ref().map_or(Vec::new(), |own| own.columns.clone());
        let mut walk = Walk { state, count, here, best: None, least: table.limit(size) };
        let is_last = size + 1 == table.best.len();
        let patience =
            PATIENCE * self.effort.patience.max(if is_last { MORE_FOR_THE_LAST } else { 1 });
        let mut failures = if is_shaken { patience } else { 0 };
        for start in table.best[size - 1..].iter().take(3).flatten() {
            if self.step(cx, &mut walk, &start.columns, &[])?.is_lt() {
                failures = 0;
            }
        }
        let seed = size << 32 | (table.limit(size).to_bits() >> 32) as usize;
        let mut draws = (seed..).map(|k| (arbitrary(k).to_bits() >> 8) as usize);
        let mut draw = |below: usize| draws.next().map_or(0, |bits| bits % below);
        let mut shakes = 0..self.effort.work / cost(count, self.floors.len());
        // Inner products cannot show a gain on a fit that is nearly exact.
        while failures < patience
            && walk.here.len() == count
            && self.gains(walk.least, 0.0)
            && shakes.next().is_some()
        {
            let mut columns = walk.here.clone();
            (1..count).for_each(|l| columns.swap(l, draw(l + 1)));
            let percent = DROPPED_PERCENT.start + draw(DROPPED_PERCENT.len());
            let dropped = columns.split_off(count - (count * percent).div_ceil(100));
            // A stranger's products can cost as much as the rest of a shake.
            if self.whole.is_some() || count <= FEW_COLUMNS {
                let stranger = self.space.units[draw(self.space.units.len())][0];
                columns.extend((!walk.here.contains(&stranger)).then_some(stranger));
            }
            failures = match self.step(cx, &mut walk, &columns, &dropped)? {
                Ordering::Less => 0,
                Ordering::Equal => failures + RETURN_COUNTS_AS,
                Ordering::Greater => failures + 1,
            };
        }
        Ok(walk.best.map(|best| best.iter().filter_map(|&j| self.space.unit_of[j]).collect()))
    }

    /// Descends from `columns`, and compares what that gives with the best so far.
    fn step(
        &self,
        cx: Context<'_>,
        walk: &mut Walk<T>,
        columns: &[usize],
        barred: &[usize],
    ) -> Result<Ordering> {
        let (mut found, mut rss) =
            self.descend(cx, &mut walk.state, columns, barred, walk.count)?;
        let order = match found.len() == walk.count {
            true if self.gains(walk.least, rss) => Ordering::Less,
            true if !self.gains(rss, walk.least) => Ordering::Equal,
            _ => Ordering::Greater,
        };
        // A new optimum has another short list.
        while found.len() == walk.count && self.gains(walk.least, rss) {
            walk.least = rss;
            (found, rss) =
                self.descend(cx, &mut walk.state, walk.best.insert(found), &[], walk.count)?;
        }
        if found.len() == walk.count && rss < NEARLY_AS_GOOD * walk.least {
            walk.here = found;
        }
        cx.check().map(|()| order)
    }

    fn gains(&self, before: f64, after: f64) -> bool {
        after < before * (1.0 - LEAST_GAIN[0]) - LEAST_GAIN[1] * self.space.root.rss()
    }

    /// From `columns` to `count` of them, without those `barred`, and then by exchanges to an optimum.
    /// It returns its columns and its sum of squares.
    fn descend(
        &self,
        cx: Context<'_>,
        state: &mut Updatable<T>,
        columns: &[usize],
        barred: &[usize],
        count: usize,
    ) -> Result<(Vec<usize>, f64)> {
        let (root, mut floors) = (&self.space.root, copied(&self.floors)?);
        state.clear();
        state.remaining.copy_from_slice(&root.remaining);
        state.correlations.copy_from_slice(&root.correlations);
        let enter = |state: &mut Updatable<T>, j: usize| {
            state.enter_by_products(j, self.products(cx, j)?.iter().copied())
        };
        for &j in columns {
            if state.remaining[j] > floors[j] {
                enter(state, j)?;
            }
        }
        barred.iter().for_each(|&j| floors[j] = f64::INFINITY);
        let no_row = zeros(floors.len())?;
        while state.len() < count {
            let Some((j, _)) = best_entry(state, &no_row, &floors, 0.0) else { break };
            enter(state, j)?;
        }
        let listed = self.short_list(state, barred, &floors);
        self.exchange(cx, state.narrowed(&listed)?, &listed, count)
    }

    /// The support, the columns that it has just lost, the likeliest others, and the target.
    ///
    /// A column can replace only one whose leaving costs less than `|g|² (4 ‖x‖² - 2 d) / d²`, where `d`
    /// is what remains of it and `g` its product with the residual. The largest such bounds win.
    fn short_list(&self, state: &Updatable<T>, barred: &[usize], floors: &[f64]) -> Vec<usize> {
        let (first, most) = (&self.space.root.remaining, SHORT_LIST);
        let (mut list, mut least) = (Vec::with_capacity(2 * most), 0.0);
        let keep_best = |list: &mut Vec<(f64, usize)>| {
            let least = list.select_nth_unstable_by(most, |a, b| b.0.total_cmp(&a.0)).1.0;
            list.truncate(most);
            least
        };
        for (j, (&d, g)) in state.remaining.iter().zip(&state.correlations).enumerate() {
            let energy = g.abs_squared() * (2.0 * first[j] - d);
            if energy > least * d * d && d > floors[j] {
                list.push((energy / (d * d), j));
                least = if list.len() == 2 * most { keep_best(&mut list) } else { least };
            }
        }
        if list.len() > most {
            keep_best(&mut list);
        }
        let others = barred.iter().copied().chain(list.into_iter().map(|entry| entry.1));
        state.support.iter().copied().chain(others).chain([state.target()]).collect()
    }

    /// `state` has the columns `listed`. Any beyond `count` leave first.
    fn exchange(
        &self,
        cx: Context<'_>,
        mut state: Updatable<T>,
        listed: &[usize],
        count: usize,
    ) -> Result<(Vec<usize>, f64)> {
        // Errors could make exchanges go round in a circle.
        for _ in 0..4 * count + 4 {
            let rows = state.leaving_rows(cx, 0, 0)?;
            let rise = |l: usize| rows[(state.target(), l)].abs_squared();
            if state.len() > count {
                state.leave(
                    (0..state.len()).min_by(|&a, &b| rise(a).total_cmp(&rise(b))).unwrap_or(0),
                )?;
                continue;
            }
            let mut floors = collect(listed.iter().map(|&j| self.floors[j]))?;
            state.support.iter().for_each(|&k| floors[k] = f64::INFINITY);
            let (mut best, mut fall) = (None, 0.0);
            for l in 0..state.len() {
                if let Some((k, gain)) = best_entry(&state, rows.col(l), &floors, rise(l) + fall) {
                    (best, fall) = (Some((l, k)), gain - rise(l));
                }
            }
            let Some((place, k)) = best.filter(|_| self.gains(state.rss(), state.rss() - fall))
            else {
                break;
            };
            let products = self.products(cx, listed[k])?;
            state.leave(place)?;
            state.enter_by_products(k, listed.iter().map(|&j| products[j]))?;
        }
        Ok((state.support.iter().map(|&k| listed[k]).collect(), state.rss()))
    }

    /// Those of a column with all others, and with the target.
    fn products(&self, cx: Context<'_>, column: usize) -> Result<&[T]> {
        if let Some(whole) = &self.whole {
            return Ok(whole.col(column));
        }
        let (root, known) = (&self.space.root, &self.columns[column]);
        if known.get().is_none() {
            let rest = root.rows.block(0..root.rows.rows(), root.len()..root.rows.cols());
            let own = Mat::adjoint_of(rest.subrows(column, 1))?;
            drop(known.set(product(cx, plain(rest), plain(own.view()))?));
        }
        Ok(known.get().expect("it has just been set").data())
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
