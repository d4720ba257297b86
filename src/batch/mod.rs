//! Many problems in one call: stacks of matrices, targets that have gaps of their own, and the
//! [`regressions`] of groups and windows.
//!
//! Small real problems go side by side through [`lanes`]. Any that fails a guard there, and all
//! others, get the route that they would get alone.

mod lanes;
pub(crate) mod public;
pub(crate) mod regressions;

use std::ops::Range;

use ndarray::ArrayView1;

use crate::base::{
    Context, Error, MinNormOptions, Missing, Model, Result, Scalar, expect_length, grain,
};
use crate::input::{Gaps, Store, View};
use crate::kernels::{Members, Strided, zeros};
use crate::regress;
use crate::regress::fits::{Fit, Fits, Remarks, Shape, Slots};
use crate::solver::lstsq::{self, Found};
use crate::solver::pinv;

/// If so many first targets have more patterns of gaps than that, grouping them would gain little.
const SAMPLED_TARGETS: usize = 64;
const FEW_PATTERNS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) enum Task<'a> {
    MinNorm(&'a MinNormOptions<'a>),
    Lstsq(Option<f64>),
    /// With a cutoff for each member, or one for all. It has no targets.
    Pinv(&'a [f64]),
}

/// Problems of one shape, and what is wanted of each.
pub(crate) struct Stack<'a> {
    pub x: Members<'a>,
    pub y: Members<'a>,
    /// Each has one column. They take the place of those in the options.
    pub weights: Option<Members<'a>>,
    pub task: Task<'a>,
}

