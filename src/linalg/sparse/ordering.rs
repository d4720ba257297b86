//! An order of the columns that keeps the factor sparse, if finding one is worth its time.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::dissection::dissected;
use super::gram::Upper;
use super::pattern::{Pattern, SCATTER_COST};
use super::supernodes::{Supernodes, inverted};
use super::{ANALYSIS_COST, factor_cost};
use crate::base::{Context, Error, Result, Scalar};
use crate::input::Sorter;
use crate::kernels::{collect, zeros};

/// `faer` cannot be interrupted. With more entries than this it gets a thread that can be left behind.
const TAKES_A_WHILE: usize = 1 << 19;

pub(super) struct Plan {
    /// Of the analysis, and of as much of the factor as is certain.
    pub cost: f64,
    order: Order,
}

enum Order {
    Given(Vec<usize>),
    Dissected(Pattern),
    /// `faer`'s, unless it turns out no better than that of a dissection.
    MinimumDegree(Option<Pattern>),
}

impl Plan {
    /// Minimum degree slows down as the columns fill. It is not worth more than the whole factor in an
    /// order that costs nothing: that of a `band`, or the one that suits crossed factors.
    pub fn of<T: Scalar>(cx: Context<'_>, upper: &Upper<T>, band: usize) -> Result<Self> {
        let columns = upper.starts.len() - 1;
        let [entries, n, band] = [upper.rows.len(), columns, band].map(|count| count as f64);
        let reordering = entries * (200.0 + 4.0 * entries / n);
        let banded = factor_cost(band * (n - band / 2.0), band * band * (n / 2.0 - band / 3.0), 1);

        // The longest run of columns that share no row, such as a factor's indicators, goes first.
        let (mut degrees, mut start, mut run) = (zeros::<usize>(columns)?, 0, 0..0);
        for j in 0..columns {
            for &i in upper.column(j).0.iter().filter(|&&i| i < j) {
                (degrees[i], degrees[j], start) =
                    (degrees[i] + 1, degrees[j] + 1, start.max(i + 1));
            }
            run = if j + 1 - start > run.len() { start..j + 1 } else { run };
        }
        let rest = n - run.len() as f64;
        let update =
            |&degree: &usize| (SCATTER_COST as f64 * (degree as f64).powi(2)).min(rest * rest);
        let updates = degrees[run.clone()].iter().map(update).sum::<f64>() / 2.0;
        let crossed = factor_cost(entries + rest * rest / 2.0, updates + rest.powi(3) / 6.0, 1);

        if reordering < banded.min(crossed) {
            return Self::reordering(cx, upper, reordering);
        }
        let mut order = collect(0..columns)?;
        if crossed < banded {
            order.sort_unstable_by_key(|&j| (if run.contains(&j) { 0 } else { 1 + degrees[j] }, j));
        }
        Ok(Self {
            cost: ANALYSIS_COST * entries + banded.min(crossed) / 2.0,
            order: Order::Given(order),
        })
    }

    /// By dissection, unless its factor takes so long that minimum degree, at this `cost`, is worth a try.
    fn reordering<T: Scalar>(cx: Context<'_>, upper: &Upper<T>, cost: f64) -> Result<Self> {
        Ok(match dissected(cx, upper)?.as_ref().map(Pattern::of).transpose()? {
            Some(found) if found.cost(1) <= 1.5 * cost => {
                Self { cost: 0.0, order: Order::Dissected(found) }
            }
            // Where the cuts are small, it seldom does three times as well.
            found => Self {
                cost: cost + found.as_ref().map_or(0.0, |found| found.cost(1) / 3.0),
                order: Order::MinimumDegree(found),
            },
        })
    }
}

pub(super) struct Ordered<T> {
    pub pattern: Arc<Pattern>,
    /// The upper triangle in that order, by rows.
    pub rows: Sorter<u32, T>,
}

impl<T: Scalar> Ordered<T> {
    pub fn of(cx: Context<'_>, upper: Upper<T>, plan: Plan) -> Result<Self> {
        let upper = Arc::new(upper);
        let pattern = match plan.order {
            Order::Given(order) => analysed(cx, &upper, Some(order))?,
            Order::Dissected(pattern) => pattern,
            Order::MinimumDegree(rival) => {
                let found = analysed(cx, &upper, None)?;
                rival.filter(|rival| rival.cost(1) < found.cost(1)).unwrap_or(found)
            }
        };
        let places = inverted(&pattern.order)?;
        let rows = Sorter::of(places.len(), |sorter| {
            for (column, &j) in places.iter().enumerate() {
                cx.check()?;
                let (rows, values) = upper.column(column);
                for (i, &value) in rows.iter().map(|&row| places[row]).zip(values) {
                    sorter.put(
                        i.min(j),
                        i.max(j) as u32,
                        if i <= j { value } else { value.conj() },
                    );
                }
            }
            Ok(())
        })?;
        Ok(Self { rows, pattern: Arc::new(pattern) })
    }
}

/// By `faer`, in an `order` or else by minimum degree.
fn analysed<T: Scalar>(
    cx: Context<'_>,
    upper: &Arc<Upper<T>>,
    order: Option<Vec<usize>>,
) -> Result<Pattern> {
    let (shared, (sender, receiver)) = (Arc::clone(upper), channel());
    let order = Arc::new(order);
    let analyse = move || {
        let found = Supernodes::of(&shared.starts, &shared.rows, order.as_deref());
        drop(sender.send(found.and_then(|found| Pattern::of(&found))));
    };
    if upper.rows.len() < TAKES_A_WHILE
        || std::thread::Builder::new().spawn(analyse.clone()).is_err()
    {
        analyse();
    } else {
        drop(analyse);
    }
    loop {
        match receiver.recv_timeout(Duration::from_millis(20)) {
            Ok(found) => return found,
            Err(RecvTimeoutError::Timeout) => cx.check()?,
            Err(_) => return Err(Error::OutOfMemory { bytes: 40 * upper.rows.len() as u128 }),
        }
    }
}
