//! `X W = Y` in safe units, as every route takes it, and the answer as every route gives it.

use super::route::Route;
use crate::base::{Arithmetic, Caveat, Context, EPS, Result, Scalar};
use crate::input::{Scaled, View};
use crate::kernels::Mat;
use crate::linalg::{DoubleDouble, Pass, RankTest, survey};

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// Of the rank test.
    pub rcond: f64,
    /// The share of the largest singular value at which the SVD is cut.
    pub cutoff: f64,
    pub extra_precise: bool,
    /// The relative spacing to which the results will be rounded.
    pub spacing: f64,
    /// A pursuit may end here, where only its rank is wanted.
    pub most_rank: usize,
}

impl Settings {
    pub const fn new(rcond: f64, extra_precise: bool) -> Self {
        Self { rcond, cutoff: rcond, extra_precise, spacing: EPS, most_rank: usize::MAX }
    }
}

pub(crate) struct Answer<T> {
    pub coef: Mat<T>,
    /// Empty without that option.
    pub intercepts: Vec<T>,
    pub residual_norms: Vec<f64>,
    pub rank: usize,
    /// False only where the package has said that it can do without.
    pub knows_rank: bool,
    /// Whether the sparse route has found it, which makes its own checks of the rounding.
    pub is_by_iteration: bool,
    /// Whether the cutoff has left out a direction that the arithmetic could resolve.
    pub is_truncated: bool,
    /// Of the part of `X` that has been taken for independent.
    pub condition: f64,
    pub route: Route,
    pub inaccuracy: Option<f64>,
    pub caveat: Option<Caveat>,
}

impl<T: Scalar> Answer<T> {
    pub fn new(coef: Mat<T>, residual_norms: Vec<f64>, rank: usize, condition: f64) -> Self {
        Self {
            coef,
            intercepts: Vec::new(),
            is_by_iteration: false,
            is_truncated: false,
            residual_norms,
            rank,
            knows_rank: true,
            condition,
            route: Route::None,
            inaccuracy: None,
            caveat: None,
        }
    }
}

pub(crate) struct System<'a, T> {
    pub x: View<'a, T>,
    /// `X`, or `X*` if `X` is wide.
    pub a: Scaled<'a, T>,
    pub y: Scaled<'a, T>,
    /// `A* Y`, if the Gram matrix brought it along.
    pub correlations: Option<Mat<T>>,
}

impl<'a, T: Scalar> System<'a, T> {
    /// Checks the entries and finds safe units, `with_gram` in the pass that forms that of `A`.
    pub fn survey(
        cx: Context<'_>,
        x: View<'a, T>,
        y: View<'a, T>,
        with_gram: bool,
    ) -> Result<(Self, Option<Mat<T>>)> {
        let is_wide = x.rows < x.cols;
        let mut a = if is_wide { Scaled::adjoint("X", x) } else { Scaled::new("X", x) };
        let (mut y, nothing) = (Scaled::new("y", y), View::nothing(a.raw.rows));
        if with_gram && !is_wide {
            let (gram, correlations) = survey(cx, &mut a, nothing, &mut y)?;
            return Ok((Self { x, a, y, correlations }, Some(gram)));
        }
        let gram = match with_gram {
            true => Some(survey(cx, &mut a, nothing, &mut Scaled::new("y", nothing))?.0),
            false => a.measure(cx).map(|()| None)?,
        };
        Ok((Self { x, a, y: y.measured(cx)?, correlations: None }, gram))
    }

    /// Up to this estimated condition number, `A` has full rank.
    pub fn most_condition(&self, rcond: f64) -> f64 {
        RankTest::most_condition(rcond * self.a.coarsening())
    }

    /// The targets that are compressed with `A`: none, if `X` is wide.
    pub fn riding_targets(&self) -> View<'_, T> {
        if self.is_wide() { View::nothing(self.a.raw.rows) } else { self.y.view() }
    }

    pub fn is_wide(&self) -> bool {
        self.x.rows < self.x.cols
    }
}

/// Whether a triangle would be little smaller than the matrix.
pub(crate) fn is_squarish<T>(x: &View<'_, T>) -> bool {
    x.rows.max(x.cols) < 2 * x.rows.min(x.cols)
}

/// Coefficients and residual norms in the user's units, for columns scaled by `2^exponent(j)`.
pub(crate) fn unscaled<T: Scalar>(
    mut w: Mat<T>,
    rss: &[f64],
    exponent: impl Fn(usize) -> i32,
    y: &Scaled<'_, T>,
) -> (Mat<T>, Vec<f64>) {
    for t in 0..w.cols() {
        w.col_mut(t)
            .iter_mut()
            .enumerate()
            .for_each(|(j, w)| *w = w.ldexp(exponent(j) - y.units.exponent(t)));
    }
    (w, rss.iter().enumerate().map(|(t, rss)| rss.sqrt().ldexp(-y.units.exponent(t))).collect())
}

/// `‖y - X w‖` for each target, from the data.
pub(crate) fn residual_norms<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: &Scaled<'_, T>,
    w: &Mat<T>,
) -> Result<Vec<f64>> {
    let w = DoubleDouble::new(
        Mat::from_fn(w.rows(), w.cols(), |j, t| w[(j, t)].ldexp(y.units.exponent(t)))?,
        false,
    )?;
    let rss = Pass { a: &[x], norms: &[], y: y.view(), w: &w }.run(cx)?.rss;
    Ok(rss.iter().enumerate().map(|(t, rss)| rss.sqrt().ldexp(-y.units.exponent(t))).collect())
}
