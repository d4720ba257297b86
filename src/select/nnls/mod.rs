//! Least squares with `w ≥ 0`.
//!
//! The [`search`] runs on the Gram matrix if all columns together are well conditioned, since then every
//! support is. Otherwise it runs on the reduced data, where nothing is squared.

mod search;
mod stopped;

use std::ops::Range;
use std::sync::Mutex;

use faer::MatMut;
use ndarray::{Array2, ArrayView2};

use self::search::{Search, coef_norm, weight};
use super::Targets;
use super::finish::CANCELLED_BELOW;
use super::reduced::Reduced;
use super::survey::{Supply, Surveyed};
use crate::base::{Arithmetic, Context, EPS, Element, Error, Options, Result, grain, pieces};
use crate::input::{Gaps, Matrix, Problem, View};
use crate::kernels::{Mat, collect, column_mut, reserve, squared_norm, zeros};
use crate::linalg::{
    DoubleDouble, Pass, Quality, Refiner, Updatable, Upper, back_solve, cholesky, forward_solve,
    inverse_norm, packed_column, unpacked,
};
use crate::pursuit::goal::Goal;
use crate::pursuit::plan::Plan;

/// Up to this condition number, one correction gives a solution from the Gram matrix LAPACK's digits.
const GRAM_SERVES: f64 = 1e4;
/// Coefficients of unit columns that are this many times the target are refined and measured in any case.
const CANCELLING: f64 = 1e4;
/// So many targets share a pass over `X`.
const BATCH: usize = 96;

/// The result of [`nnls`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NonNegative {
    /// A column for each target.
    pub coef: Array2<f64>,
    /// One per target, of any sign, and zero without that option.
    pub intercept: Vec<f64>,
    /// `‖y - X w‖` for each target.
    pub residual_norm: Vec<f64>,
    /// The rows used for each target.
    pub n_rows: Vec<usize>,
}

impl NonNegative {
    fn zeros(columns: usize, targets: usize) -> Result<Self> {
        Ok(Self {
            coef: Mat::zeros(columns, targets)?.into_array(),
            intercept: zeros(targets)?,
            residual_norm: zeros(targets)?,
            n_rows: zeros(targets)?,
        })
    }
}

/// Least squares with no negative coefficient, for each column of `y`. With `max_terms`, `tol` or
/// `rtol` it stops early, and is else the exact minimiser. It always ends.
///
/// ```
/// use ndarray::array;
///
/// let (x, y) = (array![[1.0, 0.0], [0.0, 1.0]], array![[3.0], [-4.0]]);
/// let out = poafd::nnls(&x, y.view(), &poafd::Options::new())?;
/// assert_eq!((out.coef, out.residual_norm), (array![[3.0], [0.0]], vec![4.0]));
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`solve`](crate::solve), and for an option that only a selection has, such as `groups`.
pub fn nnls<'a, E: Element<Double = f64>>(
    x: impl Into<Matrix<'a, f64>>,
    y: ArrayView2<'_, E>,
    options: &Options<'_>,
) -> Result<NonNegative> {
    of_data(Context::pooled(options.cancel), [x.into().complete()?, Matrix::from(y).0], options)
}

