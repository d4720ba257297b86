//! Square systems of full rank, solved by elimination and refined in extra precision.

use super::triangle::SLOWEST_CONTRACTION;
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, norm};
use crate::linalg::{DoubleDouble, Lu, MOST_PASSES, Pass, Quality};
use crate::solver::system::{Answer, Settings, System, unscaled};

/// Below this size, the Gram matrix is as quick.
const LEAST_SIZE: usize = 200;

pub(crate) struct Elimination<T> {
    lu: Lu<T>,
    condition: f64,
}

impl<T: Scalar> Elimination<T> {
    /// Whether this is the first route to try. Elimination is not backward stable on every matrix, so
    /// it needs the refinement to vouch for it.
    pub fn suits(x: View<'_, T>, settings: Settings) -> bool {
        x.rows == x.cols && x.cols >= LEAST_SIZE && x.is_dense() && settings.extra_precise
    }

    /// `None` unless the matrix clearly has full rank.
    pub fn of(cx: Context<'_>, system: &System<'_, T>, settings: Settings) -> Result<Option<Self>> {
        let (a, norms, n) = (system.a.view(), system.a.norms(), system.x.cols);
        let rounding = Quality::new(1.0, false).contraction(n);
        let most_condition = |growth: f64| {
            (SLOWEST_CONTRACTION / (rounding * growth)).min(system.most_condition(settings.rcond))
        };
        // What remains of a column is at most √n times its pivot.
        let least_pivot = 1.0 / (most_condition(1.0) * (n as f64).sqrt());
        let floors: Vec<f64> = norms.iter().map(|norm| least_pivot * norm).collect();
        let Some(lu) = Lu::of(cx, a.to_mat(cx)?, &floors)? else { return Ok(None) };
        let most = most_condition(lu.growth(&norms));
        let condition = lu.inverse_norm(cx, &norms, 1e-3 * most)?;
        Ok((condition <= most).then_some(Self { lu, condition }))
    }

    /// `None` unless refinement converges.
    pub fn solve(&self, cx: Context<'_>, system: &System<'_, T>) -> Result<Option<Answer<T>>> {
        let (a, y, norms) = ([system.a.view()], system.y.view(), system.a.norms());
        let (lu, n, p) = (&self.lu, norms.len(), y.cols);
        let size = |w: &[T]| {
            norm(&w.iter().zip(&norms).map(|(w, &norm)| w.times(norm)).collect::<Vec<_>>())
        };
        let (mut w, mut steps) = (DoubleDouble::new(y.to_mat(cx)?, true)?, Mat::zeros(n, p)?);
        lu.solve(cx, w.high.view_mut())?;
        for _ in 0..MOST_PASSES {
            let rss = Pass { a: &a, norms: &norms, y, w: &w }.run_into(cx, steps.view_mut())?.rss;
            lu.solve(cx, steps.view_mut())?;
            w.high.add(&steps);
            if (0..p).all(|t| size(steps.col(t)) <= EPS * size(w.high.col(t))) {
                let (w, residual_norms) =
                    unscaled(w.high, &rss, |j| system.a.units.exponent(j), &system.y);
                return Ok(Some(Answer::new(w, residual_norms, n, self.condition)));
            }
        }
        Ok(None)
    }
}
