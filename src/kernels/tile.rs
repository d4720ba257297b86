//! The register tile behind every matrix product, and the packed layout that feeds it.
//!
//! A packed operand is a row of panels. A panel holds [`width`] *lanes* (rows of the left factor,
//! or columns of the right one) for each index of the sum, so that the tile reads it front to back.
//! A tile is three panels by `width` columns: 12 of the 16 AVX2 registers, 24 of the 32 of AVX-512
//! or NEON.

use faer::{MatMut, MatRef, RowRef};
use pulp::{Simd, WithSimd};

use super::mat::Scratch;
use super::pairs::put_pairs;
use super::registers::Tile;
use super::simd::{dispatch, lanes, prefetch, vectorized};
use crate::base::{Result, Stored};

pub(crate) fn width() -> usize {
    lanes().max(4)
}

/// Packed panels. Lanes that are never put hold stale numbers, whose products nobody reads.
pub(crate) struct Panels<'a> {
    data: &'a mut [f64],
    lanes: usize,
    pub depth: usize,
    width: usize,
}

impl<'a> Panels<'a> {
    pub fn new(scratch: &'a mut Scratch, lanes: usize, depth: usize) -> Result<Self> {
        let width = width();
        let data = scratch.take(lanes.next_multiple_of(width) * depth)?;
        // Stale numbers could be subnormal, which is slow.
        data[lanes / width * width * depth..].fill(0.0);
        Ok(Self { data, lanes, depth, width })
    }

    /// Puts `sign` times row `i` of `source` into lane `first + i * step`.
    pub fn put(&mut self, first: usize, step: usize, sign: f64, source: MatRef<'_, f64>) {
        let count = source.nrows();
        assert!(source.ncols() == self.depth);
        assert!(count == 0 || first + (count - 1) * step < self.lanes);
        let mut whole = 0..0;
        if step == 1 && sign == 1.0 {
            let start = (first.next_multiple_of(self.width) - first).min(count);
            whole = start..start + (count - start) / self.width * self.width;
            let panels = &mut self.data[(first + start) * self.depth..];
            let source = source.subrows(start, whole.len());
            match self.width {
                4 => put_panels::<4>(panels, source),
                _ => put_panels::<8>(panels, source),
            }
        }
        for i in (0..whole.start).chain(whole.end..count) {
            let lane = first + i * step;
            let panel = &mut self.data[lane / self.width * self.width * self.depth..];
            match self.width {
                4 => put_lane::<4>(panel, lane % 4, sign, source.row(i)),
                _ => put_lane::<8>(panel, lane % 8, sign, source.row(i)),
            }
        }
    }

    /// Rounds `source` to single precision, and puts two neighbours of its row `i` into each entry of
    /// lane `first + i`. Products then take half the time.
    pub fn put_pairs<E: Stored>(&mut self, first: usize, source: MatRef<'_, E>) {
        assert!(source.ncols().div_ceil(2) == self.depth && first + source.nrows() <= self.lanes);
        match self.width {
            4 => put_pairs::<E, 4>(self.data, first, source),
            _ => put_pairs::<E, 8>(self.data, first, source),
        }
    }

    /// The lanes from `first`, a multiple of the width, on.
    pub fn from(&self, first: usize) -> Packed<'_> {
        assert!(first.is_multiple_of(self.width));
        Packed { data: &self.data[first * self.depth..], depth: self.depth }
    }
}

fn put_lane<const W: usize>(panel: &mut [f64], lane: usize, sign: f64, source: RowRef<'_, f64>) {
    let (start, across) = (source.as_ptr(), source.col_stride());
    for (k, slot) in panel.as_chunks_mut::<W>().0[..source.ncols()].iter_mut().enumerate() {
        // SAFETY: index `k` lies within `source`.
        slot[lane] = sign * unsafe { *start.offset(k as isize * across) };
    }
}