/// For `[x, y]` as the user gave them, with any gaps.
pub(crate) fn of_data(
    cx: Context<'_>,
    data: [View<'_, f64>; 2],
    options: &Options<'_>,
) -> Result<NonNegative> {
    let gaps = Gaps::find(cx, data, options.model, false)?;
    if gaps.patterns.is_empty() {
        return run(cx, &gaps.problem()?, options);
    }
    let [n, p] = data.map(|part| part.cols);
    let mut all = NonNegative::zeros(n, p)?;
    let found = gaps.solve_each(cx, |cx, problem, _| run(cx, problem, options))?;
    for (pattern, found) in gaps.patterns.iter().zip(found) {
        for (k, &t) in pattern.targets.iter().enumerate() {
            all.coef.column_mut(t).assign(&found.coef.column(k));
            (all.intercept[t], all.residual_norm[t]) = (found.intercept[k], found.residual_norm[k]);
            all.n_rows[t] = found.n_rows[k];
        }
    }
    Ok(all)
}

pub(crate) fn run(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    options: &Options<'_>,
) -> Result<NonNegative> {
    options.expect_only("nnls", &["max_terms", "tol", "rtol", "exclude", "ridge"])?;
    // Its conditions of optimality are those of the numbers as they are stored.
    let exact = problem.taken_for_exact();
    let problem = exact.as_ref().unwrap_or(problem);
    match stopped::suits(problem, options) {
        true => stopped::run(cx, problem, options),
        false => on_all_columns(cx, problem, options, None),
    }
}

/// Each support from which a column has been chosen is added to `visited`, and so is the last.
fn on_all_columns(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    options: &Options<'_>,
    visited: Option<&Mutex<Vec<Vec<usize>>>>,
) -> Result<NonNegative> {
    let (n, p) = (problem.x.cols, problem.y.cols);
    // A residual that is downdated cannot be held against a tolerance.
    let tries_gram = problem.x.rows > n && options.tol.or(options.rtol).is_none();
    let surveyed = Options { max_terms: (!tries_gram).then_some(0), ..*options };
    let (data, reduced, rows) =
        (Surveyed::of(cx, problem, &surveyed, Targets::Each)?, &mut None, &mut None);
    let (data, source) = match &data.supply {
        Supply::Gram(gram) if tries_gram && serves(cx, gram, &data.plan(problem, options)?)? => {
            (&data, Source::Gram(gram))
        }
        _ => {
            let reduced = reduced.insert(Reduced::of_survey(cx, problem, data)?);
            (&reduced.data, Source::Rows(rows.insert(reduced.rows()?), &reduced.y))
        }
    };
    let job = Job { data, plan: &data.plan(problem, options)?, source, visited };
    let (mut coef, mut intercept, mut residual_norm) = (Mat::zeros(n, p)?, zeros(p)?, zeros(p)?);
    type Part<'p> = ((Range<usize>, MatMut<'p, f64>), (&'p mut [f64], &'p mut [f64]));
    let solve_some = |cx: Context<'_>, ((targets, mut coef), (intercepts, norms)): Part<'_>| {
        let mut fits = vec![Fit::default(); BATCH.min(targets.len())];
        for some in pieces(targets.clone(), BATCH) {
            job.solve(cx, some.clone(), &mut fits)?;
            for (t, fit) in some.zip(&mut fits) {
                let (goal, k) = (data.goal(job.plan, t), t - targets.start);
                norms[k] = goal.unscaled(job.misfit(cx, &goal, fit)?);
                intercepts[k] = fit.store(&goal, column_mut(coef.as_mut().transpose_mut(), k))?;
            }
        }
        Ok(())
    };
    let all =
        ((0..p, coef.view_mut().transpose_mut()), (&mut intercept[..], &mut residual_norm[..]));
    let cost = (n + 16).saturating_pow(2).saturating_mul(problem.x.rows.min(n) + 1);
    let leaf = if n > 200 { (p / 8).min(16) } else { (p / 8).clamp(8, 8 * BATCH) };
    cx.for_each(all, grain(leaf, cost), &solve_some)?;
    let n_rows = collect(std::iter::repeat_n(problem.weights.rows, p))?;
    Ok(NonNegative { coef: coef.into_array(), intercept, residual_norm, n_rows })
}

fn serves(cx: Context<'_>, gram: &Mat<f64>, plan: &Plan<'_, f64>) -> Result<bool> {
    let Some(r) = cholesky(cx, gram.try_clone()?, GRAM_SERVES.powi(-2))? else { return Ok(false) };
    let norms = collect((0..gram.cols()).map(|j| gram[(j, j)].sqrt()))?;
    let slacks = (0..norms.len()).map(|j| plan.rank_test.slack(j).sqrt() / norms[j]);
    let most = crate::linalg::RankTest::most_condition(slacks.fold(0.0, f64::max));
    Ok(inverse_norm(cx, r.view(), &norms)? <= GRAM_SERVES.min(most))
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Gram(&'a Mat<f64>),
    /// With the targets.
    Rows(&'a Mat<f64>, &'a Mat<f64>),
}

struct Job<'a> {
    data: &'a Surveyed<'a, f64>,
    plan: &'a Plan<'a, f64>,
    source: Source<'a>,
    visited: Option<&'a Mutex<Vec<Vec<usize>>>>,
}

