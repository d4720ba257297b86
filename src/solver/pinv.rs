//! `pinv`: the pseudo-inverse with NumPy's cutoff, which is on singular values.

use faer::MatRef;
use ndarray::Array2;

use super::factor::{Factor, Factorization};
use super::policy;
use super::route::Route;
use super::system::{Settings, System};
use crate::base::{Context, CutoffOptions, EPS, Error, Result, Scalar};
use crate::input::{Matrix, View, default_rcond, squared_norms, with_matrix};
use crate::kernels::{Mat, adjoint, axpy, largest, plain, product, squared_norm};
use crate::linalg::{Inverse, arbitrary, inverse_of, solve};
use crate::solver::dense::interpolative::InterpolativeDecomposition;
use crate::solver::dense::triangle::{Triangle, solve_gram};

pub(crate) const DEFAULT_CUTOFF: f64 = 1e-15;
/// Up to this condition number the normal equations lose nothing against an SVD.
const NORMAL_EQUATIONS_SERVE: f64 = 4.0;
/// Up to these, a triangle from the Gram matrix or from QR makes the columns nearly orthonormal.
const GRAM_SERVES: f64 = 1e5;
const QR_SERVES: f64 = 1e13;
/// `(Q* Q)⁻¹` is cheaper on the small side, where it adds `(κε)²` to the residuals. From this κ on, that
/// shows if the rows differ in size by about `1 / κε`. Otherwise their own `κε` hides it.
const SQUARE_SHOWS: f64 = 1e7;
/// Of `R⁻¹ R - I`, for each unit of the condition number.
const MOST_DEFECT: f64 = 8.0 * EPS;

/// What `numpy.linalg.pinv` computes.
///
/// ```
/// use ndarray::array;
///
/// let inverse = poafd::pinv(&array![[2.0, 0.0], [0.0, 0.0]], &poafd::CutoffOptions::new())?;
/// assert_eq!(inverse, array![[0.5, 0.0], [0.0, 0.0]]);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For an entry that is not finite, or a lack of memory.
pub fn pinv<'a, T: Scalar>(
    a: impl Into<Matrix<'a, T>>,
    options: &CutoffOptions<'_>,
) -> Result<Array2<T>> {
    Ok(run(
        Context::pooled(options.cancel),
        a.into().stored("pinv")?,
        options.rcond.unwrap_or(DEFAULT_CUTOFF),
    )?
    .into_array()
    .reversed_axes())
}

/// The transpose of the pseudo-inverse, whose memory is the pseudo-inverse row by row.
pub(crate) fn run<T: Scalar>(cx: Context<'_>, x: View<'_, T>, rcond: f64) -> Result<Mat<T>> {
    if rcond.is_nan() {
        return Err(Error::option("rcond", "must not be NaN"));
    }
    if x.rows == 0 || x.cols == 0 {
        return Mat::zeros(x.rows, x.cols);
    }
    Ok(at_cutoff(cx, x, rcond)?.0)
}

pub(super) fn at_cutoff<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    cutoff: f64,
) -> Result<(Mat<T>, Route)> {
    let settings =
        Settings { cutoff, ..Settings::new(default_rcond(EPS, x.rows.min(x.cols)), false) };
    let mut factor = Factor::new(policy::for_pinv(cx, x)?, settings);
    let found = factor.offer(cx, x, View::nothing(x.rows), |system, found| match found {
        Factorization::Inverse(inverse) => inverse.try_clone().map(Some),
        Factorization::Triangle(triangle) => by_triangle(cx, system, triangle, cutoff),
        Factorization::Interpolative(split) => by_split(cx, system, split, cutoff),
        Factorization::Svd(svd) => {
            assemble(cx, system, &svd.small_factor(cx)?, svd.long_factor(cx)?.view(), svd.exponent)
                .map(Some)
        }
        Factorization::Lu(_) | Factorization::Single(_) => Ok(None),
    })?;
    Ok((found.expect("the last route serves"), factor.route()))
}

/// The result, where `A⁺ = 2^exponent small long*`.
fn assemble<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    small: &Mat<T>,
    long: MatRef<'_, T>,
    exponent: i32,
) -> Result<Mat<T>> {
    // `X⁺` is `A⁺` or its adjoint, so this is the conjugate of the result.
    let mut out = match system.is_wide() {
        false => product(cx, plain(long), adjoint(small.view())),
        true => product(cx, plain(small.view()), adjoint(long)),
    }?;
    if T::PARTS == 2 || exponent != 0 {
        out.data_mut().iter_mut().for_each(|entry| *entry = entry.conj().ldexp(exponent));
    }
    Ok(out)
}

