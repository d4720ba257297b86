//! Takes the effects out of the columns of a matrix, in place and in the rows' own order.

use super::complement::{Grouped, LANES, Lanes, add_to};
use super::levels::Levels;
use super::solve::Complement;
use crate::base::{Context, Result, grain, pieces};
use crate::kernels::{Mat, collect, squared_norm, zeros};

/// The error of a round, as a share of the norm of what it was given, less the means of the groups.
const ERROR_OF_A_ROUND: f64 = 1e-10;
/// The same for its rounding, which no later round removes.
const ROUNDING_OF_A_ROUND: f64 = 1e-13;
/// Uneven weights can multiply both by the root of their ratio, up to this share. Beyond it lies what
/// double precision cannot resolve in the normal equations.
const WORST_ERROR: f64 = 1e-6;
/// A column that keeps less than this share of its norm has lost digits, and goes through again.
const LEAST_KEPT: f64 = 1e-2;

/// A column on its way.
pub(super) struct Column<'a> {
    values: &'a mut [f64],
    /// Those of the groups, and then those of the other factors.
    effects: &'a mut [f64],
    /// Weighted.
    pub norm: f64,
    /// By how much the column may now be off.
    pub error: f64,
    /// Its sums over the levels of the other factors.
    sums: Vec<f64>,
}

pub(super) struct Projection<'a> {
    /// From the largest down.
    factors: &'a [&'a Levels<'a>],
    /// Empty for equal weights.
    weights: &'a [f64],
    /// Of the groups.
    masses: Vec<f64>,
}

impl<'a> Projection<'a> {
    pub fn new(cx: Context<'_>, factors: &'a [&'a Levels<'a>], weights: &'a [f64]) -> Result<Self> {
        let mut masses = collect(factors[0].counts.iter().map(|&count| f64::from(count)))?;
        if !weights.is_empty() {
            masses.fill(0.0);
            add_by_level(cx, factors[0], weights, &[], &mut masses)?;
        }
        Ok(Self { factors, weights, masses })
    }

