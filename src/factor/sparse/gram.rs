//! The Gram matrix of a sparse matrix from its rows alone: each adds the products of its entries.

use std::ops::Range;

use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::input::{Lines, Sorter};
use crate::kernels::{collect, prefer_huge_pages, reserve, zeros};

/// So many rows may be kept out of the Gram matrix, at the price of a dense vector each.
const MOST_FULL_ROWS: usize = 100;

/// What decides the cost of the Gram matrix.
pub(crate) struct RowLengths {
    /// Rows that would fill it, in order.
    pub full: Vec<usize>,
    /// The products that the others add.
    products: f64,
    /// None of those lies this far from the diagonal.
    pub band: usize,
}

impl RowLengths {
    pub fn of<T: Scalar>(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Self> {
        let up_to = |longest: usize| {
            let survey = |_: Context<'_>, some: Range<usize>| {
                let (mut full, mut products, mut band) = (Vec::new(), 0, 1);
                for (i, (indices, _)) in some.clone().zip(rows.slices(some)) {
                    match indices {
                        _ if indices.len() > longest => full.push(i),
                        [first, .., last] => band = band.max((last - first) as usize + 1),
                        _ => {}
                    }
                    products += if indices.len() > longest {
                        0
                    } else {
                        indices.len() * (indices.len() + 1) / 2
                    };
                }
                Ok(Self { full, products: products as f64, band })
            };
            cx.reduce(0..rows.count(), grain(1 << 16, 16), &survey, &|_, mut a, b| {
                a.full.extend(b.full);
                Ok(Self { products: a.products + b.products, band: a.band.max(b.band), ..a })
            })
        };
        // The same bound by which the ordering calls a column full.
        let found = up_to(10 * rows.length.isqrt() + 10)?;
        if found.full.len() <= MOST_FULL_ROWS { Ok(found) } else { up_to(usize::MAX) }
    }

    /// Of the Gram matrix. Outside a band, its ordering will take several times as long again.
    pub fn cost<T: Scalar>(&self, rows: &Lines<'_, T>) -> f64 {
        self.products * if self.is_banded(rows) { 0.7 } else { 4.0 * 11.0 }
    }

    /// Whether a table of the whole band is smaller than the products, and than the matrix.
    fn is_banded<T: Scalar>(&self, rows: &Lines<'_, T>) -> bool {
        let size = rows.length.saturating_mul(self.band);
        size as f64 <= self.products.min(rows.entries() as f64 / 2.0).max(65536.0)
    }
}

/// The upper triangle by columns, each in no order.
pub(super) struct Upper<T> {
    pub starts: Vec<usize>,
    pub rows: Vec<usize>,
    pub values: Vec<T>,
}

impl<T: Scalar> Upper<T> {
    /// From `(row, column, value)`.
    pub fn gather(
        cx: Context<'_>,
        n: usize,
        entries: impl Iterator<Item = (usize, usize, T)> + Clone,
    ) -> Result<Self> {
        let Sorter { starts, indices: rows, values } = Sorter::of(n, |sorter| {
            entries.clone().try_for_each(|(i, j, value)| {
                sorter.put(j, i, value);
                cx.check()
            })
        })?;
        Ok(Self { starts, rows, values })
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> + Clone {
        let spans = self.starts.windows(2).enumerate();
        spans.flat_map(move |(j, span)| {
            (span[0]..span[1]).map(move |k| (self.rows[k], j, self.values[k]))
        })
    }

    pub fn of(
        cx: Context<'_>,
        rows: &Lines<'_, T>,
        scale: &[f64],
        lengths: &RowLengths,
    ) -> Result<Self> {
        let (n, m, band) = (rows.length, rows.count(), lengths.band);
        let scaled = |(i, j, sum): (usize, usize, T)| (i, j, sum.times(scale[i] * scale[j]));
        if !lengths.is_banded(rows) {
            // Each half has every other column, so that no two tables hold the same entry.
            let half = |cx, parity: u32| {
                let mut table = Table::with_room(n + rows.entries().min(16 * n) / 4)?;
                each_product(
                    cx,
                    rows,
                    0..m,
                    lengths,
                    |j| j % 2 == parity,
                    |i, j, term| table.add(i, j, term),
                )?;
                Ok(table)
            };
            let (even, odd) =
                cx.join(16 * lengths.products as usize, |cx| half(cx, 0), |cx| half(cx, 1))?;
            return Self::gather(cx, n, even.entries().chain(odd.entries()).map(scaled));
        }
        let sum = |cx: Context<'_>, some: Range<usize>| {
            let mut sums = zeros::<T>(n * band)?;
            each_product(
                cx,
                rows,
                some,
                lengths,
                |_| true,
                |i, j, term| {
                    sums[j as usize * band + (j - i) as usize] += term;
                    Ok(())
                },
            )?;
            Ok(sums)
        };
        let per_row = lengths.products as usize / m + 1;
        let sums = cx.reduce(
            0..m,
            grain((16 * n * band / per_row).max(m / 16).min(m / 2 + 8), 4 * per_row),
            &sum,
            &|_, mut a, b| {
                a.iter_mut().zip(b).for_each(|(a, b)| *a += b);
                Ok(a)
            },
        )?;
        let columns = sums.chunks(band).enumerate();
        let entries = columns.flat_map(|(j, sums)| {
            sums.iter()
                .enumerate()
                .filter(|(_, sum)| **sum != T::ZERO)
                .map(move |(above, &sum)| (j - above, j, sum))
        });
        Self::gather(cx, n, entries.map(scaled))
    }
}

