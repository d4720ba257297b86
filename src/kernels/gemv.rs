//! Products of a matrix with one vector, which memory and not arithmetic limits.

use bytemuck::{cast_slice, cast_slice_mut};
use faer::MatRef;
use pulp::{Simd, WithSimd};

use super::group::{Group, lane_sums, leftover, store_last};
use super::mat::{column, part_of};
use super::simd::{dispatch, vectorized};
use super::vector::{axpy_with, dot_with, squared_norm};
use crate::base::{Scalar, Stored};

/// Longer sums are compensated.
const SHORT_SUM: usize = 2048;

/// `y += sign * A x`, for an `A` with contiguous columns.
pub(crate) fn add_columns<T: Scalar>(y: &mut [T], sign: f64, a: MatRef<'_, T>, x: &[T]) {
    struct Kernel<'a, T>(&'a mut [T], f64, MatRef<'a, T>, &'a [T]);
    impl<T: Scalar> WithSimd for Kernel<'_, T> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(y, sign, a, x) = self;
            for (j, x) in x.iter().enumerate() {
                axpy_with(simd, y, x.times(sign), column(a, j));
            }
        }
    }
    assert_eq!(a.shape(), (y.len(), x.len()));
    match T::PARTS {
        1 => dispatch(Sum(cast_slice_mut(y), sign, part_of(a, 0), cast_slice(x), lead(a))),
        _ => dispatch(Kernel(y, sign, a, x)),
    }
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
            add_four(simd, y, Group::of_slices(columns, y.len()), factors, 4 * step);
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
            for (j, y) in y.iter_mut().enumerate() {
                *y += dot_with(simd, column(a, j), x).times(sign);
            }
        }
    }
    assert_eq!(a.shape(), (x.len(), y.len()));
    match T::PARTS == 1 && x.len() <= SHORT_SUM {
        true => dispatch(Dots(cast_slice_mut(y), sign, part_of(a, 0), cast_slice(x), lead(a))),
        false => dispatch(Kernel(y, sign, a, x)),
    }
}

/// `y += sign * A x`, for a real `A` in either precision whose rows or columns are contiguous.
/// It prefetches what lies `lead` entries after each one.
pub(super) fn add_real_product<E: Stored>(
    y: &mut [f64],
    sign: f64,
    a: MatRef<'_, E>,
    x: &[f64],
    lead: isize,
) {
    assert_eq!(a.shape(), (y.len(), x.len()));
    if is_by_columns(a) {
        return dispatch(Sum(y, sign, a, x, lead));
    }
    for (k, x) in x.chunks(SHORT_SUM).enumerate() {
        dispatch(Dots(y, sign, a.subcols(k * SHORT_SUM, x.len()).transpose(), x, lead));
    }
}

pub(super) fn is_by_columns<E>(a: MatRef<'_, E>) -> bool {
    a.row_stride() == 1 && (a.nrows() > 1 || a.col_stride() != 1)
}

/// The real cases of [`add_columns`] and [`dot_columns`], with the lead of their prefetches.
struct Sum<'a, E>(&'a mut [f64], f64, MatRef<'a, E>, &'a [f64], isize);
struct Dots<'a, E>(&'a mut [f64], f64, MatRef<'a, E>, &'a [f64], isize);

impl<E: Stored> WithSimd for Sum<'_, E> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(y, sign, a, x, lead) = self;
        let (fours, ones) = x.as_chunks::<4>();
        let [mut last] = Group::of_slices([&*y], y.len()).last(simd);
        for (k, x) in fours.iter().enumerate() {
            let factors = [sign * x[0], sign * x[1], sign * x[2], sign * x[3]];
            add_group(simd, y, &mut last, Group::of(a, 4 * k), factors, lead);
        }
        for (j, x) in (4 * fours.len()..).zip(ones) {
            add_group(simd, y, &mut last, Group::of(a, j), [sign * x], lead);
        }
        if !y.len().is_multiple_of(S::F64_LANES) {
            store_last(simd, y, last);
        }
    }
}

