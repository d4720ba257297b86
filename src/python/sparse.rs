//! SciPy's index arrays, checked and copied.

use std::any::Any;

use num_complex::Complex64;
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::pool;
use crate::base::{Context, Error, Result, Scalar, Stored};
use crate::input::{SparseMatrix, View};

/// Holds a `SparseMatrix` of real or of complex numbers.
#[pyclass(frozen, module = "poafd._core")]
pub(super) struct Sparse(Box<dyn Any + Send + Sync>);

#[pymethods]
impl Sparse {
    #[new]
    fn new(
        shape: (usize, usize),
        layout: &str,
        starts_or_rows: &Bound<'_, PyAny>,
        indices: &Bound<'_, PyAny>,
        values: &Bound<'_, PyAny>,
        is_complex: bool,
    ) -> PyResult<Self> {
        let (major, minor) = (Borrowed::new(starts_or_rows)?, Borrowed::new(indices)?);
        let structure =
            Structure { shape, layout, major: major.indices()?, minor: minor.indices()? };
        let built = match is_complex {
            false => {
                structure.fill::<f64, f64>(values).or_else(|| structure.fill::<f32, f64>(values))
            }
            true => structure
                .fill::<Complex64, Complex64>(values)
                .or_else(|| structure.fill::<num_complex::Complex32, Complex64>(values)),
        };
        built.unwrap_or_else(|| {
            Err(PyTypeError::new_err("the values of X are not of the type asked for"))
        })
    }
}

impl Sparse {
    pub fn is_complex(&self) -> bool {
        self.0.is::<SparseMatrix<Complex64>>()
    }

    pub fn view<T: Scalar>(&self) -> PyResult<View<'_, T>> {
        self.0
            .downcast_ref()
            .map(View::sparse)
            .ok_or_else(|| PyTypeError::new_err("X is real where the problem is complex"))
    }
}

enum Borrowed<'py> {
    Narrow(PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>),
}

impl<'py> Borrowed<'py> {
    fn new(array: &Bound<'py, PyAny>) -> PyResult<Self> {
        Ok(match array.cast::<PyArray1<i32>>() {
            Ok(narrow) => Self::Narrow(narrow.try_readonly()?),
            Err(_) => Self::Wide(array.cast::<PyArray1<i64>>()?.try_readonly()?),
        })
    }

    fn indices(&self) -> PyResult<Indices<'_>> {
        Ok(match self {
            Self::Narrow(array) => Indices::Narrow(array.as_slice()?),
            Self::Wide(array) => Indices::Wide(array.as_slice()?),
        })
    }
}

#[derive(Clone, Copy)]
enum Indices<'a> {
    Narrow(&'a [i32]),
    Wide(&'a [i64]),
}

impl Indices<'_> {
    fn len(self) -> usize {
        match self {
            Self::Narrow(indices) => indices.len(),
            Self::Wide(indices) => indices.len(),
        }
    }

    /// A negative index comes out too large for any shape.
    #[inline(always)]
    fn at(self, k: usize) -> usize {
        match self {
            Self::Narrow(indices) => indices[k].try_into(),
            Self::Wide(indices) => indices[k].try_into(),
        }
        .unwrap_or(usize::MAX)
    }
}

#[derive(Clone, Copy)]
struct Structure<'a> {
    shape: (usize, usize),
    layout: &'a str,
    major: Indices<'a>,
    minor: Indices<'a>,
}

impl Structure<'_> {
    /// `None` unless the values are of type `E`.
    fn fill<E: Stored + numpy::Element, T: Scalar>(
        self,
        values: &Bound<'_, PyAny>,
    ) -> Option<PyResult<Sparse>> {
        let array = values.cast::<PyArray1<E>>().ok()?;
        Some(array.try_readonly().map_err(PyErr::from).and_then(|array| {
            let stored = array.as_slice()?;
            // Sorting an entry misses the cache, which takes as long as many multiply-adds.
            let work = stored.len().saturating_mul(128);
            let matrix =
                pool::run(values.py(), work, Some(1), |cx, _| self.build::<E, T>(cx, stored))?;
            Ok(Sparse(Box::new(matrix)))
        }))
    }

    fn build<E: Stored, T: Scalar>(self, cx: Context<'_>, values: &[E]) -> Result<SparseMatrix<T>> {
        let Self { shape, layout, major, minor } = self;
        let corrupt = |reason: &str| Err(Error::CorruptSparse(reason.into()));
        let value = |k: usize| T::new(values[k].parts().0, values[k].parts().1);
        if minor.len() != values.len() || layout == "coo" && major.len() != values.len() {
            return corrupt("its indices and its values differ in number");
        }
        if layout == "coo" {
            let entries = (0..values.len()).map(|k| (major.at(k), minor.at(k), value(k)));
            return SparseMatrix::build(cx, shape, entries, E::KIND.epsilon());
        }
        let by_rows = layout == "csr";
        let lines = if by_rows { shape.0 } else { shape.1 };
        let rises = || (0..lines).all(|line| major.at(line) <= major.at(line + 1));
        if major.len().checked_sub(1) != Some(lines)
            || major.at(0) != 0
            || major.at(lines) > values.len()
            || !rises()
        {
            return corrupt(
                "indptr must rise from 0 to the number of entries, with one more element than there are lines",
            );
        }
        let entry = |line: usize, k: usize| {
            if by_rows { (line, minor.at(k), value(k)) } else { (minor.at(k), line, value(k)) }
        };
        let entries = (0..lines)
            .flat_map(|line| (major.at(line)..major.at(line + 1)).map(move |k| entry(line, k)));
        SparseMatrix::build(cx, shape, entries, E::KIND.epsilon())
    }
}
