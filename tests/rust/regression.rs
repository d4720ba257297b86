//! The options of a regression, stacks, and the searches in which a column can leave.

use ndarray::{Array2, ArrayView1, Axis, array, concatenate, s};
use num_complex::Complex64;
use poafd::{CutoffOptions, Direction, Error, MinNormOptions, Missing, Options, Search, Start};

use crate::oracle::{norm, real, refit};

fn left_by(x: &Array2<f64>, y: ArrayView1<'_, f64>, columns: &[usize]) -> f64 {
    refit(x.mapv(Complex64::from).view(), y.mapv(Complex64::from).view(), columns)
}

fn subsets(n: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..1 << n).map(move |bits| (0..n).filter(|j| bits >> j & 1 == 1).collect())
}

#[test]
fn a_line_through_four_points_and_a_gap_has_the_textbook_errors() {
    let (x, y) =
        (array![[0.0], [1.0], [f64::NAN], [2.0], [3.0]], array![[1.0], [3.0], [9.0], [3.0], [5.0]]);
    let options = MinNormOptions::new().intercept(true).missing(Missing::Drop).covariance(true);
    let out = poafd::min_norm(&x, y.view(), &options).unwrap();
    assert_eq!((out.rank, &out.n_rows[..]), (1, &[4][..]));
    // Sxx = 5, Sxy = 6 and Syy = 8, so the variance is 0.4.
    let spread = &out.uncertainty[0];
    let found =
        array![out.coef[(0, 0)], out.intercept[0], spread.standard_errors[0], spread.r_squared];
    assert!(norm(&(found - array![1.2, 1.2, 0.08f64.sqrt(), 0.9])) < 1e-14);
    assert!((spread.p_values[0] - (1.0 - 0.9f64.sqrt())).abs() < 1e-14);
}

#[test]
fn a_ridge_fit_meets_its_normal_equations() {
    for (m, n) in [(30, 5), (5, 30)] {
        let (x, y) = (real(0, m, n), real(1, m, 1));
        let out = poafd::min_norm(&x, y.view(), &MinNormOptions::new().ridge(0.25)).unwrap();
        let gradient = x.t().dot(&(&y - &x.dot(&out.coef))) - 0.25 * &out.coef;
        assert!(norm(&gradient) < 1e-14);
    }
}

#[test]
fn each_member_of_a_stack_gets_its_own_pseudo_inverse() {
    let mut x = real(0, 11 * 9, 3).into_shape_with_order((11, 9, 3)).unwrap();
    let y = real(1, 11 * 9, 2).into_shape_with_order((11, 9, 2)).unwrap();
    x.slice_mut(s![4, .., 1]).fill(0.0);
    let shortest = poafd::min_norm_stack(x.view(), y.view(), None, &MinNormOptions::new()).unwrap();
    let cut = poafd::lstsq_stack(x.view(), y.view(), &CutoffOptions::new()).unwrap();
    let inverses = poafd::pinv_stack(x.view(), &CutoffOptions::new()).unwrap();
    for (k, (x, inverse)) in x.outer_iter().zip(inverses.outer_iter()).enumerate() {
        let (left, right) = (inverse.dot(&x), x.dot(&inverse));
        let penrose = [
            x.dot(&left) - x,
            left.dot(&inverse) - inverse,
            &left - &left.t(),
            &right - &right.t(),
        ];
        assert!(penrose.iter().all(|defect| norm(defect) < 1e-13));
        let expected = inverse.dot(&y.index_axis(Axis(0), k));
        for found in [&shortest, &cut] {
            assert!(norm(&(&found.coef().index_axis(Axis(0), k) - &expected)) < 1e-13);
            assert_eq!(found.get(k).unwrap().rank, if k == 4 { 2 } else { 3 });
        }
        assert!(
            (norm(&cut.singular_values().row(k).to_owned()) - norm(&x.to_owned())).abs() < 1e-13
        );
    }
    x[(7, 2, 0)] = f64::NAN;
    let spoilt = poafd::min_norm_stack(x.view(), y.view(), None, &MinNormOptions::new());
    assert!(matches!(spoilt, Err(Error::Member { index: 7, .. })));
}

#[test]
fn the_exact_search_equals_enumeration() {
    for seed in 0..5 {
        let (x, y) = (real(seed, 14, 8) + real(seed + 10, 14, 1), real(seed + 20, 14, 1));
        let sets = poafd::best_subsets(&x, y.column(0), Search::Exact, &Options::new()).unwrap();
        assert_eq!((&sets.sizes, &sets.proven), (&Vec::from_iter(0..=8), &vec![true; 9]));
        let mut least = [f64::INFINITY; 9];
        for columns in subsets(8) {
            least[columns.len()] = least[columns.len()].min(left_by(&x, y.column(0), &columns));
        }
        assert!(
            sets.residual_norms
                .iter()
                .zip(least)
                .all(|(found, least)| (found - least).abs() < 1e-13)
        );
        assert!(sets.get(9).is_err());
    }
}

#[test]
fn no_move_improves_on_where_stepwise_ends() {
    let x = real(0, 40, 8) + real(1, 40, 1);
    let y = x.slice(s![.., ..3]).sum_axis(Axis(1)) + real(2, 40, 1).column(0);
    let aic = |columns: &[usize]| {
        40.0 * (left_by(&x, y.view(), columns).powi(2) / 40.0).ln() + 2.0 * columns.len() as f64
    };
    let fit = poafd::stepwise(&x, y.view(), Direction::Both, Start::All, &Options::new()).unwrap();
    let support = &fit.solution.support;
    assert!((fit.moves.last().unwrap().criterion - aic(support)).abs() < 1e-11);
    for j in 0..8 {
        let moved = Vec::from_iter((0..8).filter(|k| support.contains(k) != (*k == j)));
        assert!(aic(&moved) > aic(support));
    }
}

#[test]
fn a_non_negative_fit_meets_its_optimality_conditions() {
    for (m, n) in [(30, 8), (8, 12)] {
        let (half, y) = (real(0, m, n), real(1, m, 3));
        let x = concatenate![Axis(1), half, half];
        let out = poafd::nnls(&x, y.view(), &Options::new()).unwrap();
        let gradient = x.t().dot(&(&y - &x.dot(&out.coef)));
        let holds = |(&w, &g): (&f64, &f64)| w >= 0.0 && g < 1e-12 && (w == 0.0 || g > -1e-12);
        assert!(out.coef.iter().zip(&gradient).all(holds));
    }
}
