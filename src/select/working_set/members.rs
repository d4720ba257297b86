//! A copy of the columns that are in a working set.

use std::collections::BTreeSet;

use crate::base::{Context, Options, Result, Scalar};
use crate::input::{Compressed, Problem, Store, View};
use crate::kernels::Mat;

/// The entries are as stored, so that the copy is weighted, shifted and tested for rank as `X` is.
pub(super) struct Members<T: 'static> {
    /// Rising, so that ties go as they would in `X`.
    pub columns: Vec<usize>,
    dense: Mat<T>,
    /// Takes the place of that, for a sparse `X`.
    sparse: Option<Compressed<'static, T>>,
    /// What an accumulator has subtracted from them.
    shifts: Vec<T>,
    include: Vec<usize>,
    labels: Option<Vec<usize>>,
}

impl<T: Scalar> Members<T> {
    pub fn new(x: View<'_, T>) -> Result<Self> {
        Ok(Self {
            columns: Vec::new(),
            dense: Mat::zeros(x.rows, 0)?,
            sparse: None,
            shifts: Vec::new(),
            include: Vec::new(),
            labels: None,
        })
    }

    /// Grows to the `wanted` columns of `whole`. It reads only those that it lacks, unless they are sparse.
    pub fn admit(
        &mut self,
        cx: Context<'_>,
        whole: &Problem<'_, T>,
        options: &Options<'_>,
        wanted: &BTreeSet<usize>,
    ) -> Result<()> {
        let columns: Vec<usize> = wanted.iter().copied().collect();
        if matches!(whole.x.store, Store::Sparse(_)) && !columns.is_empty() {
            let copy = Compressed::of_views(cx, &[whole.x.pick(&columns)], 0.0)?;
            copy.view().complete(cx)?;
            self.sparse = Some(copy);
        } else {
            let is_new = |j: &usize| self.columns.binary_search(j).is_err();
            let new: Vec<usize> = columns.iter().copied().filter(is_new).collect();
            let read = whole.x.pick(&new).to_mat(cx)?;
            self.dense.reserve_cols(new.len())?;
            (0..new.len()).try_for_each(|k| self.dense.push_col(read.col(k)))?;
            // From the last on, each column moves to its place among the sorted ones.
            let rows = read.rows();
            for (to, j) in columns.iter().enumerate().rev() {
                match self.columns.binary_search(j) {
                    Ok(at) => {
                        self.dense.data_mut().copy_within(at * rows..(at + 1) * rows, to * rows)
                    }
                    Err(old) => self.dense.col_mut(to).copy_from_slice(read.col(to - old)),
                }
            }
        }
        self.shifts =
            whole.shifts.map_or(Vec::new(), |[x, _]| columns.iter().map(|&j| x[j]).collect());
        self.include =
            options.include.iter().filter_map(|j| columns.binary_search(j).ok()).collect();
        self.labels = options.groups.map(|labels| columns.iter().map(|&j| labels[j]).collect());
        self.columns = columns;
        Ok(())
    }

    pub fn problem<'p>(&'p self, whole: &Problem<'p, T>) -> Problem<'p, T> {
        let mut x = self.sparse.as_ref().map_or(View::of(self.dense.view()), View::sparse);
        x.epsilon = whole.x.epsilon;
        let shifts = whole.shifts.map(|[_, y]| [&self.shifts[..], y]);
        Problem { x, shifts, lightened: None, ..whole.clone() }
    }

    /// No member is excluded.
    pub fn options<'p>(&'p self, whole: &Options<'p>) -> Options<'p> {
        Options { include: &self.include, exclude: &[], groups: self.labels.as_deref(), ..*whole }
    }
}
