//! Revealing the rank: `A = Aₛ M`, where `Aₛ` are independent columns and `M` holds an identity.

use std::collections::BTreeSet;

use super::full_rank::{ESTIMATE_MARGIN, Triangle};
use crate::context::Context;
use crate::data::rounding::Rounding;
use crate::data::units::Scaled;
use crate::data::view::View;
use crate::error::Result;
use crate::factor::cholesky::pivoted;
use crate::factor::refine::Refiner;
use crate::factor::triangle::{Inverse, solve};
use crate::kernels::mat::{Mat, collect, zeros};
use crate::kernels::vector::{largest, norm2};
use crate::options::Options;
use crate::pursuit::explicit::Explicit;
use crate::pursuit::path::Path;
use crate::pursuit::plan::{Plan, Target};
use crate::pursuit::select::energies;
use crate::pursuit::{Halt, Outcome, Projector};
use crate::scalar::{Arithmetic, Scalar};

/// Columns that `y` picks can span the range badly. So it picks only among those whose remainder
/// is at least this share of the largest, which keeps the entries of `M` small.
const LEAST_PIVOT: f64 = 1.0 / 16.0;
/// A larger entry of `M` shows that pivoting has been misled, as it is by Kahan's matrix: a chosen
/// column nearly depends on later ones, and sound columns then look dependent.
const MOST_MIXING: f64 = 1024.0;
/// The pursuit is then run again, with the remainder of that column counted at this share.
const HANDICAP: f64 = LEAST_PIVOT / 2.0;
const MOST_RUNS: usize = 16;
/// Beyond this condition number of `Aₛ`, the Gram matrix is not trusted to have chosen it.
const MOST_GRAM_CONDITION: f64 = 1e5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pivoting {
    /// The rule of Matrix-POAFD, on all targets together.
    ByGain,
    ByNorm,
}

pub(super) struct Split<T> {
    pub support: Vec<usize>,
    /// Of `Aₛ`, in scaled units.
    triangle: Triangle<T>,
    norms: Vec<f64>,
    /// `M` in the user's units, unless it is a permutation.
    pub mixing: Option<Mat<T>>,
}

impl<T: Scalar> Split<T> {
    /// By a pursuit on a working copy of `A` and the targets. Also returns their fit on `Aₛ`.
    pub fn by_pursuit(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        copy: impl Fn() -> Result<(Mat<T>, Mat<T>)>,
        pivoting: Pivoting,
        rcond: f64,
    ) -> Result<(Self, Mat<T>)> {
        let mut shares = collect(std::iter::repeat_n(1.0, a.raw.cols))?;
        for _ in 1..MOST_RUNS {
            let (split, fit) = Self::by_one_run(cx, a, copy()?, (pivoting, &shares), rcond)?;
            let misleading = split.misleading();
            if misleading.is_empty() {
                return Ok((split, fit));
            }
            misleading.into_iter().for_each(|j| shares[j] *= HANDICAP);
        }
        Self::by_one_run(cx, a, copy()?, (pivoting, &shares), rcond)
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

    fn by_one_run(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        (work, y): (Mat<T>, Mat<T>),
        (pivoting, shares): (Pivoting, &[f64]),
        rcond: f64,
    ) -> Result<(Self, Mat<T>)> {
        let plan =
            Plan::new(Options::new(), &a.units, &a.norms2, Rounding::exactly(rcond), a.raw.rows)?;
        let shape = Mat::zeros(0, y.cols())?;
        let target = Target {
            index: 0,
            y: View::of(shape.view()),
            norm2: norm2(y.data()),
            rounding: 0.0,
            exponent: 0,
            shift: &[],
        };
        let (mut projector, mut path) =
            (Explicit::new(&plan, work, y, pivoting == Pivoting::ByGain)?, Path::new());
        path.restart(&plan, &target);
        if let Err(Halt::Failed(error)) =
            pursue_to_rank(cx, (&plan, &target), shares, &mut projector, &mut path)
        {
            return Err(error);
        }
        let (rank, n) = (path.len(), a.raw.cols);
        let norms: Vec<f64> = path.support.iter().map(|&j| a.norms2[j].sqrt()).collect();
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
        Ok((Self { support: path.support, triangle, norms, mixing }, fit))
    }

    /// From the Gram matrix of unscaled columns of like size, at a third of the cost of QR. That
    /// only proposes a rank: `None` unless a pass over the data shows the other columns dependent.
    pub fn by_gram(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        gram: Mat<T>,
        rcond: f64,
    ) -> Result<Option<Self>> {
        let n = a.raw.cols;
        let Some((support, z)) =
            pivoted(cx, gram)?.filter(|(support, _)| (1..n).contains(&support.len()))
        else {
            return Ok(None);
        };
        let rank = support.len();
        let r = Mat::from_fn(
            rank,
            rank,
            |i, l| if i <= l { z[(support[l], i)].conj() } else { T::ZERO },
        )?;
        let norms: Vec<f64> = support.iter().map(|&j| a.norms2[j].sqrt()).collect();
        let triangle = Triangle::new(cx, r, &norms, true)?;
        if triangle.quality.condition > MOST_GRAM_CONDITION.min(1.0 / (ESTIMATE_MARGIN * rcond)) {
            return Ok(None);
        }
        let mut is_other = vec![true; n];
        support.iter().for_each(|&j| is_other[j] = false);
        let others: Vec<usize> = (0..n).filter(|&j| is_other[j]).collect();
        let mut c = Mat::from_fn(rank, n - rank, |l, k| z[(others[k], l)].conj())?;
        drop(z);
        solve(cx, triangle.r(), Inverse::Plain, c.view_mut())?;
        let split = Self { support, triangle, norms, mixing: None };
        let chosen = [a.view().pick(&split.support)];
        let found = split.refiner(&chosen, false).least_squares(cx, a.view().pick(&others), c)?;
        let mut mixing = Mat::zeros(rank, n)?;
        split.support.iter().enumerate().for_each(|(l, &j)| mixing[(l, j)] = T::ONE);
        for (k, &j) in others.iter().enumerate() {
            let sizes =
                found.w.col(k).iter().zip(&split.norms).map(|(c, &norm)| c.times(norm).abs2());
            let is_dependent = found.rss[k] <= rcond * rcond * (a.norms2[j] + sizes.sum::<f64>());
            if !(found.converged && is_dependent) {
                return Ok(None);
            }
            mixing.col_mut(j).copy_from_slice(found.w.col(k));
        }
        Ok(Some(Self { mixing: Some(mixing), ..split }))
    }

    pub fn condition(&self) -> f64 {
        self.triangle.quality.condition
    }

    pub fn refiner<'a>(&'a self, a: &'a [View<'a, T>], extra_precise: bool) -> Refiner<'a, T> {
        Refiner {
            a,
            norms: &self.norms,
            r: self.triangle.factor.view(),
            quality: self.triangle.quality,
            extra_precise,
        }
    }
}