/// `None` unless the cutoff is shown to keep every singular value.
fn by_triangle<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    triangle: &Triangle<T>,
    rcond: f64,
) -> Result<Option<Mat<T>>> {
    let (a, r, condition) = (&system.a, triangle.r(), triangle.quality.condition);
    let most = if triangle.quality.from_gram { GRAM_SERVES } else { QR_SERVES };
    if condition > most || !a.units.scale.is_empty() {
        return Ok(None);
    }
    let inverse = inverse_of(cx, r)?;
    // The Frobenius norms bound the ratio of the extreme singular values.
    let ratio = (squared_norm(inverse.data()) * a.squared_norms.iter().sum::<f64>()).sqrt();
    if rcond * ratio >= 0.5 || left_defect(cx, &inverse, r)? > MOST_DEFECT * ratio {
        return Ok(None);
    }
    let mut small = Mat::adjoint_of(inverse.view())?;
    if condition <= NORMAL_EQUATIONS_SERVE {
        solve(cx, r, Inverse::Plain, small.view_mut())?;
        return with_matrix(cx, a.view(), |a| assemble(cx, system, &small, a, 0)).map(Some);
    }
    // `Q = A R⁻¹` is nearly orthonormal, so its own normal equations are safe: `A⁺ = R⁻¹ Q⁺`.
    let q = triangle.basis(cx, a.view())?;
    if condition > SQUARE_SHOWS && spread_of_rows(cx, a.view())? * EPS * condition > 0.1 {
        let Some(dual) = solve_gram(cx, &q, Mat::identity(q.cols())?)? else { return Ok(None) };
        let long = product(cx, plain(q.view()), plain(dual.view()))?;
        drop(q);
        return assemble(cx, system, &inverse, long.view(), 0).map(Some);
    }
    let Some(small) = solve_gram(cx, &q, small)? else { return Ok(None) };
    assemble(cx, system, &Mat::adjoint_of(small.view())?, q.view(), 0).map(Some)
}

/// The largest norm over the least that is not zero.
fn spread_of_rows<T: Scalar>(cx: Context<'_>, a: View<'_, T>) -> Result<f64> {
    let squares = squared_norms(cx, a.adjoint())?;
    let least =
        squares.iter().copied().filter(|&square| square > 0.0).fold(f64::INFINITY, f64::min);
    Ok((largest(&squares) / least).sqrt())
}

/// `A⁺ = M⁺ Aₛ⁺`. `None` unless the cutoff is shown to lie between the kept and the dropped singular values.
fn by_split<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    split: &InterpolativeDecomposition<T>,
    cutoff: f64,
) -> Result<Option<Mat<T>>> {
    let Some(interpolation_matrix) = &split.interpolation_matrix else { return Ok(None) };
    let (a, rank) = (&system.a, split.support.len());
    let (whole, chosen) =
        (a.squared_norms.iter().sum::<f64>(), split.support.iter().map(|&j| a.squared_norms[j]));
    // No value that is kept lies below the least of `Aₛ`.
    let least = chosen.fold(f64::INFINITY, f64::min).sqrt() / (4.0 * split.condition());
    if least <= 2.0 * cutoff * whole.sqrt() {
        return Ok(None);
    }
    let of_interpolation = at_cutoff(cx, View::of(interpolation_matrix.view()), 0.0)?.0;
    let of_interpolation = of_interpolation.view().transpose();
    if split.leftover > 0.5 * cutoff * (whole / rank as f64).sqrt()
        && split.next_value_share(cx, a, of_interpolation)? > 0.5 * cutoff
    {
        return Ok(None);
    }
    // This is the transpose of `Aₛ⁺`, and `assemble` wants the adjoint.
    let mut long =
        at_cutoff(cx, View::of(a.view().pick(&split.support).to_mat(cx)?.view()), 0.0)?.0;
    long.data_mut().iter_mut().for_each(|entry| *entry = entry.conj());
    assemble(cx, system, &Mat::copy_of(of_interpolation)?, long.view(), 0).map(Some)
}

/// About the Frobenius norm of `inverse R - I`. Substitution makes only `R inverse - I` small, and
/// on Vandermonde matrices this one can be a thousand times larger.
fn left_defect<T: Scalar>(cx: Context<'_>, inverse: &Mat<T>, r: MatRef<'_, T>) -> Result<f64> {
    let v = Mat::from_fn(r.ncols(), 1, |j, _| T::real(arbitrary(j)))?;
    let image = product(cx, plain(r), plain(v.view()))?;
    let mut back = product(cx, plain(inverse.view()), plain(image.view()))?;
    axpy(back.data_mut(), -T::ONE, v.data());
    Ok(squared_norm(back.data()).sqrt())
}
