//! The weights of the rows, which also say which rows are left out.

use std::sync::Arc;

use ndarray::ArrayView1;

use super::view::DROPPED;
use crate::base::{Arithmetic, Error, Result, expect_length, exponent_of, power_of_two};
use crate::kernels::collect;

/// Its clones share the rows, so that they take no memory.
#[derive(Clone)]
pub(crate) struct Weights {
    /// Square roots, divided by `2^exponent` to bring the largest near 1. Empty for no weights.
    pub roots: Arc<Vec<f64>>,
    pub exponent: i32,
    /// The roots as they would be without weights: empty unless rows are dropped.
    pub kept: Arc<Vec<f64>>,
    /// The sum of the weights.
    pub observations: f64,
    /// Rows whose weight is not zero.
    pub rows: usize,
}

impl Weights {
    pub fn equal(rows: usize) -> Self {
        let none = Arc::default();
        Self { roots: Arc::clone(&none), exponent: 0, kept: none, observations: rows as f64, rows }
    }

    /// `dropped` has a flag for each row, or is empty.
    pub fn new(
        weights: Option<ArrayView1<'_, f64>>,
        rows: usize,
        dropped: &[bool],
    ) -> Result<Self> {
        let marks = if dropped.contains(&true) { dropped } else { &[] };
        let kept = Arc::new(collect(
            marks.iter().map(|&is_dropped| if is_dropped { DROPPED } else { 1.0 }),
        )?);
        let Some(weights) = weights else {
            let rows = rows - marks.iter().filter(|&&is_dropped| is_dropped).count();
            return Ok(Self { roots: Arc::clone(&kept), kept, ..Self::equal(rows) });
        };
        expect_length("the length of weights", rows, weights.len())?;
        let (mut roots, mut largest, mut rows) = (collect(weights.iter().copied())?, 0.0, 0);
        for (i, weight) in roots.iter_mut().enumerate() {
            let is_dropped = marks.get(i) == Some(&true);
            if !((0.0..f64::INFINITY).contains(weight) || is_dropped && weight.is_nan()) {
                let reason = format!("must be finite and not negative, but row {i} has {weight}");
                return Err(Error::option("weights", reason));
            }
            *weight = if is_dropped { DROPPED } else { weight.abs() };
            largest = if *weight > largest { *weight } else { largest };
            rows += usize::from(*weight > 0.0);
        }
        let observations = ArrayView1::from(&roots).sum();
        let exponent = if largest == 0.0 { 0 } else { exponent_of(largest.sqrt()) };
        let unit = power_of_two(-exponent);
        roots.iter_mut().for_each(|weight| *weight = weight.sqrt() * unit);
        Ok(Self { roots: roots.into(), exponent, kept, observations, rows })
    }

    /// For a copy of some `rows`, among which are all that have not been dropped, and no other.
    pub fn of_rows(&self, rows: &[usize]) -> Result<Self> {
        let is_equal = self.roots == self.kept;
        let roots =
            if is_equal { Vec::new() } else { collect(rows.iter().map(|&i| self.roots[i]))? };
        Ok(Self { roots: roots.into(), kept: Arc::default(), ..*self })
    }

    /// With each root times a factor, and the counts as they were.
    pub fn times(&self, mut factors: Vec<f64>) -> Self {
        factors.iter_mut().zip(self.roots.iter()).for_each(|(factor, root)| *factor *= root);
        Self { roots: factors.into(), kept: self.kept.clone(), ..*self }
    }

    /// The entry of the rows of a `ridge` term, beside rows that have these roots.
    pub fn penalty(&self, ridge: f64) -> f64 {
        ridge.sqrt().ldexp(-self.exponent).min(f64::MAX)
    }
}
