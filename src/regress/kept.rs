//! The factorisation of a regression's design matrix, kept for later targets.

use std::sync::OnceLock;

use ndarray::ArrayView1;

use super::design::Design;
use super::fits::{Fit, Fits};
use super::ridge_path::{self, Path};
use super::{Factors, run_on};
use crate::base::{
    Caveat, Context, Error, Method, MinNormOptions, Missing, Model, Result, Scalar, expect_length,
};
use crate::input::{Problem, View, Weights};
use crate::kernels::{Mat, collect, zeros};
use crate::solver::factor::Factor;
use crate::solver::route::Route;
use crate::solver::system::Settings;

/// It does not hold `X`, which each method is given again. No method changes what another returns.
pub(crate) struct Kept<T> {
    pub rank: usize,
    pub condition: f64,
    pub route: Route,
    pub caveat: Option<Caveat>,
    /// Whether the default cutoff has left out a direction that the arithmetic could resolve.
    is_truncated: bool,
    shape: [usize; 2],
    /// Without their weights.
    options: MinNormOptions<'static>,
    weights: Option<Vec<f64>>,
    factors: Factors<T>,
    /// The same with a triangle whose inverse is accurate. Mostly the two are one.
    invertible: OnceLock<Factors<T>>,
}

impl<T: Scalar> Kept<T> {
    pub fn new(cx: Context<'_>, x: View<'_, T>, options: &MinNormOptions<'_>) -> Result<Self> {
        let &MinNormOptions { rcond, refine, method, model, .. } = options;
        let refused = [
            ("ridge", model.ridge != 0.0),
            ("missing", model.missing != Missing::Raise),
            ("method", method != Method::Auto),
        ];
        if let Some((option, _)) = refused.into_iter().find(|option| option.1) {
            return Err(Error::option(option, "cannot be used with factorize"));
        }
        let weights = model.weights.map(|weights| collect(weights.iter().copied())).transpose()?;
        let model = Model { intercept: model.intercept, ..Model::default() };
        let mut kept = Self {
            rank: 0,
            condition: f64::NAN,
            route: Route::None,
            caveat: None,
            is_truncated: false,
            shape: [x.rows, x.cols],
            options: MinNormOptions {
                rcond,
                refine,
                model,
                is_kept: true,
                ..MinNormOptions::new()
            },
            weights,
            factors: Factors::default(),
            invertible: OnceLock::new(),
        };
        let mut factors = Factors::default();
        let problem = kept.problem(x, View::nothing(x.rows))?;
        let Fit { answer, .. } = run_on(cx, &problem, &kept.options(), &mut factors)?;
        (kept.rank, kept.condition) = (answer.rank, answer.condition_number());
        kept.is_truncated = answer.is_truncated && rcond.is_none();
        Ok(Self { route: answer.route, caveat: answer.caveat, factors, ..kept })
    }

