//! Any least-squares solution on `A`: by iteration, and by a factor once that is the cheaper way.
//!
//! A lane without a target is a *probe*. Solving `A x ≈ 0` from an arbitrary start leaves the part
//! of it that lies in the null space, and nothing at full rank.

use std::array::from_fn;

use faer::MatRef;

use super::tall::{LANES, Lanes, Tall, Wide};
use crate::base::{Context, EPS, Error, Result, Scalar};
use crate::factor::{
    Analysis, Image, Operator, Progress, RowLengths, SparseCholesky, blend, copied, dots, lsmr,
    most_steps,
};
use crate::input::default_rcond;
use crate::kernels::{column, zeros};

/// Far above the rounding of a Gram matrix, and far below the squared singular values of most data.
const SHIFT: f64 = 1e-11;
/// LSMR ends at this share of the residual in the gradient. Much lower, and it goes on to fit the
/// rounding errors of a rank-deficient matrix, which a factor's shift enlarges.
const LEAST_GRADIENT: f64 = 1e-14;
const LEAST_PRECONDITIONED_GRADIENT: f64 = 1e-10;
/// Corrections by the factor alone. Singular values near the root of the shift need LSMR after them.
const MOST_CORRECTIONS: usize = 6;
const MOST_RESTARTS: usize = 3;
/// The rate of convergence is judged over so many steps.
const WINDOW: usize = 4;

/// Costs, in visits to an entry: of a product that goes to a band or to a hash table, of ordering an
/// entry of the Gram matrix, and of a multiply-add in the factorisation.
const BANDED_COST: f64 = 0.7;
const HASHED_COST: f64 = 3.0;
const ORDERING_COST: f64 = 30.0;
const FACTORING_COST: f64 = 0.04;

pub(super) struct Engine<'a, T: Scalar> {
    pub a: &'a Tall<'a, T>,
    /// `‖A x‖ / ‖x‖` up to this counts as zero.
    pub floor: f64,
    /// The same where the data is coarser than the arithmetic, and else zero.
    pub coarse: f64,
    /// A singular value between the floor and this makes the rank a matter of the cutoff.
    pub clear_above: f64,
    /// How many more solves will follow the present one.
    pub solves_left: usize,
    pub factor: Option<SparseCholesky<T>>,
    /// Whether a probe has met such a singular value, and whether every solve has converged.
    pub is_unclear: bool,
    pub converged: bool,
    lengths: RowLengths,
    analysis: Option<Analysis<T>>,
    /// In passes.
    spent: f64,
    /// The long vectors of LSMR, once it has run.
    u: Vec<Lanes<T>>,
}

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

/// One lane's goal, and what it has shown on the way.
#[derive(Clone, Copy)]
struct Lane {
    /// The norm of its target, or `None` for a probe.
    target: Option<f64>,
    /// The size of a probe's part along any one direction.
    unit: f64,
    /// A probe of this length has vanished.
    negligible: f64,
    /// The squared length of a probe when it first came close to the null space.
    near_null: Option<f64>,
}

impl<'a, T: Scalar> Engine<'a, T> {
    pub fn new(
        cx: Context<'_>,
        a: &'a Tall<'a, T>,
        clear_above: f64,
        solves_left: usize,
    ) -> Result<Self> {
        let (lengths, u) = (RowLengths::of(cx, a.rows)?, Vec::new());
        let (factor, analysis, is_unclear, converged) = (None, None, false, true);
        let floor = default_rcond(EPS, a.rows.length);
        let mut engine = Self {
            a,
            floor,
            coarse: 0.0,
            clear_above,
            solves_left,
            factor,
            is_unclear,
            converged,
            lengths,
            analysis,
            spent: 0.0,
            u,
        };
        // Iteration takes a dozen passes at best.
        engine.factor_if_under(cx, 12.0 * (1 + solves_left) as f64)?;
        Ok(engine)
    }

