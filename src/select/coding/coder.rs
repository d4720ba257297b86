//! The pursuit of one real target by inner products, where no step is in doubt.

use super::{Atoms, MOST_TERMS};
use crate::base::{EPS, Options, Result, Scalar, StopReason};
use crate::input::SAFE_SQUARES;
use crate::kernels::{
    Leading, LineSum, MOST_TAGGED, NewVector, Scoreboard, axpy, dot, reserve, zeros,
};
use crate::linalg::Quality;
use crate::pursuit::goal::exact_fit;
use crate::pursuit::inner_products::{MOST_FACTOR_ERROR, REFRESH_WITHIN, error_bounds};
use crate::pursuit::{MARGIN, Noise};
use crate::select::best_column::score_error;
use crate::select::finish::mend_sums_of_squares;
use crate::select::results::{Ending, Projection, Solutions};

/// With the constant.
const MOST: usize = MOST_TERMS + 1;
/// A coder gives up on its targets once it has left so many more than it has solved.
const PATIENCE: isize = 8;

/// A factor for each row, and the rows whose factor is not zero.
type KeptRows<'a> = (&'a [f64], &'a [(usize, f64)]);

pub(super) struct Target<'a> {
    /// Zero in the rows that it lacks.
    pub y: &'a [f64],
    pub squared_norm: f64,
    /// What has been subtracted from it, and how far rounding to its stored type may have moved it.
    pub shift: f64,
    pub rounding: f64,
    /// Takes a norm to the user's units.
    pub unit: f64,
    pub rows: usize,
    pub most_growth: f64,
    /// Where it has rows of its own: one or zero for each row, and the list of those that it keeps.
    pub kept: Option<KeptRows<'a>>,
}

pub(super) struct Coder<'a> {
    atoms: &'a Atoms,
    options: &'a Options<'a>,
    /// The caller sets it for each target.
    pub board: Scoreboard,
    /// Solved, less left.
    record: isize,
    terms: Vec<(usize, f64)>,
    residual: Vec<f64>,
    // The first `len` of each hold the path. Triangles are packed by columns.
    len: usize,
    support: [usize; MOST],
    squares: [f64; MOST],
    projections: [f64; MOST],
    coef: [f64; MOST],
    factor: Vec<f64>,
    inverse: Vec<f64>,
    // After 0, 1, … entries.
    rss: [f64; MOST + 1],
    coef_squares: [f64; MOST + 1],
    intercepts: [f64; MOST + 1],
    /// As `Path` has them.
    inverse_square: f64,
    drift2: f64,
}

fn packed(l: usize) -> std::ops::Range<usize> {
    l * (l + 1) / 2..(l + 1) * (l + 2) / 2
}

impl<'a> Coder<'a> {
    pub fn new(atoms: &'a Atoms, options: &'a Options<'a>) -> Result<Self> {
        Ok(Self {
            atoms,
            options,
            board: Scoreboard::new(atoms.table.rows())?,
            record: 0,
            terms: Vec::new(),
            residual: zeros(atoms.columns.rows())?,
            len: 0,
            support: [0; MOST],
            squares: [0.0; MOST],
            projections: [0.0; MOST],
            coef: [0.0; MOST],
            factor: zeros(packed(MOST).start)?,
            inverse: zeros(packed(MOST).start)?,
            rss: [0.0; MOST + 1],
            coef_squares: [0.0; MOST + 1],
            intercepts: [0.0; MOST + 1],
            inverse_square: 0.0,
            drift2: 0.0,
        })
    }

    pub fn is_worth_a_try(&self) -> bool {
        self.record > -PATIENCE
    }

    /// Appends the solution to `out`, or returns false.
    pub fn code<T: Scalar>(&mut self, target: &Target<'_>, out: &mut Solutions<T>) -> Result<bool> {
        let reason = self.pursue(target)?;
        self.record += if reason.is_some() { 1 } else { -1 };
        reason.map_or(Ok(false), |reason| self.append(target, reason, out).map(|()| true))
    }

