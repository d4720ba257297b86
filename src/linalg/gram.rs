//! The Gram matrix `X* X`, in one pass.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::dense_gram::of_dense;
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{Scaled, Store, View, correlate, read_all, total_cols, with_offsets};
use crate::kernels::{Mat, Scratch, column, column_mut, dot, prefer_huge_pages, width};

/// So many targets ride along as columns of the Gram matrix. More would waste work on `Y* Y`.
const RIDING_TARGETS: usize = 8;

/// The one pass over tall data: it checks that `x` and `y` are finite, finds their norms and safe
/// units, and returns the Gram matrix of `[x constant]`, with its product with `y` if that is free.
pub(crate) fn survey<T: Scalar>(
    cx: Context<'_>,
    x: &mut Scaled<'_, T>,
    constant: View<'_, T>,
    y: &mut Scaled<'_, T>,
) -> Result<(Mat<T>, Option<Mat<T>>)> {
    let (n, riding) = (x.raw.cols + constant.cols, y.raw.cols <= RIDING_TARGETS);
    let p = if riding { y.raw.cols } else { 0 };
    loop {
        let mut all = gram(cx, &[x.view(), constant, y.view().subcols(0..p)])?;
        let diagonal = |range: Range<usize>| range.map(|j| all[(j, j)].re()).collect();
        let mut safe = x.accept(cx, diagonal(0..x.raw.cols))?;
        match riding {
            true => safe &= y.accept(cx, diagonal(n..n + p))?,
            false => y.measure(cx)?,
        }
        if safe {
            let correlations =
                riding.then(|| Mat::copy_of(all.block(0..n, n..n + p))).transpose()?;
            all.truncate_upper(n);
            return Ok((all, correlations));
        }
    }
}

/// The Gram matrix of the views side by side. Only its upper triangle is meaningful.
pub(crate) fn gram<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    with_penalties(parts, |parts| {
        match parts.iter().any(|part| matches!(part.store, Store::Sparse(_))) {
            true => by_blocks(cx, parts),
            false if total_cols(parts) * T::PARTS < width().min(6) => by_dots(cx, parts),
            false => of_dense::<T, 1>(cx, parts),
        }
    })
}

/// That of real data in half the time: products and short sums are in single precision.
pub(crate) fn single_gram<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    assert!(T::PARTS == 1);
    with_penalties(parts, |parts| of_dense::<T, 2>(cx, parts))
}

/// Gives `of_data` the plainest views of the data, and adds any ridge term to its diagonal.
fn with_penalties<T: Scalar>(
    parts: &[View<'_, T>],
    of_data: impl FnOnce(&[View<'_, T>]) -> Result<Mat<T>>,
) -> Result<Mat<T>> {
    if let Some(first) = parts[0].parts() {
        return with_penalties(&[&first, &parts[1..]].concat(), of_data);
    }
    if !parts[0].is_bordered() {
        return of_data(parts);
    }
    let data: Vec<_> = parts.iter().map(|part| part.top(parts[0].data_rows)).collect();
    let mut gram = of_data(&data)?;
    for (at, part) in with_offsets(parts) {
        part.penalties().for_each(|(_, j, root)| gram[(at + j, at + j)] += T::real(root * root));
    }
    Ok(gram)
}

/// For columns that would leave most of a tile empty.
fn by_dots<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    let n = total_cols(parts);
    let leaf = |_: Context<'_>, rows: Range<usize>| {
        let (mut sum, mut room) = (Mat::<T>::zeros(n, n)?, Scratch::default());
        for rows in pieces(rows, 504) {
            let mut block = room.matrix(rows.len(), n)?;
            read_all(parts, rows.start, block.rb_mut())?;
            for (i, j) in (0..n).flat_map(|j| (0..=j).map(move |i| (i, j))) {
                sum[(i, j)] += dot(column(block.rb(), i), column(block.rb(), j));
            }
        }
        (0..n).for_each(|j| sum[(j, j)] = T::real(sum[(j, j)].re()));
        Ok(sum)
    };
    cx.reduce(0..parts[0].rows, grain(16384, 4 * n), &leaf, &|_, mut a, b| {
        a.add(&b);
        Ok(a)
    })
}

/// Copies the upper triangle of a Hermitian matrix to the lower one.
pub(crate) fn mirror<T: Scalar>(cx: Context<'_>, gram: &mut Mat<T>) -> Result<()> {
    fn halves<T: Scalar>(cx: Context<'_>, mut g: MatMut<'_, T>) -> Result<()> {
        let n = g.ncols();
        if n <= 128 {
            below_diagonal(n, |i, j| g[(i, j)] = g[(j, i)].conj());
            return Ok(());
        }
        let (first, upper, lower, last) = g.split_at_mut(n / 2, n / 2);
        let upper = upper.rb();
        cx.for_each((0..n - n / 2, lower), grain(64, 4 * n), &|_, (rows, mut lower)| {
            for j in 0..n / 2 {
                let sources = upper.row(j).subcols(rows.start, rows.len()).iter();
                let column = column_mut(lower.rb_mut(), j);
                column.iter_mut().zip(sources).for_each(|(to, from)| *to = from.conj());
            }
            Ok(())
        })?;
        cx.join(n * n, |cx| halves(cx, first), |cx| halves(cx, last)).map(drop)
    }
    halves(cx, gram.view_mut())
}

/// Rebuilds a Hermitian matrix from its diagonal and the entries below it.
pub(crate) fn restore<T: Scalar>(gram: &mut Mat<T>, diagonal: &[f64]) {
    diagonal.iter().enumerate().for_each(|(j, &entry)| gram[(j, j)] = T::real(entry));
    below_diagonal(gram.cols(), |i, j| gram[(j, i)] = gram[(i, j)].conj());
}

/// Goes by bands, which keep the mirror images in cache too.
#[inline(always)]
fn below_diagonal(n: usize, mut visit: impl FnMut(usize, usize)) {
    for band in pieces(0..n, 32) {
        for j in 0..band.end {
            (band.start.max(j + 1)..band.end).for_each(|i| visit(i, j));
        }
    }
}

fn by_blocks<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    let n = total_cols(parts);
    let mut all = Mat::zeros(n, n)?;
    prefer_huge_pages(all.data_mut());
    for (right_at, right) in with_offsets(parts) {
        let fill = |cx: Context<'_>, (cols, mut out): (Range<usize>, MatMut<'_, T>)| {
            for (left_at, left) in with_offsets(parts).filter(|&(at, _)| at <= right_at) {
                let block = correlate(cx, *left, right.subcols(cols.clone()))?;
                for k in 0..cols.len() {
                    column_mut(out.rb_mut().transpose_mut(), k)[left_at..][..left.cols]
                        .copy_from_slice(block.col(k));
                }
            }
            Ok(())
        };
        let out = all.view_mut().subcols_mut(right_at, right.cols).transpose_mut();
        // Blocks of a sparse matrix's products with itself stay in cache.
        let is_own = right_at == 0 && matches!(right.store, Store::Sparse(_));
        cx.for_each((0..right.cols, out), grain(if is_own { 16 } else { 256 }, 16 * n), &fill)?;
    }
    Ok(all)
}
