//! How large the singular values are that an interpolative decomposition takes for zero.

use faer::MatRef;

use super::interpolative::InterpolativeDecomposition;
use super::two_step::scatter;
use crate::base::{Context, Error, Result, Scalar};
use crate::input::{Scaled, View};
use crate::kernels::{Mat, as_column, as_column_mut, gemm, norm, plain, product};
use crate::linalg::{DoubleDouble, Pass, power_iteration, solve_normal};

const STEPS: usize = 5;

impl<T: Scalar> InterpolativeDecomposition<T> {
    /// The first singular value that it leaves out, as a share of the largest, from below. That is of the size
    /// of rounding, so its products are made in extra precision. `inverse` is `M⁺`.
    pub fn next_value_share(
        &self,
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        inverse: MatRef<'_, T>,
    ) -> Result<f64> {
        let (whole, norms, n) = ([a.view()], a.norms(), a.raw.cols);
        let m = self.interpolation_matrix.as_ref().expect("it is short of full rank");
        let zero = Mat::zeros(a.raw.rows, 1)?;
        let pass = |w: &DoubleDouble<T>| {
            Pass { a: &whole, norms: &norms, y: View::of(zero.view()), w }.run(cx)
        };
        let largest = power_iteration(n, STEPS, 0.0, |v| {
            let w = DoubleDouble::new(Mat::copy_of(as_column(v))?, false)?;
            pass(&w).map(|found| v.copy_from_slice(found.gradient.high.data()))
        })?;
        let mut next = 0.0;
        power_iteration(n, STEPS, 0.0, |v| {
            // Projects it onto the null space of `M`.
            for _ in 0..2 {
                let inside = product(cx, plain(m.view()), plain(as_column(v)))?;
                gemm(cx, as_column_mut(v), -1.0, plain(inverse), plain(inside.view()))?;
            }
            let unit = 1.0 / norm(v).max(f64::MIN_POSITIVE);
            let mut w = DoubleDouble::new(Mat::from_fn(n, 1, |j, _| v[j].times(unit))?, true)?;
            // The second pass is without the part of `A v` that `Aₛ` can fit.
            let gradient = pass(&w)?.gradient.high;
            let mut fit =
                Mat::from_fn(self.support.len(), 1, |l, _| gradient[(self.support[l], 0)])?;
            solve_normal(cx, self.r(), fit.view_mut())?;
            w.add_to_column(0, scatter(&fit, &self.support, n)?.data());
            let found = pass(&w)?;
            next = found.rss[0];
            v.copy_from_slice(found.gradient.high.data());
            Ok::<_, Error>(())
        })?;
        Ok((next / largest).sqrt())
    }
}
