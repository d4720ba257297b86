//! Standard errors and covariances, from the triangle that has solved the problem.
//!
//! With `A = Aₛ M` and `R` the triangle of `Aₛ`, `(A* A)⁺ = F F*` for `F = M⁺ R⁻¹`. The data determines
//! a combination of the coefficients only if no dependent column needs it.

use super::design::Design;
use crate::base::{Arithmetic, Context, EPS, Result, Scalar};
use crate::input::{Rounding, SAFE_SQUARES, Scaled, View, default_rcond, pass};
use crate::kernels::{Mat, adjoint, axpy, collect, norm, plain, product, scale_by_power, zeros};
use crate::linalg::{RankTest, times_own_adjoint};
use crate::solver::dense::two_step::scatter;
use crate::solver::factor::Factor;
use crate::solver::subspaces::Independent;
use crate::solver::system::{Answer, Settings};

/// Below this share of the target's squared norm, what the constant leaves of it is measured, and not
/// found by subtraction.
const CANCELLED_BELOW: f64 = 1e-2;
/// A dependent column needs a combination if that gives it more than the rounding of the data, and this
/// many times that of the arithmetic.
const MARGIN: f64 = 16.0;
/// It needs the intercept, too, if that makes up this share of it.
const SHOWING_SHARE: f64 = 1e-2;

/// How uncertain the fit of some targets is.
pub(crate) struct Covariance<T> {
    /// `(X* W X)⁺`.
    pub unscaled: Mat<T>,
    /// `F`, with `(A* W A)⁺ = F F*` for `A = [X - 1 shifts, 1]` and the user's own weights `W`. It has a
    /// row for each column of `A`, whose constant comes with an intercept only, and `rank(A)` columns.
    pub root: Mat<T>,
    /// For each column of `X`. The intercept is the coefficient of that constant, less these times the others.
    pub shifts: Vec<T>,
    /// For each target, the coefficient of that constant.
    pub levels: Vec<T>,
    /// For each target: those of the columns, and then that of the intercept or zero.
    pub errors: Mat<f64>,
    /// For each target: σ̂ and R².
    pub sigma_and_r2: Vec<[f64; 2]>,
}

/// σ̂ and R² from the norms of the residual, with and without the columns.
pub(crate) fn sigma_and_r2(
    residual_norm: f64,
    total_norm: f64,
    rows: usize,
    fitted: usize,
) -> [f64; 2] {
    let freedom = if rows > fitted { (rows - fitted) as f64 } else { f64::NAN };
    [residual_norm / freedom.sqrt(), 1.0 - (residual_norm / total_norm).powi(2)]
}

