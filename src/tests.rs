//! Every kernel at every level of SIMD, against exact arithmetic.
//!
//! The data are small integers, so each sum is exact in any order and results must be equal.

use faer::MatRef;
use ndarray::Array3;
use num_complex::Complex64;

use crate::base::{Context, Method, MinNormOptions, Options, Scalar};
use crate::batch::{Stack, Task};
use crate::input::{Problem, View, pass};
use crate::kernels::simd::levels::at_each;
use crate::kernels::{
    Block, Combinations, Mat, Members, Scan, add_product, adjoint, axpy, dot, gemm, largest,
    offset, plain,
};
use crate::linalg::{arbitrary, gram, single_gram};
use crate::select::Targets;
use crate::solver::lstsq;

const CX: Context<'_> = Context::SEQUENTIAL;
const SIZES: [usize; 7] = [1, 3, 8, 13, 29, 50, 263];

fn integers<T: Scalar>(seed: usize, rows: usize, cols: usize) -> Mat<T> {
    let part = |k: usize| (arbitrary(seed << 24 | k) * 64.0).round() % 32.0;
    Mat::from_fn(rows, cols, |i, j| T::new(part(2 * (j * rows + i)), part(2 * (j * rows + i) + 1)))
        .unwrap()
}

fn product<T: Scalar>(a: &Mat<T>, b: &Mat<T>) -> Mat<T> {
    Mat::from_fn(a.rows(), b.cols(), |i, j| (0..a.cols()).map(|k| a[(i, k)] * b[(k, j)]).sum())
        .unwrap()
}

fn star<T: Scalar>(a: &Mat<T>) -> Mat<T> {
    Mat::adjoint_of(a.view()).unwrap()
}

fn transposed<T: Scalar>(a: &Mat<T>) -> Mat<T> {
    Mat::copy_of(a.view().transpose()).unwrap()
}

fn pairs() -> impl Iterator<Item = (usize, usize)> {
    SIZES.into_iter().flat_map(|m| SIZES.map(|n| (m, n)))
}

fn check_products<T: Scalar>() {
    for ((m, n), k) in pairs().zip([1, 5, 37, 300].into_iter().cycle()) {
        let (a, b) = (integers::<T>(1, m, k), integers::<T>(2, k, n));
        let (expected, stars) = (product(&a, &b), [star(&a), star(&b)]);
        at_each(|level| {
            for left in [plain(a.view()), adjoint(stars[0].view())] {
                for right in [plain(b.view()), adjoint(stars[1].view())] {
                    let mut out = expected.clone();
                    gemm(CX, out.view_mut(), -1.0, left, right).unwrap();
                    assert!(out == Mat::zeros(m, n).unwrap(), "{m} x {k} x {n} at {level:?}");
                }
            }
        });
    }
}

fn check_passes<T: Scalar>() {
    for ((m, n), k) in pairs().zip([1, 2, 5, 12, 30].into_iter().cycle()) {
        let (x, v) = (integers::<T>(1, m, n), integers::<T>(2, m, k));
        let (inner, products, by_rows) =
            (product(&star(&x), &x), product(&star(&x), &v), transposed(&x));
        at_each(|level| {
            for view in [View::of(x.view()), View::of(by_rows.view().transpose())] {
                let found = gram(CX, &[view, View::of(v.view())]).unwrap();
                assert!(
                    (0..n).all(|j| found.col(j)[..=j] == inner.col(j)[..=j]),
                    "{m} x {n} at {level:?}"
                );
                assert!((0..k).all(|t| &found.col(n + t)[..n] == products.col(t)));
                if T::PARTS == 1 {
                    let rough = single_gram(CX, &[view, View::of(v.view())]).unwrap();
                    assert!((0..n + k).all(|j| rough.col(j)[..=j] == found.col(j)[..=j]));
                }
                for with_norms in [false, true] {
                    let (found, squared_norms) =
                        pass(CX, view, View::of(v.view()), with_norms).unwrap();
                    assert!(found == products, "{m} x {n} with {k} vectors at {level:?}");
                    assert!(!with_norms || (0..n).all(|j| squared_norms[j] == inner[(j, j)].re()));
                }
            }
        });
    }
}

