//! SciPy's arrays of indices and values, checked and, where their types allow, read in place.

use num_complex::{Complex32, Complex64};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::pool;
use crate::base::{Context, Result, Scalar, Stored};
use crate::input::{Compressed, Index, expect_as_many};

/// `poafd._input.sparse.Checkable`.
#[derive(FromPyObject)]
pub(super) struct Sparse<'py> {
    shape: (usize, usize),
    layout: String,
    starts_or_rows: Borrowed<'py>,
    indices: Borrowed<'py>,
    values: Bound<'py, PyAny>,
}

#[derive(FromPyObject)]
enum Borrowed<'py> {
    Narrow(PyReadonlyArray1<'py, i32>),
    Broad(PyReadonlyArray1<'py, i64>),
}

impl Borrowed<'_> {
    fn indices(&self) -> PyResult<Indices<'_>> {
        Ok(match self {
            Self::Narrow(array) => Indices::Narrow(array.as_slice()?),
            Self::Broad(array) => Indices::Broad(array.as_slice()?),
        })
    }
}

/// The values, in one of the types that are solved in `T`.
pub(super) enum Values<'py> {
    Single(PyReadonlyArray1<'py, f32>),
    Double(PyReadonlyArray1<'py, f64>),
    ComplexSingle(PyReadonlyArray1<'py, Complex32>),
    ComplexDouble(PyReadonlyArray1<'py, Complex64>),
}

impl<'py> Sparse<'py> {
    pub fn values(&self) -> PyResult<Values<'py>> {
        fn of<'py, E: numpy::Element>(
            values: &Bound<'py, PyAny>,
        ) -> Option<PyReadonlyArray1<'py, E>> {
            values.cast::<PyArray1<E>>().ok()?.try_readonly().ok()
        }
        let found =
            of(&self.values).map(Values::Double).or_else(|| of(&self.values).map(Values::Single));
        let found = found.or_else(|| of(&self.values).map(Values::ComplexDouble));
        let found = found.or_else(|| of(&self.values).map(Values::ComplexSingle));
        found.ok_or_else(|| PyTypeError::new_err("the values of X are of no type that can be read"))
    }

    /// With its rows and its columns at hand, if it is to be `complete`.
    pub fn compressed<'a, T: Scalar>(
        &'a self,
        values: &'a Values<'_>,
        complete: bool,
        n_threads: Option<usize>,
    ) -> PyResult<Compressed<'a, T>> {
        let (major, minor) = (self.starts_or_rows.indices()?, self.indices.indices()?);
        let structure =
            Structure { shape: self.shape, layout: &self.layout, major, minor, complete };
        // Sorting an entry misses the cache, which takes as long as many multiply-adds.
        let (py, work) = (self.values.py(), minor.len().saturating_mul(128));
        macro_rules! build {
            ($values:expr) => {{
                let values = $values.as_slice()?;
                pool::run(py, work, n_threads, |cx, _| structure.build(cx, values))
            }};
        }
        match values {
            Values::Single(values) => build!(values),
            Values::Double(values) => build!(values),
            Values::ComplexSingle(values) => build!(values),
            Values::ComplexDouble(values) => build!(values),
        }
    }
}

#[derive(Clone, Copy)]
enum Indices<'a> {
    Narrow(&'a [i32]),
    Broad(&'a [i64]),
}

impl Indices<'_> {
    fn len(self) -> usize {
        match self {
            Self::Narrow(indices) => indices.len(),
            Self::Broad(indices) => indices.len(),
        }
    }

    #[inline(always)]
    fn at(self, k: usize) -> usize {
        match self {
            Self::Narrow(indices) => indices[k].position(),
            Self::Broad(indices) => indices[k].position(),
        }
    }
}

#[derive(Clone, Copy)]
struct Structure<'a> {
    shape: (usize, usize),
    layout: &'a str,
    major: Indices<'a>,
    minor: Indices<'a>,
    complete: bool,
}

impl<'a> Structure<'a> {
    fn build<E: Stored, T: Scalar>(
        self,
        cx: Context<'_>,
        values: &'a [E],
    ) -> Result<Compressed<'a, T>> {
        let Self { shape, layout, major, minor, complete } = self;
        let matrix = if layout == "coo" {
            expect_as_many(major.len(), values.len())?;
            expect_as_many(minor.len(), values.len())?;
            let value = |k: usize| T::new(values[k].parts().0, values[k].parts().1);
            let entries = (0..values.len()).map(|k| (major.at(k), minor.at(k), value(k)));
            Compressed::of_triplets(cx, shape, entries, E::KIND.epsilon())?
        } else {
            use Indices::{Broad, Narrow};
            let rows = layout == "csr";
            match (major, minor) {
                (Narrow(a), Narrow(b)) => Compressed::of_arrays(cx, shape, rows, a, b, values),
                (Narrow(a), Broad(b)) => Compressed::of_arrays(cx, shape, rows, a, b, values),
                (Broad(a), Narrow(b)) => Compressed::of_arrays(cx, shape, rows, a, b, values),
                (Broad(a), Broad(b)) => Compressed::of_arrays(cx, shape, rows, a, b, values),
            }?
        };
        if complete {
            matrix.view().complete(cx)?;
        }
        Ok(matrix)
    }
}
