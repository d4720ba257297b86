//! The shortest solution of a consistent system `A* w = b`, which is what a wide matrix needs.
//!
//! It is the one in the range of `A`. So every correction has the form `A z`, with `A* A z` equal to the
//! defect `b - A* w`, and comes from the factor, from conjugate gradients (Craig's method) or from LSMR.

use super::Engine;
use super::stopping::GRADIENT_TOLERANCE;
use crate::base::{Context, EPS, Scalar};
use crate::kernels::zeros;
use crate::linalg::{Image, Operator, blend, copied, dots};
use crate::solver::sparse::budget::{Budgeted, Halt, Metered};
use crate::solver::sparse::pass::{LANES, Lanes};

const MOST_CORRECTIONS: usize = 60;
/// The corrections stop once one leaves more than this share of the defect.
const STALLED: f64 = 0.7;

impl<T: Scalar> Engine<'_, T> {
    /// Returns `w` and `A* w`.
    pub fn solve_underdetermined(
        &mut self,
        cx: Context<'_>,
        b: &[Lanes<T>],
    ) -> Budgeted<[Vec<Lanes<T>>; 2]> {
        let (a, within) = (self.a, self.tolerances);
        let (mut w, mut fitted) = (zeros(a.tall.rows.count())?, zeros(b.len())?);
        let (targets, mut last) = (dots(b, b).map(f64::sqrt), [f64::INFINITY; LANES]);
        for round in 0.. {
            let mut defect = copied(b)?;
            blend(&mut defect, [1.0; LANES], [-1.0; LANES], &fitted);
            let (defects, sizes) =
                (dots(&defect, &defect).map(f64::sqrt), dots(&w, &w).map(f64::sqrt));
            let is_within = |l: usize, share: f64| defects[l] <= share * (targets[l] + sizes[l]);
            let tolerance = match self.has_factor() {
                true => 2.0 * EPS,
                false => (16.0 * within.null).min(1e-13) + within.data,
            };
            let has_ended = |l: usize| is_within(l, tolerance) || defects[l] > STALLED * last[l];
            if round == MOST_CORRECTIONS || (0..LANES).all(has_ended) {
                self.has_converged &= (0..LANES).all(|l| is_within(l, 64.0 * within.null));
                break;
            }
            if let Some(factor) = self.costs.factor() {
                fitted = a.step(cx, &factor.solve(cx, &defect)?, [1.0; LANES], &mut w)?.back;
                last = defects;
            } else if round < 2 {
                // The second run removes the rounding of the first.
                let mut z = zeros(b.len())?;
                self.solve_normal_equations(cx, &mut z, defect, |l, defect, _| {
                    defect > GRADIENT_TOLERANCE * targets[l]
                })?;
                fitted = a.step(cx, &z, [1.0; LANES], &mut w)?.back;
            } else {
                // From a start in the range of `A`, LSMR never leaves it.
                let start = Adjoint(a).image(cx, &defect)?;
                self.lsmr_until_factored(
                    cx,
                    &Adjoint(a),
                    [&mut w, &mut defect],
                    start,
                    |l, now| {
                        now.residual > 4.0 * EPS * (targets[l] + now.size)
                            && now.gradient > within.clear_rank * now.residual
                    },
                )?;
                last = if self.has_factor() { [f64::INFINITY; LANES] } else { defects };
                fitted = Adjoint(a).times(cx, &w)?;
            }
        }
        self.costs.count_solve();
        Ok([w, fitted])
    }
}

/// `A*`. A step takes two passes, since its two products cannot share a visit to each row.
struct Adjoint<'a, T: Scalar>(Metered<'a, T>);

impl<T: Scalar> Adjoint<'_, T> {
    fn times(&self, cx: Context<'_>, v: &[Lanes<T>]) -> Budgeted<Vec<Lanes<T>>> {
        Ok(self.0.pass(cx, &zeros(self.0.tall.cols())?, &mut [], |i, _| v[i])?.back)
    }

    fn image(&self, cx: Context<'_>, u: &[Lanes<T>]) -> Budgeted<Image<T, LANES>> {
        let mut back = zeros(self.0.tall.rows.count())?;
        self.0.step(cx, u, [0.0; LANES], &mut back)?;
        Ok(Image { squared_norms: dots(u, u), back })
    }
}

impl<T: Scalar> Operator<T, LANES, Halt> for Adjoint<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Budgeted<Image<T, LANES>> {
        blend(u, keep, [1.0; LANES], &self.times(cx, v)?);
        self.image(cx, u)
    }
}
