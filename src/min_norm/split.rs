//! Revealing the rank: `A = Aₛ M`, where `Aₛ` are independent columns and `M` holds an identity.

use std::collections::BTreeSet;

use faer::MatRef;

use super::system::System;
use super::triangle::Triangle;
use crate::base::{Arithmetic, Context, EPS, Options, Result, Scalar, StopReason};
use crate::factor::{Inverse, Refiner, Upper, compress, compress_pivoted, reordered, solve};
use crate::input::{Rounding, Scaled, View};
use crate::kernels::{Mat, collect, largest, squared_norm, zeros};
use crate::pursuit::explicit::Explicit;
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;
use crate::pursuit::plan::Plan;
use crate::pursuit::{Chooser, Halt, Outcome, Projector, Pursuit, energies};

/// Columns that `y` picks can span the range badly. So it picks only among those whose remainder
/// is at least this share of the largest, which keeps the entries of `M` small.
const LEAST_PIVOT: f64 = 1.0 / 16.0;
/// A larger entry of `M` shows that pivoting has been misled, as it is by Kahan's matrix: a chosen
/// column nearly depends on later ones, and sound columns then look dependent.
const MOST_MIXING: f64 = 1024.0;
/// The pursuit is then run again, with the remainder of that column counted at this share.
const HANDICAP: f64 = LEAST_PIVOT / 2.0;
/// Up to this entry, one by norm is not repeated if those columns have left to no effect.
const HARMLESS_MIXING: f64 = 4.0 * MOST_MIXING;
const MOST_RUNS: usize = 16;
/// Rows reveal the same rank as columns if the norms of the columns differ by no more than this.
pub(super) const MOST_SPREAD: f64 = 64.0;
/// Pivots down to this many times `rcond` are known beforehand. Nearer to it, the rank test has its say.
const LEAD_ABOVE: f64 = 16.0;
/// A sparse matrix with no more entries than this, zeros counted, may be copied as one block.
const ONE_BLOCK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pivoting {
    /// The rule of Matrix-POAFD, on all targets together.
    ByGain,
    ByNorm,
}

pub(super) struct Split<T> {
    pub support: Vec<usize>,
    /// Of `Aₛ`, in scaled units.
    pub triangle: Triangle<T>,
    pub norms: Vec<f64>,
    /// `M` in the user's units, unless it is a permutation.
    pub mixing: Option<Mat<T>>,
    /// Of the targets on `Aₛ`, where a pursuit has found it on its way.
    pub fit: Option<Mat<T>>,
    /// `‖A - Aₛ M‖`, in the Frobenius norm, at most, where a pass has measured it. Else infinite.
    pub leftover: f64,
}

