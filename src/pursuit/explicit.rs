//! Co-projection of a working copy, by Householder reflections in parallel sweeps.
//!
//! After `l` steps the top `l` rows of a column are its products with the basis, and the rows below
//! are what remains of it. Norms and correlations are computed from those afresh at every step,
//! or after a [`Panel`] of steps.

use std::collections::VecDeque;

use faer::MatMut;

use super::panel::Panel;
use super::path::{Entry, Path};
use super::plan::Plan;
use super::{Candidates, Outcome, Projector};
use crate::base::{Arithmetic, Context, EPS, Result, Scalar, grain};
use crate::input::View;
use crate::kernels::{
    CoProjection, Mat, Reflection, axpy, collect_all, copied, dot, phase, squared_norm, zeros,
};
use crate::linalg::{BROAD, Inverse, gram, solve};

/// In `remaining`: out of the running, but still co-projected.
const FOLLOWED: f64 = f64::NEG_INFINITY;
/// So much of a column can be left by the reflections alone.
const OWN_ROUNDING: f64 = 4.0 * EPS;
/// The rounding errors of a column must not become coefficients of one that is smaller by this factor.
const FAR_SMALLER: f64 = 64.0;

pub(crate) struct Explicit<'a, T> {
    work: Mat<T>,
    y: Mat<T>,
    plan: &'a Plan<'a, T>,
    follows: bool,
    remaining: Vec<f64>,
    correlations: Mat<T>,
    /// The column of each step.
    taken: Vec<usize>,
    /// The last reflection, until the columns are next needed. The last of all is never applied.
    pending: Option<(f64, Vec<T>, T)>,
    is_measured: bool,
    /// The columns that will be asked for after those of the `panel`.
    expected: VecDeque<usize>,
    panel: Option<Panel<T>>,
}

impl<'a, T: Scalar> Explicit<'a, T> {
    /// Without `with_correlations`, [`Projector::candidates`] gives the norms only.
    pub fn new(
        plan: &'a Plan<'a, T>,
        work: Mat<T>,
        y: Mat<T>,
        with_correlations: bool,
    ) -> Result<Self> {
        let correlations = Mat::zeros(work.cols(), if with_correlations { y.cols() } else { 0 })?;
        let remaining = copied(&plan.starting)?;
        Ok(Self {
            work,
            y,
            plan,
            follows: false,
            remaining,
            correlations,
            taken: Vec::new(),
            pending: None,
            is_measured: false,
            expected: VecDeque::new(),
            panel: None,
        })
    }

    /// Goes on co-projecting what remains of dependent columns. Where the singular values have no gap, that
    /// is as large as the last pivots, and to drop it would change its coefficients on them entirely.
    pub fn following(self) -> Self {
        Self { follows: true, ..self }
    }

    /// The place of `column` in a panel, if it has been expected. Otherwise the work is brought up to date.
    fn place_of(
        &mut self,
        cx: Context<'_>,
        path: &Path<T>,
        column: usize,
    ) -> Result<Option<usize>> {
        if let Some(place) = self.panel.as_ref().and_then(|panel| panel.place_of(column)) {
            return Ok(Some(place));
        }
        self.sweep(cx, false)?;
        let Some(at) = self.expected.iter().position(|&j| j == column) else { return Ok(None) };
        let end = self.expected.len().min(at + BROAD);
        let columns = self.expected.drain(..end).skip(at).collect();
        self.panel = Some(Panel::new(cx, &self.work, path, columns)?);
        Ok(Some(0))
    }

    /// The column last examined.
    fn current(&self, column: usize) -> &[T] {
        self.panel.as_ref().map_or(self.work.col(column), Panel::current)
    }

    /// Applies a panel, and drops each remainder from the step on at which single steps would have.
    fn close(&mut self, cx: Context<'_>, panel: &Panel<T>) -> Result<()> {
        let (plan, taken) = (self.plan, &self.taken[panel.first..]);
        let Some(smallest) =
            taken.iter().copied().min_by(|&a, &b| size_ratio(plan, a, b).total_cmp(&1.0))
        else {
            return Ok(());
        };
        let is_trivial = panel.is_trivial();
        panel.apply(cx, &mut self.work, &mut self.remaining, |j, column, remaining| {
            if is_trivial && !dwarfs(plan, j, smallest) {
                return;
            }
            let (mut left, mut from) = (squared_norm(&column[taken.len()..]), None);
            for (l, &pivot) in taken.iter().enumerate().rev() {
                left += column[l].abs_squared();
                if *remaining != FOLLOWED && plan.rank_test.is_independent(j, left, 0.0) {
                    break;
                }
                if is_own_rounding(plan, j, left) || dwarfs(plan, j, pivot) {
                    from = Some(l);
                }
            }
            if let Some(from) = from {
                column[from..].fill(T::ZERO);
                *remaining = f64::INFINITY;
            }
        })
    }

