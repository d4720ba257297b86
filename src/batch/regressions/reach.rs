//! How far back each window reaches.

use std::ops::Range;

use ndarray::ArrayView1;

use super::grouping::{Grouping, ROWS_BETWEEN_CHECKS};
use super::public::Window;
use crate::base::{Context, Error, Result, expect_length};
use crate::kernels::{prefer_huge_pages, zeros};

pub(super) enum Reach {
    Rows(usize),
    /// The first position of the window that ends at each position.
    Firsts(Vec<usize>),
}

impl Reach {
    pub fn of(cx: Context<'_>, window: Window<'_>, grouping: &Grouping) -> Result<Self> {
        let too_short = |found: String| Err(Error::option("window", format!("must be {found}")));
        match window {
            Window::Rows(0) => too_short("at least 1 row, not 0".into()),
            Window::Rows(length) => Ok(Self::Rows(length)),
            Window::Expanding => Ok(Self::Rows(usize::MAX)),
            Window::Ticks(_, 0) => too_short("a positive length of time, not 0".into()),
            Window::Ticks(times, length) => {
                let has_left = |then: i64, now: i64| now.abs_diff(then) >= length;
                Self::by_time(cx, times, grouping, |time| time != i64::MIN, has_left)
            }
            Window::Time(times, length) if length > 0.0 => {
                let has_left = |then: f64, now: f64| then < now && then <= now - length;
                Self::by_time(cx, times, grouping, f64::is_finite, has_left)
            }
            Window::Time(_, length) => {
                too_short(format!("a positive length of time, not {length}"))
            }
        }
    }

    fn by_time<T: Copy + PartialOrd>(
        cx: Context<'_>,
        times: ArrayView1<'_, T>,
        grouping: &Grouping,
        is_time: impl Fn(T) -> bool,
        has_left: impl Fn(T, T) -> bool,
    ) -> Result<Self> {
        expect_length("the length of on", grouping.rows(), times.len())?;
        let mut firsts = zeros(times.len())?;
        prefer_huge_pages(&mut firsts);
        let time_at = |position: usize| times[grouping.row(position)];
        for group in (0..grouping.count()).map(|index| grouping.group(index)) {
            let mut first = group.start;
            for position in group.clone() {
                if position % ROWS_BETWEEN_CHECKS == 0 {
                    cx.check()?;
                }
                let (row, now) = (grouping.row(position), time_at(position));
                if !is_time(now) {
                    let reason = format!("has no finite time at row {row}; drop that row");
                    return Err(Error::option("on", reason));
                }
                if position > group.start && now < time_at(position - 1) {
                    let within = if group.len() < times.len() { " within each group" } else { "" };
                    let before = grouping.row(position - 1);
                    let reason = format!(
                        "must be sorted{within}, but row {row} is earlier than row {before}; sort \
                         the rows by time"
                    );
                    return Err(Error::option("on", reason));
                }
                while has_left(time_at(first), now) {
                    first += 1;
                }
                firsts[position] = first;
            }
        }
        Ok(Self::Firsts(firsts))
    }

    /// The first position of the window that ends at `last`, in a group that begins at `start`.
    #[inline(always)]
    pub fn first(&self, start: usize, last: usize) -> usize {
        match self {
            Self::Rows(length) => (last + 1).saturating_sub(*length).max(start),
            Self::Firsts(firsts) => firsts[last],
        }
    }

    /// The end of those among `lasts` whose windows reach back to `position`.
    pub fn end_of_holders(&self, position: usize, lasts: Range<usize>) -> usize {
        match self {
            Self::Rows(length) => position.saturating_add(*length).min(lasts.end),
            Self::Firsts(firsts) => {
                lasts.clone().find(|&last| firsts[last] > position).unwrap_or(lasts.end)
            }
        }
    }
}
