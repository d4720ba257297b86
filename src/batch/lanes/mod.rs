//! Small real problems side by side, one in each lane of a register.
//!
//! The method is Cholesky on the Gram matrix, refined in extra precision. No
//! branch depends on one lane alone, so each has a flag that says whether its guards have held.
//! A member whose columns depend on each other exactly stays in its lane, with its [`null_space`].

mod null_space;
mod rows;
mod triangle;
mod values;

use std::ops::Range;

use pulp::{Simd, WithSimd};

use self::null_space::NullSpace;
use self::rows::Rows;
use self::triangle::Triangle;
use super::{Stack, Task};
use crate::base::{EPS, Method, Missing, Result, Scalar, pieces};
use crate::input::{SAFE_SQUARES, default_rcond, suspect_condition};
use crate::kernels::{Pack, collect, dispatch};
use crate::linalg::{NEGLIGIBLE_SHARE, Quality, RankTest};
use crate::regress::covariance::sigma_and_r2;
use crate::regress::fits::Slots;
use crate::solver::lstsq::{GRAM_HAS_THE_VALUES, cutoff_of};
use crate::solver::route::Route;

/// Beyond these sizes the general route is as quick.
const MOST_COLUMNS: usize = 40;
const MOST_ENTRIES: usize = 1 << 14;
const MOST_TARGETS: usize = 8;
/// Beyond this, the coefficients themselves would need extra precision.
const MOST_CONDITION: f64 = 1e5;
const MOST_PASSES: usize = 5;

pub(super) fn suits<T: Scalar>(stack: &Stack<'_>) -> bool {
    let ([mut m, mut n], p) = (stack.x.shape(), stack.y.shape()[1]);
    match stack.task {
        Task::MinNorm(options) if options.method != Method::Auto => return false,
        Task::MinNorm(options) if options.model.missing == Missing::Drop && p != 1 => return false,
        Task::MinNorm(options) => n += usize::from(options.model.intercept),
        Task::Pinv(_) => (m, n) = (m.max(n), m.min(n)),
        Task::Lstsq(_) => {}
    }
    T::PARTS == 1
        && stack.x.count() > 1
        && (1..=m.min(MOST_COLUMNS)).contains(&n)
        && p <= MOST_TARGETS
        && m.saturating_mul(n + p) <= MOST_ENTRIES
}

/// Fills the `slots` of `some` members, but for those that it returns.
pub(super) fn solve<T: Scalar>(
    stack: &Stack<'_>,
    some: Range<usize>,
    slots: &mut Slots<'_, T>,
) -> Result<Vec<usize>> {
    struct Kernel<'a, 's>(&'a Stack<'a>, Range<usize>, Slots<'s, f64>);
    impl WithSimd for Kernel<'_, '_> {
        type Output = Result<Vec<usize>>;
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
            let Self(stack, some, mut slots) = self;
            let (mut group, mut left) = (Group::new(Pack::zero(simd), stack)?, Vec::new());
            for members in pieces(some.clone(), S::F64_LANES) {
                let holds = group.solve(&members)?;
                for (lane, index) in members.enumerate() {
                    match holds.lane(lane) > 0.0 {
                        true => group.store(lane, &mut slots, index - some.start),
                        false => left.push(index),
                    }
                }
            }
            Ok(left)
        }
    }
    dispatch(Kernel(stack, some, slots.as_real()))
}

fn filled<S: Simd>(value: Pack<S>, length: usize) -> Result<Vec<Pack<S>>> {
    collect(std::iter::repeat_n(value, length))
}

/// The workspace of as many members as there are lanes. `n` counts the constant.
struct Group<'a, S: Simd> {
    stack: &'a Stack<'a>,
    rows: Rows<'a, S>,
    /// Of the columns and the targets.
    gram: Vec<Pack<S>>,
    norms: Vec<Pack<S>>,
    triangle: Triangle<S>,
    /// Of the columns that the triangle keeps, scaled to unit norm: `‖A⁺‖`, and `‖A‖`.
    condition: Pack<S>,
    spectral_norm: Pack<S>,
    rank: Pack<S>,
    null_space: NullSpace<S>,
    /// For each target, and then for a dependent column: `n` coefficients, and the squared norm of
    /// the residual.
    w: Vec<Pack<S>>,
    steps: Vec<Pack<S>>,
    sums: Vec<[Pack<S>; 2]>,
    /// Singular values in the first `n` places, or the rows of the inverse of the triangle.
    square: Vec<Pack<S>>,
}

