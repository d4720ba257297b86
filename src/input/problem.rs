//! What is to be fitted: the data with its weights and its rounding, whatever then solves it.

use std::ops::Range;

use super::balance::lightening;
use super::rounding::{Rounding, default_rcond};
use super::units::Units;
use super::view::View;
use super::weights::Weights;
use crate::base::{Context, EPS, Error, Result, Scalar};
use crate::kernels::{axpy, copied, norm};

/// A fit: some columns, their coefficients, and the intercept.
pub(crate) type Combination<'a, T> = (&'a [usize], &'a [T], T);

/// The user's own data, or an accumulator's compression of it.
#[derive(Clone)]
pub(crate) struct Problem<'a, T> {
    pub x: View<'a, T>,
    pub y: View<'a, T>,
    /// What the column of ones has become.
    pub constant: View<'a, T>,
    /// What has already been subtracted from the columns of `x` and of `y`.
    pub shifts: Option<[&'a [T]; 2]>,
    pub weights: Weights,
    /// Of `x`, unless `rcond` is given.
    pub rounding: Rounding,
    /// By how much of its norm after the shift an accumulator's merges may have moved a column.
    pub merge_error: f64,
    /// Where the rows are gone: their compression with the heavy ones scaled down, if any were.
    pub lightened: Option<Box<Self>>,
}

impl<'a, T: Scalar> Problem<'a, T> {
    pub fn new(x: View<'a, T>, y: View<'a, T>, weights: Weights) -> Self {
        let stored = default_rcond(x.epsilon, x.cols.min(weights.rows));
        let (constant, rounding) = (View::ones(x.rows), Rounding { stored, shifted: 0.0 });
        Self { x, y, constant, shifts: None, weights, rounding, merge_error: 0.0, lightened: None }
    }

    pub fn unweighted(x: View<'a, T>, y: View<'a, T>) -> Self {
        Self::new(x, y, Weights::equal(x.rows))
    }

    /// The units of `x` (`part` 0) or of `y` (1) beside an intercept, which takes up their shifts.
    pub fn centring(&self, part: usize) -> Result<Units<T>> {
        match self.shifts {
            Some(shifts) => {
                Ok(Units { shift: copied(shifts[part])?, already_shifted: true, ..Units::NONE })
            }
            None => Units::centring([self.x, self.y][part].weighted(&self.weights.roots)),
        }
    }

    /// The same with its heavy rows scaled down, if `y` or some `columns` have any. A problem that
    /// has no shifts of its own may leave the `columns` out, which means all.
    pub fn balanced(&self, cx: Context<'_>, columns: Option<&[usize]>) -> Result<Option<Self>> {
        if self.shifts.is_some() {
            return Ok(self.lightened.as_deref().cloned());
        }
        let roots = &self.weights.roots;
        let parts = match columns {
            Some(columns) => vec![self.constant, self.x.pick(columns), self.y],
            None => vec![self.x],
        };
        let parts: Vec<_> = parts.into_iter().map(|part| part.weighted(roots)).collect();
        let factors = lightening(cx, &parts)?;
        Ok(factors.map(|factors| Self { weights: self.weights.times(factors), ..self.clone() }))
    }

    /// The same with no more rounding than that of the arithmetic, unless it has no more.
    pub fn taken_for_exact(&self) -> Option<Self> {
        let stored = default_rcond(EPS, self.x.cols.min(self.weights.rows));
        let mut exact =
            Self { rounding: Rounding { stored, shifted: self.merge_error }, ..self.clone() };
        (exact.x.epsilon, exact.y.epsilon) = (EPS, EPS);
        (exact.rounding != self.rounding || self.y.epsilon > EPS).then_some(exact)
    }

    /// The same at the finest cutoff that the arithmetic allows. Even a column's offset adds nothing to it.
    pub fn at_finest(&self) -> Self {
        let mut exact = self.taken_for_exact().unwrap_or_else(|| self.clone());
        exact.rounding = Rounding { stored: 0.0, shifted: exact.rounding.rcond() };
        exact
    }

    /// Whether the `finer` of two fits of a `target`, with so many more `directions`, is better by more than
    /// noise of any unequal variances explains. This is Wald's test with White's standard error, along the
    /// change of the fit. Rows that have been compressed cannot show it, and always pass.
    pub fn is_robustly_better(
        &self,
        cx: Context<'_>,
        target: usize,
        [coarse, finer]: [Combination<'_, T>; 2],
        directions: usize,
    ) -> Result<bool> {
        if self.shifts.is_some() {
            return Ok(true);
        }
        let residuals = |(columns, coef, intercept): Combination<'_, T>| {
            let roots = &self.weights.roots;
            let mut r = self.y.subcols(target..target + 1).weighted(roots).to_mat(cx)?.into_vec();
            self.constant.weighted(roots).visit(cx, |i, _, one| r[i] -= one * intercept)?;
            self.x.pick(columns).weighted(roots).visit(cx, |i, l, x| r[i] -= x * coef[l])?;
            Ok::<_, Error>(r)
        };
        let (mut change, finer) = (residuals(coarse)?, residuals(finer)?);
        axpy(&mut change, -T::ONE, &finer);
        let (size, k) = (norm(&change), directions as f64);
        let terms = change
            .iter()
            .zip(&finer)
            .map(|(d, r)| (d.modulus() / size * (r.modulus() / size)).powi(2));
        Ok(terms.sum::<f64>() * (k + 16.0 * k.sqrt()) < 1.0)
    }

    /// The same for some `columns` of `y`.
    pub fn of_targets(&self, columns: Range<usize>) -> Self {
        let shifts = self.shifts.map(|[x, y]| [x, &y[columns.clone()]]);
        Self { y: self.y.narrowed(columns), shifts, ..self.clone() }
    }
}
