//! Iterative refinement. With a triangle it is `w += (R* R)⁻¹ A* (y - A w)`: the corrected semi-normal
//! equations (Björck, 1987), repeated.
//!
//! With the residual, the gradient and `w` itself in twice the working precision, this converges
//! to the exact solution of the stored data. In the working precision it reaches what a backward
//! stable solver such as LAPACK's does. All sizes here are for columns of unit norm.

use super::residual::{DoubleDouble, Pass};
use super::triangle::{Inverse, Upper};
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, collect, norm, squared_norm, zeros};

pub(crate) const MOST_PASSES: usize = 12;
/// Coefficients below this share of the whole are not pursued to their last digit.
pub(crate) const NEGLIGIBLE_SHARE: f64 = 1e-8;

/// Without extra precision a ridge fit has an error of `κ²ε`, which matters beyond this condition number.
pub(crate) const PLAIN_SERVES: f64 = 100.0;

/// The share of the solution that the next correction must come to, before it is made in extra precision.
const NEAR: f64 = 1e-13;

/// Whether the `refine` option asks for extra precision, whose cost grows with each target.
pub(crate) fn is_extra_precise(refine: Option<bool>, targets: usize) -> bool {
    refine.unwrap_or(targets <= 4)
}

/// How far to trust a factorisation.
#[derive(Clone, Copy)]
pub(crate) struct Quality {
    /// About `‖R⁻¹‖`.
    pub condition: f64,
    /// Whether it comes from inner products, which square the condition number.
    pub from_gram: bool,
    /// Of the arithmetic that it comes from.
    pub epsilon: f64,
}

impl Quality {
    pub fn new(condition: f64, from_gram: bool) -> Self {
        Self { condition, from_gram, epsilon: EPS }
    }

    /// A bound on the factor by which one pass shrinks the error, for `n` columns.
    pub fn contraction(self, n: usize) -> f64 {
        let (root, power) = ((n as f64).sqrt(), if self.from_gram { 2 } else { 1 });
        self.epsilon * (8.0 + 2.0 * root) * self.condition.powi(power)
    }

    /// Whether a solution from the triangle alone is as good as LAPACK's, and its residual norm,
    /// which a Gram matrix gives only as a difference, is sound.
    pub fn suffices(self, rss: f64, y_squared: f64) -> bool {
        !self.from_gram || (self.condition <= 4.0 && rss >= 1e-4 * y_squared)
    }
}

/// A matrix of full column rank, with its triangle.
pub(crate) struct Refiner<'a, T> {
    pub a: &'a [View<'a, T>],
    pub norms: &'a [f64],
    pub r: Upper<'a, T>,
    pub quality: Quality,
    pub extra_precise: bool,
}

pub(crate) struct Refined<T> {
    pub w: Mat<T>,
    /// What the rounding of `w` has lost. It has no columns without extra precision.
    pub low: Mat<T>,
    /// The squared residual norm of each target.
    pub rss: Vec<f64>,
    /// Whether the corrections came down to the level of rounding.
    pub converged: bool,
}

/// What one pass over the data gives.
pub(crate) struct Correction<T> {
    pub steps: Mat<T>,
    /// How far each step moves the fit, `‖A step‖`.
    pub sizes: Vec<f64>,
    /// The squared residual norms before the steps.
    pub rss: Vec<f64>,
}

/// One target's last step, by which a stop rule judges.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    size: f64,
    /// That of the step before, or infinite.
    last_size: f64,
    rss: f64,
    /// The norm of the coefficients, and the smallest of them.
    w_norm: f64,
    least: f64,
}

/// The loop of refinement, for any factorisation of columns with these `norms`.
#[derive(Clone, Copy)]
pub(crate) struct Refinement<'a> {
    pub norms: &'a [f64],
    pub quality: Quality,
    pub extra_precise: bool,
}

