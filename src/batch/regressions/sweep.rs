//! From sums to fits, with one fit in each lane, by the sweep operator (Goodnight, 1979).
//!
//! The constant and then the columns are swept in their order. Before the turn of a column, its
//! diagonal entry is the square of what remains of it, and the entries above are its coefficients on
//! the earlier ones. That is all that the rank test needs. A column that fails it is passed over.
//! At the end, the column of the target holds the fit, and the diagonal holds that of `(XᵀWX)⁻¹`.

use std::ops::Range;

use pulp::Simd;

use super::results::{Figures, Results};
use super::sums::{self, Sums};
use super::table::Table;
use crate::base::{Context, EPS, Result};
use crate::input::{SAFE_SQUARES, default_rcond};
use crate::kernels::{Pack, Twofold, collect};

/// The rounding of the sums and of the sweep, as a share of the squares that were summed.
const NOISE: f64 = 16.0 * EPS * EPS;
/// What remains of a column must be this many times that noise. The fit then has about 12 digits.
const CLEAR_OF_NOISE: f64 = 1e11;
/// Between these multiples of the rank test's limit, `regress` may decide otherwise. Its solver takes
/// the columns in another order.
const AROUND_LIMIT: [f64; 2] = [0.25, 256.0];
/// The most by which the shift may enlarge a column's squares. Only a row of next to no weight does that.
const MOST_INFLATION: f64 = 1e10;

/// Where a fit comes from, and where it goes.
pub(super) struct Member {
    pub positions: Range<usize>,
    pub slot: usize,
}

/// What is known of an entry of `z = (1, x, y)`.
#[derive(Clone, Copy)]
struct Column<S: Simd> {
    shift: Pack<S>,
    /// `Σ |z|`, after the shift.
    size: Pack<S>,
    /// The squared norm as stored, about the mean, and that on which the sums and the sweep have rounded.
    stored: Pack<S>,
    centred: Pack<S>,
    summed: Pack<S>,
    is_kept: Pack<S>,
    /// The coefficient and its standard error.
    estimate: [Pack<S>; 2],
}

pub(super) struct Sweep<'a, S: Simd> {
    zero: Pack<S>,
    table: &'a Table<'a>,
    results: &'a Results<'a>,
    /// Up to this many rows, a fit whose rank or last digits are in doubt is solved again alone.
    longest_refit: usize,
    members: Vec<Member>,
    columns: Vec<Column<S>>,
    /// The upper triangle, by rows of full length.
    matrix: Vec<Twofold<S>>,
    multipliers: Vec<Twofold<S>>,
}

/// Flags, and the figures of the fits.
struct Outcome<S: Simd> {
    /// Whether the sums have kept all that double precision knows of the rows.
    is_sound: Pack<S>,
    /// Whether they also settle the rank, and the digits of the fit.
    is_sure: Pack<S>,
    sigma: Pack<S>,
    r2: Pack<S>,
}

impl<'a, S: Simd> Sweep<'a, S> {
    pub fn new(
        zero: Pack<S>,
        table: &'a Table<'a>,
        results: &'a Results<'a>,
        longest_refit: usize,
    ) -> Result<Self> {
        let width = table.columns() + 2;
        let [shift, size, stored, centred, summed, is_kept] = [zero; 6];
        let column = Column { shift, size, stored, centred, summed, is_kept, estimate: [zero; 2] };
        let filled = |length| collect(std::iter::repeat_n(Twofold::of(zero), length));
        Ok(Self {
            zero,
            table,
            results,
            longest_refit,
            members: Vec::with_capacity(S::F64_LANES),
            columns: collect(std::iter::repeat_n(column, width))?,
            matrix: filled(width.saturating_mul(width))?,
            multipliers: filled(width)?,
        })
    }

    /// Takes the `sums` of a fit that has rows. It is solved once the lanes are full, or by `finish`.
    #[inline(always)]
    pub fn push(
        &mut self,
        cx: Context<'_>,
        member: Member,
        sums: &Sums<S>,
        shift: &[f64],
    ) -> Result<()> {
        let (lane, lanes, width) =
            (self.members.len() % S::F64_LANES, S::F64_LANES, self.columns.len());
        let packs = width.div_ceil(lanes);
        for (j, (column, &shift)) in self.columns.iter_mut().zip(shift).enumerate() {
            column.shift.set(lane, shift);
            column.size.set(lane, sums[j / lanes].high.lane(j % lanes));
        }
        let mut start = 0;
        for (i, line) in self.matrix.chunks_exact_mut(width).enumerate() {
            start += packs - i / lanes;
            for (j, entry) in line.iter_mut().enumerate().skip(i) {
                let sum = &sums[start + j / lanes];
                entry.high.set(lane, sum.high.lane(j % lanes));
                entry.low.set(lane, sum.low.lane(j % lanes));
            }
        }
        self.members.push(member);
        if self.members.len() == lanes { self.finish(cx) } else { Ok(()) }
    }

