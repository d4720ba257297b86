//! From the user's matrices to solutions: survey, pursue, hand over, refine.

mod audit;
mod best_column;
mod best_group;
mod careful;
mod finish;
mod forward;
mod heavy_rows;
pub(crate) mod results;
mod survey;
#[cfg(test)]
mod tests;
#[cfg(feature = "python")]
pub(crate) mod validation;

use std::borrow::Cow;
use std::ops::Range;

use ndarray::{ArrayView1, ArrayView2, Axis, Ix2};

use self::best_column::Selector;
use self::careful::{Doubted, pursue_carefully};
use self::forward::Forward;
use self::results::{Ending, Route, Solution, Solutions};
use self::survey::{Supply, Surveyed};
use crate::base::{Context, Element, Options, Result, Rule, Scalar, grain};
use crate::input::{Matrix, Problem, View};
use crate::pursuit::blocked::{Blocked, LONG_PURSUIT};
use crate::pursuit::inner_products::{InnerProducts, Products};
use crate::pursuit::look_ahead::LookAhead;
use crate::pursuit::path::Path;
use crate::pursuit::plan::Plan;
use crate::pursuit::{Halt, Pursuit};

/// Chooses columns of `x` in order of importance for `y`, and fits `y` with them.
///
/// ```
/// use ndarray::array;
///
/// let x = array![[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [1.0, 1.0, 0.0], [1.0, 0.0, 0.0]];
/// let y = array![3.0, 3.5, 0.5, 0.0];
/// let fit = poafd::solve(&x, y.view(), &poafd::Options::new().max_terms(2))?;
/// assert_eq!(fit.support, [2, 1]);
/// assert_eq!(fit.coef, array![0.0, 0.5, 3.0]);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For a wrong shape or option, an entry that is not finite, or a lack of memory.
pub fn solve<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView1<'_, E>,
    options: &Options<'_>,
) -> Result<Solution<T>> {
    Solution::from_record(run_pooled(
        x.into().0,
        Matrix::from(y.insert_axis(Axis(1))).0,
        options,
        Targets::Joint,
    )?)
}

/// As [`solve`] for each column of `y`, with a support of its own.
///
/// # Errors
/// As [`solve`].
pub fn solve_many<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView2<'_, E>,
    options: &Options<'_>,
) -> Result<Solutions<T>> {
    run_pooled(x.into().0, Matrix::from(y).0, options, Targets::Each)
}

/// As [`solve`], with one support for all columns of `y`, chosen by the fall in Frobenius norm.
///
/// # Errors
/// As [`solve`].
pub fn solve_joint<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView2<'_, E>,
    options: &Options<'_>,
) -> Result<Solution<T, Ix2>> {
    Solution::from_record(run_pooled(x.into().0, Matrix::from(y).0, options, Targets::Joint)?)
}

fn run_pooled<T: Scalar>(
    x: View<'_, T>,
    y: View<'_, T>,
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    run(Context::pooled(options.cancel), &Problem::new(x, y, options)?, options, targets)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Targets {
    /// Each has its own support.
    Each,
    /// They share one.
    Joint,
}

pub(crate) fn run<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    options.validate()?;
    let found = pursue_all(cx, problem, options, targets)?;
    match options.rescaled || !options.unaudited {
        true => heavy_rows::reconsider(cx, problem, options, targets, found),
        false => Ok(found),
    }
}

