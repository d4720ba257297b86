//! A factor that is kept.

use ndarray::{Array1, Axis, array};
use poafd::{Error, Factor, MinNormOptions, SparseMatrix};

use crate::oracle::{norm, real};

fn owned(seed: u64) -> Factor<'static, f64> {
    poafd::factorize(&real(seed, 40, 5), &MinNormOptions::new()).unwrap().into_owned().unwrap()
}

#[test]
fn an_owned_factor_outlives_its_matrix_and_serves_several_threads() {
    let (factor, x) = (owned(1), real(1, 40, 5));
    assert_eq!((factor.rank(), factor.nullity(), factor.route()), (5, 0, "cholesky"));
    std::thread::scope(|scope| {
        for seed in 2..5 {
            let (factor, x) = (&factor, &x);
            scope.spawn(move || {
                let w = real(seed, 5, 1);
                assert!(norm(&(factor.solve(x.dot(&w).view()).unwrap().coef - w)) < 1e-14);
            });
        }
    });
}

#[test]
fn a_sparse_matrix_of_indicators_has_its_textbook_leverage_and_null_space() {
    let entries = [0, 0, 1, 1, 1, 1].into_iter().enumerate().map(|(i, j)| (i, j, 1.0));
    let x = SparseMatrix::from_triplets((6, 2), entries).unwrap();
    let factor = poafd::factorize(&x, &MinNormOptions::new().intercept(true)).unwrap();
    let factor = factor.into_owned().unwrap();
    assert!(norm(&(factor.leverage().unwrap() - array![0.5, 0.5, 0.25, 0.25, 0.25, 0.25])) < 1e-14);
    let null = factor.null_space().unwrap();
    assert!(norm(&(null.dot(&null.t()) - 0.5)) < 1e-14);
}

#[test]
fn a_ridge_path_has_the_errors_of_fits_that_leave_a_row_out() {
    let (x, y, ridges) = (real(1, 9, 3), real(2, 9, 1), [0.0, 0.5, 40.0]);
    let options = MinNormOptions::new().intercept(true);
    let path =
        poafd::factorize(&x, &options).unwrap().ridge_path(y.column(0), Some(&ridges)).unwrap();
    for (ridge, found) in ridges.into_iter().zip(path.loo_errors) {
        let squared_error = |i: usize| {
            let weights = Array1::from_shape_fn(9, |k| f64::from(k != i));
            let options =
                MinNormOptions::new().intercept(true).ridge(ridge).weights(weights.view());
            let fit = poafd::min_norm(&x, y.view(), &options).unwrap();
            (fit.predict(x.row(i).insert_axis(Axis(0))).unwrap()[(0, 0)] - y[(i, 0)]).powi(2)
        };
        assert!((found / ((0..9).map(squared_error).sum::<f64>() / 9.0) - 1.0).abs() < 1e-12);
    }
}

#[test]
fn options_that_change_the_matrix_are_refused() {
    let x = real(1, 9, 3);
    let refused = poafd::factorize(&x, &MinNormOptions::new().ridge(1.0));
    assert!(matches!(refused, Err(Error::InvalidOption { .. })));
}
