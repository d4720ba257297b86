//! Iterative refinement with the triangle in hand: `w += (R* R)⁻¹ A* (y - A w)`.
//!
//! With the residual, the gradient and `w` itself in twice the working precision, this converges
//! to the exact solution of the stored data. In the working precision it reaches what a backward
//! stable solver such as LAPACK's does. All sizes here are for columns of unit norm.

use super::residual::{DoubleDouble, Pass};
use super::triangle::{Inverse, Upper};
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, norm, squared_norm};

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

/// How far to trust a triangle.
#[derive(Clone, Copy)]
pub(crate) struct Quality {
    /// About `‖R⁻¹‖`.
    pub condition: f64,
    /// Whether it comes from inner products, which square the condition number.
    pub from_gram: bool,
    /// Of the arithmetic that it comes from.
    pub epsilon: f64,
    /// The share of its norm by which each column may have been moved before that.
    pub rounding: f64,
}

impl Quality {
    pub fn new(condition: f64, from_gram: bool) -> Self {
        Self { condition, from_gram, epsilon: EPS, rounding: 0.0 }
    }

    /// A bound on the factor by which one pass shrinks the error, for `n` columns.
    pub fn contraction(self, n: usize) -> f64 {
        let (root, power) = ((n as f64).sqrt(), if self.from_gram { 2 } else { 1 });
        let of_arithmetic = self.epsilon * (8.0 + 2.0 * root) * self.condition.powi(power);
        // Zero times an infinite condition number would not be a number.
        of_arithmetic + 2.0 * self.rounding * root * self.condition.min(f64::MAX)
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
    /// The squared residual norm of each target.
    pub rss: Vec<f64>,
    /// Whether the corrections came down to the level of rounding.
    pub converged: bool,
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
        let (p, condition) = (y.cols, self.quality.condition);
        let contraction = self.quality.contraction(self.norms.len());
        let mut w = DoubleDouble::new(w, self.extra_precise)?;
        // Per target: the size of its last correction while it is unfinished, and its residual.
        let (mut open, mut rss) = (vec![Some(f64::INFINITY); p], vec![0.0; p]);
        let (mut last_steps, mut converged) = (Mat::<T>::zeros(0, 0)?, true);
        for _ in 0..passes {
            let (steps, sizes, before) = self.correction(cx, y, &w)?;
            for (t, size) in sizes.into_iter().enumerate() {
                let Some(last_size) = open[t].take() else { continue };
                let (w_norm, least) = self.extent(w.high.col(t));
                let rounding = EPS * (w_norm + condition * before[t].sqrt());
                if size >= last_size || size.is_nan() {
                    // The last correction did no good, so it is taken back.
                    if last_size.is_finite() {
                        w.add_to_column(
                            t,
                            &last_steps.col(t).iter().map(|&step| -step).collect::<Vec<_>>(),
                        );
                        rss[t] += last_size * last_size;
                    }
                    converged &= last_size <= 16.0 * rounding;
                    continue;
                }
                w.add_to_column(t, steps.col(t));
                rss[t] = (before[t] - size * size).max(0.0);
                let wanted = match self.extra_precise {
                    true => EPS * least.max(NEGLIGIBLE_SHARE * w_norm) / condition,
                    false => rounding,
                };
                let stalled = size > 0.5 * last_size && size <= 16.0 * rounding;
                open[t] = (contraction * size > wanted && !stalled).then_some(size);
            }
            last_steps = steps;
            if open.iter().all(Option::is_none) {
                break;
            }
        }
        for (t, rss) in rss.iter_mut().enumerate().take(w.low.cols()) {
            *rss += self.r.squared_image_norm(w.low.col(t));
        }
        Ok(Refined { w: w.high, rss, converged: converged && open.iter().all(Option::is_none) })
    }

    /// The same for a triangle from a rough Gram matrix, whose first corrections need no extra precision.
    /// They may be all that results need which will be rounded to a relative `spacing`.
    pub fn refine_from_low_precision(
        &self,
        cx: Context<'_>,
        y: View<'_, T>,
        w: Mat<T>,
        spacing: f64,
    ) -> Result<Refined<T>> {
        let growth = self.quality.contraction(self.norms.len()) * self.quality.condition;
        let (mut w, mut last) = (DoubleDouble::new(w, false)?, vec![None; y.cols]);
        for _ in 0..MOST_PASSES / 2 {
            let (steps, sizes, mut rss) = self.correction(cx, y, &w)?;
            let (mut is_done, mut may_be_done, mut is_near) = (spacing > EPS, spacing > EPS, true);
            for (t, &size) in sizes.iter().enumerate() {
                w.add_to_column(t, steps.col(t));
                let (w_norm, least) = self.extent(w.high.col(t));
                let whole = w_norm + rss[t].sqrt();
                let rounding = 4.0 * EPS * self.quality.condition * whole;
                let suffices = |size: f64| {
                    growth * size + rounding <= spacing / 8.0 * least
                        && growth * size * size + rounding * rss[t].sqrt() < spacing / 8.0 * rss[t]
                };
                is_done &= suffices(size);
                may_be_done &= suffices(rounding);
                is_near &= size * size <= NEAR * whole * last[t].replace(size).unwrap_or(whole);
                rss[t] -= size * size;
            }
            if is_done {
                return Ok(Refined { w: w.high, rss, converged: true });
            }
            if is_near && !may_be_done {
                break;
            }
        }
        self.least_squares(cx, y, w.high)
    }

    /// One pass: the corrections to `w`, how far they move the fit, and the squared residual norms before.
    fn correction(
        &self,
        cx: Context<'_>,
        y: View<'_, T>,
        w: &DoubleDouble<T>,
    ) -> Result<(Mat<T>, Vec<f64>, Vec<f64>)> {
        let pass = Pass { a: self.a, norms: self.norms, y, w }.run(cx)?;
        let mut steps = pass.gradient.high;
        self.r.solve(cx, Inverse::Adjoint, &mut steps)?;
        let sizes = (0..y.cols).map(|t| norm(steps.col(t))).collect();
        self.r.solve(cx, Inverse::Plain, &mut steps)?;
        Ok((steps, sizes, pass.rss))
    }

    /// The norm of `w` and its smallest entry.
    fn extent(&self, w: &[T]) -> (f64, f64) {
        let sizes = w.iter().zip(self.norms).map(|(w, norm)| w.abs_squared() * norm * norm);
        let (sum, least) =
            sizes.fold((0.0, f64::INFINITY), |(sum, least), size| (sum + size, least.min(size)));
        (sum.sqrt(), least.sqrt())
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
            let mut t = defect.clone();
            self.r.solve(cx, Inverse::Adjoint, &mut t)?;
            if w_norms.is_empty() {
                w_norms =
                    (0..p).map(|k| squared_norm(t.col(k)).sqrt().max(f64::MIN_POSITIVE)).collect();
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
