//! `min_norm`, and the drop-ins on stacks of matrices.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFloat};

use super::accumulator::{State, work_on};
use super::arrays::{Dense, Local, Number, matrix, members, vector};
use super::options::{OfMinNorm, Shared};
use super::pool::{self, weighed_by, work_of};
use crate::base::{Method, MinNormOptions, Missing, Scalar, expect_length};
use crate::batch::{self, Stack, Task};
use crate::input::View;
use crate::kernels::{Mat, collect};
use crate::regress::fits::{Fits, Remarks};
use crate::regress::student::p_value;

type Object<'py> = Bound<'py, PyAny>;
type Record<'py> = Bound<'py, PyDict>;

/// The longest shorter side of a sparse matrix that may get a dense factor: 128 MiB of real numbers.
pub(super) const LARGEST_FACTOR: usize = 4096;

fn warning(remarks: Remarks) -> Option<String> {
    let spoilt = remarks.inaccuracy.map(|error| {
        format!(
            "\"one-step\" squares the condition number, which has left a relative error of \
             {error:.1e}; use method=\"auto\" or \"two-step\""
        )
    });
    spoilt.or(remarks.caveat.map(|caveat| caveat.1.to_string()))
}

/// The arrays, flat, as in [`Fits`].
pub(super) fn present<T: Number>(py: Python<'_>, fits: Fits<T>) -> PyResult<Record<'_>> {
    let (record, counts) = (PyDict::new(py), bytemuck::cast_vec::<usize, isize>);
    record.set_item("coef", vector(py, fits.coef))?;
    record.set_item("intercept", vector(py, fits.intercepts))?;
    record.set_item("residual_norm", vector(py, fits.residual_norms))?;
    record.set_item("rank", (!fits.remarks.lacks_rank).then(|| vector(py, counts(fits.ranks))))?;
    record.set_item("rows", vector(py, counts(fits.rows)))?;
    record.set_item("route", vector(py, fits.routes))?;
    record.set_item("condition", vector(py, fits.conditions))?;
    record.set_item("errors", vector(py, fits.errors))?;
    record.set_item("figures", vector(py, fits.sigma_and_r2.into_flattened()))?;
    record.set_item("covariance", vector(py, fits.covariances))?;
    record.set_item("covariances", fits.shape.covariances)?;
    record.set_item("covariance_of", vector(py, counts(fits.covariance_of)))?;
    record.set_item("warning", warning(fits.remarks))?;
    record.set_item("member", fits.remarks.caveat.map(|caveat| caveat.0)).map(|()| record)
}

fn of_matrix<T: Scalar>(
    py: Python<'_>,
    [x, y]: [View<'_, T>; 2],
    options: MinNormOptions<'_>,
    n_threads: Option<usize>,
) -> PyResult<Fits<T>> {
    let is_large = !x.is_dense() && x.rows.min(x.cols) > LARGEST_FACTOR;
    // An intercept would turn the rounding of the coefficients into an error of its own.
    let is_single =
        x.is_dense() && x.epsilon.min(y.epsilon) > f64::EPSILON && !options.model.intercept;
    let options = MinNormOptions { stays_sparse: is_large, is_narrowed: is_single, ..options };
    let side = if options.method == Method::OneStep { x.cols.max(x.rows) } else { x.cols };
    // The covariance of a wide matrix is that of a square one, and costs about as much again.
    let rows = if options.covariance { x.rows.max(x.cols) + x.cols } else { x.rows };
    let work = weighed_by(options.model, work_of(rows, side, y.cols));
    pool::run(py, work, n_threads, |cx, _| batch::of_matrix(cx, [x, y], &options))
}

/// The coefficients, the intercepts, the residual norms, the rank, the route, the condition number and any warning.
type Plain<'py> = (Object<'py>, Option<Object<'py>>, Object<'py>, usize, u8, f64, Option<String>);

/// With no option but the `intercept`, in as few steps as can be.
#[pyfunction]
pub(super) fn plain_min_norm<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    intercept: bool,
) -> PyResult<Plain<'py>> {
    let (py, x, y) = (x.py(), Dense::new(x)?, Dense::new(y)?);
    expect_length("the number of axes of X", 2, x.axes)?;
    in_arithmetic!(x.is_complex() || y.is_complex(), T => {
        let options = MinNormOptions::new().intercept(intercept);
        let fits = of_matrix::<T>(py, [x.view(), y.view()], options, None)?;
        let (coef, norms) = match y.axes {
            1 => (vector(py, fits.coef), PyFloat::new(py, fits.residual_norms[0]).into_any()),
            _ => (matrix(py, Mat::from_vec(fits.coef, x.shape()[1], y.shape()[1])), vector(py, fits.residual_norms)),
        };
        let intercepts = intercept.then(|| vector(py, fits.intercepts));
        Ok((coef, intercepts, norms, fits.ranks[0], fits.routes[0], fits.conditions[0], warning(fits.remarks)))
    })
}