impl<T: Scalar> Split<T> {
    /// By a pursuit. A wide `X` is split by rows, as its `A` is, where that shows the same rank.
    /// Otherwise its columns are returned too. Earlier routes may have left its `qr`, or its first pivots.
    pub fn of<'a>(
        cx: Context<'_>,
        system: &System<'a, T>,
        qr: Option<Triangle<T>>,
        lead: &[usize],
        pivoting: Pivoting,
        rcond: f64,
    ) -> Result<(Self, Option<Scaled<'a, T>>)> {
        let (x, n) = (system.x, system.a.raw.cols);
        if system.is_wide() && (x.is_dense() || x.rows * x.cols <= ONE_BLOCK) {
            let columns = Scaled::new("X", x).measured(cx)?;
            if pivoting == Pivoting::ByGain || !is_evenly_scaled(&columns) {
                let split = Self::by_pursuit(
                    cx,
                    &columns,
                    [columns.view(), system.y.view()],
                    &[],
                    pivoting,
                    rcond,
                )?;
                return Ok((split, Some(columns)));
            }
        }
        let parts = [system.a.view(), system.riding_targets()];
        let (factor, order, pivots) = match qr {
            Some(qr) => (qr.factor, collect(0..n)?, 0),
            None if lead.is_empty() => (compress(cx, &parts, n)?, collect(0..n)?, 0),
            None => {
                let least =
                    (LEAD_ABOVE * rcond.max(EPS)).powi(2) * largest(&system.a.squared_norms);
                compress_pivoted(cx, parts, lead, least)?
            }
        };
        let (columns, targets) = reordered(&factor, &order)?;
        drop(factor);
        let copied = [View::of(columns.view()), View::of(targets.view())];
        let pivoting = if system.is_wide() { Pivoting::ByNorm } else { pivoting };
        Ok((Self::by_pursuit(cx, &system.a, copied, &order[..pivots], pivoting, rcond)?, None))
    }

    /// It works on a copy of the `copied` columns and targets: `a` and its own, or their compression.
    fn by_pursuit(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        copied: [View<'_, T>; 2],
        mut lead: &[usize],
        pivoting: Pivoting,
        rcond: f64,
    ) -> Result<Self> {
        let plan = Plan::new(Options::new(), a, None, Rounding::exactly(rcond), a.raw.rows)?;
        let (mut shares, mut runs) = (collect(std::iter::repeat_n(1.0, a.raw.cols))?, 1..MOST_RUNS);
        let mut last = (BTreeSet::new(), 0, f64::INFINITY);
        loop {
            let (work, y, mut path) =
                (copied[0].to_mat(cx)?, copied[1].to_mat(cx)?, Path::default());
            let squared_norm = squared_norm(y.data());
            let goal = Goal {
                plan: &plan,
                index: 0,
                y: copied[1],
                squared_norm,
                rounding: 0.0,
                exponent: 0,
                shift: &[],
            };
            let mut projector = Explicit::new(&plan, work, y, pivoting == Pivoting::ByGain)?
                .following()
                .led_by(cx, lead)?;
            let chooser = ToRank {
                lead: std::mem::take(&mut lead),
                shares: &shares,
                energies: zeros(shares.len())?,
                sizes: zeros(shares.len())?,
            };
            Pursuit::new(&goal, &mut projector, &mut path)
                .run(cx, chooser)
                .map_err(Halt::into_error)?;
            let split = Self::along(cx, a, projector, path)?;
            let misleading = split.misleading();
            if misleading.is_empty() || runs.next().is_none() {
                return Ok(split);
            }
            let (rank, most) =
                (split.support.len(), split.mixing.as_ref().map_or(0.0, |m| largest(m.data())));
            let have_left = !split.support.iter().any(|j| last.0.contains(j));
            let is_futile = have_left && rank == last.1 && most > 0.5 * last.2;
            if is_futile && most < HARMLESS_MIXING && pivoting == Pivoting::ByNorm {
                return Ok(split);
            }
            misleading.iter().for_each(|&j| shares[j] *= HANDICAP);
            last = (misleading, rank, most);
        }
    }

    /// The chosen columns on which some other has its largest coefficient, where that is too large.
    fn misleading(&self) -> BTreeSet<usize> {
        let Some(mixing) = &self.mixing else { return BTreeSet::new() };
        let culprit = |j: usize| {
            let most = Some(largest(mixing.col(j))).filter(|&most| most > MOST_MIXING)?;
            mixing.col(j).iter().position(|entry| entry.largest_part() == most)
        };
        (0..mixing.cols()).filter_map(culprit).map(|l| self.support[l]).collect()
    }

    fn along(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        projector: Explicit<'_, T>,
        path: Path<T>,
    ) -> Result<Self> {
        let (rank, n) = (path.len(), a.raw.cols);
        let norms: Vec<f64> = path.support.iter().map(|&j| a.squared_norms[j].sqrt()).collect();
        let r = path.triangle()?;
        let mut mixing = None;
        if rank < n {
            let mut m = projector.into_work(cx)?;
            m.truncate(rank, n);
            solve(cx, r.view(), Inverse::Plain, m.view_mut())?;
            for (l, &j) in path.support.iter().enumerate() {
                m.col_mut(j)
                    .iter_mut()
                    .enumerate()
                    .for_each(|(i, entry)| *entry = if i == l { T::ONE } else { T::ZERO });
            }
            for j in (0..n).filter(|_| !a.units.scale.is_empty()) {
                let entries = m.col_mut(j).iter_mut().zip(&path.support);
                entries.for_each(|(entry, &k)| {
                    *entry = entry.ldexp(a.units.exponent(k) - a.units.exponent(j))
                });
            }
            mixing = Some(m);
        }
        let (triangle, fit) = (Triangle::new(cx, r, &norms, false)?, path.back_solve()?);
        Ok(Self {
            support: path.support,
            triangle,
            norms,
            mixing,
            fit: Some(fit),
            leftover: f64::INFINITY,
        })
    }

    pub fn r(&self) -> MatRef<'_, T> {
        self.triangle.factor.view()
    }

    pub fn condition(&self) -> f64 {
        self.triangle.quality.condition
    }

    pub fn refiner<'a>(&'a self, a: &'a [View<'a, T>], extra_precise: bool) -> Refiner<'a, T> {
        Refiner {
            a,
            norms: &self.norms,
            r: Upper::Square(self.r()),
            quality: self.triangle.quality,
            extra_precise,
        }
    }
}

