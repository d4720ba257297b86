//! What one pursuit is after, and the rules by which it stops.

use super::path::Path;
use super::plan::Plan;
use super::{Halt, Noise, Outcome};
use crate::base::{Arithmetic, Criterion, EPS, Options, Penalty, Rule, Scalar, Step, StopReason};
use crate::input::View;

/// Matching pursuit can go on almost for ever on a coherent dictionary.
const MOST_MP_STEPS: usize = 100_000;

/// One target, or several that share a support.
pub(crate) struct Goal<'a, T> {
    pub plan: &'a Plan<'a, T>,
    pub index: usize,
    pub y: View<'a, T>,
    pub squared_norm: f64,
    /// How far rounding to its stored type may have moved it.
    pub rounding: f64,
    /// It has been multiplied by two to this power.
    pub exponent: i32,
    /// Empty for none.
    pub shift: &'a [T],
}

impl<T: Scalar> Goal<'_, T> {
    /// A residual norm in the user's units.
    pub fn unscaled(&self, rss: f64) -> f64 {
        rss.sqrt().ldexp(self.plan.weight_exponent - self.exponent)
    }

    /// What is left of `rss` without the ridge term of coefficients with this norm.
    pub fn misfit(&self, rss: f64, coef_norm: f64) -> f64 {
        let ridge = self.plan.options.model.ridge;
        if ridge == 0.0 {
            return rss;
        }
        let penalty = ridge.sqrt() * coef_norm.ldexp(self.exponent - self.plan.weight_exponent);
        (rss - penalty * penalty).max(0.0)
    }

    /// The rounding errors of the fit so far.
    fn rounding(&self, path: &Path<T>) -> f64 {
        fit_rounding(path.rank(), self.squared_norm.sqrt() + path.weight())
    }

    /// Gains up to this are not worth a column. Nearly equal columns can make the rounding errors
    /// huge, and a gain that shows in the residual norm then counts all the same.
    pub fn least_gain(&self, path: &Path<T>) -> f64 {
        const SHOWS: f64 = 1e-6;
        let of_target = (4.0 + (path.rank() as f64).sqrt()) * 16.0 * EPS * self.squared_norm.sqrt();
        self.rounding(path).min(of_target.max(SHOWS * path.rss().sqrt()))
    }

    pub fn stop_before_step(
        &self,
        path: &Path<T>,
        noise: Option<Noise>,
    ) -> Outcome<Option<StopReason>> {
        let Options { tol, rtol, max_terms, rule, .. } = self.plan.options;
        let (rss, first) = (path.rss(), path.rss_after(path.first()));
        let meets = |rss: f64| {
            let rss = self.misfit(rss, path.coef_norm());
            tol.is_some_and(|tol| self.unscaled(rss) <= tol)
                || rtol.is_some_and(|rtol| rtol >= 1.0 || rss.sqrt() <= rtol * first.sqrt())
        };
        if noise.is_some_and(|noise| meets(rss + noise.rss) != meets((rss - noise.rss).max(0.0))) {
            return Err(Halt::Doubt);
        }
        let most = max_terms.unwrap_or(if rule == Rule::Mp { MOST_MP_STEPS } else { usize::MAX });
        Ok(if meets(rss) {
            Some(StopReason::Tolerance)
        } else if path.terms() >= most {
            Some(StopReason::MaxTerms)
        } else {
            let size = self.squared_norm.sqrt() + path.weight();
            (path.rank() >= self.plan.dimension
                || rss.sqrt() <= exact_fit(path.rank(), size, self.rounding))
            .then_some(StopReason::Converged)
        })
    }

    /// Whether the step that began at `before` entries has to be taken back.
    pub fn veto(&self, path: &Path<T>, before: usize, included: bool) -> Option<StopReason> {
        if path.len() == before {
            return None;
        }
        let value = |len: usize| self.criterion(path, path.rss_after(len), len - path.first());
        if !included && value(path.len()).zip(value(before)).is_some_and(|(now, then)| now >= then)
        {
            return Some(StopReason::Criterion);
        }
        if self.plan.options.max_terms.is_some_and(|most| path.terms() > most) {
            return Some(StopReason::MaxTerms);
        }
        self.plan
            .options
            .max_norm
            .filter(|&most| path.coef_norm() > most)
            .map(|_| StopReason::MaxNorm)
    }

    /// The score by the criterion or the `min_share` of the options, if there is one.
    pub fn criterion(&self, path: &Path<T>, rss: f64, terms: usize) -> Option<f64> {
        let (penalty, least) = (self.plan.options.penalty()?, self.rounding(path).powi(2));
        Some(self.score(penalty, [path.rss_after(path.first()).max(least), rss.max(least)], terms))
    }

    /// What is minimised, up to a constant, where `terms` lower the sum of squares from `first` to `rss`.
    /// Targets that share a support share one noise variance.
    pub fn score(&self, penalty: Penalty, [first, rss]: [f64; 2], terms: usize) -> f64 {
        let (p, k) = (self.plan.options.joint_targets.unwrap_or(self.y.cols) as f64, terms as f64);
        let criterion = match penalty {
            Penalty::Share(share) => return rss / first.max(f64::MIN_POSITIVE) + k * share,
            Penalty::Criterion(criterion) => criterion,
        };
        let m = self.observations(criterion);
        let (k, search) = match criterion {
            Criterion::Aic | Criterion::Bic => (k, 0.0),
            Criterion::Ebic => (k, self.search_cost(terms)),
            Criterion::Ric if terms == 0 => (0.0, 0.0),
            // Any columns fit exactly if they leave no degree of freedom.
            Criterion::Ric
                if terms + usize::from(self.plan.constant.is_some()) >= self.plan.rows =>
            {
                return f64::INFINITY;
            }
            Criterion::Ric => {
                let k = -m * (-k / m).ln_1p();
                (k, 2.0 * k * (self.plan.choosable.max(1) as f64).ln())
            }
        };
        p * (m * rss.ln() + per_term(criterion, m) * k) + search
    }

    fn observations(&self, criterion: Criterion) -> f64 {
        if criterion == Criterion::Ric { self.plan.rows as f64 } else { self.plan.observations }
    }

    /// Twice the logarithm of the number of ways to choose so many columns.
    pub fn search_cost(&self, terms: usize) -> f64 {
        let ways = (0..terms.min(self.plan.choosable))
            .map(|k| ((self.plan.choosable - k) as f64 / (k + 1) as f64).ln());
        2.0 * ways.sum::<f64>()
    }

    /// The `score` of one target as R's `step()` prints it: in the user's units, and with the intercept.
    pub fn printed(&self, penalty: Penalty, score: f64) -> f64 {
        let Penalty::Criterion(criterion) = penalty else { return score };
        let m = self.observations(criterion);
        let of_intercept = self.plan.constant.map_or(0.0, |_| per_term(criterion, m));
        let exponent = f64::from(self.plan.weight_exponent - self.exponent);
        score + m * (2.0 * exponent * std::f64::consts::LN_2 - m.ln()) + of_intercept
    }

    pub fn report(&self, path: &Path<T>, before: usize) {
        if let Some(progress) = self.plan.options.progress {
            let (columns, residual_norm) =
                (&path.support[before..], self.unscaled(self.misfit(path.rss(), path.coef_norm())));
            progress(Step {
                target: self.index,
                columns,
                terms: path.terms(),
                residual_norm,
                done: None,
            });
        }
    }
}

/// The rounding errors of a fit of this `rank`, where the norms of the target and of the coefficients of
/// unit columns add up to `size`.
#[inline]
fn fit_rounding(rank: usize, size: f64) -> f64 {
    (4.0 + (rank as f64).sqrt()) * EPS * size
}

/// A residual norm up to this is an exact fit, for a target that its stored type has moved by `rounding`.
#[inline]
pub(crate) fn exact_fit(rank: usize, size: f64, rounding: f64) -> f64 {
    2.0 * fit_rounding(rank, size) + (1.0 + (rank as f64).sqrt() / 4.0) * rounding
}

fn per_term(criterion: Criterion, observations: f64) -> f64 {
    match criterion {
        Criterion::Aic => 2.0,
        Criterion::Bic | Criterion::Ebic => observations.ln(),
        Criterion::Ric => 0.5 * observations.ln(),
    }
}
