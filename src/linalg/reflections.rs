//! Products of Householder reflections, applied to many columns at the speed of matrix products.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::kernels::{Mat, Prepared, adjoint, axpy, column, column_mut, plain, reflect};

/// Longer sums over the rows could leave more of a dependent column than the default `rcond` allows.
const RUN: usize = 32;
/// So many reflections go together in a large matrix, whose `rcond` allows sums twice as long.
pub(crate) const BROAD: usize = 48;
/// So many real columns stay in cache between the products.
pub(crate) const REFLECTED_TOGETHER: usize = 64;

/// Some reflections as one, `I - V T V*`, or its adjoint. `V` is the `tails`, below an identity if the
/// columns that it meets have `heads`.
#[derive(Default)]
pub(crate) struct BlockReflection {
    count: usize,
    tails_adjoint: Prepared,
    triangle: Prepared,
    tails: Prepared,
}

impl BlockReflection {
    /// Keeps the memory of the one before. The adjoint applies the first reflection first.
    pub fn with<T: Scalar>(
        mut self,
        tails: MatRef<'_, T>,
        taus: &[f64],
        is_adjoint: bool,
    ) -> Result<Self> {
        self.count = taus.len();
        let mut overlaps = Mat::zeros(self.count, self.count)?;
        self.tails_adjoint.put(adjoint(tails), if self.count == BROAD { 2 * RUN } else { RUN })?;
        self.tails_adjoint.add_product(overlaps.view_mut(), 1.0, tails);
        let t = block_triangle(&overlaps, taus)?;
        self.triangle.put(if is_adjoint { adjoint } else { plain }(t.view()), usize::MAX)?;
        self.tails.put(plain(tails), usize::MAX).map(|()| self)
    }

    /// The `heads` may have no rows.
    pub fn reflect<T: Scalar>(
        &self,
        cx: Context<'_>,
        heads: MatMut<'_, T>,
        rest: MatMut<'_, T>,
    ) -> Result<()> {
        let (k, top) = (self.count, heads.nrows());
        let split = grain(REFLECTED_TOGETHER / T::PARTS, k * rest.nrows() / 2);
        cx.for_each((heads.transpose_mut(), rest.transpose_mut()), split, &|_, (heads, rest)| {
            let (mut heads, rest) = (heads.transpose_mut(), rest.transpose_mut());
            let (mut products, mut amounts) =
                (Mat::zeros(k, heads.ncols())?, Mat::zeros(k, heads.ncols())?);
            for j in 0..heads.ncols() {
                products.col_mut(j)[..top].copy_from_slice(column(heads.rb(), j));
            }
            self.tails_adjoint.add_product(products.view_mut(), 1.0, rest.rb());
            self.triangle.add_product(amounts.view_mut(), 1.0, products.view());
            for j in 0..heads.ncols() {
                axpy(column_mut(heads.rb_mut(), j), -T::ONE, &amounts.col(j)[..top]);
            }
            self.tails.add_product(rest, -1.0, amounts.view());
            Ok(())
        })
    }

    /// For tails that are the whole of `V`.
    pub fn reflect_whole<T: Scalar>(&self, cx: Context<'_>, columns: MatMut<'_, T>) -> Result<()> {
        let (none, all) = columns.split_at_row_mut(0);
        self.reflect(cx, none, all)
    }
}

/// The triangle `T` with which the product of the reflections is `I - V T V*`, from the `overlaps` `V* V`.
fn block_triangle<T: Scalar>(overlaps: &Mat<T>, taus: &[f64]) -> Result<Mat<T>> {
    let k = taus.len();
    let mut t = Mat::<T>::zeros(k, k)?;
    for (j, &tau) in taus.iter().enumerate() {
        let (before, here) = t.data_mut().split_at_mut(j * k);
        (0..j).for_each(|i| {
            axpy(&mut here[..=i], overlaps[(i, j)].times(-tau), &before[i * k..][..=i])
        });
        here[j] = T::real(tau);
    }
    Ok(t)
}

/// The product of reflections `I - tau v v*`. Column `k` of `vectors` holds its `v` from row `k` on.
pub(crate) struct Reflections<T> {
    pub vectors: Mat<T>,
    pub taus: Vec<f64>,
}

impl<T: Scalar> Reflections<T> {
    /// Multiplies `b` by the product, or by its adjoint. Many columns take a panel at a time.
    pub fn apply(&self, cx: Context<'_>, mut b: MatMut<'_, T>, is_adjoint: bool) -> Result<()> {
        let (m, count) = (self.vectors.rows(), self.taus.len());
        if b.ncols() < 8 {
            for k in (0..count).map(|k| if is_adjoint { k } else { count - 1 - k }) {
                let (heads, tails) = b.rb_mut().subrows_mut(k, m - k).split_at_row_mut(1);
                reflect(self.taus[k], &self.vectors.col(k)[k + 1..], heads, tails);
            }
            return cx.check();
        }
        let mut panels: Vec<_> = pieces(0..count, if m < 192 { 12 } else { BROAD }).collect();
        if !is_adjoint {
            panels.reverse();
        }
        let mut together = BlockReflection::default();
        for panel in panels {
            let first = panel.start;
            let mut v = Mat::copy_of(self.vectors.block(first..m, panel.clone()))?;
            (0..panel.len()).for_each(|k| v.col_mut(k)[..k].fill(T::ZERO));
            together = together.with(v.view(), &self.taus[panel], is_adjoint)?;
            together.reflect_whole(cx, b.rb_mut().subrows_mut(first, m - first))?;
        }
        Ok(())
    }
}
