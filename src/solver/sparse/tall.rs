//! `A`, a tall sparse matrix whose columns are scaled to unit norm, and its products.

use std::array::from_fn;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use super::pass::{LANES, Lanes, Pair, Table, through_rows};
use crate::base::{Context, Grain, Result, Scalar, grain};
use crate::input::Lines;
use crate::kernels::{collect, keep_rolled, vectorized, zeros};
use crate::linalg::Image;

/// The norms of the columns and rows, before any scaling.
pub(super) struct Sizes {
    pub squared_norms: Vec<f64>,
    /// The squared ratio of the largest norm of a row to the smallest that is not zero.
    pub row_spread: f64,
    /// How many rows are not empty.
    used_rows: usize,
}

/// Splits the rows into tasks. Each task sums into a vector of length `n` of its own, so it is given many
/// times `n` entries.
fn cut<T: Scalar>(rows: &Lines<'_, T>) -> (Vec<Range<usize>>, Grain) {
    let half = (rows.entries() / 2 + (1 << 14)).max(8 * rows.length);
    let entries = (64 * rows.length).max(1 << 18).min(half) + rows.entries() / 16;
    let count = rows.entries().div_ceil(entries.max(1)).next_power_of_two();
    (rows.even_runs(count), grain(1, 8 * rows.entries() / count))
}

impl Sizes {
    pub fn of<T: Scalar>(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Self> {
        let (runs, cut) = cut(rows);
        let survey = |_: Context<'_>, run: Range<usize>| {
            let (mut sums, mut least, mut most) = (zeros::<f64>(rows.length)?, f64::INFINITY, 0.0);
            let mut used = 0;
            for (indices, values) in rows.slices(runs[run.start].clone()) {
                let mut square = 0.0;
                for (&j, value) in indices.iter().zip(values) {
                    sums[j as usize] += value.abs_squared();
                    square += value.abs_squared();
                }
                least = if square > 0.0 && square < least { square } else { least };
                most = if square > most { square } else { most };
                used += usize::from(square != 0.0);
            }
            Ok((sums, least, most, used))
        };
        let (squared_norms, least, most, used_rows) =
            cx.reduce(0..runs.len(), cut, &survey, &|_, mut a, b| {
                a.0.iter_mut().zip(b.0).for_each(|(a, b)| *a += b);
                Ok((a.0, a.1.min(b.1), a.2.max(b.2), a.3 + b.3))
            })?;
        Ok(Self { squared_norms, row_spread: most / least, used_rows })
    }

    pub fn is_wide_without_empty_lines(&self) -> bool {
        self.used_rows < self.squared_norms.iter().filter(|&&square| square != 0.0).count()
    }

    /// One over the norm of each column, and zero for an empty one.
    pub fn scale(&self) -> Result<Vec<f64>> {
        let inverse = |&square: &f64| if square > 0.0 { square.sqrt().recip() } else { 0.0 };
        collect(self.squared_norms.iter().map(inverse))
    }
}

pub(super) struct Tall<'a, T: Scalar> {
    pub rows: &'a Lines<'a, T>,
    /// See [`Sizes::scale`].
    pub scale: Vec<f64>,
    /// Tables are reused, since fresh pages for each pass would cost as much as its arithmetic.
    spare: Mutex<Vec<Table<T>>>,
}

impl<'a, T: Scalar> Tall<'a, T> {
    pub fn new(rows: &'a Lines<'a, T>, scale: Vec<f64>) -> Self {
        Self { rows, scale, spare: Mutex::default() }
    }

    pub fn cols(&self) -> usize {
        self.rows.length
    }

    /// The columns that are not empty.
    pub fn used(&self) -> impl Iterator<Item = usize> {
        (0..self.cols()).filter(|&j| self.scale[j] > 0.0)
    }

