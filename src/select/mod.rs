//! From the user's matrices to solutions: survey, pursue, hand over, refine.
//!
//! The searches in which a column can leave, [`subsets`], [`stepwise`] and [`nnls`], work on the
//! [`reduced`] data, or on that of a [`working_set`].

mod audit;
mod best_column;
mod best_group;
mod careful;
mod coding;
mod finish;
mod forward;
mod joint;
mod leaders;
pub(crate) mod nnls;
mod reduced;
pub(crate) mod results;
mod rivals;
mod row_space;
mod second_opinion;
mod space;
pub(crate) mod stepwise;
pub(crate) mod subsets;
mod survey;
#[cfg(test)]
mod tests;
#[cfg(feature = "python")]
pub(crate) mod validation;
mod working_set;

use std::borrow::Cow;
use std::ops::Range;

use ndarray::{ArrayView1, ArrayView2, Axis, Ix2};

use self::best_column::Selector;
use self::careful::{Doubted, pursue_carefully};
use self::coding::{Codebook, code_with_gaps};
use self::forward::Forward;
use self::results::{Ending, Projection, Solution, Solutions};
use self::survey::{Supply, Surveyed};
use crate::base::{Context, Element, Options, Result, Rule, Scalar, Step, grain};
use crate::input::{Gaps, Matrix, Problem, View, left_by_centring};
use crate::kernels::{Mat, collect, joined, leave_headroom, push};
use crate::pursuit::blocked::Blocked;
use crate::pursuit::inner_products::{InnerProducts, Products};
use crate::pursuit::look_ahead::LookAhead;
use crate::pursuit::overlaps::Overlaps;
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
        x.into().complete()?,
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
    run_pooled(x.into().complete()?, Matrix::from(y).0, options, Targets::Each)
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
    Solution::from_record(run_pooled(
        x.into().complete()?,
        Matrix::from(y).0,
        options,
        Targets::Joint,
    )?)
}

fn run_pooled<T: Scalar>(
    x: View<'_, T>,
    y: View<'_, T>,
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    of_data(Context::pooled(options.cancel), [x, y], options, targets)
}

/// For `[x, y]` as the user gave them, with any gaps.
pub(crate) fn of_data<T: Scalar>(
    cx: Context<'_>,
    data: [View<'_, T>; 2],
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    let mut gaps = Gaps::find(cx, data, options.model, targets == Targets::Joint)?;
    if gaps.patterns.is_empty() {
        return run(cx, &gaps.problem()?, options, targets);
    }
    options.validate()?;
    let coded = code_with_gaps(cx, data, &mut gaps, options)?;
    let solve = |cx: Context<'_>, problem: &Problem<'_, T>, own: &[usize]| {
        let report = |step: Step<'_>| {
            options.progress.inspect(|tell| tell(Step { target: own[step.target], ..step }));
        };
        let options = options.progress.map_or(*options, |_| options.progress(&report));
        run(cx, problem, &options, targets)
    };
    let found = if gaps.patterns.is_empty() { Vec::new() } else { gaps.solve_each(cx, solve)? };
    let parts = coded.iter().map(|(found, own)| (found, own));
    let parts = parts.chain(found.iter().zip(gaps.patterns.iter().map(|pattern| &pattern.targets)));
    let mut places = collect(std::iter::repeat_n(None, data[1].cols))?;
    for (found, own) in parts {
        own.iter().enumerate().for_each(|(k, &t)| places[t] = Some((found, k)));
    }
    let places = places.iter().map(|place| place.expect("each target is in one part"));
    let layouts =
        places.clone().map(|(found, k)| *found.own_layouts.get(k).unwrap_or(&found.layout));
    let own_layouts = collect(layouts)?;
    let all = Solutions::gathered(cx, own_layouts[0], places)?;
    Ok(Solutions { own_layouts, ..all })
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
    let problem = &*as_rounded(problem, options);
    let found = pursue_all(cx, problem, options, targets)?;
    if options.unaudited && !options.rescaled {
        return Ok(found);
    }
    let mut found = second_opinion::on_heavy_rows(cx, problem, options, targets, found)?;
    second_opinion::on_truncation(cx, problem, options, targets, &mut found).map(|()| found)
}

