//! The active-set method of Lawson and Hanson, with the rule of Matrix-POAFD for the column that enters.

use std::collections::HashSet;

use crate::base::{Arithmetic, Context, EPS, Options, Result};
use crate::kernels::{collect_all, norm};
use crate::linalg::{Updatable, arbitrary};
use crate::pursuit::goal::Goal;
use crate::select::best_column::TIE;

/// A column that keeps less than this share of its squared norm needs a large coefficient.
const CLEAR_SHARE: f64 = 1e-6;
/// While more entries than this remain, a pass over them waits on memory, and columns enter in blocks.
const CACHED: usize = 1 << 17;
/// The most columns of a block, and how many it is chosen from.
const BLOCK: usize = 32;
const CANDIDATES: usize = 4 * BLOCK;

#[derive(Clone, Copy, PartialEq)]
enum Bar {
    None,
    /// Until another column has left.
    ForNow,
    ForGood,
}

/// The workspace of one target after another.
pub(super) struct Search {
    pub state: Updatable<f64>,
    /// Positive but for the constant's, in the order of the support.
    pub w: Vec<f64>,
    /// Those of least squares on the support.
    free: Vec<f64>,
    bars: Vec<Bar>,
    /// A digest of each support at which a column had just left.
    seen: HashSet<u64>,
    /// If it is kept: the support that has fitted best once the rounding of its coefficients is counted.
    pub soundest: Option<(f64, Vec<usize>)>,
}

impl Search {
    pub fn new(state: Updatable<f64>) -> Self {
        Self {
            state,
            w: Vec::new(),
            free: Vec::new(),
            bars: Vec::new(),
            seen: HashSet::new(),
            soundest: None,
        }
    }

    /// The residual falls with each round, so in exact arithmetic no support comes twice. Where rounding
    /// brings one back, the column that has led there is barred. So it ends either way.
    ///
    /// `enter` adds a column to the support, unless it is dependent.
    pub fn descend(
        &mut self,
        cx: Context<'_>,
        goal: &Goal<'_, f64>,
        enter: impl Fn(&mut Updatable<f64>, usize) -> Result<bool>,
    ) -> Result<()> {
        let (plan, y_norm) = (goal.plan, goal.squared_norm.sqrt());
        self.bars.clear();
        self.bars.extend(
            plan.starting
                .iter()
                .map(|square| if square.is_finite() { Bar::None } else { Bar::ForGood }),
        );
        self.seen.clear();
        if let Some(constant) = plan.constant.filter(|&j| plan.starting[j].is_finite()) {
            enter(&mut self.state, constant)?;
        }
        let (fixed, Options { tol, rtol, max_terms, .. }) = (self.state.len(), plan.options);
        self.state.coefficients(self.state.target(), &mut self.w);
        let first = self.state.rss().sqrt();
        self.remember(goal);
        // A pursuit that stops early owes the best column at each step. Blocks end at the third that fails.
        let (is_exact, mut departures) = (!plan.options.has_stop(), 0);
        let mut chances = if self.soundest.is_some() && is_exact { 3 } else { 0 };
        while self.state.len() < plan.dimension
            && max_terms.is_none_or(|most| self.state.len() - fixed < most)
        {
            if tol.or(rtol).is_some() {
                let rss =
                    goal.misfit(self.state.rss(), coef_norm(goal, &self.state.support, &self.w));
                if tol.is_some_and(|tol| goal.unscaled(rss) <= tol)
                    || rtol.is_some_and(|rtol| rss.sqrt() <= rtol * first)
                {
                    break;
                }
            }
            let (size, least) = (self.state.len(), (4.0 * EPS * y_norm).powi(2));
            if chances > 0 && self.enter_block(cx, goal, least)? {
                self.step_back(fixed)?;
                self.remember(goal);
                self.lift_bars();
                chances -= usize::from(self.state.len() < size + BLOCK / 8);
                continue;
            }
            // Among nearly equal columns the best one is a neighbour of the support, which then creeps
            // along by one column a step. The steepest one, which is Lawson and Hanson's, leaps.
            let by_slope = is_exact && departures > size / 4;
            let mut best =
                self.best(if by_slope { &plan.starting } else { &self.state.remaining }, least);
            // Nor does it take a column nearly opposite to the support while others would do.
            let share = if is_exact { CLEAR_SHARE } else { CLEAR_SHARE * CLEAR_SHARE };
            if !by_slope && best.is_some_and(|j| self.state.remaining[j] < share * plan.starting[j])
            {
                best = self.best(&plan.starting, least);
            }
            let Some(j) = best else { break };
            cx.check()?;
            if !enter(&mut self.state, j)? {
                self.bars[j] = Bar::ForNow;
                continue;
            }
            let (size, last) = (self.state.len(), self.state.len() - 1);
            self.state.coefficients(self.state.target(), &mut self.free);
            if self.free[last] <= 0.0 {
                self.state.leave(last)?;
                self.bars[j] = Bar::ForNow;
                continue;
            }
            self.w.push(0.0);
            self.step_back(fixed)?;
            self.remember(goal);
            if self.state.len() < size {
                departures += 1;
                self.lift_bars();
                let digest = self
                    .state
                    .support
                    .iter()
                    .fold(0u64, |sum, &j| sum.wrapping_add(arbitrary(j).to_bits()));
                if !self.seen.insert(digest) {
                    self.bars[j] = Bar::ForGood;
                }
            }
        }
        Ok(())
    }