    /// Leaves of `data`, whose columns have these weighted `norms`, what the effects do not fit, and
    /// puts those in `effects`. Returns the columns, and whether every solve has converged.
    pub fn apply<'c>(
        &self,
        cx: Context<'_>,
        data: &'c mut Mat<f64>,
        effects: &'c mut Mat<f64>,
        norms: &[f64],
    ) -> Result<(Vec<Column<'c>>, bool)> {
        let (rows, levels, solves) = (data.rows(), effects.rows(), data.cols().div_ceil(LANES));
        let parts = data.data_mut().chunks_mut(rows).zip(effects.data_mut().chunks_mut(levels));
        let mut columns = collect(parts.zip(norms).map(|((values, effects), &norm)| Column {
            values,
            effects,
            norm,
            error: 0.0,
            sums: Vec::new(),
        }))?;
        let mut all = collect(columns.iter_mut())?;
        let prepare = |cx: Context<'_>| {
            let (groups, others) = (self.factors[0], &self.factors[1..]);
            let grouped =
                (!others.is_empty()).then(|| Grouped::of(cx, groups, others, self.weights));
            grouped.map(|grouped| Complement::of(cx, grouped?, solves)).transpose()
        };
        let start =
            |cx: Context<'_>| self.on_each(cx, &mut all, |cx, column| self.start(cx, column));
        let (mut complement, ()) = cx.join(rows.saturating_mul(16), prepare, start)?;
        let mut has_converged = true;
        if let Some(complement) = &mut complement {
            let [rounding, error] = self.errors();
            all.iter_mut().for_each(|column| column.error = rounding * column.norm);
            for is_last in [false, true] {
                let given = collect(all.iter().map(|column| column.norm))?;
                for (done, some) in all.chunks_mut(LANES).enumerate() {
                    has_converged &= self.finish(cx, complement, some, solves - done)?;
                }
                let mut given = given.into_iter();
                all.retain_mut(|column| {
                    let given = given.next().unwrap_or(0.0);
                    let goes_again = !is_last && column.norm < LEAST_KEPT * given;
                    column.error += if goes_again { 0.0 } else { error * given };
                    goes_again
                });
                self.on_each(cx, &mut all, |cx, column| self.start(cx, column))?;
            }
        }
        Ok((columns, has_converged))
    }

    /// [`ROUNDING_OF_A_ROUND`] and [`ERROR_OF_A_ROUND`], for these weights.
    fn errors(&self) -> [f64; 2] {
        let widen = |[least, most]: [f64; 2], &weight: &f64| [least.min(weight), most.max(weight)];
        let [least, most] = self.weights.iter().fold([f64::INFINITY, 0.0], widen);
        let unevenness = (most / least).max(1.0).sqrt();
        [ROUNDING_OF_A_ROUND, ERROR_OF_A_ROUND].map(|share| (share * unevenness).min(WORST_ERROR))
    }

    fn on_each<C: Send>(
        &self,
        cx: Context<'_>,
        columns: &mut [C],
        run: impl Fn(Context<'_>, &mut C) -> Result<()> + Sync,
    ) -> Result<()> {
        cx.for_each(columns, grain(1, 16 * self.factors[0].codes.len()), &|cx, columns| {
            columns.iter_mut().try_for_each(|column| run(cx, column))
        })
    }

    /// Takes out the means of the groups, and sums what is left over the other factors.
    fn start(&self, cx: Context<'_>, column: &mut Column<'_>) -> Result<()> {
        let before = column.norm;
        self.centre(cx, column)?;
        // The means were large, and so is their rounding.
        if column.norm < before / 8.0 {
            self.centre(cx, column)?;
        }
        column.sums = zeros(column.effects.len() - self.masses.len())?;
        self.factors[1..].iter().try_fold(0, |start, factor| {
            let sums = &mut column.sums[start..][..factor.count()];
            add_by_level(cx, factor, column.values, self.weights, sums).map(|()| start + sums.len())
        })?;
        Ok(())
    }

    /// Solves for the effects of the other factors, and takes them out.
    fn finish(
        &self,
        cx: Context<'_>,
        complement: &mut Complement,
        columns: &mut [&mut Column<'_>],
        solves: usize,
    ) -> Result<bool> {
        let mut b = zeros::<Lanes>(columns[0].sums.len())?;
        for (l, column) in columns.iter().enumerate().filter(|(_, column)| column.norm > 0.0) {
            b.iter_mut().zip(&column.sums).for_each(|(b, sum)| b[l] = sum / column.norm);
        }
        let (x, has_converged) = complement.solve(cx, b, solves)?;
        for (l, column) in columns.iter_mut().enumerate() {
            let norm = column.norm;
            column.sums.iter_mut().zip(&x).for_each(|(effect, x)| *effect = x[l] * norm);
        }
        let offsets = complement.offsets();
        self.on_each(cx, columns, |cx, column| {
            let found = std::mem::take(&mut column.sums);
            add_to(&mut column.effects[self.masses.len()..], &found);
            for rows in pieces(0..column.values.len(), CACHED) {
                cx.check()?;
                for (factor, &start) in self.factors[1..].iter().zip(offsets) {
                    let codes = &factor.codes[rows.clone()];
                    subtract(&mut column.values[rows.clone()], codes, &found[start..]);
                }
            }
            self.centre(cx, column)
        })?;
        Ok(has_converged)
    }

    fn centre(&self, cx: Context<'_>, column: &mut Column<'_>) -> Result<()> {
        let (groups, mut means) = (self.factors[0], zeros::<f64>(self.masses.len())?);
        add_by_level(cx, groups, column.values, self.weights, &mut means)?;
        means.iter_mut().zip(&self.masses).for_each(|(mean, mass)| *mean /= mass);
        add_to(column.effects, &means);
        let mut square = 0.0;
        for rows in pieces(0..column.values.len(), CACHED) {
            cx.check()?;
            let values = &mut column.values[rows.clone()];
            subtract(values, &groups.codes[rows.clone()], &means);
            square += weighted_square(values, self.weights.get(rows).unwrap_or(&[]));
        }
        column.norm = square.sqrt();
        Ok(())
    }
}

/// So many rows stay in the first cache.
const CACHED: usize = 2048;

fn subtract(values: &mut [f64], codes: &[u32], effects: &[f64]) {
    values.iter_mut().zip(codes).for_each(|(value, &code)| *value -= effects[code as usize]);
}

/// No `weights` stand for ones.
pub(super) fn weighted_square(values: &[f64], weights: &[f64]) -> f64 {
    if weights.is_empty() {
        return squared_norm(values);
    }
    let mut sums = [0.0; 8];
    for (values, weights) in values.chunks(8).zip(weights.chunks(8)) {
        let terms = values.iter().zip(weights).map(|(value, weight)| value * value * weight);
        sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
    }
    sums.iter().sum()
}

/// Adds the weighted `values` to the `sums` of their levels. Equal terms all round the same way, so the
/// long sums of a factor with few levels are cut into runs.
fn add_by_level(
    cx: Context<'_>,
    factor: &Levels<'_>,
    values: &[f64],
    weights: &[f64],
    sums: &mut [f64],
) -> Result<()> {
    let add = |rows: std::ops::Range<usize>, sums: &mut [f64]| {
        pieces(rows, 1 << 18).try_for_each(|rows| {
            let terms = factor.codes[rows.clone()].iter().zip(&values[rows.clone()]);
            match weights.get(rows) {
                None => terms.for_each(|(&code, value)| sums[code as usize] += value),
                Some(weights) => terms
                    .zip(weights)
                    .for_each(|((&code, value), weight)| sums[code as usize] += value * weight),
            }
            cx.check()
        })
    };
    let run = (16 * sums.len()).max(4096);
    if run >= values.len() {
        return add(0..values.len(), sums);
    }
    let mut partial = zeros(sums.len())?;
    for rows in pieces(0..values.len(), run) {
        add(rows, &mut partial)?;
        sums.iter_mut().zip(&mut partial).for_each(|(sum, term)| *sum += std::mem::take(term));
    }
    Ok(())
}