    /// The time of a pass, in units of the time that it spends on one entry.
    pub fn pass_cost(&self) -> f64 {
        (self.rows.entries() + 3 * self.rows.count() + 12 * self.rows.length) as f64
    }

    /// Sets `uᵢ ← (A v)ᵢ + addend(i, uᵢ)`, and returns `‖u‖²` and `A* u`, in one pass over the rows. If `u`
    /// is empty, it is read as zeros and not stored.
    #[inline(always)]
    pub fn pass(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        u: &mut [Lanes<T>],
        addend: impl Fn(usize, &Lanes<T>) -> Lanes<T> + Sync,
    ) -> Result<Image<T, LANES>> {
        let ((runs, cut), n, mut u) = (cut(self.rows), self.rows.length, u);
        let with_room = |some: Range<usize>| {
            (u.split_off_mut(..some.len().min(u.len())).unwrap_or_default(), some)
        };
        let mut runs: Vec<_> = runs.into_iter().map(with_room).collect();
        let spare = || self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        let run = |_: Context<'_>, run: &mut [(&mut [Lanes<T>], Range<usize>)]| {
            let (kept, (u, some)) = (spare().pop(), &mut run[0]);
            let mut table = kept.map_or_else(|| Table::new(n), Ok)?;
            fill(table.pairs(), v, &self.scale);
            let squares = through_rows(self.rows, some.clone(), table.pairs(), u, &addend);
            Ok(Part { squares, table, pending: None })
        };
        let merge = |_: Context<'_>, a: Part<T>, b: Part<T>| {
            let squares = from_fn(|l| a.squares[l] + b.squares[l]);
            Ok(Part { squares, table: self.summed(a), pending: Some(self.summed(b)) })
        };
        let mut all = cx.reduce(&mut runs[..], cut, &run, &merge)?;
        let back = self.back(cx, &mut all)?;
        spare().extend(all.pending.into_iter().chain([all.table]));
        Ok(Image { squared_norms: all.squares, back })
    }

    /// Adds the pending table of a part to its own.
    fn summed(&self, Part { mut table, pending, .. }: Part<T>) -> Table<T> {
        if let Some(mut pending) = pending {
            for (a, b) in table.pairs().iter_mut().zip(pending.pairs()) {
                a[1] = from_fn(|l| a[1][l] + b[1][l]);
            }
            self.spare.lock().unwrap_or_else(PoisonError::into_inner).push(pending);
        }
        table
    }

    /// `A* u`: the sum of the last two tables, times the scale of each column.
    fn back(&self, cx: Context<'_>, all: &mut Part<T>) -> Result<Vec<Lanes<T>>> {
        let (pairs, pending) =
            (&*all.table.pairs(), all.pending.as_mut().map(|pending| &*pending.pairs()));
        let mut back = zeros::<Lanes<T>>(pairs.len())?;
        cx.for_each((0..pairs.len(), &mut back[..]), grain(1 << 12, 16), &|_, (some, back)| {
            for (j, back) in some.zip(back) {
                let more = pending.map_or([T::ZERO; LANES], |pending| pending[j][1]);
                *back = from_fn(|l| (pairs[j][1][l] + more[l]).times(self.scale[j]));
            }
            Ok(())
        })?;
        Ok(back)
    }
}

/// The share of some rows in `‖u‖²` and `A* u`. The latter is the sum of two tables, which are added as late
/// as possible, so that the last addition shares its loop with the scaling.
struct Part<T> {
    squares: [f64; LANES],
    table: Table<T>,
    pending: Option<Table<T>>,
}

/// Loads the scaled `v` into a table, and clears its sums.
fn fill<T: Scalar>(pairs: &mut [Pair<T>], v: &[Lanes<T>], scale: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            for ((pair, v), &scale) in pairs.iter_mut().zip(v).zip(scale) {
                keep_rolled();
                *pair = [v.map(|v| v.times(scale)), [T::ZERO; LANES]];
            }
        },
    );
}
