//! An explicit orthonormal basis of the chosen columns, and the residuals that it leaves.

use super::dictionary::Dictionary;
use super::path::{Entry, Path};
use crate::base::{Context, Result, Scalar};
use crate::kernels::{Mat, axpy, dot, squared_norm};
use crate::linalg::{orthogonalize, take_out};

pub(super) struct Basis<T> {
    pub vectors: Mat<T>,
    pub residuals: Mat<T>,
    /// The direction of the column last examined, and the residuals that it would leave.
    examined: Option<(Vec<T>, Mat<T>)>,
}

impl<T: Scalar> Basis<T> {
    pub fn new(y: Mat<T>) -> Result<Self> {
        Ok(Self { vectors: Mat::zeros(y.rows(), 0)?, residuals: y, examined: None })
    }

    pub fn rank(&self) -> usize {
        self.vectors.cols()
    }

    /// Completes `entry`, for a column of which this `remainder` is orthogonal to the basis.
    pub fn examine(&mut self, mut remainder: Vec<T>, entry: &mut Entry<T>) -> Result<()> {
        entry.pivot = squared_norm(&remainder).sqrt();
        remainder.iter_mut().for_each(|x| *x = x.times(1.0 / entry.pivot));
        let mut residuals = self.residuals.try_clone()?;
        for t in 0..residuals.cols() {
            let projection = dot(&remainder, residuals.col(t));
            axpy(residuals.col_mut(t), -projection, &remainder);
            entry.projections.push(projection);
        }
        entry.rss = squared_norm(residuals.data());
        self.examined = Some((remainder, residuals));
        Ok(())
    }

    /// Takes the column just examined. Returns false if the basis has not grown, as in matching pursuit.
    pub fn accept(&mut self, path: &Path<T>) -> Result<bool> {
        let (direction, residuals) = self.examined.take().expect("the column was examined");
        self.residuals = residuals;
        let grows = path.rank() > self.rank();
        if grows {
            self.vectors.push_col(&direction)?;
        }
        Ok(grows)
    }

    /// The residuals without the rounding errors that lie along the basis.
    pub fn orthogonal_residuals(&self, cx: Context<'_>) -> Result<Mat<T>> {
        let mut residuals = self.residuals.try_clone()?;
        take_out(cx, self.vectors.view(), residuals.view_mut()).map(|_| residuals)
    }

    /// The co-projected `columns`, then the residuals.
    pub fn remainders(
        &self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        columns: &[usize],
    ) -> Result<Mat<T>> {
        let mut all = dictionary.columns(cx, columns)?;
        orthogonalize(cx, self.vectors.view(), all.view_mut(), &mut [])?;
        (0..self.residuals.cols()).try_for_each(|t| all.push_col(self.residuals.col(t)))?;
        Ok(all)
    }
}
