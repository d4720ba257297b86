//! Matrices that are not stored: polynomials, the user's functions, and Dask's columns.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::arrays::{Dense, Number, matrix};
use super::options::named;
use super::pool::{self, Caller};
use super::remote::{Remote, received};
use crate::base::{Context, Error, Result};
use crate::input::{Basis, LazyMatrix, Polynomial, Supplier, Task, Terms, View};
use crate::kernels::collect;

type Object<'py> = Bound<'py, PyAny>;

/// A pass reports once it has lasted this long, and then as often.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// The degree, `interaction_only` and the basis.
#[derive(FromPyObject)]
pub(super) struct TermsOf(usize, bool, String);

impl TermsOf {
    fn get(&self) -> PyResult<Terms> {
        let bases =
            [("power", Basis::Power), ("legendre", Basis::Legendre), ("hermite", Basis::Hermite)];
        Ok(Terms::up_to(self.0).interaction_only(self.1).basis(named(&self.2, &bases)?))
    }
}

/// The number of terms, and the sorted features of some, counted from 1 and padded in front with zeros.
#[pyfunction]
pub(super) fn monomials(
    features: usize,
    terms: TermsOf,
    columns: Vec<usize>,
) -> PyResult<(usize, Vec<Vec<usize>>)> {
    let monomials = terms.get()?.of(features)?;
    monomials.check(&columns)?;
    let tuples = columns.iter().map(|&j| {
        let mut tuple = vec![0; monomials.degree];
        monomials.of_column(j, &mut tuple);
        tuple
    });
    Ok((monomials.count(), collect(tuples)?))
}

#[pyfunction]
pub(super) fn polynomial_columns<'py>(
    z: &Object<'py>,
    terms: TermsOf,
    columns: PyReadonlyArray1<'py, usize>,
) -> PyResult<Object<'py>> {
    let (py, z, terms, columns) = (z.py(), Dense::new(z)?, terms.get()?, columns.as_slice()?);
    let work = z.shape()[0].saturating_mul(z.shape()[1] + columns.len()).saturating_mul(16);
    in_arithmetic!(z.is_complex(), T => {
        let form = |cx: Context<'_>, _: &Caller| Polynomial::<T>::of_view(cx, z.view(), terms)?.to_mat(cx, columns);
        Ok(matrix(py, pool::run(py, work, None, form)?))
    })
}

/// A matrix that is not stored, and who is told how far a pass over it has come.
#[pyclass(frozen, module = "poafd._core")]
pub(super) struct Unstored {
    source: Py<PyAny>,
    progress: Option<Arc<Py<PyAny>>>,
}

#[pymethods]
impl Unstored {
    #[new]
    fn new(source: Py<PyAny>, progress: Option<Py<PyAny>>) -> Self {
        Self { source, progress: progress.map(Arc::new) }
    }
}

/// Python functions that check what they return.
#[pyclass(frozen, module = "poafd._core")]
pub(super) struct Functions {
    shape: (usize, usize),
    is_complex: bool,
    epsilon: f64,
    columns: Arc<Py<PyAny>>,
    product: Option<Arc<Py<PyAny>>>,
    /// Without weights.
    squared_norms: Option<Vec<f64>>,
}

#[pymethods]
impl Functions {
    #[new]
    fn new(
        shape: (usize, usize),
        is_complex: bool,
        epsilon: f64,
        columns: Py<PyAny>,
        product: Option<Py<PyAny>>,
        squared_norms: Option<&Object<'_>>,
    ) -> PyResult<Self> {
        let squared_norms = squared_norms.map(|given| received::<f64>(given, shape.1, 1));
        let squared_norms = squared_norms.transpose()?.map(|given| given.into_vec());
        let (columns, product) = (Arc::new(columns), product.map(Arc::new));
        Ok(Self { shape, is_complex, epsilon, columns, product, squared_norms })
    }
}

struct Asked<'a>(&'a Functions, &'a Caller);

impl Asked<'_> {
    /// Has `function` fill `out`, which has so many `rows`.
    fn fill<T: Number>(
        &self,
        function: &Arc<Py<PyAny>>,
        argument: Vec<impl numpy::Element + 'static>,
        rows: usize,
        out: &mut [T],
    ) -> Result<()> {
        let (function, cols) = (Arc::clone(function), out.len() / rows.max(1));
        let found = self.1.ask(move |py| {
            let found = pool::call(function.bind(py), (PyArray1::from_vec(py, argument),))?;
            received::<T>(&found, rows, cols)
        })?;
        out.copy_from_slice(found.data());
        Ok(())
    }
}