impl Refinement<'_> {
    /// Applies up to so many `passes` of corrections to `w`, until each target `is_done` or a step is no
    /// smaller than the one before. The `rss` is that of `w` with its low part.
    pub fn run<T: Scalar>(
        self,
        w: Mat<T>,
        passes: usize,
        correct: impl Fn(&DoubleDouble<T>) -> Result<Correction<T>>,
        mut is_done: impl FnMut(usize, Step) -> bool,
    ) -> Result<Refined<T>> {
        let (p, mut w) = (w.cols(), DoubleDouble::new(w, self.extra_precise)?);
        // The size of each target's last step, while it is unfinished.
        let mut open = collect(std::iter::repeat_n(Some(f64::INFINITY), p))?;
        let (mut rss, mut last_steps, mut converged) = (zeros(p)?, Mat::<T>::zeros(0, 0)?, true);
        for _ in 0..passes {
            let Correction { steps, sizes, rss: before } = correct(&w)?;
            for (t, size) in sizes.into_iter().enumerate() {
                let Some(last_size) = open[t].take() else { continue };
                let (w_norm, least) = self.extent(w.high.col(t));
                let step = Step { size, last_size, rss: before[t], w_norm, least };
                if size >= last_size || size.is_nan() {
                    // The last correction did no good, so it is taken back.
                    if last_size.is_finite() {
                        last_steps.col_mut(t).iter_mut().for_each(|step| *step = -*step);
                        w.add_to_column(t, last_steps.col(t));
                        rss[t] += last_size * last_size;
                    }
                    converged &= last_size <= 16.0 * self.rounding(step);
                    continue;
                }
                w.add_to_column(t, steps.col(t));
                rss[t] = (before[t] - size * size).max(0.0);
                open[t] = (!is_done(t, step)).then_some(size);
            }
            last_steps = steps;
            if open.iter().all(Option::is_none) {
                break;
            }
        }
        converged &= open.iter().all(Option::is_none);
        Ok(Refined { w: w.high, low: w.low, rss, converged })
    }

    /// The usual stop rule: the next step would not reach the last digit of any coefficient, or the steps
    /// have stalled at the level of rounding.
    pub fn has_all_digits(self, step: Step) -> bool {
        let (Step { size, last_size, w_norm, least, .. }, rounding) = (step, self.rounding(step));
        let wanted = match self.extra_precise {
            true => EPS * least.max(NEGLIGIBLE_SHARE * w_norm) / self.quality.condition,
            false => rounding,
        };
        self.quality.contraction(self.norms.len()) * size <= wanted
            || size > 0.5 * last_size && size <= 16.0 * rounding
    }

    /// The size of a step that the working precision alone can cause.
    fn rounding(self, step: Step) -> f64 {
        EPS * (step.w_norm + self.quality.condition * step.rss.sqrt())
    }

    /// The norm of `w` and its smallest entry.
    fn extent<T: Scalar>(self, w: &[T]) -> (f64, f64) {
        let sizes = w.iter().zip(self.norms).map(|(w, norm)| w.abs_squared() * norm * norm);
        let (sum, least) =
            sizes.fold((0.0, f64::INFINITY), |(sum, least), size| (sum + size, least.min(size)));
        (sum.sqrt(), least.sqrt())
    }
}

