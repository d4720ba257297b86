//! Rows that are far heavier than the rest, as those that impose a constraint are.
//!
//! Rounding is relative to each entry, so scaling a row changes nothing that the data can show. The
//! rank test goes by the norms of columns, though, and a heavy row is all that those see. With such
//! rows scaled down, the same test gives a second opinion.

use super::products::squared_norms;
use super::units::evenly_spaced;
use super::view::{Store, View};
use crate::base::{Context, Result, Scalar, exponent_of, grain, pieces, power_of_two};
use crate::kernels::{Mat, Scratch, collect, column, largest, zeros};

/// Rows that outweigh others by less than this factor hide too few of their digits to matter.
pub(crate) const HEAVY: f64 = 1024.0;
/// Entries of a column from which its small size is judged.
const SAMPLE: usize = 32;
/// Rows are scaled down to this many times a light one. None is scaled up: it may be mere noise.
const CEILING: f64 = 16.0;

/// A factor for each row of the views side by side, unless no row is heavy.
pub(crate) fn lightening<T: Scalar>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
) -> Result<Option<Vec<f64>>> {
    let (samples, graded) = survey(cx, parts)?;
    if graded == 0 {
        return Ok(None);
    }
    let Some(factors) = factors_of(cx, parts, &samples, Sample::small)? else { return Ok(None) };
    let weighed = |(i, factor): (usize, &f64)| factor * parts[0].weight.get(i).unwrap_or(&1.0);
    let weights = collect(factors.iter().enumerate().map(weighed))?;
    let lightened: Vec<_> = parts.iter().map(|part| part.weighted(&weights)).collect();
    // Columns that stay graded fade by themselves, as bumps do, and their tails are no measure of a row.
    // The entries are then taken as they stand.
    match 2 * survey(cx, &lightened)?.1 <= graded {
        true => Ok(Some(factors)),
        false => factors_of(cx, parts, &samples, |_| 1.0),
    }
}

/// The samples of each view, and how many columns are far longer than their small entries suggest.
fn survey<T: Scalar>(cx: Context<'_>, parts: &[View<'_, T>]) -> Result<(Vec<Vec<Sample>>, usize)> {
    let samples = parts.iter().map(|part| sample(cx, part)).collect::<Result<Vec<_>>>()?;
    let mut graded = 0;
    for (part, samples) in parts.iter().zip(&samples) {
        let columns = samples.iter().zip(squared_norms(cx, *part)?);
        graded +=
            columns.filter(|(sample, square)| square.sqrt() > HEAVY * sample.light_norm()).count();
    }
    Ok((samples, graded))
}

/// For rows whose entries are measured in the `unit` of their column.
fn factors_of<T: Scalar>(
    cx: Context<'_>,
    parts: &[View<'_, T>],
    samples: &[Vec<Sample>],
    unit: fn(&Sample) -> f64,
) -> Result<Option<Vec<f64>>> {
    let mut sizes = zeros::<f64>(parts[0].rows)?;
    for (part, samples) in parts.iter().zip(samples) {
        let units = collect(samples.iter().map(|sample| 1.0 / unit(sample)))?;
        raise_to_largest(cx, &mut sizes, part, &units)?;
    }
    let mut sorted = collect(sizes.iter().copied())?;
    sorted.retain(|&size| size > 0.0);
    let light = sorted.len() / 16;
    let ceiling = CEILING * *sorted.select_nth_unstable_by(light, f64::total_cmp).1;
    if !sorted.iter().any(|&size| size > CEILING * ceiling) {
        return Ok(None);
    }
    let factor = |&size: &f64| power_of_two((exponent_of(ceiling) - exponent_of(size)).min(0));
    collect(sizes.iter().map(factor)).map(Some)
}

/// Raises the size of each row to that of its largest entry times the `factors` of the columns.
fn raise_to_largest<T: Scalar>(
    cx: Context<'_>,
    sizes: &mut [f64],
    x: &View<'_, T>,
    factors: &[f64],
) -> Result<()> {
    if !x.is_dense() {
        return x.visit(cx, |i, j, x| sizes[i] = sizes[i].max(x.largest_part() * factors[j]));
    }
    let larger = |a: f64, b: f64| if b > a { b } else { a };
    cx.for_each((0..x.rows, sizes), grain(256, 4 * x.cols), &|cx, (rows, sizes)| {
        let (mut room, mut scaled) = (Scratch::default(), [0.0; 256]);
        for cols in pieces(0..x.cols, scaled.len()) {
            cx.check()?;
            let (block, factors) =
                (x.subcols(cols.clone()).block(rows.clone(), &mut room)?, &factors[cols]);
            if block.row_stride() == 1 {
                for (j, factor) in factors.iter().enumerate() {
                    let pairs = sizes.iter_mut().zip(column(block, j));
                    pairs.for_each(|(size, x)| *size = larger(*size, x.largest_part() * factor));
                }
                continue;
            }
            for (i, size) in sizes.iter_mut().enumerate() {
                let entries = column(block.transpose(), i).iter().zip(factors);
                scaled.iter_mut().zip(entries).for_each(|(to, (x, f))| *to = x.largest_part() * f);
                *size = larger(*size, largest(&scaled[..factors.len()]));
            }
        }
        Ok(())
    })
}

/// The smallest of the first few entries of a column that are not zero.
#[derive(Clone, Copy)]
struct Sample {
    smallest: [f64; SAMPLE / 10 + 1],
    seen: usize,
    /// How many entries the column has.
    length: usize,
}

impl Sample {
    fn add(&mut self, mut size: f64) {
        if size >= f64::MIN_POSITIVE && self.seen < SAMPLE {
            self.seen += 1;
            for slot in &mut self.smallest {
                (*slot, size) = if size < *slot { (size, *slot) } else { (*slot, size) };
            }
        }
    }

    /// About a tenth of the entries are smaller. Infinite if none has been seen.
    fn small(&self) -> f64 {
        self.smallest[self.seen / 10]
    }

    /// The norm of a column whose entries are all that small.
    fn light_norm(&self) -> f64 {
        self.small() * (self.length as f64).sqrt()
    }
}

fn sample<T: Scalar>(cx: Context<'_>, x: &View<'_, T>) -> Result<Vec<Sample>> {
    let is_sparse = matches!(x.store, Store::Sparse(_));
    let length = if is_sparse { 0 } else { x.rows };
    let empty = Sample { smallest: [f64::INFINITY; _], seen: 0, length };
    let mut samples = collect(std::iter::repeat_n(empty, x.cols))?;
    if is_sparse {
        x.visit(cx, |_, j, entry| {
            samples[j].length += 1;
            samples[j].add(entry.largest_part());
        })?;
        return Ok(samples);
    }
    let mut row = Mat::zeros(x.cols, 1)?;
    for i in evenly_spaced(x.rows, SAMPLE) {
        x.read(i, row.view_mut().transpose_mut())?;
        samples.iter_mut().zip(row.data()).for_each(|(sample, x)| sample.add(x.largest_part()));
    }
    Ok(samples)
}
