//! Shifts and scales that bring data into a range where its squares are safe.
//!
//! Nearly all data needs none. So a solver first makes its pass over the data as it is, and looks
//! at the squared norms that come out: a NaN, an overflow or an underflow all show there, for free.

use super::products::squared_norms;
use super::view::View;
use crate::base::{Context, Error, Result, Scalar, exponent_of, power_of_two};
use crate::kernels::{Mat, as_column_mut, collect, collect_all, copied, zeros};

/// Squared norms in this range leave room for every product that the solvers form.
pub(crate) const SAFE_SQUARES: std::ops::Range<f64> = 1e-90..1e90;
/// Rows that are looked at to find columns with a large offset.
const SAMPLED_ROWS: usize = 15;

/// What is subtracted from each column, and the power of two that it is then multiplied by.
/// An empty vector stands for all zeros, or all ones.
#[derive(Clone)]
pub(crate) struct Units<T> {
    pub shift: Vec<T>,
    pub scale: Vec<f64>,
    /// Set where the stored data has had its shift subtracted.
    pub already_shifted: bool,
}

impl<T: Scalar> Units<T> {
    pub const NONE: Self = Self { shift: Vec::new(), scale: Vec::new(), already_shifted: false };

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { shift: copied(&self.shift)?, scale: copied(&self.scale)?, ..*self })
    }

    /// From a shift and a scale for each column.
    pub fn of(shift: Vec<T>, scale: Vec<f64>) -> Self {
        let shift = if shift.iter().all(|&shift| shift == T::ZERO) { Vec::new() } else { shift };
        let scale = if scale.iter().all(|&scale| scale == 1.0) { Vec::new() } else { scale };
        Self { shift, scale, already_shifted: false }
    }

    /// Shifts each column that lies far from zero by one of its own entries, which is exact for
    /// the entries near it. Beside an intercept this changes the conditioning and nothing else.
    pub fn centring(x: View<'_, T>) -> Result<Self> {
        let (rows, stored) = (sample_rows(x.rows, x.weight), x.weighted(&[]));
        Self::of_rows(&rows, x.cols, |i, row| stored.read(i, as_column_mut(row).transpose_mut()))
    }

    /// The same from these sampled `rows`, which `read` writes.
    pub(super) fn of_rows(
        rows: &[usize],
        cols: usize,
        mut read: impl FnMut(usize, &mut [T]) -> Result<()>,
    ) -> Result<Self> {
        let Some((&first, others)) = rows.split_first() else { return Ok(Self::NONE) };
        let (mut shift, mut row) = (Mat::zeros(cols, 1)?, Mat::zeros(cols, 1)?);
        read(first, shift.data_mut())?;
        for &i in others.iter().chain([&first]) {
            read(i, row.data_mut())?;
            for (shift, &entry) in shift.data_mut().iter_mut().zip(row.data()) {
                let close =
                    entry.finite() && (entry - *shift).largest_part() < 0.5 * shift.largest_part();
                *shift = if close { *shift } else { T::ZERO };
            }
            if shift.data().iter().all(|&shift| shift == T::ZERO) {
                return Ok(Self::NONE);
            }
        }
        Ok(Self { shift: shift.into_vec(), ..Self::NONE })
    }

    /// Shifts each column by about its mean, unless all lie around zero. An offset of even a few
    /// standard deviations in many correlated columns would multiply the condition number.
    ///
    /// The mean is that of a few rows, rounded to a thousandth of their range, so that counts and
    /// indicators stay exact. One that an outlier has set would round the other entries, and is left out.
    pub fn near_means(x: View<'_, T>) -> Result<Self> {
        let rows = sample_rows(x.rows, x.weight);
        let (mut sample, stored) = (Mat::zeros(x.cols, rows.len())?, x.weighted(&[]));
        for (k, &i) in rows.iter().enumerate() {
            stored.read(i, sample.view_mut().subcols_mut(k, 1).transpose_mut())?;
        }
        let mut is_off_centre = false;
        let shift = collect((0..x.cols).map(|j| {
            let entries = || sample.data()[j..].iter().step_by(x.cols).copied();
            let Some(first) = sample.data().get(j).copied() else { return T::ZERO };
            let from_first = entries().map(|x| (x - first).times(1.0 / rows.len() as f64));
            let mean = first + from_first.sum::<T>();
            let size = mean.largest_part();
            let range = entries().map(|x| (x - mean).largest_part()).fold(0.0, f64::max);
            let typical = entries().filter(|x| 8.0 * x.largest_part() >= size).count();
            if !(mean.finite() && range.is_finite()) || 2 * typical < rows.len() {
                return T::ZERO;
            }
            is_off_centre |= size > 0.5 * range;
            // Adding and subtracting a large number rounds to its last place.
            let large = if range > 0.0 { 1.5 * power_of_two(exponent_of(range) + 42) } else { 0.0 };
            let round = |part: f64| Some((part + large) - large).filter(|part| part.is_finite());
            T::new(round(mean.re()).unwrap_or(0.0), round(mean.im()).unwrap_or(0.0))
        }))?;
        Ok(if is_off_centre { Self { shift, ..Self::NONE } } else { Self::NONE })
    }

    pub fn shift_to_apply(&self) -> &[T] {
        if self.already_shifted { &[] } else { &self.shift }
    }

    pub fn shift(&self, j: usize) -> T {
        self.shift.get(j).copied().unwrap_or(T::ZERO)
    }

    /// Column `j` is multiplied by two to this power.
    pub fn exponent(&self, j: usize) -> i32 {
        self.scale.get(j).map_or(0, |&scale| exponent_of(scale))
    }
}