impl<T: Scalar> Refiner<'_, T> {
    /// Improves `w` as the minimiser of `‖y - A w‖`.
    pub fn least_squares(&self, cx: Context<'_>, y: View<'_, T>, w: Mat<T>) -> Result<Refined<T>> {
        self.least_squares_within(cx, y, w, MOST_PASSES)
    }

    /// The same, in at most so many `passes`.
    pub fn least_squares_within(
        &self,
        cx: Context<'_>,
        y: View<'_, T>,
        w: Mat<T>,
        passes: usize,
    ) -> Result<Refined<T>> {
        let &Self { norms, quality, extra_precise, .. } = self;
        let refinement = Refinement { norms, quality, extra_precise };
        let correct = |w: &DoubleDouble<T>| self.correction(cx, y, w);
        let mut found = refinement.run(w, passes, correct, |_, s| refinement.has_all_digits(s))?;
        for (t, rss) in found.rss.iter_mut().enumerate().take(found.low.cols()) {
            *rss += self.r.squared_image_norm(found.low.col(t))?;
        }
        Ok(found)
    }

    /// Mixed-precision refinement, for a triangle from a Gram matrix in single precision. Its first
    /// corrections need no extra precision, and may suffice for results that will be rounded to a relative `spacing`.
    pub fn refine_from_low_precision(
        &self,
        cx: Context<'_>,
        y: View<'_, T>,
        w: Mat<T>,
        spacing: f64,
    ) -> Result<Refined<T>> {
        let &Self { norms, quality, .. } = self;
        let (growth, mut finished) = (quality.contraction(norms.len()) * quality.condition, 0);
        let is_done = |_, Step { size, last_size, rss, w_norm, least }: Step| {
            let whole = w_norm + rss.sqrt();
            let rounding = 4.0 * EPS * quality.condition * whole;
            let suffices = |size: f64| {
                growth * size + rounding <= spacing / 8.0 * least
                    && growth * size * size + rounding * rss.sqrt() < spacing / 8.0 * rss
            };
            finished += usize::from(suffices(size));
            let is_near = size * size <= NEAR * whole * last_size.min(whole);
            suffices(size) || is_near && !suffices(rounding)
        };
        let plain = Refinement { norms, quality, extra_precise: false };
        let found = plain.run(w, MOST_PASSES / 2, |w| self.correction(cx, y, w), is_done)?;
        if finished == y.cols { Ok(found) } else { self.least_squares(cx, y, found.w) }
    }

    fn correction(
        &self,
        cx: Context<'_>,
        y: View<'_, T>,
        w: &DoubleDouble<T>,
    ) -> Result<Correction<T>> {
        let pass = Pass { a: self.a, norms: self.norms, y, w }.run(cx)?;
        let mut steps = pass.gradient.high;
        self.r.solve(cx, Inverse::Adjoint, &mut steps)?;
        let sizes = collect((0..y.cols).map(|t| norm(steps.col(t))))?;
        self.r.solve(cx, Inverse::Plain, &mut steps)?;
        Ok(Correction { steps, sizes, rss: pass.rss })
    }

    /// The shortest `w` with `A* w = b`, built as `A t`, and the defect `b - A* w`. The flag says
    /// whether the corrections came down to the level of rounding, or to the share `enough` of `w`.
    pub fn shortest(
        &self,
        cx: Context<'_>,
        b: &Mat<T>,
        enough: f64,
    ) -> Result<(Mat<T>, Mat<T>, bool)> {
        let (m, p) = (self.a[0].rows, b.cols());
        let (mut w, mut defect) = (Mat::zeros(m, p)?, b.try_clone()?);
        let (mut last_size, mut last_misfit, mut w_norms) =
            (f64::INFINITY, f64::INFINITY, Vec::new());
        let rounding =
            if self.extra_precise { EPS } else { (4.0 * EPS * self.quality.condition).min(1e-3) };
        // Near the rank's cutoff a pass gains under a digit, and here the residual would show an early end.
        for _ in 0..if self.extra_precise { 3 * MOST_PASSES } else { MOST_PASSES } {
            let mut t = defect.try_clone()?;
            self.r.solve(cx, Inverse::Adjoint, &mut t)?;
            if w_norms.is_empty() {
                w_norms =
                    collect((0..p).map(|k| squared_norm(t.col(k)).sqrt().max(f64::MIN_POSITIVE)))?;
            }
            // The length of the next correction, as a share of the solution's.
            let size = (0..p).map(|k| norm(t.col(k)) / w_norms[k]).fold(0.0, f64::max);
            // Where the rows of `A` differ in size, an entry too small to show in that can spoil the fit.
            // In the working precision, a defect can be no smaller than the rounding of `A* w`.
            let misfit_of = |k: usize| match self.extra_precise {
                true => norm(defect.col(k)) / norm(b.col(k)) / 64.0,
                false => {
                    let shares = defect
                        .col(k)
                        .iter()
                        .zip(self.norms)
                        .map(|(d, norm)| d.largest_part() / norm);
                    shares.fold(0.0, f64::max) / w_norms[k] / 4.0
                }
            };
            let misfit = (0..p).map(misfit_of).fold(0.0, f64::max);
            if size.max(misfit) < enough {
                return Ok((w, defect, true));
            }
            let fits = misfit <= EPS || misfit > 0.5 * last_misfit;
            if fits && (size <= rounding || size > 0.5 * last_size) {
                if !self.extra_precise && misfit > 4.0 * EPS {
                    break;
                }
                return Ok((w, defect, size <= 16.0 * EPS * self.quality.condition));
            }
            self.r.solve(cx, Inverse::Plain, &mut t)?;
            t.data_mut().iter_mut().for_each(|t| *t = -*t);
            let (t, mut next) = (DoubleDouble::new(t, self.extra_precise)?, Mat::zeros(m, p)?);
            let pass = Pass { a: self.a, norms: self.norms, y: View::of(w.view()), w: &t };
            let reached = pass.run_into(cx, next.view_mut())?.gradient;
            let low = |i, k| if reached.is_precise() { reached.low[(i, k)] } else { T::ZERO };
            defect =
                Mat::from_fn(b.rows(), p, |i, k| b[(i, k)] - reached.high[(i, k)] - low(i, k))?;
            (w, last_size, last_misfit) = (next, size, misfit);
        }
        if self.extra_precise {
            return Ok((w, defect, false));
        }
        // The rounding of `A t` leaves a misfit of about `(κε)²`, which LAPACK's would not have.
        drop(w);
        Self { extra_precise: true, ..*self }.shortest(cx, b, enough)
    }
}
