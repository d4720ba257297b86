//! The columns that would add most to a support, for two numbers a column.
//!
//! Column `x` would lower the residual sum of squares by `|x* r|² / ‖x̃‖²`, and an exchange for it gains no
//! more than that. The numerators take one product with `X*`. The denominators take one for each term, so
//! they are left at the centred norms for as long as the columns seem far from the span of the support.
//! From then on they are downdated, at one product for each term that has entered or left. They then also
//! show the columns nearest to that span, which may gain nothing alone and yet replace several terms together.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::base::{Context, EPS, Result, Scalar, pieces};
use crate::input::{View, correlate};
use crate::kernels::{Mat, collect, prefer_huge_pages, squared_norm, zeros};
use crate::linalg::{extend, orthogonalize};
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::goal::Goal;
use crate::pursuit::lazy::remaining;
use crate::pursuit::plan::Plan;
use crate::select::leaders::Moves;
use crate::select::survey::{Supply, Surveyed};

/// The fewest and the most columns that a pass admits. Between them, those of so many entries.
const ADMITTED: [usize; 2] = [64, 512];
const ENTRIES: usize = 1 << 22;
/// The norms are downdated once a support leaves a member less than this share of its squared norm.
const DOWNDATE_BELOW: f64 = 0.5;
/// Single precision serves for that while every member keeps this share.
const ROUGH_ABOVE: f64 = 1e-2;
/// What is left of a squared norm below this share is rounding.
const LEAST_SHARE: f64 = 256.0 * EPS;
/// Columns that have to be formed for a pass are multiplied with so many vectors at once.
const VECTORS_A_PASS: usize = 4;

#[derive(Default)]
pub(super) struct Screen {
    /// The squared norms of the columns, without their parts along the constant and `taken_out`.
    remaining: Vec<f64>,
    /// `None` until the norms are downdated.
    taken_out: Option<Vec<usize>>,
}

