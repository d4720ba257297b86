//! Loops over a matrix that is stored by rows, with all of its columns side by side in the lanes.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::gemv::{add_columns, add_squared_norms};
use super::mat::{column, column_mut};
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
        mut rows: MatMut<'_, T>,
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
        let amount = |l: usize| amounts.get(l).copied().unwrap_or(T::ZERO);
        vectorized(
            #[inline(always)]
            move || {
                if first > 0 {
                    let top = column_mut(rows.rb_mut(), 0);
                    top.iter_mut().zip(sums).for_each(|(a, &sum)| *a -= amounts[0] * sum);
                }
                for (k, y) in y.chunks(2).enumerate() {
                    let l = first + 2 * k;
                    let (upper, lower) = rows.rb_mut().subcols_mut(l, y.len()).split_at_col_mut(1);
                    let (upper, by) = (&mut column_mut(upper, 0)[..n], [amount(l), amount(l + 1)]);
                    if let &[y0, y1] = y {
                        let lower = &mut column_mut(lower, 0)[..n];
                        two_rows([upper, lower], by, [y0, y1], sums, squares, products);
                        continue;
                    }
                    for j in 0..n {
                        upper[j] -= by[0] * sums[j];
                        squares[j] += upper[j].abs_squared();
                        products[j] += upper[j].conj() * y[0];
                    }
                }
            },
        );
    }
}

#[inline(always)]
fn two_rows<T: Scalar>(
    [upper, lower]: [&mut [T]; 2],
    by: [T; 2],
    y: [T; 2],
    sums: &[T],
    squares: &mut [f64],
    products: &mut [T],
) {
    let rows = upper.iter_mut().zip(lower).zip(sums);
    for (((a, b), &sum), (square, product)) in rows.zip(squares.iter_mut().zip(products)) {
        let new = [*a - by[0] * sum, *b - by[1] * sum];
        *square += new[0].abs_squared() + new[1].abs_squared();
        *product += new[0].conj() * y[0] + new[1].conj() * y[1];
        [*a, *b] = new;
    }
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

/// For a real `y` that has a column for each row: `sums += y q`, and the squares of its entries are
/// added to `squares`. Each row is read once, which is quicker than a product if `q` has few columns.
pub(crate) fn add_combinations(
    y: MatRef<'_, f64>,
    q: MatRef<'_, f64>,
    mut sums: MatMut<'_, f64>,
    squares: &mut [f64],
) {
    let grouped = y.ncols() / 4 * 4;
    for i in (0..grouped).step_by(4) {
        add_squared_norms(squares, y.subcols(i, 4).transpose());
        for j in 0..q.ncols() {
            add_columns(
                column_mut(sums.rb_mut(), j),
                1.0,
                y.subcols(i, 4),
                &column(q, j)[i..i + 4],
            );
        }
    }
    let rest = y.subcols(grouped, y.ncols() - grouped);
    add_squared_norms(squares, rest.transpose());
    (0..q.ncols()).for_each(|j| {
        add_columns(column_mut(sums.rb_mut(), j), 1.0, rest, &column(q, j)[grouped..])
    });
}