/// `min_norm` for one matrix.
pub(crate) fn of_matrix<T: Scalar>(
    cx: Context<'_>,
    [x, y]: [View<'_, T>; 2],
    options: &MinNormOptions<'_>,
) -> Result<Fits<T>> {
    if let (Store::Dense(dense), Store::Dense(targets)) = (x.store, y.store)
        && options.model.missing == Missing::Drop
        && y.cols > FEW_PATTERNS
    {
        let column =
            |weights: ArrayView1<'_, f64>| weights.to_owned().insert_axis(ndarray::Axis(1));
        let weights = options.model.weights.map(column);
        let weights = weights.as_ref().map(|weights| Strided::of_array(weights.view()).into());
        let stack =
            Stack { x: dense.into(), y: targets.into(), weights, task: Task::MinNorm(options) };
        let sample = [x, y.subcols(0..y.cols.min(SAMPLED_TARGETS))];
        if lanes::suits::<T>(&stack.by_targets())
            && Gaps::find(cx, sample, options.model, false)?.patterns.len() > FEW_PATTERNS
        {
            return stack.solve(cx).map_err(Error::of_member);
        }
    }
    by_patterns(cx, [x, y], options)
}

/// The targets that keep the same rows are solved together.
fn by_patterns<T: Scalar>(
    cx: Context<'_>,
    data: [View<'_, T>; 2],
    options: &MinNormOptions<'_>,
) -> Result<Fits<T>> {
    let gaps = Gaps::find(cx, data, options.model, false)?;
    if gaps.patterns.is_empty() {
        return Fits::of(regress::run(cx, &gaps.problem()?, options)?, options);
    }
    let [n, p] = data.map(|part| part.cols);
    let mut fits =
        Fits::zeros(Shape { covariances: gaps.patterns.len(), ..Shape::of(1, n, p, options) })?;
    fits.covariance_of = zeros(p)?;
    let found = gaps.solve_each(cx, |cx, problem, _| regress::run(cx, problem, options))?;
    for (place, (pattern, fit)) in gaps.patterns.iter().zip(found).enumerate() {
        fits.slots().store(0, pattern.targets.iter().copied(), &fit, place);
        pattern.targets.iter().for_each(|&t| fits.covariance_of[t] = place);
        fits.remarks = fits.remarks.and(Remarks::of(&fit.answer, 0));
    }
    Ok(fits)
}

impl<'a> Stack<'a> {
    pub fn inverses(x: Members<'a>, cutoffs: &'a [f64]) -> Self {
        let y = Members::from(Strided::ones(x.shape()[0]).subcols(0..0)).repeated(x.count());
        Self { x, y, weights: None, task: Task::Pinv(cutoffs) }
    }

    #[cfg(feature = "python")]
    pub fn is_complex(&self) -> bool {
        self.x.kind().is_complex() || self.y.kind().is_complex()
    }

    fn model(&self) -> Model<'a> {
        if let Task::MinNorm(options) = self.task { options.model } else { Model::default() }
    }

    /// With each target as a member.
    fn by_targets(&self) -> Self {
        let p = self.y.shape()[1];
        let weights = self.weights.as_ref().map(|weights| weights.repeated(p));
        Self { x: self.x.repeated(p), y: self.y.by_columns(), weights, task: self.task }
    }

    pub fn solve<T: Scalar>(&self, cx: Context<'_>) -> Result<Fits<T>> {
        let (count, [m, n], [rows, p]) = (self.x.count(), self.x.shape(), self.y.shape());
        expect_length("the number of matrices of y", count, self.y.count())?;
        expect_length("the number of rows of y", m, rows)?;
        if let Some(weights) = &self.weights {
            expect_length("the number of vectors of weights", count, weights.count())?;
            expect_length("the length of weights", m, weights.shape()[0])?;
        }
        let plain = Shape { members: count, columns: n, targets: p, ..Shape::default() };
        let mut shape = match self.task {
            Task::MinNorm(options) => {
                options.validate().map(|()| Shape::of(count, n, p, options))?
            }
            Task::Lstsq(_) => Shape { values: m.min(n), ..plain },
            Task::Pinv(_) => Shape { columns: m.saturating_mul(n), targets: 1, ..plain },
        };
        if let (Task::Pinv(&[cutoff]), 1) = (self.task, count) {
            // A large inverse is not copied.
            let coef = pinv::run(cx, View::dense(self.x.get(0)), cutoff)
                .map_err(|error| error.in_member(0))?
                .into_vec();
            return Ok(Fits { shape, coef, ..Fits::default() });
        }
        if shape.has_errors
            && shape.covariances > FEW_PATTERNS
            && !self.targets_have_gaps::<T>(cx)?
        {
            shape.covariances = 1;
        }
        let fits = Fits::zeros(shape)?;
        if !(shape.covariances > 1 && lanes::suits::<T>(&self.by_targets())) {
            return self.fill(cx, fits);
        }
        match self.by_targets().fill(cx, fits.reshaped(count * p, 1)) {
            Ok(mut fits) => {
                fits.remarks.caveat.iter_mut().for_each(|caveat| caveat.0 /= p);
                Ok(fits.reshaped(count, p))
            }
            // Alone, the member says which of its targets is at fault.
            Err(Error::Member { index, source }) => {
                let mut fits = Fits::<T>::zeros(Shape { members: 1, ..shape })?;
                let source =
                    self.alone(cx, index / p, &mut fits.slots(), 0).err().map_or(source, Box::new);
                Err(Error::Member { index: index / p, source })
            }
            error => error,
        }
    }

    fn targets_have_gaps<T: Scalar>(&self, cx: Context<'_>) -> Result<bool> {
        let mut has_gaps = false;
        for index in 0..self.y.count() {
            View::<T>::dense(self.y.get(index))
                .visit(cx, |_, _, entry| has_gaps |= !entry.finite())?;
        }
        Ok(has_gaps)
    }

    fn fill<T: Scalar>(&self, cx: Context<'_>, mut fits: Fits<T>) -> Result<Fits<T>> {
        let ([m, n], p, in_lanes) = (self.x.shape(), self.y.shape()[1], lanes::suits::<T>(self));
        let cost = (m + 8).saturating_mul(n + p).saturating_mul(m.min(n) + 16);
        let run = |cx: Context<'_>, (some, mut slots): (Range<usize>, Slots<'_, T>)| {
            let left = match in_lanes {
                true => lanes::solve(self, some.clone(), &mut slots)?,
                false => some.clone().collect(),
            };
            left.into_iter().try_fold(Remarks::default(), |remarks, index| {
                cx.check()?;
                let later = self.alone(cx, index, &mut slots, index - some.start);
                Ok(remarks.and(later.map_err(|error| error.in_member(index))?))
            })
        };
        let leaf = if in_lanes { ((1 << 21) / cost).max(64) } else { 1 };
        let all = (0..fits.shape.members, fits.slots());
        fits.remarks = cx.reduce(all, grain(leaf, cost), &run, &|_, a, b| Ok(a.and(b)))?;
        Ok(fits)
    }

    /// Solves the member `index` by the general route, into the place `at` of the `slots`.
    fn alone<T: Scalar>(
        &self,
        cx: Context<'_>,
        index: usize,
        slots: &mut Slots<'_, T>,
        at: usize,
    ) -> Result<Remarks> {
        let [x, y] = [&self.x, &self.y].map(|members| View::<T>::dense(members.get(index)));
        match self.task {
            Task::MinNorm(options) => {
                let read =
                    |weights: &Members<'_>| View::<f64>::dense(weights.get(index)).to_mat(cx);
                let weights = self.weights.as_ref().map(read).transpose()?;
                let weights = weights.as_ref().map(|weights| ArrayView1::from(weights.data()));
                let options =
                    MinNormOptions { model: Model { weights, ..options.model }, ..*options };
                let mut fits = by_patterns(cx, [x, y], &options)?;
                if fits.shape.covariances != slots.shape.covariances {
                    fits = fits.unshared()?;
                }
                slots.copy_member(at, &fits);
                fits.remarks.caveat.iter_mut().for_each(|caveat| caveat.0 = index);
                return Ok(fits.remarks);
            }
            Task::Lstsq(rcond) => {
                let Found { answer, singular_values: values } = lstsq::run(cx, x, y, rcond)?;
                slots.singular_values[at * values.len()..][..values.len()].copy_from_slice(&values);
                slots.store(at, 0..y.cols, &Fit { answer, rows: x.rows, covariance: None }, 0);
            }
            Task::Pinv(cutoffs) => {
                let inverse = pinv::run(cx, x, cutoffs[index % cutoffs.len()])?.into_vec();
                slots.coef[at * inverse.len()..][..inverse.len()].copy_from_slice(&inverse);
            }
        }
        Ok(Remarks::default())
    }
}
