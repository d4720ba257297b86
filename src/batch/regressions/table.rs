//! The data, checked, and read by positions.

use std::ops::Range;

use ndarray::ArrayView1;

use super::grouping::Grouping;
use super::results::{Figures, Results};
use crate::base::{Context, Error, Missing, Model, Result, expect_length};
use crate::input::{Problem, View, Weights, mark_gaps};
use crate::kernels::{Mat, collect, prefetch_item, zeros};
use crate::regress::classical::{Classical, classical};

pub(super) struct Table<'a> {
    pub x: View<'a, f64>,
    y: View<'a, f64>,
    pub model: Model<'a>,
    pub grouping: &'a Grouping,
    /// For each row: whether it has a gap, or no weight. Empty if none has.
    is_unused: Vec<bool>,
}

impl<'a> Table<'a> {
    pub fn new(
        cx: Context<'_>,
        [x, y]: [View<'a, f64>; 2],
        model: Model<'a>,
        grouping: &'a Grouping,
    ) -> Result<Self> {
        expect_length("the number of rows of y", x.rows, y.rows)?;
        expect_length("the number of columns of y", 1, y.cols)?;
        expect_length("the length of by", x.rows, grouping.rows())?;
        let mut is_unused = zeros(x.rows)?;
        for (name, part) in [("X", x), ("y", y)] {
            mark_gaps(cx, name, part, &mut is_unused)?;
            if model.missing == Missing::Raise
                && let Some(row) = is_unused.iter().position(|&has_gap| has_gap)
            {
                let mut entries = zeros::<f64>(part.cols)?;
                part.gather(&[row], &mut entries, 0)?;
                let column = entries.iter().position(|entry| entry.is_nan()).unwrap_or(0);
                return Err(Error::non_finite(name, (row, column), f64::NAN));
            }
        }
        if let Some(weights) = model.weights {
            for (is_unused, weight) in is_unused.iter_mut().zip(weights) {
                *is_unused |= *weight == 0.0 || weight.is_nan() && model.missing == Missing::Drop;
            }
            let dropped = if model.missing == Missing::Drop { &is_unused[..] } else { &[] };
            Weights::new(Some(weights), x.rows, dropped)?;
        }
        if !is_unused.iter().fold(false, |any, &flag| any | flag) {
            is_unused = Vec::new();
        }
        Ok(Self { x, y, model, grouping, is_unused })
    }

    pub fn columns(&self) -> usize {
        self.x.cols
    }

    #[inline(always)]
    pub fn uses_row(&self, row: usize) -> bool {
        self.is_unused.get(row) != Some(&true)
    }

    #[inline(always)]
    pub fn uses(&self, position: usize) -> bool {
        self.uses_row(self.grouping.row(position))
    }

    /// Asks for the row at a `position`, if the processor cannot foresee where that is.
    #[inline(always)]
    pub fn prefetch(&self, position: usize) {
        let Some(row) = self.grouping.moved_row(position) else { return };
        self.x.prefetch_row(row);
        self.y.prefetch_row(row);
        if !self.is_unused.is_empty() {
            prefetch_item(&self.is_unused, row);
        }
        if let Some(weights) = &self.model.weights {
            prefetch_item(std::slice::from_ref(&weights[row]), 0);
        }
    }

    /// Puts the columns and then the target of `rows[k]` at `out[k * stride..]`.
    pub fn gather(&self, rows: &[usize], out: &mut [f64], stride: usize) -> Result<()> {
        self.x.gather(rows, out, stride)?;
        self.y.gather(rows, &mut out[self.x.cols..], stride)
    }

    /// Fits a copy of the rows at some `positions` as `regress` does, into a `slot` of the results.
    pub fn fit_alone(
        &self,
        cx: Context<'_>,
        positions: Range<usize>,
        results: &Results<'_>,
        slot: usize,
    ) -> Result<()> {
        let mut rows = collect(positions.map(|position| self.grouping.row(position)))?;
        rows.retain(|&row| self.uses_row(row));
        if rows.is_empty() {
            results.leave_unfitted(slot, 0);
            return Ok(());
        }
        let (n, mut copy) = (self.columns(), Mat::zeros(self.columns() + 1, rows.len())?);
        for (rows, out) in rows.chunks(64).zip(copy.data_mut().chunks_mut(64 * (n + 1))) {
            self.gather(rows, out, n + 1)?;
        }
        let (x, y) = copy.view().transpose().split_at_col(n);
        let (mut x, mut y) = (View::of(x), View::of(y));
        (x.epsilon, y.epsilon) = (self.x.epsilon, self.y.epsilon);
        let weights = self.model.weights.map(|all| collect(rows.iter().map(|&row| all[row])));
        let weights = weights.transpose()?;
        let weights = Weights::new(weights.as_ref().map(ArrayView1::from), rows.len(), &[])?;
        match classical(cx, &Problem::new(x, y, weights), self.model.intercept, None) {
            Ok(Classical { coef, intercept, errors, sigma, r2, rows, .. }) => {
                (0..n).for_each(|j| results.set_estimate(slot, j, [coef[j], errors[j]]));
                let intercept = [intercept, errors[n]];
                results.set_figures(slot, Figures { intercept, r2, sigma, rows });
            }
            Err(Error::Overflow) => results.leave_unfitted(slot, rows.len()),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
