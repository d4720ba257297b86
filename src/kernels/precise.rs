//! A matrix-vector product in twice the working precision.
//!
//! Each sum starts at an [`offset`] that is larger than anything it can reach, so it stays within
//! one binade. Then `s' = fma(a, b, s)` loses exactly `fma(a, b, s - s')`, which a second sum
//! collects. That takes four operations a term, where the usual double-double sum takes ten.

use std::array::from_fn;

use faer::MatRef;
use pulp::{Simd, WithSimd};

use super::block::Block;
use super::gemv::is_by_columns;
use super::group::{Group, lane_sums, leftover, store_last};
use super::simd::dispatch;
use crate::base::{Scalar, Stored, exponent_of, power_of_two};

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

/// `sum += a * x`, or the same with the transpose of `a`. Both vectors are pairs of a high and a low
/// part, and the high parts of `sum` include their offsets. It prefetches as the products of [`Block`] do.
pub(crate) fn add_product(
    sum: [&mut [f64]; 2],
    a: Block<'_, f64>,
    transposed: bool,
    x: [&[f64]; 2],
) {
    fn run<E: Stored>(sum: [&mut [f64]; 2], a: MatRef<'_, E>, x: [&[f64]; 2], lead: isize) {
        assert!(sum.iter().all(|part| part.len() == a.nrows()));
        assert!(x.iter().all(|part| part.len() == a.ncols()));
        let by_columns = is_by_columns(a);
        of_lines(sum, Lines::Of(if by_columns { a } else { a.transpose() }), by_columns, x, lead);
    }
    let lead = a.lead(1 + usize::from(transposed));
    match a {
        Block::Double(a) => run(sum, if transposed { a.transpose() } else { a }, x, lead),
        Block::Single(a) => run(sum, if transposed { a.transpose() } else { a }, x, lead),
    }
}

/// The same for a matrix whose `columns` lie apart.
pub(crate) fn add_product_of_columns(
    sum: [&mut [f64]; 2],
    columns: &[&[f64]],
    transposed: bool,
    x: [&[f64]; 2],
) {
    let (rows, [down, across]) = (columns[0].len(), [sum[0].len(), x[0].len()]);
    assert_eq!([rows, columns.len()], if transposed { [across, down] } else { [down, across] });
    assert!(sum[1].len() == down && x[1].len() == across);
    let lead = (1 + usize::from(transposed)) * rows / 2;
    of_lines(sum, Lines::Apart(columns), !transposed, x, lead as isize);
}

/// The contiguous columns or rows of a matrix.
#[derive(Clone, Copy)]
enum Lines<'a, E> {
    /// The columns of this.
    Of(MatRef<'a, E>),
    Apart(&'a [&'a [E]]),
}

impl<'a, E: Stored> Lines<'a, E> {
    #[inline(always)]
    fn group<const N: usize>(self, first: usize) -> Group<'a, E, N> {
        match self {
            Self::Of(a) => Group::of(a, first),
            Self::Apart(all) => Group::of_slices(from_fn(|k| all[first + k]), all[0].len()),
        }
    }
}

fn of_lines<E: Stored>(
    sum: [&mut [f64]; 2],
    a: Lines<'_, E>,
    by_columns: bool,
    x: [&[f64]; 2],
    lead: isize,
) {
    match x[1].iter().any(|&low| low != 0.0) {
        true => dispatch(Kernel::<E, true> { sum, a, by_columns, x, lead }),
        false => dispatch(Kernel::<E, false> { sum, a, by_columns, x, lead }),
    }
}

