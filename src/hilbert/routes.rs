//! The paper's three ways to `L⁺d`.

use faer::MatRef;

use super::Limits;
use super::discrepancy::Discrepancy;
use super::equation::{Answer, Equation};
use super::steps::{
    Fit, UNUSABLE, basis, coef, expand, faint, inner, picked, pursuit, times, unit_vectors,
};
use crate::base::StopReason::{Converged, MaxTerms, Tolerance};
use crate::base::{EPS, MinNormOptions, Options, Result, Scalar};
use crate::input::{Problem, View};
use crate::kernels::{Mat, axpy, norm};
use crate::regress;

/// Solves `B W₁ = y`, and then projects `W₁` on the rows of the first step's factor `U* B`.
pub(super) fn two_step<T: Scalar>(equation: &Equation<'_, T>) -> Result<Answer<T>> {
    let early = match equation.limits {
        Limits { tol: Some(tol), .. } => to_tolerance(equation, tol)?,
        Limits { max_terms: Some(_), .. } => to_max_terms(equation)?,
        _ => None,
    };
    early.map_or_else(|| equation.finish(equation.row_space()?), Ok)
}

/// Cuts the first step short, unless the rank comes first.
fn to_max_terms<T: Scalar>(equation: &Equation<'_, T>) -> Result<Option<Answer<T>>> {
    let (cx, first) = (equation.cx, equation.compressed(|b, y| equation.pursue(b, y, None))?);
    if first.stop_reason == Converged || !equation.rank_exceeds(first.support.len())? {
        return Ok(None);
    }
    let u = basis(cx, &first, equation.b)?;
    let (images, inside) =
        (times(cx, equation.b_star, u.view())?, inner(cx, u.view(), equation.y.view())?);
    // The projection of `W₁` is the least `z` with `U* B z = U* y`, which spares forming a large `W₁`.
    let problem = Problem::unweighted(View::of(images.view()).adjoint(), View::of(inside.view()));
    let projection = regress::run(cx, &problem, &MinNormOptions::new())?.answer.coef;
    let dual = times(cx, u.view(), expand(cx, images.view(), &projection)?.view())?;
    Ok(Some(Answer::new(projection, dual, u.cols(), MaxTerms)))
}

/// Takes the second step along the strongest singular directions, until it meets `tol`.
///
/// The columns that `y` picks mix weak directions of `B` with strong ones. The paper's projection
/// keeps that mixture, whose error hardly shows in the residual and does not fall with the noise.
fn to_tolerance<T: Scalar>(equation: &Equation<'_, T>, tol: f64) -> Result<Option<Answer<T>>> {
    let &Equation { cx, b, y, limits: Limits { cutoff, max_terms, .. }, .. } = equation;
    let first = equation.thin_range()?.is_none().then(|| equation.pursue(b, y, Some(tol)));
    let u = match first.transpose()?.filter(|first| first.stop_reason != Converged) {
        Some(first) => basis(cx, &first, b)?,
        // The whole range: it is thin, or the pursuit has run out of columns that are not faint.
        None if equation.row_space()?.path.stop().1 == Converged => return Ok(None),
        None => equation.row_space()?.duals.try_clone()?,
    };
    let rule = Discrepancy { tol, most: max_terms.unwrap_or(usize::MAX), cutoff };
    let (coordinates, dual, terms) = rule.solve(cx, b, y, u)?;
    let reason = match equation.meets_tol(&coordinates)? {
        true => Some(Tolerance),
        false => (Some(terms) == max_terms && equation.rank_exceeds(terms)?).then_some(MaxTerms),
    };
    Ok(reason.map(|reason| Answer::new(coordinates, dual, terms, reason)))
}

/// Solves `B B* W = y`, and returns `B* W`.
pub(super) fn one_step<T: Scalar>(equation: &Equation<'_, T>) -> Result<Answer<T>> {
    let &Equation { cx, b_star, limits: Limits { tol, max_terms, .. }, .. } = equation;
    if tol.is_some() || max_terms.is_some() {
        let fit =
            equation.compressed(|b, y| equation.pursue(times(cx, b, b_star)?.view(), y, tol))?;
        let (terms, dual) = (fit.support.len(), coef(&fit)?);
        let coordinates = times(cx, b_star, dual.view())?;
        let is_met = equation.meets_tol(&coordinates)?;
        if (is_met || Some(terms) == max_terms) && equation.rank_exceeds(terms)? {
            return Ok(Answer::new(
                coordinates,
                dual,
                terms,
                if is_met { Tolerance } else { MaxTerms },
            ));
        }
    }
    // Column `q` of `B B*` is `B h_q`. With the chosen `h_q` made orthonormal before `B` is applied,
    // the least-squares problem is the same and its condition number is not squared.
    equation.finish(&equation.path_through(b_star, None)?)
}

