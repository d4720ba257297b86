//! Sparse matrices, by columns and by rows. Whichever was not given is made when it is first needed.
//!
//! With both, `X* xₖ` costs only the rows in which column `k` has entries, and not a pass over `X`.

use std::sync::OnceLock;

use faer::MatMut;

use super::lines::Lines;
use super::parts::{total_cols, with_offsets};
use super::sorter::Sorter;
use super::view::{View, weighed};
use crate::base::{Context, Element, Error, Result, Scalar};
use crate::kernels::{Columns, collect, reserve, zeros};

/// A sparse matrix that owns its entries. A [`SparseRef`](crate::SparseRef) borrows them.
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
pub struct SparseMatrix<T>(pub(super) Compressed<'static, T>);

#[derive(Clone, Debug)]
pub(crate) struct Compressed<'a, T> {
    given: Lines<'a, T>,
    by_rows: bool,
    turned: OnceLock<Lines<'static, T>>,
    pub(super) epsilon: f64,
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
        let matrix =
            Compressed::of_triplets(Context::SEQUENTIAL, shape, entries, E::KIND.epsilon())?;
        matrix.view().complete(Context::SEQUENTIAL)?;
        Ok(Self(matrix))
    }

    /// The numbers of rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        self.0.view().shape()
    }
}

pub(super) fn check_shape((rows, cols): (usize, usize)) -> Result<()> {
    if rows.max(cols) > u32::MAX as usize {
        return Err(Error::CorruptSparse(format!("{rows} x {cols} has a side above 2^32 - 1")));
    }
    Ok(())
}

impl<'a, T: Scalar> Compressed<'a, T> {
    pub fn new(given: Lines<'a, T>, by_rows: bool, epsilon: f64) -> Result<Self> {
        let matrix = Self { given, by_rows, turned: OnceLock::new(), epsilon };
        check_shape(matrix.view().shape()).map(|()| matrix)
    }

    /// Sorted along the long side.
    pub fn of_triplets(
        cx: Context<'_>,
        shape: (usize, usize),
        entries: impl Iterator<Item = (usize, usize, T)> + Clone,
        epsilon: f64,
    ) -> Result<Self> {
        check_shape(shape)?;
        let (m, n) = shape;
        let entries =
            entries.map(|(i, j, value)| if m < n { (j, i, value) } else { (i, j, value) });
        Self::new(Lines::gather(cx, m.max(n), m.min(n), entries)?, m >= n, epsilon)
    }

    /// A copy of the views side by side, followed by the identity times `diagonal` unless that is zero.
    pub fn of_views(cx: Context<'_>, parts: &[View<'_, T>], diagonal: f64) -> Result<Self> {
        let (rows, first) = (parts[0].rows, total_cols(parts));
        let cols = first + if diagonal > 0.0 { rows } else { 0 };
        check_shape((rows, cols))?;
        let Sorter { starts, indices, values } = Sorter::of(cols, |sorter| {
            (first..cols).for_each(|j| sorter.put(j, (j - first) as u32, T::real(diagonal)));
            with_offsets(parts).try_for_each(|(at, part)| {
                part.visit(cx, |i, j, entry| {
                    if entry != T::ZERO {
                        sorter.put(at + j, i as u32, entry);
                    }
                })
            })
        })?;
        let lines = Lines::new(cx, rows, starts, indices.into(), values.into())?;
        Self::new(lines, false, parts[0].epsilon)
    }

    pub fn view(&self) -> SparseView<'_, T> {
        SparseView { matrix: self, given_by_rows: self.by_rows }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct SparseView<'a, T> {
    matrix: &'a Compressed<'a, T>,
    given_by_rows: bool,
}

impl<'a, T: Scalar> SparseView<'a, T> {
    pub fn shape(self) -> (usize, usize) {
        let (count, length) = (self.matrix.given.count(), self.matrix.given.length);
        if self.given_by_rows { (count, length) } else { (length, count) }
    }

    /// All methods but those that return [`Lines`] need this to have been called.
    pub fn complete(self, cx: Context<'_>) -> Result<()> {
        if self.matrix.turned.get().is_none() {
            drop(self.matrix.turned.set(self.matrix.given.transposed(cx)?));
        }
        Ok(())
    }

    /// The columns of a wide matrix, and the rows of any other.
    pub fn long_lines(self, cx: Context<'_>) -> Result<&'a Lines<'a, T>> {
        let (m, n) = self.shape();
        self.lines(cx, m >= n)
    }

    /// The rows, or else the columns.
    pub fn lines(self, cx: Context<'_>, by_rows: bool) -> Result<&'a Lines<'a, T>> {
        if by_rows != self.given_by_rows {
            self.complete(cx)?;
        }
        Ok(if by_rows { self.rows() } else { self.columns() })
    }

