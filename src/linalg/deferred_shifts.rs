//! Shifts that an extra-precise pass applies to the constant's coefficient, and not to the entries.
//!
//! `(X - 1 sᵀ) w + b = X w + (b - sᵀ w)`, and `(X - 1 sᵀ)* r = X* r - s̄ (1ᵀ r)`. The pass then reads `X`
//! in place, and sees none of the rounding of `x - s`, which refinement could not win back.

use faer::MatMut;

use super::residual::{DoubleDouble, Pass, Residual};
use crate::base::{Context, Result, Scalar};
use crate::input::View;
use crate::kernels::{add_term, collect};

/// A shift that is a larger multiple of the column's spread would cancel too many of the extra digits.
/// It is subtracted from the entries, which are so close to it that the difference is exact.
const MOST_DEFERRED: f64 = (1 << 20) as f64;

impl<T: Scalar> Pass<'_, T> {
    /// For `x`, and a `constant` whose entries are `unit`, as in [`View::shifted_by`].
    pub(super) fn with_deferred_shifts(
        &self,
        cx: Context<'_>,
        [x, constant]: [View<'_, T>; 2],
        unit: f64,
        kept: MatMut<'_, T>,
    ) -> Result<Residual<T>> {
        let (n, shifts) = (x.cols, x.shifts()?);
        let offset = |j: usize| shifts[j].modulus() * self.norms[n] / unit;
        let is_deferred = |j: usize| j < n && offset(j) <= MOST_DEFERRED * self.norms[j];
        let applied = match (0..n).all(is_deferred) {
            true => Vec::new(),
            false => collect((0..n).map(|j| if is_deferred(j) { T::ZERO } else { shifts[j] }))?,
        };
        let stored_norm = |j: usize| self.norms[j] + if is_deferred(j) { offset(j) } else { 0.0 };
        let norms = collect((0..n + 1).map(stored_norm))?;
        let deferred =
            || (0..n).filter(|&j| is_deferred(j)).map(|j| (j, shifts[j].times(-1.0 / unit)));
        // Adds `factor` times entry `from` of column `t` to its entry `to`.
        let add = |v: &mut DoubleDouble<T>, t: usize, to: usize, factor: T, from: usize| {
            let mut sum = [v.high[(to, t)], v.low[(to, t)]];
            add_term(&mut sum, factor, [v.high[(from, t)], v.low[(from, t)]]);
            let high = sum[0] + sum[1];
            (v.high[(to, t)], v.low[(to, t)]) = (high, (sum[0] - high) + sum[1]);
        };
        let mut w = DoubleDouble { high: self.w.high.try_clone()?, low: self.w.low.try_clone()? };
        for t in 0..self.y.cols {
            deferred().for_each(|(j, factor)| add(&mut w, t, n, factor, j));
        }
        let a = [x.with_shifts(&applied), constant];
        let mut found = Pass { a: &a, norms: &norms, y: self.y, w: &w }.run_into(cx, kept)?;
        for t in 0..self.y.cols {
            deferred().for_each(|(j, factor)| add(&mut found.gradient, t, j, factor.conj(), n));
        }
        Ok(found)
    }
}
