//! The extension module `poafd._core`: conversion, threads and signals, and no mathematics.
//! `python/poafd/_core.pyi` describes it.

/// Runs `$body` with `$T` as the type of the arithmetic.
macro_rules! in_arithmetic {
    ($is_complex:expr, $T:ident => $body:expr) => {
        if $is_complex {
            type $T = num_complex::Complex64;
            $body
        } else {
            type $T = f64;
            $body
        }
    };
}

mod accumulator;
#[allow(unsafe_code)]
mod allocator;
#[allow(unsafe_code)]
mod arrays;
mod dictionaries;
mod factor;
mod hilbert;
mod min_norm;
mod operators;
mod options;
#[allow(unsafe_code)]
mod pool;
mod record;
mod regress;
mod regressions;
mod remote;
mod select;
mod sparse;

use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyOverflowError, PyValueError};
use pyo3::prelude::*;

use crate::base::Error;

pyo3::create_exception!(poafd._core, NonFiniteError, PyValueError);
pyo3::create_exception!(poafd._core, MemberError, PyValueError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::NonFinite { argument, row, column, value } => {
                NonFiniteError::new_err((argument, row, column, value))
            }
            Error::Member { index, source } => MemberError::new_err((index, PyErr::from(*source))),
            Error::OutOfMemory { .. } | Error::NoRoomForScores { .. } => {
                PyMemoryError::new_err(error.to_string())
            }
            Error::Overflow => PyOverflowError::new_err(error.to_string()),
            Error::Cancelled => PyKeyboardInterrupt::new_err(()),
            Error::Io(error) => error.into(),
            Error::Supplier(cause) if cause.is::<PyErr>() => *cause.downcast().expect("it is one"),
            _ => PyValueError::new_err(error.to_string()),
        }
    }
}

// The GIL guards the list of idle pools against a fork in another thread.
#[pymodule(gil_used = true)]
mod _core {
    #[pymodule_export]
    use super::accumulator::{State, write_atomically};
    #[pymodule_export]
    use super::dictionaries::{Functions, Unstored, monomials, polynomial_columns};
    #[pymodule_export]
    use super::factor::Factor;
    #[pymodule_export]
    use super::hilbert::integral_equation;
    #[pymodule_export]
    use super::min_norm::{lstsq, min_norm, min_norm_stack, p_values, pinv, plain_min_norm};
    #[pymodule_export]
    use super::operators::min_norm_by_products;
    #[pymodule_export]
    use super::pool::{set_thread_limit, thread_count};
    #[pymodule_export]
    use super::record::{basis, coefficients, held_out_errors};
    #[pymodule_export]
    use super::regress::{
        covariance, critical_value, influence, predicted, regress, sandwich_of_rows, wald_test,
        with_sandwich,
    };
    #[pymodule_export]
    use super::regressions::{ranks, regress_by, rolling};
    #[pymodule_export]
    use super::remote::{
        Remote, correlate_columns, min_norm_by_columns, remaining_columns, survey_columns,
    };
    #[pymodule_export]
    use super::select::{Selection, select};
    #[pymodule_export]
    use super::{MemberError, NonFiniteError};
    #[pymodule_export]
    const ROUTES: &[&str] = crate::solver::route::Route::NAMES;
    #[pymodule_export]
    const LARGEST_FACTOR: usize = super::min_norm::LARGEST_FACTOR;

    #[pymodule_export]
    #[expect(non_upper_case_globals)]
    const __version__: &str = env!("CARGO_PKG_VERSION");
}