    /// The lines that were given, and whether they are the rows.
    pub fn given(self) -> (&'a Lines<'a, T>, bool) {
        (&self.matrix.given, self.given_by_rows)
    }

    #[inline(always)]
    fn rows(self) -> &'a Lines<'a, T> {
        if self.given_by_rows {
            &self.matrix.given
        } else {
            self.matrix.turned.get().expect("it is complete")
        }
    }

    #[inline(always)]
    fn columns(self) -> &'a Lines<'a, T> {
        self.transpose().rows()
    }
}

/// Methods that take a [`View`] give entries as it does. Column indices are the stored ones.
impl<T: Scalar> SparseView<'_, T> {
    pub fn transpose(self) -> Self {
        Self { given_by_rows: !self.given_by_rows, ..self }
    }

    pub fn is(self, other: Self) -> bool {
        std::ptr::eq(self.columns(), other.columns())
    }

    pub fn entries_per_column(self) -> usize {
        self.columns().mean_length()
    }

    pub fn read(self, first_row: usize, cols: &Columns<'_>, mut out: MatMut<'_, T>) {
        let (rows, width) = out.shape();
        out.fill(T::ZERO);
        if matches!(cols, Columns::Run(run) if run.len() == self.columns().count()) {
            for i in 0..rows {
                self.rows().line(first_row + i).for_each(|(j, value)| out[(i, j)] = value);
            }
            return;
        }
        for j in 0..width {
            let entries = self.columns().line_from(cols.at(j), first_row);
            let entries = entries.take_while(|&(i, _)| i < first_row + rows);
            entries.for_each(|(i, value)| out[(i - first_row, j)] = value);
        }
    }

    /// A shifted column is full, and only columns that are nearly so get a shift.
    #[inline]
    pub fn visit_column(self, view: &View<'_, T>, j: usize, mut visit: impl FnMut(usize, T)) {
        if !is_shifted(view, j) {
            return self.columns().line(j).for_each(|(i, value)| visit(i, seen(view, i, j, value)));
        }
        let mut entries = self.columns().line(j).peekable();
        for i in 0..view.data_rows {
            let value = entries.next_if(|entry| entry.0 == i).map_or(T::ZERO, |entry| entry.1);
            visit(i, seen(view, i, j, value));
        }
    }

    /// `xᵢ* xⱼ`, at the cost of the entries of column `j`.
    pub fn product(self, view: &View<'_, T>, i: usize, j: usize) -> T {
        let mut sum = Sum::default();
        self.visit_column(view, j, |row, value| {
            let stored = self.columns().line_from(i, row).next().filter(|entry| entry.0 == row);
            sum.add(seen(view, row, i, stored.map_or(T::ZERO, |entry| entry.1)).conj() * value);
        });
        sum.total()
    }

    /// The entries of `X* xⱼ` that are not zero, in order, unless column `j` is long. `room` has a zero
    /// for each column, and is left so.
    pub fn overlaps(
        self,
        view: &View<'_, T>,
        j: usize,
        room: &mut [T],
    ) -> Result<Option<(Vec<u32>, Vec<T>)>> {
        if is_shifted(view, j) || self.columns().slice(j).0.len() > 8 * Sum::<T>::RUN {
            return Ok(None);
        }
        let mut touched = Vec::new();
        for (row, stored) in self.columns().line(j) {
            let value = seen(view, row, j, stored);
            reserve(&mut touched, self.rows().slice(row).0.len())?;
            for (i, stored) in self.rows().line(row) {
                touched.extend((room[i] == T::ZERO).then_some(i as u32));
                room[i] += seen(view, row, i, stored).conj() * value;
            }
        }
        let shifted = (0..view.shift.len()).filter(|&i| is_shifted(view, i));
        touched.extend(shifted.map(|i| i as u32));
        touched.sort_unstable();
        touched.dedup();
        let is_long = self.columns().slice(j).0.len() > Sum::<T>::RUN;
        let values = touched.iter().map(|&i| i as usize).map(|i| {
            let sum = std::mem::take(&mut room[i]);
            if is_long || is_shifted(view, i) { self.product(view, i, j) } else { sum }
        });
        let values = collect(values)?;
        Ok(Some((touched, values)))
    }

    /// `X* xⱼ` into `out`, which starts at zero.
    pub fn products(self, view: &View<'_, T>, j: usize, out: &mut [T]) -> Result<()> {
        let long = is_shifted(view, j) || self.columns().slice(j).0.len() > Sum::<T>::RUN;
        let mut lost = zeros::<T>(if long { out.len() } else { 0 })?;
        self.visit_column(view, j, |row, value| {
            for (i, stored) in self.rows().line(row) {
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
    let value = view.weight.get(i).map_or(value, |&weight| weighed(value, weight));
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
