//! The Gram matrix of a sparse matrix from its entries: each row adds their products.

use std::mem::{replace, take};
use std::ops::Range;

use super::{ANALYSIS_COST, factor_cost};
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::Lines;
use crate::kernels::{claim_pages, reserve, zeros};

/// So many rows may be kept out of the Gram matrix, at the price of a dense vector each.
const MOST_FULL_ROWS: usize = 100;

/// Beyond so many entries, what is read out of order comes from memory.
const CACHED: usize = 1 << 20;

/// What decides the cost of the Gram matrix.
pub(crate) struct RowLengths {
    /// Rows that would fill it, in order.
    pub full: Vec<usize>,
    /// The products that the others add.
    products: f64,
    /// None of those lies this far from the diagonal.
    pub band: usize,
    /// The entries of the longest of those rows.
    longest: usize,
}

impl RowLengths {
    pub fn of<T: Scalar>(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Self> {
        let up_to = |longest: usize| {
            let survey = |_: Context<'_>, some: Range<usize>| {
                let (mut full, mut products, mut band, mut most) = (Vec::new(), 0, 1, 0);
                for (i, (indices, _)) in some.clone().zip(rows.slices(some)) {
                    if indices.len() > longest {
                        full.push(i);
                    } else if let (Some(first), Some(last)) = (indices.first(), indices.last()) {
                        (band, most) =
                            (band.max((last - first) as usize + 1), most.max(indices.len()));
                        products += indices.len() * (indices.len() + 1) / 2;
                    }
                }
                Ok(Self { full, products: products as f64, band, longest: most })
            };
            cx.reduce(0..rows.count(), grain(1 << 16, 16), &survey, &|_, mut a, b| {
                a.full.extend(b.full);
                let (band, longest) = (a.band.max(b.band), a.longest.max(b.longest));
                Ok(Self { products: a.products + b.products, band, longest, ..a })
            })
        };
        // The same bound by which the ordering calls a column full.
        let found = up_to(10 * rows.length.isqrt() + 10)?;
        if found.full.len() <= MOST_FULL_ROWS { Ok(found) } else { up_to(usize::MAX) }
    }

    /// Of the Gram matrix, and of the dense part that the longest row gives its factor. Outside a band,
    /// the ordering will take several times as long again.
    pub fn cost<T: Scalar>(&self, rows: &Lines<'_, T>) -> f64 {
        let each = match self.is_banded(rows) {
            true if rows.length * self.band <= 2 * CACHED => 0.7,
            true => 16.0,
            false if rows.entries() <= CACHED => 20.0,
            false => 60.0,
        };
        let side = self.longest as f64;
        each * self.products + factor_cost(side * side / 2.0, side.powi(3) / 6.0, 1)
    }

    /// Of the stages after the Gram matrix, at least. It may have far more entries than the rows, and is
    /// not to be formed in vain. So one pass counts those of a few columns, each in a bit of a word.
    pub fn later_cost<T: Scalar>(&self, cx: Context<'_>, rows: &Lines<'_, T>) -> Result<f64> {
        let n = rows.length;
        if self.is_banded(rows) || self.products <= 4.0 * rows.entries() as f64 {
            return Ok(0.0);
        }
        let (mut own, mut met, count) = (zeros::<u64>(n)?, zeros::<u64>(n)?, n.min(64));
        (0..count).for_each(|k| own[(2 * k + 1) * n / (2 * count)] = 1 << k);
        for (indices, _) in rows.slices(0..rows.count()).filter(|row| row.0.len() <= self.longest) {
            cx.check()?;
            let present = indices.iter().fold(0, |all, &j| all | own[j as usize]);
            if present != 0 {
                indices.iter().for_each(|&j| met[j as usize] |= present);
            }
        }
        let above =
            met.iter().map(|bits| f64::from(bits.count_ones())).sum::<f64>() / (2 * count) as f64;
        let entries = n as f64 * above;
        Ok(ANALYSIS_COST * entries + factor_cost(entries, entries * above / 2.0, 1))
    }

    /// Whether a table of the whole band is smaller than the products, and than the matrix.
    fn is_banded<T: Scalar>(&self, rows: &Lines<'_, T>) -> bool {
        let size = rows.length.saturating_mul(self.band);
        size as f64 <= self.products.min(rows.entries() as f64).max(65536.0)
    }
}

/// The upper triangle by columns, each in no order.
pub(super) struct Upper<T> {
    pub starts: Vec<usize>,
    pub rows: Vec<usize>,
    pub values: Vec<T>,
}

impl<T: Scalar> Upper<T> {
    fn empty() -> Self {
        Self { starts: vec![0], rows: Vec::new(), values: Vec::new() }
    }

    pub fn column(&self, j: usize) -> (&[usize], &[T]) {
        let span = self.starts[j]..self.starts[j + 1];
        (&self.rows[span.clone()], &self.values[span])
    }

    /// Appends a column of up to `most` entries, which are sums for columns that lack their `scale`.
    fn push(
        &mut self,
        j: usize,
        scale: &[f64],
        most: usize,
        sums: impl Iterator<Item = (usize, T)>,
    ) -> Result<()> {
        reserve(&mut self.starts, 1)?;
        reserve(&mut self.rows, most)?;
        reserve(&mut self.values, most)?;
        for (i, sum) in sums {
            self.rows.push(i);
            self.values.push(sum.times(scale[i] * scale[j]));
        }
        self.starts.push(self.rows.len());
        Ok(())
    }

