//! The singular values of a real bidiagonal matrix, by bisection.

use crate::base::{Context, EPS, Result, grain};
use crate::kernels::{vectorized, zeros};

/// `entries` alternate between the diagonal and the one above it. The largest value comes first.
pub(super) fn values(cx: Context<'_>, entries: &[f64]) -> Result<Vec<f64>> {
    let n = entries.len().div_ceil(2);
    let squares: Vec<f64> = entries.iter().map(|entry| entry * entry).collect();
    let mut values = zeros(n)?;
    cx.for_each((0..n, &mut values[..]), grain(64, 1000 * n), &|_, (ranks, values)| {
        for (first, values) in ranks.step_by(GROUP).zip(values.chunks_mut(GROUP)) {
            values.copy_from_slice(&bisect(&squares, first)[..values.len()]);
        }
        Ok(())
    })?;
    Ok(values)
}

/// Values that are bisected together, to fill the vector units.
const GROUP: usize = 16;

/// The singular values of ranks `first..first + GROUP`. They are the positive eigenvalues of the
/// tridiagonal matrix with a zero diagonal and the bidiagonal's entries beside it, so the signs of
/// its pivots count how many lie below a point.
fn bisect(squares: &[f64], first: usize) -> [f64; GROUP] {
    const MOST_HALVINGS: usize = 110;
    const LEAST_PIVOT: f64 = 1e-200;
    let bound = 2.0 * squares.iter().copied().fold(0.0, f64::max).sqrt();
    let (mut low, mut high) = ([0.0; GROUP], [bound; GROUP]);
    let wanted = (squares.len().div_ceil(2) - first).min(GROUP);
    vectorized(
        #[inline(always)]
        || {
            for _ in 0..MOST_HALVINGS {
                let middle: [f64; GROUP] = std::array::from_fn(|i| 0.5 * (low[i] + high[i]));
                let (mut pivot, mut above) = (middle.map(|x| -x), [0.0; GROUP]);
                for &square in squares {
                    for i in 0..GROUP {
                        let next = -middle[i] - square / pivot[i];
                        pivot[i] = if next.abs() < LEAST_PIVOT { LEAST_PIVOT } else { next };
                        above[i] += if pivot[i] > 0.0 { 1.0 } else { 0.0 };
                    }
                }
                for i in 0..GROUP {
                    *if above[i] > (first + i) as f64 { &mut low[i] } else { &mut high[i] } =
                        middle[i];
                }
                if (0..wanted).all(|i| {
                    high[i] - low[i] <= 0.5 * EPS * high[i] || middle[i] == 0.5 * (low[i] + high[i])
                }) {
                    break;
                }
            }
        },
    );
    low
}
