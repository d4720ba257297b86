//! Fast, accurate least squares and greedy column selection.
//!
//! [`solve`] fits `X w = y` by choosing columns in order of importance: at each step, the one that
//! lowers the residual most. The rule is Matrix-POAFD, from "Matrix Pre-orthogonal Matching Pursuit
//! and Pseudo-Inverse" by Wei Qu, Chi Tin Hon, Yi Qiao Zhang and Tao Qian. It is also known as
//! orthogonal least squares, FROLS, ORMP and forward selection. [`min_norm`] gives `X⁺ Y`, and
//! [`lstsq`] and [`pinv`] follow NumPy. [`select()`] finds the columns that matter, with nothing to tune.
//! In it, and in [`best_subsets`], [`stepwise`] and [`nnls`], a column can also leave.
//! An [`Accumulator`] takes rows in blocks, and a [`LazyMatrix`] has columns that are never
//! stored, such as those of a [`Polynomial`].
//!
//! ```
//! use ndarray::array;
//! use poafd::{Options, StopReason};
//!
//! let x = array![[1.0, 4.0, 0.0], [2.0, 1.0, 1.0], [3.0, 0.0, 0.0], [4.0, 2.0, 1.0]];
//! let y = array![13.0, 16.0, 19.0, 22.0];
//! let fit = poafd::solve(&x, y.view(), &Options::new().intercept(true))?;
//! assert_eq!((fit.support, fit.stop_reason), (vec![0], StopReason::Converged));
//! assert_eq!((fit.coef[0], fit.intercept[0]), (3.0, 10.0));
//! # Ok::<(), poafd::Error>(())
//! ```
//!
//! Inputs are `ndarray` views of any layout, real or complex, in single or double precision, and
//! are read in place. Arithmetic is in double precision. Work runs in the Rayon pool of the caller,
//! and results have the same bits for any number of threads. No BLAS is needed.

#![warn(missing_docs)]
#![deny(unsafe_code)]

// From the bottom up. `docs/architecture.md` says what each is for.
mod base;

#[allow(unsafe_code)]
mod kernels;

mod input;

mod linalg;

mod effects;

mod pursuit;

mod select;

mod solver;

mod regress;

#[cfg(feature = "python")]
mod hilbert;

mod batch;

mod stream;

#[cfg(feature = "python")]
mod python;

#[cfg(test)]
mod tests;

// The examples of the manual's page on Rust run as doctests.
#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Manual;

pub use base::error::{Error, Result};
pub use base::model::Missing;
pub use base::options::{Criterion, CutoffOptions, Method, MinNormOptions, Options, Rule, Step};
pub use base::outcome::{Caveat, StopReason};
pub use base::scalar::{Element, Scalar};
pub use batch::public::{Stacked, lstsq_stack, min_norm, min_norm_stack, pinv_stack};
pub use batch::regressions::public::{
    Groups, RegressByOptions, RollingOptions, Window, regress_by, rolling,
};
pub use batch::regressions::results::Regressions;
pub use effects::{Effects, levels::NO_LABEL, rows::Dropped};
pub use input::borrowed::{SparseIndex, SparseRef};
pub use input::lazy::LazyMatrix;
pub use input::lazy::supplier::{Supplier, Task};
pub use input::matrix::Matrix;
pub use input::operator::LinearOperator;
pub use input::polynomial::{Basis, Polynomial, Terms};
pub use input::sparse::SparseMatrix;
pub use regress::estimation::{RegressOptions, regress};
pub use regress::factorize::{Factor, RidgePath, factorize};
pub use regress::inference::{influence::Influence, sandwich::Errors, wald::Wald};
pub use regress::regression::{Interval, Regression};
pub use regress::result::{MinNorm, Uncertainty};
pub use select::nnls::{NonNegative, nnls};
pub use select::results::{Rival, Solution, Solutions};
pub use select::stepwise::{Direction, Move, Start, Stepwise, stepwise};
pub use select::subsets::select::select;
pub use select::subsets::{Search, Subsets, best_subsets};
pub use select::{solve, solve_joint, solve_many};
pub use solver::lstsq::{Lstsq, lstsq};
pub use solver::operator::public::{OperatorFit, min_norm_operator};
pub use solver::pinv::pinv;
pub use stream::Accumulator;
