//! A counting sort of sparse entries into lines.

use bytemuck::Zeroable;

use crate::base::{Result, Scalar};
use crate::kernels::zeros;

/// The entries of a line keep the order in which they came.
pub(crate) struct Sorter<I, T> {
    pub starts: Vec<usize>,
    pub indices: Vec<I>,
    pub values: Vec<T>,
}

impl<I: Zeroable + Copy, T: Scalar> Sorter<I, T> {
    /// `feed` is called twice, and must [`put`](Self::put) the same entries each time.
    pub fn of(lines: usize, feed: impl Fn(&mut Self) -> Result<()>) -> Result<Self> {
        let mut all = Self { starts: zeros(lines + 2)?, indices: Vec::new(), values: Vec::new() };
        feed(&mut all)?;
        (2..lines + 2).for_each(|line| all.starts[line] += all.starts[line - 1]);
        (all.indices, all.values) = (zeros(all.starts[lines + 1])?, zeros(all.starts[lines + 1])?);
        feed(&mut all)?;
        all.starts.pop();
        Ok(all)
    }

    #[inline(always)]
    pub fn put(&mut self, line: usize, index: I, value: T) {
        if self.values.is_empty() {
            return self.starts[line + 2] += 1;
        }
        let next = &mut self.starts[line + 1];
        (self.indices[*next], self.values[*next]) = (index, value);
        *next += 1;
    }
}