    fn drop_remainder(&mut self, column: usize) {
        self.remaining[column] = f64::INFINITY;
        self.work.col_mut(column)[self.taken.len()..].fill(T::ZERO);
    }

    /// Once no column is left, the top rows of this are `U* X`, but for the chosen columns.
    pub fn into_work(mut self, cx: Context<'_>) -> Result<Mat<T>> {
        self.sweep(cx, false)?;
        Ok(self.work)
    }

    fn sweep(&mut self, cx: Context<'_>, measure: bool) -> Result<()> {
        if let Some(panel) = self.panel.take() {
            self.close(cx, &panel)?;
        }
        let pending = self.pending.take();
        let measure = measure && !self.is_measured;
        if pending.is_none() && !measure {
            return Ok(());
        }
        let step = pending.as_ref().map(|(tau, v, turn)| (*tau, &v[..], *turn));
        let (rows, top) = (self.work.rows(), self.taken.len() - usize::from(step.is_some()));
        let residuals = self.y.block(self.taken.len()..rows, 0..self.correlations.cols());
        let length = if measure { rows - top } else { step.map_or(0, |step| step.1.len()) } + 8;
        let columns = self.work.view_mut().subrows_mut(top, rows - top).transpose_mut();
        let outputs = (&mut self.remaining[..], self.correlations.view_mut());
        type Part<'p, T> = (MatMut<'p, T>, (&'p mut [f64], MatMut<'p, T>));
        let run = |_: Context<'_>, (columns, (remaining, correlations)): Part<'_, T>| {
            let measure = measure.then_some((residuals, correlations));
            CoProjection { step, columns: columns.transpose_mut(), remaining, measure }.run();
            Ok(())
        };
        cx.for_each(
            (columns, outputs),
            grain(16384 / length, 4 * length * (2 + residuals.ncols())),
            &run,
        )?;
        if measure {
            self.is_measured = true;
            for j in 0..self.remaining.len() {
                let remaining = self.remaining[j];
                if remaining.is_finite() && !self.plan.rank_test.is_independent(j, remaining, 0.0) {
                    self.retire(j);
                }
            }
        }
        Ok(())
    }
}

