//! The greedy loop of Matrix-POAFD.
//!
//! With `x̃ⱼ` column `j` co-projected off the columns chosen so far and `r` the residual, a step
//! takes the column that maximises `|⟨r, x̃ⱼ⟩| / ‖x̃ⱼ‖`, which is the one that lowers the residual
//! most. [`Pursuit::run`] is the loop. A [`Chooser`] says which columns come next and when to stop,
//! and a [`Projector`] keeps the norms and the correlations:
//!
//! - [`inner_products`] downdates them, and only reads `X`. It is the fast way, and raises a
//!   [`Halt::Doubt`] as soon as cancellation could change a decision.
//! - [`explicit`] co-projects a working copy, as the paper does.
//! - [`lazy`] co-projects only the columns that it must, where a copy would be too large.
//! - [`screened`] bounds the scores of a matrix that is not stored, and co-projects only the leaders.

mod basis;
pub(crate) mod blocked;
pub(crate) mod dictionary;
pub(crate) mod explicit;
pub(crate) mod goal;
pub(crate) mod inner_products;
pub(crate) mod lazy;
pub(crate) mod look_ahead;
pub(crate) mod overlaps;
mod panel;
pub(crate) mod path;
pub(crate) mod plan;
pub(crate) mod screened;

use std::ops::Range;

use self::goal::Goal;
use self::path::{Entry, Path};
use self::plan::Plan;
use crate::base::{Context, Error, Scalar, StopReason};
use crate::input::View;
use crate::kernels::{Mat, Scan, Scanned};
use crate::linalg::gram;

/// A downdated quantity is used only while it is this many times its error bound.
pub(crate) const MARGIN: f64 = 1e3;

pub(crate) enum Halt {
    /// The projector cannot vouch for the next decision. A more careful one has to take over.
    Doubt,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Halt {
    /// For a projector that does not downdate.
    pub fn into_error(self) -> Error {
        let Self::Failed(error) = self else { unreachable!("only downdating has doubts") };
        error
    }
}

pub(crate) type Outcome<T> = Result<T, Halt>;

/// The state of all columns.
pub(crate) struct Candidates<'a, T> {
    /// `‖x̃ⱼ‖²`, or infinity for a column that is out of the running.
    pub remaining: &'a [f64],
    /// `⟨r, x̃ⱼ⟩`, a column per target.
    pub correlations: &'a Mat<T>,
    /// Their [`energies`], if those are at hand.
    pub energies: Option<&'a [f64]>,
    /// If given, no column outside these has the best score, and none need be visited. In order.
    pub runs: Option<&'a [Run]>,
}

/// Columns are summarised so many at a time.
const RUN: usize = 256;

/// The extremes of some consecutive columns.
pub(crate) struct Run {
    pub columns: Range<usize>,
    /// Of `|⟨r, x̃ⱼ⟩|² / ‖x̃ⱼ‖²`.
    pub best: f64,
    /// Of `‖x̃ⱼ‖² / ‖xⱼ‖²`.
    pub least_share: f64,
}

impl Run {
    fn of<T: Scalar>(
        columns: Range<usize>,
        remaining: &[f64],
        correlations: &Mat<T>,
        plan: &Plan<'_, T>,
    ) -> Self {
        let ([mut scores, mut sums], count) = ([[0.0; RUN]; 2], columns.len());
        for t in 0..correlations.cols() {
            let terms = sums.iter_mut().zip(&correlations.col(t)[columns.clone()]);
            terms.for_each(|(sum, c)| *sum += c.abs_squared());
        }
        let Scanned { best, least_share, .. } = Scan {
            scores: &mut scores[..count],
            numerators: &sums[..count],
            square: false,
            denominators: &remaining[columns.clone()],
            inverse_squares: &plan.inverse_squares[columns.clone()],
        }
        .run();
        Self { columns, best, least_share }
    }
}

/// Bounds on the errors of a projector that downdates, for columns of unit norm.
#[derive(Clone, Copy)]
pub(crate) struct Noise {
    pub remaining: f64,
    pub correlation: f64,
    pub rss: f64,
    /// Set where a hand-over would cost so much that scores within these bounds count as tied.
    pub settles_ties: bool,
}

