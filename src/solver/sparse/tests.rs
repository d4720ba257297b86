use super::{Cutoff, solve};
use crate::base::Context;
use crate::input::{Compressed, View};
use crate::kernels::Mat;
use crate::linalg::arbitrary;
use crate::solver::route::Route;

const CX: Context<'static> = Context::SEQUENTIAL;

#[test]
fn the_sparse_route_gives_way_where_a_dense_one_is_quicker() {
    let n = 260;
    let powers =
        (0..n * n).map(|k| (k / n, k % n, ((k / n) as f64 / n as f64).powi((k % n) as i32)));
    let x = Compressed::of_triplets(CX, (n, n), powers, 0.0).unwrap();
    let y = Mat::from_fn(n, 6, |i, t| arbitrary(t * n + i)).unwrap();
    assert!(solve(CX, x.view(), View::of(y.view()), cutoff(true)).unwrap().is_none());
}

#[test]
fn a_sparse_matrix_is_factored_only_where_iteration_is_slow() {
    let n = 3000;
    let chain = (0..n).flat_map(|j| [(j, j, 1.0), (j + 1, j, -1.0)]).collect::<Vec<_>>();
    let place = |k: usize| (arbitrary(k).abs() * 1e9) as usize % n;
    let scattered = (0..80 * n).map(|k| (k / 8, place(k), arbitrary(k + 1))).collect();
    // With a level dropped, the gradient rests for a few steps before it falls quickly.
    let levels =
        |i: usize| [place(2 * i) % 1700, 1699 + place(2 * i + 1) % 1301].map(|j| (i, j, 1.0));
    let kept =
        |i: usize| levels(i).into_iter().enumerate().filter(|(k, entry)| *k == 0 || entry.1 > 1699);
    let crossed = (0..200_000).flat_map(kept).map(|(_, entry)| entry).collect();
    for (entries, route) in
        [(chain, Route::SparseCholesky), (scattered, Route::Iteration), (crossed, Route::Iteration)]
    {
        let m = entries.last().unwrap().0 + 1;
        let mut y = Mat::zeros(m, 1).unwrap();
        entries.iter().for_each(|&(i, j, value)| y[(i, 0)] += value * (j % 7) as f64);
        let x = Compressed::of_triplets(CX, (m, n), entries.into_iter(), 0.0).unwrap();
        let found = solve(CX, x.view(), View::of(y.view()), cutoff(false)).unwrap().unwrap();
        assert_eq!((found.answer.route, found.is_sure, found.answer.rank), (route, true, n));
        assert!((0..n).all(|j| (found.answer.coef[(j, 0)] - (j % 7) as f64).abs() < 1e-10));
    }
}

#[test]
fn a_spare_target_is_solved_only_if_the_matrix_has_a_null_space() {
    // Indicators of 3 and of 4 levels, whose sums are equal unless the last column is left out.
    let entries = (0..24).flat_map(|i| [(i, i % 3, 1.0), (i, 3 + i % 4, 1.0)]);
    let solved = |m: usize, n: usize, p: usize| {
        let entries = entries.clone().filter(|entry| entry.0 < m && entry.1 < n);
        let x = Compressed::of_triplets(CX, (m, n), entries, 0.0).unwrap();
        let y = Mat::from_fn(m, p, |i, t| if t + 1 < p { (i % 3) as f64 } else { 7.0 }).unwrap();
        let cutoff = Cutoff { spare_targets: 1, ..cutoff(false) };
        solve(CX, x.view(), View::of(y.view()), cutoff).unwrap().unwrap().answer
    };
    let is_near =
        |w: &[f64], right: &[f64]| w.iter().zip(right).all(|(a, b)| (a - b).abs() < 1e-13);
    for p in [1, 2, 5, 6] {
        let full = solved(24, 6, p);
        assert_eq!((full.rank, full.coef.col(p - 1)), (6, &[0.0; 6][..]));
        assert!(is_near(&full.residual_norms[p - 1..], &[7.0 * 24f64.sqrt()]));
        assert!((0..p - 1).all(|t| is_near(full.coef.col(t), &[0.0, 1.0, 2.0, 0.0, 0.0, 0.0])));
        // The shortest `a + b = 7` with `a` on three columns and `b` on four.
        assert!(is_near(solved(24, 7, p).coef.col(p - 1), &[4.0, 4.0, 4.0, 3.0, 3.0, 3.0, 3.0]));
        assert!(is_near(solved(2, 7, p).coef.col(p - 1), &[3.5, 3.5, 0.0, 3.5, 3.5, 0.0, 0.0]));
    }
}

fn cutoff(has_fallback: bool) -> Cutoff {
    Cutoff { rcond: 1e-14, has_fallback, is_first_try: false, spare_targets: 0 }
}
