//! The downdate of the correlations with many residuals, and the sum of their squares for each column.

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::mat::{column, column_mut};
use super::simd::{keep_rolled, prefetch_item, vectorized};
use crate::base::{Context, Result, Scalar, grain};

/// So many rows of the pending steps stay in the first cache.
const ROWS: usize = 640;
/// So many entries stay in registers.
const RUN: usize = 32;

/// Steps that the stored correlations do not show yet. Memory limits a pass over those, so most passes
/// only read them.
#[derive(Clone, Copy)]
pub(crate) struct Pending<'a, T> {
    /// The products of the columns with each of those basis vectors.
    pub z: MatRef<'a, T>,
    /// What the residuals have lost of them: per step, and per target within it.
    pub projections: &'a [T],
}

impl<T: Scalar> Pending<'_, T> {
    /// The true correlation of a `column` with a `target`.
    #[inline]
    pub fn correlation(&self, stored: MatRef<'_, T>, column: usize, target: usize) -> T {
        let loss = |l: usize| self.z[(column, l)] * self.projections[l * stored.ncols() + target];
        (0..self.z.ncols()).fold(stored[(column, target)], |left, l| left - loss(l))
    }

    /// Adds the squares of each column's true correlations to its entry of `energies`. If it `settles`, it
    /// also stores them.
    pub fn measure(
        &self,
        cx: Context<'_>,
        stored: MatMut<'_, T>,
        energies: &mut [f64],
        settles: bool,
    ) -> Result<()> {
        let (p, ahead) = (stored.ncols(), stored.col_stride() as usize);
        let span = (0..energies.len(), (stored, energies));
        cx.for_each(span, grain(ROWS, 8 * p), &|_, (rows, (mut stored, energies))| {
            let of_step = |l: usize| (&column(self.z, l)[rows.clone()], &self.projections[l * p..]);
            let steps: Vec<_> = (0..self.z.ncols()).map(of_step).collect();
            vectorized(
                #[inline(always)]
                || {
                    for t in 0..p {
                        let (runs, rest) = column_mut(stored.rb_mut(), t).as_chunks_mut::<RUN>();
                        let (sums, other_sums) = energies.as_chunks_mut::<RUN>();
                        for (k, (run, sums)) in runs.iter_mut().zip(sums).enumerate() {
                            // The processor would not foresee the jump to the next target.
                            for line in 0..RUN * T::PARTS / 8 {
                                prefetch_item(run, ahead + line * 8 / T::PARTS);
                            }
                            let mut left = *run;
                            downdate(&mut left, &steps, [k * RUN, t], sums);
                            if settles {
                                *run = left;
                            }
                        }
                        let left = &mut [T::ZERO; RUN][..rest.len()];
                        left.copy_from_slice(rest);
                        downdate(left, &steps, [runs.len() * RUN, t], other_sums);
                        if settles {
                            rest.copy_from_slice(left);
                        }
                    }
                },
            );
            Ok(())
        })
    }
}

#[inline(always)]
fn downdate<T: Scalar>(
    left: &mut [T],
    steps: &[(&[T], &[T])],
    [first, target]: [usize; 2],
    energies: &mut [f64],
) {
    for (z, projections) in steps {
        let (z, projection) = (&z[first..][..left.len()], projections[target]);
        for k in 0..left.len() {
            left[k] -= z[k] * projection;
        }
        keep_rolled();
    }
    for (energy, left) in energies.iter_mut().zip(left) {
        *energy += left.abs_squared();
    }
}
