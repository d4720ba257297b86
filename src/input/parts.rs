//! Several views side by side, as the columns of one matrix.

use faer::MatMut;
use faer::reborrow::ReborrowMut;

use super::view::View;
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{Mat, prefer_huge_pages};

pub(crate) fn total_cols<T>(parts: &[View<'_, T>]) -> usize {
    parts.iter().map(|part| part.cols).sum()
}

/// Each view with the index of its first column, when they stand side by side.
pub(crate) fn with_offsets<'p, 'a, T>(
    parts: &'p [View<'a, T>],
) -> impl Iterator<Item = (usize, &'p View<'a, T>)> {
    let placed =
        parts.iter().scan(0, |next, part| Some((std::mem::replace(next, *next + part.cols), part)));
    placed.filter(|(_, part)| part.cols > 0)
}

/// Fills `out` with rows of the views side by side.
pub(crate) fn read_all<T: Scalar>(
    parts: &[View<'_, T>],
    first_row: usize,
    mut out: MatMut<'_, T>,
) -> Result<()> {
    with_offsets(parts)
        .try_for_each(|(at, part)| part.read(first_row, out.rb_mut().subcols_mut(at, part.cols)))
}

/// A column-major copy of the views side by side.
pub(crate) fn side_by_side<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    let (rows, cols) = (parts[0].rows, total_cols(parts));
    let mut mat = Mat::zeros(rows, cols)?;
    prefer_huge_pages(mat.data_mut());
    let leaf =
        if parts.iter().all(View::is_dense) { (65536 / cols.max(1)).max(128) } else { usize::MAX };
    cx.for_each((0..rows, mat.view_mut()), grain(leaf, 8 * cols), &|_, (rows, out)| {
        read_all(parts, rows.start, out)
    })?;
    Ok(mat)
}
