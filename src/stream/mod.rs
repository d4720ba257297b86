//! Least squares on rows that arrive in blocks.

#[cfg(feature = "python")]
pub(crate) mod by_columns;
pub(crate) mod file;

use ndarray::{ArrayView1, ArrayView2, Ix2};

use crate::base::{
    Arithmetic, Context, EPS, Element, Error, MinNormOptions, Missing, Model, Options, Result,
    Scalar, expect_length, exponent_of,
};
use crate::input::{
    Gaps, HEAVY, Matrix, Problem, Rounding, Scaled, Units, View, Weights, default_rcond,
    lightening, side_by_side,
};
use crate::kernels::{
    Mat, axpy, collect, collect_all, copied, dot, largest, norm, scale_by_power, squared_norm,
};
use crate::linalg::{absorb, compress};
use crate::regress::fits::Fits;
use crate::regress::result::MinNorm;
use crate::select::Targets;
use crate::select::nnls::{self, NonNegative};
use crate::select::results::{Solution, Solutions};
use crate::select::stepwise::{self, Direction, Start, Stepwise};
use crate::select::subsets::{self, Search, Subsets};

/// The triangular factor of all rows seen so far: `O(n²)` numbers, whatever their count. Any split
/// into blocks and any order of merging gives the in-memory answer, with the accuracy of a QR
/// solver. There is no refinement, since the rows are gone.
///
/// ```
/// use ndarray::array;
///
/// let mut accumulator = poafd::Accumulator::<f64>::new();
/// accumulator.update(&array![[1.0], [2.0]], array![[3.0], [5.0]].view(), None)?;
/// accumulator.update(&array![[3.0]], array![[7.0]].view(), None)?;
/// let fit = accumulator.solve(&poafd::Options::new().intercept(true))?;
/// assert!((fit.coef[0] - 2.0).abs() < 1e-14 && (fit.intercept[0] - 1.0).abs() < 1e-14);
/// # Ok::<(), poafd::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Accumulator<T> {
    pub(crate) state: Option<State<T>>,
}

/// Rows with the same inner products as the weighted `[1, X - shift, Y - shift]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct State<T> {
    /// In an accumulator, as [`compress`] returns it. A short block keeps its own rows.
    pub factor: Mat<T>,
    /// For the columns of `X` and of `Y`: near their means, so that an intercept cancels nothing.
    pub shift: Vec<T>,
    pub columns: usize,
    /// Rows of positive weight, and the sum of the weights.
    pub rows: u64,
    pub observations: f64,
    /// The longest chain of merges, each of which has rounded the factor.
    pub merges: u64,
    /// The relative spacing of the coarsest `X` and `Y` seen.
    pub epsilon: [f64; 2],
    /// The same rows with the heavy ones scaled down, once there have been any.
    pub lightened: Option<Box<Self>>,
}

impl<T: Scalar> Default for Accumulator<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Scalar> Accumulator<T> {
    /// An accumulator that has seen no rows. The first block fixes its width.
    pub fn new() -> Self {
        Self { state: None }
    }

    /// The number of rows seen, without those of weight zero.
    pub fn rows(&self) -> u64 {
        self.state.as_ref().map_or(0, |state| state.rows)
    }

