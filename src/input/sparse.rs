//! Sparse matrices, kept both by columns and by rows.
//!
//! With both, `X* xₖ` costs only the rows in which column `k` has entries, and not a pass over `X`.

use std::ops::Range;

use faer::MatMut;

use super::view::View;
use crate::base::{Context, Element, Error, Result, Scalar};
use crate::kernels::{Columns, zeros};

/// A sparse matrix, ready to be solved with.
///
/// ```
/// use ndarray::array;
///
/// let entries = [(0, 0, 2.0), (1, 2, 4.0), (2, 1, 1.0)];
/// let x = poafd::SparseMatrix::from_triplets((3, 3), entries.into_iter())?;
/// let fit = poafd::solve(&x, array![0.0, 8.0, 0.0].view(), &poafd::Options::new())?;
/// assert_eq!(fit.coef, array![0.0, 0.0, 2.0]);
/// # Ok::<(), poafd::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SparseMatrix<T> {
    by_columns: Lines<T>,
    by_rows: Lines<T>,
    pub(super) epsilon: f64,
}

/// Rows or columns. The indices of a line ascend strictly.
#[derive(Clone, Debug)]
struct Lines<T> {
    starts: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<T>,
}

impl<T: Scalar> SparseMatrix<T> {
    /// Builds the matrix from `(row, column, value)` in any order. Repeated entries add up.
    ///
    /// # Errors
    /// [`Error::CorruptSparse`] if an index lies outside `shape`, or a side is 2³² or longer.
    pub fn from_triplets<E: Element<Double = T>>(
        shape: (usize, usize),
        entries: impl Iterator<Item = (usize, usize, E)> + Clone,
    ) -> Result<Self> {
        let entries = entries.map(|(i, j, value)| (i, j, T::new(value.parts().0, value.parts().1)));
        Self::build(Context::SEQUENTIAL, shape, entries, E::KIND.epsilon())
    }

    pub(crate) fn build(
        cx: Context<'_>,
        (rows, cols): (usize, usize),
        entries: impl Iterator<Item = (usize, usize, T)> + Clone,
        epsilon: f64,
    ) -> Result<Self> {
        if rows.max(cols) > u32::MAX as usize {
            return Err(Error::CorruptSparse(format!("{rows} x {cols} has a side above 2^32 - 1")));
        }
        let by_columns =
            Lines::gather(cx, (cols, rows), entries.map(|(i, j, value)| (j, i, value)))?;
        let transposed =
            (0..cols).flat_map(|j| by_columns.line(j).map(move |(i, value)| (i, j, value)));
        let by_rows = Lines::gather(cx, (rows, cols), transposed)?;
        Ok(Self { by_columns, by_rows, epsilon })
    }

    /// The numbers of rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.by_rows.count(), self.by_columns.count())
    }

    pub(super) fn view(&self) -> SparseView<'_, T> {
        SparseView { columns: &self.by_columns, rows: &self.by_rows }
    }
}

impl<T: Scalar> Lines<T> {
    /// A counting sort of `(line, index, value)`.
    fn gather(
        cx: Context<'_>,
        (count, length): (usize, usize),
        mut entries: impl Iterator<Item = (usize, usize, T)> + Clone,
    ) -> Result<Self> {
        let mut starts = zeros::<usize>(count + 2)?;
        entries.clone().try_for_each(|(line, index, _)| {
            if line >= count || index >= length {
                return Err(Error::CorruptSparse("an index lies outside its shape".into()));
            }
            starts[line + 2] += 1;
            cx.check()
        })?;
        (2..count + 2).for_each(|line| starts[line] += starts[line - 1]);
        let (mut indices, mut values) = (zeros(starts[count + 1])?, zeros(starts[count + 1])?);
        entries.try_for_each(|(line, index, value)| {
            let next = &mut starts[line + 1];
            (indices[*next], values[*next]) = (index as u32, value);
            *next += 1;
            cx.check()
        })?;
        starts.pop();
        let mut lines = Self { starts, indices, values };
        if !(0..count).all(|line| lines.indices[lines.span(line)].is_sorted_by(|a, b| a < b)) {
            lines.sort_and_merge(cx)?;
        }
        Ok(lines)
    }

    fn sort_and_merge(&mut self, cx: Context<'_>) -> Result<()> {
        let (mut sorted, mut kept) = (Vec::new(), 0);
        for line in 0..self.count() {
            cx.check()?;
            sorted.clear();
            sorted.extend(self.line(line));
            sorted.sort_by_key(|&(index, _)| index);
            self.starts[line] = kept;
            for repeats in sorted.chunk_by(|a, b| a.0 == b.0) {
                self.indices[kept] = repeats[0].0 as u32;
                self.values[kept] = repeats.iter().map(|&(_, value)| value).sum();
                kept += 1;
            }
        }
        let count = self.count();
        self.starts[count] = kept;
        Ok(())
    }

    fn count(&self) -> usize {
        self.starts.len() - 1
    }

    fn span(&self, line: usize) -> Range<usize> {
        self.starts[line]..self.starts[line + 1]
    }

    fn entries(&self, span: Range<usize>) -> impl Iterator<Item = (usize, T)> + Clone {
        self.indices[span.clone()]
            .iter()
            .zip(&self.values[span])
            .map(|(&i, &value)| (i as usize, value))
    }

