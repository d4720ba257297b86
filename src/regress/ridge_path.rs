//! Ridge fits for many penalties, with their exact leave-one-out errors.
//!
//! With `X = Q B` for an orthonormal `Q`, and `K = B B*`, the fit is `w = B* (K + λ)⁻¹ Q* y`. Its residual is
//! that of least squares plus `λ Q (K + λ)⁻¹ Q* y`, and `1 - hᵢ` is that of least squares plus the diagonal of
//! `λ Q (K + λ)⁻¹ Q*`. Their ratio is the error of row `i` in the fit without it. Nothing is subtracted,
//! so a wide `X`, where both are tiny, keeps its digits.
//!
//! An SVD of `B` would resolve only the columns with large units. So `K + λ₀ = R* R` is factored for the least
//! penalty, and the SVD `R⁻¹ = U S V*` gives `(K + λ)⁻¹ = F diag(1 + (λ - λ₀) s²)⁻¹ F*`, with `F = R⁻¹ V`.

use std::ops::Range;

use faer::MatRef;

use super::design::Design;
use crate::base::{Arithmetic, Context, Error, Result, Scalar, exponent_of, grain, pieces};
use crate::input::{Scaled, View};
use crate::kernels::{
    Mat, Reflection, adjoint, collect, gemm, largest, norm, plain, product, reflect,
    scale_by_power, zeros,
};
use crate::linalg::{Implicit, Inverse, Side, compress, inverse_of, singular_values, solve};
use crate::solver::factor::Factor;
use crate::solver::subspaces::{BLOCK, ColumnSpace, add_squared_rows};

/// Columns may be mixed without pivoting if their condition number, and the ratio of their norms, are
/// below this. The fitted values then lose ε times its square.
const HARMLESS: f64 = 1e3;
/// One decomposition serves while `(λ - λ₀) s²` stays below this. Its error is ε times the root of that.
const REACH: f64 = 1e10;
/// Beyond this multiple of the largest squared entry, a penalty leaves no digit of any fit.
const LARGEST_PENALTY: f64 = 1e200;
/// The default penalties run from this share of the least squared singular value to the largest over it.
const MARGIN: f64 = 1e-2;
const DEFAULT_COUNT: usize = 50;

pub(crate) struct Path<T> {
    pub ridges: Vec<f64>,
    /// A column for each penalty.
    pub coef: Mat<T>,
    /// Empty without that option.
    pub intercepts: Vec<T>,
    /// The weighted mean of the squared errors.
    pub loo_errors: Vec<f64>,
    /// The place of the least.
    pub best: usize,
}

