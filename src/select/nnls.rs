//! Least squares with `w ≥ 0`: the active-set method of Lawson and Hanson, with the rule of
//! Matrix-POAFD for the column that enters.

use std::collections::HashSet;
use std::ops::Range;

use faer::MatMut;
use ndarray::{Array2, ArrayView2};

use super::reduced::Reduced;
use crate::base::{Arithmetic, Context, EPS, Element, Error, Options, Result, grain};
use crate::factor::{
    DoubleDouble, Pass, Quality, Refiner, Updatable, arbitrary, inverse_norm, unpacked,
};
use crate::input::{Gaps, Matrix, Problem, View};
use crate::kernels::{Mat, column_mut, norm, zeros};
use crate::pursuit::goal::Goal;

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
    of_data(Context::pooled(options.cancel), [x.into().0, Matrix::from(y).0], options)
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
    let mut all = NonNegative {
        coef: Mat::zeros(n, p)?.into_array(),
        intercept: zeros(p)?,
        residual_norm: zeros(p)?,
    };
    let found = gaps.solve_each(cx, |cx, problem, _| run(cx, problem, options))?;
    for (pattern, found) in gaps.patterns.iter().zip(found) {
        for (k, &t) in pattern.targets.iter().enumerate() {
            all.coef.column_mut(t).assign(&found.coef.column(k));
            (all.intercept[t], all.residual_norm[t]) = (found.intercept[k], found.residual_norm[k]);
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
    let reduced = Reduced::of(cx, problem, options)?;
    let (plan, rows) = (reduced.data.plan(problem, options)?, reduced.rows()?);
    let (n, p) = (problem.x.cols, problem.y.cols);
    let (mut coef, mut intercept, mut residual_norm) = (Mat::zeros(n, p)?, zeros(p)?, zeros(p)?);
    type Part<'p> = ((Range<usize>, MatMut<'p, f64>), (&'p mut [f64], &'p mut [f64]));
    let solve_some = |cx: Context<'_>, ((targets, mut coef), (intercepts, norms)): Part<'_>| {
        let mut search = Search::new(cx, rows.try_clone()?)?;
        for (k, t) in targets.enumerate() {
            let goal = reduced.data.goal(&plan, t);
            search.state.restart(cx, &rows, reduced.y.col(t))?;
            search.descend(cx, &goal)?;
            norms[k] = goal.unscaled(search.refine(cx, &reduced, &goal)?);
            let coef = column_mut(coef.as_mut().transpose_mut(), k);
            for (&j, w) in search.state.support.iter().zip(&search.w) {
                let w = w.ldexp(plan.units.exponent(j) - goal.exponent);
                match coef.get_mut(j) {
                    Some(coef) => {
                        (*coef, intercepts[k]) = (w, intercepts[k] - w * plan.units.shift(j))
                    }
                    None => intercepts[k] += w,
                }
            }
            intercepts[k] += goal.shift.first().unwrap_or(&0.0);
            if !(intercepts[k].is_finite() && coef.iter().all(|w| w.is_finite())) {
                return Err(Error::Overflow);
            }
        }
        Ok(())
    };
    let all =
        ((0..p, coef.view_mut().transpose_mut()), (&mut intercept[..], &mut residual_norm[..]));
    let cost = (rows.data().len() + 256).saturating_mul(rows.cols().min(n));
    cx.for_each(all, grain((1 << 20) / cost.max(1), cost), &solve_some)?;
    Ok(NonNegative { coef: coef.into_array(), intercept, residual_norm })
}

#[derive(Clone, Copy, PartialEq)]
enum Bar {
    None,
    /// Until another column has left.
    ForNow,
    ForGood,
}

/// The workspace of one target after another.
struct Search {
    state: Updatable<f64>,
    /// Positive but for the constant's, in the order of the support.
    w: Vec<f64>,
    /// Those of least squares on the support.
    free: Vec<f64>,
    bars: Vec<Bar>,
    /// A digest of each support at which a column had just left.
    seen: HashSet<u64>,
}

impl Search {
    fn new(cx: Context<'_>, rows: Mat<f64>) -> Result<Self> {
        let state = Updatable::new(cx, rows, Vec::new())?;
        Ok(Self { state, w: Vec::new(), free: Vec::new(), bars: Vec::new(), seen: HashSet::new() })
    }

