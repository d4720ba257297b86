//! Missing entries: which rows each target keeps. The others get no weight, so a large `X` is not copied.

use std::ops::Range;

use super::problem::Problem;
use super::view::View;
use super::weights::Weights;
use crate::base::{Context, Error, Missing, Model, Result, Scalar, expect_length, grain, pieces};
use crate::kernels::{Mat, Scratch, collect, column, joined, reserve, vectorized, zeros};

const CACHED_ENTRIES: usize = 1 << 16;

/// Some targets, which lack the same rows beyond those that all lack.
pub(crate) struct Pattern {
    pub targets: Vec<usize>,
    /// A bit for each row.
    rows: Vec<u64>,
}

impl Pattern {
    fn drop_from(&self, dropped: &mut [bool]) {
        for (i, dropped) in dropped.iter_mut().enumerate() {
            *dropped |= self.rows[i / 64] >> (i % 64) & 1 == 1;
        }
    }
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
        mark_gaps(cx, "X", x, &mut gaps.dropped)?;
        if together || y.cols == 1 {
            return mark_gaps(cx, "y", y, &mut gaps.dropped).map(|()| gaps);
        }
        let mut lacks_some = zeros(y.rows)?;
        mark_gaps(cx, "y", y, &mut lacks_some)?;
        if !lacks_some.iter().zip(&gaps.dropped).any(|(&lacks, &dropped)| lacks && !dropped) {
            return Ok(gaps);
        }
        let (words, mut lacking) =
            (y.rows.div_ceil(64), zeros::<u64>(y.cols * y.rows.div_ceil(64))?);
        y.visit(cx, |i, t, entry| {
            lacking[t * words + i / 64] |=
                u64::from(!(entry.finite() || gaps.dropped[i])) << (i % 64);
        })?;
        let (of_target, mut order) =
            (|t: usize| &lacking[t * words..][..words], collect(0..y.cols)?);
        order.sort_unstable_by_key(|&t| (of_target(t), t));
        for targets in order.chunk_by(|&a, &b| of_target(a) == of_target(b)) {
            let rows = collect(of_target(targets[0]).iter().copied())?;
            reserve(&mut gaps.patterns, 1)?;
            gaps.patterns.push(Pattern { targets: collect(targets.iter().copied())?, rows });
        }
        gaps.patterns.sort_unstable_by_key(|pattern| pattern.targets[0]);
        if gaps.patterns.len() == 1 {
            gaps.patterns.remove(0).drop_from(&mut gaps.dropped);
        }
        Ok(gaps)
    }

    /// That of all targets, where there are no `patterns`.
    pub fn problem(&self) -> Result<Problem<'a, T>> {
        assert!(self.patterns.is_empty());
        Ok(Problem::new(self.x, self.y, self.shared_weights()?))
    }

    /// With the rows dropped that all targets lack.
    pub fn shared_weights(&self) -> Result<Weights> {
        Weights::new(self.model.weights, self.x.rows, &self.dropped)
    }

    /// The result of `solve` for each of the `patterns`.
    pub fn solve_each<R: Send>(
        &self,
        cx: Context<'_>,
        solve: impl Fn(Context<'_>, &Problem<'_, T>, &[usize]) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        // Where the rows stay in cache, it is quicker to copy the kept ones than to mask the others in each pass.
        let is_small =
            self.x.is_dense() && self.x.rows.saturating_mul(self.x.cols) <= CACHED_ENTRIES;
        let mut rows = is_small.then(|| Mat::zeros(self.x.cols, self.x.rows)).transpose()?;
        rows.iter_mut().try_for_each(|rows| self.x.read(0, rows.view_mut().transpose_mut()))?;
        let solve_one = |cx: Context<'_>, at: Range<usize>| {
            let pattern @ Pattern { targets, .. } = &self.patterns[at.start];
            let mut dropped = collect(self.dropped.iter().copied())?;
            pattern.drop_from(&mut dropped);
            let copy = self.y.pick(targets).to_mat(cx)?;
            let mut y = View::of(copy.view());
            y.epsilon = self.y.epsilon;
            let weights = Weights::new(self.model.weights, self.x.rows, &dropped)?;
            let Some(rows) = &rows else {
                return Ok(vec![solve(cx, &Problem::new(self.x, y, weights), targets)?]);
            };
            let (mut kept, mut x) = (collect(0..dropped.len())?, Mat::zeros(self.x.cols, 0)?);
            kept.retain(|&i| !dropped[i]);
            x.reserve_cols(kept.len())?;
            kept.iter().try_for_each(|&i| x.push_col(rows.col(i)))?;
            let copy = Mat::from_fn(kept.len(), targets.len(), |k, t| copy[(kept[k], t)])?;
            let (mut x, mut y) = (View::of(x.view().transpose()), View::of(copy.view()));
            (x.epsilon, y.epsilon) = (self.x.epsilon, self.y.epsilon);
            Ok(vec![solve(cx, &Problem::new(x, y, weights.of_rows(&kept)?), targets)?])
        };
        let cost = self.x.rows.saturating_mul(self.x.cols).saturating_mul(16).max(1 << 14);
        cx.reduce(0..self.patterns.len(), grain(1, cost), &solve_one, &|_, a, b| joined(a, b))
    }
}

/// Sets the flag of each row that has a NaN. It refuses an infinity.
pub(crate) fn mark_gaps<T: Scalar>(
    cx: Context<'_>,
    name: &'static str,
    x: View<'_, T>,
    flags: &mut [bool],
) -> Result<()> {
    // The first infinity, reading row by row.
    type Infinity<T> = Option<((usize, usize), T)>;
    let earlier =
        |a: Infinity<T>, b: Infinity<T>| a.into_iter().chain(b).min_by_key(|found| found.0);
    let note = |place, entry: T, flag: &mut bool, first: &mut Infinity<T>| match entry.re().is_nan()
        || entry.im().is_nan()
    {
        true => *flag = true,
        false => *first = earlier(*first, Some((place, entry))),
    };
    let of_rows = |cx: Context<'_>, (all, flags): (Range<usize>, &mut [bool])| {
        let (mut first, mut room) = (None, Scratch::default());
        let height = (8192 / x.cols.max(1)).max(if x.is_by_rows() { 1 } else { 64 });
        for rows in pieces(all.clone(), height) {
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
                            let (i, j) =
                                if by_rows { (rows.start + k, l) } else { (rows.start + l, k) };
                            note((i, j), entry, &mut flags[i - all.start], &mut first);
                        }
                    }
                },
            );
        }
        Ok(first)
    };
    let mut first = None;
    if x.is_dense() {
        let split = grain(((1 << 18) / x.cols.max(1)).max(64), 2 * x.cols);
        first = cx.reduce((0..x.rows, flags), split, &of_rows, &|_, a, b| Ok(earlier(a, b)))?;
    } else {
        x.visit(cx, |i, j, entry| {
            if !entry.finite() {
                note((i, j), entry, &mut flags[i], &mut first);
            }
        })?;
    }
    first.map_or(Ok(()), |(place, entry)| Err(Error::non_finite(name, place, entry)))
}
