//! What earlier supernodes subtract from the block of a later one.

use std::array::from_fn;
use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::pattern::SCATTER_COST;
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::kernels::{
    Fusion, Scratch, adjoint, column, column_mut, fused, gemm, keep_rolled, plain, reserve,
};
use crate::linalg::subtract_gram;

/// Up to so many rows, a source's products measure faster in the tiles below than by `gemm`.
const LOW: usize = 32;
/// The most rows that are spread out to the width of the block at a time.
const PANEL: usize = 192;

/// The columns of an earlier supernode from the first that lies in the present one.
#[derive(Clone, Copy)]
pub(super) struct Source<'a, T> {
    values: &'a [T],
    height: usize,
    places: &'a [u32],
    /// So many of them are the present supernode's own.
    inside: usize,
}

/// Subtracts the products of the `sources` from a `block` of `k` rows, in which place `j` of the
/// factor is column `local[j]`. Its entries below the diagonal are never read.
pub(super) fn subtract_all<'a, T: Scalar>(
    cx: Context<'_>,
    sources: impl ExactSizeIterator<Item = Source<'a, T>>,
    local: &[u32],
    block: &mut [T],
    k: usize,
) -> Result<()> {
    let width = block.len() / k;
    if k * width < 1 << 12 {
        return { sources }.try_for_each(|from| from.subtract(cx, local, 0..width, block, k));
    }
    // A source that reaches most of the block is quicker with its zeros than scattered.
    let (mut full, mut scattered) = (Vec::new(), Vec::new());
    for from in sources {
        let is_full = k >= 16 && from.height * k * (width - k / 2) < from.work();
        let list = if is_full { &mut full } else { &mut scattered };
        reserve(list, 1)?;
        list.push(from);
    }
    subtract_full(cx, &full, local, MatMut::from_column_major_slice_mut(block, k, width))?;
    let work: usize = scattered.iter().map(Source::work).sum();
    // A run of columns stays in cache while every source adds to it.
    let length =
        if work < 1 << 19 { width } else { ((1 << 17) / k).max(48).min(width.div_ceil(2) + 8) };
    let mut runs: Vec<_> = pieces(0..width, length).zip(block.chunks_mut(length * k)).collect();
    let cut = grain(1, work / runs.len());
    cx.for_each(&mut runs[..], cut, &|cx, runs| {
        runs.iter_mut().try_for_each(|(run, out)| {
            let cx = cx.sequential();
            scattered.iter().try_for_each(|from| from.subtract(cx, local, run.clone(), out, k))
        })
    })
}