    /// Adds a block of rows.
    ///
    /// # Errors
    /// For a wrong shape or weight, or an entry that is not finite. The state is then as it was.
    pub fn update<'a, E: Element<Double = T>>(
        &mut self,
        x: impl Into<Matrix<'a, T>>,
        y: ArrayView2<'_, E>,
        weights: Option<ArrayView1<'_, f64>>,
    ) -> Result<()> {
        self.update_with(x, y, weights, Missing::Raise)
    }

    /// As [`Self::update`]. With [`Missing::Drop`], a row with a NaN anywhere is left out whole.
    ///
    /// # Errors
    /// As [`Self::update`].
    pub fn update_with<'a, E: Element<Double = T>>(
        &mut self,
        x: impl Into<Matrix<'a, T>>,
        y: ArrayView2<'_, E>,
        weights: Option<ArrayView1<'_, f64>>,
        missing: Missing,
    ) -> Result<()> {
        let model = Model { weights, missing, ..Model::default() };
        *self = self.updated(
            Context::pooled(None),
            x.into().stored("an Accumulator")?,
            Matrix::from(y).0,
            model,
        )?;
        Ok(())
    }

    /// Adds the rows that `other` has seen.
    ///
    /// # Errors
    /// If the widths differ. The state is then as it was.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        *self = self.merged(Context::pooled(None), other)?;
        Ok(())
    }

    /// As [`solve`](crate::solve) on all rows. Weights belong to [`Self::update`].
    ///
    /// # Errors
    /// For a wrong option, more than one target, or if no block has been seen.
    pub fn solve(&self, options: &Options<'_>) -> Result<Solution<T>> {
        expect_length("the number of targets", 1, self.state()?.targets())?;
        Solution::from_record(self.pursue(
            Context::pooled(options.cancel),
            options,
            Targets::Joint,
        )?)
    }

    /// As [`solve_many`](crate::solve_many) on all rows.
    ///
    /// # Errors
    /// For a wrong option, or if no block has been seen.
    pub fn solve_many(&self, options: &Options<'_>) -> Result<Solutions<T>> {
        self.pursue(Context::pooled(options.cancel), options, Targets::Each)
    }

    /// As [`solve_joint`](crate::solve_joint) on all rows.
    ///
    /// # Errors
    /// For a wrong option, or if no block has been seen.
    pub fn solve_joint(&self, options: &Options<'_>) -> Result<Solution<T, Ix2>> {
        Solution::from_record(self.pursue(
            Context::pooled(options.cancel),
            options,
            Targets::Joint,
        )?)
    }

    /// As [`select`](crate::select()) on all rows.
    ///
    /// # Errors
    /// As [`Self::solve`].
    pub fn select(&self, options: &Options<'_>) -> Result<Solution<T>> {
        let (cx, state) = (Context::pooled(options.cancel), self.ready_for(options.model)?);
        subsets::select::run(cx, &state.problem(true), options)?.into_solution()
    }

    /// As [`best_subsets`](crate::best_subsets) on all rows.
    ///
    /// # Errors
    /// As [`Self::solve`].
    pub fn best_subsets(&self, search: Search, options: &Options<'_>) -> Result<Subsets<T>> {
        let state = self.ready_for(options.model)?;
        subsets::run(Context::pooled(options.cancel), &state.problem(true), search, options)
    }

    /// As [`stepwise`](crate::stepwise) on all rows.
    ///
    /// # Errors
    /// As [`Self::solve`].
    pub fn stepwise(
        &self,
        direction: Direction,
        start: Start<'_>,
        options: &Options<'_>,
    ) -> Result<Stepwise<T>> {
        let (cx, state) = (Context::pooled(options.cancel), self.ready_for(options.model)?);
        Stepwise::of(stepwise::run(cx, &state.problem(true), direction, start, options)?)
    }

    /// As [`min_norm`](crate::min_norm) on all rows.
    ///
    /// # Errors
    /// For a wrong option, or if no block has been seen.
    pub fn min_norm(&self, options: &MinNormOptions<'_>) -> Result<MinNorm<T>> {
        MinNorm::of(&self.shortest(Context::pooled(options.cancel), options)?, 0)
    }

    pub(crate) fn state(&self) -> Result<&State<T>> {
        self.state
            .as_ref()
            .ok_or_else(|| Error::option("the accumulator", "has seen no rows; call update first"))
    }

    pub(crate) fn updated(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        model: Model<'_>,
    ) -> Result<Self> {
        self.expect_width(x.cols, y.cols)?;
        let weights = Gaps::find(cx, [x, y], model, true)?.problem()?.weights;
        let mut block = State::of_block(cx, x, y, &weights)?;
        if weights.rows > 1
            && let Some(factors) =
                lightening(cx, &[x, y].map(|part| part.weighted(&weights.roots)))?
        {
            block.lightened = Some(Box::new(State::of_block(cx, x, y, &weights.times(factors))?));
        }
        let so_far = self.state.as_ref().map_or_else(|| block.emptied(), State::try_clone)?;
        Ok(Self { state: Some(so_far.joined(cx, block)?) })
    }

    pub(crate) fn merged(&self, cx: Context<'_>, other: &Self) -> Result<Self> {
        let (Some(ours), Some(theirs)) = (&self.state, &other.state) else {
            return Ok(Self {
                state: self
                    .state
                    .as_ref()
                    .or(other.state.as_ref())
                    .map(State::try_clone)
                    .transpose()?,
            });
        };
        self.expect_width(theirs.columns, theirs.targets())?;
        Ok(Self { state: Some(ours.try_clone()?.joined(cx, theirs.try_clone()?)?) })
    }

    fn expect_width(&self, columns: usize, targets: usize) -> Result<()> {
        self.state.as_ref().map_or(Ok(()), |state| {
            expect_length("the number of columns of X", state.columns, columns)?;
            expect_length("the number of columns of y", state.targets(), targets)
        })
    }

    pub(crate) fn pursue(
        &self,
        cx: Context<'_>,
        options: &Options<'_>,
        targets: Targets,
    ) -> Result<Solutions<T>> {
        crate::select::run(cx, &self.ready_for(options.model)?.problem(true), options, targets)
    }

    pub(crate) fn shortest(
        &self,
        cx: Context<'_>,
        options: &MinNormOptions<'_>,
    ) -> Result<Fits<T>> {
        let state = self.ready_for(options.model)?;
        Fits::of(crate::regress::run(cx, &state.problem(false), options)?, options)
    }

    /// A copy of the state, whose problem is that of `model`.
    pub(crate) fn ready_for(&self, model: Model<'_>) -> Result<State<T>> {
        let by_rows =
            [("weights", model.weights.is_some()), ("missing", model.missing == Missing::Drop)];
        if let Some((option, _)) = by_rows.into_iter().find(|&(_, is_set)| is_set) {
            return Err(Error::option(option, "must be given to update, block by block"));
        }
        Ok(self.state()?.try_clone()?.shifted_if(model.intercept))
    }
}