    /// Factors if that takes less time than so many `passes`. Returns whether there is a factor.
    pub fn factor_if_under(&mut self, cx: Context<'_>, passes: f64) -> Result<bool> {
        let (budget, RowLengths { products, band, .. }) =
            (passes * self.a.pass_cost(), &self.lengths);
        let n = self.a.rows.length as f64;
        let forming =
            products * if self.lengths.is_banded(self.a.rows) { BANDED_COST } else { HASHED_COST };
        let ordering = ORDERING_COST * products.min(n * (*band as f64).min(n / 2.0));
        if self.factor.is_some() || self.analysis.is_none() && forming + ordering > budget {
            return Ok(self.factor.is_some());
        }
        match self.try_factor(cx, budget) {
            // Iteration can do without it, until its steps run out.
            Err(Error::OutOfMemory { .. }) if passes.is_finite() => Ok(false),
            outcome => outcome,
        }
    }

    fn try_factor(&mut self, cx: Context<'_>, budget: f64) -> Result<bool> {
        let analyse = || Analysis::of(cx, self.a.rows, &self.a.scale, &self.lengths);
        let analysis = self.analysis.take().map_or_else(analyse, Ok)?;
        let analysis = self.analysis.insert(analysis);
        let (size, work) = analysis.size_and_work();
        if FACTORING_COST * work + 4.0 * size * (1 + self.solves_left) as f64 <= budget {
            // Long sums of equal terms can round by more than the first shift.
            let mut factors = [SHIFT, 1e2 * SHIFT, 1e4 * SHIFT]
                .into_iter()
                .map(|shift| analysis.factor(cx, shift));
            self.factor = factors.find_map(Result::transpose).transpose()?;
        }
        Ok(self.factor.is_some())
    }

    /// With a factor: how many singular values are zero, unless that does not show. Each of those
    /// puts the shift into the determinant, and no other notices it.
    pub fn count_zeros(&self, cx: Context<'_>) -> Result<Option<usize>> {
        let (Some(analysis), Some(first)) = (&self.analysis, &self.factor) else { return Ok(None) };
        let Some(second) = analysis.factor(cx, 16.0 * first.shift)? else { return Ok(None) };
        let count = (second.log_determinant() - first.log_determinant()) / 16f64.ln();
        Ok(((count - count.round()).abs() < 0.2).then_some(count.round() as usize))
    }

    /// Improves `x`. Its first lanes fit the columns of `y`, whose norms are given, and the others
    /// are probes that end if the share `vanished` of an entry is left. Returns the norms of the residuals.
    pub fn solve(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        norms: &[f64],
        vanished: f64,
    ) -> Result<[f64; LANES]> {
        let units = dots(x, x).map(|square| (square / x.len() as f64).sqrt());
        let mut lanes: [Lane; LANES] = from_fn(|l| Lane {
            target: norms.get(l).copied(),
            unit: units[l],
            negligible: vanished * units[l],
            near_null: None,
        });
        let (mut corrections, mut restarts, mut last) = (0, 0, [f64::INFINITY; LANES]);
        let residuals = loop {
            let iterates = self.factor.is_none() || corrections == MOST_CORRECTIONS;
            let mut u = std::mem::take(&mut self.u);
            if iterates && u.is_empty() {
                u = zeros(self.a.rows.count())?;
            }
            let image = self.residual(cx, x, y, if iterates { &mut u } else { &mut [] })?;
            let (residuals, sizes, gradients) =
                (image.squared_norms, dots(x, x), dots(&image.back, &image.back));
            let progress: [Progress; LANES] = from_fn(|l| Progress {
                residual: residuals[l].sqrt(),
                gradient: gradients[l].sqrt(),
                size: sizes[l].sqrt(),
                gain: 1.0,
            });
            if !iterates {
                (corrections, self.u) = (corrections + 1, u);
                match self.correct(cx, x, &image, &mut lanes, &progress, &mut last)? {
                    Some(residuals) => break residuals,
                    None => continue,
                }
            }
            // The true residual has rounding errors that LSMR's estimates lack.
            let is_met = |l: usize| {
                let Progress { residual, gradient, size, .. } = progress[l];
                let scale = size + lanes[l].target.unwrap_or(lanes[l].unit);
                gradient <= 64.0 * (self.floor.max(LEAST_GRADIENT) * residual + self.floor * scale)
            };
            if restarts > 0 && (0..LANES).all(is_met)
                || restarts == MOST_RESTARTS
                || !self.converged
            {
                self.converged &= (0..LANES).all(is_met);
                self.u = u;
                break residuals.map(f64::sqrt);
            }
            let had_factor = self.factor.is_some();
            self.iterate(cx, x, &mut u, image, &mut lanes)?;
            restarts += usize::from(had_factor == self.factor.is_some());
            self.u = u;
        };
        // A probe that shrank after it was nearly null had met a direction that is nearly so.
        let sizes = dots(x, x);
        let shrank = |l: usize| {
            lanes[l]
                .near_null
                .is_some_and(|before| before - sizes[l] > 0.05 * lanes[l].unit.powi(2))
        };
        self.is_unclear |= (0..LANES).any(shrank);
        self.solves_left = self.solves_left.saturating_sub(1);
        Ok(residuals)
    }

