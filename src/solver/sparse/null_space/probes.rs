//! Probes: random vectors that are projected onto the null space of `A`.
//!
//! At full rank they vanish. Otherwise they span the null space once there are more of them than its
//! dimension, as in a randomised range finder.

use std::array::from_fn;

use crate::base::{Context, EPS, Result, Scalar};
use crate::kernels::{Mat, collect, squared_norm, zeros};
use crate::linalg::{Operator, arbitrary, blend, dots};
use crate::solver::sparse::budget::Budgeted;
use crate::solver::sparse::iteration::Engine;
use crate::solver::sparse::pass::{LANES, Lanes};

/// The mean square of a random vector's entries, and so of its component along any one direction.
const MEAN_SQUARE: f64 = 7.0 / 3.0;
/// A probe has vanished once its norm is this share of such a component.
pub(in crate::solver::sparse) const VANISHED: f64 = 1e-7;
/// How far a projected probe may lie from the null space, relative to such a component.
const MOST_DISTANCE: f64 = 2e-11;

/// Pseudo-random vectors from lane `first` on. They are zero before that lane and in the empty columns,
/// whose `scale` is zero. Each `round` gives other vectors.
pub(in crate::solver::sparse) fn random<T: Scalar>(
    scale: &[f64],
    first: usize,
    round: usize,
) -> Result<Vec<Lanes<T>>> {
    let entry = |j: usize, l: usize| match l < first || scale[j] == 0.0 {
        true => T::ZERO,
        false => T::real(arbitrary((round * LANES + l) * scale.len() + j)),
    };
    collect((0..scale.len()).map(|j| from_fn(|l| entry(j, l))))
}

/// Estimates the dimension of the null space from the squared norms of some projected `probes`.
pub(super) fn likely_dimension<T: Scalar>(probes: &Mat<T>) -> usize {
    (squared_norm(probes.data()) / (MEAN_SQUARE * probes.cols() as f64)).round() as usize
}

/// Refines projected `probes` whose components have about these `sizes`. Returns whether it changed them.
///
/// `‖A x‖` counts as zero, but `x` can still be `‖A x‖ / σ_min` away from the null space. Where that is
/// too far, `A⁺ A x` is found as for any target, and subtracted.
pub(super) fn refine<T: Scalar>(
    cx: Context<'_>,
    engine: &mut Engine<'_, T>,
    probes: &mut [Lanes<T>],
    sizes: [f64; LANES],
) -> Budgeted<bool> {
    let (a, within, norms) = (engine.a, engine.tolerances, dots(probes, probes).map(f64::sqrt));
    let harmless = sizes.map(|size| MOST_DISTANCE * size * engine.sigma_min);
    let is_close = (0..LANES).all(|l| within.null * norms[l] <= 4.0 * harmless[l]);
    if is_close || within.data > 0.0 || !engine.has_converged {
        return Ok(false);
    }
    let images = a.step(cx, probes, [0.0; LANES], &mut [])?.squared_norms.map(f64::sqrt);
    if (0..LANES).all(|l| images[l] <= harmless[l].max(2.0 * EPS * norms[l])) {
        return Ok(false);
    }
    let (mut u, mut errors) = (zeros(a.tall.rows.count())?, zeros(probes.len())?);
    a.step(cx, probes, [0.0; LANES], &mut u)?;
    let y = Mat::from_fn(u.len(), LANES, |i, l| u[i][l])?;
    drop(u);
    engine.solve(cx, &mut errors, y.view(), &images, VANISHED)?;
    blend(probes, [1.0; LANES], [-1.0; LANES], &errors);
    Ok(true)
}
