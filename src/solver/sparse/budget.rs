//! The limit on passes over the matrix, beyond which another route would have been quicker.

use std::cell::Cell;

use super::pass::{LANES, Lanes};
use super::tall::Tall;
use crate::base::{Context, Error, Scalar};
use crate::linalg::{Image, Operator};

/// Each solve is allowed this many passes on top of the limit. They are enough for most data.
const PASSES_PER_SOLVE: usize = 64;

/// Why the sparse solver has stopped without an answer. It does not convert to an [`Error`], so a spent
/// budget cannot reach the user.
pub(super) enum Halt {
    OverBudget,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) type Budgeted<T> = Result<T, Halt>;

/// The number of passes that may still be made.
pub(super) struct Budget(Cell<usize>);

impl Budget {
    /// `passes` may be infinite.
    pub fn new(passes: f64) -> Self {
        Self(Cell::new(passes as usize))
    }

    /// Adds the allowance of so many solves.
    pub fn allow_solves(&self, solves: usize) {
        self.0.set(self.0.get().saturating_add(PASSES_PER_SOLVE * solves));
    }

    /// Shrinks the budget, since every later pass comes with other work that takes `extra` passes' time.
    pub fn surcharge(&self, extra: f64) {
        let left = self.0.get();
        self.0.set(((left as f64 / (1.0 + extra)) as usize).max(left.min(PASSES_PER_SOLVE)));
    }

    fn spend(&self) -> Budgeted<()> {
        self.0.set(self.0.get().checked_sub(1).ok_or(Halt::OverBudget)?);
        Ok(())
    }
}

/// `A`, with each pass charged to a budget.
#[derive(Clone, Copy)]
pub(super) struct Metered<'a, T: Scalar> {
    pub tall: &'a Tall<'a, T>,
    pub budget: &'a Budget,
}

impl<T: Scalar> Metered<'_, T> {
    /// See [`Tall::pass`].
    #[inline(always)]
    pub fn pass(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        u: &mut [Lanes<T>],
        addend: impl Fn(usize, &Lanes<T>) -> Lanes<T> + Sync,
    ) -> Budgeted<Image<T, LANES>> {
        self.budget.spend()?;
        Ok(self.tall.pass(cx, v, u, addend)?)
    }
}

impl<T: Scalar> Operator<T, LANES, Halt> for Metered<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Budgeted<Image<T, LANES>> {
        self.pass(
            cx,
            v,
            u,
            #[inline(always)]
            |_, u| std::array::from_fn(|l| u[l].times(keep[l])),
        )
    }
}
