//! The first pass over a problem, and the choice of who will supply its inner products.

use super::Targets;
use crate::context::Context;
use crate::data::balance::lightening;
use crate::data::products::{norms2, pass};
use crate::data::rounding::{Rounding, default_rcond, left_by_centring};
use crate::data::units::{Scaled, Units, Weights};
use crate::data::view::{Store, View, side_by_side};
use crate::error::{Error, Result, expect_length};
use crate::factor::gram::{mirror, survey};
use crate::factor::refine::is_extra_precise;
use crate::kernels::mat::Mat;
use crate::options::{Options, Rule};
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::plan::{Plan, Target};
use crate::scalar::{EPS, Scalar};
use crate::solution::Solutions;

/// The data of a pursuit: the user's own, or an accumulator's compression of it.
#[derive(Clone)]
pub(crate) struct Problem<'a, T> {
    pub x: View<'a, T>,
    pub y: View<'a, T>,
    /// What the column of ones has become.
    pub constant: View<'a, T>,
    /// What has already been subtracted from the columns of `x` and of `y`.
    pub shifts: Option<[&'a [T]; 2]>,
    pub weights: Weights,
    /// Of `x`, unless `rcond` is given.
    pub rounding: Rounding,
    /// By how much of its norm after the shift an accumulator's merges may have moved a column.
    pub merge_error: f64,
    /// Where the rows are gone: their compression with the heavy ones scaled down, if any were.
    pub lightened: Option<Box<Self>>,
}

pub(crate) enum Supply<T> {
    /// With both triangles filled.
    Gram(Mat<T>),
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
    merge_error: f64,
    /// The column of ones, with or without an intercept.
    pub ones: View<'a, T>,
    pub extra_precise: bool,
}

impl<'a, T: Scalar> Problem<'a, T> {
    pub fn new(x: View<'a, T>, y: View<'a, T>, options: &Options<'_>) -> Result<Self> {
        expect_length("the number of rows of y", x.rows, y.rows)?;
        let weights = Weights::new(options.weights, x.rows)?;
        let stored = default_rcond(x.epsilon, x.cols.min(weights.rows));
        let shifted = if options.rescaled { left_by_centring(x.epsilon) } else { 0.0 };
        let (constant, rounding) = (View::ones(x.rows), Rounding { stored, shifted });
        Ok(Self {
            x,
            y,
            constant,
            shifts: None,
            weights,
            rounding,
            merge_error: 0.0,
            lightened: None,
        })
    }

    /// The same with its heavy rows scaled down, if `y` or some `columns` have any. A problem that
    /// has no shifts of its own may leave the `columns` out, which means all.
    pub fn balanced(&self, cx: Context<'_>, columns: Option<&[usize]>) -> Result<Option<Self>> {
        if self.shifts.is_some() {
            return Ok(self.lightened.as_deref().cloned());
        }
        let roots = &self.weights.roots;
        let parts = match columns {
            Some(columns) => vec![self.constant, self.x.pick(columns), self.y],
            None => vec![self.x],
        };
        let parts: Vec<_> = parts.into_iter().map(|part| part.weighted(roots)).collect();
        let factors = lightening(cx, &parts)?;
        Ok(factors.map(|factors| Self { weights: self.weights.times(factors), ..self.clone() }))
    }

    /// The same with no more rounding than that of the arithmetic, unless it has no more.
    pub fn taken_for_exact(&self) -> Option<Self> {
        let stored = default_rcond(EPS, self.x.cols.min(self.weights.rows));
        let mut exact =
            Self { rounding: Rounding { stored, shifted: self.merge_error }, ..self.clone() };
        (exact.x.epsilon, exact.y.epsilon) = (EPS, EPS);
        (exact.rounding != self.rounding || self.y.epsilon > EPS).then_some(exact)
    }

    /// The part that solution `index` is for.
    pub fn of_target(&self, index: usize, targets: Targets) -> Self {
        let columns = if targets == Targets::Each { index..index + 1 } else { 0..self.y.cols };
        let shifts = self.shifts.map(|[x, y]| [x, &y[columns.clone()]]);
        Self { y: self.y.narrowed(columns), shifts, ..self.clone() }
    }

