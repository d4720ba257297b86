//! NumPy arrays in, without a copy, and results out.

use std::marker::PhantomData;

use numpy::npyffi::NPY_TYPES;
use numpy::{PyArray1, PyArrayDescrMethods, PyUntypedArray, PyUntypedArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::sparse::{Sparse, Values};
use crate::base::{Kind, Scalar};
use crate::input::{Compressed, View};
use crate::kernels::{Mat, Strided};

/// A type of arithmetic that NumPy knows too.
pub(super) trait Number: Scalar + numpy::Element {}
impl<T: Scalar + numpy::Element> Number for T {}

/// A borrowed array as a stack of matrices. A vector is one matrix of one column.
///
/// rust-numpy's own views are not used, since they take alignment for granted.
#[derive(Clone, Copy)]
pub(super) struct Stack<'a> {
    start: *const u8,
    pub shape: [usize; 3],
    strides: [isize; 3],
    kind: Kind,
    pub axes: usize,
    borrow: PhantomData<&'a [u8]>,
}

// SAFETY: this is a shared borrow of plain numbers.
unsafe impl Send for Stack<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Stack<'_> {}

impl<'a> Stack<'a> {
    pub fn new(array: &'a Bound<'_, PyAny>) -> PyResult<Self> {
        let array = array.cast::<PyUntypedArray>()?;
        let dtype = array.dtype();
        let kinds = [
            (NPY_TYPES::NPY_DOUBLE, Kind::F64),
            (NPY_TYPES::NPY_FLOAT, Kind::F32),
            (NPY_TYPES::NPY_CDOUBLE, Kind::C64),
            (NPY_TYPES::NPY_CFLOAT, Kind::C32),
        ];
        let known = kinds.into_iter().find(|&(number, _)| number as i32 == dtype.num());
        let Some((_, kind)) = known.filter(|_| dtype.is_native_byteorder() != Some(false)) else {
            return Err(PyTypeError::new_err(format!("cannot read an array of {dtype}")));
        };
        let (shape, strides) = match (array.shape(), array.strides()) {
            (&[m], &[down]) => ([1, m, 1], [0, down, 0]),
            (&[m, n], &[down, across]) => ([1, m, n], [0, down, across]),
            (&[count, m, n], &[next, down, across]) => ([count, m, n], [next, down, across]),
            _ => return Err(PyValueError::new_err("an array must have one to three axes")),
        };
        // SAFETY: the object is an array, as checked above, and is alive for `'a`.
        let start = unsafe { (*array.as_array_ptr()).fields.data }.cast_const().cast();
        Ok(Self { start, shape, strides, kind, axes: array.ndim(), borrow: PhantomData })
    }

    /// A vector or a matrix.
    pub fn single(array: &'a Bound<'_, PyAny>) -> PyResult<Self> {
        Some(Self::new(array)?)
            .filter(|stack| stack.axes < 3)
            .ok_or_else(|| PyValueError::new_err("an array has too many axes"))
    }

    pub fn is_complex(&self) -> bool {
        matches!(self.kind, Kind::C32 | Kind::C64)
    }

    pub fn matrix<T: Scalar>(&self, index: usize) -> View<'a, T> {
        let ([count, rows, cols], [next, down, across]) = (self.shape, self.strides);
        assert!(index < count);
        let start = self.start.wrapping_offset(index as isize * next);
        // SAFETY: NumPy vouches for an element of this type at each index within the shape, while
        // the array is alive. As with NumPy's own functions, no other thread may resize it meanwhile.
        View::dense(unsafe { Strided::from_raw(start, [rows, cols], [down, across], self.kind) })
    }

    /// A copy of the first matrix.
    pub fn to_mat<T: Scalar>(self) -> PyResult<Mat<T>> {
        if self.is_complex() && T::PARTS == 1 {
            return Err(PyTypeError::new_err("an array is complex where the problem is real"));
        }
        Ok(self.matrix(0).to_mat(crate::base::context::Context::SEQUENTIAL)?)
    }
}

/// A matrix in this process.
pub(super) enum Local<'a, 'py> {
    Dense(Stack<'a>),
    Sparse(Box<(Sparse<'py>, Values<'py>)>),
}

/// The same in an arithmetic.
pub(super) enum Prepared<'a, T> {
    Dense(View<'a, T>),
    Sparse(Box<Compressed<'a, T>>),
}

impl<'a, 'py> Local<'a, 'py> {
    pub fn new(x: &'a Bound<'py, PyAny>) -> PyResult<Self> {
        if x.is_instance_of::<PyTuple>() {
            let sparse: Sparse<'py> = x.extract()?;
            return sparse.values().map(|values| Self::Sparse(Box::new((sparse, values))));
        }
        let dense = Some(Stack::new(x)?).filter(|stack| stack.axes == 2);
        dense.map(Self::Dense).ok_or_else(|| PyValueError::new_err("X must have two axes"))
    }

    pub fn is_complex(&self) -> bool {
        match self {
            Self::Dense(stack) => stack.is_complex(),
            Self::Sparse(both) => {
                matches!(both.1, Values::ComplexSingle(_) | Values::ComplexDouble(_))
            }
        }
    }

    /// All but `min_norm` need a sparse matrix `complete`.
    pub fn prepared<T: Scalar>(
        &self,
        complete: bool,
        n_threads: Option<usize>,
    ) -> PyResult<Prepared<'_, T>> {
        Ok(match self {
            Self::Dense(stack) => Prepared::Dense(stack.matrix(0)),
            Self::Sparse(both) => {
                Prepared::Sparse(Box::new(both.0.compressed(&both.1, complete, n_threads)?))
            }
        })
    }
}

impl<T: Scalar> Prepared<'_, T> {
    pub fn view(&self) -> View<'_, T> {
        match self {
            Self::Dense(view) => *view,
            Self::Sparse(matrix) => View::sparse(matrix),
        }
    }
}

pub(super) fn vector<T: numpy::Element>(py: Python<'_>, values: Vec<T>) -> Bound<'_, PyAny> {
    // Copying a few numbers is quicker than making an object that owns them.
    if values.len() <= 256 {
        PyArray1::from_slice(py, &values)
    } else {
        PyArray1::from_vec(py, values)
    }
    .into_any()
}

pub(super) fn matrix<T: Number>(py: Python<'_>, mat: Mat<T>) -> Bound<'_, PyAny> {
    numpy::PyArray::from_owned_array(py, mat.into_array()).into_any()
}
