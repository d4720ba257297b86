//! Standard errors and covariances, from a triangle that has the digits.
//!
//! With `A = Aₛ M` and `R` the triangle of `Aₛ`, `(A* A)⁺ = F F*` for `F = M⁺ R⁻¹`. The data determines
//! a combination of the coefficients only if no dependent column needs it.

use super::design::Design;
use crate::base::{Arithmetic, Context, EPS, Method, Result, Scalar};
use crate::input::{Rounding, Scaled, Store, View, default_rcond};
use crate::kernels::{Mat, adjoint, axpy, collect, norm, plain, product, scale_by_power, zeros};
use crate::linalg::{Quality, RankTest, inverse_of};
use crate::solver::dispatch::Solver;
use crate::solver::ladder::{Factorization, Route, climb};
use crate::solver::system::{Answer, Settings};

/// Up to this condition number, a Cholesky factor gives the errors to 12 digits.
const GRAM_HAS_THE_DIGITS: f64 = 100.0;
/// The same to 9 digits, for thin sparse columns. Their QR would cost a thousand times as much.
const THIN_GRAM_HAS_THE_DIGITS: f64 = 3000.0;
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

pub(super) fn of<T: Scalar>(
    cx: Context<'_>,
    design: &Design<'_, T>,
    solver: Solver,
    answer: &Answer<T>,
) -> Result<Covariance<T>> {
    let (n, weights) = (design.problem.x.cols, &design.problem.weights);
    let rank = answer.rank + usize::from(design.free.is_some());
    let rcond = solver.settings.rcond.max(default_rcond(EPS, n.min(weights.rows)));
    let solver = Solver { method: Method::Auto, settings: Settings::new(rcond, false), ..solver };
    let (Inverted { mut factor, errors }, totals) = design.with(cx, |x, y| {
        if let Store::Sparse(matrix) = x.store {
            matrix.complete(cx)?;
        }
        let constant = x.subcols(n..x.cols).to_mat(cx)?;
        let totals = solver.shortest(cx, View::of(constant.view()), y)?.residual_norms;
        Ok((invert(cx, design, solver, x, rank)?, totals))
    })?;
    let of_columns = factor.block(0..n, 0..factor.cols());
    let mut covariance = product(cx, plain(of_columns), adjoint(of_columns))?;
    scale_by_power(covariance.data_mut(), -2 * weights.exponent);
    let norms = answer.residual_norms.iter().zip(totals);
    let sigma_and_r2 = collect(
        norms.map(|(&norm, total)| sigma_and_r2(norm, design.unscaled(total), weights.rows, rank)),
    )?;
    let error = |j: usize, t: usize| {
        errors.get(j).map_or(0.0, |unit| unit * sigma_and_r2[t][0].ldexp(-weights.exponent))
    };
    let errors = Mat::from_fn(n + 1, sigma_and_r2.len(), error)?;
    scale_by_power(factor.data_mut(), -weights.exponent);
    for (free, k) in design.free.into_iter().flat_map(|free| (0..rank).map(move |k| (free, k))) {
        if k < factor.cols() {
            factor[(free, k)] = factor[(free, k)] * design.in_intercept(free);
        }
    }
    let shifts = collect((0..n).map(|j| -design.in_intercept(j)))?;
    Ok(Covariance { unscaled: covariance, root: factor, shifts, errors, sigma_and_r2 })
}

struct Inverted<T> {
    /// `F`.
    factor: Mat<T>,
    /// For a noise of 1, with that of the intercept in the place of the constant's.
    errors: Vec<f64>,
}

fn invert<T: Scalar>(
    cx: Context<'_>,
    design: &Design<'_, T>,
    solver: Solver,
    x: View<'_, T>,
    rank: usize,
) -> Result<Inverted<T>> {
    if x.cols == 0 {
        return Ok(Inverted { factor: Mat::zeros(0, 0)?, errors: Vec::new() });
    }
    let routes: &[Route] = match rank == x.cols {
        true => &[Route::Cholesky, Route::Qr],
        false => &[Route::PivotedCholesky, Route::PivotedQr],
    };
    let most = if x.is_thin() { THIN_GRAM_HAS_THE_DIGITS } else { GRAM_HAS_THE_DIGITS };
    let has_the_digits = |quality: Quality| !quality.from_gram || quality.condition <= most;
    // Rows of zeros make a wide matrix square, so that it is split by columns.
    let (tall, all) = (x.bordered(x.cols.saturating_sub(x.rows), 0.0), collect(0..x.cols)?);
    let found =
        climb(cx, tall, View::nothing(tall.rows), routes, solver.settings, |system, found| {
            let (r, support, interpolation_matrix) = match found {
                Factorization::Triangle(found) if has_the_digits(found.quality) => {
                    (found.r(), &all, None)
                }
                Factorization::Split(split, _) if has_the_digits(split.triangle.quality) => {
                    (split.r(), &split.support, split.interpolation_matrix.as_ref())
                }
                _ => return Ok(None),
            };
            let (a, inverse) = (&system.a, inverse_of(cx, r)?);
            // A column for each row of `R⁻¹`, in the user's units.
            let entry = |k: usize, l: usize| inverse[(l, k)].ldexp(a.units.exponent(support[l]));
            let rows = Mat::from_fn(support.len(), support.len(), entry)?;
            drop(inverse);
            let errors = Independent { a, support, rows: &rows, interpolation_matrix }
                .errors(design, solver.settings.rcond)?;
            let factor = match interpolation_matrix {
                Some(interpolation_matrix) => {
                    let exact = Solver { settings: Settings::new(0.0, false), ..solver };
                    let inverse = View::of(rows.view().transpose());
                    exact
                        .shortest_but_for(
                            cx,
                            View::of(interpolation_matrix.view()),
                            inverse,
                            design.free,
                        )?
                        .coef
                }
                None => {
                    let mut places = zeros::<usize>(x.cols)?;
                    support.iter().enumerate().for_each(|(l, &j)| places[j] = l);
                    Mat::from_fn(x.cols, x.cols, |j, k| rows[(k, places[j])])?
                }
            };
            Ok(Some(Inverted { factor, errors }))
        })?;
    Ok(found.expect("the last route serves").0)
}

/// `Aₛ`, with the `rows` of the inverse of its triangle.
struct Independent<'a, T> {
    a: &'a Scaled<'a, T>,
    support: &'a [usize],
    rows: &'a Mat<T>,
    interpolation_matrix: Option<&'a Mat<T>>,
}

impl<T: Scalar> Independent<'_, T> {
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
