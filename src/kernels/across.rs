//! Loops over a matrix that is stored by rows, with all of its columns side by side in the lanes.

use std::array::from_fn;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::fusion::{Fusion, fused};
use super::gemv::add_columns;
use super::mat::column_mut;
use super::simd::vectorized;
use crate::base::Scalar;

/// A reflection of the rows, after which the columns are measured.
pub(crate) struct RowReflection<'a, T> {
    /// The conjugate of the vector, and the vector times tau. Both are empty for no reflection.
    pub vector: [&'a [T]; 2],
    /// The target after the reflection, in the rows that are measured: all, or all but the first.
    pub y: &'a [T],
}

impl<T: Scalar> RowReflection<'_, T> {
    /// `rows` has a column for each row. `sums` is room for a row.
    pub fn run(
        &self,
        rows: MatMut<'_, T>,
        sums: &mut [T],
        squares: &mut [f64],
        products: &mut [T],
    ) {
        let [conjugate, amounts] = self.vector;
        sums.fill(T::ZERO);
        squares.fill(0.0);
        products.fill(T::ZERO);
        let first = rows.ncols() - self.y.len();
        if first > 0 {
            add_columns(sums, 1.0, rows.rb(), conjugate);
        }
        let (n, y) = (sums.len(), self.y);
        let (sums, squares, products) = (&sums[..n], &mut squares[..n], &mut products[..n]);
        let amount = |l: usize| -amounts.get(l).copied().unwrap_or(T::ZERO);
        fused(
            #[inline(always)]
            move |fusion| {
                let (mut top, rest) = rows.split_at_col_mut(first);
                if first > 0 {
                    let top = column_mut(top.rb_mut(), 0);
                    top.iter_mut().zip(sums).for_each(|(a, &sum)| *a -= amounts[0] * sum);
                }
                let mut rest = rest.col_iter_mut().map(|row| column_mut(row.as_mat_mut(), 0));
                let mut next = || rest.next().expect("there is a row for each entry of y");
                let (mut measures, (fours, ones)) = ((squares, products), y.as_chunks::<4>());
                for (k, &y) in fours.iter().enumerate() {
                    let by = from_fn(|l| amount(first + 4 * k + l));
                    reflect_rows(
                        fusion,
                        [next(), next(), next(), next()],
                        by,
                        y,
                        sums,
                        &mut measures,
                    );
                }
                for (l, &y) in (first + 4 * fours.len()..).zip(ones) {
                    reflect_rows(fusion, [next()], [amount(l)], [y], sums, &mut measures);
                }
            },
        );
    }
}

/// Adds `sums` times `by` to each of the `rows`. Then adds their squares, and their products with `y`.
#[inline(always)]
fn reflect_rows<T: Scalar, const R: usize>(
    fusion: Fusion,
    mut rows: [&mut [T]; R],
    by: [T; R],
    y: [T; R],
    sums: &[T],
    (squares, products): &mut (&mut [f64], &mut [T]),
) {
    macro_rules! columns {
        ($from:expr, $width:literal) => {{
            let sums = sums[$from..].as_chunks::<$width>().0;
            let squares = &mut squares[$from..].as_chunks_mut::<$width>().0[..sums.len()];
            let products = &mut products[$from..].as_chunks_mut::<$width>().0[..sums.len()];
            let rows = rows
                .each_mut()
                .map(|row| &mut row[$from..].as_chunks_mut::<$width>().0[..sums.len()]);
            for j in 0..sums.len() {
                let (sum, mut square, mut product) = (sums[j], squares[j], products[j]);
                let mut new: [_; R] = from_fn(|l| rows[l][j]);
                for l in 0..R {
                    new[l] = fusion.add(new[l], by[l], &sum);
                    square = fusion.add_products(square, &new[l], &new[l]);
                    product = fusion.add(product, y[l], &from_fn(|k| new[l][k].conj()));
                    rows[l][j] = new[l];
                }
                (squares[j], products[j]) = (square, product);
            }
        }};
    }
    columns!(0, 4);
    columns!(sums.len() / 4 * 4, 1);
}

/// The Givens rotation of two rows that clears the entry `j` of the lower one.
pub(crate) fn rotate_rows<T: Scalar>(upper: &mut [T], lower: &mut [T], j: usize) {
    let inverse = 1.0 / (upper[j].abs_squared() + lower[j].abs_squared()).sqrt();
    let (cosine, sine) = (upper[j].times(inverse), lower[j].times(inverse));
    vectorized(
        #[inline(always)]
        || {
            for (a, b) in upper.iter_mut().zip(&mut *lower) {
                (*a, *b) = (cosine.conj() * *a + sine.conj() * *b, cosine * *b - sine * *a);
            }
        },
    );
    lower[j] = T::ZERO;
}

/// Adds `sign` times the share of one row in the squared norms, and in the products with the last column.
pub(crate) fn count_row<T: Scalar>(row: &[T], sign: f64, squares: &mut [f64], products: &mut [T]) {
    let y = row[row.len() - 1].times(sign);
    vectorized(
        #[inline(always)]
        || {
            for ((entry, square), product) in row.iter().zip(squares).zip(products) {
                *square += sign * entry.abs_squared();
                *product += entry.conj() * y;
            }
        },
    );
}
