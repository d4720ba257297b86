//! `min_norm`, and the drop-ins on stacks of matrices.

use faer::MatMut;
use numpy::PyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::arrays::{Local, Number, Stack, matrix, vector};
use super::pool::{self, work_of};
use crate::base::{Context, Method, MinNormOptions, expect_length, grain};
use crate::factor::Svd;
use crate::input::with_matrix;
use crate::kernels::{Mat, column_mut, zeros};
use crate::min_norm::Answer;
use crate::min_norm::discrepancy::Discrepancy;
use crate::min_norm::lstsq::Found;

type Object<'py> = Bound<'py, PyAny>;
pub(super) type Presented<'py> = (Object<'py>, Object<'py>, Option<usize>, Option<String>);

/// The longest shorter side of a sparse matrix that may get a dense factor: 128 MiB of real numbers.
pub(super) const LARGEST_FACTOR: usize = 4096;

pub(super) fn method_of(method: &str) -> PyResult<Method> {
    match method {
        "auto" => Ok(Method::Auto),
        "two-step" => Ok(Method::TwoStep),
        "one-step" => Ok(Method::OneStep),
        _ => Err(PyValueError::new_err("unknown method")),
    }
}

pub(super) fn options_of(
    method: &str,
    rcond: Option<f64>,
    refine: Option<bool>,
) -> PyResult<MinNormOptions<'static>> {
    Ok(MinNormOptions { method: method_of(method)?, rcond, refine, ..MinNormOptions::new() })
}

pub(super) fn present<T: Number>(
    py: Python<'_>,
    answer: Answer<T>,
    is_vector: bool,
) -> Presented<'_> {
    let Answer { coef, residual_norms, rank, knows_rank, inaccuracy, caveat, .. } = answer;
    let rank = knows_rank.then_some(rank);
    let spoilt = inaccuracy.map(|error| {
        format!(
            "\"one-step\" squares the condition number, which has left a relative error of \
             {error:.1e}; use method=\"auto\" or \"two-step\""
        )
    });
    let warning = spoilt.or(caveat.map(|caveat| caveat.to_string()));
    match is_vector {
        true => (
            vector(py, coef.into_vec()),
            pyo3::types::PyFloat::new(py, residual_norms[0]).into_any(),
            rank,
            warning,
        ),
        false => (matrix(py, coef), vector(py, residual_norms), rank, warning),
    }
}

#[pyfunction]
pub(super) fn min_norm<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    method: &str,
    rcond: Option<f64>,
    refine: Option<bool>,
    n_threads: Option<usize>,
) -> PyResult<Presented<'py>> {
    let (py, x, y, options) =
        (x.py(), Local::new(x)?, Stack::single(y)?, options_of(method, rcond, refine)?);
    in_arithmetic!(x.is_complex() || y.is_complex(), T => {
        let x = x.prepared::<T>(false, n_threads)?;
        let (x, targets) = (x.view(), y.matrix(0));
        let options = MinNormOptions { stays_sparse: !x.is_dense() && x.rows.min(x.cols) > LARGEST_FACTOR, is_narrowed: x.is_dense() && x.epsilon.min(targets.epsilon) > f64::EPSILON, ..options };
        let columns = if options.method == Method::OneStep { x.cols.max(x.rows) } else { x.cols };
        let work = work_of(x.rows, columns, targets.cols);
        let answer = pool::run(py, work, n_threads, |cx, _| crate::min_norm::run(cx, x, targets, &options))?;
        Ok(present(py, answer, y.axes == 1))
    })
}

/// A column for each matrix of a stack, in such a way that threads can share them out.
fn by_matrix<T: Number>(mat: &mut Mat<T>) -> MatMut<'_, T> {
    mat.view_mut().transpose_mut()
}

fn store<T: Number>(slot: MatMut<'_, T>, values: &[T]) {
    column_mut(slot.transpose_mut(), 0).copy_from_slice(values);
}

