//! The rows of a group of members, and the passes over them.

use std::ops::Range;

use pulp::Simd;

use super::filled;
use crate::base::{EPS, Missing, Result};
use crate::batch::{Stack, Task};
use crate::kernels::{Members, Pack};

/// The Gram matrix is summed in tiles of so many rows and columns, over rows that stay in cache.
const TILE: [usize; 2] = [2, 4];
const CACHED_ENTRIES: usize = 768;

/// A row has the `columns` of `X`, any constant, `p` targets and zeros up to `width`, and then its weight.
/// The entries are scaled by the power of two nearest to the weight's root, which is exact, and the
/// weight is what is left to apply.
pub(super) struct Rows<'a, S: Simd> {
    stack: &'a Stack<'a>,
    /// Turned, for the inverse of a wide matrix.
    x: Members<'a>,
    pub m: usize,
    pub columns: usize,
    /// With the constant.
    pub n: usize,
    pub p: usize,
    pub width: usize,
    pub entries: Vec<Pack<S>>,
    /// What has been subtracted from each column.
    pub shift: Vec<Pack<S>>,
    /// The rows that have weight.
    pub count: Pack<S>,
}

impl<'a, S: Simd> Rows<'a, S> {
    #[inline(always)]
    pub fn new(zero: Pack<S>, stack: &'a Stack<'a>) -> Result<Self> {
        let is_wide = stack.x.shape()[0] < stack.x.shape()[1];
        let x = if is_wide && matches!(stack.task, Task::Pinv(_)) {
            stack.x.transpose()
        } else {
            stack.x.clone()
        };
        let ([m, columns], p) = (x.shape(), stack.y.shape()[1]);
        let n = columns + usize::from(stack.model().intercept);
        let width = (n + p).next_multiple_of(TILE[1]);
        let (entries, shift) = (filled(zero, m * (width + 1))?, filled(zero, width)?);
        Ok(Self { stack, x, m, columns, n, p, width, entries, shift, count: zero.all(m as f64) })
    }

    /// The flag is down where a weight is wrong, or a dropped row has an infinity.
    #[inline(always)]
    pub fn load(&mut self, members: &Range<usize>) -> Pack<S> {
        let Self { n, p, width, columns, .. } = *self;
        let (model, one, zero) = (self.stack.model(), self.count.all(1.0), self.count.all(0.0));
        self.x.gather(members, &mut self.entries, width + 1);
        if p > 0 {
            self.stack.y.gather(members, &mut self.entries[n..], width + 1);
        }
        let (drops, weights) = (model.missing == Missing::Drop, self.stack.weights.as_ref());
        if !(drops || model.intercept || weights.is_some()) {
            return one;
        }
        if let Some(weights) = weights {
            weights.gather(members, &mut self.entries[width..], width + 1);
        }
        let (mut least, mut largest, mut count) = (zero, zero, zero);
        for row in self.entries.chunks_exact_mut(width + 1) {
            row[columns..n].fill(one);
            let mut weight = if weights.is_some() { row[width] } else { one };
            least = weight.if_below(least, weight, least);
            // A weight that is NaN, and no gap, counts as negative.
            least =
                if drops { least } else { zero.all(-1.0).if_below(weight, least, zero.all(-1.0)) };
            if drops {
                // The sum keeps a NaN, and the maximum passes over it.
                let (mut sum, mut most) = (weight.abs(), zero.max(weight));
                for entry in &row[..n + p] {
                    (sum, most) = (sum + entry.abs(), most.max(entry.abs()));
                }
                (weight, largest) = (weight.and_below(zero.all(-1.0), sum), largest.max(most));
            }
            (row[width], count) = (weight, count + one.and_below(zero, weight));
        }
        self.count = count;
        for j in (0..columns).chain(n..n + p).filter(|_| model.intercept) {
            self.shift[j] = self.shift_of(j);
        }
        // Unless gaps are dropped, a NaN has to show even where it has no weight.
        let no_weight = zero.all(if drops { 0.0 } else { -1.0 });
        for row in self.entries.chunks_exact_mut(width + 1) {
            let mut root = row[width];
            if weights.is_some() {
                // Veltkamp's splitting, down to one bit.
                let exact = root.sqrt();
                let split = exact * zero.all(1.0 / EPS + 1.0);
                root = split - (split - exact);
                row[width] = root.choose(row[width] / root / root, zero);
            }
            for (entry, &shift) in row[..n + p].iter_mut().zip(&self.shift) {
                *entry = ((*entry - shift) * root).and_below(no_weight, root);
            }
        }
        least.if_below(zero, zero, one).and_below(largest, zero.all(f64::INFINITY))
    }

