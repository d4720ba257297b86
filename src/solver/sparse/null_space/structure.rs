//! Null vectors that the sparsity pattern shows, and that would otherwise take a probe each.
//!
//! A large null space usually has one of two causes. A column, the *whole*, is a weighted sum of *parts*
//! that share no row: a school's indicator is the sum of its classes', and a repeated column is a sum of
//! one part. Or the columns fall into connected components, each with a few null vectors of its own.

use std::cmp::Reverse;
use std::ops::Range;

use crate::base::{Context, EPS, Result, Scalar, grain};
use crate::input::Lines;
use crate::kernels::{collect, push, reserve, zeros};
use crate::solver::sparse::tall::Tall;

/// Two entries are in a given ratio if they are so to this relative error, which is below any `rcond` of
/// this solver.
const ROUNDING: f64 = 4.0 * EPS;
/// The search for sums gives up after this many comparisons per entry of the matrix.
const MOST_COMPARISONS: usize = 16;

/// Wherever column `part` has an entry, that of `whole` is `ratio` times as large.
#[derive(Clone, Copy)]
struct Link<T> {
    part: usize,
    whole: u32,
    ratio: T,
}

/// Column `part` of `A` times `weight` is a term of column `whole`.
#[derive(Clone, Copy)]
pub(super) struct Term<T> {
    pub whole: usize,
    pub part: usize,
    pub weight: T,
}

/// The columns that are sums of others. A sum comes before those of its terms that are sums too.
#[derive(Default)]
pub(super) struct Sums<T>(Vec<Term<T>>);

fn entries<'r, T: Scalar>(
    (indices, values): (&'r [u32], &'r [T]),
) -> impl Iterator<Item = (usize, T)> + Clone {
    indices.iter().zip(values).filter(|entry| *entry.1 != T::ZERO).map(|(&j, &x)| (j as usize, x))
}

#[derive(Clone, Copy, Default)]
struct Column {
    /// The number of its entries. Ordered by that, and then by index, a part comes before its whole.
    size: usize,
    first_row: usize,
    /// The first of a run of consecutive columns up to this one, of which no two share a row. The
    /// indicators of a categorical variable form such a run.
    run: usize,
}

fn columns_of<T: Scalar>(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Vec<Column>> {
    // At first `run` is one more than the nearest earlier column that shares a row.
    let mut columns = collect(std::iter::repeat_n(Column::default(), rows.length))?;
    for (i, row) in rows.slices(0..rows.count()).enumerate() {
        cx.check()?;
        let mut after = 0;
        for (j, _) in entries(row) {
            let Column { size, first_row, run } = columns[j];
            let first_row = if size == 0 { i } else { first_row };
            (columns[j], after) =
                (Column { size: size + 1, first_row, run: run.max(after) }, j + 1);
        }
    }
    let mut start = 0;
    for (j, column) in columns.iter_mut().enumerate() {
        start = if column.run > start { j } else { start };
        column.run = start;
    }
    Ok(columns)
}

/// The start and the end of each column's links, for `links` that are sorted by part.
fn spans<T>(links: &[Link<T>], n: usize) -> Result<Vec<[usize; 2]>> {
    let (mut spans, mut at) = (zeros(n)?, 0);
    for own in links.chunk_by(|a, b| a.part == b.part) {
        (spans[own[0].part], at) = ([at, at + own.len()], at + own.len());
    }
    Ok(spans)
}

/// All links between columns that are involved. The candidates for a part are the larger columns with an
/// entry in its first row. One pass then strikes out those that another of its rows contradicts.
fn links_of<T: Scalar>(
    cx: Context<'_>,
    rows: &Lines<'_, T>,
    columns: &[Column],
    is_involved: &[bool],
) -> Result<Vec<Link<T>>> {
    let (mut links, most) = (Vec::new(), MOST_COMPARISONS * rows.entries());
    let (mut comparisons, order) = (0, |j: usize| (columns[j].size, j));
    for part in (0..columns.len()).filter(|&j| is_involved[j] && columns[j].size > 0) {
        cx.check()?;
        let (first, row) = (columns[part].first_row, rows.slice(columns[part].first_row));
        comparisons += row.0.len();
        if comparisons > most || links.len() > rows.entries() / 4 + 4 * columns.len() {
            break;
        }
        let own = rows.line_from(first, part).next().map_or(T::ONE, |entry| entry.1);
        let larger = entries(row).filter(|&(j, _)| is_involved[j] && order(j) > order(part));
        reserve(&mut links, row.0.len())?;
        links.extend(larger.map(|(j, value)| Link {
            part,
            whole: j as u32,
            ratio: value.over(own),
        }));
    }
    let (runs, all_spans) = (rows.even_runs(2), spans(&links, columns.len())?);
    let holding = |cx: Context<'_>, run: Range<usize>| {
        let (mut spans, mut live) = (
            collect(all_spans.iter().copied())?,
            collect(links.iter().enumerate().map(|(k, link)| (link.whole, link.ratio, k)))?,
        );
        let (mut holds, mut comparisons) = (zeros::<bool>(links.len())?, 0);
        for (indices, values) in rows.slices(runs[run.start].clone()) {
            cx.check()?;
            for (j, value) in entries((indices, values)) {
                let [start, end] = &mut spans[j];
                comparisons += *end - *start;
                for at in (*start..*end).rev() {
                    let (whole, ratio, _) = live[at];
                    let fits = |&k: &usize| {
                        (values[k] - ratio * value).largest_part()
                            < ROUNDING * values[k].largest_part()
                    };
                    if !indices.binary_search(&whole).as_ref().is_ok_and(fits) {
                        *end -= 1;
                        live.swap(at, *end);
                    }
                }
                if comparisons > most {
                    return Ok(holds);
                }
            }
        }
        spans
            .iter()
            .flat_map(|&[start, end]| &live[start..end])
            .for_each(|link| holds[link.2] = true);
        Ok(holds)
    };
    let holds = cx.reduce(0..runs.len(), grain(1, 8 * rows.entries()), &holding, &|_, a, b| {
        collect(a.iter().zip(b).map(|(a, b)| a & b))
    })?;
    let mut holds = holds.into_iter();
    links.retain(|_| holds.next() == Some(true));
    Ok(links)
}

