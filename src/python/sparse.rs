//! SciPy's arrays of indices and values, checked and, where their types allow, read in place.

use std::borrow::Cow;

use num_complex::{Complex32, Complex64};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::pool;
use crate::base::{Context, Error, Result, Scalar, Stored};
use crate::input::{Compressed, Lines};
use crate::kernels::collect;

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

impl<'a> Indices<'a> {
    fn len(self) -> usize {
        match self {
            Self::Narrow(indices) => indices.len(),
            Self::Broad(indices) => indices.len(),
        }
    }

    /// A negative index comes out too large for any shape.
    #[inline(always)]
    fn at(self, k: usize) -> usize {
        match self {
            Self::Narrow(indices) => indices[k] as usize,
            Self::Broad(indices) => indices[k].try_into().unwrap_or(usize::MAX),
        }
    }

    /// The first `count` of them, for lines of this `length`.
    fn unsigned(self, count: usize, length: usize) -> Result<Cow<'a, [u32]>> {
        Ok(match self {
            Self::Narrow(indices) if length <= 1 << 31 => {
                bytemuck::cast_slice(&indices[..count]).into()
            }
            _ => collect((0..count).map(|k| self.at(k).try_into().unwrap_or(u32::MAX)))?.into(),
        })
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
        let corrupt = |reason: &str| Err(Error::CorruptSparse(reason.into()));
        let value = |k: usize| T::new(values[k].parts().0, values[k].parts().1);
        if minor.len() != values.len() || layout == "coo" && major.len() != values.len() {
            return corrupt("its indices and its values differ in number");
        }
        let matrix = if layout == "coo" {
            let entries = (0..values.len()).map(|k| (major.at(k), minor.at(k), value(k)));
            Compressed::of_triplets(cx, shape, entries, E::KIND.epsilon())?
        } else {
            let by_rows = layout == "csr";
            let (count, length) = if by_rows { shape } else { (shape.1, shape.0) };
            let starts = collect((0..major.len()).map(|line| major.at(line)))?;
            if starts.len().checked_sub(1) != Some(count)
                || starts[0] != 0
                || starts[count] > values.len()
                || !starts.is_sorted()
            {
                return corrupt(
                    "indptr must rise from 0 to the number of entries, with one more element than there are lines",
                );
            }
            let (indices, used) =
                (minor.unsigned(starts[count], length)?, &values[..starts[count]]);
            let values = match E::KIND == T::KIND {
                true => bytemuck::cast_slice(used).into(),
                false => collect((0..used.len()).map(value))?.into(),
            };
            Compressed::new(
                Lines::new(cx, length, starts, indices, values)?,
                by_rows,
                E::KIND.epsilon(),
            )?
        };
        if complete {
            matrix.view().complete(cx)?;
        }
        Ok(matrix)
    }
}
