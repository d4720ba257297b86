//! Systems of full rank, solved with a triangle and refined.

use super::{Answer, Settings};
use crate::context::Context;
use crate::data::products::correlate;
use crate::data::units::Scaled;
use crate::data::view::View;
use crate::error::Result;
use crate::factor::cholesky::{clear_lower, factor_upper};
use crate::factor::gram::{mirror, restore, survey};
use crate::factor::qr::compress;
use crate::factor::refine::{Quality, Refined, Refiner};
use crate::factor::triangle::{Inverse, inverse_norm, solve};
use crate::kernels::mat::Mat;
use crate::kernels::vector::{norm, norm2, scale_by_power};
use crate::scalar::{Arithmetic, Scalar, exponent_of};

/// Refinement has to gain two digits a pass at least, or QR is the quicker way.
pub(super) const SLOWEST_CONTRACTION: f64 = 1e-2;
/// A pivot below this share already shows that it would not.
const LEAST_PIVOT_SHARE: f64 = 1e-13;
/// The estimate of the condition number may be low by this factor.
pub(super) const ESTIMATE_MARGIN: f64 = 4.0;
/// Beyond this, refinement cannot be relied on to converge, whatever `rcond` is.
const MOST_CONDITION: f64 = 1e14;

/// `X W = Y`, with `X` turned so that it is tall.
pub(super) struct System<'a, T> {
    pub x: View<'a, T>,
    /// `X`, or `X*` if `X` is wide.
    pub a: Scaled<'a, T>,
    pub y: Scaled<'a, T>,
}

/// A triangle with `R* R = A* A`.
pub(super) struct Triangle<T> {
    /// `R` is its top left corner. From QR, it is the whole compressed `[A Y]`, or `A` if wide.
    pub factor: Mat<T>,
    pub quality: Quality,
    /// `A* Y`, if the Gram matrix brought it along.
    correlations: Option<Mat<T>>,
}

/// A system, with its Cholesky factor if that is accurate enough, and else with its Gram matrix.
type Survey<'a, T> = (System<'a, T>, Option<Triangle<T>>, Option<Mat<T>>);

impl<T: Scalar> Triangle<T> {
    pub fn new(cx: Context<'_>, factor: Mat<T>, norms: &[f64], from_gram: bool) -> Result<Self> {
        let condition = inverse_norm(cx, factor.block(0..norms.len(), 0..norms.len()), norms)?;
        Ok(Self { factor, quality: Quality { condition, from_gram }, correlations: None })
    }

    pub fn r(&self) -> faer::MatRef<'_, T> {
        let n = self.factor.rows() - usize::from(!self.quality.from_gram);
        self.factor.block(0..n, 0..n)
    }
}

impl<'a, T: Scalar> System<'a, T> {
    fn new(x: View<'a, T>, y: View<'a, T>) -> Self {
        let a = if x.rows < x.cols { Scaled::adjoint("X", x) } else { Scaled::new("X", x) };
        Self { x, a, y: Scaled::new("y", y) }
    }

    pub fn is_wide(&self) -> bool {
        self.x.rows < self.x.cols
    }

    /// Whether a triangle would be little smaller than the matrix.
    pub fn is_squarish(&self) -> bool {
        self.a.raw.rows < 2 * self.a.raw.cols
    }

    /// Checks the entries and finds safe units.
    pub fn measure(cx: Context<'_>, x: View<'a, T>, y: View<'a, T>) -> Result<Self> {
        let Self { a, y, .. } = Self::new(x, y);
        Ok(Self { x, a: a.measured(cx)?, y: y.measured(cx)? })
    }