impl Accumulator<f64> {
    /// As [`nnls`](crate::nnls) on all rows.
    ///
    /// # Errors
    /// For a wrong option, or if no block has been seen.
    pub fn nnls(&self, options: &Options<'_>) -> Result<NonNegative> {
        nnls::run(
            Context::pooled(options.cancel),
            &self.ready_for(options.model)?.problem(true),
            options,
        )
    }
}

impl<T: Scalar> State<T> {
    pub fn targets(&self) -> usize {
        self.shift.len() - self.columns
    }

    fn of_block(
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        weights: &Weights,
    ) -> Result<Self> {
        let scaled = |name, view: View<'_, T>| {
            let mut scaled = Scaled::new(name, view.weighted(&weights.roots));
            scaled.units = Units::centring(scaled.raw)?;
            scaled.measure(cx).map(|()| scaled.units)
        };
        let (x_units, y_units) = (scaled("X", x)?, scaled("y", y)?);
        let parts = [View::ones(x.rows), x.in_units(&x_units), y.in_units(&y_units)]
            .map(|part| part.weighted(&weights.roots));
        let mut factor = if x.rows <= x.cols + 2 {
            side_by_side(cx, &parts)?
        } else {
            compress(cx, &parts, x.cols + 1)?
        };
        let units = (0..x.cols).map(|j| (&x_units, j)).chain((0..y.cols).map(|t| (&y_units, t)));
        let exponents = std::iter::once(0).chain(units.clone().map(|(units, j)| units.exponent(j)));
        rescale(&mut factor, exponents.map(|exponent| weights.exponent - exponent));
        Ok(Self {
            factor,
            shift: collect_all(units.map(|(units, j)| units.shift(j)))?,
            columns: x.cols,
            rows: weights.rows as u64,
            observations: weights.observations,
            merges: 0,
            epsilon: [x.epsilon, y.epsilon],
            lightened: None,
        })
    }

    pub fn try_clone(&self) -> Result<Self> {
        let lightened = self.lightened.as_deref().map(Self::try_clone).transpose()?.map(Box::new);
        Ok(Self {
            factor: self.factor.try_clone()?,
            shift: copied(&self.shift)?,
            lightened,
            ..*self
        })
    }

    /// The same width, and no rows.
    fn emptied(&self) -> Result<Self> {
        let (factor, shift) =
            (Mat::zeros(self.columns + 2, self.factor.cols())?, copied(&self.shift)?);
        Ok(Self { factor, shift, rows: 0, observations: 0.0, lightened: None, ..*self })
    }

    /// The typical size of an entry in each column of `X` and `Y`.
    fn sizes(&self) -> impl Iterator<Item = f64> {
        let (mass, rows) = (norm(self.factor.col(0)), self.rows as f64);
        let columns = self.shift.iter().enumerate();
        columns.map(move |(j, shift)| {
            norm(self.factor.col(j + 1)).hypot(mass * shift.modulus()) / rows.sqrt()
        })
    }

    /// By what power of two these rows outweigh the `other` ones in two columns, if they are heavy.
    fn excess_over(&self, other: &Self) -> Option<i32> {
        let ratios = self.sizes().zip(other.sizes()).map(|(ours, theirs)| ours / theirs);
        let keep = |[first, second]: [f64; 2], ratio: f64| {
            [first.max(ratio), second.max(first.min(ratio))]
        };
        let [_, second] = ratios.filter(|ratio| ratio.is_finite()).fold([0.0; 2], keep);
        // A few entries can be small by chance.
        (second > HEAVY * if other.rows < 8 { 64.0 } else { 1.0 }).then(|| exponent_of(second))
    }

    /// The rows of both, and beside them those of like size if that differs.
    fn joined(mut self, cx: Context<'_>, mut other: Self) -> Result<Self> {
        let kept = [self.lightened.take(), other.lightened.take()];
        let [ours, theirs] =
            [kept[0].as_deref().unwrap_or(&self), kept[1].as_deref().unwrap_or(&other)];
        let excesses = [ours.excess_over(theirs), theirs.excess_over(ours)];
        if kept.iter().any(Option::is_some) || excesses != [None; 2] {
            let mut sides = [ours.try_clone()?, theirs.try_clone()?];
            let heavier = usize::from(excesses[1] > excesses[0]);
            scale_by_power(sides[heavier].factor.data_mut(), -excesses[heavier].unwrap_or(0));
            let [ours, theirs] = sides;
            self.lightened = Some(Box::new(ours.absorbed(cx, theirs)?));
        }
        self.absorbed(cx, other)
    }

    /// The sums of the columns, each times the weights, over `2^(2 exponent)`, and that of the weights.
    fn sums(&self, exponent: i32) -> Result<(Vec<T>, f64)> {
        let constant: Vec<T> =
            self.factor.col(0).iter().map(|root| root.ldexp(-exponent)).collect();
        let sum = |j: usize| dot(&constant, self.factor.col(j + 1)).ldexp(-exponent);
        Ok((collect((0..self.shift.len()).map(sum))?, squared_norm(&constant)))
    }

    fn absorbed(mut self, cx: Context<'_>, mut other: Self) -> Result<Self> {
        let exponent = exponent_of(largest(self.factor.col(0)).max(largest(other.factor.col(0))));
        let ((ours, our_mass), (theirs, their_mass)) =
            (self.sums(exponent)?, other.sums(exponent)?);
        let mass = our_mass + their_mass;
        if mass > 0.0 {
            // Counted from the heavier side, the mean of a constant column is that constant exactly.
            let heavier = if our_mass >= their_mass { &self.shift } else { &other.shift };
            let offset =
                |j: usize, shift: &[T], share: f64| (shift[j] - heavier[j]).times(share / mass);
            let mean = |j: usize| {
                heavier[j]
                    + (offset(j, &self.shift, our_mass)
                        + offset(j, &other.shift, their_mass)
                        + (ours[j] + theirs[j]).times(1.0 / mass))
            };
            let means = collect((0..ours.len()).map(mean))?;
            self.shift_to(means.iter().copied());
            other.shift_to(means.iter().copied());
        }
        let size =
            |j: usize| exponent_of(largest(self.factor.col(j)).max(largest(other.factor.col(j))));
        let sizes = collect((0..self.factor.cols()).map(size))?;
        rescale(&mut self.factor, sizes.iter().map(|size| -size));
        rescale(&mut other.factor, sizes.iter().map(|size| -size));
        absorb(cx, &mut self.factor, other.factor.view_mut())?;
        rescale(&mut self.factor, sizes.into_iter());
        self.rows = self.rows.saturating_add(other.rows);
        self.observations += other.observations;
        self.merges = self.merges.max(other.merges).saturating_add(1);
        self.epsilon = [0, 1].map(|k| self.epsilon[k].max(other.epsilon[k]));
        if self.is_finite() { Ok(self) } else { Err(Error::Overflow) }
    }

    fn is_finite(&self) -> bool {
        self.factor.data().iter().chain(&self.shift).all(|entry| entry.finite())
            && self.observations.is_finite()
    }

    fn shift_to(&mut self, shift: impl Iterator<Item = T>) {
        let constant = self.factor.col(0).to_vec();
        for (j, (old, new)) in self.shift.iter_mut().zip(shift).enumerate() {
            axpy(self.factor.col_mut(j + 1), std::mem::replace(old, new) - new, &constant);
        }
    }

    /// Only beside an intercept do the shifts change nothing. Otherwise this undoes them.
    pub fn shifted_if(mut self, intercept: bool) -> Self {
        if !intercept {
            self.shift_to(std::iter::repeat(T::ZERO));
            self.lightened = self.lightened.map(|state| Box::new(state.shifted_if(false)));
        }
        self
    }

    /// With `weighted`, equal weights bring the constant into a safe range.
    pub fn problem(&self, weighted: bool) -> Problem<'_, T> {
        let (n, factor) = (self.columns, &self.factor);
        let [constant, mut x, mut y] = [0..1, 1..n + 1, n + 1..factor.cols()]
            .map(|cols| View::of(factor.block(0..factor.rows(), cols)));
        [x.epsilon, y.epsilon] = self.epsilon;
        let is_scaled = weighted && self.rows > 0;
        let exponent = if is_scaled { exponent_of(factor[(0, 0)].modulus()) } else { 0 };
        let weights = Weights {
            roots: vec![1f64.ldexp(-exponent); if weighted { factor.rows() } else { 0 }].into(),
            exponent,
            kept: Default::default(),
            observations: self.observations,
            rows: self.rows.try_into().unwrap_or(usize::MAX),
        };
        let merge_error = 2.0 * EPS * (self.merges as f64).sqrt();
        Problem {
            x,
            y,
            constant,
            shifts: Some(self.shift.split_at(n).into()),
            weights,
            rounding: Rounding { stored: default_rcond(x.epsilon, n), shifted: merge_error },
            merge_error,
            lightened: self.lightened.as_ref().map(|state| Box::new(state.problem(weighted))),
        }
    }
}

fn rescale<T: Scalar>(factor: &mut Mat<T>, exponents: impl Iterator<Item = i32>) {
    exponents.enumerate().for_each(|(j, exponent)| scale_by_power(factor.col_mut(j), exponent));
}
