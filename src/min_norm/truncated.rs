//! The singular value decomposition at NumPy's cutoff, for `lstsq` and `pinv`.

use super::system::{Answer, System, is_squarish, residual_norms, unscaled};
use super::triangle::Triangle;
use crate::base::{Arithmetic, Context, EPS, Result, Scalar, exponent_of};
use crate::factor::{DoubleDouble, Pass, Residual, Svd, cholesky, count_above, gram, solve_normal};
use crate::input::{Scaled, View, correlate, with_matrix};
use crate::kernels::{Mat, adjoint, largest, plain, product, scale_by_power};

/// Shares of the largest singular value: what the decomposition can make of a zero, and far more.
const OWN_ROUNDING: f64 = 128.0 * EPS;
const CLEAR_OF_ROUNDING: f64 = 1e-11;

/// `A⁺ = 2^exponent v diag(values)⁻¹ u*`, with a column in `u` and `v` for each value that is kept.
pub(super) struct Truncated<T> {
    pub u: Mat<T>,
    pub v: Mat<T>,
    /// All of them, times `2^exponent`.
    pub values: Vec<f64>,
    pub exponent: i32,
    /// For a tall system, `Q* Y`. `u` is then in the coordinates of `Q` too.
    targets: Option<Mat<T>>,
}

impl<T: Scalar> Truncated<T> {
    /// Of a copy or a triangle of `a`.
    fn of(cx: Context<'_>, copy: Mat<T>, a: &Scaled<'_, T>, rcond: f64) -> Result<Self> {
        let (copy, exponent) = in_one_unit(copy, a);
        let Svd { u, values, v } = Svd::of(cx, copy, rcond)?;
        let mut found = Self { u, v, values, exponent, targets: None };
        found.drop_own_rounding(cx, a, rcond)?;
        Ok(found)
    }

    /// On constant data all rounding errors point one way, and can lift a zero above a cutoff of a
    /// few epsilons. So values of that size behind a clear gap are measured again, as what `A v` in
    /// extra precision has outside the range of the others.
    fn drop_own_rounding(&mut self, cx: Context<'_>, a: &Scaled<'_, T>, rcond: f64) -> Result<()> {
        let (n, sound) = (a.raw.cols, count_above(&self.values, CLEAR_OF_ROUNDING));
        let doubtful = self.rank().saturating_sub(sound);
        if rcond < EPS || doubtful == 0 || count_above(&self.values, OWN_ROUNDING) > sound {
            return Ok(());
        }
        let unit = |j: usize, entry: T| entry.ldexp(self.exponent - a.units.exponent(j));
        let w = DoubleDouble::new(
            Mat::from_fn(n, doubtful, |j, k| unit(j, self.v[(j, sound + k)]))?,
            true,
        )?;
        let zero = Mat::zeros(a.raw.rows, doubtful)?;
        let pass = Pass { a: &[a.view()], norms: &a.norms(), y: View::of(zero.view()), w: &w };
        let Residual { gradient, rss } = pass.run(cx)?;
        let gradient = Mat::from_fn(n, doubtful, |j, k| unit(j, gradient.high[(j, k)]))?;
        let inside = product(cx, adjoint(self.v.block(0..n, 0..sound)), plain(gradient.view()))?;
        let is_above = |&k: &usize| {
            let parts =
                inside.col(k).iter().zip(&self.values).map(|(g, s)| g.abs_squared() / (s * s));
            rss[k] - parts.sum::<f64>() > (rcond * self.values[0]).powi(2)
        };
        let rank = (0..doubtful).rfind(is_above).map_or(sound, |k| sound + k + 1);
        let cutoff = rcond * self.values[0];
        self.values[rank..].iter_mut().for_each(|value| *value = value.min(cutoff));
        self.u.truncate(self.u.rows(), rank);
        self.v.truncate(n, rank);
        Ok(())
    }

