//! The shifts, scales and norms of columns that are not stored, as the stored matrix would get them.
//!
//! Where columns have to be formed anyway, each block is surveyed as a stored matrix is. A supplier
//! with a product spares that for all but the columns that are unsafe or nearly constant.

use faer::MatMut;

use super::{LazyMatrix, Meter, locked};
use crate::base::{Context, Error, Result, Scalar, expect_length, power_of_two};
use crate::input::products::pass;
use crate::input::units::{SAFE_SQUARES, Scaled, Units, sample_rows};
use crate::input::view::View;
use crate::kernels::{Mat, axpy, collect, copied, dot, reserve, squared_norm, zeros};

/// Norms that are not given are computed up to this shorter side.
const LONGEST_EXACT: usize = 4096;
/// Beyond it so many random vectors estimate their squares, with a standard error of a quarter.
const PROBES: usize = 32;
/// More than this share of an estimate is error for under one column in a thousand.
const MOST_EXCESS: f64 = 0.5;
/// A column gets a shift if its entries lie within half of one of them. Its mean then has at least
/// three quarters of its squared norm.
const LEAST_SHARE_OF_MEAN: f64 = 0.74;
/// A squared norm that has cancelled below this share is measured on the column.
const CANCELLED_BELOW: f64 = 1e-5;
/// Up to so many columns, a survey is kept for the next pursuit.
const MOST_KEPT: usize = 1 << 20;

struct Survey<T> {
    units: Units<T>,
    squared_norms: Vec<f64>,
    /// As in [`Scaled`].
    excess: Vec<f64>,
    /// With the vectors, in those units.
    products: Mat<T>,
}

impl<T: Scalar> Survey<T> {
    fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            units: self.units.try_clone()?,
            squared_norms: copied(&self.squared_norms)?,
            excess: copied(&self.excess)?,
            products: self.products.try_clone()?,
        })
    }
}

/// A survey, after the roots of the weights and whether it has centred.
pub(super) struct Kept<T>(Vec<f64>, bool, Survey<T>);

