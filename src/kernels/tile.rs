//! A product of packed factors, cut into the tiles that registers hold.
//!
//! A tile is three panels by [`width`] columns: 12 of the 16 AVX2 registers, 24 of the 32 of AVX-512
//! or NEON.

use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::packing::{Packed, width};
use super::registers::Tile;
use super::simd::{dispatch, prefetch};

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
    /// Where the later lines start, the last first, if no stride leads to them.
    later: Vec<*const u8>,
    per_tile: usize,
}

impl Ahead {
    pub const NOTHING: Self = Self::new(std::ptr::null(), 0, 0, 0);

    /// `lines` runs of `length` bytes, `stride` bytes apart.
    pub const fn new(line: *const u8, length: usize, stride: isize, lines: usize) -> Self {
        Self { line, offset: 0, length, stride, lines, later: Vec::new(), per_tile: 0 }
    }

    /// A run of `length` bytes from each of the `starts`.
    pub fn of_lines(mut starts: Vec<*const u8>, length: usize) -> Self {
        let lines = starts.len();
        let first = starts.pop().unwrap_or(std::ptr::null());
        Self { later: starts, ..Self::new(first, length, 0, lines) }
    }

    pub fn spread_over(mut self, tiles: usize) -> Self {
        self.per_tile = (self.lines * self.length.div_ceil(64)).div_ceil(tiles.max(1));
        self
    }

    /// Asks for the share of one tile. Asked for at once, many lines would stall the processor. So
    /// those of a long run are left to a tile that can fetch `capacity` of them, from the address given.
    #[inline(always)]
    fn fetch(&mut self, capacity: usize) -> Option<*const u8> {
        let is_long = self.lines == 1 && self.per_tile >= 8 && capacity > 0;
        let left_over = if is_long { self.per_tile.min(capacity) } else { 0 };
        for _ in left_over..self.per_tile {
            if self.lines == 0 {
                return None;
            }
            prefetch(self.line.wrapping_add(self.offset));
            self.advance(1);
        }
        let window = self.line.wrapping_add(self.offset);
        (is_long && self.lines > 0).then(|| self.advance(left_over)).map(|()| window)
    }

    #[inline(always)]
    fn advance(&mut self, cache_lines: usize) {
        self.offset += 64 * cache_lines;
        if self.offset >= self.length {
            let next = self.later.pop().unwrap_or(self.line.wrapping_offset(self.stride));
            (self.line, self.offset) = (next, 0);
            self.lines -= 1;
        }
    }
}

/// `out += sign * left * right`, for an `out` with contiguous columns. Each entry of the factors
/// holds so many `TERMS` of the sum: see [`Panels`](super::Panels).
pub(crate) struct Product<'a, const TERMS: usize> {
    pub out: MatMut<'a, f64>,
    pub sign: f64,
    pub left: Packed<'a>,
    pub right: Right<'a>,
    /// If set, `out` starts on the diagonal of a symmetric matrix, and panels below it are skipped.
    pub upper_only: bool,
    pub ahead: &'a mut Ahead,
}

impl<const TERMS: usize> Product<'_, TERMS> {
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
        let capacity = if matches!(self.right, Right::Packed(_)) { depth * W / 8 } else { 0 };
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
                let lead = self.ahead.fetch(capacity).map_or(lead, |window| {
                    window.addr().wrapping_sub(right[0].addr()) as isize / 8
                });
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
                    Tile::<W, TERMS> { left, right, step, depth, lead, sign: self.sign, out };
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

impl<const TERMS: usize> WithSimd for Product<'_, TERMS> {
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