    /// Of the columns that gain over `least`, the one with the largest squared slope for its entry of `squares`.
    /// Among equal columns the first wins.
    fn best(&self, squares: &[f64], least: f64) -> Option<usize> {
        let (mut best, mut most) = (None, 0.0);
        for (j, (&bar, &square)) in self.bars.iter().zip(squares).enumerate() {
            let (slope, remaining) = (self.state.correlations[j], self.state.remaining[j]);
            let energy = slope * slope.abs();
            if (energy > most * square)
                & (energy > least * remaining)
                & (bar == Bar::None)
                & (remaining > 0.0)
            {
                (best, most) = (Some(j), (1.0 + TIE) * energy / square);
            }
        }
        best
    }

    fn lift_bars(&mut self) {
        self.bars.iter_mut().filter(|bar| **bar == Bar::ForNow).for_each(|bar| *bar = Bar::None);
    }

    /// Forward selection among the columns that gain most, if a block pays. They enter with a `w` of zero.
    fn enter_block(&mut self, cx: Context<'_>, goal: &Goal<'_, f64>, least: f64) -> Result<bool> {
        let (state, room) = (&mut self.state, goal.plan.dimension - self.w.len());
        let height = state.rows.cols() - state.len();
        if height * state.target() <= CACHED
            || room.min(height) <= BLOCK
            || state.target() <= 2 * CANDIDATES
        {
            return Ok(false);
        }
        // Columns of which little remains are left to single steps, which test them first.
        let is_open = |state: &Updatable<f64>, at: usize, j: usize, least: f64| {
            let (slope, remaining) = (state.correlations[at], state.remaining[at]);
            slope * slope.abs() > least * remaining
                && remaining > CLEAR_SHARE * goal.plan.starting[j]
        };
        let is_candidate = |&j: &usize| self.bars[j] == Bar::None && is_open(state, j, j, least);
        let mut best = collect_all((0..self.bars.len()).filter(is_candidate))?;
        if best.len() <= CANDIDATES / 4 {
            return Ok(false);
        }
        let count = CANDIDATES.min(best.len() - 1);
        best.select_nth_unstable_by(count, |&a, &b| state.gain(b).total_cmp(&state.gain(a)));
        // The block ends when its columns do much worse, for the residual that is left, than the next outside did.
        let (share, best) = (0.1 * state.gain(best[count]) / state.rss(), &best[..count]);
        state.enter_several(cx, best, &goal.plan.rank_test, |trial| {
            let least = least.max(share * trial.rss());
            let open =
                (0..count).filter(|&c| trial.len() < BLOCK && is_open(trial, c, best[c], least));
            open.max_by(|&a, &b| trial.gain(a).total_cmp(&trial.gain(b)))
        })?;
        self.w.resize(state.len(), 0.0);
        state.coefficients(state.target(), &mut self.free);
        Ok(true)
    }

    /// A bound on the residual norm of `w` as it is stored.
    pub fn assured_norm(&self, goal: &Goal<'_, f64>) -> f64 {
        self.state.rss().sqrt() + EPS * weight(goal, &self.state.support, &self.w)
    }

    fn remember(&mut self, goal: &Goal<'_, f64>) {
        if let Some((least, mut support)) = self.soundest.take() {
            let norm = self.assured_norm(goal);
            if norm < least {
                support.clone_from(&self.state.support);
            }
            self.soundest = Some((norm.min(least), support));
        }
    }

    /// Goes from `w` towards `free` until a coefficient is zero and leaves, and again until all of
    /// `free` are positive.
    fn step_back(&mut self, fixed: usize) -> Result<()> {
        loop {
            let blocked = (fixed..self.w.len()).filter(|&l| self.free[l] <= 0.0);
            let shares = blocked.map(|l| {
                (l, if self.w[l] > 0.0 { self.w[l] / (self.w[l] - self.free[l]) } else { 0.0 })
            });
            let Some((place, share)) = shares.min_by(|a, b| a.1.total_cmp(&b.1)) else {
                std::mem::swap(&mut self.w, &mut self.free);
                return Ok(());
            };
            self.w.iter_mut().zip(&self.free).for_each(|(w, free)| *w += share * (free - *w));
            self.w.remove(place);
            self.state.leave(place)?;
            self.state.coefficients(self.state.target(), &mut self.free);
        }
    }
}

/// In the user's units, without the constant. Only a ridge term needs it, and it is else zero.
pub(super) fn coef_norm(goal: &Goal<'_, f64>, support: &[usize], w: &[f64]) -> f64 {
    if goal.plan.options.model.ridge == 0.0 {
        return 0.0;
    }
    let entries = support.iter().zip(w).filter(|(j, _)| Some(**j) != goal.plan.constant);
    norm(
        &entries
            .map(|(&j, w)| w.ldexp(goal.plan.units.exponent(j) - goal.exponent))
            .collect::<Vec<_>>(),
    )
}

/// The norm of the coefficients of unit columns, which sets the size of rounding errors.
pub(super) fn weight(goal: &Goal<'_, f64>, support: &[usize], w: &[f64]) -> f64 {
    support.iter().zip(w).map(|(&j, w)| w * w * goal.plan.starting[j]).sum::<f64>().sqrt()
}