    /// The residual falls with each round, so in exact arithmetic no support comes twice. Where rounding
    /// brings one back, the column that has led there is barred. So it ends either way.
    fn descend(&mut self, cx: Context<'_>, goal: &Goal<'_, f64>) -> Result<()> {
        let (plan, y_norm) = (goal.plan, goal.squared_norm.sqrt());
        self.bars.clear();
        self.bars.extend(
            plan.starting
                .iter()
                .map(|square| if square.is_finite() { Bar::None } else { Bar::ForGood }),
        );
        self.seen.clear();
        if let Some(constant) = plan.constant.filter(|&j| plan.starting[j].is_finite()) {
            self.state.enter(cx, constant)?;
        }
        let (fixed, Options { tol, rtol, max_terms, .. }) = (self.state.len(), plan.options);
        self.state.coefficients(self.state.target(), &mut self.w);
        let first = self.state.rss().sqrt();
        while self.state.len() < plan.dimension
            && max_terms.is_none_or(|most| self.state.len() - fixed < most)
        {
            if tol.or(rtol).is_some() {
                let rss = goal.misfit(self.state.rss(), self.coef_norm(goal));
                if tol.is_some_and(|tol| goal.unscaled(rss) <= tol)
                    || rtol.is_some_and(|rtol| rss.sqrt() <= rtol * first)
                {
                    break;
                }
            }
            let (mut best, mut most) = (None, (4.0 * EPS * y_norm).powi(2));
            for (j, &bar) in self.bars.iter().enumerate() {
                let (slope, remaining) = (self.state.correlations[j], self.state.remaining[j]);
                if slope * slope.abs() > most * remaining && bar == Bar::None {
                    (best, most) = (Some(j), self.state.gain(j));
                }
            }
            let Some(j) = best else { break };
            if !self.state.enter_if_independent(cx, j, &plan.rank_test)? {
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
            if self.state.len() < size {
                self.bars
                    .iter_mut()
                    .filter(|bar| **bar == Bar::ForNow)
                    .for_each(|bar| *bar = Bar::None);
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

    /// In the user's units, without the constant.
    fn coef_norm(&self, goal: &Goal<'_, f64>) -> f64 {
        if goal.plan.options.model.ridge == 0.0 {
            return 0.0;
        }
        let entries =
            self.state.support.iter().zip(&self.w).filter(|(j, _)| Some(**j) != goal.plan.constant);
        norm(
            &entries
                .map(|(&j, w)| w.ldexp(goal.plan.units.exponent(j) - goal.exponent))
                .collect::<Vec<_>>(),
        )
    }

    /// Refines `w` if the options ask for that, and returns the sum of squares without any ridge term.
    fn refine(
        &mut self,
        cx: Context<'_>,
        reduced: &Reduced<'_, f64>,
        goal: &Goal<'_, f64>,
    ) -> Result<f64> {
        let (support, mut rss) = (&self.state.support, self.state.rss());
        let (k, a) = (support.len(), || reduced.data.dictionary().pick(support));
        if reduced.data.extra_precise && k > 0 {
            let norms: Vec<f64> = support.iter().map(|&j| goal.plan.starting[j].sqrt()).collect();
            let r = unpacked(&self.state.factor, k)?;
            let quality = Quality::new(inverse_norm(cx, r.view(), &norms)?, false);
            let refiner =
                Refiner { a: &a(), norms: &norms, r: r.view(), quality, extra_precise: true };
            let found = refiner.least_squares(cx, goal.y, Mat::from_vec(self.w.clone(), k, 1))?;
            // A coefficient that is zero but for rounding can come out on either side of it.
            let bounded = (0..k).filter(|&l| Some(support[l]) != goal.plan.constant);
            let excess: f64 = bounded.clone().map(|l| -found.w[(l, 0)].min(0.0) * norms[l]).sum();
            if found.converged && excess <= 16.0 * EPS * goal.squared_norm.sqrt() {
                (self.w, rss) = (found.w.into_vec(), found.rss[0]);
                bounded.for_each(|l| self.w[l] = self.w[l].max(0.0));
            }
        }
        let misfit = goal.misfit(rss, self.coef_norm(goal));
        if misfit >= super::finish::CANCELLED_BELOW * rss {
            return Ok(misfit);
        }
        let w = DoubleDouble::new(Mat::from_vec(self.w.clone(), k, 1), false)?;
        Ok(Pass { a: &a().map(View::data), norms: &[], y: goal.y.data(), w: &w }.run(cx)?.rss[0])
    }
}
