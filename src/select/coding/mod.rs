//! Sparse coding: short pursuits of many real targets on a small dictionary.
//!
//! There the general loop spends most of its time beside the products. The [`Coder`] takes the same steps
//! within the same bounds on its errors, but serves only the case that nothing is in doubt: one clear best
//! column at each step, and a stop by `max_terms` or a tolerance. It leaves any other target to that loop.
//! It measures 1.5 times as fast, and over five times where each target has gaps of its own.

mod coder;
mod masked;

use std::ops::Range;

use bytemuck::cast_slice;

use self::coder::{Coder, Target};
pub(super) use self::masked::code_with_gaps;
use super::results::Solutions;
use super::survey::{Supply, Surveyed};
use crate::base::{Context, Options, Result, Rule, Scalar};
use crate::input::{View, side_by_side, suspect_condition};
use crate::kernels::{LINE_UNIT, Mat, collect};
use crate::pursuit::goal::Goal;
use crate::pursuit::plan::Plan;

/// Beyond these sizes the products take most of the time, and fewer targets do not repay the tables.
const MOST_COLUMNS: usize = 1024;
const MOST_ENTRIES: usize = 1 << 18;
const MOST_TERMS: usize = 48;
const FEWEST_TARGETS: usize = 32;

fn suits<T: Scalar>(x: View<'_, T>, targets: usize, options: &Options<'_>) -> bool {
    let has_tolerance = options.tol.is_some() || options.rtol.is_some();
    T::PARTS == 1
        && x.is_dense()
        && (1..=MOST_COLUMNS).contains(&x.cols)
        && x.rows.saturating_mul(x.cols) <= MOST_ENTRIES
        && targets >= FEWEST_TARGETS
        && (has_tolerance || options.max_terms.is_some_and(|most| most <= MOST_TERMS))
        && options.rule == Rule::Poafd
        && options.include.is_empty()
        && options.groups.is_none()
        && options.penalty().is_none()
        && options.max_norm.is_none()
        && options.progress.is_none()
        && options.refine != Some(true)
        && options.model.ridge == 0.0
}

/// The dictionary, of which the constant is the last column if there is one.
struct Atoms {
    columns: Mat<f64>,
    /// The Gram matrix, or where each target has rows of its own the transpose, padded with rows of zeros.
    table: Mat<f64>,
    /// What has been subtracted from each column. Empty for nothing.
    shifts: Vec<f64>,
}

fn padded(
    of_columns: usize,
    lines: usize,
    entry: impl Fn(usize, usize) -> f64,
) -> Result<Mat<f64>> {
    let width = of_columns.next_multiple_of(LINE_UNIT);
    Mat::from_fn(width, lines, |j, line| if j < of_columns { entry(j, line) } else { 0.0 })
}

/// The bound on `‖R⁻¹‖²` below which every column passes the rank test, and no rounding can hide in a fit.
fn most_growth(rcond: f64, epsilon: f64, rows: usize) -> f64 {
    (0.5 / rcond).min(suspect_condition(epsilon, rows)).powi(2)
}

/// What the targets of a call share, where they keep the same rows.
pub(super) struct Codebook {
    atoms: Atoms,
    /// As in the plan, and padded.
    starting: Vec<f64>,
    inverse_squares: Vec<f64>,
    most_growth: f64,
}

impl Codebook {
    /// `None` unless the problem suits a [`Coder`]. Each of its `targets` has a support of its own.
    pub fn of<T: Scalar>(
        cx: Context<'_>,
        data: &Surveyed<'_, T>,
        plan: &Plan<'_, T>,
        targets: usize,
    ) -> Result<Option<Self>> {
        let (Supply::Gram(gram), dictionary) = (&data.supply, data.dictionary()) else {
            return Ok(None);
        };
        if !suits(dictionary.x, targets, &plan.options) || !plan.units.scale.is_empty() {
            return Ok(None);
        }
        let n = dictionary.len();
        let columns = side_by_side(cx, &[dictionary.x, dictionary.constant])?.cast();
        let table = padded(n, n, |j, k| gram[(j, k)].re())?;
        let pad = |values: &[f64], filler: f64| {
            collect((0..table.rows()).map(|j| values.get(j).copied().unwrap_or(filler)))
        };
        Ok(Some(Self {
            starting: pad(&plan.starting, f64::INFINITY)?,
            inverse_squares: pad(&plan.inverse_squares, 1.0)?,
            most_growth: most_growth(plan.rcond, dictionary.x.epsilon, plan.rows),
            atoms: Atoms { columns, table, shifts: cast_slice(&plan.units.shift).to_vec() },
        }))
    }

    /// For the `targets` of `y`, which is as the survey has left it.
    pub fn batch<'a, T: Scalar>(
        &'a self,
        cx: Context<'_>,
        plan: &'a Plan<'_, T>,
        y: View<'_, T>,
        targets: Range<usize>,
    ) -> Result<Batch<'a>> {
        let mut coder = Coder::new(&self.atoms, &plan.options)?;
        coder.board.inverse_squares.copy_from_slice(&self.inverse_squares);
        let (first, y) = (targets.start, y.subcols(targets).to_mat(cx)?.cast());
        Ok(Batch { book: self, coder, first, y })
    }
}

/// Some targets, which one thread codes in turn.
pub(super) struct Batch<'a> {
    book: &'a Codebook,
    coder: Coder<'a>,
    first: usize,
    y: Mat<f64>,
}

impl Batch<'_> {
    /// Appends the solution to `out`, or returns false. `correlations` are those of the target.
    pub fn code<T: Scalar>(
        &mut self,
        goal: &Goal<'_, T>,
        correlations: &[T],
        out: &mut Solutions<T>,
    ) -> Result<bool> {
        if goal.exponent != 0 || !self.coder.is_worth_a_try() {
            return Ok(false);
        }
        let board = &mut self.coder.board;
        board.remaining.copy_from_slice(&self.book.starting);
        board.correlations[..correlations.len()].copy_from_slice(cast_slice(correlations));
        let target = Target {
            y: self.y.col(goal.index - self.first),
            squared_norm: goal.squared_norm,
            shift: goal.shift.first().map_or(0.0, |shift| shift.re()),
            rounding: goal.rounding,
            unit: goal.unscaled(1.0),
            rows: goal.plan.rows,
            most_growth: self.book.most_growth,
            kept: None,
        };
        self.coder.code(&target, out)
    }
}
