//! Large, well-conditioned real data: a Gram matrix in single precision or in short integers,
//! whose error refinement removes.

use super::triangle::{SLOWEST_CONTRACTION, Triangle, shortest};
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::{Scaled, View, squared_norms};
use crate::kernels::{Mat, axpy, collect, has_quick_integers, norm, release_pages, squared_norm};
use crate::linalg::{
    DoubleDouble, Pass, Quality, RankTest, Refiner, Rough, Upper, arbitrary, clear_lower,
    factor_upper, rough_gram, solve_normal,
};
use crate::solver::system::{Answer, Settings, unscaled};

/// With fewer rows, the sample would cost data that fails it over a tenth of its time.
fn least_rows(columns: usize) -> usize {
    columns.saturating_mul(80).min(columns.saturating_mul(12).saturating_add(3600))
}

/// A pass takes about a tenth as long as the Gram matrix of so many columns.
const COLUMNS_FOR_A_PASS: usize = 200;
/// Up to this length, a probe has seldom met a null direction. A miss costs only time.
const VANISHED: f64 = 0.1;
const LEAST_ENTRIES: usize = 1 << 15;
/// With fewer columns, what results in double precision need in passes outweighs the gain.
const LEAST_COLUMNS: [usize; 2] = [12, 80];
/// From so many columns on, integers save more than their further passes cost, for one target.
const INTEGERS_FROM: [usize; 2] = [300, 1000];
/// Their bound has all rounding errors pointing one way. A pass mostly gains three or four digits.
const SLOWEST_OF_INTEGERS: f64 = 0.25;
const MOST_TARGETS: usize = 4;
/// A larger condition number takes more passes, which only a costly Gram matrix makes up for.
fn most_condition(columns: usize, spacing: f64) -> f64 {
    if spacing == EPS { (1.0 + columns as f64 / 100.0).min(8.0) } else { 8.0 }
}

/// Columns with such mean squares have products that neither overflow nor lose anything to underflow.
const SAFE_SQUARES: std::ops::Range<f64> = 1e-24..1e24;

/// `None` unless it suits the data. It leaves all refusals of `x` to the other routes.
pub(crate) fn solve<T: Scalar>(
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
    // With how far each can fall short, where the singular values are spread out.
    let (expected, margin) = match m >= least_rows(n) {
        true => (condition_of_sample(cx, a, most_condition(n, settings.spacing))?, 3.0),
        false => (condition_by_probe(cx, a)?, 1.5),
    };
    let Some(expected) = expected else { return Ok(None) };
    let least_columns = INTEGERS_FROM[usize::from(settings.spacing == EPS)] * (y.cols + 1) / 2;
    // Each further pass would round a shortest solution once more, which shows in double precision.
    let integers_serve = n >= least_columns
        && !(is_wide && settings.spacing == EPS)
        && has_quick_integers()
        && serves(quality_of(margin * expected, Rough::Integers), n);
    let rough = if integers_serve { Rough::Integers } else { Rough::Single };

    let riding = if is_wide { View::nothing(m) } else { y };
    let mut all = rough_gram(cx, &[a, riding], rough)?;
    let is_safe: Vec<bool> =
        (n..all.cols()).map(|t| SAFE_SQUARES.contains(&(all[(t, t)].re() / m as f64))).collect();
    let mut w =
        Mat::from_fn(n, riding.cols, |j, t| if is_safe[t] { all[(j, n + t)] } else { T::ZERO })?;
    all.truncate(n, n);
    let Some((triangle, norms)) = factor(cx, all, m, rough)? else { return Ok(None) };
    let (r, quality, extra_precise) = (triangle.r(), triangle.quality, settings.extra_precise);
    let coarsening =
        a.offsets.iter().zip(&norms).map(|(offset, norm)| offset / norm).fold(0.0, f64::max);
    if !serves(quality, n)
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
        let found = refiner.refine_from_low_precision(cx, y.view(), w, settings.spacing)?;
        let (w, residual_norms) = unscaled(found.w, &found.rss, |_| 0, &y);
        (w, residual_norms, found.converged)
    };
    Ok(converged.then(|| Answer::new(w, residual_norms, n, quality.condition)))
}

fn quality_of(condition: f64, rough: Rough) -> Quality {
    Quality { condition, from_gram: true, epsilon: f32::EPSILON.into(), rounding: rough.rounding() }
}

/// Whether refinement will converge, which also shows that the rounding has hidden no dependence.
fn serves(quality: Quality, n: usize) -> bool {
    quality.contraction(n)
        <= if quality.rounding > 0.0 { SLOWEST_OF_INTEGERS } else { SLOWEST_CONTRACTION }
}

/// What the whole is likely to have, unless that is above the `most`.
fn condition_of_sample<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
    most: f64,
) -> Result<Option<f64>> {
    let (n, rows) = (a.cols, a.cols + a.cols / 4 + 16);
    let parts = a.parts().unwrap_or([a, View::nothing(a.rows)]);
    let parts = parts[0].parts().unwrap_or(parts);
    let [Some(first), Some(second)] = parts.map(|part| part.data().sample(rows)) else {
        return Ok(None);
    };
    // Marchenko and Pastur: so few rows have a least singular value this much smaller.
    let shrinking = 1.0 - (n as f64 / rows as f64).sqrt();
    let gram = rough_gram(cx, &[first, second], Rough::Single)?;
    let Some((tried, _)) = factor(cx, gram, rows, Rough::Single)? else { return Ok(None) };
    let found = Some(tried.quality.condition * shrinking).filter(|&found| found <= most);
    Ok(found.inspect(|_| release_pages(tried.factor.into_vec())))
}

/// The same for data too short for a sample. Conjugate gradients on `A v = 0` shrink an arbitrary `v` quickly,
/// unless some singular value is small. They get a tenth of the time that the Gram matrix would take.
pub(crate) fn condition_by_probe<T: Scalar>(
    cx: Context<'_>,
    a: View<'_, T>,
) -> Result<Option<f64>> {
    let (n, passes) = (a.cols, (a.cols / COLUMNS_FOR_A_PASS).min(24));
    // Its part along any one direction starts at about 1. Independent entries would give this rate.
    let (first, rate) = (1.5 * (n as f64).sqrt(), (n as f64 / a.rows as f64).sqrt());
    if first * rate.powi(passes as i32) > VANISHED {
        return Ok(None);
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
            let rate = (size / first).powf(1.0 / step as f64);
            return Ok((size < VANISHED).then(|| 1.0 / (1.0 - rate)));
        }
    }
    Ok(None)
}

/// The triangle and the norms of the columns, from the rough Gram matrix of so many `rows`.
fn factor<T: Scalar>(
    cx: Context<'_>,
    mut gram: Mat<T>,
    rows: usize,
    rough: Rough,
) -> Result<Option<(Triangle<T>, Vec<f64>)>> {
    let norms = collect((0..gram.cols()).map(|j| gram[(j, j)].re().sqrt()))?;
    let is_safe = norms.iter().all(|norm| SAFE_SQUARES.contains(&(norm * norm / rows as f64)));
    if !is_safe || !factor_upper(cx, &mut gram, 1e-5)? {
        return Ok(None);
    }
    clear_lower(&mut gram);
    let mut triangle = Triangle::new(cx, gram, &norms, true)?;
    triangle.quality = quality_of(triangle.quality.condition, rough);
    Ok(Some((triangle, norms)))
}
