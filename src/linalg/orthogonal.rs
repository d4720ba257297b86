//! Orthonormal bases that are held explicitly, by Gram-Schmidt applied twice.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use crate::base::{Context, Result, Scalar};
use crate::input::{View, correlate};
use crate::kernels::{Mat, gemm, norm, plain};

/// Takes an orthonormal `basis` out of `v`, twice, which leaves `v` orthogonal to it relative to
/// its new norm. Adds the products with the basis to `products`, unless that is empty.
pub(crate) fn orthogonalize<T: Scalar>(
    cx: Context<'_>,
    basis: MatRef<'_, T>,
    mut v: MatMut<'_, T>,
    products: &mut [T],
) -> Result<()> {
    for _ in 0..2 {
        let found = take_out(cx, basis, v.rb_mut())?;
        products.iter_mut().zip(found.data()).for_each(|(sum, &term)| *sum += term);
    }
    Ok(())
}

pub(crate) fn take_out<T: Scalar>(
    cx: Context<'_>,
    basis: MatRef<'_, T>,
    v: MatMut<'_, T>,
) -> Result<Mat<T>> {
    let products = correlate(cx, View::of(basis), View::of(v.rb()))?;
    gemm(cx, v, -1.0, plain(basis), plain(products.view()))?;
    Ok(products)
}

/// Appends the directions that `columns` add to `basis`, where more than the share `least` of them
/// remains.
/// Returns how many those are.
pub(crate) fn extend<T: Scalar>(
    cx: Context<'_>,
    basis: &mut Mat<T>,
    columns: MatRef<'_, T>,
    least: f64,
) -> Result<usize> {
    let before = basis.cols();
    for j in 0..columns.ncols() {
        let mut v = Mat::copy_of(columns.subcols(j, 1))?;
        let before_length = norm(v.data());
        orthogonalize(cx, basis.view(), v.view_mut(), &mut [])?;
        let length = norm(v.data());
        if length > least * before_length {
            v.data_mut().iter_mut().for_each(|entry| *entry = entry.times(1.0 / length));
            basis.push_col(v.data())?;
        }
    }
    Ok(basis.cols() - before)
}
