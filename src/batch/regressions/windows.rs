//! A fit for each window, without subtracting the row that leaves.
//!
//! The windows are cut into *runs* that have a row in common, which serves as their shift. A window
//! of a run is some rows before the run's first position, and some from there on. Sums that grow
//! outward from that edge give each window in one addition. This is the queue of two stacks.
//!
//! The sums that grow backward are needed in reverse, so they are stored. To bound their memory, a
//! long run is cut into parts, and each part is given the sums of the rows that all its windows hold.
//! The parts are then independent, so that one long run uses all threads too.

use std::ops::Range;

use pulp::Simd;

use super::reach::Reach;
use super::results::Results;
use super::sums::{self, Adder, MOST_IN_SEQUENCE, Sums, merge};
use super::sweep::{self, Member, Sweep};
use super::table::Table;
use crate::base::{Context, Result, grain, pieces};
use crate::kernels::{Pack, Twofold, reserve};

/// The room for stored sums, in each thread and at each level of parts.
const STORED_BYTES: usize = 1 << 20;
/// The multiply-adds of the runs that a thread takes at a time.
const WORK_OF_A_TASK: usize = 1 << 22;
/// A longer window is not solved alone for the sake of its last digits, which the rounding of its
/// data does not determine anyway. The cost of a row would grow with the window.
const LONGEST_REFIT: usize = 4096;

pub(super) struct Windows<'a, S: Simd> {
    pub zero: Pack<S>,
    pub table: &'a Table<'a>,
    pub results: &'a Results<'a>,
    pub reach: &'a Reach,
    pub min_rows: usize,
}

/// Windows of one group, which end at neighbouring positions.
struct Run {
    group: usize,
    lasts: Range<usize>,
    /// The position of a usable row that all of them hold. Without one they have no usable row.
    common: Option<usize>,
}

/// The workspace of a thread.
struct Worker<'a, S: Simd> {
    adder: Adder<'a, S>,
    sweep: Sweep<'a, S>,
    /// Of the rows before the edge, for each different first position, from the latest to the earliest.
    stack: Vec<Twofold<S>>,
    /// Of the rows from the edge on, and of a whole window.
    growing: Vec<Twofold<S>>,
    whole: Vec<Twofold<S>>,
}

impl<'a, S: Simd> Windows<'a, S> {
    pub fn fit(&self, cx: Context<'_>) -> Result<()> {
        let (cost, mut tasks, mut end) = (sweep::cost(self.width()), Vec::new(), 0);
        let length = (WORK_OF_A_TASK / cost).max(64);
        for Run { group, lasts, .. } in self.runs_from(0, 0) {
            if lasts.start >= end {
                cx.check()?;
                reserve(&mut tasks, 1)?;
                tasks.push((group, lasts.start));
                end = lasts.start + length;
            }
        }
        let work = cost.saturating_mul(self.table.grouping.rows() / tasks.len().max(1));
        cx.for_each(0..tasks.len(), grain(1, work), &|cx, some: Range<usize>| {
            let Some(&(group, start)) = tasks.get(some.start) else { return Ok(()) };
            let mut worker = self.worker(Adder::new(self.zero, self.table)?)?;
            let mut shared = sums::empty(self.zero, self.width(), 1)?;
            let end = tasks.get(some.end).map_or(usize::MAX, |next| next.1);
            for run in self.runs_from(group, start) {
                let is_last = run.lasts.end >= end;
                self.fit_run(cx, &mut worker, run, &mut shared)?;
                if is_last {
                    break;
                }
            }
            worker.sweep.finish(cx)
        })
    }

    fn width(&self) -> usize {
        self.table.columns() + 2
    }

