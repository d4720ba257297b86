//! Errors, cancellation, threads, and the methods of results.

use std::sync::atomic::{AtomicBool, Ordering};

use ndarray::{Array2, array};
use poafd::{
    Accumulator, CutoffOptions, Error, MinNormOptions, Options, SparseMatrix, Step, StopReason,
};

use crate::oracle::{norm, real};

#[test]
fn bad_input_gets_an_error_that_locates_it() {
    let (mut x, y) = (real(0, 9, 4), real(1, 9, 1));
    let options = Options::new();
    let shape = poafd::solve(&x, real(1, 8, 1).column(0), &options);
    assert!(matches!(shape, Err(Error::Shape { expected: 9, found: 8, .. })));
    let option = poafd::solve(&x, y.column(0), &options.tol(f64::NAN));
    assert!(matches!(option, Err(Error::InvalidOption { option: "tol", .. })));
    let outside = SparseMatrix::from_triplets((2, 2), [(0, 2, 1.0)].into_iter());
    assert!(matches!(outside, Err(Error::CorruptSparse(_))));
    x[(7, 2)] = f64::INFINITY;
    let entry = poafd::min_norm(&x, y.view(), &MinNormOptions::new());
    assert!(matches!(entry, Err(Error::NonFinite { argument: "X", row: 7, column: 2, .. })));
}

#[test]
fn what_cannot_fit_is_an_error() {
    let one = array![[1.0]];
    let huge = one.broadcast((1 << 28, 1 << 28)).unwrap();
    let outcome = poafd::pinv(huge, &CutoffOptions::new());
    assert!(matches!(outcome, Err(Error::OutOfMemory { bytes, .. }) if bytes == 8 << 56));
}

#[test]
fn a_raised_flag_cancels_the_call() {
    let (x, y, flag) = (real(0, 300, 40), real(1, 300, 1), AtomicBool::new(false));
    let raise = |step: Step<'_>| {
        assert!(step.terms <= 3);
        flag.store(step.terms == 3, Ordering::Relaxed);
    };
    let selection = poafd::solve(&x, y.column(0), &Options::new().progress(&raise).cancel(&flag));
    assert!(matches!(selection, Err(Error::Cancelled)));
    let shortest = poafd::min_norm(&x, y.view(), &MinNormOptions::new().cancel(&flag));
    assert!(matches!(shortest, Err(Error::Cancelled)));
}

#[test]
fn the_bits_do_not_depend_on_the_callers_pool() {
    let (x, y) = (real(0, 20_011, 67), real(1, 20_011, 2));
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            poafd::min_norm(&x, y.view(), &MinNormOptions::new().refine(false)).unwrap().coef
        })
    });
    assert_eq!(one, three);
}

#[test]
fn a_solution_replays_predicts_and_gives_its_basis() {
    let x = array![[2.0f32, 0.0, 0.0], [0.0, 4.0, 0.0], [0.0, 0.0, 1.0]];
    let y = array![[6.0f32, 0.0], [4.0, 8.0], [0.0, 1.0]];
    let fits = poafd::solve_many(&x, y.view(), &Options::new()).unwrap();
    assert_eq!(fits.coef().unwrap(), array![[3.0, 0.0], [1.0, 2.0], [0.0, 1.0]]);
    let first = fits.get(0).unwrap().at(1).unwrap();
    assert_eq!((first.stop_reason, first.residual_norm), (StopReason::MaxTerms, 4.0));
    assert_eq!(first.predict(x.view()).unwrap(), array![6.0, 0.0, 0.0]);
    let joint = poafd::solve_joint(&x, y.view(), &Options::new().max_terms(2)).unwrap();
    assert_eq!(joint.projections, array![[4.0, 8.0], [6.0, 0.0]]);
    assert_eq!(joint.basis(&x, None).unwrap(), array![[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]]);
}

#[test]
fn a_fit_that_twins_have_spoilt_names_the_residual_within_reach() {
    let (half, y) = (real(1, 60, 100), real(2, 60, 1));
    let twins = &half + real(3, 60, 100) * 1e-12;
    let x = ndarray::concatenate![ndarray::Axis(1), half, twins];
    let fit = poafd::solve(&x, y.column(0), &Options::new()).unwrap();
    assert!(fit.residual_norm > 1e-6 && fit.attainable_residual_norm.unwrap() < 1e-12);
    assert_eq!(fit.at(3).unwrap().attainable_residual_norm, None);
    let sound = poafd::solve(&half, y.column(0), &Options::new()).unwrap();
    assert_eq!(sound.attainable_residual_norm, None);
}

#[test]
fn integer_weights_give_the_fit_of_repeated_rows() {
    let (x, y, rows) = (real(0, 6, 2), real(1, 6, 1), [0, 0, 0, 2, 3, 3, 4, 5]);
    let repeat = |all: &Array2<f64>| all.select(ndarray::Axis(0), &rows);
    let (weights, options) = (array![3.0, 0.0, 1.0, 2.0, 1.0, 1.0], Options::new().intercept(true));
    let weighted = poafd::solve(&x, y.column(0), &options.weights(weights.view())).unwrap();
    let repeated = poafd::solve(&repeat(&x), repeat(&y).column(0), &options).unwrap();
    assert!(norm(&(&weighted.coef - &repeated.coef)) < 1e-14);
    assert!((weighted.intercept[0] - repeated.intercept[0]).abs() < 1e-14);
}

#[test]
fn a_saved_accumulator_loads_whole_or_not_at_all() {
    // The runs for several processors share the folder.
    let name = format!("accumulator-{}", std::process::id());
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut accumulator = Accumulator::new();
    accumulator.update(&real(0, 30, 4), real(1, 30, 2).view(), None).unwrap();
    accumulator.save(&path).unwrap();
    assert_eq!(Accumulator::load(&path).unwrap(), accumulator);
    let bytes = std::fs::read(&path).unwrap();
    for length in 0..bytes.len() {
        std::fs::write(&path, &bytes[..length]).unwrap();
        assert!(matches!(Accumulator::<f64>::load(&path), Err(Error::Format(_))));
    }
    std::fs::remove_file(&path).unwrap();
}
