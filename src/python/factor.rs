//! A kept factor. The package holds the matrix, and passes it to each call.

use std::any::Any;

use num_complex::Complex64;
use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Dense, Local, matrix, vector};
use super::min_norm::present;
use super::options::{OfMinNorm, Shared};
use super::pool::{self, weighed_by, work_of};
use crate::base::{Context, Result, Scalar};
use crate::input::View;
use crate::regress::kept::Kept;

type Object<'py> = Bound<'py, PyAny>;
type Record<'py> = Bound<'py, PyDict>;

/// Holds a `Kept` of real or of complex numbers.
#[pyclass(frozen, module = "poafd._core")]
pub(super) struct Factor {
    kept: Box<dyn Any + Send + Sync>,
    n_threads: Option<usize>,
    #[pyo3(get)]
    rank: usize,
    #[pyo3(get)]
    condition: f64,
    #[pyo3(get)]
    route: &'static str,
    #[pyo3(get)]
    warning: Option<String>,
}

impl Factor {
    fn is_complex(&self) -> bool {
        self.kept.is::<Kept<Complex64>>()
    }

    /// Runs `work`, which costs about as much as so many `targets` would, on the matrix `x`.
    fn run<T: Scalar, R: Send>(
        &self,
        x: &Object<'_>,
        targets: impl FnOnce(usize) -> usize,
        work: impl FnOnce(Context<'_>, &Kept<T>, View<'_, T>) -> Result<R> + Send,
    ) -> PyResult<R> {
        let (py, local) = (x.py(), Local::new(x)?);
        let kept = self.kept.downcast_ref().filter(|_| T::PARTS == 2 || !local.is_complex());
        let kept = kept.ok_or_else(|| PyTypeError::new_err("the factor is of real numbers"))?;
        let prepared = local.prepared::<T>(true, self.n_threads)?;
        let x = prepared.view();
        let cost = work_of(x.rows, x.cols, targets(x.cols));
        pool::run(py, cost, self.n_threads, |cx, _| work(cx, kept, x))
    }
}

#[pymethods]
impl Factor {
    /// A real `x` is factored in complex numbers if its targets will be.
    #[new]
    fn new(x: &Object<'_>, options: &Record<'_>, is_complex: bool) -> PyResult<Self> {
        let (shared, own) = (options.extract::<Shared<'_>>()?, options.extract::<OfMinNorm>()?);
        let (options, n_threads, local) = (own.options(&shared)?, shared.n_threads, Local::new(x)?);
        in_arithmetic!(is_complex || local.is_complex(), T => {
            let prepared = local.prepared::<T>(true, n_threads)?;
            let view = prepared.view();
            let cost = weighed_by(options.model, work_of(view.rows, view.cols, 1));
            let kept = pool::run(x.py(), cost, n_threads, |cx, _| Kept::new(cx, view, &options))?;
            let Kept { rank, condition, route, caveat, .. } = kept;
            let warning = caveat.map(|caveat| caveat.to_string());
            Ok(Self { kept: Box::new(kept), n_threads, rank, condition, route: route.name(), warning })
        })
    }

    fn solve<'py>(
        &self,
        x: &Object<'py>,
        y: &Object<'py>,
        covariance: bool,
    ) -> PyResult<Record<'py>> {
        let y = Dense::new(y)?;
        in_arithmetic!(self.is_complex() || y.is_complex(), T => {
            let y = y.view::<T>();
            let targets = |n| if covariance { n + y.cols } else { y.cols };
            present(x.py(), self.run(x, targets, |cx, kept, x| kept.solve(cx, [x, y], 0.0, covariance))?)
        })
    }

    fn leverage<'py>(&self, x: &Object<'py>) -> PyResult<Object<'py>> {
        in_arithmetic!(self.is_complex(), T => {
            Ok(vector(x.py(), self.run::<T, _>(x, |n| n, |cx, kept, x| kept.leverage(cx, x))?))
        })
    }

    fn null_space<'py>(&self, x: &Object<'py>) -> PyResult<Object<'py>> {
        in_arithmetic!(self.is_complex(), T => {
            let cost = |n: usize| n.saturating_mul(n);
            Ok(matrix(x.py(), self.run::<T, _>(x, cost, |cx, kept, x| kept.null_space(cx, x))?))
        })
    }

    /// The arrays of the path, with the place of the best penalty, and the record of its fit.
    fn ridge_path<'py>(
        &self,
        x: &Object<'py>,
        y: &Object<'py>,
        ridges: Option<PyReadonlyArray1<'py, f64>>,
    ) -> PyResult<(Record<'py>, Record<'py>)> {
        let (py, y) = (x.py(), Dense::new(y)?);
        let ridges = ridges.as_ref().map(|ridges| ridges.as_slice()).transpose()?;
        in_arithmetic!(self.is_complex() || y.is_complex(), T => {
            let (y, targets) = (y.view::<T>(), |n| 4 * n + ridges.map_or(50, <[f64]>::len));
            let (path, fit) = self.run(x, targets, |cx, kept, x| kept.ridge_path(cx, [x, y], ridges))?;
            let record = PyDict::new(py);
            record.set_item("ridges", vector(py, path.ridges))?;
            record.set_item("coef", matrix(py, path.coef))?;
            record.set_item("intercept", vector(py, path.intercepts))?;
            record.set_item("loo_errors", vector(py, path.loo_errors))?;
            record.set_item("best", path.best)?;
            Ok((record, present(py, fit)?))
        })
    }
}