impl<E: Stored> WithSimd for Dots<'_, E> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(y, sign, a, x, lead) = self;
        let ((fours, ones), rest) = (y.as_chunks_mut::<4>(), leftover(simd, x));
        for (k, y) in fours.iter_mut().enumerate() {
            let sums: [f64; 4] = dot_group(simd, Group::of(a, 4 * k), x, rest, lead);
            y.iter_mut().zip(sums).for_each(|(y, sum)| *y += sign * sum);
        }
        for (j, y) in (4 * fours.len()..).zip(ones) {
            let [sum] = dot_group(simd, Group::of(a, j), x, rest, lead);
            *y += sign * sum;
        }
    }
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
fn four_columns<T>(a: MatRef<'_, T>, j: usize) -> [&[T]; 4] {
    [column(a, j), column(a, j + 1), column(a, j + 2), column(a, j + 3)]
}

/// How far ahead to prefetch: whole groups of four columns, of a few thousand bytes at least.
#[inline(always)]
fn lead<T>(a: MatRef<'_, T>) -> isize {
    a.col_stride() * if a.nrows() < 128 { 16 } else { 4 }
}

#[inline(always)]
pub(super) fn add_four<S: Simd>(
    simd: S,
    y: &mut [f64],
    columns: Group<'_, f64, 4>,
    factors: [f64; 4],
    lead: isize,
) {
    let [mut last] = Group::of_slices([&*y], y.len()).last(simd);
    add_group(simd, y, &mut last, columns, factors, lead);
    if !y.len().is_multiple_of(S::F64_LANES) {
        store_last(simd, y, last);
    }
}

/// Adds to the whole vectors of `y`. If they leave something over, it also adds to the `last` one.
#[inline(always)]
fn add_group<S: Simd, E: Stored, const N: usize>(
    simd: S,
    y: &mut [f64],
    last: &mut S::f64s,
    columns: Group<'_, E, N>,
    factors: [f64; N],
    lead: isize,
) {
    let (body, tail) = S::as_mut_simd_f64s(y);
    for (i, y) in body.iter_mut().enumerate() {
        columns.prefetch(i * S::F64_LANES, lead);
        *y = combine(simd, *y, columns.vectors(simd, i * S::F64_LANES), factors);
    }
    if !tail.is_empty() {
        columns.prefetch(body.len() * S::F64_LANES, lead);
        *last = combine(simd, *last, columns.last(simd), factors);
    }
}

#[inline(always)]
fn combine<S: Simd, const N: usize>(
    simd: S,
    mut sum: S::f64s,
    vectors: [S::f64s; N],
    factors: [f64; N],
) -> S::f64s {
    for k in 0..N {
        sum = simd.mul_add_e_f64s(simd.splat_f64s(factors[k]), vectors[k], sum);
    }
    sum
}

/// `rest` is the [`leftover`] of `x`.
#[inline(always)]
fn dot_group<S: Simd, E: Stored, const N: usize>(
    simd: S,
    columns: Group<'_, E, N>,
    x: &[f64],
    rest: S::f64s,
    lead: isize,
) -> [f64; N] {
    let (body, tail) = S::as_simd_f64s(x);
    let mut sums = [simd.splat_f64s(0.0); N];
    for (i, &x) in body.iter().enumerate() {
        columns.prefetch(i * S::F64_LANES, lead);
        for (sum, a) in sums.iter_mut().zip(columns.vectors(simd, i * S::F64_LANES)) {
            *sum = simd.mul_add_e_f64s(a, x, *sum);
        }
    }
    if !tail.is_empty() {
        columns.prefetch(body.len() * S::F64_LANES, lead);
        for (sum, a) in sums.iter_mut().zip(columns.last(simd)) {
            *sum = simd.mul_add_e_f64s(a, rest, *sum);
        }
    }
    lane_sums(simd, sums)
}
