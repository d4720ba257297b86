//! How coarsely the data is known, which decides what counts as dependent.

use super::products::pass;
use super::view::View;
use crate::base::{Context, EPS, Result, Scalar};
use crate::kernels::squared_norm;

/// Shares of a column's norm by which it may be off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rounding {
    /// Of the norm as stored: its own rounding, and that of the factorisation.
    pub stored: f64,
    /// Of the norm after any shift: what an accumulator or a scaler has added.
    pub shifted: f64,
}

impl Rounding {
    pub fn exactly(rcond: f64) -> Self {
        Self { stored: rcond, shifted: 0.0 }
    }

    pub fn rcond(self) -> f64 {
        self.stored + self.shifted
    }

    /// A column that passes the rank test at this level is independent beyond doubt.
    pub fn clear(self) -> Self {
        Self { shifted: self.rcond().sqrt(), ..self }
    }
}

/// The default `rcond` for a matrix with `short_side` rows or columns, whose entries are stored
/// with spacing `epsilon`. It covers their rounding and that of the factorisation, with a margin.
pub(crate) fn default_rcond(epsilon: f64, short_side: usize) -> f64 {
    let root = (short_side as f64).sqrt();
    (epsilon * (4.0 + root / 4.0)).max(EPS * (12.0 + 1.5 * root))
}

/// The rounding that centring can leave in a column: that of a mean which was a million times its
/// spread, or a thousand times in single precision. NIST's Filip, at 6e-10, is still clear of it.
pub(crate) fn left_by_centring(epsilon: f64) -> f64 {
    if epsilon > EPS { 5e-5 } else { 1e-10 }
}

/// Coefficients of unit columns that are this many times the target cancel each other.
const CANCELLING: f64 = 10.0;
/// The mean that centring has left in a column shows its rounding, to about this factor.
const MEAN_MARGIN: f64 = 4.0;

/// A centred column has a mean below this share of its size. One that is merely drawn around zero
/// misses that by about `1 / √m`.
fn largest_mean(epsilon: f64, rows: usize) -> f64 {
    epsilon.sqrt().min(0.01 / (rows as f64).sqrt())
}

/// From this condition number on, a fit may rest on the rounding that centring has left.
pub(crate) fn suspect_condition(epsilon: f64, rows: usize) -> f64 {
    1.0 / left_by_centring(epsilon).max(MEAN_MARGIN * largest_mean(epsilon, rows))
}

/// The columns of a fit, beside the column of ones.
pub(crate) struct Fitted<'a, T> {
    pub x: View<'a, T>,
    pub constant: View<'a, T>,
    /// How many rows they stand for.
    pub rows: usize,
    /// Of the part that has been taken for independent.
    pub condition: f64,
}

impl<T: Scalar> Fitted<'_, T> {
    fn largest_mean(&self) -> f64 {
        largest_mean(self.x.epsilon, self.rows)
    }

    /// Whether [`Self::hidden_rounding`] could find anything.
    pub fn is_suspect(&self) -> bool {
        self.condition >= suspect_condition(self.x.epsilon, self.rows)
    }

    /// Subtracting a large mean leaves the rounding of the large numbers in small ones, where it
    /// passes for rank. This is the `rcond` that keeps it out, if the fit rests on centred columns
    /// that are dependent to within that much. `sizes` are the coefficients for columns and a target
    /// of unit norm, and `shift` is what has been subtracted from a column of `x`.
    pub fn hidden_rounding(
        &self,
        cx: Context<'_>,
        sizes: &[f64],
        shift: impl Fn(usize) -> T,
    ) -> Result<Option<f64>> {
        let total = squared_norm(sizes);
        if total < CANCELLING * CANCELLING {
            return Ok(None);
        }
        let (sums, squared_norms) = pass(cx, self.x, self.constant, true)?;
        let mass = super::products::squared_norms(cx, self.constant)?[0];
        let (mut centred, mut largest) = (0.0, 0.0);
        for (j, size) in sizes.iter().enumerate().filter(|&(j, _)| squared_norms[j].is_finite()) {
            let sum = sums[(j, 0)].conj() + shift(j).times(mass);
            let mean = sum.modulus() / (squared_norms[j].sqrt() * mass.sqrt());
            if mean <= self.largest_mean() {
                (centred, largest) = (centred + size * size, mean.max(largest));
            }
        }
        Ok(self.rcond_for(largest, total).filter(|_| centred > 0.9 * total))
    }

    /// The same for columns whose `mean` is known, as is the `total` of the squared sizes.
    pub fn rcond_for(&self, mean: f64, total: f64) -> Option<f64> {
        let rcond = left_by_centring(self.x.epsilon).max(MEAN_MARGIN * mean);
        let cancels = total >= CANCELLING * CANCELLING && self.condition * rcond >= 1.0;
        (cancels && mean <= self.largest_mean()).then_some(rcond)
    }
}
