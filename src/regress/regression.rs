//! What `regress` returns.

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis};

use super::inference::Inference;
use super::inference::influence::Influence;
use super::inference::wald::Wald;
use super::student::{critical_value, p_value};
use crate::base::{Caveat, Context, Element, Error, Result, expect_length};
use crate::effects::rows::Dropped;
use crate::effects::{Effects, Unconnected};
use crate::input::{Matrix, Weights, predict};
use crate::kernels::{Mat, as_column, collect};

/// What an interval is to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Interval {
    /// The mean of the target at a row.
    Mean,
    /// A new observation there, of weight 1.
    New,
}

/// The result of [`regress`](crate::regress()).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Regression {
    /// NaN for the `aliased` columns.
    pub coef: Array1<f64>,
    /// Zero without that option, and where effects hold the constant.
    pub intercept: f64,
    /// NaN for the `aliased` columns, and where a two-way variance is negative.
    pub standard_errors: Array1<f64>,
    /// Zero without an intercept.
    pub intercept_error: f64,
    /// The columns that are left out, since they depend on earlier ones or on the effects.
    pub aliased: Vec<usize>,
    /// Those of them that the effects alone account for.
    pub absorbed: Vec<usize>,
    /// The rows that are used.
    pub n_rows: usize,
    /// Those that are not.
    pub dropped: Dropped,
    /// The rows used, less the rank of all that is fitted.
    pub dof: usize,
    /// Those of t: `dof`, or one less than the smaller number of clusters.
    pub test_dof: usize,
    /// False where the rank of three or more absorbed factors has only been bounded. `dof` may then
    /// be too small, and the errors too large.
    pub is_dof_exact: bool,
    /// The estimate of the noise in a row of weight 1.
    pub sigma: f64,
    /// Centred if there is an intercept, a constant column or an absorbed factor.
    pub r2: f64,
    /// The same, adjusted for the degrees of freedom.
    pub adj_r2: f64,
    /// With absorbed factors: the share of what they leave that the columns explain.
    pub within_r2: Option<f64>,
    /// Of each absorbed factor.
    pub effects: Vec<Effects>,
    /// In each way.
    pub n_clusters: Vec<usize>,
    /// False where a two-way covariance has a negative eigenvalue. It is left as it is.
    pub is_positive: bool,
    /// The rows of leverage 1, which say nothing of the noise, and which `Hc2` and `Hc3` pass over.
    pub wholly_fitted: usize,
    /// Set where the default `rcond` may not suit the data, or the effects have not converged.
    pub caveat: Option<Caveat>,
    pub(crate) inference: Inference,
    /// A flag for each row that is not used. Empty if all are.
    pub(crate) unused: Vec<bool>,
    #[cfg_attr(not(feature = "python"), expect(dead_code, reason = "the package shows it"))]
    pub(crate) constant_column: Option<usize>,
    pub(crate) unconnected: Vec<Unconnected>,
}

impl Regression {
    pub(super) fn new(
        cx: Context<'_>,
        inference: Inference,
        r2: f64,
        is_centred: bool,
    ) -> Result<Self> {
        let Inference { rows, dof, sigma, constant, .. } = inference;
        let mut coef = Array1::from(collect(inference.coef.iter().copied())?);
        inference.aliased.iter().for_each(|&j| coef[j] = f64::NAN);
        let mut found = Self {
            coef,
            intercept: constant.map_or(0.0, |[intercept, _]| intercept),
            standard_errors: Array1::zeros(0),
            intercept_error: 0.0,
            aliased: inference.aliased.clone(),
            absorbed: Vec::new(),
            n_rows: rows,
            dropped: Dropped::default(),
            dof,
            test_dof: dof,
            is_dof_exact: true,
            sigma,
            r2,
            adj_r2: 1.0 - (1.0 - r2) * (rows - usize::from(is_centred)) as f64 / dof as f64,
            within_r2: None,
            effects: Vec::new(),
            n_clusters: Vec::new(),
            is_positive: true,
            wholly_fitted: 0,
            caveat: None,
            inference,
            unused: Vec::new(),
            constant_column: None,
            unconnected: Vec::new(),
        };
        found.update_errors(cx).map(|()| found)
    }

    pub(super) fn update_errors(&mut self, cx: Context<'_>) -> Result<()> {
        let mut errors = self.inference.errors(cx)?;
        (self.intercept_error, self.test_dof) =
            (errors.pop().unwrap_or(0.0), self.inference.test_dof);
        self.standard_errors = errors.into();
        Ok(())
    }

    /// Each coefficient over its standard error.
    pub fn t(&self) -> Array1<f64> {
        &self.coef / &self.standard_errors
    }

    /// For each coefficient, the chance of a t so far from zero if it is zero.
    pub fn p(&self) -> Array1<f64> {
        self.t().mapv(|t| p_value(t, self.test_dof as f64, false))
    }

