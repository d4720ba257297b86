//! The innermost loop of every matrix product: a tile of sums that stays in registers.

use std::slice::{from_mut, from_ref};

use bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::Simd;

use super::simd::prefetch;

/// `out += sign * left * right`, for up to three packed panels of width `W` and `W` columns.
/// An entry of the factors holds one of the `TERMS` of the sum, two in single precision, or four as integers.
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
    /// The entries that hold terms. Integers are followed by one that holds their unit.
    #[inline(always)]
    pub fn summed(&self) -> usize {
        self.depth - usize::from(TERMS == 4)
    }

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
        } else if (&simd as &dyn std::any::Any).is::<pulp::x86::V4>()
            && (TERMS < 4 || is_x86_feature_detected!("avx512vnni"))
        {
            // SAFETY: `V4` proves AVX-512, its VNNI has been checked for, and the caller vouches for the memory.
            return unsafe { self.run_avx512::<V>() };
        }
        let mut sums = [[simd.splat_f64s(0.0); V]; W];
        for k in 0..self.summed() {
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
                        2 => mul_add_pairs(simd, a[v], b, sums[v]),
                        _ => mul_add_fours(simd, a[v], b, sums[v]),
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
        let ((corner, across), last) = (self.out, self.summed());
        // SAFETY: with integers, the last entry is one of those that the caller vouches for.
        let units =
            unsafe { if TERMS == 4 { Some(self.of_left::<S, V>(simd, last)) } else { None } };
        for (k, sums) in sums.iter().enumerate() {
            let sign = simd.splat_f64s(match TERMS {
                // SAFETY: as for the units of the left factor.
                4 => self.sign * unsafe { *self.right[k].offset(last as isize * self.step) },
                _ => self.sign,
            });
            for (v, &sum) in sums.iter().enumerate() {
                let sum = match units {
                    Some(units) => simd.mul_f64s(units[v], add_integers::<S>(sum)),
                    None if TERMS == 2 => add_pairs::<S>(sum),
                    None => sum,
                };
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

/// Each half of an entry of `sum` is an integer, and gains the products of two short ones.
#[inline(always)]
fn mul_add_fours<S: Simd>(_simd: S, a: S::f64s, b: S::f64s, mut sum: S::f64s) -> S::f64s {
    #[cfg(target_arch = "x86_64")]
    if let Some(pulp::x86::V3 { avx2, .. }) =
        super::simd::fours(_simd).filter(|_| S::F64_LANES == 4)
    {
        return cast(avx2._mm256_add_epi32(cast(sum), avx2._mm256_madd_epi16(cast(a), cast(b))));
    }
    let [a, b]: [&[[i16; 2]]; 2] = [cast_slice(from_ref(&a)), cast_slice(from_ref(&b))];
    for (sum, (a, b)) in
        cast_slice_mut::<_, i32>(from_mut(&mut sum)).iter_mut().zip(a.iter().zip(b))
    {
        let [first, second] = [0, 1].map(|k| i32::from(a[k]) * i32::from(b[k]));
        *sum = sum.wrapping_add(first.wrapping_add(second));
    }
    sum
}

#[inline(always)]
fn add_integers<S: Simd>(mut halves: S::f64s) -> S::f64s {
    for entry in cast_slice_mut::<_, f64>(from_mut(&mut halves)) {
        let bits = entry.to_bits();
        *entry = f64::from((bits as i32).wrapping_add((bits >> 32) as i32));
    }
    halves
}
