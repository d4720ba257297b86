//! When to stop iterating and factor `A* A + δ I`.
//!
//! Iteration needs no setup, but its number of steps is unknown. The cost of a sparse Cholesky factor is
//! found in stages: the row lengths price the Gram matrix, that prices the symbolic analysis, and that
//! prices the arithmetic. A stage runs once it costs less than the passes that the iteration is
//! predicted to need. Costs are counts of operations and never timings, so results are reproducible.

use super::budget::Metered;
use super::pass::LANES;
use super::tall::Tall;
use crate::base::{Context, Error, Result, Scalar};
use crate::linalg::{Analysis, RowLengths, SparseCholesky, SparseGram};

/// `δ`: far above the rounding of a Gram matrix, and far below the squared singular values of most data.
const SHIFT: f64 = 1e-11;
/// The rate of convergence is measured over this many steps.
const WINDOW: usize = 4;

pub(super) struct CostModel<'a, T: Scalar> {
    a: Metered<'a, T>,
    /// How many solves will follow the present one, and share a factor with it.
    solves_left: usize,
    passes_made: f64,
    // The stages, each of which is kept once it has run.
    lengths: RowLengths,
    cost_after_gram: Option<f64>,
    gram: Option<SparseGram<T>>,
    analysis: Option<Analysis<T>>,
    factor: Option<SparseCholesky<T>>,
    /// Whether the factorisation has broken down at every shift.
    has_failed: bool,
}

impl<'a, T: Scalar> CostModel<'a, T> {
    /// Factors at once if that is quicker than even a well-behaved iteration.
    pub fn new(cx: Context<'_>, a: Metered<'a, T>, solves_left: usize) -> Result<Self> {
        let mut model = Self {
            a,
            solves_left,
            passes_made: 0.0,
            lengths: RowLengths::of(cx, a.tall.rows)?,
            cost_after_gram: None,
            gram: None,
            analysis: None,
            factor: None,
            has_failed: false,
        };
        // Iteration takes a dozen passes at best. In a band matrix it takes n / bandwidth of them for
        // one end to affect the other.
        let passes = (a.tall.cols() / model.lengths.band).clamp(12, 64);
        model.factor_if_under(cx, (passes * (1 + solves_left)) as f64)?;
        Ok(model)
    }

    /// The factor, once it has been worth making.
    pub fn factor(&self) -> Option<&SparseCholesky<T>> {
        self.factor.as_ref()
    }

    /// Another factor in the same ordering. `None` before the analysis, or if it breaks down.
    pub fn refactor(&self, cx: Context<'_>, shift: f64) -> Result<Option<SparseCholesky<T>>> {
        self.analysis.as_ref().map_or(Ok(None), |analysis| analysis.factor(cx, shift))
    }

    /// Runs each stage that takes less time than so many `passes`. Returns whether there is a factor.
    pub fn factor_if_under(&mut self, cx: Context<'_>, passes: f64) -> Result<bool> {
        if self.factor.is_none() && !self.has_failed {
            match self.run_stages(cx, passes * self.a.tall.pass_cost()) {
                // The iteration can go on without a factor, until it runs out of steps.
                Err(Error::OutOfMemory { .. }) if passes.is_finite() => {}
                outcome => outcome?,
            }
        }
        Ok(self.factor.is_some())
    }

    fn run_stages(&mut self, cx: Context<'_>, limit: f64) -> Result<()> {
        let tall @ Tall { rows, scale, .. } = self.a.tall;
        if self.gram.is_none() && self.analysis.is_none() && self.lengths.cost(rows) <= limit {
            let later =
                self.cost_after_gram.map_or_else(|| self.lengths.later_cost(cx, rows), Ok)?;
            if self.lengths.cost(rows) + *self.cost_after_gram.insert(later) <= limit {
                self.gram = Some(SparseGram::of(cx, rows, scale, &self.lengths)?);
            }
        }
        if let Some(gram) = self.gram.take_if(|gram| gram.cost() <= limit) {
            self.analysis = Some(gram.analysed(cx)?);
        }
        let solves = 1 + self.solves_left;
        if let Some(analysis) = self.analysis.as_ref().filter(|found| found.cost(solves) <= limit) {
            // Long sums of equal terms can round by more than the first shift.
            let shifts = [SHIFT, 1e2 * SHIFT, 1e4 * SHIFT].into_iter();
            let mut factors = shifts.map(|shift| analysis.factor(cx, shift));
            self.factor = factors.find_map(Result::transpose).transpose()?;
            let triangular_solves = (analysis.cost(1) - analysis.cost(0)) / tall.pass_cost();
            match self.factor {
                Some(_) => self.a.budget.surcharge(triangular_solves),
                None => self.has_failed = true,
            }
        }
        Ok(())
    }

    /// Notes that at least so many solves will follow the next.
    pub fn expect_solves(&mut self, solves: usize) {
        self.solves_left = self.solves_left.max(solves);
    }

    /// Factors if that takes less than twice the time of all iterations so far.
    pub fn factor_if_overdue(&mut self, cx: Context<'_>) -> Result<()> {
        self.factor_if_under(cx, 2.0 * self.passes_made).map(drop)
    }

    pub fn count_solve(&mut self) {
        self.solves_left = self.solves_left.saturating_sub(1);
    }

    pub fn count_passes(&mut self, passes: usize) {
        self.passes_made += passes as f64;
    }

    /// Counts one step of an iteration, and factors if the rest of it is predicted to take longer.
    /// `gradients` has `‖A* r‖` for every step so far. Returns whether the iteration is to give way.
    pub fn factor_if_slow(
        &mut self,
        cx: Context<'_>,
        gradients: &[[f64; LANES]],
        open: [bool; LANES],
    ) -> Result<bool> {
        let steps = gradients.len() - 1;
        self.count_passes(1);
        if steps < 2 * WINDOW || !steps.is_multiple_of(WINDOW) || open == [false; LANES] {
            return Ok(false);
        }
        // The steps until the gradient has fallen by 1e13, at its latest rate.
        let steps_left = |l: usize| {
            let [first, before, now] = [0, steps - WINDOW, steps].map(|step| gradients[step][l]);
            WINDOW as f64 * (1e-13 * first / now).ln() / (now / before).ln().min(-1e-3)
        };
        let left = (0..LANES).filter(|&l| open[l]).map(steps_left).fold(0.0, f64::max);
        // A plateau can end abruptly, so the prediction is capped at a few times the steps made.
        let left = left.min((4 * steps).min(48 + steps) as f64).max(self.passes_made / 4.0);
        self.factor_if_under(cx, left + (left + steps as f64) * self.solves_left as f64)
    }
}