    fn worker(&self, adder: Adder<'a, S>) -> Result<Worker<'a, S>> {
        Ok(Worker {
            adder,
            sweep: Sweep::new(self.zero, self.table, self.results, LONGEST_REFIT)?,
            stack: Vec::new(),
            growing: sums::empty(self.zero, self.width(), 1)?,
            whole: sums::empty(self.zero, self.width(), 1)?,
        })
    }

    /// The runs from a position of some `group` on, through all later groups.
    fn runs_from(&self, mut group: usize, mut start: usize) -> impl Iterator<Item = Run> {
        let Self { table, reach, .. } = *self;
        std::iter::from_fn(move || {
            group =
                (group..table.grouping.count()).find(|&k| table.grouping.group(k).end > start)?;
            let all = table.grouping.group(group);
            let common = (reach.first(all.start, start)..=start).rfind(|&at| table.uses(at));
            let end = match common {
                Some(common) => reach.end_of_holders(common, start..all.end),
                None => (start..all.end).find(|&at| table.uses(at)).unwrap_or(all.end),
            };
            Some(Run { group, lasts: std::mem::replace(&mut start, end)..end, common })
        })
    }

    fn fit_run(
        &self,
        cx: Context<'_>,
        worker: &mut Worker<'a, S>,
        Run { group, lasts, common }: Run,
        shared: &mut Sums<S>,
    ) -> Result<()> {
        let (grouping, start) = (self.table.grouping, self.table.grouping.group(group).start);
        let Some(common) = common else {
            lasts.for_each(|last| self.results.leave_unfitted(grouping.row(last), 0));
            return Ok(());
        };
        worker.adder.centre_at(common)?;
        let held_by_all = self.reach.first(start, lasts.end - 1)..lasts.start;
        worker.adder.sum(cx, held_by_all, shared)?;
        self.fit_part(cx, worker, start, lasts, shared)
    }

    /// Fits the windows that end at `lasts`, in a group that begins at `start`. `shared` has the sums of
    /// the rows before `lasts` that all of them hold.
    fn fit_part(
        &self,
        cx: Context<'_>,
        worker: &mut Worker<'a, S>,
        start: usize,
        lasts: Range<usize>,
        shared: &Sums<S>,
    ) -> Result<()> {
        let room = (STORED_BYTES / size_of_val(shared)).clamp(16, MOST_IN_SEQUENCE);
        if lasts.len() <= room {
            return self.zero.vectorized(
                #[inline(always)]
                || self.fit_in_sequence(cx, worker, start, lasts, shared),
            );
        }
        let step = lasts.len().div_ceil(room).max(room / 2);
        let parts: Vec<_> = pieces(lasts, step).collect();
        let bases = self.bases(cx, &worker.adder, start, &parts, shared)?;
        let (adder, cost) = (&worker.adder, sweep::cost(self.width()).saturating_mul(step));
        cx.for_each(
            0..parts.len(),
            grain(WORK_OF_A_TASK / cost, cost),
            &|cx, some: Range<usize>| {
                let mut worker = self.worker(adder.fork()?)?;
                for k in some {
                    let shared = &bases[k * shared.len()..][..shared.len()];
                    self.fit_part(cx, &mut worker, start, parts[k].clone(), shared)?;
                }
                worker.sweep.finish(cx)
            },
        )
    }

    /// What is `shared` by the windows of each of the `parts`, end to end.
    fn bases(
        &self,
        cx: Context<'_>,
        adder: &Adder<'a, S>,
        start: usize,
        parts: &[Range<usize>],
        shared: &Sums<S>,
    ) -> Result<Vec<Twofold<S>>> {
        let (length, count) = (shared.len(), parts.len());
        let first = |k: usize| self.reach.first(start, parts[k.min(count - 1)].end - 1);
        let mut left = sums::empty(self.zero, self.width(), count)?;
        let mut entered = sums::empty(self.zero, self.width(), count)?;
        let mut pairs: Vec<_> = left.chunks_mut(length).zip(entered.chunks_mut(length)).collect();
        let cost = sums::cost(self.width()).saturating_mul(parts[0].len());
        let split = grain(WORK_OF_A_TASK / cost, cost);
        cx.for_each((0..count, &mut pairs[..]), split, &|cx, (some, pairs)| {
            let mut adder = adder.fork()?;
            for (k, (left, entered)) in some.zip(pairs) {
                // The rows that leave during the next part, and those that entered during the last.
                adder.sum(cx, first(k)..first(k + 1), left)?;
                adder.sum(cx, parts[k.saturating_sub(1)].start..parts[k].start, entered)?;
            }
            Ok(())
        })?;
        merge(pairs[0].1, shared);
        for k in 1..count {
            let (earlier, later) = pairs.split_at_mut(k);
            merge(later[0].1, earlier[k - 1].1);
            let (earlier, later) = pairs.split_at_mut(count - k);
            merge(earlier[count - k - 1].0, later[0].0);
        }
        merge(&mut left, &entered);
        Ok(left)
    }

    #[inline(always)]
    fn fit_in_sequence(
        &self,
        cx: Context<'_>,
        Worker { adder, sweep, stack, growing, whole }: &mut Worker<'a, S>,
        start: usize,
        lasts: Range<usize>,
        shared: &Sums<S>,
    ) -> Result<()> {
        let length = shared.len();
        let earliest = self.reach.first(start, lasts.start);
        let mut first = self.reach.first(start, lasts.end - 1);
        stack.clear();
        reserve(stack, lasts.len().min(first - earliest + 1) * length)?;
        stack.extend_from_slice(shared);
        for last in lasts.clone().rev() {
            let leaving = self.reach.first(start, last)..first;
            if leaving.is_empty() {
                continue;
            }
            let top = stack.len();
            stack.extend_from_within(top - length..);
            first = leaving.start;
            if leaving.len() > MOST_IN_SEQUENCE {
                adder.sum(cx, leaving, whole)?;
                merge(&mut stack[top..], whole);
                continue;
            }
            cx.check()?;
            for position in leaving.rev() {
                adder.add_last(earliest..position + 1, &mut stack[top..])?;
            }
        }
        let mut top = stack.len() - length;
        growing.fill(Twofold::of(self.zero));
        for last in lasts.clone() {
            let next = self.reach.first(start, last);
            (top, first) = (if next > first { top - length } else { top }, next);
            adder.add_first(last..lasts.end, growing)?;
            for ((whole, &before), &after) in whole.iter_mut().zip(&stack[top..]).zip(&*growing) {
                *whole = before.plus(after);
            }
            let (slot, rows) = (self.table.grouping.row(last), sums::count(whole));
            if rows < self.min_rows {
                self.results.leave_unfitted(slot, rows);
            } else {
                sweep.push(cx, Member { positions: first..last + 1, slot }, whole, &adder.shift)?;
            }
        }
        Ok(())
    }
}
