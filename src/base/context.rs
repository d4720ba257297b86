//! Threads and cancellation, as seen from inside a computation.
//!
//! Results never depend on the number of threads. A sum is split only at places that follow from
//! the shape of the problem; the thread count decides no more than who computes which output.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use faer::MatMut;

use super::SecondThread;
use crate::base::error::{Error, Result};

/// Below this many multiply-adds, handing work to another thread costs more than it gains.
const WORTH_A_THREAD: usize = 1 << 17;

/// How finely a job is cut.
#[derive(Clone, Copy)]
pub(crate) struct Grain {
    /// The most indices of one piece.
    leaf: usize,
    /// Multiply-adds per index.
    cost: usize,
}

pub(crate) fn grain(leaf: usize, cost: usize) -> Grain {
    Grain { leaf: leaf.max(1), cost }
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    /// Threads that this part of the work may count on. Zero means that Rayon is not to be called.
    threads: usize,
    /// Takes the place of Rayon.
    second: Option<&'a SecondThread>,
    cancel: Option<&'a AtomicBool>,
}

impl<'a> Context<'a> {
    pub const SEQUENTIAL: Self = Self { threads: 0, second: None, cancel: None };

    /// Works in the Rayon pool of the caller.
    pub fn pooled(cancel: Option<&'a AtomicBool>) -> Self {
        let threads = rayon::current_num_threads();
        Self { threads: if threads > 1 { threads } else { 0 }, second: None, cancel }
    }

    #[cfg(feature = "python")]
    pub fn helped(second: &'a SecondThread) -> Self {
        Self { threads: 2, second: Some(second), cancel: None }
    }

    pub fn sequential(self) -> Self {
        Self { threads: 0, ..self }
    }

    pub fn check(self) -> Result<()> {
        match self.cancel {
            Some(flag) if flag.load(Ordering::Relaxed) => Err(Error::Cancelled),
            _ => Ok(()),
        }
    }

    /// Whether a job of `work` multiply-adds should be split to feed an idle thread.
    pub fn should_split(self, work: usize) -> bool {
        self.threads > 1 && work >= WORTH_A_THREAD
    }

    /// Runs two halves of a job of `work` multiply-adds, side by side if that pays.
    pub fn join<A: Send, B: Send>(
        self,
        work: usize,
        first: impl FnOnce(Self) -> Result<A> + Send,
        second: impl FnOnce(Self) -> Result<B> + Send,
    ) -> Result<(A, B)> {
        if self.threads == 0 || work < WORTH_A_THREAD {
            return Ok((first(self)?, second(self)?));
        }
        let half = Self { threads: self.threads.div_ceil(2), ..self };
        let (a, b) = match self.second {
            Some(other) => other.join(|| first(half), || second(half)),
            None => rayon::join(|| first(half), || second(half)),
        };
        Ok((a?, b?))
    }

    /// Halves `span` until no piece is longer than a leaf, maps the pieces, and merges the results
    /// along the same tree.
    pub fn reduce<S: Span, R: Send>(
        self,
        span: S,
        grain: Grain,
        map: &(impl Fn(Self, S) -> Result<R> + Sync),
        merge: &(impl Fn(Self, R, R) -> Result<R> + Sync),
    ) -> Result<R> {
        self.check()?;
        let length = span.length();
        if length <= grain.leaf {
            return map(self, span);
        }
        let middle = length.div_ceil(2);
        let (head, tail) =
            span.split(if length > 32 { middle.next_multiple_of(8) } else { middle });
        let (a, b) = self.join(
            length.saturating_mul(grain.cost),
            |cx| cx.reduce(head, grain, map, merge),
            |cx| cx.reduce(tail, grain, map, merge),
        )?;
        merge(self, a, b)
    }

    /// Like [`Self::reduce`], for pieces that only write to their own part of `span`.
    pub fn for_each<S: Span>(
        self,
        span: S,
        grain: Grain,
        run: &(impl Fn(Self, S) -> Result<()> + Sync),
    ) -> Result<()> {
        self.reduce(span, grain, run, &|_, (), ()| Ok(()))
    }
}

/// A run of indices, or of the outputs that belong to them, which can be cut in two.
pub(crate) trait Span: Sized + Send {
    fn length(&self) -> usize;
    fn split(self, at: usize) -> (Self, Self);
}

impl Span for Range<usize> {
    fn length(&self) -> usize {
        self.len()
    }
    fn split(self, at: usize) -> (Self, Self) {
        (self.start..self.start + at, self.start + at..self.end)
    }
}

impl<T: Send> Span for &mut [T] {
    fn length(&self) -> usize {
        self.len()
    }
    fn split(self, at: usize) -> (Self, Self) {
        self.split_at_mut(at)
    }
}

/// A matrix is cut between rows. Transpose it to cut between columns.
impl<T: Send> Span for MatMut<'_, T> {
    fn length(&self) -> usize {
        self.nrows()
    }
    fn split(self, at: usize) -> (Self, Self) {
        self.split_at_row_mut(at)
    }
}

impl<A: Span, B: Span> Span for (A, B) {
    fn length(&self) -> usize {
        self.0.length()
    }
    fn split(self, at: usize) -> (Self, Self) {
        let (a, b) = (self.0.split(at), self.1.split(at));
        ((a.0, b.0), (a.1, b.1))
    }
}

/// Cuts `range` into consecutive pieces of at most `size`.
pub(crate) fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let (end, size) = (range.end, size.max(1));
    range.step_by(size).map(move |start| start..end.min(start.saturating_add(size)))
}
