//! The innermost loop of every matrix product: a tile of sums that stays in registers.

use std::slice::{from_mut, from_ref};

use bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::Simd;

use super::simd::prefetch;

/// `out += sign * left * right`, for up to three packed panels of width `W` and `W` columns.
/// With `PAIRS`, each entry of the factors holds two terms of the sum in single precision.
pub(super) struct Tile<const W: usize, const PAIRS: bool> {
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

impl<const W: usize, const PAIRS: bool> Tile<W, PAIRS> {
    /// # Safety
    /// Panels that are `V` vectors high and `depth` entries of each right column must be readable,
    /// and `W` columns of `V` vectors of the result writable.
    #[inline(always)]
    pub unsafe fn run<S: Simd, const V: usize>(&self, simd: S) {
        let (&Self { left, right, step, depth, lead, .. }, lanes) = (self, S::F64_LANES);
        #[cfg(target_arch = "x86_64")]
        if V == 3 && (&simd as &dyn std::any::Any).is::<pulp::x86::V3>() {
            // SAFETY: `V3` proves AVX2 and FMA, and the caller vouches for the memory.
            return unsafe { self.run_avx2() };
        }
        let mut sums = [[simd.splat_f64s(0.0); V]; W];
        for k in 0..depth {
            if lead != 0 {
                prefetch(self.right[k % W].wrapping_offset(k as isize * step + lead).cast());
            }
            let mut a = [simd.splat_f64s(0.0); V];
            for (v, a) in a.iter_mut().enumerate() {
                let offset = v * lanes / W * W * depth + k * W + v * lanes % W;
                // SAFETY: the vector lies within the panels.
                *a = unsafe { left.add(offset).cast::<S::f64s>().read_unaligned() };
            }
            for (sums, column) in sums.iter_mut().zip(right) {
                // SAFETY: the column has `depth` entries.
                let b = simd.splat_f64s(unsafe { *column.offset(k as isize * step) });
                for v in 0..V {
                    sums[v] = match PAIRS {
                        true => mul_add_pairs(simd, a[v], b, sums[v]),
                        false => simd.mul_add_e_f64s(a[v], b, sums[v]),
                    };
                }
            }
        }
        // SAFETY: the caller vouches for the result.
        unsafe { self.store(simd, sums) }
    }

    /// # Safety
    /// `N` columns of `V` vectors of the result must be writable.
    #[inline(always)]
    unsafe fn store<S: Simd, const V: usize, const N: usize>(
        &self,
        simd: S,
        sums: [[S::f64s; V]; N],
    ) {
        let ((corner, across), sign) = (self.out, simd.splat_f64s(self.sign));
        for (k, sums) in sums.iter().enumerate() {
            for (v, &sum) in sums.iter().enumerate() {
                let sum = if PAIRS { add_pairs::<S>(sum) } else { sum };
                // SAFETY: this is one of those vectors.
                unsafe {
                    let slot = corner.offset(k as isize * across).cast::<S::f64s>().add(v);
                    slot.write_unaligned(simd.mul_add_e_f64s(sign, sum, slot.read_unaligned()));
                }
            }
        }
    }

    /// The loop of [`Self::run`], with the same bits. It needs all 16 registers; the compiler's
    /// version spills sums to memory, and measures half the speed.
    ///
    /// # Safety
    /// As [`Self::run`] for three panels of width 4, on AVX2 and FMA.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma")]
    #[inline]
    unsafe fn run_avx2(&self) {
        let mut s = [[pulp::cast::<_, std::arch::x86_64::__m256d>([0.0f64; 4]); 3]; 4];
        macro_rules! column {
            ($kind:literal, $right:literal, $a:literal, $b:literal, $c:literal) => {
                concat!(
                    concat!("vbroadcastsd ymm15, qword ptr [{", $right, "} + {at}]\n"),
                    concat!("vfmadd231", $kind, " ymm", $a, ", ymm12, ymm15\n"),
                    concat!("vfmadd231", $kind, " ymm", $b, ", ymm13, ymm15\n"),
                    concat!("vfmadd231", $kind, " ymm", $c, ", ymm14, ymm15\n"),
                )
            };
        }
        macro_rules! term {
            ($kind:literal, $offset:literal, $prefetched:literal) => {
                concat!(
                    concat!("vmovupd ymm12, [{left} + ", $offset, "]\n"),
                    concat!("vmovupd ymm13, [{left} + {panel} + ", $offset, "]\n"),
                    concat!("vmovupd ymm14, [{left} + 2 * {panel} + ", $offset, "]\n"),
                    concat!("lea {ahead}, [{at} + {lead}]\n"),
                    concat!("prefetcht1 [{", $prefetched, "} + {ahead}]\n"),
                    column!($kind, "r0", 0, 1, 2),
                    column!($kind, "r1", 3, 4, 5),
                    column!($kind, "r2", 6, 7, 8),
                    column!($kind, "r3", 9, 10, 11),
                    "add {at}, {step}",
                )
            };
        }
        macro_rules! sum {
            ($kind:literal) => {
                std::arch::asm!(
                    "sub {count}, 4",
                    "jb 3f",
                    ".p2align 5",
                    "2:",
                    term!($kind, 0, "r0"),
                    term!($kind, 32, "r1"),
                    term!($kind, 64, "r2"),
                    term!($kind, 96, "r3"),
                    "add {left}, 128",
                    "sub {count}, 4",
                    "jae 2b",
                    "3:",
                    "add {count}, 4",
                    "jz 5f",
                    "4:",
                    term!($kind, 0, "r0"),
                    "add {left}, 32",
                    "dec {count}",
                    "jnz 4b",
                    "5:",
                    left = inout(reg) self.left => _,
                    count = inout(reg) self.depth => _,
                    panel = in(reg) 32 * self.depth,
                    at = inout(reg) 0isize => _,
                    step = in(reg) self.step.wrapping_mul(8),
                    lead = in(reg) self.lead.wrapping_mul(8),
                    ahead = out(reg) _,
                    r0 = in(reg) self.right[0],
                    r1 = in(reg) self.right[1],
                    r2 = in(reg) self.right[2],
                    r3 = in(reg) self.right[3],
                    inout("ymm0") s[0][0], inout("ymm1") s[0][1], inout("ymm2") s[0][2],
                    inout("ymm3") s[1][0], inout("ymm4") s[1][1], inout("ymm5") s[1][2],
                    inout("ymm6") s[2][0], inout("ymm7") s[2][1], inout("ymm8") s[2][2],
                    inout("ymm9") s[3][0], inout("ymm10") s[3][1], inout("ymm11") s[3][2],
                    out("ymm12") _, out("ymm13") _, out("ymm14") _, out("ymm15") _,
                    options(nostack, readonly),
                )
            };
        }
        // SAFETY: it reads what the portable loop reads, and names every register that it changes.
        unsafe {
            match PAIRS {
                true => sum!("ps"),
                false => sum!("pd"),
            }
            self.store::<_, 3, 4>(pulp::x86::V3::new_unchecked(), pulp::cast(s));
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
