//! `X W = Y` in safe units, as every route takes it, and the answer as every route gives it.

use super::route::Route;
use crate::base::{Arithmetic, Caveat, Context, EPS, Method, MinNormOptions, Result, Scalar};
use crate::input::{Scaled, Units, View};
use crate::kernels::{Mat, collect};
use crate::linalg::{DoubleDouble, Pass, RankTest, Refined, is_extra_precise, survey};

/// When a sparse matrix goes to the sparse solver.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sparse {
    /// Only the dense routes refine, and leave a triangle.
    Never,
    /// The dense routes follow where it is not sure.
    IfLarge,
    Always,
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub method: Method,
    pub sparse: Sparse,
    /// Of the rank test.
    pub rcond: f64,
    /// The share of the largest singular value at which the SVD is cut.
    pub cutoff: f64,
    pub extra_precise: bool,
    /// The relative spacing to which the results will be rounded.
    pub spacing: f64,
    /// Whether the inverse of the triangle must be accurate, as standard errors need it.
    pub needs_inverse: bool,
    /// A pursuit may end here, where only its rank is wanted.
    pub most_rank: usize,
}

impl Settings {
    pub const fn new(rcond: f64, extra_precise: bool) -> Self {
        Self {
            method: Method::Auto,
            sparse: Sparse::IfLarge,
            rcond,
            cutoff: rcond,
            extra_precise,
            spacing: EPS,
            needs_inverse: false,
            most_rank: usize::MAX,
        }
    }

    pub fn of(options: &MinNormOptions<'_>, targets: usize, rcond: f64) -> Self {
        let needs_dense = options.refine == Some(true) || options.covariance || options.is_kept;
        Self {
            method: options.method,
            sparse: match (options.stays_sparse, needs_dense) {
                (true, _) => Sparse::Always,
                (false, true) => Sparse::Never,
                (false, false) => Sparse::IfLarge,
            },
            spacing: if options.is_narrowed { f32::EPSILON.into() } else { EPS },
            needs_inverse: options.covariance,
            ..Self::new(rcond, is_extra_precise(options.refine, targets))
        }
    }
}

pub(crate) struct Answer<T> {
    pub coef: Mat<T>,
    /// What the rounding of `coef` has lost, where refinement has found that.
    pub low: Option<Mat<T>>,
    /// Empty without that option.
    pub intercepts: Vec<T>,
    pub residual_norms: Vec<f64>,
    pub rank: usize,
    /// False only where the package has said that it can do without.
    pub knows_rank: bool,
    /// Whether the cutoff has left out a direction that the arithmetic could resolve.
    pub is_truncated: bool,
    /// About `‖A⁺‖` and `‖A‖`, for the columns that have been taken for independent, scaled to unit
    /// norm. The second is NaN where the route has no estimate.
    pub condition: f64,
    pub largest_value: f64,
    pub route: Route,
    pub inaccuracy: Option<f64>,
    pub caveat: Option<Caveat>,
}

