//! All columns in a few rows, which are enough to judge every move from some supports.
//!
//! Let `Q` be an orthonormal basis of the constant, `y` and the columns of those supports. Of any other
//! column `x`, a fit that has it beside some of these depends only on `Q* x` and on the norm of what `Q`
//! leaves. So those numbers stand in for `x`. A group needs the triangle of what is left of its columns.

use std::collections::BTreeSet;
use std::ops::Range;

use super::with_groups;
use crate::base::{Context, EPS, Result, Scalar, grain, pieces};
use crate::input::{View, correlate};
use crate::kernels::{Mat, collect, collect_all, zeros};
use crate::linalg::{cholesky, compress, extend, orthogonalize};
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::goal::Goal;
use crate::pursuit::lazy::remaining;
use crate::pursuit::plan::Plan;
use crate::select::leaders::{Leader, Wanted, leaders};
use crate::select::space::Space;
use crate::select::survey::Surveyed;

/// Below this share of its last measured value, a downdated squared norm is measured again.
const REMEASURE_BELOW: f64 = 1e-5;
/// A pass has no more vectors than give so many products.
const PRODUCTS_A_PASS: usize = 1 << 23;
/// So many columns or groups are judged at a time, beside those of the supports.
const BLOCK: usize = 2048;

pub(super) struct Sketch<T> {
    basis: Mat<T>,
    /// The products of the dictionary with the basis, pass by pass.
    products: Vec<Mat<T>>,
    /// The columns that lie in the span of the basis.
    spanned: BTreeSet<usize>,
    /// The squared norm of what the basis leaves of each column, and its value when last measured.
    left: Vec<[f64; 2]>,
}

impl<T: Scalar> Sketch<T> {
    pub fn new() -> Self {
        let basis = Mat::from_vec(Vec::new(), 0, 0);
        Self { basis, products: Vec::new(), spanned: BTreeSet::new(), left: Vec::new() }
    }

