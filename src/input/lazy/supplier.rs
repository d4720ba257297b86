//! The trait for columns that are formed on demand.

use std::ops::Range;

use crate::base::{Context, EPS, Result};

/// The columns of a matrix that is never stored. A [`LazyMatrix`](crate::LazyMatrix) of it can be
/// given to [`solve`](crate::solve) and its kin, which see to the weights, the intercept and the scaling.
///
/// Only [`shape`](Self::shape) and [`columns`](Self::columns) are needed. A pass over the matrix
/// then forms every column, a block at a time. The other methods offer shortcuts. Any may be called
/// from several threads at once, and can end the call with an [`Error::Supplier`](crate::Error::Supplier).
///
/// ```
/// use ndarray::Array1;
/// use poafd::{LazyMatrix, Options, Result, Supplier};
///
/// struct Cosines;
///
/// fn cosine(i: usize, j: usize) -> f64 {
///     (0.01 * (i * j) as f64).cos()
/// }
///
/// impl Supplier<f64> for Cosines {
///     fn shape(&self) -> (usize, usize) {
///         (100, 300)
///     }
///
///     fn columns(&self, indices: &[usize], out: &mut [f64]) -> Result<()> {
///         for (&j, column) in indices.iter().zip(out.chunks_mut(100)) {
///             column.iter_mut().enumerate().for_each(|(i, entry)| *entry = cosine(i, j));
///         }
///         Ok(())
///     }
/// }
///
/// let y = Array1::from_shape_fn(100, |i| 3.0 * cosine(i, 77));
/// let fit = poafd::solve(&LazyMatrix::new(&Cosines), y.view(), &Options::new())?;
/// assert_eq!(fit.support, [77]);
/// # Ok::<(), poafd::Error>(())
/// ```
pub trait Supplier<T>: Sync {
    /// The numbers of rows and columns.
    fn shape(&self) -> (usize, usize);

    /// Writes these columns to `out`, one after the other. They are about half a million entries at
    /// most, or one column. Those in use are cached.
    fn columns(&self, indices: &[usize], out: &mut [T]) -> Result<()>;

    /// The same for only some `rows`, where that is cheaper. Nothing is then cached. Returns false,
    /// as it does by default, to be asked for whole columns.
    fn entries(&self, _rows: Range<usize>, _indices: &[usize], _out: &mut [T]) -> Result<bool> {
        Ok(false)
    }

    /// The relative spacing of the numbers in which the entries are known. It sets the default `rcond`.
    fn epsilon(&self) -> f64 {
        EPS
    }

    /// Whether [`product`](Self::product) is there, and quicker than forming all columns.
    fn has_product(&self) -> bool {
        false
    }

    /// Writes `X* v` to `out`. Returns a bound on the error of entry `j`, as a share of
    /// `Σᵢ |xᵢⱼ vᵢ|`, or zero for the rounding of double precision. The products only nominate
    /// columns, which are then formed and scored exactly.
    ///
    /// # Panics
    /// By default. It is called only if [`has_product`](Self::has_product) says so.
    fn product(&self, _task: &Task<'_>, _v: &[T], _out: &mut [T]) -> Result<f64> {
        unimplemented!("a supplier that has a product must define it")
    }

    /// `Σᵢ weightsᵢ |xᵢⱼ|²` for each column of a matrix that has a product, and zero only for a column
    /// of zeros. With `None`, they are computed up to a shorter side of 4096, and estimated beyond.
    fn squared_norms(&self, _task: &Task<'_>, _weights: &[f64]) -> Result<Option<Vec<f64>>> {
        Ok(None)
    }
}

/// What a [`Supplier`] can learn and tell during a pass over all of its columns.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub(crate) cx: Context<'a>,
    pub(crate) progress: Option<&'a (dyn Fn(f64) + Sync)>,
    pub(crate) may_be_rough: bool,
}

impl Task<'_> {
    /// Reports the share of the pass that is `done`.
    ///
    /// # Errors
    /// [`Error::Cancelled`](crate::Error::Cancelled) once the call has been cancelled. Pass it on.
    pub fn report(&self, done: f64) -> Result<()> {
        self.progress.inspect(|tell| tell(done));
        self.cx.check()
    }

    /// Whether this product may be made in single precision.
    pub fn may_be_rough(&self) -> bool {
        self.may_be_rough
    }
}
