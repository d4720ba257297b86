//! The loop of [`Tile::run`] for x86-64, with the same bits. The compiler's version spills sums or
//! pointers to memory, and measures as little as half the speed.

use std::arch::asm;
use std::arch::x86_64::{__m256d, __m512d};

use super::registers::Tile;

impl<const W: usize, const TERMS: usize> Tile<W, TERMS> {
    /// # Safety
    /// As [`Self::run`] for three panels of width 4, on AVX2 and FMA.
    #[target_feature(enable = "avx2,fma")]
    #[inline]
    pub unsafe fn run_avx2(&self) {
        let mut s = [[pulp::cast::<_, __m256d>([0.0f64; 4]); 3]; 4];
        macro_rules! column {
            ($kind:literal, $right:literal, $a:literal, $b:literal, $c:literal) => {
                concat!(
                    concat!("vbroadcastsd ymm15, qword ptr [{", $right, "} + {at}]\n"),
                    concat!($kind, " ymm", $a, ", ymm12, ymm15\n"),
                    concat!($kind, " ymm", $b, ", ymm13, ymm15\n"),
                    concat!($kind, " ymm", $c, ", ymm14, ymm15\n"),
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
                asm!(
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
            match TERMS {
                1 => sum!("vfmadd231pd"),
                _ => sum!("vfmadd231ps"),
            }
            self.store::<_, 3, 4>(pulp::x86::V3::new_unchecked(), pulp::cast(s));
        }
    }

    /// # Safety
    /// As [`Self::run`] for `V` panels of width 8, at most three, on AVX-512.
    #[target_feature(enable = "avx512f,avx512vl,avx512dq,avx512bw,avx512cd")]
    #[inline]
    pub unsafe fn run_avx512<const V: usize>(&self) {
        let mut s = [[pulp::cast::<_, __m512d>([0.0f64; 8]); 3]; 8];
        // No register is left for these: the step, and where the unrolled loop and the sum end.
        let end = |terms: usize| self.left.addr() + 64 * terms;
        let limits = [self.step.wrapping_mul(8) as usize, end(self.depth / 8 * 8), end(self.depth)];
        macro_rules! column {
            ($kind:literal, $right:literal, $a:literal, $b:literal, $c:literal) => {
                concat!(
                    concat!("vbroadcastsd zmm27, qword ptr [{", $right, "} + {at}]\n"),
                    concat!($kind, " zmm", $a, ", zmm24, zmm27\n"),
                    concat!(".if {V} > 1\n", $kind, " zmm", $b, ", zmm25, zmm27\n.endif\n"),
                    concat!(".if {V} > 2\n", $kind, " zmm", $c, ", zmm26, zmm27\n.endif\n"),
                )
            };
        }
        macro_rules! term {
            ($kind:literal, $offset:literal, $prefetched:literal) => {
                concat!(
                    concat!("vmovupd zmm24, [{left} + ", $offset, "]\n"),
                    concat!(
                        ".if {V} > 1\nvmovupd zmm25, [{left} + {panel} + ",
                        $offset,
                        "]\n.endif\n"
                    ),
                    concat!(
                        ".if {V} > 2\nvmovupd zmm26, [{left} + 2 * {panel} + ",
                        $offset,
                        "]\n.endif\n"
                    ),
                    concat!("prefetcht1 [{", $prefetched, "} + {ahead}]\n"),
                    column!($kind, "r0", 0, 1, 2),
                    column!($kind, "r1", 3, 4, 5),
                    column!($kind, "r2", 6, 7, 8),
                    column!($kind, "r3", 9, 10, 11),
                    column!($kind, "r4", 12, 13, 14),
                    column!($kind, "r5", 15, 16, 17),
                    column!($kind, "r6", 18, 19, 20),
                    column!($kind, "r7", 21, 22, 23),
                    "add {at}, [{limits}]\n",
                    "add {ahead}, [{limits}]",
                )
            };
        }
        macro_rules! sum {
            ($kind:literal) => {
                asm!(
                    "jmp 3f",
                    ".p2align 5",
                    "2:",
                    term!($kind, 0, "r0"),
                    term!($kind, 64, "r1"),
                    term!($kind, 128, "r2"),
                    term!($kind, 192, "r3"),
                    term!($kind, 256, "r4"),
                    term!($kind, 320, "r5"),
                    term!($kind, 384, "r6"),
                    term!($kind, 448, "r7"),
                    "add {left}, 512",
                    "3:",
                    "cmp {left}, [{limits} + 8]",
                    "jne 2b",
                    "jmp 5f",
                    "4:",
                    term!($kind, 0, "r0"),
                    "add {left}, 64",
                    "5:",
                    "cmp {left}, [{limits} + 16]",
                    "jne 4b",
                    V = const V,
                    left = inout(reg) self.left => _,
                    panel = in(reg) 64 * self.depth,
                    limits = in(reg) limits.as_ptr(),
                    at = inout(reg) 0isize => _,
                    ahead = inout(reg) self.lead.wrapping_mul(8) => _,
                    r0 = in(reg) self.right[0],
                    r1 = in(reg) self.right[1],
                    r2 = in(reg) self.right[2],
                    r3 = in(reg) self.right[3],
                    r4 = in(reg) self.right[4],
                    r5 = in(reg) self.right[5],
                    r6 = in(reg) self.right[6],
                    r7 = in(reg) self.right[7],
                    inout("zmm0") s[0][0], inout("zmm1") s[0][1], inout("zmm2") s[0][2],
                    inout("zmm3") s[1][0], inout("zmm4") s[1][1], inout("zmm5") s[1][2],
                    inout("zmm6") s[2][0], inout("zmm7") s[2][1], inout("zmm8") s[2][2],
                    inout("zmm9") s[3][0], inout("zmm10") s[3][1], inout("zmm11") s[3][2],
                    inout("zmm12") s[4][0], inout("zmm13") s[4][1], inout("zmm14") s[4][2],
                    inout("zmm15") s[5][0], inout("zmm16") s[5][1], inout("zmm17") s[5][2],
                    inout("zmm18") s[6][0], inout("zmm19") s[6][1], inout("zmm20") s[6][2],
                    inout("zmm21") s[7][0], inout("zmm22") s[7][1], inout("zmm23") s[7][2],
                    out("zmm24") _, out("zmm25") _, out("zmm26") _, out("zmm27") _,
                    options(nostack, readonly),
                )
            };
        }
        // SAFETY: it reads what the portable loop reads, and names every register that it changes.
        unsafe {
            match TERMS {
                1 => sum!("vfmadd231pd"),
                _ => sum!("vfmadd231ps"),
            }
            let mut sums = [[pulp::cast([0.0f64; 8]); V]; 8];
            for (sums, s) in sums.iter_mut().zip(s) {
                sums.iter_mut().zip(s).for_each(|(sum, s)| *sum = pulp::cast(s));
            }
            self.store(pulp::x86::V4::new_unchecked(), sums);
        }
    }
}