    /// Solves the fits that are waiting.
    #[inline(never)]
    pub fn finish(&mut self, cx: Context<'_>) -> Result<()> {
        if self.members.is_empty() {
            return Ok(());
        }
        let outcome = self.zero.vectorized(
            #[inline(always)]
            || self.solve(cx),
        )?;
        let width = self.columns.len();
        for (lane, Member { positions, slot }) in self.members.drain(..).enumerate() {
            let is_refitted = outcome.is_sound.lane(lane) == 0.0
                || outcome.is_sure.lane(lane) == 0.0 && positions.len() <= self.longest_refit;
            if is_refitted {
                self.table.fit_alone(cx, positions, self.results, slot)?;
                continue;
            }
            let estimate =
                |j: usize| self.columns[j].estimate.each_ref().map(|part| part.lane(lane));
            (1..width - 1).for_each(|j| self.results.set_estimate(slot, j - 1, estimate(j)));
            let figures = Figures {
                intercept: if self.table.model.intercept { estimate(0) } else { [0.0; 2] },
                r2: outcome.r2.lane(lane),
                sigma: outcome.sigma.lane(lane),
                rows: self.columns[0].size.lane(lane) as usize,
            };
            self.results.set_figures(slot, figures);
        }
        Ok(())
    }

    #[inline(always)]
    fn solve(&mut self, cx: Context<'_>) -> Result<Outcome<S>> {
        let (zero, one, nan) = (self.zero, self.zero.all(1.0), self.zero.all(f64::NAN));
        let (width, intercept) = (self.columns.len(), self.table.model.intercept);
        let (target, mass) = (width - 1, self.matrix[0]);
        let is_sound = self.centre();
        if !intercept {
            self.uncentre(mass);
        }
        let (rows, mut rank, mut is_sure) =
            (self.columns[0].size, zero.all(f64::from(u8::from(intercept))), one);
        let rcond = zero.all(default_rcond(self.table.x.epsilon, self.table.columns()));
        let finest = zero.all(AROUND_LIMIT[0] * default_rcond(EPS, self.table.columns()).powi(2));
        for j in 1..target {
            cx.check()?;
            let remaining = self.matrix[j * width + j].rounded();
            let [mut stored, mut summed] = [self.columns[j].stored, self.columns[j].summed];
            if intercept {
                stored =
                    stored.plus(self.matrix[j].rounded() * mass.high, self.matrix[j].rounded());
            }
            for i in 1..j {
                let amount = self.matrix[i * width + j].rounded();
                stored = stored.plus(amount * amount, self.columns[i].stored);
                summed = summed.plus(amount * amount, self.columns[i].summed);
            }
            let (limit, noise) = (rcond * rcond * stored, zero.all(NOISE) * summed);
            let has_room = one.and_below(rank, rows);
            let is_kept = has_room.and_below(limit + noise, remaining);
            let clear = (limit * zero.all(AROUND_LIMIT[1])).plus(noise, zero.all(CLEAR_OF_NOISE));
            let is_clear = one.and_below(clear, remaining);
            // Beside heavy rows, `regress` takes data of single precision for exact.
            let may_be_kept = has_room.and_below(finest * stored, remaining);
            is_sure = is_sure * may_be_kept.choose(is_clear, one);
            (self.columns[j].is_kept, rank) = (is_kept, rank + is_kept);
            self.sweep(j, is_kept);
        }
        let rss = zero.max(self.matrix[target * width + target].rounded());
        let rss = rank.if_below(rows, rss, zero);
        let variance = rank.if_below(rows, rss / (rows - rank), nan);
        for (j, column) in self.columns[..target].iter_mut().enumerate() {
            let (coef, unit) = (self.matrix[j * width + target], self.matrix[j * width + j].high);
            column.estimate = [
                column.is_kept.choose(coef.rounded(), nan),
                column.is_kept.choose((unit * variance).sqrt(), nan),
            ];
        }
        let Column { centred, stored, .. } = self.columns[target];
        let total = match intercept {
            true => centred,
            false => self.has_constant().choose(centred, stored),
        };
        Ok(Outcome {
            is_sound,
            is_sure,
            sigma: variance.sqrt(),
            r2: total.choose(one - rss / total, nan),
        })
    }

