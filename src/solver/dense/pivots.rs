//! The pivoting of rank-revealing QR: by norm, or by gain among the columns of large norm.
//!
//! Choosing one pivot at a time leaves no matrix products. So a *look* takes the Gram matrix of a shortlist of
//! the largest remainders, whose pivoted Cholesky factor predicts a block of pivots.

use crate::base::{Arithmetic, Context, EPS, Result, Scalar, StopReason};
use crate::kernels::{collect, largest, zeros};
use crate::linalg::pivots_above;
use crate::pursuit::{Chooser, Outcome, Projector, Pursuit, energies};

/// Columns that `y` picks can span the range badly. So it picks only among those whose remainder
/// is at least this share of the largest, which keeps the entries of `M` small.
pub(crate) const LEAST_PIVOT: f64 = 1.0 / 16.0;
/// The same for a pivot that is chosen by norm among some of the columns.
const SHORTLIST_PIVOT_THRESHOLD: f64 = 1.0 / 4.0;
/// A pivot may be predicted while it is at least this many times `rcond`. Smaller ones are chosen one by one.
const FORESEEN_ABOVE: f64 = 16.0;
/// Of the largest squared norm, this share is still far above the rounding of a Gram matrix.
pub(crate) const RESOLVED: f64 = 1e-12;
/// A single step takes as long, for each column, as its inner products with so many others.
const PRODUCTS_FOR_A_STEP: usize = 36;
/// With fewer rows or columns left, single steps are as quick.
const LEAST_LEFT: usize = 48;
/// The rate at which the pivots fall is measured over so many steps.
const STEPS_FOR_A_RATE: usize = 4;

/// The share of its squared norm that a column must keep, to be taken without a look at the others.
pub(crate) fn least_foreseen(rcond: f64) -> f64 {
    (FORESEEN_ABOVE * rcond.max(EPS)).powi(2)
}

/// Goes on until every column is chosen or dependent, also when the targets are used up.
///
/// Remainders are compared in the user's units, times `shares`. A large dependent column is then
/// retired before a small one enters, and its rounding errors never become coefficients of that.
pub(crate) struct ToRank<'a> {
    /// The first columns that it would choose, if those are known.
    lead: &'a [usize],
    shares: &'a [f64],
    energies: Vec<f64>,
    sizes: Vec<f64>,
    /// Of the work.
    rows: usize,
    /// The length of the path and the largest size, a few steps ago, and the rate at which that had fallen.
    mark: (usize, f64),
    rate: f64,
    /// The length that the path must have reached for the last look to have repaid itself.
    due: Option<usize>,
    /// Single steps to take before the next look, and the looks in a row that have not repaid themselves.
    wait: usize,
    failures: u32,
}

impl<'a> ToRank<'a> {
    pub fn new(lead: &'a [usize], shares: &'a [f64], rows: usize) -> Result<Self> {
        let (energies, sizes) = (zeros(shares.len())?, zeros(shares.len())?);
        let (mark, rate, due) = ((0, 0.0), f64::INFINITY, None);
        Ok(Self { lead, shares, energies, sizes, rows, mark, rate, due, wait: 0, failures: 0 })
    }

    /// Whether a look that takes as long as `cost` steps is likely to give as many pivots, if the largest
    /// size may fall by the factor `room`. After one that has not, ever more steps are taken singly.
    fn is_worth_a_look(&mut self, taken: usize, size: f64, room: f64, cost: usize) -> bool {
        if self.mark.1 == 0.0 {
            self.mark = (taken, size);
            self.rate = if taken == 0 { f64::INFINITY } else { 0.0 };
        } else if taken >= self.mark.0 + STEPS_FOR_A_RATE {
            self.rate = (self.mark.1 / size).ln() / (taken - self.mark.0) as f64;
            self.mark = (taken, size);
        }
        if let Some(due) = self.due.take() {
            self.failures = if taken >= due { 0 } else { self.failures + 1 };
            self.wait = if taken >= due { 0 } else { cost << self.failures.min(16) };
        }
        self.wait = self.wait.saturating_sub(1);
        let is_worth = self.wait == 0 && room.ln() > self.rate.max(0.0) * cost as f64;
        self.due = is_worth.then_some(taken + cost);
        is_worth
    }

