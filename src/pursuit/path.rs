//! The columns chosen so far: their triangle, and the fit after each of them.

use super::goal::Goal;
use super::plan::Plan;
use crate::base::{Result, Rule, Scalar};
use crate::kernels::{
    Mat, axpy, copied, norm, push, reserve, reserve_to_fill, squared_norm, weighted_squares,
};
use crate::linalg::{back_solve, coefficients_from, forward_solve, packed_column, unpacked};

/// What a column would add to the path.
#[derive(Default)]
pub(crate) struct Entry<T> {
    pub column: usize,
    /// Its products with the basis `u₁ … uₗ`.
    pub above: Vec<T>,
    /// `R⁻¹` times those, where the projector has that at hand.
    pub combination: Vec<T>,
    /// `‖x̃‖`.
    pub pivot: f64,
    /// `⟨r, x̃⟩ / ‖x̃‖`, per target.
    pub projections: Vec<T>,
    /// The squared residual norm after it.
    pub rss: f64,
}

/// All in scaled units, but for `coef_norms` and `intercepts`. The constant is its first entry.
#[derive(Default)]
pub(crate) struct Path<T> {
    pub targets: usize,
    pub support: Vec<usize>,
    /// The triangle, packed by columns. Under matching pursuit, only the constant's.
    pub factor: Vec<T>,
    pub pivots: Vec<f64>,
    /// Per entry, and per target within it.
    pub projections: Vec<T>,
    /// After 0, 1, … entries.
    pub rss_path: Vec<f64>,
    pub coef_norms: Vec<f64>,
    pub intercepts: Vec<T>,
    /// The number of entries after each step.
    pub step_ends: Vec<usize>,
    /// `‖R⁻¹‖²` in the Frobenius norm, for columns of unit norm.
    pub inverse_square: f64,
    /// How far the coefficients have moved since the residual was last computed afresh, squared.
    pub drift2: f64,
    /// Whether that has happened since the last entry.
    pub is_fresh: bool,
    /// The coefficients, per column of `distinct` and per target within it.
    pub coef: Vec<T>,
    distinct: Vec<usize>,
    weight: f64,
    first: usize,
    rank: usize,
    spare: Entry<T>,
    scratch: Vec<T>,
}

impl<T: Scalar> Path<T> {
    /// Empties the path, keeping its memory.
    pub fn restart(&mut self, goal: &Goal<'_, T>) {
        self.targets = goal.y.cols;
        self.truncate(0);
        self.distinct.clear();
        self.coef.clear();
        self.step_ends.clear();
        self.rss_path.splice(.., [goal.squared_norm]);
        self.coef_norms.splice(.., [0.0]);
        self.intercepts.clear();
        (self.inverse_square, self.drift2, self.weight, self.first) = (0.0, 0.0, 0.0, 0);
    }

    /// Room for a triangle that is known to become large.
    pub fn expect(&mut self, entries: usize) -> Result<()> {
        reserve_to_fill(&mut self.factor, entries * (entries + 1) / 2)
    }

    /// Before the first entry, all intercepts are zero.
    pub fn begin(&mut self, goal: &Goal<'_, T>) -> Result<()> {
        let count = if goal.plan.constant.is_some() { self.targets } else { 0 };
        reserve(&mut self.intercepts, count).map(|()| self.intercepts.resize(count, T::ZERO))
    }

    pub fn begin_after_constant(&mut self) {
        self.first = self.len();
    }

    pub fn len(&self) -> usize {
        self.support.len()
    }

    /// The entries before the first column of `X`: the constant, or none.
    pub fn first(&self) -> usize {
        self.first
    }

    pub fn terms(&self) -> usize {
        self.len() - self.first
    }

    /// The size of the triangle.
    pub fn rank(&self) -> usize {
        self.rank
    }

    pub fn rss(&self) -> f64 {
        self.rss_path[self.len()]
    }

    pub fn rss_after(&self, entries: usize) -> f64 {
        self.rss_path[entries]
    }

    pub fn coef_norm(&self) -> f64 {
        self.coef_norms[self.len()]
    }

    /// The norm of the coefficients of unit columns, which sets the size of rounding errors.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// About `‖R⁻¹‖`. Each column adds at least 1 to its squared Frobenius norm, and the worst
    /// direction the rest.
    pub fn condition(&self) -> f64 {
        (self.inverse_square + 1.0 - self.len() as f64).max(1.0).sqrt()
    }

