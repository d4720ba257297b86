//! Conjugate gradients and LSMR as the engine runs them: each step is reported to the cost model.

use std::array::from_fn;

use faer::MatRef;

use super::Engine;
use super::stopping::{GRADIENT_TOLERANCE, Goal, progress_of};
use crate::base::{Context, EPS, Result, Scalar};
use crate::linalg::{
    Descent, Image, Operator, Progress, SparseCholesky, conjugate_gradients, dots, lsmr, most_steps,
};
use crate::solver::sparse::budget::{Budgeted, Halt, Metered};
use crate::solver::sparse::pass::{LANES, Lanes};

/// [`GRADIENT_TOLERANCE`] for the preconditioned matrix.
const PRECONDITIONED_TOLERANCE: f64 = 1e-10;
/// A matrix that needs more steps of conjugate gradients has a condition number above 50. The error is
/// up to its square times the gradient, so the gradient is then no safe test.
const MOST_CG_STEPS: usize = 600;

struct Preconditioned<'a, T: Scalar>(Metered<'a, T>, &'a SparseCholesky<T>);

impl<T: Scalar> Operator<T, LANES, Halt> for Preconditioned<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Budgeted<Image<T, LANES>> {
        self.0.step(cx, v, keep, u)
    }

    fn precondition(&self, cx: Context<'_>, p: &[Lanes<T>]) -> Result<Option<Vec<Lanes<T>>>> {
        self.1.solve(cx, p).map(Some)
    }
}

impl<T: Scalar> Engine<'_, T> {
    /// Conjugate gradients suit well-conditioned data. They keep no vector of length `m`, so a pass takes
    /// two thirds of the time of LSMR's. Returns the norms of the residuals if those meet the `goals`.
    pub(super) fn by_conjugate_gradients(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        goals: &mut [Goal; LANES],
    ) -> Budgeted<Option<[f64; LANES]>> {
        let (mut image, within) = (self.residual(cx, x, y, &mut [])?, self.tolerances);
        // A restart from the recomputed residual removes the rounding of the first run.
        for _ in 0..2 {
            let first = dots(&image.back, &image.back).map(f64::sqrt);
            // A gradient below its own rounding error would lead into the null space.
            let goes_on = |l: usize, gradient: f64, size: f64| match goals[l].target {
                Some(target) => gradient > (4.0 * EPS + within.data) * (target + size),
                None => {
                    let null = 0.2 * within.null * size.max(goals[l].unit);
                    size > goals[l].negligible && gradient > null.max(0.5 * EPS * first[l])
                }
            };
            if !self.solve_normal_equations(cx, x, image.back, goes_on)? {
                break;
            }
            image = self.residual(cx, x, y, &mut [])?;
            let now = progress_of(&image, x);
            let are_met: [bool; LANES] = from_fn(|l| match goals[l].target {
                Some(target) => {
                    now[l].gradient <= (GRADIENT_TOLERANCE + within.data) * (target + now[l].size)
                }
                None => goals[l].is_met(now[l], within, 0.0),
            });
            if are_met == [true; LANES] {
                return Ok(Some(now.map(|lane| lane.residual)));
            }
        }
        Ok(None)
    }

    /// Adds `(A* A)⁺ gradient` to `x` by conjugate gradients. Lane `l` runs while `goes_on(l, ‖gradient‖, ‖x‖)`.
    /// Returns false if the steps ran out, or if a factor has been made instead.
    pub(super) fn solve_normal_equations(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        gradient: Vec<Lanes<T>>,
        goes_on: impl Fn(usize, f64, f64) -> bool,
    ) -> Budgeted<bool> {
        let (a, mut history, mut least) = (self.a, Vec::new(), [f64::INFINITY; LANES]);
        // For the residuals before and after.
        self.costs.count_passes(2);
        let mut has_factored = false;
        let has_ended = conjugate_gradients(cx, &a, x, gradient, MOST_CG_STEPS, |lanes| {
            let sigmas = lanes.iter().map(|lane| lane.step.sqrt().recip());
            self.sigma_min = sigmas.fold(self.sigma_min, f64::min);
            history.push(lanes.map(|lane| lane.gradient));
            least = from_fn(|l| least[l].min(lanes[l].gradient));
            let open: [bool; LANES] = from_fn(|l| {
                let Descent { gradient, size, .. } = lanes[l];
                // Rounding gives the gradient a component in the null space, which no step removes. If that
                // is just above the tolerance, the gradient falls to it, grows again, and `x` diverges.
                let diverges = gradient > 10.0 * least[l] && !goes_on(l, 1e-4 * least[l], size);
                goes_on(l, gradient, size) && !diverges
            });
            has_factored =
                open != [false; LANES] && self.costs.factor_if_slow(cx, &history, open)?;
            Ok(if has_factored { [false; LANES] } else { open })
        })?;
        Ok(has_ended && !has_factored)
    }

    /// One run of LSMR from the residual `u`, whose image is `start`. A factor preconditions it.
    pub(super) fn by_lsmr(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        u: &mut [Lanes<T>],
        start: Image<T, LANES>,
        goals: &mut [Goal; LANES],
    ) -> Budgeted<()> {
        let (a, within) = (self.a, self.tolerances);
        let Some(factor) = self.costs.factor() else {
            let tolerance = GRADIENT_TOLERANCE + within.data;
            return self.lsmr_until_factored(cx, &a, [x, u], start, |l, now| {
                !goals[l].is_met(now, within, tolerance * now.gain)
            });
        };
        let (tolerance, most) =
            (PRECONDITIONED_TOLERANCE.max(within.null), most_steps(x.len()) / 10);
        self.has_converged &= lsmr(cx, &Preconditioned(a, factor), x, u, start, most, |now| {
            Ok(from_fn(|l| !goals[l].is_met(now[l], within, tolerance)))
        })?;
        Ok(())
    }

    /// Runs LSMR on `A` or `A*` while some lane `goes_on`, or until the cost model has made a factor.
    /// If the steps run out, it factors at any cost.
    pub(super) fn lsmr_until_factored(
        &mut self,
        cx: Context<'_>,
        operator: &impl Operator<T, LANES, Halt>,
        [x, u]: [&mut [Lanes<T>]; 2],
        start: Image<T, LANES>,
        mut goes_on: impl FnMut(usize, Progress) -> bool,
    ) -> Budgeted<()> {
        let (mut history, most) = (Vec::new(), most_steps(self.a.tall.cols()));
        let has_ended = lsmr(cx, operator, x, u, start, most, |now| {
            let open = from_fn(|l| goes_on(l, now[l]));
            history.push(now.map(|lane| lane.gradient));
            Ok(if self.costs.factor_if_slow(cx, &history, open)? { [false; LANES] } else { open })
        })?;
        self.has_converged &= has_ended || self.costs.factor_if_under(cx, f64::INFINITY)?;
        Ok(())
    }
}
