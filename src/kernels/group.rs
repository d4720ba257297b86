//! A few contiguous lines of real numbers, which one loop reads side by side in double precision.

use std::array::from_fn;
use std::marker::PhantomData;
use std::slice::from_mut;

use bytemuck::cast_slice_mut;
use faer::MatRef;
use pulp::Simd;

use super::simd::prefetch;
use crate::base::Stored;

/// The lines have one length, so that one check of an index serves them all.
#[derive(Clone, Copy)]
pub(super) struct Group<'a, E, const N: usize> {
    starts: [*const E; N],
    length: usize,
    borrow: PhantomData<&'a [E]>,
}

impl<'a, E: Stored, const N: usize> Group<'a, E, N> {
    /// The columns from `j` on.
    #[inline(always)]
    pub fn of(a: MatRef<'a, E>, j: usize) -> Self {
        assert!(j + N <= a.ncols() && (a.row_stride() == 1 || a.nrows() <= 1));
        let starts = from_fn(|k| a.as_ptr().wrapping_offset((j + k) as isize * a.col_stride()));
        Self { starts, length: a.nrows(), borrow: PhantomData }
    }

    /// The first `length` entries of each.
    #[inline(always)]
    pub fn of_slices(lines: [&'a [E]; N], length: usize) -> Self {
        Self { starts: from_fn(|k| lines[k][..length].as_ptr()), length, borrow: PhantomData }
    }

    /// A vector of each line, from entry `i` on.
    #[inline(always)]
    pub fn vectors<S: Simd>(&self, simd: S, i: usize) -> [S::f64s; N] {
        assert!(i < self.length && S::F64_LANES <= self.length - i);
        let mut vectors = [simd.splat_f64s(0.0); N];
        for (vector, start) in vectors.iter_mut().zip(self.starts) {
            let lanes: &mut [f64] = cast_slice_mut(from_mut(vector));
            for (l, lane) in lanes.iter_mut().enumerate() {
                // SAFETY: the line has these entries, as just checked.
                *lane = unsafe { start.add(i + l).read() }.parts().0;
            }
        }
        vectors
    }

    /// The last whole vector of each line. One that is shorter is followed by zeros.
    #[inline(always)]
    pub fn last<S: Simd>(&self, simd: S) -> [S::f64s; N] {
        if let Some(i) = self.length.checked_sub(S::F64_LANES) {
            return self.vectors(simd, i);
        }
        let mut vectors = [simd.splat_f64s(0.0); N];
        for (vector, start) in vectors.iter_mut().zip(self.starts) {
            // SAFETY: these are the entries of the line.
            let line = unsafe { std::slice::from_raw_parts(start, self.length) };
            if size_of::<E>() == size_of::<f64>() {
                *vector = simd.partial_load_f64s(bytemuck::cast_slice(line));
            } else {
                let lanes: &mut [f64] = cast_slice_mut(from_mut(vector));
                lanes.iter_mut().zip(line).for_each(|(lane, entry)| *lane = entry.parts().0);
            }
        }
        vectors
    }

    /// Asks for what lies `lead` entries after entry `i` of each line.
    #[inline(always)]
    pub fn prefetch(&self, i: usize, lead: isize) {
        for start in self.starts {
            prefetch(start.wrapping_add(i).wrapping_offset(lead).cast());
        }
    }
}

/// What whole vectors leave of `values`, in the lanes of [`Group::last`]. The other lanes are zero.
#[inline(always)]
pub(super) fn leftover<S: Simd>(simd: S, values: &[f64]) -> S::f64s {
    let [last] = Group::of_slices([values], values.len()).last(simd);
    if values.len() < S::F64_LANES {
        return last;
    }
    // A window on this table has ones in as many lanes as are left over.
    const MASKS: [[u64; 8]; 2] = [[0; 8], [u64::MAX; 8]];
    let masks: &[f64] = bytemuck::cast_slice(&MASKS);
    let window = &masks[8 + values.len() % S::F64_LANES - S::F64_LANES..];
    simd.and_f64s(last, S::as_simd_f64s(window).0[0])
}

/// Puts the lanes of a [`Group::last`] back.
#[inline(always)]
pub(super) fn store_last<S: Simd>(simd: S, values: &mut [f64], last: S::f64s) {
    match values.len().checked_sub(S::F64_LANES) {
        Some(i) => S::as_mut_simd_f64s(&mut values[i..]).0[0] = last,
        None => simd.partial_store_f64s(values, last),
    }
}

/// The sum of the lanes of each vector. Four of them share their shuffles.
#[inline(always)]
pub(super) fn lane_sums<S: Simd, const N: usize>(simd: S, vectors: [S::f64s; N]) -> [f64; N] {
    let mut sums = [0.0; N];
    #[cfg(target_arch = "x86_64")]
    if let Some(pulp::x86::V3 { avx, .. }) = super::simd::fours(simd).filter(|_| N == 4) {
        let mut halves = [avx._mm256_setzero_pd(); 4];
        for (half, vector) in halves.iter_mut().zip(&vectors) {
            let parts: &[[f64; 4]] = bytemuck::cast_slice(std::slice::from_ref(vector));
            *half = bytemuck::cast(parts[0]);
            if let Some(&upper) = parts.get(1) {
                *half = avx._mm256_add_pd(*half, bytemuck::cast(upper));
            }
        }
        let [a, b, c, d] = halves;
        let (ab, cd) = (avx._mm256_hadd_pd(a, b), avx._mm256_hadd_pd(c, d));
        let crossed = avx._mm256_permute2f128_pd::<0x21>(ab, cd);
        let all = avx._mm256_add_pd(avx._mm256_blend_pd::<0b1100>(ab, cd), crossed);
        sums.copy_from_slice(&bytemuck::cast::<_, [f64; 4]>(all));
        return sums;
    }
    for (sum, vector) in sums.iter_mut().zip(vectors) {
        *sum = simd.reduce_sum_f64s(vector);
    }
    sums
}