impl<'a, S: Simd> Group<'a, S> {
    #[inline(always)]
    fn new(zero: Pack<S>, stack: &'a Stack<'a>) -> Result<Self> {
        let rows = Rows::new(zero, stack)?;
        let n = rows.n;
        Ok(Self {
            stack,
            gram: filled(zero, rows.width * rows.width)?,
            norms: filled(zero, n)?,
            triangle: Triangle::new(zero, n)?,
            condition: zero,
            spectral_norm: zero,
            rank: zero,
            null_space: NullSpace::new(zero, n)?,
            w: filled(zero, (n + 1) * (rows.p + 1))?,
            steps: filled(zero, n)?,
            sums: vec![[zero; 2]; n],
            square: filled(zero, n * (n + 1))?,
            rows,
        })
    }

    /// The flag of the lanes whose results stand.
    #[inline(always)]
    fn solve(&mut self, members: &Range<usize>) -> Result<Pack<S>> {
        let mut holds = self.rows.load(members);
        let (n, width, one) = (self.rows.n, self.rows.width, holds.all(1.0));
        self.rows.gram(&mut self.gram, width);
        for j in 0..n + self.rows.p {
            let square = self.gram[j * width + j];
            // The null space tells a column of zeros from one whose squares underflow.
            let if_zero = if j < self.rows.columns { holds } else { one.all(0.0) };
            holds = square.choose(holds.and_below(one.all(SAFE_SQUARES.start), square), if_zero);
            holds = holds.and_below(square, one.all(SAFE_SQUARES.end));
        }
        for j in 0..n {
            self.norms[j] = self.gram[j * width + j].sqrt();
        }
        holds = self.factor(holds, 0.0);
        holds = self.find_null_space(holds);
        let ridge = self.stack.model().ridge;
        if ridge > 0.0 {
            for j in 0..self.rows.columns {
                self.gram[j * width + j] = self.gram[j * width + j] + one.all(ridge);
                self.norms[j] = self.gram[j * width + j].sqrt();
                holds = holds.and_below(self.gram[j * width + j], one.all(SAFE_SQUARES.end));
            }
            holds = self.factor(holds, ridge);
            for j in 0..n {
                holds = holds * self.triangle.keeps(j);
            }
        }
        if !holds.any() {
            return Ok(holds);
        }
        self.spectral_norm = self.estimate_spectral_norm();
        for t in 0..self.rows.p {
            holds = self.refine(n + t, t, holds);
            self.null_space.shorten(self.rows.columns, &mut self.w[t * (n + 1)..][..n]);
        }
        match self.stack.task {
            Task::MinNorm(options) if options.covariance => {
                self.triangle.improve(&mut self.rows, one);
                for column in self.triangle.inverse.chunks_exact_mut(n) {
                    self.null_space.shorten(self.rows.columns, column);
                }
            }
            Task::MinNorm(_) => {}
            Task::Lstsq(rcond) => {
                let rough = holds.and_below(one.all(GRAM_HAS_THE_VALUES), self.condition);
                if rough.any() {
                    self.triangle.improve(&mut self.rows, rough);
                }
                holds = values::singular_values(&self.triangle.r, &mut self.square, n, holds);
                let cutoff = one.all(cutoff_of(rcond, self.rows.m)?);
                for (k, &value) in self.square[..n].iter().enumerate() {
                    let stays = holds.and_below(cutoff * self.square[0], value);
                    holds = one.all(k as f64).if_below(self.rank, stays, holds);
                }
            }
            Task::Pinv(cutoffs) => {
                let mut cutoff = one;
                for (lane, index) in members.clone().enumerate() {
                    cutoff.set(lane, cutoffs[index % cutoffs.len()]);
                }
                holds = holds.and_below(cutoff * self.triangle.ratio(), one.all(0.5));
                self.triangle.pseudo_inverse(&mut self.rows);
            }
        }
        Ok(holds)
    }

    /// Factors the Gram matrix. Its condition number must allow refinement, and show that the
    /// columns which it keeps are independent.
    #[inline(always)]
    fn factor(&mut self, holds: Pack<S>, ridge: f64) -> Pack<S> {
        let (n, epsilon) = (self.rows.n, self.stack.x.kind().epsilon());
        let (rcond, suspect) = match self.stack.task {
            Task::MinNorm(options) if ridge == 0.0 => match options.rcond {
                Some(rcond) => (rcond, f64::INFINITY),
                None => (default_rcond(epsilon, n), suspect_condition(epsilon, self.rows.m)),
            },
            _ => (0.0, f64::INFINITY),
        };
        self.triangle.factor(&self.gram, self.rows.width);
        let [mut plain, mut coarse, mut kept] = [holds.all(0.0); 3];
        for j in 0..n {
            let (row, offset) =
                (self.triangle.squared_row(j), self.rows.shift[j] * self.norms[n - 1]);
            plain = plain.plus(row, self.norms[j] * self.norms[j]);
            (coarse, kept) = (coarse.plus(row, offset * offset), kept + self.triangle.keeps(j));
        }
        // Each column adds at least 1 to that sum, and the worst direction the rest.
        self.condition = (plain - (kept - holds.all(1.0))).sqrt();
        let most = RankTest::most_condition(rcond);
        let holds = holds.and_below(self.condition, holds.all(MOST_CONDITION.min(suspect)));
        holds.and_below(plain + coarse, holds.all(most * most))
    }

