//! A matrix-vector product in twice the working precision.
//!
//! Each sum starts at an [`offset`] that is larger than anything it can reach, so it stays within
//! one binade. Then `s' = fma(a, b, s)` loses exactly `fma(a, b, s - s')`, which a second sum
//! collects. That takes four operations a term, where the usual double-double sum takes ten.

use faer::MatRef;
use pulp::{Simd, WithSimd};

use super::mat::column;
use super::simd::{dispatch, prefetch_after};
use crate::base::{Scalar, exponent_of, power_of_two};

/// Where to start a sum whose terms add up to at most `bound` in magnitude.
#[inline(always)]
pub(crate) fn offset(bound: f64) -> f64 {
    1.5 * power_of_two(exponent_of(bound) + 3)
}

/// `a + b`, and what its rounding lost.
#[inline(always)]
pub(crate) fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let from_b = sum - a;
    (sum, (a - (sum - from_b)) + (b - from_b))
}

/// `sum += a * x`, where `sum` and `x` are pairs of a high and a low part.
#[inline(always)]
pub(crate) fn add_term<T: Scalar>(sum: &mut [T; 2], a: T, x: [T; 2]) {
    let add = |[high, low]: [f64; 2], a: f64, x: f64| {
        let (high, lost) = two_sum(high, a * x);
        [high, low + (lost + a.mul_add(x, -(a * x)))]
    };
    let mut re = add([sum[0].re(), sum[1].re()], a.re(), x[0].re());
    let mut im = [0.0; 2];
    if T::PARTS == 2 {
        re = add(re, -a.im(), x[0].im());
        im = add(add([sum[0].im(), sum[1].im()], a.re(), x[0].im()), a.im(), x[0].re());
    }
    *sum = [T::new(re[0], im[0]), T::new(re[1], im[1]) + a * x[1]];
}

/// `sum += a * x`, where both vectors are pairs of a high and a low part, the high parts of `sum`
/// include their offsets, and the rows or the columns of `a` are contiguous.
/// It prefetches what lies `lead` entries after each one of `a`.
pub(crate) fn add_product(sum: [&mut [f64]; 2], a: MatRef<'_, f64>, x: [&[f64]; 2], lead: isize) {
    assert!(sum.iter().all(|part| part.len() == a.nrows()));
    assert!(x.iter().all(|part| part.len() == a.ncols()));
    match x[1].iter().any(|&low| low != 0.0) {
        true => dispatch(Kernel::<true> { sum, a, x, lead }),
        false => dispatch(Kernel::<false> { sum, a, x, lead }),
    }
}

/// `LOW` says that `x` has a low part.
struct Kernel<'a, const LOW: bool> {
    sum: [&'a mut [f64]; 2],
    a: MatRef<'a, f64>,
    x: [&'a [f64]; 2],
    lead: isize,
}

impl<const LOW: bool> WithSimd for Kernel<'_, LOW> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (rows, cols) = self.a.shape();
        if self.a.row_stride() == 1 && (rows > 1 || self.a.col_stride() != 1) {
            for j in (0..cols / 4 * 4).step_by(4) {
                self.add_columns::<S, 4>(simd, j);
            }
            for j in cols / 4 * 4..cols {
                self.add_columns::<S, 1>(simd, j);
            }
        } else {
            // The last vector of a row overlaps the one before, where `x` then has to be zero.
            let mut tail = [last_vector(simd, self.x[0]), last_vector(simd, self.x[1])];
            let overlap = if cols < S::F64_LANES { 0 } else { S::F64_LANES - cols % S::F64_LANES };
            for part in &mut tail {
                bytemuck::cast_slice_mut(std::slice::from_mut(part))[..overlap].fill(0.0f64);
            }
            for i in (0..rows / 4 * 4).step_by(4) {
                self.dot_rows::<S, 4>(simd, i, tail);
            }
            for i in rows / 4 * 4..rows {
                self.dot_rows::<S, 1>(simd, i, tail);
            }
        }
    }
}

