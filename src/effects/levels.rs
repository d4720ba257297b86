//! The labels of a factor or of clusters, on the rows that a fit uses.

use std::borrow::Cow;

use crate::base::{Context, Result, pieces};
use crate::kernels::{collect, reserve, reserve_to_fill, zeros};

/// The label of a row that has none.
pub const NO_LABEL: u32 = u32::MAX;

/// Rows between two looks at the flag that cancels.
pub(super) const BETWEEN_CHECKS: usize = 1 << 18;

/// Every level has a row.
#[derive(Clone)]
pub(crate) struct Levels<'a> {
    /// The level of each row.
    pub codes: Cow<'a, [u32]>,
    /// The label of each level, ascending, and how many rows have it.
    pub labels: Vec<u32>,
    pub counts: Vec<u32>,
}

impl<'a> Levels<'a> {
    /// `unused` has a flag for each row, or is empty. Those rows are left out.
    pub fn of(cx: Context<'_>, given: &'a [u32], unused: &[bool]) -> Result<Self> {
        let mut codes = Cow::Borrowed(given);
        if !unused.is_empty() {
            let mut kept = Vec::new();
            reserve_to_fill(&mut kept, given.len())?;
            kept.extend(given.iter().zip(unused).filter(|row| !row.1).map(|row| *row.0));
            codes = Cow::Owned(kept);
        }
        Self::numbered(cx, codes)
    }

    pub fn numbered(cx: Context<'_>, codes: Cow<'a, [u32]>) -> Result<Self> {
        let span = codes.iter().copied().max().map_or(0, |most| most as usize + 1);
        if span > 2 * codes.len() + 1024 {
            return Self::of_scattered(cx, &codes);
        }
        let mut counts = zeros::<u32>(span)?;
        for some in codes.chunks(BETWEEN_CHECKS) {
            cx.check()?;
            some.iter().for_each(|&code| counts[code as usize] += 1);
        }
        let mut labels = collect(0..span as u32)?;
        labels.retain(|&label| counts[label as usize] > 0);
        if labels.len() == span {
            return Ok(Self { codes, labels, counts });
        }
        let own = collect(labels.iter().map(|&label| counts[label as usize]))?;
        let mut places = counts;
        labels.iter().zip(0..).for_each(|(&label, place)| places[label as usize] = place);
        let codes = collect(codes.iter().map(|&code| places[code as usize]))?.into();
        Ok(Self { codes, labels, counts: own })
    }

    /// For labels that lie too far apart for a table: a radix sort of the rows, by halves of a label.
    fn of_scattered(cx: Context<'_>, given: &[u32]) -> Result<Self> {
        let mut rows =
            collect(given.iter().copied().zip(0..given.len() as u32).map(<[u32; 2]>::from))?;
        for shift in [0, 16] {
            let digit = |row: &[u32; 2]| (row[0] >> shift) as usize & 0xffff;
            let (mut next, mut sorted) = (zeros::<usize>((1 << 16) + 1)?, zeros(rows.len())?);
            rows.iter().for_each(|row| next[digit(row) + 1] += 1);
            (1..next.len()).for_each(|k| next[k] += next[k - 1]);
            for some in rows.chunks(BETWEEN_CHECKS) {
                cx.check()?;
                for row in some {
                    sorted[next[digit(row)]] = *row;
                    next[digit(row)] += 1;
                }
            }
            rows = sorted;
        }
        let (mut codes, mut labels, mut counts) = (zeros(rows.len())?, Vec::new(), Vec::new());
        for run in rows.chunk_by(|a, b| a[0] == b[0]) {
            run.iter().for_each(|row| codes[row[1] as usize] = labels.len() as u32);
            reserve(&mut labels, 1)?;
            reserve(&mut counts, 1)?;
            labels.push(run[0][0]);
            counts.push(run.len() as u32);
        }
        Ok(Self { codes: codes.into(), labels, counts })
    }

    pub fn count(&self) -> usize {
        self.counts.len()
    }

    /// Where the rows of each level would start if they were sorted, and where the last would end.
    pub fn starts(&self) -> Result<Vec<u32>> {
        let mut starts = zeros::<u32>(self.count() + 1)?;
        self.counts.iter().enumerate().for_each(|(k, count)| starts[k + 1] = starts[k] + count);
        Ok(starts)
    }

