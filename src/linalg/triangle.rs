//! Solving with a triangle. The entries of its matrix outside it are never read.

use bytemuck::{cast_slice, cast_slice_mut};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{
    Mat, add_four_backwards, adjoint, axpy, column, column_mut, dot, gemm, plain,
    prefer_huge_pages, squared_norm, zeros,
};

/// A triangle up to this size is solved by plain substitution.
const SMALL: usize = 12;
/// Columns of this length are subtracted four at a time.
const LONG: usize = 96;

/// `b ← R⁻¹ b`, where `column(j)` starts with the `j + 1` entries of column `j` of `R`.
#[inline]
pub(crate) fn back_solve<'a, T: Scalar>(column: impl Fn(usize) -> &'a [T], b: &mut [T]) {
    let substitute = |b: &mut [T], from: usize| {
        for j in (from..b.len()).rev() {
            let (column, (above, here)) = (column(j), b.split_at_mut(j));
            here[0] = here[0].over(column[j]);
            axpy(&mut above[from..], -here[0], &column[from..j]);
        }
    };
    let mut end = b.len();
    while T::PARTS == 1 && end >= LONG {
        substitute(&mut b[..end], end - 4);
        end -= 4;
        let (above, known) = b.split_at_mut(end);
        let columns = [3, 2, 1, 0].map(|k| cast_slice(&column(end + k)[..end]));
        add_four_backwards(cast_slice_mut(above), columns, [3, 2, 1, 0].map(|k| -known[k].re()));
    }
    substitute(&mut b[..end], 0);
}

/// `b ← R⁻* b`.
#[inline]
pub(crate) fn forward_solve<'a, T: Scalar>(column: impl Fn(usize) -> &'a [T], b: &mut [T]) {
    for j in 0..b.len() {
        let column = column(j);
        b[j] = (b[j] - dot(&column[..j], &b[..j])).over(column[j].conj());
    }
}

/// Column `j` of a triangle that is stored column after column, without the zeros.
#[inline(always)]
pub(crate) fn packed_column<T>(packed: &[T], j: usize) -> &[T] {
    &packed[j * (j + 1) / 2..][..=j]
}

/// Turns the projections of a path, `targets` for each term, into its coefficients.
pub(crate) fn coefficients_from<T: Scalar>(factor: &[T], projections: &mut [T], targets: usize) {
    if targets == 1 {
        return back_solve(|j| packed_column(factor, j), projections);
    }
    for t in 0..targets {
        let mut w: Vec<T> = projections.iter().skip(t).step_by(targets).copied().collect();
        back_solve(|j| packed_column(factor, j), &mut w);
        projections.iter_mut().skip(t).step_by(targets).zip(w).for_each(|(slot, w)| *slot = w);
    }
}

/// The first `n` columns of a packed triangle, as a matrix.
pub(crate) fn unpacked<T: Scalar>(packed: &[T], n: usize) -> Result<Mat<T>> {
    let mut r = Mat::zeros(n, n)?;
    prefer_huge_pages(r.data_mut());
    (0..n).for_each(|j| r.col_mut(j)[..=j].copy_from_slice(packed_column(packed, j)));
    Ok(r)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Inverse {
    /// `R⁻¹`.
    Plain,
    /// `R⁻*`.
    Adjoint,
    /// `L⁻¹`, where `L` lies below the diagonal and has ones on it.
    UnitLower,
}

/// Multiplies the columns of `b` by an inverse of `r`.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    r: MatRef<'_, T>,
    inverse: Inverse,
    mut b: MatMut<'_, T>,
) -> Result<()> {
    let (n, p) = b.shape();
    if p < 4 {
        (0..p).for_each(|t| substitute(r, inverse, column_mut(b.rb_mut(), t)));
        return cx.check();
    }
    let split = grain(
        if n * n * p < 1 << 20 { p } else { 256.max(p / 8).min(p.div_ceil(2).max(32)) },
        n * n / 8,
    );
    cx.for_each(b.transpose_mut(), split, &|cx, b| solve_blocked(cx, r, inverse, b.transpose_mut()))
}

/// `R⁻¹`. A run of its columns needs only the corner of `R` that ends with them.
pub(crate) fn inverse_of<T: Scalar>(cx: Context<'_>, r: MatRef<'_, T>) -> Result<Mat<T>> {
    let (n, mut inverse) = (r.ncols(), Mat::identity(r.ncols())?);
    let columns = (0..n, inverse.view_mut().transpose_mut());
    cx.for_each(columns, grain(128, n * n / 8), &|cx, (some, columns)| {
        let corner = r.submatrix(0, 0, some.end, some.end);
        solve(
            cx.sequential(),
            corner,
            Inverse::Plain,
            columns.transpose_mut().subrows_mut(0, some.end),
        )
    })?;
    Ok(inverse)
}

/// `F F*` for an `F` that is zero below its diagonal, in a sixth of the work of a general product.
pub(crate) fn times_own_adjoint<T: Scalar>(cx: Context<'_>, f: MatRef<'_, T>) -> Result<Mat<T>> {
    const BAND: usize = 96;
    let ((n, k), mut out) = (f.shape(), Mat::zeros(f.nrows(), f.nrows())?);
    prefer_huge_pages(out.data_mut());
    let columns = (0..n, out.view_mut().transpose_mut());
    cx.for_each(columns, grain(BAND, n * k / 16), &|cx, (some, columns)| {
        let right = f.submatrix(0, some.start, some.end, k - some.start);
        let own = adjoint(right.subrows(some.start, some.len()));
        let above = columns.transpose_mut().subrows_mut(0, some.end);
        gemm(cx.sequential(), above, 1.0, plain(right), own)
    })?;
    super::mirror(cx, &mut out).map(|()| out)
}