/// With the rounding that the options call for. A ridge term makes any data well posed as it stands.
fn as_rounded<'p, 'a, T: Scalar>(
    problem: &'p Problem<'a, T>,
    options: &Options<'_>,
) -> Cow<'p, Problem<'a, T>> {
    if options.model.ridge > 0.0 {
        return problem.taken_for_exact().map_or(Cow::Borrowed(problem), Cow::Owned);
    }
    let mut problem = Cow::Borrowed(problem);
    if options.rescaled {
        problem.to_mut().rounding.shifted = left_by_centring(problem.x.epsilon);
    }
    problem
}

fn pursue_all<T: Scalar>(
    cx: Context<'_>,
    problem: &Problem<'_, T>,
    options: &Options<'_>,
    targets: Targets,
) -> Result<Solutions<T>> {
    if targets == Targets::Joint
        && let Some(found) = joint::by_triangle(cx, problem, options)?
    {
        return Ok(found);
    }
    let count = if targets == Targets::Each { problem.y.cols } else { 1 };
    let long_steps = long_steps(problem, options);
    let mut data =
        Surveyed::for_pursuit(cx, problem, options, targets, count == 1 && long_steps.is_some())?;
    let table = match &mut data.supply {
        Supply::Table(table) => Some(std::mem::replace(table, Mat::zeros(0, 0)?)),
        _ => None,
    };
    let plan = data.plan(problem, options)?;
    let (mut fast, doubted) = match (options.rule, table.zip(long_steps)) {
        (rule, _) if rule == Rule::Mp || problem.x.has_dear_products() => {
            (Vec::new(), collect((0..count).map(|index| Doubted { index, steps: Vec::new() }))?)
        }
        (_, Some((table, steps))) => pursue_fast(
            cx,
            &data,
            &plan,
            0..1,
            Products::Blocked(Blocked::new(table)?),
            steps,
            None,
        )?,
        _ => {
            let barely_overlap = Overlaps::pay(data.dictionary().x)?;
            let book = Codebook::of(cx, &data, &plan, count)?;
            let some = |cx: Context<'_>, indices: Range<usize>| {
                let (products, steps) = match (&data.supply, long_steps) {
                    (Supply::Gram(gram), Some(steps)) if indices.len() == 1 => {
                        (Products::Blocked(Blocked::new(gram.try_clone()?)?), steps)
                    }
                    (Supply::Gram(gram), _) => (Products::Gram(gram), 0),
                    (Supply::Passes { of_constant }, _) if barely_overlap => {
                        (Products::Overlapping(Overlaps::new(plan.starting.len(), of_constant)?), 0)
                    }
                    (Supply::Passes { of_constant }, _) => {
                        (Products::Fetched(LookAhead::new(of_constant)?), 0)
                    }
                    (Supply::Table(_), _) => unreachable!("it has been taken"),
                };
                pursue_fast(cx, &data, &plan, indices, products, steps, book.as_ref())
            };
            let per_target = data.dictionary().len() * 256;
            let batch =
                if matches!(data.supply, Supply::Gram(_)) { (count / 16).clamp(1, 128) } else { 1 };
            cx.reduce(0..count, grain(batch, per_target), &some, &|_, a, b| {
                Ok((joined(a.0, b.0)?, joined(a.1, b.1)?))
            })?
        }
    };
    if doubted.is_empty() && fast.len() == 1 {
        return Ok(fast.swap_remove(0));
    }
    let careful = pursue_carefully(cx, &data, &plan, &doubted)?;

    let (mut fast, mut careful) = (each_of(&fast), each_of(&careful));
    let mut doubted = doubted.iter().peekable();
    let places = (0..count).map(|index| {
        let is_doubted = doubted.next_if(|next| next.index == index).is_some();
        let place = if is_doubted { careful.next() } else { fast.next() };
        place.expect("each target has been solved one way or the other")
    });
    Solutions::gathered(cx, data.no_solutions(&plan).layout, places)
}

