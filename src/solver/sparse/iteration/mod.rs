//! A least-squares solution of `A x ≈ y`, which at short rank need not be the shortest.
//!
//! Without a factor, conjugate gradients on the normal equations come first, and LSMR follows if they
//! fall short ([`krylov`]). Either gives way once the [`CostModel`] has made the factor `K = A* A + δ I`.
//! Then iterative refinement, `x += K⁻¹ A* r`, shrinks the error along a singular value `σ` by
//! `δ / (δ + σ²)` a step. Where that is too slow, `K` preconditions LSMR.
//!
//! A lane without a target is a *probe*. It solves `A x ≈ 0` from a random start, which leaves the
//! start's component in the null space.

mod krylov;
mod stopping;
mod underdetermined;

use std::array::from_fn;

use faer::MatRef;

pub(super) use self::stopping::Tolerances;
use self::stopping::{GRADIENT_TOLERANCE, Goal, progress_of};
use super::budget::{Budgeted, Halt, Metered};
use super::cost_model::CostModel;
use super::pass::{LANES, Lanes};
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::default_rcond;
use crate::kernels::{column, zeros};
use crate::linalg::{Image, Progress, blend, copied, dots};

/// Refinement hands over to LSMR after this many steps. That happens for singular values near `√δ`.
const MOST_REFINEMENTS: usize = 6;
const MOST_RESTARTS: usize = 3;
/// A matrix that needs LSMR is assumed to have a singular value this small.
const SIGMA_IF_SLOW: f64 = 1e-5;
/// Below this singular value, a gradient that counts as zero can hide an error of 1e-9 in `x`.
const SIGMA_THAT_HIDES_ERRORS: f64 = 3e-4;

/// Solves on one matrix, and remembers what its solves have shown of it.
pub(super) struct Engine<'a, T: Scalar> {
    pub a: Metered<'a, T>,
    pub costs: CostModel<'a, T>,
    pub tolerances: Tolerances,
    /// Whether to halt where LSMR would be needed.
    pub declines_lsmr: bool,
    /// Whether a singular value has been met that is neither zero nor clearly above it.
    pub is_rank_unclear: bool,
    /// Whether every solve so far has converged.
    pub has_converged: bool,
    /// An estimate of the least singular value that is not zero.
    pub sigma_min: f64,
    /// LSMR's vectors of length `m`. Empty until it has run.
    u: Vec<Lanes<T>>,
}

impl<'a, T: Scalar> Engine<'a, T> {
    /// See [`Tolerances::clear_rank`]. `solves_left` solves are expected after the first.
    pub fn new(
        cx: Context<'_>,
        a: Metered<'a, T>,
        clear_rank: f64,
        solves_left: usize,
    ) -> Result<Self> {
        Ok(Self {
            a,
            costs: CostModel::new(cx, a, solves_left)?,
            tolerances: Tolerances {
                null: default_rcond(EPS, a.tall.cols()),
                data: 0.0,
                clear_rank,
            },
            declines_lsmr: false,
            is_rank_unclear: false,
            has_converged: true,
            sigma_min: 1.0,
            u: Vec::new(),
        })
    }

    /// Improves `x`, and returns the norms of the residuals. The first lanes fit the columns of `y`, which
    /// have these `norms`. The others are probes, which stop at `vanished` times the size of an entry.
    pub fn solve(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        norms: &[f64],
        vanished: f64,
    ) -> Budgeted<[f64; LANES]> {
        let goals = Goal::all(x, norms, vanished);
        let residuals = self.converge(cx, x, y, goals)?;
        // The gradient is now down to its rounding, and cannot show the error along a small singular
        // value. Refinement still reduces that error, so it makes enough steps for three more digits.
        let may_hide = self.sigma_min < SIGMA_THAT_HIDES_ERRORS && self.tolerances.data == 0.0;
        if let Some(factor) = self.costs.factor().filter(|_| may_hide) {
            let contraction = factor.shift / (factor.shift + self.sigma_min.powi(2));
            for _ in 0..(1e-3f64.ln() / contraction.ln()).ceil().clamp(1.0, 12.0) as usize {
                let step = factor.solve(cx, &self.residual(cx, x, y, &mut [])?.back)?;
                blend(x, [1.0; LANES], from_fn(|l| f64::from(l < norms.len())), &step);
            }
        }
        Ok(residuals)
    }

    /// Solves `A x ≈ 0` in every lane, which projects `x` onto the null space.
    pub fn solve_homogeneous(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        vanished: f64,
    ) -> Budgeted<()> {
        let goals = Goal::all(x, &[], vanished);
        if let Some(factor) = self.costs.factor() {
            // `δ K⁻¹ x` equals a step of refinement, but needs no pass and has no cancellation.
            let step = factor.solve(cx, x)?;
            blend(x, [0.0; LANES], [factor.shift; LANES], &step);
        }
        self.converge(cx, x, MatRef::from_column_major_slice(&[], 0, 0), goals).map(drop)
    }