    /// The squared entries of the Gram matrix of unit columns sum to its squared eigenvalues. All but the
    /// largest of those are taken for 1.
    #[inline(always)]
    fn estimate_spectral_norm(&mut self) -> Pack<S> {
        let (width, one) = (self.rows.width, self.rank.all(1.0));
        let (mut sum, scales) = (one, &mut self.steps);
        for j in 0..self.rows.n {
            scales[j] = self.triangle.keeps(j).choose(one / self.norms[j], one.all(0.0));
            for i in 0..j {
                let cosine = self.gram[i * width + j] * scales[i] * scales[j];
                sum = sum.plus(cosine, cosine + cosine);
            }
        }
        sum.sqrt().sqrt()
    }

    /// Accounts for each column that the triangle has passed over, and counts the rank.
    #[inline(always)]
    fn find_null_space(&mut self, mut holds: Pack<S>) -> Pack<S> {
        let (n, p, zero) = (self.rows.n, self.rows.p, holds.all(0.0));
        // Other tasks have cutoffs of their own, and only a column of zeros is below them all.
        let takes_combinations = matches!(self.stack.task, Task::MinNorm(options)
            if options.model.ridge == 0.0
                && options.rcond.is_none_or(|rcond| rcond >= default_rcond(EPS, n)));
        self.null_space.clear(zero);
        self.rank = zero;
        for j in 0..n {
            self.rank = self.rank + self.triangle.keeps(j);
            let is_passed_over = self.triangle.keeps(j).choose(zero, holds);
            if !is_passed_over.any() {
                continue;
            }
            self.w[p * (n + 1)..].fill(zero);
            let is_combination = self.norms[j].choose(is_passed_over, zero);
            if takes_combinations && is_combination.any() {
                holds = holds - (is_combination - self.refine(j, p, is_combination));
            }
            let combination = &self.w[p * (n + 1)..][..n];
            let fails =
                self.null_space.add(&self.rows, &self.norms, j, combination, is_passed_over);
            holds = fails.choose(zero, holds);
        }
        holds
    }

    /// Solves for the column `target` into place `t` of `w`, and stops each lane as `Refiner` would.
    #[inline(always)]
    fn refine(&mut self, target: usize, t: usize, holds: Pack<S>) -> Pack<S> {
        let (n, width, zero) = (self.rows.n, self.rows.width, holds.all(0.0));
        let (w, rss) = self.w[t * (n + 1)..][..=n].split_at_mut(n);
        let (ridge, columns) = (zero.all(self.stack.model().ridge), self.rows.columns);
        for (j, w) in w.iter_mut().enumerate() {
            *w = self.gram[j.min(target) * width + j.max(target)];
        }
        self.triangle.solve_normal(w);
        let contraction =
            zero.all(Quality::new(1.0, true).contraction(n)) * self.condition * self.condition;
        let (y_norm, mut open) = (self.gram[target * (width + 1)].sqrt(), holds);
        for _ in 0..MOST_PASSES {
            let (mut reach, mut least) = (y_norm, zero.all(f64::INFINITY));
            for (&w, &norm) in w.iter().zip(&self.norms) {
                let size = w.abs() * norm;
                (reach, least) = (reach + size, size.if_below(least, size, least));
            }
            let start = reach * zero.all(8.0);
            for (j, &w) in w.iter().enumerate() {
                self.sums[j] = [start * self.norms[j], zero];
                if j < columns {
                    self.sums[j] = Pack::add_exactly(self.sums[j], ridge, w);
                }
            }
            let mut after = self.rows.add_gradient(target, w, start, &mut self.sums);
            for j in 0..n {
                self.steps[j] = (start * self.norms[j] - self.sums[j][0]) - self.sums[j][1];
            }
            let squared_size = self.triangle.solve_normal(&mut self.steps);
            after = after - squared_size;
            for (j, (w, &step)) in w.iter_mut().zip(&self.steps).enumerate() {
                if j < columns {
                    after = after.minus(ridge * step, *w + *w + step);
                }
                *w = open.choose(*w + step, *w);
            }
            rss[0] = open.choose(after.choose(after, zero), rss[0]);
            let floor = reach * zero.all(NEGLIGIBLE_SHARE);
            let wanted = least.if_below(floor, floor, least) * zero.all(EPS) / self.condition;
            // The rounding of the coefficients themselves is as far as it goes.
            let (size, rounding) = (squared_size.sqrt(), reach * zero.all(EPS));
            open = size.if_below(rounding, zero, (contraction * size).if_below(wanted, zero, open));
            if !open.any() {
                break;
            }
        }
        holds - open
    }