    /// Of `system.a`. `qr` gives its QR factorisation.
    pub fn of_system(
        cx: Context<'_>,
        system: &System<'_, T>,
        qr: impl FnOnce() -> Result<Triangle<T>>,
        rcond: f64,
    ) -> Result<Self> {
        let (a, n, p) = (&system.a, system.a.raw.cols, system.y.raw.cols);
        if !system.is_wide() && p > 0 {
            let qr = qr()?;
            let targets = Some(Mat::copy_of(qr.factor.block(0..n, n..n + p))?);
            return Ok(Self { targets, ..Self::of(cx, Mat::copy_of(qr.r())?, a, rcond)? });
        }
        if !is_squarish(&system.x) {
            let qr = qr()?;
            let small = Self::of(cx, Mat::copy_of(qr.r())?, a, rcond)?;
            let to_u = Mat::from_fn(a.raw.cols, small.rank(), |j, k| {
                small.v[(j, k)]
                    .over(T::real(small.values[k]))
                    .ldexp(small.exponent - a.units.exponent(j))
            })?;
            // These are orthonormal only to κε, but they are exact for a matrix within ε of `A`. So
            // their dual basis is as good as `U`.
            let q = with_matrix(cx, a.view(), |a| product(cx, plain(a), plain(to_u.view())))?;
            if let Some(inverse) = solve_gram(cx, &q, Mat::identity(small.rank())?)? {
                return Ok(Self {
                    u: product(cx, plain(q.view()), plain(inverse.view()))?,
                    ..small
                });
            }
        }
        Self::of(cx, a.view().to_mat(cx)?, a, rcond)
    }

    pub fn rank(&self) -> usize {
        self.v.cols()
    }

    /// In the user's units.
    pub fn singular_values(&self) -> Vec<f64> {
        self.values.iter().map(|value| value.ldexp(-self.exponent)).collect()
    }

    pub fn solve(&self, cx: Context<'_>, system: &System<'_, T>) -> Result<Answer<T>> {
        let (left, right) = if system.is_wide() { (&self.v, &self.u) } else { (&self.u, &self.v) };
        let b = self.targets.as_ref().map_or(system.y.view(), |b| View::of(b.view()));
        let mut inner = correlate(cx, View::of(left.view()), b)?;
        for t in 0..b.cols {
            let entries = inner.col_mut(t).iter_mut().zip(&self.values);
            entries.for_each(|(entry, &value)| *entry = entry.over(T::real(value)));
        }
        let w = product(cx, plain(right.view()), plain(inner.view()))?;
        let (coef, _) = unscaled(w, &[], |_| self.exponent, &system.y);
        let residual_norms = residual_norms(cx, system.x, &system.y, &coef)?;
        Ok(Answer::new(coef, residual_norms, self.rank(), 1.0))
    }
}

/// `(Q* Q)⁻¹ b`, unless the columns of `q` are too far from orthogonal for that to be safe.
pub(super) fn solve_gram<T: Scalar>(
    cx: Context<'_>,
    q: &Mat<T>,
    mut b: Mat<T>,
) -> Result<Option<Mat<T>>> {
    let Some(r) = cholesky(cx, gram(cx, &[View::of(q.view())])?, 0.5)? else { return Ok(None) };
    solve_normal(cx, r.view(), b.view_mut())?;
    Ok(Some(b))
}

/// Undoes the scales of the columns of `a` in a copy or a triangle of it, and then scales the whole
/// to a largest entry near 1, by two to the power returned.
pub(super) fn in_one_unit<T: Scalar>(mut copy: Mat<T>, a: &Scaled<'_, T>) -> (Mat<T>, i32) {
    let sizes = (0..copy.cols()).map(|j| (j, largest(copy.col(j)))).filter(|&(_, size)| size > 0.0);
    let exponent =
        -sizes.map(|(j, size)| exponent_of(size) - a.units.exponent(j)).max().unwrap_or(0);
    for j in 0..copy.cols() {
        scale_by_power(copy.col_mut(j), exponent - a.units.exponent(j));
    }
    (copy, exponent)
}
