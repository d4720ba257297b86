//! The targets that the fast way has handed over, solved by explicit co-projection.

use std::ops::Range;

use super::audit::attainable;
use super::best_column::Selector;
use super::finish::finish;
use super::forward::Forward;
use super::results::{Ending, Projection, Solutions};
use super::survey::{Supply, Surveyed};
use crate::base::{Context, Result, Rule, Scalar, StopReason, grain};
use crate::input::{View, side_by_side};
use crate::kernels::{Mat, collect_all, joined};
use crate::linalg::{compress, led_by, reordered};
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::explicit::Explicit;
use crate::pursuit::lazy::Lazy;
use crate::pursuit::path::Path;
use crate::pursuit::plan::Plan;
use crate::pursuit::screened::Screened;
use crate::pursuit::{Halt, Outcome, Projector, Pursuit};

/// A target that the fast way gave up on, with the steps that it was sure of.
pub(super) struct Doubted {
    pub index: usize,
    pub steps: Vec<Vec<usize>>,
}

/// Below this many entries, a working copy of a wide matrix is the quickest careful way.
const SMALL_COPY: usize = 1 << 18;

/// Works on a triangle where that is smaller than the data.
pub(super) fn pursue_carefully<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    plan: &Plan<'_, T>,
    doubted: &[Doubted],
) -> Result<Vec<Solutions<T>>> {
    let Some(first) = doubted.first() else { return Ok(Vec::new()) };
    let (dictionary, p) = (data.dictionary(), data.targets_per_solution());
    let (m, n, sliding) = (dictionary.x.rows, dictionary.len(), plan.options.rule == Rule::Mp);
    let picked = collect_all(doubted.iter().flat_map(|one| one.index * p..(one.index + 1) * p))?;
    let y = data.y.view().pick(&picked);
    let small = match data.supply {
        Supply::Gram(_) | Supply::Table(_) if m >= n && !sliding || m >= 2 * n => {
            Some(triangle(cx, dictionary, y, &first.steps.concat())?)
        }
        _ if dictionary.x.is_dense() && m.saturating_mul(n) <= SMALL_COPY => {
            Some((side_by_side(cx, &[dictionary.x, dictionary.constant])?, y.to_mat(cx)?))
        }
        _ => None,
    };
    let solve_one = |cx: Context<'_>, at: Range<usize>| {
        let (doubted, columns) = (&doubted[at.start], at.start * p..at.end * p);
        let y = small.as_ref().map_or(y, |(_, y)| View::of(y.view())).subcols(columns);
        let outcome = match (&small, &data.supply) {
            (_, Supply::Passes { of_constant })
                if dictionary.x.has_dear_products() && plan.options.rule == Rule::Poafd =>
            {
                solve_with(cx, data, plan, doubted, Projection::Screened, || {
                    Ok(Screened::new(plan, dictionary, of_constant, y.to_mat(cx)?)?)
                })
            }
            (Some((work, _)), _) if !sliding => {
                solve_with(cx, data, plan, doubted, Projection::Explicit, || {
                    Ok(Explicit::new(plan, work.try_clone()?, y.to_mat(cx)?, true)?)
                })
            }
            _ => {
                let (width, all) =
                    (dictionary.x.cols, small.as_ref().map(|(work, _)| View::of(work.view())));
                let dictionary = all.map_or(dictionary, |all| Dictionary {
                    x: all.subcols(0..width),
                    constant: all.subcols(width..n),
                });
                solve_with(cx, data, plan, doubted, Projection::Lazy, || {
                    Ok(Lazy::new(plan, dictionary, y.to_mat(cx)?)?)
                })
            }
        };
        Ok(vec![outcome.map_err(Halt::into_error)?])
    };
    // The scores of one target at a time are all that a lazy matrix has been granted.
    let cost = if dictionary.x.has_dear_products() { 0 } else { n * 4096 };
    cx.reduce(0..doubted.len(), grain(1, cost), &solve_one, &|_, a, b| joined(a, b))
}

/// `start` makes a projector for the target.
fn solve_with<T: Scalar, P: Projector<T>>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    plan: &Plan<'_, T>,
    doubted: &Doubted,
    projection: Projection,
    start: impl Fn() -> Outcome<P>,
) -> Outcome<Solutions<T>> {
    let (goal, mut path) = (data.goal(plan, doubted.index), Path::default());
    let forward = Forward { selector: &mut Selector::default(), replay: &doubted.steps };
    let reason = Pursuit::new(&goal, &mut start()?, &mut path).run(cx, forward)?;
    let mut solved = data.no_solutions(plan);
    finish(cx, data, &goal, &mut path, Ending::new(projection, reason), &mut solved)?;
    if reason == StopReason::Converged && solved.layout.orthogonal && !plan.options.unaudited {
        solved.endings[0].attainable = attainable(cx, &goal, &path, start)?;
    }
    Ok(solved)
}

/// The dictionary and the targets, compressed, with the constant and the columns of `early` first.
pub(super) fn triangle<T: Scalar>(
    cx: Context<'_>,
    dictionary: Dictionary<'_, T>,
    y: View<'_, T>,
    early: &[usize],
) -> Result<(Mat<T>, Mat<T>)> {
    let (width, n) = (dictionary.x.cols, dictionary.len());
    let order: Vec<usize> = (width..n).chain(led_by(early, width)?).collect();
    let [constant, x] = dictionary.pick(&order);
    reordered(&compress(cx, &[constant, x, y], n)?, &order)
}