/// What a search leaves of one target, in scaled units.
#[derive(Clone, Default)]
struct Fit {
    support: Vec<usize>,
    w: Vec<f64>,
    /// Packed.
    factor: Vec<f64>,
    rss: f64,
}

impl Job<'_> {
    fn note(&self, state: &Updatable<f64>) {
        if let Some(mut visited) = self.visited.and_then(|visited| visited.lock().ok()) {
            visited.push(
                state.support.iter().copied().filter(|&j| Some(j) != self.plan.constant).collect(),
            );
        }
    }

    fn solve(&self, cx: Context<'_>, targets: Range<usize>, fits: &mut [Fit]) -> Result<()> {
        let (dictionary, y) = (self.data.dictionary(), self.data.y.view().subcols(targets.clone()));
        let (n, fits) = (dictionary.len(), &mut fits[..targets.len()]);
        let (mut search, correlations) = match self.source {
            Source::Gram(_) => {
                let state = Updatable::of_measures(&zeros(n + 1)?, &zeros(n + 1)?)?;
                (Search::new(state), dictionary.correlate(cx, y)?)
            }
            Source::Rows(rows, _) => {
                (Search::new(Updatable::new(cx, rows.try_clone()?, Vec::new())?), Mat::zeros(0, 0)?)
            }
        };
        for (k, (t, fit)) in targets.clone().zip(&mut *fits).enumerate() {
            let (goal, state) = (self.data.goal(self.plan, t), &mut search.state);
            match self.source {
                Source::Gram(gram) => {
                    state.clear();
                    (0..n).for_each(|j| {
                        (state.remaining[j], state.correlations[j]) =
                            (gram[(j, j)], correlations[(j, k)])
                    });
                    state.remaining[n] = goal.squared_norm;
                    let products =
                        |j: usize| gram.col(j).iter().copied().chain([correlations[(j, k)]]);
                    search.descend(cx, &goal, |state, j| {
                        self.note(state);
                        state.enter_by_products(j, products(j)).map(|()| true)
                    })?;
                }
                Source::Rows(rows, y) => {
                    state.restart(cx, rows, y.col(t))?;
                    search.soundest = Some((f64::INFINITY, Vec::new()));
                    search.descend(cx, &goal, |state, j| {
                        self.note(state);
                        state.enter_if_independent(cx, j, &self.plan.rank_test)
                    })?;
                    // Nearly opposite columns can lead to coefficients whose rounding undoes their gain.
                    let reached =
                        search.assured_norm(&goal) - CANCELLING * EPS * goal.squared_norm.sqrt();
                    if let Some((_, support)) =
                        search.soundest.take().filter(|found| found.0 < 0.99 * reached)
                    {
                        search.state.restart(cx, rows, y.col(t))?;
                        support.into_iter().try_for_each(|j| search.state.enter(cx, j))?;
                        search.state.coefficients(n, &mut search.w);
                    }
                }
            }
            self.note(&search.state);
            fit.support.clone_from(&search.state.support);
            fit.factor.clear();
            reserve(&mut fit.factor, search.state.factor.len())?;
            fit.factor.extend_from_slice(&search.state.factor);
            fit.w.clone_from(&search.w);
            fit.rss = search.state.rss().max(0.0);
            fit.clamp(self.plan);
            if self.data.extra_precise
                || matches!(self.source, Source::Rows(..)) && fit.cancels(&goal)
            {
                self.refine(cx, &goal, fit)?;
            }
        }
        match self.source {
            Source::Gram(_) if !self.data.extra_precise => self.correct(cx, y, fits),
            _ => Ok(()),
        }
    }

    /// One step of refinement for all `fits`, in one pass.
    fn correct(&self, cx: Context<'_>, y: View<'_, f64>, fits: &mut [Fit]) -> Result<()> {
        let dictionary = self.data.dictionary();
        let (mut w, mut step) = (Mat::zeros(dictionary.len(), fits.len())?, Vec::new());
        for (k, fit) in fits.iter().enumerate() {
            fit.support.iter().zip(&fit.w).for_each(|(&j, &value)| w[(j, k)] = value);
        }
        let w = DoubleDouble::new(w, false)?;
        let found =
            Pass { a: &[dictionary.x, dictionary.constant], norms: &[], y, w: &w }.run(cx)?;
        for (k, fit) in fits.iter_mut().enumerate() {
            step.clear();
            step.extend(fit.support.iter().map(|&j| found.gradient.high[(j, k)]));
            forward_solve(|l| packed_column(&fit.factor, l), &mut step);
            fit.rss = (found.rss[k] - squared_norm(&step)).max(0.0);
            back_solve(|l| packed_column(&fit.factor, l), &mut step);
            fit.w.iter_mut().zip(&step).for_each(|(w, step)| *w += step);
            fit.clamp(self.plan);
        }
        Ok(())
    }

    fn refine(&self, cx: Context<'_>, goal: &Goal<'_, f64>, fit: &mut Fit) -> Result<()> {
        let (k, from_gram) = (fit.support.len(), matches!(self.source, Source::Gram(_)));
        if k == 0 {
            return Ok(());
        }
        let norms = fit.norms(self.plan)?;
        let (a, r) = (self.data.dictionary().pick(&fit.support), unpacked(&fit.factor, k)?);
        let quality = Quality::new(inverse_norm(cx, r.view(), &norms)?, from_gram);
        let refiner = Refiner {
            a: &a,
            norms: &norms,
            r: Upper::Square(r.view()),
            quality,
            extra_precise: true,
        };
        let found = refiner.least_squares(cx, goal.y, Mat::from_vec(fit.w.clone(), k, 1))?;
        // On nearly dependent columns a coefficient can change its sign, and the search's are then better.
        let bounded = (0..k).filter(|&l| Some(fit.support[l]) != self.plan.constant);
        let excess: f64 = bounded.map(|l| -found.w[(l, 0)].min(0.0) * norms[l]).sum();
        if from_gram || found.converged && excess <= 16.0 * EPS * goal.squared_norm.sqrt() {
            (fit.w, fit.rss) = (found.w.into_vec(), found.rss[0]);
            fit.clamp(self.plan);
        }
        Ok(())
    }

    /// The sum of squares of the coefficients as they are returned, without any ridge term.
    fn misfit(&self, cx: Context<'_>, goal: &Goal<'_, f64>, fit: &Fit) -> Result<f64> {
        let misfit = goal.misfit(fit.rss, coef_norm(goal, &fit.support, &fit.w));
        if misfit >= CANCELLED_BELOW * fit.rss && !fit.cancels(goal) {
            return Ok(misfit);
        }
        let w = DoubleDouble::new(Mat::from_vec(fit.w.clone(), fit.w.len(), 1), true)?;
        let (a, norms) =
            (self.data.dictionary().pick(&fit.support).map(View::data), fit.norms(self.plan)?);
        Ok(Pass { a: &a, norms: &norms, y: goal.y.data(), w: &w }.run(cx)?.rss[0])
    }
}

