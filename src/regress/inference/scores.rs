//! A pass over the rows of a fit: the design matrix and the residuals, a block at a time.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::Inference;
use crate::base::{Arithmetic, Context, Grain, Result, grain, pieces};
use crate::input::{Store, Units, View, Weights, read_all};
use crate::kernels::{
    Mat, Scratch, add_columns, column, column_mut, gemm, plain, scale_by_power, vectorized,
};

pub(super) struct Scores<'a> {
    fit: &'a Inference,
    data: [View<'a, f64>; 2],
    pub weights: &'a Weights,
    units: [Units<f64>; 2],
    /// `F`, for the roots of the weights as they are stored.
    pub root: Mat<f64>,
    /// Brings such a weighted residual to units of σ̂.
    pub standardising: f64,
}

impl<'a> Scores<'a> {
    pub fn new(
        cx: Context<'_>,
        fit: &'a Inference,
        data: [View<'a, f64>; 2],
        weights: &'a Weights,
    ) -> Result<Self> {
        if let Store::Sparse(matrix) = data[0].store {
            matrix.complete(cx)?;
        }
        let level = fit.constant.map_or(0.0, |[_, level]| level);
        let units =
            [&fit.shifts[..], &[level]].map(|shifts| match shifts.iter().any(|&s| s != 0.0) {
                true => Units { shift: shifts.to_vec(), ..Units::NONE },
                false => Units::NONE,
            });
        let mut root = fit.root.try_clone()?;
        scale_by_power(root.data_mut(), weights.exponent);
        let standardising = 1.0 / fit.unit().ldexp(-weights.exponent);
        Ok(Self { fit, data, weights, units, root, standardising })
    }

    pub fn rows(&self) -> usize {
        self.data[0].rows
    }

    pub fn tasks(&self) -> Grain {
        let width = self.root.rows() + 4;
        grain((8 * width).max(16384), width.saturating_mul(width))
    }

    /// Shows `visit` some rows, their weighted design matrix and their weighted residuals.
    pub fn visit(
        &self,
        cx: Context<'_>,
        rows: Range<usize>,
        mut visit: impl FnMut(Range<usize>, MatRef<'_, f64>, &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let ([x, y], width, mut room) = (self.data, self.root.rows(), Scratch::default());
        let ones = View::ones(x.rows).subcols(0..width - x.cols);
        let parts = [x.in_units(&self.units[0]), ones, y.in_units(&self.units[1])]
            .map(|part| part.weighted(&self.weights.roots));
        // A height that is no power of two keeps the columns out of each other's cache sets.
        for rows in pieces(rows, (8192 / (width + 1)).clamp(256, 1024) / 64 * 64 + 24) {
            cx.check()?;
            let mut block = room.matrix(rows.len(), width + 1)?;
            read_all(&parts, rows.start, block.rb_mut())?;
            let (design, target) = block.split_at_col_mut(width);
            let residuals = column_mut(target, 0);
            add_columns(residuals, -1.0, design.rb().subcols(0, x.cols), &self.fit.coef);
            visit(rows, design.rb(), residuals)?;
        }
        Ok(())
    }

    /// Some rows of the orthonormal basis, from those of the `design` matrix.
    pub fn basis<'r>(
        &self,
        cx: Context<'_>,
        design: MatRef<'_, f64>,
        room: &'r mut Scratch,
    ) -> Result<MatMut<'r, f64>> {
        let (rows, cols) = (design.nrows(), self.root.cols());
        let entries = room.take(rows * cols)?;
        entries.fill(0.0);
        let mut basis = MatMut::from_column_major_slice_mut(entries, rows, cols);
        gemm(cx, basis.rb_mut(), 1.0, plain(design), plain(self.root.view())).map(|()| basis)
    }
}

/// A leverage this close to 1 is 1: the row is fitted exactly, whatever its target.
pub(super) const WHOLLY_FITTED: f64 = 1e-10;

/// The squared norm of each row of the `basis`.
pub(super) fn leverage(basis: MatRef<'_, f64>, out: &mut [f64]) {
    out.fill(0.0);
    vectorized(
        #[inline(always)]
        || {
            for k in 0..basis.ncols() {
                out.iter_mut().zip(column(basis, k)).for_each(|(sum, entry)| *sum += entry * entry);
            }
        },
    );
}

/// Multiplies each row of `block` by its factor.
pub(super) fn scale_rows(mut block: MatMut<'_, f64>, factors: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for k in 0..block.ncols() {
                let entries = column_mut(block.rb_mut(), k).iter_mut();
                entries.zip(factors).for_each(|(entry, factor)| *entry *= factor);
            }
        },
    );
}
