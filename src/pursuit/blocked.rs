//! The Gram matrix of the co-projected columns, brought up to date a panel of steps at a time.
//!
//! Step `l` of a long pursuit would otherwise read all `l` columns of `Z`, and solve with a triangle
//! of that size for the rank test. Here both become matrix products, as in a blocked factorisation.

use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{
    Mat, add_columns, adjoint, as_column, as_column_mut, collect, column, column_mut, gemm, plain,
    prefetch_item, zeros,
};
use crate::linalg::subtract_gram;

const PANEL: usize = 64;
/// Each entry of a row misses the cache, so it is asked for this far ahead.
const LEAD: usize = 24;
/// From so many steps on, this is quicker than taking them one by one.
const LONG_PURSUIT: usize = 384;

pub(crate) struct Blocked<T> {
    /// The column at each place, and the place of each column. Those from `start` on were in the
    /// running at the last update, which covers the first `applied` steps.
    columns: Vec<usize>,
    places: Vec<usize>,
    start: usize,
    applied: usize,
    /// Each of those has its coefficients on these steps in the top rows, and its part of the upper
    /// triangle of the Gram matrix from row `start` on. The columns that the steps have freed hold
    /// `Z*`, as a block of `PANEL` rows for each panel.
    table: Mat<T>,
    /// The columns of `Z` since the update, by place from `start` on, and the same of `R⁻¹`.
    panel: Mat<T>,
    inverse: Mat<T>,
    /// Of the column last examined: its co-projected products by place, and its coefficients.
    products: Vec<T>,
    combination: Vec<T>,
}

impl<T: Scalar> Blocked<T> {
    /// Whether so many `steps` among `n` columns are enough.
    pub fn pays(steps: usize, n: usize) -> bool {
        steps >= LONG_PURSUIT.max(n / 4)
    }

    /// It works in the memory of a Gram matrix, of which it reads the upper triangle.
    pub fn new(table: Mat<T>) -> Result<Self> {
        let n = table.cols();
        let (mut panel, mut inverse) = (Mat::zeros(n, 0)?, Mat::zeros(n + PANEL, 0)?);
        panel.reserve_cols(PANEL)?;
        inverse.reserve_cols(PANEL)?;
        inverse.clear(PANEL);
        Ok(Self {
            columns: collect(0..n)?,
            places: collect(0..n)?,
            start: 0,
            applied: 0,
            table,
            panel,
            inverse,
            products: zeros(n)?,
            combination: Vec::new(),
        })
    }

    fn recent_products(&self, column: usize) -> impl Iterator<Item = T> {
        let at = self.places[column] - self.start;
        (0..self.panel.cols()).map(move |l| self.panel[(at, l)].conj())
    }

    /// Appends the products of the basis with a column in the running.
    pub fn above(&self, column: usize, out: &mut Vec<T>) {
        let n = self.table.rows();
        for block in self.table.data()[..self.applied * n].chunks(PANEL * n) {
            out.extend_from_slice(&block[column * PANEL..][..PANEL]);
        }
        out.extend(self.recent_products(column));
    }

    /// Subtracts, for each column in the running, its product with the vector that has these `coordinates`.
    pub fn subtract_products(
        &self,
        cx: Context<'_>,
        coordinates: &[T],
        out: &mut [T],
    ) -> Result<()> {
        let (n, (early, late)) = (out.len(), coordinates.split_at(self.applied));
        for (block, early) in self.table.data().chunks(PANEL * n).zip(early.chunks(PANEL)) {
            let z = MatRef::from_column_major_slice(block, PANEL, n);
            gemm(cx, as_column_mut(out), -1.0, adjoint(z), plain(as_column(early)))?;
        }
        let mut recent = zeros(n - self.start)?;
        add_columns(&mut recent, 1.0, self.panel.view(), late);
        self.columns[self.start..].iter().zip(recent).for_each(|(&j, product)| out[j] -= product);
        Ok(())
    }

    /// Prepares the step that takes `column`, and gives its coefficients on the path.
    pub fn examine(&mut self, cx: Context<'_>, column: usize) -> Result<&[T]> {
        let recent: Vec<T> = self.recent_products(column).collect();
        let Self { table, panel, inverse, products, combination, start, applied, .. } = self;
        let (at, n, steps) = (self.places[column], table.rows(), *applied + recent.len());
        let among_live = |_| {
            let products = &mut products[*start..];
            let (before, after) = products.split_at_mut(at - *start);
            before.copy_from_slice(&table.col(at)[*start..at]);
            let row = &table.data()[at * n + at..];
            for (k, product) in after.iter_mut().enumerate() {
                prefetch_item(row, (k + LEAD) * n);
                *product = row[k * n].conj();
            }
            add_columns(products, -1.0, panel.view(), &recent);
            Ok(())
        };
        let on_path = |_| {
            combination.clear();
            combination.extend_from_slice(&table.col(at)[..*applied]);
            combination.resize(steps, T::ZERO);
            add_columns(combination, 1.0, inverse.view().subrows(0, steps), &recent);
            Ok(())
        };
        cx.join(4 * (n - *start).min(steps) * recent.len(), among_live, on_path)?;
        Ok(&self.combination)
    }

