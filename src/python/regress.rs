//! `regress`, and what its result computes later from the record that it keeps.

use numpy::PyReadonlyArray1;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::accumulator::{State, work_on};
use super::arrays::{Dense, Local, matrix, vector, weights_of};
use super::options::{missing_of, named};
use super::pool::{self, work_of};
use crate::base::{Caveat, Context, Missing, Model, Result, expect_length};
use crate::effects::levels::Levels;
use crate::effects::rows::Rows;
use crate::effects::{Effects, Unconnected, Within};
use crate::input::View;
use crate::kernels::{Mat, collect, reserve};
use crate::regress::estimation::{RegressOptions, of_data, of_problem};
use crate::regress::inference::Inference;
use crate::regress::inference::sandwich::Errors;
use crate::regress::regression::Regression;
use crate::regress::student;

type Object<'py> = Bound<'py, PyAny>;
type Record<'py> = Bound<'py, PyDict>;
type Weights<'py> = Option<PyReadonlyArray1<'py, f64>>;
type Labels<'py> = Vec<PyReadonlyArray1<'py, u32>>;

pub(super) fn slices<'a>(labels: &'a Labels<'_>) -> PyResult<Vec<&'a [u32]>> {
    labels.iter().map(|own| Ok(own.as_slice()?)).collect()
}

fn errors_of(name: &str, lags: usize) -> PyResult<Errors> {
    let robust = [Errors::Hc0, Errors::Hc1, Errors::Hc2, Errors::Hc3, Errors::Hac { lags }];
    let mut kinds: Vec<_> = ["HC0", "HC1", "HC2", "HC3", "HAC"].into_iter().zip(robust).collect();
    kinds.push(("classical", Errors::Classical));
    named(name, &kinds)
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Request<'py> {
    intercept: bool,
    weights: Weights<'py>,
    missing: String,
    absorb: Labels<'py>,
    cluster: Labels<'py>,
    errors: String,
    lags: Option<usize>,
    rcond: Option<f64>,
    n_threads: Option<usize>,
}

/// An [`Inference`], as the package keeps it.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(super) struct Kept<'py> {
    coef: Vec<f64>,
    aliased: Vec<usize>,
    shifts: Vec<f64>,
    constant: Option<[f64; 2]>,
    root: Object<'py>,
    sigma: f64,
    meat: Option<Object<'py>>,
    rows: usize,
    dof: usize,
    test_dof: usize,
}

impl Kept<'_> {
    fn opened(self) -> PyResult<Inference> {
        let Self { coef, aliased, shifts, constant, sigma, rows, dof, test_dof, .. } = self;
        let root = Dense::new(&self.root)?.to_mat()?;
        let meat = self.meat.as_ref().map(|meat| Dense::new(meat)?.to_mat()).transpose()?;
        let is_whole = shifts.len() == coef.len()
            && root.rows() == coef.len() + usize::from(constant.is_some())
            && aliased.iter().all(|&j| j < coef.len())
            && meat.as_ref().is_none_or(|meat| [meat.rows(), meat.cols()] == [root.cols(); 2]);
        let fit =
            Inference { coef, aliased, shifts, constant, root, sigma, meat, rows, dof, test_dof };
        is_whole.then_some(fit).ok_or_else(|| PyValueError::new_err("the stored fit is damaged"))
    }
}