fn each_of<T: Scalar>(batches: &[Solutions<T>]) -> impl Iterator<Item = (&Solutions<T>, usize)> {
    batches.iter().flat_map(|batch| (0..batch.len()).map(move |at| (batch, at)))
}

/// The number of steps, if that is known to be large enough for blocks. Only a limit on the terms
/// says how long a pursuit will be that may stop early.
fn long_steps<T: Scalar>(problem: &Problem<'_, T>, options: &Options<'_>) -> Option<usize> {
    let n = problem.x.cols + usize::from(options.model.intercept);
    let rank = if options.model.ridge > 0.0 { n } else { n.min(problem.weights.rows) };
    let steps = options.max_terms.map_or(rank, |most| most.saturating_add(1).min(rank));
    let is_known = options.rule != Rule::Mp && (options.max_terms.is_some() || !options.has_stop());
    (is_known && Blocked::<T>::pays(steps, n)).then_some(steps)
}

/// It makes room for a path of the `expected` steps.
fn pursue_fast<'a, T: Scalar>(
    cx: Context<'_>,
    data: &'a Surveyed<'_, T>,
    plan: &'a Plan<'_, T>,
    indices: Range<usize>,
    products: Products<'a, T>,
    expected: usize,
    book: Option<&Codebook>,
) -> Result<(Vec<Solutions<T>>, Vec<Doubted>)> {
    let (dictionary, p) = (data.dictionary(), data.targets_per_solution());
    let (first, correlations) = match &data.correlations {
        Some(all) => (indices.start * p, Cow::Borrowed(all)),
        None => {
            let y = data.y.view().subcols(indices.start * p..indices.end * p);
            (0, Cow::Owned(dictionary.correlate(cx, y)?))
        }
    };
    let projection = match products {
        Products::Gram(_) => Projection::Gram,
        Products::Blocked(_) => Projection::Blocked,
        Products::Fetched(_) => Projection::Passes,
        Products::Overlapping(_) => Projection::Overlaps,
    };
    let mut projector = InnerProducts::new(plan, dictionary, products, p)?;
    let (mut path, mut selector) = (Path::default(), Selector::default());
    path.expect(expected)?;
    let (mut solved, mut doubted) = (data.no_solutions(plan), Vec::new());
    let mut batch =
        book.map(|book| book.batch(cx, plan, data.y.view(), indices.clone())).transpose()?;
    if batch.is_some() {
        solved.make_room(indices.len(), plan.options.max_terms.unwrap_or(0).min(16))?;
    }
    for (k, index) in indices.enumerate() {
        let goal = data.goal(plan, index);
        if let Some(batch) = &mut batch
            && batch.code(&goal, correlations.col(first + k), &mut solved)?
        {
            continue;
        }
        projector.restart(goal.y, goal.squared_norm, correlations.view().subcols(first + k * p, p));
        let forward = Forward { selector: &mut selector, replay: &[] };
        match Pursuit::new(&goal, &mut projector, &mut path).run(cx, forward) {
            Ok(reason) => finish::finish(
                cx,
                data,
                &goal,
                &mut path,
                Ending::new(projection, reason),
                &mut solved,
            )?,
            Err(Halt::Doubt) => {
                leave_headroom::<[usize; 8]>(path.len())?;
                push(&mut doubted, Doubted { index, steps: path.steps()? })?
            }
            Err(Halt::Failed(error)) => return Err(error),
        }
    }
    Ok((vec![solved], doubted))
}