    /// The lower and the upper confidence limit of each coefficient.
    ///
    /// # Errors
    /// For a `level` that is not between 0 and 1.
    pub fn conf_int(&self, level: f64) -> Result<Array2<f64>> {
        self.limits(self.coef.len(), level, |j| [self.coef[j], self.standard_errors[j]])
    }

    fn limits(
        &self,
        count: usize,
        level: f64,
        of: impl Fn(usize) -> [f64; 2],
    ) -> Result<Array2<f64>> {
        if !(0.0 < level && level < 1.0) {
            return Err(Error::option("level", format!("must be between 0 and 1, not {level}")));
        }
        let t = critical_value(level, self.test_dof as f64);
        Ok(Mat::from_fn(count, 2, |i, side| of(i)[0] + [-t, t][side] * of(i)[1])?.into_array())
    }

    /// That of `coef`, with the `intercept` last if asked.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn covariance(&self, intercept: bool) -> Result<Array2<f64>> {
        Ok(self.inference.covariance(Context::pooled(None), intercept)?.into_array())
    }

    /// The fitted values for the rows of `x`, which have these `labels` in the absorbed factors. They
    /// are NaN for a gap, for a level that has not been fitted, and for levels that are not connected.
    ///
    /// # Errors
    /// For a wrong shape.
    pub fn predict<'a>(
        &self,
        x: impl Into<Matrix<'a, f64>>,
        labels: &[&[u32]],
    ) -> Result<Array1<f64>> {
        let (n, coef) = (self.coef.len(), as_column(&self.inference.coef));
        let mut fitted = predict(x.into(), n, None, coef, &[self.intercept])?.into_vec();
        expect_length("the number of absorbed factors", self.effects.len(), labels.len())?;
        labels
            .iter()
            .try_for_each(|own| expect_length("the number of labels", fitted.len(), own.len()))?;
        for (i, fitted) in fitted.iter_mut().enumerate() {
            let level = |f: usize| self.effects[f].labels.binary_search(&labels[f][i]).ok();
            let effect =
                |f: usize| level(f).map_or(f64::NAN, |level| self.effects[f].values[level]);
            let is_apart = self.unconnected.iter().any(|Unconnected { factors, sets }| {
                level(factors[0]).map(|k| sets[0][k]) != level(factors[1]).map(|k| sets[1][k])
            });
            *fitted += if is_apart { f64::NAN } else { (0..labels.len()).map(effect).sum::<f64>() };
        }
        Ok(fitted.into())
    }

    /// The lower and the upper limit at each row of `x`.
    ///
    /// # Errors
    /// For a wrong shape or `level`, and after a fit with absorbed factors.
    pub fn interval<E: Element<Double = f64>>(
        &self,
        x: ArrayView2<'_, E>,
        kind: Interval,
        level: f64,
    ) -> Result<Array2<f64>> {
        self.expect_no_effects("interval")?;
        let (cx, x) = (Context::pooled(None), Matrix::from(x).0);
        let found = self.inference.predicted(cx, x, kind == Interval::New)?;
        self.limits(found.len(), level, |i| found[i])
    }

    /// Wald's test that the coefficients of some `columns` are zero. The one after the last is the
    /// intercept, and aliased ones do not count.
    ///
    /// # Errors
    /// If a column does not exist, or none has been estimated.
    pub fn test(&self, columns: &[usize]) -> Result<Wald> {
        self.inference.test_zero(Context::pooled(None), columns)
    }

    /// Wald's test that `r coef = q`. One more column of `r` is that of the intercept.
    ///
    /// # Errors
    /// For a wrong shape, rows that depend on each other, or an aliased column.
    pub fn test_linear(&self, r: ArrayView2<'_, f64>, q: ArrayView1<'_, f64>) -> Result<Wald> {
        let r = Mat::from_fn(r.nrows(), r.ncols(), |t, j| r[(t, j)])?;
        self.inference.test(Context::pooled(None), r.view(), &q.to_vec())
    }

    /// The influence of each fitted row. It needs all of the data again.
    ///
    /// # Errors
    /// For other data than was fitted, and after a fit with absorbed factors.
    pub fn influence<'a, E: Element<Double = f64>>(
        &self,
        x: impl Into<Matrix<'a, f64>>,
        y: ArrayView1<'_, E>,
        weights: Option<ArrayView1<'_, f64>>,
    ) -> Result<Influence> {
        self.expect_no_effects("influence")?;
        let data = [x.into().stored("influence")?, Matrix::from(y.insert_axis(Axis(1))).0];
        let given = self.n_rows + self.dropped.gaps + self.dropped.weightless;
        data.iter().try_for_each(|part| expect_length("the number of rows", given, part.rows))?;
        let weights = Weights::new(weights, given, &self.unused)?;
        self.inference.influence(Context::pooled(None), data, &weights)
    }

    fn expect_no_effects(&self, method: &'static str) -> Result<()> {
        match self.effects.is_empty() {
            true => Ok(()),
            false => Err(Error::option(
                method,
                "cannot be used with absorb, which keeps no covariance of the effects",
            )),
        }
    }
}
