//! Products and pursuits in the form that the routes use them.

use faer::MatRef;
use ndarray::Ix2;

use crate::base::{Context, Options, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, add_squared_norms, adjoint, largest, part_of, plain, product, zeros};
use crate::linalg::arbitrary;
use crate::select::results::{self, Solution};
use crate::select::{Targets, of_data};

pub(super) type Fit<T> = Solution<T, Ix2>;

/// With one support for all columns of `y`. The routes judge the residual themselves.
pub(super) fn pursuit<T: Scalar>(
    cx: Context<'_>,
    x: MatRef<'_, T>,
    y: &Mat<T>,
    options: Options<'_>,
) -> Result<Fit<T>> {
    let (data, options) =
        ([View::of(x), View::of(y.view())], Options { unaudited: true, ..options });
    Solution::from_record(of_data(cx, data, &options, Targets::Joint)?)
}

/// A column with less than this share of the largest squared norm could overflow its coefficient.
pub(super) const UNUSABLE: f64 = 1e-200;

/// The columns with less than this `share` of the largest squared norm.
pub(super) fn faint<T: Scalar>(x: MatRef<'_, T>, share: f64) -> Result<Vec<usize>> {
    let mut squares = zeros(x.ncols())?;
    add_squared_norms(&mut squares, x);
    let least = share * largest(&squares);
    Ok((0..x.ncols()).filter(|&j| squares[j] < least).collect())
}

/// The columns of `x` that `fit` has chosen, made orthonormal.
pub(super) fn basis<T: Scalar>(cx: Context<'_>, fit: &Fit<T>, x: MatRef<'_, T>) -> Result<Mat<T>> {
    match as_real(x) {
        Some(x) => widened(&results::basis(cx, View::of(x), &fit.support, false, None)?),
        None => results::basis(cx, View::of(x), &fit.support, false, None),
    }
}

/// A complex `d` makes all arithmetic complex, though most of it concerns the operator alone.
fn as_real<T: Scalar>(x: MatRef<'_, T>) -> Option<MatRef<'_, f64>> {
    let lines = if x.row_stride() == 1 { x } else { x.transpose() };
    let is_real = T::PARTS == 2 && lines.col_iter().all(|line| line.iter().all(|x| x.im() == 0.0));
    is_real.then(|| part_of(x, 0))
}

fn widened<T: Scalar>(x: &Mat<f64>) -> Result<Mat<T>> {
    Mat::from_fn(x.rows(), x.cols(), |i, j| T::real(x[(i, j)]))
}

pub(super) fn coef<T: Scalar>(fit: &Fit<T>) -> Result<Mat<T>> {
    Mat::from_fn(fit.coef.nrows(), 1, |j, _| fit.coef[(j, 0)])
}

/// The coefficients of a `vector` on independent columns.
pub(super) fn expand<T: Scalar>(
    cx: Context<'_>,
    x: MatRef<'_, T>,
    vector: &Mat<T>,
) -> Result<Mat<T>> {
    let all: Vec<usize> = (0..x.ncols()).collect();
    if all.is_empty() {
        return Mat::zeros(0, 1);
    }
    coef(&pursuit(cx, x, vector, Options::new().include(&all).rcond(0.0))?)
}

/// `a b`.
pub(super) fn times<T: Scalar>(
    cx: Context<'_>,
    a: MatRef<'_, T>,
    b: MatRef<'_, T>,
) -> Result<Mat<T>> {
    if a.nrows().min(b.ncols()) > 8
        && let Some(a) = as_real(a)
        && let Some(b) = as_real(b)
    {
        return widened(&product(cx, plain(a), plain(b))?);
    }
    product(cx, plain(a), plain(b))
}

/// `a* b`.
pub(super) fn inner<T: Scalar>(
    cx: Context<'_>,
    a: MatRef<'_, T>,
    b: MatRef<'_, T>,
) -> Result<Mat<T>> {
    product(cx, adjoint(a), plain(b))
}

pub(super) fn picked<T: Scalar>(x: MatRef<'_, T>, columns: &[usize]) -> Result<Mat<T>> {
    Mat::from_fn(x.nrows(), columns.len(), |i, k| x[(i, columns[k])])
}

/// Some `columns` of the identity of this size.
pub(super) fn unit_vectors<T: Scalar>(size: usize, columns: &[usize]) -> Result<Mat<T>> {
    Mat::from_fn(size, columns.len(), |i, k| if i == columns[k] { T::ONE } else { T::ZERO })
}

/// Fixed numbers that serve as random ones. Each `stream` has others.
pub(super) fn random<T: Scalar>(rows: usize, cols: usize, stream: usize) -> Result<Mat<T>> {
    Mat::from_fn(rows, cols, |i, j| T::real(arbitrary(2 * (j * rows + i) + stream)))
}