/// For the design matrix `x`, which `factor` belongs to, and one target.
pub(super) fn of<T: Scalar>(
    cx: Context<'_>,
    design: &Design<'_, T>,
    factor: &mut Factor<T>,
    [x, y]: [View<'_, T>; 2],
    ridges: Option<&[f64]>,
) -> Result<Path<T>> {
    let (y, weights) = (Scaled::new("y", y).measured(cx)?, &design.problem.weights);
    let mut space = factor.column_space(cx, x)?;
    let mut all = factor.coordinates(cx, x, &space)?;
    let exponent = -exponent_of(largest(all.data()).max(f64::MIN_POSITIVE));
    scale_by_power(all.data_mut(), exponent);
    let (rotation, pivots) = grade_rows(cx, &mut all, design.free, space.condition)?;
    space.map = product(cx, plain(space.map.view()), adjoint(rotation.view()))?;
    let (t, constants) = (space.project(cx, x, y.view())?, usize::from(design.free.is_some()));
    // Without the constant's row, these are the coordinates of the centred columns.
    let (n, rank) = (x.cols - constants, all.rows() - constants);
    let b = all.block(constants..all.rows(), 0..n);
    let to_user = 2 * (weights.exponent - exponent);
    let ridges = match ridges {
        Some(ridges) => collect(ridges.iter().copied())?,
        None => default_ridges(cx, b, to_user)?,
    };
    let penalty = |k: usize| ridges[k].ldexp(-to_user).min(LARGEST_PENALTY);
    let mut order = collect(0..ridges.len())?;
    order.sort_unstable_by(|&a, &b| ridges[a].total_cmp(&ridges[b]).then(a.cmp(&b)));

    let (mut coef, mut loo_errors) = (Mat::zeros(x.cols, ridges.len())?, zeros(ridges.len())?);
    let rows = Rows { x, y: y.view(), space: &space, t: &t, is_exact: all.rows() >= weights.rows };
    let mass = weights.observations.ldexp(-2 * weights.exponent);
    let mut rest = &order[..];
    while let Some(&first) = rest.first() {
        let (least, (f, squares)) = (penalty(first), resolvent(cx, b, penalty(first))?);
        let top = squares.first().copied().unwrap_or(0.0);
        let some;
        (some, rest) =
            rest.split_at(1 + rest[1..].partition_point(|&k| (penalty(k) - least) * top <= REACH));
        let penalties = collect(some.iter().map(|&k| penalty(k)))?;
        let shrink = |l: usize, k: usize| 1.0 / (1.0 + (penalties[k] - least) * squares[l]);
        let along = product(cx, adjoint(f.view()), plain(t.block(constants..t.rows(), 0..1)))?;
        let amounts = Mat::from_fn(rank, some.len(), |l, k| along[(l, 0)].times(shrink(l, k)))?;
        let duals = product(cx, plain(f.view()), plain(amounts.view()))?;
        let found = product(cx, adjoint(b), plain(duals.view()))?;
        let map = product(cx, plain(space.map.view().subcols(constants, rank)), plain(f.view()))?;
        let shrinks = Mat::from_fn(rank, some.len(), shrink)?;
        let sums = rows.squared_errors(cx, &Batch { map, amounts, shrinks, penalties })?;
        for (k, &at) in some.iter().enumerate() {
            let w = coef.col_mut(at);
            w[..n].copy_from_slice(found.col(k));
            // `B*` gives a large column a coefficient that has cancelled. Its row of the fit does not.
            for (row, &j) in pivots.iter().enumerate().rev() {
                let dual = row.checked_sub(constants).map(|l| duals[(l, k)].times(penalty(at)));
                if dual.is_none() || all[(row, j)].abs_squared() > penalty(at) {
                    w[j] = T::ZERO;
                    let others: T = w.iter().enumerate().map(|(j, &w)| all[(row, j)] * w).sum();
                    w[j] = (t[(row, 0)] - dual.unwrap_or(T::ZERO) - others).over(all[(row, j)]);
                }
            }
            scale_by_power(w, exponent - y.units.exponent(0));
            loo_errors[at] = sums[k] / mass;
        }
    }
    if !coef.data().iter().all(|w| w.finite()) {
        return Err(Error::Overflow);
    }
    let intercepts = design.take_intercepts(&mut coef, None)?;
    // In the user's units the errors could overflow, and all be equal. The modulus puts a NaN last.
    let by_error = |&a: &usize, &b: &usize| loo_errors[a].abs().total_cmp(&loo_errors[b].abs());
    let best = (0..ridges.len()).min_by(by_error).expect("there is a penalty");
    scale_by_power(&mut loo_errors, -2 * y.units.exponent(0));
    Ok(Path { ridges, coef, intercepts, loo_errors, best })
}

/// Reflects the rows of `b`, which are independent, so that the column `first` has only its first entry, and so
/// that each row is no larger than those above it. That is QR with column pivoting, which ends once the
/// remaining columns are of like size, unless their `condition` is poor. Returns the product of the
/// reflections, and the pivots.
fn grade_rows<T: Scalar>(
    cx: Context<'_>,
    b: &mut Mat<T>,
    first: Option<usize>,
    condition: f64,
) -> Result<(Mat<T>, Vec<usize>)> {
    let (rank, mut rotation, mut pivots) = (b.rows(), Mat::identity(b.rows())?, Vec::new());
    for step in 0..rank {
        cx.check()?;
        let mut norms = collect((0..b.cols()).map(|j| (norm(&b.col(j)[step..]), j)))?;
        let descending =
            |a: &(f64, usize), b: &(f64, usize)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1));
        let least = norms.select_nth_unstable_by(rank - step - 1, descending).1.0;
        let (most, pivot) = norms.into_iter().min_by(descending).expect("there is a column");
        let pivot = match first.filter(|_| step == 0) {
            None if condition <= HARMLESS && most <= HARMLESS * least => break,
            forced => forced.unwrap_or(pivot),
        };
        let mut v = collect(b.col(pivot)[step + 1..].iter().copied())?;
        let Reflection { tau, head } = Reflection::clearing(b[(step, pivot)], &mut v);
        for target in [&mut *b, &mut rotation] {
            let (heads, tails) =
                target.view_mut().subrows_mut(step, rank - step).split_at_row_mut(1);
            reflect(tau, &v, heads, tails);
        }
        b.col_mut(pivot)[step..].fill(T::ZERO);
        b[(step, pivot)] = head;
        pivots.push(pivot);
    }
    Ok((rotation, pivots))
}

/// The triangle of `B B* + penalty`.
fn triangle<T: Scalar>(cx: Context<'_>, b: MatRef<'_, T>, penalty: f64) -> Result<Mat<T>> {
    let long = View::of(b).adjoint().bordered(b.nrows(), penalty.sqrt());
    let mut r = compress(cx, &[long], b.nrows())?;
    r.truncate(b.nrows(), b.nrows());
    Ok(r)
}

