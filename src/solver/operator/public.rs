//! `min_norm` for the user's operator.

use ndarray::{Array2, ArrayView2};

use crate::base::{
    Context, Element, Error, MinNormOptions, Missing, Result, Scalar, expect_length,
};
use crate::input::{LinearOperator, Matrix, Scaled};

/// The result of [`min_norm_operator`]. Products do not show the rank.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OperatorFit<T> {
    /// `X⁺ Y`.
    pub coef: Array2<T>,
    /// `‖y - X w‖` for each target.
    pub residual_norm: Vec<f64>,
    /// Set where LSMR has not converged, because `X` is ill-conditioned: a lower bound on the error
    /// of `X w`, as a share of `‖y‖`. Python gives it as a warning.
    pub inaccuracy: Option<f64>,
}

/// [`min_norm`](crate::min_norm) for a matrix that is known only by its products, by LSMR. Of the options
/// it takes `method` and `cancel`.
///
/// ```
/// use ndarray::array;
/// use poafd::{LinearOperator, MinNormOptions, Result};
///
/// /// The differences between neighbours among four values.
/// struct Differences;
///
/// impl LinearOperator<f64> for Differences {
///     fn shape(&self) -> (usize, usize) {
///         (3, 4)
///     }
///
///     fn matvec(&self, v: &[f64], out: &mut [f64]) -> Result<()> {
///         (0..3).for_each(|i| out[i] = v[i + 1] - v[i]);
///         Ok(())
///     }
///
///     fn rmatvec(&self, u: &[f64], out: &mut [f64]) -> Result<()> {
///         (0..3).for_each(|i| (out[i], out[i + 1]) = (out[i] - u[i], u[i]));
///         Ok(())
///     }
/// }
///
/// let y = array![[2.0], [2.0], [2.0]];
/// let fit = poafd::min_norm_operator(&Differences, y.view(), &MinNormOptions::new())?;
/// let error = fit.coef - array![[-3.0], [-1.0], [1.0], [3.0]];
/// assert!(error.iter().all(|error| error.abs() < 1e-14) && fit.inaccuracy.is_none());
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For a wrong shape or another option, a target or a product that is not finite, or an `rmatvec` that is
/// not the adjoint of `matvec`. An error of the operator's is passed on.
pub fn min_norm_operator<T: Scalar, E: Element<Double = T>>(
    x: &dyn LinearOperator<T>,
    y: ArrayView2<'_, E>,
    options: &MinNormOptions<'_>,
) -> Result<OperatorFit<T>> {
    let model = options.model;
    let refused = [
        ("intercept", model.intercept),
        ("weights", model.weights.is_some()),
        ("ridge", model.ridge != 0.0),
        ("missing", model.missing != Missing::Raise),
        ("rcond", options.rcond.is_some()),
        ("refine", options.refine == Some(true)),
        ("covariance", options.covariance),
    ];
    if let Some((option, _)) = refused.into_iter().find(|(_, is_set)| *is_set) {
        return Err(Error::option(option, "cannot be used with a LinearOperator"));
    }
    if !(0.0..1.0).contains(&x.epsilon()) {
        let reason = format!("must be at least 0 and below 1, not {}", x.epsilon());
        return Err(Error::option("X.epsilon", reason));
    }
    let (cx, y) = (Context::pooled(options.cancel).sequential(), Matrix::from(y).0);
    expect_length("the number of rows of y", x.shape().0, y.rows)?;
    let y = Scaled::new("y", y).measured(cx)?.raw.to_mat(cx)?;
    let (coef, residual_norm, inaccuracy) =
        super::solve(cx, &Checked { x, cx }, &y, options.method, None)?;
    Ok(OperatorFit { coef: coef.into_array(), residual_norm, inaccuracy })
}

/// The user's operator, whose products can be cancelled and must be finite.
struct Checked<'a, T> {
    x: &'a dyn LinearOperator<T>,
    cx: Context<'a>,
}

impl<T: Scalar> Checked<'_, T> {
    fn check(&self, name: &'static str, product: &[T]) -> Result<()> {
        match product.iter().position(|entry| !entry.finite()) {
            Some(k) => {
                Err(Error::option(name, format!("returned NaN or an infinity, at entry {k}")))
            }
            None => self.cx.check(),
        }
    }
}

impl<T: Scalar> LinearOperator<T> for Checked<'_, T> {
    fn shape(&self) -> (usize, usize) {
        self.x.shape()
    }

    fn matvec(&self, v: &[T], out: &mut [T]) -> Result<()> {
        self.x.matvec(v, out)?;
        self.check("X.matvec", out)
    }

    fn rmatvec(&self, u: &[T], out: &mut [T]) -> Result<()> {
        self.x.rmatvec(u, out)?;
        self.check("X.rmatvec", out)
    }

    fn epsilon(&self) -> f64 {
        self.x.epsilon().max(f64::EPSILON)
    }
}
