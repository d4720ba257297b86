//! The null space of members of short rank, such as those in which an indicator is all zero.
//!
//! The factor passes over a column of which next to nothing remains. Its combination of the other
//! columns gives a null vector, which stands only if it holds in each row to that row's own rounding.
//! No cutoff and no weighting of the rows could then find the column independent.

use pulp::Simd;

use super::filled;
use super::rows::Rows;
use crate::base::{EPS, Result};
use crate::kernels::Pack;

/// The share of its terms that a combination may leave in a row.
const ROUNDING: f64 = 4.0 * EPS;
/// A term is absent below the first share of all terms, and present beyond the second. In between,
/// the answer depends on the cutoff.
const SHARES: [f64; 2] = [1e-13, 1e-4];
/// The coefficients of a combination, and the cancellation between two combinations, stay within this
/// factor. The projection loses its square.
const MOST_SPREAD: f64 = 64.0;

pub(super) struct NullSpace<S: Simd> {
    /// Each has an entry for the constant too, but they are orthonormal without it, since the
    /// intercept counts in no norm. In a lane that has fewer, some are zero.
    vectors: Vec<Pack<S>>,
    count: usize,
    /// Positive for each coefficient that the data does not determine. The last is the intercept.
    pub is_undetermined: Vec<Pack<S>>,
}

impl<S: Simd> NullSpace<S> {
    #[inline(always)]
    pub fn new(zero: Pack<S>, n: usize) -> Result<Self> {
        Ok(Self { vectors: filled(zero, n * n)?, count: 0, is_undetermined: filled(zero, n + 1)? })
    }

    #[inline(always)]
    pub fn clear(&mut self, zero: Pack<S>) {
        self.count = 0;
        self.is_undetermined.fill(zero);
    }

    /// Adds that column `j` is the `combination` of the others, in the `flagged` lanes. It returns the
    /// flag of those among them in which that is not beyond doubt.
    #[inline(always)]
    pub fn add(
        &mut self,
        rows: &Rows<'_, S>,
        norms: &[Pack<S>],
        j: usize,
        combination: &[Pack<S>],
        flagged: Pack<S>,
    ) -> Pack<S> {
        let (n, columns, zero, one) = (rows.n, rows.columns, flagged.all(0.0), flagged.all(1.0));
        let (earlier, rest) = self.vectors.split_at_mut(self.count * n);
        let (vector, mut doubts, mut reach) = (&mut rest[..n], zero, norms[j]);
        for (&amount, &norm) in combination.iter().zip(norms) {
            reach = reach.plus(amount.abs(), norm);
        }
        let (mut of_intercept, mut its_terms, mut square) = (zero, zero, zero);
        for (l, entry) in vector.iter_mut().enumerate() {
            let size = combination[l].abs() * norms[l];
            let is_present = flagged.and_below(reach * zero.all(SHARES[0]), size);
            doubts = doubts + is_present.and_below(size, reach * zero.all(SHARES[1]));
            *entry = if l == j { zero - flagged } else { is_present.choose(combination[l], zero) };
            let term = if l < columns { zero - *entry * rows.shift[l] } else { *entry };
            (of_intercept, its_terms) = (of_intercept + term, its_terms + term.abs());
            if l < columns {
                let spread = entry.abs().max(one / entry.abs());
                doubts = doubts + is_present.and_below(zero.all(MOST_SPREAD), spread);
                self.is_undetermined[l] = self.is_undetermined[l] + entry.abs();
                square = square.plus(*entry, *entry);
            }
        }
        if n > columns {
            let is_present = one.and_below(its_terms * zero.all(ROUNDING), of_intercept.abs());
            doubts =
                doubts + is_present.and_below(of_intercept.abs(), its_terms * zero.all(SHARES[1]));
            self.is_undetermined[columns] = self.is_undetermined[columns] + is_present;
        }
        for row in rows.entries.chunks_exact(rows.width + 1) {
            let (mut sum, mut terms) = (zero, zero);
            for (&entry, &amount) in row.iter().zip(&*vector) {
                (sum, terms) = (sum.plus(entry, amount), terms + (entry * amount).abs());
            }
            doubts = doubts + one.and_below(terms * zero.all(ROUNDING), sum.abs());
        }
        // Gram and Schmidt's method needs a second round to be orthogonal to rounding.
        project(earlier, columns, vector);
        project(earlier, columns, vector);
        let norm = dot(&vector[..columns], vector).sqrt();
        let is_new = one.and_below(square.sqrt(), norm * zero.all(MOST_SPREAD));
        for entry in vector {
            *entry = (flagged * is_new).choose(*entry / norm, zero);
        }
        self.count += 1;
        flagged.and_below(zero, doubts + (one - is_new))
    }

    /// Makes a solution `w` the shortest of those that fit as well.
    #[inline(always)]
    pub fn shorten(&self, columns: usize, w: &mut [Pack<S>]) {
        project(&self.vectors[..self.count * w.len()], columns, w);
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

/// Subtracts those multiples of the `vectors` that leave the first `columns` of `w` orthogonal to them.
#[inline(always)]
fn project<S: Simd>(vectors: &[Pack<S>], columns: usize, w: &mut [Pack<S>]) {
    for vector in vectors.chunks_exact(w.len()) {
        let amount = dot(&vector[..columns], w);
        for (w, &entry) in w.iter_mut().zip(vector) {
            *w = w.minus(amount, entry);
        }
    }
}

#[inline(always)]
fn dot<S: Simd>(a: &[Pack<S>], b: &[Pack<S>]) -> Pack<S> {
    let mut sum = b[0].all(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sum = sum.plus(a, b);
    }
    sum
}
