//! `factorize`, and the factor that it returns.

use std::sync::atomic::AtomicBool;

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis};

use super::kept::Kept;
use super::result::MinNorm;
use crate::base::{Caveat, Context, Element, MinNormOptions, Result, Scalar};
use crate::input::{Compressed, Matrix, View};
use crate::kernels::Mat;

/// Factors `x` once, for targets that come later.
///
/// ```
/// use ndarray::array;
///
/// let x = array![[1.0f64], [2.0], [3.0], [4.0]];
/// let factor = poafd::factorize(&x, &poafd::MinNormOptions::new().intercept(true))?;
/// let fit = factor.solve(array![[5.0], [7.0], [9.0], [11.0]].view())?;
/// assert_eq!((fit.coef[(0, 0)], fit.intercept[0]), (2.0, 3.0));
/// assert!((factor.leverage()?[0] - 0.7).abs() < 1e-15);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// A sparse `x` gets a dense factor for its shorter side.
///
/// # Errors
/// As [`min_norm`](crate::min_norm), and for the options `ridge`, `missing` and `method`.
pub fn factorize<'a, T: Scalar>(
    x: impl Into<Matrix<'a, T>>,
    options: &MinNormOptions<'a>,
) -> Result<Factor<'a, T>> {
    let (x, &MinNormOptions { covariance, cancel, .. }) = (x.into().stored("factorize")?, options);
    let kept = Kept::new(Context::pooled(cancel), x, options)?;
    Ok(Factor { x: Held::Borrowed(x), kept, covariance, cancel })
}

enum Held<'a, T> {
    Borrowed(View<'a, T>),
    /// With the spacing of the numbers that it was copied from.
    Dense(Mat<T>, f64),
    Sparse(Box<Compressed<'static, T>>),
}

/// The result of [`factorize`]. Refinement reads the matrix again, so it borrows that, or holds a copy after
/// [`Self::into_owned`]. Threads may share it.
pub struct Factor<'a, T> {
    x: Held<'a, T>,
    kept: Kept<T>,
    covariance: bool,
    cancel: Option<&'a AtomicBool>,
}

/// The result of [`Factor::ridge_path`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RidgePath<T> {
    /// The penalties, in the order given.
    pub ridges: Vec<f64>,
    /// A row for each penalty.
    pub coef: Array2<T>,
    /// One for each penalty, and zero without that option.
    pub intercept: Vec<T>,
    /// The mean squared error of each row in the fit without it, weighted as the rows are.
    pub loo_errors: Vec<f64>,
    /// The penalty with the least of those.
    pub best_ridge: f64,
    /// The refined fit at that penalty.
    pub best: MinNorm<T>,
}

impl<T: Scalar> Factor<'_, T> {
    fn x(&self) -> View<'_, T> {
        match &self.x {
            Held::Borrowed(view) => *view,
            Held::Dense(copy, epsilon) => {
                let mut view = View::of(copy.view());
                view.epsilon = *epsilon;
                view
            }
            Held::Sparse(copy) => View::sparse(copy),
        }
    }

    fn cx(&self) -> Context<'_> {
        Context::pooled(self.cancel)
    }

    /// The same with a copy of the matrix. It can no longer be cancelled.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn into_owned(self) -> Result<Factor<'static, T>> {
        let (cx, x) = (self.cx(), self.x());
        let x = match x.is_dense() {
            true => Held::Dense(x.to_mat(cx)?, x.epsilon),
            false => {
                crate::solver::shortest::complete(cx, x)?;
                Held::Sparse(Box::new(Compressed::of_views(cx, &[x], 0.0)?))
            }
        };
        Ok(Factor { x, kept: self.kept, covariance: self.covariance, cancel: None })
    }

    /// The rank of the matrix, without the intercept.
    pub fn rank(&self) -> usize {
        self.kept.rank
    }

    /// Its columns less its rank.
    pub fn nullity(&self) -> usize {
        self.x().cols - self.kept.rank
    }

    /// As [`MinNorm::condition`].
    pub fn condition(&self) -> f64 {
        self.kept.condition
    }

    /// As [`MinNorm::route`].
    pub fn route(&self) -> &'static str {
        self.kept.route.name()
    }

    /// Set where the default `rcond` may not suit the matrix.
    pub fn caveat(&self) -> Option<Caveat> {
        self.kept.caveat
    }

    /// What [`min_norm`](crate::min_norm) gives with the same options, to rounding.
    ///
    /// # Errors
    /// For a wrong number of rows, an entry that is not finite, or a lack of memory.
    pub fn solve<E: Element<Double = T>>(&self, y: ArrayView2<'_, E>) -> Result<MinNorm<T>> {
        let data = [self.x(), Matrix::from(y).0];
        MinNorm::of(&self.kept.solve(self.cx(), data, 0.0, self.covariance)?, 0)
    }

    /// An orthonormal basis of the null space, in columns. With an intercept it is that of the centred columns.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn null_space(&self) -> Result<Array2<T>> {
        Ok(self.kept.null_space(self.cx(), self.x())?.into_array())
    }

    /// The diagonal of the hat matrix, with the weights and the intercept.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn leverage(&self) -> Result<Array1<f64>> {
        self.kept.leverage(self.cx(), self.x()).map(Array1::from)
    }

    /// The ridge fit of `y` for each of the `ridges`, and its exact leave-one-out error. By default there are 50,
    /// which run from a fit that is nearly least squares to one that has nearly vanished.
    ///
    /// # Errors
    /// As [`Self::solve`], for a penalty that is negative or not finite, and for fewer than two rows.
    pub fn ridge_path<E: Element<Double = T>>(
        &self,
        y: ArrayView1<'_, E>,
        ridges: Option<&[f64]>,
    ) -> Result<RidgePath<T>> {
        let data = [self.x(), Matrix::from(y.insert_axis(Axis(1))).0];
        let (mut path, fit) = self.kept.ridge_path(self.cx(), data, ridges)?;
        path.intercepts.resize(path.ridges.len(), T::ZERO);
        Ok(RidgePath {
            best_ridge: path.ridges[path.best],
            best: MinNorm::of(&fit, 0)?,
            ridges: path.ridges,
            coef: path.coef.into_array().reversed_axes(),
            intercept: path.intercepts,
            loo_errors: path.loo_errors,
        })
    }
}

impl<T: Scalar> std::fmt::Debug for Factor<'_, T> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut out = out.debug_struct("Factor");
        out.field("rank", &self.rank()).field("route", &self.route()).finish_non_exhaustive()
    }
}