/// Pursues the projection of `d` over the kernels `K_q`, in the norm of `H_K`.
///
/// `L` is an isometry from the complement of its null space onto `H_K` that takes `h_q` to `K_q`. So
/// this is the pursuit of the projection's preimage over the `h_q`, which are the columns of `B*`.
pub(super) fn kernel<T: Scalar>(equation: &Equation<'_, T>) -> Result<Answer<T>> {
    let (cx, max_terms, projection) = (equation.cx, equation.limits.max_terms, two_step(equation)?);
    let target = &projection.coordinates;
    if norm(target.data()) == 0.0 {
        return Ok(projection);
    }
    let path = match &projection.path {
        None if equation.thin_range()?.is_some() => Some(&equation.row_space()?.path),
        path => path.as_ref(),
    };
    // Where a basis of the row space is at hand, the pursuit runs in its few coordinates.
    let rows = path.map(|path| Mat::adjoint_of(path.images.view())).transpose()?;
    let inside = path.map(|path| inner(cx, path.directions.view(), target.view())).transpose()?;
    let (x, y) =
        (rows.as_ref().map_or(equation.b_star, Mat::view), inside.as_ref().unwrap_or(target));
    let cut = |fit: &Fit<T>| {
        let basis = basis(cx, fit, x)?;
        let whole = path.map(|path| times(cx, path.directions.view(), basis.view())).transpose()?;
        first_within_tol(equation, fit, whole.unwrap_or(basis).view(), target)
    };
    let fit = equation.pursue(x, y, None)?;
    let (mut answer, error) = (cut(&fit)?, fit.residual_norm + EPS * norm(coef(&fit)?.data()));
    if answer.reason == Converged && error > 16.0 * EPS * norm(target.data()) {
        // Crowded kernels cancel, or hide the last directions. Well-separated ones are taken instead.
        let apart = equation.span(x, x)?.support;
        if max_terms.is_none_or(|most| apart.len() <= most) {
            // In coordinates of the row space, a direction that they miss is no rounding noise.
            let max_terms = if path.is_none() { Some(apart.len()) } else { max_terms };
            let faint = faint(x, UNUSABLE)?;
            let options =
                Options { max_terms, ..Options::new().include(&apart).exclude(&faint).rcond(0.0) };
            answer = cut(&pursuit(cx, x, y, options)?)?;
        }
    }
    let reason = if answer.reason == Converged { projection.reason } else { answer.reason };
    Ok(Answer { reason, path: projection.path.clone(), ..answer })
}

/// Cuts the pursuit of `target` over the columns of `B*` where `‖B z - y‖` meets the tolerance.
fn first_within_tol<T: Scalar>(
    equation: &Equation<'_, T>,
    fit: &Fit<T>,
    basis: MatRef<'_, T>,
    target: &Mat<T>,
) -> Result<Answer<T>> {
    let &Equation { cx, b, b_star, y, limits: Limits { tol, max_terms, .. }, .. } = equation;
    let (amounts, mut terms) = (inner(cx, basis, target.view())?, fit.support.len());
    let is_limited = fit.stop_reason == MaxTerms && Some(terms) == max_terms;
    let mut reason = if is_limited { MaxTerms } else { Converged };
    if let Some(tol) = tol {
        let (images, mut residual) = (times(cx, b, basis)?, y.try_clone()?);
        let within = (0..terms).find(|&l| {
            axpy(residual.data_mut(), -amounts[(l, 0)], images.col(l));
            norm(residual.data()) <= tol
        });
        (terms, reason) = within.map_or((terms, reason), |last| (last + 1, Tolerance));
    }
    let coordinates = times(cx, basis.subcols(0, terms), amounts.block(0..terms, 0..1))?;
    let chosen = &fit.support[..terms];
    let weights = expand(cx, picked(b_star, chosen)?.view(), &coordinates)?;
    let dual = times(cx, unit_vectors(y.rows(), chosen)?.view(), weights.view())?;
    Ok(Answer::new(coordinates, dual, terms, reason))
}
