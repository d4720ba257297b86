//! Solves with the Schur complement, scaled to a unit diagonal, in the cheapest of three ways.
//!
//! Conjugate gradients on the codes suit factors that are well mixed, whose complement is nearly full.
//! Where few move between levels it is sparse, and is formed. Where they move only to near levels the
//! iteration is slow, and a sparse Cholesky factor is cheap. Each way is taken up once the steps that
//! are still to come would cost more.

use std::array::from_fn;
use std::ops::Range;

use super::complement::{Grouped, LANES, Lanes};
use crate::base::{Context, EPS, Error, Result, grain};
use crate::input::Lines;
use crate::kernels::{collect, keep_rolled, vectorized, zeros};
use crate::linalg::{
    Analysis, Image, Operator, SparseCholesky, SparseGram, blend, conjugate_gradients, copied, dots,
};

/// What is left of the normal equations in the end, for a column of norm 1.
const TOLERANCE: f64 = 1e-13;
/// The rounding of long sums can put this much into the null space, where no step removes it.
const ROUNDING: f64 = 1e-10;
/// A larger solution has followed rounding, and its size has made the goal meaningless.
const LARGEST_SOLUTION: f64 = 1e7;
/// Even well-mixed factors take this many steps.
const LEAST_STEPS: usize = 12;
const MOST_STEPS: usize = 50_000;
/// Added to the diagonal, so that the factor exists at any rank. A later one serves if rounding exceeds it.
const SHIFTS: [f64; 3] = [1e-13, 1e-11, 1e-9];

pub(super) struct Complement {
    grouped: Grouped,
    /// One over the root of the diagonal, and zero for a level that the groups absorb.
    scale: Vec<f64>,
    formed: Option<Lines<'static, f64>>,
    factoring: Factoring,
}

/// Each stage shows what the next will cost.
#[derive(Default)]
enum Factoring {
    #[default]
    Untried,
    Planned(SparseGram<f64>),
    Analysed(Analysis<f64>),
    Done(SparseCholesky<f64>),
    Failed,
}

impl Complement {
    /// For so many `solves`.
    pub fn of(cx: Context<'_>, grouped: Grouped, solves: usize) -> Result<Self> {
        let entries = grouped.entries(cx, LEAST_STEPS * solves.min(4) * grouped.product_cost())?;
        let diagonal = match &entries {
            Some(entries) => entries.diagonal(&grouped.offsets)?,
            None => grouped.diagonal(cx)?,
        };
        let scale = collect(diagonal.iter().map(|&d| if d > 0.0 { 1.0 / d.sqrt() } else { 0.0 }))?;
        let formed = entries.map(|entries| entries.scaled(cx, &diagonal, &scale)).transpose()?;
        Ok(Self { grouped, scale, formed, factoring: Factoring::Untried })
    }

    /// Where the levels of each factor start, and where the last ends.
    pub fn offsets(&self) -> &[usize] {
        &self.grouped.offsets
    }

    /// A solution of `S x = b` for the sums `b` of columns of norm 1, and whether it has converged.
    /// So many `solves` are left, this one included.
    pub fn solve(
        &mut self,
        cx: Context<'_>,
        mut b: Vec<Lanes>,
        solves: usize,
    ) -> Result<(Vec<Lanes>, bool)> {
        self.rescale(&mut b);
        let mut x = zeros(b.len())?;
        let has_converged = loop {
            if let Factoring::Done(factor) = &self.factoring {
                break self.refine(cx, factor, &b, &mut x)?;
            }
            if let Some(has_converged) = self.iterate(cx, &b, &mut x, solves)? {
                break has_converged;
            }
        };
        let is_bounded = dots(&x, &x).iter().all(|square| square.sqrt() < LARGEST_SOLUTION);
        self.rescale(&mut x);
        Ok((x, has_converged && is_bounded))
    }

    fn rescale(&self, v: &mut [Lanes]) {
        v.iter_mut().zip(&self.scale).for_each(|(v, scale)| *v = v.map(|entry| entry * scale));
    }

    fn residual(&self, cx: Context<'_>, b: &[Lanes], x: &[Lanes]) -> Result<Vec<Lanes>> {
        let mut residual = copied(b)?;
        if x.as_flattened().iter().any(|&entry| entry != 0.0) {
            blend(&mut residual, [1.0; LANES], [-1.0; LANES], &self.times(cx, x)?);
        }
        Ok(residual)
    }

    /// Returns whether it has converged, or `None` if a quicker way has been taken up.
    fn iterate(
        &mut self,
        cx: Context<'_>,
        b: &[Lanes],
        x: &mut [Lanes],
        solves: usize,
    ) -> Result<Option<bool>> {
        let (mut factoring, mut formed) = (std::mem::take(&mut self.factoring), None);
        let (mut least, mut first) = ([f64::INFINITY; LANES], 0.0);
        let (mut steps, mut review, mut is_open) = (0, 2 * LEAST_STEPS, [true; LANES]);
        conjugate_gradients(cx, self, x, self.residual(cx, b, x)?, MOST_STEPS, |lanes| {
            least = from_fn(|l| least[l].min(lanes[l].gradient));
            is_open = from_fn(|l| {
                let has_turned = least[l] < ROUNDING && lanes[l].gradient > 10.0 * least[l];
                is_open[l] && lanes[l].gradient > goal(lanes[l].size) && !has_turned
            });
            let now = least.into_iter().fold(0.0, f64::max);
            first = now.max(first);
            steps += 1;
            if steps == review && is_open.contains(&true) {
                review *= 2;
                // A plateau can end at once, so no more is staked than a few times what has been spent.
                let left = ((TOLERANCE / now).ln() / (now / first).ln().min(-1e-3)).clamp(0.0, 4.0);
                let ahead = steps as f64 * (left + (left + 1.0) * (solves - 1) as f64);
                match &self.formed {
                    None => formed = self.formed_within(cx, ahead)?,
                    Some(matrix) => factoring.advance(cx, matrix, ahead)?,
                }
            }
            let has_changed = formed.is_some() || matches!(factoring, Factoring::Done(_));
            Ok(if has_changed { [false; LANES] } else { is_open })
        })?;
        let has_changed = formed.is_some() || matches!(factoring, Factoring::Done(_));
        (self.formed, self.factoring) = (formed.or(self.formed.take()), factoring);
        let has_converged = (0..LANES).all(|l| !is_open[l] || least[l] < ROUNDING);
        Ok((!has_changed).then_some(has_converged))
    }