    /// Sweeps the constant, which leaves the means in the first row, and measures the columns. It
    /// returns the flag of the lanes whose sums are sound.
    #[inline(always)]
    fn centre(&mut self) -> Pack<S> {
        let (zero, one, width) = (self.zero, self.zero.all(1.0), self.columns.len());
        let (least, most) = (zero.all(SAFE_SQUARES.start), zero.all(SAFE_SQUARES.end));
        let mass = self.matrix[0].high;
        let mut is_sound = one.and_below(least, mass).and_below(mass, most);
        for (j, column) in self.columns.iter_mut().enumerate() {
            column.summed = self.matrix[j * width + j].high;
        }
        self.columns[0].is_kept = one;
        self.sweep(0, one);
        for (j, column) in self.columns.iter_mut().enumerate().skip(1) {
            self.matrix[j] = self.matrix[j].plus(Twofold::of(column.shift)).normalised();
            let (mean, centred) = (self.matrix[j].high, self.matrix[j * width + j].rounded());
            (column.stored, column.centred) = (centred.plus(mass * mean, mean), centred);
            let if_varies = one
                .and_below(least, column.summed)
                .and_below(column.summed, centred * zero.all(MOST_INFLATION));
            let if_constant = column.shift.abs().choose(one.and_below(least, column.stored), one);
            is_sound = is_sound * column.size.choose(if_varies, if_constant);
            is_sound = is_sound.and_below(column.stored, most);
        }
        is_sound
    }

    /// Takes the constant out again, which gives the sums of the rows as they are stored.
    #[inline(always)]
    fn uncentre(&mut self, mass: Twofold<S>) {
        let width = self.columns.len();
        let (means, lines) = self.matrix.split_at_mut(width);
        for (i, line) in (1..width).zip(lines.chunks_exact_mut(width)) {
            let total = mass.normalised().times(means[i]);
            for (entry, &mean) in line[i..].iter_mut().zip(&means[i..]) {
                *entry = entry.plus(total.times(mean));
            }
            self.columns[i].summed = self.columns[i].summed + self.columns[i].stored;
        }
    }

    /// The flag of the lanes in which a column that is kept is constant to its rounding.
    #[inline(always)]
    fn has_constant(&self) -> Pack<S> {
        let (mut found, rounding) = (self.zero, self.zero.all((16.0 * EPS).powi(2)));
        for column in &self.columns[1..self.columns.len() - 1] {
            found = found + column.is_kept.and_below(column.centred, column.stored * rounding);
        }
        found
    }

    /// Sweeps column `j` in the lanes in which it `is_kept`. Of the inverse, only the diagonal is formed.
    #[inline(always)]
    fn sweep(&mut self, j: usize, is_kept: Pack<S>) {
        let width = self.columns.len();
        let (above, rest) = self.matrix.split_at_mut(j * width);
        let (own, below) = rest.split_at_mut(width);
        let reciprocal = own[j].normalised().reciprocal_if(is_kept);
        let multipliers = &mut self.multipliers[j + 1..];
        for (entry, multiplier) in own[j + 1..].iter_mut().zip(&mut *multipliers) {
            *entry = entry.normalised();
            *multiplier = entry.times(reciprocal);
        }
        for (i, line) in above.chunks_exact_mut(width).enumerate() {
            let amount = line[j].normalised();
            line[i].high = line[i].high.plus(amount.high * reciprocal.high, amount.high);
            for (entry, &multiplier) in line[j + 1..].iter_mut().zip(&*multipliers) {
                *entry = entry.minus(amount.times(multiplier));
            }
        }
        for (k, line) in below.chunks_exact_mut(width).enumerate() {
            let amount = own[j + 1 + k];
            for (entry, &multiplier) in line[j + 1 + k..].iter_mut().zip(&multipliers[k..]) {
                *entry = entry.minus(amount.times(multiplier));
            }
        }
        own[j] = reciprocal;
        for (entry, &multiplier) in own[j + 1..].iter_mut().zip(&*multipliers) {
            *entry = multiplier;
        }
    }
}

/// About as many plain multiply-adds take as long as a fit of rows of `width` entries.
pub(super) fn cost(width: usize) -> usize {
    sums::cost(width).saturating_mul(2 + width / 2)
}