    fn first(&self) -> usize {
        usize::from(self.options.model.intercept)
    }

    fn pursue(&mut self, target: &Target<'_>) -> Result<Option<StopReason>> {
        let Options { tol, rtol, max_terms, .. } = *self.options;
        let (first, norm) = (self.first(), target.squared_norm.sqrt());
        (self.len, self.inverse_square, self.drift2) = (0, 0.0, 0.0);
        self.rss[0] = target.squared_norm;
        if !SAFE_SQUARES.contains(&target.squared_norm) {
            return Ok(None);
        }
        if first == 1 {
            self.enter(target, self.atoms.columns.cols() - 1);
        }
        let enough =
            [tol.map(|tol| tol / target.unit), rtol.map(|rtol| rtol * self.rss[first].sqrt())];
        let enough =
            enough.into_iter().flatten().fold(-f64::INFINITY, |most, norm| most.max(norm * norm));
        loop {
            let (len, size) = (self.len, norm + self.drift2.sqrt());
            let noise = error_bounds(self.inverse_square, size);
            if !(noise.remaining <= MOST_FACTOR_ERROR && self.inverse_square < target.most_growth) {
                return Ok(None);
            }
            // Next to an exact fit only a residual from the data can tell, and no further step is sure.
            let exact = exact_fit(MOST, MOST as f64 * size, target.rounding);
            let is_faint = self.rss[len] < (REFRESH_WITHIN * noise.rss).max(exact * exact);
            let mut error = noise.rss;
            if is_faint {
                if len == first {
                    return Ok(None);
                }
                self.refine(target);
                error = noise.correlation * (2.0 * self.rss[len].sqrt() + noise.correlation);
            }
            let (rss, is_above) = (self.rss[len], self.rss[len] - error > enough);
            let reason = match () {
                () if rss + error <= enough => Some(StopReason::Tolerance),
                () if is_above && max_terms == Some(len - first) => Some(StopReason::MaxTerms),
                () if is_above && !is_faint && len < target.rows.min(MOST) => None,
                () => return Ok(None),
            };
            if reason.is_some() {
                let condition = (self.inverse_square + 1.0 - len as f64).max(1.0).sqrt();
                if !(is_faint || Quality::new(condition, true).suffices(rss, target.squared_norm)) {
                    self.refine(target);
                }
                return Ok(reason);
            }
            let leading = if len == 0 { self.board.leading() } else { self.downdate(target)? };
            if !is_clear(leading, noise) {
                return Ok(None);
            }
            self.enter(target, leading.column);
        }
    }

    /// Takes the last entry out of the other columns.
    fn downdate(&mut self, target: &Target<'_>) -> Result<Leading> {
        let l = self.len - 1;
        let (k, column) = (self.support[l], &self.factor[packed(l)]);
        self.terms.clear();
        match target.kept {
            Some((_, rows)) => {
                let entries = self.atoms.columns.col(k);
                reserve(&mut self.terms, rows.len())?;
                self.terms.extend(rows.iter().map(|&(i, _)| (i, entries[i])));
            }
            None => self.terms.push((k, 1.0)),
        }
        self.board.downdate(NewVector {
            products: LineSum { table: self.atoms.table.data(), terms: &self.terms },
            above: &column[..l],
            inverse: self.inverse[packed(l).end - 1],
            projection: self.projections[l],
        })
    }

