//! A matrix that is known by Python functions. They run on the calling thread, which keeps the GIL.

use std::cell::Cell;

use numpy::PyArray1;
use pyo3::prelude::*;

use super::arrays::{Dense, Number, matrix, vector};
use super::options::method_of;
use super::pool;
use crate::base::{Error, Result};
use crate::solver::operator::{ByProducts, Form, Products};

type Object<'py> = Bound<'py, PyAny>;

struct Functions<'py> {
    /// They check what they return.
    matvec: Object<'py>,
    rmatvec: Object<'py>,
    solver: Option<Object<'py>>,
    raised: Cell<Option<PyErr>>,
}

impl<'py> Functions<'py> {
    fn received<T: Number>(&self, result: PyResult<Object<'py>>) -> Result<Vec<T>> {
        let values = result.and_then(|result| Ok(Dense::new(&result)?.to_mat()?.into_vec()));
        values.map_err(|error| {
            self.raised.set(Some(error));
            Error::Cancelled
        })
    }
}

impl<T: Number> Products<T> for Functions<'_> {
    fn times(&self, v: &[T]) -> Result<Vec<T>> {
        self.received(pool::call(&self.matvec, (PyArray1::from_slice(self.matvec.py(), v),)))
    }

    fn adjoint_times(&self, u: &[T]) -> Result<Vec<T>> {
        self.received(pool::call(&self.rmatvec, (PyArray1::from_slice(self.matvec.py(), u),)))
    }

    fn solve(&self, form: Form, b: &[T]) -> Option<Result<Vec<T>>> {
        let solver = self.solver.as_ref()?;
        Some(self.received(pool::call(solver, (form as u8, PyArray1::from_slice(solver.py(), b)))))
    }
}

#[pyfunction]
pub(super) fn min_norm_by_products<'py>(
    functions: (Object<'py>, Object<'py>, Option<Object<'py>>),
    columns: usize,
    y: &Object<'py>,
    method: &str,
    epsilon: f64,
) -> PyResult<(Object<'py>, Object<'py>, Option<f64>)> {
    let (matvec, rmatvec, solver) = functions;
    let (x, method) =
        (Functions { matvec, rmatvec, solver, raised: Cell::new(None) }, method_of(method)?);
    let (py, y) = (y.py(), Dense::new(y)?);
    in_arithmetic!(y.is_complex(), T => {
        let y = y.to_mat::<T>()?;
        let found = ByProducts::new(&x, [y.rows(), columns], method, epsilon).and_then(|route| route.solve(&y));
        let (coef, residual_norms, misfit) = found.map_err(|error| x.raised.take().unwrap_or(error.into()))?;
        Ok((matrix(py, coef), vector(py, residual_norms), misfit))
    })
}
