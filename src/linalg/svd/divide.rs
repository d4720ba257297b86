//! The SVD of a real bidiagonal matrix, by divide and conquer.
//!
//! Without its middle row, an `n × (n + 1)` bidiagonal matrix falls into two of the same kind. In
//! their singular vectors it is a diagonal matrix with one full row, which [`secular`] solves.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::iterate::{MOST_ROWS, Small};
use super::{Svd, secular};
use crate::base::{Context, EPS, Result};
use crate::kernels::{Mat, column, column_mut, plain, product, zeros};

/// A change by this share of the largest entry is rounding.
const NEGLIGIBLE: f64 = 2.0 * EPS;
/// Stands in for a zero on the diagonal, which the secular equation cannot take.
const NEARLY_ZERO: f64 = 1e-60;

/// `entries` alternate between the diagonal and the one above it. The values come in no order.
pub(super) fn decompose(cx: Context<'_>, entries: &[f64]) -> Result<Svd<f64>> {
    let n = entries.len().div_ceil(2);
    let (mut u, mut values, mut v) = (Mat::identity(n)?, zeros(n)?, Mat::identity(n + 1)?);
    // A column of zeros makes the shape that the recursion wants, and mixes with no other.
    let entries = [entries, &[0.0]].concat();
    Part { u: u.view_mut(), values: &mut values, v: v.view_mut() }.solve(cx, &entries)?;
    v.truncate(n, n);
    Ok(Svd { u, values, v })
}

/// The decomposition of some rows. The last column of `v` spans their null space.
struct Part<'a> {
    u: MatMut<'a, f64>,
    values: &'a mut [f64],
    v: MatMut<'a, f64>,
}

impl Part<'_> {
    fn solve(mut self, cx: Context<'_>, entries: &[f64]) -> Result<()> {
        let (n, k) = (self.values.len(), self.values.len() / 2);
        if n <= MOST_ROWS
            && let Some(small) = Small::of(&entries[..2 * n])
        {
            self.values.copy_from_slice(&small.diagonal[..n]);
            for (mut vectors, found, side) in [(self.u, &small.u, n), (self.v, &small.v, n + 1)] {
                (0..side).for_each(|j| {
                    column_mut(vectors.rb_mut(), j).copy_from_slice(&found[j][..side])
                });
            }
            return Ok(());
        }
        let (u_head, _, _, u_tail) = self.u.rb_mut().split_at_mut(k + 1, k + 1);
        let (v_head, _, _, v_tail) = self.v.rb_mut().split_at_mut(k + 1, k + 1);
        let (head, tail) = self.values.split_at_mut(k + 1);
        let head = Part { u: u_head.submatrix_mut(0, 0, k, k), values: &mut head[..k], v: v_head };
        let tail = Part { u: u_tail, values: tail, v: v_tail };
        cx.join(
            64 * n * n,
            |cx| head.solve(cx, entries),
            |cx| tail.solve(cx, &entries[2 * k + 2..]),
        )?;
        self.merge(cx, entries[2 * k], entries[2 * k + 1])
    }

    /// Brings in the middle row, whose two entries are given.
    fn merge(mut self, cx: Context<'_>, diagonal: f64, above: f64) -> Result<()> {
        let (n, k) = (self.values.len(), self.values.len() / 2);
        let unit = self.values.iter().fold(diagonal.max(above), |most, &value| value.max(most));
        if unit == 0.0 {
            return Ok(());
        }
        let entry = |j| if j <= k { diagonal * self.v[(k, j)] } else { above * self.v[(k + 1, j)] };
        let mut z: Vec<f64> = (0..=n).map(|j| entry(j) / unit).collect();
        gather(&mut z, n, k, [self.v.rb_mut()]);
        let live = self.deflate(&mut z, unit);
        let is_singular = z[k].abs() < NEARLY_ZERO;
        let corner = if is_singular { NEARLY_ZERO } else { z[k] };
        let (d, mut row): (Vec<f64>, Vec<f64>) =
            live.iter().map(|&j| (self.values[j] / unit, z[j])).unzip();
        row[0] = corner;
        let small = secular::decompose(cx, &d, &row)?;
        live.iter().zip(&small.values).for_each(|(&j, value)| self.values[j] = value * unit);
        if is_singular {
            self.values[k] = if live.len() == 1 { z[k].abs() * unit } else { 0.0 };
        }
        for (mut vectors, small) in [(self.u, &small.u), (self.v, &small.v)] {
            for rows in [0..k + 1, k + 1..vectors.nrows()] {
                combine(cx, vectors.rb_mut(), rows, &live, small)?;
            }
        }
        Ok(())
    }

    /// Sets aside the values that the new row leaves as they are, which include all but one of each
    /// cluster. Returns the others in ascending order, starting with the zero in the middle.
    fn deflate(&mut self, z: &mut [f64], unit: f64) -> Vec<usize> {
        let (n, k) = (self.values.len(), self.values.len() / 2);
        let mut order: Vec<usize> = (0..n).filter(|&j| j != k && z[j].abs() > NEGLIGIBLE).collect();
        order.sort_by(|&a, &b| self.values[a].total_cmp(&self.values[b]));
        let mut live = vec![k];
        for j in order {
            let last = live[live.len() - 1];
            if self.values[j] - self.values[last] > NEGLIGIBLE * unit {
                live.push(j);
            } else if last == k {
                gather(z, j, k, [self.v.rb_mut()]);
                self.values[j] = 0.0;
            } else {
                gather(z, last, j, [self.u.rb_mut(), self.v.rb_mut()]);
                live.pop();
                live.push(j);
            }
        }
        live
    }
}

/// Rotates two columns of each matrix so that entry `from` of the row `z` moves into entry `to`.
fn gather<const N: usize>(z: &mut [f64], from: usize, to: usize, matrices: [MatMut<'_, f64>; N]) {
    if z[from] == 0.0 {
        return;
    }
    let length = z[from].hypot(z[to]);
    let (cos, sin) = (z[to] / length, z[from] / length);
    (z[from], z[to]) = (0.0, length);
    for matrix in matrices {
        let (emptied, filled) = matrix.two_cols_mut(from, to);
        for (a, b) in emptied.iter_mut().zip(filled.iter_mut()) {
            (*a, *b) = (cos * *a - sin * *b, sin * *a + cos * *b);
        }
    }
}

/// Multiplies some `rows` of the `live` columns by `small`. About half of those are zero there.
fn combine(
    cx: Context<'_>,
    vectors: MatMut<'_, f64>,
    rows: Range<usize>,
    live: &[usize],
    small: &Mat<f64>,
) -> Result<()> {
    let mut vectors = vectors.subrows_mut(rows.start, rows.len());
    let (mut left, mut used) = (Mat::zeros(rows.len(), 0)?, Vec::new());
    for (l, entries) in live.iter().map(|&j| column(vectors.rb(), j)).enumerate() {
        if entries.iter().any(|&entry| entry != 0.0) {
            left.push_col(entries)?;
            used.push(l);
        }
    }
    let right = Mat::from_fn(used.len(), live.len(), |l, i| small[(used[l], i)])?;
    let mixed = product(cx, plain(left.view()), plain(right.view()))?;
    for (i, &j) in live.iter().enumerate() {
        column_mut(vectors.rb_mut(), j).copy_from_slice(mixed.col(i));
    }
    Ok(())
}
