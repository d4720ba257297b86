//! The Gram matrix of the co-projected columns, brought up to date a panel of steps at a time.
//!
//! Step `l` of a long pursuit would otherwise read all `l` columns of `Z`, and solve with a triangle
//! of that size for the rank test. Here both become matrix products, as in a blocked factorisation.

use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::path::Path;
use crate::base::{Context, Result, Scalar, grain};
use crate::factor::{Inverse, back_solve, packed_column, solve, subtract_gram};
use crate::kernels::{
    Mat, as_column, as_column_mut, claim_pages, collect, column_mut, gemm, plain,
    prefer_huge_pages, zeros,
};

const PANEL: usize = 64;
/// From so many steps on, this is quicker than taking them one by one.
const LONG_PURSUIT: usize = 384;

pub(crate) struct Blocked<T> {
    /// The columns that were still in the running at the last update, and the place of each in that.
    live: Vec<usize>,
    places: Vec<usize>,
    /// How many steps that update covers.
    applied: usize,
    /// The upper triangle of their Gram matrix, and their coefficients on the columns of those steps.
    gram: Mat<T>,
    coefficients: Mat<T>,
    /// The same coefficients, of the columns chosen since.
    of_panel: Mat<T>,
}

impl<T: Scalar> Blocked<T> {
    /// Whether so many `steps` among `n` columns are enough.
    pub fn pays(steps: usize, n: usize) -> bool {
        steps >= LONG_PURSUIT.max(n / 4)
    }

    pub fn new(cx: Context<'_>, all: &Mat<T>, most_steps: usize) -> Result<Self> {
        let (n, live) = (all.cols(), collect(0..all.cols())?);
        let mut gram = Mat::zeros(n, n)?;
        let (mut coefficients, of_panel) = (Mat::zeros(most_steps.min(n), n)?, Mat::zeros(0, 0)?);
        prefer_huge_pages(gram.data_mut());
        claim_pages(coefficients.data_mut());
        let copy = |_: Context<'_>, (some, mut out): (Range<usize>, MatMut<'_, T>)| {
            for (k, j) in some.enumerate() {
                column_mut(out.rb_mut().transpose_mut(), k)[..=j]
                    .copy_from_slice(&all.col(j)[..=j]);
            }
            Ok(())
        };
        cx.for_each((0..n, gram.view_mut().transpose_mut()), grain(256, 8 * n), &copy)?;
        Ok(Self { places: live.clone(), live, applied: 0, gram, coefficients, of_panel })
    }

    /// The products of the column of step `z.ncols()`, and how many basis vectors are out of them.
    pub fn take(
        &mut self,
        cx: Context<'_>,
        path: &Path<T>,
        z: MatRef<'_, T>,
        remaining: &[f64],
    ) -> Result<(Vec<T>, usize)> {
        if z.ncols() == self.applied + PANEL {
            self.update(cx, path, z, remaining)?;
        }
        let (at, mut products) = (self.places[path.support[z.ncols()]], zeros(z.nrows())?);
        for (k, &j) in self.live.iter().enumerate() {
            products[j] = if k <= at { self.gram[(k, at)] } else { self.gram[(at, k)].conj() };
        }
        self.of_panel.push_col(&self.coefficients.col(at)[..self.applied])?;
        Ok((products, self.applied))
    }

    /// The coefficients of a `column` on the whole path, with whose basis it has the products `above`.
    pub fn combination(
        &self,
        cx: Context<'_>,
        path: &Path<T>,
        column: usize,
        above: &[T],
        c: &mut Vec<T>,
    ) -> Result<()> {
        c.extend_from_slice(&self.coefficients.col(self.places[column])[..self.applied]);
        c.extend_from_slice(&above[self.applied..]);
        let (early, late) = c.split_at_mut(self.applied);
        back_solve(|l| &packed_column(&path.factor, self.applied + l)[self.applied..], late);
        gemm(cx, as_column_mut(early), -1.0, plain(self.of_panel.view()), plain(as_column(late)))
    }

    fn update(
        &mut self,
        cx: Context<'_>,
        path: &Path<T>,
        z: MatRef<'_, T>,
        remaining: &[f64],
    ) -> Result<()> {
        for k in (0..self.live.len()).rev() {
            if remaining[self.live[k]].is_infinite() {
                self.remove(k);
            }
        }
        let (first, count) = (self.applied, self.live.len());
        let mut panel = Mat::from_fn(PANEL, count, |l, k| z[(self.live[k], first + l)].conj())?;
        subtract_gram(cx, self.gram.view_mut().submatrix_mut(0, 0, count, count), panel.view())?;
        let entry =
            |i, l| if i <= l { packed_column(&path.factor, first + l)[first + i] } else { T::ZERO };
        solve(cx, Mat::from_fn(PANEL, PANEL, entry)?.view(), Inverse::Plain, panel.view_mut())?;
        let early = self.coefficients.view_mut().submatrix_mut(0, 0, first, count);
        gemm(cx, early, -1.0, plain(self.of_panel.view()), plain(panel.view()))?;
        (0..count).for_each(|k| {
            self.coefficients.col_mut(k)[first..][..PANEL].copy_from_slice(panel.col(k))
        });
        self.applied += PANEL;
        self.of_panel = Mat::zeros(self.applied, 0)?;
        self.of_panel.reserve_cols(PANEL)
    }

    /// The last live column takes the place `k`.
    fn remove(&mut self, k: usize) {
        let last = self.live.len() - 1;
        self.live.swap_remove(k);
        if k == last {
            return;
        }
        self.places[self.live[k]] = k;
        let (n, height) = (self.gram.rows(), self.coefficients.rows());
        self.gram.data_mut().copy_within(last * n..last * n + k, k * n);
        (k + 1..last).for_each(|j| self.gram[(k, j)] = self.gram[(j, last)].conj());
        self.gram[(k, k)] = self.gram[(last, last)];
        self.coefficients
            .data_mut()
            .copy_within(last * height..last * height + self.applied, k * height);
    }
}
