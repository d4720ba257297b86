//! An interpolative decomposition that pivoted Cholesky proposes, and a pass over the data confirms.

use super::interpolative::{InterpolativeDecomposition, MOST_SPREAD, is_evenly_scaled, skips_qr};
use super::triangle::Triangle;
use crate::base::{Context, Result, Scalar, exponent_of, power_of_two};
use crate::input::{Rounding, Scaled, View};
use crate::kernels::{Mat, axpy, collect, column, squared_norm};
use crate::linalg::{
    Inverse, Pivots, RankTest, back_solve, cholesky, gram, others_than, pivoted, solve, survey,
};
use crate::solver::system::System;

/// Beyond this condition number of `Aₛ`, the Gram matrix is not trusted to have chosen it.
const MOST_GRAM_CONDITION: f64 = 1e5;
/// Fewer pivots from the Gram matrix would save too little.
const LEAST_LEAD: usize = 48;
/// Columns that would be dependent with this share of their rss are likely to be so among each other.
const NEARLY: f64 = 1e-3;

impl<T: Scalar> InterpolativeDecomposition<T> {
    /// From the Gram matrix of columns in safe units, at a third of the cost of QR. That
    /// only proposes a rank: `None` unless a pass over the data shows the other columns dependent.
    /// Where the rank is likely short all the same, it leaves the first pivots in `lead`.
    pub fn by_gram(
        cx: Context<'_>,
        system: &System<'_, T>,
        kept: Option<Mat<T>>,
        lead: &mut Vec<usize>,
        rcond: f64,
    ) -> Result<Option<Self>> {
        let a = &system.a;
        if !a.units.scale.is_empty() {
            return Ok(None);
        }
        if system.is_wide() {
            let columns = Scaled::new("X", system.x).measured(cx)?;
            if !is_evenly_scaled(&columns) {
                return Self::by_evened_gram(cx, system, &columns, kept, rcond);
            }
        }
        Self::of_gram(cx, a, kept, lead, system.most_condition(rcond), rcond)
    }

    /// For a wide `X` whose `columns` differ in size. Scaling those changes no dependence among its
    /// rows, so it is split with them evened out. The chosen rows must also be sound as they stand,
    /// and all of like size, or the rounding of `M` would let a huge equation into the others.
    fn by_evened_gram(
        cx: Context<'_>,
        system: &System<'_, T>,
        columns: &Scaled<'_, T>,
        kept: Option<Mat<T>>,
        rcond: f64,
    ) -> Result<Option<Self>> {
        let (a, most_condition) = (&system.a, system.most_condition(rcond));
        let suits = system.x.is_dense() && columns.units.scale.is_empty() && is_evenly_scaled(a);
        let Some(whole) = kept.filter(|_| suits) else { return Ok(None) };
        if !matches!(pivoted(cx, whole.try_clone()?, rcond)?, Pivots::Clear { support, .. } if support.len() < a.raw.cols)
        {
            return Ok(None);
        }
        let evening = |&square: &f64| power_of_two(-exponent_of(square.max(f64::MIN_POSITIVE)) / 2);
        let weights = collect(columns.squared_norms.iter().map(evening))?;
        let (mut even, nothing) =
            (Scaled::new("X", a.raw.weighted(&weights)), View::nothing(a.raw.rows));
        let of_even = Some(survey(cx, &mut even, nothing, &mut Scaled::new("y", nothing))?.0);
        if !(even.units.scale.is_empty() && is_evenly_scaled(&even)) {
            return Ok(None);
        }
        let split = Self::of_gram(cx, &even, of_even, &mut Vec::new(), most_condition, rcond)?;
        let Some(split) = split else { return Ok(None) };
        let (support, rank) = (&split.support, split.support.len());
        let chosen = Mat::from_fn(rank, rank, |k, l| match (support[k], support[l]) {
            (i, j) if i <= j => whole[(i, j)],
            (i, j) => whole[(j, i)].conj(),
        })?;
        let Some(r) = cholesky(cx, chosen, MOST_GRAM_CONDITION.powi(-2))? else { return Ok(None) };
        let norms: Vec<f64> = support.iter().map(|&j| a.squared_norms[j].sqrt()).collect();
        let triangle = Triangle::new(cx, r, &norms, true)?;
        let is_sound = triangle.quality.condition <= MOST_GRAM_CONDITION.min(most_condition);
        let leftover = split.leftover / weights.iter().copied().fold(f64::INFINITY, f64::min);
        Ok(is_sound.then_some(Self { triangle, norms, leftover, ..split }))
    }