/// Goes on until every column is chosen or dependent, also when the targets are used up.
///
/// Remainders are compared in the user's units, times `shares`. A large dependent column is then
/// retired before a small one enters, and its rounding errors never become coefficients of that.
fn pursue_to_rank<T: Scalar>(
    cx: Context<'_>,
    (plan, target): (&Plan<'_, T>, &Target<'_, T>),
    shares: &[f64],
    projector: &mut Explicit<'_, T>,
    path: &mut Path<T>,
) -> Outcome<()> {
    let n = plan.starting.len();
    let mut energy = zeros(n)?;
    while path.len() < plan.dimension {
        cx.check()?;
        let candidates = projector.candidates(cx, path)?;
        energies(candidates.correlations, &mut energy);
        let remaining = candidates.remaining;
        let live = || (0..n).filter(|&j| remaining[j].is_finite());
        let Some(top) = live().map(|j| plan.units.exponent(j)).min() else { break };
        let size = |j: usize| {
            (remaining[j] * shares[j] * shares[j]).ldexp(2 * (top - plan.units.exponent(j)))
        };
        let least = LEAST_PIVOT * LEAST_PIVOT * live().map(size).fold(0.0, f64::max);
        let mut eligible: Vec<(f64, f64, usize)> = live()
            .filter(|&j| size(j) >= least)
            .map(|j| (energy[j] / remaining[j], size(j), j))
            .collect();
        let order = |a: &(f64, f64, usize), b: &(f64, f64, usize)| {
            a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)).then(b.2.cmp(&a.2))
        };
        let best = eligible.iter().copied().max_by(order).expect("the largest is eligible");
        let before = path.len();
        crate::pursuit::enter(cx, (plan, target), projector, path, &[best.2])?;
        if path.len() == before {
            // Dependent columns come in crowds, and a scan for each would take quadratic time.
            eligible.retain(|other| other.2 != best.2);
            eligible.sort_by(|a, b| order(b, a));
            for (.., j) in eligible {
                cx.check()?;
                crate::pursuit::enter(cx, (plan, target), projector, path, &[j])?;
                if path.len() > before {
                    break;
                }
            }
        }
    }
    Ok(())
}
