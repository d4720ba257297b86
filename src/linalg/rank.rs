//! The one answer to "is this column dependent?".
//!
//! Each column may be off by its *slack*, a share of its norm. A column is dependent if that could
//! make it a combination `c` of the others: if what remains of it is no more than its own slack and
//! what it borrows from theirs, `Σ |cₗ|² slackₗ²`. Without the borrowing, the rounding errors of two
//! nearly equal columns would make a dependent one look new.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::base::{EPS, Result, Scalar};
use crate::input::{Rounding, Scaled, default_rcond};
use crate::kernels::{collect, weighted_squares};

/// An estimate of the condition number may be low by this factor.
const ESTIMATE_MARGIN: f64 = 4.0;

/// Sizes are squared throughout.
#[derive(Clone)]
pub(crate) struct RankTest {
    slacks: Vec<f64>,
    /// What the arithmetic alone could leave of each column. Empty unless some slack is well above that.
    floors: Vec<f64>,
    /// Whether a column has failed the test with more than its floor remaining.
    has_truncated: Option<Arc<AtomicBool>>,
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
        let slacks = collect((0..n + usize::from(mass.is_some())).map(slack))?;
        let share = (2.0 * default_rcond(EPS, n)).powi(2);
        let floors = x.squared_norms.iter().map(|square| share * square);
        let is_coarse = floors.clone().zip(&slacks).any(|(floor, &slack)| slack > 4.0 * floor);
        let floors = if is_coarse { collect(floors)? } else { Vec::new() };
        Ok(Self { slacks, floors, has_truncated: is_coarse.then(Arc::default) })
    }

    /// For some `columns`, counted from zero again.
    pub fn of_columns(&self, columns: &[usize]) -> Self {
        let slacks = columns.iter().map(|&j| self.slacks[j]).collect();
        Self { slacks, floors: Vec::new(), has_truncated: None }
    }

    pub fn slack(&self, column: usize) -> f64 {
        self.slacks[column]
    }

    pub fn borrowed<T: Scalar>(&self, support: &[usize], c: &[T]) -> f64 {
        weighted_squares(c, support, &self.slacks)
    }

    pub fn is_independent(&self, column: usize, remaining: f64, borrowed: f64) -> bool {
        let is_independent = remaining > self.slacks[column] + borrowed;
        if !is_independent && self.floors.get(column).is_some_and(|&floor| remaining > floor) {
            self.has_truncated.iter().for_each(|flag| flag.store(true, Relaxed));
        }
        is_independent
    }

    /// The test on the `rss` of an inexact fit. The part that a better fit would remove is no sign
    /// of truncation, which would cost a second pursuit.
    pub fn is_dependent_by_fit(
        &self,
        column: usize,
        rss: f64,
        correctable: f64,
        borrowed: f64,
    ) -> bool {
        rss <= self.slacks[column] + borrowed
            && !self.is_independent(column, rss - correctable, borrowed)
    }

    /// Whether some column has been found dependent that might not be if the data were exact.
    pub fn has_truncated(&self) -> bool {
        self.has_truncated.as_ref().is_some_and(|flag| flag.load(Relaxed))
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