/// `b ← (R* R)⁻¹ b`.
pub(crate) fn solve_normal<T: Scalar>(
    cx: Context<'_>,
    r: MatRef<'_, T>,
    mut b: MatMut<'_, T>,
) -> Result<()> {
    solve(cx, r, Inverse::Adjoint, b.rb_mut())?;
    solve(cx, r, Inverse::Plain, b)
}

fn substitute<T: Scalar>(r: MatRef<'_, T>, inverse: Inverse, b: &mut [T]) {
    match inverse {
        Inverse::Plain => back_solve(|j| column(r, j), b),
        Inverse::Adjoint => forward_solve(|j| column(r, j), b),
        Inverse::UnitLower => (0..b.len()).for_each(|j| {
            let (known, rest) = b.split_at_mut(j + 1);
            axpy(rest, -known[j], &column(r, j)[j + 1..]);
        }),
    }
}

fn solve_blocked<T: Scalar>(
    cx: Context<'_>,
    r: MatRef<'_, T>,
    inverse: Inverse,
    b: MatMut<'_, T>,
) -> Result<()> {
    let n = b.nrows();
    if n <= SMALL {
        solve_small(r, inverse, b);
        return Ok(());
    }
    let half = (n / 2).next_multiple_of(SMALL);
    let (r11, r12, r21, r22) = r.split_at(half, half);
    let (mut top, mut bottom) = b.split_at_row_mut(half);
    if inverse == Inverse::Plain {
        solve_blocked(cx, r22, inverse, bottom.rb_mut())?;
        gemm(cx, top.rb_mut(), -1.0, plain(r12), plain(bottom.rb()))?;
        solve_blocked(cx, r11, inverse, top)
    } else {
        solve_blocked(cx, r11, inverse, top.rb_mut())?;
        let below = if inverse == Inverse::Adjoint { adjoint(r12) } else { plain(r21) };
        gemm(cx, bottom.rb_mut(), -1.0, below, plain(top.rb()))?;
        solve_blocked(cx, r22, inverse, bottom)
    }
}

/// Substitution on eight columns at a time, which share each instruction.
fn solve_small<T: Scalar>(r: MatRef<'_, T>, inverse: Inverse, mut b: MatMut<'_, T>) {
    const GROUP: usize = 8;
    let n = b.nrows();
    // Each inverse becomes a forward substitution with `lower`, on rows taken in this order.
    let order = move |i: usize| if inverse == Inverse::Plain { n - 1 - i } else { i };
    let mut lower = [[T::ZERO; SMALL]; SMALL];
    for (i, row) in lower.iter_mut().enumerate().take(n) {
        for (k, entry) in row.iter_mut().enumerate().take(i + 1) {
            *entry = match inverse {
                Inverse::Plain => r[(order(i), order(k))],
                Inverse::Adjoint => r[(k, i)].conj(),
                Inverse::UnitLower if k == i => T::ONE,
                Inverse::UnitLower => r[(i, k)],
            };
        }
        row[i] = T::ONE.over(row[i]);
    }
    crate::kernels::simd::vectorized(
        #[inline(always)]
        move || {
            let mut rows = [[T::ZERO; GROUP]; SMALL];
            for cols in crate::base::context::pieces(0..b.ncols(), GROUP) {
                for (t, j) in cols.clone().enumerate() {
                    for (row, &x) in rows.iter_mut().zip(column(b.rb(), j)) {
                        row[t] = x;
                    }
                }
                for (i, lower) in lower.iter().enumerate().take(n) {
                    let mut row = rows[order(i)];
                    for (k, &entry) in lower.iter().enumerate().take(i) {
                        for (x, &known) in row.iter_mut().zip(&rows[order(k)]) {
                            *x -= entry * known;
                        }
                    }
                    for (slot, x) in rows[order(i)].iter_mut().zip(row) {
                        *slot = x * lower[i];
                    }
                }
                for (t, j) in cols.enumerate() {
                    for (x, row) in column_mut(b.rb_mut(), j).iter_mut().zip(&rows) {
                        *x = row[t];
                    }
                }
            }
        },
    );
}

/// A triangle, as a matrix or column after column without the zeros.
#[derive(Clone, Copy)]
pub(crate) enum Upper<'a, T> {
    Square(MatRef<'a, T>),
    Packed(&'a [T]),
}

impl<'a, T: Scalar> Upper<'a, T> {
    /// As [`solve`], for `R⁻¹` or `R⁻*`. A packed one takes the columns of `b` one by one.
    pub fn solve(self, cx: Context<'_>, inverse: Inverse, b: &mut Mat<T>) -> Result<()> {
        if let Self::Square(r) = self {
            return solve(cx, r, inverse, b.view_mut());
        }
        (0..b.cols()).for_each(|t| match inverse {
            Inverse::Adjoint => forward_solve(|j| self.column(j), b.col_mut(t)),
            _ => back_solve(|j| self.column(j), b.col_mut(t)),
        });
        cx.check()
    }

    fn column(self, j: usize) -> &'a [T] {
        match self {
            Self::Square(r) => &column(r, j)[..=j],
            Self::Packed(r) => packed_column(r, j),
        }
    }

    /// `‖R w‖²`.
    pub fn squared_image_norm(self, w: &[T]) -> Result<f64> {
        let mut image = zeros(w.len())?;
        w.iter().enumerate().for_each(|(j, &w)| axpy(&mut image[..=j], w, self.column(j)));
        Ok(squared_norm(&image))
    }
}
