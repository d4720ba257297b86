//! Loops that visit each column once and do all their work on it while it is in cache.

use bytemuck::{cast, cast_slice, cast_slice_mut};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};
use num_complex::Complex64;
use pulp::{Simd, WithSimd};

use super::gemv::add_four;
use super::group::Group;
use super::mat::{column, column_mut, part_of};
use super::simd::{dispatch, prefetch_after};
use super::vector::{axpy_with, dot_with, squared_norm};
use crate::base::Scalar;

/// The Householder reflection `I - tau v v*`, where `v` is 1 followed by a tail.
#[derive(Clone, Copy)]
pub(crate) struct Reflection<T> {
    pub tau: f64,
    /// The first entry of the reflected vector. The others are zero.
    pub head: T,
}

impl<T: Scalar> Reflection<T> {
    /// The reflection that clears `tail` into `head`. It leaves the tail of `v` in `tail`.
    pub fn clearing(head: T, tail: &mut [T]) -> Self {
        /// Columns are scaled to norms above 1e-45, so this is far below their rounding errors.
        const NEGLIGIBLE: f64 = 1e-250;
        let tail_squared = squared_norm(tail);
        if tail_squared < NEGLIGIBLE {
            tail.fill(T::ZERO);
            return Self { tau: 0.0, head };
        }
        let (size, norm) = (head.modulus(), (head.abs_squared() + tail_squared).sqrt());
        let phase = phase(head);
        let factor = phase.conj().times(1.0 / (size + norm));
        tail.iter_mut().for_each(|entry| *entry *= factor);
        Self { tau: 1.0 + size / norm, head: phase.times(-norm) }
    }
}

/// `z / |z|`, and 1 for zero.
pub(crate) fn phase<T: Scalar>(z: T) -> T {
    if z == T::ZERO { T::ONE } else { z.over(T::real(z.modulus())) }
}

/// Reflects each column, which is an entry of `heads` followed by a column of `tails`.
pub(crate) fn reflect<T: Scalar>(tau: f64, v: &[T], heads: MatMut<'_, T>, tails: MatMut<'_, T>) {
    struct Kernel<'a, T>(f64, &'a [T], MatMut<'a, T>, MatMut<'a, T>);
    impl<T: Scalar> WithSimd for Kernel<'_, T> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Self(tau, v, mut heads, mut tails) = self;
            for j in 0..tails.ncols() {
                reflect_one(simd, tau, v, &mut heads[(0, j)], column_mut(tails.rb_mut(), j));
            }
        }
    }
    dispatch(Kernel(tau, v, heads, tails));
}

#[inline(always)]
fn reflect_one<S: Simd, T: Scalar>(simd: S, tau: f64, v: &[T], head: &mut T, tail: &mut [T]) {
    let amount = (*head + dot_with(simd, v, tail)).times(tau);
    *head -= amount;
    axpy_with(simd, tail, -amount, v);
}

/// One step of explicit co-projection over a run of columns.
pub(crate) struct CoProjection<'a, T> {
    /// Reflects the top row into the new direction, which `turn` then gives a positive sign.
    /// Without it, the top row is part of what remains.
    pub step: Option<(f64, &'a [T], T)>,
    pub columns: MatMut<'a, T>,
    /// Squared norms of what remains. Infinity marks a column that is skipped, and its negative
    /// one that is only reflected.
    pub remaining: &'a mut [f64],
    /// The residuals, and where their products with each column go. Without it nothing is measured.
    pub measure: Option<(MatRef<'a, T>, MatMut<'a, T>)>,
}

impl<T: Scalar> CoProjection<'_, T> {
    pub fn run(self) {
        dispatch(self);
    }
}

impl<T: Scalar> WithSimd for CoProjection<'_, T> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        for (j, remaining) in self.remaining.iter_mut().enumerate() {
            if *remaining == f64::INFINITY {
                continue;
            }
            let mut rest = column_mut(self.columns.rb_mut(), j);
            if let Some((tau, v, turn)) = self.step {
                let (head, tail) = rest.split_at_mut(1);
                reflect_one(simd, tau, v, &mut head[0], &mut tail[..v.len()]);
                head[0] *= turn;
                rest = tail;
            }
            if let Some((residuals, correlations)) = &mut self.measure
                && remaining.is_finite()
            {
                *remaining = dot_with::<S, f64>(simd, cast_slice(rest), cast_slice(rest));
                for t in 0..residuals.ncols() {
                    correlations[(j, t)] = dot_with(simd, rest, column(*residuals, t));
                }
            }
        }
    }
}

