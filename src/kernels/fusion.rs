//! Multiply-adds and shuffles of short arrays, in one instruction where the processor has it.
//!
//! Left to itself, the compiler neither fuses them nor reliably keeps such an array in one register.

use std::array::from_fn;

use pulp::{Simd, WithSimd};

use super::simd::dispatch;
use crate::base::Scalar;

/// What the instruction set in use offers.
#[derive(Clone, Copy)]
pub(crate) struct Fusion {
    fuses: bool,
    #[cfg(target_arch = "x86_64")]
    fours: Option<pulp::x86::V3>,
}

/// Runs `body`, which must be marked `#[inline(always)]`, compiled for the best instruction set.
#[inline(always)]
pub(crate) fn fused<R>(body: impl FnOnce(Fusion) -> R) -> R {
    struct Body<F>(F);
    impl<R, F: FnOnce(Fusion) -> R> WithSimd for Body<F> {
        type Output = R;
        #[inline(always)]
        fn with_simd<S: Simd>(self, _simd: S) -> R {
            self.0(Fusion {
                fuses: S::F64_LANES > 1,
                #[cfg(target_arch = "x86_64")]
                fours: super::simd::fours(_simd),
            })
        }
    }
    dispatch(Body(body))
}

impl Fusion {
    /// Each number of `even` with that of `odd`, in the room of one double.
    #[inline(always)]
    pub(super) fn paired<const L: usize>(self, even: [f32; L], odd: [f32; L]) -> [f64; L] {
        #[cfg(target_arch = "x86_64")]
        if let Some(pulp::x86::V3 { avx2, .. }) = self.fours.filter(|_| L.is_multiple_of(4)) {
            use bytemuck::cast;
            let mut pairs = [0.0; L];
            for (k, pairs) in pairs.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let low = avx2._mm256_cvtepu32_epi64(cast(even.as_chunks::<4>().0[k]));
                let high = avx2._mm256_cvtepu32_epi64(cast(odd.as_chunks::<4>().0[k]));
                *pairs = cast(avx2._mm256_or_si256(low, avx2._mm256_slli_epi64::<32>(high)));
            }
            return pairs;
        }
        from_fn(|i| bytemuck::cast([even[i], odd[i]]))
    }

    /// The transpose.
    #[inline(always)]
    pub(super) fn turned(self, rows: [[f64; 4]; 4]) -> [[f64; 4]; 4] {
        #[cfg(target_arch = "x86_64")]
        if let Some(pulp::x86::V3 { avx, .. }) = self.fours {
            let [a, b, c, d] = bytemuck::cast(rows);
            let (ab_even, ab_odd) = (avx._mm256_unpacklo_pd(a, b), avx._mm256_unpackhi_pd(a, b));
            let (cd_even, cd_odd) = (avx._mm256_unpacklo_pd(c, d), avx._mm256_unpackhi_pd(c, d));
            return bytemuck::cast([
                avx._mm256_permute2f128_pd::<0x20>(ab_even, cd_even),
                avx._mm256_permute2f128_pd::<0x20>(ab_odd, cd_odd),
                avx._mm256_permute2f128_pd::<0x31>(ab_even, cd_even),
                avx._mm256_permute2f128_pd::<0x31>(ab_odd, cd_odd),
            ]);
        }
        from_fn(|k| from_fn(|i| rows[i][k]))
    }

    /// `sum + a x`, entry by entry.
    #[inline(always)]
    fn of_reals<const L: usize>(self, mut sum: [f64; L], a: [f64; L], x: [f64; L]) -> [f64; L] {
        #[cfg(target_arch = "x86_64")]
        if let Some(simd) = self.fours
            && L.is_multiple_of(4)
        {
            use bytemuck::cast;
            for (k, sum) in sum.as_chunks_mut::<4>().0.iter_mut().enumerate() {
                let (a, x) = (cast(a.as_chunks::<4>().0[k]), cast(x.as_chunks::<4>().0[k]));
                *sum = cast(simd.mul_add_f64x4(a, x, cast(*sum)));
            }
            return sum;
        }
        for l in 0..L {
            sum[l] = if self.fuses { a[l].mul_add(x[l], sum[l]) } else { sum[l] + a[l] * x[l] };
        }
        sum
    }

    /// `sum + Re(a* b)`, entry by entry.
    #[inline(always)]
    pub fn add_products<T: Scalar, const L: usize>(
        self,
        sum: [f64; L],
        a: &[T; L],
        b: &[T; L],
    ) -> [f64; L] {
        let sum = self.of_reals(sum, from_fn(|l| a[l].re()), from_fn(|l| b[l].re()));
        if T::PARTS == 1 {
            return sum;
        }
        self.of_reals(sum, from_fn(|l| a[l].im()), from_fn(|l| b[l].im()))
    }

    /// `sum + a x`, for one number `a`.
    #[inline(always)]
    pub fn add<T: Scalar, const L: usize>(self, sum: [T; L], a: T, x: &[T; L]) -> [T; L] {
        if T::PARTS == 2 {
            return from_fn(|l| sum[l] + a * x[l]);
        }
        self.weigh(sum, [a.re(); L], x)
    }

    /// `sum + weights x`, entry by entry.
    #[inline(always)]
    pub fn weigh<T: Scalar, const L: usize>(
        self,
        sum: [T; L],
        weights: [f64; L],
        x: &[T; L],
    ) -> [T; L] {
        if T::PARTS == 2 {
            return from_fn(|l| sum[l] + x[l].times(weights[l]));
        }
        let sum = self.of_reals(from_fn(|l| sum[l].re()), weights, from_fn(|l| x[l].re()));
        from_fn(|l| T::real(sum[l]))
    }
}