impl<T: Scalar> LazyMatrix<'_, T> {
    /// Finds the units and the norms of `x`, a view of all this matrix, and returns its products with
    /// `vectors`. With `centre` the last of those is the constant. If it has a product, there is no other.
    pub(crate) fn survey(
        &self,
        cx: Context<'_>,
        x: &mut Scaled<'_, T>,
        centre: bool,
        vectors: &Mat<T>,
    ) -> Result<Mat<T>> {
        if let Some(workers) = self.workers {
            (x.units, x.squared_norms) = workers.survey(x.raw.weight, centre)?;
            return workers.correlate(vectors.try_clone()?);
        }
        let is_same = |kept: &&Kept<T>| kept.0 == x.raw.weight && kept.1 == centre;
        let kept =
            locked(&self.last_survey).as_ref().filter(is_same).map(|kept| kept.2.try_clone());
        let found = match kept {
            Some(found) => found?,
            None if self.has_product() => {
                let found = self.by_products(cx, x.raw, vectors)?;
                if x.raw.cols <= MOST_KEPT {
                    let roots = collect(x.raw.weight.iter().copied())?;
                    *locked(&self.last_survey) = Some(Kept(roots, centre, found.try_clone()?));
                }
                found
            }
            None => self.by_blocks(cx, x.raw, centre, vectors)?,
        };
        (x.units, x.squared_norms, x.excess) = (found.units, found.squared_norms, found.excess);
        Ok(found.products)
    }

    fn by_blocks(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        centre: bool,
        vectors: &Mat<T>,
    ) -> Result<Survey<T>> {
        let (n, meter) = (x.cols, Meter::new(self.task(cx), x.cols));
        let (mut shift, mut scale) = (zeros::<T>(n)?, collect(std::iter::repeat_n(1.0, n))?);
        let (mut squared_norms, mut products) = (zeros(n)?, Mat::zeros(n, vectors.cols())?);
        let span = (
            (0..n, products.view_mut()),
            (&mut squared_norms[..], (&mut shift[..], &mut scale[..])),
        );
        cx.for_each(span, self.blocks(), &|cx, ((cols, out), (norms, (shift, scale)))| {
            let some = x.subcols(cols.clone());
            let block = some.weighted(&[]).to_mat(cx)?;
            let mut own = Scaled::new("X", View::of(block.view()).weighted(x.weight));
            survey_block(cx, &mut own, centre, vectors, out).map_err(|mut error| {
                if let Error::NonFinite { column, .. } = &mut error {
                    *column = some.stored(*column);
                }
                error
            })?;
            norms.copy_from_slice(&own.squared_norms);
            shift[..own.units.shift.len()].copy_from_slice(&own.units.shift);
            scale[..own.units.scale.len()].copy_from_slice(&own.units.scale);
            meter.advance(cols.len())
        })?;
        Ok(Survey { units: Units::of(shift, scale), squared_norms, excess: Vec::new(), products })
    }

    /// `constant` has one column, or none.
    fn by_products(&self, cx: Context<'_>, x: View<'_, T>, constant: &Mat<T>) -> Result<Survey<T>> {
        let (m, n, centre) = (x.rows, x.cols, constant.cols() > 0);
        let weights = collect((0..m).map(|i| x.weight.get(i).map_or(1.0, |root| root * root)))?;
        let given = self.supplier.squared_norms(&self.task(cx), &weights)?;
        if given.is_none() && n <= m.min(LONGEST_EXACT) {
            return self.by_blocks(cx, x, centre, constant);
        }
        let products = self.pass(cx, x, View::of(constant.view()), false)?.0;
        let (squared_norms, excess) = match given {
            Some(given) => (given, Vec::new()),
            None => self.probed(cx, x, constant.data(), products.data())?,
        };
        expect_length("the number of norms", n, squared_norms.len())?;
        let mut found = Survey { units: Units::NONE, squared_norms, excess, products };
        let (mass, mut doubtful) = (squared_norm(constant.data()), Vec::new());
        if centre {
            found.units.shift = self.shifts(cx, x, &found, mass)?;
        }
        for (j, square) in found.squared_norms.iter_mut().enumerate() {
            let raw = *square;
            if let Some(&shift) = found.units.shift.get(j) {
                let sum = &mut found.products[(j, 0)];
                *square += mass * shift.abs_squared() - 2.0 * (shift * *sum).re();
                *sum -= shift.conj().times(mass);
            }
            if raw != 0.0 && !(SAFE_SQUARES.contains(square) && *square > CANCELLED_BELOW * raw) {
                reserve(&mut doubtful, 1)?;
                doubtful.push(j);
            }
        }
        if doubtful.is_empty() {
            return Ok(found);
        }
        let measured = self.by_blocks(cx, x.pick(&doubtful), centre, constant)?;
        let mut shift = collect((0..n).map(|j| found.units.shift(j)))?;
        let mut scale = collect(std::iter::repeat_n(1.0, n))?;
        for (k, &j) in doubtful.iter().enumerate() {
            (shift[j], scale[j]) =
                (measured.units.shift(k), power_of_two(measured.units.exponent(k)));
            found.squared_norms[j] = measured.squared_norms[k];
            found.excess.get_mut(j).into_iter().for_each(|excess| *excess = 0.0);
            (0..constant.cols()).for_each(|t| found.products[(j, t)] = measured.products[(k, t)]);
        }
        Ok(Survey { units: Units::of(shift, scale), ..found })
    }

    /// Those of [`Units::centring`], which only columns with a large mean can get.
    fn shifts(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        raw: &Survey<T>,
        mass: f64,
    ) -> Result<Vec<T>> {
        let mut offset = Vec::new();
        for (j, (sum, square)) in raw.products.data().iter().zip(&raw.squared_norms).enumerate() {
            if sum.abs_squared() > LEAST_SHARE_OF_MEAN * mass * square {
                reserve(&mut offset, 1)?;
                offset.push(j);
            }
        }
        if offset.is_empty() {
            return Ok(Vec::new());
        }
        let (rows, unweighted) = (sample_rows(x.rows, x.weight), x.weighted(&[]));
        let (mut unit, mut whole) = (zeros::<T>(x.rows)?, Vec::new());
        let found = Units::of_rows(&rows, offset.len(), |i, row| {
            cx.check()?;
            if self.supplier.entries(i..i + 1, &offset, row)? {
                return Ok(());
            }
            // A row is the product with a unit vector.
            reserve(&mut whole, x.cols)?;
            whole.resize(x.cols, T::ZERO);
            unit[i] = T::ONE;
            self.product(cx, unweighted, &unit, &mut whole, false)?;
            unit[i] = T::ZERO;
            row.iter_mut().zip(&offset).for_each(|(entry, &j)| *entry = whole[j].conj());
            Ok(())
        })?;
        let mut shift = zeros(if found.shift.is_empty() { 0 } else { x.cols })?;
        offset.iter().zip(found.shift).for_each(|(&j, value)| shift[j] = value);
        Ok(shift)
    }

    /// The squared norms, from products with all unit vectors, or with random signs (Hutchinson's
    /// estimator), and their excess. The part along any `constant`, with which the columns have these
    /// `sums`, is exact.
    fn probed(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        constant: &[T],
        sums: &[T],
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let (is_exact, mass) = (x.rows <= LONGEST_EXACT, squared_norm(constant));
        let (count, size) =
            if is_exact { (x.rows, 1.0) } else { (PROBES, (PROBES as f64).powf(-0.5)) };
        let (mut squares, mut products) = (zeros::<f64>(x.cols)?, zeros::<T>(x.cols)?);
        let (mut probe, mut state) = (zeros::<T>(x.rows)?, 1u64);
        let quiet = LazyMatrix::new(self.supplier);
        for k in 0..count {
            for (i, entry) in probe.iter_mut().enumerate() {
                // The top bit of Knuth's linear congruential generator.
                state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
                let sign = if state >> 63 == 0 { size } else { -size };
                *entry = T::real(if is_exact { f64::from(u8::from(i == k)) } else { sign });
            }
            if mass > 0.0 {
                let mean = dot(constant, &probe).times(1.0 / mass);
                axpy(&mut probe, -mean, constant);
            }
            quiet.product(cx, x, &probe, &mut products, false)?;
            squares.iter_mut().zip(&products).for_each(|(sum, &z)| *sum += seen_square(z));
            self.task(cx).report((k + 1) as f64 / count as f64)?;
        }
        let estimated = &squares[..if is_exact { 0 } else { x.cols }];
        let excess = collect(estimated.iter().map(|square| MOST_EXCESS * square))?;
        if mass > 0.0 {
            squares.iter_mut().zip(sums).for_each(|(sum, &z)| *sum += seen_square(z) / mass);
        }
        Ok((squares, excess))
    }
}

/// A square that underflows to a number which is too small to be safe, and not to zero.
fn seen_square<T: Scalar>(z: T) -> f64 {
    z.abs_squared() + if z == T::ZERO { 0.0 } else { 1e-200 }
}

fn survey_block<T: Scalar>(
    cx: Context<'_>,
    x: &mut Scaled<'_, T>,
    centre: bool,
    vectors: &Mat<T>,
    products: MatMut<'_, T>,
) -> Result<()> {
    if centre {
        x.units = Units::centring(x.raw)?;
    }
    loop {
        let (found, squared_norms) = pass(cx, x.view(), View::of(vectors.view()), true)?;
        if x.accept(cx, squared_norms)? {
            return View::of(found.view()).read(0, products);
        }
    }
}