    /// Takes the column last examined, and gives the co-projected products of all columns with it.
    pub fn take(&mut self, pivot: f64) -> Result<Vec<T>> {
        let (mut all, live) = (zeros(self.columns.len())?, self.start..self.columns.len());
        let z = self.panel.up_to_col(self.panel.cols())?.1;
        for ((z, &j), &product) in
            z.iter_mut().zip(&self.columns[live.clone()]).zip(&self.products[live])
        {
            (*z, all[j]) = (product.times(1.0 / pivot), product);
        }
        self.combination.push(-T::ONE);
        let inverse = self.inverse.up_to_col(self.inverse.cols())?.1;
        inverse.iter_mut().zip(&self.combination).for_each(|(v, c)| *v = c.times(-1.0 / pivot));
        Ok(all)
    }

    /// Applies the panel, if it is full, to the columns of which something `remaining` is finite.
    pub fn update(&mut self, cx: Context<'_>, remaining: &[f64]) -> Result<()> {
        if self.panel.cols() < PANEL {
            return Ok(());
        }
        let (n, old_start) = (self.table.rows(), self.start);
        let sources = self.close_gaps(cx, remaining)?;
        let (start, count, first) = (self.start, sources.len(), self.applied);
        for (to, &from) in (start..).zip(&sources).filter(|&(to, &from)| to != from) {
            (0..PANEL)
                .for_each(|l| self.panel[(to - old_start, l)] = self.panel[(from - old_start, l)]);
        }
        let z = Mat::adjoint_of(self.panel.view().subrows(start - old_start, count))?;
        let block = &mut self.table.data_mut()[first * n..][..PANEL * n];
        // Columns out of the running get no products.
        block.fill(T::ZERO);
        for (k, &j) in self.columns[start..].iter().enumerate() {
            block[j * PANEL..][..PANEL].copy_from_slice(z.col(k));
        }
        self.applied += PANEL;
        let (top, gram) = self.table.view_mut().subcols_mut(start, count).split_at_row_mut(start);
        subtract_gram(cx, gram, z.view())?;
        let coefficients = top.subrows_mut(0, self.applied);
        gemm(cx, coefficients, 1.0, plain(self.inverse.view()), plain(z.view()))?;
        self.panel.clear(count);
        self.inverse.clear(self.applied + PANEL);
        Ok(())
    }

    /// Moves the first columns in the running to the places of those that have left it, and clears the
    /// rows for a panel of coefficients. Gives the former place of the column at each new one.
    fn close_gaps(&mut self, cx: Context<'_>, remaining: &[f64]) -> Result<Vec<usize>> {
        let (n, applied) = (self.table.rows(), self.applied);
        let has_left = |place: &usize| remaining[self.columns[*place]].is_infinite();
        let start = self.start + (self.start..n).filter(has_left).count();
        let movers = (self.start..start).filter(|place| !has_left(place));
        let moves: Vec<(usize, usize)> = movers.zip((start..n).filter(has_left)).collect();
        let mut sources = collect(start..n)?;
        for &(from, to) in &moves {
            (sources[to - start], self.columns[to]) = (from, self.columns[from]);
            self.places[self.columns[to]] = to;
        }
        self.start = start;

        // The products of the columns that move with all the others.
        let mut rows = Mat::zeros(moves.len(), n - start)?;
        let (front, mut live) = self.table.view_mut().split_at_col_mut(start);
        let front = front.rb();
        type Part<'p, T> = (Range<usize>, (MatMut<'p, T>, MatMut<'p, T>));
        let move_rows = |_: Context<'_>, (places, (mut live, mut rows)): Part<'_, T>| {
            for (k, place) in places.enumerate() {
                let (source, own) = (sources[place - start], live.rb_mut().transpose_mut());
                let own = column_mut(own, k);
                if source != place {
                    own[..applied].copy_from_slice(&column(front, source)[..applied]);
                }
                let row = column_mut(rows.rb_mut().transpose_mut(), k);
                for (product, &(from, to)) in row.iter_mut().zip(&moves) {
                    *product = match (source == place, from <= source) {
                        (true, _) => own[from],
                        (false, true) => front[(from, source)],
                        (false, false) => front[(source, from)].conj(),
                    };
                    if to <= place {
                        own[to] = *product;
                    }
                }
                own[applied..][..PANEL].fill(T::ZERO);
            }
            Ok(())
        };
        let parts = (live.rb_mut().transpose_mut(), rows.view_mut().transpose_mut());
        cx.for_each((start..n, parts), grain(128, 16 * PANEL), &move_rows)?;
        for band in crate::base::pieces(start..n, 256) {
            for (k, &(_, to)) in moves.iter().enumerate().filter(|(_, step)| step.1 > band.start) {
                let own = &mut self.table.col_mut(to)[..to.min(band.end)];
                (band.start..own.len()).for_each(|i| own[i] = rows[(k, i - start)].conj());
            }
        }
        Ok(sources)
    }
}
