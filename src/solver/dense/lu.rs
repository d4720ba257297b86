//! Square systems of full rank, solved by elimination and refined.

use super::triangle::SLOWEST_CONTRACTION;
use crate::base::{Context, EPS, Result, Scalar};
use crate::kernels::{Mat, collect, squared_norm};
use crate::linalg::{Correction, DoubleDouble, Lu, MOST_PASSES, Pass, Quality, Refinement};
use crate::solver::system::{Answer, Settings, System};

pub(crate) struct Elimination<T> {
    lu: Lu<T>,
    /// Its `epsilon` includes the growth of the entries.
    quality: Quality,
}

impl<T: Scalar> Elimination<T> {
    /// `None` unless the matrix clearly has full rank.
    pub fn of(cx: Context<'_>, system: &System<'_, T>, settings: Settings) -> Result<Option<Self>> {
        let (a, norms, n) = (system.a.view(), system.a.norms(), system.x.cols);
        let rounding = Quality::new(1.0, false).contraction(n);
        let most_condition = |growth: f64| {
            (SLOWEST_CONTRACTION / (rounding * growth)).min(system.most_condition(settings.rcond))
        };
        // What remains of a column is at most √n times its pivot.
        let least_pivot = 1.0 / (most_condition(1.0) * (n as f64).sqrt());
        let floors = collect(norms.iter().map(|norm| least_pivot * norm))?;
        let Some(lu) = Lu::of(cx, a.to_mat(cx)?, &floors)? else { return Ok(None) };
        let growth = lu.growth(&norms);
        let condition = lu.inverse_norm(cx, &norms, 1e-3 * most_condition(growth))?;
        let quality = Quality { epsilon: EPS * growth, ..Quality::new(condition, false) };
        Ok((condition <= most_condition(growth)).then_some(Self { lu, quality }))
    }

    pub fn largest_value(&self, system: &System<'_, T>) -> Result<f64> {
        self.lu.largest_value(&system.a.norms())
    }

    /// `None` unless refinement converges.
    pub fn solve(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
    ) -> Result<Option<Answer<T>>> {
        let (a, y, norms) = ([system.a.view()], system.y.view(), &system.a.norms());
        let refinement =
            Refinement { norms, quality: self.quality, extra_precise: settings.extra_precise };
        // A step removes the whole residual.
        let correct = |w: &DoubleDouble<T>| {
            let mut steps = Mat::zeros(norms.len(), y.cols)?;
            let rss = Pass { a: &a, norms, y, w }.run_into(cx, steps.view_mut())?.rss;
            self.lu.solve(cx, steps.view_mut())?;
            Ok(Correction { steps, sizes: collect(rss.iter().map(|rss| rss.sqrt()))?, rss })
        };
        let mut w = y.to_mat(cx)?;
        self.lu.solve(cx, w.view_mut())?;
        let mut found =
            refinement.run(w, MOST_PASSES, correct, |_, step| refinement.has_all_digits(step))?;
        for (t, rss) in found.rss.iter_mut().enumerate().take(found.low.cols()) {
            let mut lost = collect(found.low.col(t).iter().copied())?;
            self.lu.times(&mut lost);
            *rss += squared_norm(&lost);
        }
        Ok(system.answer(found, self.quality.condition))
    }
}
