//! A matrix whose columns are held by other processes: the client's side, then the workers'.

use std::ops::Range;
use std::sync::Arc;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::arrays::{Dense, Number, matrix, vector};
use super::min_norm::present;
use super::pool::{self, Caller, work_of};
use crate::base::MinNormOptions;
use crate::base::{Context, Result, Scalar, expect_length};
use crate::input::{Scaled, Supplier, Units, View, Workers, correlate};
use crate::kernels::{Mat, collect, copied};
use crate::pursuit::lazy::remaining;
use crate::regress::fits::{Fit, Fits};
use crate::stream::Accumulator;
use crate::stream::by_columns::{self, Panels};
use crate::stream::file::Saved;

type Object<'py> = Bound<'py, PyAny>;

#[pyclass(frozen, module = "poafd._core")]
pub(super) struct Remote {
    supplier: Arc<Py<PyAny>>,
    shape: (usize, usize),
    pub is_complex: bool,
    epsilon: f64,
}

#[pymethods]
impl Remote {
    #[new]
    fn new(supplier: Py<PyAny>, shape: (usize, usize), is_complex: bool, epsilon: f64) -> Self {
        Self { supplier: Arc::new(supplier), shape, is_complex, epsilon }
    }
}

impl Remote {
    pub fn through<'a>(&'a self, caller: &'a Caller) -> Connected<'a> {
        Connected { remote: self, caller }
    }
}

pub(super) struct Connected<'a> {
    remote: &'a Remote,
    caller: &'a Caller,
}

impl Connected<'_> {
    fn ask<R: Send + 'static>(
        &self,
        call: impl FnOnce(&Object<'_>) -> PyResult<R> + Send + 'static,
    ) -> Result<R> {
        let supplier = Arc::clone(&self.remote.supplier);
        self.caller.ask(move |py| call(supplier.bind(py)))
    }
}

pub(super) fn received<T: Scalar>(
    array: &Object<'_>,
    rows: usize,
    cols: usize,
) -> PyResult<Mat<T>> {
    let mat = Dense::new(array)?.to_mat()?;
    expect_length("the number of rows that a worker sent", rows, mat.rows())?;
    expect_length("the number of columns that a worker sent", cols, mat.cols())?;
    Ok(mat)
}

fn units_of<T: Scalar>(shift: &Object<'_>, scale: &Object<'_>, n: usize) -> PyResult<Units<T>> {
    Ok(Units::of(received(shift, n, 1)?.into_vec(), received(scale, n, 1)?.into_vec()))
}

impl<T: Number> Supplier<T> for Connected<'_> {
    fn shape(&self) -> (usize, usize) {
        self.remote.shape
    }

    fn columns(&self, indices: &[usize], out: &mut [T]) -> Result<()> {
        self.entries(0..self.remote.shape.0, indices, out).map(drop)
    }

    fn entries(&self, rows: Range<usize>, indices: &[usize], out: &mut [T]) -> Result<bool> {
        let (width, cols) = (indices.len(), copied(indices)?);
        let block = self.ask(move |supplier| {
            let block = pool::call(&supplier.getattr("read")?, (rows.start, rows.end, cols))?;
            received(&block, rows.len(), width)
        })?;
        out.copy_from_slice(block.data());
        Ok(true)
    }

    fn epsilon(&self) -> f64 {
        self.remote.epsilon
    }
}

impl<T: Number> Workers<T> for Connected<'_> {
    fn survey(&self, root_weights: &[f64], centre: bool) -> Result<(Units<T>, Vec<f64>)> {
        let (roots, n) = (collect(root_weights.iter().copied())?, self.remote.shape.1);
        self.ask(move |supplier| {
            let found = pool::call(
                &supplier.getattr("survey")?,
                (PyArray1::from_vec(supplier.py(), roots), centre),
            )?;
            let (shift, scale, squared_norms): (Object<'_>, Object<'_>, Object<'_>) =
                found.extract()?;
            Ok((units_of(&shift, &scale, n)?, received(&squared_norms, n, 1)?.into_vec()))
        })
    }

    fn correlate(&self, v: Mat<T>) -> Result<Mat<T>> {
        let (n, k) = (self.remote.shape.1, v.cols());
        self.ask(move |supplier| {
            received(
                &pool::call(&supplier.getattr("correlate")?, (matrix(supplier.py(), v),))?,
                n,
                k,
            )
        })
    }

    fn remaining(&self, basis: &Mat<T>, cols: &[usize]) -> Result<Vec<f64>> {
        let (basis, count, cols) = (Mat::copy_of(basis.view())?, cols.len(), copied(cols)?);
        self.ask(move |supplier| {
            let squared_norms =
                pool::call(&supplier.getattr("remaining")?, (matrix(supplier.py(), basis), cols))?;
            Ok(received(&squared_norms, count, 1)?.into_vec())
        })
    }
}

