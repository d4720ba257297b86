//! Any least-squares solution on `A`: by iteration, and by a factor once that is the cheaper way.
//!
//! A lane without a target is a *probe*. Solving `A x ≈ 0` from an arbitrary start leaves the part
//! of it that lies in the null space, and nothing at full rank.

mod iteration;

use std::array::from_fn;

use faer::MatRef;

use super::pass::{LANES, Lanes};
use super::tall::Tall;
use crate::base::{Context, EPS, Error, Result, Scalar};
use crate::input::default_rcond;
use crate::kernels::{Mat, collect, column, zeros};
use crate::linalg::{
    Analysis, Image, Operator, Progress, RowLengths, SparseCholesky, SparseGram, arbitrary, blend,
    copied, dots,
};

/// Far above the rounding of a Gram matrix, and far below the squared singular values of most data.
const SHIFT: f64 = 1e-11;
/// LSMR ends at this share of the residual in the gradient. Much lower, and it goes on to fit the
/// rounding errors of a rank-deficient matrix, which a factor's shift enlarges.
const LEAST_GRADIENT: f64 = 1e-14;
/// Corrections by the factor alone. Singular values near the root of the shift need LSMR after them.
const MOST_CORRECTIONS: usize = 6;
const MOST_RESTARTS: usize = 3;
/// Data that needs LSMR is taken to have a singular value this small.
const SLOW_VALUE: f64 = 1e-5;
/// Below this, a singular value can turn a gradient that counts as zero into an error of 1e-9.
const HIDES_ERRORS: f64 = 3e-4;
/// How far what is left of a probe may lie from the null space, as a share of a unit.
const MOST_TILT: f64 = 2e-11;
/// The mean square of a probe's entries, and so of its part along any one direction.
pub(super) const PROBE_SQUARE: f64 = 7.0 / 3.0;
/// A probe has therefore vanished at this length.
pub(super) const VANISHED: f64 = 1e-7;

/// Arbitrary vectors from lane `first` on, and zeros before it. Each `round` has others.
pub(super) fn probes<T: Scalar>(
    scale: &[f64],
    first: usize,
    round: usize,
) -> Result<Vec<Lanes<T>>> {
    let entry = |j: usize, l: usize| T::real(arbitrary((round * LANES + l) * scale.len() + j));
    collect(
        (0..scale.len())
            .map(|j| from_fn(|l| if l < first || scale[j] == 0.0 { T::ZERO } else { entry(j, l) })),
    )
}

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
    /// Whether it spends its passes at once where it would need LSMR.
    pub is_impatient: bool,
    /// The least singular value that a probe has shown on its way, or a guess at it.
    least_value: f64,
    lengths: RowLengths,
    later_cost: Option<f64>,
    gram: Option<SparseGram<T>>,
    analysis: Option<Analysis<T>>,
    /// Every shift has failed.
    has_no_factor: bool,
    /// In passes.
    spent: f64,
    /// The long vectors of LSMR, once it has run.
    u: Vec<Lanes<T>>,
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

/// Where `x` stands, given the `image` of its residual.
fn progress_of<T: Scalar>(image: &Image<T, LANES>, x: &[Lanes<T>]) -> [Progress; LANES] {
    let (sizes, gradients) = (dots(x, x), dots(&image.back, &image.back));
    from_fn(|l| Progress {
        residual: image.squared_norms[l].sqrt(),
        gradient: gradients[l].sqrt(),
        size: sizes[l].sqrt(),
        gain: 1.0,
    })
}

