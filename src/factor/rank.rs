//! The one answer to "is this column dependent?".
//!
//! Each column may be off by its *slack*, a share of its norm. A column is dependent if that could
//! make it a combination `c` of the others: if what remains of it is no more than its own slack and
//! what it borrows from theirs, `Σ |cₗ|² slackₗ²`. Without the borrowing, the rounding errors of two
//! nearly equal columns would make a dependent one look new.

use crate::base::{Result, Scalar};
use crate::input::{Rounding, Scaled};
use crate::kernels::{collect, weighted_squares};

/// An estimate of the condition number may be low by this factor.
const ESTIMATE_MARGIN: f64 = 4.0;

/// Sizes are squared throughout.
#[derive(Clone)]
pub(crate) struct RankTest {
    slacks: Vec<f64>,
}

impl RankTest {
    /// Data is rounded at its norm before any shift, to which `mass`, the squared norm of the
    /// constant, leads back. If there is a constant, it follows the columns.
    pub fn new<T: Scalar>(
        rounding: Rounding,
        x: &Scaled<'_, T>,
        mass: Option<f64>,
    ) -> Result<Self> {
        let (Rounding { stored, shifted }, n) = (rounding, x.squared_norms.len());
        let slack = |j: usize| {
            // No `rcond` keeps an intercept out.
            let Some(square) = x.squared_norms.get(j) else {
                return (stored * stored + shifted * shifted).min(0.25) * mass.unwrap_or(0.0);
            };
            let shift = x.units.shift(j).ldexp(x.units.exponent(j));
            let offset = mass.unwrap_or(0.0) * shift.abs_squared() + x.offset(j).powi(2);
            stored * stored * (square + offset) + shifted * shifted * square
        };
        Ok(Self { slacks: collect((0..n + usize::from(mass.is_some())).map(slack))? })
    }

    /// For some `columns`, counted from zero again.
    pub fn of_columns(&self, columns: &[usize]) -> Self {
        Self { slacks: columns.iter().map(|&j| self.slacks[j]).collect() }
    }

    pub fn slack(&self, column: usize) -> f64 {
        self.slacks[column]
    }

    pub fn borrowed<T: Scalar>(&self, support: &[usize], c: &[T]) -> f64 {
        weighted_squares(c, support, &self.slacks)
    }

    pub fn is_independent(&self, column: usize, remaining: f64, borrowed: f64) -> bool {
        remaining > self.slacks[column] + borrowed
    }

    /// False only if the column is so clearly dependent that it would be in any order.
    pub fn may_be_independent(&self, column: usize, remaining: f64, borrowed: f64) -> bool {
        self.is_independent(column, 4.0 * remaining, borrowed)
    }

    /// Up to this estimated condition number of unit columns, all of them pass in any order.
    pub fn most_condition(rcond: f64) -> f64 {
        1.0 / (ESTIMATE_MARGIN * rcond)
    }
}
