//! The rows of a sparse matrix, or its columns.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::ops::Range;

use bytemuck::{cast_slice, cast_vec};

use super::sorter::Sorter;
use crate::base::{Context, Error, Result, Scalar, grain, pieces};
use crate::kernels::{collect, prefer_huge_pages, prefetch_item, reserve, zeros};

/// Lines between two looks at the flag that cancels.
const BETWEEN_CHECKS: usize = 1 << 14;

/// The indices of a line ascend strictly, and lie below `length`.
#[derive(Clone, Debug)]
pub(crate) struct Lines<'a, T> {
    pub length: usize,
    starts: Vec<usize>,
    indices: Cow<'a, [u32]>,
    /// The real and imaginary parts. A `Cow` of `T` would bind every type that holds this one.
    parts: Cow<'a, [f64]>,
    of: PhantomData<T>,
}

fn outside<V>() -> Result<V> {
    Err(Error::CorruptSparse("an index lies outside its shape".into()))
}

impl<'a, T: Scalar> Lines<'a, T> {
    /// For `starts` that rise. The entries are copied only if they have to be sorted or added up.
    pub fn new(
        cx: Context<'_>,
        length: usize,
        starts: Vec<usize>,
        indices: Cow<'a, [u32]>,
        values: Cow<'a, [T]>,
    ) -> Result<Self> {
        let mut lines = Self::unchecked(length, starts, indices, values);
        // Within the lines, indices fall only if they are out of order.
        let is_sorted = |_: Context<'_>, some: Range<usize>| {
            let (starts, all) = (&lines.starts[some.start..=some.end], &lines.indices[..]);
            let own = &all[starts[0]..starts[some.len()]];
            if own.iter().fold(0, |most, &index| index.max(most)) as usize >= length
                && !own.is_empty()
            {
                return outside();
            }
            let falls = own.iter().zip(own.iter().skip(1)).filter(|(a, b)| a >= b).count();
            let is_seam =
                |at: &&[usize]| starts[0] < at[0] && at[0] < at[1] && all[at[0] - 1] >= all[at[0]];
            Ok(falls == starts.windows(2).filter(is_seam).count())
        };
        let cut = grain((1 << 16) / lines.mean_length(), 4 * lines.mean_length());
        if !cx.reduce(0..lines.count(), cut, &is_sorted, &|_, a, b| Ok(a && b))? {
            lines.sort_and_merge(cx)?;
        }
        Ok(lines)
    }

    fn unchecked(
        length: usize,
        starts: Vec<usize>,
        indices: Cow<'a, [u32]>,
        values: Cow<'a, [T]>,
    ) -> Self {
        let parts = match values {
            Cow::Borrowed(values) => Cow::Borrowed(cast_slice(values)),
            Cow::Owned(values) => Cow::Owned(cast_vec(values)),
        };
        Self { length, starts, indices, parts, of: PhantomData }
    }

    #[inline(always)]
    fn values(&self) -> &[T] {
        cast_slice(&self.parts)
    }

    /// From `(line, index, value)`.
    pub fn gather(
        cx: Context<'_>,
        count: usize,
        length: usize,
        entries: impl Iterator<Item = (usize, usize, T)> + Clone,
    ) -> Result<Self> {
        let Sorter { starts, indices, values } = Sorter::of(count, |sorter| {
            entries.clone().try_for_each(|(line, index, value)| {
                if line >= count || index >= length {
                    return outside();
                }
                sorter.put(line, index as u32, value);
                cx.check()
            })
        })?;
        Self::new(cx, length, starts, indices.into(), values.into())
    }

    /// Rows for columns. Each thread fills a run of them from its part of every line.
    pub fn transposed(&self, cx: Context<'_>) -> Result<Lines<'static, T>> {
        let mut starts = zeros::<usize>(self.length + 1)?;
        for some in pieces(0..self.entries(), 64 * BETWEEN_CHECKS) {
            cx.check()?;
            self.indices[some].iter().for_each(|&index| starts[index as usize + 1] += 1);
        }
        (0..self.length).for_each(|index| starts[index + 1] += starts[index]);
        let (mut indices, mut values) = (zeros(self.entries())?, zeros(self.entries())?);
        prefer_huge_pages(&mut indices);
        prefer_huge_pages(&mut values);
        self.fill(cx, &starts, 0..self.length, &mut indices, &mut values)?;
        Ok(Lines::unchecked(self.count(), starts, indices.into(), values.into()))
    }

    fn fill(
        &self,
        cx: Context<'_>,
        starts: &[usize],
        run: Range<usize>,
        indices: &mut [u32],
        values: &mut [T],
    ) -> Result<()> {
        /// So many entries stay in cache while they are scattered. Each run costs a search in every line.
        const CACHED: usize = 1 << 15;
        let (first, work) = (starts[run.start], 16 * indices.len());
        let pays = indices.len() > CACHED.max(16 * self.count())
            || cx.should_split(work) && indices.len() > self.count();
        if pays && run.len() > 1 {
            let middle = run.start + run.len() / 2;
            let (indices, values) = (
                indices.split_at_mut(starts[middle] - first),
                values.split_at_mut(starts[middle] - first),
            );
            let head =
                |cx: Context<'_>| self.fill(cx, starts, run.start..middle, indices.0, values.0);
            return cx
                .join(work, head, |cx| self.fill(cx, starts, middle..run.end, indices.1, values.1))
                .map(drop);
        }
        let mut next = collect(starts[run.clone()].iter().map(|start| start - first))?;
        for line in 0..self.count() {
            cx.check()?;
            for (index, value) in
                self.line_from(line, run.start).take_while(|entry| entry.0 < run.end)
            {
                let next = &mut next[index - run.start];
                (indices[*next], values[*next]) = (line as u32, value);
                *next += 1;
            }
        }
        Ok(())
    }

    fn sort_and_merge(&mut self, cx: Context<'_>) -> Result<()> {
        let (mut indices, mut values) = (zeros(self.entries())?, zeros(self.entries())?);
        let (mut sorted, mut kept, count) = (Vec::new(), 0, self.count());
        for line in 0..count {
            cx.check()?;
            sorted.clear();
            let (places, entries) = self.slice(line);
            reserve(&mut sorted, places.len())?;
            sorted.extend(places.iter().copied().zip(0usize..));
            // A stable sort would allocate, and might abort.
            sorted.sort_unstable();
            let start = kept;
            for repeats in sorted.chunk_by(|a, b| a.0 == b.0) {
                indices[kept] = repeats[0].0;
                values[kept] = repeats.iter().map(|&(_, at)| entries[at]).sum();
                kept += 1;
            }
            self.starts[line] = start;
        }
        (self.starts[count], self.indices, self.parts) =
            (kept, indices.into(), cast_vec::<T, f64>(values).into());
        Ok(())
    }

    /// The same pattern, with each value changed as its index calls for.
    pub fn mapped(&self, change: impl Fn(usize, T) -> T) -> Result<Lines<'_, T>> {
        let entries = self.indices.iter().zip(self.values());
        let values = collect(entries.map(|(&i, &value)| change(i as usize, value)))?;
        let starts = collect(self.starts.iter().copied())?;
        Ok(Lines::unchecked(self.length, starts, Cow::Borrowed(&self.indices), values.into()))
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn entries(&self) -> usize {
        self.starts[self.count()]
    }

    /// Rounded up, and at least 1.
    pub fn mean_length(&self) -> usize {
        self.entries() / self.count().max(1) + 1
    }

    /// The indices and the values of each of some lines.
    #[inline(always)]
    pub fn slices(&self, some: Range<usize>) -> impl Iterator<Item = (&[u32], &[T])> {
        let (indices, values) = (&self.indices[..], self.values());
        let spans = self.starts[some.start..=some.end].windows(2);
        spans.map(move |span| (&indices[span[0]..span[1]], &values[span[0]..span[1]]))
    }

    /// Where some lines start and the last one ends, and their indices and values.
    #[inline(always)]
    pub fn run(&self, some: Range<usize>) -> (&[usize], &[u32], &[T]) {
        let span = self.starts[some.start]..self.starts[some.end];
        (&self.starts[some.start..=some.end], &self.indices[span.clone()], &self.values()[span])
    }

    /// So many runs of lines that take a like time. A line costs as much as a few entries.
    pub fn even_runs(&self, count: usize) -> Vec<Range<usize>> {
        let cost = |line: usize| self.starts[line] + 3 * line;
        let end = |run: usize| {
            let (due, mut between) = (cost(self.count()).div_ceil(count) * run, 0..self.count());
            while !between.is_empty() {
                let middle = between.start + between.len() / 2;
                between = if cost(middle) < due {
                    middle + 1..between.end
                } else {
                    between.start..middle
                };
            }
            between.start
        };
        (0..count).map(|run| end(run)..end(run + 1)).collect()
    }

    /// Asks for the entries of a line that is needed `soon`, and for the start of a `later` one.
    #[inline(always)]
    pub fn prefetch(&self, soon: usize, later: usize) {
        prefetch_item(&self.starts, later);
        prefetch_item(&self.indices, self.starts[soon]);
        prefetch_item(&self.parts, self.starts[soon] * T::PARTS);
    }

    #[inline(always)]
    pub fn slice(&self, line: usize) -> (&[u32], &[T]) {
        let span = self.starts[line]..self.starts[line + 1];
        (&self.indices[span.clone()], &self.values()[span])
    }

    pub fn line(&self, line: usize) -> impl Iterator<Item = (usize, T)> + Clone {
        self.line_from(line, 0)
    }

    /// The entries of a line from index `first` on.
    #[inline(always)]
    pub fn line_from(&self, line: usize, first: usize) -> impl Iterator<Item = (usize, T)> + Clone {
        let (indices, values) = self.slice(line);
        let skipped =
            if first == 0 { 0 } else { indices.partition_point(|&i| (i as usize) < first) };
        indices[skipped..].iter().zip(&values[skipped..]).map(|(&i, &value)| (i as usize, value))
    }
}