#[inline(always)]
fn step<S: Simd, const LOW: bool>(
    simd: S,
    [hi, lo]: [S::f64s; 2],
    a: S::f64s,
    x: [S::f64s; 2],
) -> [S::f64s; 2] {
    let next = simd.mul_add_f64s(a, x[0], hi);
    let lost = simd.mul_add_f64s(a, x[0], simd.sub_f64s(hi, next));
    [next, simd.add_f64s(lo, if LOW { simd.mul_add_e_f64s(a, x[1], lost) } else { lost })]
}

impl<const LOW: bool> Kernel<'_, LOW> {
    #[inline(always)]
    fn add_columns<S: Simd, const N: usize>(&mut self, simd: S, j: usize) {
        let [hi, lo] = &mut self.sum;
        let ((hi, hi_tail), (lo, lo_tail)) = (S::as_mut_simd_f64s(hi), S::as_mut_simd_f64s(lo));
        let mut lines: [(&[S::f64s], &[f64]); N] = [(&[], &[]); N];
        let mut x = [[simd.splat_f64s(0.0); 2]; N];
        for k in 0..N {
            let (body, tail) = S::as_simd_f64s(column(self.a, j + k));
            lines[k] = (&body[..hi.len()], tail);
            x[k] = [simd.splat_f64s(self.x[0][j + k]), simd.splat_f64s(self.x[1][j + k])];
        }
        for (i, (hi, lo)) in hi.iter_mut().zip(lo).enumerate() {
            let mut sum = [*hi, *lo];
            for k in 0..N {
                prefetch_after(&lines[k].0[i], self.lead);
                sum = step::<S, LOW>(simd, sum, lines[k].0[i], x[k]);
            }
            [*hi, *lo] = sum;
        }
        for (i, (hi, lo)) in hi_tail.iter_mut().zip(lo_tail).enumerate() {
            for (k, line) in lines.iter().enumerate() {
                [*hi, *lo] =
                    scalar_step([*hi, *lo], line.1[i], [self.x[0][j + k], self.x[1][j + k]]);
            }
        }
    }

    #[inline(always)]
    fn dot_rows<S: Simd, const N: usize>(&mut self, simd: S, i: usize, tail: [S::f64s; 2]) {
        let ((x_hi, hi_tail), (x_lo, _)) = (S::as_simd_f64s(self.x[0]), S::as_simd_f64s(self.x[1]));
        let mut lines: [(&[S::f64s], &[f64]); N] = [(&[], &[]); N];
        let mut sums = [[simd.splat_f64s(0.0); 2]; N];
        for k in 0..N {
            let row = column(self.a.transpose(), i + k);
            lines[k] = (&S::as_simd_f64s(row).0[..x_hi.len()], row);
            sums[k][0] = simd.splat_f64s(self.sum[0][i + k]);
        }
        for (j, (&hi, &lo)) in x_hi.iter().zip(x_lo).enumerate() {
            for k in 0..N {
                prefetch_after(&lines[k].0[j], self.lead);
                sums[k] = step::<S, LOW>(simd, sums[k], lines[k].0[j], [hi, lo]);
            }
        }
        if !hi_tail.is_empty() {
            for k in 0..N {
                sums[k] = step::<S, LOW>(simd, sums[k], last_vector(simd, lines[k].1), tail);
            }
        }
        for (k, [hi, lo]) in sums.into_iter().enumerate() {
            // Every lane moved by a multiple of the offset's last place, so these sums are exact.
            let moved = simd.sub_f64s(hi, simd.splat_f64s(self.sum[0][i + k]));
            self.sum[0][i + k] += simd.reduce_sum_f64s(moved);
            self.sum[1][i + k] += simd.reduce_sum_f64s(lo);
        }
    }
}

#[inline(always)]
fn last_vector<S: Simd>(simd: S, values: &[f64]) -> S::f64s {
    match values.len().checked_sub(S::F64_LANES) {
        Some(start) => S::as_simd_f64s(&values[start..]).0[0],
        None => simd.partial_load_f64s(values),
    }
}

#[inline(always)]
fn scalar_step([hi, lo]: [f64; 2], a: f64, x: [f64; 2]) -> [f64; 2] {
    let next = a.mul_add(x[0], hi);
    [next, lo + (a.mul_add(x[0], hi - next) + a * x[1])]
}
