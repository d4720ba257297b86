//! Co-projection for a matrix that is not stored, but has a product: screening, and an exact look at
//! the leaders.
//!
//! One product a step, `z = X* u` for the new basis vector, downdates all norms and correlations. It
//! may be rough, so each of those has a bound on its error, and so each score an upper bound. Columns
//! are then formed and co-projected in the order of their bounds, until no other can reach the best
//! exact score. The choice is thus that of exact arithmetic, however coarse the products are.
//!
//! Where the norms are only estimates, their likely excess counts as error, and a column that comes up is
//! first measured. The choice is then wrong only if the estimate of the best column was far too large.

use std::collections::BinaryHeap;

use bytemuck::cast_slice;
use faer::reborrow::ReborrowMut;

use super::basis::Basis;
use super::dictionary::Dictionary;
use super::path::{Entry, Path};
use super::plan::Plan;
use super::{Candidates, Outcome, Projector, RUN, Run};
use crate::base::{Context, EPS, Error, Result, Scalar, grain, pieces};
use crate::input::LazyMatrix;
use crate::kernels::{
    Mat, axpy, collect, column_mut, dot, largest, prefer_huge_pages, reserve, squared_norm,
    vectorized, zeros,
};
use crate::linalg::{back_solve, packed_column, take_out};

/// The relative error of a product in double precision, such as a squared norm.
const ROUNDING: f64 = 64.0 * EPS;

pub(crate) struct Screened<'a, T> {
    plan: &'a Plan<'a, T>,
    dictionary: Dictionary<'a, T>,
    matrix: &'a LazyMatrix<'a, T>,
    of_constant: &'a [T],
    basis: Basis<T>,
    remaining: Vec<f64>,
    /// Bounds on the errors of `remaining`.
    errors: Vec<f64>,
    /// Which columns have had an estimated norm replaced. Empty if there are no estimates.
    is_measured: Vec<bool>,
    correlations: Mat<T>,
    /// A bound on the errors of those for unit columns, or `None` if they have to be made afresh.
    drift: Option<f64>,
    /// The latest product, and the bound on its errors.
    z: Vec<T>,
    product_error: f64,
    may_be_rough: bool,
    /// How many basis vectors have been taken out of `remaining`.
    applied: usize,
    /// The columns whose scores are exact, each as a run. `None` once the residual has changed.
    leaders: Option<Vec<Run>>,
    best: Option<Seen<T>>,
}

/// A column that has been co-projected.
struct Seen<T> {
    column: usize,
    remainder: Vec<T>,
    above: Vec<T>,
    /// The root of its score, and how low another may be and still tie.
    size: f64,
    bar: f64,
}

/// In the queue, after the bits of a bound on the root of its score.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Waiting {
    Column(usize),
    Run(usize),
}

impl<'a, T: Scalar> Screened<'a, T> {
    /// `of_constant` is the product of the dictionary with its constant, or empty.
    pub fn new(
        plan: &'a Plan<'a, T>,
        dictionary: Dictionary<'a, T>,
        of_constant: &'a [T],
        y: Mat<T>,
    ) -> Result<Self> {
        let n = dictionary.len();
        let mut screened = Self {
            plan,
            dictionary,
            matrix: dictionary.x.lazy().expect("only a supplier has a product"),
            of_constant,
            remaining: zeros(n)?,
            errors: zeros(n)?,
            is_measured: zeros(plan.excess.len())?,
            correlations: Mat::zeros(n, y.cols())?,
            basis: Basis::new(y)?,
            drift: None,
            z: zeros(dictionary.x.cols)?,
            product_error: ROUNDING,
            // Rough products would drown what sets nearly constant columns apart.
            may_be_rough: plan.units.shift.is_empty(),
            applied: 0,
            leaders: None,
            best: None,
        };
        prefer_huge_pages(&mut screened.remaining);
        prefer_huge_pages(&mut screened.errors);
        prefer_huge_pages(screened.correlations.data_mut());
        prefer_huge_pages(&mut screened.z);
        screened.remaining.copy_from_slice(&plan.starting);
        screened.errors[..plan.excess.len()].copy_from_slice(plan.excess);
        Ok(screened)
    }

