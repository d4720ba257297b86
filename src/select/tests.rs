//! Each way of keeping the co-projected columns is reached, and finds the planted columns.

use super::results::Projection;
use super::{Targets, of_data, run};
use crate::base::{Context, Missing, Options};
use crate::input::polynomial::{Polynomial, Terms};
use crate::input::{LazyMatrix, Matrix, Problem, SparseMatrix, View};
use crate::kernels::{Mat, levels};
use crate::linalg::arbitrary;

#[test]
fn each_route_is_taken_where_it_is_meant_to_be() {
    // A twin of a chosen column is more than downdating can judge.
    let cases = [
        (300, 20, false, Projection::Gram),
        (100, 3000, false, Projection::Passes),
        (300, 20, true, Projection::Explicit),
        (100, 3000, true, Projection::Lazy),
    ];
    for (m, n, has_twin, expected) in cases {
        let source = |j: usize| if has_twin && j == n - 1 { 3 } else { j };
        let x = Mat::from_fn(m, n, |i, j| (64.0 * arbitrary(i * n + source(j))).round()).unwrap();
        let y = Mat::from_fn(m, 1, |i, _| 8.0 * x[(i, 3)] - 2.0 * x[(i, 11)]).unwrap();
        let options = Options::new().max_terms(2);
        let problem = Problem::unweighted(View::of(x.view()), View::of(y.view()));
        let found = run(Context::SEQUENTIAL, &problem, &options, Targets::Joint).unwrap();
        assert_eq!(found.endings[0].projection, expected);
        assert_eq!((found.support, found.values), (vec![3, 11], vec![8.0, -2.0]));
    }
}

#[test]
fn a_band_and_a_polynomial_have_routes_of_their_own() {
    let entries = (0..6000).map(|k| (k / 3 + k % 3, k / 3, 1.0 + (k % 3) as f64));
    let band = SparseMatrix::from_triplets((2002, 2000), entries).unwrap();
    let z = Mat::from_fn(50, 9, |i, j| (64.0 * arbitrary(9 * i + j)).round()).unwrap();
    let terms =
        Polynomial::of_view(Context::SEQUENTIAL, View::of(z.view()), Terms::up_to(2)).unwrap();
    let lazy = LazyMatrix::new(&terms);
    for (x, expected) in
        [(Matrix::from(&band).0, Projection::Overlaps), (lazy.view(), Projection::Screened)]
    {
        let y = x.subcols(20..21).to_mat(Context::SEQUENTIAL).unwrap();
        let (problem, options) =
            (Problem::unweighted(x, View::of(y.view())), Options::new().max_terms(1));
        let found = run(Context::SEQUENTIAL, &problem, &options, Targets::Joint).unwrap();
        assert_eq!((found.endings[0].projection, found.support), (expected, vec![20]));
    }
}

#[test]
fn a_long_pursuit_takes_its_steps_in_blocks() {
    [(2000, 400), (420, 900)].into_iter().for_each(|(m, n)| check_blocks(m, n));
}

fn check_blocks(m: usize, n: usize) {
    let x = Mat::from_fn(m, n, |i, j| (64.0 * arbitrary(i * n + j)).round()).unwrap();
    let y = Mat::from_fn(m, 1, |i, _| arbitrary(m * n + i)).unwrap();
    let pursue = |options: Options<'_>| {
        let problem = Problem::unweighted(View::of(x.view()), View::of(y.view()));
        run(Context::SEQUENTIAL, &problem, &options, Targets::Joint).unwrap()
    };
    let (whole, part) =
        (pursue(Options::new().max_terms(400)), pursue(Options::new().max_terms(380)));
    let by_steps = if m > n { Projection::Gram } else { Projection::Passes };
    assert_eq!(
        (whole.endings[0].projection, part.endings[0].projection),
        (Projection::Blocked, by_steps)
    );
    assert_eq!(whole.support[..380], part.support);
}

/// A sign of truncation would cost a second pursuit. With fewer rows, the rounding is too small to give one.
#[test]
fn an_exact_dependence_of_indicators_is_no_sign_of_truncation() {
    let (m, levels) = (20_000, [120, 80]);
    let level = |i: usize, of: usize| (arbitrary(2 * i + of).abs() * 1e6) as usize % levels[of];
    let entries = (0..m).flat_map(|i| [(i, level(i, 0), 1.0), (i, levels[0] + level(i, 1), 1.0)]);
    let x = SparseMatrix::from_triplets((m, levels[0] + levels[1]), entries).unwrap();
    let y = Mat::from_fn(m, 1, |i, _| arbitrary(2 * m + i)).unwrap();
    let options = Options { rescaled: true, ..Options::new() }.intercept(true);
    let data = [Matrix::from(&x).0, View::of(y.view())];
    let found = of_data(Context::SEQUENTIAL, data, &options, Targets::Joint).unwrap();
    assert_eq!(found.support.len(), levels[0] + levels[1] - 2);
    assert!(!found.endings[0].is_truncated);
}

#[test]
fn many_short_pursuits_are_coded_with_each_instruction_set() {
    let (m, n, p) = (60, 75, 40);
    let x = Mat::from_fn(m, n, |i, j| (64.0 * arbitrary(i * n + j)).round()).unwrap();
    let planted = |i: usize, t: usize| 8.0 * x[(i, t)] - 2.0 * x[(i, n - 1 - t / 2)];
    for has_gaps in [false, true] {
        let entry = |i, t| if has_gaps && i == t { f64::NAN } else { planted(i, t) };
        let y = Mat::from_fn(m, p, entry).unwrap();
        levels::at_each(|level| {
            let (data, options) = ([x.view(), y.view()].map(View::of), Options::new().max_terms(2));
            let options = options.missing(Missing::Drop);
            let found = of_data(Context::SEQUENTIAL, data, &options, Targets::Each).unwrap();
            for t in 0..p {
                assert_eq!(found.endings[t].projection, Projection::Coded, "{level:?}");
                assert_eq!(found.support_of(t), [t, n - 1 - t / 2]);
                assert_eq!(found.values[2 * t..][..2], [8.0, -2.0]);
            }
        });
    }
}
