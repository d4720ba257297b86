//! `min_norm` for a matrix that is known by its products.

use std::sync::atomic::AtomicBool;

use ndarray::{Array1, Array2, ArrayView1, ArrayViewMut1};
use num_complex::Complex64;
use poafd::{Error, LinearOperator, Method, MinNormOptions, Result, min_norm_operator};

use crate::oracle::{Matrix, adjoint, norm, random};

/// A matrix, and what it claims to be its adjoint.
struct Pair(Matrix, Matrix);

fn operator(x: &Matrix) -> Pair {
    Pair(x.clone(), adjoint(x))
}

impl LinearOperator<Complex64> for Pair {
    fn shape(&self) -> (usize, usize) {
        self.0.dim()
    }

    fn matvec(&self, v: &[Complex64], out: &mut [Complex64]) -> Result<()> {
        ArrayViewMut1::from(out).assign(&self.0.dot(&ArrayView1::from(v)));
        Ok(())
    }

    fn rmatvec(&self, u: &[Complex64], out: &mut [Complex64]) -> Result<()> {
        if self.1.is_empty() {
            return Err(Error::Supplier("no adjoint".into()));
        }
        ArrayViewMut1::from(out).assign(&self.1.dot(&ArrayView1::from(u)));
        Ok(())
    }
}

#[test]
fn each_method_finds_the_solution_that_lies_in_the_row_space() {
    for (m, n) in [(30, 12), (12, 30)] {
        // Of rank 5, with each row twice, so that opposite errors on the two are a residual.
        let half = random(1, m / 2, 5).dot(&random(2, 5, n));
        let x = Array2::from_shape_fn((m, n), |(i, j)| half[(i / 2, j)]);
        let coef = adjoint(&x).dot(&random(3, m, 2));
        let y = x.dot(&coef) + Array2::from_shape_fn((m, 2), |(i, _)| [3.0, -3.0][i % 2]);
        for method in [Method::Auto, Method::TwoStep, Method::OneStep] {
            let options = MinNormOptions::new().method(method);
            let fit = min_norm_operator(&operator(&x), y.view(), &options).unwrap();
            assert!(norm(&(&fit.coef - &coef)) < 1e-11 * norm(&coef) && fit.inaccuracy.is_none());
            assert!(fit.residual_norm.iter().all(|r| (r - 3.0 * (m as f64).sqrt()).abs() < 1e-10));
        }
    }
}

#[test]
fn a_fit_that_has_not_converged_says_so() {
    let x =
        Array2::from_diag(&Array1::from_shape_fn(60, |j| Complex64::from(0.65f64.powi(j as i32))));
    let y = random(4, 60, 1);
    let fit = min_norm_operator(&operator(&x), y.view(), &MinNormOptions::new()).unwrap();
    let misfit = norm(&(x.dot(&fit.coef) - &y)) / norm(&y);
    assert!((0.5 * misfit..=misfit * (1.0 + 1e-10)).contains(&fit.inaccuracy.unwrap()));
}

#[test]
fn an_empty_operator_leaves_the_target() {
    for (m, n) in [(0, 3), (3, 0)] {
        let y = random(5, m, 1);
        let fit = min_norm_operator(&operator(&random(6, m, n)), y.view(), &MinNormOptions::new());
        let fit = fit.unwrap();
        assert_eq!(fit.coef, Matrix::zeros((n, 1)));
        assert!((fit.residual_norm[0] - norm(&y)).abs() < 1e-15);
    }
}

#[test]
fn what_is_wrong_is_named() {
    let (x, y, plain) = (random(7, 6, 4), random(8, 6, 1), MinNormOptions::new());
    let message = |x: &Pair, y: &Matrix, options: MinNormOptions<'_>| {
        min_norm_operator(x, y.view(), &options).unwrap_err().to_string()
    };
    let (sound, nan) = (operator(&x), Complex64::from(f64::NAN));
    for (found, expected) in [
        (message(&sound, &random(8, 5, 1), plain), "the number of rows of y is 5, but must be 6"),
        (message(&sound, &(&y * nan), plain), "y has NaN at row 0"),
        (message(&sound, &y, plain.intercept(true)), "intercept cannot be used"),
        (message(&sound, &y, plain.ridge(1.0)), "ridge cannot be used"),
        (message(&sound, &y, plain.cancel(&AtomicBool::new(true))), "cancelled"),
        (message(&operator(&(&x * nan)), &y, plain), "X.matvec returned NaN"),
        (message(&Pair(x.clone(), x.t().to_owned()), &y, plain), "is not the adjoint"),
        (message(&Pair(x.clone(), Matrix::zeros((0, 0))), &y, plain), "no adjoint"),
    ] {
        assert!(found.contains(expected), "{found}");
    }
}
