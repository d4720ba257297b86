//! A regression for each group of rows, or for each window.
//!
//! A fit needs only the [`sums`] of products of its rows. These are kept in double-double precision,
//! about one of the fit's own rows, and no row is ever subtracted from them. So neither a large
//! offset, nor collinearity, nor an outlier that has passed costs a digit of the result. The
//! [`sweep`] solves several fits side by side, and hands one that fails a guard to `regress`.

pub(crate) mod grouping;
mod groups;
pub(crate) mod public;
pub(crate) mod reach;
pub(crate) mod results;
mod sums;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod windows;

use pulp::{Simd, WithSimd};

use self::grouping::Grouping;
use self::public::Window;
use self::reach::Reach;
use self::results::{Regressions, Results};
use self::table::Table;
use self::windows::Windows;
use crate::base::{Context, Error, Model, Result, expect_length};
use crate::input::View;
use crate::kernels::{Pack, dispatch};

/// One fit for each group.
pub(crate) fn of_groups(
    cx: Context<'_>,
    data: [View<'_, f64>; 2],
    model: Model<'_>,
    grouping: &Grouping,
) -> Result<Regressions> {
    let table = Table::new(cx, data, model, grouping)?;
    Regressions::filled(grouping.count(), table.columns(), |results| {
        dispatch(Job { cx, table: &table, results, windows: None })
    })
}

/// One fit for each row.
pub(crate) fn of_windows(
    cx: Context<'_>,
    data: [View<'_, f64>; 2],
    model: Model<'_>,
    grouping: Option<&Grouping>,
    window: Window<'_>,
    min_rows: Option<usize>,
) -> Result<Regressions> {
    let (rows, whole) = (data[0].rows, Grouping::whole(data[0].rows));
    let grouping = grouping.unwrap_or(&whole);
    expect_length("the length of by", rows, grouping.rows())?;
    let reach = Reach::of(cx, window, grouping)?;
    let min_rows = window.min_rows(min_rows, data[0].cols + usize::from(model.intercept));
    if let Window::Rows(length) = window
        && min_rows > length
    {
        let reason = format!("is {min_rows}, but a window has only {length} rows");
        return Err(Error::option("min_rows", reason));
    }
    let table = Table::new(cx, data, model, grouping)?;
    Regressions::filled(rows, table.columns(), |results| {
        grouping.ungrouped().for_each(|position| results.leave_unfitted(grouping.row(position), 0));
        dispatch(Job { cx, table: &table, results, windows: Some((&reach, min_rows)) })
    })
}

/// Gives the work its type of register.
struct Job<'a> {
    cx: Context<'a>,
    table: &'a Table<'a>,
    results: &'a Results<'a>,
    windows: Option<(&'a Reach, usize)>,
}

impl WithSimd for Job<'_> {
    type Output = Result<()>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Result<()> {
        let (Self { cx, table, results, windows }, zero) = (self, Pack::zero(simd));
        match windows {
            Some((reach, min_rows)) => Windows { zero, table, results, reach, min_rows }.fit(cx),
            None => groups::fit(cx, zero, table, results),
        }
    }
}
