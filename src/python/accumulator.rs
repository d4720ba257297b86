//! The state of an accumulator, which turns complex when complex rows arrive.

use std::any::Any;
use std::borrow::Cow;
use std::path::PathBuf;

use num_complex::Complex64;
use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::arrays::{Dense, Local, weights_of};
use super::options::missing_of;
use super::pool::{self, work_of};
use crate::base::{Model, Result, Scalar};
use crate::stream::Accumulator;
use crate::stream::file::{self, Saved};

/// Holds an `Accumulator` of real or of complex numbers.
#[pyclass(frozen, module = "poafd._core")]
pub(super) struct State(Box<dyn Any + Send + Sync>);

impl State {
    pub fn is_complex(&self) -> bool {
        self.0.is::<Accumulator<Complex64>>()
    }

    /// Real data opens as complex.
    pub fn get<T: Scalar>(&self) -> Result<Cow<'_, Accumulator<T>>> {
        match self.0.downcast_ref() {
            Some(accumulator) => Ok(Cow::Borrowed(accumulator)),
            None => Saved::parse(&self.bytes(false)?)?.open().map(Cow::Owned),
        }
    }

    fn bytes(&self, flat_target: bool) -> Result<Vec<u8>> {
        in_arithmetic!(self.is_complex(), T => self.get::<T>()?.to_bytes(flat_target))
    }
}

/// That of factoring the state once more.
pub(super) fn work_on<T: Scalar>(accumulator: &Accumulator<T>) -> usize {
    accumulator.state.as_ref().map_or(0, |state| {
        work_of(state.columns, state.columns, state.targets() * (1 + state.columns / 8))
    })
}

#[pymethods]
impl State {
    #[new]
    fn new() -> Self {
        Self(Box::new(Accumulator::<f64>::new()))
    }

    #[staticmethod]
    fn from_bytes(data: &[u8]) -> PyResult<(Self, bool)> {
        let saved = Saved::parse(data)?;
        let state = in_arithmetic!(saved.is_complex(), T => Self(Box::new(saved.open::<T>()?)));
        Ok((state, saved.has_flat_target()))
    }

    fn to_bytes<'py>(&self, py: Python<'py>, flat_target: bool) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = self.bytes(flat_target)?;
        PyBytes::new_with(py, bytes.len(), |room| {
            room.copy_from_slice(&bytes);
            Ok(())
        })
    }

    #[expect(clippy::type_complexity, reason = "it is a Python tuple")]
    fn describe(&self) -> PyResult<Option<(u64, usize, usize, bool, f64, f64)>> {
        let is_complex = self.is_complex();
        in_arithmetic!(is_complex, T => {
            let accumulator = self.get::<T>()?;
            let state = accumulator.state.as_ref();
            Ok(state.map(|state| (state.rows, state.columns, state.targets(), is_complex, state.epsilon[0], state.epsilon[1])))
        })
    }

    fn updated(
        &self,
        x: &Bound<'_, PyAny>,
        y: &Bound<'_, PyAny>,
        weights: Option<PyReadonlyArray1<'_, f64>>,
        missing: &str,
        n_threads: Option<usize>,
    ) -> PyResult<Self> {
        let (py, x, y, weights) = (x.py(), Local::new(x)?, Dense::new(y)?, weights_of(&weights)?);
        let model = Model { weights, missing: missing_of(missing)?, ..Model::default() };
        in_arithmetic!(self.is_complex() || x.is_complex() || y.is_complex(), T => {
            let x = x.prepared(true, n_threads)?;
            let (so_far, x, y) = (self.get::<T>()?, x.view(), y.view());
            let work = x.rows.saturating_add(1).saturating_mul(x.cols + 16).saturating_mul(x.cols + y.cols);
            Ok(Self(Box::new(pool::run(py, work, n_threads, |cx, _| so_far.updated(cx, x, y, model))?)))
        })
    }

    fn merged(&self, py: Python<'_>, other: &Self, n_threads: Option<usize>) -> PyResult<Self> {
        in_arithmetic!(self.is_complex() || other.is_complex(), T => {
            let (ours, theirs) = (self.get::<T>()?, other.get::<T>()?);
            Ok(Self(Box::new(pool::run(py, work_on(&ours), n_threads, |cx, _| ours.merged(cx, &theirs))?)))
        })
    }
}

#[pyfunction]
pub(super) fn write_atomically(py: Python<'_>, path: PathBuf, data: &[u8]) -> PyResult<()> {
    py.detach(|| file::write_atomically(&path, data)).map_err(|error| {
        let Some(code) = error.raw_os_error() else { return error.into() };
        let (text, path) = (error.to_string(), path.into_os_string());
        let reason = text.split(" (os error").next().unwrap_or_default().to_owned();
        // On Windows the code is no `errno`, and Python derives that from a fourth argument.
        PyOSError::new_err((code, reason, path, cfg!(windows).then_some(code)))
    })
}
