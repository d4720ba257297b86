//! Householder compression of row blocks to a triangle, merged along a fixed tree.
//!
//! The result for `[X Y]`, with `n` columns in `X`, has `n + 1` rows: `[R Q*Y]`, and below it the
//! norm of what `X` leaves of each target. Least squares on it is least squares on the data.
//! Unlike `faer`'s QR it never skips a small column, which inside a row block may well matter.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{View, read_all, total_cols};
use crate::kernels::{
    Mat, Prepared, Reflection, Scratch, adjoint, axpy, column, column_mut, gemm, gemm_in_runs,
    norm, plain, product, reflect, width,
};

/// Longer sums over the rows could leave more of a dependent column than the default `rcond` allows.
const RUN: usize = 32;
/// From so many columns on, that is nearly twice as large, and the panels are broad.
const MANY_COLUMNS: usize = 192;
const BROAD: usize = 48;

/// Compresses the views side by side, of which the first `lead` columns are `X`. They must be in
/// safe units.
pub(crate) fn compress<T: Scalar>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
    lead: usize,
) -> Result<Mat<T>> {
    let cols = total_cols(parts);
    let leaf = |cx: Context<'_>, rows: Range<usize>| {
        let (mut factor, mut room) = (Mat::zeros(lead + 1, cols)?, Scratch::default());
        let height = if lead <= MANY_COLUMNS { 256 } else { 512 };
        for rows in pieces(rows, height) {
            // The padding keeps the columns from falling into the same cache sets.
            let mut block =
                room.matrix(rows.len().next_multiple_of(16) + 8, cols)?.subrows_mut(0, rows.len());
            read_all(parts, rows.start, block.rb_mut())?;
            absorb(cx, &mut factor, block)?;
        }
        Ok(factor)
    };
    let merge = |cx: Context<'_>, mut a: Mat<T>, mut b: Mat<T>| {
        for rows in pieces(0..lead + 1, 256) {
            absorb_from(cx, &mut a, rows.start, b.view_mut().subrows_mut(rows.start, rows.len()))?;
        }
        Ok(a)
    };
    cx.reduce(
        0..parts[0].rows,
        grain(super::rows_per_task(lead), (lead + 8).saturating_mul(cols)),
        &leaf,
        &merge,
    )
}

/// Adds the rows of `block`, which it overwrites, to a compressed factor.
pub(crate) fn absorb<T: Scalar>(
    cx: Context<'_>,
    factor: &mut Mat<T>,
    block: MatMut<'_, T>,
) -> Result<()> {
    absorb_from(cx, factor, 0, block)
}

/// As [`absorb`], for a block that is zero before column `first`.
fn absorb_from<T: Scalar>(
    cx: Context<'_>,
    factor: &mut Mat<T>,
    first: usize,
    mut block: MatMut<'_, T>,
) -> Result<()> {
    let (lead, cols) = (factor.rows() - 1, factor.cols());
    let first = first.min(lead);
    let r = factor.view_mut().submatrix_mut(first, first, lead - first, cols - first);
    // Whole panels of the products.
    let narrow = 12usize.next_multiple_of(width());
    let widths: &[usize] = match (block.nrows(), lead) {
        (..16, _) | (_, ..24) => &[],
        (_, ..MANY_COLUMNS) => &[narrow],
        _ => &[BROAD, narrow],
    };
    clear(
        cx,
        r,
        block.rb_mut().subcols_mut(first, cols - first),
        &mut vec![0.0; lead - first],
        widths,
    )?;
    for t in lead..cols {
        factor[(lead, t)] = T::real(factor[(lead, t)].re().hypot(norm(column(block.rb(), t))));
    }
    Ok(())
}

