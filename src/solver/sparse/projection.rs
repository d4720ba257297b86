//! The projection off the null space of `A`, in the user's units: the paper's second step.

use std::array::from_fn;
use std::cell::RefCell;

use super::engine::{Engine, VANISHED, probes};
use super::pass::{LANES, Lanes};
use super::tall::{Sizes, Tall};
use crate::base::{Context, Result, Scalar};
use crate::input::Lines;
use crate::kernels::{Mat, collect, zeros};
use crate::linalg::{Image, Operator, blend, copied, dots, lsmr, orthogonalize};

/// The unit columns of a sparse basis must have no singular value below this.
const LEAST_SEPARATION: f64 = 1e-5;

/// What spans the null space, in the user's units.
pub(super) enum Span<T> {
    Orthonormal(Mat<T>),
    /// The rows of a basis, and one over the norms of its columns.
    Sparse(Lines<'static, T>, Vec<f64>),
    /// No basis, but the factor that takes each column to the user's units, or zero if it is not involved.
    Implicit(Vec<f64>),
}

impl<T: Scalar> Span<T> {
    /// With whether the units have left the columns of the `basis` clearly independent.
    pub fn sparse(cx: Context<'_>, basis: Lines<'static, T>) -> Result<(Self, bool)> {
        let scale = Sizes::of(cx, &basis)?.scale()?;
        let a = Tall::new(&basis, collect(scale.iter().copied())?, f64::INFINITY, 0);
        let mut engine = Engine::new(cx, &a, LEAST_SEPARATION, 0)?;
        let mut left = probes(&scale, 0, 0)?;
        engine.reduce_probes(cx, &mut left, VANISHED)?;
        let has_vanished =
            dots(&left, &left).iter().all(|&square| square < 100.0 * VANISHED * VANISHED);
        let is_clear = has_vanished && engine.converged && !engine.is_unclear;
        drop(engine);
        drop(a);
        Ok((Self::Sparse(basis, scale), is_clear))
    }

    /// Takes the null space out of `w`.
    pub fn project(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        w: &mut [Lanes<T>],
    ) -> Result<()> {
        let columns = |w: &[Lanes<T>]| Mat::from_fn(w.len(), LANES, |j, l| w[j][l]);
        match self {
            Self::Orthonormal(basis) if basis.cols() == 0 => {}
            Self::Orthonormal(basis) => {
                let mut columns = columns(w)?;
                orthogonalize(cx, basis.view(), columns.view_mut(), &mut [])?;
                w.iter_mut().enumerate().for_each(|(j, w)| *w = from_fn(|l| columns[(j, l)]));
            }
            Self::Sparse(basis, scale) => {
                let a = Tall::new(basis, collect(scale.iter().copied())?, f64::INFINITY, 0);
                let mut inner = Engine::new(cx, &a, LEAST_SEPARATION, 1)?;
                // The second residual is orthogonal relative to its own norm, which may be far smaller.
                for _ in 0..2 {
                    let (y, mut amounts) = (columns(w)?, zeros(scale.len())?);
                    inner.solve(cx, &mut amounts, y.view(), &y.column_norms(), VANISHED)?;
                    inner.residual(cx, &amounts, y.view(), w)?;
                }
                engine.converged &= inner.converged;
            }
            Self::Implicit(units) => {
                Spanning { engine: RefCell::new(engine), units }.project(cx, w)?
            }
        }
        Ok(())
    }
}

/// `D P D⁻¹`, whose range is the null space in the user's units. `P` is what a solve leaves of a probe.
/// Where the columns of each dependence have like units it is nearly orthogonal, and LSMR is quick.
struct Spanning<'e, 'a, T: Scalar> {
    engine: RefCell<&'e mut Engine<'a, T>>,
    units: &'e [f64],
}

impl<T: Scalar> Spanning<'_, '_, T> {
    fn project(self, cx: Context<'_>, w: &mut [Lanes<T>]) -> Result<()> {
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
        self.engine.into_inner().converged &= is_settled;
        Ok(())
    }

    /// `Dᵖ P D⁻ᵖ v`, for a `power` of 1 or -1.
    fn times(&self, cx: Context<'_>, v: &[Lanes<T>], power: i32) -> Result<Vec<Lanes<T>>> {
        let in_units = |v: &[Lanes<T>], power: i32| {
            let factors = self.units.iter().map(|&d| if d > 0.0 { d.powi(power) } else { 0.0 });
            collect(v.iter().zip(factors).map(|(v, factor)| v.map(|v| v.times(factor))))
        };
        let mut v = in_units(v, -power)?;
        let (mut engine, sizes) = (self.engine.borrow_mut(), dots(&v, &v).map(f64::sqrt));
        engine.reduce_probes(cx, &mut v, 1e-14)?;
        engine.sharpen(cx, &mut v, sizes)?;
        in_units(&v, power)
    }
}

impl<T: Scalar> Operator<T, LANES> for Spanning<'_, '_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
        blend(u, keep, [1.0; LANES], &self.times(cx, v, 1)?);
        Ok(Image { squared_norms: dots(u, u), back: self.times(cx, u, -1)? })
    }
}
