//! Long, well-conditioned real data whose results are rounded to single precision: a Gram matrix in single precision, whose error mixed-precision
//! refinement removes.

use super::triangle::{SLOWEST_CONTRACTION, Triangle, shortest};
use crate::base::{Context, Result, Scalar};
use crate::input::{Scaled, View};
use crate::kernels::{Mat, collect, release_pages};
use crate::linalg::{Refiner, Upper, clear_lower, factor_upper, single_gram, solve_normal};
use crate::solver::system::{Answer, Settings, System};

/// Columns with such mean squares have products that neither overflow nor lose anything to underflow.
const SAFE_SQUARES: std::ops::Range<f64> = 1e-24..1e24;

/// A larger condition number takes more passes than the Gram matrix saves.
const MOST_CONDITION: f64 = 8.0;

/// `None` unless the data is well enough conditioned. It leaves all refusals of `x` to the other routes.
/// The norms and the correlations of the system have only single precision.
pub(crate) fn factorize<'a, T: Scalar>(
    cx: Context<'_>,
    x: View<'a, T>,
    y: View<'a, T>,
    settings: Settings,
) -> Result<Option<(System<'a, T>, Triangle<T>)>> {
    let mut a = System::long_side(x);
    let (m, n) = (a.raw.rows, a.raw.cols);
    if !sample_passes(cx, a.raw)? {
        return Ok(None);
    }
    let riding = if x.rows < x.cols { View::nothing(m) } else { y };
    let mut all = single_gram(cx, &[a.raw, riding])?;
    let is_safe = |t: usize| SAFE_SQUARES.contains(&(all[(t, t)].re() / m as f64));
    let has_safe_targets = (n..all.cols()).all(is_safe);
    let correlations = Mat::copy_of(all.block(0..n, n..all.cols()))?;
    all.truncate(n, n);
    a.squared_norms = collect((0..n).map(|j| all[(j, j)].re()))?;
    let Some(triangle) = factor(cx, all, m)? else { return Ok(None) };
    let y = Scaled::new("y", y).measured(cx)?;
    let correlations = (has_safe_targets && y.units.scale.is_empty()).then_some(correlations);
    let (system, quality) = (System { x, a, y, correlations, has_ridden: true }, triangle.quality);
    // That refinement will converge also shows that the rounding has hidden no dependence.
    let serves = quality.contraction(n) <= SLOWEST_CONTRACTION
        && 1.1 * quality.condition <= system.most_condition(settings.rcond);
    Ok(serves.then_some((system, triangle)))
}

/// `None` unless refinement converges.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    triangle: &Triangle<T>,
    system: &System<'_, T>,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let (System { a, y, .. }, r, quality) = (system, triangle.r(), triangle.quality);
    let (norms, extra_precise) = (a.norms(), settings.extra_precise);
    let mut refiner =
        Refiner { a: &[a.raw], norms: &norms, r: Upper::Square(r), quality, extra_precise };
    if system.is_wide() {
        refiner.extra_precise = false;
        // All but the smallest entries of a result in single precision are then right to the last digit.
        let enough = 1e-5 * settings.spacing;
        let (w, defect, converged) = shortest(cx, &refiner, |_| 0, &y.raw.to_mat(cx)?, enough)?;
        let answer = Answer::new(w, defect.column_norms()?, norms.len(), quality.condition);
        return Ok(converged.then_some(answer));
    }
    let start = system.correlations.as_ref().map(Mat::try_clone);
    let mut w = start.unwrap_or_else(|| Mat::zeros(norms.len(), y.raw.cols))?;
    solve_normal(cx, r, w.view_mut())?;
    let found = refiner.refine_from_low_precision(cx, y.view(), w, settings.spacing)?;
    Ok(system.answer(found, quality.condition))
}

/// Whether a sample of the rows suggests a small enough condition number.
fn sample_passes<T: Scalar>(cx: Context<'_>, a: View<'_, T>) -> Result<bool> {
    let (n, rows) = (a.cols, a.cols + a.cols / 4 + 16);
    let parts = a.parts().unwrap_or([a, View::nothing(a.rows)]);
    let parts = parts[0].parts().unwrap_or(parts);
    let [Some(first), Some(second)] = parts.map(|part| part.data().sample(rows)) else {
        return Ok(false);
    };
    // Marchenko and Pastur: so few rows have a least singular value this much smaller.
    let shrinking = 1.0 - (n as f64 / rows as f64).sqrt();
    let tried = factor(cx, single_gram(cx, &[first, second])?, rows)?;
    let passed = tried.filter(|tried| tried.quality.condition * shrinking <= MOST_CONDITION);
    Ok(passed.map(|tried| release_pages(tried.factor.into_vec())).is_some())
}

/// From the Gram matrix of so many `rows`.
fn factor<T: Scalar>(
    cx: Context<'_>,
    mut gram: Mat<T>,
    rows: usize,
) -> Result<Option<Triangle<T>>> {
    let norms = collect((0..gram.cols()).map(|j| gram[(j, j)].re().sqrt()))?;
    let is_safe = norms.iter().all(|norm| SAFE_SQUARES.contains(&(norm * norm / rows as f64)));
    if !is_safe || !factor_upper(cx, &mut gram, 1e-5)? {
        return Ok(None);
    }
    clear_lower(&mut gram);
    let mut triangle = Triangle::new(cx, gram, &norms, true)?;
    triangle.quality.epsilon = f32::EPSILON.into();
    Ok(Some(triangle))
}
