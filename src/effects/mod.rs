//! Absorbed effects: factors whose levels each get a coefficient that is not listed.
//!
//! By the theorem of Frisch, Waugh and Lovell, the other coefficients and the residuals are those of
//! the data once the effects have been taken out of every column, which is done here from the factors'
//! codes. The largest factor is eliminated exactly, by its means. The others [`solve`] a Schur
//! [`complement`], and their [`rank`] is counted on a graph.

mod complement;
pub(crate) mod levels;
mod projection;
pub(crate) mod rank;
pub(crate) mod rows;
pub(crate) mod search;
mod solve;

use self::levels::{Levels, essential, singletons};
use self::projection::{Projection, weighted_square};
use self::rank::{Connected, Rank};
use self::rows::{Dropped, Rows};
use crate::base::{Arithmetic, Context, Error, Result, Scalar, grain};
use crate::input::{Problem, Scaled, Store, View, Weights, side_by_side};
use crate::kernels::{Mat, axpy, collect, copied, scale_by_power, zeros};

/// A column that keeps no more than this many times its rounding has been absorbed.
const MARGIN: f64 = 2.0;

/// The effects of one absorbed factor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Effects {
    /// The labels that the fitted rows have, ascending.
    pub labels: Vec<u32>,
    /// The effect of each. The first factor holds the constant, and the first level of any other is
    /// zero. Where the levels fall into unconnected sets, each set has such a zero.
    pub values: Vec<f64>,
}

/// Two factors that are not connected throughout. Effects from two sets have no sum.
#[derive(Clone, Debug)]
pub(crate) struct Unconnected {
    pub factors: [usize; 2],
    /// The set of each of their levels.
    pub sets: [Vec<u32>; 2],
}

/// The used rows of `[X y]`, without what the effects fit.
pub(crate) struct Within<'a> {
    data: Mat<f64>,
    epsilon: [f64; 2],
    pub weights: Weights,
    pub unused: Vec<bool>,
    pub dropped: Dropped,
    pub factors: Vec<Levels<'a>>,
    pub rank: Rank,
    /// For each column: by how much it may be off, and its norm. One that has been absorbed is zero.
    pub slacks: Vec<[f64; 2]>,
    /// That of `y` about its mean.
    pub total_norm: f64,
    pub has_converged: bool,
    /// The factors that have effects, from the largest down, and for each column those end to end.
    essential: Vec<usize>,
    effects: Mat<f64>,
    /// Of the largest with each of the others.
    connected: Vec<Connected>,
}

impl<'a> Within<'a> {
    pub fn of<T: Scalar>(
        cx: Context<'_>,
        rows: Rows<'_, T>,
        absorb: &[&'a [u32]],
        rcond: Option<f64>,
    ) -> Result<Self> {
        let Rows { problem, mut unused, mut dropped } = rows;
        let Problem { x, y, weights, rounding, .. } = problem;
        match x.store {
            _ if T::PARTS == 2 => return Err(Error::option("absorb", "takes real data")),
            Store::Dense(_) | Store::Joined(_) => {}
            Store::Sparse(matrix) => matrix.complete(cx)?,
            _ => return Err(Error::option("absorb", "needs an X that is stored in memory")),
        }
        let read = |cx: Context<'_>| {
            let x_units = Scaled::new("X", x.weighted(&weights.roots)).measured(cx)?;
            let y_units = Scaled::new("y", y.weighted(&weights.roots)).measured(cx)?;
            let data = side_by_side(cx, &[x.in_units(&x_units.units), y.in_units(&y_units.units)])?;
            let own =
                |a: &Scaled<'_, T>, j: usize| (a.squared_norms[j].sqrt(), a.units.exponent(j));
            let sizes = (0..x.cols).map(|j| own(&x_units, j)).chain([own(&y_units, 0)]);
            Ok((data.cast::<f64>(), sizes.unzip::<_, _, Vec<_>, Vec<_>>()))
        };
        let code = |cx: Context<'_>| {
            let factors = without_singletons(cx, absorb, &mut unused, &mut dropped)?;
            let essential = essential(cx, &factors.iter().collect::<Vec<_>>())?;
            Ok((factors, essential))
        };
        let ((mut data, (norms, exponents)), (factors, essential)) =
            cx.join(x.rows.saturating_mul(16), read, code)?;
        if factors[0].codes.is_empty() {
            let reason =
                "leaves no row to fit: each has a gap, has no weight, or is alone in a level";
            return Err(Error::option("absorb", reason));
        }
        let weights = compact(cx, &mut data, weights, &unused)?;
        let squares = collect(weights.roots.iter().map(|root| (root * root).max(1e-290)))?;
        let total_norm = centred_norm(data.col(x.cols), &squares);

