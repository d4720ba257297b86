//! Systems of full rank, solved with a triangle and refined.

use crate::base::{Arithmetic, Context, EPS, Result, Scalar, exponent_of};
use crate::input::{Scaled, View, correlate};
use crate::kernels::{
    Mat, collect, plain, prefer_huge_pages, product, scale_by_power, squared_norm,
};
use crate::linalg::{
    Inverse, Quality, Refined, Refiner, Upper, cholesky, clear_lower, compress, factor_upper, gram,
    inverse_norm, is_extra_precise, largest_value, mirror, restore, solve, solve_normal,
    times_upper, times_upper_adjoint,
};
use crate::solver::system::{Answer, Settings, System, residual_norms, unscaled};

/// Refinement has to gain two digits a pass at least, or QR is the quicker way.
pub(crate) const SLOWEST_CONTRACTION: f64 = 1e-2;
/// A pivot below this share already shows that it would not.
const LEAST_PIVOT_SHARE: f64 = 1e-13;
/// Beyond this, refinement cannot be relied on to converge, whatever `rcond` is.
const MOST_CONDITION: f64 = 1e14;

/// Beyond this, refinement from a triangle alone needs extra precision, which many targets make dearer than `Q`.
const BASIS_FROM: f64 = 1e7;
/// Of a wide system, as a share of the terms that add up to its fit.
const MOST_MISFIT: f64 = 256.0 * EPS;

/// A triangle with `R* R = A* A`.
pub(crate) struct Triangle<T> {
    /// `R` is its top left corner. From QR, it is the whole compressed `[A Y]`, or `A` if wide.
    pub factor: Mat<T>,
    pub quality: Quality,
}

impl<T: Scalar> Triangle<T> {
    pub fn new(cx: Context<'_>, factor: Mat<T>, norms: &[f64], from_gram: bool) -> Result<Self> {
        let condition = inverse_norm(cx, factor.block(0..norms.len(), 0..norms.len()), norms)?;
        Ok(Self { factor, quality: Quality::new(condition, from_gram) })
    }

