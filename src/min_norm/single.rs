//! Large, well-conditioned real data: a Gram matrix in single precision, whose error refinement removes.

use super::system::{Answer, Settings, unscaled};
use super::triangle::{SLOWEST_CONTRACTION, Triangle, shortest};
use crate::base::{Context, EPS, Result, Scalar};
use crate::factor::{
    DoubleDouble, Pass, RankTest, Refiner, Upper, arbitrary, clear_lower, factor_upper, rough_gram,
    solve_normal,
};
use crate::input::{Scaled, View, squared_norms};
use crate::kernels::{Mat, axpy, collect, norm, release_pages, squared_norm};

/// With fewer rows for each column, the sample would cost data that fails it over a tenth of its time.
const LEAST_LENGTH: usize = 12;
/// A pass takes about a tenth as long as the Gram matrix of so many columns.
const COLUMNS_FOR_A_PASS: usize = 200;
/// Up to this length, a probe has seldom met a null direction. A miss costs only time.
const VANISHED: f64 = 0.1;
const LEAST_ENTRIES: usize = 1 << 15;
/// With fewer columns, what results in double precision need in passes outweighs the gain.
const LEAST_COLUMNS: [usize; 2] = [12, 80];
const MOST_TARGETS: usize = 4;
/// A larger condition number takes more passes, which only a costly Gram matrix makes up for.
fn most_condition(columns: usize, spacing: f64) -> f64 {
    if spacing == EPS { (1.5 + columns as f64 / 100.0).min(8.0) } else { 8.0 }
}

/// Columns with such mean squares have products that neither overflow nor lose anything to underflow.
const SAFE_SQUARES: std::ops::Range<f64> = 1e-24..1e24;

/// `None` unless it suits the data. It leaves all refusals of `x` to the other routes.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let (is_wide, m, n) = (x.rows < x.cols, x.rows.max(x.cols), x.rows.min(x.cols));
    let suits = T::PARTS == 1
        && x.is_dense()
        && n >= LEAST_COLUMNS[usize::from(settings.spacing == EPS)]
        && m.saturating_mul(n) >= LEAST_ENTRIES
        && (1..=MOST_TARGETS).contains(&y.cols);
    if !suits {
        return Ok(None);
    }
    let a = if is_wide { x.adjoint() } else { x };
    let is_promising = match m / LEAST_LENGTH >= n {
        true => sample_is_well_conditioned(cx, a, settings.spacing)?,
        false => probe_vanishes(cx, a)?,
    };
    if !is_promising {
        return Ok(None);
    }

    let riding = if is_wide { View::nothing(m) } else { y };
    let mut all = rough_gram(cx, &[a, riding])?;
    let is_safe: Vec<bool> =
        (n..all.cols()).map(|t| SAFE_SQUARES.contains(&(all[(t, t)].re() / m as f64))).collect();
    let mut w =
        Mat::from_fn(n, riding.cols, |j, t| if is_safe[t] { all[(j, n + t)] } else { T::ZERO })?;
    all.truncate(n, n);
    let Some((triangle, norms)) = factor(cx, all, m)? else { return Ok(None) };
    let (r, quality, extra_precise) = (triangle.r(), triangle.quality, settings.extra_precise);
    let coarsening =
        a.offsets.iter().zip(&norms).map(|(offset, norm)| offset / norm).fold(0.0, f64::max);
    if quality.contraction(n) > SLOWEST_CONTRACTION
        || 1.1 * quality.condition
            > RankTest::most_condition(settings.rcond * coarsening.hypot(1.0))
    {
        return Ok(None);
    }
    let mut refiner =
        Refiner { a: &[a], norms: &norms, r: Upper::Square(r), quality, extra_precise };
    let y = Scaled::new("y", y).measured(cx)?;
    let (w, residual_norms, converged) = if is_wide {
        refiner.extra_precise &= settings.spacing == EPS;
        // All but the smallest entries of a result in single precision are then right to the last digit.
        let enough = if settings.spacing == EPS { 0.0 } else { 1e-5 * settings.spacing };
        let (w, defect, converged) = shortest(cx, &refiner, |_| 0, &y.raw.to_mat(cx)?, enough)?;
        (w, defect.column_norms(), converged)
    } else {
        if !y.units.scale.is_empty() {
            w.data_mut().fill(T::ZERO);
        }
        solve_normal(cx, r, w.view_mut())?;
        let found = refiner.least_squares_from_afar(cx, y.view(), w, settings.spacing)?;
        let (w, residual_norms) = unscaled(found.w, &found.rss, |_| 0, &y);
        (w, residual_norms, found.converged)
    };
    Ok(converged.then(|| Answer::new(w, residual_norms, n, quality.condition)))
}

