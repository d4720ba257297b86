//! When a lane has converged.

use std::array::from_fn;

use crate::base::{EPS, Scalar};
use crate::linalg::{Image, Progress, dots};
use crate::solver::sparse::pass::{LANES, Lanes};

/// LSMR stops at `‖A* r‖ ≤ GRADIENT_TOLERANCE ‖r‖`. With a much lower one it goes on to fit the rounding
/// errors of a rank-deficient matrix, which the shift of a factor enlarges.
pub(super) const GRADIENT_TOLERANCE: f64 = 1e-14;

/// For `A` with columns of unit norm.
#[derive(Clone, Copy)]
pub(in crate::solver::sparse) struct Tolerances {
    /// `x` is a null vector if `‖A x‖ ≤ null ‖x‖`.
    pub null: f64,
    /// The relative rounding of the data where that is coarser than the arithmetic, and else zero.
    pub data: f64,
    /// A singular value between `null` and this leaves the rank in doubt.
    pub clear_rank: f64,
}

/// What one lane solves: `A x ≈ y` for a target, or `A x ≈ 0` for a probe.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    /// `‖y‖`, or `None` for a probe.
    pub target: Option<f64>,
    /// The root mean square of the first `x`: the size of a probe's component along any one direction.
    pub unit: f64,
    /// A probe with `‖x‖` below this has vanished.
    pub negligible: f64,
    /// `‖x‖²` when a probe first had `‖A x‖ ≤ clear_rank ‖x‖`.
    near_null: Option<f64>,
}

/// The norms of `x`, of its residual and of the gradient, given the `image` of the residual.
pub(super) fn progress_of<T: Scalar>(image: &Image<T, LANES>, x: &[Lanes<T>]) -> [Progress; LANES] {
    let (sizes, gradients) = (dots(x, x), dots(&image.back, &image.back));
    from_fn(|l| Progress {
        residual: image.squared_norms[l].sqrt(),
        gradient: gradients[l].sqrt(),
        size: sizes[l].sqrt(),
        gain: 1.0,
    })
}

impl Goal {
    /// The first lanes have targets with these `norms`. The others are probes, which have vanished
    /// at `vanished` times their unit.
    pub fn all<T: Scalar>(x: &[Lanes<T>], norms: &[f64], vanished: f64) -> [Self; LANES] {
        let units = dots(x, x).map(|square| (square / x.len() as f64).sqrt());
        from_fn(|l| Self {
            target: norms.get(l).copied(),
            unit: units[l],
            negligible: vanished * units[l],
            near_null: None,
        })
    }

    /// A target is met once `‖A* r‖ ≤ gradient_tolerance ‖r‖`, or `r` is down to rounding. A probe is
    /// once it has vanished or is a null vector.
    pub fn is_met(&mut self, now: Progress, within: Tolerances, gradient_tolerance: f64) -> bool {
        let Progress { residual, gradient, size, .. } = now;
        let Some(target) = self.target else {
            if residual <= within.clear_rank * size {
                self.near_null.get_or_insert(size * size);
            }
            return size <= self.negligible || residual <= within.null * size.max(self.unit);
        };
        gradient <= gradient_tolerance * residual
            || residual <= (4.0 * EPS + within.data) * (target + size)
    }

    /// The test for a recomputed residual, which has rounding errors that LSMR's estimates lack.
    pub fn is_met_to_rounding(&self, now: Progress, within: Tolerances) -> bool {
        let Progress { residual, gradient, size, .. } = now;
        let scale = size + self.target.unwrap_or(self.unit);
        let noise = within.null.max(GRADIENT_TOLERANCE) * residual + within.null * scale;
        gradient <= 64.0 * noise || self.target.is_none() && size <= self.negligible
    }

    /// Whether a probe lost a component after it was nearly null. That component then belongs to a
    /// singular value that is neither zero nor clearly above it.
    pub fn shows_unclear_rank(&self, final_square: f64) -> bool {
        self.near_null.is_some_and(|before| before - final_square > 0.05 * self.unit.powi(2))
    }
}