impl Lane {
    fn all<T: Scalar>(x: &[Lanes<T>], norms: &[f64], vanished: f64) -> [Self; LANES] {
        let units = dots(x, x).map(|square| (square / x.len() as f64).sqrt());
        from_fn(|l| Self {
            target: norms.get(l).copied(),
            unit: units[l],
            negligible: vanished * units[l],
            near_null: None,
        })
    }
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
            is_impatient: false,
            least_value: 1.0,
            lengths,
            later_cost: None,
            gram: None,
            analysis,
            has_no_factor: false,
            spent: 0.0,
            u,
        };
        // Iteration takes a dozen passes at best, and more where a step reaches only nearby columns.
        let passes = (a.rows.length / engine.lengths.band).clamp(12, 64);
        engine.factor_if_under(cx, (passes * (1 + solves_left)) as f64)?;
        Ok(engine)
    }

    /// Factors if that takes less time than so many `passes`. Returns whether there is a factor.
    pub fn factor_if_under(&mut self, cx: Context<'_>, passes: f64) -> Result<bool> {
        if self.factor.is_some() || self.has_no_factor {
            return Ok(self.factor.is_some());
        }
        match self.try_factor(cx, passes * self.a.pass_cost()) {
            // Iteration can do without it, until its steps run out.
            Err(Error::OutOfMemory { .. }) if passes.is_finite() => Ok(false),
            outcome => outcome,
        }
    }

    /// Each stage shows what the next will cost, and is kept for a larger `budget`.
    fn try_factor(&mut self, cx: Context<'_>, budget: f64) -> Result<bool> {
        let Tall { rows, scale, .. } = self.a;
        if self.gram.is_none() && self.analysis.is_none() && self.lengths.cost(rows) <= budget {
            let later = self.later_cost.map_or_else(|| self.lengths.later_cost(cx, rows), Ok)?;
            if self.lengths.cost(rows) + *self.later_cost.insert(later) <= budget {
                self.gram = Some(SparseGram::of(cx, rows, scale, &self.lengths)?);
            }
        }
        if let Some(gram) = self.gram.take_if(|gram| gram.cost() <= budget) {
            self.analysis = Some(gram.analysed(cx)?);
        }
        let solves = 1 + self.solves_left;
        if let Some(analysis) = self.analysis.as_ref().filter(|found| found.cost(solves) <= budget)
        {
            // Long sums of equal terms can round by more than the first shift.
            let mut factors = [SHIFT, 1e2 * SHIFT, 1e4 * SHIFT]
                .into_iter()
                .map(|shift| analysis.factor(cx, shift));
            self.factor = factors.find_map(Result::transpose).transpose()?;
            match self.factor {
                Some(_) => self.a.surcharge(analysis.cost(1) - analysis.cost(0)),
                None => self.has_no_factor = true,
            }
        }
        Ok(self.factor.is_some())
    }

    /// So many more solves will follow. It factors if that takes no longer than twice the iteration so far.
    pub fn expect_solves(&mut self, cx: Context<'_>, solves: usize) -> Result<()> {
        self.solves_left = self.solves_left.max(solves);
        self.factor_if_under(cx, 2.0 * self.spent).map(drop)
    }

    fn empty(&self) -> usize {
        self.a.scale.iter().filter(|&&scale| scale == 0.0).count()
    }

    /// With a factor: how many singular values are zero beside those of the empty columns, unless that
    /// does not show. Each of those puts the shift into the determinant, and no other notices it.
    pub fn count_zeros(&self, cx: Context<'_>) -> Result<Option<usize>> {
        let (Some(analysis), Some(first)) = (&self.analysis, &self.factor) else { return Ok(None) };
        let Some(second) = analysis.factor(cx, 16.0 * first.shift)? else { return Ok(None) };
        let count = (second.log_determinant() - first.log_determinant()) / 16f64.ln();
        Ok(((count - count.round()).abs() < 0.2)
            .then_some((count.round() as usize).saturating_sub(self.empty())))
    }

    /// Leaves of `probes` their parts in the null space. They end if the share `vanished` of an entry is left.
    pub fn reduce_probes(
        &mut self,
        cx: Context<'_>,
        probes: &mut Vec<Lanes<T>>,
        vanished: f64,
    ) -> Result<()> {
        let lanes = Lane::all(probes, &[], vanished);
        if let Some(factor) = &self.factor {
            // As a correction, this step would cost a pass, and lose its symmetry to cancellation.
            let step = factor.solve(cx, probes)?;
            blend(probes, [0.0; LANES], [factor.shift; LANES], &step);
        }
        self.improve(cx, probes, MatRef::from_column_major_slice(&[], 0, 0), lanes).map(drop)
    }

    /// For reduced `probes`. Their images count as zero, but over a small singular value they still tilt
    /// them out of the null space. Where that may show beside `units`, the images are fitted as targets are.
    /// Returns whether they were.
    pub fn sharpen(
        &mut self,
        cx: Context<'_>,
        probes: &mut [Lanes<T>],
        units: [f64; LANES],
    ) -> Result<bool> {
        let sizes = dots(probes, probes).map(f64::sqrt);
        let harmless = units.map(|unit| MOST_TILT * unit * self.least_value);
        let is_safe = (0..LANES).all(|l| self.floor * sizes[l] <= 4.0 * harmless[l]);
        if is_safe || self.coarse > 0.0 || !self.converged {
            return Ok(false);
        }
        let images = self.a.step(cx, probes, [0.0; LANES], &mut [])?.squared_norms.map(f64::sqrt);
        if (0..LANES).all(|l| images[l] <= harmless[l].max(2.0 * EPS * sizes[l])) {
            return Ok(false);
        }
        let (mut u, mut tilts) = (zeros(self.a.rows.count())?, zeros(probes.len())?);
        self.a.step(cx, probes, [0.0; LANES], &mut u)?;
        let y = Mat::from_fn(u.len(), LANES, |i, l| u[i][l])?;
        drop(u);
        self.solve(cx, &mut tilts, y.view(), &images, VANISHED)?;
        blend(probes, [1.0; LANES], [-1.0; LANES], &tilts);
        Ok(true)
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
        let lanes = Lane::all(x, norms, vanished);
        let residuals = self.improve(cx, x, y, lanes)?;
        // The gradient is now lost in what rounding puts into the null space, so it cannot show that a
        // small singular value has left an error. A few more corrections remove that all the same.
        let Some(factor) =
            self.factor.as_ref().filter(|_| self.least_value < HIDES_ERRORS && self.coarse == 0.0)
        else {
            return Ok(residuals);
        };
        let contraction = factor.shift / (factor.shift + self.least_value.powi(2));
        for _ in 0..(1e-3f64.ln() / contraction.ln()).ceil().clamp(1.0, 12.0) as usize {
            let step = factor.solve(cx, &self.residual(cx, x, y, &mut [])?.back)?;
            blend(x, [1.0; LANES], from_fn(|l| f64::from(l < norms.len())), &step);
        }
        Ok(residuals)
    }

    fn improve(
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        y: MatRef<'_, T>,
        mut lanes: [Lane; LANES],
    ) -> Result<[f64; LANES]> {
        if self.factor.is_none()
            && self.u.is_empty()
            && let Some(residuals) = self.without_long_vectors(cx, x, y, &mut lanes)?
        {
            self.solves_left = self.solves_left.saturating_sub(1);
            return Ok(residuals);
        }
        let (mut corrections, mut restarts, mut last) = (0, 0, [f64::INFINITY; LANES]);
        let residuals = loop {
            let iterates = self.factor.is_none() || corrections == MOST_CORRECTIONS;
            if iterates && self.is_impatient {
                return Err(self.a.give_up());
            }
            let mut u = std::mem::take(&mut self.u);
            if iterates && u.is_empty() {
                u = zeros(self.a.rows.count())?;
            }
            let image = self.residual(cx, x, y, if iterates { &mut u } else { &mut [] })?;
            let progress = progress_of(&image, x);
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
                let noise = self.floor.max(LEAST_GRADIENT) * residual + self.floor * scale;
                gradient <= 64.0 * noise || lanes[l].target.is_none() && size <= lanes[l].negligible
            };
            if restarts > 0 && (0..LANES).all(is_met)
                || restarts == MOST_RESTARTS
                || !self.converged
            {
                self.converged &= (0..LANES).all(is_met);
                self.u = u;
                break progress.map(|lane| lane.residual);
            }
            let had_factor = self.factor.is_some();
            self.least_value = self.least_value.min(SLOW_VALUE);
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
        &mut self,
        cx: Context<'_>,
        x: &mut [Lanes<T>],
        image: &Image<T, LANES>,
        lanes: &mut [Lane; LANES],
        progress: &[Progress; LANES],
        last: &mut [f64; LANES],
    ) -> Result<Option<[f64; LANES]>> {
        let factor = self.factor.as_ref().expect("it has been made");
        let open: [bool; LANES] = from_fn(|l| {
            lanes[l].target.is_some() || !self.is_done(&mut lanes[l], progress[l], 0.0)
        });
        if open == [false; LANES] {
            return Ok(Some(progress.map(|lane| lane.residual)));
        }
        let step = factor.solve(cx, &image.back)?;
        let (gains, lengths) = (dots(&step, &image.back).map(f64::abs), dots(&step, &step));
        blend(x, [1.0; LANES], open.map(f64::from), &step);
        for l in (0..LANES).filter(|&l| open[l] && lanes[l].target.is_none()) {
            self.least_value = self.least_value.min((gains[l] / lengths[l]).sqrt());
        }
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
}
