//! An order of the columns that keeps the factor sparse, if finding one is worth its time.
//!
//! Minimum degree runs on one thread. Cutting the graph in two for a second one adds as much fill as it saves.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use super::factor_cost;
use super::gram::Upper;
use super::pattern::{Pattern, SCATTER_COST, inverted};
use crate::base::{Context, Error, Result, Scalar};
use crate::input::Sorter;
use crate::kernels::{collect, zeros};

/// `faer` cannot be interrupted. With more entries than this it gets a thread that can be left behind.
const TAKES_A_WHILE: usize = 1 << 19;

pub(super) struct Plan {
    /// Of the analysis.
    pub cost: f64,
    /// `None` leaves it to `faer`'s minimum degree.
    order: Option<Vec<usize>>,
}

impl Plan {
    /// Minimum degree slows down as the columns fill. It is not worth more than the whole factor in an
    /// order that costs nothing: that of a `band`, or the one that suits crossed factors.
    pub fn of<T: Scalar>(upper: &Upper<T>, band: usize) -> Result<Self> {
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
            return Ok(Self { cost: reordering, order: None });
        }
        let mut order = collect(0..columns)?;
        if crossed < banded {
            order.sort_unstable_by_key(|&j| (if run.contains(&j) { 0 } else { 1 + degrees[j] }, j));
        }
        Ok(Self { cost: 40.0 * entries, order: Some(order) })
    }
}

pub(super) struct Ordered<T> {
    pub pattern: Arc<Pattern>,
    /// The upper triangle in that order, by rows.
    pub rows: Sorter<u32, T>,
}

impl<T: Scalar> Ordered<T> {
    pub fn of(cx: Context<'_>, upper: Upper<T>, plan: Plan) -> Result<Self> {
        let (upper, (sender, receiver)) = (Arc::new(upper), channel());
        let shared = Arc::clone(&upper);
        let analyse = move || {
            drop(sender.send(Pattern::of(&shared.starts, &shared.rows, plan.order.as_deref())));
        };
        if upper.rows.len() < TAKES_A_WHILE
            || std::thread::Builder::new().spawn(analyse.clone()).is_err()
        {
            analyse();
        } else {
            drop(analyse);
        }
        let pattern = loop {
            match receiver.recv_timeout(Duration::from_millis(20)) {
                Ok(found) => break found?,
                Err(RecvTimeoutError::Timeout) => cx.check()?,
                Err(_) => return Err(Error::OutOfMemory { bytes: 40 * upper.rows.len() as u128 }),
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