        let ordered: Vec<_> = essential.iter().map(|&f| &factors[f]).collect();
        let mut effects = Mat::zeros(ordered.iter().map(|f| f.count()).sum(), data.cols())?;
        let project = |cx: Context<'_>| {
            let projection = Projection::new(cx, &ordered, &squares)?;
            let (columns, has_converged) = projection.apply(cx, &mut data, &mut effects, &norms)?;
            Ok((collect(columns.iter().map(|column| [column.error, column.norm]))?, has_converged))
        };
        let count = |cx: Context<'_>| {
            let connected = ordered[1..].iter().map(|other| Connected::of(cx, ordered[0], other));
            Ok((rank::of_essential(cx, &ordered)?, connected.collect::<Result<Vec<_>>>()?))
        };
        let ((mut slacks, has_converged), (rank, connected)) =
            cx.join(x.rows.saturating_mul(16), project, count)?;

        for (j, [slack, norm]) in slacks.iter_mut().enumerate() {
            let share = if j < x.cols { rcond.unwrap_or(rounding.stored) } else { y.epsilon };
            *slack += share * norms[j];
            if *norm <= MARGIN * *slack {
                data.col_mut(j).fill(0.0);
                *norm = 0.0;
            }
            if exponents[j] != 0 {
                scale_by_power(data.col_mut(j), -exponents[j]);
                scale_by_power(effects.col_mut(j), -exponents[j]);
            }
            [*slack, *norm] =
                [*slack, *norm].map(|size| size.ldexp(weights.exponent - exponents[j]));
        }
        Ok(Self {
            total_norm: total_norm.ldexp(weights.exponent - exponents[x.cols]),
            epsilon: [x.epsilon, y.epsilon],
            data,
            weights,
            unused,
            dropped,
            factors,
            rank,
            slacks,
            has_converged,
            essential,
            effects,
            connected,
        })
    }

    /// It has no intercept. `T` must be real.
    pub fn problem<T: Scalar>(&self) -> Problem<'_, T> {
        let (rows, n) = (self.data.rows(), self.data.cols() - 1);
        let all: &[T] = bytemuck::cast_slice(self.data.data());
        let all = faer::MatRef::from_column_major_slice(all, rows, n + 1);
        let (x, mut y) = (View::of(all.subcols(0, n)), View::of(all.subcols(n, 1)));
        y.epsilon = self.epsilon[1];
        Problem::new(x, y, self.weights.clone())
    }

    /// The effects of each factor in a combination of the columns of `[X y]`.
    pub fn effects(&self, terms: impl Iterator<Item = (usize, f64)>) -> Result<Vec<Effects>> {
        let mut all = zeros(self.effects.rows())?;
        terms.for_each(|(j, amount)| axpy(&mut all, amount, self.effects.col(j)));
        let mut found = Vec::new();
        for factor in &self.factors {
            let labels = collect(factor.labels.iter().copied())?;
            found.push(Effects { values: zeros(labels.len())?, labels });
        }
        let (groups, mut rest) = all.split_at_mut(self.factors[self.essential[0]].count());
        for (&f, connected) in self.essential[1..].iter().zip(&self.connected) {
            let own;
            (own, rest) = rest.split_at_mut(self.factors[f].count());
            let [of_groups, of_own] = &connected.sets;
            groups.iter_mut().zip(of_groups).for_each(|(value, &set)| *value += own[set as usize]);
            let levels = found[f].values.iter_mut().zip(own.iter().zip(of_own));
            levels.for_each(|(value, (effect, &set))| *value = effect - own[set as usize]);
        }
        let constant = groups[0];
        found[self.essential[0]].values.copy_from_slice(groups);
        if self.essential[0] != 0 {
            found[self.essential[0]].values.iter_mut().for_each(|value| *value -= constant);
            found[0].values.iter_mut().for_each(|value| *value += constant);
        }
        Ok(found)
    }

    pub fn unconnected(&self, cx: Context<'_>) -> Result<Vec<Unconnected>> {
        let pairs = self.essential[1..].iter().zip(&self.connected).filter(|pair| pair.1.count > 1);
        let copied = |(&f, connected): (&usize, &Connected)| {
            let [first, second] = connected.sets.each_ref().map(|s| collect(s.iter().copied()));
            Ok(Unconnected { factors: [self.essential[0], f], sets: [first?, second?] })
        };
        let mut found = pairs.map(copied).collect::<Result<Vec<_>>>()?;
        // A level of a nested factor goes with only one level of the coarser factor.
        for (f, coarser) in
            self.factors.iter().enumerate().filter(|(f, _)| !self.essential.contains(f))
        {
            for (&e, finer) in self.essential.iter().map(|e| (e, &self.factors[*e])) {
                if finer.is_nested_in(cx, coarser)? {
                    let (mut parents, rows) = (zeros(finer.count())?, finer.codes.iter());
                    rows.zip(&*coarser.codes)
                        .for_each(|(&own, &parent)| parents[own as usize] = parent);
                    let sets = [parents, collect(0..coarser.count() as u32)?];
                    found.push(Unconnected { factors: [e, f], sets });
                }
            }
        }
        Ok(found)
    }
}

