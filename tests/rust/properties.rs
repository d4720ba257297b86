//! What must hold for every shape, layout, rank and conditioning.

use ndarray::{Array1, Array2, Axis, ShapeBuilder, s};
use num_complex::Complex64;
use poafd::{Accumulator, CutoffOptions, Method, MinNormOptions, Options, SparseMatrix};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::oracle::{Matrix, adjoint, brute_force_order, norm, random, real, refit};

fn graded(seed: u64, (m, n, rank): (usize, usize, usize), cond: f64) -> Matrix {
    let sizes =
        Array1::from_shape_fn(rank, |k| Complex64::from(cond.powf(-(k as f64) / rank as f64)));
    (random(seed, m, rank) * sizes).dot(&random(seed + 1, rank, n))
}

fn in_layout(x: &Matrix, layout: usize) -> Matrix {
    let (m, n) = x.dim();
    let mut out = match layout {
        0 => Array2::zeros((m, n)),
        1 => Array2::zeros((m, n).f()),
        _ => Array2::zeros((2 * m, 3 * n)).slice_move(s![..;-2, ..;3]),
    };
    out.assign(x);
    out
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_inverse_meets_the_penrose_conditions(
        seed in 0..1u64 << 32, m in 1..40usize, n in 1..40usize, rank in 1..40usize,
        digits in 0..5i32, layout in 0..3usize,
    ) {
        let rank = rank.min(m).min(n);
        let x = in_layout(&graded(seed, (m, n, rank), 10f64.powi(digits)), layout);
        let mut inverses = vec![poafd::pinv(&x, &CutoffOptions::new().rcond(1e-13))?];
        for method in [Method::Auto, Method::TwoStep] {
            // Unrefined, each column has an error of its own, which `X⁺ X` multiplies by κ again.
            let options = MinNormOptions::new().method(method).refine(true);
            let out = poafd::min_norm(&x, Matrix::eye(m).view(), &options)?;
            prop_assert_eq!(out.rank, rank);
            inverses.push(out.coef);
        }
        for inverse in inverses {
            let limit = 8.0 * (m + n) as f64 * f64::EPSILON * norm(&x) * norm(&inverse);
            let (left, right) = (inverse.dot(&x), x.dot(&inverse));
            prop_assert!(norm(&(right.dot(&x) - &x)) <= limit * norm(&x));
            prop_assert!(norm(&(left.dot(&inverse) - &inverse)) <= limit * norm(&inverse));
            prop_assert!(norm(&(adjoint(&left) - &left)) <= limit);
            prop_assert!(norm(&(adjoint(&right) - &right)) <= limit);
        }
    }

    #[test]
    fn the_order_is_that_of_brute_force_in_any_units_and_row_order(
        seed in 0..1u64 << 32, m in 8..60usize, n in 2..30usize, digits in 0..6i32, layout in 0..3usize,
    ) {
        let x = graded(seed, (m, n, m.min(n)), 10f64.powi(digits));
        let (y, steps) = (random(seed + 2, m, 1).remove_axis(Axis(1)), n.min(6));
        let order = brute_force_order(x.view(), y.view(), steps);
        let units = random(seed + 3, 1, n).mapv(|z| Complex64::from(1e30f64.powf(z.re)));
        let scaled = in_layout(&(&x * &units), layout);
        let fit = poafd::solve(scaled.slice(s![..;-1, ..]), y.slice(s![..;-1]), &Options::new().max_terms(steps))?;
        prop_assert_eq!(&fit.support, &order);
        prop_assert!(fit.residual_norms.is_sorted_by(|a, b| a >= b));

        let (chosen, residual) = (x.select(Axis(1), &order), &y - &scaled.dot(&fit.coef));
        let rounding = 8.0 * m as f64 * f64::EPSILON * (norm(&y) + norm(&x) * norm(&(&fit.coef * &units.row(0))));
        prop_assert!(norm(&adjoint(&chosen).dot(&residual)) <= rounding * norm(&chosen));
        prop_assert!((fit.residual_norm - refit(x.view(), y.view(), &order)).abs() <= rounding);
    }

    #[test]
    fn blocks_and_triplets_give_the_order_of_brute_force(
        seed in 0..1u64 << 32, m in 12..80usize, n in 2..20usize, height in 1..30usize,
    ) {
        let x = random(seed, m, n).mapv(|z| if z.re > -0.5 { z } else { Complex64::ZERO });
        let (y, options) = (random(seed + 1, m, 1), Options::new().max_terms(n.min(5)));
        let order = brute_force_order(x.view(), y.column(0), n.min(5));
        let mut halves = [Accumulator::new(), Accumulator::new()];
        for (k, (x, y)) in x.axis_chunks_iter(Axis(0), height).zip(y.axis_chunks_iter(Axis(0), height)).enumerate() {
            halves[k % 2].update(x, y, None)?;
        }
        let [first, mut all] = halves;
        all.merge(&first)?;
        prop_assert_eq!(&all.solve(&options)?.support, &order);
        let entries = x.indexed_iter().map(|((i, j), &value)| (i, j, value));
        let sparse = SparseMatrix::from_triplets((m, n), entries.filter(|entry| entry.2.re != 0.0))?;
        prop_assert_eq!(&poafd::solve(&sparse, y.column(0), &options)?.support, &order);
    }
}

/// Large enough for every blocked step of the SVD, on whichever instructions the processor has.
#[test]
fn the_inverse_of_a_large_matrix_of_low_rank_meets_the_penrose_conditions() {
    let x = real(5, 150, 40).dot(&real(6, 40, 150));
    let inverse = poafd::pinv(&x, &CutoffOptions::new().rcond(1e-12)).unwrap();
    let (right, limit) = (x.dot(&inverse), 300.0 * f64::EPSILON * norm(&x) * norm(&inverse));
    assert!(norm(&(right.dot(&x) - &x)) <= limit * norm(&x));
    assert!(norm(&(inverse.dot(&right) - &inverse)) <= limit * norm(&inverse));
    assert!((right.diag().sum() - 40.0).abs() <= limit && norm(&(&right.t() - &right)) <= limit);
}
