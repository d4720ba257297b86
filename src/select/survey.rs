//! The first pass over a problem, and the choice of who will supply its inner products.

use super::Targets;
use super::results::{Layout, Solutions};
use crate::base::{Context, Error, Options, Result, Rule, Scalar};
use crate::input::{
    Problem, Rounding, Scaled, Store, Units, View, pass, side_by_side, squared_norms,
};
use crate::kernels::{Mat, copied};
use crate::linalg::{is_extra_precise, mirror, survey};
use crate::pursuit::blocked::Blocked;
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::goal::Goal;
use crate::pursuit::plan::Plan;

pub(crate) enum Supply<T> {
    /// With both triangles filled.
    Gram(Mat<T>),
    /// Its upper triangle, which one long pursuit takes to work in.
    Table(Mat<T>),
    /// Passes over the data. The constant's products, if any, came with the first.
    Passes { of_constant: Vec<T> },
}

pub(crate) struct Surveyed<'a, T> {
    x: Scaled<'a, T>,
    pub y: Scaled<'a, T>,
    constant: View<'a, T>,
    /// The squared norm of the constant, if there is one.
    mass: Option<f64>,
    pub supply: Supply<T>,
    /// The products of the dictionary with the targets, unless these are many.
    pub correlations: Option<Mat<T>>,
    targets: Targets,
    /// Zero unless the rows are an accumulator's.
    pub merge_error: f64,
    /// The column of ones, with or without an intercept. Its weights only drop rows.
    pub ones: View<'a, T>,
    pub extra_precise: bool,
}

impl<'a, T: Scalar> Surveyed<'a, T> {
    pub fn of(
        cx: Context<'_>,
        problem: &'a Problem<'_, T>,
        options: &Options<'_>,
        targets: Targets,
    ) -> Result<Self> {
        let mut data = Self::for_pursuit(cx, problem, options, targets, false)?;
        if problem.x.has_dear_products() && problem.y.cols == 1 {
            data.correlations = Some(data.dictionary().correlate(cx, data.y.view())?);
        }
        Ok(data)
    }

    /// `is_long` promises one pursuit that takes its steps in blocks, if it gets a Gram matrix.
    pub fn for_pursuit(
        cx: Context<'_>,
        problem: &'a Problem<'_, T>,
        options: &Options<'_>,
        targets: Targets,
        is_long: bool,
    ) -> Result<Self> {
        let (roots, model) = (&problem.weights.roots, options.model);
        let unserved = [("groups", options.groups.is_some()), ("ridge", model.ridge > 0.0)];
        if let Some(matrix) = problem.x.lazy() {
            let kind = if matrix.workers.is_some() { "spread by columns" } else { "not stored" };
            if let Some((option, _)) = unserved.into_iter().find(|&(_, is_set)| is_set) {
                return Err(Error::option(
                    option,
                    format!("cannot be used on a matrix that is {kind}"),
                ));
            }
            matrix.check_size(if targets == Targets::Joint { problem.y.cols } else { 1 })?;
        }
        let more = if model.ridge > 0.0 { problem.x.cols } else { 0 };
        let seen = |view: View<'a, T>, penalty| view.weighted(roots).bordered(more, penalty);
        let constant = seen(problem.constant, 0.0).subcols(0..usize::from(model.intercept));
        let mut x = Scaled::new("X", seen(problem.x, problem.weights.penalty(model.ridge)));
        let mut y = Scaled::new("y", seen(problem.y, 0.0));
        y.one_scale = targets == Targets::Joint;
        if model.intercept {
            x.units = if problem.x.lazy().is_some() { Units::NONE } else { problem.centring(0)? };
            y.units = problem.centring(1)?;
        }

        let pursuits = if targets == Targets::Each { problem.y.cols } else { 1 };
        let (supply, correlations) = if gram_pays(problem.x, options, pursuits) {
            let (mut gram, correlations) = survey(cx, &mut x, constant, &mut y)?;
            match is_long {
                true => (Supply::Table(gram), correlations),
                false => mirror(cx, &mut gram).map(|()| (Supply::Gram(gram), correlations))?,
            }
        } else {
            first_pass(cx, &mut x, constant, &mut y)?
        };
        let mass = squared_norms(cx, constant)?.first().copied();
        let extra_precise = is_extra_precise(options.refine, problem.y.cols);
        let (merge_error, ones) =
            (problem.merge_error, problem.constant.weighted(&problem.weights.kept));
        Ok(Surveyed {
            x,
            y,
            constant,
            mass,
            supply,
            correlations,
            targets,
            merge_error,
            ones,
            extra_precise,
        })
    }
}

