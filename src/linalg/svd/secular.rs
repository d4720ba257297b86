//! The SVD of a diagonal matrix whose first row is replaced by a full one, `z`.
//!
//! Its singular values are the roots of `1 + Σ zⱼ² / (dⱼ² - σ²)`. Following Gu and Eisenstat (1995),
//! the vectors are those of the nearby `z` for which the computed roots are exact, and so are
//! orthogonal however close the roots lie.

use faer::MatMut;
use faer::reborrow::ReborrowMut;

use super::Svd;
use crate::base::{Context, EPS, Result, grain};
use crate::kernels::{Mat, column_mut, squared_norm, vectorized, zeros};

/// Interpolation takes about four steps. This many let bisection alone finish the job.
const MOST_STEPS: usize = 600;

/// `d` starts with zero and ascends strictly, no entry of `z` is zero, and all are at most about 1.
pub(super) fn decompose(cx: Context<'_>, d: &[f64], z: &[f64]) -> Result<Svd<f64>> {
    let n = d.len();
    // Entry (j, i) of `v` is at first dⱼ² - σᵢ².
    let (mut u, mut values, mut v) = (Mat::zeros(n, n)?, zeros(n)?, Mat::zeros(n, n)?);
    let roots = (0..n, (&mut values[..], v.view_mut().transpose_mut()));
    cx.for_each(roots, grain(32, 64 * n), &|_, (ranks, (values, mut gaps))| {
        for (k, i) in ranks.enumerate() {
            values[k] = root(d, z, i, column_mut(gaps.rb_mut().transpose_mut(), k));
        }
        Ok(())
    })?;
    let exact = exact_row(d, z, &v);
    let fill = |_: Context<'_>, (mut u, mut v): (MatMut<'_, f64>, MatMut<'_, f64>)| {
        for i in 0..u.nrows() {
            let u = column_mut(u.rb_mut().transpose_mut(), i);
            let v = column_mut(v.rb_mut().transpose_mut(), i);
            for (((u, v), z), d) in u.iter_mut().zip(&mut *v).zip(&exact).zip(d) {
                *v = z / *v;
                *u = d * *v;
            }
            u[0] = -1.0;
            for vector in [u, v] {
                let inverse = 1.0 / squared_norm(vector).sqrt();
                vector.iter_mut().for_each(|entry| *entry *= inverse);
            }
        }
        Ok(())
    };
    cx.for_each(
        (u.view_mut().transpose_mut(), v.view_mut().transpose_mut()),
        grain(64, 16 * n),
        &fill,
    )?;
    Ok(Svd { u, values, v })
}

/// The `z` whose roots have exactly these `gaps`, by Löwner's formula.
fn exact_row(d: &[f64], z: &[f64], gaps: &Mat<f64>) -> Vec<f64> {
    let n = d.len();
    let mut squares = gaps.col(n - 1).to_vec();
    vectorized(
        #[inline(always)]
        || {
            for i in 0..n - 1 {
                // Each root is paired with the pole beside it, so that no product overflows.
                for (rows, pole) in [(0..i + 1, d[i + 1]), (i + 1..n, d[i])] {
                    let factors = gaps.col(i)[rows.clone()].iter().zip(&d[rows.clone()]);
                    for (square, (gap, d)) in squares[rows].iter_mut().zip(factors) {
                        *square *= gap / ((d - pole) * (d + pole));
                    }
                }
            }
        },
    );
    squares.iter().zip(z).map(|(square, &z)| square.abs().sqrt().copysign(z)).collect()
}

/// The root `σ` above `d[i]`, with `dⱼ² - σ²` in `gaps`. It is sought as an offset from the nearer
/// pole, which keeps the digits of those differences.
fn root(d: &[f64], z: &[f64], i: usize, gaps: &mut [f64]) -> f64 {
    let start_at = |pole: f64, gaps: &mut [f64]| {
        gaps.iter_mut().zip(d).for_each(|(gap, d)| *gap = (d - pole) * (d + pole));
    };
    let sums = |gaps: &[f64], offset: f64| {
        (terms(&z[..=i], &gaps[..=i], offset), terms(&z[i + 1..], &gaps[i + 1..], offset))
    };
    let (mut origin, is_last) = (i, i + 1 == d.len());
    start_at(d[i], gaps);
    let mut offset = if is_last { squared_norm(z) } else { gaps[i + 1] / 2.0 };
    let (mut below, mut above) = sums(gaps, offset);
    if !is_last && 1.0 + below.0 + above.0 < 0.0 {
        (origin, offset) = (i + 1, -offset);
        start_at(d[origin], gaps);
    }
    let (mut low, mut high) = (offset.min(0.0), offset.max(0.0));
    for _ in 0..MOST_STEPS {
        let value = 1.0 + below.0 + above.0;
        if value.abs() <= EPS * (1.0 + above.0 - below.0) {
            break;
        }
        *if value < 0.0 { &mut low } else { &mut high } = offset;
        // Each side's sum is replaced by a constant and its nearest pole, with the same slope.
        let (left, right) = (gaps[i] - offset, gaps.get(i + 1).map_or(0.0, |gap| gap - offset));
        let constant = value - left * below.1 - right * above.1;
        let weights = (left * (left * below.1), right * (right * above.1));
        let guess = match origin == i {
            _ if is_last => weights.0 / constant,
            true => between_poles(constant, weights.0, weights.1, gaps[i + 1]),
            false => between_poles(constant, weights.1, weights.0, gaps[i]),
        };
        let next = if low < guess && guess < high { guess } else { 0.5 * (low + high) };
        if (guess - offset).abs().min(high - low) <= 2.0 * EPS * offset.abs() {
            break;
        }
        offset = next;
        (below, above) = sums(gaps, offset);
    }
    gaps.iter_mut().for_each(|gap| *gap -= offset);
    (d[origin] * d[origin] + offset).sqrt()
}

/// The root between zero and `pole` of `constant - near / x + far / (pole - x)`.
fn between_poles(constant: f64, near: f64, far: f64, pole: f64) -> f64 {
    let middle = constant * pole + near + far;
    let radical = ((constant * pole - near + far).powi(2) + 4.0 * near * far).sqrt();
    match middle > 0.0 {
        true => 2.0 * near * pole / (middle + radical),
        false => (middle - radical) / (2.0 * constant),
    }
}

/// `Σ zⱼ² / (gapsⱼ - offset)`, and its derivative.
#[inline(always)]
fn terms(z: &[f64], gaps: &[f64], offset: f64) -> (f64, f64) {
    const LANES: usize = 8;
    let ((z, z_tail), (gaps, gaps_tail)) = (z.as_chunks::<LANES>(), gaps.as_chunks::<LANES>());
    let add = |(sum, slope): (f64, f64), (z, gap): (&f64, &f64)| {
        let ratio = z / (gap - offset);
        (sum + z * ratio, slope + ratio * ratio)
    };
    let tail = z_tail.iter().zip(gaps_tail).fold((0.0, 0.0), add);
    if z.is_empty() {
        return tail;
    }
    vectorized(
        #[inline(always)]
        || {
            let (mut sums, mut slopes) = ([0.0; LANES], [0.0; LANES]);
            for (z, gaps) in z.iter().zip(gaps) {
                for k in 0..LANES {
                    (sums[k], slopes[k]) = add((sums[k], slopes[k]), (&z[k], &gaps[k]));
                }
            }
            (tail.0 + sums.iter().sum::<f64>(), tail.1 + slopes.iter().sum::<f64>())
        },
    )
}