    /// `‖r‖²` and `A* r` for `r = y - A x`. `u` receives `r` unless it is empty.
    pub fn residual(
        &self,
        cx: Context<'_>,
        x: &[Lanes<T>],
        y: MatRef<'_, T>,
        u: &mut [Lanes<T>],
    ) -> Budgeted<Image<T, LANES>> {
        let mut negated = copied(x)?;
        blend(&mut negated, [-1.0; LANES], [0.0; LANES], x);
        let targets: [&[T]; LANES] = from_fn(|l| if l < y.ncols() { column(y, l) } else { &[] });
        self.a.pass(
            cx,
            &negated,
            u,
            #[inline(always)]
            |i, _| from_fn(|l| targets[l].get(i).copied().unwrap_or(T::ZERO)),
        )
    }

    fn has_factor(&self) -> bool {
        self.costs.factor().is_some()
    }

    /// Tries the methods from the cheapest on, until the `goals` are met. Returns the norms of the residuals.
    fn converge(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        mut goals: [Goal; LANES],
    ) -> Budgeted<[f64; LANES]> {
        let has_needed_lsmr = !self.u.is_empty();
        if !self.has_factor()
            && !has_needed_lsmr
            && let Some(residuals) = self.by_conjugate_gradients(cx, x, y, &mut goals)?
        {
            self.costs.count_solve();
            return Ok(residuals);
        }
        let (mut refinements, mut restarts, mut last_steps) = (0, 0, [f64::INFINITY; LANES]);
        let residuals = loop {
            if self.has_factor() && refinements < MOST_REFINEMENTS {
                refinements += 1;
                match self.refine(cx, x, y, &mut goals, &mut last_steps)? {
                    Some(residuals) => break residuals,
                    None => continue,
                }
            }
            if self.declines_lsmr {
                return Err(Halt::OverBudget);
            }
            let mut u = std::mem::take(&mut self.u);
            if u.is_empty() {
                u = zeros(self.a.tall.rows.count())?;
            }
            let image = self.residual(cx, x, y, &mut u)?;
            let now = progress_of(&image, x);
            let are_met = (0..LANES).all(|l| goals[l].is_met_to_rounding(now[l], self.tolerances));
            if restarts > 0 && are_met || restarts == MOST_RESTARTS || !self.has_converged {
                self.has_converged &= are_met;
                self.u = u;
                break now.map(|lane| lane.residual);
            }
            let had_factor = self.has_factor();
            self.sigma_min = self.sigma_min.min(SIGMA_IF_SLOW);
            self.by_lsmr(cx, x, &mut u, image, &mut goals)?;
            restarts += usize::from(had_factor == self.has_factor());
            self.u = u;
        };
        let squares = dots(x, x);
        self.is_rank_unclear |= (0..LANES).any(|l| goals[l].shows_unclear_rank(squares[l]));
        self.costs.count_solve();
        Ok(residuals)
    }

    /// One step of refinement, `x += K⁻¹ A* r`. Returns the norms of the residuals if no other is needed.
    /// `last_steps` keeps the length of the step in the norm of `K`.
    fn refine(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        goals: &mut [Goal; LANES],
        last_steps: &mut [f64; LANES],
    ) -> Budgeted<Option<[f64; LANES]>> {
        let (image, within) = (self.residual(cx, x, y, &mut [])?, self.tolerances);
        let now: [Progress; LANES] = progress_of(&image, x);
        let open: [bool; LANES] =
            from_fn(|l| goals[l].target.is_some() || !goals[l].is_met(now[l], within, 0.0));
        if open == [false; LANES] {
            return Ok(Some(now.map(|lane| lane.residual)));
        }
        let factor = self.costs.factor().expect("refinement follows the factorisation");
        let step = factor.solve(cx, &image.back)?;
        // `s* K s` and `s* s`. The first is also what the step takes off `‖r‖²`.
        let (energies, squares) = (dots(&step, &image.back).map(f64::abs), dots(&step, &step));
        blend(x, [1.0; LANES], open.map(f64::from), &step);
        for l in (0..LANES).filter(|&l| open[l] && goals[l].target.is_none()) {
            self.sigma_min = self.sigma_min.min((energies[l] / squares[l]).sqrt());
        }
        let sizes = dots(x, x).map(f64::sqrt);
        let is_done = |l: usize| {
            let length = energies[l].sqrt();
            let before = std::mem::replace(&mut last_steps[l], length);
            let Some(target) = goals[l].target else {
                return !open[l] || sizes[l] <= goals[l].negligible;
            };
            // A step lies mostly along the slowest directions, so its Rayleigh quotient gives their rate.
            let contraction =
                (factor.shift * squares[l] / energies[l]).max(length / before).min(1.0);
            let noise = within.null.max(GRADIENT_TOLERANCE) / factor.shift.sqrt() * now[l].residual;
            let rounding = 4.0 * EPS * (target + sizes[l]);
            let has_stalled = contraction > 0.25 && length <= noise + 64.0 * rounding;
            length == 0.0 || before.is_finite() && (contraction * length <= rounding || has_stalled)
        };
        let done: [bool; LANES] = from_fn(is_done);
        Ok((done == [true; LANES])
            .then(|| from_fn(|l| (image.squared_norms[l] - energies[l]).max(0.0).sqrt())))
    }
}
