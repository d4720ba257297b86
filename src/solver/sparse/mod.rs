//! Minimum norm for a large sparse matrix, with nothing dense but what the factor needs.
//!
//! The paper's theorem turns *any* least-squares solution into the shortest one. So the first step
//! may scale the columns and use a preconditioner ([`engine`]), and the second projects its solution
//! off the [`null_space`]. A wide `X` is the mirror image: its targets are projected off the null
//! space of `X*`, and the system that is left has an exact solution.

mod engine;
mod null_space;
mod pass;
mod projection;
mod structure;
mod tall;

use std::array::from_fn;

use self::engine::{Engine, VANISHED, probes};
use self::null_space::NullSpace;
use self::pass::{LANES, Lanes};
use self::tall::{LEAST_PASSES, Sizes, Tall};
use crate::base::{Arithmetic, Caveat, Context, EPS, Error, Result, Scalar, exponent_of, pieces};
use crate::input::{Lines, SAFE_SQUARES, Scaled, SparseView, View};
use crate::kernels::{Mat, collect, norm, zeros};
use crate::linalg::dots;
use crate::solver::system::Answer;

/// Up to this many multiply-adds in a dense factorisation, that is as quick.
const SMALL: usize = 1 << 24;
/// Of each of those, in visits to an entry of a sparse matrix.
const QR_COST: f64 = 0.25;
/// A singular value of unit columns below this, or near `rcond`, leaves the rank in doubt.
const CLEAR_ABOVE: f64 = 1e-7;
/// Rows that differ by this factor, squared, can hide each other from the probes.
const HIDDEN_BY_ROWS: f64 = 1e24;

pub(crate) fn suits<T>(x: &View<'_, T>) -> bool {
    x.rows.saturating_mul(x.cols).saturating_mul(x.rows.min(x.cols)) > SMALL
}

/// What the route has found. Unless it `is_sure`, the answer has a caveat or lacks its rank.
pub(super) struct Attempt<T> {
    pub answer: Answer<T>,
    pub is_sure: bool,
    /// Whether a factor has served, which tests ask.
    #[cfg_attr(not(test), expect(dead_code))]
    pub is_factored: bool,
}

/// How the rank is to be judged.
#[derive(Clone, Copy)]
pub(super) struct Cutoff {
    pub rcond: f64,
    /// Whether a dense route will follow if this one is not sure, and so the rank is needed.
    pub has_fallback: bool,
    /// Whether dense columns can still be eliminated. It then gives up where it would need LSMR, and
    /// leaves directions in doubt as they are.
    pub is_first_try: bool,
}

