//! The upper triangle of a dense Gram matrix, summed over packed runs of rows.

use std::ops::Range;

use bytemuck::cast_slice;
use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{View, total_cols, with_offsets};
use crate::kernels::{
    Ahead, DEPTH, Mat, Panels, Product, Right, Scratch, axpy, band, claim_pages, column,
    column_mut, part_of, prefer_huge_pages, release_pages, width, zeros,
};

/// Up to so many columns, a sum and its panels stay near the processor.
const CACHED: usize = 576;

/// Each entry of a panel holds so many `TERMS`: one in double precision, or two in single.
pub(super) fn of_dense<T: Scalar, const TERMS: usize>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
) -> Result<Mat<T>> {
    // A complex matrix counts as the real one that has its real parts beside its imaginary parts.
    let n = total_cols(parts);
    let padded = (n * T::PARTS).next_multiple_of(width());
    let leaf = super::at_least_halved(super::rows_per_task(n), parts[0].rows, n);
    let sum = cx.reduce(
        0..parts[0].rows,
        grain(leaf, padded.saturating_mul(padded + 16) / 4),
        &|cx, rows| of_rows::<T, TERMS>(cx, parts, rows, padded),
        &|_, mut a, mut b| {
            a.add(&mut b);
            // With few rows it is a large share of the data, and would add to all that follows.
            if TERMS > 1 && parts[0].rows <= 2 * leaf {
                release_pages(b.data);
            }
            Ok(a)
        },
    )?;
    let mut real = Mat::from_vec(sum.data, padded, padded);
    if T::PARTS == 1 {
        real.truncate_upper(n);
        return Ok(real.cast());
    }
    Mat::from_fn(n, n, |i, j| {
        T::new(real[(i, j)] + real[(n + i, n + j)], real[(i, n + j)] - real[(j, n + i)])
    })
}

/// An upper triangle, in bands of columns that each end at its last row.
struct Sum {
    data: Vec<f64>,
    size: usize,
    breadth: usize,
}

impl Sum {
    /// The first sum becomes the result. Of the others, nobody will touch the lower triangle, and so
    /// they go in bands where that does not fill pages of its own.
    fn new(cx: Context<'_>, size: usize, is_first: bool) -> Result<Self> {
        let breadth = if is_first || !(256..=CACHED).contains(&size) { size } else { 96 };
        let length = pieces(0..size, breadth).map(|band| band.len().saturating_mul(band.end)).sum();
        let mut sum = Self { data: zeros(length)?, size, breadth };
        if is_first {
            prefer_huge_pages(&mut sum.data);
        }
        for (band, out) in sum.bands() {
            cx.for_each(
                (band, out.transpose_mut()),
                grain(512, size / 2),
                &|_, (some, columns)| {
                    let mut columns = columns.transpose_mut();
                    some.enumerate()
                        .for_each(|(k, j)| claim_pages(&mut column_mut(columns.rb_mut(), k)[..=j]));
                    Ok(())
                },
            )?;
        }
        Ok(sum)
    }

    fn bands(&mut self) -> impl Iterator<Item = (Range<usize>, MatMut<'_, f64>)> {
        let mut rest = &mut self.data[..];
        pieces(0..self.size, self.breadth).map(move |band| {
            let own =
                rest.split_off_mut(..band.len() * band.end).expect("it has been sized for them");
            (band.clone(), MatMut::from_column_major_slice_mut(own, band.end, band.len()))
        })
    }

    /// `other` has the same bands, or else this has only one.
    fn add(&mut self, other: &mut Self) {
        if self.breadth == other.breadth && self.size <= CACHED {
            return axpy(&mut self.data, 1.0, &other.data);
        }
        for (band, terms) in other.bands() {
            for (k, j) in band.enumerate() {
                axpy(&mut self.data[j * self.size..][..=j], 1.0, &column(terms.rb(), k)[..=j]);
            }
        }
    }
}

