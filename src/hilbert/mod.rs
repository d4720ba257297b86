//! `L⁺d` for an integral operator, on the matrix `B` of `L` and the coordinates `y` of `d`.
//!
//! The package samples the user's functions, and scales both sides to entries of order one. The three
//! [`routes`] share what the [`equation`] knows of the range and the row space of `B`.

mod discrepancy;
mod equation;
mod path;
mod routes;
mod steps;

use faer::MatRef;

use self::equation::{Answer, Equation};
use crate::base::{Context, Result, Scalar, StopReason};
use crate::kernels::{Mat, norm};

/// A solution that was stopped early is examined once `‖B‖ ‖z‖ / ‖B z‖` is above this.
const SUSPECT_AMPLIFICATION: f64 = 100.0;

#[derive(Clone, Copy)]
pub(crate) enum Formulation {
    TwoStep,
    OneStep,
    Kernel,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Relative to `B`, a weaker direction cannot be told from its rounding.
    pub cutoff: f64,
    pub tol: Option<f64>,
    pub max_terms: Option<usize>,
}

pub(crate) struct Solved<T> {
    pub coordinates: Mat<T>,
    /// `B*` takes it to the coordinates.
    pub dual: Mat<T>,
    pub terms: usize,
    pub reason: StopReason,
    pub residual_norm: f64,
    /// Whether `d` seems to fail the existence criterion.
    pub blows_up: bool,
}

pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    b: MatRef<'_, T>,
    y: &Mat<T>,
    route: Formulation,
    limits: Limits,
) -> Result<Solved<T>> {
    let conjugated = (T::PARTS == 2).then(|| Mat::adjoint_of(b)).transpose()?;
    let b_star = conjugated.as_ref().map_or(b.transpose(), Mat::view);
    let equation = Equation::new(cx, [b, b_star], y, limits);
    let zero = |reason| -> Result<_> {
        Ok(Answer::new(Mat::zeros(b.ncols(), 1)?, Mat::zeros(b.nrows(), 1)?, 0, reason))
    };
    let size = norm(y.data());
    let answer = match route {
        _ if limits.tol.is_some_and(|tol| size <= tol) => zero(StopReason::Tolerance),
        _ if limits.max_terms == Some(0) => zero(StopReason::MaxTerms),
        _ if size == 0.0 || b.col_iter().all(|column| column.iter().all(|&b| b == T::ZERO)) => {
            zero(StopReason::Converged)
        }
        Formulation::TwoStep => routes::two_step(&equation),
        Formulation::OneStep => routes::one_step(&equation),
        Formulation::Kernel => routes::kernel(&equation),
    }?;
    let blows_up = blows_up(&equation, &answer)?;
    let Answer { coordinates, dual, terms, reason, .. } = answer;
    let residual_norm = equation.residual_norm(&coordinates)?;
    Ok(Solved { coordinates, dual, terms, reason, residual_norm, blows_up })
}

fn blows_up<T: Scalar>(equation: &Equation<'_, T>, answer: &Answer<T>) -> Result<bool> {
    let size = norm(answer.coordinates.data());
    if size == 0.0 {
        return Ok(false);
    }
    // Stopping early is the cure, so it is faulted only if it came too late.
    if answer.reason != StopReason::Converged {
        let image = norm(equation.image(&answer.coordinates)?.data());
        if equation.spectral_norm()? * size <= SUSPECT_AMPLIFICATION * image {
            return Ok(false);
        }
    }
    match &answer.path {
        Some(path) => path.blows_up(equation.cx),
        None => equation.row_space()?.path.blows_up(equation.cx),
    }
}
