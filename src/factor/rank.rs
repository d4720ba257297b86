//! The one answer to "is this column dependent?".
//!
//! Each column may be off by its *slack*, a share of its norm. A column is dependent if that could
//! make it a combination `c` of the others: if what remains of it is no more than its own slack and
//! what it borrows from theirs, `Σ |cₗ|² slackₗ²`. Without the borrowing, the rounding errors of two
//! nearly equal columns would make a dependent one look new.

use crate::base::{Result, Scalar};
use crate::input::{Rounding, Units};
use crate::kernels::collect;

/// An estimate of the condition number may be low by this factor.
const ESTIMATE_MARGIN: f64 = 4.0;

/// Sizes are squared throughout.
pub(crate) struct RankTest {
    slacks: Vec<f64>,
}

impl RankTest {
    /// Data is rounded at its norm before any shift, to which `mass`, the squared norm of the
    /// constant, leads back. If that is positive, the last column is the constant.
    pub fn new<T: Scalar>(
        rounding: Rounding,
        units: &Units<T>,
        squared_norms: &[f64],
        mass: f64,
    ) -> Result<Self> {
        let Rounding { stored, shifted } = rounding;
        let slack = |(j, square): (usize, &f64)| {
            let offset = mass * units.shift(j).ldexp(units.exponent(j)).abs_squared();
            stored * stored * (square + offset) + shifted * shifted * square
        };
        let mut slacks = collect(squared_norms.iter().enumerate().map(slack))?;
        // No `rcond` keeps an intercept out.
        if let Some(constant) = slacks.last_mut().filter(|_| mass > 0.0) {
            *constant = constant.min(0.25 * mass);
        }
        Ok(Self { slacks })
    }

    pub fn slack(&self, column: usize) -> f64 {
        self.slacks[column]
    }

    pub fn borrowed<T: Scalar>(&self, support: &[usize], c: &[T]) -> f64 {
        c.iter().zip(support).map(|(c, &j)| c.abs_squared() * self.slacks[j]).sum()
    }

    pub fn is_independent(&self, column: usize, remaining: f64, borrowed: f64) -> bool {
        remaining > self.slacks[column] + borrowed
    }

    /// Up to this estimated condition number of unit columns, all of them pass in any order.
    pub fn most_condition(rcond: f64) -> f64 {
        1.0 / (ESTIMATE_MARGIN * rcond)
    }
}
