//! The meat of each robust covariance. A row's *score* is its row of the basis times its residual.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};

use super::Inference;
use super::scores::{Scores, WHOLLY_FITTED, leverage, scale_rows};
use crate::base::{Context, Error, Result, grain, pieces};
use crate::effects::levels::Levels;
use crate::input::{View, Weights};
use crate::kernels::{Mat, Scratch, column, column_mut, plain, product, scale_by_power, zeros};
use crate::linalg::{cholesky, gram, mirror};

/// How standard errors are estimated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Errors {
    /// For noise that is independent, and whose variance is the same in every row of weight 1.
    #[default]
    Classical,
    /// White's (1980), for unequal variances.
    Hc0,
    /// The same times the rows over the degrees of freedom.
    Hc1,
    /// With each squared residual over one minus its leverage.
    Hc2,
    /// With it over the square of that (MacKinnon and White, 1985).
    Hc3,
    /// Newey and West's (1987), for noise that is correlated over so many rows: by Bartlett's weights,
    /// and with no further factor.
    Hac {
        /// The furthest two rows whose product counts.
        lags: usize,
    },
}

impl Inference {
    /// What some rows add to the meat of `Hc0` to `Hc3`, and how many of them `Hc2` or `Hc3` has
    /// passed over for a leverage of 1.
    pub fn heteroskedastic(
        &self,
        cx: Context<'_>,
        data: [View<'_, f64>; 2],
        weights: &Weights,
        kind: Errors,
    ) -> Result<(Mat<f64>, usize)> {
        let (scores, k) = (Scores::new(cx, self, data, weights)?, self.root.cols());
        let inflation = if kind == Errors::Hc1 { self.rows as f64 / self.dof as f64 } else { 1.0 };
        let unit = scores.standardising * inflation.sqrt();
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let (mut meat, mut passed_over) = (Mat::zeros(k, k)?, 0);
            let [mut room, mut hat]: [Scratch; 2] = Default::default();
            scores.visit(cx, rows, |rows, design, residuals| {
                let mut basis = scores.basis(cx, design, &mut room)?;
                residuals.iter_mut().for_each(|residual| *residual *= unit);
                if matches!(kind, Errors::Hc2 | Errors::Hc3) {
                    let hat = hat.take(rows.len())?;
                    leverage(basis.rb(), hat);
                    for (residual, left) in residuals.iter_mut().zip(hat.iter().map(|h| 1.0 - h)) {
                        let divisor = if kind == Errors::Hc2 { left.sqrt() } else { left };
                        *residual = if left > WHOLLY_FITTED { *residual / divisor } else { 0.0 };
                        passed_over += usize::from(left <= WHOLLY_FITTED);
                    }
                }
                scale_rows(basis.rb_mut(), residuals);
                meat.add(&gram(cx, &[View::of(basis.rb())])?);
                Ok(())
            })?;
            Ok((meat, passed_over))
        };
        let (mut meat, passed_over) =
            cx.reduce(0..scores.rows(), scores.tasks(), &of_rows, &|_, mut a, b| {
                a.0.add(&b.0);
                Ok((a.0, a.1 + b.1))
            })?;
        mirror(cx, &mut meat).map(|()| (meat, passed_over))
    }

