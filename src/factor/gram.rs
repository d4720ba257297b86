//! The Gram matrix `X* X`, in one pass.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{Scaled, Store, View, correlate, read_all, total_cols, with_offsets};
use crate::kernels::{
    Ahead, DEPTH, Mat, Panels, Product, Right, Scratch, band, claim_pages, column, column_mut, dot,
    part_of, prefer_huge_pages, release_pages, width,
};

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
            false => of_dense::<T, false>(cx, parts),
        }
    })
}

/// The same in half the time, for real data: products and short sums are in single precision.
pub(crate) fn rough_gram<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<Mat<T>> {
    assert!(T::PARTS == 1);
    with_penalties(parts, |parts| of_dense::<T, true>(cx, parts))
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

fn of_dense<T: Scalar, const PAIRS: bool>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
) -> Result<Mat<T>> {
    // A complex matrix counts as the real one that has its real parts beside its imaginary parts.
    let n = total_cols(parts);
    let padded = (n * T::PARTS).next_multiple_of(width());
    let leaf = super::at_least_halved(super::rows_per_task(n), parts[0].rows, n);
    let mut real = cx.reduce(
        0..parts[0].rows,
        grain(leaf, padded.saturating_mul(padded + 16) / 4),
        &|cx, rows| of_rows::<T, PAIRS>(cx, parts, rows, padded),
        &|_, mut a, b| {
            a.add(&b);
            // With few rows it is a large share of the data, and would add to all that follows.
            if PAIRS && parts[0].rows <= 2 * leaf {
                release_pages(b.into_vec());
            }
            Ok(a)
        },
    )?;
    if T::PARTS == 1 {
        real.truncate_upper(n);
        return Ok(real.cast());
    }
    Mat::from_fn(n, n, |i, j| {
        T::new(real[(i, j)] + real[(n + i, n + j)], real[(i, n + j)] - real[(j, n + i)])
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

fn of_rows<T: Scalar, const PAIRS: bool>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
    rows: Range<usize>,
    padded: usize,
) -> Result<Mat<f64>> {
    let (n, end) = (total_cols(parts), rows.end);
    let mut sum = Mat::zeros(padded, padded)?;
    // Of the other sums, nobody will touch the lower triangle.
    if rows.start == 0 {
        prefer_huge_pages(sum.data_mut());
    }
    let columns = (0..padded, sum.view_mut().transpose_mut());
    cx.for_each(columns, grain(512, padded / 2), &|_, (some, columns)| {
        let mut columns = columns.transpose_mut();
        some.enumerate().for_each(|(k, j)| claim_pages(&mut column_mut(columns.rb_mut(), k)[..=j]));
        Ok(())
    })?;
    let mut room = Scratch::default();
    // A step in pairs takes two rows, so a shallower panel is as quick, and saves memory.
    let shallow = if PAIRS { 80 } else { DEPTH / 2 };
    let depth = if (16..=576).contains(&padded) { shallow } else { DEPTH };
    let tiles = (padded / width()).pow(2) / 6 + padded / width() / 2;
    let terms = if PAIRS { 2 } else { 1 };
    for rows in pieces(rows, terms * depth) {
        let mut panels = Panels::new(&mut room, n * T::PARTS, rows.len().div_ceil(terms))?;
        // The parts of a complex number go to lanes far apart.
        let split = grain(if T::PARTS == 1 && n > 576 { 128 } else { usize::MAX }, 8 * depth);
        cx.for_each((0..n * T::PARTS, panels.all()), split, &|_, (lanes, mut panels)| {
            pack::<T, PAIRS>(parts, rows.clone(), lanes, &mut panels)
        })?;
        let ahead = parts[0].ahead(rows.end..end.min(rows.end + terms * depth)).spread_over(tiles);
        add_upper::<PAIRS>(cx, sum.view_mut(), 0, &panels, ahead)?;
    }
    Ok(sum)
}

/// Packs some `rows` of the columns that belong in these `lanes`.
fn pack<T: Scalar, const PAIRS: bool>(
    parts: &[View<'_, T>],
    rows: Range<usize>,
    lanes: Range<usize>,
    panels: &mut Panels<'_>,
) -> Result<()> {
    let (n, mut room) = (total_cols(parts), Scratch::default());
    for (at, part) in with_offsets(parts) {
        let singles = part.in_place::<f32>().filter(|_| PAIRS);
        let direct = part.in_place::<T>();
        // What has to be converted passes through a small buffer.
        let most = if direct.is_some() || singles.is_some() { part.cols } else { 128 };
        for own in pieces(lanes.start.max(at)..lanes.end.min(at + part.cols), most) {
            let (first, cols) = (own.start - lanes.start, own.start - at..own.end - at);
            if let Some(all) = singles {
                let block = all.submatrix(rows.start, cols.start, rows.len(), cols.len());
                panels.put_pairs(first, block.transpose());
                continue;
            }
            let block = match direct {
                Some(all) => all.submatrix(rows.start, cols.start, rows.len(), cols.len()),
                None => part.subcols(cols).block(rows.clone(), &mut room)?,
            }
            .transpose();
            match PAIRS {
                true => panels.put_pairs(first, part_of(block, 0)),
                false => {
                    (0..T::PARTS).for_each(|k| panels.put(k * n + first, 1, 1.0, part_of(block, k)))
                }
            }
        }
    }
    Ok(())
}

/// Adds the products of the lanes to the columns from `first` on of an upper triangle.
fn add_upper<const PAIRS: bool>(
    cx: Context<'_>,
    mut out: MatMut<'_, f64>,
    first: usize,
    panels: &Panels<'_>,
    mut ahead: Ahead,
) -> Result<()> {
    let end = first + out.ncols();
    let work = (end * end - first * first) * panels.depth / 16;
    if cx.should_split(work) && out.ncols() >= 32 {
        let equal_areas = ((first * first + end * end) as f64 / 2.0).sqrt() as usize;
        let at = (equal_areas + 4) / 8 * 8;
        let (head, tail) = out.split_at_col_mut(at - first);
        let half = |cx, out, first| add_upper::<PAIRS>(cx, out, first, panels, Ahead::NOTHING);
        return cx.join(work, |cx| half(cx, head, first), |cx| half(cx, tail, at)).map(drop);
    }
    let band = if end <= 192 { end } else { band(panels.depth) };
    for (rows, upper_only) in pieces(0..first, band)
        .map(|rows| (rows, false))
        .chain(pieces(first..end, band).map(|rows| (rows, true)))
    {
        cx.check()?;
        let from = rows.start.max(first);
        Product::<PAIRS> {
            out: out.rb_mut().submatrix_mut(rows.start, from - first, rows.len(), end - from),
            sign: 1.0,
            left: panels.from(rows.start),
            right: Right::Packed(panels.from(from)),
            upper_only,
            ahead: &mut ahead,
        }
        .run();
    }
    Ok(())
}
