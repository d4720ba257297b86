//! The singular value decomposition: reduction to bidiagonal form, then bisection for the values
//! alone, or divide and conquer for the vectors too.
//!
//! Written here because it measures faster than `faer`'s, uses all threads without changing a bit,
//! and can be cancelled. `faer`'s can also return its values out of order, and its products panic on
//! a processor with FMA and no AVX2.

mod bidiagonal;
mod bisect;
mod divide;
mod iterate;
mod secular;

use self::bidiagonal::Bidiagonal;
use crate::base::{Context, Result, Scalar};
use crate::kernels::{Mat, adjoint, plain, product};

/// Of a matrix with no more columns than rows and its largest entry near 1, largest first.
pub(crate) fn singular_values<T: Scalar>(cx: Context<'_>, a: Mat<T>) -> Result<Vec<f64>> {
    bisect::values(cx, &Bidiagonal::of(cx, a, false)?.magnitudes())
}

/// How many of the descending `values` lie above `rcond` times the first.
pub(crate) fn count_above(values: &[f64], rcond: f64) -> usize {
    values.iter().filter(|&&value| value > rcond * values[0] && value > 0.0).count()
}

/// `A = U diag(values) V*`, largest value first, with the vectors that a cutoff keeps.
pub(crate) struct Svd<T> {
    pub u: Mat<T>,
    /// All of them.
    pub values: Vec<f64>,
    pub v: Mat<T>,
}

impl<T: Scalar> Svd<T> {
    /// Of a matrix that is not empty, and has its largest entry near 1.
    pub fn of(cx: Context<'_>, a: Mat<T>, rcond: f64) -> Result<Self> {
        if a.rows() < a.cols() {
            let Self { u, values, v } = Self::of(cx, Mat::adjoint_of(a.view())?, rcond)?;
            return Ok(Self { u: v, values, v: u });
        }
        let svd = Implicit::of(cx, a)?;
        let rank = count_above(&svd.values, rcond);
        Ok(Self {
            u: svd.vectors(cx, Side::Left, rank)?,
            v: svd.vectors(cx, Side::Right, rank)?,
            values: svd.values,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Left,
    Right,
}

/// The same with its vectors left as products, since a solve needs only to multiply by them.
pub(crate) struct Implicit<T> {
    pub values: Vec<f64>,
    reduced: Bidiagonal<T>,
    /// Of the real bidiagonal matrix, with the place of each of `values` in it.
    small: Svd<f64>,
    order: Vec<usize>,
}

impl<T: Scalar> Implicit<T> {
    /// Of a matrix with no more columns than rows, and at least one.
    pub fn of(cx: Context<'_>, a: Mat<T>) -> Result<Self> {
        let reduced = Bidiagonal::of(cx, a, true)?;
        let small = divide::decompose(cx, &reduced.magnitudes())?;
        let mut order: Vec<usize> = (0..small.values.len()).collect();
        order.sort_by(|&a, &b| small.values[b].total_cmp(&small.values[a]));
        Ok(Self { values: order.iter().map(|&k| small.values[k]).collect(), reduced, small, order })
    }

    /// The first `rank` vectors of `B`.
    fn inner(&self, side: Side, rank: usize) -> Result<Mat<T>> {
        let (real, phases) = (
            if side == Side::Left { &self.small.u } else { &self.small.v },
            self.reduced.factor(side).2,
        );
        Mat::from_fn(real.rows(), rank, |i, k| phases[i].times(real[(i, self.order[k])]))
    }

    /// From the coordinates of `B` to those of `A`.
    fn outer(&self, cx: Context<'_>, side: Side, mut b: Mat<T>) -> Result<Mat<T>> {
        let (reflections, first, _) = self.reduced.factor(side);
        let rows = reflections.vectors.rows();
        if first + rows > b.rows() {
            b = Mat::from_fn(first + rows, b.cols(), |i, k| {
                if i < b.rows() { b[(i, k)] } else { T::ZERO }
            })?;
        }
        reflections.apply(cx, b.view_mut().subrows_mut(first, rows), false).map(|()| b)
    }

    pub fn vectors(&self, cx: Context<'_>, side: Side, rank: usize) -> Result<Mat<T>> {
        self.outer(cx, side, self.inner(side, rank)?)
    }

    /// The first vectors times `z`.
    pub fn expand(&self, cx: Context<'_>, side: Side, z: &Mat<T>) -> Result<Mat<T>> {
        self.outer(
            cx,
            side,
            product(cx, plain(self.inner(side, z.rows())?.view()), plain(z.view()))?,
        )
    }

    /// The adjoint of the first `rank` vectors times `b`.
    pub fn project(
        &self,
        cx: Context<'_>,
        side: Side,
        rank: usize,
        mut b: Mat<T>,
    ) -> Result<Mat<T>> {
        let (reflections, first, _) = self.reduced.factor(side);
        reflections.apply(cx, b.view_mut().subrows_mut(first, reflections.vectors.rows()), true)?;
        product(
            cx,
            adjoint(self.inner(side, rank)?.view()),
            plain(b.view().subrows(0, self.values.len())),
        )
    }
}
