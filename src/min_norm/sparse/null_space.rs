//! The null space of `A`, and the projection off it in the user's units: the paper's second step.

use std::array::from_fn;
use std::cell::RefCell;

use super::engine::Engine;
use super::tall::{LANES, Lanes};
use crate::base::{Context, Result, Scalar};
use crate::factor::{
    Image, Inverse, Operator, Svd, arbitrary, blend, compress, copied, dots, extend, lsmr,
    orthogonalize, solve,
};
use crate::input::View;
use crate::kernels::{Mat, collect, largest, norm, plain, product, zeros};

/// A probe's part along any one direction is about 1, so it has vanished at this length.
pub(super) const VANISHED: f64 = 1e-7;
/// Singular values of the probes above this are directions, and below it what vanishing has left.
const LEAST_DIRECTION: f64 = 1e-5;
/// A column whose entries in all probes are below this takes no part in any dependence. Its
/// rounding errors would otherwise grow with the ratio of its unit to the others'.
const UNINVOLVED: f64 = 1e-11;
/// Beyond so many probes, the null space is not held as a basis.
const MOST_PROBES: usize = 64;

pub(super) struct NullSpace<T> {
    /// Not counting the empty columns.
    pub dimension: Option<usize>,
    /// Orthonormal in the user's units, unless it would be too large.
    basis: Option<Mat<T>>,
    /// The factor that takes each column to the user's units, or zero if it is not involved.
    units: Vec<f64>,
}

/// Arbitrary vectors from lane `first` on, and zeros before it. Each `round` has others.
pub(super) fn probes<T: Scalar>(
    scale: &[f64],
    first: usize,
    round: usize,
) -> Result<Vec<Lanes<T>>> {
    let entry = |j: usize, l: usize| T::real(arbitrary((round * LANES + l) * scale.len() + j));
    collect(
        (0..scale.len())
            .map(|j| from_fn(|l| if l < first || scale[j] == 0.0 { T::ZERO } else { entry(j, l) })),
    )
}

fn triangle<T: Scalar>(cx: Context<'_>, columns: &Mat<T>) -> Result<Mat<T>> {
    let mut r = compress(cx, &[View::of(columns.view())], columns.cols())?;
    r.truncate(columns.cols(), columns.cols());
    Ok(r)
}

/// A basis of the `columns`, without those of which no more than the share `least` is new.
fn orthonormal<T: Scalar>(cx: Context<'_>, mut columns: Mat<T>, least: f64) -> Result<Mat<T>> {
    // Dividing by the triangle of a QR runs at the speed of a product. The second time removes the rounding.
    for _ in 0..if columns.cols() > 0 { 2 } else { 0 } {
        let (r, mut inverse) = (triangle(cx, &columns)?, Mat::identity(columns.cols())?);
        solve(cx, r.view(), Inverse::Plain, inverse.view_mut())?;
        let growth =
            |k: usize| (0..=k).map(|l| inverse[(l, k)].modulus() * norm(r.col(l))).sum::<f64>();
        if !(0..r.cols()).all(|k| growth(k) * least.sqrt() < 1.0) {
            let mut basis = Mat::zeros(columns.rows(), 0)?;
            return extend(cx, &mut basis, columns.view(), least).map(|_| basis);
        }
        columns = product(cx, plain(columns.view()), plain(inverse.view()))?;
    }
    Ok(columns)
}

