//! Co-projection of a working copy, by Householder reflections in parallel sweeps.
//!
//! After `l` steps the top `l` rows of a column are its products with the basis, and the rows below
//! are what remains of it. Norms and correlations are computed from those afresh at every step.

use faer::MatMut;

use super::path::{Entry, Path};
use super::plan::Plan;
use super::{Candidates, Outcome, Projector};
use crate::base::{Arithmetic, Context, EPS, Result, Scalar, grain};
use crate::factor::{Inverse, inverse_of, solve};
use crate::kernels::{CoProjection, Mat, Reflection, axpy, dot, phase, squared_norm};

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
    steps: usize,
    /// The last reflection, until the columns are next needed. The last of all is never applied.
    pending: Option<(f64, Vec<T>, T)>,
    is_measured: bool,
    /// The first columns, where the work is a triangle in them, and the inverse of that.
    lead: Option<(&'a [usize], Mat<T>)>,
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
        let remaining = plan.starting.clone();
        Ok(Self {
            work,
            y,
            plan,
            follows: false,
            remaining,
            correlations,
            steps: 0,
            pending: None,
            is_measured: false,
            lead: None,
        })
    }

    /// Goes on co-projecting what remains of dependent columns. Where the singular values have no gap, that
    /// is as large as the last pivots, and to drop it would change its coefficients on them entirely.
    pub fn following(self) -> Self {
        Self { follows: true, ..self }
    }

    /// For work that is a triangle with positive pivots in the columns of `lead`. While those are taken in
    /// order, its inverse has their coefficients, each of which would else take a substitution.
    pub fn led_by(self, cx: Context<'_>, lead: &'a [usize]) -> Result<Self> {
        let mut r = Mat::zeros(lead.len(), 0)?;
        r.reserve_cols(lead.len())?;
        lead.iter().try_for_each(|&j| r.push_col(&self.work.col(j)[..lead.len()]))?;
        Ok(Self { lead: Some((lead, inverse_of(cx, r.view())?)), ..self })
    }

    fn drop_remainder(&mut self, column: usize) {
        self.remaining[column] = f64::INFINITY;
        self.work.col_mut(column)[self.steps..].fill(T::ZERO);
    }

    /// Once no column is left, the top rows of this are `U* X`, but for the chosen columns.
    pub fn into_work(mut self, cx: Context<'_>) -> Result<Mat<T>> {
        self.sweep(cx, false)?;
        Ok(self.work)
    }

    fn sweep(&mut self, cx: Context<'_>, measure: bool) -> Result<()> {
        let pending = self.pending.take();
        let measure = measure && !self.is_measured;
        if pending.is_none() && !measure {
            return Ok(());
        }
        let step = pending.as_ref().map(|(tau, v, turn)| (*tau, &v[..], *turn));
        let (rows, top) = (self.work.rows(), self.steps - usize::from(step.is_some()));
        let residuals = self.y.block(self.steps..rows, 0..self.correlations.cols());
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
        Ok(Candidates { remaining: &self.remaining, correlations: &self.correlations })
    }

    fn examine(&mut self, cx: Context<'_>, _: &Path<T>, entry: &mut Entry<T>) -> Outcome<()> {
        self.sweep(cx, false)?;
        let (above, rest) = self.work.col(entry.column).split_at(self.steps);
        let remaining = squared_norm(rest);
        entry.above.extend_from_slice(above);
        (entry.pivot, entry.rss) = (remaining.sqrt(), 0.0);
        self.lead.take_if(|(lead, _)| lead.get(self.steps) != Some(&entry.column));
        if let Some((_, inverse)) = &self.lead {
            let own = &inverse.col(self.steps)[..self.steps];
            entry.combination.extend(own.iter().map(|c| c.times(-entry.pivot)));
        }
        for t in 0..self.y.cols() {
            let (product, rss) = rss_after(rest, remaining, &self.y.col(t)[self.steps..]);
            entry.projections.push(product.times(1.0 / entry.pivot));
            entry.rss += rss;
        }
        Ok(())
    }

    fn co_project(&mut self, _: Context<'_>, path: &mut Path<T>) -> Outcome<()> {
        let (column, rows) = (path.support[path.len() - 1], self.work.rows());
        let (starting, units) = (&self.plan.starting, &self.plan.units);
        let ratio = |j: usize| {
            (starting[j] / starting[column]).ldexp(2 * (units.exponent(column) - units.exponent(j)))
        };
        for j in 0..if self.follows { self.remaining.len() } else { 0 } {
            if self.remaining[j] == FOLLOWED && ratio(j) > FAR_SMALLER * FAR_SMALLER {
                self.drop_remainder(j);
            }
        }
        let (head, tail) =
            self.work.col(column)[self.steps..].split_first().expect("it has a pivot");
        // The columns of a triangle end early, which makes taking them in order nearly free.
        let mut v =
            tail[..tail.iter().rposition(|&x| x != T::ZERO).map_or(0, |last| last + 1)].to_vec();
        let Reflection { tau, head } = Reflection::clearing(*head, &mut v);
        let turn = phase(head).conj();
        let remaining = &mut vec![0.0; self.y.cols()];
        let columns = self.y.view_mut().subrows_mut(self.steps, rows - self.steps);
        CoProjection { step: Some((tau, &v, turn)), columns, remaining, measure: None }.run();
        self.remaining[column] = f64::INFINITY;
        let changes_others = !v.is_empty() || turn != T::ONE;
        (self.pending, self.is_measured) = (changes_others.then_some((tau, v, turn)), false);
        self.steps += 1;
        Ok(())
    }

    fn retire(&mut self, column: usize) {
        let share = self.remaining[column] * self.plan.inverse_squares[column];
        match self.follows && share > OWN_ROUNDING * OWN_ROUNDING {
            true => self.remaining[column] = FOLLOWED,
            false => self.drop_remainder(column),
        }
    }

    fn retire_dependent(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        self.sweep(cx, true)?;
        let live: Vec<usize> =
            (0..self.work.cols()).filter(|&j| self.remaining[j].is_finite()).collect();
        let r = path.triangle()?;
        for batch in live.chunks(1024) {
            let mut c = Mat::from_fn(self.steps, batch.len(), |l, k| self.work[(l, batch[k])])?;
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

    fn remainders(&mut self, cx: Context<'_>, _: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        self.sweep(cx, false)?;
        let mut all = Mat::zeros(self.work.rows() - self.steps, 0)?;
        let residuals = (0..self.y.cols()).map(|t| self.y.col(t));
        for column in columns.iter().map(|&j| self.work.col(j)).chain(residuals) {
            all.push_col(&column[self.steps..])?;
        }
        Ok(all)
    }
}

/// `⟨r, x⟩`, and the squared norm of what `x` leaves of `r`, without cancellation.
pub(crate) fn rss_after<T: Scalar>(x: &[T], x_squared: f64, r: &[T]) -> (T, f64) {
    let (product, mut rest) = (dot(x, r), r.to_vec());
    axpy(&mut rest, product.times(-1.0 / x_squared), x);
    (product, squared_norm(&rest))
}
