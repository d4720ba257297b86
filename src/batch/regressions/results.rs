//! The fits, as the caller gets them and as the threads fill them in.

use ndarray::{Array1, Array2, ShapeBuilder};

use crate::base::Result;
use crate::kernels::{Scatter, zeros};

/// The result of [`regress_by`](crate::regress_by) and of [`rolling`](crate::rolling): a row for each
/// fit, with classical standard errors.
///
/// A coefficient is NaN where its column depends on the intercept and the columns before it. So is
/// all of a fit that has too few rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Regressions {
    /// A column for each column of `x`.
    pub coef: Array2<f64>,
    /// Shaped like `coef`. NaN too where no degree of freedom is left.
    pub standard_errors: Array2<f64>,
    /// Zero if none is fitted.
    pub intercept: Array1<f64>,
    /// The standard error of the intercept.
    pub intercept_error: Array1<f64>,
    /// The share of the variance that is explained. It is uncentred without a constant.
    pub r2: Array1<f64>,
    /// The standard deviation of the noise in a row of weight 1.
    pub sigma: Array1<f64>,
    /// The rows that have weight and no gap.
    pub n_rows: Array1<u64>,
}

/// What a fit has beside the estimates of its columns.
pub(super) struct Figures {
    pub intercept: [f64; 2],
    pub r2: f64,
    pub sigma: f64,
    pub rows: usize,
}

/// The same arrays, with a *slot* for each fit. The threads write to different slots.
pub(super) struct Results<'a> {
    count: usize,
    columns: usize,
    /// The coefficients and their errors, by columns.
    estimates: [Scatter<'a, f64>; 2],
    figures: [Scatter<'a, f64>; 4],
    rows: Scatter<'a, u64>,
}

impl Regressions {
    /// `fill` must write to each of the `count` slots.
    pub(super) fn filled(
        count: usize,
        columns: usize,
        fill: impl FnOnce(&Results<'_>) -> Result<()>,
    ) -> Result<Self> {
        // Huge pages save a fifth of the time at best. A virtual machine that has handed its free memory
        // back takes twice as long with them.
        let entries = count.saturating_mul(columns);
        let mut estimates = [zeros(entries)?, zeros(entries)?];
        let mut figures = [zeros(count)?, zeros(count)?, zeros(count)?, zeros(count)?];
        let mut rows = zeros(count)?;
        fill(&Results {
            count,
            columns,
            estimates: estimates.each_mut().map(|values| Scatter::new(values)),
            figures: figures.each_mut().map(|values| Scatter::new(values)),
            rows: Scatter::new(&mut rows),
        })?;
        let [coef, standard_errors] = estimates.map(|values| {
            Array2::from_shape_vec((count, columns).f(), values).expect("length fits shape")
        });
        let [intercept, intercept_error, r2, sigma] = figures.map(Array1::from);
        Ok(Self {
            coef,
            standard_errors,
            intercept,
            intercept_error,
            r2,
            sigma,
            n_rows: rows.into(),
        })
    }
}

impl Results<'_> {
    /// A coefficient and its standard error.
    #[inline(always)]
    pub fn set_estimate(&self, slot: usize, column: usize, [coef, error]: [f64; 2]) {
        self.estimates[0].set(column * self.count + slot, coef);
        self.estimates[1].set(column * self.count + slot, error);
    }

    #[inline(always)]
    pub fn set_figures(&self, slot: usize, figures: Figures) {
        let Figures { intercept: [intercept, error], r2, sigma, rows } = figures;
        for (array, value) in self.figures.iter().zip([intercept, error, r2, sigma]) {
            array.set(slot, value);
        }
        self.rows.set(slot, rows as u64);
    }

    pub fn leave_unfitted(&self, slot: usize, rows: usize) {
        (0..self.columns).for_each(|column| self.set_estimate(slot, column, [f64::NAN; 2]));
        self.set_figures(
            slot,
            Figures { intercept: [f64::NAN; 2], r2: f64::NAN, sigma: f64::NAN, rows },
        );
    }
}