fn put_panels<const W: usize>(panels: &mut [f64], source: MatRef<'_, f64>) {
    let (count, depth) = (source.nrows() / W, source.ncols());
    let panels = &mut panels.as_chunks_mut::<W>().0[..count * depth];
    let (start, down, across) = (source.as_ptr(), source.row_stride(), source.col_stride());
    let at = move |lane: usize, k: usize| {
        start.wrapping_offset(lane as isize * down + k as isize * across)
    };
    vectorized(
        #[inline(always)]
        move || {
            // Locals cannot alias the panels, so they stay in registers.
            let (at, count, depth, panels) = (at, count, depth, panels);
            if down == 1 {
                // Short runs of the sum keep both the reads and the writes within a few pages.
                for run in crate::base::context::pieces(0..depth, 16) {
                    for p in 0..count {
                        for (slot, k) in
                            panels[p * depth..][run.clone()].iter_mut().zip(run.clone())
                        {
                            // SAFETY: these W contiguous entries lie within `source`.
                            *slot = unsafe { at(p * W, k).cast::<[f64; W]>().read() };
                        }
                    }
                }
                return;
            }
            for p in 0..count {
                let (slots, mut done) = (&mut panels[p * depth..][..depth], 0);
                if across == 1 {
                    // Whole squares, which the compiler turns with shuffles.
                    for square in slots.as_chunks_mut::<W>().0 {
                        // SAFETY: these W contiguous entries of each lane lie within `source`.
                        let lanes: [[f64; W]; W] = std::array::from_fn(|i| unsafe {
                            at(p * W + i, done).cast::<[f64; W]>().read()
                        });
                        *square = std::array::from_fn(|k| std::array::from_fn(|i| lanes[i][k]));
                        done += W;
                    }
                }
                for (k, slot) in slots.iter_mut().enumerate().skip(done) {
                    // SAFETY: lane `p * W + i` and index `k` lie within `source`.
                    *slot = std::array::from_fn(|i| unsafe { *at(p * W + i, k) });
                }
            }
        },
    );
}

#[derive(Clone, Copy)]
pub(crate) struct Packed<'a> {
    data: &'a [f64],
    depth: usize,
}

/// The right factor of a product, which need not be packed.
#[derive(Clone, Copy)]
pub(crate) enum Right<'a> {
    Packed(Packed<'a>),
    InPlace(MatRef<'a, f64>),
}

/// Memory that will be wanted next, fetched a little at each tile so that it arrives unnoticed.
pub(crate) struct Ahead {
    line: *const u8,
    offset: usize,
    length: usize,
    stride: isize,
    lines: usize,
    per_tile: usize,
}

impl Ahead {
    pub const NOTHING: Self = Self::new(std::ptr::null(), 0, 0, 0);

    /// `lines` runs of `length` bytes, `stride` bytes apart.
    pub const fn new(line: *const u8, length: usize, stride: isize, lines: usize) -> Self {
        Self { line, offset: 0, length, stride, lines, per_tile: 0 }
    }

    pub fn spread_over(mut self, tiles: usize) -> Self {
        self.per_tile = (self.lines * self.length.div_ceil(64)).div_ceil(tiles.max(1));
        self
    }

    #[inline(always)]
    fn fetch(&mut self) {
        if self.lines == 0 {
            return;
        }
        prefetch(self.line.wrapping_add(self.offset));
        self.offset += 64;
        if self.offset >= self.length {
            (self.line, self.offset) = (self.line.wrapping_offset(self.stride), 0);
            self.lines -= 1;
        }
    }
}

/// `out += sign * left * right`, for an `out` with contiguous columns. `PAIRS` is for factors from
/// [`Panels::put_pairs`].
pub(crate) struct Product<'a, const PAIRS: bool> {
    pub out: MatMut<'a, f64>,
    pub sign: f64,
    pub left: Packed<'a>,
    pub right: Right<'a>,
    /// If set, `out` starts on the diagonal of a symmetric matrix, and panels below it are skipped.
    pub upper_only: bool,
    pub ahead: &'a mut Ahead,
}