    /// The squared norms before the shifts, on which the errors of the products depend.
    #[inline(always)]
    fn raw_squares(plan: &Plan<'_, T>, first: usize, out: &mut [f64]) {
        out.copy_from_slice(&plan.starting[first..][..out.len()]);
        if let Some(constant) = plan.constant.filter(|_| !plan.units.shift.is_empty()) {
            for (j, square) in (first..).zip(out) {
                let shift = plan.units.shift(j).ldexp(plan.units.exponent(j));
                *square = 2.0 * (*square + plan.starting[constant] * shift.abs_squared());
            }
        }
    }

    /// Takes the new basis vectors out of the norms and the correlations.
    fn catch_up(&mut self, cx: Context<'_>, path: &Path<T>) -> Result<()> {
        let (plan, x, p) = (self.plan, self.dictionary.x, path.targets);
        for l in self.applied..self.basis.rank() {
            let (z, size, error) = match Some(path.support[l]) == plan.constant {
                true => (&self.of_constant[..x.cols], 1.0 / path.pivots[l], ROUNDING),
                false => {
                    let u = self.basis.vectors.col(l);
                    self.product_error =
                        self.matrix.product(cx, x, u, &mut self.z, self.may_be_rough)?;
                    (&self.z[..], 1.0, self.product_error)
                }
            };
            let projections =
                if self.drift.is_some() { &path.projections[l * p..][..p] } else { &[] };
            let norms = (&mut self.remaining[..x.cols], &mut self.errors[..x.cols]);
            let span = ((0..x.cols, self.correlations.view_mut().subrows_mut(0, x.cols)), norms);
            cx.for_each(span, grain(1 << 14, 4), &|_, ((cols, mut out), (remaining, errors))| {
                let (z, mut raw) = (&z[cols.clone()], [0.0; RUN]);
                for (t, &projection) in projections.iter().enumerate() {
                    axpy(column_mut(out.rb_mut(), t), -projection.times(size), z);
                }
                vectorized(
                    #[inline(always)]
                    || {
                        for own in pieces(0..cols.len(), RUN) {
                            Self::raw_squares(plan, cols.start + own.start, &mut raw[..own.len()]);
                            let norms =
                                remaining[own.clone()].iter_mut().zip(&mut errors[own.clone()]);
                            for ((remaining, bound), (z, raw)) in norms.zip(z[own].iter().zip(&raw))
                            {
                                let square = z.times(size).abs_squared();
                                *remaining -= square;
                                *bound += error * (2.0 * (square * raw).sqrt() + error * raw);
                            }
                        }
                    },
                );
                Ok(())
            })?;
            self.drift = self.drift.map(|drift| drift + error * squared_norm(projections).sqrt());
        }
        self.applied = self.basis.rank();
        if self.drift.is_none() {
            let residuals = self.basis.orthogonal_residuals(cx)?;
            for t in 0..p {
                let out = &mut self.correlations.col_mut(t)[..x.cols];
                self.product_error =
                    self.matrix.product(cx, x, residuals.col(t), out, self.may_be_rough)?;
            }
            self.drift = Some(self.product_error * squared_norm(residuals.data()).sqrt());
        }
        Ok(())
    }

    /// Upper bounds on the roots of the scores of the columns from `first` on.
    #[inline(always)]
    fn bounds(&self, first: usize, out: &mut [f64]) {
        let (cols, drift, mut raw) =
            (first..first + out.len(), self.drift.unwrap_or(0.0), [0.0; RUN]);
        Self::raw_squares(self.plan, first, &mut raw[..out.len()]);
        if T::PARTS * self.correlations.cols() == 1 {
            let correlations: &[f64] = cast_slice(&self.correlations.data()[cols.clone()]);
            out.iter_mut().zip(correlations).for_each(|(out, c)| *out = c.abs());
        } else {
            out.fill(0.0);
            for t in 0..self.correlations.cols() {
                let correlations = &self.correlations.col(t)[cols.clone()];
                out.iter_mut().zip(correlations).for_each(|(out, c)| *out += c.abs_squared());
            }
            out.iter_mut().for_each(|out| *out = out.sqrt());
        }
        let norms = self.remaining[cols.clone()].iter().zip(&self.errors[cols]);
        for ((out, raw), (&remaining, error)) in out.iter_mut().zip(&raw).zip(norms) {
            let least = remaining - error - ROUNDING * raw;
            let bound = (*out + drift * raw.sqrt()) / least.sqrt();
            let bound = if least > 0.0 { bound } else { f64::INFINITY };
            *out = if remaining < f64::INFINITY { bound } else { 0.0 };
        }
    }

