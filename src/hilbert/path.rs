//! Least-squares solutions on growing parts of the row space, and the existence criterion.
//!
//! `L⁺d` exists when `L* d` lies in the range of `L* L`. On finitely many nodes it always does, so the
//! criterion shows in the trend: as weaker directions of `L` come in, the norm of the solution either
//! levels off or goes on growing.

use faer::MatRef;

use super::Limits;
use super::steps::{Fit, basis, inner, picked, pursuit, times};
use crate::base::{Context, EPS, Options, Result, Scalar, StopReason};
use crate::kernels::{Mat, norm};
use crate::linalg::Svd;

/// A residual below this share of `‖d‖` is taken for the rounding of `d`, which is not worth fitting.
const ROUNDING_OF_D: f64 = 1e-9;
/// The norm has not levelled off if the weakest directions hold this share of its square.
const UNSETTLED_SHARE: f64 = 0.15;
/// With fewer directions than this there is no trend to read at the limit of the nodes.
const FEWEST_FOR_TREND: usize = 16;
/// A singular value above this share of the largest amplifies too little to blow anything up.
const WEAK_BELOW: f64 = 0.03;

/// The solutions on the first 0, 1, … of some orthonormal directions in the row space.
pub(super) struct Path<T> {
    /// Its support says which of the directions offered are used.
    pub fit: Fit<T>,
    pub directions: Mat<T>,
    /// `B` times the directions, and the same in an orthonormal basis of their span.
    pub images: Mat<T>,
    triangle: Mat<T>,
    /// The number of directions after which only rounding is left to fit.
    useful: usize,
    limits: Limits,
    /// The share of `B` that the directions do not span.
    leftover: f64,
}

impl<T: Scalar> Path<T> {
    /// Solves on the `directions` in their order.
    pub fn along(
        cx: Context<'_>,
        (b, y, limits): (MatRef<'_, T>, &Mat<T>, Limits),
        directions: &Mat<T>,
        leftover: f64,
    ) -> Result<Self> {
        let all = times(cx, b, directions.view())?;
        let mut order: Vec<usize> = (0..all.cols()).collect();
        loop {
            let options = Options::new().include(&order).max_terms(order.len()).rcond(0.0);
            let fit = pursuit(cx, all.view(), y, options)?;
            let images = picked(all.view(), &fit.support)?;
            let triangle = inner(cx, basis(cx, &fit, all.view())?.view(), images.view())?;
            let added = |l: usize| triangle[(l, l)].modulus();
            // A direction that only mends the rounding of earlier ones adds nothing to the range.
            let least = limits.cutoff / 8.0 * (0..images.cols()).map(added).fold(0.0, f64::max);
            order =
                (0..images.cols()).filter(|&l| added(l) > least).map(|l| fit.support[l]).collect();
            if order.len() == images.cols() {
                let (directions, useful) = (picked(directions.view(), &order)?, useful(&fit, y));
                return Ok(Self { fit, directions, images, triangle, useful, limits, leftover });
            }
        }
    }

    /// The number of directions to use, and the reason.
    pub fn stop(&self) -> (usize, StopReason) {
        let Limits { tol, max_terms, .. } = self.limits;
        let most = max_terms.filter(|&most| most < self.useful);
        let end =
            most.map_or((self.useful, StopReason::Converged), |most| (most, StopReason::MaxTerms));
        let within = |&norm: &f64| tol.is_some_and(|tol| norm <= tol);
        let first = self.fit.residual_norms[..=end.0].iter().position(within);
        first.map_or(end, |count| (count, StopReason::Tolerance))
    }

    /// The coordinates of the solution on the first `count` directions.
    pub fn solution(&self, cx: Context<'_>, count: usize) -> Result<Mat<T>> {
        times(cx, self.directions.view(), self.coef(count)?.view())
    }

    /// Whether the norm is still growing where the singular values run out, which is Picard's test.
    /// They are only consulted here, and never solved with.
    pub fn blows_up(&self, cx: Context<'_>) -> Result<bool> {
        let Svd { values, v, .. } = Svd::of(cx, self.triangle.try_clone()?, 0.0)?;
        let (rank, cutoff, share) =
            (v.cols(), self.limits.cutoff, |k: usize| values[k] / values[0]);
        let fills_nodes = 4 * rank > 3 * self.images.rows().min(self.directions.rows());
        // Behind a clear gap the rank is finite, and `L⁺d` exists for every `d`.
        if rank == 0 || !fills_nodes && self.leftover.max(EPS) < cutoff.sqrt() * share(rank - 1) {
            return Ok(false);
        }
        // At the limit of the arithmetic, or of the nodes.
        let is_marginal = |&k: &usize| {
            share(k) < cutoff.powf(0.6)
                || fills_nodes && rank >= FEWEST_FOR_TREND && k >= rank / 4 && share(k) < WEAK_BELOW
        };
        let parts = inner(cx, v.view(), self.coef(self.useful)?.view())?;
        let energy = |k: usize| parts[(k, 0)].abs_squared();
        let marginal: f64 = (0..rank).filter(is_marginal).map(energy).sum();
        Ok(marginal > UNSETTLED_SHARE * (0..rank).map(energy).sum::<f64>())
    }

    fn coef(&self, count: usize) -> Result<Mat<T>> {
        let (support, coef) = (&self.fit.support, self.fit.at(count)?.coef);
        Mat::from_fn(support.len(), 1, |l, _| coef[(support[l], 0)])
    }
}

/// Counts the directions up to the last whose share of `d` stands above the rounding of `d`.
fn useful<T: Scalar>(fit: &Fit<T>, y: &Mat<T>) -> usize {
    let (size, spare) = (norm(y.data()), y.rows() - fit.support.len());
    let mut noise = EPS * size;
    if spare >= FEWEST_FOR_TREND && fit.residual_norm <= ROUNDING_OF_D * size {
        // Rounding spreads evenly, so what lies outside the range tells how much lies inside.
        noise = noise.max(4.0 * fit.residual_norm / (spare as f64).sqrt());
    }
    let mut terms = 0..fit.support.len();
    terms.rfind(|&l| fit.projections[(l, 0)].modulus() > noise).map_or(0, |last| last + 1)
}