    fn followed_by(mut self, other: Self) -> Result<Self> {
        reserve(&mut self.starts, other.starts.len())?;
        reserve(&mut self.rows, other.rows.len())?;
        reserve(&mut self.values, other.rows.len())?;
        self.starts.extend(other.starts[1..].iter().map(|start| self.rows.len() + start));
        self.rows.extend(other.rows);
        self.values.extend(other.values);
        Ok(self)
    }

    /// Of a Hermitian matrix, with the width of its band.
    pub fn given(rows: &Lines<'_, T>) -> Result<(Self, usize)> {
        let (mut upper, mut band) = (Self::empty(), 1);
        let ones = crate::kernels::collect(std::iter::repeat_n(1.0, rows.length))?;
        for j in 0..rows.length {
            let (indices, above) = (rows.slice(j).0, rows.line(j).take_while(|&(i, _)| i <= j));
            band = band.max((j + 1).saturating_sub(indices.first().map_or(j, |&i| i as usize)));
            upper.push(j, &ones, indices.len(), above.map(|(i, value)| (i, value.conj())))?;
        }
        Ok((upper, band))
    }

    pub fn of(
        cx: Context<'_>,
        rows: &Lines<'_, T>,
        scale: &[f64],
        lengths: &RowLengths,
    ) -> Result<Self> {
        let full = lengths.full.iter().map(|&i| rows.slice(i).0.len());
        let job = Job { rows, scale, lengths, shortest_full: full.min().unwrap_or(usize::MAX) };
        if lengths.is_banded(rows) { job.in_band(cx) } else { job.by_columns(cx) }
    }
}

struct Job<'a, T> {
    rows: &'a Lines<'a, T>,
    scale: &'a [f64],
    lengths: &'a RowLengths,
    /// Rows of this length are left out.
    shortest_full: usize,
}

impl<T: Scalar> Job<'_, T> {
    /// One pass over the rows adds their products to a table of the whole band.
    fn in_band(&self, cx: Context<'_>) -> Result<Upper<T>> {
        let (n, m, band) = (self.rows.length, self.rows.count(), self.lengths.band);
        let per_row = self.lengths.products as usize / m + 1;
        let sum = |cx: Context<'_>, some: Range<usize>| {
            let mut sums = zeros::<T>(n * band)?;
            claim_pages(&mut sums);
            for some in pieces(some, 1_000_000 / per_row) {
                cx.check()?;
                let rows = self.rows.slices(some).filter(|row| row.0.len() < self.shortest_full);
                for (indices, values) in rows {
                    for (k, (&j, &right)) in indices.iter().zip(values).enumerate() {
                        let column = &mut sums[j as usize * band..][..band];
                        for (&i, left) in indices[..k + 1].iter().zip(values) {
                            column[(j - i) as usize] += left.conj() * right;
                        }
                    }
                }
            }
            Ok(sums)
        };
        let cut = grain((16 * n * band / per_row).max(m / 16).min(m / 2 + 8), 4 * per_row);
        let sums = cx.reduce(0..m, cut, &sum, &|_, mut a, b| {
            a.iter_mut().zip(b).for_each(|(a, b)| *a += b);
            Ok(a)
        })?;
        let mut upper = Upper::empty();
        for (j, sums) in sums.chunks(band).enumerate() {
            cx.check()?;
            let used = sums.iter().enumerate().filter(|(_, sum)| **sum != T::ZERO);
            upper.push(j, self.scale, band, used.map(|(above, &sum)| (j - above, sum)))?;
        }
        Ok(upper)
    }

    /// Each column adds up the rows in which it has an entry (Gustavson, 1978).
    fn by_columns(&self, cx: Context<'_>) -> Result<Upper<T>> {
        const RUNS: usize = 12;
        let columns = self.rows.transposed(cx)?;
        let sum = |cx: Context<'_>, some: Range<usize>| {
            // For each row: its sum, and one more than the last column that has met it.
            let (mut sums, mut marks) = (zeros::<T>(some.end)?, zeros::<u32>(some.end)?);
            let (mut met, mut upper) = (zeros::<u32>(some.end + 1)?, Upper::empty());
            let mut coming = columns.run(some.clone()).1;
            for j in some {
                let (mut count, mark) = (0, j as u32 + 1);
                for (row, right) in columns.line(j) {
                    cx.check()?;
                    // The rows lie anywhere. First their starts are asked for, and later their entries.
                    if let [_, _, _, soon, _, _, _, later, ..] = coming {
                        self.rows.prefetch(*soon as usize, *later as usize);
                    }
                    coming = &coming[1..];
                    let (indices, values) = self.rows.slice(row);
                    if indices.len() >= self.shortest_full {
                        continue;
                    }
                    for (&i, left) in indices.iter().zip(values).take_while(|(i, _)| **i < mark) {
                        sums[i as usize] += left.conj() * right;
                        met[count] = i;
                        count += usize::from(replace(&mut marks[i as usize], mark) != mark);
                    }
                }
                let found = met[..count].iter().map(|&i| (i as usize, take(&mut sums[i as usize])));
                upper.push(j, self.scale, count, found)?;
            }
            Ok(upper)
        };
        let runs = columns.even_runs(RUNS);
        let cut = grain(1, self.lengths.products as usize);
        let each = |cx: Context<'_>, run: Range<usize>| sum(cx, runs[run.start].clone());
        cx.reduce(0..RUNS, cut, &each, &|_, a, b| a.followed_by(b))
    }
}