    fn options(&self) -> MinNormOptions<'_> {
        let weights = self.weights.as_deref().map(ArrayView1::from);
        MinNormOptions { model: Model { weights, ..self.options.model }, ..self.options }
    }

    fn problem<'a>(&self, x: View<'a, T>, y: View<'a, T>) -> Result<Problem<'a, T>> {
        expect_length("the number of rows of X", self.shape[0], x.rows)?;
        expect_length("the number of columns of X", self.shape[1], x.cols)?;
        expect_length("the number of rows of y", x.rows, y.rows)?;
        Ok(Problem::new(x, y, Weights::new(self.options().model.weights, x.rows, &[])?))
    }

    /// What `min_norm` gives, with a `ridge` term or with the `covariance`.
    pub fn solve(
        &self,
        cx: Context<'_>,
        [x, y]: [View<'_, T>; 2],
        ridge: f64,
        covariance: bool,
    ) -> Result<Fits<T>> {
        let mut options = self.options().covariance(covariance);
        options.model.ridge = ridge;
        let factors = if covariance { self.invertible(cx, x)? } else { &self.factors };
        Fits::of(run_on(cx, &self.problem(x, y)?, &options, &mut factors.clone())?, &options)
    }

    fn invertible(&self, cx: Context<'_>, x: View<'_, T>) -> Result<&Factors<T>> {
        if let Some(found) = self.invertible.get() {
            return Ok(found);
        }
        let (mut factors, problem) =
            (self.factors.clone(), self.problem(x, View::nothing(x.rows))?);
        let design = Design::of(cx, &problem, self.options.model.intercept, factors.rounding())?;
        factors.in_force().settings.needs_inverse = true;
        design.with(cx, |x, _| match x.rows.min(x.cols) {
            0 => Ok(()),
            _ => factors.in_force().with_independent(cx, x, |_, _| Ok(())),
        })?;
        Ok(self.invertible.get_or_init(|| factors))
    }

    /// Runs `work` on the design matrix and `y`, unless that matrix is empty or has no row with weight.
    /// The factor is that of the default cutoff, unless the data is to count `as_exact`.
    fn on_design<R>(
        &self,
        cx: Context<'_>,
        [x, y]: [View<'_, T>; 2],
        as_exact: bool,
        work: impl FnOnce(&Design<'_, T>, &mut Factor<T>, [View<'_, T>; 2]) -> Result<R>,
    ) -> Result<Option<R>> {
        let (problem, intercept) = (self.problem(x, y)?, self.options.model.intercept);
        if problem.weights.rows == 0 || x.cols + usize::from(intercept) == 0 {
            return Ok(None);
        }
        if as_exact && self.is_truncated {
            let rounding = problem.at_finest().rounding;
            let settings =
                Settings { needs_inverse: true, ..Settings::new(rounding.rcond(), true) };
            let design = Design::of(cx, &problem, intercept, rounding)?;
            let found = design
                .with(cx, |x, y| work(&design, &mut Factor::for_min_norm(&x, 0, settings), [x, y]));
            return found.map(Some);
        }
        let mut factors = self.invertible(cx, x)?.clone();
        let design = Design::of(cx, &problem, intercept, factors.rounding())?;
        design.with(cx, |x, y| work(&design, factors.in_force(), [x, y])).map(Some)
    }

    /// The diagonal of the hat matrix.
    pub fn leverage(&self, cx: Context<'_>, x: View<'_, T>) -> Result<Vec<f64>> {
        let found = self.on_design(cx, [x, View::nothing(x.rows)], false, |_, factor, [x, _]| {
            factor.column_space(cx, x)?.leverage(cx, x)
        });
        found?.map_or_else(|| zeros(x.rows), Ok)
    }

    /// An orthonormal basis of the coefficients that change no fitted value, but for a constant beside an intercept.
    pub fn null_space(&self, cx: Context<'_>, x: View<'_, T>) -> Result<Mat<T>> {
        let (n, data) = (x.cols, [x, View::nothing(x.rows)]);
        if self.rank == n {
            return Mat::zeros(n, 0);
        }
        let found =
            self.on_design(cx, data, false, |_, factor, [x, _]| factor.null_space(cx, x, n));
        found?.map_or_else(|| Mat::identity(n), Ok)
    }

    /// Also gives the refined fit at the least error. As with any ridge term, the data counts as exact.
    pub fn ridge_path(
        &self,
        cx: Context<'_>,
        [x, y]: [View<'_, T>; 2],
        ridges: Option<&[f64]>,
    ) -> Result<(Path<T>, Fits<T>)> {
        expect_length("the number of targets", 1, y.cols)?;
        if ridges.is_some_and(<[f64]>::is_empty) {
            return Err(Error::option("ridges", "must have at least one value"));
        }
        if let Some(bad) = ridges.into_iter().flatten().find(|r| !(0.0..f64::INFINITY).contains(r))
        {
            return Err(Error::option(
                "ridges",
                format!("must be finite and not negative, not {bad}"),
            ));
        }
        let has_rows_to_spare = self.problem(x, y)?.weights.rows > 1;
        let find = |design: &Design<'_, T>, factor: &mut Factor<T>, data: [View<'_, T>; 2]| {
            ridge_path::of(cx, design, factor, data, ridges)
        };
        let path = has_rows_to_spare.then(|| self.on_design(cx, [x, y], true, find)).transpose()?;
        let Some(path) = path.flatten() else {
            let reason =
                "needs a column or an intercept, and two rows with weight to leave one out";
            return Err(Error::option("ridge_path", reason));
        };
        let fit = self.solve(cx, [x, y], path.ridges[path.best], false)?;
        Ok((path, fit))
    }
}