    /// The first entry that has weight, if all others are so near it that subtracting it is exact.
    #[inline(always)]
    fn shift_of(&self, j: usize) -> Pack<S> {
        let zero = self.count.all(0.0);
        let (mut first, mut is_set, mut is_near) = (zero, zero, zero.all(1.0));
        for row in self.entries.chunks_exact(self.width + 1) {
            let (entry, weight) = (row[j], row[self.width]);
            (first, is_set) = (is_set.choose(first, entry), is_set + weight);
            let stays = is_near.and_below((entry - first).abs(), first.abs() * zero.all(0.5));
            is_near = weight.choose(stays, is_near);
            if !is_near.any() {
                break;
            }
        }
        is_near.choose(first, zero)
    }

    /// The upper triangle for the first `size` columns, by rows of `width`.
    #[inline(always)]
    pub fn gram(&self, gram: &mut [Pack<S>], size: usize) {
        let (width, zero) = (self.width, self.count.all(0.0));
        let is_weighted = self.stack.weights.is_some();
        gram.fill(zero);
        for rows in self.entries.chunks(CACHED_ENTRIES / width * (width + 1)) {
            for i in (0..size.min(self.n + self.p)).step_by(TILE[0]) {
                for j in (i / TILE[1] * TILE[1]..size).step_by(TILE[1]) {
                    let mut sums = [[zero; TILE[1]]; TILE[0]];
                    for row in rows.chunks_exact(width + 1) {
                        let (left, right) = (&row[i..i + TILE[0]], &row[j..j + TILE[1]]);
                        for k in 0..TILE[0] {
                            let left = if is_weighted { left[k] * row[width] } else { left[k] };
                            for l in 0..TILE[1] {
                                sums[k][l] = sums[k][l].plus(left, right[l]);
                            }
                        }
                    }
                    for (k, sums) in sums.iter().enumerate() {
                        for (entry, &sum) in gram[(i + k) * width + j..].iter_mut().zip(sums) {
                            *entry = *entry + sum;
                        }
                    }
                }
            }
        }
    }

    /// Adds `Aᵀ (A w - y)` for the column `target` to `sums` in extra precision, and returns `‖A w - y‖²`.
    /// `start` is several times as large as any sum over a row can be.
    #[inline(always)]
    pub fn add_gradient(
        &self,
        target: usize,
        w: &[Pack<S>],
        start: Pack<S>,
        sums: &mut [[Pack<S>; 2]],
    ) -> Pack<S> {
        let (stride, mut rss) = (self.width + 1, start.all(0.0));
        let mut groups = self.entries.chunks_exact(4 * stride);
        for rows in &mut groups {
            rss = rss + self.add_rows::<4>(rows, target, w, start, sums);
        }
        for row in groups.remainder().chunks_exact(stride) {
            rss = rss + self.add_rows::<1>(row, target, w, start, sums);
        }
        rss
    }

    #[inline(always)]
    fn add_rows<const N: usize>(
        &self,
        entries: &[Pack<S>],
        target: usize,
        w: &[Pack<S>],
        start: Pack<S>,
        sums: &mut [[Pack<S>; 2]],
    ) -> Pack<S> {
        let (n, mut rss) = (w.len(), start.all(0.0));
        let (mut rows, mut r, sums) = ([&entries[..n]; N], [[start; 2]; N], &mut sums[..n]);
        for k in 0..N {
            let row = &entries[k * (self.width + 1)..];
            let high = start - row[target];
            (rows[k], r[k]) = (&row[..n], [high, (start - high) - row[target]]);
        }
        for (j, &w) in w.iter().enumerate() {
            for k in 0..N {
                r[k] = Pack::add_exactly(r[k], rows[k][j], w);
            }
        }
        for (k, [high, low]) in r.iter_mut().enumerate() {
            *high = *high - start;
            let unweighted = *high + *low;
            if self.stack.weights.is_some() {
                let weight = entries[k * (self.width + 1) + self.width];
                [*high, *low] = Pack::add_exactly([start.all(0.0), *low * weight], *high, weight);
            }
            rss = rss.plus(unweighted, *high + *low);
        }
        for (j, slot) in sums.iter_mut().enumerate() {
            let mut sum = *slot;
            for k in 0..N {
                sum = Pack::add_exactly(sum, rows[k][j], r[k][0]);
                sum[1] = sum[1].plus(rows[k][j], r[k][1]);
            }
            *slot = sum;
        }
        rss
    }

    /// Writes out the entries of a `lane`, which have become those of the inverse, row by row of that.
    #[inline(always)]
    pub fn scatter(&self, lane: usize, out: &mut [f64]) {
        let [down, across] =
            if self.x.shape() == self.stack.x.shape() { [1, self.m] } else { [self.n, 1] };
        for (i, row) in self.entries.chunks_exact(self.width + 1).enumerate() {
            for (j, entry) in row[..self.n].iter().enumerate() {
                out[i * down + j * across] = entry.lane(lane);
            }
        }
    }
}
