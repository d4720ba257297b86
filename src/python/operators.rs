//! A matrix that is known by Python functions. They run on the calling thread, which keeps the GIL.

use numpy::PyArray1;
use pyo3::prelude::*;

use super::arrays::{Dense, Number, matrix, vector};
use super::options::method_of;
use super::pool;
use crate::base::{Context, Error, Result, expect_length};
use crate::input::LinearOperator;
use crate::kernels::as_column_mut;
use crate::solver::operator::{self, Form};

type Object<'py> = Bound<'py, PyAny>;

struct Functions<'py> {
    /// They check what they return.
    matvec: Object<'py>,
    rmatvec: Object<'py>,
    shape: (usize, usize),
    epsilon: f64,
}

/// Carries an exception through the crate. It is raised again as it was.
fn raised(error: PyErr) -> Error {
    Error::Supplier(Box::new(error))
}

fn apply<T: Number>(function: &Object<'_>, v: &[T], out: &mut [T]) -> Result<()> {
    let result = pool::call(function, (PyArray1::from_slice(function.py(), v),)).map_err(raised)?;
    let product = Dense::new(&result).map_err(raised)?.view::<T>();
    expect_length("the length of a product", out.len(), product.rows)?;
    expect_length("the number of columns of a product", 1, product.cols)?;
    product.read(0, as_column_mut(out))
}

impl<T: Number> LinearOperator<T> for Functions<'_> {
    fn shape(&self) -> (usize, usize) {
        self.shape
    }

    fn matvec(&self, v: &[T], out: &mut [T]) -> Result<()> {
        apply(&self.matvec, v, out)
    }

    fn rmatvec(&self, u: &[T], out: &mut [T]) -> Result<()> {
        apply(&self.rmatvec, u, out)
    }

    fn epsilon(&self) -> f64 {
        self.epsilon
    }
}

fn call_solver<T: Number>(solver: &Object<'_>, form: Form, b: &[T]) -> PyResult<Vec<T>> {
    let found = pool::call(solver, (form as u8, PyArray1::from_slice(solver.py(), b)))?;
    Ok(Dense::new(&found)?.to_mat()?.into_vec())
}

#[pyfunction]
pub(super) fn min_norm_by_products<'py>(
    functions: (Object<'py>, Object<'py>, Option<Object<'py>>),
    columns: usize,
    y: &Object<'py>,
    method: &str,
    epsilon: f64,
) -> PyResult<(Object<'py>, Object<'py>, Option<f64>)> {
    let ((matvec, rmatvec, solver), method) = (functions, method_of(method)?);
    let (py, y) = (y.py(), Dense::new(y)?);
    let x = Functions { matvec, rmatvec, shape: (y.shape()[0], columns), epsilon };
    in_arithmetic!(y.is_complex(), T => {
        let solver = solver.map(|solver| move |form, b: &[T]| call_solver(&solver, form, b).map_err(raised));
        let solver = solver.as_ref().map(|solver| solver as _);
        let (coef, residual_norms, misfit) =
            operator::solve(Context::SEQUENTIAL, &x, &y.to_mat::<T>()?, method, solver)?;
        Ok((matrix(py, coef), vector(py, residual_norms), misfit))
    })
}
