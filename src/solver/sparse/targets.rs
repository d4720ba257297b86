//! The minimum-norm solution for each target, in batches of as many as there are lanes.

use std::array::from_fn;
use std::ops::Range;

use faer::MatRef;

use super::budget::Budgeted;
use super::iteration::Engine;
use super::null_space::NullSpace;
use super::null_space::probes::{self, VANISHED};
use super::pass::{LANES, Lanes};
use crate::base::{Arithmetic, Context, Result, Scalar, pieces};
use crate::input::Scaled;
use crate::kernels::{Mat, collect, norm, zeros};
use crate::linalg::dots;
use crate::solver::system::Answer;

/// Solutions over `2^top`, and the norms of their residuals.
type Batch<T> = (Vec<Lanes<T>>, [f64; LANES]);

pub(super) struct Targets<'a, T> {
    pub y: &'a Scaled<'a, T>,
    /// See [`Cutoff::spare_targets`](super::Cutoff::spare_targets). Zero for a wide matrix.
    pub spare: usize,
    /// Column `j` of `A` is the user's times `units[j] 2^top`.
    pub units: &'a [f64],
    pub top: i32,
    /// Whether `A` is `X*`.
    pub is_wide: bool,
    /// Whether the dimension of a large null space is worth a factorisation at any cost.
    pub needs_rank: bool,
}

impl<T: Scalar> Targets<'_, T> {
    /// The first solve projects the probes. For a tall matrix the first target takes one of its lanes.
    fn with_probes(&self) -> usize {
        if self.is_wide { 0 } else { (self.y.raw.cols - self.spare).min(1) }
    }

    /// How many solves follow the first, if the spare targets are skipped.
    pub fn later_solves(&self) -> usize {
        let wanted = self.y.raw.cols - self.spare;
        wanted.saturating_sub(1).div_ceil(LANES) + usize::from(self.is_wide)
    }

    /// The answer without its rank, and the dimension of the null space, not counting empty columns.
    pub fn solve(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
    ) -> Budgeted<(Answer<T>, Option<usize>)> {
        let (a, p, norms) = (
            engine.a.tall,
            self.y.raw.cols,
            collect(self.y.squared_norms.iter().map(|square| square.sqrt()))?,
        );
        let mut coef = Mat::zeros(if self.is_wide { a.rows.count() } else { a.cols() }, p)?;
        let unit = |t: usize| -self.y.units.exponent(t);
        let mut residual_norms = collect((0..p).map(|t| norms[t].ldexp(unit(t))))?;
        let mut store = |some: Range<usize>, (w, residuals): Batch<T>| {
            for (l, t) in some.enumerate() {
                let (entries, exponent) = (coef.col_mut(t).iter_mut().zip(&w), self.top + unit(t));
                entries.for_each(|(coef, w)| *coef = w[l].ldexp(exponent));
                residual_norms[t] = residuals[l].ldexp(unit(t));
            }
        };

        let (first, mut copy) = (self.with_probes(), None);
        let (y, mut x) =
            (self.columns(cx, 0..first, &mut copy)?, probes::random(&a.scale, first, 0)?);
        let residuals = engine.solve(cx, &mut x, y, &norms[..first], VANISHED)?;
        let null_space = NullSpace::find(cx, engine, &x, first, self.units, self.needs_rank)?;
        if first > 0 {
            store(0..first, self.shorten(cx, engine, &null_space, y, (x, residuals))?);
        }

        let end = if null_space.dimension == Some(0) { p - self.spare } else { p };
        if end > p - self.spare {
            let solves = (end - first).div_ceil(LANES);
            engine.a.budget.allow_solves(solves - self.later_solves());
            engine.costs.expect_solves(solves - 1);
        }
        for some in pieces(first..end, LANES) {
            let y = self.columns(cx, some.clone(), &mut copy)?;
            let batch = if self.is_wide {
                self.of_wide(cx, engine, &null_space, y)?
            } else {
                let mut x = zeros(a.cols())?;
                let residuals = engine.solve(cx, &mut x, y, &norms[some.clone()], VANISHED)?;
                self.shorten(cx, engine, &null_space, y, (x, residuals))?
            };
            store(some, batch);
        }
        Ok((Answer::new(coef, residual_norms, 0, 1.0), null_space.dimension))
    }

    /// Some targets as contiguous columns, in place or else in `copy`.
    fn columns<'c>(
        &'c self,
        cx: Context<'_>,
        some: Range<usize>,
        copy: &'c mut Option<Mat<T>>,
    ) -> Result<MatRef<'c, T>> {
        let view = self.y.view().subcols(some);
        *copy = None;
        match view.direct().filter(|y| y.row_stride() == 1) {
            Some(direct) => Ok(direct),
            None => Ok(copy.insert(view.to_mat(cx)?).view()),
        }
    }

    /// Takes any least-squares solution on `A` to the user's units, and projects it off the null space there.
    fn shorten(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        null_space: &NullSpace<T>,
        y: MatRef<'_, T>,
        (mut x, residuals): Batch<T>,
    ) -> Budgeted<Batch<T>> {
        let entry = |(x, &unit): (&Lanes<T>, &f64)| {
            from_fn(|l| if l < y.ncols() { x[l].times(unit) } else { T::ZERO })
        };
        let mut w = collect(x.iter().zip(self.units).map(entry))?;
        if null_space.dimension == Some(0) {
            return Ok((w, residuals));
        }
        null_space.span.project_off(cx, engine, &mut w)?;
        for ((x, w), &unit) in x.iter_mut().zip(&w).zip(self.units) {
            *x = w.map(|w| if unit > 0.0 { w.times(1.0 / unit) } else { T::ZERO });
        }
        // If the normal equations no longer hold, a direction that was taken for null is not.
        let (image, sizes) = (engine.residual(cx, &x, y, &mut [])?, dots(&x, &x));
        let (gradients, residuals) =
            (dots(&image.back, &image.back), image.squared_norms.map(f64::sqrt));
        let share = 1e-10 + 64.0 * engine.tolerances.data;
        let holds = |l: usize| gradients[l].sqrt() <= share * (residuals[l] + sizes[l].sqrt());
        engine.is_rank_unclear |= !(0..LANES).all(holds);
        Ok((w, residuals))
    }

    /// Projects `y` onto the range of `X = A*`, and solves the consistent system that is left.
    fn of_wide(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        null_space: &NullSpace<T>,
        y: MatRef<'_, T>,
    ) -> Budgeted<Batch<T>> {
        let (units, targets, mut residuals) = (self.units, y.ncols(), [0.0; LANES]);
        let entry =
            |i: usize| from_fn(|l| if l < targets && units[i] > 0.0 { y[(i, l)] } else { T::ZERO });
        let mut b: Vec<Lanes<T>> = collect((0..units.len()).map(entry))?;
        null_space.span.project_off(cx, engine, &mut b)?;
        b.iter_mut().zip(units).for_each(|(b, &unit)| *b = b.map(|b| b.times(unit)));
        let [w, fitted] = engine.solve_underdetermined(cx, &b)?;
        for (l, residual) in residuals.iter_mut().enumerate().take(targets) {
            let fitted = |i: usize| {
                if units[i] > 0.0 { fitted[i][l].times(1.0 / units[i]) } else { T::ZERO }
            };
            *residual = norm(&collect((0..units.len()).map(|i| y[(i, l)] - fitted(i)))?);
        }
        Ok((w, residuals))
    }
}
