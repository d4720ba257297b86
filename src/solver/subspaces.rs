//! Orthonormal bases of the column space and of the null space, from a kept factorisation.

use std::ops::Range;

use faer::MatRef;

use super::dense::interpolative::InterpolativeDecomposition;
use super::dense::triangle::Triangle;
use super::dense::two_step::scatter;
use super::factor::{Factor, Factorization};
use super::shortest::complete;
use super::system::System;
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{Scaled, View, correlate};
use crate::kernels::{Mat, Scratch, collect, plain, product, scale_by_power, zeros};
use crate::linalg::{inverse_of, orthogonal_complement, orthonormal_basis};

/// The rows of `Q` that are formed at a time.
pub(crate) const BLOCK: usize = 256;

/// An orthonormal basis `Q` of the columns of `X`.
pub(crate) struct ColumnSpace<T> {
    /// `Q = X map`, for a long `X`, whose `Q` is never stored. Else it is `Q` itself.
    pub map: Mat<T>,
    pub is_stored: bool,
    /// A bound on how far `Q` is from orthonormal.
    pub error: f64,
    /// An estimate for the independent columns, or rows, at unit norm.
    pub condition: f64,
}

impl<T: Scalar> ColumnSpace<T> {
    /// Some `rows` of `X map`, or of `map` where `Q` is stored, for this or any other `map` of as many rows.
    pub fn rows_of(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        map: MatRef<'_, T>,
        rows: Range<usize>,
    ) -> Result<Mat<T>> {
        if self.is_stored {
            return Mat::copy_of(map.subrows(rows.start, rows.len()));
        }
        product(cx.sequential(), plain(x.block(rows, &mut Scratch::default())?), plain(map))
    }

    /// `Q* y`.
    pub fn project(&self, cx: Context<'_>, x: View<'_, T>, y: View<'_, T>) -> Result<Mat<T>> {
        let map = View::of(self.map.view());
        if self.is_stored {
            return correlate(cx, map, y);
        }
        correlate(cx, map, View::of(correlate(cx, x, y)?.view()))
    }

    /// The diagonal of `Q Q*`.
    pub fn leverage(&self, cx: Context<'_>, x: View<'_, T>) -> Result<Vec<f64>> {
        let (mut leverage, cost) = (zeros::<f64>(x.rows)?, self.map.data().len());
        cx.for_each((0..x.rows, &mut leverage[..]), grain(4 * BLOCK, cost), &|cx, (all, out)| {
            for (rows, out) in pieces(all, BLOCK).zip(out.chunks_mut(BLOCK)) {
                add_squared_rows(out, self.rows_of(cx, x, self.map.view(), rows)?.view());
                out.iter_mut().for_each(|leverage| *leverage = leverage.min(1.0));
            }
            Ok(())
        })?;
        Ok(leverage)
    }
}

/// Adds the squared norm of each row of a matrix with contiguous columns.
pub(crate) fn add_squared_rows<T: Scalar>(sums: &mut [f64], rows: MatRef<'_, T>) {
    for k in 0..rows.ncols() {
        let entries = sums.iter_mut().zip(crate::kernels::column(rows, k));
        entries.for_each(|(sum, entry)| *sum += entry.abs_squared());
    }
}

/// The independent columns of `X`, or of `X*`, in a factorisation that has a triangle.
pub(crate) struct Independent<'f, T> {
    pub triangle: &'f Triangle<T>,
    /// `None` at full rank, where all columns are taken in order.
    pub split: Option<&'f InterpolativeDecomposition<T>>,
    /// The columns of `X`, unless it is the rows that have been factored.
    pub columns: Option<Scaled<'f, T>>,
}

impl<'f, T: Scalar> Independent<'f, T> {
    /// `None` unless the factorisation has a triangle that shows the rank at this `rcond`.
    fn of(system: &System<'f, T>, found: &'f Factorization<T>, rcond: f64) -> Result<Option<Self>> {
        Ok(match found {
            Factorization::Triangle(triangle) if triangle.shows_full_rank(system, rcond) => {
                Some(Self { triangle, split: None, columns: system.tall_columns() })
            }
            Factorization::Interpolative(split) => {
                let columns = split.columns_of(system)?;
                Some(Self { triangle: &split.triangle, split: Some(split), columns })
            }
            _ => None,
        })
    }