/// At most `count` indices below `length`.
pub(crate) fn evenly_spaced(length: usize, count: usize) -> Vec<usize> {
    let count = length.min(count) as u128;
    (0..count).map(|k| ((2 * k + 1) * length as u128 / (2 * count)) as usize).collect()
}

/// Rows at evenly spaced quantiles of the weights.
pub(super) fn sample_rows(rows: usize, root_weights: &[f64]) -> Vec<usize> {
    if root_weights.is_empty() {
        return evenly_spaced(rows, SAMPLED_ROWS);
    }
    let stride = root_weights.iter().map(|root| root * root).sum::<f64>() / SAMPLED_ROWS as f64;
    let (mut sample, mut passed, mut next) = (Vec::new(), 0.0, stride / 2.0);
    for (i, root) in root_weights.iter().enumerate() {
        passed += root * root;
        if passed > next {
            sample.push(i);
            next += stride * ((passed - next) / stride).ceil();
        }
    }
    sample
}

/// An argument, with the units in which it is solved.
pub(crate) struct Scaled<'a, T> {
    /// Weighted, but neither shifted nor scaled.
    pub raw: View<'a, T>,
    pub units: Units<T>,
    /// Of the columns of [`Self::view`], once known.
    pub squared_norms: Vec<f64>,
    /// Empty, unless those are estimates: by how much each may be too large.
    pub excess: Vec<f64>,
    /// Set where the columns must keep their relative sizes.
    pub one_scale: bool,
    name: &'static str,
    is_adjoint: bool,
}

impl<'a, T: Scalar> Scaled<'a, T> {
    pub fn new(name: &'static str, raw: View<'a, T>) -> Self {
        Self {
            raw,
            units: Units::NONE,
            squared_norms: Vec::new(),
            excess: Vec::new(),
            one_scale: false,
            name,
            is_adjoint: false,
        }
    }

    /// The adjoint of an argument. Errors still give the row and column of the argument itself.
    pub fn adjoint(name: &'static str, raw: View<'a, T>) -> Self {
        Self { is_adjoint: true, ..Self::new(name, raw.adjoint()) }
    }

