//! Products of a matrix with one vector, which memory and not arithmetic limits.

use bytemuck::{cast_slice, cast_slice_mut};
use faer::MatRef;
use pulp::{Simd, WithSimd};

use super::mat::{column, part_of};
use super::simd::{dispatch, prefetch_after, vectorized};
use super::vector::{axpy_with, dot_with, squared_norm};
use crate::base::Scalar;

/// `y += sign * A x`, for an `A` with contiguous columns.
pub(crate) fn add_columns<T: Scalar>(y: &mut [T], sign: f64, a: MatRef<'_, T>, x: &[T]) {
    struct Kernel<'a, T>(&'a mut [T], f64, MatRef<'a, T>, &'a [T]);
    impl<T: Scalar> WithSimd for Kernel<'_, T> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(y, sign, a, x) = self;
            let grouped = if T::PARTS == 1 { x.len() / 4 * 4 } else { 0 };
            for j in (0..grouped).step_by(4) {
                let factors = [0, 1, 2, 3].map(|k| sign * x[j + k].re());
                add_four(simd, cast_slice_mut(y), four_columns(part_of(a, 0), j), factors, lead(a));
            }
            for (j, x) in x.iter().enumerate().skip(grouped) {
                axpy_with(simd, y, x.times(sign), column(a, j));
            }
        }
    }
    assert_eq!(a.shape(), (y.len(), x.len()));
    dispatch(Kernel(y, sign, a, x));
}

/// `y += Σ factorsₖ columnsₖ`, for a triangle that is read from its last column to its first.
pub(crate) fn add_four_backwards(y: &mut [f64], columns: [&[f64]; 4], factors: [f64; 4]) {
    struct Kernel<'a>(&'a mut [f64], [&'a [f64]; 4], [f64; 4]);
    impl WithSimd for Kernel<'_> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(y, columns, factors) = self;
            let step =
                (columns[1].as_ptr().addr() as isize - columns[0].as_ptr().addr() as isize) / 8;
            add_four(simd, y, columns, factors, 4 * step);
        }
    }
    dispatch(Kernel(y, columns, factors));
}

/// `y += sign * A* x`, for an `A` with contiguous columns.
pub(crate) fn dot_columns<T: Scalar>(y: &mut [T], sign: f64, a: MatRef<'_, T>, x: &[T]) {
    struct Kernel<'a, T>(&'a mut [T], f64, MatRef<'a, T>, &'a [T]);
    impl<T: Scalar> WithSimd for Kernel<'_, T> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(y, sign, a, x) = self;
            let grouped = if T::PARTS == 1 && x.len() <= 2048 { y.len() / 4 * 4 } else { 0 };
            for j in (0..grouped).step_by(4) {
                let sums = dot_four(simd, four_columns(part_of(a, 0), j), cast_slice(x), lead(a));
                for (y, sum) in y[j..j + 4].iter_mut().zip(sums) {
                    *y += T::real(sign * sum);
                }
            }
            for (j, y) in y.iter_mut().enumerate().skip(grouped) {
                *y += dot_with(simd, column(a, j), x).times(sign);
            }
        }
    }
    assert_eq!(a.shape(), (x.len(), y.len()));
    dispatch(Kernel(y, sign, a, x));
}

/// Adds the squared norm of each column of `a`, whose rows or columns are contiguous, to `sums`.
pub(crate) fn add_squared_norms<T: Scalar>(sums: &mut [f64], a: MatRef<'_, T>) {
    if a.row_stride() == 1 {
        return sums.iter_mut().enumerate().for_each(|(j, sum)| *sum += squared_norm(column(a, j)));
    }
    let rows = a.transpose();
    vectorized(
        #[inline(always)]
        || {
            let grouped = rows.ncols() / 4 * 4;
            for i in (0..grouped).step_by(4) {
                let [a, b, c, d] = four_columns(rows, i).map(|row| &row[..sums.len()]);
                for (j, sum) in sums.iter_mut().enumerate() {
                    *sum += (a[j].abs_squared() + b[j].abs_squared())
                        + (c[j].abs_squared() + d[j].abs_squared());
                }
            }
            for i in grouped..rows.ncols() {
                sums.iter_mut().zip(column(rows, i)).for_each(|(sum, a)| *sum += a.abs_squared());
            }
        },
    );
}

#[inline(always)]
pub(super) fn four_columns<T>(a: MatRef<'_, T>, j: usize) -> [&[T]; 4] {
    [column(a, j), column(a, j + 1), column(a, j + 2), column(a, j + 3)]
}

/// How far ahead to prefetch: whole groups of four columns, of a few thousand bytes at least.
#[inline(always)]
fn lead<T>(a: MatRef<'_, T>) -> isize {
    a.col_stride() * if a.nrows() < 128 { 16 } else { 4 }
}

/// The whole vectors of four slices, cut to one length so that indexing needs no checks.
#[inline(always)]
fn whole_vectors<S: Simd>([a, b, c, d]: [&[f64]; 4], count: usize) -> [&[S::f64s]; 4] {
    [
        &S::as_simd_f64s(a).0[..count],
        &S::as_simd_f64s(b).0[..count],
        &S::as_simd_f64s(c).0[..count],
        &S::as_simd_f64s(d).0[..count],
    ]
}

#[inline(always)]
pub(super) fn add_four<S: Simd>(
    simd: S,
    y: &mut [f64],
    columns: [&[f64]; 4],
    factors: [f64; 4],
    lead: isize,
) {
    let (body, tail) = S::as_mut_simd_f64s(y);
    let vectors = whole_vectors::<S>(columns, body.len());
    for (i, y) in body.iter_mut().enumerate() {
        // The compiler would store each partial sum.
        let mut sum = *y;
        for k in 0..4 {
            prefetch_after(&vectors[k][i], lead);
            sum = simd.mul_add_e_f64s(simd.splat_f64s(factors[k]), vectors[k][i], sum);
        }
        *y = sum;
    }
    for (y, i) in tail.iter_mut().zip(body.len() * S::F64_LANES..) {
        *y += (0..4).fold(0.0, |sum, k| sum + factors[k] * columns[k][i]);
    }
}

#[inline(always)]
fn dot_four<S: Simd>(simd: S, columns: [&[f64]; 4], x: &[f64], lead: isize) -> [f64; 4] {
    let (body, tail) = S::as_simd_f64s(x);
    let vectors = whole_vectors::<S>(columns, body.len());
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (i, &x) in body.iter().enumerate() {
        for k in 0..4 {
            prefetch_after(&vectors[k][i], lead);
            sums[k] = simd.mul_add_e_f64s(vectors[k][i], x, sums[k]);
        }
    }
    let mut out = [0.0; 4];
    for k in 0..4 {
        let rest = columns[k][body.len() * S::F64_LANES..].iter().zip(tail);
        out[k] = simd.reduce_sum_f64s(sums[k]) + rest.fold(0.0, |sum, (a, x)| sum + a * x);
    }
    out
}