    pub fn r(&self) -> MatRef<'f, T> {
        self.split.map_or_else(|| self.triangle.r(), InterpolativeDecomposition::r)
    }

    pub fn support(&self) -> Result<Vec<usize>> {
        collect((0..self.r().ncols()).map(|l| self.split.map_or(l, |split| split.support[l])))
    }

    pub fn interpolation_matrix(&self) -> Option<&'f Mat<T>> {
        self.split?.interpolation_matrix.as_ref()
    }

    /// `R⁻¹` for the user's units of the `columns`, with a row for each of the `support`.
    pub fn inverse(&self, cx: Context<'_>, columns: &Scaled<'_, T>) -> Result<Mat<T>> {
        let (mut inverse, support) = (inverse_of(cx, self.r())?, self.support()?);
        for k in (0..support.len()).filter(|_| !columns.units.scale.is_empty()) {
            let entries = inverse.col_mut(k).iter_mut().zip(&support);
            entries.for_each(|(entry, &j)| *entry = entry.ldexp(columns.units.exponent(j)));
        }
        Ok(inverse)
    }

    /// `Q* X = R M`, in the user's units.
    fn coordinates(&self, cx: Context<'_>, columns: &Scaled<'_, T>) -> Result<Mat<T>> {
        let (mut r, support) = (Mat::copy_of(self.r())?, self.support()?);
        for (l, &j) in support.iter().enumerate() {
            scale_by_power(r.col_mut(l), -columns.units.exponent(j));
        }
        match self.interpolation_matrix() {
            Some(m) => product(cx, plain(r.view()), plain(m.view())),
            None => {
                let turned =
                    scatter(&Mat::copy_of(r.view().transpose())?, &support, support.len())?;
                Mat::copy_of(turned.view().transpose())
            }
        }
    }
}

impl<T: Scalar> Factor<T> {
    /// Runs `work` on the first factorisation that has a triangle. `x` must not be empty.
    pub fn with_independent<R>(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        mut work: impl FnMut(&System<'_, T>, Independent<'_, T>) -> Result<R>,
    ) -> Result<R> {
        complete(cx, x)?;
        let rcond = self.settings.rcond;
        let found = self.offer(cx, x, View::nothing(x.rows), |system, found| {
            Independent::of(system, found, rcond)?.map(|found| work(system, found)).transpose()
        })?;
        Ok(found.expect("the last route serves"))
    }

    pub fn column_space(&mut self, cx: Context<'_>, x: View<'_, T>) -> Result<ColumnSpace<T>> {
        self.with_independent(cx, x, |_, found| {
            let quality = found.triangle.quality;
            let (error, condition) = (quality.contraction(found.r().ncols()), quality.condition);
            let map = match (&found.columns, found.interpolation_matrix()) {
                (Some(columns), _) => {
                    scatter(&found.inverse(cx, columns)?, &found.support()?, x.cols)
                }
                (None, Some(m)) => orthonormal_basis(cx, View::of(m.view()).adjoint()),
                (None, None) => Mat::identity(x.rows),
            }?;
            Ok(ColumnSpace { map, is_stored: found.columns.is_none(), error, condition })
        })
    }

    /// `Q* X`, for the `Q` of [`Self::column_space`]. Each column is accurate next to its own norm.
    pub fn coordinates(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        space: &ColumnSpace<T>,
    ) -> Result<Mat<T>> {
        self.with_independent(cx, x, |_, found| match &found.columns {
            Some(columns) => found.coordinates(cx, columns),
            None => Mat::adjoint_of(correlate(cx, x, View::of(space.map.view()))?.view()),
        })
    }

    /// An orthonormal basis of the null space of `x`, without the entries of its columns from `kept` on.
    pub fn null_space(&mut self, cx: Context<'_>, x: View<'_, T>, kept: usize) -> Result<Mat<T>> {
        let (basis, is_orthonormal) = self.with_independent(cx, x, |system, found| {
            Ok(match (&found.columns, found.split) {
                (Some(_), Some(split)) => (split.null_basis(x.cols)?, false),
                (Some(_), None) => (Mat::zeros(x.cols, 0)?, false),
                (None, _) => {
                    let rows = system.a.view().pick(&found.support()?).to_mat(cx)?;
                    (orthogonal_complement(cx, rows)?, kept == x.cols)
                }
            })
        })?;
        match is_orthonormal {
            true => Ok(basis),
            false => orthonormal_basis(cx, View::of(basis.block(0..kept, 0..basis.cols()))),
        }
    }
}