impl<T: Scalar> Projector<T> for Explicit<'_, T> {
    fn candidates(&mut self, cx: Context<'_>, _: &Path<T>) -> Outcome<Candidates<'_, T>> {
        self.sweep(cx, true)?;
        Ok(Candidates {
            remaining: &self.remaining,
            correlations: &self.correlations,
            energies: None,
            runs: None,
        })
    }

    fn expect(&mut self, columns: &[usize]) {
        // Only then does a column that is turned down need nothing done to it at once.
        if self.follows {
            self.expected = columns.iter().copied().collect();
        }
    }

    fn examine(&mut self, cx: Context<'_>, path: &Path<T>, entry: &mut Entry<T>) -> Outcome<()> {
        if let (Some(place), Some(panel)) =
            (self.place_of(cx, path, entry.column)?, &mut self.panel)
        {
            panel.examine(&self.work, path, place, &mut entry.combination);
        }
        let (above, rest) = self.current(entry.column).split_at(self.taken.len());
        let remaining = squared_norm(rest);
        entry.above.extend_from_slice(above);
        (entry.pivot, entry.rss) = (remaining.sqrt(), 0.0);
        for t in 0..self.y.cols() {
            let (product, rss) = rss_after(rest, remaining, &self.y.col(t)[self.taken.len()..]);
            entry.projections.push(product.times(1.0 / entry.pivot));
            entry.rss += rss;
        }
        Ok(())
    }

    fn co_project(&mut self, _: Context<'_>, path: &mut Path<T>) -> Outcome<()> {
        let (column, rows) = (path.support[path.len() - 1], self.work.rows());
        for j in 0..if self.follows && self.panel.is_none() { self.remaining.len() } else { 0 } {
            if self.remaining[j] == FOLLOWED && dwarfs(self.plan, j, column) {
                self.drop_remainder(j);
            }
        }
        let (head, tail) =
            self.current(column)[self.taken.len()..].split_first().expect("it has a pivot");
        // The columns of a triangle end early, which makes taking them in order nearly free.
        let mut v =
            copied(&tail[..tail.iter().rposition(|&x| x != T::ZERO).map_or(0, |last| last + 1)])?;
        let Reflection { tau, head } = Reflection::clearing(*head, &mut v);
        let turn = phase(head).conj();
        let remaining = &mut zeros(self.y.cols())?;
        let columns = self.y.view_mut().subrows_mut(self.taken.len(), rows - self.taken.len());
        CoProjection { step: Some((tau, &v, turn)), columns, remaining, measure: None }.run();
        self.remaining[column] = f64::INFINITY;
        match &mut self.panel {
            Some(panel) => panel.take(tau, &v, turn),
            None => self.pending = (!v.is_empty() || turn != T::ONE).then_some((tau, v, turn)),
        }
        self.is_measured = false;
        self.taken.push(column);
        Ok(())
    }

    fn retire(&mut self, column: usize) {
        let is_spent =
            self.panel.is_none() && is_own_rounding(self.plan, column, self.remaining[column]);
        match self.follows && !is_spent {
            true => self.remaining[column] = FOLLOWED,
            false => self.drop_remainder(column),
        }
    }

    fn retire_dependent(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        self.sweep(cx, true)?;
        let live = collect_all((0..self.work.cols()).filter(|&j| self.remaining[j].is_finite()))?;
        let r = path.triangle()?;
        for batch in live.chunks(1024) {
            let mut c =
                Mat::from_fn(self.taken.len(), batch.len(), |l, k| self.work[(l, batch[k])])?;
            solve(cx, r.view(), Inverse::Plain, c.view_mut())?;
            for (k, &j) in batch.iter().enumerate() {
                let borrowed = self.plan.rank_test.borrowed(&path.support, c.col(k));
                if !self.plan.rank_test.is_independent(j, self.remaining[j], borrowed) {
                    self.retire(j);
                }
            }
        }
        Ok(())
    }

    /// Without a copy of them.
    fn products(&mut self, cx: Context<'_>, _: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        self.sweep(cx, false)?;
        let below = self.work.block(self.taken.len()..self.work.rows(), 0..self.work.cols());
        Ok(gram(cx, &[View::of(below).pick(columns)])?)
    }

    fn remainders(&mut self, cx: Context<'_>, _: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        self.sweep(cx, false)?;
        let mut all = Mat::zeros(self.work.rows() - self.taken.len(), 0)?;
        all.reserve_cols(columns.len() + self.y.cols())?;
        let residuals = (0..self.y.cols()).map(|t| self.y.col(t));
        for column in columns.iter().map(|&j| self.work.col(j)).chain(residuals) {
            all.push_col(&column[self.taken.len()..])?;
        }
        Ok(all)
    }
}

/// The squared norm of column `a` over that of `b`, in the user's units. Where their slacks say how
/// large they were before any shift, that counts, since it is what sets their rounding.
fn size_ratio<T: Scalar>(plan: &Plan<'_, T>, a: usize, b: usize) -> f64 {
    let exponent = plan.units.exponent(b) - plan.units.exponent(a);
    let size = |j: usize| if plan.rcond > 0.0 { plan.rank_test.slack(j) } else { plan.starting[j] };
    (size(a) / size(b)).ldexp(2 * exponent)
}

fn dwarfs<T: Scalar>(plan: &Plan<'_, T>, a: usize, b: usize) -> bool {
    size_ratio(plan, a, b) > FAR_SMALLER * FAR_SMALLER
}

fn is_own_rounding<T>(plan: &Plan<'_, T>, column: usize, remaining: f64) -> bool {
    remaining * plan.inverse_squares[column] <= OWN_ROUNDING * OWN_ROUNDING
}

/// `⟨r, x⟩`, and the squared norm of what `x` leaves of `r`, without cancellation.
pub(crate) fn rss_after<T: Scalar>(x: &[T], x_squared: f64, r: &[T]) -> (T, f64) {
    /// Rows at a time, so that nothing is allocated.
    const PIECE: usize = 256;
    let (product, mut room) = (dot(x, r), [T::ZERO; PIECE]);
    let of_piece = |(x, r): (&[T], &[T])| {
        let rest = &mut room[..r.len()];
        rest.copy_from_slice(r);
        axpy(rest, product.times(-1.0 / x_squared), x);
        squared_norm(rest)
    };
    (product, x.chunks(PIECE).zip(r.chunks(PIECE)).map(of_piece).sum())
}
