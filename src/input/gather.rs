//! Rows from anywhere in a matrix.

use faer::MatMut;

use super::view::{Store, View};
use crate::base::Result;

impl View<'_, f64> {
    /// Asks for the memory of a `row` that will soon be gathered.
    #[inline(always)]
    pub fn prefetch_row(&self, row: usize) {
        match self.store {
            Store::Dense(array) => array.prefetch_row(row),
            Store::Joined(joined) => {
                joined.columns().into_iter().for_each(|all| all.prefetch_row(row))
            }
            _ => {}
        }
    }

    /// Puts `rows[k]` of a whole matrix, as it is stored, at `out[k * stride..]`.
    pub fn gather(&self, rows: &[usize], out: &mut [f64], stride: usize) -> Result<()> {
        if let Store::Dense(array) = self.store {
            array.gather(rows, 0, out, stride);
        } else if let Store::Joined(joined) = self.store
            && let Some(columns) = joined.columns()
        {
            columns.gather(rows, out, stride);
        } else {
            for (k, &row) in rows.iter().enumerate() {
                let line = &mut out[k * stride..][..self.cols];
                self.read(row, MatMut::from_column_major_slice_mut(line, 1, self.cols))?;
            }
        }
        Ok(())
    }
}