pub(crate) trait Projector<T: Scalar> {
    fn candidates(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<Candidates<'_, T>>;
    /// Says which columns will be asked for next, whatever their scores.
    fn expect(&mut self, _columns: &[usize]) {}
    /// What `entry.column` would add to the path.
    fn examine(&mut self, cx: Context<'_>, path: &Path<T>, entry: &mut Entry<T>) -> Outcome<()>;
    /// Takes the column just examined, and now on `path`, out of the others and of the residual.
    fn co_project(&mut self, cx: Context<'_>, path: &mut Path<T>) -> Outcome<()>;
    /// Takes a dependent column out of the running.
    fn retire(&mut self, column: usize);
    /// Makes the rank test on all columns at once, and retires those that fail.
    fn retire_dependent(&mut self, _cx: Context<'_>, _path: &Path<T>) -> Outcome<()> {
        Ok(())
    }
    /// The co-projected `columns`, then the residuals, in any orthonormal coordinates.
    fn remainders(&mut self, cx: Context<'_>, path: &Path<T>, columns: &[usize])
    -> Outcome<Mat<T>>;
    /// The upper triangle of the Gram matrix of the co-projected `columns`.
    fn products(&mut self, cx: Context<'_>, path: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        let all = self.remainders(cx, path, columns)?;
        Ok(gram(cx, &[View::of(all.view()).subcols(0..columns.len())])?)
    }
    /// `None` if its errors are no more than the rounding of the data.
    fn noise(&self, _path: &Path<T>) -> Option<Noise> {
        None
    }
}

/// A way of choosing columns.
pub(crate) trait Chooser<T: Scalar> {
    /// Puts the columns of the next step into the empty `step`, or says why there is none.
    fn choose(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        step: &mut Vec<usize>,
    ) -> Outcome<Option<StopReason>>;
    /// Looks at the step that began at `before` entries. A reason takes it back, and ends the run.
    fn review(
        &mut self,
        _goal: &Goal<'_, T>,
        _path: &Path<T>,
        _before: usize,
    ) -> Outcome<Option<StopReason>> {
        Ok(None)
    }
}

pub(crate) struct Pursuit<'a, T, P> {
    pub goal: &'a Goal<'a, T>,
    pub projector: &'a mut P,
    pub path: &'a mut Path<T>,
    /// Columns that were examined and found dependent, since all were last tested.
    rejected: usize,
}

impl<'a, T: Scalar, P: Projector<T>> Pursuit<'a, T, P> {
    /// `projector` has taken no step. `path` is emptied, and lends its memory.
    pub fn new(goal: &'a Goal<'a, T>, projector: &'a mut P, path: &'a mut Path<T>) -> Self {
        path.restart(goal);
        Self { goal, projector, path, rejected: 0 }
    }

    pub fn run(mut self, cx: Context<'_>, mut chooser: impl Chooser<T>) -> Outcome<StopReason> {
        self.path.begin(self.goal)?;
        self.enter(cx, self.goal.plan.constant.as_slice())?;
        self.path.begin_after_constant();
        let mut step = Vec::new();
        loop {
            cx.check()?;
            step.clear();
            if let Some(reason) = chooser.choose(cx, &mut self, &mut step)? {
                return Ok(reason);
            }
            let before = self.path.len();
            self.enter(cx, &step)?;
            if let Some(reason) = chooser.review(self.goal, self.path, before)? {
                self.path.truncate(before);
                return Ok(reason);
            }
            self.path.end_step()?;
        }
    }

    pub fn candidates(&mut self, cx: Context<'_>) -> Outcome<Candidates<'_, T>> {
        // Dependent columns come in crowds, and a step for each would take quadratic time.
        let others = self.goal.plan.starting.len().saturating_sub(self.path.rank());
        if self.rejected > (self.path.rank() / 4).min(others / 8).max(3) {
            self.projector.retire_dependent(cx, self.path)?;
            self.rejected = 0;
        }
        self.projector.candidates(cx, self.path)
    }

    pub fn noise(&self) -> Option<Noise> {
        self.projector.noise(self.path)
    }

    /// Adds those of `columns` to the path that do not depend on it.
    fn enter(&mut self, cx: Context<'_>, columns: &[usize]) -> Outcome<()> {
        let Self { goal, projector, path, rejected } = self;
        if columns.len() > 1 {
            projector.expect(columns);
        }
        for &column in columns {
            let mut entry = path.take_entry(column)?;
            let possible =
                goal.plan.starting[column].is_finite() && path.rank() < goal.plan.dimension;
            if possible {
                projector.examine(cx, path, &mut entry)?;
            }
            if possible && path.push_if_independent(goal, entry)? {
                projector.co_project(cx, path)?;
            } else {
                projector.retire(column);
                *rejected += usize::from(possible);
            }
        }
        Ok(())
    }
}

/// The squared correlation of each column, summed over the targets.
pub(crate) fn energies<T: Scalar>(correlations: &Mat<T>, out: &mut [f64]) {
    out.fill(0.0);
    for t in 0..correlations.cols() {
        out.iter_mut().zip(correlations.col(t)).for_each(|(sum, c)| *sum += c.abs_squared());
    }
}