#[test]
fn combinations_of_long_lines_are_exact() {
    for (n, (p, m)) in (1..15).zip([(1, 3), (37, 21), (111, 45)].into_iter().cycle()) {
        let (lines, factors) = (integers::<f64>(1, p, m), integers(2, n, m));
        at_each(|level| {
            let (mut sums, mut squares) = (Mat::zeros(p, n).unwrap(), vec![0.0; p]);
            let (a, b) = (lines.view(), factors.view());
            Combinations { lines: a, factors: b, sums: sums.view_mut(), squares: &mut squares }
                .run();
            assert_eq!(sums.data(), product(&lines, &star(&factors)).data(), "{n} at {level:?}");
            assert!(
                (0..p).all(|t| squares[t] == (0..m).map(|i| lines[(t, i)].powi(2)).sum::<f64>())
            );
        });
    }
}

fn check_vectors<T: Scalar>() {
    for length in (0..70).chain([5000]) {
        let (a, b) = (integers::<T>(1, length, 1), integers::<T>(2, length, 1));
        let factor = T::new(3.0, -2.0);
        at_each(|level| {
            assert_eq!(dot(a.data(), b.data()), product(&star(&a), &b)[(0, 0)], "{level:?}");
            assert_eq!(
                largest(a.data()),
                a.data().iter().fold(0.0, |most, a| a.largest_part().max(most))
            );
            let mut sum = b.clone();
            axpy(sum.data_mut(), factor, a.data());
            assert!((0..length).all(|i| sum[(i, 0)] == b[(i, 0)] + factor * a[(i, 0)]));
        });
    }
}

#[test]
fn stacks_are_solved_in_lanes_of_any_width() {
    for (m, n) in [(9, 2), (37, 11)] {
        let (x, w) = (integers::<f64>(1, 19 * m, n), integers::<f64>(2, n, 1));
        let stack =
            |a: &Mat<f64>| Array3::from_shape_fn((19, m, a.cols()), |(k, i, j)| a[(k * m + i, j)]);
        let (xs, ys, options) = (stack(&x), stack(&product(&x, &w)), MinNormOptions::new());
        at_each(|level| {
            for task in [Task::MinNorm(&options), Task::Lstsq(None)] {
                let [x, y] = [&xs, &ys].map(|all| Members::of_array(all.view()));
                let fits = Stack { x, y, weights: None, task }.solve::<f64>(CX).unwrap();
                let mut pairs = fits.coef.iter().zip(w.data().iter().cycle());
                assert!(pairs.all(|(found, w)| (found - w).abs() < 1e-12), "{level:?}");
                let squares: f64 = fits.singular_values.iter().map(|value| value * value).sum();
                let whole: f64 = xs.iter().map(|x| x * x).sum();
                assert!(matches!(task, Task::MinNorm(_)) || (squares / whole - 1.0).abs() < 1e-13);
            }
        });
    }
}

/// Reflections and sweeps do round, so they are checked through solvers with an exact answer.
fn check_solvers<T: Scalar>() {
    for (m, n) in [(9, 2), (61, 29), (700, 53)] {
        let (x, w) = (integers::<T>(1, m, n), integers::<T>(2, n, 1));
        let (y, frobenius2) =
            (product(&x, &w), x.data().iter().map(|x| x.abs_squared()).sum::<f64>());
        let (x, y) = (View::of(x.view()), View::of(y.view()));
        let is_exact =
            |found: &Mat<T>| (0..n).all(|j| (found[(j, 0)] - w[(j, 0)]).modulus() < 1e-12);
        at_each(|level| {
            for (method, refine) in [(Method::Auto, true), (Method::TwoStep, false)] {
                let options = MinNormOptions::new().method(method).refine(refine);
                assert!(
                    is_exact(
                        &crate::regress::run(CX, &Problem::unweighted(x, y), &options)
                            .unwrap()
                            .answer
                            .coef
                    ),
                    "{level:?}"
                );
            }
            let options = Options::new();
            let fit = crate::select::run(CX, &Problem::unweighted(x, y), &options, Targets::Each);
            assert!(is_exact(&Mat::from_vec(
                fit.unwrap().coef().unwrap().into_iter().collect(),
                n,
                1
            )));
            let values = lstsq::run(CX, x, y, None).unwrap().singular_values;
            assert!((values.iter().map(|s| s * s).sum::<f64>() / frobenius2 - 1.0).abs() < 1e-14);
        });
    }
}

#[test]
fn matrix_products_are_exact() {
    check_products::<f64>();
    check_products::<Complex64>();
}