    /// The same by way of the Gram matrix.
    pub fn survey(cx: Context<'_>, x: View<'a, T>, y: View<'a, T>) -> Result<Survey<'a, T>> {
        let mut system = Self::new(x, y);
        let nothing = View::ones(system.a.raw.rows).subcols(0..0);
        let (mut gram, correlations) = if system.is_wide() {
            let (gram, _) = survey(cx, &mut system.a, nothing, &mut Scaled::new("y", nothing))?;
            system.y.measure(cx)?;
            (gram, None)
        } else {
            survey(cx, &mut system.a, nothing, &mut system.y)?
        };
        // The lower triangle keeps the Gram matrix while the upper one is factored.
        mirror(&mut gram);
        if factor_upper(cx, &mut gram, LEAST_PIVOT_SHARE)? {
            let mut triangle =
                Triangle { correlations, ..Triangle::new(cx, gram, &system.a.norms(), true)? };
            if triangle.quality.contraction(system.a.raw.cols) <= SLOWEST_CONTRACTION {
                clear_lower(&mut triangle.factor);
                return Ok((system, Some(triangle), None));
            }
            gram = triangle.factor;
        }
        restore(&mut gram, &system.a.norms2);
        Ok((system, None, Some(gram)))
    }

    pub fn qr(&self, cx: Context<'_>) -> Result<Triangle<T>> {
        let parts = [self.a.view(), self.y.view()];
        let factor = compress(cx, &parts[..if self.is_wide() { 1 } else { 2 }], self.a.raw.cols)?;
        Triangle::new(cx, factor, &self.a.norms(), false)
    }

    /// `None` unless there is a triangle, it shows full rank, and refinement with it converges.
    pub fn solve(
        &self,
        cx: Context<'_>,
        triangle: Option<&Triangle<T>>,
        settings: Settings,
    ) -> Result<Option<Answer<T>>> {
        let most = MOST_CONDITION.min(1.0 / (ESTIMATE_MARGIN * settings.rcond));
        let Some(triangle) = triangle.filter(|triangle| triangle.quality.condition <= most) else {
            return Ok(None);
        };
        let (a, norms, n) = ([self.a.view()], self.a.norms(), self.a.raw.cols);
        let refiner = Refiner {
            a: &a,
            norms: &norms,
            r: triangle.r(),
            quality: triangle.quality,
            extra_precise: settings.extra_precise,
        };
        let exponent = |j| self.a.units.exponent(j);
        if self.is_wide() {
            let (w, defects, converged) =
                shortest(cx, &refiner, exponent, &self.y.raw.to_mat(cx)?)?;
            return Ok(converged.then(|| Answer::new(w, defects, n, triangle.quality.condition)));
        }
        let (p, y) = (self.y.raw.cols, self.y.view());
        let mut w = match &triangle.correlations {
            _ if !triangle.quality.from_gram => {
                Mat::copy_of(triangle.factor.block(0..n, n..n + p))?
            }
            Some(correlations) => correlations.try_clone()?,
            None => correlate(cx, a[0], y)?,
        };
        let rss: Vec<f64> = if triangle.quality.from_gram {
            solve(cx, refiner.r, Inverse::Adjoint, w.view_mut())?;
            (0..p).map(|t| self.y.norms2[t] - norm2(w.col(t))).collect()
        } else {
            (0..p).map(|t| triangle.factor[(n, n + t)].abs2()).collect()
        };
        solve(cx, refiner.r, Inverse::Plain, w.view_mut())?;
        let suffices = rss
            .iter()
            .zip(&self.y.norms2)
            .all(|(&rss, &norm2)| triangle.quality.suffices(rss, norm2));
        let found = match suffices && !settings.extra_precise || p == 0 {
            true => Refined { w, rss, converged: true },
            false => refiner.least_squares(cx, y, w)?,
        };
        let (w, residual_norms) = unscaled(found.w, &found.rss, exponent, &self.y);
        Ok(found.converged.then(|| Answer::new(w, residual_norms, n, triangle.quality.condition)))
    }
}

/// Coefficients and residual norms in the user's units, for columns scaled by `2^exponent(j)`.
pub(super) fn unscaled<T: Scalar>(
    mut w: Mat<T>,
    rss: &[f64],
    exponent: impl Fn(usize) -> i32,
    y: &Scaled<'_, T>,
) -> (Mat<T>, Vec<f64>) {
    for t in 0..w.cols() {
        w.col_mut(t)
            .iter_mut()
            .enumerate()
            .for_each(|(j, w)| *w = w.ldexp(exponent(j) - y.units.exponent(t)));
    }
    (w, rss.iter().enumerate().map(|(t, rss)| rss.sqrt().ldexp(-y.units.exponent(t))).collect())
}

/// The shortest `w` with `A* w = b` and the norms of its defects, in the user's units, where the
/// refiner's `A` has its columns scaled by `2^exponent(i)`. The flag says whether it converged.
pub(super) fn shortest<T: Scalar>(
    cx: Context<'_>,
    refiner: &Refiner<'_, T>,
    exponent: impl Fn(usize) -> i32,
    b: &Mat<T>,
) -> Result<(Mat<T>, Vec<f64>, bool)> {
    let size = |t: usize| {
        let entries = b.col(t).iter().enumerate().filter(|(_, b)| **b != T::ZERO);
        entries.map(|(i, b)| exponent_of(b.largest_part()) + exponent(i)).max().unwrap_or(0)
    };
    let sizes: Vec<i32> = (0..b.cols()).map(size).collect();
    let scaled = Mat::from_fn(b.rows(), b.cols(), |i, t| b[(i, t)].ldexp(exponent(i) - sizes[t]))?;
    let (mut w, mut defect, converged) = refiner.shortest(cx, &scaled)?;
    for (t, &size) in sizes.iter().enumerate() {
        scale_by_power(w.col_mut(t), size);
        defect
            .col_mut(t)
            .iter_mut()
            .enumerate()
            .for_each(|(i, d)| *d = d.ldexp(size - exponent(i)));
    }
    Ok((w, (0..b.cols()).map(|t| norm(defect.col(t))).collect(), converged))
}