impl<T: Number> Panels<T> for Connected<'_> {
    fn factor(&self, unit_columns: bool) -> Result<Accumulator<T>> {
        self.ask(move |panels| {
            let saved = pool::call(&panels.getattr("factor")?, (unit_columns,))?;
            Ok(Saved::parse(saved.extract()?)?.open()?)
        })
    }

    fn expand(&self, coef: Mat<T>, z: Mat<T>, unit: f64) -> Result<[Mat<T>; 3]> {
        let ((m, n), p) = (self.remote.shape, z.cols());
        self.ask(move |panels| {
            let (coef, z) = (matrix(panels.py(), coef), matrix(panels.py(), z));
            let found = pool::call(&panels.getattr("expand")?, (coef, z, unit))?;
            let part = |k: usize, rows: usize| received(&found.get_item(k)?, rows, p);
            Ok([part(0, n)?, part(1, m)?, part(2, m)?])
        })
    }
}

#[pyfunction]
pub(super) fn min_norm_by_columns<'py>(
    x: &Remote,
    y: &Object<'py>,
    rcond: Option<f64>,
    n_threads: Option<usize>,
) -> PyResult<Bound<'py, pyo3::types::PyDict>> {
    let (py, y) = (y.py(), Dense::new(y)?);
    in_arithmetic!(x.is_complex || y.is_complex(), T => {
        let targets = y.to_mat::<T>()?;
        let answer = pool::run(py, usize::MAX, n_threads, |cx, caller| by_columns::solve(cx, &x.through(caller), &targets, rcond))?;
        present(py, Fits::of(Fit { answer, rows: y.shape()[0], covariance: None }, &MinNormOptions::new())?)
    })
}

/// A worker's columns, with the weights of the rows.
fn weighted<'a, T: Scalar>(
    x: Dense<'a>,
    roots: &'a PyReadonlyArray1<'_, f64>,
) -> PyResult<View<'a, T>> {
    let roots = roots.as_slice()?;
    if !roots.is_empty() {
        expect_length("the length of weights", x.shape()[0], roots.len())?;
    }
    Ok(x.view().weighted(roots))
}

#[pyfunction]
pub(super) fn survey_columns<'py>(
    x: &Object<'py>,
    roots: PyReadonlyArray1<'py, f64>,
    centre: bool,
    is_complex: bool,
    n_threads: Option<usize>,
) -> PyResult<(Object<'py>, Object<'py>, Object<'py>)> {
    let (py, x) = (x.py(), Dense::new(x)?);
    in_arithmetic!(is_complex || x.is_complex(), T => {
        let mut x = Scaled::new("X", weighted::<T>(x, &roots)?);
        let (m, n) = (x.raw.rows, x.raw.cols);
        pool::run(py, work_of(m, n, 0), n_threads, |cx, _| {
            x.units = if centre { Units::centring(x.raw)? } else { Units::NONE };
            x.measure(cx)
        })?;
        let shift = collect((0..n).map(|j| x.units.shift(j)))?;
        let scale = collect((0..n).map(|j| x.units.scale.get(j).copied().unwrap_or(1.0)))?;
        Ok((vector(py, shift), vector(py, scale), vector(py, x.squared_norms)))
    })
}

/// A worker's columns: the entries, the roots of the weights, the shifts and the scales.
#[derive(FromPyObject)]
pub(super) struct Panel<'py>(Object<'py>, PyReadonlyArray1<'py, f64>, Object<'py>, Object<'py>);

impl Panel<'_> {
    /// Runs `job` on the columns in their units, and on some vectors of the client.
    fn run<T: Number, R: Send>(
        &self,
        v: Dense<'_>,
        n_threads: Option<usize>,
        job: impl FnOnce(Context<'_>, View<'_, T>, &Mat<T>) -> Result<R> + Send,
    ) -> PyResult<R> {
        let Self(x, roots, shift, scale) = self;
        let (py, x, v) = (x.py(), weighted::<T>(Dense::new(x)?, roots)?, v.to_mat::<T>()?);
        expect_length("the length of the vectors", x.rows, v.rows())?;
        let (units, work) = (units_of(shift, scale, x.cols)?, work_of(x.rows, x.cols, v.cols()));
        pool::run(py, work, n_threads, |cx, _| job(cx, x.in_units(&units), &v))
    }
}

#[pyfunction]
pub(super) fn correlate_columns<'py>(
    panel: Panel<'py>,
    v: &Object<'py>,
    n_threads: Option<usize>,
) -> PyResult<Object<'py>> {
    let (py, x, v) = (panel.0.py(), Dense::new(&panel.0)?, Dense::new(v)?);
    in_arithmetic!(x.is_complex() || v.is_complex(), T => {
        let products = panel.run::<T, _>(v, n_threads, |cx, x, v| correlate(cx, x, View::of(v.view())))?;
        Ok(matrix(py, products))
    })
}

#[pyfunction]
pub(super) fn remaining_columns<'py>(
    panel: Panel<'py>,
    basis: &Object<'py>,
    columns: Vec<usize>,
    n_threads: Option<usize>,
) -> PyResult<Object<'py>> {
    let (py, x, basis) = (panel.0.py(), Dense::new(&panel.0)?, Dense::new(basis)?);
    if columns.iter().any(|&j| j >= x.shape()[1]) {
        return Err(PyValueError::new_err("a column lies outside the block"));
    }
    in_arithmetic!(x.is_complex() || basis.is_complex(), T => {
        let squared_norms = panel.run::<T, _>(basis, n_threads, |cx, x, basis| remaining(cx, x, basis, &columns))?;
        Ok(vector(py, squared_norms))
    })
}
