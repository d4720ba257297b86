//! Wald's test of linear restrictions.

use faer::MatRef;

use super::{Inference, normalise};
use crate::base::{Context, Error, Result, expect_length};
use crate::input::View;
use crate::kernels::{Mat, adjoint, as_column_mut, collect, plain, product, squared_norm};
use crate::linalg::{Inverse, cholesky, compress, solve};
use crate::regress::student::fisher_tail;

/// A restriction is implied by the others if they leave no more than this share of it.
const IMPLIED: f64 = 1e-14;
/// The same for its robust variance.
const LEAST_VARIANCE: f64 = 1e-11;

/// The outcome of a test. `f` and `p` are NaN where the covariance of the restrictions is singular, as
/// it is with no more clusters than restrictions, or is not positive.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Wald {
    /// The statistic, divided by the number of restrictions.
    pub f: f64,
    /// The chance of one so large, if the restrictions hold.
    pub p: f64,
    /// The number of restrictions, and the degrees of freedom of t.
    pub dof: [usize; 2],
}

impl Inference {
    /// That the coefficients of some `columns` are zero, where the one after the last stands for the
    /// intercept. Aliased columns do not count.
    pub fn test_zero(&self, cx: Context<'_>, columns: &[usize]) -> Result<Wald> {
        let (mut columns, width) = (collect(columns.iter().copied())?, self.root.rows());
        columns.sort_unstable();
        columns.dedup();
        if let Some(j) = columns.last().filter(|&&j| j >= width) {
            return Err(Error::option(
                "the test",
                format!("has term {j}, but the fit has {width}"),
            ));
        }
        columns.retain(|j| self.aliased.binary_search(j).is_err());
        let all = self.whitened_coefficients(cx)?;
        let whitened = Mat::from_fn(all.rows(), columns.len(), |k, t| all[(k, columns[t])])?;
        self.wald(cx, whitened, collect(columns.iter().map(|&j| self.estimate(j)))?)
    }

    /// That `r w = q`. A further column of `r` is that of the intercept.
    pub fn test(&self, cx: Context<'_>, r: MatRef<'_, f64>, q: &[f64]) -> Result<Wald> {
        if r.ncols() != self.root.rows() {
            expect_length("the number of columns of R", self.coef.len(), r.ncols())?;
        }
        expect_length("the length of q", r.nrows(), q.len())?;
        if !(r.is_all_finite() && q.iter().all(|entry| entry.is_finite())) {
            return Err(Error::option("R and q", "must be finite"));
        }
        if let Some(j) = self.aliased.iter().find(|&&j| r.col(j).iter().any(|&entry| entry != 0.0))
        {
            return Err(Error::option("R", format!("uses column {j}, which the fit has left out")));
        }
        let whitened =
            self.whitened(cx, q.len(), |j, t| if j < r.ncols() { r[(t, j)] } else { 0.0 })?;
        let value = |t: usize| (0..r.ncols()).map(|j| r[(t, j)] * self.estimate(j)).sum::<f64>();
        self.wald(cx, whitened, collect(q.iter().enumerate().map(|(t, q)| value(t) - q))?)
    }

    fn estimate(&self, j: usize) -> f64 {
        self.coef.get(j).copied().or(self.constant.map(|[intercept, _]| intercept)).unwrap_or(0.0)
    }

    /// With `whitened = Q T`, the statistic is that of `T⁻* misses` under the covariance `σ̂² Q* M Q`.
    fn wald(&self, cx: Context<'_>, mut whitened: Mat<f64>, mut misses: Vec<f64>) -> Result<Wald> {
        let count = misses.len();
        if count == 0 {
            return Err(Error::option("the test", "has no term that the fit has estimated"));
        }
        let lengths = normalise(&mut whitened)?;
        let is_few = count <= whitened.rows();
        let triangle =
            is_few.then(|| compress(cx, &[View::of(whitened.view())], count)).transpose()?;
        let Some(triangle) = triangle.filter(|r| (0..count).all(|t| r[(t, t)].abs() > IMPLIED))
        else {
            return Err(Error::option("R", "has a row that is zero or follows from the others"));
        };
        let triangle = triangle.block(0..count, 0..count);
        misses
            .iter_mut()
            .zip(lengths)
            .for_each(|(miss, length)| *miss = *miss / length / self.sigma);
        solve(cx, triangle, Inverse::Adjoint, as_column_mut(&mut misses))?;
        if let Some(meat) = &self.meat {
            let mut turned = Mat::adjoint_of(whitened.view())?;
            solve(cx, triangle, Inverse::Adjoint, turned.view_mut())?;
            let image = product(cx, plain(meat.view()), adjoint(turned.view()))?;
            let covariance = product(cx, plain(turned.view()), plain(image.view()))?;
            let too_few_clusters = self.test_dof != self.dof && count > self.test_dof;
            match cholesky(cx, covariance, LEAST_VARIANCE)?.filter(|_| !too_few_clusters) {
                Some(root) => solve(cx, root.view(), Inverse::Adjoint, as_column_mut(&mut misses))?,
                None => misses.fill(f64::NAN),
            }
        }
        let f = squared_norm(&misses) / count as f64;
        Ok(Wald {
            f,
            p: fisher_tail(f, count as f64, self.test_dof as f64),
            dof: [count, self.test_dof],
        })
    }
}
