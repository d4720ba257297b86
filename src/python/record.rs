//! The record of a selection as Python keeps it, and what can be computed from that later.

use ndarray::Array2;
use numpy::{PyArray, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Dense, Local, Number, matrix, vector, weights_of};
use super::pool::{self, work_of};
use crate::base::expect_length;
use crate::kernels::{collect, collect_all};
use crate::linalg::coefficients_from;
use crate::select::results::Solutions;
use crate::select::validation::Stages;

pub(super) fn record<T: Number>(
    py: Python<'_>,
    found: Solutions<T>,
) -> PyResult<Bound<'_, PyDict>> {
    let (record, p, terms) = (PyDict::new(py), found.layout.targets, found.support.len());
    let fits = if found.layout.has_intercept { terms + found.len() } else { 0 };
    let indices = |indices: Vec<usize>| vector(py, bytemuck::cast_vec::<usize, isize>(indices));
    let table = |values: Vec<T>, rows: usize| {
        PyArray::from_owned_array(
            py,
            Array2::from_shape_vec((rows, p), values).expect("a row for each term"),
        )
    };
    record.set_item("columns", found.layout.columns)?;
    record.set_item("orthogonal", found.layout.orthogonal)?;
    record.set_item("observations", found.layout.observations)?;
    record.set_item("rows", found.layout.rows)?;
    let counts = found.own_layouts.iter().map(|own| (own.rows, own.observations));
    record.set_item("own_counts", collect(counts)?)?;
    record.set_item("starts", indices(found.starts))?;
    record.set_item("factor_starts", indices(found.factor_starts))?;
    record.set_item(
        "stop_reasons",
        vector(py, collect(found.endings.iter().map(|ending| ending.reason as u8))?),
    )?;
    let missed = found.endings.iter().enumerate().filter_map(|(t, end)| Some((t, end.attainable?)));
    record.set_item("attainable", collect_all(missed)?)?;
    record
        .set_item("caveat", found.endings.iter().find_map(|end| Some(end.caveat?.to_string())))?;
    record.set_item("support", indices(found.support))?;
    record.set_item("ends_step", vector(py, found.ends_step))?;
    record.set_item("values", table(found.values, terms))?;
    record.set_item("projections", table(found.projections, terms))?;
    record.set_item("intercepts", table(found.intercepts, fits))?;
    record.set_item("residual_norms", vector(py, found.residual_norms))?;
    record.set_item("coef_norms", vector(py, found.coef_norms))?;
    record.set_item("factors", vector(py, found.factors))?;
    Ok(record)
}

/// The coefficients that go with some projections and their packed triangle, flat.
#[pyfunction]
pub(super) fn coefficients<'py>(
    factor: &Bound<'py, PyAny>,
    projections: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, factor, projections) = (factor.py(), Dense::new(factor)?, Dense::new(projections)?);
    let [terms, targets] = projections.shape();
    expect_length("the length of the triangle", terms * (terms + 1) / 2, factor.shape()[0])?;
    in_arithmetic!(projections.is_complex(), T => {
        let by_target = projections.to_mat::<T>()?;
        let mut values = collect((0..terms * targets).map(|k| by_target[(k / targets, k % targets)]))?;
        coefficients_from(factor.to_mat::<T>()?.data(), &mut values, targets);
        Ok(vector(py, values))
    })
}

#[pyfunction]
pub(super) fn basis<'py>(
    x: &Bound<'py, PyAny>,
    support: Vec<usize>,
    intercept: bool,
    weights: Option<PyReadonlyArray1<'py, f64>>,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, x, weights) = (x.py(), Local::new(x)?, weights_of(&weights)?);
    in_arithmetic!(x.is_complex(), T => {
        let x = x.prepared::<T>(true, None)?;
        let x = x.view();
        if support.iter().any(|&j| j >= x.cols) {
            return Err(PyValueError::new_err("X lacks a column of the support"));
        }
        let work = work_of(x.rows, x.cols, support.len());
        Ok(matrix(py, pool::run(py, work, None, |cx, _| crate::select::results::basis(cx, x, &support, intercept, weights))?))
    })
}

/// For one real target. `stages` are its packed triangle or None, its amounts and its intercepts.
#[pyfunction]
pub(super) fn held_out_errors<'py>(
    x: &Bound<'py, PyAny>,
    y: PyReadonlyArray1<'py, f64>,
    roots: PyReadonlyArray1<'py, f64>,
    stages: [Option<PyReadonlyArray1<'py, f64>>; 3],
) -> PyResult<Vec<f64>> {
    let [triangle, amounts, intercepts] =
        stages.each_ref().map(|part| part.as_ref().and_then(|part| part.as_slice().ok()));
    let stages =
        Stages { triangle, amounts: amounts.unwrap_or(&[]), intercepts: intercepts.unwrap_or(&[]) };
    let [y, roots] = [y, roots].map(|values| collect(values.as_array().iter().copied()));
    let (py, x, y, roots) = (x.py(), Local::new(x)?, y?, roots?);
    let x = x.prepared::<f64>(true, None)?;
    let x = x.view();
    pool::run(py, work_of(x.rows, x.cols, x.cols), None, |cx, _| stages.errors(cx, x, &y, &roots))
}
