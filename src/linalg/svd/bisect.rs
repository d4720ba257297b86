//! The singular values of a real bidiagonal matrix, by bisection.
//!
//! They are the positive eigenvalues of the tridiagonal matrix with a zero diagonal and the
//! bidiagonal's entries beside it. As many lie above a point as its leading minors there change sign.
//! The minors need no division, and so measure four times as fast as the usual pivots.

use bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::{Simd, WithSimd};

use crate::base::{Arithmetic, Context, Result, exponent_of, grain, power_of_two};
use crate::kernels::{MOST_LANES, dispatch, largest, zeros};

/// With entries below 1/2, a value under this counts as zero.
const LEAST_VALUE: f64 = 1e-34;
/// Far smaller entries are raised to this. Two neighbouring minors then shrink by at most its square
/// in a step, and stay within range if they are scaled after every `STEPS`.
const LEAST_ENTRY: f64 = 1e-36;
const STEPS: usize = 4;
/// Registers of values that are bisected together, to hide the latency of a step.
const VECTORS: usize = 4;

/// `entries` alternate between the diagonal and the one above it. The largest value comes first.
pub(super) fn values(cx: Context<'_>, entries: &[f64]) -> Result<Vec<f64>> {
    // An entry between zeros is a singular value as it stands.
    let (mut exact, mut coupled) = (Vec::new(), Vec::new());
    for pair in entries.chunks(2) {
        match coupled.last().into_iter().chain(pair.get(1)).all(|&beside| beside == 0.0) {
            true => exact.push(pair[0]),
            false => coupled.extend_from_slice(pair),
        }
    }
    let entries = &coupled[..];
    let (n, exponent) = (entries.len().div_ceil(2), exponent_of(largest(entries)) + 2);
    let square = |entry: &f64| entry.ldexp(-exponent).max(LEAST_ENTRY).powi(2);
    let squares: Vec<f64> = entries.iter().map(square).collect();
    let mut values = zeros(n)?;
    let group = VECTORS * MOST_LANES;
    let mut groups: Vec<_> = values.chunks_mut(group).collect();
    cx.for_each(
        (0..groups.len(), &mut groups[..]),
        grain(1, 250 * group * n),
        &|_, (at, groups)| {
            for (k, values) in at.zip(groups) {
                dispatch(Bisection { squares: &squares, first: k * group, values });
            }
            Ok(())
        },
    )?;
    values.iter_mut().for_each(|value| *value = value.ldexp(exponent));
    values.extend(exact);
    values.sort_by(|a, b| b.total_cmp(a));
    Ok(values)
}

/// Finds the `values` from rank `first` on.
struct Bisection<'a> {
    squares: &'a [f64],
    first: usize,
    values: &'a mut [f64],
}

impl WithSimd for Bisection<'_> {
    type Output = ();
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let group = VECTORS * S::F64_LANES;
        for (k, values) in self.values.chunks_mut(group).enumerate() {
            let mut ranks = [simd.splat_f64s(0.0); VECTORS];
            let lanes: &mut [f64] = cast_slice_mut(&mut ranks);
            lanes.iter_mut().zip(self.first + k * group..).for_each(|(to, rank)| *to = rank as f64);
            // Positive numbers have the order of their bits, which are found from the highest on.
            let mut low = [simd.splat_f64s(power_of_two(-128)); VECTORS];
            for bit in (0..59).rev() {
                let mut points = low;
                for point in &mut points {
                    *point = cast(simd.add_u64s(cast(*point), simd.splat_u64s(1 << bit)));
                }
                let above = count_above(simd, self.squares, points);
                for v in 0..VECTORS {
                    let is_higher = simd.greater_than_f64s(above[v], ranks[v]);
                    low[v] = simd.select_f64s(is_higher, points[v], low[v]);
                }
            }
            for (value, &low) in values.iter_mut().zip(cast_slice::<_, f64>(&low)) {
                *value = if low < LEAST_VALUE { 0.0 } else { low };
            }
        }
    }
}