fn kept(py: Python<'_>, fit: Inference) -> PyResult<Record<'_>> {
    let record = PyDict::new(py);
    record.set_item("coef", vector(py, fit.coef))?;
    record.set_item("aliased", fit.aliased)?;
    record.set_item("shifts", vector(py, fit.shifts))?;
    record.set_item("constant", fit.constant)?;
    record.set_item("root", matrix(py, fit.root))?;
    record.set_item("sigma", fit.sigma)?;
    record.set_item("meat", fit.meat.map(|meat| matrix(py, meat)))?;
    record.set_item("rows", fit.rows)?;
    record.set_item("dof", fit.dof)?;
    record.set_item("test_dof", fit.test_dof).map(|()| record)
}

/// The labels and the values of each factor, and the sets of those that are not connected.
fn set_effects(
    record: &Record<'_>,
    effects: Vec<Effects>,
    unconnected: Vec<Unconnected>,
) -> PyResult<()> {
    let py = record.py();
    let effects = effects.into_iter().map(|own| (vector(py, own.labels), vector(py, own.values)));
    let apart = unconnected.into_iter().map(|own| (own.factors, own.sets.map(|s| vector(py, s))));
    record.set_item("effects", effects.collect::<Vec<_>>())?;
    record.set_item("unconnected", apart.collect::<Vec<_>>())
}

/// What a selection keeps of its absorbed effects: those of each column that it uses, and of the target.
pub(super) struct Absorbed {
    columns: Vec<usize>,
    /// The values of the columns, and then of the target, end to end.
    effects: Vec<Effects>,
    unconnected: Vec<Unconnected>,
    has_converged: bool,
}

impl Absorbed {
    pub fn of(cx: Context<'_>, within: &Within<'_>, support: &[usize]) -> Result<Self> {
        let mut columns = collect(support.iter().copied())?;
        columns.sort_unstable();
        columns.dedup();
        let mut effects = within.effects(std::iter::empty())?;
        effects.iter_mut().for_each(|own| own.values.clear());
        for j in columns.iter().copied().chain([within.slacks.len() - 1]) {
            for (all, own) in effects.iter_mut().zip(within.effects([(j, 1.0)].into_iter())?) {
                reserve(&mut all.values, own.values.len())?;
                all.values.extend(own.values);
            }
        }
        let (unconnected, has_converged) = (within.unconnected(cx)?, within.has_converged);
        Ok(Self { columns, effects, unconnected, has_converged })
    }

    pub fn added_to(self, record: Record<'_>) -> PyResult<Record<'_>> {
        if !self.has_converged {
            record.set_item("caveat", Caveat::EffectsNotConverged.to_string())?;
        }
        record.set_item("effect_columns", self.columns)?;
        set_effects(&record, self.effects, self.unconnected).map(|()| record)
    }
}

fn present(py: Python<'_>, found: Regression) -> PyResult<Record<'_>> {
    let (record, dropped) = (kept(py, found.inference)?, found.dropped);
    let errors = found.standard_errors.into_iter().chain([found.intercept_error]);
    record.set_item("errors", vector(py, errors.collect()))?;
    record.set_item("r2", (found.r2, found.adj_r2, found.within_r2))?;
    record.set_item("dropped", (dropped.gaps, dropped.weightless, dropped.singletons))?;
    record.set_item("unused", vector(py, found.unused))?;
    record.set_item("absorbed_columns", found.absorbed)?;
    record.set_item("is_dof_exact", found.is_dof_exact)?;
    record.set_item("n_clusters", found.n_clusters)?;
    record.set_item("is_positive", found.is_positive)?;
    record.set_item("wholly_fitted", found.wholly_fitted)?;
    record.set_item("constant_column", found.constant_column)?;
    record.set_item("caveat", found.caveat.map(|caveat| caveat.to_string()))?;
    set_effects(&record, found.effects, found.unconnected).map(|()| record)
}

/// Runs `job` on real `[x, y]`.
fn on_data<R: Send>(
    [x, y]: [&Object<'_>; 2],
    n_threads: Option<usize>,
    job: impl FnOnce(Context<'_>, [View<'_, f64>; 2]) -> Result<R> + Send,
) -> PyResult<R> {
    let (py, x, y) = (x.py(), Local::new(x)?, Dense::new(y)?);
    if x.is_complex() || y.is_complex() {
        return Err(PyTypeError::new_err("regress takes real data; for complex data use min_norm"));
    }
    let x = x.prepared::<f64>(true, n_threads)?;
    let data = [x.view(), y.view()];
    expect_length("the number of targets", 1, data[1].cols)?;
    let work = work_of(data[0].rows.max(data[0].cols), data[0].cols + 4, 16);
    pool::run(py, work, n_threads, |cx, _| job(cx, data))
}

/// `x` may also be the state of an accumulator, which has its own `y` and gets classical errors.
#[pyfunction]
pub(super) fn regress<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    request: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (py, request) = (x.py(), request.extract::<Request<'_>>()?);
    let (absorb, cluster) = (slices(&request.absorb)?, slices(&request.cluster)?);
    let (weights, missing) = (weights_of(&request.weights)?, missing_of(&request.missing)?);
    let options = RegressOptions {
        model: Model { intercept: request.intercept, weights, missing, ridge: 0.0 },
        absorb: &absorb,
        cluster: &cluster,
        errors: errors_of(&request.errors, request.lags.unwrap_or(0))?,
        rcond: request.rcond,
        cancel: None,
    };
    if let Ok(state) = x.cast_exact::<State>() {
        let rows = state.get().get::<f64>()?;
        let found = pool::run(py, work_on(&rows), request.n_threads, |cx, _| {
            let state = rows.ready_for(Model { missing: Missing::Raise, ..options.model })?;
            of_problem(cx, &state.problem(false), &options)
        });
        return present(py, found?);
    }
    present(py, on_data([x, y], request.n_threads, |cx, data| of_data(cx, data, &options))?)
}

/// What a block of rows adds to a sandwich. With `cells`, which count from zero, these are the sums of
/// those cells. Otherwise it is the meat of the `errors`, with a count of the rows of leverage 1.
#[pyfunction]
pub(super) fn sandwich_of_rows<'py>(
    fit: Kept<'py>,
    data: [Object<'py>; 2],
    weights: Weights<'py>,
    errors: &str,
    cells: Option<PyReadonlyArray1<'py, u32>>,
    n_threads: Option<usize>,
) -> PyResult<(Object<'py>, usize)> {
    let (py, fit, kind) = (data[0].py(), fit.opened()?, errors_of(errors, 0)?);
    let model =
        Model { weights: weights_of(&weights)?, missing: Missing::Drop, ..Model::default() };
    let cells = cells.as_ref().map(|cells| cells.as_slice()).transpose()?;
    let (found, count) = on_data(data.each_ref(), n_threads, |cx, data| {
        expect_length("the number of columns of X", fit.coef.len(), data[0].cols)?;
        let weights = Rows::of(cx, data, model, &[])?.problem.weights;
        let Some(cells) = cells else { return fit.heteroskedastic(cx, data, &weights, kind) };
        expect_length("the number of labels", data[0].rows, cells.len())?;
        let count = cells.iter().max().map_or(0, |&last| last as usize + 1);
        Ok((fit.cell_sums(cx, data, &weights, cells, count)?, 0))
    })?;
    Ok((matrix(py, found), count))
}

/// The entries of a fit that change with its meat. With `ways`, which have the clusters of some cells,
/// `found` has the sums of those cells. Otherwise it is the meat.
#[pyfunction]
pub(super) fn with_sandwich<'py>(
    fit: Kept<'py>,
    found: &Object<'py>,
    ways: Labels<'py>,
    n_threads: Option<usize>,
) -> PyResult<Record<'py>> {
    let (py, mut fit, ways) = (found.py(), fit.opened()?, slices(&ways)?);
    let found: Mat<f64> = Dense::new(found)?.to_mat()?;
    let work = work_of(found.rows(), found.cols(), found.cols());
    let (errors, counts, is_positive) = pool::run(py, work, n_threads, |cx, _| {
        let ways = ways.iter().map(|own| Levels::of(cx, own, &[])).collect::<Result<Vec<_>>>()?;
        let (mut is_positive, k) = (true, fit.root.cols());
        let [rows, cols] = ways.first().map_or([k, k], |way| [way.codes.len(), fit.root.rows()]);
        expect_length("the number of rows of the sums", rows, found.rows())?;
        expect_length("the number of columns of the sums", cols, found.cols())?;
        match ways.is_empty() {
            true => fit.meat = Some(found),
            false => is_positive = fit.cluster(cx, &found, &ways, k)?,
        }
        Ok((fit.errors(cx)?, ways.iter().map(Levels::count).collect::<Vec<_>>(), is_positive))
    })?;
    let record = kept(py, fit)?;
    record.set_item("errors", vector(py, errors))?;
    record.set_item("n_clusters", counts)?;
    record.set_item("is_positive", is_positive).map(|()| record)
}

fn on_fit<R: Send>(
    fit: Kept<'_>,
    job: impl FnOnce(Context<'_>, &Inference) -> Result<R> + Send,
) -> PyResult<R> {
    let (py, fit) = (fit.root.py(), fit.opened()?);
    let side = fit.root.rows();
    pool::run(py, work_of(side, side, side), None, |cx, _| job(cx, &fit))
}

#[pyfunction]
pub(super) fn covariance<'py>(
    py: Python<'py>,
    fit: Kept<'py>,
    intercept: bool,
) -> PyResult<Object<'py>> {
    Ok(matrix(py, on_fit(fit, |cx, fit| fit.covariance(cx, intercept))?))
}

