//! What `min_norm` returns.

use ndarray::{Array2, ShapeBuilder};

use super::fits::Fits;
use super::student::p_value;
use crate::base::{Caveat, Element, Result, Scalar};
use crate::input::{Matrix, predict};
use crate::kernels::{Mat, collect, collect_all, copied, zeros};
use crate::solver::route::Route;

/// The result of [`min_norm`](crate::min_norm).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MinNorm<T> {
    /// `X⁺ Y`.
    pub coef: Array2<T>,
    /// One per target, and zero without that option.
    pub intercept: Vec<T>,
    /// `‖y - X w‖` for each target.
    pub residual_norm: Vec<f64>,
    /// The rank of `X`, whatever `Y` is. Where targets have gaps of their own, the largest of `ranks`.
    pub rank: usize,
    /// For each target, that of the rows that it keeps.
    pub ranks: Vec<usize>,
    /// For each target, the rows that it keeps and that have weight.
    pub n_rows: Vec<usize>,
    /// An estimate of the condition number of the independent columns, each scaled to unit norm, and centred
    /// if there is an intercept. It is that of the rows for a wide matrix, and NaN after an iteration. Where
    /// targets have gaps of their own, it is the largest.
    pub condition: f64,
    /// The factorisation that has served, for people to read. The names may change.
    pub route: &'static str,
    /// For each target, with the option `covariance`. Else empty.
    pub uncertainty: Vec<Uncertainty>,
    /// Set where [`Method::OneStep`](crate::Method::OneStep) has spoilt the answer: its relative
    /// distance from the true one, or the share of `‖y‖` by which its residual is larger.
    pub inaccuracy: Option<f64>,
    /// Set where the default `rcond` may not suit the data.
    pub caveat: Option<Caveat>,
    /// One for each set of targets that keep the same rows, and the place of each target's.
    covariances: Vec<Array2<T>>,
    covariance_of: Vec<usize>,
}

/// How well the data determines the fit of one target. What it does not determine is NaN.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Uncertainty {
    /// One per column.
    pub standard_errors: Vec<f64>,
    /// Zero without an intercept.
    pub intercept_error: f64,
    /// Two-sided, one per column, and then that of the intercept if there is one.
    pub p_values: Vec<f64>,
    /// The estimate of the noise in a row of weight 1.
    pub sigma: f64,
    /// Centred if there is an intercept.
    pub r_squared: f64,
}

impl<T: Scalar> MinNorm<T> {
    pub(crate) fn of(fits: &Fits<T>, member: usize) -> Result<Self> {
        let (shape, n, p) = (fits.shape, fits.shape.columns, fits.shape.targets);
        let targets = member * p..(member + 1) * p;
        let shared = if shape.is_by_target { targets.clone() } else { member..member + 1 };
        let fit_of = |at: usize| if shape.is_by_target { at } else { member };
        let matrix = |values: &[T], first: usize, cols: usize| {
            let values = collect(values[first * n..][..n * cols].iter().copied())?;
            Ok(Array2::from_shape_vec((n, cols).f(), values).expect("length fits shape"))
        };
        let uncertainty = |at: usize| {
            let (errors, [sigma, r_squared]) =
                (&fits.errors[at * (n + 1)..][..=n], fits.sigma_and_r2[at]);
            let fitted = fits.ranks[fit_of(at)] + usize::from(shape.has_intercept);
            let freedom = fits.rows[fit_of(at)].saturating_sub(fitted) as f64;
            let estimates = fits.coef[at * n..][..n].iter().chain(fits.intercepts.get(at));
            let p_values = (estimates.zip(errors))
                .map(|(w, error)| p_value(w.modulus() / error, freedom, T::PARTS == 2))
                .collect();
            let (standard_errors, intercept_error) = (errors[..n].to_vec(), errors[n]);
            Uncertainty { standard_errors, intercept_error, p_values, sigma, r_squared }
        };
        let if_errors = |_: &usize| shape.has_errors;
        Ok(Self {
            coef: matrix(&fits.coef, targets.start, p)?,
            intercept: fits.intercepts.get(targets.clone()).map_or_else(|| zeros(p), copied)?,
            residual_norm: copied(&fits.residual_norms[targets.clone()])?,
            condition: fits.conditions[shared.clone()].iter().copied().fold(f64::NAN, f64::max),
            route: Route::NAMES
                [usize::from(fits.routes[shared.clone()].iter().copied().max().unwrap_or(0))],
            rank: fits.ranks[shared].iter().copied().max().unwrap_or(0),
            ranks: collect(targets.clone().map(|at| fits.ranks[fit_of(at)]))?,
            n_rows: collect(targets.clone().map(|at| fits.rows[fit_of(at)]))?,
            uncertainty: collect_all(targets.filter(if_errors).map(uncertainty))?,
            inaccuracy: fits.remarks.inaccuracy,
            caveat: fits.remarks.caveat.filter(|caveat| caveat.0 == member).map(|caveat| caveat.1),
            covariances: ((0..shape.covariances).filter(if_errors))
                .map(|at| matrix(&fits.covariances, (member * shape.covariances + at) * n, n))
                .collect::<Result<_>>()?,
            covariance_of: collect(
                (0..if shape.has_errors { p } else { 0 }).map(|t| fits.place_of_covariance(t)),
            )?,
        })
    }

    /// `(X* W X)⁺` on the rows of a `target`, if the option `covariance` was set. Times the square of
    /// [`Uncertainty::sigma`], it is the covariance of that column of `coef`.
    pub fn unscaled_covariance(&self, target: usize) -> Option<&Array2<T>> {
        self.covariance_of.get(target).map(|&place| &self.covariances[place])
    }

    /// The fitted values for the rows of `x`.
    ///
    /// # Errors
    /// If `x` has another number of columns than the matrix that was solved.
    pub fn predict<E: Element<Double = T>>(
        &self,
        x: ndarray::ArrayView2<'_, E>,
    ) -> Result<Array2<T>> {
        self.predict_matrix(x)
    }

    /// The same for any kind of [`Matrix`], such as a sparse one. See
    /// [`SparseRef`](crate::SparseRef) for an example.
    ///
    /// # Errors
    /// As [`Self::predict`].
    pub fn predict_matrix<'a>(&self, x: impl Into<Matrix<'a, T>>) -> Result<Array2<T>> {
        let (n, p) = self.coef.dim();
        let coef = Mat::from_fn(n, p, |j, t| self.coef[(j, t)])?;
        Ok(predict(x.into(), n, None, coef.view(), &self.intercept)?.into_array())
    }
}