/// Calls `add(i, j, conj(aᵢ) aⱼ)` for `i ≤ j` in each row that is not full, where `j` is `wanted`.
#[inline(always)]
fn each_product<T: Scalar>(
    cx: Context<'_>,
    rows: &Lines<'_, T>,
    some: Range<usize>,
    lengths: &RowLengths,
    wanted: impl Fn(u32) -> bool,
    mut add: impl FnMut(u32, u32, T) -> Result<()>,
) -> Result<()> {
    let shortest_full =
        lengths.full.iter().map(|&i| rows.slice(i).0.len()).min().unwrap_or(usize::MAX);
    for some in pieces(some, (1e6 * rows.count() as f64 / (lengths.products + 1.0)) as usize) {
        cx.check()?;
        for (indices, values) in rows.slices(some).filter(|row| row.0.len() < shortest_full) {
            for (k, (&j, &right)) in indices.iter().zip(values).enumerate() {
                if wanted(j) {
                    for (&i, left) in indices[..=k].iter().zip(values) {
                        add(i, j, left.conj() * right)?;
                    }
                }
            }
        }
    }
    Ok(())
}

/// Sums by row and column, in a hash table with linear probing. That of `std` cannot be filled from
/// zeroed pages, and its order, with a hasher quick enough, would be ours to fix all the same.
struct Table<T> {
    /// The column and the row side by side, plus one. Zero marks a free slot.
    slots: Vec<(u64, T)>,
    used: usize,
}

impl<T: Scalar> Table<T> {
    fn with_room(entries: usize) -> Result<Self> {
        let mut slots = Vec::new();
        reserve(&mut slots, (2 * entries).next_power_of_two())?;
        prefer_huge_pages(slots.spare_capacity_mut());
        slots.resize((2 * entries).next_power_of_two(), (0, T::ZERO));
        Ok(Self { slots, used: 0 })
    }

    #[inline(always)]
    fn add(&mut self, i: u32, j: u32, term: T) -> Result<()> {
        let key = (u64::from(j) << 32 | u64::from(i)) + 1;
        let mask = self.slots.len() - 1;
        let mut at = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> mask.leading_zeros()) as usize;
        while self.slots[at].0 != key {
            if self.slots[at].0 == 0 {
                (self.slots[at], self.used) = ((key, term), self.used + 1);
                return if 4 * self.used > 3 * mask { self.grow() } else { Ok(()) };
            }
            at = (at + 1) & mask;
        }
        self.slots[at].1 += term;
        Ok(())
    }

    #[cold]
    fn grow(&mut self) -> Result<()> {
        let old = std::mem::replace(self, Self::with_room(self.slots.len())?);
        old.entries().try_for_each(|(i, j, sum)| self.add(i as u32, j as u32, sum))
    }

    fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> + Clone {
        let used = self.slots.iter().filter(|slot| slot.0 != 0);
        used.map(|&(key, sum)| ((key - 1) as u32 as usize, ((key - 1) >> 32) as usize, sum))
    }
}

/// The index of each item in `order`.
pub(super) fn inverted(order: &[usize]) -> Result<Vec<usize>> {
    let mut places = collect(order.iter().copied())?;
    order.iter().enumerate().for_each(|(place, &item)| places[item] = place);
    Ok(places)
}
