//! Selection: the options in, and the record of the solutions out.

use std::sync::Arc;

use ndarray::{Array2, ArrayView1};
use numpy::{PyArray, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Local, Number, Stack, matrix, vector};
use super::pool::{self, Caller, work_of};
use super::remote::Remote;
use crate::base::{Context, Criterion, Options, Result, Rule, Step, expect_length};
use crate::factor::coefficients_from;
use crate::input::Problem;
use crate::select::results::Solutions;
use crate::select::validation::Stages;
use crate::select::{Targets, run};

/// The dictionary that `poafd._input.options.checked` makes.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(super) struct Request<'py> {
    max_terms: Option<usize>,
    tol: Option<f64>,
    rtol: Option<f64>,
    max_norm: Option<f64>,
    rule: String,
    rcond: Option<f64>,
    refine: Option<bool>,
    n_threads: Option<usize>,
    intercept: bool,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    include: Vec<usize>,
    exclude: Vec<usize>,
    groups: Option<Vec<usize>>,
    criterion: Option<String>,
    audit: bool,
    rescaled: bool,
    progress: Option<Bound<'py, PyAny>>,
}

pub(super) fn weights_of<'a>(
    weights: &'a Option<PyReadonlyArray1<'_, f64>>,
) -> PyResult<Option<ArrayView1<'a, f64>>> {
    Ok(weights.as_ref().map(|weights| weights.as_slice()).transpose()?.map(ArrayView1::from))
}

impl Request<'_> {
    fn options(&self) -> PyResult<Options<'_>> {
        let &Self { max_terms, tol, rtol, max_norm, rcond, refine, intercept, .. } = self;
        let rule = match &self.rule[..] {
            "poafd" => Rule::Poafd,
            "omp" => Rule::Omp,
            "mp" => Rule::Mp,
            _ => return Err(PyValueError::new_err("unknown rule")),
        };
        let criterion = match self.criterion.as_deref() {
            None => None,
            Some("aic") => Some(Criterion::Aic),
            Some("bic") => Some(Criterion::Bic),
            Some("ebic") => Some(Criterion::Ebic),
            Some(_) => return Err(PyValueError::new_err("unknown criterion")),
        };
        let (include, exclude, groups, weights) = (
            &self.include[..],
            &self.exclude[..],
            self.groups.as_deref(),
            weights_of(&self.weights)?,
        );
        Ok(Options {
            max_terms,
            tol,
            rtol,
            max_norm,
            rule,
            rcond,
            refine,
            intercept,
            weights,
            include,
            exclude,
            groups,
            criterion,
            unaudited: !self.audit,
            rescaled: self.rescaled,
            ..Options::new()
        })
    }

    /// Runs `pursue`, which takes about `work` multiply-adds, with these options.
    pub fn run<'py, T: Number>(
        &self,
        py: Python<'py>,
        work: usize,
        joint: bool,
        pursue: impl FnOnce(Context<'_>, &Caller, &Options<'_>, Targets) -> Result<Solutions<T>> + Send,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (options, targets) =
            (self.options()?, if joint { Targets::Joint } else { Targets::Each });
        let callback = self.progress.clone().map(|callback| Arc::new(callback.unbind()));
        let work = match (&callback, options.rule) {
            (Some(_), _) => usize::MAX,
            (None, Rule::Mp) => work.saturating_mul(options.max_terms.unwrap_or(usize::MAX).max(1)),
            (None, _) => work,
        };
        let found = pool::run(py, work, self.n_threads, |cx, caller| {
            let Some(callback) = &callback else { return pursue(cx, caller, &options, targets) };
            let report = |step: Step<'_>| {
                let (callback, step) = (
                    Arc::clone(callback),
                    (step.target, step.columns.to_vec(), step.terms, step.residual_norm),
                );
                // An exception raises the flag that cancels the job.
                drop(caller.ask(move |py| pool::call(callback.bind(py), step).map(drop)));
            };
            pursue(cx, caller, &options.progress(&report), targets)
        })?;
        record(py, found)
    }
}

fn record<T: Number>(py: Python<'_>, found: Solutions<T>) -> PyResult<Bound<'_, PyDict>> {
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
    record.set_item("starts", indices(found.starts))?;
    record.set_item("factor_starts", indices(found.factor_starts))?;
    record.set_item(
        "stop_reasons",
        vector(py, found.endings.iter().map(|ending| ending.reason as u8).collect()),
    )?;
    let missed = found.endings.iter().enumerate().filter_map(|(t, end)| Some((t, end.attainable?)));
    record.set_item("attainable", missed.collect::<Vec<_>>())?;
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

#[pyfunction]
pub(super) fn select<'py>(
    x: &Bound<'py, PyAny>,
    y: &Bound<'py, PyAny>,
    joint: bool,
    options: Request<'py>,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, y) = (x.py(), Stack::single(y)?);
    if let Ok(remote) = x.cast_exact::<Remote>() {
        let remote = remote.get();
        return in_arithmetic!(remote.is_complex || y.is_complex(), T => {
            options.run::<T>(py, usize::MAX, joint, |cx, caller, options, targets| {
                let supplier = remote.through(caller);
                run(cx, &Problem::new(supplier.view(), y.matrix(0), options)?, options, targets)
            })
        });
    }
    let x = Local::new(x)?;
    in_arithmetic!(x.is_complex() || y.is_complex(), T => {
        let x = x.prepared::<T>(true, options.n_threads)?;
        let (x, y) = (x.view(), y.matrix(0));
        let work = work_of(x.rows, x.cols, y.cols.saturating_mul(1 + x.rows.min(x.cols) / 8));
        options.run(py, work, joint, |cx, _, options, targets| run(cx, &Problem::new(x, y, options)?, options, targets))
    })
}

/// The coefficients that go with some projections and their packed triangle, flat.
#[pyfunction]
pub(super) fn coefficients<'py>(
    factor: &Bound<'py, PyAny>,
    projections: &Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyAny>> {
    let (py, factor, projections) =
        (factor.py(), Stack::single(factor)?, Stack::single(projections)?);
    let [_, terms, targets] = projections.shape;
    expect_length("the length of the triangle", terms * (terms + 1) / 2, factor.shape[1])?;
    in_arithmetic!(projections.is_complex(), T => {
        let by_target = projections.to_mat::<T>()?;
        let mut values: Vec<T> = (0..terms * targets).map(|k| by_target[(k / targets, k % targets)]).collect();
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
    y: Vec<f64>,
    roots: Vec<f64>,
    stages: [Option<PyReadonlyArray1<'py, f64>>; 3],
) -> PyResult<Vec<f64>> {
    let [triangle, amounts, intercepts] =
        stages.each_ref().map(|part| part.as_ref().and_then(|part| part.as_slice().ok()));
    let stages =
        Stages { triangle, amounts: amounts.unwrap_or(&[]), intercepts: intercepts.unwrap_or(&[]) };
    let (py, x) = (x.py(), Local::new(x)?);
    let x = x.prepared::<f64>(true, None)?;
    let x = x.view();
    pool::run(py, work_of(x.rows, x.cols, x.cols), None, |cx, _| stages.errors(cx, x, &y, &roots))
}