    /// Whether all rows of a level share their level of `other`.
    pub fn is_nested_in(&self, cx: Context<'_>, other: &Levels<'_>) -> Result<bool> {
        if self.count() < other.count() {
            return Ok(false);
        }
        // One more than the level of `other`, once that is known.
        let mut parents = zeros::<u32>(self.count())?;
        for rows in pieces(0..self.codes.len(), BETWEEN_CHECKS) {
            cx.check()?;
            for (&own, &theirs) in self.codes[rows.clone()].iter().zip(&other.codes[rows]) {
                let parent = std::mem::replace(&mut parents[own as usize], theirs + 1);
                if parent != 0 && parent != theirs + 1 {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Numbers the pairs of levels that occur. Returns the cell of each row, and both levels of each cell.
    pub fn crossed(
        &self,
        cx: Context<'_>,
        other: &Levels<'_>,
    ) -> Result<(Vec<u32>, [Vec<u32>; 2])> {
        let (mut next, mut order) = (self.starts()?, zeros::<u32>(self.codes.len())?);
        for rows in pieces(0..order.len(), BETWEEN_CHECKS) {
            cx.check()?;
            for i in rows {
                let place = &mut next[self.codes[i] as usize];
                order[*place as usize] = i as u32;
                *place += 1;
            }
        }
        // For each level of `other`, one more than its latest cell.
        let (mut latest, mut cells) = (zeros::<u32>(other.count())?, zeros(order.len())?);
        let (mut owns, mut others) = (Vec::new(), Vec::new());
        for some in order.chunks(BETWEEN_CHECKS) {
            cx.check()?;
            reserve(&mut owns, some.len())?;
            reserve(&mut others, some.len())?;
            for i in some.iter().map(|&i| i as usize) {
                let cell = &mut latest[other.codes[i] as usize];
                if *cell == 0 || owns[*cell as usize - 1] != self.codes[i] {
                    owns.push(self.codes[i]);
                    others.push(other.codes[i]);
                    *cell = owns.len() as u32;
                }
                cells[i] = *cell - 1;
            }
        }
        Ok((cells, [owns, others]))
    }
}

/// Flags the rows that are alone in a level, and then those that this leaves alone, and so on.
/// Returns no flags if there is no such row.
pub(super) fn singletons(cx: Context<'_>, factors: &[Levels<'_>]) -> Result<Vec<bool>> {
    if !factors.iter().any(|factor| factor.counts.contains(&1)) {
        return Ok(Vec::new());
    }
    let (mut is_alone, mut pending) = (zeros::<bool>(factors[0].codes.len())?, Vec::new());
    // For each level, the count of its rows and the exclusive or of their indices, which names a last one.
    let mut left = Vec::new();
    for factor in factors {
        cx.check()?;
        let mut own = collect(factor.counts.iter().map(|&count| [count, 0]))?;
        factor.codes.iter().zip(0..).for_each(|(&code, i)| own[code as usize][1] ^= i);
        reserve(&mut pending, own.len())?;
        pending.extend(own.iter().filter(|level| level[0] == 1).map(|level| level[1]));
        left.push(own);
    }
    while let Some(i) = pending.pop() {
        cx.check()?;
        if std::mem::replace(&mut is_alone[i as usize], true) {
            continue;
        }
        for (factor, left) in factors.iter().zip(&mut left) {
            let level = &mut left[factor.codes[i as usize] as usize];
            *level = [level[0] - 1, level[1] ^ i];
            if level[0] == 1 {
                reserve(&mut pending, 1)?;
                pending.push(level[1]);
            }
        }
    }
    Ok(is_alone)
}

/// The places of the `factors` that span no less than all do, from the one with the most levels down.
/// A factor adds nothing to one that is nested in it.
pub(super) fn essential(cx: Context<'_>, factors: &[&Levels<'_>]) -> Result<Vec<usize>> {
    let (mut order, mut kept) = (collect(0..factors.len())?, Vec::<usize>::new());
    order.sort_by_key(|&f| std::cmp::Reverse(factors[f].count()));
    'next: for f in order {
        for &finer in &kept {
            if factors[finer].is_nested_in(cx, factors[f])? {
                continue 'next;
            }
        }
        kept.push(f);
    }
    Ok(kept)
}
