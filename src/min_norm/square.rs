//! Square systems of full rank, solved by elimination and refined in extra precision.

use super::full_rank::{ESTIMATE_MARGIN, SLOWEST_CONTRACTION, System, unscaled};
use super::{Answer, Settings};
use crate::context::Context;
use crate::data::view::View;
use crate::error::Result;
use crate::factor::lu::Lu;
use crate::factor::refine::{MOST_PASSES, Quality};
use crate::factor::residual::{Pass, Wide};
use crate::kernels::mat::Mat;
use crate::kernels::vector::norm;
use crate::scalar::{EPS, Scalar};

/// Below this size, the Gram matrix is as quick.
const LEAST_SIZE: usize = 200;

/// Whether this is the first route to try. Elimination is not backward stable on every matrix, so
/// it needs the refinement to vouch for it.
pub(super) fn suits<T: Scalar>(x: View<'_, T>, settings: Settings) -> bool {
    x.rows == x.cols && x.cols >= LEAST_SIZE && x.is_dense() && settings.extra_precise
}

/// `None` unless the matrix clearly has full rank, and refinement converges.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let (a, y, norms) = ([system.a.view()], system.y.view(), system.a.norms());
    let (n, p) = (norms.len(), y.cols);
    let rounding = Quality { condition: 1.0, from_gram: false }.contraction(n);
    let most_condition = |growth: f64| {
        (SLOWEST_CONTRACTION / (rounding * growth)).min(1.0 / (ESTIMATE_MARGIN * settings.rcond))
    };
    // What remains of a column is at most √n times its pivot.
    let least_pivot = 1.0 / (most_condition(1.0) * (n as f64).sqrt());
    let floors: Vec<f64> = norms.iter().map(|norm| least_pivot * norm).collect();
    let Some(lu) = Lu::of(cx, a[0].to_mat(cx)?, &floors)? else { return Ok(None) };
    let most = most_condition(lu.growth(&norms));
    let condition = lu.inverse_norm(cx, &norms, 1e-3 * most)?;
    if condition > most {
        return Ok(None);
    }
    let size =
        |w: &[T]| norm(&w.iter().zip(&norms).map(|(w, &norm)| w.times(norm)).collect::<Vec<_>>());
    let (mut w, mut steps) = (Wide::new(y.to_mat(cx)?, true)?, Mat::zeros(n, p)?);
    lu.solve(cx, w.high.view_mut())?;
    for _ in 0..MOST_PASSES {
        let rss = Pass { a: &a, norms: &norms, y, w: &w }.run_into(cx, steps.view_mut())?.rss;
        lu.solve(cx, steps.view_mut())?;
        w.high.add(&steps);
        if (0..p).all(|t| size(steps.col(t)) <= EPS * size(w.high.col(t))) {
            let (w, residual_norms) =
                unscaled(w.high, &rss, |j| system.a.units.exponent(j), &system.y);
            return Ok(Some(Answer::new(w, residual_norms, n, condition)));
        }
    }
    Ok(None)
}
