//! `A`: the rows of a sparse matrix on its long side, with columns of unit norm, and its products.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::pass::{LANES, Lanes, Pair, Table, through_rows};
use crate::base::{Context, Error, Grain, Result, Scalar, grain};
use crate::input::Lines;
use crate::kernels::{collect, keep_rolled, vectorized, zeros};
use crate::linalg::{Image, Operator, blend, dots};

/// Enough for a solve on most data.
pub(super) const LEAST_PASSES: usize = 64;

/// What one pass shows of the entries.
pub(super) struct Sizes {
    pub squared_norms: Vec<f64>,
    /// The ratio of the heaviest row to the lightest that is not empty, squared.
    pub row_spread: f64,
}

/// The pieces of a pass. Each has sums of its own, so it has to be long beside them.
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
            for (indices, values) in rows.slices(runs[run.start].clone()) {
                let mut square = 0.0;
                for (&j, value) in indices.iter().zip(values) {
                    sums[j as usize] += value.abs_squared();
                    square += value.abs_squared();
                }
                least = if square > 0.0 && square < least { square } else { least };
                most = if square > most { square } else { most };
            }
            Ok((sums, least, most))
        };
        let (squared_norms, least, most) =
            cx.reduce(0..runs.len(), cut, &survey, &|_, mut a, b| {
                a.0.iter_mut().zip(b.0).for_each(|(a, b)| *a += b);
                Ok((a.0, a.1.min(b.1), a.2.max(b.2)))
            })?;
        Ok(Self { squared_norms, row_spread: most / least })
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
    /// Once these are used up, a pass fails as if it had been cancelled.
    passes_left: AtomicUsize,
    /// Fresh pages for each pass would cost as much as its arithmetic.
    spare: Mutex<Vec<Table<T>>>,
}

impl<'a, T: Scalar> Tall<'a, T> {
    /// With passes for so much time, in the unit of [`Self::pass_cost`], and a few `more`.
    pub fn new(rows: &'a Lines<'a, T>, scale: Vec<f64>, time: f64, more: usize) -> Self {
        let a = Self { rows, scale, passes_left: AtomicUsize::new(0), spare: Mutex::default() };
        a.passes_left.store(more.saturating_add((time / a.pass_cost()) as usize), Relaxed);
        a
    }

    /// From now on each pass comes with other work of this `cost`.
    pub fn surcharge(&self, cost: f64) {
        let left = self.passes_left.load(Relaxed);
        let fewer = (left as f64 / (1.0 + cost / self.pass_cost())) as usize;
        self.passes_left.store(fewer.max(left.min(LEAST_PASSES)), Relaxed);
    }

    /// Uses up the passes, and returns the error that the next would give.
    pub fn give_up(&self) -> Error {
        self.passes_left.store(0, Relaxed);
        Error::Cancelled
    }

    pub fn is_spent(&self) -> bool {
        self.passes_left.load(Relaxed) == 0
    }

    /// The time of a pass, in visits to an entry.
    pub fn pass_cost(&self) -> f64 {
        (self.rows.entries() + 3 * self.rows.count() + 12 * self.rows.length) as f64
    }

    /// One pass for the vectors `u = A v + start(i, old u)`, which are stored if there is room.
    #[inline(always)]
    pub fn pass(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        u: &mut [Lanes<T>],
        start: impl Fn(usize, &Lanes<T>) -> Lanes<T> + Sync,
    ) -> Result<Image<T, LANES>> {
        let count = |left: usize| left.checked_sub(1);
        self.passes_left.fetch_update(Relaxed, Relaxed, count).map_err(|_| Error::Cancelled)?;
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
            let squares = through_rows(self.rows, some.clone(), table.pairs(), u, &start);
            Ok(Part { squares, table, owed: None })
        };
        let merge = |_: Context<'_>, a: Part<T>, b: Part<T>| {
            let squares = from_fn(|l| a.squares[l] + b.squares[l]);
            Ok(Part { squares, table: self.settled(a), owed: Some(self.settled(b)) })
        };
        let mut all = cx.reduce(&mut runs[..], cut, &run, &merge)?;
        let back = self.back(cx, &mut all)?;
        spare().extend(all.owed.into_iter().chain([all.table]));
        Ok(Image { squared_norms: all.squares, back })
    }

    fn settled(&self, Part { mut table, owed, .. }: Part<T>) -> Table<T> {
        if let Some(mut owed) = owed {
            for (a, b) in table.pairs().iter_mut().zip(owed.pairs()) {
                a[1] = from_fn(|l| a[1][l] + b[1][l]);
            }
            self.spare.lock().unwrap_or_else(PoisonError::into_inner).push(owed);
        }
        table
    }

    /// The sums of a whole pass, for columns of unit norm.
    fn back(&self, cx: Context<'_>, all: &mut Part<T>) -> Result<Vec<Lanes<T>>> {
        let (pairs, owed) = (&*all.table.pairs(), all.owed.as_mut().map(|owed| &*owed.pairs()));
        let mut back = zeros::<Lanes<T>>(pairs.len())?;
        cx.for_each((0..pairs.len(), &mut back[..]), grain(1 << 12, 16), &|_, (some, back)| {
            for (j, back) in some.zip(back) {
                let more = owed.map_or([T::ZERO; LANES], |owed| owed[j][1]);
                *back = from_fn(|l| (pairs[j][1][l] + more[l]).times(self.scale[j]));
            }
            Ok(())
        })?;
        Ok(back)
    }
}

/// What some rows have added up. The last merge is put off, and so shares a loop with the scaling.
struct Part<T> {
    squares: [f64; LANES],
    table: Table<T>,
    owed: Option<Table<T>>,
}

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

impl<T: Scalar> Operator<T, LANES> for Tall<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
        self.pass(
            cx,
            v,
            u,
            #[inline(always)]
            |_, u| from_fn(|l| u[l].times(keep[l])),
        )
    }
}

/// `A*`, whose products take a pass each.
pub(super) struct Wide<'a, T: Scalar>(pub &'a Tall<'a, T>);

impl<T: Scalar> Wide<'_, T> {
    pub fn times(&self, cx: Context<'_>, v: &[Lanes<T>]) -> Result<Vec<Lanes<T>>> {
        Ok(self.0.pass(cx, &zeros(self.0.rows.length)?, &mut [], |i, _| v[i])?.back)
    }

    pub fn image(&self, cx: Context<'_>, u: &[Lanes<T>]) -> Result<Image<T, LANES>> {
        let mut back = zeros(self.0.rows.count())?;
        self.0.step(cx, u, [0.0; LANES], &mut back)?;
        Ok(Image { squared_norms: dots(u, u), back })
    }
}

impl<T: Scalar> Operator<T, LANES> for Wide<'_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
        blend(u, keep, [1.0; LANES], &self.times(cx, v)?);
        self.image(cx, u)
    }
}