    pub fn r(&self) -> faer::MatRef<'_, T> {
        let n = self.factor.rows() - usize::from(!self.quality.from_gram);
        self.factor.block(0..n, 0..n)
    }

    pub fn shows_full_rank(&self, system: &System<'_, T>, rcond: f64) -> bool {
        self.quality.condition <= MOST_CONDITION.min(system.most_condition(rcond))
    }

    /// Of the columns, which have these `norms`, scaled to unit norm.
    pub fn largest_value(&self, norms: &[f64]) -> Result<f64> {
        largest_value(norms, |v| {
            times_upper(self.factor.view(), v);
            times_upper_adjoint(self.factor.view(), v);
            Ok(())
        })
    }

    /// How targets that have not ridden along are refined: whether in extra precision, or `None` where
    /// it is quicker to factor again with them.
    pub fn precision_for_later(&self, targets: usize, settings: Settings) -> Option<bool> {
        let is_needed = !self.quality.from_gram && self.quality.condition > BASIS_FROM;
        let extra_precise = settings.extra_precise || is_needed && is_extra_precise(None, targets);
        (extra_precise || !is_needed).then_some(extra_precise)
    }

    /// Takes the Gram matrix if it is at hand, and gives it back unless the triangle shows full rank
    /// and is accurate enough to refine with.
    pub fn by_cholesky(
        cx: Context<'_>,
        system: &System<'_, T>,
        kept: &mut Option<Mat<T>>,
        rcond: f64,
    ) -> Result<Option<Self>> {
        let a = &system.a;
        let mut gram = kept.take().map_or_else(|| gram(cx, &[a.view()]), Ok)?;
        // The lower triangle keeps the Gram matrix while the upper one is factored.
        mirror(cx, &mut gram)?;
        if factor_upper(cx, &mut gram, LEAST_PIVOT_SHARE)? {
            let mut triangle = Self::new(cx, gram, &a.norms(), true)?;
            if triangle.quality.contraction(a.raw.cols) <= SLOWEST_CONTRACTION
                && triangle.shows_full_rank(system, rcond)
            {
                clear_lower(&mut triangle.factor);
                return Ok(Some(triangle));
            }
            gram = triangle.factor;
        }
        restore(kept.insert(gram), &a.squared_norms);
        Ok(None)
    }

    pub fn by_qr(cx: Context<'_>, system: &System<'_, T>) -> Result<Self> {
        let a = &system.a;
        let factor = compress(cx, &[a.view(), system.riding_targets()], a.raw.cols)?;
        Self::new(cx, factor, &a.norms(), false)
    }

    /// `Q = A R⁻¹`. It is orthonormal only to κε, but `Q R` is within ε of `A`.
    pub fn basis(&self, cx: Context<'_>, a: View<'_, T>) -> Result<Mat<T>> {
        let mut rows = Mat::zeros(a.cols, a.rows)?;
        prefer_huge_pages(rows.data_mut());
        a.read(0, rows.view_mut().transpose_mut())?;
        rows.data_mut().iter_mut().for_each(|entry| *entry = entry.conj());
        solve(cx, self.r(), Inverse::Adjoint, rows.view_mut())?;
        Mat::adjoint_of(rows.view())
    }

    /// For a wide system: `Q (Q* Q)⁻¹ R⁻* Y`, which is backward stable with no refinement.
    fn by_basis(&self, cx: Context<'_>, system: &System<'_, T>) -> Result<Option<Answer<T>>> {
        let (q, mut b) = (self.basis(cx, system.a.view())?, system.y.view().to_mat(cx)?);
        solve(cx, self.r(), Inverse::Adjoint, b.view_mut())?;
        let Some(b) = solve_gram(cx, &q, b)? else { return Ok(None) };
        let w =
            unscaled(product(cx, plain(q.view()), plain(b.view()))?, vec![], |_| 0, &system.y).0;
        let residual_norms = residual_norms(cx, system.x, &system.y, &w)?;
        Ok(Some(Answer::new(w, residual_norms, q.cols(), self.quality.condition)))
    }

    /// `None` unless it shows full rank, and refinement with it converges.
    pub fn solve(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
    ) -> Result<Option<Answer<T>>> {
        if !self.shows_full_rank(system, settings.rcond) {
            return Ok(None);
        }
        if system.y.raw.cols == 0 {
            let (coef, rank) = (Mat::zeros(system.x.cols, 0)?, system.a.raw.cols);
            return Ok(Some(Answer::new(coef, Vec::new(), rank, self.quality.condition)));
        }
        let (a, norms, n) = ([system.a.view()], system.a.norms(), system.a.raw.cols);
        let mut refiner = Refiner {
            a: &a,
            norms: &norms,
            r: Upper::Square(self.r()),
            quality: self.quality,
            extra_precise: settings.extra_precise,
        };
        if system.is_wide() {
            return self.solve_wide(cx, system, refiner);
        }
        let (p, y) = (system.y.raw.cols, system.y.view());
        let is_reflected = !self.quality.from_gram && system.has_ridden;
        let mut w = match &system.correlations {
            _ if is_reflected => Mat::copy_of(self.factor.block(0..n, n..n + p))?,
            Some(correlations) => correlations.try_clone()?,
            None if self.quality.from_gram && !settings.extra_precise => correlate(cx, a[0], y)?,
            // The first correction of zero is the solution of the semi-normal equations.
            None => {
                let Some(extra_precise) = self.precision_for_later(p, settings) else {
                    return Ok(None);
                };
                refiner.extra_precise = extra_precise;
                let found = refiner.least_squares(cx, y, Mat::zeros(n, p)?)?;
                return Ok(system.answer(found, self.quality.condition));
            }
        };
        let rss = if is_reflected {
            collect((0..p).map(|t| self.factor[(n, n + t)].abs_squared()))?
        } else {
            solve(cx, self.r(), Inverse::Adjoint, w.view_mut())?;
            collect((0..p).map(|t| system.y.squared_norms[t] - squared_norm(w.col(t))))?
        };
        solve(cx, self.r(), Inverse::Plain, w.view_mut())?;
        let suffices = rss
            .iter()
            .zip(&system.y.squared_norms)
            .all(|(&rss, &squared_norm)| self.quality.suffices(rss, squared_norm));
        let found = match suffices && !settings.extra_precise {
            true => Refined { w, low: Mat::zeros(n, 0)?, rss, converged: true },
            false => refiner.least_squares(cx, y, w)?,
        };
        Ok(system.answer(found, self.quality.condition))
    }

    fn solve_wide(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        refiner: Refiner<'_, T>,
    ) -> Result<Option<Answer<T>>> {
        let System { x, a, y, .. } = system;
        let (condition, exponent) = (self.quality.condition, |j| a.units.exponent(j));
        let is_dear = !refiner.extra_precise && condition > BASIS_FROM && 8 * y.raw.cols >= x.rows;
        if is_dear
            && a.units.scale.is_empty()
            && let Some(answer) = self.by_basis(cx, system)?
            && fits_to_rounding(cx, system, &answer)?
        {
            return Ok(Some(answer));
        }
        let (w, defect, converged) = shortest(cx, &refiner, exponent, &y.raw.to_mat(cx)?, 0.0)?;
        if !converged {
            return Ok(None);
        }
        let mut answer = Answer::new(w, defect.column_norms()?, x.rows, condition);
        // Each correction is exact only next to the whole of `w`, which can leave the tiny coefficient
        // of a huge column without a digit. The defect has a far shorter solution, which mends that.
        if !fits_to_rounding(cx, system, &answer)? {
            let refiner = Refiner { extra_precise: true, ..refiner };
            answer.coef.add(&shortest(cx, &refiner, exponent, &defect, 0.0)?.0);
            answer.residual_norms = residual_norms(cx, *x, y, &answer.coef)?;
        }
        Ok(Some(answer))
    }
}