    fn of_gram(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        kept: Option<Mat<T>>,
        lead: &mut Vec<usize>,
        most_condition: f64,
        rcond: f64,
    ) -> Result<Option<Self>> {
        let n = a.raw.cols;
        let gram = kept.map_or_else(|| gram(cx, &[a.view()]), Ok)?;
        let mut pass_on = |first: Vec<usize>| {
            if (first.len() >= LEAST_LEAD || skips_qr(a, &first)) && is_evenly_scaled(a) {
                *lead = first;
            }
            None
        };
        let (support, z) = match pivoted(cx, gram, rcond)? {
            Pivots::Clear { support, z } if (1..n).contains(&support.len()) => (support, z),
            Pivots::Falling(first) => return Ok(pass_on(first)),
            _ => return Ok(None),
        };
        let rank = support.len();
        let r = Mat::from_fn(
            rank,
            rank,
            |i, l| if i <= l { z[(support[l], i)].conj() } else { T::ZERO },
        )?;
        let norms: Vec<f64> = support.iter().map(|&j| a.squared_norms[j].sqrt()).collect();
        let triangle = Triangle::new(cx, r, &norms, true)?;
        if triangle.quality.condition > MOST_GRAM_CONDITION.min(most_condition) {
            return Ok(None);
        }
        let others = others_than(&support, n)?;
        let mut c = Mat::from_fn(rank, n - rank, |l, k| z[(others[k], l)].conj())?;
        drop(z);
        solve(cx, triangle.r(), Inverse::Plain, c.view_mut())?;
        let split = Self {
            support,
            triangle,
            norms,
            interpolation_matrix: None,
            columns: None,
            fit: None,
            leftover: f64::INFINITY,
            is_truncated: false,
        };
        let chosen = [a.view().pick(&split.support)];
        let mut found =
            split.refiner(&chosen, false).least_squares(cx, a.view().pick(&others), c)?;
        let mut interpolation_matrix = Mat::zeros(rank, n)?;
        split.support.iter().enumerate().for_each(|(l, &j)| interpolation_matrix[(l, j)] = T::ONE);
        let test = RankTest::new(Rounding::exactly(rcond), a, None)?;
        let (mut all_depend, mut some_nearly_does) = (found.converged, false);
        for (k, &j) in others.iter().enumerate() {
            found.rss[k] += split.leave_out_small(a.squared_norms[j].sqrt(), found.w.col_mut(k));
            let borrowed = test.borrowed(&split.support, found.w.col(k));
            all_depend &= !test.is_independent(j, found.rss[k], borrowed);
            some_nearly_does |= !test.is_independent(j, NEARLY * found.rss[k], borrowed);
            interpolation_matrix.col_mut(j).copy_from_slice(found.w.col(k));
        }
        if !all_depend {
            return Ok(if some_nearly_does { pass_on(split.support) } else { None });
        }
        // The rounding of a column with a large offset can outweigh whole other columns. Only a
        // pursuit keeps it out of the coefficients on those.
        if test.has_truncated() && !a.raw.offsets.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self {
            is_truncated: test.has_truncated(),
            interpolation_matrix: Some(interpolation_matrix),
            leftover: found.rss.iter().sum::<f64>().sqrt(),
            ..split
        }))
    }

    /// The rounding of a large column must not become a coefficient of a far smaller one. So this refits
    /// its combination `c` on the pivots before the first of those, and returns what that adds to its rss.
    fn leave_out_small(&self, norm: f64, c: &mut [T]) -> f64 {
        let Some(first) = self.norms.iter().position(|&pivot| MOST_SPREAD * pivot < norm) else {
            return 0.0;
        };
        let (r, mut image) = (self.r(), vec![T::ZERO; c.len()]);
        for (l, c) in c.iter_mut().enumerate().skip(first) {
            axpy(&mut image[..=l], std::mem::replace(c, T::ZERO), &column(r, l)[..=l]);
        }
        back_solve(|l| column(r, l), &mut image[..first]);
        axpy(&mut c[..first], T::ONE, &image[..first]);
        squared_norm(&image[first..])
    }
}