/// For the design matrix `x`, which `factor` has given the `answer` of, with its norms in the user's units.
pub(super) fn of<T: Scalar>(
    cx: Context<'_>,
    design: &Design<'_, T>,
    factor: &mut Factor<T>,
    [x, y]: [View<'_, T>; 2],
    answer: &Answer<T>,
) -> Result<Covariance<T>> {
    let (n, weights) = (design.problem.x.cols, &design.problem.weights);
    let rcond = factor.settings.rcond.max(default_rcond(EPS, n.min(weights.rows)));
    // Rows of zeros make a wide matrix square, so that it is split by columns.
    let tall = x.bordered(x.cols.saturating_sub(x.rows), 0.0);
    let settings = Settings { needs_inverse: true, ..Settings::new(rcond, false) };
    let mut of_wide = (x.rows < x.cols).then(|| Factor::for_min_norm(&tall, 0, settings));
    let Inverted { mut root, is_triangular, errors } = match x.cols {
        0 => Inverted { root: Mat::zeros(0, 0)?, is_triangular: true, errors: Vec::new() },
        _ => (of_wide.as_mut().unwrap_or(factor)).with_independent(cx, tall, |system, found| {
            invert(cx, design, &system.a, &found, rcond)
        })?,
    };
    scale_by_power(root.data_mut(), -weights.exponent);
    let of_columns = root.block(0..n, 0..root.cols());
    let unscaled = match is_triangular {
        true => times_own_adjoint(cx, of_columns),
        false => product(cx, plain(of_columns), adjoint(of_columns)),
    }?;
    if let Some(free) = design.free {
        (0..root.cols()).for_each(|k| root[(free, k)] *= design.in_intercept(free));
    }
    let fitted = answer.rank.max(usize::from(design.free.is_some()));
    let norms = answer.residual_norms.iter().zip(total_norms(cx, x.subcols(n..x.cols), y)?);
    let sigma_and_r2 =
        collect(norms.map(|(&norm, total)| {
            sigma_and_r2(norm, design.unscaled(total), weights.rows, fitted)
        }))?;
    let error = |j: usize, t: usize| {
        errors.get(j).map_or(0.0, |unit| unit * sigma_and_r2[t][0].ldexp(-weights.exponent))
    };
    let errors = Mat::from_fn(n + 1, sigma_and_r2.len(), error)?;
    let shifts = collect((0..n).map(|j| -design.in_intercept(j)))?;
    Ok(Covariance {
        unscaled,
        root,
        shifts,
        levels: design.levels(&answer.coef)?,
        errors,
        sigma_and_r2,
    })
}

/// The norm of what the `constant`, which may have no column, leaves of each target.
fn total_norms<T: Scalar>(
    cx: Context<'_>,
    constant: View<'_, T>,
    y: View<'_, T>,
) -> Result<Vec<f64>> {
    let ones = constant.to_mat(cx)?;
    let (ones, length) = (View::of(ones.view()), norm(ones.data()).max(f64::MIN_POSITIVE));
    let (sums, mut squares) = pass(cx, y, ones, true)?;
    for (t, square) in squares.iter_mut().enumerate() {
        let of_mean = (0..ones.cols).map(|k| sums[(t, k)].times(1.0 / length).abs_squared());
        let left = *square - of_mean.sum::<f64>();
        if !(SAFE_SQUARES.contains(square) && left >= CANCELLED_BELOW * *square) {
            let settings = Settings::new(0.0, false);
            return Ok(Factor::for_min_norm(&ones, y.cols, settings)
                .shortest(cx, ones, y)?
                .residual_norms);
        }
        *square = left.sqrt();
    }
    Ok(squares)
}

struct Inverted<T> {
    /// `F`.
    root: Mat<T>,
    is_triangular: bool,
    /// For a noise of 1, with that of the intercept in the place of the constant's.
    errors: Vec<f64>,
}

fn invert<T: Scalar>(
    cx: Context<'_>,
    design: &Design<'_, T>,
    a: &Scaled<'_, T>,
    found: &Independent<'_, T>,
    rcond: f64,
) -> Result<Inverted<T>> {
    let (inverse, support) = (found.inverse(cx, a)?, &found.support()?);
    let (rows, interpolation_matrix) =
        (&Mat::copy_of(inverse.view().transpose())?, found.interpolation_matrix());
    let errors = Estimable { a, support, rows, interpolation_matrix }.errors(design, rcond)?;
    let root = match interpolation_matrix.map(|m| View::of(m.view())) {
        Some(m) => {
            Factor::for_min_norm(&m, inverse.cols(), Settings::new(0.0, false))
                .shortest_but_for(cx, m, View::of(inverse.view()), design.free)?
                .coef
        }
        None if found.split.is_some() => scatter(&inverse, support, support.len())?,
        None => inverse,
    };
    Ok(Inverted { root, is_triangular: found.split.is_none(), errors })
}

/// `Aₛ`, with a column for each of the `rows` of the inverse of its triangle.
struct Estimable<'a, T> {
    a: &'a Scaled<'a, T>,
    support: &'a [usize],
    rows: &'a Mat<T>,
    interpolation_matrix: Option<&'a Mat<T>>,
}

impl<T: Scalar> Estimable<'_, T> {
    /// NaN for a coefficient that some dependent column needs.
    fn errors(&self, design: &Design<'_, T>, rcond: f64) -> Result<Vec<f64>> {
        let Self { a, support, rows, interpolation_matrix } = *self;
        let mut errors = collect(std::iter::repeat_n(f64::NAN, a.raw.cols))?;
        let mut combined = zeros::<T>(support.len())?;
        for (l, &j) in support.iter().enumerate() {
            errors[j] = norm(rows.col(l));
            axpy(&mut combined, design.in_intercept(j), rows.col(l));
        }
        let (sound, mut of_intercept) = (errors.clone(), norm(&combined));
        let norm_of = |j: usize| a.squared_norms[j].sqrt().ldexp(-a.units.exponent(j));
        let shifted = MARGIN * default_rcond(EPS, a.raw.cols);
        let test = RankTest::new(Rounding { stored: rcond, shifted }, a, None)?;
        for (k, c) in (0..errors.len())
            .filter(|&k| sound[k].is_nan())
            .filter_map(|k| Some((k, interpolation_matrix?.col(k))))
        {
            let unit = a.units.exponent(k);
            let scaled = c.iter().zip(support).map(|(c, &j)| c.ldexp(unit - a.units.exponent(j)));
            let borrowed = test.borrowed(support, &collect(scaled)?);
            // Without a combination that has this `error`, so much of the column would remain.
            let is_needed = |amount: T, error: f64| {
                let remaining = (amount.modulus() / error).ldexp(unit);
                test.is_independent(k, remaining * remaining, borrowed)
            };
            let mut amount = -design.in_intercept(k);
            for (&c, &j) in c.iter().zip(support) {
                errors[j] = if is_needed(c, sound[j]) { f64::NAN } else { errors[j] };
                amount += c * design.in_intercept(j);
            }
            // Far from zero, rounding could explain any constant. One that shows beside the spread counts.
            let shows = design.free.is_some_and(|free| {
                let of_ones = norm_of(free) / design.in_intercept(free).modulus();
                amount.modulus() * of_ones > SHOWING_SHARE * norm_of(k)
            });
            of_intercept =
                if shows || is_needed(amount, of_intercept) { f64::NAN } else { of_intercept };
        }
        design.free.into_iter().for_each(|free| errors[free] = of_intercept);
        Ok(errors)
    }
}
