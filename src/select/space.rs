//! The subsets that a search may visit, and the moves between them.
//!
//! A *unit* is what enters and leaves as one: a column, or a group. A subset is a list of units, beside
//! the constant and the included columns, and its size counts the independent columns among all those.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use super::best_column::TIE;
use crate::base::{Context, EPS, Penalty, Result, Scalar};
use crate::kernels::{Mat, collect, collect_all, leave_headroom, push};
use crate::linalg::Updatable;
use crate::pursuit::goal::Goal;

/// Residual norms that differ by less than this share of the target's are equal to rounding.
const ROUNDING: f64 = 32.0 * EPS;

#[derive(Clone)]
pub(super) struct Subset {
    /// Those that add something, and the columns that they add.
    pub units: Vec<usize>,
    pub columns: Vec<usize>,
    pub size: usize,
    pub rss: f64,
}

/// A subset one move away, as the triangle foresees it.
#[derive(Clone, Copy)]
pub(super) struct Neighbour {
    pub leaves: Option<usize>,
    pub enters: Option<usize>,
    pub size: usize,
    pub rss: f64,
}

impl Neighbour {
    pub fn of(self, units: &[usize]) -> Vec<usize> {
        units.iter().copied().filter(|&unit| Some(unit) != self.leaves).chain(self.enters).collect()
    }
}

pub(super) struct Space<'a, T> {
    pub goal: &'a Goal<'a, T>,
    /// With the constant and the included columns in.
    pub root: Updatable<T>,
    pub units: Vec<Vec<usize>>,
    /// The unit of each column that is in one.
    pub unit_of: Vec<Option<usize>>,
    pub is_grouped: bool,
    /// Once set, which subsets count as independent depends on the order of their columns.
    pub has_close_call: AtomicBool,
    /// The sum of squares that the constant alone leaves.
    first_rss: f64,
}

impl<'a, T: Scalar> Space<'a, T> {
    /// `rows` are as an `Updatable` takes them.
    pub fn new(cx: Context<'_>, rows: Mat<T>, goal: &'a Goal<'a, T>) -> Result<Self> {
        let (plan, root) = (goal.plan, Updatable::new(cx, rows, Vec::new())?);
        let unit_of = collect(std::iter::repeat_n(None, root.target()))?;
        let mut space = Self {
            goal,
            first_rss: root.rss(),
            root,
            units: Vec::new(),
            unit_of,
            is_grouped: false,
            has_close_call: false.into(),
        };
        let forced: Vec<usize> = plan.constant.into_iter().chain(plan.included.concat()).collect();
        let mut is_free = collect(plan.starting.iter().map(|square| square.is_finite()))?;
        for j in forced {
            if std::mem::take(&mut is_free[j]) && space.root.len() < plan.dimension {
                space.root.enter_if_independent(cx, j, &plan.rank_test)?;
            }
            if Some(j) == plan.constant {
                space.first_rss = space.root.rss();
            }
        }
        let singles = (0..is_free.len()).filter(|_| plan.options.groups.is_none()).map(|j| vec![j]);
        for mut members in singles.chain(plan.groups.iter().cloned()) {
            members.retain(|&j| {
                is_free[j] && plan.rank_test.is_independent(j, space.root.remaining[j], 0.0)
            });
            if members.len() > 1 {
                members = space.trial(cx, &space.root, &members)?.0;
            }
            if !members.is_empty() {
                members.iter().for_each(|&j| space.unit_of[j] = Some(space.units.len()));
                space.is_grouped |= members.len() > 1;
                leave_headroom::<usize>(members.len())?;
                push(&mut space.units, members)?;
            }
        }
        Ok(space)
    }

    pub fn size_of(&self, state: &Updatable<T>) -> usize {
        state.len()
            - usize::from(
                self.goal.plan.constant.is_some_and(|j| state.support.first() == Some(&j)),
            )
    }

    /// What rounding can make of a residual norm.
    pub fn noise(&self) -> f64 {
        ROUNDING * self.goal.squared_norm.sqrt()
    }

    /// By how much rounding can part two equal moves from a subset with this sum of squares.
    pub fn tie(&self, rss: f64) -> f64 {
        TIE * rss + self.noise() * rss.sqrt()
    }

    /// Up to this, a fit is exact to rounding.
    pub fn exact_rss(&self) -> f64 {
        (self.noise() + 2.0 * self.goal.rounding).powi(2).max(f64::MIN_POSITIVE)
    }