    /// Two rows that are `l` apart share `lags + 1 - l` windows of `lags + 1` rows. So Bartlett's sum
    /// is that of the squares of the windows' sums, whatever `lags` is. Unused rows leave no gap.
    pub fn autocorrelated(
        &self,
        cx: Context<'_>,
        data: [View<'_, f64>; 2],
        weights: &Weights,
        lags: usize,
    ) -> Result<Mat<f64>> {
        if lags >= self.rows {
            let reason =
                format!("must be less than the {} rows that are used, not {lags}", self.rows);
            return Err(Error::option("lags", reason));
        }
        let (scores, m) = (Scores::new(cx, self, data, weights)?, data[0].rows);
        let unit = scores.standardising / ((lags + 1) as f64).sqrt();
        let mut all = Mat::zeros(m + lags, self.root.cols())?;
        let rows = (0..m, all.view_mut().subrows_mut(0, m));
        cx.for_each(rows, scores.tasks(), &|cx, (some, mut out)| {
            let mut room = Scratch::default();
            scores.visit(cx, some.clone(), |rows, design, residuals| {
                let mut basis = scores.basis(cx, design, &mut room)?;
                residuals.iter_mut().for_each(|residual| *residual *= unit);
                scale_rows(basis.rb_mut(), residuals);
                out.rb_mut().subrows_mut(rows.start - some.start, rows.len()).copy_from(basis);
                Ok(())
            })
        })?;
        let is_used = |i: &usize| weights.roots.get(*i) != Some(&0.0);
        cx.for_each(all.view_mut().transpose_mut(), grain(1, 8 * m), &|_, mut columns| {
            for k in 0..columns.nrows() {
                let sums = column_mut(columns.rb_mut().transpose_mut(), k);
                // The scores add up to zero, so their running sums stay small.
                let (mut used, mut total) = (0, 0.0);
                for i in (0..m).filter(is_used) {
                    total += sums[i];
                    (sums[used], used) = (total, used + 1);
                }
                sums[used..].fill(total);
                (lags + 1..sums.len()).rev().for_each(|i| sums[i] -= sums[i - lags - 1]);
            }
            Ok(())
        })?;
        let mut meat = gram(cx, &[View::of(all.view())])?;
        mirror(cx, &mut meat).map(|()| meat)
    }

    /// For each of `count` cells, the sum over its rows of the design matrix times the residual.
    pub fn cell_sums(
        &self,
        cx: Context<'_>,
        data: [View<'_, f64>; 2],
        weights: &Weights,
        cells: &[u32],
        count: usize,
    ) -> Result<Mat<f64>> {
        let (scores, width) = (Scores::new(cx, self, data, weights)?, self.root.rows());
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let mut sums = Mat::zeros(count, width)?;
            scores.visit(cx, rows, |rows, design, residuals| {
                residuals.iter_mut().for_each(|residual| *residual *= scores.standardising);
                for j in 0..width {
                    let (sums, terms) =
                        (sums.col_mut(j), column(design, j).iter().zip(&*residuals));
                    let terms = cells[rows.clone()].iter().zip(terms);
                    terms.for_each(|(&cell, (entry, e))| sums[cell as usize] += entry * e);
                }
                Ok(())
            })?;
            Ok(sums)
        };
        let tasks =
            grain((16 * count).min(scores.rows() / 2 + 8).max(2 * count).max(1 << 15), 8 * width);
        let mut sums = cx.reduce(0..scores.rows(), tasks, &of_rows, &|_, mut a: Mat<f64>, b| {
            a.add(&b);
            Ok(a)
        })?;
        scale_by_power(sums.data_mut(), weights.exponent);
        Ok(sums)
    }

    /// Takes the meat of clusters from the `sums` of the cells, and the cluster of each cell in one or
    /// two `ways` (Cameron, Gelbach and Miller, 2011). `fitted` is the K of the factor for small samples.
    /// Returns whether the covariance is positive semidefinite.
    pub fn cluster(
        &mut self,
        cx: Context<'_>,
        sums: &Mat<f64>,
        ways: &[Levels<'_>],
        fitted: usize,
    ) -> Result<bool> {
        /// Of the trace.
        const ROUNDING: f64 = 1e-10;
        let clusters = ways.iter().map(Levels::count).min().unwrap_or(0);
        if clusters < 2 {
            let reason =
                "has only one cluster among the rows that are used, and needs at least two";
            return Err(Error::option("cluster", reason));
        }
        let (mut meat, k) = (self.squares(cx, sums)?, self.root.cols());
        let mut is_positive = true;
        if ways.len() > 1 {
            let size: f64 = (0..k).map(|l| meat[(l, l)]).sum();
            meat.data_mut().iter_mut().for_each(|entry| *entry = -*entry);
            for way in ways {
                let mut own = Mat::zeros(way.count(), sums.cols())?;
                for j in 0..sums.cols() {
                    cx.check()?;
                    let (own, terms) = (own.col_mut(j), way.codes.iter().zip(sums.col(j)));
                    terms.for_each(|(&cluster, term)| own[cluster as usize] += term);
                }
                meat.add(&self.squares(cx, &own)?);
            }
            let mut shifted = meat.try_clone()?;
            (0..k).for_each(|l| shifted[(l, l)] += ROUNDING * size);
            is_positive = size == 0.0 || cholesky(cx, shifted, 0.0)?.is_some();
        }
        let [g, n, fitted] = [clusters, self.rows, fitted].map(|count| count as f64);
        let factor = g / (g - 1.0) * (n - 1.0) / (n - fitted);
        meat.data_mut().iter_mut().for_each(|entry| *entry *= factor);
        mirror(cx, &mut meat)?;
        (self.meat, self.test_dof) = (Some(meat), clusters - 1);
        Ok(is_positive)
    }

    /// The upper triangle of `F* S* S F`, for the `sums` S.
    fn squares(&self, cx: Context<'_>, sums: &Mat<f64>) -> Result<Mat<f64>> {
        let (width, k) = (self.root.rows(), self.root.cols());
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let scores = product(cx, plain(sums.block(rows, 0..width)), plain(self.root.view()))?;
            gram(cx, &[View::of(scores.view())])
        };
        cx.reduce(0..sums.rows(), grain(k.max(2048), k * k), &of_rows, &|_, mut a, b| {
            a.add(&b);
            Ok(a)
        })
    }

    /// The same from the rows themselves. `ways` has the clusters of those that are not `unused`.
    pub fn cluster_rows(
        &mut self,
        cx: Context<'_>,
        data: [View<'_, f64>; 2],
        weights: &Weights,
        ways: &[Levels<'_>],
        fitted: usize,
    ) -> Result<bool> {
        let (crossed, spread, mut of_cells): (Vec<u32>, Vec<u32>, Vec<_>);
        let mut cells = &ways[0].codes[..];
        of_cells = Vec::new();
        if let [first, second] = ways {
            let parents;
            (crossed, parents) = first.crossed(cx, second)?;
            cells = &crossed;
            for codes in parents {
                of_cells.push(Levels::numbered(cx, codes.into())?);
            }
        } else {
            let own = crate::kernels::collect(0..ways[0].count() as u32)?;
            of_cells.push(Levels::numbered(cx, own.into())?);
        }
        if cells.len() < data[0].rows {
            spread = with_unused(cx, cells, &weights.roots)?;
            cells = &spread;
        }
        let sums = self.cell_sums(cx, data, weights, cells, of_cells[0].codes.len())?;
        self.cluster(cx, &sums, &of_cells, fitted)
    }
}

/// The `cells` of the used rows among all. The others add zeros to the first cell.
fn with_unused(cx: Context<'_>, cells: &[u32], roots: &[f64]) -> Result<Vec<u32>> {
    let (mut all, mut cells) = (zeros::<u32>(roots.len())?, cells.iter());
    for rows in pieces(0..roots.len(), 1 << 20) {
        cx.check()?;
        rows.filter(|&i| roots[i] != 0.0).zip(&mut cells).for_each(|(i, &cell)| all[i] = cell);
    }
    Ok(all)
}
