//! How coarsely the data is known, which decides what counts as dependent.

use super::products::pass;
use super::view::View;
use crate::base::{Caveat, Context, EPS, Result, Scalar};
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

/// A fall in the residual norm below this share of the target's may be the rounding of the data alone.
const LEAST_FALL: f64 = 1e-7;
/// Noise passes for a direction with a probability below `e⁻¹⁴`, or one in a million.
const LEAST_EVIDENCE: f64 = 14.0;

/// What a fit gains when the data is taken for exact, and the cutoff leaves out fewer directions.
pub(crate) struct FinerFit {
    /// The norms of the target, and of the residuals at the default cutoff and at the finer one.
    pub norms: [f64; 3],
    /// How many more directions the finer fit has, and from how many each was chosen.
    pub directions: usize,
    pub candidates: usize,
    /// The rows, less the coefficients of the finer fit.
    pub freedom: usize,
}

impl FinerFit {
    /// Set if the gain is more than rounding or noise explains, for data with this default `rounding`.
    ///
    /// Under noise, the share of the RSS that `k` directions take has a beta distribution, whose tail is
    /// below `exp(-N D / 2)` by Chernoff's bound. `N` is `k` plus the degrees of freedom, and `D` the
    /// Kullback-Leibler divergence of that share from `k / N`.
    pub fn caveat(&self, rounding: Rounding, short_side: usize) -> Option<Caveat> {
        let [target, coarse, fine] = self.norms;
        let (k, freedom, share) = (self.directions as f64, self.freedom as f64, fine / coarse);
        let (left, expected) = (share * share, freedom / (k + freedom));
        let evidence =
            k * ((1.0 - expected) / (1.0 - left)).ln() + freedom * (expected / left).ln();
        let is_clear = left < expected
            && evidence / 2.0 > LEAST_EVIDENCE + k * (self.candidates as f64).ln()
            && coarse * (1.0 - left).sqrt() > LEAST_FALL.max(64.0 * rounding.stored) * target;
        // Where only the offsets have made the cutoff coarse, no other `rcond` is below it.
        let rcond =
            Some(default_rcond(EPS, short_side)).filter(|&rcond| rounding.rcond() > 64.0 * rcond);
        is_clear.then_some(Caveat::Truncated { rcond: rcond.unwrap_or(0.0), share })
    }
}
