//! A Cholesky factor in each lane, with its inverse.

use pulp::Simd;

use super::filled;
use super::rows::Rows;
use crate::base::Result;
use crate::kernels::Pack;

/// A column is passed over if less than this share of its square remains. No member whose condition
/// number suits the lanes comes near it.
const LEAST_REMAINING: f64 = 1e-11;

/// Both are stored by columns, with zeros below the diagonal. A column that has been passed over has a
/// row of zeros in both, and a column of zeros in the inverse.
pub(super) struct Triangle<S: Simd> {
    n: usize,
    pub r: Vec<Pack<S>>,
    pub inverse: Vec<Pack<S>>,
}

impl<S: Simd> Triangle<S> {
    #[inline(always)]
    pub fn new(zero: Pack<S>, n: usize) -> Result<Self> {
        Ok(Self { n, r: filled(zero, n * n)?, inverse: filled(zero, n * n)? })
    }

    /// From an upper triangle with rows of `width`.
    #[inline(always)]
    pub fn factor(&mut self, gram: &[Pack<S>], width: usize) {
        let (n, zero) = (self.n, gram[0].all(0.0));
        for j in 0..n {
            let (done, column) = self.r.split_at_mut(j * n);
            let (inverted, inverse) = self.inverse.split_at_mut(j * n);
            let mut remaining = gram[j * width + j];
            inverse[..n].fill(zero);
            for i in 0..j {
                let mut sum = gram[i * width + j];
                for (&a, &b) in done[i * n..][..i].iter().zip(&column[..i]) {
                    sum = sum.minus(a, b);
                }
                column[i] = sum * inverted[i * n + i];
                remaining = remaining.minus(column[i], column[i]);
                for (entry, &known) in inverse.iter_mut().zip(&inverted[i * n..][..=i]) {
                    *entry = entry.minus(known, column[i]);
                }
            }
            let least = gram[j * width + j] * zero.all(LEAST_REMAINING);
            column[j] = remaining.sqrt().and_below(least, remaining);
            inverse[j] = zero.all(1.0);
            let factor = (inverse[j] / column[j]).and_below(least, remaining);
            for entry in &mut inverse[..=j] {
                *entry = *entry * factor;
            }
        }
    }

    /// The flag of the lanes in which column `j` has not been passed over.
    #[inline(always)]
    pub fn keeps(&self, j: usize) -> Pack<S> {
        let diagonal = self.r[j * self.n + j];
        diagonal.choose(diagonal.all(1.0), diagonal.all(0.0))
    }

    /// The squared norm of a row of the inverse.
    #[inline(always)]
    pub fn squared_row(&self, i: usize) -> Pack<S> {
        let mut sum = self.r[0].all(0.0);
        for j in i..self.n {
            sum = sum.plus(self.inverse[j * self.n + i], self.inverse[j * self.n + i]);
        }
        sum
    }

    /// A bound on the ratio of the extreme singular values.
    #[inline(always)]
    pub fn ratio(&self) -> Pack<S> {
        let mut sums = [self.r[0].all(0.0); 2];
        for (&r, &inverse) in self.r.iter().zip(&self.inverse) {
            sums = [sums[0].plus(r, r), sums[1].plus(inverse, inverse)];
        }
        (sums[0] * sums[1]).sqrt()
    }

    /// `b ← (Rᵀ R)⁻¹ b`. It returns the squared norm of `R⁻ᵀ b`.
    #[inline(always)]
    pub fn solve_normal(&self, b: &mut [Pack<S>]) -> Pack<S> {
        let mut size = b[0].all(0.0);
        for j in (0..self.n).rev() {
            let mut sum = size.all(0.0);
            for (&entry, &b) in self.inverse[j * self.n..][..=j].iter().zip(&*b) {
                sum = sum.plus(entry, b);
            }
            (b[j], size) = (sum, size.plus(sum, sum));
        }
        multiply(&self.inverse, self.n, b);
        size
    }

    /// Turns the rows into those of `Q = A R⁻¹`, and returns the triangle of that. `Q` is nearly
    /// orthonormal, so its Gram matrix loses nothing.
    #[inline(always)]
    fn second(&self, rows: &mut Rows<'_, S>) -> Self {
        let (n, width) = (self.n, rows.width);
        for row in rows.entries.chunks_exact_mut(width + 1) {
            for j in 0..n {
                let mut sum = row[j];
                for (&q, &r) in row[..j].iter().zip(&self.r[j * n..]) {
                    sum = sum.minus(q, r);
                }
                row[j] = sum * self.inverse[j * n + j];
            }
        }
        let mut gram = vec![self.r[0]; width * width];
        let mut second = Self { n, r: self.r.clone(), inverse: self.inverse.clone() };
        rows.gram(&mut gram, n);
        second.factor(&gram, width);
        second
    }

    /// Gives the `flagged` lanes a triangle with the digits of a QR factorisation. It uses up the rows.
    #[inline(always)]
    pub fn improve(&mut self, rows: &mut Rows<'_, S>, flagged: Pack<S>) {
        let (n, mut second) = (self.n, self.second(rows));
        let mut r = self.r.clone();
        for j in 0..n {
            multiply(&second.r, n, &mut r[j * n..][..=j]);
            multiply(&self.inverse, n, &mut second.inverse[j * n..][..=j]);
        }
        for (k, (&r, &inverse)) in r.iter().zip(&second.inverse).enumerate() {
            self.r[k] = flagged.choose(r, self.r[k]);
            self.inverse[k] = flagged.choose(inverse, self.inverse[k]);
        }
    }

    /// Turns each row into that column of `A⁺ = R⁻¹ Q⁺`.
    #[inline(always)]
    pub fn pseudo_inverse(&self, rows: &mut Rows<'_, S>) {
        let second = self.second(rows);
        for row in rows.entries.chunks_exact_mut(rows.width + 1) {
            second.solve_normal(&mut row[..self.n]);
            multiply(&self.inverse, self.n, &mut row[..self.n]);
        }
    }
}

/// Multiplies `b` by the leading part of an upper `triangle` of size `n`.
#[inline(always)]
fn multiply<S: Simd>(triangle: &[Pack<S>], n: usize, b: &mut [Pack<S>]) {
    for j in 0..b.len() {
        let (column, amount) = (&triangle[j * n..][..=j], b[j]);
        for (b, &entry) in b[..j].iter_mut().zip(column) {
            *b = b.plus(entry, amount);
        }
        b[j] = column[j] * amount;
    }
}
