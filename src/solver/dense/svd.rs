//! The singular value decomposition at NumPy's cutoff, for `lstsq` and `pinv`.

use std::borrow::Cow;
use std::ops::Range;

use super::triangle::{Triangle, safe_triangle};
use crate::base::{Arithmetic, Context, EPS, Error, Result, Scalar, exponent_of};
use crate::input::{Scaled, View, with_matrix};
use crate::kernels::{Mat, adjoint, largest, plain, product, scale_by_power};
use crate::linalg::{
    Compression, DoubleDouble, Implicit, MANY_COLUMNS, Pass, Residual, Side, count_above,
    solve_normal,
};
use crate::solver::system::{Answer, System, is_squarish, residual_norms, unscaled};

/// Shares of the largest singular value: what the decomposition can make of a zero, and far more.
const OWN_ROUNDING: f64 = 128.0 * EPS;
const CLEAR_OF_ROUNDING: f64 = 1e-11;

/// `A⁺ = 2^exponent V diag(values)⁻¹ U*`, for the first `rank` values.
pub(crate) struct Truncated<T> {
    /// Of `A` times `2^exponent`, or of its triangle.
    svd: Implicit<T>,
    pub exponent: i32,
    pub rank: usize,
    /// If it is that of a triangle: `U`, or else for a tall system `Q* Y`.
    u: Option<Mat<T>>,
    /// If `u` is only the dual basis of `U`, as it may be with targets, the triangle of its Gram matrix.
    dual: Option<Mat<T>>,
    targets: Option<Mat<T>>,
}

impl<T: Scalar> Truncated<T> {
    /// Of a copy or a triangle of `a`.
    fn of(cx: Context<'_>, copy: Mat<T>, a: &Scaled<'_, T>, rcond: f64) -> Result<Self> {
        let (copy, exponent) = in_one_unit(copy, a);
        let svd = Implicit::of(cx, copy)?;
        let rank = count_above(&svd.values, rcond);
        let mut found = Self { rank, svd, exponent, u: None, dual: None, targets: None };
        found.drop_own_rounding(cx, a, rcond)?;
        Ok(found)
    }

    /// `V diag(values)⁻¹`.
    pub fn small_factor(&self, cx: Context<'_>) -> Result<Mat<T>> {
        let mut v = self.svd.vectors(cx, Side::Right, self.rank)?;
        for (k, &value) in self.svd.values.iter().enumerate().take(self.rank) {
            v.col_mut(k).iter_mut().for_each(|entry| *entry = entry.over(T::real(value)));
        }
        Ok(v)
    }

