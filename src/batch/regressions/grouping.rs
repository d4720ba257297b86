//! The rows in the order of their groups. A *position* is a place in that order.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::ops::Range;

use crate::base::{Context, Error, Result, pieces};
use crate::effects::levels::NO_LABEL;
use crate::kernels::{collect, prefer_huge_pages, reserve, zeros};

pub(super) const ROWS_BETWEEN_CHECKS: usize = 1 << 20;

/// For each of the `keys`, its place among the different ones, and those in their order.
pub(crate) fn ranks<K: Hash + Ord>(
    cx: Context<'_>,
    keys: impl Iterator<Item = Option<K>>,
    hasher: impl BuildHasher,
) -> Result<(Vec<u32>, Vec<K>)> {
    let (mut seen, mut codes) = (HashMap::with_hasher(hasher), Vec::new());
    reserve(&mut codes, keys.size_hint().0)?;
    for key in keys {
        cx.check()?;
        let count = (u32::try_from(seen.len()).ok().filter(|&count| count < NO_LABEL))
            .ok_or_else(|| Error::option("by", "has too many different keys"))?;
        let bytes = 2 * u128::from(count) * size_of::<(K, u32)>() as u128;
        seen.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes })?;
        reserve(&mut codes, 1)?;
        codes.push(key.map_or(NO_LABEL, |key| *seen.entry(key).or_insert(count)));
    }
    let mut sorted = collect(seen.into_iter())?;
    sorted.sort_unstable();
    let mut places = zeros(sorted.len())?;
    sorted.iter().zip(0..).for_each(|(&(_, code), place)| places[code as usize] = place);
    codes
        .iter_mut()
        .for_each(|code| *code = places.get(*code as usize).copied().unwrap_or(NO_LABEL));
    Ok((codes, collect(sorted.into_iter().map(|(key, _)| key))?))
}

#[derive(Clone, Debug)]
pub(crate) struct Grouping {
    /// The row at each position. A group keeps its order, and rows without one come last. Empty if
    /// the rows are in that order already.
    order: Vec<usize>,
    /// The first position of each group and of the rows without one, and then the number of rows.
    starts: Vec<usize>,
}

impl Grouping {
    /// All rows as one group.
    pub fn whole(rows: usize) -> Self {
        Self { order: Vec::new(), starts: vec![0, rows, rows] }
    }

    /// A counting sort, with a group for each code that occurs but [`NO_LABEL`].
    pub fn of_codes(cx: Context<'_>, codes: &[u32]) -> Result<Self> {
        let count = codes.iter().map(|code| code.wrapping_add(1)).max().unwrap_or(0) as usize;
        let group = |code: u32| (code as usize).min(count);
        let mut starts = zeros::<usize>(count.saturating_add(3))?;
        for codes in codes.chunks(ROWS_BETWEEN_CHECKS) {
            cx.check()?;
            codes.iter().for_each(|&code| starts[group(code) + 2] += 1);
        }
        (2..starts.len()).for_each(|k| starts[k] += starts[k - 1]);
        let mut order = zeros(if codes.is_sorted() { 0 } else { codes.len() })?;
        if order.is_empty() {
            starts.remove(0);
        }
        prefer_huge_pages(&mut order);
        for rows in pieces(0..order.len(), ROWS_BETWEEN_CHECKS) {
            cx.check()?;
            for row in rows {
                let next = &mut starts[group(codes[row]) + 1];
                order[*next] = row;
                *next += 1;
            }
        }
        starts.truncate(count + 1);
        starts.dedup();
        starts.push(codes.len());
        Ok(Self { order, starts })
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 2
    }

    pub fn rows(&self) -> usize {
        self.starts[self.count() + 1]
    }

    /// The positions of a group.
    pub fn group(&self, index: usize) -> Range<usize> {
        self.starts[index]..self.starts[index + 1]
    }

    /// The positions of the rows that are in no group.
    pub fn ungrouped(&self) -> Range<usize> {
        self.group(self.count())
    }

    /// The row at a `position`, if there is one and the rows have been put in another order.
    #[inline(always)]
    pub fn moved_row(&self, position: usize) -> Option<usize> {
        self.order.get(position).copied()
    }

    #[inline(always)]
    pub fn row(&self, position: usize) -> usize {
        self.moved_row(position).unwrap_or(position)
    }
}