impl<T: Scalar> Answer<T> {
    pub fn new(coef: Mat<T>, residual_norms: Vec<f64>, rank: usize, condition: f64) -> Self {
        Self {
            coef,
            intercepts: Vec::new(),
            low: None,
            largest_value: f64::NAN,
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

    /// κ, as results report it.
    pub fn condition_number(&self) -> f64 {
        self.condition * self.largest_value
    }
}

/// What the first pass over a matrix has found of its columns.
#[derive(Clone)]
pub(crate) struct Measures<T> {
    pub units: Units<T>,
    pub squared_norms: Vec<f64>,
}

impl<T: Scalar> Measures<T> {
    pub fn of(Scaled { units, squared_norms, .. }: Scaled<'_, T>) -> Self {
        Self { units, squared_norms }
    }

    /// The same `matrix` again, with no pass.
    pub fn on(self, mut matrix: Scaled<'_, T>) -> Scaled<'_, T> {
        (matrix.units, matrix.squared_norms) = (self.units, self.squared_norms);
        matrix
    }
}

pub(crate) struct System<'a, T> {
    pub x: View<'a, T>,
    /// `X`, or `X*` if `X` is wide.
    pub a: Scaled<'a, T>,
    pub y: Scaled<'a, T>,
    /// `A* Y`, if the Gram matrix brought it along.
    pub correlations: Option<Mat<T>>,
    /// Whether the factorisation was made with these targets, and not with earlier ones.
    pub has_ridden: bool,
}

impl<'a, T: Scalar> System<'a, T> {
    /// `A`, not yet measured.
    pub fn long_side(x: View<'a, T>) -> Scaled<'a, T> {
        if x.rows < x.cols { Scaled::adjoint("X", x) } else { Scaled::new("X", x) }
    }

    /// With new targets, for a matrix that has been surveyed.
    pub fn of_measured(
        cx: Context<'_>,
        x: View<'a, T>,
        y: View<'a, T>,
        measures: Measures<T>,
    ) -> Result<Self> {
        let (a, y) = (measures.on(Self::long_side(x)), Scaled::new("y", y).measured(cx)?);
        Ok(Self { x, a, y, correlations: None, has_ridden: false })
    }

    /// The columns of `X`, measured, unless it is wide.
    pub fn tall_columns(&self) -> Option<Scaled<'a, T>> {
        let Scaled { units, squared_norms, .. } = &self.a;
        let measures = || Measures { units: units.clone(), squared_norms: squared_norms.clone() };
        (!self.is_wide()).then(|| measures().on(Scaled::new("X", self.x)))
    }

    pub fn into_measures(self) -> Measures<T> {
        Measures::of(self.a)
    }

    /// The answer in the user's units, for a tall system of full rank. `None` unless it has converged.
    pub fn answer(&self, found: Refined<T>, condition: f64) -> Option<Answer<T>> {
        let exponent = |j: usize| self.a.units.exponent(j);
        let (w, residual_norms) = unscaled(found.w, found.rss, exponent, &self.y);
        let low = (found.low.cols() > 0).then(|| unscaled(found.low, vec![], exponent, &self.y).0);
        let answer = Answer::new(w, residual_norms, self.a.raw.cols, condition);
        found.converged.then_some(Answer { low, ..answer })
    }

    /// Checks the entries and finds safe units, `with_gram` in the pass that forms that of `A`.
    pub fn survey(
        cx: Context<'_>,
        x: View<'a, T>,
        y: View<'a, T>,
        with_gram: bool,
    ) -> Result<(Self, Option<Mat<T>>)> {
        let (is_wide, mut a) = (x.rows < x.cols, Self::long_side(x));
        let (mut y, nothing) = (Scaled::new("y", y), View::nothing(a.raw.rows));
        if with_gram && !is_wide {
            let (gram, correlations) = survey(cx, &mut a, nothing, &mut y)?;
            return Ok((Self { x, a, y, correlations, has_ridden: false }, Some(gram)));
        }
        let gram = match with_gram {
            true => Some(survey(cx, &mut a, nothing, &mut Scaled::new("y", nothing))?.0),
            false => a.measure(cx).map(|()| None)?,
        };
        Ok((Self { x, a, y: y.measured(cx)?, correlations: None, has_ridden: false }, gram))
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
    mut rss: Vec<f64>,
    exponent: impl Fn(usize) -> i32,
    y: &Scaled<'_, T>,
) -> (Mat<T>, Vec<f64>) {
    for t in 0..w.cols() {
        w.col_mut(t)
            .iter_mut()
            .enumerate()
            .for_each(|(j, w)| *w = w.ldexp(exponent(j) - y.units.exponent(t)));
    }
    rss.iter_mut().enumerate().for_each(|(t, rss)| *rss = rss.sqrt().ldexp(-y.units.exponent(t)));
    (w, rss)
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
    collect(rss.iter().enumerate().map(|(t, rss)| rss.sqrt().ldexp(-y.units.exponent(t))))
}