    /// `U`, for a system without targets.
    pub fn long_factor(&self, cx: Context<'_>) -> Result<Cow<'_, Mat<T>>> {
        self.u.as_ref().map_or_else(
            || self.svd.vectors(cx, Side::Left, self.rank).map(Cow::Owned),
            |u| Ok(Cow::Borrowed(u)),
        )
    }

    /// On constant data all rounding errors point one way, and can lift a zero above a cutoff of a
    /// few epsilons. So values of that size behind a clear gap are measured again, as what `A v` in
    /// extra precision has outside the range of the others.
    fn drop_own_rounding(&mut self, cx: Context<'_>, a: &Scaled<'_, T>, rcond: f64) -> Result<()> {
        let (n, sound) = (a.raw.cols, count_above(&self.svd.values, CLEAR_OF_ROUNDING));
        if rcond < EPS || self.rank <= sound || count_above(&self.svd.values, OWN_ROUNDING) > sound
        {
            return Ok(());
        }
        let v = self.svd.vectors(cx, Side::Right, self.rank)?;
        let unit = |j: usize, entry: T| entry.ldexp(self.exponent - a.units.exponent(j));
        let cutoff = rcond * self.svd.values[0];
        let last_above = |some: Range<usize>| {
            let w = Mat::from_fn(n, some.len(), |j, k| unit(j, v[(j, some.start + k)]))?;
            let (w, zero) = (DoubleDouble::new(w, true)?, Mat::zeros(a.raw.rows, some.len())?);
            let pass = Pass { a: &[a.view()], norms: &a.norms(), y: View::of(zero.view()), w: &w };
            let Residual { gradient, rss } = pass.run(cx)?;
            let gradient = Mat::from_fn(n, some.len(), |j, k| unit(j, gradient.high[(j, k)]))?;
            let inside = product(cx, adjoint(v.block(0..n, 0..sound)), plain(gradient.view()))?;
            let is_above = |&k: &usize| {
                let parts = inside.col(k).iter().zip(&self.svd.values);
                rss[k] - parts.map(|(g, s)| g.abs_squared() / (s * s)).sum::<f64>()
                    > cutoff * cutoff
            };
            Ok::<_, Error>((0..some.len()).rfind(is_above).map(|k| some.start + k))
        };
        // The smallest come first, since noise in the data keeps nearly all.
        let mut rank = self.rank;
        while rank > sound {
            let from = rank.saturating_sub(4 + self.rank - rank).max(sound);
            if let Some(last) = last_above(from..rank)? {
                rank = last + 1;
                break;
            }
            rank = from;
        }
        self.svd.values[rank..].iter_mut().for_each(|value| *value = value.min(cutoff));
        self.rank = rank;
        Ok(())
    }

    /// Of `system.a`. An earlier route may have left its `qr`.
    pub fn of_system(
        cx: Context<'_>,
        system: &System<'_, T>,
        qr: Option<Triangle<T>>,
        rcond: f64,
    ) -> Result<Self> {
        let (a, n, p) = (&system.a, system.a.raw.cols, system.y.raw.cols);
        let triangle_pays = qr.is_some() || 4 * a.raw.rows > 5 * n;
        let may_keep_rounding = qr.is_none() && rcond < OWN_ROUNDING && n >= MANY_COLUMNS;
        let qr = || qr.map_or_else(|| Triangle::by_qr(cx, system), Ok);
        if !system.is_wide() && p > 0 && triangle_pays {
            let qr = qr()?;
            let targets = Some(Mat::copy_of(qr.factor.block(0..n, n..n + p))?);
            return Ok(Self { targets, ..Self::of(cx, Mat::copy_of(qr.r())?, a, rcond)? });
        }
        if !is_squarish(&system.x) {
            // The vectors of values that are mere rounding can have no dual basis.
            let (compression, factor) = match may_keep_rounding {
                true => Compression::of(cx, a.view()).map(|(kept, factor)| (Some(kept), factor))?,
                false => (None, qr()?.factor),
            };
            let small = Self::of(cx, Mat::copy_of(factor.block(0..n, 0..n))?, a, rcond)?;
            if let Some((q, r)) = small.dual_basis(cx, a)? {
                drop(compression);
                if p > 0 {
                    return Ok(Self { u: Some(q), dual: Some(r), ..small });
                }
                // This inverse would be cheaper on the small side, but cost graded matrices their digits.
                let mut inverse = Mat::identity(small.rank)?;
                solve_normal(cx, r.view(), inverse.view_mut())?;
                let u = product(cx, plain(q.view()), plain(inverse.view()))?;
                return Ok(Self { u: Some(u), ..small });
            }
            if let Some(compression) = compression {
                let u = compression.expand(cx, small.svd.vectors(cx, Side::Left, small.rank)?)?;
                return Ok(Self { u: Some(u), ..small });
            }
        }
        Self::of(cx, a.view().to_mat(cx)?, a, rcond)
    }

    /// `A V diag(values)⁻¹`, and the triangle of its Gram matrix. These vectors are orthonormal only to κε, but
    /// they are exact for a matrix within ε of `A`. So their dual basis is as good as `U`.
    fn dual_basis(&self, cx: Context<'_>, a: &Scaled<'_, T>) -> Result<Option<(Mat<T>, Mat<T>)>> {
        let mut to_u = self.small_factor(cx)?;
        for (at, entry) in to_u.data_mut().iter_mut().enumerate() {
            *entry = entry.ldexp(self.exponent - a.units.exponent(at % a.raw.cols));
        }
        let q = with_matrix(cx, a.view(), |a| product(cx, plain(a), plain(to_u.view())))?;
        Ok(safe_triangle(cx, &q)?.map(|r| (q, r)))
    }

    /// In the user's units.
    pub fn singular_values(&self) -> Vec<f64> {
        self.svd.values.iter().map(|value| value.ldexp(-self.exponent)).collect()
    }

    pub fn solve(&self, cx: Context<'_>, system: &System<'_, T>) -> Result<Answer<T>> {
        if system.y.raw.cols == 0 {
            return Ok(Answer::new(Mat::zeros(system.x.cols, 0)?, Vec::new(), self.rank, 1.0));
        }
        let b = self.targets.as_ref().map_or(system.y.view(), |b| View::of(b.view()));
        let [left, right] =
            if system.is_wide() { [Side::Right, Side::Left] } else { [Side::Left, Side::Right] };
        let mut inner = self.svd.project(cx, left, self.rank, b.to_mat(cx)?)?;
        for t in 0..b.cols {
            let entries = inner.col_mut(t).iter_mut().zip(&self.svd.values);
            entries.for_each(|(entry, &value)| *entry = entry.over(T::real(value)));
        }
        if let Some(r) = &self.dual {
            solve_normal(cx, r.view(), inner.view_mut())?;
        }
        let w = match &self.u {
            Some(u) => product(cx, plain(u.view()), plain(inner.view()))?,
            None => self.svd.expand(cx, right, &inner)?,
        };
        let (coef, _) = unscaled(w, vec![], |_| self.exponent, &system.y);
        let residual_norms = residual_norms(cx, system.x, &system.y, &coef)?;
        Ok(Answer::new(coef, residual_norms, self.rank, 1.0))
    }
}

/// Undoes the scales of the columns of `a` in a copy or a triangle of it, and then scales the whole
/// to a largest entry near 1, by two to the power returned.
pub(crate) fn in_one_unit<T: Scalar>(mut copy: Mat<T>, a: &Scaled<'_, T>) -> (Mat<T>, i32) {
    let sizes = (0..copy.cols()).map(|j| (j, largest(copy.col(j)))).filter(|&(_, size)| size > 0.0);
    let exponent =
        -sizes.map(|(j, size)| exponent_of(size) - a.units.exponent(j)).max().unwrap_or(0);
    for j in 0..copy.cols() {
        scale_by_power(copy.col_mut(j), exponent - a.units.exponent(j));
    }
    (copy, exponent)
}
