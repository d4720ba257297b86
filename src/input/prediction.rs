//! Fitted values on new rows.

use std::ops::Range;

use faer::{MatMut, MatRef};

use super::matrix::Matrix;
use super::sparse::SparseView;
use super::view::Store;
use crate::base::{Context, Result, Scalar, expect_length, grain};
use crate::kernels::{Mat, Scratch, gemm, plain, zeros};

/// A task reads about this many entries, which stay in cache.
const BLOCK: usize = 1 << 16;

/// `X W` plus the `intercepts`, for an `x` of `n` columns. With a `support`, `coef` has a row for each of
/// those columns, and the others are not read.
pub(crate) fn predict<T: Scalar>(
    x: Matrix<'_, T>,
    n: usize,
    support: Option<&[usize]>,
    coef: MatRef<'_, T>,
    intercepts: &[T],
) -> Result<Mat<T>> {
    let (cx, x) = (Context::pooled(None), x.0);
    expect_length("the number of columns of X", n, x.cols)?;
    let mut fitted = Mat::from_fn(x.rows, coef.ncols(), |_, t| intercepts[t])?;
    if let Store::Sparse(matrix) = x.store {
        return add_sparse(cx, matrix, support, coef, &mut fitted).map(|()| fitted);
    }
    let x = support.map_or(x, |support| x.pick(support));
    // A supplier forms whole columns.
    let height = if x.lazy().is_some() { x.rows } else { (BLOCK / x.cols.max(1)).max(256) };
    let add = |cx: Context<'_>, (rows, out): (Range<usize>, MatMut<'_, T>)| {
        gemm(cx, out, 1.0, plain(x.block(rows, &mut Scratch::default())?), plain(coef))
    };
    cx.for_each((0..x.rows, fitted.view_mut()), grain(height, x.cols * coef.ncols()), &add)?;
    Ok(fitted)
}

/// Reads the matrix as it was given, by rows or by columns.
fn add_sparse<T: Scalar>(
    cx: Context<'_>,
    x: SparseView<'_, T>,
    support: Option<&[usize]>,
    coef: MatRef<'_, T>,
    fitted: &mut Mat<T>,
) -> Result<()> {
    let ((lines, by_rows), (m, n)) = (x.given(), x.shape());
    let columns = || (0..coef.nrows()).map(|l| (l, support.map_or(l, |support| support[l])));
    let (mut w, mut is_used) = (zeros::<T>(n)?, zeros::<bool>(n)?);
    columns().for_each(|(_, j)| is_used[j] = true);
    for t in 0..coef.ncols() {
        columns().for_each(|(_, j)| w[j] = T::ZERO);
        // Matching pursuit can choose a column twice.
        columns().for_each(|(l, j)| w[j] += coef[(l, t)]);
        let (out, cost) = (fitted.col_mut(t), 4 * lines.mean_length());
        if !by_rows {
            for j in (0..n).filter(|&j| is_used[j]) {
                lines.line(j).for_each(|(i, value)| out[i] += value * w[j]);
            }
            continue;
        }
        cx.for_each((0..m, out), grain(BLOCK / lines.mean_length(), cost), &|_, (rows, out)| {
            for (i, out) in rows.zip(out) {
                let used = lines.line(i).filter(|&(j, _)| is_used[j]);
                *out += used.map(|(j, value)| value * w[j]).sum::<T>();
            }
            Ok(())
        })?;
    }
    Ok(())
}