/// Finds the sums whose parts do not lie in one run, and returns their links. Each entry of a whole is
/// assigned to the largest part in its row. The whole is the sum of those parts if every entry has been
/// assigned, and no two of them share a row.
fn covers<T: Scalar>(
    cx: Context<'_>,
    rows: &Lines<'_, T>,
    columns: &[Column],
    mut links: Vec<Link<T>>,
) -> Result<Vec<Link<T>>> {
    links.sort_unstable_by_key(|link| (link.part, link.whole));
    let (n, spans) = (columns.len(), spans(&links, columns.len())?);
    let (mut covered, mut added) = (zeros::<usize>(n)?, zeros::<usize>(n)?);
    let (mut best, mut is_term) = (zeros::<[usize; 2]>(n)?, zeros::<bool>(links.len())?);
    for row in rows.slices(0..if links.is_empty() { 0 } else { rows.count() }) {
        cx.check()?;
        for (j, _) in entries(row) {
            for at in spans[j][0]..spans[j][1] {
                let best = &mut best[links[at].whole as usize];
                *best = [columns[j].size, at].max(*best);
            }
        }
        for j in row.0.iter().map(|&j| j as usize) {
            let [size, at] = std::mem::take(&mut best[j]);
            covered[j] += usize::from(size > 0);
            if size > 0 && !std::mem::replace(&mut is_term[at], true) {
                added[j] += size;
            }
        }
    }
    let (mut is_term, is_sum) =
        (is_term.into_iter(), |j: usize| [covered[j], added[j]] == [columns[j].size; 2]);
    links.retain(|link| is_term.next() == Some(true) && is_sum(link.whole as usize));
    Ok(links)
}

impl<T: Scalar> Sums<T> {
    pub fn of(cx: Context<'_>, a: &Tall<'_, T>, is_involved: &[bool]) -> Result<Self> {
        let columns = columns_of(cx, a.rows)?;
        let mut links = links_of(cx, a.rows, &columns, is_involved)?;
        let whole = |link: &Link<T>| link.whole as usize;
        let from_last =
            |link: &Link<T>| Reverse((columns[whole(link)].size, link.whole, link.part));
        links.sort_unstable_by_key(from_last);
        let (mut found, mut open) = (Vec::new(), Vec::new());
        for own in links.chunk_by(|a, b| a.whole == b.whole) {
            let could_fill = |parts: &&[Link<T>]| {
                parts.iter().map(|link| columns[link.part].size).sum::<usize>()
                    >= columns[whole(&own[0])].size
            };
            // The parts from one run share no row, so they add up to the whole if they have as many entries.
            let runs = own.chunk_by(|a, b| columns[a.part].run == columns[b.part].run);
            let (list, parts) = match runs.filter(could_fill).min_by_key(|parts| parts.len()) {
                Some(parts) => (&mut found, parts),
                None => (&mut open, Some(own).filter(could_fill).unwrap_or_default()),
            };
            reserve(list, parts.len())?;
            list.extend_from_slice(parts);
        }
        let more = covers(cx, a.rows, &columns, open)?;
        reserve(&mut found, more.len())?;
        found.extend(more);
        found.sort_unstable_by_key(from_last);
        let term = |link: &Link<T>| Term {
            whole: whole(link),
            part: link.part,
            weight: link.ratio.times(a.scale[whole(link)] / a.scale[link.part]),
        };
        collect(found.iter().map(term)).map(Self)
    }