/// `LOW` says that `x` has a low part.
struct Kernel<'a, E, const LOW: bool> {
    sum: [&'a mut [f64]; 2],
    a: Lines<'a, E>,
    by_columns: bool,
    x: [&'a [f64]; 2],
    lead: isize,
}

impl<E: Stored, const LOW: bool> WithSimd for Kernel<'_, E, LOW> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (rows, cols) = (self.sum[0].len(), self.x[0].len());
        if self.by_columns {
            let mut last = Group::of_slices([&*self.sum[0], &*self.sum[1]], rows).last(simd);
            for j in (0..cols / 4 * 4).step_by(4) {
                self.add_columns::<S, 4>(simd, j, &mut last);
            }
            for j in cols / 4 * 4..cols {
                self.add_columns::<S, 1>(simd, j, &mut last);
            }
            if !rows.is_multiple_of(S::F64_LANES) {
                store_last(simd, self.sum[0], last[0]);
                store_last(simd, self.sum[1], last[1]);
            }
        } else {
            let rest = [leftover(simd, self.x[0]), leftover(simd, self.x[1])];
            for i in (0..rows / 4 * 4).step_by(4) {
                self.dot_rows::<S, 4>(simd, i, rest);
            }
            for i in rows / 4 * 4..rows {
                self.dot_rows::<S, 1>(simd, i, rest);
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

impl<E: Stored, const LOW: bool> Kernel<'_, E, LOW> {
    /// What whole vectors leave over of the sum is in its `last` one.
    #[inline(always)]
    fn add_columns<S: Simd, const N: usize>(&mut self, simd: S, j: usize, last: &mut [S::f64s; 2]) {
        let ([hi, lo], columns) = (&mut self.sum, self.a.group::<N>(j));
        let ((hi, tail), (lo, _)) = (S::as_mut_simd_f64s(hi), S::as_mut_simd_f64s(lo));
        let (x_hi, x_lo) = (&self.x[0][j..j + N], &self.x[1][j..j + N]);
        let mut x = [[simd.splat_f64s(0.0); 2]; N];
        for k in 0..N {
            x[k] = [simd.splat_f64s(x_hi[k]), simd.splat_f64s(x_lo[k])];
        }
        for (i, (hi, lo)) in hi.iter_mut().zip(lo).enumerate() {
            columns.prefetch(i * S::F64_LANES, self.lead);
            let mut sum = [*hi, *lo];
            for (a, x) in columns.vectors(simd, i * S::F64_LANES).into_iter().zip(x) {
                sum = step::<S, LOW>(simd, sum, a, x);
            }
            [*hi, *lo] = sum;
        }
        if !tail.is_empty() {
            columns.prefetch(hi.len() * S::F64_LANES, self.lead);
            for (a, x) in columns.last(simd).into_iter().zip(x) {
                *last = step::<S, LOW>(simd, *last, a, x);
            }
        }
    }

    /// `rest` is the [`leftover`] of `x`.
    #[inline(always)]
    fn dot_rows<S: Simd, const N: usize>(&mut self, simd: S, i: usize, rest: [S::f64s; 2]) {
        let ((x_hi, tail), (x_lo, _)) = (S::as_simd_f64s(self.x[0]), S::as_simd_f64s(self.x[1]));
        let ([hi, lo], rows) = (&mut self.sum, self.a.group::<N>(i));
        let (hi, lo) = (&mut hi[i..i + N], &mut lo[i..i + N]);
        let mut sums = [[simd.splat_f64s(0.0); 2]; N];
        for k in 0..N {
            sums[k][0] = simd.splat_f64s(hi[k]);
        }
        for (j, (&x_hi, &x_lo)) in x_hi.iter().zip(x_lo).enumerate() {
            rows.prefetch(j * S::F64_LANES, self.lead);
            for (sum, a) in sums.iter_mut().zip(rows.vectors(simd, j * S::F64_LANES)) {
                *sum = step::<S, LOW>(simd, *sum, a, [x_hi, x_lo]);
            }
        }
        if !tail.is_empty() {
            rows.prefetch(x_hi.len() * S::F64_LANES, self.lead);
            for (sum, a) in sums.iter_mut().zip(rows.last(simd)) {
                *sum = step::<S, LOW>(simd, *sum, a, rest);
            }
        }
        // Every lane moved by a multiple of the offset's last place, so these sums are exact.
        let [mut moved, mut lost] = [[simd.splat_f64s(0.0); N]; 2];
        for k in 0..N {
            (moved[k], lost[k]) = (simd.sub_f64s(sums[k][0], simd.splat_f64s(hi[k])), sums[k][1]);
        }
        hi.iter_mut().zip(lane_sums(simd, moved)).for_each(|(hi, moved)| *hi += moved);
        lo.iter_mut().zip(lane_sums(simd, lost)).for_each(|(lo, lost)| *lo += lost);
    }
}