    /// The matrix, if it takes no longer than so many `steps`, and leaves those much quicker.
    fn formed_within(&self, cx: Context<'_>, steps: f64) -> Result<Option<Lines<'static, f64>>> {
        /// Beyond this, it would also take several times the memory of the data.
        const MOST_STEPS_WORTH: f64 = 100.0;
        let budget = (steps / 2.0).min(MOST_STEPS_WORTH) as usize * self.grouped.product_cost();
        let Some(entries) = self.grouped.entries(cx, budget)? else { return Ok(None) };
        entries.scaled(cx, &entries.diagonal(self.offsets())?, &self.scale).map(Some)
    }

    /// Iterative refinement, which removes the error that the shift has caused.
    fn refine(
        &self,
        cx: Context<'_>,
        factor: &SparseCholesky<f64>,
        b: &[Lanes],
        x: &mut [Lanes],
    ) -> Result<bool> {
        let mut before = [f64::INFINITY; LANES];
        loop {
            let residual = self.residual(cx, b, x)?;
            let [norms, sizes] = [&residual[..], x].map(|v| dots(v, v).map(f64::sqrt));
            let is_open: [bool; LANES] =
                from_fn(|l| norms[l] > goal(sizes[l]) && norms[l] < 0.9 * before[l]);
            if !is_open.contains(&true) {
                return Ok((0..LANES).all(|l| norms[l] < ROUNDING + goal(sizes[l])));
            }
            blend(x, [1.0; LANES], is_open.map(f64::from), &factor.solve(cx, &residual)?);
            before = norms;
        }
    }

    fn times(&self, cx: Context<'_>, v: &[Lanes]) -> Result<Vec<Lanes>> {
        let Some(matrix) = &self.formed else {
            let mut scaled = copied(v)?;
            self.rescale(&mut scaled);
            let mut out = self.grouped.times(cx, &scaled)?;
            self.rescale(&mut out);
            return Ok(out);
        };
        let mut out = zeros::<Lanes>(v.len())?;
        let of_rows = |_: Context<'_>, (rows, out): (Range<usize>, &mut [Lanes])| {
            vectorized(
                #[inline(always)]
                || {
                    for (out, (indices, values)) in out.iter_mut().zip(matrix.slices(rows)) {
                        let mut sum = [0.0; LANES];
                        for (&j, value) in indices.iter().zip(values) {
                            keep_rolled();
                            let term = &v[j as usize];
                            sum = from_fn(|l| sum[l] + value * term[l]);
                        }
                        *out = sum;
                    }
                },
            );
            Ok(())
        };
        cx.for_each((0..v.len(), &mut out[..]), grain(512, 4 * matrix.mean_length()), &of_rows)?;
        Ok(out)
    }
}

/// For a solution of this `size`.
fn goal(size: f64) -> f64 {
    TOLERANCE + 8.0 * EPS * size
}

impl Operator<f64, LANES> for Complement {
    fn step(
        &self,
        cx: Context<'_>,
        v: &[Lanes],
        _: [f64; LANES],
        _: &mut [Lanes],
    ) -> Result<Image<f64, LANES>> {
        let back = self.times(cx, v)?;
        Ok(Image { squared_norms: dots(v, &back), back })
    }
}

impl Factoring {
    /// Takes each stage that costs no more than so many `steps`.
    fn advance(&mut self, cx: Context<'_>, matrix: &Lines<'_, f64>, steps: f64) -> Result<()> {
        /// Of the search for an order, in steps.
        const PLANNING: f64 = 40.0;
        let budget = steps * (matrix.entries() + 8 * matrix.count()) as f64;
        loop {
            let next = match std::mem::replace(self, Self::Failed) {
                Self::Untried if steps >= PLANNING => {
                    SparseGram::given(cx, matrix).map(Self::Planned)
                }
                Self::Planned(gram) if gram.cost() <= budget => {
                    gram.analysed(cx).map(Self::Analysed)
                }
                Self::Analysed(analysis) if analysis.cost(1) <= budget => {
                    let mut factors = SHIFTS.into_iter().map(|shift| analysis.factor(cx, shift));
                    let factor = factors.find_map(Result::transpose).transpose();
                    factor.map(|factor| factor.map_or(Self::Failed, Self::Done))
                }
                stage => {
                    *self = stage;
                    return Ok(());
                }
            };
            *self = match next {
                // The iteration can do without it.
                Err(Error::OutOfMemory { .. }) => Self::Failed,
                next => next?,
            };
        }
    }
}