fn pursue_all<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    let data = Surveyed::of(cx, problem, options, targets)?;
    let plan = data.plan(problem, options)?;
    let count = if targets == Targets::Each { problem.y.cols } else { 1 };
    let (fast, doubted) = match options.rule {
        Rule::Mp => {
            (Vec::new(), (0..count).map(|index| Doubted { index, steps: Vec::new() }).collect())
        }
        _ => {
            let per_target = data.dictionary().len() * 256;
            let batch =
                if matches!(data.supply, Supply::Gram(_)) { (count / 16).clamp(1, 128) } else { 1 };
            cx.reduce(
                0..count,
                grain(batch, per_target),
                &|cx, indices| pursue_fast(cx, &data, &plan, indices),
                &|_, mut a, b| {
                    a.0.extend(b.0);
                    a.1.extend(b.1);
                    Ok(a)
                },
            )?
        }
    };
    let careful = pursue_carefully(cx, &data, &plan, &doubted)?;

    let mut runs: Vec<(&Solutions<T>, Range<usize>)> = Vec::new();
    let (mut fast, mut careful) = (each_of(&fast), each_of(&careful));
    let mut doubted = doubted.iter().peekable();
    for index in 0..count {
        let source = if doubted.next_if(|next| next.index == index).is_some() {
            &mut careful
        } else {
            &mut fast
        };
        let (batch, at) = source.next().expect("each target has been solved one way or the other");
        match runs.last_mut() {
            Some((last, run)) if std::ptr::eq(*last, batch) => run.end += 1,
            _ => runs.push((batch, at..at + 1)),
        }
    }
    let mut all = data.no_solutions(&plan);
    all.append(cx, &runs)?;
    Ok(all)
}

fn each_of<T: Scalar>(batches: &[Solutions<T>]) -> impl Iterator<Item = (&Solutions<T>, usize)> {
    batches.iter().flat_map(|batch| (0..batch.len()).map(move |at| (batch, at)))
}

fn pursue_fast<T: Scalar>(
    cx: Context<'_>,
    data: &Surveyed<'_, T>,
    plan: &Plan<'_, T>,
    indices: Range<usize>,
) -> Result<(Vec<Solutions<T>>, Vec<Doubted>)> {
    let (dictionary, p) = (data.dictionary(), data.targets_per_solution());
    let (first, correlations) = match &data.correlations {
        Some(all) => (indices.start * p, Cow::Borrowed(all)),
        None => {
            let y = data.y.view().subcols(indices.start * p..indices.end * p);
            (0, Cow::Owned(dictionary.correlate(cx, y)?))
        }
    };
    let steps = plan
        .options
        .max_terms
        .map_or(usize::MAX, |most| most.saturating_add(1))
        .min(plan.dimension)
        .min(dictionary.len());
    // Only a limit on the terms says beforehand how long a pursuit that may stop early will be.
    let is_long = indices.len() == 1
        && 3 * steps >= dictionary.len()
        && steps >= LONG_PURSUIT
        && (plan.options.max_terms.is_some() || !plan.options.has_stop());
    let (route, products) = match &data.supply {
        Supply::Gram(gram) if is_long => {
            (Route::Blocked, Products::Blocked(gram, Blocked::new(cx, gram, steps)?))
        }
        Supply::Gram(gram) => (Route::Gram, Products::Gram(gram)),
        Supply::Passes { of_constant } => {
            (Route::Passes, Products::Fetched(LookAhead::new(of_constant)))
        }
    };
    let mut projector = InnerProducts::new(plan, dictionary, products, p)?;
    let (mut path, mut selector) = (Path::default(), Selector::default());
    let (mut solved, mut doubted) = (data.no_solutions(plan), Vec::new());
    for (k, index) in indices.enumerate() {
        let goal = data.goal(plan, index);
        projector.restart(goal.y, goal.squared_norm, correlations.view().subcols(first + k * p, p));
        let forward = Forward { selector: &mut selector, replay: &[] };
        match Pursuit::new(&goal, &mut projector, &mut path).run(cx, forward) {
            Ok(reason) => {
                finish::finish(cx, data, &goal, &mut path, Ending::new(route, reason), &mut solved)?
            }
            Err(Halt::Doubt) => doubted.push(Doubted { index, steps: path.steps() }),
            Err(Halt::Failed(error)) => return Err(error),
        }
    }
    Ok((vec![solved], doubted))
}
