//! Each route is forced and gives the known answer, and each is taken where it is meant to be.

use super::factor::Factor;
use super::policy::{self, Routes};
use super::route::Route;
use super::system::{Answer, Settings};
use super::{lstsq, pinv};
use crate::base::Context;
use crate::input::View;
use crate::kernels::{Mat, adjoint, plain, product};
use crate::linalg::{Pivots, arbitrary, gram, pivoted};

const CX: Context<'_> = Context::SEQUENTIAL;
const SETTINGS: Settings = Settings::new(1e-14, true);

/// Small integers. The last column is the first, plus `gap` times one of its own, times `unit`.
fn matrix(m: usize, n: usize, gap: f64, unit: f64) -> Mat<f64> {
    let own = |i: usize, j: usize| (8.0 * arbitrary(i * n + j)).round();
    let entry = |i, j| if j + 1 < n { own(i, j) } else { unit * (own(i, 0) + gap * own(i, j)) };
    Mat::from_fn(m, n, entry).unwrap()
}

/// The first column times `unit`, the others, and the sum of the first two.
fn with_total(unit: f64) -> Mat<f64> {
    let x = matrix(60, 8, 1.0, 1.0);
    let entry = |i: usize, j: usize| match j {
        0 => unit * x[(i, 0)],
        8 => unit * x[(i, 0)] + x[(i, 1)],
        _ => x[(i, j)],
    };
    Mat::from_fn(60, 9, entry).unwrap()
}

/// A vector of the row space, which differs with the `seed`, and its image.
fn known(x: &Mat<f64>, seed: usize) -> [Mat<f64>; 2] {
    let t = Mat::from_fn(x.rows(), 1, |i, _| ((i + seed) % 3) as f64 - 1.0).unwrap();
    let w = product(CX, adjoint(x.view()), plain(t.view())).unwrap();
    let y = product(CX, plain(x.view()), plain(w.view())).unwrap();
    [w, y]
}

fn solve(factor: &mut Factor<f64>, x: &Mat<f64>, y: &Mat<f64>) -> Option<Answer<f64>> {
    factor.solve(CX, View::of(x.view()), View::of(y.view())).unwrap()
}

fn automatic(x: &Mat<f64>) -> Routes {
    policy::for_min_norm(&View::of(x.view()), 1, SETTINGS)
}

/// The route that gives the known answer, first for a target that rides along, and then for a later one.
fn route_of(x: &Mat<f64>, routes: Routes, error: f64) -> Option<Route> {
    let (mut factor, mut taken) = (Factor::new(routes, SETTINGS), None);
    for seed in 0..if routes.first() == Some(Route::Svd) { 1 } else { 2 } {
        let [w, y] = known(x, seed);
        let Answer { coef, route, .. } = solve(&mut factor, x, &y)?;
        let size = w.data().iter().fold(0.0, |most, w| w.abs().max(most));
        let mut pairs = coef.data().iter().zip(w.data());
        assert!(pairs.all(|(found, w)| (found - w).abs() <= error * size), "{route:?}");
        assert_eq!(*taken.get_or_insert(route), route);
    }
    taken
}

#[test]
fn each_route_that_suits_a_matrix_solves_it_and_the_others_decline() {
    use Route::*;
    let turned = |x: Mat<f64>| Mat::adjoint_of(x.view()).unwrap();
    let cases = [
        (matrix(200, 200, 1.0, 1.0), vec![Lu, Cholesky, Qr]),
        (matrix(60, 9, 1.0, 1.0), vec![Cholesky, Qr]),
        (turned(matrix(60, 9, 1.0, 1.0)), vec![Cholesky, Qr]),
        (matrix(60, 9, 0.0, 1.0), vec![PivotedCholesky]),
        (turned(matrix(60, 9, 0.0, 1.0)), vec![PivotedCholesky]),
        (matrix(60, 9, 0.0, 256.0), vec![PivotedCholesky]),
        (with_total(256.0), vec![]),
    ];
    for (x, mut suited) in cases {
        suited.extend([PivotedQr, Pursuit, Svd]);
        for route in [Lu, Cholesky, PivotedCholesky, Qr, PivotedQr, Pursuit, Svd] {
            if route != Lu || x.rows() == x.cols() {
                let taken = route_of(&x, Routes::of(&[route]), 1e-10);
                assert_eq!(taken, suited.contains(&route).then_some(route));
            }
        }
    }
}