    /// The image of `y - A x`, which `u` receives if it has room.
    pub fn residual(
        &self,
        cx: Context<'_>,
        x: &[Lanes<T>],
        y: MatRef<'_, T>,
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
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

    /// Whether a lane has nothing left to do, where its gradient counts as zero at `least`.
    fn is_done(&self, lane: &mut Lane, progress: Progress, least: f64) -> bool {
        let Progress { residual, gradient, size, .. } = progress;
        let Some(target) = lane.target else {
            if residual <= self.clear_above * size {
                lane.near_null.get_or_insert(size * size);
            }
            return size <= lane.negligible || residual <= self.floor * size.max(lane.unit);
        };
        gradient <= least * residual || residual <= (4.0 * EPS + self.coarse) * (target + size)
    }

    /// One step `x += K⁻¹ A* r`. Returns the norms of the residuals if no other is needed.
    fn correct(
        &self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        image: &Image<T, LANES>,
        lanes: &mut [Lane; LANES],
        progress: &[Progress; LANES],
        last: &mut [f64; LANES],
    ) -> Result<Option<[f64; LANES]>> {
        let factor = self.factor.as_ref().expect("it has been made");
        let step = factor.solve(cx, &image.back)?;
        let (gains, lengths) = (dots(&step, &image.back).map(f64::abs), dots(&step, &step));
        let open: [bool; LANES] = from_fn(|l| {
            lanes[l].target.is_some() || !self.is_done(&mut lanes[l], progress[l], 0.0)
        });
        blend(x, [1.0; LANES], open.map(f64::from), &step);
        let sizes = dots(x, x).map(f64::sqrt);
        let is_done = |l: usize| {
            let (gain, before) =
                (gains[l].sqrt(), std::mem::replace(&mut last[l], gains[l].sqrt()));
            let Some(target) = lanes[l].target else {
                return !open[l] || sizes[l] <= lanes[l].negligible;
            };
            // A step lies mostly along the slowest directions, so it shows how fast those shrink.
            let contraction = (factor.shift * lengths[l] / gains[l]).max(gain / before).min(1.0);
            let noise = self.floor.max(LEAST_GRADIENT) / factor.shift.sqrt() * progress[l].residual;
            let rounding = 4.0 * EPS * (target + sizes[l]);
            gain == 0.0
                || before.is_finite()
                    && (contraction * gain <= rounding
                        || contraction > 0.25 && gain <= noise + 64.0 * rounding)
        };
        let done: [bool; LANES] = from_fn(is_done);
        Ok((done == [true; LANES])
            .then(|| from_fn(|l| (image.squared_norms[l] - gains[l]).max(0.0).sqrt())))
    }

    /// Runs LSMR to its end, or until a factor promises to be quicker and has been made.
    fn iterate(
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
        let left = left.min(8.0 * steps as f64).max(self.spent / 4.0);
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
            let enough = if self.factor.is_some() { 2.0 * EPS } else { 16.0 * self.floor };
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
