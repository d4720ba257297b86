//! The columns to choose from, wherever they are stored.

use crate::base::{Context, Result, Scalar};
use crate::input::{View, correlate, side_by_side};
use crate::kernels::Mat;

/// The columns of `x` and then, with an intercept, the constant.
#[derive(Clone, Copy)]
pub(crate) struct Dictionary<'a, T> {
    pub x: View<'a, T>,
    /// One column, or none.
    pub constant: View<'a, T>,
}

impl<'a, T: Scalar> Dictionary<'a, T> {
    pub fn len(&self) -> usize {
        self.x.cols + self.constant.cols
    }

    /// Some columns, side by side. The constant may only come first, as it does in every support.
    pub fn pick<'b>(&self, columns: &'b [usize]) -> [View<'b, T>; 2]
    where
        'a: 'b,
    {
        let constants = usize::from(columns.first() == Some(&self.x.cols));
        [self.constant.subcols(0..constants), self.x.pick(&columns[constants..])]
    }

    pub fn columns(&self, cx: Context<'_>, columns: &[usize]) -> Result<Mat<T>> {
        side_by_side(cx, &self.pick(columns))
    }

    /// The product of each column with each of `v`.
    pub fn correlate(&self, cx: Context<'_>, v: View<'_, T>) -> Result<Mat<T>> {
        self.with_constant_row(cx, correlate(cx, self.x, v)?, v)
    }

    /// Completes `X* v` to the whole dictionary.
    pub fn with_constant_row(
        &self,
        cx: Context<'_>,
        of_x: Mat<T>,
        v: View<'_, T>,
    ) -> Result<Mat<T>> {
        if self.constant.cols == 0 {
            return Ok(of_x);
        }
        let (n, of_v) = (self.x.cols, correlate(cx, v, self.constant)?);
        Mat::from_fn(n + 1, v.cols, |j, t| if j < n { of_x[(j, t)] } else { of_v[(t, 0)].conj() })
    }
}