#[test]
fn each_function_takes_the_cheapest_route_that_serves() {
    use Route::*;
    let close = 2f64.powi(-30);
    // For `min_norm`, `lstsq` and `pinv`.
    let cases = [
        (matrix(200, 200, 1.0, 1.0), [Lu, Lu, Cholesky]),
        (matrix(60, 9, 1.0, 1.0), [Cholesky, Cholesky, Cholesky]),
        (matrix(4700, 90, 1.0, 1.0), [Cholesky, Cholesky, Cholesky]),
        (matrix(60, 9, 1.0 / 1024.0, 1.0), [Cholesky, Qr, Cholesky]),
        (matrix(60, 9, close, 1.0), [Qr, Qr, Qr]),
        (matrix(60, 9, 0.0, 1.0), [PivotedCholesky, Svd, Svd]),
        (matrix(60, 40, 0.0, 1.0), [PivotedCholesky, PivotedCholesky, Svd]),
        (matrix(60, 9, 0.0, 256.0), [PivotedCholesky, Svd, Svd]),
        (with_total(256.0), [PivotedQr, Svd, Svd]),
    ];
    for (x, expected) in cases {
        let (a, b) = (View::of(x.view()), View::ones(x.rows()));
        let taken = [
            route_of(&x, automatic(&x), 1e-5).unwrap(),
            lstsq::run(CX, a, b, Some(1e-13)).unwrap().answer.route,
            pinv::at_cutoff(CX, a, 1e-13).unwrap().1,
        ];
        assert_eq!(taken, expected);
    }
}

#[test]
fn only_a_semidefinite_matrix_is_its_own_gram_matrix() {
    for (rank, sign, is_own) in [(100, 1.0, true), (30, 1.0, true), (30, -1.0, false)] {
        let (left, mut right) = (matrix(rank, 80, 1.0, 1.0), matrix(rank, 80, 1.0, 1.0));
        (0..80).for_each(|j| right[(0, j)] *= sign);
        let a = product(CX, adjoint(left.view()), plain(right.view())).unwrap();
        let route = pinv::at_cutoff(CX, View::of(a.view()), 1e-13).unwrap().1;
        assert_eq!(route == Route::Semidefinite, is_own);
    }
}

#[test]
fn dependent_rows_need_no_pursuit_where_columns_differ_in_size() {
    let rows = matrix(400, 9, 0.0, 1.0);
    let x = Mat::from_fn(9, 400, |i, j| rows[(j, i)] * 2f64.powi(j as i32 % 16)).unwrap();
    assert_eq!(route_of(&x, automatic(&x), 1e-10), Some(Route::PivotedCholesky));
}

#[test]
fn values_that_fall_to_rounding_get_their_first_pivots_from_the_gram_matrix() {
    let (left, right) = (matrix(300, 160, 1.0, 1.0), matrix(161, 160, 1.0, 1.0));
    let graded = Mat::from_fn(160, 160, |i, j| right[(i + 1, j)] * 0.77f64.powi(i as i32)).unwrap();
    let x = product(CX, plain(left.view()), plain(graded.view())).unwrap();
    let found = pivoted(CX, gram(CX, &[View::of(x.view())]).unwrap(), 1e-14).unwrap();
    assert!(matches!(found, Pivots::Falling(lead) if lead.len() >= 48));
    let answer = solve(&mut Factor::new(automatic(&x), SETTINGS), &x, &known(&x, 0)[1]);
    assert_eq!(answer.unwrap().route, Route::PivotedQr);
}

#[test]
fn a_factor_that_is_declined_moves_on_to_a_stronger_one() {
    let x = matrix(4700, 90, 1.0, 1.0);
    let settings = Settings { spacing: f32::EPSILON.into(), ..SETTINGS };
    let mut factor = Factor::for_min_norm(&View::of(x.view()), 1, settings);
    assert_eq!(solve(&mut factor, &x, &known(&x, 0)[1]).unwrap().route, Route::SingleCholesky);
    let (a, nothing) = (View::of(x.view()), View::nothing(4700));
    factor.offer(CX, a, nothing, |_, found| Ok(found.triangle().map(drop))).unwrap().unwrap();
    let [w, y] = known(&x, 1);
    let answer = solve(&mut factor, &x, &y).unwrap();
    assert_eq!((answer.route, answer.coef), (Route::Cholesky, w));
}

#[test]
fn very_many_targets_go_by_blocks_on_the_same_factor() {
    let (x, w) = (matrix(30, 4, 1.0, 1.0), matrix(4, 1100, 1.0, 1.0));
    let y = product(CX, plain(x.view()), plain(w.view())).unwrap();
    let mut factor = Factor::new(automatic(&x), Settings::new(1e-14, false));
    for _ in 0..2 {
        let Answer { coef, route, .. } = solve(&mut factor, &x, &y).unwrap();
        assert_eq!(route, Route::Cholesky);
        assert!(coef.data().iter().zip(w.data()).all(|(found, w)| (found - w).abs() < 1e-13));
    }
}