/// `x` may also be the state of an accumulator, which has its own `y`.
#[pyfunction]
pub(super) fn min_norm<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    options: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (py, shared, own) =
        (x.py(), options.extract::<Shared<'_>>()?, options.extract::<OfMinNorm>()?);
    let (options, n_threads) = (own.options(&shared)?, shared.n_threads);
    if let Ok(state) = x.cast_exact::<State>() {
        return in_arithmetic!(state.get().is_complex(), T => {
            let rows = state.get().get::<T>()?;
            present(py, pool::run(py, work_on(&rows), n_threads, |cx, _| rows.shortest(cx, &options))?)
        });
    }
    let (x, y) = (Local::new(x)?, Dense::new(y)?);
    in_arithmetic!(x.is_complex() || y.is_complex(), T => {
        let x = x.prepared::<T>(options.model.missing == Missing::Drop, n_threads)?;
        present(py, of_matrix(py, [x.view(), y.view()], options, n_threads)?)
    })
}

fn solve_stack<T: Scalar>(
    py: Python<'_>,
    stack: &Stack<'_>,
    n_threads: Option<usize>,
) -> PyResult<Fits<T>> {
    let ([m, n], p) = (stack.x.shape(), stack.y.shape()[1]);
    let work = match stack.task {
        Task::MinNorm(options) => weighed_by(options.model, work_of(m, n, p)),
        Task::Lstsq(_) => work_of(m, n, p + m.min(n).min(64)),
        Task::Pinv(_) => work_of(m, n, m.min(n)),
    };
    pool::run(py, work.saturating_mul(stack.x.count()), n_threads, |cx, _| stack.solve(cx))
}

/// `x` and `y` are stacks of matrices, and `weights` one of vectors.
#[pyfunction]
pub(super) fn min_norm_stack<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    weights: Option<&Object<'py>>,
    options: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (py, shared, own) =
        (x.py(), options.extract::<Shared<'_>>()?, options.extract::<OfMinNorm>()?);
    let (options, weights) =
        (own.options(&shared)?, weights.map(|weights| members(weights, true)).transpose()?);
    let stack = Stack {
        x: members(x, false)?,
        y: members(y, false)?,
        weights,
        task: Task::MinNorm(&options),
    };
    in_arithmetic!(stack.is_complex(), T => present(py, solve_stack::<T>(py, &stack, shared.n_threads)?))
}

#[pyfunction]
pub(super) fn lstsq<'py>(
    a: &Object<'py>,
    b: &Object<'py>,
    rcond: Option<f64>,
) -> PyResult<(Object<'py>, Object<'py>, Object<'py>, Object<'py>)> {
    let (py, x, y) = (a.py(), members(a, false)?, members(b, false)?);
    let stack = Stack { x, y, weights: None, task: Task::Lstsq(rcond) };
    in_arithmetic!(stack.is_complex(), T => {
        let Fits { coef, mut residual_norms, ranks, singular_values, .. } = solve_stack::<T>(py, &stack, None)?;
        residual_norms.iter_mut().for_each(|norm| *norm *= *norm);
        let ranks = vector(py, collect(ranks.into_iter().map(|rank| rank as i32))?);
        Ok((vector(py, coef), vector(py, residual_norms), ranks, vector(py, singular_values)))
    })
}

#[pyfunction]
pub(super) fn pinv<'py>(a: &Object<'py>, rcond: Vec<f64>) -> PyResult<Object<'py>> {
    let (py, stack) = (a.py(), Stack::inverses(members(a, false)?, &rcond));
    if rcond.len() != 1 {
        expect_length("the number of cutoffs", stack.x.count(), rcond.len())?;
    }
    in_arithmetic!(stack.is_complex(), T => Ok(vector(py, solve_stack::<T>(py, &stack, None)?.coef)))
}

#[pyfunction]
pub(super) fn p_values(sizes: Vec<f64>, freedom: f64, is_complex: bool) -> Vec<f64> {
    sizes.into_iter().map(|t| p_value(t, freedom, is_complex)).collect()
}