    /// The same for one subset, whose columns add their own rounding in proportion to their coefficients.
    pub fn rounding_of(&self, cx: Context<'_>, subset: &Subset) -> Result<f64> {
        let plan = self.goal.plan;
        if plan.options.rcond.is_some() || subset.rss > plan.rcond * self.goal.squared_norm {
            return Ok(self.exact_rss());
        }
        let (mut state, mut w) = (self.root.restricted(cx, &subset.columns)?, Vec::new());
        (state.len()..state.target()).try_for_each(|k| state.enter(cx, k))?;
        state.coefficients(state.target(), &mut w);
        let support = [&self.root.support[..], &subset.columns].concat();
        Ok(self.exact_rss().max(plan.rank_test.borrowed(&support, &w)))
    }

    /// Fits that are exact to rounding all have the same residual here, so the smallest wins.
    pub fn score(&self, penalty: Penalty, rss: f64, size: usize) -> f64 {
        self.goal.score(penalty, [self.first_rss, rss].map(|rss| rss.max(self.exact_rss())), size)
    }

    /// Those of `columns` that could follow the support of `state`, and the sum of squares after them.
    pub fn trial(
        &self,
        cx: Context<'_>,
        state: &Updatable<T>,
        columns: &[usize],
    ) -> Result<(Vec<usize>, f64)> {
        self.trial_by_steps(cx, state, columns, |_, _| ())
    }

    /// The same, and `visit` sees those two after each column.
    fn trial_by_steps(
        &self,
        cx: Context<'_>,
        state: &Updatable<T>,
        columns: &[usize],
        mut visit: impl FnMut(&[usize], f64),
    ) -> Result<(Vec<usize>, f64)> {
        let (mut small, mut added) = (state.restricted(cx, columns)?, Vec::new());
        let test = self.goal.plan.rank_test.of_columns(&[&state.support, columns].concat());
        for (k, &j) in columns.iter().enumerate() {
            if small.len() < self.goal.plan.dimension
                && small.enter_if_independent(cx, state.len() + k, &test)?
            {
                added.push(j);
                visit(&added, small.rss());
            }
        }
        self.note(&small);
        Ok((added, small.rss()))
    }

    fn note(&self, state: &Updatable<T>) {
        if state.has_close_call {
            self.has_close_call.store(true, Ordering::Relaxed);
        }
    }

    pub fn columns_of(&self, units: &[usize]) -> Vec<usize> {
        units.iter().flat_map(|&unit| &self.units[unit]).copied().collect()
    }

    /// Those that have some of `columns`, in their order.
    pub fn units_of(&self, columns: &[usize]) -> Vec<usize> {
        let (units, mut seen) = (columns.iter().filter_map(|&j| self.unit_of[j]), BTreeSet::new());
        units.filter(|&unit| seen.insert(unit)).collect()
    }

    pub fn subset(&self, columns: Vec<usize>, rss: f64) -> Subset {
        let size = self.size_of(&self.root) + columns.len();
        Subset { units: self.units_of(&columns), size, columns, rss }
    }

    /// The truth about some units, from a factorisation of their own.
    pub fn evaluate(&self, cx: Context<'_>, units: &[usize]) -> Result<Subset> {
        self.trial(cx, &self.root, &self.columns_of(units))
            .map(|(columns, rss)| self.subset(columns, rss))
    }

    /// The same subset, with the first of any equal or parallel columns in the place of each.
    pub fn with_first_twins(&self, cx: Context<'_>, subset: &Subset) -> Result<Subset> {
        /// Twins gain the same. Columns that gain nothing do too, so only so many are tried.
        const MOST_TRIED: usize = 16;
        let (root, mut units) = (&self.root, subset.units.clone());
        let (single, tie) = (|unit: usize| self.units[unit].len() == 1, self.tie(root.rss()));
        for unit in units.iter_mut().filter(|unit| single(**unit)) {
            let j = self.units[*unit][0];
            let gain = root.gain(j);
            let is_alike = |&other: &usize| {
                let i = self.units[other][0];
                (root.correlations[i].abs_squared() - gain * root.remaining[i]).abs()
                    <= tie * root.remaining[i]
                    && single(other)
            };
            for other in (0..*unit).filter(is_alike).take(MOST_TRIED) {
                if self.evaluate(cx, &[other, *unit])?.units.len() == 1 {
                    *unit = other;
                    break;
                }
            }
        }
        let twin = (units != subset.units).then(|| self.evaluate(cx, &units)).transpose()?;
        let is_as_good = |twin: &Subset| {
            twin.size == subset.size
                && twin.rss <= (subset.rss + self.tie(subset.rss)).max(self.exact_rss())
        };
        Ok(twin.filter(is_as_good).unwrap_or_else(|| subset.clone()))
    }