/// `F` and the `s²`, largest first, for the `least` penalty.
fn resolvent<T: Scalar>(
    cx: Context<'_>,
    b: MatRef<'_, T>,
    least: f64,
) -> Result<(Mat<T>, Vec<f64>)> {
    if b.nrows() == 0 {
        return Ok((Mat::zeros(0, 0)?, Vec::new()));
    }
    let r = triangle(cx, b, least)?;
    let mut inverse = inverse_of(cx, r.view())?;
    if !inverse.data().iter().all(|entry| entry.finite()) {
        return Err(Error::Overflow);
    }
    let exponent = exponent_of(largest(inverse.data()));
    scale_by_power(inverse.data_mut(), -exponent);
    let svd = Implicit::of(cx, inverse)?;
    let mut f = svd.vectors(cx, Side::Right, b.nrows())?;
    solve(cx, r.view(), Inverse::Plain, f.view_mut())?;
    Ok((f, collect(svd.values.iter().map(|value| value.ldexp(exponent).powi(2)))?))
}

/// Evenly spaced in their logarithms, from where the fit is that of least squares to where it has vanished.
fn default_ridges<T: Scalar>(cx: Context<'_>, b: MatRef<'_, T>, to_user: i32) -> Result<Vec<f64>> {
    let (mut least, mut most) = (1.0, 1.0);
    if b.nrows() > 0 {
        least = resolvent(cx, b, 0.0)?.1[0].recip();
        most = singular_values(cx, triangle(cx, b, 0.0)?)?[0].powi(2);
    }
    let (first, ratio) = (MARGIN * least, most / least / (MARGIN * MARGIN));
    let ridge = |k: usize| first * ratio.powf(k as f64 / (DEFAULT_COUNT - 1) as f64);
    let ridges = collect((0..DEFAULT_COUNT).map(|k| ridge(k).ldexp(to_user)))?;
    ridges.iter().all(|ridge| ridge.is_finite()).then_some(ridges).ok_or(Error::Overflow)
}

/// The penalties that share one `F`.
struct Batch<T> {
    /// Gives `Z = Q F`, as the map of a [`ColumnSpace`] gives `Q`.
    map: Mat<T>,
    /// A column for each penalty: the diagonal between `F` and `F*`, and that times `F* Q* y`.
    shrinks: Mat<f64>,
    amounts: Mat<T>,
    penalties: Vec<f64>,
}

/// The data, and its least-squares fit `Q t`.
struct Rows<'a, T> {
    x: View<'a, T>,
    y: View<'a, T>,
    space: &'a ColumnSpace<T>,
    t: &'a Mat<T>,
    /// Whether that fits every row exactly.
    is_exact: bool,
}

impl<T: Scalar> Rows<'_, T> {
    /// For each penalty, the sum of the squared leave-one-out errors.
    fn squared_errors(&self, cx: Context<'_>, batch: &Batch<T>) -> Result<Vec<f64>> {
        let of_rows = |cx: Context<'_>, rows: Range<usize>| {
            let mut sums = zeros(batch.penalties.len())?;
            pieces(rows, BLOCK)
                .try_for_each(|rows| self.add(cx.sequential(), batch, rows, &mut sums))?;
            Ok(sums)
        };
        let split = grain(4 * BLOCK, 2 * batch.map.data().len());
        cx.reduce(0..self.x.rows, split, &of_rows, &|_, mut a: Vec<f64>, b| {
            a.iter_mut().zip(b).for_each(|(a, b)| *a += b);
            Ok(a)
        })
    }

    fn add(
        &self,
        cx: Context<'_>,
        batch: &Batch<T>,
        rows: Range<usize>,
        sums: &mut [f64],
    ) -> Result<()> {
        let Self { x, space, .. } = *self;
        let (mut residuals, mut leverage) = (Mat::zeros(rows.len(), 1)?, zeros(rows.len())?);
        let q = space.rows_of(cx, x, space.map.view(), rows.clone())?;
        self.y.read(rows.start, residuals.view_mut())?;
        gemm(cx, residuals.view_mut(), -1.0, plain(q.view()), plain(self.t.view()))?;
        add_squared_rows(&mut leverage, q.view());
        let z = space.rows_of(cx, x, batch.map.view(), rows.clone())?;
        let squares = collect(z.data().iter().map(|z| z.abs_squared()))?;
        let squares = Mat::from_vec(squares, z.rows(), z.cols());
        let above = product(cx, plain(z.view()), plain(batch.amounts.view()))?;
        let below = product(cx, plain(squares.view()), plain(batch.shrinks.view()))?;
        for (k, (sum, &penalty)) in sums.iter_mut().zip(&batch.penalties).enumerate() {
            let terms =
                above.col(k).iter().zip(below.col(k)).zip(residuals.data().iter().zip(&leverage));
            for ((&above, &below), (&residual, &leverage)) in terms {
                // A row that least squares fits exactly has the penalty as a factor of both.
                let is_exact = leverage > 0.0 && (self.is_exact || 1.0 - leverage <= space.error);
                let (residual, slack) = match is_exact {
                    true => (above, below),
                    false => (residual + above.times(penalty), (1.0 - leverage) + penalty * below),
                };
                *sum += residual.abs_squared() / (slack * slack);
            }
        }
        Ok(())
    }
}
