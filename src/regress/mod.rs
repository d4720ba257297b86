//! Regression: least squares with weights, an intercept and a ridge term, and how uncertain the fit is.
//!
//! A regression becomes a [`design`] matrix, with more rows for a [`ridge`] term, which the solver factors.

pub(crate) mod aliasing;
pub(crate) mod classical;
pub(crate) mod covariance;
mod design;
pub(crate) mod estimation;
pub(crate) mod factorize;
pub(crate) mod fits;
pub(crate) mod inference;
pub(crate) mod kept;
pub(crate) mod regression;
pub(crate) mod result;
mod ridge;
pub(crate) mod ridge_path;
mod second_opinion;
pub(crate) mod student;

use self::design::Design;
use self::fits::Fit;
use self::ridge::Ridge;
use crate::base::{Context, Method, MinNormOptions, Result, Scalar};
use crate::input::{Problem, Rounding, View};
use crate::kernels::scale_by_power;
use crate::solver::factor::Factor;
use crate::solver::system::Settings;

/// The factors of one design matrix. There is more than one only where a second opinion on the default
/// `rcond` has tried another rounding.
#[derive(Clone)]
struct Factors<T> {
    all: Vec<(Rounding, Factor<T>)>,
    /// The one whose fit is returned.
    chosen: usize,
}

impl<T> Default for Factors<T> {
    fn default() -> Self {
        Self { all: Vec::new(), chosen: 0 }
    }
}

impl<T: Scalar> Factors<T> {
    fn place_of(&self, rounding: Rounding) -> Option<usize> {
        self.all.iter().position(|(own, _)| *own == rounding)
    }

    /// That for a `rounding`, with the `settings` of this call.
    fn at(
        &mut self,
        rounding: Rounding,
        [x, y]: [View<'_, T>; 2],
        settings: Settings,
    ) -> &mut Factor<T> {
        let place = self.place_of(rounding).unwrap_or_else(|| {
            self.all.push((rounding, Factor::for_min_norm(&x, y.cols, settings)));
            self.all.len() - 1
        });
        self.all[place].1.settings = settings;
        &mut self.all[place].1
    }

    fn rounding(&self) -> Rounding {
        self.all[self.chosen].0
    }

    fn in_force(&mut self) -> &mut Factor<T> {
        &mut self.all[self.chosen].1
    }
}

/// The weights and the dropped rows are those of `problem`. By default it also asks whether `rcond`
/// suits the data.
pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
) -> Result<Fit<T>> {
    run_on(cx, problem, options, &mut Factors::default())
}

/// The same with the `factors` that earlier targets have left.
fn run_on<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
    factors: &mut Factors<T>,
) -> Result<Fit<T>> {
    options.validate()?;
    match options.rcond {
        Some(rcond) => at_rounding(cx, problem, options, Rounding::exactly(rcond), factors),
        None => second_opinion::on(cx, problem, options, factors),
    }
}

fn at_rounding<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
    rounding: Rounding,
    factors: &mut Factors<T>,
) -> Result<Fit<T>> {
    let design = Design::of(cx, problem, options.model.intercept, rounding)?;
    let mut settings = Settings::of(options, problem.y.cols, rounding.rcond());
    let ridge = Ridge {
        penalty: problem.weights.penalty(options.model.ridge),
        free: design.free,
        method: options.method,
        has_rcond: options.rcond.is_some(),
        compression: problem.shifts.is_some().then_some(rounding.shifted),
        is_weighted: options.model.weights.is_some(),
    };
    design.with(cx, |x, y| {
        let has_ridge = ridge.penalty > 0.0 && x.rows > 0;
        // With a ridge term the matrix itself is factored only for its rank.
        settings.method = if has_ridge { Method::Auto } else { settings.method };
        settings.needs_inverse &= x.rows >= x.cols;
        let targets = if has_ridge { View::nothing(x.rows) } else { y };
        let factor = factors.at(rounding, [x, targets], settings);
        let mut answer = match has_ridge {
            true => ridge::solve(cx, factor, [x, y], ridge),
            false => factor.shortest_but_for(cx, x, y, design.free),
        }?;
        scale_by_power(&mut answer.residual_norms, problem.weights.exponent);
        let covariance = || covariance::of(cx, &design, factor, [x, y], &answer);
        let covariance = options.covariance.then(covariance).transpose()?;
        answer.intercepts = design.take_intercepts(&mut answer.coef, answer.low.take())?;
        answer.rank = answer.rank.saturating_sub(usize::from(options.model.intercept));
        Ok(Fit { answer, rows: problem.weights.rows, covariance })
    })
}
