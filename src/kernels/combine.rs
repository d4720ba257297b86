//! A few combinations of long lines, which are read in place and once.
//!
//! The general product would pack them, or leave most of its tile idle. This measures twice as fast.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::mat::{column, column_mut};
use super::simd::{dispatch, keep_rolled, prefetch_item};

/// So many lines are read side by side. More would defeat the prefetcher.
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
        dispatch(self);
    }

    /// In strips of `V` vectors. Returns how many rows those cover.
    #[inline(always)]
    fn strips<S: Simd, const V: usize>(
        &mut self,
        simd: S,
        lines: &[&[f64]],
        factors: &[&[f64]],
    ) -> usize {
        let (strip, n) = (V * S::F64_LANES, self.sums.ncols());
        let covered = self.squares.len() / strip * strip;
        for at in (0..covered).step_by(strip) {
            let mut j = 0;
            while j < n {
                j += match n - j {
                    1 => self.tile::<S, V, 1>(simd, lines, factors, at, j),
                    2 => self.tile::<S, V, 2>(simd, lines, factors, at, j),
                    3 | 5 | 6 | 9 => self.tile::<S, V, 3>(simd, lines, factors, at, j),
                    _ => self.tile::<S, V, 4>(simd, lines, factors, at, j),
                };
            }
        }
        covered
    }

    /// A strip of the `N` sums from `j` on.
    #[inline(always)]
    fn tile<S: Simd, const V: usize, const N: usize>(
        &mut self,
        simd: S,
        lines: &[&[f64]],
        factors: &[&[f64]],
        at: usize,
        j: usize,
    ) -> usize {
        let mut sums = [[simd.splat_f64s(0.0); V]; N];
        for (k, sums) in sums.iter_mut().enumerate() {
            *sums = load::<S, V>(column(self.sums.rb(), j + k), at);
        }
        // The tiles share the prefetches, so that memory is never idle, and the first adds the squares.
        let (count, n) = ((V * S::F64_LANES).div_ceil(8), self.sums.ncols());
        let (asked, mut squares) =
            (count * j / n..count * (j + N) / n, load::<S, V>(self.squares, at));
        for (line, factors) in lines.iter().zip(factors) {
            let (entries, factors) = (load::<S, V>(line, at), &factors[j..j + N]);
            for k in asked.clone() {
                keep_rolled();
                prefetch_item(line, at + LEAD + 8 * k);
            }
            for v in 0..if j == 0 { V } else { 0 } {
                squares[v] = simd.mul_add_e_f64s(entries[v], entries[v], squares[v]);
            }
            for k in 0..N {
                for v in 0..V {
                    sums[k][v] =
                        simd.mul_add_e_f64s(simd.splat_f64s(factors[k]), entries[v], sums[k][v]);
                }
            }
        }
        store::<S, V>(self.squares, at, squares);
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
        for band in crate::base::pieces(0..count, count.div_ceil(count.div_ceil(BAND).max(1))) {
            let (mut lines, mut factors) = ([&[][..]; BAND], [&[][..]; BAND]);
            for (k, i) in band.clone().enumerate() {
                (lines[k], factors[k]) = (column(self.lines, i), column(self.factors, i));
            }
            let (lines, factors) = (&lines[..band.len()], &factors[..band.len()]);
            let covered = match S::F64_LANES {
                8 => self.strips::<S, 4>(simd, lines, factors),
                _ => self.strips::<S, 2>(simd, lines, factors),
            };
            for (line, factors) in lines.iter().zip(factors) {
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