    /// The terms of each sum.
    pub fn each(&self) -> impl Iterator<Item = &[Term<T>]> {
        self.0.chunk_by(|a, b| a.whole == b.whole)
    }

    /// Moves the coefficient of each whole to its parts. That leaves `A x` as it is, and `x` zero at the wholes.
    pub fn eliminate(&self, x: &mut [T]) {
        for terms in self.each() {
            let amount = std::mem::take(&mut x[terms[0].whole]);
            terms.iter().for_each(|term| x[term.part] += amount * term.weight);
        }
    }
}

/// Groups the columns that are involved, by union-find. Two are connected if they share a row.
pub(super) fn connected_components<T: Scalar>(
    cx: Context<'_>,
    rows: &Lines<'_, T>,
    is_involved: &[bool],
) -> Result<Vec<Vec<usize>>> {
    fn root(leaders: &mut [usize], mut j: usize) -> usize {
        while leaders[j] != j {
            leaders[j] = leaders[leaders[j]];
            j = leaders[j];
        }
        j
    }
    let mut leaders = collect(0..rows.length)?;
    for row in rows.slices(0..if is_involved.contains(&true) { rows.count() } else { 0 }) {
        cx.check()?;
        let mut columns = entries(row).map(|entry| entry.0).filter(|&j| is_involved[j]);
        let Some(mut first) = columns.next().map(|j| root(&mut leaders, j)) else { continue };
        for j in columns {
            let other = root(&mut leaders, j);
            if other != first {
                (leaders[first.max(other)], first) = (first.min(other), first.min(other));
            }
        }
    }
    let mut columns = collect((0..rows.length).map(|j| (root(&mut leaders, j), j)))?;
    columns.retain(|&(_, j)| is_involved[j]);
    columns.sort_unstable();
    let mut sets = Vec::new();
    for set in columns.chunk_by(|a, b| a.0 == b.0) {
        push(&mut sets, collect(set.iter().map(|pair| pair.1))?)?;
    }
    Ok(sets)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 60 pupils in 12 classes in 3 schools, and 7 teachers who all have every pupil. Column `j` goes to `place(j)`.
    fn schools(place: impl Fn(usize) -> usize + Copy) -> Lines<'static, f64> {
        let row = move |i: usize| {
            let (pupil, weight) = (i % 60, 0.1 * (1 + i) as f64);
            let columns = [pupil, 60 + pupil / 5, 72 + pupil / 20, 75 + i % 7];
            columns.map(|j| (i, place(j), weight * (1 + j) as f64))
        };
        Lines::gather(Context::SEQUENTIAL, 420, 82, (0..420).flat_map(row)).unwrap()
    }

    #[test]
    fn coarser_factors_are_sums_in_any_order_of_the_columns() {
        for step in [1, 37] {
            let rows = schools(|j| j * step % 82);
            let a = Tall::new(&rows, vec![1.0; 82]);
            let sums = Sums::of(Context::SEQUENTIAL, &a, &[true; 82]).unwrap();
            assert_eq!(sums.each().count(), 15);
            let mut x = vec![1.0; 82];
            sums.eliminate(&mut x);
            assert!((60..75).all(|j| x[j * step % 82] == 0.0));
            for i in 0..420 {
                let [before, after] =
                    [&[1.0; 82][..], &x].map(|x| rows.line(i).map(|(j, a)| a * x[j]).sum::<f64>());
                assert!((before - after).abs() < 1e-14 * before);
            }
        }
    }

    #[test]
    fn columns_that_are_not_involved_connect_nothing() {
        let sets = |involved: usize| {
            let is_involved: Vec<bool> = (0..82).map(|j| j < involved).collect();
            connected_components(Context::SEQUENTIAL, &schools(|j| j), &is_involved).unwrap().len()
        };
        assert_eq!([0, 60, 72, 75, 82].map(sets), [0, 60, 12, 3, 1]);
    }
}