    /// Shows `visit` the truth about the first of some single columns, then the first two, and so on.
    pub fn prefixes(
        &self,
        cx: Context<'_>,
        units: &[usize],
        mut visit: impl FnMut(Subset),
    ) -> Result<()> {
        let each = |columns: &[usize], rss| visit(self.subset(columns.to_vec(), rss));
        self.trial_by_steps(cx, &self.root, &self.columns_of(units), each).map(drop)
    }

    /// Moves `state` to the subset of these `units`.
    pub fn settle(
        &self,
        cx: Context<'_>,
        state: &mut Updatable<T>,
        units: &[usize],
    ) -> Result<Subset> {
        let (first, plan, columns) = (self.root.len(), self.goal.plan, self.columns_of(units));
        let mut is_wanted = vec![false; self.unit_of.len()];
        columns.iter().for_each(|&j| is_wanted[j] = true);
        for place in (first..state.len()).rev() {
            if !std::mem::take(&mut is_wanted[state.support[place]]) {
                cx.check().and_then(|()| state.leave(place))?;
            }
        }
        for j in columns {
            if is_wanted[j] && state.len() < plan.dimension {
                state.enter_if_independent(cx, j, &plan.rank_test)?;
            }
        }
        self.note(state);
        Ok(self.subset(state.support[first..].to_vec(), state.rss()))
    }

    /// All but these `units`.
    fn others(&self, units: &[usize]) -> impl Iterator<Item = usize> {
        let mut sorted = units.to_vec();
        sorted.sort_unstable();
        let starts = std::iter::once(0).chain(sorted.clone().into_iter().map(|unit| unit + 1));
        starts.zip(sorted.into_iter().chain([self.units.len()])).flat_map(|(start, end)| start..end)
    }

    /// Shows `visit` each subset with one more unit than `state` has, which are `units` but for any that `leaves`.
    pub fn entries(
        &self,
        cx: Context<'_>,
        state: &Updatable<T>,
        units: &[usize],
        leaves: Option<usize>,
        visit: &mut dyn FnMut(Neighbour),
    ) -> Result<()> {
        let plan = self.goal.plan;
        for unit in self.others(units).filter(|_| state.len() < plan.dimension) {
            let (added, rss) = match self.units[unit][..] {
                [j] => (
                    usize::from(plan.rank_test.is_independent(j, state.remaining[j], 0.0)),
                    state.rss() - state.gain(j),
                ),
                _ => self
                    .trial(cx, state, &self.units[unit])
                    .map(|(added, rss)| (added.len(), rss))?,
            };
            if added > 0 {
                visit(Neighbour {
                    leaves,
                    enters: Some(unit),
                    size: self.size_of(state) + added,
                    rss,
                });
            }
        }
        cx.check()
    }

    /// Shows `visit` each subset in which one of `units`, where `state` is, has left or another has
    /// entered, and `with_exchanges` each in which both have happened.
    pub fn neighbours(
        &self,
        cx: Context<'_>,
        state: &Updatable<T>,
        units: &[usize],
        with_exchanges: bool,
        mut visit: impl FnMut(Neighbour),
    ) -> Result<()> {
        let (first, last, test) = (self.root.len(), state.target(), &self.goal.plan.rank_test);
        if self.is_grouped {
            for &unit in units {
                let (mut without, leaves) = (state.try_clone()?, Some(unit));
                let move_out = Neighbour { leaves, enters: None, size: 0, rss: 0.0 };
                let Subset { size, rss, .. } =
                    self.settle(cx, &mut without, &move_out.of(units))?;
                visit(Neighbour { size, rss, ..move_out });
                if with_exchanges {
                    self.entries(cx, &without, units, leaves, &mut visit)?;
                }
            }
            return self.entries(cx, state, units, None, &mut visit);
        }
        let others = collect_all(
            self.others(units).filter(|_| with_exchanges).map(|unit| [unit, self.units[unit][0]]),
        )?;
        let (rows, size) = (
            state.leaving_rows(cx, first, if with_exchanges { 0 } else { last })?,
            self.size_of(state),
        );
        for (l, &i) in state.support[first..].iter().enumerate() {
            let (row, leaves) = (rows.col(l), self.unit_of[i]);
            let y = row[row.len() - 1];
            let without = state.rss() + y.abs_squared();
            visit(Neighbour { leaves, enters: None, size: size - 1, rss: without });
            for &[unit, j] in &others {
                let remaining = state.remaining[j] + row[j].abs_squared();
                if test.is_independent(j, remaining, 0.0) {
                    let gain =
                        (state.correlations[j] + row[j].conj() * y).abs_squared() / remaining;
                    visit(Neighbour { leaves, enters: Some(unit), size, rss: without - gain });
                }
            }
        }
        self.entries(cx, state, units, None, &mut visit)
    }
}
