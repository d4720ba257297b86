//! The null space of `A`: its dimension, and a basis where one is affordable.
//!
//! A few [`probes`] span a small null space. A large one usually has a [`structure`] that the pattern
//! shows, which leaves only a few directions to the probes. Failing that, the dimension comes from two
//! determinants, and the [`projection`] does without a basis.

pub(super) mod probes;
mod projection;
mod structure;

use std::array::from_fn;

use self::probes::{VANISHED, likely_dimension};
use self::projection::Span;
use self::structure::{Sums, connected_components};
use super::budget::Budgeted;
use super::iteration::Engine;
use super::pass::{LANES, Lanes};
use crate::base::{Context, Result, Scalar};
use crate::input::{Lines, View};
use crate::kernels::{Mat, collect, largest, norm, plain, product, reserve};
use crate::linalg::{Svd, compress, extend, inverse_of};

/// A singular value of the projected probes above this is a null direction. One below it is what the
/// iteration has left of the other directions.
const LEAST_DIRECTION: f64 = 1e-5;
/// A column whose entries in all probes are below this takes part in no dependence, and gets exact zeros
/// in the basis. Its rounding errors would otherwise grow with the ratio of its unit to the others'.
const UNINVOLVED: f64 = 1e-11;
/// A null space that needs more probes than this gets no basis.
const MOST_PROBES: usize = 64;

pub(super) struct NullSpace<T> {
    /// Not counting the empty columns. `None` if it is unknown.
    pub dimension: Option<usize>,
    pub span: Span<T>,
}

/// Some columns, and a basis of the dependences among them.
type Directions<T> = (Vec<usize>, Mat<T>);

impl<T: Scalar> NullSpace<T> {
    /// Starts from the projected probes in `x`, from lane `first` on, and adds more until they are linearly
    /// dependent. `units` take coefficients on `A` to the user's. With `needs_rank`, it factors at any
    /// cost where that is the only way to the dimension.
    pub fn find(
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        x: &[Lanes<T>],
        first: usize,
        units: &[f64],
        needs_rank: bool,
    ) -> Budgeted<Self> {
        let (a, n) = (engine.a.tall, x.len());
        let raw = Mat::from_fn(n, LANES - first, |j, k| x[j][first + k])?;
        if largest(raw.data()) <= LEAST_DIRECTION / (n as f64).sqrt() {
            return Ok(Self { dimension: Some(0), span: Span::Orthonormal(Mat::zeros(n, 0)?) });
        }
        // The pattern takes about as long to search as one more round of probes.
        let (is_large, is_involved) =
            (likely_dimension(&raw) > raw.cols() + LANES, involved(&raw)?);
        let sums = if is_large { Sums::of(cx, a, &is_involved)? } else { Sums::default() };
        let found = without_sums(cx, engine, &sums, raw)?;
        let is_left = involved(&found)?;
        let sets = if is_large {
            connected_components(cx, a.rows, &is_left)?
        } else {
            let mut all = collect(0..n)?;
            all.retain(|&j| is_left[j]);
            vec![all]
        };
        if let Some(directions) = by_probes(cx, engine, found, &sums, sets)? {
            return Self::spanned_by(cx, engine, &sums, directions, units);
        }
        // Without a basis the projection takes dozens of solves, which a factor is likely to repay.
        engine.costs.factor_if_under(cx, if needs_rank { f64::INFINITY } else { 2000.0 })?;
        let units = relative((0..n).map(|j| if is_involved[j] { units[j] } else { 0.0 }))?;
        Ok(Self { dimension: nullity_by_determinants(cx, engine)?, span: Span::Implicit(units) })
    }