impl<const PAIRS: bool> Product<'_, PAIRS> {
    pub fn run(self) {
        let (width, depth, (rows, cols)) = (width(), self.left.depth, self.out.shape());
        assert!(self.out.row_stride() == 1);
        assert!(self.left.data.len() >= rows.next_multiple_of(width) * depth);
        match self.right {
            Right::InPlace(right) => assert_eq!(right.shape(), (depth, cols)),
            Right::Packed(right) => {
                assert!(right.depth == depth);
                assert!(right.data.len() >= cols.next_multiple_of(width) * depth);
            }
        }
        dispatch(self);
    }

    /// `V1`, `V2` and `V3` are the vectors in one, two and three panels of width `W`.
    #[inline(always)]
    fn tiles<S: Simd, const W: usize, const V1: usize, const V2: usize, const V3: usize>(
        self,
        simd: S,
    ) {
        let ((rows, cols), depth) = (self.out.shape(), self.left.depth);
        // The processor follows neither many rows side by side nor the jump to the next columns.
        let lead = match self.right {
            Right::InPlace(right) if right.row_stride() == 1 => W as isize * right.col_stride(),
            Right::InPlace(_) => 24,
            Right::Packed(_) => (W * depth) as isize,
        };
        for j in (0..cols).step_by(W) {
            // Columns past the edge repeat the last one, and their sums are dropped.
            let (right, step): ([*const f64; W], isize) = match self.right {
                Right::Packed(right) => (
                    std::array::from_fn(|k| right.data.as_ptr().wrapping_add(j * depth + k)),
                    W as isize,
                ),
                Right::InPlace(right) => (
                    std::array::from_fn(|k| right.ptr_at(0, (j + k).min(cols - 1))),
                    right.row_stride(),
                ),
            };
            let rows = if self.upper_only { rows.min(j + W) } else { rows };
            let mut i = 0;
            while i < rows {
                // Four panels go as two and two: a lone one cannot hide the latency of its sums.
                let panels = match (rows - i).div_ceil(W) {
                    4 => 2,
                    left => left.min(3),
                };
                for _ in 0..self.ahead.per_tile {
                    self.ahead.fetch();
                }
                let (corner, across) = (self.out.ptr_at(i, j).cast_mut(), self.out.col_stride());
                let left = self.left.data[i * depth..][..panels * W * depth].as_ptr();
                let (height, breadth) = (self.out.nrows() - i, cols - j);
                for k in 0..W {
                    let column = corner.wrapping_offset(k as isize * across);
                    (0..=3 * W / 8)
                        .for_each(|line| prefetch(column.wrapping_add(8 * line + 3).cast()));
                }
                let mut edge = None;
                let out = match height >= panels * W && breadth >= W {
                    true => (corner, across),
                    false => (edge.insert([[[0.0; W]; 3]; W]).as_mut_ptr().cast(), 3 * W as isize),
                };
                let tile =
                    Tile::<W, PAIRS> { left, right, step, depth, lead, sign: self.sign, out };
                // SAFETY: the panels were sliced above, `run` checked the right factor, and the tile
                // lies within the exclusively borrowed result or is `edge`.
                unsafe {
                    match panels {
                        1 => tile.run::<S, V1>(simd),
                        2 => tile.run::<S, V2>(simd),
                        _ => tile.run::<S, V3>(simd),
                    }
                }
                if let Some(edge) = &edge {
                    for (k, sums) in edge.iter().enumerate().take(breadth) {
                        let sums = &sums.as_flattened()[..height.min(panels * W)];
                        for (row, sum) in sums.iter().enumerate() {
                            // SAFETY: the row and the column are within `out`, as just limited.
                            unsafe { *corner.offset(k as isize * across).add(row) += sum };
                        }
                    }
                }
                i += panels * W;
            }
        }
    }
}

impl<const PAIRS: bool> WithSimd for Product<'_, PAIRS> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        if const { S::F64_LANES == 8 } {
            self.tiles::<S, 8, 1, 2, 3>(simd);
        } else if const { S::F64_LANES == 4 } {
            self.tiles::<S, 4, 1, 2, 3>(simd);
        } else if const { S::F64_LANES == 2 } {
            self.tiles::<S, 4, 2, 4, 6>(simd);
        } else {
            self.tiles::<S, 4, 4, 8, 12>(simd);
        }
    }
}