    /// The runs of columns, by their largest bounds.
    fn queue(&self, cx: Context<'_>) -> Result<BinaryHeap<(u64, Waiting)>> {
        let n = self.dictionary.x.cols;
        let mut tops = zeros::<f64>(n.div_ceil(RUN))?;
        cx.for_each((0..tops.len(), &mut tops[..]), grain(64, 4 * RUN), &|_, (runs, tops)| {
            let mut bounds = [0.0; RUN];
            vectorized(
                #[inline(always)]
                || {
                    for (first, top) in runs.map(|run| run * RUN).zip(tops) {
                        let bounds = &mut bounds[..RUN.min(n - first)];
                        self.bounds(first, bounds);
                        *top = largest(bounds);
                    }
                },
            );
            Ok(())
        })?;
        let runs =
            tops.iter().enumerate().map(|(run, top)| (top.to_bits(), Waiting::Run(run * RUN)));
        collect(runs).map(BinaryHeap::from)
    }

    /// Looks at every column that may have the best score, unless those are more than `most`.
    fn look_at_leaders(&mut self, cx: Context<'_>, path: &Path<T>, most: usize) -> Result<bool> {
        let (x, mut queue) = (self.dictionary.x, self.queue(cx)?);
        let (mut leaders, mut batch, mut seen, mut bounds) =
            (Vec::new(), Vec::new(), 0, [0.0; RUN]);
        self.best = None;
        loop {
            let bar = self.best.as_ref().map_or(0.0, |best| best.bar).max(f64::MIN_POSITIVE);
            let size = (seen / 4).min((1 << 19) / x.rows).clamp(1, 64);
            while batch.len() < size && queue.peek().is_some_and(|top| top.0 >= bar.to_bits()) {
                match queue.pop().expect("it has a top").1 {
                    Waiting::Column(j) if self.is_measured.get(j) == Some(&false) => {
                        self.measure(cx, j)?;
                        self.bounds(j, &mut bounds[..1]);
                        queue.push((bounds[0].to_bits(), Waiting::Column(j)));
                    }
                    Waiting::Column(j) => batch.push(j),
                    Waiting::Run(first) => {
                        let bounds = &mut bounds[..RUN.min(x.cols - first)];
                        self.bounds(first, bounds);
                        queue.try_reserve(RUN).map_err(|_| Error::OutOfMemory {
                            bytes: 2 * size_of_val(queue.as_slice()) as u128,
                        })?;
                        let columns = bounds.iter().zip(first..);
                        queue.extend(
                            columns.map(|(bound, j)| (bound.to_bits(), Waiting::Column(j))),
                        );
                    }
                }
            }
            if batch.is_empty() {
                leaders.sort_unstable_by_key(|run: &Run| run.columns.start);
                self.leaders = Some(leaders);
                return Ok(true);
            }
            seen += batch.len();
            if seen > most {
                return Ok(false);
            }
            self.look_at(cx, path, &batch, &mut leaders)?;
            batch.clear();
        }
    }

    /// Replaces the estimate of a column's norm, which takes no products with the basis.
    fn measure(&mut self, cx: Context<'_>, j: usize) -> Result<()> {
        let square = squared_norm(self.dictionary.columns(cx, &[j])?.data());
        self.remaining[j] += square - self.plan.starting[j];
        self.errors[j] = (self.errors[j] - self.plan.excess[j]).max(0.0);
        self.is_measured[j] = true;
        cx.check()
    }

    /// What remains of some `columns`, and their products with the basis. Gram-Schmidt is repeated
    /// only if a squared norm has halved (Daniel, Gragg, Kaufman and Stewart, 1976).
    fn co_projected(&self, cx: Context<'_>, columns: &[usize]) -> Result<[Mat<T>; 2]> {
        let mut rest = self.dictionary.columns(cx, columns)?;
        let mut above = take_out(cx, self.basis.vectors.view(), rest.view_mut())?;
        if (0..columns.len()).any(|k| squared_norm(above.col(k)) > squared_norm(rest.col(k))) {
            above.add(&take_out(cx, self.basis.vectors.view(), rest.view_mut())?);
        }
        Ok([rest, above])
    }