/// Wald's test that `r w = q`, or without `r` that some `columns` are zero: F, p and their degrees of freedom.
#[pyfunction]
pub(super) fn wald_test(
    fit: Kept<'_>,
    columns: Vec<usize>,
    r: Option<Object<'_>>,
    q: Vec<f64>,
) -> PyResult<(f64, f64, usize, usize)> {
    let r: Option<Mat<f64>> = r.as_ref().map(|r| Dense::new(r)?.to_mat()).transpose()?;
    let found = on_fit(fit, |cx, fit| match &r {
        Some(r) => fit.test(cx, r.view(), &q),
        None => fit.test_zero(cx, &columns),
    })?;
    Ok((found.f, found.p, found.dof[0], found.dof[1]))
}

/// For each row of `x` its fitted value and then its standard error, flat.
#[pyfunction]
pub(super) fn predicted<'py>(fit: Kept<'py>, x: &Object<'py>, new: bool) -> PyResult<Object<'py>> {
    let (py, fit, x) = (x.py(), fit.opened()?, Dense::new(x)?);
    if x.is_complex() {
        return Err(PyTypeError::new_err("X must be real, as in the fit"));
    }
    let [m, n] = x.shape();
    let found = pool::run(py, work_of(m, n, n), None, |cx, _| fit.predicted(cx, x.view(), new))?;
    Ok(vector(py, found.into_flattened()))
}

/// The fields of the crate's `Influence`: the rows, and the others in their order.
#[pyfunction]
pub(super) fn influence<'py>(
    fit: Kept<'py>,
    data: [Object<'py>; 2],
    weights: Weights<'py>,
) -> PyResult<(Object<'py>, [Object<'py>; 6])> {
    let (py, fit) = (data[0].py(), fit.opened()?);
    let model =
        Model { weights: weights_of(&weights)?, missing: Missing::Drop, ..Model::default() };
    let all = on_data(data.each_ref(), None, |cx, data| {
        fit.influence(cx, data, &Rows::of(cx, data, model, &[])?.problem.weights)
    })?;
    let fields = [
        all.fitted,
        all.residuals,
        all.leverage,
        all.standardized,
        all.studentized,
        all.cooks_distance,
    ];
    Ok((
        vector(py, bytemuck::cast_vec::<usize, isize>(all.rows)),
        fields.map(|own| vector(py, own)),
    ))
}

#[pyfunction]
pub(super) fn critical_value(level: f64, freedom: f64) -> f64 {
    student::critical_value(level, freedom)
}
