//! Minimum-norm least squares, `W = X⁺ Y`.
//!
//! The automatic route tries the cheapest factorisation first, and lets each one show that it is
//! good enough: Cholesky on the Gram matrix of the shorter side, or elimination if `X` is square,
//! then QR. Each is taken at full rank if it can be, and else as the two-step route with pivots
//! chosen by norm.

mod full_rank;
pub(crate) mod lstsq;
mod one_step;
pub(crate) mod pinv;
mod split;
mod square;
mod truncated;
mod two_step;

use ndarray::{Array2, ArrayView2};

use self::full_rank::System;
use self::split::Pivoting;
use crate::context::Context;
use crate::data::rounding::{Fitted, Rounding};
use crate::data::units::Scaled;
use crate::data::view::View;
use crate::error::{Error, Result};
use crate::factor::refine::is_extra_precise;
use crate::factor::residual::{Pass, Wide};
use crate::kernels::mat::{Mat, collect};
use crate::matrix::Matrix;
use crate::options::{Method, MinNormOptions, Options, not_negative};
use crate::scalar::{Arithmetic, Element, Scalar};
use crate::solution::Caveat;
use crate::solve::problem::Problem;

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
/// A sparse `x` gets a dense factor for its shorter side.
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

pub(crate) struct Answer<T> {
    pub coef: Mat<T>,
    pub residual_norms: Vec<f64>,
    pub rank: usize,
    pub inaccuracy: Option<f64>,
    pub caveat: Option<Caveat>,
    /// Of the part of `X` that has been taken for independent.
    condition: f64,
}

impl<T: Scalar> Answer<T> {
    fn new(coef: Mat<T>, residual_norms: Vec<f64>, rank: usize, condition: f64) -> Self {
        Self { coef, residual_norms, rank, inaccuracy: None, caveat: None, condition }
    }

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

#[derive(Clone, Copy)]
struct Settings {
    rcond: f64,
    extra_precise: bool,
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
    let at = |rounding: Rounding| at_cutoff(cx, problem.x, problem.y, options, rounding.rcond());
    let mut answer = at(options.rcond.map_or(problem.rounding, Rounding::exactly))?;
    if options.rcond.is_some() {
        return Ok(answer);
    }
    if answer.rank < problem.x.cols.min(problem.weights.rows)
        && let Some(balanced) = problem.balanced(cx, None)?
    {
        let sure = rank(cx, &balanced, balanced.rounding.clear())?;
        if let Some(exact) = problem.taken_for_exact().filter(|_| answer.rank < sure) {
            let finer = at(exact.rounding)?;
            if finer.rank <= sure || finer.rank <= rank(cx, &balanced, balanced.rounding)? {
                answer = finer;
            }
        }
        answer.caveat = (answer.rank < sure).then_some(Caveat::HeavyRows);
    }
    let rcond = hidden_rounding(cx, problem, &answer)?;
    answer.caveat = answer.caveat.or(rcond.map(|rcond| Caveat::CentredColumns { rcond }));
    Ok(answer)
}

/// That of the weighted `X`.
fn rank<T: Scalar>(cx: Context<'_>, problem: &Problem<'_, T>, rounding: Rounding) -> Result<usize> {
    let (x, rcond) = (problem.x.weighted(&problem.weights.roots), rounding.rcond());
    // Only a matrix as stored can be turned. The rank of one that is turned ignores its rows' sizes.
    let copy = (x.rows < x.cols && x.is_dense()).then(|| x.to_mat(cx)).transpose()?;
    let x = copy
        .as_ref()
        .map_or(if x.rows < x.cols { problem.x } else { x }, |copy| View::of(copy.view()));
    let nothing = View::ones(x.rows).subcols(0..0);
    Ok(automatic(cx, x, nothing, Settings { rcond, extra_precise: false })?.rank)
}

fn hidden_rounding<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    Answer { coef, condition, .. }: &Answer<T>,
) -> Result<Option<f64>> {
    let Problem { x, constant, .. } = *problem;
    let fitted = Fitted { x, constant, rows: problem.weights.rows, condition: *condition };
    if !fitted.is_suspect() {
        return Ok(None);
    }
    let (x, y) = (Scaled::new("X", x).measured(cx)?, Scaled::new("y", problem.y).measured(cx)?);
    let size = |j: usize, t: usize| {
        let scaled = coef[(j, t)].modulus().ldexp(y.units.exponent(t) - x.units.exponent(j));
        scaled * (x.norms2[j] / y.norms2[t]).sqrt()
    };
    let largest = |j| (0..coef.cols()).map(|t| size(j, t)).fold(0.0, f64::max);
    let sizes = collect((0..coef.rows()).map(largest))?;
    Fitted { x: x.view(), ..fitted }.hidden_rounding(cx, &sizes, |_| T::ZERO)
}

fn at_cutoff<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    options: &MinNormOptions<'_>,
    rcond: f64,
) -> Result<Answer<T>> {
    let settings = Settings { rcond, extra_precise: is_extra_precise(options.refine, y.cols) };
    let answer = match options.method {
        _ if x.rows == 0 || x.cols == 0 => {
            let coef = Mat::zeros(x.cols, y.cols)?;
            let residual_norms = residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &coef)?;
            Answer::new(coef, residual_norms, 0, 1.0)
        }
        Method::Auto => automatic(cx, x, y, settings)?,
        Method::TwoStep => {
            two_step::two_step(cx, &System::measure(cx, x, y)?, None, Pivoting::ByGain, settings)?
        }
        Method::OneStep => one_step::one_step(cx, x, y, settings)?,
    };
    if answer.coef.data().iter().fold(true, |all, w| all & w.finite()) {
        Ok(answer)
    } else {
        Err(Error::Overflow)
    }
}

fn automatic<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Answer<T>> {
    let (answer, system, gram) = if square::suits(x, settings) {
        let system = System::measure(cx, x, y)?;
        (square::solve(cx, &system, settings)?, system, None)
    } else {
        let (system, cholesky, gram) = System::survey(cx, x, y)?;
        (system.solve(cx, cholesky.as_ref(), settings)?, system, gram)
    };
    if let Some(answer) = answer {
        return Ok(answer);
    }
    if let Some(answer) = two_step::by_gram(cx, &system, gram, settings)? {
        return Ok(answer);
    }
    let qr = system.qr(cx)?;
    match system.solve(cx, Some(&qr), settings)? {
        Some(answer) => Ok(answer),
        None => two_step::two_step(cx, &system, Some(qr), Pivoting::ByNorm, settings),
    }
}

/// `‖y - X w‖` for each target, from the data.
fn residual_norms<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: &Scaled<'_, T>,
    w: &Mat<T>,
) -> Result<Vec<f64>> {
    let w = Wide::new(
        Mat::from_fn(w.rows(), w.cols(), |j, t| w[(j, t)].ldexp(y.units.exponent(t)))?,
        false,
    )?;
    let rss = Pass { a: &[x], norms: &[], y: y.view(), w: &w }.run(cx)?.rss;
    Ok(rss.iter().enumerate().map(|(t, rss)| rss.sqrt().ldexp(-y.units.exponent(t))).collect())
}
