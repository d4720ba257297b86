//! `P A = L U` for a square matrix, by partial pivoting: half the work of the Gram matrix and its
//! Cholesky factor, and no squaring.
//!
//! Written here because it shares the kernels' guarantees: fixed bits, cancellation, no aborts.

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::power::{inverse_iteration, largest_value, times_upper, times_upper_adjoint};
use super::triangle::{Inverse, solve};
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{
    Mat, as_column_mut, axpy, column, column_mut, dot, gemm, largest, norm, plain, zeros,
};

/// So many columns are eliminated one by one.
const PANEL: usize = 12;

pub(crate) struct Lu<T> {
    /// `U`, and below it `L` without its diagonal of ones.
    factors: Mat<T>,
    /// Step `j` swapped row `j` with the one this far below it.
    swaps: Vec<usize>,
}

impl<T: Scalar> Lu<T> {
    /// Gives up at the first pivot that is no larger than the floor of its column.
    pub fn of(cx: Context<'_>, mut a: Mat<T>, floors: &[f64]) -> Result<Option<Self>> {
        let mut swaps = zeros(a.cols())?;
        Ok(factor(cx, a.view_mut(), &mut swaps, floors)?.then_some(Self { factors: a, swaps }))
    }

    /// `b ← A⁻¹ b`.
    pub fn solve(&self, cx: Context<'_>, mut b: MatMut<'_, T>) -> Result<()> {
        swap_rows(cx, b.rb_mut(), &self.swaps)?;
        solve(cx, self.factors.view(), Inverse::UnitLower, b.rb_mut())?;
        solve(cx, self.factors.view(), Inverse::Plain, b)
    }

    /// By how much elimination has enlarged a column at most, and with it the rounding errors.
    pub fn growth(&self, norms: &[f64]) -> f64 {
        let growths =
            norms.iter().enumerate().map(|(j, of_a)| norm(&self.factors.col(j)[..=j]) / of_a);
        growths.fold(1.0, f64::max)
    }

    /// `v ← L U v`, which is `A v` with its rows in another order.
    pub fn times(&self, v: &mut [T]) {
        times_upper(self.factors.view(), v);
        for j in (0..v.len()).rev() {
            let (known, rest) = v.split_at_mut(j + 1);
            axpy(rest, known[j], &self.factors.col(j)[j + 1..]);
        }
    }

    /// As [`largest_value`], for `A`.
    pub fn largest_value(&self, norms: &[f64]) -> Result<f64> {
        largest_value(norms, |v| {
            self.times(v);
            for j in 0..v.len() {
                let below = dot(&self.factors.col(j)[j + 1..], &v[j + 1..]);
                v[j] += below;
            }
            times_upper_adjoint(self.factors.view(), v);
            Ok(())
        })
    }

    /// As [`inverse_iteration`], for `A`.
    pub fn inverse_norm(&self, cx: Context<'_>, norms: &[f64], enough: f64) -> Result<f64> {
        inverse_iteration(norms, enough, |v| {
            solve(cx, self.factors.view(), Inverse::Adjoint, as_column_mut(v))?;
            for j in (0..v.len()).rev() {
                let below = dot(&self.factors.col(j)[j + 1..], &v[j + 1..]);
                v[j] -= below;
            }
            solve(cx, self.factors.view(), Inverse::UnitLower, as_column_mut(v))?;
            solve(cx, self.factors.view(), Inverse::Plain, as_column_mut(v))
        })
    }
}

fn factor<T: Scalar>(
    cx: Context<'_>,
    a: MatMut<'_, T>,
    swaps: &mut [usize],
    floors: &[f64],
) -> Result<bool> {
    if a.ncols() <= PANEL {
        return Ok(eliminate(a, swaps, floors));
    }
    let half = (a.ncols() / 2).next_multiple_of(PANEL);
    let ((mut left, mut right), (early, late)) =
        (a.split_at_col_mut(half), swaps.split_at_mut(half));
    if !factor(cx, left.rb_mut(), early, &floors[..half])? {
        return Ok(false);
    }
    swap_rows(cx, right.rb_mut(), early)?;
    let ((l11, l21), (mut u12, mut rest)) =
        (left.split_at_row_mut(half), right.split_at_row_mut(half));
    solve(cx, l11.rb(), Inverse::UnitLower, u12.rb_mut())?;
    gemm(cx, rest.rb_mut(), -1.0, plain(l21.rb()), plain(u12.rb()))?;
    if !factor(cx, rest, late, &floors[half..])? {
        return Ok(false);
    }
    swap_rows(cx, l21, late).map(|()| true)
}

fn eliminate<T: Scalar>(mut a: MatMut<'_, T>, swaps: &mut [usize], floors: &[f64]) -> bool {
    for (j, &floor) in floors.iter().enumerate() {
        let candidates = &column(a.rb(), j)[j..];
        let size = largest(candidates);
        let found = candidates.iter().position(|entry| entry.largest_part() == size);
        let Some(below) = found.filter(|_| size > floor && size.is_finite()) else { return false };
        swaps[j] = below;
        (0..a.ncols()).for_each(|k| column_mut(a.rb_mut(), k).swap(j, j + below));
        let (done, mut later) = a.rb_mut().split_at_col_mut(j + 1);
        let (pivot, multipliers) = column_mut(done, j)[j..].split_at_mut(1);
        let inverse = T::ONE.over(pivot[0]);
        multipliers.iter_mut().for_each(|entry| *entry *= inverse);
        for k in 0..later.ncols() {
            let (top, rest) = column_mut(later.rb_mut(), k).split_at_mut(j + 1);
            axpy(rest, -top[j], multipliers);
        }
    }
    true
}

fn swap_rows<T: Scalar>(cx: Context<'_>, a: MatMut<'_, T>, swaps: &[usize]) -> Result<()> {
    cx.for_each(a.transpose_mut(), grain(32, 32 * swaps.len()), &|_, mut columns| {
        for k in 0..columns.nrows() {
            let entries = column_mut(columns.rb_mut().transpose_mut(), k);
            swaps.iter().enumerate().for_each(|(j, below)| entries.swap(j, j + below));
        }
        Ok(())
    })
}