fn sample_is_well_conditioned<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    spacing: f64,
) -> Result<bool> {
    let (n, rows) = (a.cols, a.cols + a.cols / 4 + 16);
    let parts = a.parts().unwrap_or([a, View::nothing(a.rows)]);
    let parts = parts[0].parts().unwrap_or(parts);
    let [Some(first), Some(second)] = parts.map(|part| part.data().sample(rows)) else {
        return Ok(false);
    };
    // Marchenko and Pastur: so few rows have a least singular value this much smaller.
    let shrinking = 1.0 - (n as f64 / rows as f64).sqrt();
    let Some((tried, _)) = factor(cx, rough_gram(cx, &[first, second])?, rows)? else {
        return Ok(false);
    };
    release_pages(tried.factor.into_vec());
    Ok(tried.quality.condition * shrinking <= most_condition(n, spacing))
}

/// For data too short for a sample. Conjugate gradients on `A v = 0` shrink an arbitrary `v` quickly,
/// unless some singular value is small. They get a tenth of the time that the Gram matrix would take.
pub(super) fn probe_vanishes<T: Scalar>(cx: Context<'_>, a: View<'_, T>) -> Result<bool> {
    let (n, passes) = (a.cols, (a.cols / COLUMNS_FOR_A_PASS).min(24));
    // Its part along any one direction starts at about 1. Independent entries would give this rate.
    let (first, rate) = (1.5 * (n as f64).sqrt(), (n as f64 / a.rows as f64).sqrt());
    if first * rate.powi(passes as i32) > VANISHED {
        return Ok(false);
    }
    let (norms, zero) = (squared_norms(cx, a)?, Mat::zeros(a.rows, 1)?);
    // `-A* A v` and `‖A v‖²`, for columns of unit norm.
    let image = |v: &[T]| {
        let unit = |j: usize, entry: T| entry.times(norms[j].sqrt().recip());
        let w = DoubleDouble::new(Mat::from_fn(n, 1, |j, _| unit(j, v[j]))?, false)?;
        let found = Pass { a: &[a], norms: &[], y: View::of(zero.view()), w: &w }.run(cx)?;
        collect((0..n).map(|j| unit(j, found.gradient.high[(j, 0)])))
            .map(|back| (back, found.rss[0]))
    };
    let mut v = collect((0..n).map(|j| T::real(arbitrary(j))))?;
    let mut gradient = image(&v)?.0;
    let mut direction = gradient.clone();
    for step in 1..=passes {
        let (before, (back, square)) = (squared_norm(&gradient), image(&direction)?);
        axpy(&mut v, T::real(before / square), &direction);
        axpy(&mut gradient, T::real(before / square), &back);
        let keep = squared_norm(&gradient) / before;
        direction.iter_mut().zip(&gradient).for_each(|(d, &g)| *d = d.times(keep) + g);
        let (size, due) = (norm(&v), first * (VANISHED / first).powf(step as f64 / passes as f64));
        if !(VANISHED..2.0 * due).contains(&size) {
            return Ok(size < VANISHED);
        }
    }
    Ok(false)
}

/// The triangle and the norms of the columns, from the rough Gram matrix of so many `rows`.
fn factor<T: Scalar>(
    cx: Context<'_>,
    mut gram: Mat<T>,
    rows: usize,
) -> Result<Option<(Triangle<T>, Vec<f64>)>> {
    let norms = collect((0..gram.cols()).map(|j| gram[(j, j)].re().sqrt()))?;
    let is_safe = norms.iter().all(|norm| SAFE_SQUARES.contains(&(norm * norm / rows as f64)));
    if !is_safe || !factor_upper(cx, &mut gram, 1e-5)? {
        return Ok(None);
    }
    clear_lower(&mut gram);
    let mut triangle = Triangle::new(cx, gram, &norms, true)?;
    triangle.quality.epsilon = f32::EPSILON.into();
    Ok(Some((triangle, norms)))
}