fn of_rows<T: Scalar, const TERMS: usize>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
    rows: Range<usize>,
    padded: usize,
) -> Result<Sum> {
    let (n, end) = (total_cols(parts), rows.end);
    let (mut sum, mut room) = (Sum::new(cx, padded, rows.start == 0)?, Scratch::default());
    // An entry with more terms takes as many rows, so a shallower panel is as quick, and saves memory.
    let height = match (TERMS, (16..=CACHED).contains(&padded)) {
        (1, true) => DEPTH / 2,
        (2, true) => 160,
        _ => TERMS * DEPTH,
    };
    let tiles = (padded / width()).pow(2) / 6 + padded / width() / 2;
    for rows in pieces(rows, height) {
        let depth = rows.len().div_ceil(TERMS);
        let mut panels = Panels::new(&mut room, n * T::PARTS, depth)?;
        // The parts of a complex number go to lanes far apart.
        let split =
            grain(if T::PARTS == 1 && n > CACHED { 128 } else { usize::MAX }, 8 * height / TERMS);
        cx.for_each((0..n * T::PARTS, panels.all()), split, &|_, (lanes, mut panels)| {
            pack::<T, TERMS>(parts, rows.clone(), lanes, &mut panels)
        })?;
        let mut ahead = parts[0].ahead(rows.end..end.min(rows.end + height)).spread_over(tiles);
        for (band, out) in sum.bands() {
            add_upper::<TERMS>(cx, out, band.start, &panels, &mut ahead)?;
        }
    }
    Ok(sum)
}

/// Packs some `rows` of the columns that belong in these `lanes`.
fn pack<T: Scalar, const TERMS: usize>(
    parts: &[View<'_, T>],
    rows: Range<usize>,
    lanes: Range<usize>,
    panels: &mut Panels<'_>,
) -> Result<()> {
    let (n, mut room) = (total_cols(parts), Scratch::default());
    for (at, part) in with_offsets(parts) {
        let singles = part.in_place::<f32>().filter(|_| TERMS == 2);
        // The first part is shifted and weighed in the panels, which saves a copy. Later parts
        // overwrite the lanes that this spoils.
        let is_adjusted = at == 0 && TERMS == 1 && T::PARTS == 1;
        let stored = part.with_shifts(&[]).weighted(&[]);
        if is_adjusted && rows.len() >= 4 && lanes.start < part.cols {
            let (own, mut columns) = (lanes.start..lanes.end.min(part.cols), Vec::new());
            if stored.subcols(own.clone()).columns_in_place(&rows, &mut columns)? {
                let (shifts, weights) =
                    (part.subcols(own).shifts()?, part.weight.get(rows.clone()));
                panels.put_lines(&columns, cast_slice(&shifts), weights.unwrap_or(&[]));
                continue;
            }
        }
        let direct = if is_adjusted { stored } else { *part }.in_place::<T>();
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
                None => part.subcols(cols.clone()).block(rows.clone(), &mut room)?,
            }
            .transpose();
            if is_adjusted && direct.is_some() {
                let (shifts, weights) =
                    (part.subcols(cols).shifts()?, part.weight.get(rows.clone()));
                panels.put_shifted(part_of(block, 0), cast_slice(&shifts), weights.unwrap_or(&[]));
            } else if TERMS == 2 {
                panels.put_pairs(first, part_of(block, 0));
            } else {
                (0..T::PARTS).for_each(|k| panels.put(k * n + first, part_of(block, k)));
            }
        }
    }
    Ok(())
}

/// Adds the products of the lanes to the columns from `first` on of an upper triangle.
fn add_upper<const TERMS: usize>(
    cx: Context<'_>,
    mut out: MatMut<'_, f64>,
    first: usize,
    panels: &Panels<'_>,
    ahead: &mut Ahead,
) -> Result<()> {
    let end = first + out.ncols();
    let work = (end * end - first * first) * panels.depth / 16;
    if cx.should_split(work) && out.ncols() >= 32 {
        let equal_areas = ((first * first + end * end) as f64 / 2.0).sqrt() as usize;
        let at = (equal_areas + 4) / 8 * 8;
        let (head, tail) = out.split_at_col_mut(at - first);
        let half =
            |cx, out, first| add_upper::<TERMS>(cx, out, first, panels, &mut { Ahead::NOTHING });
        return cx.join(work, |cx| half(cx, head, first), |cx| half(cx, tail, at)).map(drop);
    }
    let band = if end <= 192 { end } else { band(panels.depth) };
    for (rows, upper_only) in pieces(0..first, band)
        .map(|rows| (rows, false))
        .chain(pieces(first..end, band).map(|rows| (rows, true)))
    {
        cx.check()?;
        let from = rows.start.max(first);
        Product::<TERMS> {
            out: out.rb_mut().submatrix_mut(rows.start, from - first, rows.len(), end - from),
            sign: 1.0,
            left: panels.from(rows.start),
            right: Right::Packed(panels.from(from)),
            upper_only,
            ahead: &mut *ahead,
        }
        .run();
    }
    Ok(())
}
