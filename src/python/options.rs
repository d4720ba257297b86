//! The dictionaries of options that `poafd._input.options` makes.

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::arrays::weights_of;
use crate::base::{Criterion, Method, MinNormOptions, Missing, Model, Options, Rule};
use crate::kernels::push;

pub(super) const CRITERIA: [(&str, Criterion); 4] = [
    ("aic", Criterion::Aic),
    ("bic", Criterion::Bic),
    ("ebic", Criterion::Ebic),
    ("ric", Criterion::Ric),
];

pub(super) fn named<V: Copy>(name: &str, choices: &[(&str, V)]) -> PyResult<V> {
    let found = choices.iter().find(|choice| choice.0 == name);
    found
        .map(|choice| choice.1)
        .ok_or_else(|| PyValueError::new_err(format!("unknown choice {name}")))
}

pub(super) fn method_of(method: &str) -> PyResult<Method> {
    named(
        method,
        &[("auto", Method::Auto), ("two-step", Method::TwoStep), ("one-step", Method::OneStep)],
    )
}

pub(super) fn missing_of(missing: &str) -> PyResult<Missing> {
    named(missing, &[("raise", Missing::Raise), ("drop", Missing::Drop)])
}

/// As many numbers as `X` may have columns. PyO3's own `Vec` would abort if they did not fit.
#[derive(FromPyObject)]
struct Indices(#[pyo3(from_py_with = indices)] Vec<usize>);

fn indices(given: &Bound<'_, PyAny>) -> PyResult<Vec<usize>> {
    let mut all = Vec::new();
    for index in given.try_iter()? {
        push(&mut all, index?.extract()?)?;
    }
    Ok(all)
}

/// What the options of all functions have.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(super) struct Shared<'py> {
    rcond: Option<f64>,
    refine: Option<bool>,
    pub n_threads: Option<usize>,
    intercept: bool,
    weights: Option<PyReadonlyArray1<'py, f64>>,
    ridge: f64,
    missing: String,
}

impl Shared<'_> {
    pub fn model(&self) -> PyResult<Model<'_>> {
        let &Self { intercept, ridge, .. } = self;
        Ok(Model {
            intercept,
            weights: weights_of(&self.weights)?,
            ridge,
            missing: missing_of(&self.missing)?,
        })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(super) struct OfMinNorm {
    method: String,
    covariance: bool,
}

impl OfMinNorm {
    pub fn options<'a>(&self, shared: &'a Shared<'_>) -> PyResult<MinNormOptions<'a>> {
        let (&Shared { rcond, refine, .. }, covariance) = (shared, self.covariance);
        let (method, model) = (method_of(&self.method)?, shared.model()?);
        Ok(MinNormOptions { method, rcond, refine, model, covariance, ..MinNormOptions::new() })
    }
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(super) struct OfSelection<'py> {
    max_terms: Option<usize>,
    tol: Option<f64>,
    rtol: Option<f64>,
    max_norm: Option<f64>,
    rule: String,
    include: Vec<usize>,
    exclude: Indices,
    groups: Option<Indices>,
    criterion: Option<String>,
    min_share: Option<f64>,
    audit: bool,
    rescaled: bool,
    pub absorb: Vec<PyReadonlyArray1<'py, u32>>,
    pub progress: Option<Bound<'py, PyAny>>,
}

impl OfSelection<'_> {
    pub fn options<'a>(&'a self, shared: &'a Shared<'_>) -> PyResult<Options<'a>> {
        let &Self { max_terms, tol, rtol, max_norm, min_share, rescaled, .. } = self;
        Ok(Options {
            max_terms,
            tol,
            rtol,
            max_norm,
            rule: named(
                &self.rule,
                &[("poafd", Rule::Poafd), ("omp", Rule::Omp), ("mp", Rule::Mp)],
            )?,
            rcond: shared.rcond,
            refine: shared.refine,
            model: shared.model()?,
            include: &self.include,
            exclude: &self.exclude.0,
            groups: self.groups.as_ref().map(|labels| &labels.0[..]),
            criterion: self.criterion.as_ref().map(|name| named(name, &CRITERIA)).transpose()?,
            min_share,
            unaudited: !self.audit,
            rescaled,
            ..Options::new()
        })
    }
}
