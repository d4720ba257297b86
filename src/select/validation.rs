//! How well each stage of a path predicts rows that it has not seen.

use crate::base::{Context, Result, Scalar, pieces};
use crate::input::View;
use crate::kernels::{Mat, norm, zeros};
use crate::linalg::{Inverse, solve, unpacked};

/// The record of one solution for one target.
pub(crate) struct Stages<'a, T> {
    /// Packed. Matching pursuit has none, and its `amounts` are the coefficients of its steps.
    pub triangle: Option<&'a [T]>,
    /// The projections.
    pub amounts: &'a [T],
    /// After 0, 1, … columns, or empty.
    pub intercepts: &'a [T],
}

impl<T: Scalar> Stages<'_, T> {
    /// The norms of the errors after 0, 1, … of the columns of `x`, with each row times its root.
    pub fn errors(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: &[T],
        roots: &[f64],
    ) -> Result<Vec<f64>> {
        let r = self.triangle.map(|packed| unpacked(packed, x.cols)).transpose()?;
        let mut errors = zeros::<f64>(x.cols + 1)?;
        for rows in pieces(0..x.rows, 512) {
            // A column for each row, which becomes that row of the path's orthonormal basis.
            let mut basis = Mat::zeros(x.cols, rows.len())?;
            x.read(rows.start, basis.view_mut().transpose_mut())?;
            basis.data_mut().iter_mut().for_each(|entry| *entry = entry.conj());
            r.iter().try_for_each(|r| solve(cx, r.view(), Inverse::Adjoint, basis.view_mut()))?;
            let (mut left, mut misses) = (y[rows.clone()].to_vec(), zeros(rows.len())?);
            for (k, error) in errors.iter_mut().enumerate() {
                let intercept = self.intercepts.get(k).copied().unwrap_or(T::ZERO);
                for (i, left) in left.iter_mut().enumerate() {
                    misses[i] = (*left - intercept).times(roots[rows.start + i]);
                    *left -= self.amounts.get(k).map_or(T::ZERO, |&a| basis[(k, i)].conj() * a);
                }
                *error = error.hypot(norm(&misses));
            }
        }
        Ok(errors)
    }
}
