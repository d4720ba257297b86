//! A program written for release 0.1.0, which stops compiling if anything that it offered goes.
//! Add to it at each release, and never adapt it. The examples are those of that release's docs.

// Most functions here are only to be compiled, and spell out what could be inferred.
#![allow(dead_code, clippy::extra_unused_lifetimes, clippy::needless_lifetimes)]

use std::fmt::{Debug, Display};
use std::iter::Sum;
use std::ops::Neg;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::atomic::AtomicBool;

use ndarray::{Array, Array1, Array2, ArrayView1, ArrayView2, Dimension, Ix1, Ix2, array};
use num_complex::{Complex32, Complex64};
use poafd::{
    Accumulator, Criterion, CutoffOptions, Element, Error, Lstsq, Matrix, Method, MinNorm,
    MinNormOptions, Options, Rule, Scalar, Solution, Solutions, SparseMatrix, Step, StopReason,
};

/// Compiles if each of the types has the bounds.
macro_rules! implement {
    ([$($kind:ty),+]: $($bounds:tt)+) => {{
        fn check<Checked: $($bounds)+>() {}
        $(check::<$kind>();)+
    }};
}

fn number_types<T: Scalar, E: Element>() {
    implement!([f32, f64]: Element<Double = f64>);
    implement!([Complex32, Complex64]: Element<Double = Complex64>);
    implement!([f64, Complex64, E::Double]: Scalar);
    implement!([E]: bytemuck::Pod + Copy + Send + Sync + 'static);
    implement!([T]: Debug + num_traits::NumAssign + Sum);
    let _: fn(T::Double) -> T = |value| value;
    let _: fn(T) -> T = <T as Neg>::neg;
}

fn traits<T: Scalar>() {
    implement!([Rule, Criterion, Method, StopReason]: Copy + Debug + Eq);
    implement!([Rule, Method, Accumulator<T>]: Default);
    implement!([Options<'_>, MinNormOptions<'_>, CutoffOptions<'_>]: Copy + Default);
    implement!([MinNormOptions<'_>, CutoffOptions<'_>, Step<'_>]: Copy + Debug);
    implement!([Matrix<'_, T>]: Copy);
    implement!([Solution<T>, Solution<T, Ix2>, Solutions<T>, MinNorm<T>, Lstsq<T>]: Clone + Debug);
    implement!([SparseMatrix<T>, Accumulator<T>]: Clone + Debug);
    implement!([Accumulator<T>]: PartialEq);
    implement!([Error]: std::error::Error + Debug + Display + From<std::io::Error>);
}

fn automatic_traits() {
    implement!([Error, Options<'_>, Matrix<'_, f64>]: Send + Sync + Unpin);
    implement!([
        Rule, Criterion, Method, StopReason, Step<'_>, MinNormOptions<'_>, CutoffOptions<'_>,
        Solution<f64>, Solution<f64, Ix2>, Solutions<f64>, MinNorm<f64>, Lstsq<f64>,
        SparseMatrix<f64>, Accumulator<f64>
    ]: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe);
}

fn variants() {
    let _: [Rule; 3] = [Rule::Poafd, Rule::Omp, Rule::Mp];
    let _: [Criterion; 3] = [Criterion::Aic, Criterion::Bic, Criterion::Ebic];
    let _: [Method; 3] = [Method::Auto, Method::TwoStep, Method::OneStep];
    let _: [StopReason; 3] = [StopReason::Converged, StopReason::MaxTerms, StopReason::Tolerance];
    let _: [StopReason; 2] = [StopReason::MaxNorm, StopReason::Criterion];
    let _: [Error; 3] = [Error::Overflow, Error::NoConvergence, Error::Cancelled];
    let _: [fn(String) -> Error; 2] = [Error::CorruptSparse, Error::Format];
    let _: fn(std::io::Error) -> Error = Error::Io;
}

fn errors(result: poafd::Result<()>) {
    let result: Result<(), Error> = result;
    match result {
        Err(Error::Shape { what, expected, found, .. }) => {
            let _: (&'static str, usize, usize) = (what, expected, found);
        }
        Err(Error::NonFinite { argument, row, column, value, .. }) => {
            let _: (&'static str, usize, usize, f64) = (argument, row, column, value);
        }
        Err(Error::InvalidOption { option, reason, .. }) => {
            let _: (&'static str, String) = (option, reason);
        }
        Err(Error::OutOfMemory { bytes, .. }) => {
            let _: u128 = bytes;
        }
        _ => {}
    }
}

fn options<'a>(
    weights: ArrayView1<'a, f64>,
    columns: &'a [usize],
    progress: &'a (dyn Fn(Step<'_>) + Sync),
    flag: &'a AtomicBool,
) {
    let _: Options<'a> = Options::new()
        .max_terms(1_usize)
        .tol(0_f64)
        .rtol(0_f64)
        .max_norm(1_f64)
        .rule(Rule::Poafd)
        .rcond(0_f64)
        .refine(true)
        .intercept(true)
        .weights(weights)
        .include(columns)
        .exclude(columns)
        .groups(columns)
        .criterion(Criterion::Aic)
        .progress(progress)
        .cancel(flag);
    let _: MinNormOptions<'a> =
        MinNormOptions::new().method(Method::Auto).rcond(0_f64).refine(true).cancel(flag);
    let _: CutoffOptions<'a> = CutoffOptions::new().rcond(0_f64).cancel(flag);
}

/// Options that borrow for long can stand in for those that borrow for less.
fn covariance<'a>(
    options: (Options<'static>, MinNormOptions<'static>, CutoffOptions<'static>),
) -> (Options<'a>, MinNormOptions<'a>, CutoffOptions<'a>) {
    options
}

fn step<'a>(step: Step<'a>) -> (usize, &'a [usize], usize, f64) {
    (step.target, step.columns, step.terms, step.residual_norm)
}

fn matrices<'a, T: Scalar, E: Element<Double = T>>(
    dense: &'a Array2<E>,
    sparse: &'a SparseMatrix<T>,
    entries: impl Iterator<Item = (usize, usize, E)> + Clone,
) -> [Matrix<'a, T>; 3] {
    let shape: (usize, usize) = sparse.shape();
    let _: poafd::Result<SparseMatrix<T>> = SparseMatrix::<T>::from_triplets::<E>(shape, entries);
    [Matrix::from(dense), Matrix::from(dense.view()), Matrix::from(sparse)]
}

fn functions<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>> + Copy,
    y: ArrayView1<'_, E>,
    targets: ArrayView2<'_, E>,
) {
    let _: poafd::Result<Solution<T, Ix1>> = poafd::solve::<T, E>(x, y, &Options::new());
    let _: poafd::Result<Solutions<T>> = poafd::solve_many::<T, E>(x, targets, &Options::new());
    let _: poafd::Result<Solution<T, Ix2>> =
        poafd::solve_joint::<T, E>(x, targets, &Options::new());
    let _: poafd::Result<MinNorm<T>> = poafd::min_norm::<T, E>(x, targets, &MinNormOptions::new());
    let _: poafd::Result<Lstsq<T>> = poafd::lstsq::<T, E>(x, targets, &CutoffOptions::new());
    let _: poafd::Result<Array2<T>> = poafd::pinv::<T>(x, &CutoffOptions::new());
}

fn solution<'a, T: Scalar, E: Element<Double = T>, D: Dimension>(
    fit: Solution<T, D>,
    x: impl Into<Matrix<'a, T>>,
    rows: ArrayView2<'_, E>,
    weights: Option<ArrayView1<'_, f64>>,
) {
    let _: poafd::Result<Solution<T, D>> = Solution::at(&fit, 0_usize);
    let _: poafd::Result<Array<T, D>> = Solution::predict::<E>(&fit, rows);
    let _: poafd::Result<Array2<T>> = Solution::basis(&fit, x, weights);
    let _: (Array<T, D>, Array<T, D>) = (fit.coef, fit.projections);
    let _: (Vec<T>, Vec<usize>, StopReason) = (fit.intercept, fit.support, fit.stop_reason);
    let _: (Vec<f64>, Vec<f64>) = (fit.residual_norms, fit.coef_norms);
    let _: (f64, Option<f64>) = (fit.residual_norm, fit.attainable_residual_norm);
}

fn other_results<T: Scalar>(fits: &Solutions<T>, shortest: MinNorm<T>, out: Lstsq<T>) {
    let _: (usize, bool, Array1<f64>) = (fits.len(), fits.is_empty(), fits.residual_norm());
    let _: poafd::Result<Solution<T, Ix1>> = fits.get(0_usize);
    let _: poafd::Result<Array2<T>> = fits.coef();
    let _: (Array2<T>, Vec<f64>) = (shortest.coef, shortest.residual_norm);
    let _: (usize, Option<f64>) = (shortest.rank, shortest.inaccuracy);
    let _: (Array2<T>, Vec<f64>) = (out.coef, out.residual_norm);
    let _: (usize, Vec<f64>) = (out.rank, out.singular_values);
}

fn accumulator<'a, T: Scalar, E: Element<Double = T>>(
    x: impl Into<Matrix<'a, T>>,
    y: ArrayView2<'_, E>,
    weights: Option<ArrayView1<'_, f64>>,
    path: impl AsRef<Path> + Copy,
) {
    let mut rows: Accumulator<T> = Accumulator::new();
    let _: poafd::Result<()> = rows.update::<E>(x, y, weights);
    let _: poafd::Result<()> = rows.merge(&Accumulator::<T>::default());
    let rows: &Accumulator<T> = &rows;
    let _: u64 = rows.rows();
    let _: poafd::Result<Solution<T>> = rows.solve(&Options::new());
    let _: poafd::Result<Solutions<T>> = rows.solve_many(&Options::new());
    let _: poafd::Result<Solution<T, Ix2>> = rows.solve_joint(&Options::new());
    let _: poafd::Result<MinNorm<T>> = rows.min_norm(&MinNormOptions::new());
    let _: poafd::Result<()> = rows.save(path);
    let _: poafd::Result<Accumulator<T>> = Accumulator::load(path);
}

#[test]
fn the_defaults_are_the_released_ones() {
    assert_eq!((Rule::default(), Method::default()), (Rule::Poafd, Method::Auto));
}

#[test]
fn the_example_of_the_crate_holds() -> Result<(), Error> {
    let x = array![[1.0, 4.0, 0.0], [2.0, 1.0, 1.0], [3.0, 0.0, 0.0], [4.0, 2.0, 1.0]];
    let y = array![13.0, 16.0, 19.0, 22.0];
    let fit = poafd::solve(&x, y.view(), &Options::new().intercept(true))?;
    assert_eq!((fit.support, fit.stop_reason), (vec![0], StopReason::Converged));
    assert_eq!((fit.coef[0], fit.intercept[0]), (3.0, 10.0));
    Ok(())
}

#[test]
fn the_example_of_solve_holds() -> Result<(), Error> {
    let x = array![[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [1.0, 1.0, 0.0], [1.0, 0.0, 0.0]];
    let y = array![3.0, 3.5, 0.5, 0.0];
    let fit = poafd::solve(&x, y.view(), &poafd::Options::new().max_terms(2))?;
    assert_eq!(fit.support, [2, 1]);
    assert_eq!(fit.coef, array![0.0, 0.5, 3.0]);
    Ok(())
}

#[test]
fn the_example_of_min_norm_holds() -> Result<(), Error> {
    let x = array![[1.0f64, 1.0, 0.0], [0.0, 0.0, 2.0]];
    let out = poafd::min_norm(&x, array![[4.0], [6.0]].view(), &poafd::MinNormOptions::new())?;
    let error = out.coef - array![[2.0], [2.0], [3.0]];
    assert!(error.iter().all(|error| error.abs() < 1e-15));
    assert_eq!(out.rank, 2);
    Ok(())
}

#[test]
fn the_example_of_lstsq_holds() -> Result<(), Error> {
    let (a, b) = (array![[3.0, 0.0], [0.0, 4.0], [0.0, 0.0]], array![[6.0], [4.0], [2.0]]);
    let out = poafd::lstsq(&a, b.view(), &poafd::CutoffOptions::new())?;
    assert_eq!(out.coef, array![[2.0], [1.0]]);
    assert_eq!(out.singular_values, [4.0, 3.0]);
    Ok(())
}

#[test]
fn the_example_of_pinv_holds() -> Result<(), Error> {
    let inverse = poafd::pinv(&array![[2.0, 0.0], [0.0, 0.0]], &poafd::CutoffOptions::new())?;
    assert_eq!(inverse, array![[0.5, 0.0], [0.0, 0.0]]);
    Ok(())
}

#[test]
fn the_example_of_sparse_matrix_holds() -> Result<(), Error> {
    let entries = [(0, 0, 2.0), (1, 2, 4.0), (2, 1, 1.0)];
    let x = poafd::SparseMatrix::from_triplets((3, 3), entries.into_iter())?;
    let fit = poafd::solve(&x, array![0.0, 8.0, 0.0].view(), &poafd::Options::new())?;
    assert_eq!(fit.coef, array![0.0, 0.0, 2.0]);
    Ok(())
}

#[test]
fn the_example_of_accumulator_holds() -> Result<(), Error> {
    let mut accumulator = poafd::Accumulator::<f64>::new();
    accumulator.update(&array![[1.0], [2.0]], array![[3.0], [5.0]].view(), None)?;
    accumulator.update(&array![[3.0]], array![[7.0]].view(), None)?;
    let fit = accumulator.solve(&poafd::Options::new().intercept(true))?;
    assert!((fit.coef[0] - 2.0).abs() < 1e-14 && (fit.intercept[0] - 1.0).abs() < 1e-14);
    Ok(())
}