impl<T: Number> Supplier<T> for Asked<'_> {
    fn shape(&self) -> (usize, usize) {
        self.0.shape
    }

    fn columns(&self, indices: &[usize], out: &mut [T]) -> Result<()> {
        let indices = collect(indices.iter().map(|&j| j as isize))?;
        self.fill(&self.0.columns, indices, self.0.shape.0, out)
    }

    fn epsilon(&self) -> f64 {
        self.0.epsilon
    }

    fn has_product(&self) -> bool {
        self.0.product.is_some()
    }

    fn product(&self, _: &Task<'_>, v: &[T], out: &mut [T]) -> Result<f64> {
        let function = self.0.product.as_ref().ok_or(Error::Cancelled)?;
        self.fill(function, collect(v.iter().copied())?, out.len(), out)?;
        Ok(16.0 * self.0.epsilon)
    }

    fn squared_norms(&self, _: &Task<'_>, weights: &[f64]) -> Result<Option<Vec<f64>>> {
        let given = self.0.squared_norms.as_ref().filter(|_| weights.iter().all(|&w| w == 1.0));
        given.map(|given| collect(given.iter().copied())).transpose()
    }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Polynomial(Dense<'a>, Terms),
    Functions(&'a Functions),
    Remote(&'a Remote),
}

/// An [`Unstored`], for as long as a call lasts.
#[derive(Clone, Copy)]
pub(super) struct Borrowed<'a> {
    source: Source<'a>,
    progress: Option<&'a Arc<Py<PyAny>>>,
}

impl Unstored {
    /// Its source is `Functions`, a `Remote`, or a tuple of `Z` and its terms.
    pub fn lend<R>(
        &self,
        py: Python<'_>,
        job: impl FnOnce(Borrowed<'_>) -> PyResult<R>,
    ) -> PyResult<R> {
        let (given, z) = (self.source.bind(py), &mut None);
        let source = if let Ok(functions) = given.cast_exact::<Functions>() {
            Source::Functions(functions.get())
        } else if let Ok(remote) = given.cast_exact::<Remote>() {
            Source::Remote(remote.get())
        } else {
            let (array, terms): (Object<'_>, TermsOf) = given.extract()?;
            Source::Polynomial(Dense::new(z.insert(array))?, terms.get()?)
        };
        job(Borrowed { source, progress: self.progress.as_ref() })
    }
}

impl Borrowed<'_> {
    pub fn is_complex(self) -> bool {
        match self.source {
            Source::Polynomial(z, _) => z.is_complex(),
            Source::Functions(functions) => functions.is_complex,
            Source::Remote(remote) => remote.is_complex,
        }
    }

    pub fn with_view<T: Number, R>(
        self,
        cx: Context<'_>,
        caller: &Caller,
        job: impl FnOnce(View<'_, T>) -> Result<R>,
    ) -> Result<R> {
        let (polynomial, asked, connected);
        let matrix = match self.source {
            Source::Polynomial(z, terms) => {
                polynomial = Polynomial::<T>::of_view(cx, z.view(), terms)?;
                LazyMatrix::new(&polynomial)
            }
            Source::Functions(functions) => {
                asked = Asked(functions, caller);
                LazyMatrix::new(&asked)
            }
            Source::Remote(remote) => {
                connected = remote.through(caller);
                LazyMatrix::on_workers(&connected)
            }
        };
        // When the present pass began, or last reported.
        let since = Mutex::new(None);
        let report = |done: f64| {
            let Some(callback) = self.progress else { return };
            let mut since = since.lock().unwrap_or_else(PoisonError::into_inner);
            if done >= 1.0 {
                *since = None;
            } else if since.get_or_insert_with(Instant::now).elapsed() >= REPORT_INTERVAL {
                let callback = Arc::clone(callback);
                // An exception raises the flag that cancels the job.
                drop(caller.ask(move |py| pool::call(callback.bind(py), (done,)).map(drop)));
                *since = Some(Instant::now());
            }
        };
        job(matrix.progress(&report).view())
    }
}
