//! What follows from a fit and its factor, with no further solve: errors, intervals, tests, influence.
//!
//! With `(A* W A)⁻¹ = F F*`, the columns of `√W A F` are orthonormal. Every covariance is `σ̂² F M F*`,
//! where the *meat* `M` is the identity for classical errors, and else a [`sandwich`]'s sum over the
//! [`scores`] in that basis. Nothing there squares the condition number.

pub(crate) mod influence;
pub(crate) mod sandwich;
mod scores;
pub(crate) mod wald;

use std::ops::Range;

use self::scores::Scores;
use super::classical::Classical;
use crate::base::{Context, Error, Result, expect_length};
use crate::input::{View, Weights};
use crate::kernels::{Mat, adjoint, collect, dot, norm, plain, product, zeros};

/// All that is kept of a fit. The design matrix `A` is `X - shifts`, and then any constant.
#[derive(Clone, Debug)]
pub(crate) struct Inference {
    /// Zero for the `aliased` columns, as are their rows of the `root`.
    pub coef: Vec<f64>,
    pub aliased: Vec<usize>,
    pub shifts: Vec<f64>,
    /// The intercept, and the fitted value at the `shifts`.
    pub constant: Option<[f64; 2]>,
    pub root: Mat<f64>,
    pub sigma: f64,
    pub meat: Option<Mat<f64>>,
    pub rows: usize,
    /// The degrees of freedom of the residual, and of t.
    pub dof: usize,
    pub test_dof: usize,
}

impl Inference {
    /// With classical errors, where effects of this rank have been `absorbed`.
    pub fn of(fit: Classical, absorbed: usize) -> Result<Self> {
        let Classical { mut coef, aliased, shifts, root, rows, intercept, residual_norm, .. } = fit;
        aliased.iter().for_each(|&j| coef[j] = 0.0);
        let dof = freedom(rows, root.cols() + absorbed)?;
        let constant = fit.level.map(|level| [intercept, level]);
        let sigma = residual_norm / (dof as f64).sqrt();
        Ok(Self {
            coef,
            aliased,
            shifts,
            constant,
            root,
            sigma,
            meat: None,
            rows,
            dof,
            test_dof: dof,
        })
    }

    /// The unit in which residuals are measured.
    fn unit(&self) -> f64 {
        if self.sigma > 0.0 { self.sigma } else { 1.0 }
    }

    /// `F* c` for each of `count` combinations `c` of the coefficients and the intercept.
    fn whitened(
        &self,
        cx: Context<'_>,
        count: usize,
        entry: impl Fn(usize, usize) -> f64,
    ) -> Result<Mat<f64>> {
        let n = self.coef.len();
        let shifted = |j: usize, t: usize| match self.constant.is_some() && j < n {
            true => entry(j, t) - self.shifts[j] * entry(n, t),
            false => entry(j, t),
        };
        let combinations = Mat::from_fn(self.root.rows(), count, shifted)?;
        product(cx, adjoint(self.root.view()), plain(combinations.view()))
    }

    /// The same for the coefficients themselves.
    fn whitened_coefficients(&self, cx: Context<'_>) -> Result<Mat<f64>> {
        let (mut all, n) = (Mat::adjoint_of(self.root.view())?, self.coef.len());
        if self.constant.is_some() {
            let of_intercept = self.whitened(cx, 1, |j, _| f64::from(j == n))?;
            all.col_mut(n).copy_from_slice(of_intercept.data());
        }
        Ok(all)
    }

    /// The standard error of each whitened combination. It is NaN where the variance is negative.
    fn errors_of(&self, cx: Context<'_>, mut whitened: Mat<f64>) -> Result<Vec<f64>> {
        /// A variance is zero if it is negative by no more than this share of the classical one.
        const ROUNDING: f64 = 1e-12;
        let lengths = normalise(&mut whitened)?;
        let image =
            self.meat.as_ref().map(|m| product(cx, plain(m.view()), plain(whitened.view())));
        let image = image.transpose()?;
        let error = |(t, length): (usize, &f64)| {
            let ratio = image.as_ref().map_or(1.0, |image| dot(whitened.col(t), image.col(t)));
            self.sigma * length * if (-ROUNDING..0.0).contains(&ratio) { 0.0 } else { ratio.sqrt() }
        };
        collect(lengths.iter().enumerate().map(error))
    }

