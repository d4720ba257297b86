//! The two visits to all columns that each step of a pursuit makes.

use bytemuck::{cast_slice, cast_slice_mut};
use faer::MatMut;
use faer::reborrow::ReborrowMut;
use pulp::{Simd, WithSimd};

use super::mat::{column_mut, push};
use super::simd::{dispatch, vectorized};
use super::vector::axpy_with;
use crate::base::{Context, Result, Scalar, grain};

/// The scan keeps the best score of every sixteenth column, so that finding it again is quick.
const STRIDE: usize = 16;

/// Sets `scores[j] = numerators[j] / denominators[j]`, squaring the numerators first if asked.
pub(crate) struct Scan<'a> {
    pub scores: &'a mut [f64],
    pub numerators: &'a [f64],
    pub square: bool,
    pub denominators: &'a [f64],
    pub inverse_squares: &'a [f64],
}

pub(crate) struct Scanned {
    /// The largest score.
    pub best: f64,
    /// The smallest `denominators[j] * inverse_squares[j]`.
    pub least_share: f64,
    /// The largest score for each remainder of the index by [`STRIDE`], among whole strides.
    bests: [f64; STRIDE],
}

impl Scanned {
    /// Lists, in order, the index of every score of at least `threshold`.
    #[inline]
    pub fn at_least(&self, found: &mut Vec<usize>, scores: &[f64], threshold: f64) -> Result<()> {
        let (runs, _) = scores.as_chunks::<STRIDE>();
        // Masks keep the branches few, since none of them could be predicted.
        let mut places =
            (0..STRIDE).fold(0u32, |mask, k| mask | u32::from(self.bests[k] >= threshold) << k);
        found.clear();
        while places != 0 {
            let k = places.trailing_zeros() as usize % STRIDE;
            for (group, runs) in runs.chunks(64).enumerate() {
                let mut hits =
                    runs.iter().rfold(0, |mask, run| 2 * mask + u64::from(run[k] >= threshold));
                while hits != 0 {
                    push(found, (64 * group + hits.trailing_zeros() as usize) * STRIDE + k)?;
                    hits &= hits - 1;
                }
            }
            places &= places - 1;
        }
        found.sort_unstable();
        let mut tail = (runs.len() * STRIDE..scores.len()).filter(|&j| scores[j] >= threshold);
        tail.try_for_each(|j| push(found, j))
    }
}

impl Scan<'_> {
    #[inline]
    pub fn run(self) -> Scanned {
        dispatch(self)
    }

    #[inline(always)]
    fn scan<S: Simd, const SQUARE: bool>(self, simd: S) -> Scanned {
        let (runs, tail) = self.scores.as_chunks_mut::<STRIDE>();
        let count = runs.len();
        let numerators = &self.numerators.as_chunks::<STRIDE>().0[..count];
        let denominators = &self.denominators.as_chunks::<STRIDE>().0[..count];
        let inverses = &self.inverse_squares.as_chunks::<STRIDE>().0[..count];
        let (mut bests, mut leasts) = ([0.0; STRIDE], [f64::INFINITY; STRIDE]);
        let (best, least) = (S::as_mut_simd_f64s(&mut bests).0, S::as_mut_simd_f64s(&mut leasts).0);
        for (j, scores) in runs.iter_mut().enumerate() {
            for (k, score) in S::as_mut_simd_f64s(scores).0.iter_mut().enumerate() {
                let top = S::as_simd_f64s(&numerators[j]).0[k];
                let bottom = S::as_simd_f64s(&denominators[j]).0[k];
                let share = simd.mul_f64s(bottom, S::as_simd_f64s(&inverses[j]).0[k]);
                *score = simd.div_f64s(if SQUARE { simd.mul_f64s(top, top) } else { top }, bottom);
                best[k] = simd.max_f64s(*score, best[k]);
                least[k] = simd.min_f64s(share, least[k]);
            }
        }
        let (mut all_best, mut all_least) = (best[0], least[0]);
        for k in 1..best.len() {
            all_best = simd.max_f64s(all_best, best[k]);
            all_least = simd.min_f64s(all_least, least[k]);
        }
        let (mut best, mut least) =
            (simd.reduce_max_f64s(all_best), simd.reduce_min_f64s(all_least));
        for (score, j) in tail.iter_mut().zip(count * STRIDE..) {
            let top = self.numerators[j];
            *score = if SQUARE { top * top } else { top } / self.denominators[j];
            best = best.max(*score);
            least = least.min(self.denominators[j] * self.inverse_squares[j]);
        }
        Scanned { best, least_share: least, bests }
    }
}