    pub fn end_step(&mut self) -> Result<()> {
        push(&mut self.step_ends, self.support.len())
    }

    /// The columns of each finished step.
    pub fn steps(&self) -> Result<Vec<Vec<usize>>> {
        let (starts, mut steps) = (std::iter::once(&self.first).chain(&self.step_ends), Vec::new());
        for (&start, &end) in starts.zip(&self.step_ends) {
            push(&mut steps, copied(&self.support[start..end])?)?;
        }
        Ok(steps)
    }

    pub fn take_entry(&mut self, column: usize) -> Result<Entry<T>> {
        let mut entry = std::mem::take(&mut self.spare);
        entry.column = column;
        entry.above.clear();
        entry.combination.clear();
        entry.projections.clear();
        reserve(&mut entry.above, self.rank)?;
        reserve(&mut entry.projections, self.targets).map(|()| entry)
    }

    /// The rank test needs `c`, the combination of the path that comes closest to the column.
    pub fn push_if_independent(&mut self, goal: &Goal<'_, T>, entry: Entry<T>) -> Result<bool> {
        let mut c = std::mem::take(&mut self.scratch);
        let known = if entry.combination.is_empty() { &entry.above } else { &entry.combination };
        c.clear();
        reserve(&mut c, known.len())?;
        c.extend_from_slice(known);
        if entry.combination.is_empty() {
            back_solve(|j| packed_column(&self.factor, j), &mut c);
        }
        let (plan, remaining) = (goal.plan, entry.pivot * entry.pivot);
        let borrowed = plan.rank_test.borrowed(&self.support, &c);
        let independent = plan.rank_test.is_independent(entry.column, remaining, borrowed);
        if independent {
            let length =
                plan.starting[entry.column] + weighted_squares(&c, &self.support, &plan.starting);
            self.push(plan, &entry, &c, length / remaining)?;
            self.record_fit(goal, &mut c)?;
        }
        (self.scratch, self.spare) = (c, entry);
        Ok(independent)
    }

    fn push(&mut self, plan: &Plan<'_, T>, entry: &Entry<T>, c: &[T], growth2: f64) -> Result<()> {
        let p = self.targets;
        let mut slot = None;
        if plan.options.rule != Rule::Mp || Some(entry.column) == plan.constant {
            reserve(&mut self.factor, self.rank + 1)?;
            self.factor.extend_from_slice(&entry.above);
            self.factor.push(T::real(entry.pivot));
            self.rank += 1;
        } else {
            slot = self.distinct.iter().position(|&j| j == entry.column);
        }
        reserve(&mut self.distinct, 1)?;
        let slot = slot.unwrap_or_else(|| {
            self.distinct.push(entry.column);
            self.distinct.len() - 1
        });
        reserve(&mut self.coef, p)?;
        reserve(&mut self.projections, p)?;
        self.coef.resize(self.distinct.len() * p, T::ZERO);
        let (scale, projections) = (1.0 / entry.pivot, &entry.projections[..]);
        match projections {
            [one] => axpy(&mut self.coef[..c.len()], -one.times(scale), c),
            _ => (self.coef.chunks_mut(p.max(1)).zip(c))
                .for_each(|(coef, c)| axpy(coef, -c.times(scale), projections)),
        }
        let own = self.coef[slot * p..].iter_mut().zip(projections);
        own.for_each(|(coef, projection)| *coef += projection.times(scale));
        push(&mut self.support, entry.column)?;
        push(&mut self.pivots, entry.pivot)?;
        self.projections.extend_from_slice(&entry.projections);
        let rss = entry.rss.min(self.rss_path[self.rss_path.len() - 1]);
        push(&mut self.rss_path, rss)?;
        self.inverse_square += growth2;
        self.drift2 += growth2 * squared_norm(&entry.projections);
        self.is_fresh = false;
        Ok(())
    }

