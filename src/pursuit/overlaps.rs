//! `X* u` for sparse columns that each overlap few others, at the cost of those overlaps.
//!
//! The new basis vector is `(xₖ - A c) / ‖x̃ₖ‖`, for the chosen columns `A`. So its products are that
//! combination of their columns of the Gram matrix, which are kept sparse. `c` is zero beyond the chosen
//! columns that a chain of overlaps links to `xₖ`. The constant overlaps all, and links them all.

use super::dictionary::Dictionary;
use super::path::Path;
use super::{Halt, Outcome, RUN};
use crate::base::{Context, Result, Scalar};
use crate::input::{Store, View, evenly_spaced};
use crate::kernels::{axpy, collect, copied, dot, push, zeros};
use crate::linalg::{back_solve, packed_column};

/// A column of the Gram matrix. Without `rows` it has all its values.
struct Products<T> {
    rows: Option<Vec<u32>>,
    values: Vec<T>,
}

pub(crate) struct Overlaps<T> {
    /// Those of each column on the path.
    chosen: Vec<Products<T>>,
    of_constant: Vec<T>,
    stored: usize,
    /// Zeros, for [`SparseView::overlaps`](crate::input::SparseView::overlaps).
    room: Vec<T>,
    /// The products with the newest basis vector times its pivot, which are zero outside these runs.
    pub sum: Vec<T>,
    pub touched: Vec<usize>,
    is_touched: Vec<bool>,
}

impl<T: Scalar> Overlaps<T> {
    /// Whether `x` is sparse, and a few of its columns overlap at most a sixteenth of the others.
    pub fn pay(x: View<'_, T>) -> Result<bool> {
        let Store::Sparse(matrix) = x.store else { return Ok(false) };
        if x.cols < 4 * RUN || x.is_bordered() || !x.is_thin() {
            return Ok(false);
        }
        let (mut room, mut count) = (zeros(x.cols)?, 0);
        for j in evenly_spaced(x.cols, 8) {
            count += matrix.overlaps(&x, j, &mut room)?.map_or(x.cols, |found| found.0.len());
        }
        Ok(2 * count <= x.cols)
    }

    /// `of_constant` is the product of the dictionary with its constant, or empty.
    pub fn new(n: usize, of_constant: &[T]) -> Result<Self> {
        Ok(Self {
            chosen: Vec::new(),
            of_constant: collect(of_constant.iter().copied())?,
            stored: 0,
            room: zeros(n)?,
            sum: zeros(n)?,
            touched: Vec::new(),
            is_touched: zeros(n.div_ceil(RUN))?,
        })
    }

    fn products_of(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        k: usize,
    ) -> Result<Products<T>> {
        let x = dictionary.x;
        let Store::Sparse(matrix) = x.store else { unreachable!("only sparse columns overlap") };
        if k == x.cols {
            return Ok(Products { rows: None, values: collect(self.of_constant.iter().copied())? });
        }
        let Some((mut rows, mut values)) = matrix.overlaps(&x, k, &mut self.room)? else {
            return Ok(Products {
                rows: None,
                values: dictionary.correlate(cx, x.pick(&[k]))?.into_vec(),
            });
        };
        if let Some(sum) = self.of_constant.get(k) {
            rows.push(x.cols as u32);
            values.push(sum.conj());
        }
        Ok(Products { rows: Some(rows), values })
    }

    /// Finds `sum` for entry `l` of the path.
    pub fn take(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        path: &Path<T>,
        l: usize,
    ) -> Outcome<()> {
        let (x, products) = (dictionary.x, self.products_of(cx, dictionary, path.support[l])?);
        self.chosen.truncate(l);
        self.stored = products.values.len() + if l == 0 { 0 } else { self.stored };
        push(&mut self.chosen, products)?;
        // They must not grow to the size of a matrix that is never held whole.
        if x.cols > x.rows && self.stored > (x.cols.saturating_mul(x.rows) / 8).max(1 << 20) {
            return Err(Halt::Doubt);
        }
        for run in self.touched.drain(..) {
            let end = self.sum.len().min((run + 1) * RUN);
            self.sum[run * RUN..end].fill(T::ZERO);
            self.is_touched[run] = false;
        }
        let mut c = combination(path, &packed_column(&path.factor, l)[..l])?;
        push(&mut c, -T::ONE)?;
        let mut is_all = false;
        for (products, &c) in self.chosen.iter().zip(&c).filter(|(_, c)| **c != T::ZERO) {
            products.subtract(c, &mut self.sum);
            let mut touch = |run: usize| {
                if !std::mem::replace(&mut self.is_touched[run], true) {
                    self.touched.push(run);
                }
            };
            match &products.rows {
                Some(_) if is_all => {}
                Some(rows) => rows.iter().for_each(|&j| touch(j as usize / RUN)),
                None => {
                    (0..self.sum.len().div_ceil(RUN)).for_each(touch);
                    is_all = true;
                }
            }
        }
        Ok(())
    }

    /// Appends the products of the basis with a column: `R⁻*` times its products with the path.
    pub fn above(&self, path: &Path<T>, column: usize, out: &mut Vec<T>) {
        let (start, mut linked) = (out.len(), Vec::<usize>::new());
        for (l, products) in self.chosen.iter().enumerate().take(path.len()) {
            let (r, known) = (packed_column(&path.factor, l), &out[start..]);
            let taken = match 8 * linked.len() < l {
                true => linked.iter().map(|&i| r[i].conj() * known[i]).sum(),
                false => dot(&r[..l], known),
            };
            let value = (products.at(column).conj() - taken).over(r[l]);
            linked.extend((value != T::ZERO).then_some(l));
            out.push(value);
        }
    }

    /// Takes from `out` the products of the dictionary with this combination of the basis.
    pub fn subtract_products(&self, path: &Path<T>, in_basis: &[T], out: &mut [T]) -> Result<()> {
        let c = combination(path, in_basis)?;
        self.chosen.iter().zip(c).for_each(|(products, c)| products.subtract(c, out));
        Ok(())
    }
}

/// `R⁻¹` times a vector, which passes over its zeros.
pub(super) fn combination<T: Scalar>(path: &Path<T>, above: &[T]) -> Result<Vec<T>> {
    let mut c = copied(above)?;
    if 8 * c.iter().filter(|&&c| c != T::ZERO).count() > c.len() {
        back_solve(|l| packed_column(&path.factor, l), &mut c);
        return Ok(c);
    }
    for l in (0..c.len()).rev() {
        if c[l] != T::ZERO {
            let (r, (before, here)) = (packed_column(&path.factor, l), c.split_at_mut(l));
            here[0] = here[0].over(r[l]);
            axpy(before, -here[0], &r[..l]);
        }
    }
    Ok(c)
}

impl<T: Scalar> Products<T> {
    fn at(&self, j: usize) -> T {
        let Some(rows) = &self.rows else { return self.values[j] };
        rows.binary_search(&(j as u32)).map_or(T::ZERO, |at| self.values[at])
    }

    fn subtract(&self, times: T, out: &mut [T]) {
        match &self.rows {
            Some(rows) => {
                rows.iter().zip(&self.values).for_each(|(&j, &g)| out[j as usize] -= times * g);
            }
            None => axpy(out, -times, &self.values),
        }
    }
}