impl<T: Scalar> NullSpace<T> {
    /// Adds probes to those of `x` from lane `first` on, until some depend on the others. `units`
    /// take the columns to the user's. With `must_count`, a large null space is worth a factor.
    pub fn find(
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        x: &[Lanes<T>],
        first: usize,
        mut units: Vec<f64>,
        must_count: bool,
    ) -> Result<Self> {
        let (n, mut round) = (x.len(), 0);
        let mut found = Mat::from_fn(n, LANES - first, |j, k| x[j][first + k])?;
        let directions = loop {
            let size = largest(found.data());
            if size <= LEAST_DIRECTION / (n as f64).sqrt() {
                return Ok(Self { dimension: Some(0), basis: Some(Mat::zeros(n, 0)?), units });
            }
            let svd = Svd::of(cx, triangle(cx, &found)?, 0.0)?;
            let count = svd.values.iter().filter(|&&value| value > LEAST_DIRECTION).count();
            // A direction that the probes have barely touched is known to few digits.
            if count < found.cols()
                && (count == 0 || svd.values[count - 1] > 1e-2 || count + LANES < found.cols())
            {
                let to_left = Mat::from_fn(found.cols(), count, |i, k| {
                    svd.v[(i, k)].times(1.0 / svd.values[k])
                })?;
                break Some(product(cx, plain(found.view()), plain(to_left.view()))?);
            }
            let likely = engine.likely_zeros(cx)?;
            if found.cols() >= MOST_PROBES || likely > 2 * MOST_PROBES || !engine.converged {
                break None;
            }
            let missing = (likely + 1).min(MOST_PROBES).saturating_sub(found.cols());
            for _ in 0..(found.cols() / (2 * LANES)).max(missing.div_ceil(LANES)).max(1) {
                // As many again may well be needed, which a factor would make cheap.
                (round, engine.solves_left) =
                    (round + 1, engine.solves_left.max(found.cols() / LANES));
                let mut more = probes(&engine.a.scale, 0, round)?;
                engine.reduce_probes(cx, &mut more, VANISHED)?;
                (0..LANES)
                    .try_for_each(|l| found.push_col(&collect(more.iter().map(|x| x[l]))?))?;
            }
        };
        for (j, unit) in units.iter_mut().enumerate() {
            if (0..found.cols()).all(|k| found[(j, k)].largest_part() < UNINVOLVED) {
                *unit = 0.0;
            }
        }
        let most = largest(&units);
        units.iter_mut().for_each(|unit| *unit /= most);
        let Some(directions) = directions else {
            // The projection takes dozens of solves.
            engine.factor_if_under(cx, if must_count { f64::INFINITY } else { 2000.0 })?;
            let dimension = engine.count_zeros(cx)?;
            return Ok(Self { dimension, basis: None, units });
        };
        let scaled = Mat::from_fn(n, directions.cols(), |j, k| directions[(j, k)].times(units[j]))?;
        // Directions that the units make parallel have lost their digits.
        let basis = orthonormal(cx, scaled, 1e-6)?;
        engine.is_unclear |= basis.cols() < directions.cols();
        Ok(Self { dimension: Some(directions.cols()), basis: Some(basis), units })
    }

    /// Takes the null space out of `w`, which is in the user's units.
    pub fn project(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        w: &mut [Lanes<T>],
    ) -> Result<()> {
        if let Some(basis) = &self.basis {
            let mut columns = Mat::from_fn(w.len(), LANES, |j, l| w[j][l])?;
            orthogonalize(cx, basis.view(), columns.view_mut(), &mut [])?;
            w.iter_mut().enumerate().for_each(|(j, w)| *w = from_fn(|l| columns[(j, l)]));
            return Ok(());
        }
        let spanning = Spanning { engine: RefCell::new(engine), units: &self.units };
        let mut is_settled = false;
        for _ in 0..4 {
            let (mut u, mut s) = (copied(w)?, zeros(w.len())?);
            let start = spanning.step(cx, &s, [1.0; LANES], &mut u)?;
            let ended = lsmr(cx, &spanning, &mut s, &mut u, start, 1000, |progress| {
                Ok(progress.map(|lane| lane.gradient > 1e-13 * lane.residual))
            })?;
            let change = spanning.times(cx, &s, 1)?;
            blend(w, [1.0; LANES], [-1.0; LANES], &change);
            let (changes, sizes) = (dots(&change, &change), dots(w, w));
            is_settled = ended && (0..LANES).all(|l| changes[l] <= 1e-18 * sizes[l]);
            if is_settled || !ended {
                break;
            }
        }
        spanning.engine.into_inner().converged &= is_settled;
        Ok(())
    }
}

/// `D P D⁻¹`, whose range is the null space in the user's units. `P` is what a solve leaves of a probe.
/// Where the columns of each dependence have like units it is nearly orthogonal, and LSMR is quick.
struct Spanning<'e, 'a, T: Scalar> {
    engine: RefCell<&'e mut Engine<'a, T>>,
    units: &'e [f64],
}

impl<T: Scalar> Spanning<'_, '_, T> {
    /// `Dᵖ P D⁻ᵖ v`, for a `power` of 1 or -1.
    fn times(&self, cx: Context<'_>, v: &[Lanes<T>], power: i32) -> Result<Vec<Lanes<T>>> {
        let in_units = |v: &[Lanes<T>], power: i32| {
            let factors = self.units.iter().map(|&d| if d > 0.0 { d.powi(power) } else { 0.0 });
            collect(v.iter().zip(factors).map(|(v, factor)| v.map(|v| v.times(factor))))
        };
        let mut v = in_units(v, -power)?;
        self.engine.borrow_mut().reduce_probes(cx, &mut v, 1e-14)?;
        in_units(&v, power)
    }
}

impl<T: Scalar> Operator<T, LANES> for Spanning<'_, '_, T> {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes<T>],
        keep: [f64; LANES],
        u: &mut [Lanes<T>],
    ) -> Result<Image<T, LANES>> {
        blend(u, keep, [1.0; LANES], &self.times(cx, v, 1)?);
        Ok(Image { squared_norms: dots(u, u), back: self.times(cx, u, -1)? })
    }
}