/// With a fallback it is `None` for an `rcond` that it cannot apply, and once it has taken longer than that would.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: SparseView<'_, T>,
    y: View<'_, T>,
    Cutoff { rcond, has_fallback, is_first_try }: Cutoff,
) -> Result<Option<Attempt<T>>> {
    let (m, n) = x.shape();
    if has_fallback && rcond < EPS || m.min(n) == 0 {
        return Ok(None);
    }
    let (is_wide, short) = (m < n, m.min(n));
    let stored = x.long_lines(cx)?;
    let mut sizes = Sizes::of(cx, stored)?;
    // Each column of `A` is multiplied by two to this power. It is a copy only if it has to be.
    let mut exponents = zeros::<i32>(short)?;
    if sizes.squared_norms.iter().any(|square| !SAFE_SQUARES.contains(square)) {
        exponents = safe_exponents(stored, &sizes.squared_norms, is_wide)?;
    }
    let is_changed = is_wide && T::PARTS == 2 || exponents.iter().any(|&exponent| exponent != 0);
    let change =
        |j: usize, value: T| if is_wide { value.conj() } else { value }.ldexp(exponents[j]);
    let copy = is_changed.then(|| stored.mapped(change)).transpose()?;
    if let Some(copy) = &copy {
        sizes = Sizes::of(cx, copy)?;
    }
    let scale = sizes.scale()?;
    let solves = y.cols.saturating_sub(1).div_ceil(LANES) + usize::from(is_wide);
    let time =
        if has_fallback { QR_COST * m as f64 * n as f64 * short as f64 } else { f64::INFINITY };
    let a = Tall::new(copy.as_ref().unwrap_or(stored), scale, time, LEAST_PASSES * (1 + solves));
    let y = Scaled::new("y", y).measured(cx)?;
    let used = || (0..short).filter(|&j| a.scale[j] > 0.0);
    let top = used().map(|j| exponents[j] + exponent_of(a.scale[j])).max().unwrap_or(0);
    let units = collect((0..short).map(|j| a.scale[j].ldexp(exponents[j] - top)))?;
    let job = Job { y: &y, units: &units, top, is_wide, must_count: has_fallback };

    let mut engine = Engine::new(cx, &a, CLEAR_ABOVE.max(30.0 * rcond), solves)?;
    engine.is_impatient = is_first_try;
    let mut found = match job.run(cx, &mut engine) {
        Err(Error::Cancelled) if a.is_spent() => return Ok(None),
        found => found?,
    };
    let is_coarse = rcond > 2.0 * engine.floor;
    if engine.is_unclear && is_coarse && !is_first_try && !has_fallback {
        // The directions in doubt may be the rounding of single precision.
        (engine.floor, engine.coarse, engine.is_unclear, engine.converged) =
            (rcond, rcond, false, true);
        found = job.run(cx, &mut engine)?;
    }
    let (mut answer, nullity) = found;
    let is_hidden = nullity != Some(0) && sizes.row_spread > HIDDEN_BY_ROWS;
    // The squares of columns this far apart leave the range of the arithmetic.
    engine.is_unclear |= used().any(|j| units[j] < 1e-100);
    answer.caveat = match () {
        () if !engine.converged => Some(Caveat::NotConverged),
        () if engine.is_unclear => Some(Caveat::UnclearRank),
        () => is_hidden.then_some(if is_wide { Caveat::UnclearRank } else { Caveat::HeavyRows }),
    };
    answer.rank = used().count() - nullity.unwrap_or(0).min(used().count());
    (answer.is_by_iteration, answer.is_truncated) = (true, engine.coarse > 0.0);
    answer.knows_rank = nullity.is_some() && answer.caveat.is_none();
    Ok(Some(Attempt { is_sure: answer.knows_rank, answer, is_factored: engine.factor.is_some() }))
}

/// Powers of two for the columns whose squares are out of range. It refuses what is not finite.
fn safe_exponents<T: Scalar>(
    rows: &Lines<'_, T>,
    squared_norms: &[f64],
    is_wide: bool,
) -> Result<Vec<i32>> {
    let (mut peaks, mut first) = (zeros::<f64>(rows.length)?, None::<((usize, usize), T)>);
    for i in 0..rows.count() {
        for (j, value) in rows.line(i) {
            let place = if is_wide { (j, i) } else { (i, j) };
            if !value.finite() && first.is_none_or(|(earliest, _)| place < earliest) {
                first = Some((place, value));
            }
            peaks[j] = peaks[j].max(value.largest_part());
        }
    }
    if let Some((place, value)) = first {
        return Err(Error::non_finite("X", place, value));
    }
    let is_safe = |j: usize| peaks[j] == 0.0 || SAFE_SQUARES.contains(&squared_norms[j]);
    collect((0..rows.length).map(|j| if is_safe(j) { 0 } else { -exponent_of(peaks[j]) }))
}

struct Job<'a, T> {
    y: &'a Scaled<'a, T>,
    /// Column `j` of `A` is that of the user times `units[j] 2^top`.
    units: &'a [f64],
    top: i32,
    is_wide: bool,
    must_count: bool,
}