/// The factors on the rows that are left once the singletons have joined the `unused` ones.
fn without_singletons<'a>(
    cx: Context<'_>,
    absorb: &[&'a [u32]],
    unused: &mut Vec<bool>,
    dropped: &mut Dropped,
) -> Result<Vec<Levels<'a>>> {
    let levels = |unused: &[bool]| -> Result<Vec<_>> {
        absorb.iter().map(|labels| Levels::of(cx, labels, unused)).collect()
    };
    let factors = levels(unused)?;
    let alone = singletons(cx, &factors)?;
    if alone.is_empty() {
        return Ok(factors);
    }
    drop(factors);
    dropped.singletons = alone.iter().filter(|&&is_alone| is_alone).count();
    match unused.is_empty() {
        true => *unused = alone,
        false => unused.iter_mut().filter(|flag| !**flag).zip(alone).for_each(|(a, b)| *a = b),
    }
    levels(unused)
}

/// Removes the `unused` rows from `data`, and returns the weights of the others.
fn compact(
    cx: Context<'_>,
    data: &mut Mat<f64>,
    weights: Weights,
    unused: &[bool],
) -> Result<Weights> {
    if unused.is_empty() {
        return Ok(weights);
    }
    let close_up = |values: &mut [f64]| {
        unused.iter().enumerate().fold(0, |kept, (i, &is_unused)| {
            values[kept] = values[i];
            kept + usize::from(!is_unused)
        })
    };
    let (m, cols) = (data.rows(), data.cols());
    let mut columns = collect(data.data_mut().chunks_mut(m))?;
    cx.for_each(&mut columns[..], grain(1, 4 * m), &|_, columns| {
        columns.iter_mut().for_each(|column| _ = close_up(column));
        Ok(())
    })?;
    let rows = unused.iter().filter(|&&is_unused| !is_unused).count();
    data.truncate(rows, cols);
    if weights.roots == weights.kept {
        return Ok(Weights::equal(rows));
    }
    let (mut roots, exponent) = (copied(&weights.roots)?, weights.exponent);
    close_up(&mut roots);
    roots.truncate(rows);
    let observations = crate::kernels::squared_norm(&roots).ldexp(2 * exponent);
    Ok(Weights { roots: roots.into(), exponent, kept: Default::default(), observations, rows })
}

/// The weighted norm of `values` about their mean. No `weights` stand for ones.
fn centred_norm(values: &[f64], weights: &[f64]) -> f64 {
    const RUN: usize = 512;
    // The mass, the mean and the sum of squares, merged run by run (Chan, Golub and LeVeque, 1983).
    let (mut all, mut room) = ([0.0; 3], [0.0; RUN]);
    for (k, run) in values.chunks(RUN).enumerate() {
        let (weights, own) = (weights.get(k * RUN..k * RUN + run.len()), &mut room[..run.len()]);
        own.iter_mut().zip(run).for_each(|(own, value)| *own = value - values[0]);
        let (ones, mass) = (weights.unwrap_or(&[1.0; RUN][..run.len()]), all[0]);
        let added = weights.map_or(run.len() as f64, |weights| weights.iter().sum());
        let mean = crate::kernels::dot(own, ones) / added;
        own.iter_mut().for_each(|own| *own -= mean);
        let (step, share) = (mean - all[1], added / (mass + added));
        let square = weighted_square(own, weights.unwrap_or(&[])) + step * step * mass * share;
        all = [mass + added, all[1] + step * share, all[2] + square];
    }
    all[2].sqrt()
}
