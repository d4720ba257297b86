//! Whether the default `rcond` suits the data: heavy rows want less, and centred columns more.

use super::ladder::automatic;
use super::system::{Answer, Settings};
use crate::base::{Arithmetic, Caveat, Context, Result, Scalar};
use crate::input::{Fitted, Problem, Rounding, Scaled, View};
use crate::kernels::collect;

/// The answer `at` the problem's own rounding, or at a finer one where heavy rows call for that.
pub(super) fn on<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    at: impl Fn(Rounding) -> Result<Answer<T>>,
) -> Result<Answer<T>> {
    let mut answer = at(problem.rounding)?;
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
    Ok(automatic(cx, x, View::nothing(x.rows), Settings::new(rcond, false))?.rank)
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
        scaled * (x.squared_norms[j] / y.squared_norms[t]).sqrt()
    };
    let largest = |j| (0..coef.cols()).map(|t| size(j, t)).fold(0.0, f64::max);
    let sizes = collect((0..coef.rows()).map(largest))?;
    Fitted { x: x.view(), ..fitted }.hidden_rounding(cx, &sizes, |_| T::ZERO)
}