    /// The best moves from each of the `supports`, among all columns.
    pub fn leaders(
        &mut self,
        cx: Context<'_>,
        data: &Surveyed<'_, T>,
        goal: &Goal<'_, T>,
        supports: &[Vec<usize>],
        wanted: Wanted,
    ) -> Result<Vec<Vec<Leader>>> {
        let (dictionary, plan) = (data.dictionary(), goal.plan);
        let inner = with_groups(plan, &[plan.included.concat(), supports.concat()].concat());
        self.span(cx, dictionary, goal, &inner)?;
        let y = correlate(cx, View::of(self.basis.view()), goal.y)?;
        let inner_groups: Vec<_> =
            plan.groups.iter().filter(|group| inner.contains(&group[0])).cloned().collect();
        let of_block = |cx: Context<'_>, units: Range<usize>| {
            let mut groups = plan.groups.get(units.clone()).unwrap_or(&[]).to_vec();
            groups.retain(|group| !inner.contains(&group[0]));
            let mut columns: Vec<usize> = match plan.options.groups {
                Some(_) => groups.concat(),
                None => {
                    units.filter(|j| plan.starting[*j].is_finite() && !inner.contains(j)).collect()
                }
            };
            columns.extend(inner.iter().copied().chain(plan.constant));
            columns.sort_unstable();
            let rows = self.rows(cx, dictionary, &columns, &groups, y.data())?;
            groups.extend_from_slice(&inner_groups);
            let plan = plan.restricted(&columns, &groups);
            let goal = Goal { plan: &plan, ..*goal };
            let local = |support: &Vec<usize>| {
                support.iter().filter_map(|j| columns.binary_search(j).ok()).collect()
            };
            let supports: Vec<Vec<usize>> = supports.iter().map(local).collect();
            let cx = cx.sequential();
            let found = leaders(cx, &Space::new(cx, rows, &goal)?, &supports, wanted)?;
            let global =
                |leader: Leader| leader.renumbered(|own| own.iter().map(|&k| columns[k]).collect());
            Ok(found
                .into_iter()
                .map(|own| own.into_iter().map(global).collect())
                .collect::<Vec<Vec<_>>>())
        };
        let units =
            if plan.options.groups.is_some() { plan.groups.len() } else { dictionary.x.cols };
        cx.reduce(0..units, grain(BLOCK, 256), &of_block, &|_, first, second| {
            Ok(first
                .into_iter()
                .zip(second)
                .map(|(a, b)| wanted.best_of([a, b].concat()))
                .collect())
        })
    }

    /// Extends the basis to `columns`, and makes the passes for its new vectors.
    fn span(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        goal: &Goal<'_, T>,
        columns: &BTreeSet<usize>,
    ) -> Result<()> {
        const ROUNDING: f64 = 4.0 * EPS;
        let (plan, known) = (goal.plan, self.basis.cols());
        if self.left.is_empty() {
            self.left = collect(plan.starting.iter().map(|&square| [square; 2]))?;
            // An estimated norm has no digits to lose: its column is measured once it overlaps the basis.
            for ([_, measured], excess) in self.left.iter_mut().zip(plan.excess) {
                *measured = measured.max(1.5 * excess / REMEASURE_BELOW);
            }
            self.basis = Mat::zeros(dictionary.x.rows, 0)?;
            for first in [dictionary.constant, goal.y] {
                extend(cx, &mut self.basis, first.to_mat(cx)?.view(), ROUNDING)?;
            }
            self.spanned.extend(plan.constant);
        }
        let new: Vec<usize> = columns.difference(&self.spanned).copied().collect();
        for some in new.chunks(32) {
            extend(cx, &mut self.basis, dictionary.x.pick(some).to_mat(cx)?.view(), ROUNDING)?;
        }
        self.spanned.extend(new);
        self.spanned.iter().for_each(|&j| self.left[j] = [0.0; 2]);
        for vectors in pieces(known..self.basis.cols(), PRODUCTS_A_PASS / dictionary.len()) {
            let products =
                dictionary.correlate(cx, View::of(self.basis.view()).subcols(vectors))?;
            for l in 0..products.cols() {
                let pairs = self.left.iter_mut().zip(products.col(l));
                pairs.for_each(|(left, product)| {
                    left[0] = (left[0] - product.abs_squared()).max(0.0)
                });
            }
            self.products.push(products);
        }
        let has_fallen = |j: usize, [left, measured]: [f64; 2]| {
            left < REMEASURE_BELOW * measured
                && plan.rank_test.may_be_independent(j, 64.0 * measured, 0.0)
        };
        for some in pieces(0..dictionary.x.cols, 1 << 16) {
            let fallen = collect_all(some.filter(|&j| has_fallen(j, self.left[j])))?;
            let measured = match self.basis.cols() < self.basis.rows() {
                true => remaining(cx, dictionary.x, &self.basis, &fallen)?,
                false => zeros(fallen.len())?,
            };
            fallen.into_iter().zip(measured).for_each(|(j, square)| self.left[j] = [square; 2]);
        }
        Ok(())
    }

    /// The rows for a `Space` of `columns`, which rise. `groups` are those that the basis need not span.
    fn rows(
        &self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        columns: &[usize],
        groups: &[Vec<usize>],
        y: &[T],
    ) -> Result<Mat<T>> {
        let (rank, widest) = (self.basis.cols(), groups.iter().map(Vec::len).max().unwrap_or(1));
        let mut rows = Mat::zeros(columns.len() + 1, rank + widest)?;
        for (l, products) in self.each_vector().enumerate() {
            let entries = columns.iter().map(|&j| products[j].conj()).chain([y[l]]);
            rows.col_mut(l).iter_mut().zip(entries).for_each(|(to, entry)| *to = entry);
        }
        for (to, left) in
            rows.col_mut(rank).iter_mut().zip(columns.iter().map(|&j| self.left[j][0]))
        {
            *to = T::real(if left.is_finite() { left.sqrt() } else { 0.0 });
        }
        for group in
            groups.iter().filter(|group| group.len() > 1 && !self.spanned.contains(&group[0]))
        {
            let triangle = self.triangle(cx, dictionary.x.pick(group), group)?;
            for (k, j) in group.iter().enumerate() {
                let at = columns.partition_point(|other| other < j);
                (0..=k).for_each(|l| rows[(at, rank + l)] = triangle[(l, k)]);
            }
        }
        Ok(rows)
    }

    fn each_vector(&self) -> impl Iterator<Item = &[T]> {
        self.products.iter().flat_map(|pass| (0..pass.cols()).map(|l| pass.col(l)))
    }

    /// That of what the basis leaves of `x`, the columns of a `group`. Inner products cost only the entries
    /// of sparse columns, and serve unless they cancel.
    fn triangle(&self, cx: Context<'_>, x: View<'_, T>, group: &[usize]) -> Result<Mat<T>> {
        let mut gram = correlate(cx, x.data(), x.data())?;
        x.penalties().for_each(|(_, k, root)| gram[(k, k)] += T::real(root * root));
        let floors: Vec<f64> = (0..x.cols).map(|k| REMEASURE_BELOW * gram[(k, k)].re()).collect();
        for products in self.each_vector() {
            for (k, &j) in group.iter().enumerate() {
                (0..=k).for_each(|l| gram[(l, k)] -= products[group[l]] * products[j].conj());
            }
        }
        let is_clear = |r: &Mat<T>| (0..x.cols).all(|k| r[(k, k)].abs_squared() > floors[k]);
        if let Some(triangle) = cholesky(cx, gram, REMEASURE_BELOW)?.filter(is_clear) {
            return Ok(triangle);
        }
        let mut left = x.to_mat(cx)?;
        orthogonalize(cx, self.basis.view(), left.view_mut(), &mut [])?;
        compress(cx, &[View::of(left.view())], x.cols)
    }
}

impl<'a, T: Scalar> Plan<'a, T> {
    /// As much as a `Space` needs, for some `columns` that rise and are counted from zero again. They have
    /// the included columns and the constant among them, and are made of the `groups`, if there are any.
    fn restricted(&self, columns: &[usize], groups: &[Vec<usize>]) -> Self {
        let place = |j: usize| columns.partition_point(|&other| other < j);
        let placed = |lists: &[Vec<usize>]| {
            lists.iter().map(|list| list.iter().map(|&j| place(j)).collect()).collect()
        };
        Self {
            constant: self.constant.map(place),
            starting: columns.iter().map(|&j| self.starting[j]).collect(),
            inverse_squares: columns.iter().map(|&j| self.inverse_squares[j]).collect(),
            excess: &[],
            rank_test: self.rank_test.of_columns(columns),
            included: placed(&self.included),
            groups: placed(groups),
            ..*self
        }
    }
}