impl<T: Scalar> Job<'_, T> {
    /// The answer but for its rank, and the dimension of the null space beyond the empty columns.
    fn run(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
    ) -> Result<(Answer<T>, Option<usize>)> {
        let (a, p, norms) = (engine.a, self.y.raw.cols, self.y.norms());
        let mut coef = Mat::zeros(if self.is_wide { a.rows.count() } else { a.rows.length }, p)?;
        let (mut residual_norms, mut null_space) = (zeros::<f64>(p)?, None);
        // The first target shares its passes with the probes.
        let riding = if self.is_wide { 0 } else { p.min(1) };
        for some in std::iter::once(0..riding).chain(pieces(riding..p, LANES)) {
            let view = self.y.view().subcols(some.clone());
            let direct = view.direct().filter(|y| y.row_stride() == 1);
            let copy = direct.is_none().then(|| view.to_mat(cx)).transpose()?;
            let y = direct.or(copy.as_ref().map(Mat::view)).expect("one or the other");
            let first = if null_space.is_none() { riding } else { LANES };
            let (mut x, mut residuals) = (probes(&a.scale, first, 0)?, [0.0; LANES]);
            if !self.is_wide || null_space.is_none() {
                residuals = engine.solve(cx, &mut x, y, &norms[some.clone()], VANISHED)?;
            }
            let found = || NullSpace::find(cx, engine, &x, first, self.units, self.must_count);
            let known = null_space.take().map_or_else(found, Ok)?;
            let null_space = null_space.insert(known);
            if some.is_empty() {
                continue;
            }
            let w = match self.is_wide {
                true => self.of_wide(cx, engine, null_space, y, &mut residuals)?,
                false => self.of_tall(cx, engine, null_space, y, x, &mut residuals)?,
            };
            for (l, t) in some.enumerate() {
                let unit = -self.y.units.exponent(t);
                coef.col_mut(t)
                    .iter_mut()
                    .zip(&w)
                    .for_each(|(coef, w)| *coef = w[l].ldexp(self.top + unit));
                residual_norms[t] = residuals[l].ldexp(unit);
            }
        }
        let nullity = null_space.and_then(|found| found.dimension);
        Ok((Answer::new(coef, residual_norms, 0, 1.0), nullity))
    }

    /// The shortest solution, over `2^top`, from any solution `x` on `A`.
    fn of_tall(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        null_space: &NullSpace<T>,
        y: faer::MatRef<'_, T>,
        mut x: Vec<Lanes<T>>,
        residuals: &mut [f64; LANES],
    ) -> Result<Vec<Lanes<T>>> {
        let entry = |(x, &unit): (&Lanes<T>, &f64)| {
            from_fn(|l| if l < y.ncols() { x[l].times(unit) } else { T::ZERO })
        };
        let mut w = collect(x.iter().zip(self.units).map(entry))?;
        if null_space.dimension == Some(0) {
            return Ok(w);
        }
        null_space.span.project(cx, engine, &mut w)?;
        for ((x, w), &unit) in x.iter_mut().zip(&w).zip(self.units) {
            *x = w.map(|w| if unit > 0.0 { w.times(1.0 / unit) } else { T::ZERO });
        }
        // The projection must have left the fit as it was.
        let (image, sizes) = (engine.residual(cx, &x, y, &mut [])?, dots(&x, &x));
        let gradients = dots(&image.back, &image.back);
        *residuals = image.squared_norms.map(f64::sqrt);
        let allowed = |l: usize| (1e-10 + 64.0 * engine.coarse) * (residuals[l] + sizes[l].sqrt());
        engine.is_unclear |= !(0..LANES).all(|l| gradients[l].sqrt() <= allowed(l));
        Ok(w)
    }

    /// The same for `A = X*`.
    fn of_wide(
        &self,
        cx: Context<'_>,
        engine: &mut Engine<'_, T>,
        null_space: &NullSpace<T>,
        y: faer::MatRef<'_, T>,
        residuals: &mut [f64; LANES],
    ) -> Result<Vec<Lanes<T>>> {
        let (units, targets) = (self.units, y.ncols());
        let entry =
            |i: usize| from_fn(|l| if l < targets && units[i] > 0.0 { y[(i, l)] } else { T::ZERO });
        let mut b: Vec<Lanes<T>> = collect((0..units.len()).map(entry))?;
        null_space.span.project(cx, engine, &mut b)?;
        b.iter_mut().zip(units).for_each(|(b, &unit)| *b = b.map(|b| b.times(unit)));
        let [w, reached] = engine.shortest(cx, &b)?;
        for (l, residual) in residuals.iter_mut().enumerate().take(targets) {
            let fitted = |i: usize| {
                if units[i] > 0.0 { reached[i][l].times(1.0 / units[i]) } else { T::ZERO }
            };
            *residual = norm(&collect((0..units.len()).map(|i| y[(i, l)] - fitted(i)))?);
        }
        Ok(w)
    }
}
