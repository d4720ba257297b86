//! Householder compression of row blocks to a triangle, merged along a fixed tree.
//!
//! The result for `[X Y]`, with `n` columns in `X`, has `n + 1` rows: `[R Q*Y]`, and below it the
//! norm of what `X` leaves of each target. Least squares on it is least squares on the data.
//! Unlike `faer`'s QR it never skips a small column, which inside a row block may well matter.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::reflections::{BROAD, BlockReflection, Reflections};
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{View, read_all, total_cols};
use crate::kernels::{
    Mat, Reflection, Scratch, collect_all, column, column_mut, copied, joined, norm,
    prefer_huge_pages, reflect, width, zeros,
};

/// From so many columns on, the panels are broad.
pub(crate) const MANY_COLUMNS: usize = 192;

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
        for rows in pieces(rows, height(lead)) {
            let mut block = room.matrix(padded(rows.len()), cols)?.subrows_mut(0, rows.len());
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

fn height(lead: usize) -> usize {
    if lead <= MANY_COLUMNS { 256 } else { 512 }
}

/// The padding keeps the columns of a block from falling into the same cache sets.
fn padded(rows: usize) -> usize {
    rows.next_multiple_of(16) + 8
}

/// The reflections that have compressed a matrix. They take as much memory as a copy of it.
pub(crate) struct Compression<T> {
    rows: usize,
    /// The tails and the `tau` of each block of rows.
    blocks: Vec<(Range<usize>, Mat<T>, Vec<f64>)>,
}

impl<T: Scalar> Compression<T> {
    /// Also returns what [`compress`] would. Threads share only columns, so those had better be many.
    pub fn of(cx: Context<'_>, a: View<'_, T>) -> Result<(Self, Mat<T>)> {
        let (mut factor, mut blocks) = (Mat::zeros(a.cols + 1, a.cols)?, Vec::new());
        for rows in pieces(0..a.rows, height(a.cols)) {
            let mut tails = Mat::zeros(padded(rows.len()), a.cols)?;
            prefer_huge_pages(tails.data_mut());
            let mut block = tails.view_mut().subrows_mut(0, rows.len());
            a.read(rows.start, block.rb_mut())?;
            let taus = absorb_from(cx, &mut factor, 0, block)?;
            blocks.push((rows, tails, taus));
        }
        Ok((Self { rows: a.rows, blocks }, factor))
    }

    /// `Q b`, where `Q R` is the matrix.
    pub fn expand(self, cx: Context<'_>, mut b: Mat<T>) -> Result<Mat<T>> {
        let (mut out, mut together) =
            (Mat::zeros(self.rows, b.cols())?, BlockReflection::default());
        prefer_huge_pages(out.data_mut());
        for (rows, tails, taus) in self.blocks.into_iter().rev() {
            for panel in pieces(0..taus.len(), BROAD).collect::<Vec<_>>().into_iter().rev() {
                let heads = b.view_mut().subrows_mut(panel.start, panel.len());
                let own = tails.block(0..rows.len(), panel.clone());
                together = together.with(own, &taus[panel], false)?;
                together.reflect(cx, heads, out.view_mut().subrows_mut(rows.start, rows.len()))?;
            }
        }
        Ok(out)
    }
}

/// An orthonormal basis of the columns of `a`, which must be independent and in safe units.
pub(crate) fn orthonormal_basis<T: Scalar>(cx: Context<'_>, a: View<'_, T>) -> Result<Mat<T>> {
    Compression::of(cx, a)?.0.expand(cx, Mat::identity(a.cols)?)
}

/// An orthonormal basis of all that is orthogonal to the columns of `a`, which must be independent.
pub(crate) fn orthogonal_complement<T: Scalar>(cx: Context<'_>, mut a: Mat<T>) -> Result<Mat<T>> {
    let (m, rank, mut taus) = (a.rows(), a.cols(), Vec::new());
    for j in 0..rank {
        cx.check()?;
        let (v, rest) = a.view_mut().subrows_mut(j, m - j).split_at_col_mut(j + 1);
        let (head, tail) = column_mut(v, j).split_at_mut(1);
        let (tau, (heads, tails)) =
            (Reflection::clearing(head[0], tail).tau, rest.split_at_row_mut(1));
        head[0] = T::ONE;
        reflect(tau, tail, heads, tails);
        taus.push(tau);
    }
    let mut basis = Mat::from_fn(m, m - rank, |i, k| T::real(f64::from(i == rank + k)))?;
    Reflections { vectors: a, taus }.apply(cx, basis.view_mut(), false).map(|()| basis)
}

/// Adds the rows of `block`, which it overwrites, to a compressed factor.
pub(crate) fn absorb<T: Scalar>(
    cx: Context<'_>,
    factor: &mut Mat<T>,
    block: MatMut<'_, T>,
) -> Result<()> {
    absorb_from(cx, factor, 0, block).map(drop)
}

/// As [`absorb`], for a block that is zero before column `first`. Returns the `tau` of each reflection.
fn absorb_from<T: Scalar>(
    cx: Context<'_>,
    factor: &mut Mat<T>,
    first: usize,
    mut block: MatMut<'_, T>,
) -> Result<Vec<f64>> {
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
    let mut taus = vec![0.0; lead - first];
    clear(cx, r, block.rb_mut().subcols_mut(first, cols - first), &mut taus, widths)?;
    for t in lead..cols {
        factor[(lead, t)] = T::real(factor[(lead, t)].re().hypot(norm(column(block.rb(), t))));
    }
    Ok(taus)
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
    let (mut before, mut spare, lead) =
        (None::<BlockReflection>, None::<BlockReflection>, taus.len());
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
                .then(|| spare.take().unwrap_or_default().with(v.rb(), taus, true))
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

/// An order of `n` columns to compress them in. A pursuit that starts with those of `lead` then finds
/// them co-projected already.
pub(crate) fn led_by(lead: &[usize], n: usize) -> Result<Vec<usize>> {
    joined(copied(lead)?, others_than(lead, n)?)
}

/// The indices below `n` that are not among `some`, in ascending order.
pub(crate) fn others_than(some: &[usize], n: usize) -> Result<Vec<usize>> {
    let mut is_taken = zeros(n)?;
    some.iter().for_each(|&j| is_taken[j] = true);
    collect_all((0..n).filter(|&j| !is_taken[j]))
}

/// The columns of a factor that was compressed in some `order`, back in their places, and its targets.
pub(crate) fn reordered<T: Scalar>(factor: &Mat<T>, order: &[usize]) -> Result<(Mat<T>, Mat<T>)> {
    let n = order.len();
    let mut columns = Mat::zeros(n + 1, n)?;
    order.iter().enumerate().for_each(|(k, &j)| columns.col_mut(j).copy_from_slice(factor.col(k)));
    Ok((columns, Mat::copy_of(factor.block(0..n + 1, n..factor.cols()))?))
}
