//! The SVD of a small real bidiagonal matrix, by the implicit QR iteration of Golub and Kahan.
//!
//! At these sizes it measures three times as fast as dividing further.

use crate::base::{Arithmetic, EPS, exponent_of};
use crate::kernels::{largest, vectorized};

pub(super) const MOST_ROWS: usize = SIDE - 1;
const SIDE: usize = 24;
/// Beside a largest entry between 1 and 2.
const NEGLIGIBLE: f64 = EPS / 2.0;
/// Each value takes about two.
const MOST_SWEEPS: usize = 30 * SIDE;

type Columns = [[f64; SIDE]; SIDE];

/// `u B v*` stays the same while `B` turns diagonal.
pub(super) struct Small {
    pub u: Columns,
    pub diagonal: [f64; SIDE],
    above: [f64; SIDE],
    pub v: Columns,
}

impl Small {
    /// Of `n` rows and `n + 1` columns, whose `entries` alternate between the diagonal and the one above.
    /// `None` if the iteration does not end.
    pub fn of(entries: &[f64]) -> Option<Self> {
        let (n, exponent) = (entries.len() / 2, exponent_of(largest(entries)));
        let scaled = |at: usize| entries.get(at).map_or(0.0, |entry| entry.ldexp(-exponent));
        let identity = std::array::from_fn(|j| std::array::from_fn(|i| f64::from(i == j)));
        let mut small = Self {
            u: identity,
            diagonal: std::array::from_fn(|k| scaled(2 * k)),
            above: std::array::from_fn(|k| scaled(2 * k + 1)),
            v: identity,
        };
        vectorized(
            #[inline(always)]
            || small.diagonalize(n),
        )?;
        for (value, u) in small.diagonal.iter_mut().zip(&mut small.u) {
            *u = u.map(|entry| entry * value.signum());
            *value = value.abs().ldexp(exponent);
        }
        Some(small)
    }

    #[inline(always)]
    fn diagonalize(&mut self, n: usize) -> Option<()> {
        self.clear_column(0, n);
        for _ in 0..MOST_SWEEPS {
            let is_coupled = |k: &usize| self.above[k - 1].abs() > NEGLIGIBLE;
            let Some(last) = (1..n).rfind(is_coupled) else { return Some(()) };
            let first = (1..last).rfind(|k| !is_coupled(k)).unwrap_or(0);
            match (first..=last).find(|&k| self.diagonal[k].abs() <= NEGLIGIBLE) {
                Some(k) if k == last => self.clear_column(first, last),
                Some(k) => self.clear_row(k, last),
                None => self.sweep(first, last),
            }
        }
        None
    }

    /// Empties column `last`, whose diagonal entry is negligible, into those from `first` on.
    #[inline(always)]
    fn clear_column(&mut self, first: usize, last: usize) {
        self.diagonal[last] = 0.0;
        let (mut sin, mut cos) = (-1.0, 0.0);
        for k in (first..last).rev() {
            let bulge = -sin * self.above[k];
            self.above[k] *= cos;
            (cos, sin, self.diagonal[k]) = rotate(&mut self.v, [k, last], self.diagonal[k], bulge);
        }
    }

    /// The same for row `first`, and those up to `last`.
    #[inline(always)]
    fn clear_row(&mut self, first: usize, last: usize) {
        self.diagonal[first] = 0.0;
        let (mut sin, mut cos) = (-1.0, 0.0);
        for k in first + 1..=last {
            let bulge = -sin * self.above[k - 1];
            self.above[k - 1] *= cos;
            (cos, sin, self.diagonal[k]) = rotate(&mut self.u, [k, first], self.diagonal[k], bulge);
        }
    }

    /// One QR step on `B* B`, with Wilkinson's shift.
    #[inline(always)]
    fn sweep(&mut self, first: usize, last: usize) {
        let Self { u, diagonal: d, above: e, v } = self;
        let square = |k: usize| d[k] * d[k] + if k > first { e[k - 1] * e[k - 1] } else { 0.0 };
        let (half, off) = ((square(last - 1) - square(last)) / 2.0, d[last - 1] * e[last - 1]);
        let shift =
            square(last) - off * off / (half + (half * half + off * off).sqrt().copysign(half));
        let (mut kept, mut bulge) = (square(first) - shift, d[first] * e[first]);
        for k in first..last {
            let (cos, sin, length) = rotate(v, [k, k + 1], kept, bulge);
            if k > first {
                e[k - 1] = length;
            }
            (kept, e[k]) = (cos * d[k] + sin * e[k], cos * e[k] - sin * d[k]);
            (bulge, d[k + 1]) = (sin * d[k + 1], cos * d[k + 1]);
            let (cos, sin, length) = rotate(u, [k, k + 1], kept, bulge);
            d[k] = length;
            (kept, d[k + 1]) = (cos * e[k] + sin * d[k + 1], cos * d[k + 1] - sin * e[k]);
            if k + 1 < last {
                (bulge, e[k + 1]) = (sin * e[k + 1], cos * e[k + 1]);
            }
        }
        e[last - 1] = kept;
    }
}

/// Applies to two `columns` the rotation that clears `bulge` into `kept`. Returns its cosine, its sine
/// and the new `kept`.
#[inline(always)]
fn rotate(columns: &mut Columns, [a, b]: [usize; 2], kept: f64, bulge: f64) -> (f64, f64, f64) {
    if bulge.abs() < 1e-100 {
        return (1.0, 0.0, kept);
    }
    let length = (kept * kept + bulge * bulge).sqrt();
    let (cos, sin, x, y) = (kept / length, bulge / length, columns[a], columns[b]);
    for i in 0..SIDE {
        (columns[a][i], columns[b][i]) = (cos * x[i] + sin * y[i], cos * y[i] - sin * x[i]);
    }
    (cos, sin, length)
}
