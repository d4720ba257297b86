//! How large the singular values are that a split takes for zero.

use faer::MatRef;

use super::interpolative::InterpolativeDecomposition;
use crate::base::{Context, Result, Scalar};
use crate::input::{Scaled, View};
use crate::kernels::{Mat, as_column, as_column_mut, gemm, norm, plain, product, zeros};
use crate::linalg::{DoubleDouble, Pass, Residual, arbitrary, solve_normal};

impl<T: Scalar> InterpolativeDecomposition<T> {
    /// The first singular value that the split leaves out, as a share of the largest, from below and by
    /// the power method. It is of the size of rounding, so its products are made in extra precision.
    pub fn next_value_share(
        &self,
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        inverse_interpolation: MatRef<'_, T>,
    ) -> Result<f64> {
        const STEPS: usize = 5;
        let (whole, norms, n) = ([a.view()], a.norms(), a.raw.cols);
        let (zero, interpolation_matrix) = (
            Mat::zeros(a.raw.rows, 2)?,
            self.interpolation_matrix.as_ref().expect("it is short of full rank"),
        );
        // The first vector finds the largest value, and the second stays in the null space of `M`.
        let (mut v, mut share) = (Mat::from_fn(n, 2, |j, k| T::real(arbitrary(k * n + j)))?, 0.0);
        for _ in 0..STEPS {
            for _ in 0..2 {
                let inside =
                    product(cx, plain(interpolation_matrix.view()), plain(as_column(v.col(1))))?;
                gemm(
                    cx,
                    as_column_mut(v.col_mut(1)),
                    -1.0,
                    plain(inverse_interpolation),
                    plain(inside.view()),
                )?;
            }
            for k in 0..2 {
                let unit = 1.0 / norm(v.col(k)).max(f64::MIN_POSITIVE);
                v.col_mut(k).iter_mut().for_each(|entry| *entry = entry.times(unit));
            }
            let (mut w, mut found) = (DoubleDouble::new(v, true)?, None);
            // The second pass is without the part of `A v` that `Aₛ` can fit.
            for _ in 0..2 {
                let pass = found.insert(
                    Pass { a: &whole, norms: &norms, y: View::of(zero.view()), w: &w }.run(cx)?,
                );
                let mut fit = Mat::from_fn(self.support.len(), 1, |l, _| {
                    pass.gradient.high[(self.support[l], 1)]
                })?;
                solve_normal(cx, self.r(), fit.view_mut())?;
                let mut step = zeros::<T>(n)?;
                self.support.iter().zip(fit.data()).for_each(|(&j, &amount)| step[j] = amount);
                w.add_to_column(1, &step);
            }
            let Residual { gradient, rss } = found.expect("there have been passes");
            (v, share) = (gradient.high, (rss[1] / rss[0]).sqrt());
        }
        Ok(share)
    }
}
