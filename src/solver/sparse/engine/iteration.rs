//! The iterations of the engine, which end early where a factor promises to be quicker.

use std::array::from_fn;

use faer::MatRef;

use super::{Engine, LEAST_GRADIENT, Lane, progress_of};
use crate::base::{Context, EPS, Result, Scalar};
use crate::kernels::zeros;
use crate::linalg::{
    Descent, Image, Operator, Progress, SparseCholesky, blend, conjugate_gradients, copied, dots,
    lsmr, most_steps,
};
use crate::solver::sparse::pass::{LANES, Lanes};
use crate::solver::sparse::tall::{Tall, Wide};

const LEAST_PRECONDITIONED_GRADIENT: f64 = 1e-10;
/// Data that needs more steps has a condition number above 50, whose square the gradient would hide.
const MOST_PLAIN_STEPS: usize = 600;
/// The rate of convergence is judged over so many steps.
const WINDOW: usize = 4;

struct Preconditioned<'a, T: Scalar>(&'a Tall<'a, T>, &'a SparseCholesky<T>);

impl<T: Scalar> Operator<T, LANES> for Preconditioned<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
        self.0.step(cx, v, keep, u)
    }

    fn precondition(&self, cx: Context<'_>, p: &[Lanes<T>]) -> Result<Option<Vec<Lanes<T>>>> {
        self.1.solve(cx, p).map(Some)
    }
}

