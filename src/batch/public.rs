//! `min_norm`, and the three functions on stacks.

use ndarray::{Array3, ArrayView2, ArrayView3, Axis};

use super::{Stack, Task, of_matrix};
use crate::base::{
    Context, CutoffOptions, Element, Error, MinNormOptions, Missing, Result, Scalar,
};
use crate::input::Matrix;
use crate::kernels::{Members, Strided};
use crate::regress::fits::Fits;
use crate::regress::result::MinNorm;
use crate::solver::pinv::DEFAULT_CUTOFF;

/// The least-squares solution of smallest norm, for each column of `y`.
///
/// ```
/// use ndarray::array;
///
/// let x = array![[1.0f64, 1.0, 0.0], [0.0, 0.0, 2.0]];
/// let out = poafd::min_norm(&x, array![[4.0], [6.0]].view(), &poafd::MinNormOptions::new())?;
/// let error = out.coef - array![[2.0], [2.0], [3.0]];
/// assert!(error.iter().all(|error| error.abs() < 1e-15));
/// assert_eq!(out.rank, 2);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// A large sparse `x` is solved by iteration or a sparse factor. Where those leave its rank in doubt,
/// it gets a dense factor for its shorter side.
///
/// # Errors
/// For a wrong shape or option, an entry that is not finite, or a lack of memory.
pub fn min_norm<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView2<'_, E>,
    options: &MinNormOptions<'_>,
) -> Result<MinNorm<T>> {
    let x = match options.model.missing {
        Missing::Drop => x.into().stored("min_norm")?,
        Missing::Raise => x.into().as_given("min_norm")?,
    };
    let data = [x, Matrix::from(y).0];
    MinNorm::of(&of_matrix(Context::pooled(options.cancel), data, options)?, 0)
}

/// The results of a stack, stored compactly.
#[derive(Clone, Debug)]
pub struct Stacked<T>(Fits<T>);

impl<T: Scalar> Stacked<T> {
    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.shape.members
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The coefficients, by member, column and target.
    pub fn coef(&self) -> ArrayView3<'_, T> {
        let shape = (self.len(), self.0.shape.targets, self.0.shape.columns);
        ArrayView3::from_shape(shape, &self.0.coef)
            .expect("length fits shape")
            .permuted_axes([0, 2, 1])
    }

    /// A row for each member, largest first. Only [`lstsq_stack`] finds any.
    pub fn singular_values(&self) -> ArrayView2<'_, f64> {
        let shape = (self.len(), self.0.shape.values);
        ArrayView2::from_shape(shape, &self.0.singular_values).expect("length fits shape")
    }

    /// The whole result of one member. Only the first member that has a caveat shows it.
    ///
    /// # Errors
    /// If there is no such member.
    pub fn get(&self, member: usize) -> Result<MinNorm<T>> {
        if member >= self.len() {
            let reason = format!("must be below {}, not {member}", self.len());
            return Err(Error::option("member", reason));
        }
        MinNorm::of(&self.0, member)
    }
}

/// [`min_norm`] for each matrix along the first axis, with a row of `weights` for each, or with those
/// of the options for all. Any strides are read in place, so members may overlap or repeat.
///
/// ```
/// use ndarray::array;
///
/// let (x, y) = (array![[[1.0], [1.0]], [[0.0], [2.0]]], array![[[1.0], [3.0]], [[5.0], [6.0]]]);
/// let out = poafd::min_norm_stack(x.view(), y.view(), None, &poafd::MinNormOptions::new())?;
/// assert_eq!(out.coef(), array![[[2.0]], [[3.0]]]);
/// assert_eq!(out.get(1)?.residual_norm, [5.0]);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`min_norm`]. What is wrong with one member comes as [`Error::Member`].
pub fn min_norm_stack<T: Scalar, E: Element<Double = T>, F: Element<Double = T>>(
    x: ArrayView3<'_, E>,
    y: ArrayView3<'_, F>,
    weights: Option<ArrayView2<'_, f64>>,
    options: &MinNormOptions<'_>,
) -> Result<Stacked<T>> {
    let weights = match (weights, options.model.weights) {
        (Some(_), Some(_)) => return Err(Error::option("weights", "are given twice")),
        (Some(each), None) => Some(Members::of_array(each.insert_axis(Axis(2)))),
        (None, all) => all.map(|all| {
            Members::from(Strided::of_array(all.insert_axis(Axis(1)))).repeated(x.dim().0)
        }),
    };
    let (x, y, task) = (Members::of_array(x), Members::of_array(y), Task::MinNorm(options));
    Stack { x, y, weights, task }.solve(Context::pooled(options.cancel)).map(Stacked)
}

/// [`lstsq`](crate::lstsq) for each matrix along the first axis.
///
/// # Errors
/// As [`min_norm_stack`].
pub fn lstsq_stack<T: Scalar, E: Element<Double = T>, F: Element<Double = T>>(
    a: ArrayView3<'_, E>,
    b: ArrayView3<'_, F>,
    options: &CutoffOptions<'_>,
) -> Result<Stacked<T>> {
    let (x, y, task) = (Members::of_array(a), Members::of_array(b), Task::Lstsq(options.rcond));
    Stack { x, y, weights: None, task }.solve(Context::pooled(options.cancel)).map(Stacked)
}

/// [`pinv`](crate::pinv) for each matrix along the first axis.
///
/// # Errors
/// As [`min_norm_stack`].
pub fn pinv_stack<E: Element>(
    a: ArrayView3<'_, E>,
    options: &CutoffOptions<'_>,
) -> Result<Array3<E::Double>> {
    let ((count, m, n), cutoff) = (a.dim(), [options.rcond.unwrap_or(DEFAULT_CUTOFF)]);
    let fits =
        Stack::inverses(Members::of_array(a), &cutoff).solve(Context::pooled(options.cancel))?;
    Ok(Array3::from_shape_vec((count, n, m), fits.coef).expect("length fits shape"))
}