/// One step of the reduction to bidiagonal form over a run of columns, in one visit to each: it
/// finishes the previous step and gathers both products that the next one needs.
pub(crate) struct BidiagonalStep<'a, T> {
    pub columns: MatMut<'a, T>,
    /// Column `j` first loses `pending[0] * amounts[j][0] + pending[1] * amounts[j][1]`.
    pub pending: [&'a [T]; 2],
    /// On return: the amount of `v` that the column owes, and the conjugate of its new top entry.
    pub amounts: &'a mut [[T; 2]],
    /// The next reflection from the left, with its leading 1.
    pub tau: f64,
    pub v: &'a [T],
    /// Receives the sum of the columns, each times the conjugate of its new top entry.
    pub gathered: &'a mut [T],
}

impl<T: Scalar> BidiagonalStep<'_, T> {
    pub fn run(self) {
        dispatch(self);
    }
}

impl<T: Scalar> WithSimd for BidiagonalStep<'_, T> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let group = if T::PARTS == 1 { 4 } else { 2 };
        let is_packed = T::PARTS == 1 || size_of::<S::c64s>() == size_of::<S::f64s>();
        let grouped = if is_packed { self.amounts.len() / group * group } else { 0 };
        for j in (0..grouped).step_by(group) {
            if T::PARTS == 1 { self.four_real(simd, j) } else { self.two_complex(simd, j) }
        }
        for (j, amounts) in self.amounts.iter_mut().enumerate().skip(grouped) {
            let a = column_mut(self.columns.rb_mut(), j);
            axpy_with(simd, a, -amounts[0], self.pending[0]);
            axpy_with(simd, a, -amounts[1], self.pending[1]);
            let owed = dot_with(simd, self.v, a).times(self.tau);
            *amounts = [owed, (a[0] - owed).conj()];
            axpy_with(simd, self.gathered, amounts[1], a);
        }
    }
}

