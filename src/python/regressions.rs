//! `regress_by` and `rolling`.

use std::hash::{BuildHasherDefault, Hasher};

use numpy::{PyArray, PyReadonlyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Dense, Local, vector};
use super::options::Shared;
use super::pool;
use crate::base::{Context, Model, Result};
use crate::batch::regressions::grouping::{self, Grouping};
use crate::batch::regressions::public::Window;
use crate::batch::regressions::results::Regressions;
use crate::batch::regressions::{of_groups, of_windows};
use crate::input::View;
use crate::kernels::collect;

type Object<'py> = Bound<'py, PyAny>;
type Record<'py> = Bound<'py, PyDict>;

#[derive(FromPyObject)]
pub(super) enum Reach<'py> {
    Rows(Option<usize>),
    Ticks(PyReadonlyArray1<'py, i64>, u64),
    Time(PyReadonlyArray1<'py, f64>, f64),
}

/// Runs `fit` on the data, and presents its arrays.
fn run<'py>(
    [x, y]: [&Object<'py>; 2],
    options: &Record<'py>,
    fit: impl FnOnce(Context<'_>, [View<'_, f64>; 2], Model<'_>) -> Result<Regressions> + Send,
) -> PyResult<Record<'py>> {
    let (py, shared) = (x.py(), options.extract::<Shared<'_>>()?);
    let (x, y, model) = (Local::new(x)?, Dense::new(y)?, shared.model()?);
    if x.is_complex() || y.is_complex() {
        return Err(PyTypeError::new_err("X and y must be real"));
    }
    let x = x.prepared::<f64>(true, shared.n_threads)?;
    let data = [x.view(), y.view()];
    // Any row may end a fit.
    let work = data[0].rows.saturating_mul((data[0].cols + 4).saturating_pow(3)).saturating_mul(4);
    let fits = pool::run(py, work, shared.n_threads, |cx, _| fit(cx, data, model))?;
    let record = PyDict::new(py);
    for (name, values) in [("coef", fits.coef), ("standard_errors", fits.standard_errors)] {
        record.set_item(name, PyArray::from_owned_array(py, values))?;
    }
    for (name, values) in [
        ("intercept", fits.intercept),
        ("intercept_error", fits.intercept_error),
        ("r2", fits.r2),
        ("sigma", fits.sigma),
    ] {
        record.set_item(name, PyArray::from_owned_array(py, values))?;
    }
    record.set_item("n_rows", PyArray::from_owned_array(py, fits.n_rows)).map(|()| record)
}

/// `by` has a code for each row. The record also has the first row of each group.
#[pyfunction]
pub(super) fn regress_by<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    by: PyReadonlyArray1<'py, u32>,
    options: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (codes, mut firsts) = (by.as_slice()?, Vec::new());
    let record = run([x, y], options, |cx, data, model| {
        let grouping = Grouping::of_codes(cx, codes)?;
        firsts =
            collect((0..grouping.count()).map(|k| grouping.row(grouping.group(k).start) as i64))?;
        of_groups(cx, data, model, &grouping)
    })?;
    record.set_item("first_rows", vector(x.py(), firsts)).map(|()| record)
}

/// The record also has the `min_rows` that applied.
#[pyfunction]
pub(super) fn rolling<'py>(
    x: &Object<'py>,
    y: &Object<'py>,
    window: Reach<'py>,
    by: Option<PyReadonlyArray1<'py, u32>>,
    min_rows: Option<usize>,
    options: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (codes, mut least) = (by.as_ref().map(|by| by.as_slice()).transpose()?, 0);
    let window = match &window {
        Reach::Rows(length) => length.map_or(Window::Expanding, Window::Rows),
        Reach::Ticks(times, length) => Window::Ticks(times.as_slice()?.into(), *length),
        Reach::Time(times, length) => Window::Time(times.as_slice()?.into(), *length),
    };
    let record = run([x, y], options, |cx, data, model| {
        least = window.min_rows(min_rows, data[0].cols + usize::from(model.intercept));
        let grouping = codes.map(|codes| Grouping::of_codes(cx, codes)).transpose()?;
        of_windows(cx, data, model, grouping.as_ref(), window, min_rows)
    })?;
    record.set_item("min_rows", least).map(|()| record)
}

/// A hash of one integer, by a folded product. The default one takes as long as the regressions.
#[derive(Default)]
struct Folded(u64);

impl Hasher for Folded {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, value: u64) {
        let product = u128::from(self.0 ^ value) * 0x9e37_79b9_7f4a_7c15;
        self.0 = (product >> 64) as u64 ^ product as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// The place of each of the `values` among the different ones, and those in their order.
#[pyfunction]
pub(super) fn ranks<'py>(
    values: PyReadonlyArray1<'py, i64>,
) -> PyResult<(Object<'py>, Object<'py>)> {
    let (py, values) = (values.py(), values.as_slice()?);
    let (codes, levels) = pool::run(py, values.len().saturating_mul(16), Some(1), |cx, _| {
        grouping::ranks(
            cx,
            values.iter().map(|&value| Some(value)),
            BuildHasherDefault::<Folded>::new(),
        )
    })?;
    Ok((vector(py, codes), vector(py, levels)))
}
