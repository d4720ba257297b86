//! The layout of the sums follows the width of a register, so each width must give the same fits.

use ndarray::{Array1, Array2, Axis, s};

use super::public::{Groups, RegressByOptions, RollingOptions, Window, regress_by, rolling};
use crate::base::MinNormOptions;
use crate::batch::public::min_norm;
use crate::kernels::levels::at_each;

#[test]
fn groups_and_windows_equal_single_fits_for_each_width_of_register() {
    let wave = |i: usize, j: usize| ((i * i * (j + 2) + 7 * j) as f64).sin();
    for n in [1, 3, 9] {
        let x = Array2::from_shape_fn((90, n), |(i, j)| 100.0 + wave(i, j));
        let y = Array1::from_shape_fn(90, |i| wave(i, n));
        let weights = Array1::from_shape_fn(90, |i| 1.5 + wave(i, n + 1));
        let options = MinNormOptions::new().intercept(true).weights(weights.slice(s![60..]));
        let targets = y.slice(s![60..]).insert_axis(Axis(1));
        let expected = min_norm(x.slice(s![60.., ..]), targets, &options).unwrap().coef;
        let groups = Groups::new((0..90).map(|i| i / 30)).unwrap();
        at_each(|level| {
            let options = RegressByOptions::new().weights(weights.view());
            let grouped = regress_by(x.view(), y.view(), &groups, &options).unwrap();
            let options = RollingOptions::new().weights(weights.view());
            let rolled = rolling(x.view(), y.view(), Window::Rows(30), &options).unwrap();
            for coef in [grouped.coef.row(2), rolled.coef.row(89)] {
                let errors = &coef - &expected.column(0);
                assert!(errors.iter().all(|error| error.abs() < 1e-13), "{level:?}, {n} columns");
            }
        });
    }
}