/// Stacks the rows of the `sources`, each in the columns of the block, and subtracts their products.
fn subtract_full<T: Scalar>(
    cx: Context<'_>,
    sources: &[Source<'_, T>],
    local: &[u32],
    block: MatMut<'_, T>,
) -> Result<()> {
    let (k, width) = block.shape();
    let (mut diagonal, mut right) = block.split_at_col_mut(k);
    let (mut room, mut sources, mut used) = (Scratch::default(), sources, 0);
    for some in pieces(0..sources.iter().map(|from| from.height).sum(), PANEL) {
        let (mut panel, mut filled) = (room.matrix(some.len(), width)?, 0);
        panel.fill(T::ZERO);
        while filled < some.len() {
            let from = sources[0];
            let count = (from.height - used).min(some.len() - filled);
            for (&j, values) in from.places.iter().zip(from.values.chunks_exact(from.height)) {
                let out = &mut column_mut(panel.rb_mut(), local[j as usize] as usize)[filled..];
                out.iter_mut().zip(&values[used..used + count]).for_each(|(out, &x)| *out = x);
            }
            (filled, used) = (filled + count, (used + count) % from.height);
            sources = &sources[usize::from(used == 0)..];
        }
        let (own, beyond) = panel.rb().split_at_col(k);
        subtract_gram(cx, diagonal.rb_mut(), own)?;
        gemm(cx, right.rb_mut(), -1.0, adjoint(own), plain(beyond))?;
    }
    Ok(())
}

impl<'a, T: Scalar> Source<'a, T> {
    /// For a supernode whose own places lie before `end`.
    pub fn new(values: &'a [T], height: usize, places: &'a [u32], end: usize) -> Self {
        Self { values, height, places, inside: places.partition_point(|&j| (j as usize) < end) }
    }

    fn work(&self) -> usize {
        (self.height + SCATTER_COST) * self.inside * (self.places.len() - self.inside / 2)
    }

    /// From a `run` of the block's columns, which are `out`.
    fn subtract(
        &self,
        cx: Context<'_>,
        local: &[u32],
        run: Range<usize>,
        out: &mut [T],
        k: usize,
    ) -> Result<()> {
        let at = |j: &u32| local[*j as usize] as usize;
        let is_whole = run.start == 0 && self.places.last().is_some_and(|j| at(j) < run.end);
        let [from, to] = match is_whole {
            true => [0, self.places.len()],
            false => [run.start, run.end].map(|end| self.places.partition_point(|j| at(j) < end)),
        };
        let rows = &self.places[..self.inside.min(to)];
        if from == to {
            return Ok(());
        }
        if self.height <= LOW {
            let mut out = Out { values: out, k, first: run.start, local };
            fused(
                #[inline(always)]
                |fusion| {
                    for some in pieces(0..rows.len(), 8) {
                        let cols = from.max(some.start)..to;
                        match (some.len(), self.height) {
                            (1, _) => self.tiles::<1, LOW>(fusion, some, cols, &mut out),
                            (..=4, 1) => self.tiles::<4, 1>(fusion, some, cols, &mut out),
                            (..=4, _) => self.tiles::<4, LOW>(fusion, some, cols, &mut out),
                            (_, 1) => self.tiles::<8, 1>(fusion, some, cols, &mut out),
                            _ => self.tiles::<8, LOW>(fusion, some, cols, &mut out),
                        }
                    }
                },
            );
            return cx.check();
        }
        let block = MatRef::from_column_major_slice(self.values, self.height, self.places.len());
        let mut room = Scratch::default();
        let mut sums = room.matrix(rows.len(), to - from)?;
        sums.fill(T::ZERO);
        let (left, right) = (block.subcols(0, rows.len()), block.subcols(from, to - from));
        gemm(cx, sums.rb_mut(), 1.0, adjoint(left), plain(right))?;
        let first = self.places[0] as usize - at(&self.places[0]);
        for (c, j) in self.places[from..to].iter().enumerate() {
            let out = &mut out[(at(j) - run.start) * k..][..k];
            let sums = rows.iter().zip(column(sums.rb(), c));
            sums.for_each(|(&i, &sum)| out[i as usize - first] -= sum);
        }
        Ok(())
    }

    /// Subtracts the products of up to `W` of its columns, which are `rows` of the block, with its `cols`.
    /// It has at `MOST` so many rows.
    #[inline(always)]
    fn tiles<const W: usize, const MOST: usize>(
        &self,
        fusion: Fusion,
        rows: Range<usize>,
        cols: Range<usize>,
        out: &mut Out<'_, T>,
    ) {
        let (height, places) = (self.height.clamp(1, MOST), &self.places[rows.clone()]);
        // Rows that are missing repeat the last, and subtract zeros.
        let targets: [usize; W] =
            from_fn(|w| out.local[places[w.min(places.len() - 1)] as usize] as usize);
        let is_run = places.len() == W && targets[W - 1] - targets[0] == W - 1;
        let (mut room, own) = ([[T::ZERO; W]; MOST], &self.values[rows.start * height..]);
        let left = &mut room[..height];
        for w in 0..places.len() {
            for (left, value) in left.iter_mut().zip(&own[w * height..]) {
                keep_rolled();
                left[w] = value.conj();
            }
        }
        let (groups, rest) = self.places[cols.clone()].as_chunks::<4>();
        let mut values = &self.values[cols.start * height..];
        for group in groups {
            let sums = products::<T, W, 4>(fusion, left, values);
            for g in 0..4 {
                out.subtract(group[g], &targets, is_run, sums[g]);
            }
            values = &values[4 * height..];
        }
        for &j in rest {
            out.subtract(j, &targets, is_run, products::<T, W, 1>(fusion, left, values)[0]);
            values = &values[height..];
        }
    }
}

/// The columns of a block of `k` rows, from the `first` on.
struct Out<'a, T> {
    values: &'a mut [T],
    k: usize,
    first: usize,
    local: &'a [u32],
}

impl<T: Scalar> Out<'_, T> {
    /// From some `rows` of the column of a `place`. Those of a run are consecutive.
    #[inline(always)]
    fn subtract<const W: usize>(
        &mut self,
        place: u32,
        rows: &[usize; W],
        is_run: bool,
        sums: [T; W],
    ) {
        let column =
            &mut self.values[(self.local[place as usize] as usize - self.first) * self.k..];
        if is_run {
            let run = &mut column[rows[0]..][..W];
            let changed: [T; W] = from_fn(|w| run[w] - sums[w]);
            run.copy_from_slice(&changed);
        } else {
            for w in 0..W {
                column[rows[w]] -= sums[w];
            }
        }
    }
}

/// The sums of the rows of `left`, weighted by each of the first `G` of some `columns` as long as it.
#[inline(always)]
fn products<T: Scalar, const W: usize, const G: usize>(
    fusion: Fusion,
    left: &[[T; W]],
    columns: &[T],
) -> [[T; W]; G] {
    let columns: [&[T]; G] = from_fn(|g| &columns[g * left.len()..][..left.len()]);
    let mut sums = [[T::ZERO; W]; G];
    for (p, left) in left.iter().enumerate() {
        for g in 0..G {
            sums[g] = fusion.add(sums[g], columns[g][p], left);
        }
    }
    sums
}