impl Screen {
    /// The columns to admit for `support`, beyond the `members`, which rise.
    pub fn best<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        data: &Surveyed<'_, T>,
        goal: &Goal<'_, T>,
        members: &[usize],
        support: &[usize],
        moves: Moves,
    ) -> Result<Vec<usize>> {
        let (dictionary, plan) = (data.dictionary(), goal.plan);
        let (m, n) = (dictionary.x.rows, dictionary.x.cols);
        let Supply::Passes { of_constant } = &data.supply else {
            unreachable!("a matrix that is not stored has no Gram matrix")
        };
        let centred = |j: usize| {
            let along = of_constant.get(j).map_or(0.0, |sum| sum.abs_squared() / plan.starting[n]);
            plan.starting[j] - along
        };
        // With an estimated norm, a column gets the benefit of the doubt.
        let least_centred = |j: usize| centred(j) - plan.excess.get(j).unwrap_or(&0.0);
        if self.remaining.is_empty() {
            self.remaining = collect((0..n).map(least_centred))?;
        }
        let mut terms = [&plan.included.concat(), support].concat();
        terms.sort_unstable();
        terms.dedup();
        let count = (ENTRIES / m.max(1)).clamp(ADMITTED[0], ADMITTED[1]);
        let energy = |product: T| if moves.allows(product) { product.abs_squared() } else { 0.0 };
        // The survey has the products with `y`, and with the constant.
        let is_first = terms.is_empty() && self.taken_out.is_none();
        if let Some(of_y) = data.correlations.as_ref().filter(|_| is_first) {
            let mean =
                plan.constant.map_or(T::ZERO, |j| of_y[(j, 0)].times(1.0 / plan.starting[j]));
            let product =
                |j: usize| of_y[(j, 0)] - of_constant.get(j).map_or(T::ZERO, |&s| s * mean);
            return Ok(self.top(plan, members, count, |j| energy(product(j))));
        }

        let (basis, mut residual) = (basis_of(cx, dictionary, &[], &terms)?.0, goal.y.to_mat(cx)?);
        orthogonalize(cx, basis.view(), residual.view_mut(), &mut [])?;
        if squared_norm(residual.data()) <= EPS * EPS * goal.squared_norm {
            return Ok(Vec::new());
        }
        let left = members.iter().zip(remaining(cx, dictionary.x, &basis, members)?);
        let shares = left.filter(|&(&j, left)| left > LEAST_SHARE * plan.starting[j]);
        let least = shares.map(|(&j, left)| left / centred(j)).fold(1.0, f64::min);
        // Nearly constant columns are nearly dependent, whether or not the members show it.
        let is_offset = !plan.units.shift.is_empty();
        if least < DOWNDATE_BELOW || is_offset || self.taken_out.is_some() {
            let mut before = self.taken_out.take().unwrap_or_default();
            if 2 * before.iter().filter(|j| !terms.contains(j)).count() > before.len() {
                self.remaining.iter_mut().enumerate().for_each(|(j, own)| *own = least_centred(j));
                before.clear();
            }
            self.downdate(cx, dictionary, &before, &terms, least > ROUGH_ABOVE && !is_offset)?;
            self.taken_out = Some(terms);
        }
        let products = correlate(cx, dictionary.x, View::of(residual.view()))?;
        let mut best = self.top(plan, members, count, |j| energy(products[(j, 0)]));
        if self.taken_out.is_some() && moves == Moves::Exchanges {
            best.extend(self.top(plan, members, count / 2, centred));
        }
        Ok(best)
    }

    /// Gives the norms back what only the terms `before` had taken, and takes what only those `after` do.
    fn downdate<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        before: &[usize],
        after: &[usize],
        may_be_rough: bool,
    ) -> Result<()> {
        let shared: Vec<usize> = before.iter().copied().filter(|j| after.contains(j)).collect();
        let x = dictionary.x;
        let supplied = x.lazy().filter(|matrix| matrix.has_product());
        let mut room = zeros::<T>(if supplied.is_some() { x.cols } else { 0 })?;
        prefer_huge_pages(&mut room);
        for (terms, sign) in [(before, 1.0), (after, -1.0)] {
            let (basis, first) = basis_of(cx, dictionary, &shared, terms)?;
            let mut add = |products: &[T]| {
                let pairs = self.remaining.iter_mut().zip(products);
                pairs.for_each(|(remaining, z)| *remaining += sign * z.abs_squared());
            };
            for some in pieces(first..basis.cols(), VECTORS_A_PASS) {
                let Some(matrix) = supplied else {
                    let products = correlate(cx, x, View::of(basis.view()).subcols(some))?;
                    (0..products.cols()).for_each(|l| add(products.col(l)));
                    continue;
                };
                for l in some {
                    matrix.product(cx, x, basis.col(l), &mut room, may_be_rough)?;
                    add(&room);
                }
            }
        }
        Ok(())
    }

    /// The columns with the largest `numerator` for what remains of them. Among equal ones the first wins.
    fn top<T: Scalar>(
        &self,
        plan: &Plan<'_, T>,
        members: &[usize],
        count: usize,
        numerator: impl Fn(usize) -> f64,
    ) -> Vec<usize> {
        // The bits of positive numbers rise with them, so the top of this heap is the worst that is kept.
        let (mut kept, mut least) = (BinaryHeap::new(), 0.0);
        for (j, (remaining, starting)) in self.remaining.iter().zip(&plan.starting).enumerate() {
            let (numerator, square) = (numerator(j), remaining.max(LEAST_SHARE * starting));
            if numerator > least * square && members.binary_search(&j).is_err() {
                kept.push((Reverse((numerator / square).to_bits()), j));
                if kept.len() > count {
                    least = kept.pop().map_or(least, |(Reverse(bits), _)| f64::from_bits(bits));
                }
            }
        }
        kept.into_iter().map(|(_, j)| j).collect()
    }
}

/// An orthonormal basis of the constant, the `leading` columns and the other `terms`, and how many of
/// its vectors come before those others.
fn basis_of<T: Scalar>(
    cx: Context<'_>,
    dictionary: Dictionary<'_, T>,
    leading: &[usize],
    terms: &[usize],
) -> Result<(Mat<T>, usize)> {
    let (mut basis, mut first) = (Mat::zeros(dictionary.x.rows, 0)?, 0);
    let others: Vec<usize> = terms.iter().copied().filter(|j| !leading.contains(j)).collect();
    for columns in [dictionary.constant, dictionary.x.pick(leading), dictionary.x.pick(&others)] {
        first = basis.cols();
        extend(cx, &mut basis, columns.to_mat(cx)?.view(), 16.0 * EPS)?;
    }
    Ok((basis, first))
}