impl Fit {
    fn norms(&self, plan: &Plan<'_, f64>) -> Result<Vec<f64>> {
        collect(self.support.iter().map(|&j| plan.starting[j].sqrt()))
    }

    /// Whether the rounding of the coefficients can show in the residual.
    fn cancels(&self, goal: &Goal<'_, f64>) -> bool {
        weight(goal, &self.support, &self.w) > CANCELLING * goal.squared_norm.sqrt()
    }

    /// A coefficient that is zero but for rounding can come out on either side of it.
    fn clamp(&mut self, plan: &Plan<'_, f64>) {
        let bounded =
            self.w.iter_mut().zip(&self.support).filter(|(_, j)| Some(**j) != plan.constant);
        bounded.for_each(|(w, _)| *w = w.max(0.0));
    }

    /// Writes the coefficients in the user's units, and returns the intercept.
    fn store(&self, goal: &Goal<'_, f64>, coef: &mut [f64]) -> Result<f64> {
        let (units, mut intercept) = (goal.plan.units, 0.0);
        for (&j, w) in self.support.iter().zip(&self.w) {
            let w = w.ldexp(units.exponent(j) - goal.exponent);
            match coef.get_mut(j) {
                Some(coef) => (*coef, intercept) = (w, intercept - w * units.shift(j)),
                None => intercept += w,
            }
        }
        // An infinite coefficient has made it NaN, even where its shift is zero.
        Some(intercept + goal.shift.first().unwrap_or(&0.0))
            .filter(|b| b.is_finite())
            .ok_or(Error::Overflow)
    }
}
