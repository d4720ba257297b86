//! NumPy arrays in, without a copy, and results out.

use ndarray::ArrayView1;
use numpy::npyffi::NPY_TYPES;
use numpy::{
    PyArray1, PyArrayDescrMethods, PyReadonlyArray1, PyUntypedArray, PyUntypedArrayMethods,
};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::sparse::{Sparse, Values};
use crate::base::{Kind, Scalar};
use crate::input::apart::Frame;
use crate::input::{Compressed, View};
use crate::kernels::{Mat, Members, Strided};

/// A type of arithmetic that NumPy knows too.
pub(super) trait Number: Scalar + numpy::Element {}
impl<T: Scalar + numpy::Element> Number for T {}

/// A borrowed vector or matrix. A vector is a matrix of one column.
///
/// rust-numpy's own views are not used, since they take alignment for granted.
#[derive(Clone, Copy)]
pub(super) struct Dense<'a> {
    entries: Strided<'a>,
    pub axes: usize,
}

/// An array with any number of leading axes, before the one of a vector or the two of a matrix.
pub(super) fn members<'a>(array: &'a Bound<'_, PyAny>, is_vector: bool) -> PyResult<Members<'a>> {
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
    let mut axes: Vec<_> =
        array.shape().iter().copied().zip(array.strides().iter().copied()).rev().collect();
    let across = if is_vector { Some((1, 0)) } else { (!axes.is_empty()).then(|| axes.remove(0)) };
    let Some((down, across)) = (!axes.is_empty()).then(|| axes.remove(0)).zip(across) else {
        return Err(PyValueError::new_err("an array has too few axes"));
    };
    // SAFETY: the object is an array, as checked above, and is alive for `'a`. NumPy vouches for an
    // element of this type at each index within the shape. As with NumPy's own functions, no other
    // thread may resize it meanwhile.
    unsafe {
        let start = (*array.as_array_ptr()).fields.data.cast_const().cast();
        let first = Strided::from_raw(start, [down.0, across.0], [down.1, across.1], kind);
        Ok(Members::from_raw(first, axes))
    }
}

impl<'a> Dense<'a> {
    pub fn new(array: &'a Bound<'_, PyAny>) -> PyResult<Self> {
        let axes = array.cast::<PyUntypedArray>()?.ndim();
        if axes > 2 {
            return Err(PyValueError::new_err("an array has too many axes"));
        }
        Ok(Self { entries: members(array, axes == 1)?.get(0), axes })
    }

    pub fn shape(&self) -> [usize; 2] {
        self.entries.shape()
    }

    pub fn is_complex(&self) -> bool {
        self.entries.kind().is_complex()
    }

    pub fn view<T: Scalar>(&self) -> View<'a, T> {
        View::dense(self.entries)
    }

    pub fn to_mat<T: Scalar>(self) -> PyResult<Mat<T>> {
        if self.is_complex() && T::PARTS == 1 {
            return Err(PyTypeError::new_err("an array is complex where the problem is real"));
        }
        Ok(self.view().to_mat(crate::base::context::Context::SEQUENTIAL)?)
    }
}

/// `poafd._input.apart.Apart`.
#[derive(FromPyObject)]
pub(super) struct Apart<'py> {
    pieces: Vec<Vec<Bound<'py, PyAny>>>,
    shape: [usize; 2],
}

impl Apart<'_> {
    fn frame(&self) -> PyResult<Frame<'_>> {
        let mut frame = Frame::new(self.shape[0]);
        for pieces in &self.pieces {
            let pieces = pieces.iter().map(|piece| match Dense::new(piece)? {
                piece if piece.axes == 1 && !piece.is_complex() => Ok(piece.entries),
                _ => Err(PyTypeError::new_err("a column of a frame must be a real vector")),
            });
            frame.push(pieces.collect::<PyResult<_>>()?)?;
        }
        Ok(frame)
    }
}

/// A matrix in this process.
pub(super) enum Local<'a, 'py> {
    Dense(Dense<'a>),
    Sparse(Box<(Sparse<'py>, Values<'py>)>),
    Apart(Apart<'py>),
}

/// The same in an arithmetic.
pub(super) enum Prepared<'a, T> {
    Dense(View<'a, T>),
    Sparse(Box<Compressed<'a, T>>),
    Apart(Frame<'a>),
}

impl<'a, 'py> Local<'a, 'py> {
    pub fn new(x: &'a Bound<'py, PyAny>) -> PyResult<Self> {
        if x.is_instance_of::<PyTuple>() {
            let sparse: Sparse<'py> = x.extract()?;
            return sparse.values().map(|values| Self::Sparse(Box::new((sparse, values))));
        }
        if !x.is_instance_of::<PyUntypedArray>() {
            return x.extract().map(Self::Apart);
        }
        let dense = Some(Dense::new(x)?).filter(|dense| dense.axes == 2);
        dense.map(Self::Dense).ok_or_else(|| PyValueError::new_err("X must have two axes"))
    }

    pub fn is_complex(&self) -> bool {
        match self {
            Self::Dense(dense) => dense.is_complex(),
            Self::Apart(_) => false,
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
            Self::Dense(dense) => Prepared::Dense(dense.view()),
            Self::Apart(columns) => Prepared::Apart(columns.frame()?),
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
            Self::Apart(frame) => frame.view(),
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

pub(super) fn weights_of<'a>(
    weights: &'a Option<PyReadonlyArray1<'_, f64>>,
) -> PyResult<Option<ArrayView1<'a, f64>>> {
    Ok(weights.as_ref().map(|weights| weights.as_slice()).transpose()?.map(ArrayView1::from))
}
