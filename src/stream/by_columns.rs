//! Minimum norm for a matrix that other processes hold by columns.
//!
//! One pass gives `R` with `R* R = X X*`. With `P` the pseudo-inverse of `R`, `X* P` has orthonormal
//! columns, and the solution is `X* P P* Y`: the paper's one-step route, with a factor in the place
//! of the product, so that the condition number is not squared. A second pass forms it. Its residual
//! can still be larger than a QR solver's, and each further pass corrects that, as long as it helps.

use super::Accumulator;
use crate::base::{
    Caveat, Context, EPS, Error, MinNormOptions, Result, Scalar, exponent_of, power_of_two,
};
use crate::input::{Fitted, Problem, View};
use crate::kernels::{Mat, adjoint, axpy, largest, norm, plain, product};
use crate::regress;
use crate::solver::system::Answer;

const MOST_PASSES: usize = 10;
/// A relative error above this is reported.
const SPOILT: f64 = 1e-4;

/// Each method is a pass over `X`.
pub(crate) trait Panels<T>: Sync {
    /// Has seen the rows of `X*`, on request each scaled to about unit size.
    fn factor(&self, unit_columns: bool) -> Result<Accumulator<T>>;
    /// With `D = X* z / unit`: `coef + D`, then `X D` and `X (coef + D)`. An empty `coef` is zero.
    fn expand(&self, coef: Mat<T>, z: Mat<T>, unit: f64) -> Result<[Mat<T>; 3]>;
}

pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    panels: &impl Panels<T>,
    y: &Mat<T>,
    rcond: Option<f64>,
) -> Result<Answer<T>> {
    let m = y.rows();
    let invert = |unit_columns: bool, targets: usize| {
        let state = panels.factor(unit_columns)?.state()?.try_clone()?.shifted_if(false);
        let (problem, identity) = (state.problem(false), Mat::identity(m + 2)?);
        let options = MinNormOptions::new().rcond(rcond.unwrap_or(problem.rounding.rcond()));
        let b = View::of(identity.block(0..m + 2, 0..targets));
        let inverse =
            regress::run(cx, &Problem::unweighted(problem.x, b), &options.refine(false))?.answer;
        Ok::<_, Error>((problem.x.to_mat(cx)?, problem.x.epsilon, inverse))
    };
    let (r, epsilon, inverse) = invert(false, m + 2)?;
    let row_norms = column_norms(&r);
    let (coef, residual, error) = corrected(cx, panels, &row_norms, &inverse.coef, y)?;
    // Large columns can drown small ones in `R`, and the rank must not depend on their units.
    let rank = if inverse.rank < m { invert(true, 0)?.2.rank.max(inverse.rank) } else { m };
    // If the columns of `X` are centred, the rows of `R` add up to nothing.
    let sums: Vec<T> = (0..r.rows()).map(|i| (0..m).map(|j| r[(i, j)]).sum()).collect();
    let (mut x, size) = (View::of(r.view()), norm(&row_norms));
    x.epsilon = epsilon;
    let fitted = Fitted { x, constant: x, rows: m, condition: inverse.condition };
    let gain = norm(coef.data()) / norm(y.data()) * size / (coef.rows() as f64).sqrt();
    let hidden = fitted.rcond_for(norm(&sums) / size / (m as f64).sqrt(), gain * gain);
    let caveat = match hidden.filter(|_| rcond.is_none()) {
        _ if rank > inverse.rank => Some(Caveat::DrownedColumns { rank, fitted: inverse.rank }),
        Some(rcond) => Some(Caveat::CentredColumns { rcond }),
        None => (error > SPOILT).then_some(Caveat::IllConditioned { error }),
    };
    let Answer { condition, largest_value, route, .. } = inverse;
    let answer = Answer::new(coef, column_norms(&residual), rank, condition);
    Ok(Answer { caveat, largest_value, route, ..answer })
}

fn column_norms<T: Scalar>(mat: &Mat<T>) -> Vec<f64> {
    (0..mat.cols()).map(|j| norm(mat.col(j))).collect()
}

/// The solution, its residual, and an estimate of the largest relative error.
fn corrected<T: Scalar>(
    cx: Context<'_>,
    panels: &impl Panels<T>,
    row_norms: &[f64],
    inverse: &Mat<T>,
    y: &Mat<T>,
) -> Result<(Mat<T>, Mat<T>, f64)> {
    let (m, p) = (y.rows(), y.cols());
    let map = |of: &Mat<T>, entry: &dyn Fn(usize, T) -> T| {
        Mat::from_fn(of.rows(), of.cols(), |i, j| entry(i, of[(i, j)]))
    };
    let back = |inverse: &Mat<T>, b: &Mat<T>| product(cx, adjoint(inverse.view()), plain(b.view()));
    // `P P*` alone could overflow or underflow.
    let unit = power_of_two(exponent_of(largest(row_norms)));
    let scaled = map(inverse, &|_, entry| entry.times(unit))?;
    let sizes = |of: &Mat<T>| map(of, &|_, entry| T::real(entry.modulus()));
    let (mut coef, mut residual, mut step) = (Mat::zeros(0, p)?, y.try_clone()?, back(inverse, y)?);
    let (mut fitted, mut rounding, mut left) = (Mat::zeros(m, p)?, vec![0.0; p], f64::INFINITY);
    let level = EPS * (m as f64).sqrt();
    let share = |errors: &[f64], coef: &Mat<T>| {
        errors
            .iter()
            .zip(column_norms(coef))
            .map(|(error, size)| error / size.max(f64::MIN_POSITIVE))
            .fold(0.0, f64::max)
    };
    for _ in 0..MOST_PASSES {
        let z = product(cx, plain(scaled.view()), plain(step.view()))?;
        // Forming `X* z` errs also outside the row space, where no residual shows it.
        axpy(&mut rounding, EPS, &column_norms(&map(&z, &|i, z| z.times(row_norms[i] / unit))?));
        let change;
        [coef, change, fitted] = panels.expand(coef, z, unit)?;
        // Corrections for a fresh residual would chase its rounding errors, and amplify them.
        axpy(residual.data_mut(), -T::ONE, change.data());
        if !coef.data().iter().chain(residual.data()).all(|entry| entry.finite()) {
            return Err(Error::Overflow);
        }
        // The next change would have the norm of this step, part of which is the step's own noise.
        step = back(inverse, &residual)?;
        let mut lengths = column_norms(&step);
        axpy(&mut lengths, -level, &column_norms(&back(&sizes(inverse)?, &sizes(&residual)?)?));
        let previous = std::mem::replace(&mut left, share(&lengths, &coef));
        if left <= 4.0 * level || left > previous / 2.0 {
            break;
        }
    }
    let error = left.max(share(&rounding, &coef));
    Ok((coef, Mat::from_fn(m, p, |i, t| y[(i, t)] - fitted[(i, t)])?, error))
}