#[pyfunction]
pub(super) fn lstsq<'py>(
    a: &Object<'py>,
    b: &Object<'py>,
    rcond: Option<f64>,
) -> PyResult<(Object<'py>, Object<'py>, Object<'py>, Object<'py>)> {
    let (py, a, b) = (a.py(), Stack::new(a)?, Stack::new(b)?);
    let ([count, m, n], p) = (a.shape, b.shape[2]);
    expect_length("the number of matrices in b", count, b.shape[0])?;
    let work = work_of(m, n, p + m.min(n).min(64));
    in_arithmetic!(a.is_complex() || b.is_complex(), T => {
        let mut x = Mat::<T>::zeros(n.saturating_mul(p), count)?;
        let (mut norms, mut values, mut ranks) = (Mat::zeros(p, count)?, Mat::zeros(m.min(n), count)?, zeros::<i32>(count)?);
        let outputs = ((0..count, &mut ranks[..]), (by_matrix(&mut x), (by_matrix(&mut norms), by_matrix(&mut values))));
        pool::run(py, work.saturating_mul(count), None, |cx, _| {
            cx.for_each(outputs, grain(1, work), &|cx, ((mut at, rank), (x, (norms, values)))| {
                if let Some(k) = at.next() {
                    let Found { answer, singular_values } = crate::min_norm::lstsq::run(cx, a.matrix::<T>(k), b.matrix(k), rcond)?;
                    rank[0] = answer.rank as i32;
                    store(x, answer.coef.data());
                    store(norms, &answer.residual_norms);
                    store(values, &singular_values);
                }
                Ok(())
            })
        })?;
        norms.data_mut().iter_mut().for_each(|norm| *norm *= *norm);
        let ranks = PyArray1::from_slice(py, &ranks).into_any();
        Ok((vector(py, x.into_vec()), vector(py, norms.into_vec()), ranks, vector(py, values.into_vec())))
    })
}

#[pyfunction]
pub(super) fn pinv<'py>(a: &Object<'py>, rcond: Vec<f64>) -> PyResult<Object<'py>> {
    let (py, a) = (a.py(), Stack::new(a)?);
    let [count, m, n] = a.shape;
    expect_length("the number of cutoffs", count, rcond.len())?;
    let work = work_of(m, n, m.min(n));
    in_arithmetic!(a.is_complex(), T => {
        let inverses = pool::run(py, work.saturating_mul(count), None, |cx, _| {
            let invert = |cx: Context<'_>, k: usize| crate::min_norm::pinv::run(cx, a.matrix::<T>(k), rcond[k]);
            if count == 1 {
                return invert(cx, 0);
            }
            let mut all = Mat::zeros(m.saturating_mul(n), count)?;
            cx.for_each((0..count, by_matrix(&mut all)), grain(1, work), &|cx, (mut at, slot)| {
                at.next().map_or(Ok(()), |k| invert(cx, k).map(|inverse| store(slot, inverse.data())))
            })?;
            Ok(all)
        })?;
        Ok(vector(py, inverses.into_vec()))
    })
}

#[pyfunction]
pub(super) fn truncated_svd<'py>(
    b: &Object<'py>,
    y: &Object<'py>,
    w: &Object<'py>,
    tol: f64,
    most: Option<usize>,
    cutoff: f64,
) -> PyResult<(Object<'py>, Object<'py>, usize)> {
    let (py, b, y, w) = (b.py(), Stack::single(b)?, Stack::single(y)?, Stack::single(w)?);
    let rule = Discrepancy { tol, most: most.unwrap_or(usize::MAX), cutoff };
    in_arithmetic!(b.is_complex() || y.is_complex() || w.is_complex(), T => {
        let (b, y, w) = (b.matrix::<T>(0), y.to_mat()?, w.to_mat()?);
        let solve = |cx: Context<'_>, _: &_| with_matrix(cx, b, |b| rule.solve(cx, b, &y, w));
        let (z, dual, count) = pool::run(py, work_of(b.rows, b.cols, 64), None, solve)?;
        Ok((vector(py, z.into_vec()), vector(py, dual.into_vec()), count))
    })
}

#[pyfunction]
pub(super) fn right_svd<'py>(a: &Object<'py>) -> PyResult<(Object<'py>, Object<'py>)> {
    let (py, a) = (a.py(), Stack::single(a)?);
    in_arithmetic!(a.is_complex(), T => {
        let (work, a) = (work_of(a.shape[1], a.shape[2], a.shape[2]), a.to_mat::<T>()?);
        let Svd { mut values, v, .. } = pool::run(py, work, None, |cx, _| Svd::of(cx, a, 0.0))?;
        values.truncate(v.cols());
        Ok((vector(py, values), matrix(py, v)))
    })
}