    /// Puts the null vectors of the `sums` and the `directions` together, in the user's units.
    fn spanned_by(
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        sums: &Sums<T>,
        mut directions: Vec<Directions<T>>,
        units: &[f64],
    ) -> Budgeted<Self> {
        let (n, of_sets) = (units.len(), directions.iter().map(|found| found.1.cols()));
        let dimension = Some(sums.each().count() + of_sets.sum::<usize>());
        for (set, basis) in &mut directions {
            let units = relative(set.iter().map(|&j| units[j]))?;
            let scaled =
                Mat::from_fn(set.len(), basis.cols(), |i, k| basis[(i, k)].times(units[i]))?;
            // Null vectors that become nearly parallel in the user's units have lost their digits.
            let before = std::mem::replace(basis, orthonormal(cx, scaled, 1e-6)?);
            engine.is_rank_unclear |= basis.cols() < before.cols();
        }
        if directions.len() <= 1 && sums.each().next().is_none() {
            let (set, basis) = directions.pop().unwrap_or((Vec::new(), Mat::zeros(0, 0)?));
            let mut whole = Mat::zeros(n, basis.cols())?;
            for k in 0..basis.cols() {
                set.iter().zip(basis.col(k)).for_each(|(&j, &entry)| whole[(j, k)] = entry);
            }
            return Ok(Self { dimension, span: Span::Orthonormal(whole) });
        }
        let (mut entries, mut count) = (Vec::new(), 0);
        for terms in sums.each() {
            reserve(&mut entries, terms.len() + 1)?;
            entries.push((terms[0].whole, count, T::real(-units[terms[0].whole])));
            entries.extend(terms.iter().map(|t| (t.part, count, t.weight.times(units[t.part]))));
            count += 1;
        }
        for (set, basis) in &directions {
            reserve(&mut entries, basis.data().len())?;
            for k in 0..basis.cols() {
                entries.extend(set.iter().zip(basis.col(k)).map(|(&j, &entry)| (j, count, entry)));
                count += 1;
            }
        }
        let (span, is_clear) =
            Span::sparse(cx, Lines::gather(cx, n, count, entries.iter().copied())?)?;
        engine.is_rank_unclear |= !is_clear;
        Ok(Self { dimension, span })
    }
}

/// The dimension from the factor, or `None` if there is no factor or no clear count.
///
/// `det(A* A + δ I) = Π (σ² + δ)`. Raising `δ` by 16 multiplies that by 16 for each `σ` that is zero,
/// and hardly changes the other terms.
fn nullity_by_determinants<T: Scalar>(
    cx: Context<'_>,
    engine: &Engine<'_, T>,
) -> Result<Option<usize>> {
    let Some(first) = engine.costs.factor() else { return Ok(None) };
    let Some(second) = engine.costs.refactor(cx, 16.0 * first.shift)? else { return Ok(None) };
    let count = (second.log_determinant() - first.log_determinant()) / 16f64.ln();
    let empty = engine.a.tall.cols() - engine.a.tall.used().count();
    Ok(((count - count.round()).abs() < 0.2)
        .then_some((count.round() as usize).saturating_sub(empty)))
}

/// The null vectors within each of the `open` sets of columns, or `None` if one set has too many. No two
/// sets share a row, so the same probes serve all. `found` has the first probes, without the `sums`.
fn by_probes<T: Scalar>(
    cx: Context<'_>,
    engine: &mut Engine<'_, T>,
    mut found: Mat<T>,
    sums: &Sums<T>,
    mut open: Vec<Vec<usize>>,
) -> Budgeted<Option<Vec<Directions<T>>>> {
    let (mut settled, mut round) = (Vec::new(), 0);
    loop {
        let mut likely = 0;
        for set in std::mem::take(&mut open) {
            let block = Mat::from_fn(set.len(), found.cols(), |i, k| found[(set[i], k)])?;
            reserve(&mut settled, 1)?;
            match directions(cx, &block)? {
                Some(basis) if basis.cols() == 0 => {}
                Some(basis) => settled.push((set, basis)),
                None => {
                    likely = likely.max(likely_dimension(&block));
                    open.push(set);
                }
            }
        }
        if open.is_empty() {
            return Ok(Some(settled));
        }
        if found.cols() >= MOST_PROBES || likely > 2 * MOST_PROBES || !engine.has_converged {
            return Ok(None);
        }
        let missing = (3 * likely / 4).min(MOST_PROBES).saturating_sub(found.cols());
        let rounds = (found.cols() / (4 * LANES)).max(missing.div_ceil(LANES)).max(1);
        engine.costs.expect_solves(rounds.max(found.cols() / LANES));
        engine.costs.factor_if_overdue(cx)?;
        for _ in 0..rounds {
            round += 1;
            let mut more = probes::random(&engine.a.tall.scale, 0, round)?;
            engine.solve_homogeneous(cx, &mut more, VANISHED)?;
            let more = without_sums(
                cx,
                engine,
                sums,
                Mat::from_fn(more.len(), LANES, |j, l| more[j][l])?,
            )?;
            (0..LANES).try_for_each(|l| found.push_col(more.col(l)))?;
        }
    }
}

