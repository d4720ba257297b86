//! The columns of a data frame, which lie apart in memory, and each of them perhaps in pieces.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::ReborrowMut;

#[cfg(feature = "python")]
use crate::base::Result;
use crate::base::Scalar;
use crate::kernels::{Ahead, Columns, Strided, column};

/// Some rows of one column, and the index of the first.
type Piece<'a> = (usize, Strided<'a>);

/// For each column, pieces that follow each other and are not empty.
#[derive(Clone, Copy)]
pub(crate) struct Apart<'a> {
    columns: &'a [Vec<Piece<'a>>],
    /// Of the rows that are stored, one in so many is read.
    step: usize,
}

/// What an [`Apart`] borrows.
#[cfg(feature = "python")]
pub(crate) struct Frame<'a> {
    columns: Vec<Vec<Piece<'a>>>,
    rows: usize,
}

#[cfg(feature = "python")]
impl<'a> Frame<'a> {
    pub fn new(rows: usize) -> Self {
        Self { columns: Vec::new(), rows }
    }

    /// Appends a column. Each of its `pieces` is a matrix of one column.
    pub fn push(&mut self, pieces: Vec<Strided<'a>>) -> Result<()> {
        let (mut column, mut rows) = (Vec::new(), 0);
        crate::kernels::reserve(&mut column, pieces.len())?;
        for piece in pieces.into_iter().filter(|piece| piece.shape()[0] > 0) {
            column.push((rows, piece));
            rows += piece.shape()[0];
        }
        crate::base::expect_length("the length of a column of X", self.rows, rows)?;
        crate::kernels::reserve(&mut self.columns, 1).map(|()| self.columns.push(column))
    }

    /// It counts as single precision only if all columns are.
    pub fn view<T: Scalar>(&self) -> super::View<'_, T> {
        let epsilons = self.columns.iter().flatten().map(|piece| piece.1.kind().epsilon());
        let joined = super::joined::Joined::of_columns(Apart { columns: &self.columns, step: 1 });
        let epsilon = epsilons.reduce(f64::min).unwrap_or(crate::base::EPS);
        super::View::new(super::Store::Joined(joined), [self.rows, self.columns.len()], epsilon)
    }
}

impl<'a> Apart<'a> {
    pub(super) fn count(self) -> usize {
        self.columns.len()
    }

    /// So many of its `all` rows, spread evenly.
    pub(super) fn sample(self, rows: usize, all: usize) -> Self {
        Self { step: self.step * (all / rows), ..self }
    }

    /// The piece of column `j` that has a stored `row`.
    #[inline]
    fn piece(self, j: usize, row: usize) -> Piece<'a> {
        let pieces = &self.columns[j];
        if let [whole] = pieces[..] {
            return whole;
        }
        pieces[pieces.partition_point(|piece| piece.0 <= row) - 1]
    }

    /// Some `rows` of column `j`, if they are contiguous and in double precision.
    pub(super) fn slice(self, j: usize, rows: &Range<usize>) -> Option<&'a [f64]> {
        let (start, piece) = self.piece(j, rows.start);
        let whole = piece.direct().filter(|_| self.step == 1)?;
        column(whole, 0).get(rows.start - start..rows.end - start)
    }

    /// The memory of some `rows`, to be prefetched.
    pub(super) fn ahead(self, rows: Range<usize>) -> Ahead {
        if rows.is_empty() || self.step > 1 {
            return Ahead::NOTHING;
        }
        let address = |j: usize| {
            let (start, piece) = self.piece(j, rows.start);
            piece.address(rows.start - start)
        };
        Ahead::of_lines((0..self.columns.len()).rev().map(address).collect(), 8 * rows.len())
    }

    #[inline(always)]
    pub(super) fn prefetch_row(self, row: usize) {
        for j in 0..self.columns.len() {
            let (start, piece) = self.piece(j, row);
            piece.prefetch_row(row - start);
        }
    }

    pub(super) fn read<T: Scalar>(
        self,
        first_row: usize,
        cols: &Columns<'_>,
        mut out: MatMut<'_, T>,
    ) {
        for j in 0..out.ncols() {
            let mut done = 0;
            while done < out.nrows() {
                let row = (first_row + done) * self.step;
                let (start, piece) = self.piece(cols.at(j), row);
                let rest = piece.every(row - start, self.step);
                let count = rest.shape()[0].min(out.nrows() - done);
                assert!(count > 0);
                rest.read(0, &Columns::Run(0..1), out.rb_mut().submatrix_mut(done, j, count, 1));
                done += count;
                // The processor does not follow so many short runs, and the next block comes next.
                if count >= 16 {
                    rest.prefetch_rows(count..2 * count.min(2048));
                }
            }
        }
    }

    /// As [`Strided::gather`].
    pub(super) fn gather(self, rows: &[usize], out: &mut [f64], stride: usize) {
        assert_eq!(self.step, 1);
        for (j, pieces) in self.columns.iter().enumerate() {
            let mut done = 0;
            while done < rows.len() {
                let (rest, (start, piece)) = (&rows[done..], self.piece(j, rows[done]));
                let own = start..start + piece.shape()[0];
                let count = match pieces.len() {
                    1 => rest.len(),
                    _ => 1 + rest[1..].iter().take_while(|&row| own.contains(row)).count(),
                };
                piece.gather(&rest[..count], start, &mut out[done * stride + j..], stride);
                done += count;
            }
        }
    }
}