/// Reflects the first `taus.len()` columns of `block` into `r`, in panels of the given widths, and
/// leaves there the tails of the reflections.
fn clear<T: Scalar>(
    cx: Context<'_>,
    mut r: MatMut<'_, T>,
    mut block: MatMut<'_, T>,
    taus: &mut [f64],
    widths: &[usize],
) -> Result<()> {
    cx.check()?;
    let cols = block.ncols();
    let Some((&breadth, narrower)) = widths.split_first() else {
        for (j, tau) in taus.iter_mut().enumerate() {
            let (v, rest) = block.rb_mut().split_at_col_mut(j + 1);
            let v = column_mut(v, j);
            let reflection = Reflection::clearing(r[(j, j)], v);
            (*tau, r[(j, j)]) = (reflection.tau, reflection.head);
            reflect(*tau, v, r.rb_mut().submatrix_mut(j, j + 1, 1, cols - j - 1), rest);
        }
        return Ok(());
    };
    // Each panel is brought up to date and cleared while the one before it goes through the other columns.
    let (mut before, mut spare, lead) = (None::<Panel>, None::<Panel>, taus.len());
    for panel in pieces(0..lead, breadth) {
        let (j, k) = (panel.start, panel.len());
        // So few columns would not repay the packing.
        let own = if cols - panel.end < 4 { cols - j } else { k };
        let (above, below) = r.rb_mut().subcols_mut(j, cols - j).split_at_row_mut(j);
        let above = above.subrows_mut(j.saturating_sub(breadth), j.min(breadth));
        let ((own_heads, heads), diagonal) =
            (above.split_at_col_mut(own), below.submatrix_mut(0, 0, k, own));
        let (mut v, rest) = block.rb_mut().subcols_mut(j, cols - j).split_at_col_mut(own);
        let (work, taus) = (k * rest.nrows() * rest.ncols() / 4, &mut taus[panel]);
        let next = |cx: Context<'_>| {
            let cx = cx.sequential();
            before.as_ref().map_or(Ok(()), |before| before.reflect(cx, own_heads, v.rb_mut()))?;
            clear(cx, diagonal, v.rb_mut(), taus, narrower)?;
            (j + own < cols)
                .then(|| spare.take().unwrap_or_default().with(v.rb(), taus))
                .transpose()
        };
        let others = |cx: Context<'_>| {
            before.as_ref().map_or(Ok(()), |before| before.reflect(cx, heads, rest))
        };
        let cleared = cx.join(if before.is_some() { work } else { 0 }, next, others)?.0;
        spare = std::mem::replace(&mut before, cleared);
    }
    let last = lead.saturating_sub(1) / breadth * breadth;
    let (heads, rest) = (
        r.submatrix_mut(last, lead, lead - last, cols - lead),
        block.subcols_mut(lead, cols - lead),
    );
    before.map_or(Ok(()), |before| before.reflect(cx, heads, rest))
}

/// Some reflections as one, `I - V T* V*` with `V = [I; tails]`.
#[derive(Default)]
struct Panel {
    tails_adjoint: Prepared,
    t_adjoint: Prepared,
    tails: Prepared,
}

impl Panel {
    fn with<T: Scalar>(mut self, tails: MatRef<'_, T>, taus: &[f64]) -> Result<Self> {
        let mut overlaps = Mat::zeros(taus.len(), taus.len())?;
        self.tails_adjoint.put(adjoint(tails), if taus.len() == BROAD { 2 * RUN } else { RUN })?;
        self.tails_adjoint.add_product(overlaps.view_mut(), 1.0, tails);
        self.t_adjoint.put(adjoint(block_triangle(&overlaps, taus)?.view()), usize::MAX)?;
        self.tails.put(plain(tails), usize::MAX).map(|()| self)
    }

    fn reflect<T: Scalar>(
        &self,
        cx: Context<'_>,
        heads: MatMut<'_, T>,
        rest: MatMut<'_, T>,
    ) -> Result<()> {
        /// So many columns stay in cache between the products.
        const COLUMNS: usize = 64;
        let (k, split) =
            (heads.nrows(), grain(COLUMNS / T::PARTS, heads.nrows() * rest.nrows() / 2));
        cx.for_each((heads.transpose_mut(), rest.transpose_mut()), split, &|_, (heads, rest)| {
            let (mut heads, rest) = (heads.transpose_mut(), rest.transpose_mut());
            let (mut products, mut amounts) =
                (Mat::zeros(k, heads.ncols())?, Mat::zeros(k, heads.ncols())?);
            (0..heads.ncols())
                .for_each(|j| products.col_mut(j).copy_from_slice(column(heads.rb(), j)));
            self.tails_adjoint.add_product(products.view_mut(), 1.0, rest.rb());
            self.t_adjoint.add_product(amounts.view_mut(), 1.0, products.view());
            (0..heads.ncols())
                .for_each(|j| axpy(column_mut(heads.rb_mut(), j), -T::ONE, amounts.col(j)));
            self.tails.add_product(rest, -1.0, amounts.view());
            Ok(())
        })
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
        let mut panels: Vec<_> = pieces(0..count, if m < 192 { 12 } else { 48 }).collect();
        if !is_adjoint {
            panels.reverse();
        }
        for panel in panels {
            let first = panel.start;
            let entry = |i, k| if i < k { T::ZERO } else { self.vectors[(first + i, first + k)] };
            let v = Mat::from_fn(m - first, panel.len(), entry)?;
            let mut overlaps = Mat::zeros(panel.len(), panel.len())?;
            gemm_in_runs(cx, overlaps.view_mut(), 1.0, adjoint(v.view()), plain(v.view()), RUN)?;
            let t = block_triangle(&overlaps, &self.taus[panel])?;
            let b = b.rb_mut().subrows_mut(first, m - first);
            let products = product(cx, adjoint(v.view()), plain(b.rb()))?;
            let amounts = product(
                cx,
                if is_adjoint { adjoint } else { plain }(t.view()),
                plain(products.view()),
            )?;
            gemm(cx, b, -1.0, plain(v.view()), plain(amounts.view()))?;
        }
        Ok(())
    }
}