impl WithSimd for Scan<'_> {
    type Output = Scanned;
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Scanned {
        if self.square { self.scan::<S, true>(simd) } else { self.scan::<S, false>(simd) }
    }
}

/// A step of co-projection by inner products, in one visit to each column.
pub(crate) struct Downdate<'a, T> {
    /// The products of the columns with the chosen one.
    pub products: &'a [T],
    /// Their products with some basis vectors, end to end, and those of the chosen column.
    pub earlier: &'a [T],
    pub above: &'a [T],
    /// One over the norm of what remains of the chosen column.
    pub inverse: f64,
    /// Receives their products with the new basis vector.
    pub z: &'a mut [T],
    pub remaining: &'a mut [f64],
    /// With one residual, which loses `projection` times the new basis vector.
    pub correlations: &'a mut [T],
    pub projection: T,
}

impl<T: Scalar> Downdate<'_, T> {
    #[inline]
    pub fn run(self) {
        dispatch(self);
    }
}

impl<T: Scalar> WithSimd for Downdate<'_, T> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { products, earlier, above, inverse, z, remaining, correlations, projection } =
            self;
        let (n, mut done) = (z.len(), 0);
        assert!(products.len() == n && remaining.len() == n && correlations.len() == n);
        let (scale, loss) = (simd.splat_f64s(inverse), simd.splat_f64s(-projection.re()));
        let streams = above.iter().zip(earlier.chunks_exact(n.max(1)));
        while T::PARTS == 1 && n - done >= RUN * S::F64_LANES {
            let mut sums = *run::<S, T>(products, done);
            for (above, earlier) in streams.clone() {
                let (terms, factor) =
                    (run::<S, T>(&earlier[..n], done), simd.splat_f64s(above.re()));
                for k in 0..RUN {
                    sums[k] = simd.mul_add_e_f64s(simd.neg_f64s(factor), terms[k], sums[k]);
                }
            }
            let (z, remaining) = (run_mut::<S, T>(z, done), run_mut::<S, f64>(remaining, done));
            let correlations = run_mut::<S, T>(correlations, done);
            for k in 0..RUN {
                let new = simd.mul_f64s(sums[k], scale);
                z[k] = new;
                remaining[k] = simd.mul_add_e_f64s(simd.neg_f64s(new), new, remaining[k]);
                correlations[k] = simd.mul_add_e_f64s(loss, new, correlations[k]);
            }
            done += RUN * S::F64_LANES;
        }
        if done < n {
            z[done..].copy_from_slice(&products[done..]);
            for (l, &above) in above.iter().enumerate() {
                axpy_with(simd, &mut z[done..], -above, &earlier[l * n..][done..n]);
            }
            for j in done..n {
                z[j] = z[j].times(inverse);
                remaining[j] -= z[j].abs_squared();
                correlations[j] -= z[j] * projection;
            }
        }
    }
}

/// The same for the `correlations` with several residuals, each of which loses its projection times `z`.
/// It adds the squares of each new row to its entry of `energies`.
pub(crate) fn downdate_many<T: Scalar>(
    cx: Context<'_>,
    correlations: MatMut<'_, T>,
    z: &[T],
    projections: &[T],
    energies: &mut [f64],
) -> Result<()> {
    /// So many entries of `z` and of the energies stay in the first cache.
    const ROWS: usize = 1024;
    let span = (0..z.len(), (correlations, energies));
    cx.for_each(span, grain(ROWS, 8 * projections.len()), &|_, (rows, (mut block, energies))| {
        let z = &z[rows];
        vectorized(
            #[inline(always)]
            || {
                for (t, &projection) in projections.iter().enumerate() {
                    let entries = column_mut(block.rb_mut(), t).iter_mut().zip(z);
                    for ((entry, &z), energy) in entries.zip(&mut *energies) {
                        *entry -= z * projection;
                        *energy += entry.abs_squared();
                    }
                }
            },
        );
        Ok(())
    })
}

/// Vectors that a downdate keeps in registers.
const RUN: usize = 8;

#[inline(always)]
fn run<S: Simd, T: Scalar>(values: &[T], at: usize) -> &[S::f64s; RUN] {
    let vectors = S::as_simd_f64s(cast_slice(&values[at..][..RUN * S::F64_LANES])).0;
    vectors.first_chunk().expect("the slice is that long")
}

#[inline(always)]
fn run_mut<S: Simd, T: Scalar>(values: &mut [T], at: usize) -> &mut [S::f64s; RUN] {
    let vectors = S::as_mut_simd_f64s(cast_slice_mut(&mut values[at..][..RUN * S::F64_LANES])).0;
    vectors.first_chunk_mut().expect("the slice is that long")
}
