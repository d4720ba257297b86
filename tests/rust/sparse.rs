//! Sparse matrices in borrowed arrays, and predictions on them.

use ndarray::{Array1, Array2, array};
use num_complex::Complex64;
use poafd::{
    Accumulator, CutoffOptions, Direction, Error, MinNormOptions, Missing, Options, Rule, Search,
    SparseMatrix, SparseRef, Start,
};

use crate::oracle::{norm, random, real};

/// `indptr`, `indices` and `values` of CSR.
fn by_rows<T: Copy + Default + PartialEq>(x: &Array2<T>) -> (Vec<usize>, Vec<u32>, Vec<T>) {
    let (mut indptr, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    for row in x.rows() {
        for (j, &value) in row.iter().enumerate().filter(|entry| *entry.1 != T::default()) {
            indices.push(j as u32);
            values.push(value);
        }
        indptr.push(values.len());
    }
    (indptr, indices, values)
}

/// With about this `share` of its entries.
fn thinned(seed: u64, m: usize, n: usize, share: f64) -> Array2<f64> {
    random(seed, m, n).mapv(|z| if z.im.abs() < share { z.re } else { 0.0 })
}

/// Runs `test` on `x` as CSR and as CSC, freshly borrowed for each call of its argument.
fn in_both_formats(x: &Array2<f64>, test: impl for<'a> Fn(&'a dyn Fn() -> SparseRef<'a, f64>)) {
    let (rows, columns) = (by_rows(x), by_rows(&x.t().to_owned()));
    test(&|| SparseRef::csr(x.dim(), &rows.0, &rows.1, &rows.2).unwrap());
    test(&|| SparseRef::csc(x.dim(), &columns.0, &columns.1, &columns.2).unwrap());
}

#[test]
fn every_function_takes_borrowed_arrays_and_agrees_with_the_dense_matrix() {
    for (m, n) in [(40, 9), (12, 20)] {
        let (dense, y) = (thinned(1, m, n, 0.5), real(2, m, 2));
        let (options, cutoff) = (Options::new().max_terms(4).intercept(true), CutoffOptions::new());
        let weights = real(3, m, 1).column(0).mapv(f64::abs);
        let plain = MinNormOptions::new();
        in_both_formats(&dense, |x| {
            macro_rules! agree {
                ($matrix:ident => $call:expr) => {{
                    let ($matrix, right) = (&x(), {
                        let $matrix = &dense;
                        $call
                    });
                    assert!(norm(&(&$call - &right)) < 1e-11 * norm(&right), stringify!($call));
                }};
            }
            agree!(x => poafd::solve(x, y.column(0), &options).unwrap().coef);
            agree!(x => poafd::solve_joint(x, y.view(), &options).unwrap().coef);
            agree!(x => poafd::select(x, y.column(0), &options.min_share(0.01)).unwrap().coef);
            agree!(x => poafd::nnls(x, y.view(), &Options::new().max_terms(4)).unwrap().coef);
            agree!(x => poafd::lstsq(x, y.view(), &cutoff).unwrap().coef);
            agree!(x => poafd::pinv(x, &cutoff).unwrap());
            let fit = poafd::solve(&dense, y.column(0), &options).unwrap();
            agree!(x => fit.basis(x, None).unwrap());
            for options in [
                plain,
                plain.intercept(true).covariance(true),
                plain.ridge(0.5),
                plain.weights(weights.view()),
                plain.missing(Missing::Drop),
            ] {
                agree!(x => poafd::min_norm(x, y.view(), &options).unwrap().coef);
            }
            poafd::solve_many(&x(), y.view(), &options).unwrap();
            poafd::best_subsets(&x(), y.column(0), Search::Auto, &options).unwrap();
            poafd::stepwise(&x(), y.column(0), Direction::Both, Start::Usual, &options).unwrap();
            Accumulator::new().update(&x(), y.view(), None).unwrap();
        });
    }
}

#[test]
fn a_large_borrowed_matrix_gives_back_the_coefficients_of_an_exact_fit() {
    let (dense, coef) = (thinned(4, 1500, 120, 0.05), real(5, 120, 2));
    let y = dense.dot(&coef);
    in_both_formats(&dense, |x| {
        let fit = poafd::min_norm(&x(), y.view(), &MinNormOptions::new()).unwrap();
        assert!(fit.rank == 120 && norm(&(&fit.coef - &coef)) < 1e-12);
        assert!(norm(&(fit.predict_matrix(&x()).unwrap() - &y)) < 1e-11);
    });
}

#[test]
fn any_types_and_entries_that_repeat_or_are_out_of_order() {
    let inverse = |x: SparseRef<'_, f64>| poafd::pinv(&x, &CutoffOptions::new()).unwrap();
    let (right, values) = (array![[0.5, -0.125], [0.0, 0.25]], [1.0, 1.5, 0.5, 4.0]);
    let singles = values.map(|value| value as f32);
    for x in [
        SparseRef::csr((2, 2), &[0i32, 3, 4], &[1i32, 0, 0, 1], &values),
        SparseRef::csr((2, 2), &[0i64, 3, 4], &[1usize, 0, 0, 1], &singles),
        SparseRef::csc((2, 2), &[0u64, 1, 3], &[0i64, 0, 1], &[2.0, 1.0, 4.0]),
    ] {
        assert!(norm(&(inverse(x.unwrap()) - &right)) < 1e-15);
    }
}

#[test]
fn arrays_that_describe_no_matrix_are_refused() {
    let cases: [(&[i32], &[i32]); 8] = [
        (&[], &[0, 1]),
        (&[0, 2], &[0, 1]),
        (&[1, 1, 2], &[0, 1]),
        (&[0, 2, 1], &[0, 1]),
        (&[0, 1, 3], &[0, 1]),
        (&[0, 1, 2], &[0]),
        (&[0, 1, 2], &[0, 2]),
        (&[0, 1, 2], &[0, -1]),
    ];
    for (indptr, indices) in cases {
        let broad: Vec<i64> = indices.iter().map(|&index| index.into()).collect();
        let narrow = SparseRef::csr((2, 2), indptr, indices, &[1.0, 2.0]);
        for found in [narrow, SparseRef::csc((2, 2), indptr, &broad, &[1.0, 2.0])] {
            assert!(matches!(found, Err(Error::CorruptSparse(_))), "{indptr:?} {indices:?}");
        }
    }
    let wraps = SparseRef::csr((1, 2), &[0, 1], &[1u64 << 32], &[1.0]);
    assert!(matches!(wraps, Err(Error::CorruptSparse(_))));
}

#[test]
fn predictions_are_the_product_with_the_coefficients() {
    let (x, y, new) = (real(6, 30, 8), real(7, 30, 2), thinned(8, 700, 8, 0.3));
    let full = poafd::min_norm(&x, y.view(), &MinNormOptions::new().intercept(true)).unwrap();
    let right = new.dot(&full.coef) + Array1::from(full.intercept.clone());
    assert!(norm(&(full.predict(new.view()).unwrap() - &right)) < 1e-13);
    in_both_formats(&new, |new| {
        assert!(norm(&(full.predict_matrix(&new()).unwrap() - &right)) < 1e-13)
    });
    for options in [
        Options::new().max_terms(0),
        Options::new().max_terms(3),
        Options::new().rule(Rule::Mp).max_terms(20),
    ] {
        let fit = poafd::solve_joint(&x, y.view(), &options.intercept(true)).unwrap();
        let right = new.dot(&fit.coef) + Array1::from(fit.intercept.clone());
        // What is not in the support may be anything.
        let mut new = new.clone();
        (0..8).filter(|j| !fit.support.contains(j)).for_each(|j| new[(j, j)] = f64::NAN);
        assert!(norm(&(fit.predict(new.view()).unwrap() - &right)) < 1e-13);
        in_both_formats(&new, |new| {
            assert!(norm(&(fit.predict_matrix(&new()).unwrap() - &right)) < 1e-13);
        });
    }
    let narrow = SparseMatrix::from_triplets((1, 7), [(0, 0, 1.0)].into_iter()).unwrap();
    assert!(matches!(
        full.predict_matrix(&narrow),
        Err(Error::Shape { expected: 8, found: 7, .. })
    ));
}

#[test]
fn complex_predictions_conjugate_nothing() {
    let (x, y) = (random(9, 10, 4), random(10, 10, 1));
    let fit = poafd::min_norm(&x, y.view(), &MinNormOptions::new()).unwrap();
    let (indptr, indices, values) = by_rows::<Complex64>(&x);
    let sparse = SparseRef::csr(x.dim(), &indptr, &indices, &values).unwrap();
    assert!(norm(&(fit.predict_matrix(&sparse).unwrap() - x.dot(&fit.coef))) < 1e-14);
}
