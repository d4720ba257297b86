//! Whole columns that have been formed, for those who read them again or a few rows at a time.

use std::collections::HashMap;
use std::sync::Arc;

/// Columns are kept up to this many bytes, unless those of one request are more.
const MOST_BYTES: usize = 1 << 25;

pub(super) type Column<T> = Arc<Vec<T>>;

pub(super) struct Cache<T> {
    /// Each with the number of the last request for it.
    columns: HashMap<usize, (u64, Column<T>)>,
    requests: u64,
    capacity: usize,
}

impl<T> Cache<T> {
    pub fn new(rows: usize) -> Self {
        let capacity = MOST_BYTES / rows.max(64).saturating_mul(size_of::<T>());
        Self { columns: HashMap::new(), requests: 0, capacity: capacity.max(8) }
    }

    /// Begins a request.
    pub fn look_up(&mut self, indices: &[usize]) -> Vec<Option<Column<T>>> {
        self.requests += 1;
        let found = indices.iter().map(|j| {
            let (last, column) = self.columns.get_mut(j)?;
            *last = self.requests;
            Some(Arc::clone(column))
        });
        found.collect()
    }

    /// Adds the columns of a request for `wanted` in all. Once full, it drops the older half.
    pub fn keep(&mut self, new: impl Iterator<Item = (usize, Column<T>)>, wanted: usize) {
        self.columns.extend(new.map(|(j, column)| (j, (self.requests, column))));
        if self.columns.len() > self.capacity.max(wanted) {
            let mut ages: Vec<u64> = self.columns.values().map(|entry| entry.0).collect();
            let dropped = ages.len() - (self.capacity / 2).max(wanted);
            let oldest_kept = *ages.select_nth_unstable(dropped).1;
            self.columns.retain(|_, entry| entry.0 >= oldest_kept);
        }
    }
}