    /// Makes the scores of some `columns` exact, and retires those that fail the rank test.
    fn look_at(
        &mut self,
        cx: Context<'_>,
        path: &Path<T>,
        columns: &[usize],
        leaders: &mut Vec<Run>,
    ) -> Result<()> {
        let ([rest, above], test) = (self.co_projected(cx, columns)?, &self.plan.rank_test);
        reserve(leaders, columns.len())?;
        for (k, &j) in columns.iter().enumerate() {
            let (remaining, mut c) = (squared_norm(rest.col(k)), above.col(k).to_vec());
            back_solve(|l| packed_column(&path.factor, l), &mut c);
            if !test.is_independent(j, remaining, test.borrowed(&path.support, &c)) {
                self.remaining[j] = f64::INFINITY;
                continue;
            }
            (self.remaining[j], self.errors[j]) = (remaining, 0.0);
            for t in 0..path.targets {
                self.correlations[(j, t)] = dot(rest.col(k), self.basis.residuals.col(t));
            }
            let run = Run::of(j..j + 1, &self.remaining, &self.correlations, self.plan);
            let size = run.best.sqrt();
            if self.best.as_ref().is_none_or(|best| size > best.size) {
                let bar = size * (1.0 - 1e-11) - ROUNDING * (path.rss() / run.least_share).sqrt();
                let (remainder, above) =
                    (collect(rest.col(k).iter().copied())?, above.col(k).to_vec());
                self.best = Some(Seen { column: j, remainder, above, size, bar });
            }
            leaders.push(run);
        }
        Ok(())
    }

    /// Tightens the bounds whenever the looks have cost about as much as that does.
    fn find_leaders(&mut self, cx: Context<'_>, path: &Path<T>) -> Result<()> {
        let rank = self.basis.rank();
        let a_product = (self.dictionary.x.cols / (16 * (rank + 4))).max(16);
        loop {
            self.catch_up(cx, path)?;
            let has_drifted = self.drift > Some(8.0 * self.product_error * path.rss().sqrt());
            let most = match (has_drifted, self.product_error > ROUNDING && self.may_be_rough) {
                (true, _) => a_product * path.targets,
                (false, true) => a_product * (rank + path.targets),
                (false, false) => usize::MAX,
            };
            if self.look_at_leaders(cx, path, most)? {
                return Ok(());
            }
            self.drift = None;
            if !has_drifted {
                (self.may_be_rough, self.applied) = (false, 0);
                self.errors.fill(0.0);
                self.errors[..self.plan.excess.len()].copy_from_slice(self.plan.excess);
                self.is_measured.fill(false);
                let norms = self.remaining.iter_mut().zip(&self.plan.starting);
                norms.filter(|(now, _)| now.is_finite()).for_each(|(now, first)| *now = *first);
            }
        }
    }
}

impl<T: Scalar> Projector<T> for Screened<'_, T> {
    fn candidates(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<Candidates<'_, T>> {
        if self.leaders.is_none() {
            self.find_leaders(cx, path)?;
        }
        let (remaining, correlations) = (&self.remaining[..], &self.correlations);
        Ok(Candidates { remaining, correlations, energies: None, runs: self.leaders.as_deref() })
    }

    fn examine(&mut self, cx: Context<'_>, _: &Path<T>, entry: &mut Entry<T>) -> Outcome<()> {
        let remainder;
        [remainder, entry.above] = match self.best.take().filter(|best| best.column == entry.column)
        {
            Some(best) => [best.remainder, best.above],
            None => self.co_projected(cx, &[entry.column])?.map(Mat::into_vec),
        };
        Ok(self.basis.examine(remainder, entry)?)
    }

    fn co_project(&mut self, _: Context<'_>, path: &mut Path<T>) -> Outcome<()> {
        self.basis.accept(path)?;
        self.retire(path.support[path.len() - 1]);
        Ok(())
    }

    fn retire(&mut self, column: usize) {
        (self.remaining[column], self.leaders) = (f64::INFINITY, None);
    }

    fn remainders(&mut self, cx: Context<'_>, _: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        Ok(self.basis.remainders(cx, self.dictionary, columns)?)
    }
}