    fn enter(&mut self, target: &Target<'_>, k: usize) {
        let (l, board) = (self.len, &mut self.board);
        let pivot = std::mem::replace(&mut board.remaining[k], f64::INFINITY).sqrt();
        let (column, scale) = (&mut self.factor[packed(l)], 1.0 / pivot);
        let (known, new) = self.inverse[..packed(l).end].split_at_mut(packed(l).start);
        for i in 0..l {
            column[i] = board.z[i * board.remaining.len() + k];
            let (amount, known) = (-scale * column[i], &known[packed(i)]);
            new[..i].iter_mut().zip(known).for_each(|(new, known)| *new += amount * known);
            new[i] = amount * known[i];
        }
        let projection = board.correlations[k] * scale;
        (column[l], new[l]) = (pivot, scale);
        (self.support[l], self.squares[l]) = (k, 1.0 / board.inverse_squares[k]);
        (self.projections[l], self.coef[l]) = (projection, 0.0);
        let mut growth2 = 0.0;
        for ((coef, &new), square) in self.coef.iter_mut().zip(&*new).zip(&self.squares) {
            *coef += projection * new;
            growth2 += new * new * square;
        }
        self.inverse_square += growth2;
        self.drift2 += growth2 * projection * projection;
        self.rss[l + 1] = (self.rss[l] - projection * projection).max(0.0);
        self.len += 1;
        self.note_fit(target);
    }

    fn note_fit(&mut self, target: &Target<'_>) {
        let (len, first) = (self.len, self.first());
        self.coef_squares[len] = self.coef[first..len].iter().map(|coef| coef * coef).sum();
        if first == 1 {
            let shifted = if self.atoms.shifts.is_empty() { 1..1 } else { 1..len };
            let shifts: f64 =
                shifted.map(|l| self.atoms.shifts[self.support[l]] * self.coef[l]).sum();
            self.intercepts[len] = target.shift - shifts + self.coef[0];
        }
    }

    /// One correction from the data, which within the bound on the error of the triangle is all that helps.
    fn refine(&mut self, target: &Target<'_>) {
        let (len, columns, residual) = (self.len, &self.atoms.columns, &mut self.residual[..]);
        residual.copy_from_slice(target.y);
        (0..len).for_each(|l| axpy(residual, -self.coef[l], columns.col(self.support[l])));
        if let Some((mask, _)) = target.kept {
            residual.iter_mut().zip(mask).for_each(|(entry, mask)| *entry *= mask);
        }
        let (mut gradient, mut rss) = ([0.0; MOST], dot(residual, residual));
        for l in 0..len {
            gradient[l] = dot(columns.col(self.support[l]), residual);
            let inverse = &self.inverse[packed(l)];
            let step = dot(inverse, &gradient[..=l]);
            axpy(&mut self.coef[..=l], step, inverse);
            self.projections[l] += step;
            rss -= step * step;
        }
        self.rss[len] = rss.max(0.0);
        self.note_fit(target);
    }

    fn append<T: Scalar>(
        &mut self,
        target: &Target<'_>,
        reason: StopReason,
        out: &mut Solutions<T>,
    ) -> Result<()> {
        let (first, len, unit) = (self.first(), self.len, target.unit);
        mend_sums_of_squares(&mut self.rss[..=len], &self.projections[..len], 1, true);
        out.make_room(1, len - first)?;
        out.support.extend_from_slice(&self.support[first..len]);
        out.ends_step.resize(out.support.len(), true);
        out.values.extend(self.coef[first..len].iter().map(|&coef| T::real(coef)));
        out.projections.extend(self.projections[first..len].iter().map(|a| T::real(a * unit)));
        for l in first..len {
            out.factors.extend(self.factor[packed(l)][first..].iter().map(|r| T::real(r * unit)));
        }
        out.residual_norms.extend(self.rss[first..=len].iter().map(|rss| rss.sqrt() * unit));
        out.coef_norms.extend(self.coef_squares[first..=len].iter().map(|square| square.sqrt()));
        out.intercepts.extend(self.intercepts[1..=len * first].iter().map(|&b| T::real(b)));
        out.close(Ending::new(Projection::Coded, reason));
        Ok(())
    }
}

/// Whether the general loop would find one contender, and have no doubt about it.
fn is_clear(Leading { scores, least_share, .. }: Leading, noise: Noise) -> bool {
    let [size, second] = scores.map(f64::sqrt);
    let error = score_error(noise, size, least_share) + MOST_TAGGED as f64 * EPS * size;
    least_share > MARGIN * noise.remaining && size > MARGIN * error && second < size - 2.0 * error
}