    /// Those of the columns, and then that of the intercept or zero.
    pub fn errors(&self, cx: Context<'_>) -> Result<Vec<f64>> {
        let mut errors = self.errors_of(cx, self.whitened_coefficients(cx)?)?;
        errors.resize(self.coef.len() + 1, 0.0);
        self.aliased.iter().for_each(|&j| errors[j] = f64::NAN);
        Ok(errors)
    }

    /// With the `intercept` last if asked, and NaN for the aliased columns.
    pub fn covariance(&self, cx: Context<'_>, intercept: bool) -> Result<Mat<f64>> {
        let (mut u, side) =
            (self.whitened_coefficients(cx)?, self.coef.len() + usize::from(intercept));
        u.data_mut().iter_mut().for_each(|entry| *entry *= self.sigma);
        let image = self.meat.as_ref().map(|m| product(cx, plain(m.view()), plain(u.view())));
        let image = image.transpose()?;
        let all = product(cx, adjoint(u.view()), plain(image.as_ref().unwrap_or(&u).view()))?;
        let entry = |i: usize, j: usize| match i.max(j) < all.cols() {
            true => all[(i.min(j), i.max(j))],
            false => 0.0,
        };
        let mut covariance = Mat::from_fn(side, side, entry)?;
        for (&j, k) in self.aliased.iter().flat_map(|j| (0..side).map(move |k| (j, k))) {
            (covariance[(j, k)], covariance[(k, j)]) = (f64::NAN, f64::NAN);
        }
        Ok(covariance)
    }

    /// For each row of `x`, its fitted value and the standard error of that, or of a `new` observation.
    pub fn predicted(&self, cx: Context<'_>, x: View<'_, f64>, new: bool) -> Result<Vec<[f64; 2]>> {
        expect_length("the number of columns of X", self.coef.len(), x.cols)?;
        let (weights, zero) = (Weights::equal(x.rows), zeros(x.rows)?);
        let y = View::of(crate::kernels::as_column(&zero));
        let (scores, mut found) = (Scores::new(cx, self, [x, y], &weights)?, zeros(x.rows)?);
        let of_rows = |cx: Context<'_>, (all, found): (Range<usize>, &mut [[f64; 2]])| {
            scores.visit(cx, all.clone(), |rows, design, residuals| {
                let whitened = product(cx, adjoint(self.root.view()), adjoint(design))?;
                let own = residuals.iter().zip(self.errors_of(cx, whitened)?);
                for (found, (residual, error)) in
                    found[rows.start - all.start..].iter_mut().zip(own)
                {
                    *found = [-residual, if new { error.hypot(self.sigma) } else { error }];
                }
                Ok(())
            })
        };
        cx.for_each((0..x.rows, &mut found[..]), scores.tasks(), &of_rows).map(|()| found)
    }
}

/// What so many coefficients leave of the `rows`.
pub(super) fn freedom(rows: usize, fitted: usize) -> Result<usize> {
    match rows {
        0 => Err(Error::option("the regression", "has no row to fit: each has a gap or no weight")),
        _ if rows > fitted => Ok(rows - fitted),
        _ => Err(Error::option(
            "the regression",
            format!(
                "has no degrees of freedom left: {rows} rows are used, and the rank of what is \
                 fitted is {fitted}; use fewer terms or more rows, or min_norm for an exact fit"
            ),
        )),
    }
}

/// Brings each column that is not zero to a norm of 1, and returns the norms.
fn normalise(columns: &mut Mat<f64>) -> Result<Vec<f64>> {
    let lengths = collect((0..columns.cols()).map(|t| norm(columns.col(t))))?;
    for (t, length) in lengths.iter().enumerate().filter(|(_, length)| **length > 0.0) {
        columns.col_mut(t).iter_mut().for_each(|entry| *entry /= length);
    }
    Ok(lengths)
}
