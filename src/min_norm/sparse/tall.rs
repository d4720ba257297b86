//! `A`: the rows of a sparse matrix on its long side, with columns of unit norm, and its products.

use std::array::from_fn;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use bytemuck::cast_slice_mut;

use crate::base::{Context, Error, Grain, Result, Scalar, grain};
use crate::factor::{Image, Operator, blend, dots};
use crate::input::Lines;
use crate::kernels::{Fusion, claim_pages, collect, fused, prefetch_item, zeros};

/// Vectors that go through the matrix together. One register holds an entry of each.
pub(super) const LANES: usize = 4;
pub(super) type Lanes<T> = [T; LANES];

/// Enough for a solve on most data.
pub(super) const LEAST_PASSES: usize = 64;

/// Beyond this, the pairs of a pass are asked for so many entries ahead.
const CACHED_BYTES: usize = 1 << 19;
const LEAD: usize = 32;

/// What one pass shows of the entries.
pub(super) struct Sizes {
    pub squared_norms: Vec<f64>,
    /// The ratio of the heaviest row to the lightest that is not empty, squared.
    pub row_spread: f64,
}

/// Each piece of a pass has sums of its own, so it has to be long beside them.
fn cut<T: Scalar>(rows: &Lines<'_, T>) -> Grain {
    let half = (rows.entries() / 2 + (1 << 14)).max(8 * rows.length);
    let entries = (64 * rows.length).max(1 << 18).min(half);
    grain(entries / rows.mean_length() + rows.count() / 16, 8 * rows.mean_length())
}

impl Sizes {
    pub fn of<T: Scalar>(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Self> {
        let survey = |_: Context<'_>, some: Range<usize>| {
            let (mut sums, mut least, mut most) = (zeros::<f64>(rows.length)?, f64::INFINITY, 0.0);
            for (indices, values) in rows.slices(some) {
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
            cx.reduce(0..rows.count(), cut(rows), &survey, &|_, mut a, b| {
                a.0.iter_mut().zip(b.0).for_each(|(a, b)| *a += b);
                Ok((a.0, a.1.min(b.1), a.2.max(b.2)))
            })?;
        Ok(Self { squared_norms, row_spread: most / least })
    }
}

pub(super) struct Tall<'a, T: Scalar> {
    pub rows: &'a Lines<'a, T>,
    /// One over the norm of each column, and zero for an empty one.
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
        let (rows, n) = (self.rows, self.rows.length);
        let spare = || self.spare.lock().unwrap_or_else(PoisonError::into_inner);
        let is_far = n * size_of::<Pair<T>>() > CACHED_BYTES;
        let run = |some: Range<usize>, u: &mut [Lanes<T>]| {
            let kept = spare().pop();
            let mut table = kept.map_or_else(|| Table::new(n), Ok)?;
            let (pairs, mut coming) = (table.pairs(), rows.indices_from(some.start, LEAD));
            let squared_norms = fused(
                #[inline(always)]
                |fusion| {
                    for ((pair, v), &scale) in pairs.iter_mut().zip(v).zip(&self.scale) {
                        *pair = [v.map(|v| v.times(scale)), [T::ZERO; LANES]];
                    }
                    let (mut squares, mut unstored) = ([0.0; LANES], [T::ZERO; LANES]);
                    for (k, (indices, values)) in rows.slices(some.clone()).enumerate() {
                        let slot = u.get_mut(k).unwrap_or(&mut unstored);
                        let start = start(some.start + k, slot);
                        prefetch_item(values, 8 * LEAD);
                        prefetch_item(indices, 8 * LEAD);
                        macro_rules! row {
                            ($length:expr) => {{
                                if is_far && let Some(next) = coming.split_off(..$length) {
                                    next.iter().for_each(|&j| prefetch_item(pairs, j as usize));
                                }
                                visit(fusion, &indices[..$length], &values[..$length], start, pairs)
                            }};
                        }
                        // The loops over a short row are unrolled.
                        macro_rules! by_length {
                            ($($length:literal)*) => {
                                match indices.len() {
                                    $($length => row!($length),)*
                                    length => row!(length),
                                }
                            };
                        }
                        let sum = by_length!(1 2 3 4 5 6 7 8 9 10 11 12);
                        *slot = sum;
                        squares = from_fn(|l| squares[l] + sum[l].abs_squared());
                    }
                    squares
                },
            );
            Ok((squared_norms, table))
        };
        type Part<T> = ([f64; LANES], Table<T>);
        let merge = |cx: Context<'_>, mut a: Part<T>, mut b: Part<T>| {
            cx.for_each((a.1.pairs(), b.1.pairs()), grain(1 << 13, 16), &|_, (a, b)| {
                a.iter_mut().zip(b).for_each(|(a, b)| a[1] = from_fn(|l| a[1][l] + b[1][l]));
                Ok(())
            })?;
            spare().push(b.1);
            Ok((from_fn(|l| a.0[l] + b.0[l]), a.1))
        };
        let all = 0..rows.count();
        let (squared_norms, mut table) = match u.len() {
            0 => cx.reduce(all, cut(rows), &|_, some| run(some, &mut []), &merge),
            _ => cx.reduce((all, u), cut(rows), &|_, (some, u)| run(some, u), &merge),
        }?;
        let sums = table.pairs().iter().zip(&self.scale);
        let back = collect(sums.map(|(pair, &scale)| pair[1].map(|sum| sum.times(scale))))?;
        spare().push(table);
        Ok(Image { squared_norms, back })
    }
}

/// An entry of `v` and that of `A* u`, which share a cache line.
type Pair<T> = [Lanes<T>; 2];

struct Table<T>(Vec<T>);

impl<T: Scalar> Table<T> {
    fn new(n: usize) -> Result<Self> {
        let mut room = zeros(2 * LANES * (n + 1))?;
        claim_pages(&mut room);
        Ok(Self(room))
    }

    fn pairs(&mut self) -> &mut [Pair<T>] {
        let (skipped, len) = (self.0.as_ptr().align_offset(64).min(2 * LANES), self.0.len());
        cast_slice_mut(&mut self.0[skipped..][..len - 2 * LANES])
    }
}

/// Adds a row times the first of the `pairs` to `sum`, and its adjoint times that to the second.
#[inline(always)]
fn visit<T: Scalar>(
    fusion: Fusion,
    indices: &[u32],
    values: &[T],
    mut sum: Lanes<T>,
    pairs: &mut [Pair<T>],
) -> Lanes<T> {
    for (&j, &value) in indices.iter().zip(values) {
        sum = fusion.add(sum, value, &pairs[j as usize][0]);
    }
    for (&j, value) in indices.iter().zip(values) {
        let back = &mut pairs[j as usize][1];
        *back = fusion.add(*back, value.conj(), &sum);
    }
    sum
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