#[test]
fn gram_matrices_and_passes_are_exact() {
    check_passes::<f64>();
    check_passes::<Complex64>();
}

/// Every remainder of a vector, both ways, and a sum that is cut into runs.
#[test]
fn products_with_one_vector_are_exact_in_both_precisions() {
    for (m, n) in (1..20).flat_map(|m| (1..20).map(move |n| (m, n))).chain([(2, 4100), (4100, 2)]) {
        let (x, w, v) = (integers::<f64>(1, m, n), integers(2, n, 1), integers(3, m, 1));
        let (fitted, slopes) = (product(&x, &w), product(&star(&x), &v));
        let by_rows = transposed(&x);
        let singles =
            [&x, &by_rows].map(|a| a.data().iter().map(|&e| e as f32).collect::<Vec<_>>());
        let blocks = [
            Block::Double(x.view()),
            Block::Double(by_rows.view().transpose()),
            Block::Single(MatRef::from_column_major_slice(&singles[0], m, n)),
            Block::Single(MatRef::from_row_major_slice(&singles[1], m, n)),
        ];
        at_each(|level| {
            for block in blocks {
                let (mut residual, mut found) = (fitted.clone(), Mat::zeros(n, 1).unwrap());
                block.subtract_product(CX, residual.view_mut(), w.view()).unwrap();
                block.add_adjoint_product(CX, found.view_mut(), v.view()).unwrap();
                assert!(residual.data().iter().all(|&r| r == 0.0), "{m} x {n} at {level:?}");
                assert!(found == slopes, "{m} x {n} at {level:?}");
            }
        });
    }
}

#[test]
fn vector_kernels_are_exact() {
    check_vectors::<f64>();
    check_vectors::<Complex64>();
}

#[test]
fn solvers_recover_an_exact_solution() {
    check_solvers::<f64>();
    check_solvers::<Complex64>();
}

#[test]
fn the_precise_product_keeps_what_double_precision_loses() {
    let wide = |k: usize| (arbitrary(k) * 2f64.powi(38)).round();
    for (m, n) in pairs() {
        let a = Mat::from_fn(m, n, |i, j| wide(1000 + j * m + i)).unwrap();
        let (x, by_rows) = ([(0..n).map(wide).collect(), vec![1.0 / 1048576.0; n]], transposed(&a));
        let exact = |i: usize| {
            (0..n).map(|j| a[(i, j)] as i128 * ((x[0][j] as i128) << 20 | 1)).sum::<i128>()
        };
        let start = offset(n as f64 * 2f64.powi(78));
        at_each(|level| {
            for view in [a.view(), by_rows.view().transpose()] {
                let (mut high, mut low) = (vec![start; m], vec![0.0; m]);
                add_product([&mut high, &mut low], Block::Double(view), false, [&x[0], &x[1]]);
                let found =
                    |i: usize| (((high[i] - start) as i128) << 20) + (low[i] * 1048576.0) as i128;
                // The sums have up to 106 bits, of which a plain sum would keep 53.
                assert!(
                    (0..m).all(|i| (found(i) - exact(i)).abs() < 1 << 16),
                    "{m} x {n} at {level:?}"
                );
            }
        });
    }
}

#[test]
fn the_scan_finds_the_best_scores() {
    for n in (1..70).chain([2500]) {
        let (numerators, ones) = (integers::<f64>(1, n, 1), vec![1.0; n]);
        let denominators: Vec<f64> = (0..n).map(|j| [4.0, f64::INFINITY, 0.5][j % 3]).collect();
        let expected: Vec<f64> =
            (0..n).map(|j| numerators[(j, 0)].powi(2) / denominators[j]).collect();
        let most = expected.iter().copied().fold(0.0, f64::max);
        at_each(|level| {
            let (mut scores, mut found) = (vec![0.0; n], Vec::new());
            let scan = Scan {
                scores: &mut scores,
                numerators: numerators.data(),
                square: true,
                denominators: &denominators,
                inverse_squares: &ones,
            };
            let scanned = scan.run();
            assert_eq!(scanned.best, most, "{level:?}");
            assert_eq!(scanned.least_share, if n > 2 { 0.5 } else { 4.0 }, "{level:?}");
            scanned.at_least(&mut found, &scores, most / 2.0).unwrap();
            assert!(found.into_iter().eq((0..n).filter(|&j| expected[j] >= most / 2.0)));
        });
    }
}
