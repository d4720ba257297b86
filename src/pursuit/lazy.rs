//! Co-projection without a working copy, for matrices that are large and wide, sparse or remote.
//!
//! The basis and the residual are explicit. A pass per step gives fresh correlations and downdates
//! the norms, and a column whose norm has fallen far is co-projected to measure it again.
//! Matching pursuit runs here too: it is the same, except that its basis does not grow.

use super::basis::Basis;
use super::dictionary::Dictionary;
use super::path::{Entry, Path};
use super::plan::Plan;
use super::{Candidates, Outcome, Projector};
use crate::base::{Context, Result, Scalar, pieces};
use crate::input::View;
use crate::kernels::{Mat, collect_all, copied, reserve, squared_norm, zeros};
use crate::linalg::{Inverse, RankTest, orthogonalize, solve};

/// Below this share of its last measured value, a downdated squared norm has lost four digits.
const REMEASURE_BELOW: f64 = 1e-4;

pub(crate) struct Lazy<'a, T> {
    dictionary: Dictionary<'a, T>,
    rank_test: &'a RankTest,
    basis: Basis<T>,
    remaining: Vec<f64>,
    measured: Vec<f64>,
    /// `None` once the residual has changed.
    correlations: Option<Mat<T>>,
    /// How many basis vectors have been taken out of `remaining`.
    applied: usize,
}

impl<'a, T: Scalar> Lazy<'a, T> {
    pub fn new(plan: &'a Plan<'_, T>, dictionary: Dictionary<'a, T>, y: Mat<T>) -> Result<Self> {
        Ok(Self {
            dictionary,
            rank_test: &plan.rank_test,
            basis: Basis::new(y)?,
            remaining: copied(&plan.starting)?,
            measured: copied(&plan.starting)?,
            correlations: None,
            applied: 0,
        })
    }

    fn make_pass(&mut self, cx: Context<'_>) -> Result<Mat<T>> {
        let (rank, p) = (self.basis.rank(), self.basis.residuals.cols());
        // The newest basis vector shares the pass of the residuals.
        let shared = rank.saturating_sub(1).max(self.applied);
        for cols in pieces(self.applied..shared, 64) {
            let products =
                self.dictionary.correlate(cx, View::of(self.basis.vectors.view()).subcols(cols))?;
            self.downdate(&products, 0);
        }
        let mut vectors = self.basis.orthogonal_residuals(cx)?;
        (shared..rank).try_for_each(|l| vectors.push_col(self.basis.vectors.col(l)))?;
        let mut products = self.dictionary.correlate(cx, View::of(vectors.view()))?;
        self.downdate(&products, p);
        products.truncate(products.rows(), p);
        self.applied = rank;

        let has_fallen = |&j: &usize| {
            self.remaining[j] < REMEASURE_BELOW * self.measured[j] && self.remaining[j].is_finite()
        };
        let fallen = collect_all((0..self.dictionary.x.cols).filter(has_fallen))?;
        for (&j, squared_norm) in
            fallen.iter().zip(remaining(cx, self.dictionary.x, &self.basis.vectors, &fallen)?)
        {
            (self.remaining[j], self.measured[j]) = (squared_norm, squared_norm);
        }
        self.retire_failing(|_| 0.0);
        Ok(products)
    }

    fn retire_failing(&mut self, borrowed: impl Fn(usize) -> f64) {
        for (j, remaining) in self.remaining.iter_mut().enumerate() {
            if !self.rank_test.is_independent(j, *remaining, borrowed(j)) {
                *remaining = f64::INFINITY;
            }
        }
    }

    fn downdate(&mut self, products: &Mat<T>, first: usize) {
        for l in first..products.cols() {
            self.remaining
                .iter_mut()
                .zip(products.col(l))
                .for_each(|(remaining, z)| *remaining -= z.abs_squared());
        }
    }
}

/// The squared norms of `columns` after co-projection off an orthonormal `basis`.
pub(crate) fn remaining<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    basis: &Mat<T>,
    columns: &[usize],
) -> Result<Vec<f64>> {
    if let Some(workers) = x.lazy().and_then(|x| x.workers).filter(|_| !columns.is_empty()) {
        return workers.remaining(basis, columns);
    }
    let mut squared_norms = Vec::new();
    reserve(&mut squared_norms, columns.len())?;
    for batch in columns.chunks(((1 << 20) / x.rows.max(1)).clamp(8, 256)) {
        let mut rest = x.pick(batch).to_mat(cx)?;
        orthogonalize(cx, basis.view(), rest.view_mut(), &mut [])?;
        squared_norms.extend((0..batch.len()).map(|j| squared_norm(rest.col(j))));
    }
    Ok(squared_norms)
}

impl<T: Scalar> Projector<T> for Lazy<'_, T> {
    fn candidates(&mut self, cx: Context<'_>, _: &Path<T>) -> Outcome<Candidates<'_, T>> {
        let correlations = self.correlations.take().map_or_else(|| self.make_pass(cx), Ok)?;
        Ok(Candidates {
            energies: None,
            remaining: &self.remaining,
            correlations: self.correlations.insert(correlations),
            runs: None,
        })
    }

    fn examine(&mut self, cx: Context<'_>, _: &Path<T>, entry: &mut Entry<T>) -> Outcome<()> {
        let mut direction = self.dictionary.columns(cx, &[entry.column])?;
        entry.above = zeros(self.basis.rank())?;
        orthogonalize(cx, self.basis.vectors.view(), direction.view_mut(), &mut entry.above)?;
        Ok(self.basis.examine(direction.into_vec(), entry)?)
    }

    fn co_project(&mut self, _: Context<'_>, path: &mut Path<T>) -> Outcome<()> {
        self.correlations = None;
        if self.basis.accept(path)? {
            self.retire(path.support[path.len() - 1]);
        }
        Ok(())
    }

    fn retire(&mut self, column: usize) {
        self.remaining[column] = f64::INFINITY;
    }

    /// The coefficients of the columns on the path are their products with its dual basis.
    fn retire_dependent(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        self.candidates(cx, path)?;
        let mut duals = Mat::adjoint_of(self.basis.vectors.view())?;
        solve(cx, path.triangle()?.view(), Inverse::Plain, duals.view_mut())?;
        let slack = |l: usize| self.rank_test.slack(path.support[l]).sqrt();
        let duals =
            Mat::from_fn(duals.cols(), duals.rows(), |i, l| duals[(l, i)].conj().times(slack(l)))?;
        let mut borrowed = zeros::<f64>(self.remaining.len())?;
        for cols in pieces(0..duals.cols(), 64) {
            let products = self.dictionary.correlate(cx, View::of(duals.view()).subcols(cols))?;
            for l in 0..products.cols() {
                borrowed
                    .iter_mut()
                    .zip(products.col(l))
                    .for_each(|(sum, c)| *sum += c.abs_squared());
            }
        }
        self.retire_failing(|j| borrowed[j]);
        Ok(())
    }

    fn remainders(&mut self, cx: Context<'_>, _: &Path<T>, columns: &[usize]) -> Outcome<Mat<T>> {
        Ok(self.basis.remainders(cx, self.dictionary, columns)?)
    }
}
