//! Missing entries: which rows each target keeps. Nothing of `X` is copied; the others get no weight.

use std::collections::HashMap;
use std::ops::Range;

use super::problem::Problem;
use super::view::View;
use super::weights::Weights;
use crate::base::{Context, Error, Missing, Model, Result, Scalar, expect_length, grain, pieces};
use crate::kernels::{Scratch, collect, column, vectorized, zeros};

/// Some targets, which lack the same rows beyond those that all lack.
pub(crate) struct Pattern {
    pub targets: Vec<usize>,
    rows: Vec<usize>,
}

/// The data, sorted into problems that have no gaps.
pub(crate) struct Gaps<'a, T> {
    x: View<'a, T>,
    y: View<'a, T>,
    model: Model<'a>,
    dropped: Vec<bool>,
    /// Empty if all targets keep the same rows.
    pub patterns: Vec<Pattern>,
}

impl<'a, T: Scalar> Gaps<'a, T> {
    /// With `together`, a gap in one target drops the row for all.
    pub fn find(
        cx: Context<'_>,
        [x, y]: [View<'a, T>; 2],
        model: Model<'a>,
        together: bool,
    ) -> Result<Self> {
        expect_length("the number of rows of y", x.rows, y.rows)?;
        let mut gaps = Self { x, y, model, dropped: Vec::new(), patterns: Vec::new() };
        if model.missing == Missing::Raise {
            return Ok(gaps);
        }
        gaps.dropped = zeros(x.rows)?;
        for (dropped, weight) in gaps.dropped.iter_mut().zip(model.weights.iter().flatten()) {
            *dropped = weight.is_nan();
        }
        missing_entries(cx, "X", x)?.into_iter().for_each(|(i, _)| gaps.dropped[i] = true);
        let mut lacking = vec![Vec::new(); y.cols];
        for (i, t) in missing_entries(cx, "y", y)? {
            match together {
                true => gaps.dropped[i] = true,
                false => lacking[t].extend((!gaps.dropped[i]).then_some(i)),
            }
        }
        let mut places = HashMap::new();
        for (t, rows) in lacking.iter().enumerate() {
            let at = *places.entry(rows).or_insert_with(|| {
                gaps.patterns.push(Pattern { targets: Vec::new(), rows: rows.clone() });
                gaps.patterns.len() - 1
            });
            gaps.patterns[at].targets.push(t);
        }
        if gaps.patterns.len() == 1 {
            gaps.patterns.remove(0).rows.into_iter().for_each(|i| gaps.dropped[i] = true);
        }
        Ok(gaps)
    }

    /// That of all targets, where there are no `patterns`.
    pub fn problem(&self) -> Result<Problem<'a, T>> {
        assert!(self.patterns.is_empty());
        let weights = Weights::new(self.model.weights, self.x.rows, &self.dropped)?;
        Ok(Problem::new(self.x, self.y, weights))
    }

    /// The result of `solve` for each of the `patterns`.
    pub fn solve_each<R: Send>(
        &self,
        cx: Context<'_>,
        solve: impl Fn(Context<'_>, &Problem<'_, T>, &[usize]) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let solve_one = |cx: Context<'_>, at: Range<usize>| {
            let Pattern { targets, rows } = &self.patterns[at.start];
            let mut dropped = collect(self.dropped.iter().copied())?;
            rows.iter().for_each(|&i| dropped[i] = true);
            let copy = self.y.pick(targets).to_mat(cx)?;
            let mut y = View::of(copy.view());
            y.epsilon = self.y.epsilon;
            let weights = Weights::new(self.model.weights, self.x.rows, &dropped)?;
            Ok(vec![solve(cx, &Problem::new(self.x, y, weights), targets)?])
        };
        let cost = self.x.rows.saturating_mul(self.x.cols).saturating_mul(16).max(1 << 14);
        cx.reduce(0..self.patterns.len(), grain(1, cost), &solve_one, &|_, mut a, b| {
            a.extend(b);
            Ok(a)
        })
    }
}

/// The row and the column of each NaN, with the rows of a column ascending. It refuses an infinity.
fn missing_entries<T: Scalar>(
    cx: Context<'_>,
    name: &'static str,
    x: View<'_, T>,
) -> Result<Vec<(usize, usize)>> {
    let of_rows = |cx: Context<'_>, rows: Range<usize>| {
        let (mut found, mut room) = (Vec::new(), Scratch::default());
        let height = (8192 / x.cols.max(1)).max(if x.is_by_rows() { 1 } else { 64 });
        for rows in pieces(rows, height) {
            cx.check()?;
            let block = x.block(rows.clone(), &mut room)?;
            let by_rows = block.row_stride() != 1;
            let lines = if by_rows { block.transpose() } else { block };
            vectorized(
                #[inline(always)]
                || {
                    for k in 0..lines.ncols() {
                        let line = column(lines, k);
                        if line.iter().fold(true, |all, entry| all & entry.finite()) {
                            continue;
                        }
                        for (l, &entry) in line.iter().enumerate().filter(|(_, x)| !x.finite()) {
                            let (i, j) = if by_rows { (k, l) } else { (l, k) };
                            found.push(((rows.start + i, j), entry));
                        }
                    }
                },
            );
        }
        Ok(found)
    };
    let mut found = Vec::new();
    if x.is_dense() {
        let split = grain(((1 << 18) / x.cols.max(1)).max(64), 2 * x.cols);
        found = cx.reduce(0..x.rows, split, &of_rows, &|_, mut a, b| {
            a.extend(b);
            Ok(a)
        })?;
    } else {
        x.visit(cx, |i, j, entry| found.extend((!entry.finite()).then_some(((i, j), entry))))?;
    }
    let infinite = found.iter().filter(|(_, x)| !(x.re().is_nan() || x.im().is_nan()));
    match infinite.min_by_key(|(place, _)| place) {
        Some(&(place, entry)) => Err(Error::non_finite(name, place, entry)),
        None => Ok(found.into_iter().map(|(place, _)| place).collect()),
    }
}
