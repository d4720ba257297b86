//! The innermost loop of every matrix product: a tile of sums that stays in registers.

use std::slice::{from_mut, from_ref};

use bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::Simd;

use super::simd::prefetch;

/// `out += sign * left * right`, for up to three packed panels of width `W` and `W` columns.
/// An entry of the factors holds one of the `TERMS` of the sum, or two in single precision.
pub(super) struct Tile<const W: usize, const TERMS: usize> {
    pub left: *const f64,
    /// The start of each column. Their entries are `step` apart.
    pub right: [*const f64; W],
    pub step: isize,
    pub depth: usize,
    /// What lies this far after the entries of the right factor is prefetched.
    pub lead: isize,
    pub sign: f64,
    /// The first entry, and the distance between columns.
    pub out: (*mut f64, isize),
}

impl<const W: usize, const TERMS: usize> Tile<W, TERMS> {
    /// # Safety
    /// Entry `k` of panels that are `V` vectors high must be readable.
    #[inline(always)]
    unsafe fn of_left<S: Simd, const V: usize>(&self, simd: S, k: usize) -> [S::f64s; V] {
        let (mut a, lanes) = ([simd.splat_f64s(0.0); V], S::F64_LANES);
        for (v, a) in a.iter_mut().enumerate() {
            let offset = v * lanes / W * W * self.depth + k * W + v * lanes % W;
            // SAFETY: the vector lies within the panels.
            *a = unsafe { self.left.add(offset).cast::<S::f64s>().read_unaligned() };
        }
        a
    }

    /// # Safety
    /// Panels that are `V` vectors high and `depth` entries of each right column must be readable,
    /// and `W` columns of `V` vectors of the result writable.
    #[inline(always)]
    pub unsafe fn run<S: Simd, const V: usize>(&self, simd: S) {
        let &Self { right, step, lead, .. } = self;
        #[cfg(target_arch = "x86_64")]
        if V == 3 && (&simd as &dyn std::any::Any).is::<pulp::x86::V3>() {
            // SAFETY: `V3` proves AVX2 and FMA, and the caller vouches for the memory.
            return unsafe { self.run_avx2() };
        } else if (&simd as &dyn std::any::Any).is::<pulp::x86::V4>() {
            // SAFETY: `V4` proves AVX-512, and the caller vouches for the memory.
            return unsafe { self.run_avx512::<V>() };
        }
        let mut sums = [[simd.splat_f64s(0.0); V]; W];
        for k in 0..self.depth {
            if lead != 0 {
                prefetch(self.right[k % W].wrapping_offset(k as isize * step + lead).cast());
            }
            // SAFETY: the panels are that deep.
            let a = unsafe { self.of_left::<S, V>(simd, k) };
            for (sums, column) in sums.iter_mut().zip(right) {
                // SAFETY: the column has `depth` entries.
                let b = simd.splat_f64s(unsafe { *column.offset(k as isize * step) });
                for v in 0..V {
                    sums[v] = match TERMS {
                        1 => simd.mul_add_e_f64s(a[v], b, sums[v]),
                        _ => mul_add_pairs(simd, a[v], b, sums[v]),
                    };
                }
            }
        }
        // SAFETY: the caller vouches for the result.
        unsafe { self.store(simd, sums) }
    }

    /// # Safety
    /// As [`Self::run`], with `N` at most `W`.
    #[inline(always)]
    pub unsafe fn store<S: Simd, const V: usize, const N: usize>(
        &self,
        simd: S,
        sums: [[S::f64s; V]; N],
    ) {
        let ((corner, across), sign) = (self.out, simd.splat_f64s(self.sign));
        for (k, sums) in sums.iter().enumerate() {
            for (v, &sum) in sums.iter().enumerate() {
                let sum = if TERMS == 2 { add_pairs::<S>(sum) } else { sum };
                // SAFETY: this is one of those vectors.
                unsafe {
                    let slot = corner.offset(k as isize * across).cast::<S::f64s>().add(v);
                    slot.write_unaligned(simd.mul_add_e_f64s(sign, sum, slot.read_unaligned()));
                }
            }
        }
    }
}

#[inline(always)]
fn mul_add_pairs<S: Simd>(simd: S, a: S::f64s, b: S::f64s, sum: S::f64s) -> S::f64s {
    if size_of::<S::f32s>() == size_of::<S::f64s>() {
        return cast(simd.mul_add_e_f32s(cast(a), cast(b), cast(sum)));
    }
    let [a, b, sum]: [[f32; 2]; 3] = [cast(a), cast(b), cast(sum)];
    cast([a[0] * b[0] + sum[0], a[1] * b[1] + sum[1]])
}

#[inline(always)]
fn add_pairs<S: Simd>(pairs: S::f64s) -> S::f64s {
    let mut sums = pairs;
    let halves: &[[f32; 2]] = cast_slice(from_ref(&pairs));
    for (sum, [even, odd]) in cast_slice_mut::<_, f64>(from_mut(&mut sums)).iter_mut().zip(halves) {
        *sum = f64::from(even + odd);
    }
    sums
}
