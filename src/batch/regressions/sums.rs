//! The sums of products of some rows, in double-double precision.
//!
//! A row is `z = (1, x, y)`, less a *shift*, which is subtracted exactly. Its sums are the upper
//! triangle of `Σ w z zᵀ`, and `Σ |z|`. The latter counts the rows, and tells a column that equals its
//! shift from one whose squares underflow. Here the lanes of a register hold neighbouring columns.

use std::ops::Range;

use pulp::Simd;

use super::table::Table;
use crate::base::{Context, Result, grain, pieces};
use crate::kernels::{Pack, Twofold, collect, reserve, zeros};

/// Rows that are read at once have about this many entries.
const BLOCK_ENTRIES: usize = 1024;
/// Rows that one thread sums have about this many products, or are at most `MOST_IN_SEQUENCE`. More
/// would gather rounding errors that could pass for rank.
const PRODUCTS_OF_A_PIECE: usize = 1 << 22;
pub(super) const MOST_IN_SEQUENCE: usize = 2048;

/// First `Σ |z|`, and then each row of the triangle, from the register that holds its diagonal on.
pub(super) type Sums<S> = [Twofold<S>];

/// The length of [`Sums`] for rows of `width` entries.
pub(super) fn length<S: Simd>(width: usize) -> usize {
    let packs = width.div_ceil(S::F64_LANES);
    packs + (0..width).map(|i| packs - i / S::F64_LANES).sum::<usize>()
}

/// So many sums of no rows, end to end.
pub(super) fn empty<S: Simd>(zero: Pack<S>, width: usize, count: usize) -> Result<Vec<Twofold<S>>> {
    collect(std::iter::repeat_n(Twofold::of(zero), count.saturating_mul(length::<S>(width))))
}

#[inline(always)]
pub(super) fn count<S: Simd>(sums: &Sums<S>) -> usize {
    sums[0].high.lane(0) as usize
}

/// Adds the sums of other rows, about the same shift.
#[inline(always)]
pub(super) fn merge<S: Simd>(sums: &mut Sums<S>, other: &Sums<S>) {
    sums[0].high.vectorized(
        #[inline(always)]
        || {
            for (sum, &other) in sums.iter_mut().zip(other) {
                *sum = sum.plus(other).normalised();
            }
        },
    );
}

/// Reads rows, and adds them to sums.
pub(super) struct Adder<'a, S: Simd> {
    zero: Pack<S>,
    table: &'a Table<'a>,
    /// The entries of `z`, and the same rounded up to whole registers.
    width: usize,
    stride: usize,
    /// The row at which the sums are centred, with zero for the constant.
    pub shift: Vec<f64>,
    /// The positions that have been read, the most of those, their rows, and their entries.
    block: Range<usize>,
    block_rows: usize,
    rows: Vec<usize>,
    entries: Vec<f64>,
    /// The row that is being added, without and with its weight.
    shifted: Vec<Twofold<S>>,
    weighted: Vec<Twofold<S>>,
}

impl<'a, S: Simd> Adder<'a, S> {
    pub fn new(zero: Pack<S>, table: &'a Table<'a>) -> Result<Self> {
        let width = table.columns() + 2;
        let stride = width.next_multiple_of(S::F64_LANES);
        let row = || collect(std::iter::repeat_n(Twofold::of(zero), stride / S::F64_LANES));
        let (shift, shifted, weighted) = (zeros(stride)?, row()?, row()?);
        let block_rows = (BLOCK_ENTRIES / stride).max(16);
        let (block, rows, entries) = (0..0, Vec::new(), Vec::new());
        Ok(Self {
            zero,
            table,
            width,
            stride,
            shift,
            block,
            block_rows,
            rows,
            entries,
            shifted,
            weighted,
        })
    }

    /// Shifts by the row at a `position`, which must be among those of each fit that follows.
    pub fn centre_at(&mut self, position: usize) -> Result<()> {
        self.table.gather(&[self.table.grouping.row(position)], &mut self.shift[1..], 0)
    }

    /// Another for the same shift.
    pub fn fork(&self) -> Result<Self> {
        let mut other = Self::new(self.zero, self.table)?;
        other.shift.copy_from_slice(&self.shift);
        Ok(other)
    }