impl<T: Scalar> Engine<'_, T> {
    /// Returns the norms of the residuals if those show that conjugate gradients have been enough.
    pub(super) fn without_long_vectors(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        lanes: &mut [Lane; LANES],
    ) -> Result<Option<[f64; LANES]>> {
        let (mut image, floor, coarse) =
            (self.residual(cx, x, y, &mut [])?, self.floor, self.coarse);
        // The second round removes the rounding of the first.
        for _ in 0..2 {
            let first = dots(&image.back, &image.back).map(f64::sqrt);
            // Below its rounding, the gradient would lead into the null space.
            let goes_on = |l: usize, gradient: f64, size: f64| match lanes[l].target {
                Some(target) => gradient > (4.0 * EPS + coarse) * (target + size),
                None => {
                    let least = (0.2 * floor * size.max(lanes[l].unit)).max(0.5 * EPS * first[l]);
                    size > lanes[l].negligible && gradient > least
                }
            };
            if !self.descend(cx, x, image.back, goes_on)? {
                break;
            }
            image = self.residual(cx, x, y, &mut [])?;
            let progress = progress_of(&image, x);
            let is_done: [bool; LANES] = from_fn(|l| match lanes[l].target {
                Some(target) => {
                    progress[l].gradient <= (LEAST_GRADIENT + coarse) * (target + progress[l].size)
                }
                None => self.is_done(&mut lanes[l], progress[l], 0.0),
            });
            if is_done == [true; LANES] {
                return Ok(Some(progress.map(|lane| lane.residual)));
            }
        }
        Ok(None)
    }

    /// Adds `(A* A)⁻¹ gradient` to `x`, while a lane `goes_on` at its norms of the two. That suits
    /// well-conditioned data, and with no long vector a pass takes two thirds of the time of LSMR's.
    /// Returns whether it came to an end.
    fn descend(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        gradient: Vec<Lanes<T>>,
        goes_on: impl Fn(usize, f64, f64) -> bool,
    ) -> Result<bool> {
        let (a, mut history, mut least) = (self.a, Vec::new(), [f64::INFINITY; LANES]);
        // The residuals before and after.
        self.spent += 2.0;
        let mut has_factored = false;
        let ended = conjugate_gradients(cx, a, x, gradient, MOST_PLAIN_STEPS, |lanes| {
            let values = lanes.iter().map(|lane| lane.step.sqrt().recip());
            self.least_value = values.fold(self.least_value, f64::min);
            history.push(lanes.map(|lane| lane.gradient));
            least = from_fn(|l| least[l].min(lanes[l].gradient));
            let open: [bool; LANES] = from_fn(|l| {
                let Descent { gradient, size, .. } = lanes[l];
                // Rounding puts a part of the gradient into the null space. If that part is just above
                // the goal, the gradient turns at it and grows again, and `x` grows without bound.
                let has_turned = gradient > 10.0 * least[l] && !goes_on(l, 1e-4 * least[l], size);
                goes_on(l, gradient, size) && !has_turned
            });
            has_factored = open != [false; LANES] && self.turns_to_factor(cx, &history, open)?;
            Ok(if has_factored { [false; LANES] } else { open })
        })?;
        Ok(ended && !has_factored)
    }

    /// Runs LSMR to its end, or until a factor promises to be quicker and has been made.
    pub(super) fn iterate(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        u: &mut [Lanes<T>],
        start: Image<T, LANES>,
        lanes: &mut [Lane; LANES],
    ) -> Result<()> {
        let (a, most) = (self.a, most_steps(self.a.rows.length));
        if let Some(factor) = &self.factor {
            let least = LEAST_PRECONDITIONED_GRADIENT.max(self.floor);
            let watch = |progress: &[Progress; LANES]| {
                Ok(from_fn(|l| !self.is_done(&mut lanes[l], progress[l], least)))
            };
            self.converged &= lsmr(cx, &Preconditioned(a, factor), x, u, start, most / 10, watch)?;
            return Ok(());
        }
        let (mut gradients, least) = (Vec::new(), LEAST_GRADIENT + self.coarse);
        let ended = lsmr(cx, a, x, u, start, most, |progress| {
            let open: [bool; LANES] =
                from_fn(|l| !self.is_done(&mut lanes[l], progress[l], least * progress[l].gain));
            gradients.push(progress.map(|lane| lane.gradient));
            Ok(if self.turns_to_factor(cx, &gradients, open)? { [false; LANES] } else { open })
        })?;
        self.converged &= ended || self.factor_if_under(cx, f64::INFINITY)?;
        Ok(())
    }

    /// Counts a step, and factors if the `gradients` of the `open` lanes fall too slowly.
    fn turns_to_factor(
        &mut self,
        cx: Context<'_>,
        gradients: &[[f64; LANES]],
        open: [bool; LANES],
    ) -> Result<bool> {
        let steps = gradients.len() - 1;
        self.spent += 1.0;
        if steps < 2 * WINDOW || !steps.is_multiple_of(WINDOW) {
            return Ok(false);
        }
        let steps_left = |l: usize| {
            let [first, before, now] = [0, steps - WINDOW, steps].map(|step| gradients[step][l]);
            WINDOW as f64 * (1e-13 * first / now).ln() / (now / before).ln().min(-1e-3)
        };
        let left = (0..LANES).filter(|&l| open[l]).map(steps_left).fold(0.0, f64::max);
        // A plateau can end at once, so little more is staked than has been spent.
        let left = left.min((4 * steps).min(48 + steps) as f64).max(self.spent / 4.0);
        Ok(open != [false; LANES]
            && self.factor_if_under(cx, left + (left + steps as f64) * self.solves_left as f64)?)
    }

    /// The shortest `w` with `A* w = b`, for a `b` that allows one. Also returns `A* w`.
    pub fn shortest(&mut self, cx: Context<'_>, b: &[Lanes<T>]) -> Result<[Vec<Lanes<T>>; 2]> {
        let (a, mut w, mut reached) = (self.a, zeros(self.a.rows.count())?, zeros(b.len())?);
        let (targets, mut last) = (dots(b, b).map(f64::sqrt), [f64::INFINITY; LANES]);
        for round in 0.. {
            let mut defect = copied(b)?;
            blend(&mut defect, [1.0; LANES], [-1.0; LANES], &reached);
            let (defects, sizes) =
                (dots(&defect, &defect).map(f64::sqrt), dots(&w, &w).map(f64::sqrt));
            let is_within = |l: usize, share: f64| defects[l] <= share * (targets[l] + sizes[l]);
            let enough = if self.factor.is_some() {
                2.0 * EPS
            } else {
                (16.0 * self.floor).min(1e-13) + self.coarse
            };
            if round == 60 || (0..LANES).all(|l| is_within(l, enough) || defects[l] > 0.7 * last[l])
            {
                self.converged &= (0..LANES).all(|l| is_within(l, 64.0 * self.floor));
                break;
            }
            if let Some(factor) = &self.factor {
                (reached, last) =
                    (a.step(cx, &factor.solve(cx, &defect)?, [1.0; LANES], &mut w)?.back, defects);
                continue;
            }
            // The second round removes the rounding of the first.
            if round < 2 {
                let mut z = zeros(b.len())?;
                self.descend(cx, &mut z, defect, |l, defect, _| {
                    defect > LEAST_GRADIENT * targets[l]
                })?;
                reached = a.step(cx, &z, [1.0; LANES], &mut w)?.back;
                continue;
            }
            // From a start in the range of `A`, LSMR never leaves it.
            let (start, mut gradients) = (Wide(a).image(cx, &defect)?, Vec::new());
            let ended =
                lsmr(cx, &Wide(a), &mut w, &mut defect, start, most_steps(b.len()), |progress| {
                    let open: [bool; LANES] = from_fn(|l| {
                        let Progress { residual, gradient, size, .. } = progress[l];
                        residual > 4.0 * EPS * (targets[l] + size)
                            && gradient > self.clear_above * residual
                    });
                    gradients.push(progress.map(|lane| lane.gradient));
                    Ok(if self.turns_to_factor(cx, &gradients, open)? {
                        [false; LANES]
                    } else {
                        open
                    })
                })?;
            self.converged &= ended || self.factor_if_under(cx, f64::INFINITY)?;
            last = if self.factor.is_some() { [f64::INFINITY; LANES] } else { defects };
            reached = Wide(a).times(cx, &w)?;
        }
        self.solves_left = self.solves_left.saturating_sub(1);
        Ok([w, reached])
    }
}