/// Removes the null vectors of the `sums` from some projected `probes`, and refines what is left.
fn without_sums<T: Scalar>(
    cx: Context<'_>,
    engine: &mut Engine<'_, T>,
    sums: &Sums<T>,
    mut probes: Mat<T>,
) -> Budgeted<Mat<T>> {
    let (n, count) = (probes.rows(), probes.cols());
    (0..count).for_each(|k| sums.eliminate(probes.col_mut(k)));
    let entry = |j: usize| from_fn(|l| if l < count { probes[(j, l)] } else { T::ZERO });
    let mut lanes = collect((0..n).map(entry))?;
    if probes::refine(cx, engine, &mut lanes, [1.0; LANES])? {
        probes = Mat::from_fn(n, count, |j, l| lanes[j][l])?;
        (0..count).for_each(|k| sums.eliminate(probes.col_mut(k)));
    }
    Ok(probes)
}

/// An orthonormal basis of the range of some `probes`, or `None` if more probes might enlarge it.
fn directions<T: Scalar>(cx: Context<'_>, probes: &Mat<T>) -> Result<Option<Mat<T>>> {
    let p = probes.cols();
    if norm(probes.data()) <= LEAST_DIRECTION {
        return Mat::zeros(probes.rows(), 0).map(Some);
    }
    let svd = Svd::of(cx, triangle(cx, probes)?, 0.0)?;
    let count = svd.values.iter().filter(|&&value| value > LEAST_DIRECTION).count();
    // A direction that the probes have barely touched is known to few digits.
    if count == p || count > 0 && svd.values[count - 1] <= 1e-2 && count + LANES >= p {
        return Ok(None);
    }
    let to_left = Mat::from_fn(p, count, |i, k| svd.v[(i, k)].times(1.0 / svd.values[k]))?;
    product(cx, plain(probes.view()), plain(to_left.view())).map(Some)
}

/// Whether each column takes part in a dependence.
fn involved<T: Scalar>(probes: &Mat<T>) -> Result<Vec<bool>> {
    let shows = |j: usize| (0..probes.cols()).any(|k| probes[(j, k)].largest_part() >= UNINVOLVED);
    collect((0..probes.rows()).map(shows))
}

/// The `units` divided by the largest.
fn relative(units: impl ExactSizeIterator<Item = f64>) -> Result<Vec<f64>> {
    let mut units = collect(units)?;
    let most = largest(&units);
    units.iter_mut().for_each(|unit| *unit /= most);
    Ok(units)
}

/// The `R` of a QR factorisation.
fn triangle<T: Scalar>(cx: Context<'_>, columns: &Mat<T>) -> Result<Mat<T>> {
    let mut r = compress(cx, &[View::of(columns.view())], columns.cols())?;
    r.truncate(columns.cols(), columns.cols());
    Ok(r)
}

/// An orthonormal basis of the `columns`, without those that lie within an angle `least` of the earlier ones.
fn orthonormal<T: Scalar>(cx: Context<'_>, mut columns: Mat<T>, least: f64) -> Result<Mat<T>> {
    // `Q = C R⁻¹` runs at the speed of a product, and a second time restores orthogonality. Columns that
    // are too ill-conditioned for that go through Gram-Schmidt.
    for _ in 0..if columns.cols() > 0 { 2 } else { 0 } {
        let r = triangle(cx, &columns)?;
        let inverse = inverse_of(cx, r.view())?;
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