    /// Writes the results of a `lane` into the place `at`.
    #[inline(always)]
    fn store(&self, lane: usize, slots: &mut Slots<'_, f64>, at: usize) {
        let Rows { n, p, columns, .. } = self.rows;
        if let Task::Pinv(_) = self.stack.task {
            return self.rows.scatter(lane, &mut slots.coef[at * self.rows.m * n..]);
        }
        let rank = self.rank.lane(lane) as usize;
        let route = if rank < n { Route::PivotedCholesky } else { Route::Cholesky };
        (slots.ranks[at], slots.rows[at]) =
            (rank + columns - n, self.rows.count.lane(lane) as usize);
        (slots.routes[at], slots.conditions[at]) =
            (route as u8, self.condition.lane(lane) * self.spectral_norm.lane(lane));
        for (t, w) in self.w.chunks_exact(n + 1).take(p).enumerate() {
            let (coef, mut shifts) = (&mut slots.coef[(at * p + t) * columns..][..columns], 0.0);
            for (j, coef) in coef.iter_mut().enumerate() {
                *coef = w[j].lane(lane);
                shifts += *coef * self.rows.shift[j].lane(lane);
            }
            slots.residual_norms[at * p + t] = w[n].lane(lane).sqrt();
            if n > columns {
                slots.intercepts[at * p + t] =
                    (w[columns].lane(lane) - shifts) + self.rows.shift[n + t].lane(lane);
            }
        }
        let values = slots.shape.values;
        for (value, found) in
            slots.singular_values[at * values..][..values].iter_mut().zip(&self.square)
        {
            *value = found.lane(lane);
        }
        if slots.shape.has_errors {
            self.store_errors(lane, slots, at);
        }
    }

    fn store_errors(&self, lane: usize, slots: &mut Slots<'_, f64>, at: usize) {
        let Rows { n, p, columns, width, .. } = self.rows;
        let inverse = |i: usize, k: usize| self.triangle.inverse[k * n + i].lane(lane);
        // Projection has filled the inverse below its diagonal.
        let first = |j: usize| if self.null_space.is_empty() { j } else { 0 };
        let covariance = &mut slots.covariances[at * columns * columns..][..columns * columns];
        for (i, j) in (0..columns).flat_map(|j| (0..=j).map(move |i| (i, j))) {
            let entry = (first(j)..n).map(|k| inverse(i, k) * inverse(j, k)).sum();
            (covariance[j * columns + i], covariance[i * columns + j]) = (entry, entry);
        }
        let in_intercept =
            |j: usize| if j < columns { -self.rows.shift[j].lane(lane) } else { 1.0 };
        let combined = (0..n).map(|k| (0..n).map(|j| in_intercept(j) * inverse(j, k)).sum::<f64>());
        let of_intercept =
            if n > columns { combined.map(|entry| entry * entry).sum() } else { 0.0 };
        for t in 0..p {
            let gram = |i: usize, j: usize| self.gram[i * width + j].lane(lane);
            let of_mean = if n > columns {
                gram(columns, n + t).powi(2) / gram(columns, columns)
            } else {
                0.0
            };
            let (total, place) = ((gram(n + t, n + t) - of_mean).sqrt(), at * p + t);
            slots.sigma_and_r2[place] = sigma_and_r2(
                slots.residual_norms[place],
                total,
                slots.rows[at],
                self.rank.lane(lane) as usize,
            );
            let variances = (0..columns).map(|j| covariance[j * columns + j]).chain([of_intercept]);
            let errors = slots.errors[place * (columns + 1)..].iter_mut().zip(variances);
            for ((error, variance), is_undetermined) in errors.zip(&self.null_space.is_undetermined)
            {
                let variance = if is_undetermined.lane(lane) > 0.0 { f64::NAN } else { variance };
                *error = variance.sqrt() * slots.sigma_and_r2[place][0];
            }
        }
    }
}