/// Whether the residuals of a wide system are no more than rounding its coefficients could leave.
fn fits_to_rounding<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    answer: &Answer<T>,
) -> Result<bool> {
    let y = &system.y;
    let is_within = |t: usize, size: f64| answer.residual_norms[t] <= MOST_MISFIT * size;
    let of_target = |t: usize| y.squared_norms[t].sqrt().ldexp(-y.units.exponent(t));
    if (0..y.raw.cols).all(|t| is_within(t, of_target(t))) {
        return Ok(true);
    }
    let x = Scaled::new("X", system.x).measured(cx)?;
    let term = |(j, w): (usize, &T)| {
        w.largest_part().ldexp(-x.units.exponent(j)) * x.squared_norms[j].sqrt()
    };
    Ok((0..y.raw.cols).all(|t| is_within(t, answer.coef.col(t).iter().enumerate().map(term).sum())))
}

/// The shortest `w` with `A* w = b` and its defect, in the user's units, where the
/// refiner's `A` has its columns scaled by `2^exponent(i)`. The flag says whether it converged.
pub(crate) fn shortest<T: Scalar>(
    cx: Context<'_>,
    refiner: &Refiner<'_, T>,
    exponent: impl Fn(usize) -> i32,
    b: &Mat<T>,
    enough: f64,
) -> Result<(Mat<T>, Mat<T>, bool)> {
    let size = |t: usize| {
        let entries = b.col(t).iter().enumerate().filter(|(_, b)| **b != T::ZERO);
        entries.map(|(i, b)| exponent_of(b.largest_part()) + exponent(i)).max().unwrap_or(0)
    };
    let sizes = collect((0..b.cols()).map(size))?;
    let scaled = Mat::from_fn(b.rows(), b.cols(), |i, t| b[(i, t)].ldexp(exponent(i) - sizes[t]))?;
    let (mut w, mut defect, converged) = refiner.shortest(cx, &scaled, enough)?;
    for (t, &size) in sizes.iter().enumerate() {
        scale_by_power(w.col_mut(t), size);
        defect
            .col_mut(t)
            .iter_mut()
            .enumerate()
            .for_each(|(i, d)| *d = d.ldexp(size - exponent(i)));
    }
    Ok((w, defect, converged))
}

/// Of `Q* Q`, unless the columns of `q` are too far from orthogonal for that to be safe.
pub(crate) fn safe_triangle<T: Scalar>(cx: Context<'_>, q: &Mat<T>) -> Result<Option<Mat<T>>> {
    cholesky(cx, gram(cx, &[View::of(q.view())])?, 0.5)
}

/// `(Q* Q)⁻¹ b`, on the same condition.
pub(crate) fn solve_gram<T: Scalar>(
    cx: Context<'_>,
    q: &Mat<T>,
    mut b: Mat<T>,
) -> Result<Option<Mat<T>>> {
    let Some(r) = safe_triangle(cx, q)? else { return Ok(None) };
    solve_normal(cx, r.view(), b.view_mut())?;
    Ok(Some(b))
}
