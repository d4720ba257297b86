//! Matrices that are never stored, through the public trait.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use ndarray::{Array2, ArrayView1};
use poafd::{
    Error, LazyMatrix, MinNormOptions, Options, Polynomial, Result, Supplier, Task, Terms,
};

use crate::oracle::real;

/// Its products are off by up to `error`, if that is given.
struct Table {
    x: Array2<f64>,
    error: Option<f64>,
    formed: AtomicUsize,
}

impl Supplier<f64> for Table {
    fn shape(&self) -> (usize, usize) {
        self.x.dim()
    }

    fn columns(&self, indices: &[usize], out: &mut [f64]) -> Result<()> {
        self.formed.fetch_add(indices.len(), Ordering::Relaxed);
        let entries = indices.iter().flat_map(|&j| self.x.column(j));
        out.iter_mut().zip(entries).for_each(|(out, &entry)| *out = entry);
        Ok(())
    }

    fn has_product(&self) -> bool {
        self.error.is_some()
    }

    fn product(&self, task: &Task<'_>, v: &[f64], out: &mut [f64]) -> Result<f64> {
        let error = self.error.filter(|_| task.may_be_rough()).unwrap_or(0.0);
        for (j, (out, x)) in out.iter_mut().zip(self.x.columns()).enumerate() {
            let terms = &x * &ArrayView1::from(v);
            *out = terms.sum() + error * (j as f64).sin() * terms.mapv(f64::abs).sum();
        }
        Ok(error)
    }
}

#[test]
fn however_coarse_its_products_a_supplier_gives_the_fit_of_the_stored_matrix() {
    let (x, y, weights) = (real(0, 40, 900), real(1, 40, 1), real(2, 40, 1).mapv(f64::exp));
    let options = Options::new().max_terms(12).intercept(true).weights(weights.column(0));
    let expected = poafd::solve(&x, y.column(0), &options).unwrap();
    for error in [None, Some(0.0), Some(1e-3), Some(0.3)] {
        let table = Table { x: x.clone(), error, formed: AtomicUsize::new(0) };
        let fit = poafd::solve(&LazyMatrix::new(&table), y.column(0), &options).unwrap();
        assert_eq!(fit.support, expected.support);
        assert!((&fit.coef - &expected.coef).iter().all(|difference| difference.abs() < 1e-12));
        if error == Some(0.0) {
            assert_eq!(table.formed.into_inner(), 12);
        }
    }
}

#[test]
fn a_failure_of_the_supplier_ends_the_call() {
    struct Failing;
    impl Supplier<f64> for Failing {
        fn shape(&self) -> (usize, usize) {
            (3, 5)
        }
        fn columns(&self, _: &[usize], _: &mut [f64]) -> Result<()> {
            Err(Error::Supplier("no licence".into()))
        }
    }
    let (x, y) = (LazyMatrix::new(&Failing), real(0, 3, 1));
    let error = poafd::solve(&x, y.column(0), &Options::new()).unwrap_err();
    assert!(error.to_string().ends_with("no licence"));
    let refused = poafd::min_norm(&x, y.view(), &MinNormOptions::new());
    assert!(matches!(refused, Err(Error::InvalidOption { .. })));
}

#[test]
fn a_pass_over_a_polynomial_reports_and_can_be_cancelled() {
    let (z, cancel, shares) = (real(0, 3000, 60), AtomicBool::new(false), Mutex::new(Vec::new()));
    let terms = Polynomial::new(z.view(), Terms::up_to(3)).unwrap();
    let report = |done: f64| {
        shares.lock().unwrap().push(done);
        cancel.store(true, Ordering::Relaxed);
    };
    let x = LazyMatrix::new(&terms).progress(&report);
    let outcome = poafd::solve(&x, z.column(0), &Options::new().cancel(&cancel));
    assert!(matches!(outcome, Err(Error::Cancelled)));
    let shares = shares.lock().unwrap();
    assert!(!shares.is_empty() && shares.iter().all(|done| (0.0..1.0).contains(done)));
}