    pub fn view(&self) -> View<'_, T> {
        self.raw.in_units(&self.units)
    }

    /// The norm of what column `j` had lost before it came, in these units.
    pub fn offset(&self, j: usize) -> f64 {
        self.raw
            .offsets
            .get(j)
            .map_or(0.0, |offset| offset * self.units.scale.get(j).unwrap_or(&1.0))
    }

    /// By what factor those offsets make the rounding of a column coarser than its norm shows, at most.
    pub fn coarsening(&self) -> f64 {
        self.coarsening_of(0..self.raw.offsets.len())
    }

    /// The same among some `columns`.
    pub fn coarsening_of(&self, columns: impl Iterator<Item = usize>) -> f64 {
        let of_column = |j: usize| self.offset(j) / self.squared_norms[j].sqrt();
        let used = columns.filter(|&j| self.squared_norms[j] > 0.0);
        used.map(of_column).fold(0.0, f64::max).hypot(1.0)
    }

    pub fn norms(&self) -> Vec<f64> {
        self.squared_norms.iter().map(|squared_norm| squared_norm.sqrt()).collect()
    }

    /// Finds the norms, and scales that make them safe.
    pub fn measured(mut self, cx: Context<'_>) -> Result<Self> {
        self.measure(cx)?;
        Ok(self)
    }

    pub fn measure(&mut self, cx: Context<'_>) -> Result<()> {
        while !self.accept(cx, squared_norms(cx, self.view())?)? {}
        Ok(())
    }

    /// Takes the squared norms from a pass over [`Self::view`]. Returns false if they are unsafe;
    /// the view is then scaled, and the pass has to be made again.
    pub fn accept(&mut self, cx: Context<'_>, squared_norms: Vec<f64>) -> Result<bool> {
        self.squared_norms = squared_norms;
        let is_unsafe = |&j: &usize| !SAFE_SQUARES.contains(&self.squared_norms[j]);
        let mut suspects = collect_all((0..self.raw.cols).filter(is_unsafe))?;
        if suspects.is_empty() || !self.units.scale.is_empty() {
            return Ok(true);
        }
        if suspects.iter().any(|&j| !self.squared_norms[j].is_finite()) {
            self.refuse_non_finite(cx, &suspects)?;
        }
        if self.one_scale {
            suspects = collect(0..self.raw.cols)?;
        }
        let mut largest = zeros::<f64>(suspects.len())?;
        self.view()
            .pick(&suspects)
            .visit(cx, |_, j, x| largest[j] = largest[j].max(x.largest_part()))?;
        let overall = largest.iter().copied().fold(0.0, f64::max);
        if overall.is_infinite() {
            return Err(Error::Overflow);
        }
        if overall == 0.0 {
            return Ok(true);
        }
        self.units.scale = collect(std::iter::repeat_n(1.0, self.raw.cols))?;
        for (&j, &largest) in suspects.iter().zip(&largest) {
            let size = if self.one_scale { overall } else { largest };
            self.units.scale[j] = if size == 0.0 { 1.0 } else { power_of_two(-exponent_of(size)) };
        }
        Ok(false)
    }

    fn refuse_non_finite(&self, cx: Context<'_>, suspects: &[usize]) -> Result<()> {
        let mut first: Option<((usize, usize), T)> = None;
        self.raw.data().weighted(&[]).pick(suspects).visit(cx, |i, j, x| {
            let place = if self.is_adjoint { (suspects[j], i) } else { (i, suspects[j]) };
            let is_dropped = self.raw.weight.get(i).is_some_and(|root| root.is_sign_negative());
            if !x.finite() && !is_dropped && first.is_none_or(|(earliest, _)| place < earliest) {
                first = Some((place, x));
            }
        })?;
        first.map_or(Ok(()), |(place, x)| Err(Error::non_finite(self.name, place, x)))
    }
}
