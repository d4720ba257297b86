//! Minimum-norm least squares, `W = X⁺ Y`.
//!
//! [`ladder`] tries the factorisations, each of which has a file here. This one checks the options,
//! and picks the routes that a method stands for.

#[cfg(feature = "python")]
pub(crate) mod by_products;
#[cfg(feature = "python")]
pub(crate) mod discrepancy;
mod elimination;
mod ladder;
pub(crate) mod lstsq;
mod many_targets;
mod one_step;
pub(crate) mod pinv;
mod second_opinion;
mod single;
mod sparse;
mod split;
mod system;
#[cfg(test)]
mod tests;
mod triangle;
mod truncated;
mod two_step;

use ndarray::{Array2, ArrayView2};

use self::ladder::{Factorization, Route};
pub(crate) use self::system::Answer;
use self::system::{Settings, residual_norms};
use self::triangle::Triangle;
use crate::base::{
    Caveat, Context, Element, Error, Method, MinNormOptions, Options, Result, Scalar, not_negative,
};
use crate::factor::is_extra_precise;
use crate::input::{Matrix, Problem, Rounding, Scaled, Store, View};
use crate::kernels::Mat;

/// The result of [`min_norm`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MinNorm<T> {
    /// `X⁺ Y`.
    pub coef: Array2<T>,
    /// `‖y - X w‖` for each target.
    pub residual_norm: Vec<f64>,
    /// The rank of `X`, whatever `Y` is.
    pub rank: usize,
    /// Set where [`Method::OneStep`] has spoilt the answer: its relative distance from the true one,
    /// or the share of `‖y‖` by which its residual is larger.
    pub inaccuracy: Option<f64>,
    /// Set where the default `rcond` may not suit the data.
    pub caveat: Option<Caveat>,
}

/// The least-squares solution of smallest norm, for each column of `y`.
///
/// ```
/// use ndarray::array;
///
/// let x = array![[1.0f64, 1.0, 0.0], [0.0, 0.0, 2.0]];
/// let out = poafd::min_norm(&x, array![[4.0], [6.0]].view(), &poafd::MinNormOptions::new())?;
/// let error = out.coef - array![[2.0], [2.0], [3.0]];
/// assert!(error.iter().all(|error| error.abs() < 1e-15));
/// assert_eq!(out.rank, 2);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// A large sparse `x` is solved by iteration or a sparse factor. Where those leave its rank in doubt,
/// it gets a dense factor for its shorter side.
///
/// # Errors
/// For a wrong shape or option, an entry that is not finite, or a lack of memory.
pub fn min_norm<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView2<'_, E>,
    options: &MinNormOptions<'_>,
) -> Result<MinNorm<T>> {
    run(Context::pooled(options.cancel), x.into().0, Matrix::from(y).0, options)
        .map(Answer::into_public)
}

impl<T: Scalar> Answer<T> {
    pub fn into_public(self) -> MinNorm<T> {
        MinNorm {
            coef: self.coef.into_array(),
            residual_norm: self.residual_norms,
            rank: self.rank,
            inaccuracy: self.inaccuracy,
            caveat: self.caveat,
        }
    }
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    options: &MinNormOptions<'_>,
) -> Result<Answer<T>> {
    of_problem(cx, &Problem::new(x, y, &Options::new())?, options)
}

/// For a problem without weights or shifts. By default it also asks whether `rcond` suits the data.
pub(crate) fn of_problem<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &MinNormOptions<'_>,
) -> Result<Answer<T>> {
    not_negative("rcond", options.rcond)?;
    if let Store::Sparse(matrix) = problem.x.store {
        if options.stays_sparse || sparse::suits(&problem.x) && options.refine != Some(true) {
            let rcond = options.rcond.unwrap_or(problem.rounding.rcond());
            let found = sparse::solve(cx, matrix, problem.y, rcond, !options.stays_sparse)?;
            if let Some(found) = found.filter(|found| found.is_sure || options.stays_sparse) {
                return finite(found.answer);
            }
        }
        matrix.complete(cx)?;
    }
    let at = |rounding: Rounding| at_cutoff(cx, problem.x, problem.y, options, rounding.rcond());
    match options.rcond {
        Some(rcond) => at(Rounding::exactly(rcond)),
        None => second_opinion::on(cx, problem, at),
    }
}

fn at_cutoff<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    options: &MinNormOptions<'_>,
    rcond: f64,
) -> Result<Answer<T>> {
    let spacing = if options.is_narrowed { f32::EPSILON.into() } else { f64::EPSILON };
    let settings =
        Settings { spacing, ..Settings::new(rcond, is_extra_precise(options.refine, y.cols)) };
    let answer = match options.method {
        _ if x.rows == 0 || x.cols == 0 => {
            let coef = Mat::zeros(x.cols, y.cols)?;
            let residual_norms = residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &coef)?;
            Answer::new(coef, residual_norms, 0, 1.0)
        }
        Method::Auto => ladder::automatic(cx, x, y, settings)?,
        Method::TwoStep => by_two_steps(cx, x, y, settings)?,
        Method::OneStep => one_step::one_step(cx, x, y, settings)?,
    };
    finite(answer)
}

fn finite<T: Scalar>(answer: Answer<T>) -> Result<Answer<T>> {
    if answer.coef.data().iter().fold(true, |all, w| all & w.finite()) {
        Ok(answer)
    } else {
        Err(Error::Overflow)
    }
}

fn by_two_steps<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Answer<T>> {
    let found = ladder::climb(cx, x, y, &[Route::Pursuit], settings, |system, found| {
        // If `W₁` fits exactly, its projection can be refined against `X` itself, and not against `M`.
        if matches!(found, Factorization::Split(split, _) if system.is_wide() && split.support.len() == x.rows)
            && let Some(answer) = Triangle::by_qr(cx, system)?.solve(cx, system, settings)?
        {
            return Ok(Some(answer));
        }
        found.solve(cx, system, settings)
    })?;
    Ok(found.expect("a pursuit serves any matrix").0)
}