    fn read(&mut self, block: Range<usize>) -> Result<()> {
        let (had, needed) = (self.entries.len(), block.len() * self.stride);
        if had < needed {
            reserve(&mut self.entries, needed - had)?;
            self.entries.resize(needed, 0.0);
            self.entries.iter_mut().step_by(self.stride).for_each(|constant| *constant = 1.0);
        }
        self.rows.clear();
        self.rows.extend(block.clone().map(|position| self.table.grouping.row(position)));
        self.block = block;
        self.table.gather(&self.rows, &mut self.entries[1..], self.stride)
    }

    /// Adds the row at the first of the positions `ahead`. The others will be asked for next.
    #[inline(always)]
    pub fn add_first(&mut self, ahead: Range<usize>, sums: &mut Sums<S>) -> Result<()> {
        if !self.block.contains(&ahead.start) {
            self.read(ahead.start..ahead.end.min(ahead.start + self.block_rows))?;
        }
        self.table.prefetch(ahead.start + self.block_rows);
        self.add(ahead.start, sums);
        Ok(())
    }

    /// The same for the last of them.
    #[inline(always)]
    pub fn add_last(&mut self, ahead: Range<usize>, sums: &mut Sums<S>) -> Result<()> {
        if !self.block.contains(&(ahead.end - 1)) {
            self.read(ahead.end.saturating_sub(self.block_rows).max(ahead.start)..ahead.end)?;
        }
        self.add(ahead.end - 1, sums);
        Ok(())
    }

    #[inline(always)]
    fn add(&mut self, position: usize, sums: &mut Sums<S>) {
        let (k, lanes, zero) = (position - self.block.start, S::F64_LANES, self.zero);
        if !self.table.uses_row(self.rows[k]) {
            return;
        }
        let (sizes, mut products) = sums.split_at_mut(self.shifted.len());
        let entries = self.entries[k * self.stride..].chunks_exact(lanes);
        for (((shifted, size), entries), shift) in
            self.shifted.iter_mut().zip(sizes).zip(entries).zip(self.shift.chunks_exact(lanes))
        {
            *shifted = Twofold::difference(zero.load(entries), zero.load(shift));
            size.high = size.high + shifted.high.abs();
        }
        let mut left = &self.shifted;
        if let Some(weights) = &self.table.model.weights {
            let weight = Twofold::of(zero.all(weights[self.rows[k]]));
            for (weighted, shifted) in self.weighted.iter_mut().zip(&self.shifted) {
                *weighted = shifted.times(weight);
            }
            left = &self.weighted;
        }
        for i in 0..self.width {
            let (factor, right) = (left[i / lanes].spread(i % lanes), &self.shifted[i / lanes..]);
            let (line, rest) = products.split_at_mut(right.len());
            for (sum, &entry) in line.iter_mut().zip(right) {
                *sum = sum.plus(factor.times(entry)).normalised();
            }
            products = rest;
        }
    }

    /// Sets `sums` to those of the rows at some `positions`. Many rows are shared among the threads.
    pub fn sum(
        &mut self,
        cx: Context<'_>,
        positions: Range<usize>,
        sums: &mut Sums<S>,
    ) -> Result<()> {
        let (zero, width) = (self.zero, self.width);
        let piece = (PRODUCTS_OF_A_PIECE / (width * width)).clamp(16, MOST_IN_SEQUENCE);
        if positions.len() <= piece {
            return self.sum_in_sequence(positions, sums);
        }
        let of_piece = |_: Context<'_>, positions: Range<usize>| {
            let mut sums = empty(zero, width, 1)?;
            self.fork()?.sum_in_sequence(positions, &mut sums).map(|()| sums)
        };
        let total =
            cx.reduce(positions, grain(piece, cost(width)), &of_piece, &|_, mut a, b| {
                merge(&mut a, &b);
                Ok(a)
            })?;
        sums.copy_from_slice(&total);
        Ok(())
    }

    fn sum_in_sequence(&mut self, positions: Range<usize>, sums: &mut Sums<S>) -> Result<()> {
        self.zero.vectorized(
            #[inline(always)]
            || {
                sums.fill(Twofold::of(self.zero));
                for block in pieces(positions, self.block_rows) {
                    self.read(block.clone())?;
                    for position in block {
                        self.table.prefetch(position + self.block_rows);
                        self.add(position, sums);
                    }
                }
                Ok(())
            },
        )
    }
}

/// About as many plain multiply-adds take as long as adding a row of `width` entries.
pub(super) fn cost(width: usize) -> usize {
    (8 * width).saturating_mul(width)
}