    pub fn survey(
        &self,
        cx: Context<'_>,
        options: &Options<'_>,
        targets: Targets,
    ) -> Result<Surveyed<'_, T>> {
        let roots = &self.weights.roots;
        let constant = self.constant.weighted(roots).subcols(0..usize::from(options.intercept));
        let (mut x, mut y) =
            (Scaled::new("X", self.x.weighted(roots)), Scaled::new("y", self.y.weighted(roots)));
        y.one_scale = targets == Targets::Joint;
        let is_remote = matches!(self.x.store, Store::Remote(_));
        if is_remote && options.groups.is_some() {
            return Err(Error::option(
                "groups",
                "cannot be used on a matrix that is spread by columns",
            ));
        }
        for (k, scaled) in [&mut x, &mut y].into_iter().enumerate().filter(|_| options.intercept) {
            scaled.units = match self.shifts {
                Some(shifts) => {
                    Units { shift: shifts[k].to_vec(), already_shifted: true, ..Units::NONE }
                }
                None if k == 0 && is_remote => Units::NONE,
                None => Units::centring(scaled.raw)?,
            };
        }
        let pursuits = if targets == Targets::Each { self.y.cols } else { 1 };
        let (supply, correlations) = if gram_pays(self.x, options, pursuits) {
            let (mut gram, correlations) = survey(cx, &mut x, constant, &mut y)?;
            mirror(&mut gram);
            (Supply::Gram(gram), correlations)
        } else {
            first_pass(cx, &mut x, constant, &mut y)?
        };
        let mass = norms2(cx, constant)?.first().copied();
        let extra_precise = is_extra_precise(options.refine, self.y.cols);
        let Self { merge_error, constant: ones, .. } = *self;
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
    let fits = n <= m.max(if pursuits > 1 { 4096 } else { 128 });
    match x.store {
        Store::Dense(_) => {
            fits && n * T::PARTS
                <= (2 * PASS_COST * passes).saturating_mul(pursuits).saturating_add(2 * PASS_COST)
        }
        Store::Sparse(_) => {
            fits && n <= steps.saturating_mul(4).saturating_mul(pursuits).clamp(512, 8192)
        }
        Store::Remote(_) => false,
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
    let p = if y.raw.cols <= 8 { y.raw.cols } else { 0 };
    let vectors = side_by_side(cx, &[y.view().subcols(0..p), constant])?;
    let vectors = View::of(vectors.view());
    let of_x = if let Store::Remote(supplier) = x.raw.store {
        (x.units, x.norms2) = supplier.survey(x.raw.weight, constant.cols > 0)?;
        pass(cx, x.view(), vectors, false)?.0
    } else {
        loop {
            let (products, norms2) = pass(cx, x.view(), vectors, true)?;
            if x.accept(cx, norms2)? {
                break products;
            }
        }
    };
    let mut products = Dictionary { x: x.view(), constant }.with_constant_row(cx, of_x, vectors)?;
    let of_constant = products.data()[p * products.rows()..].to_vec();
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
        let norms2: Vec<f64> = self.x.norms2.iter().copied().chain(self.mass).collect();
        let rounding = options.rcond.map_or(problem.rounding, Rounding::exactly);
        let mut plan = Plan::new(*options, &self.x.units, &norms2, rounding, problem.weights.rows)?;
        (plan.observations, plan.weight_exponent) =
            (problem.weights.observations, problem.weights.exponent);
        Ok(plan)
    }

    pub fn target(&self, index: usize) -> Target<'_, T> {
        let p = self.targets_per_solution();
        let columns = index * p..(index + 1) * p;
        let (exponent, norm2) = (
            self.y.units.exponent(columns.start),
            self.y.norms2[columns.clone()].iter().sum::<f64>(),
        );
        let shift = self.y.units.shift.get(columns.clone()).unwrap_or(&[]);
        let offsets2: f64 = shift.iter().map(|shift| shift.ldexp(exponent).abs2()).sum();
        let rounding = self.y.raw.epsilon * (norm2 + self.mass.unwrap_or(0.0) * offsets2).sqrt()
            + self.merge_error * norm2.sqrt();
        Target { index, y: self.y.view().subcols(columns), norm2, rounding, exponent, shift }
    }

    pub fn no_solutions(&self, plan: &Plan<'_, T>) -> Solutions<T> {
        let orthogonal = plan.options.rule != Rule::Mp;
        Solutions::new(
            self.x.raw.cols,
            self.targets_per_solution(),
            (orthogonal, plan.options.intercept),
            (plan.observations, plan.dimension),
        )
    }
}