pub(super) fn is_evenly_scaled<T: Scalar>(x: &Scaled<'_, T>) -> bool {
    let norms = x
        .norms()
        .into_iter()
        .enumerate()
        .filter(|&(_, norm)| norm > 0.0)
        .map(|(j, norm)| norm.ldexp(-x.units.exponent(j)));
    let (least, most) =
        norms.fold((f64::INFINITY, 0.0), |(least, most), norm| (norm.min(least), norm.max(most)));
    most <= MOST_SPREAD * least
}

/// Goes on until every column is chosen or dependent, also when the targets are used up.
///
/// Remainders are compared in the user's units, times `shares`. A large dependent column is then
/// retired before a small one enters, and its rounding errors never become coefficients of that.
struct ToRank<'a> {
    /// The first columns that it would choose, if those are known.
    lead: &'a [usize],
    shares: &'a [f64],
    energies: Vec<f64>,
    sizes: Vec<f64>,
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
        let taken = pursuit.path.len();
        if taken < self.lead.len() && taken == pursuit.path.step_ends.len() {
            step.push(self.lead[taken]);
            return Ok(None);
        }
        let candidates = pursuit.candidates(cx)?;
        energies(candidates.correlations, &mut self.energies);
        let remaining = candidates.remaining;
        let sizes = &mut self.sizes;
        for ((size, &remaining), share) in sizes.iter_mut().zip(remaining).zip(shares) {
            *size = if remaining.is_finite() { remaining * share * share } else { 0.0 };
        }
        let live = || (0..shares.len()).filter(|&j| remaining[j].is_finite());
        if !plan.units.scale.is_empty() {
            let top = live().map(|j| plan.units.exponent(j)).min().unwrap_or(0);
            live().for_each(|j| sizes[j] = sizes[j].ldexp(2 * (top - plan.units.exponent(j))));
        }
        let share = if candidates.correlations.cols() == 0 { 1.0 } else { LEAST_PIVOT };
        let least = share * share * largest(sizes);
        let gain = |j: usize| self.energies[j] / remaining[j];
        let is_eligible = |&j: &usize| sizes[j] >= least && remaining[j].is_finite();
        step.extend((0..sizes.len()).filter(is_eligible).max_by(|&a, &b| {
            gain(a).total_cmp(&gain(b)).then(sizes[a].total_cmp(&sizes[b])).then(b.cmp(&a))
        }));
        Ok(step.is_empty().then_some(StopReason::Converged))
    }
}
