//! The bridge to `faer`'s minimum-degree ordering and its symbolic factorisation.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use super::gram::Upper;
use crate::base::{Context, Error, Result, Scalar};
use crate::kernels::collect;

/// `faer` cannot be interrupted. With more entries than this it gets a thread that can be left behind.
const TAKES_A_WHILE: usize = 1 << 19;
/// An update by one column, which is scattered, takes as long as this many multiply-adds an entry.
const SCATTER_COST: f64 = 16.0;

/// Which entries the factor has. Its columns come in supernodes, which share one pattern.
pub(super) struct Pattern(SymbolicCholesky<usize>);

impl Pattern {
    fn of(starts: &[usize], rows: &[usize], reorders: bool) -> Option<Self> {
        let n = starts.len() - 1;
        let pattern = SymbolicSparseColMatRef::new_unsorted_checked(n, n, starts, None, rows);
        // The share of zeros that a supernode of up to so many columns may take in.
        let relax = [(4, 0.5), (16, 0.25), (48, 0.1), (usize::MAX, 0.05)];
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold(-1.0),
            supernodal_params: SymbolicSupernodalParams { relax: Some(&relax) },
            ..Default::default()
        };
        let same = collect(0..n).ok()?;
        let ordering = match reorders {
            true => SymmetricOrdering::Amd,
            false => SymmetricOrdering::Custom(PermRef::new_checked(&same, &same, n)),
        };
        factorize_symbolic_cholesky(pattern, Side::Upper, ordering, params).ok().map(Self)
    }

    /// The column of the matrix at each place of the factor.
    pub fn order(&self) -> &[usize] {
        self.0.perm().expect("an ordering was asked for").arrays().0
    }

    pub fn supernodes(&self) -> &SymbolicSupernodalCholesky<usize> {
        let SymbolicCholeskyRaw::Supernodal(found) = self.0.raw() else { unreachable!("forced") };
        found
    }

    /// The columns of a supernode, and the rows below them in ascending order.
    pub fn node(&self, s: usize) -> (std::ops::Range<usize>, &[usize]) {
        let all = self.supernodes();
        (all.supernode_begin()[s]..all.supernode_end()[s], all.supernode(s).pattern())
    }
}

pub(super) struct Ordered<T> {
    pub pattern: Arc<Pattern>,
    /// The lower triangle, in that order: entry `(i, j)` has `i ≥ j`.
    pub lower: Upper<T>,
}

impl<T: Scalar> Ordered<T> {
    pub fn of(cx: Context<'_>, upper: Upper<T>, reorders: bool) -> Result<Self> {
        let (upper, (sender, receiver)) = (Arc::new(upper), channel());
        let shared = Arc::clone(&upper);
        let analyse =
            move || drop(sender.send(Pattern::of(&shared.starts, &shared.rows, reorders)));
        if upper.rows.len() < TAKES_A_WHILE
            || std::thread::Builder::new().spawn(analyse.clone()).is_err()
        {
            analyse();
        } else {
            drop(analyse);
        }
        let pattern = loop {
            match receiver.recv_timeout(Duration::from_millis(20)) {
                Err(RecvTimeoutError::Timeout) => cx.check()?,
                found => break found.ok().flatten(),
            }
        };
        let pattern = pattern.ok_or(Error::OutOfMemory { bytes: 40 * upper.rows.len() as u128 })?;
        let places = super::gram::inverted(pattern.order())?;
        let lower = upper.entries().map(|(i, j, value)| match (places[i], places[j]) {
            (i, j) if i >= j => (i, j, value),
            (i, j) => (j, i, value.conj()),
        });
        Ok(Self { lower: Upper::gather(cx, places.len(), lower)?, pattern: Arc::new(pattern) })
    }

    /// The entries of the factor, and the multiply-adds that make it, weighted by their slowness.
    pub fn size_and_work(&self) -> (f64, f64) {
        let nodes = (0..self.pattern.supernodes().n_supernodes()).map(|s| self.pattern.node(s));
        nodes.fold((0.0, 0.0), |(size, work), (columns, below)| {
            let (k, r) = (columns.len() as f64, below.len() as f64);
            (
                size + k * (k + r),
                work + k * k * (k / 6.0 + r / 2.0) + (k + SCATTER_COST) * r * r / 2.0,
            )
        })
    }
}
