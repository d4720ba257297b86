//! How much each row moves a fit.

use std::ops::Range;

use faer::reborrow::Reborrow;

use super::Inference;
use super::scores::{Scores, WHOLLY_FITTED, leverage};
use crate::base::{Context, Error, Result, expect_length};
use crate::input::{View, Weights};
use crate::kernels::{Scratch, collect, zeros};

/// An entry for each row of a fit. The last three are NaN for a row of leverage 1.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Influence {
    /// Its index among all rows.
    pub rows: Vec<usize>,
    /// Its fitted value.
    pub fitted: Vec<f64>,
    /// Its target less that, without any weight.
    pub residuals: Vec<f64>,
    /// The diagonal of the hat matrix.
    pub leverage: Vec<f64>,
    /// The residual over its classical standard error: R's `rstandard`.
    pub standardized: Vec<f64>,
    /// The same with σ̂ from the other rows: R's `rstudent`.
    pub studentized: Vec<f64>,
    /// Cook's (1977) distance.
    pub cooks_distance: Vec<f64>,
}

impl Inference {
    /// For the rows and the weights that have been fitted.
    pub fn influence(
        &self,
        cx: Context<'_>,
        data: [View<'_, f64>; 2],
        weights: &Weights,
    ) -> Result<Influence> {
        expect_length("the number of columns of X", self.coef.len(), data[0].cols)?;
        expect_length("the number of usable rows", self.rows, weights.rows)?;
        let (scores, m) = (Scores::new(cx, self, data, weights)?, data[0].rows);
        let (mut weighted, mut hat) = (zeros::<f64>(m)?, zeros::<f64>(m)?);
        type Task<'t> = (Range<usize>, (&'t mut [f64], &'t mut [f64]));
        let of_rows = |cx: Context<'_>, (some, (weighted, hat)): Task<'_>| {
            let mut room = Scratch::default();
            scores.visit(cx, some.clone(), |rows, design, residuals| {
                let own = rows.start - some.start..rows.end - some.start;
                weighted[own.clone()].copy_from_slice(residuals);
                leverage(scores.basis(cx, design, &mut room)?.rb(), &mut hat[own]);
                Ok(())
            })
        };
        cx.for_each((0..m, (&mut weighted[..], &mut hat[..])), scores.tasks(), &of_rows)?;

        let root = |i: usize| scores.weights.roots.get(i).copied().unwrap_or(1.0);
        let (y, mut rows) = (data[1].to_mat(cx)?.into_vec(), collect(0..m)?);
        rows.retain(|&i| root(i) != 0.0);
        let (k, dof) = (self.root.cols() as f64, self.dof as f64);
        // The leverages add up to the rank, and the squared residuals to their sum in the fit.
        let size = crate::kernels::norm(&collect(rows.iter().map(|&i| y[i] * root(i)))?);
        let misfit = crate::kernels::norm(&weighted)
            - self.sigma / self.unit() * dof.sqrt() / scores.standardising;
        if !((hat.iter().sum::<f64>() - k).abs() <= 1e-3 && misfit.abs() <= 1e-5 * size) {
            return Err(Error::option("influence", "needs the X, y and weights that were fitted"));
        }
        let each = |of_row: &dyn Fn(usize) -> f64| collect(rows.iter().map(|&i| of_row(i)));
        let standardized = |i: usize| match 1.0 - hat[i] > WHOLLY_FITTED && self.sigma > 0.0 {
            true => weighted[i] * scores.standardising / (1.0 - hat[i]).sqrt(),
            false => f64::NAN,
        };
        let studentized = |r: f64| r * ((dof - 1.0) / (dof - r * r).max(0.0)).sqrt();
        Ok(Influence {
            fitted: each(&|i| y[i] - weighted[i] / root(i))?,
            residuals: each(&|i| weighted[i] / root(i))?,
            leverage: each(&|i| hat[i].min(1.0))?,
            standardized: each(&standardized)?,
            studentized: each(&|i| {
                if self.dof > 1 { studentized(standardized(i)) } else { f64::NAN }
            })?,
            cooks_distance: each(&|i| standardized(i).powi(2) * hat[i] / (k * (1.0 - hat[i])))?,
            rows,
        })
    }
}
