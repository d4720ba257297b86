//! `regress`, and absorbed effects in a search.

use ndarray::{Array1, Array2, array};
use poafd::{Errors, Interval, NO_LABEL, Options, RegressOptions, Search};

fn assert_near(found: &[f64], expected: &[f64]) {
    let is_near = found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-11);
    assert!(is_near && found.len() == expected.len(), "{found:?} is not {expected:?}");
}

#[test]
fn a_line_through_four_points_has_the_textbook_inference() {
    let x = array![[0.0, 1.0], [1.0, 3.0], [f64::NAN, 0.0], [2.0, 5.0], [3.0, 7.0]];
    let y = array![1.0, 3.0, 9.0, 3.0, 5.0];
    // Sxx = 5, Sxy = 6 and Syy = 8. The residuals are -0.2, 0.6, -0.6 and 0.2.
    let fit = poafd::regress(&x, y.view(), &RegressOptions::new()).unwrap();
    assert_eq!((&fit.aliased[..], fit.dof, fit.dropped.gaps), (&[1][..], 2, 1));
    let (test, p) = (fit.test(&[0, 1]).unwrap(), 1.0 - 0.9f64.sqrt());
    assert_near(&[fit.coef[0], fit.r2, test.f, test.p, fit.p()[0]], &[1.2, 0.9, 18.0, p, p]);
    let shifted = fit.test_linear(array![[1.0, 0.0]].view(), array![1.0].view()).unwrap();
    assert_near(&[shifted.f, fit.covariance(true).unwrap()[(0, 2)]], &[0.5, -0.12]);
    // With two degrees of freedom, half of t lies within √(2/3).
    let limits = fit.interval(array![[1.5, 4.0]].view(), Interval::New, 0.5).unwrap();
    let reach = (0.5f64 * 2.0 / 3.0).sqrt();
    assert_near(&[limits[(0, 0)], limits[(0, 1)]], &[3.0 - reach, 3.0 + reach]);
    assert_near(&[fit.conf_int(0.5).unwrap()[(0, 1)]], &[1.2 + (0.16f64 / 3.0).sqrt()]);
    let influence = fit.influence(&x, y.view(), None).unwrap();
    assert_eq!(influence.rows, [0, 1, 3, 4]);
    assert_near(&influence.leverage, &[0.7, 0.3, 0.3, 0.7]);

    let robust = poafd::regress(&x, y.view(), &RegressOptions::new().errors(Errors::Hc0)).unwrap();
    assert_near(&[robust.standard_errors[0]], &[0.12]);
}

#[test]
fn absorbed_effects_are_recovered_from_exact_data() {
    let (mut workers, years): (Vec<u32>, Vec<u32>) = (0..40).map(|i| (i / 5 * 1000, i % 5)).unzip();
    let x = Array2::from_shape_fn((40, 6), |(i, j)| ((i * i + 1) as f64 * (j + 1) as f64).sin());
    let effects = Array1::from_shape_fn(40, |i| f64::from(workers[i] + 3 * years[i]));
    let y = &x.column(4) * 2.0 + effects;
    workers[0] = NO_LABEL;
    let factors = [&workers[..], &years];
    let fit = poafd::regress(&x, y.view(), &RegressOptions::new().absorb(&factors)).unwrap();
    assert_eq!((fit.n_rows, fit.dof, fit.effects[0].labels[7]), (39, 39 - 6 - 12, 7000));
    assert_near(&fit.effects[1].values, &[0.0, 3.0, 6.0, 9.0, 12.0]);
    let fitted = fit.predict(x.view(), &factors).unwrap();
    assert!(fitted[0].is_nan() && (1..40).all(|i| (fitted[i] - y[i]).abs() < 1e-10));

    let options = Options::new().absorb(&factors).missing(poafd::Missing::Drop);
    assert_eq!(poafd::select(&x, y.view(), &options).unwrap().support, [4]);
    let sets = poafd::best_subsets(&x, y.view(), Search::Exact, &options).unwrap();
    assert_near(&[sets.get(1).unwrap().coef[4]], &[2.0]);
    assert!(poafd::solve(&x, y.view(), &options).unwrap_err().to_string().starts_with("absorb"));
}
