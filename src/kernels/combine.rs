//! A few combinations of long lines, which are read in place and once.
//!
//! The general product would pack them, or leave most of its tile idle. This measures twice as fast.

use std::array::from_fn;
use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::mat::{column, column_mut};
use super::simd::{dispatch, keep_rolled, prefetch};
use crate::base::pieces;

/// So many lines are read side by side. More would defeat the prefetcher, unless many sums give it time.
const BAND: usize = 20;
/// How many entries ahead a line is asked for.
const LEAD: usize = 96;

/// `sums += lines factors*`, and the squares in each row of `lines` are added to `squares`. All columns are contiguous.
pub(crate) struct Combinations<'a> {
    pub lines: MatRef<'a, f64>,
    pub factors: MatRef<'a, f64>,
    pub sums: MatMut<'a, f64>,
    pub squares: &'a mut [f64],
}

impl Combinations<'_> {
    pub fn run(self) {
        assert_eq!(self.sums.shape(), (self.squares.len(), self.factors.nrows()));
        assert_eq!(self.lines.shape(), (self.squares.len(), self.factors.ncols()));
        assert!([self.lines, self.factors].iter().all(|a| a.row_stride() == 1 || a.nrows() <= 1));
        dispatch(self);
    }

    /// In strips of `V` vectors from row `from` on. Returns the row at which those end.
    #[inline(always)]
    fn strips<S: Simd, const V: usize>(
        &mut self,
        simd: S,
        band: &Range<usize>,
        from: usize,
    ) -> usize {
        let (strip, n) = (V * S::F64_LANES, self.sums.ncols());
        // The tiles share the cache lines to ask for, so that memory is never idle. To ask for the last
        // one again is quicker than a branch.
        let lines = (strip.div_ceil(8), strip.div_ceil(8).div_ceil(n.div_ceil(4)));
        let asked = |tile: usize| {
            from_fn(|k| LEAD + 8 * (lines.0 - 1).min(tile * lines.1 + k.min(lines.1 - 1)))
        };
        let end = self.squares.len() - (self.squares.len() - from) % strip;
        for at in (from..end).step_by(strip) {
            // The first tile adds the squares, which take the registers of a fourth sum on AVX2.
            let mut j = match n {
                1 => self.tile::<S, V, 1, true>(simd, band, at, 0, asked(0)),
                2 => self.tile::<S, V, 2, true>(simd, band, at, 0, asked(0)),
                4 | 7.. if S::F64_LANES != 4 => {
                    self.tile::<S, V, 4, true>(simd, band, at, 0, asked(0))
                }
                4 => self.tile::<S, V, 2, true>(simd, band, at, 0, asked(0)),
                _ => self.tile::<S, V, 3, true>(simd, band, at, 0, asked(0)),
            };
            while j < n {
                j += match n - j {
                    1 => self.tile::<S, V, 1, false>(simd, band, at, j, asked(j.div_ceil(4))),
                    2 => self.tile::<S, V, 2, false>(simd, band, at, j, asked(j.div_ceil(4))),
                    3 | 5 | 6 | 9 => {
                        self.tile::<S, V, 3, false>(simd, band, at, j, asked(j.div_ceil(4)))
                    }
                    _ => self.tile::<S, V, 4, false>(simd, band, at, j, asked(j.div_ceil(4))),
                };
            }
        }
        end
    }

    /// A strip of the `N` sums from `j` on.
    #[inline(always)]
    fn tile<S: Simd, const V: usize, const N: usize, const SQUARES: bool>(
        &mut self,
        simd: S,
        band: &Range<usize>,
        at: usize,
        j: usize,
        asked: [usize; V],
    ) -> usize {
        let mut sums = [[simd.splat_f64s(0.0); V]; N];
        for (k, sums) in sums.iter_mut().enumerate() {
            *sums = load::<S, V>(column(self.sums.rb(), j + k), at);
        }
        let mut squares = load::<S, V>(self.squares, at);
        for i in band.clone() {
            keep_rolled();
            let (line, factors) = (self.lines.ptr_at(at, i), self.factors.ptr_at(j, i));
            // SAFETY: `run` has checked that the columns are contiguous and as long as those of
            // the `squares` and the rows of the `sums`, from which as much was just read.
            let (entries, factors) = unsafe {
                (line.cast::<[S::f64s; V]>().read_unaligned(), &*factors.cast::<[f64; N]>())
            };
            for &ahead in &asked[..(V * S::F64_LANES).div_ceil(8)] {
                prefetch(line.wrapping_add(ahead).cast());
            }
            for v in 0..if SQUARES { V } else { 0 } {
                squares[v] = simd.mul_add_e_f64s(entries[v], entries[v], squares[v]);
            }
            for k in 0..N {
                for v in 0..V {
                    sums[k][v] =
                        simd.mul_add_e_f64s(simd.splat_f64s(factors[k]), entries[v], sums[k][v]);
                }
            }
        }
        if SQUARES {
            store::<S, V>(self.squares, at, squares);
        }
        for (k, sums) in sums.into_iter().enumerate() {
            store::<S, V>(column_mut(self.sums.rb_mut(), j + k), at, sums);
        }
        N
    }
}

impl WithSimd for Combinations<'_> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let count = self.lines.ncols();
        let most = if self.sums.ncols() <= 8 { BAND } else { 2 * BAND };
        for band in pieces(0..count, count.div_ceil(count.div_ceil(most).max(1))) {
            let wide = match S::F64_LANES {
                8 => self.strips::<S, 4>(simd, &band, 0),
                _ => self.strips::<S, 3>(simd, &band, 0),
            };
            let covered = self.strips::<S, 1>(simd, &band, wide);
            for i in band {
                let (line, factors) = (column(self.lines, i), column(self.factors, i));
                for (t, &entry) in line.iter().enumerate().skip(covered) {
                    self.squares[t] += entry * entry;
                    factors
                        .iter()
                        .enumerate()
                        .for_each(|(j, factor)| self.sums[(t, j)] += factor * entry);
                }
            }
        }
    }
}

#[inline(always)]
fn load<S: Simd, const V: usize>(line: &[f64], at: usize) -> [S::f64s; V] {
    *S::as_simd_f64s(&line[at..at + V * S::F64_LANES]).0.first_chunk().expect("it is that long")
}

#[inline(always)]
fn store<S: Simd, const V: usize>(line: &mut [f64], at: usize, vectors: [S::f64s; V]) {
    S::as_mut_simd_f64s(&mut line[at..at + V * S::F64_LANES]).0.copy_from_slice(&vectors);
}
