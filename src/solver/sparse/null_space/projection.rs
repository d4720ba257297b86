//! The projection off the null space of `A`, in the user's units: the paper's second step.

use std::array::from_fn;
use std::cell::RefCell;

use super::probes::{self, VANISHED};
use crate::base::{Context, Scalar};
use crate::input::Lines;
use crate::kernels::{Mat, collect, zeros};
use crate::linalg::{Image, Operator, blend, copied, dots, lsmr, orthogonalize};
use crate::solver::sparse::budget::{Budget, Budgeted, Halt, Metered};
use crate::solver::sparse::iteration::Engine;
use crate::solver::sparse::pass::{LANES, Lanes};
use crate::solver::sparse::tall::{Sizes, Tall};

/// A sparse basis with columns of unit norm is trusted if it has no singular value below this.
const LEAST_SEPARATION: f64 = 1e-5;

/// The null space, in the user's units.
pub(in crate::solver::sparse) enum Span<T> {
    Orthonormal(Mat<T>),
    /// The rows of a basis, and one over the norms of its columns.
    Sparse(Lines<'static, T>, Vec<f64>),
    /// No basis. It holds the factor that takes each coefficient to the user's units, or zero for a column
    /// that takes part in no dependence.
    Implicit(Vec<f64>),
}

impl<T: Scalar> Span<T> {
    /// Also returns whether the columns of the `basis` are clearly independent, which probes show.
    pub(super) fn sparse(cx: Context<'_>, basis: Lines<'static, T>) -> Budgeted<(Self, bool)> {
        let scale = Sizes::of(cx, &basis)?.scale()?;
        let is_clear = with_engine(cx, &basis, &scale, 0, |engine| {
            let mut left = probes::random(&scale, 0, 0)?;
            engine.solve_homogeneous(cx, &mut left, VANISHED)?;
            let has_vanished =
                dots(&left, &left).iter().all(|&square| square < 100.0 * VANISHED * VANISHED);
            Ok(has_vanished && engine.has_converged && !engine.is_rank_unclear)
        })?;
        Ok((Self::Sparse(basis, scale), is_clear))
    }

    /// Projects `w` onto the orthogonal complement of the null space.
    pub fn project_off(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        w: &mut [Lanes<T>],
    ) -> Budgeted<()> {
        let columns = |w: &[Lanes<T>]| Mat::from_fn(w.len(), LANES, |j, l| w[j][l]);
        match self {
            Self::Orthonormal(basis) if basis.cols() == 0 => {}
            Self::Orthonormal(basis) => {
                let mut columns = columns(w)?;
                orthogonalize(cx, basis.view(), columns.view_mut(), &mut [])?;
                w.iter_mut().enumerate().for_each(|(j, w)| *w = from_fn(|l| columns[(j, l)]));
            }
            Self::Sparse(basis, scale) => {
                engine.has_converged &= with_engine(cx, basis, scale, 1, |inner| {
                    // The projection is the residual of a fit on the basis. A second fit makes it
                    // orthogonal relative to its own norm, which may be far below that of `w`.
                    for _ in 0..2 {
                        let (y, mut amounts) = (columns(w)?, zeros(scale.len())?);
                        inner.solve(cx, &mut amounts, y.view(), &y.column_norms()?, VANISHED)?;
                        inner.residual(cx, &amounts, y.view(), w)?;
                    }
                    Ok(inner.has_converged)
                })?;
            }
            Self::Implicit(units) => {
                ObliqueProjector { engine: RefCell::new(engine), units }.project_off(cx, w)?
            }
        }
        Ok(())
    }
}

/// Runs `job` with an engine on a sparse `basis`. Its passes are not limited.
fn with_engine<T: Scalar, R>(
    cx: Context<'_>,
    basis: &Lines<'_, T>,
    scale: &[f64],
    later_solves: usize,
    job: impl FnOnce(&mut Engine<'_, T>) -> Budgeted<R>,
) -> Budgeted<R> {
    let tall = Tall::new(basis, collect(scale.iter().copied())?);
    let a = Metered { tall: &tall, budget: &Budget::new(f64::INFINITY) };
    job(&mut Engine::new(cx, a, LEAST_SEPARATION, later_solves)?)
}

/// `D P D⁻¹`, where `P` is the orthogonal projector onto the null space of `A`, and `D` holds the units.
///
/// Its range is the null space in the user's units, so the residual of a fit on it is the projection that
/// is wanted. Where the columns of each dependence have like units it is nearly orthogonal, and LSMR takes
/// few steps. Each product is a solve.
struct ObliqueProjector<'e, 'a, T: Scalar> {
    engine: RefCell<&'e mut Engine<'a, T>>,
    units: &'e [f64],
}

impl<T: Scalar> ObliqueProjector<'_, '_, T> {
    fn project_off(self, cx: Context<'_>, w: &mut [Lanes<T>]) -> Budgeted<()> {
        let mut is_settled = false;
        for _ in 0..4 {
            let (mut u, mut s) = (copied(w)?, zeros(w.len())?);
            let start = self.step(cx, &s, [1.0; LANES], &mut u)?;
            let ended = lsmr(cx, &self, &mut s, &mut u, start, 1000, |progress| {
                Ok(progress.map(|lane| lane.gradient > 1e-13 * lane.residual))
            })?;
            let change = self.times(cx, &s, 1)?;
            blend(w, [1.0; LANES], [-1.0; LANES], &change);
            let (changes, sizes) = (dots(&change, &change), dots(w, w));
            is_settled = ended && (0..LANES).all(|l| changes[l] <= 1e-18 * sizes[l]);
            if is_settled || !ended {
                break;
            }
        }
        self.engine.into_inner().has_converged &= is_settled;
        Ok(())
    }

    /// `Dᵖ P D⁻ᵖ v`, for a `power` of 1 or -1.
    fn times(&self, cx: Context<'_>, v: &[Lanes<T>], power: i32) -> Budgeted<Vec<Lanes<T>>> {
        let in_units = |v: &[Lanes<T>], power: i32| {
            let factors = self.units.iter().map(|&d| if d > 0.0 { d.powi(power) } else { 0.0 });
            collect(v.iter().zip(factors).map(|(v, factor)| v.map(|v| v.times(factor))))
        };
        let mut v = in_units(v, -power)?;
        let (mut engine, sizes) = (self.engine.borrow_mut(), dots(&v, &v).map(f64::sqrt));
        engine.solve_homogeneous(cx, &mut v, 1e-14)?;
        probes::refine(cx, &mut engine, &mut v, sizes)?;
        Ok(in_units(&v, power)?)
    }
}

impl<T: Scalar> Operator<T, LANES, Halt> for ObliqueProjector<'_, '_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Budgeted<Image<T, LANES>> {
        blend(u, keep, [1.0; LANES], &self.times(cx, v, 1)?);
        Ok(Image { squared_norms: dots(u, u), back: self.times(cx, u, -1)? })
    }
}
