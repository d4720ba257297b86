//! The arrays of a sparse matrix in CSR or CSC format, checked and, where their types allow, read in place.

use std::borrow::Cow;

use bytemuck::cast_slice;

use super::lines::Lines;
use super::sparse::{Compressed, check_shape};
use crate::base::{Context, Element, Error, Result, Scalar, Stored};
use crate::kernels::collect;

/// A sparse matrix that borrows its arrays in the CSR or CSC format of SciPy, `sprs` or `faer`.
///
/// Values in double precision and indices of 32 bits are read in place. Other types are converted, and so are
/// all entries if those of a row or column are out of order or repeated. Repeated entries add up. `indptr` is
/// copied.
///
/// Predictions need no more than that, and neither does the sparse solver of a plain
/// [`min_norm`](crate::min_norm) on a tall CSR or a wide CSC matrix. Other calls make a transposed
/// copy, which is kept for later ones.
///
/// ```
/// use ndarray::array;
///
/// let (indptr, indices, values) = ([0, 1, 2, 4], [0u32, 1, 0, 1], [2.0f64, 4.0, 1.0, 1.0]);
/// let x = poafd::SparseRef::csr((3, 2), &indptr, &indices, &values)?;
/// let y = array![[2.0], [8.0], [3.0]];
/// let fit = poafd::min_norm(&x, y.view(), &poafd::MinNormOptions::new())?;
/// assert!((fit.predict_matrix(&x)? - y).iter().all(|error| error.abs() < 1e-14));
/// # Ok::<(), poafd::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct SparseRef<'a, T>(pub(super) Compressed<'a, T>);

impl<'a, T: Scalar> SparseRef<'a, T> {
    /// Row `i` has the entries `indptr[i]..indptr[i + 1]` of `values`, in the columns that `indices` has there.
    ///
    /// # Errors
    /// [`Error::CorruptSparse`] if the arrays do not describe a matrix of this `shape`, or a side is 2³²
    /// or longer.
    pub fn csr<E: Element<Double = T>>(
        shape: (usize, usize),
        indptr: &[impl SparseIndex],
        indices: &'a [impl SparseIndex],
        values: &'a [E],
    ) -> Result<Self> {
        Compressed::of_arrays(Context::pooled(None), shape, true, indptr, indices, values).map(Self)
    }

    /// The same by columns.
    ///
    /// # Errors
    /// As [`Self::csr`].
    pub fn csc<E: Element<Double = T>>(
        shape: (usize, usize),
        indptr: &[impl SparseIndex],
        indices: &'a [impl SparseIndex],
        values: &'a [E],
    ) -> Result<Self> {
        Compressed::of_arrays(Context::pooled(None), shape, false, indptr, indices, values)
            .map(Self)
    }

    /// The numbers of rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        self.0.view().shape()
    }
}

mod sealed {
    pub trait Index: bytemuck::Pod + Sync + TryInto<usize> {
        /// A negative index comes out too large for any shape.
        #[inline(always)]
        fn position(self) -> usize {
            self.try_into().unwrap_or(usize::MAX)
        }
    }
}
#[cfg(feature = "python")]
pub(crate) use sealed::Index;

/// What the index arrays of a [`SparseRef`] may hold: `u32`, `i32`, `u64`, `i64` or `usize`.
pub trait SparseIndex: sealed::Index {}

macro_rules! sparse_indices {
    ($($I:ty)*) => {$(
        impl sealed::Index for $I {}
        impl SparseIndex for $I {}
    )*};
}
sparse_indices!(u32 i32 u64 i64 usize);

/// The `indices` of lines of this `length`. One that is out of range stays so.
fn narrowed<I: SparseIndex>(indices: &[I], length: usize) -> Result<Cow<'_, [u32]>> {
    // A negative `i32` reads as 2³¹ or more.
    if size_of::<I>() == 4 && length <= 1 << 31 {
        return Ok(cast_slice(indices).into());
    }
    Ok(collect(indices.iter().map(|index| index.position().try_into().unwrap_or(u32::MAX)))?.into())
}

pub(crate) fn expect_as_many(indices: usize, values: usize) -> Result<()> {
    match indices == values {
        true => Ok(()),
        false => Err(Error::CorruptSparse("its indices and its values differ in number".into())),
    }
}

impl<'a, T: Scalar> Compressed<'a, T> {
    /// From the arrays of CSR if it is `by_rows`, and else of CSC.
    pub fn of_arrays<E: Stored>(
        cx: Context<'_>,
        shape: (usize, usize),
        by_rows: bool,
        indptr: &[impl SparseIndex],
        indices: &'a [impl SparseIndex],
        values: &'a [E],
    ) -> Result<Self> {
        check_shape(shape)?;
        expect_as_many(indices.len(), values.len())?;
        let (count, length) = if by_rows { shape } else { (shape.1, shape.0) };
        let starts = collect(indptr.iter().map(|start| start.position()))?;
        if starts.len().checked_sub(1) != Some(count)
            || starts[0] != 0
            || starts[count] > values.len()
            || !starts.is_sorted()
        {
            let reason = "indptr must rise from 0 to the number of entries, with one more element \
                          than there are lines";
            return Err(Error::CorruptSparse(reason.into()));
        }
        let (indices, used) =
            (narrowed(&indices[..starts[count]], length)?, &values[..starts[count]]);
        let values = match E::KIND == T::KIND {
            true => cast_slice(used).into(),
            false => {
                collect(used.iter().map(|value| T::new(value.parts().0, value.parts().1)))?.into()
            }
        };
        Self::new(Lines::new(cx, length, starts, indices, values)?, by_rows, E::KIND.epsilon())
    }
}