#[inline(always)]
fn count_above<S: Simd>(
    simd: S,
    squares: &[f64],
    points: [S::f64s; VECTORS],
) -> [S::f64s; VECTORS] {
    let (sign, half) = (simd.splat_f64s(-0.0), simd.splat_f64s(0.5));
    // Less the bits of a power of two, these are the bits of `2^500` over that.
    let scaling = simd.splat_u64s(power_of_two(500).to_bits() + 1.0f64.to_bits());
    let exponent = simd.splat_f64s(f64::INFINITY);
    let (mut before, mut minors) = ([simd.splat_f64s(1.0); VECTORS], points);
    let mut counts = [simd.splat_f64s(0.5 * squares.len() as f64); VECTORS];
    for run in squares.chunks(STEPS) {
        for v in 0..VECTORS {
            let size = simd
                .max_f64s(simd.and_f64s(before[v], exponent), simd.and_f64s(minors[v], exponent));
            let factor = cast(simd.sub_u64s(scaling, cast(size)));
            (before[v], minors[v]) =
                (simd.mul_f64s(before[v], factor), simd.mul_f64s(minors[v], factor));
        }
        for &square in run {
            for v in 0..VECTORS {
                let coupled = simd.mul_f64s(simd.splat_f64s(-square), before[v]);
                let next = simd.mul_add_e_f64s(points[v], minors[v], coupled);
                let change = simd.and_f64s(simd.xor_f64s(next, minors[v]), sign);
                counts[v] = simd.sub_f64s(counts[v], simd.or_f64s(change, half));
                (before[v], minors[v]) = (minors[v], next);
            }
        }
    }
    counts
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;
    use crate::kernels::simd::levels::at_each;
    use crate::linalg::arbitrary;

    fn values_of(entries: &[f64]) -> Vec<f64> {
        values(Context::SEQUENTIAL, entries).unwrap()
    }

    #[test]
    fn a_matrix_of_ones_has_the_values_of_a_string() {
        for n in [1, 2, 5, 33, 400] {
            at_each(|level| {
                for (k, found) in values_of(&vec![1.0; 2 * n - 1]).into_iter().enumerate() {
                    let exact = 2.0 * (PI * (2 * (n - k) - 1) as f64 / (4 * n + 2) as f64).sin();
                    assert!((found / exact - 1.0).abs() < 1e-13, "{k} of {n} at {level:?}");
                }
            });
        }
    }

    /// Their product is the determinant only if each is right relative to its own size.
    #[test]
    fn small_values_keep_their_digits() {
        for (seed, n) in (0..60).zip([2, 7, 40].into_iter().cycle()) {
            let entry = |k: usize| match arbitrary(seed << 16 | k).abs() {
                u if k % 2 == 1 && u < 0.1 => 0.0,
                u => (0.5 + u) * 1e-28f64.powf(k as f64 / (2 * n) as f64),
            };
            let entries: Vec<f64> = (0..2 * n - 1).map(entry).collect();
            let mut diagonal: Vec<f64> = entries.iter().copied().step_by(2).collect();
            diagonal.sort_by(|a, b| b.total_cmp(a));
            at_each(|level| {
                let found = values_of(&entries);
                let ratio: f64 = found.iter().zip(&diagonal).map(|(value, d)| value / d).product();
                assert!(found.len() == n && (ratio - 1.0).abs() < 1e-13, "{seed} at {level:?}");
            });
        }
    }

    #[test]
    fn zeros_split_the_matrix() {
        let found = values_of(&[3.0, 4.0, 0.0, 0.0, 7.0, 0.0, 0.0, 0.0, 0.5]);
        assert!((found[1] - 5.0).abs() < 2e-15);
        assert_eq!([found[0], found[2], found[3], found[4]], [7.0, 0.5, 0.0, 0.0]);
        assert_eq!(values_of(&[0.0; 5]), [0.0; 3]);
    }
}