    /// The next pivots by norm, which the Gram matrix of the largest remainders shows down to a millionth
    /// of the first. That is the column `best`.
    fn look_ahead<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        best: usize,
    ) -> Outcome<Vec<usize>> {
        let (plan, taken) = (pursuit.goal.plan, pursuit.path.len());
        let rows = self.rows - taken;
        let live = self.sizes.iter().filter(|&&size| size > 0.0).count();
        if live.min(rows) < LEAST_LEFT {
            return Ok(Vec::new());
        }
        let count = if live <= 2 * rows {
            live
        } else {
            (4 * PRODUCTS_FOR_A_STEP * live).isqrt().min(live)
        };
        let cost = 4 + count * count / (PRODUCTS_FOR_A_STEP * live);
        let remaining = pursuit.projector.candidates(cx, pursuit.path)?.remaining;
        let room = remaining[best] / (least_foreseen(plan.rcond) * plan.starting[best]);
        if !self.is_worth_a_look(taken, self.sizes[best], room.min(1.0 / RESOLVED), cost) {
            return Ok(Vec::new());
        }
        let sizes = &self.sizes;
        let (mut cast, mut outside) = (collect(0..sizes.len())?, 0.0);
        if count < cast.len() {
            let by_size = |&a: &usize, &b: &usize| sizes[b].total_cmp(&sizes[a]).then(a.cmp(&b));
            outside = sizes[*cast.select_nth_unstable_by(count, by_size).1];
            cast.truncate(count);
            cast.sort_unstable();
        }
        let factors = collect(cast.iter().map(|&j| (sizes[j] / remaining[j]).sqrt()))?;
        let mut products = pursuit.projector.products(cx, pursuit.path, &cast)?;
        for (k, &factor) in factors.iter().enumerate() {
            let entries = products.col_mut(k)[..=k].iter_mut().zip(&factors);
            entries.for_each(|(entry, &other)| *entry = entry.times(factor).times(other));
        }
        // Below what any column must keep, no pivot would be taken.
        let least =
            |k: usize| least_foreseen(plan.rcond) * plan.starting[cast[k]] * factors[k].powi(2);
        let floor = (SHORTLIST_PIVOT_THRESHOLD.powi(2) * outside)
            .max(RESOLVED * largest(sizes))
            .max((0..count).map(least).fold(f64::INFINITY, f64::min));
        let (picks, z) = pivots_above(cx, products, |_| floor)?;
        let sound =
            picks.iter().enumerate().take_while(|&(l, &k)| z[(k, l)].abs_squared() > least(k));
        Ok(sound.map(|(_, &k)| cast[k]).collect())
    }
}

impl<T: Scalar> Chooser<T> for ToRank<'_> {
    fn choose(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        step: &mut Vec<usize>,
    ) -> Outcome<Option<StopReason>> {
        let (plan, shares) = (pursuit.goal.plan, self.shares);
        if pursuit.path.len() == plan.dimension {
            return Ok(Some(StopReason::Converged));
        }
        if !self.lead.is_empty() {
            step.extend_from_slice(std::mem::take(&mut self.lead));
            return Ok(None);
        }
        let candidates = pursuit.candidates(cx)?;
        energies(candidates.correlations, &mut self.energies);
        let (remaining, by_norm) = (candidates.remaining, candidates.correlations.cols() == 0);
        let sizes = &mut self.sizes;
        for ((size, &remaining), share) in sizes.iter_mut().zip(remaining).zip(shares) {
            *size = if remaining.is_finite() { remaining * share * share } else { 0.0 };
        }
        let live = || (0..shares.len()).filter(|&j| remaining[j].is_finite());
        if !plan.units.scale.is_empty() {
            let top = live().map(|j| plan.units.exponent(j)).min().unwrap_or(0);
            live().for_each(|j| sizes[j] = sizes[j].ldexp(2 * (top - plan.units.exponent(j))));
        }
        let share = if by_norm { 1.0 } else { LEAST_PIVOT };
        let least = share * share * largest(sizes);
        let gain = |j: usize| self.energies[j] / remaining[j];
        let is_eligible = |&j: &usize| sizes[j] >= least && remaining[j].is_finite();
        let best = (0..sizes.len()).filter(is_eligible).max_by(|&a, &b| {
            gain(a).total_cmp(&gain(b)).then(sizes[a].total_cmp(&sizes[b])).then(b.cmp(&a))
        });
        if let Some(best) = best.filter(|_| by_norm) {
            *step = self.look_ahead(cx, pursuit, best)?;
        }
        step.extend(best.filter(|_| step.is_empty()));
        Ok(step.is_empty().then_some(StopReason::Converged))
    }
}