    /// Appends the norm of the present coefficients, and the intercepts, in the user's units.
    fn record_fit(&mut self, goal: &Goal<'_, T>, room: &mut Vec<T>) -> Result<()> {
        let (plan, p) = (goal.plan, self.targets);
        let constants =
            usize::from(self.distinct.first().copied() == plan.constant && plan.constant.is_some());
        let weight2 = match p {
            1 => weighted_squares(&self.coef, &self.distinct, &plan.starting),
            _ => (self.distinct.iter().zip(self.coef.chunks(p.max(1))))
                .map(|(&j, coef)| plan.starting[j] * squared_norm(coef))
                .sum(),
        };
        let mut values = &self.coef;
        if goal.exponent != 0 || !plan.units.scale.is_empty() {
            room.clear();
            reserve(room, self.coef.len())?;
            for (&j, coef) in self.distinct.iter().zip(self.coef.chunks(p.max(1))) {
                room.extend(coef.iter().map(|w| w.ldexp(plan.units.exponent(j) - goal.exponent)));
            }
            values = room;
        }
        self.weight = weight2.sqrt();
        push(&mut self.coef_norms, norm(&values[constants * p..]))?;
        for t in 0..if plan.constant.is_some() { p } else { 0 } {
            let shifted = if plan.units.shift.is_empty() { &[][..] } else { &self.distinct };
            let shifts =
                shifted.iter().enumerate().map(|(i, &j)| plan.units.shift(j) * values[i * p + t]);
            let shift = goal.shift.get(t).copied().unwrap_or(T::ZERO) - shifts.sum::<T>();
            push(&mut self.intercepts, shift + if constants == 1 { values[t] } else { T::ZERO })?;
        }
        Ok(())
    }

    /// Drops the later entries. Only [`Self::finish`] may follow.
    pub fn truncate(&mut self, entries: usize) {
        self.is_fresh &= entries == self.len();
        self.rank = self.rank.min(entries);
        self.support.truncate(entries);
        self.pivots.truncate(entries);
        self.factor.truncate(self.rank * (self.rank + 1) / 2);
        self.projections.truncate(entries * self.targets);
        self.rss_path.truncate(entries + 1);
        self.coef_norms.truncate(entries + 1);
        self.intercepts.truncate((entries + 1) * self.targets);
    }

    /// Corrects the fit with the gradient `X* r` on the support, for a residual `r` of squared
    /// norm `rss` that was computed afresh. Turns `gradient` into the change of the projections.
    pub fn correct(&mut self, gradient: &mut Mat<T>, rss: f64) {
        let (p, last) = (self.targets, self.len());
        for t in 0..p {
            forward_solve(|j| packed_column(&self.factor, j), gradient.col_mut(t));
            self.scratch.clear();
            self.scratch.extend_from_slice(gradient.col(t));
            back_solve(|j| packed_column(&self.factor, j), &mut self.scratch);
            for l in 0..last {
                self.projections[l * p + t] += gradient[(l, t)];
                self.coef[l * p + t] += self.scratch[l];
            }
        }
        self.rss_path[last] = (rss - squared_norm(gradient.data())).max(0.0);
        (self.drift2, self.is_fresh) = (0.0, true);
    }

    /// The coefficients of the support from the triangle, a column per target.
    pub fn back_solve(&self) -> Result<Mat<T>> {
        let mut coef = copied(&self.projections)?;
        coefficients_from(&self.factor, &mut coef, self.targets);
        if self.targets == 1 {
            return Ok(Mat::from_vec(coef, self.len(), 1));
        }
        Mat::from_fn(self.len(), self.targets, |l, t| coef[l * self.targets + t])
    }

    pub fn triangle(&self) -> Result<Mat<T>> {
        unpacked(&self.factor, self.rank)
    }

    /// Replaces the last fit by a better one.
    pub fn finish(&mut self, goal: &Goal<'_, T>, w: &Mat<T>, rss: f64) -> Result<()> {
        let (p, last) = (self.targets, self.len());
        self.distinct.truncate(last);
        self.coef.clear();
        match p {
            1 => self.coef.extend_from_slice(w.data()),
            _ => (0..last).for_each(|l| self.coef.extend((0..p).map(|t| w[(l, t)]))),
        }
        self.coef_norms.truncate(last);
        self.intercepts.truncate(last * p);
        self.rss_path[last] = rss;
        let mut values = std::mem::take(&mut self.scratch);
        self.record_fit(goal, &mut values).map(|()| self.scratch = values)
    }
}