/// Whether the Gram matrix costs less than the passes that would replace it.
fn gram_pays<T: Scalar>(x: View<'_, T>, options: &Options<'_>, pursuits: usize) -> bool {
    /// A pass takes as long as this many multiply-adds an entry, and serves this many steps.
    const PASS_COST: usize = 20;
    const STEPS_A_PASS: usize = 8;
    let (m, n) = (x.rows, x.cols);
    let guess = if options.has_stop() { 32 } else { n };
    let steps = options.max_terms.unwrap_or(guess).min(if options.rule == Rule::Mp {
        usize::MAX / 64
    } else {
        m.min(n)
    });
    let passes = if options.rule == Rule::Mp { steps } else { steps.div_ceil(STEPS_A_PASS) };
    let is_long = x.is_dense() && options.rule != Rule::Mp && Blocked::<T>::pays(steps, n);
    let fits = n <= m.max(if pursuits > 1 || is_long { 4096 } else { 128 });
    match x.store {
        Store::Dense(_) | Store::Joined(_) => {
            fits && n * T::PARTS
                <= (2 * PASS_COST * passes).saturating_mul(pursuits).saturating_add(2 * PASS_COST)
        }
        Store::Sparse(_) => {
            fits && n <= steps.saturating_mul(4).saturating_mul(pursuits).clamp(512, 8192)
        }
        Store::Lazy(_) => false,
    }
}

/// The norms of the columns and their products with the constant and a few targets, in one pass.
fn first_pass<T: Scalar>(
    cx: Context<'_>,
    x: &mut Scaled<'_, T>,
    constant: View<'_, T>,
    y: &mut Scaled<'_, T>,
) -> Result<(Supply<T>, Option<Mat<T>>)> {
    y.measure(cx)?;
    let p = if y.raw.cols <= 8 && !x.raw.has_dear_products() { y.raw.cols } else { 0 };
    let copy = side_by_side(cx, &[y.view().subcols(0..p), constant])?;
    let vectors = View::of(copy.view());
    let of_x = if let Some(matrix) = x.raw.lazy() {
        matrix.survey(cx, x, constant.cols > 0, &copy)?
    } else {
        loop {
            let (products, squared_norms) = pass(cx, x.view(), vectors, true)?;
            if x.accept(cx, squared_norms)? {
                break products;
            }
        }
    };
    let mut products = Dictionary { x: x.view(), constant }.with_constant_row(cx, of_x, vectors)?;
    let of_constant = copied(&products.data()[p * products.rows()..])?;
    products.truncate(products.rows(), p);
    Ok((Supply::Passes { of_constant }, (p == y.raw.cols).then_some(products)))
}

impl<T: Scalar> Surveyed<'_, T> {
    pub fn dictionary(&self) -> Dictionary<'_, T> {
        Dictionary { x: self.x.view(), constant: self.constant }
    }

    pub fn targets_per_solution(&self) -> usize {
        if self.targets == Targets::Each { 1 } else { self.y.raw.cols }
    }

    pub fn plan<'p>(
        &'p self,
        problem: &Problem<'_, T>,
        options: &Options<'p>,
    ) -> Result<Plan<'p, T>> {
        if options.criterion.is_some() && problem.weights.observations > 1e300 {
            return Err(Error::option(
                "weights",
                "add up to too many observations for a criterion",
            ));
        }
        let rounding = options.rcond.map_or(problem.rounding, Rounding::exactly);
        let mut plan = Plan::new(*options, &self.x, self.mass, rounding, problem.weights.rows)?;
        (plan.observations, plan.weight_exponent) =
            (problem.weights.observations, problem.weights.exponent);
        Ok(plan)
    }

    pub fn goal<'g>(&'g self, plan: &'g Plan<'_, T>, index: usize) -> Goal<'g, T> {
        let p = self.targets_per_solution();
        let columns = index * p..(index + 1) * p;
        let (exponent, squared_norm) = (
            self.y.units.exponent(columns.start),
            self.y.squared_norms[columns.clone()].iter().sum::<f64>(),
        );
        let shift = self.y.units.shift.get(columns.clone()).unwrap_or(&[]);
        let offsets2: f64 = shift.iter().map(|shift| shift.ldexp(exponent).abs_squared()).sum();
        let rounding = self.y.raw.epsilon
            * (squared_norm + self.mass.unwrap_or(0.0) * offsets2).sqrt()
            + self.merge_error * squared_norm.sqrt();
        Goal {
            plan,
            index,
            y: self.y.view().subcols(columns),
            squared_norm,
            rounding,
            exponent,
            shift,
        }
    }

    pub fn no_solutions(&self, plan: &Plan<'_, T>) -> Solutions<T> {
        Solutions::new(Layout {
            columns: self.x.raw.cols,
            targets: self.targets_per_solution(),
            orthogonal: plan.options.rule != Rule::Mp,
            has_intercept: plan.options.model.intercept,
            observations: plan.observations,
            rows: plan.rows,
        })
    }
}