    fn line(&self, line: usize) -> impl Iterator<Item = (usize, T)> + Clone {
        self.entries(self.span(line))
    }

    /// The entries of a line from index `first` on.
    fn line_from(&self, line: usize, first: usize) -> impl Iterator<Item = (usize, T)> {
        let span = self.span(line);
        let skipped = self.indices[span.clone()].partition_point(|&i| (i as usize) < first);
        self.entries(span.start + skipped..span.end)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SparseView<'a, T> {
    columns: &'a Lines<T>,
    rows: &'a Lines<T>,
}

/// Methods that take a [`View`] give entries as it does. Column indices are the stored ones.
impl<T: Scalar> SparseView<'_, T> {
    pub fn transpose(self) -> Self {
        Self { columns: self.rows, rows: self.columns }
    }

    pub fn is(self, other: Self) -> bool {
        std::ptr::eq(self.columns, other.columns)
    }

    pub fn entries_per_column(self) -> usize {
        self.columns.values.len() / self.columns.count().max(1) + 1
    }

    pub fn read(self, first_row: usize, cols: &Columns<'_>, mut out: MatMut<'_, T>) {
        let (rows, width) = out.shape();
        out.fill(T::ZERO);
        if matches!(cols, Columns::Run(run) if run.len() == self.columns.count()) {
            for i in 0..rows {
                self.rows.line(first_row + i).for_each(|(j, value)| out[(i, j)] = value);
            }
            return;
        }
        for j in 0..width {
            let entries = self.columns.line_from(cols.at(j), first_row);
            let entries = entries.take_while(|&(i, _)| i < first_row + rows);
            entries.for_each(|(i, value)| out[(i - first_row, j)] = value);
        }
    }

    /// A shifted column is full, and only columns that are nearly so get a shift.
    #[inline]
    pub fn visit_column(self, view: &View<'_, T>, j: usize, mut visit: impl FnMut(usize, T)) {
        if !is_shifted(view, j) {
            return self.columns.line(j).for_each(|(i, value)| visit(i, seen(view, i, j, value)));
        }
        let mut entries = self.columns.line(j).peekable();
        for i in 0..view.rows {
            let value = entries.next_if(|entry| entry.0 == i).map_or(T::ZERO, |entry| entry.1);
            visit(i, seen(view, i, j, value));
        }
    }

    /// `xᵢ* xⱼ`, at the cost of the entries of column `j`.
    pub fn product(self, view: &View<'_, T>, i: usize, j: usize) -> T {
        let mut sum = Sum::default();
        self.visit_column(view, j, |row, value| {
            let stored = self.columns.line_from(i, row).next().filter(|entry| entry.0 == row);
            sum.add(seen(view, row, i, stored.map_or(T::ZERO, |entry| entry.1)).conj() * value);
        });
        sum.total()
    }

    /// `X* xⱼ` into `out`, which starts at zero.
    pub fn products(self, view: &View<'_, T>, j: usize, out: &mut [T]) -> Result<()> {
        let long = is_shifted(view, j) || self.columns.span(j).len() > Sum::<T>::RUN;
        let mut lost = zeros::<T>(if long { out.len() } else { 0 })?;
        self.visit_column(view, j, |row, value| {
            for (i, stored) in self.rows.line(row) {
                let term = seen(view, row, i, stored).conj() * value;
                match lost.get_mut(i) {
                    Some(lost) => add_compensated(&mut out[i], lost, term),
                    None => out[i] += term,
                }
            }
        });
        for i in (0..view.shift.len()).filter(|&i| is_shifted(view, i)) {
            out[i] = self.product(view, i, j);
        }
        Ok(())
    }
}

fn is_shifted<T: Scalar>(view: &View<'_, T>, j: usize) -> bool {
    view.shift.get(j).is_some_and(|&shift| shift != T::ZERO)
}

#[inline(always)]
fn seen<T: Scalar>(view: &View<'_, T>, i: usize, j: usize, stored: T) -> T {
    let value = if view.conj { stored.conj() } else { stored };
    let value = view.shift.get(j).map_or(value, |&shift| value - shift);
    let value = view.weight.get(i).map_or(value, |&weight| value.times(weight));
    view.scale.get(j).map_or(value, |&scale| value.times(scale))
}

#[inline(always)]
fn add_compensated<T: Scalar>(sum: &mut T, lost: &mut T, term: T) {
    let (term, before) = (term - *lost, *sum);
    *sum += term;
    *lost = (*sum - before) - term;
}

/// A sum whose rounding error does not grow with the number of terms.
pub(super) struct Sum<T> {
    total: T,
    lost: T,
    run: T,
    terms: usize,
}

impl<T: Scalar> Default for Sum<T> {
    fn default() -> Self {
        Self { total: T::ZERO, lost: T::ZERO, run: T::ZERO, terms: 0 }
    }
}

impl<T: Scalar> Sum<T> {
    /// So many terms are added plainly.
    const RUN: usize = 128;

    #[inline(always)]
    pub fn add(&mut self, term: T) {
        self.run += term;
        self.terms += 1;
        if self.terms.is_multiple_of(Self::RUN) {
            add_compensated(
                &mut self.total,
                &mut self.lost,
                std::mem::replace(&mut self.run, T::ZERO),
            );
        }
    }

    pub fn total(self) -> T {
        self.total + self.run
    }
}