impl<T: Scalar> BidiagonalStep<'_, T> {
    /// As [`Self::four_real`], on real lanes: `z x` is `Re z` times `x`, plus `Im z` times `i x`.
    #[inline(always)]
    fn two_complex<S: Simd>(&mut self, simd: S, j: usize) {
        let lead = 4 * self.columns.col_stride();
        let (a, b) = self.columns.rb_mut().subcols_mut(j, 2).split_at_col_mut(1);
        let mut columns = [column_mut(a, 0), column_mut(b, 0)];
        let count = self.v.len() / S::C64_LANES;
        let amounts = &mut self.amounts[j..j + 2];
        let [p, q, v] = [self.pending[0], self.pending[1], self.v];
        let (p_body, q_body, v_body) = (
            complex_body::<S, T>(p, count),
            complex_body::<S, T>(q, count),
            complex_body::<S, T>(v, count),
        );
        let [first, second] = &mut columns;
        let bodies = [
            &mut S::as_mut_simd_c64s(cast_slice_mut(first)).0[..count],
            &mut S::as_mut_simd_c64s(cast_slice_mut(second)).0[..count],
        ];
        let zero = simd.splat_f64s(0.0);
        let (mut by, mut sums) = ([[[zero; 2]; 2]; 2], [[zero; 2]; 2]);
        for k in 0..2 {
            by[k] = [multiplier(simd, -amounts[k][0]), multiplier(simd, -amounts[k][1])];
        }
        for i in 0..count {
            let (p, q, v) = (
                with_swapped(simd, p_body[i]),
                with_swapped(simd, q_body[i]),
                with_swapped(simd, v_body[i]),
            );
            for k in 0..2 {
                let a = add_multiple(
                    simd,
                    add_multiple(simd, cast(bodies[k][i]), by[k][0], p),
                    by[k][1],
                    q,
                );
                bodies[k][i] = cast(a);
                sums[k] = [
                    simd.mul_add_e_f64s(v[0], a, sums[k][0]),
                    simd.mul_add_e_f64s(v[1], a, sums[k][1]),
                ];
            }
        }
        for (k, a) in columns.iter_mut().enumerate() {
            let crossed = simd.reduce_sum_c64s(cast(sums[k][1]));
            let mut sum = T::new(simd.reduce_sum_f64s(sums[k][0]), crossed.im - crossed.re);
            for i in count * S::C64_LANES..v.len() {
                a[i] -= amounts[k][0] * p[i] + amounts[k][1] * q[i];
                sum += v[i].conj() * a[i];
            }
            amounts[k] = [sum.times(self.tau), (a[0] - sum.times(self.tau)).conj()];
        }
        let by = [multiplier(simd, amounts[0][1]), multiplier(simd, amounts[1][1])];
        let bodies =
            [complex_body::<S, T>(columns[0], count), complex_body::<S, T>(columns[1], count)];
        for (i, sum) in
            S::as_mut_simd_c64s(cast_slice_mut(self.gathered)).0[..count].iter_mut().enumerate()
        {
            for k in 0..2 {
                prefetch_after(&bodies[k][i], lead);
                *sum =
                    cast(add_multiple(simd, cast(*sum), by[k], with_swapped(simd, bodies[k][i])));
            }
        }
        for (i, sum) in self.gathered.iter_mut().enumerate().skip(count * S::C64_LANES) {
            *sum += amounts[0][1] * columns[0][i] + amounts[1][1] * columns[1][i];
        }
    }

    /// Four columns at a time, which share the loads of the vectors.
    #[inline(always)]
    fn four_real<S: Simd>(&mut self, simd: S, j: usize) {
        let (first, second) = self.columns.rb_mut().subcols_mut(j, 4).split_at_col_mut(2);
        let ((a, b), (c, d)) = (first.split_at_col_mut(1), second.split_at_col_mut(1));
        let amounts = &mut self.amounts[j..j + 4];
        let [p, q, v] = [self.pending[0], self.pending[1], self.v].map(cast_slice::<T, f64>);
        let count = v.len() / S::F64_LANES;
        let mut columns = [a, b, c, d].map(|a| cast_slice_mut::<T, f64>(column_mut(a, 0)));
        let mut by = [[simd.splat_f64s(0.0); 2]; 4];
        let mut bodies: [&mut [S::f64s]; 4] = [&mut [], &mut [], &mut [], &mut []];
        for (k, column) in columns.iter_mut().enumerate() {
            by[k] = [simd.splat_f64s(-amounts[k][0].re()), simd.splat_f64s(-amounts[k][1].re())];
            bodies[k] = &mut S::as_mut_simd_f64s(column).0[..count];
        }
        let (p_body, q_body) = (&S::as_simd_f64s(p).0[..count], &S::as_simd_f64s(q).0[..count]);
        let mut sums = [simd.splat_f64s(0.0); 4];
        for (i, &v) in S::as_simd_f64s(v).0[..count].iter().enumerate() {
            for k in 0..4 {
                let a = simd.mul_add_e_f64s(by[k][0], p_body[i], bodies[k][i]);
                bodies[k][i] = simd.mul_add_e_f64s(by[k][1], q_body[i], a);
                sums[k] = simd.mul_add_e_f64s(v, bodies[k][i], sums[k]);
            }
        }
        let mut factors = [0.0; 4];
        for (k, a) in columns.iter_mut().enumerate() {
            let mut sum = simd.reduce_sum_f64s(sums[k]);
            for i in count * S::F64_LANES..v.len() {
                a[i] -= amounts[k][0].re() * p[i] + amounts[k][1].re() * q[i];
                sum += v[i] * a[i];
            }
            factors[k] = a[0] - sum * self.tau;
            amounts[k] = [T::real(sum * self.tau), T::real(factors[k])];
        }
        let lead = 4 * self.columns.col_stride();
        add_four(
            simd,
            cast_slice_mut(self.gathered),
            Group::of(part_of(self.columns.rb(), 0), j),
            factors,
            lead,
        );
    }
}

#[inline(always)]
fn complex_body<S: Simd, T: Scalar>(values: &[T], count: usize) -> &[S::c64s] {
    &S::as_simd_c64s(cast_slice(values)).0[..count]
}

/// The parts of each number as they are, and the other way round.
#[inline(always)]
fn with_swapped<S: Simd>(simd: S, x: S::c64s) -> [S::f64s; 2] {
    [cast(x), cast(simd.swap_re_im_c64s(x))]
}

#[inline(always)]
fn multiplier<S: Simd, T: Scalar>(simd: S, z: T) -> [S::f64s; 2] {
    [simd.splat_f64s(z.re()), cast(simd.splat_c64s(Complex64::new(-z.im(), z.im())))]
}

#[inline(always)]
fn add_multiple<S: Simd>(simd: S, sum: S::f64s, z: [S::f64s; 2], x: [S::f64s; 2]) -> S::f64s {
    simd.mul_add_e_f64s(z[1], x[1], simd.mul_add_e_f64s(z[0], x[0], sum))
}
