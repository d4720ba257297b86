use num_complex::Complex64;

use super::*;
use crate::linalg::arbitrary;

/// The columns of each row, for patterns that between them take every ordering and kind of update.
fn patterns() -> Vec<(usize, Vec<Vec<usize>>)> {
    let pick = |seed: usize, count: usize| (arbitrary(seed).abs() * 1e9) as usize % count;
    let lattice = |side: usize, steps: &[usize]| {
        let n = side * steps[steps.len() - 1];
        let pairs = steps.iter().flat_map(|&step| (0..n - step).map(move |j| vec![j, j + step]));
        (n, pairs.collect::<Vec<_>>())
    };
    let crossed = |m: usize, a: usize, b: usize| {
        (a + b + 1, (0..m).map(|i| vec![0, 1 + pick(i, b), 1 + b + pick(m + i, a)]).collect())
    };
    let mut with_full_rows = lattice(30, &[1, 30]);
    with_full_rows.1.extend((0..5).map(|first| (first..900).collect()));
    // Two meshes and some lone columns, beside a column that all rows have.
    let (size, mesh) = lattice(40, &[1, 40]);
    let twice = mesh
        .iter()
        .flat_map(|row| [0, size].map(|at| vec![at + row[0], at + row[1], 2 * size + 9]));
    let tree = (1..9000).map(|j: usize| vec![j.saturating_sub(1 + pick(j, 200)), j]);
    vec![
        (2 * size + 10, twice.collect()),
        (9000, tree.collect()),
        lattice(70, &[1, 70]),
        lattice(14, &[1, 14, 196]),
        (500, (0..3000).map(|i| (i % 495..i % 495 + 6).collect()).collect()),
        crossed(30_000, 400, 70),
        crossed(20_000, 900, 300),
        (7, (0..7).map(|j| vec![j]).collect()),
        with_full_rows,
    ]
}

fn solves_the_shifted_normal_equations<T: Scalar>() -> Result<()> {
    let (cx, shift) = (Context::SEQUENTIAL, 0.01);
    let number = |seed: usize| T::new(arbitrary(2 * seed), arbitrary(2 * seed + 1));
    for (case, (n, rows)) in patterns().into_iter().enumerate() {
        let entries = rows.iter().enumerate();
        let entries =
            entries.flat_map(|(i, row)| row.iter().map(move |&j| (i, j, number(i * n + j))));
        let a = Lines::gather(cx, rows.len(), n, entries)?;
        let scale: Vec<f64> = (0..n).map(|j| 0.1 * arbitrary(j).abs()).collect();
        let x: Vec<[T; 4]> = (0..n).map(|j| from_fn(|l| number(4 * j + l))).collect();
        let mut b: Vec<[T; 4]> = x.iter().map(|x| x.map(|x| x.times(shift))).collect();
        for (i, l) in (0..rows.len()).flat_map(|i| (0..4).map(move |l| (i, l))) {
            let image: T = a.line(i).map(|(j, value)| value.times(scale[j]) * x[j][l]).sum();
            a.line(i).for_each(|(j, value)| b[j][l] += value.conj().times(scale[j]) * image);
        }
        let analysis = SparseGram::of(cx, &a, &scale, &RowLengths::of(cx, &a)?)?.analysed(cx)?;
        let solve = |cx| analysis.factor(cx, shift)?.expect("it is definite").solve(cx, &b);
        let found = solve(cx)?;
        let errors = found.as_flattened().iter().zip(x.as_flattened());
        assert!(errors.into_iter().all(|(&found, &x)| (found - x).modulus() < 1e-9), "{case}");
        assert!(found == solve(Context::pooled(None))?, "{case}");
    }
    Ok(())
}

#[test]
fn dissection_keeps_the_factor_of_a_grid_small_and_declines_a_random_graph() -> Result<()> {
    let (cx, side, n) = (Context::SEQUENTIAL, 100, 10_000);
    let dissect = |pairs: Vec<[usize; 2]>| {
        let entries = pairs.iter().enumerate().flat_map(|(i, pair)| pair.map(|j| (i, j, 1.0)));
        let a = Lines::gather(cx, pairs.len(), n, entries)?;
        dissection::dissected(cx, &Upper::of(cx, &a, &vec![1.0; n], &RowLengths::of(cx, &a)?)?)
    };
    let across = (0..n).filter(|j| (j + 1) % side > 0).map(|j| [j, j + 1]);
    let found = dissect(across.chain((side..n).map(|j| [j - side, j])).collect())?.unwrap();
    let size =
        |s: usize| found.own(s).len() * (found.own(s).len().div_ceil(2) + found.beyond(s).len());
    // George's bound for straight cuts is 31/4 n log₂ side.
    assert!((0..found.count()).map(size).sum::<usize>() < 31 * n * side.ilog2() as usize / 4);
    let pick = |seed: usize| (arbitrary(seed).abs() * 1e9) as usize % n;
    assert!(dissect((0..3 * n).map(|i| [pick(2 * i), pick(2 * i + 1)]).collect())?.is_none());
    Ok(())
}

#[test]
fn a_sample_tells_a_full_gram_matrix_from_one_of_repeated_rows() -> Result<()> {
    let (cx, n) = (Context::SEQUENTIAL, 2000);
    let later_cost = |patterns: usize| {
        let column = move |k: usize| (arbitrary(k % (30 * patterns)).abs() * 1e9) as usize % n;
        let a = Lines::gather(cx, 3000, n, (0..90_000).map(|k| (k / 30, column(k), 1.0)))?;
        RowLengths::of(cx, &a)?.later_cost(cx, &a)
    };
    // Distinct rows fill about half of the matrix, and fifty of them a hundredth.
    let whole = (n * n / 2) as f64 * ANALYSIS_COST;
    assert!(later_cost(3000)? > 0.4 * whole && later_cost(50)? < 0.03 * whole);
    Ok(())
}

#[test]
fn the_factor_solves_with_the_same_bits_on_any_threads() -> Result<()> {
    solves_the_shifted_normal_equations::<f64>()?;
    solves_the_shifted_normal_equations::<Complex64>()
}
