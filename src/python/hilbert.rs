//! Integral equations, once the package has sampled them.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Dense, vector};
use super::pool::{self, work_of};
use crate::base::{Context, expect_length};
use crate::hilbert::{Formulation, Limits, solve};
use crate::input::with_matrix;

#[pyfunction]
pub(super) fn integral_equation<'py>(
    b: &Bound<'py, PyAny>,
    y: &Bound<'py, PyAny>,
    method: &str,
    cutoff: f64,
    tol: Option<f64>,
    max_terms: Option<usize>,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, b, y, limits) =
        (b.py(), Dense::new(b)?, Dense::new(y)?, Limits { cutoff, tol, max_terms });
    let route = match method {
        "two-step" => Formulation::TwoStep,
        "one-step" => Formulation::OneStep,
        "kernel" => Formulation::Kernel,
        _ => return Err(PyValueError::new_err("there is no such method")),
    };
    expect_length("the length of y", b.shape()[0], y.shape()[0])?;
    in_arithmetic!(b.is_complex() || y.is_complex(), T => {
        let (b, y, record) = (b.view::<T>(), y.to_mat()?, PyDict::new(py));
        let run = |cx: Context<'_>, _: &_| with_matrix(cx, b, |b| solve(cx, b, &y, route, limits));
        let found = pool::run(py, work_of(b.rows, b.cols, 8 * b.rows.min(b.cols)), None, run)?;
        record.set_item("coordinates", vector(py, found.coordinates.into_vec()))?;
        record.set_item("dual", vector(py, found.dual.into_vec()))?;
        record.set_item("n_terms", found.terms)?;
        record.set_item("stop_reason", found.reason as u8)?;
        record.set_item("residual_norm", found.residual_norm)?;
        record.set_item("blows_up", found.blows_up).map(|()| record)
    })
}
