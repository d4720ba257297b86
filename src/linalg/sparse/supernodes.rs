//! An order of the columns, cut into runs whose rows of the factor share one pattern.

use std::ops::Range;

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd::Control;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use super::dissection::Graph;
use crate::base::{Context, Error, Result};
use crate::kernels::{collect, reserve, zeros};

pub(super) struct Supernodes {
    /// The column of the matrix at each place of the factor.
    pub order: Vec<usize>,
    /// The first place of each, and the end of the last.
    firsts: Vec<usize>,
    /// The later places at which each has entries, end to end and ascending, and where those start.
    pub places: Vec<u32>,
    starts: Vec<usize>,
}

impl Supernodes {
    /// Of the upper triangle with these `rows` in each column, in an `order` or else by minimum degree.
    pub fn of(starts: &[usize], rows: &[usize], order: Option<&[usize]>) -> Result<Self> {
        let n = starts.len() - 1;
        let upper = SymbolicSparseColMatRef::new_unsorted_checked(n, n, starts, None, rows);
        // The share of zeros that a supernode of up to so many rows may take in.
        let relax = [(4, 0.5), (16, 0.25), (48, 0.1), (usize::MAX, 0.05)];
        // Columns with far more entries than most would slow the ordering, and end up last anyway.
        let dense = (16.0 * rows.len() as f64 / (n as f64).powf(1.5)).clamp(1.0, 10.0);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold(-1.0),
            supernodal_params: SymbolicSupernodalParams { relax: Some(&relax) },
            amd_params: Control { dense, ..Default::default() },
        };
        let places = inverted(order.unwrap_or_default())?;
        let ordering = order.map_or(SymmetricOrdering::Amd, |order| {
            SymmetricOrdering::Custom(PermRef::new_checked(order, &places, n))
        });
        let found = factorize_symbolic_cholesky(upper, Side::Upper, ordering, params)
            .map_err(|_| Error::OutOfMemory { bytes: 40 * rows.len() as u128 })?;
        let SymbolicCholeskyRaw::Supernodal(all) = found.raw() else { unreachable!("forced") };
        let order = found.perm().expect("an ordering was asked for").arrays().0;
        let first = |s: usize| all.supernode_begin().get(s).copied().unwrap_or(n);
        Ok(Self {
            order: collect(order.iter().copied())?,
            firsts: collect((0..all.n_supernodes() + 1).map(first))?,
            places: collect(all.row_idx().iter().map(|&place| place as u32))?,
            starts: collect(all.col_ptr_for_row_idx().iter().copied())?,
        })
    }

    /// For an `order` that is already cut at the `firsts`. `None` beyond the `most` places in all. Each
    /// pattern is the union of a few others, which measures several times quicker than `faer`'s analysis.
    pub fn given(
        cx: Context<'_>,
        graph: &Graph,
        order: Vec<usize>,
        firsts: Vec<usize>,
        most: usize,
    ) -> Result<Option<Self>> {
        let (place_of, mut met) = (inverted(&order)?, zeros::<u32>(order.len())?);
        let mut all = Self { order, firsts, places: Vec::new(), starts: vec![0] };
        reserve(&mut all.starts, all.firsts.len())?;
        // The children of each as a list, by one more than their numbers: its first, and its next sibling.
        let (owners, mut family) = (all.owners()?, zeros::<[usize; 2]>(all.count())?);
        let mut found = zeros::<u32>(met.len() + 1)?;
        for s in 0..all.count() {
            cx.check()?;
            let (end, mut count, mut child) = (all.own(s).end, 0, family[s][0]);
            let mut meet = |place: usize| {
                let is_new = std::mem::replace(&mut met[place], s as u32 + 1) != s as u32 + 1;
                found[count] = place as u32;
                count += usize::from(is_new & (place >= end));
            };
            while child > 0 {
                all.beyond(child - 1).iter().for_each(|&place| meet(place as usize));
                child = family[child - 1][1];
            }
            for &j in &all.order[all.own(s)] {
                graph.neighbours(j).iter().for_each(|&i| meet(place_of[i as usize]));
            }
            found[..count].sort_unstable();
            if let Some(parent) = found[..count].first().map(|&j| owners[j as usize] as usize) {
                (family[s][1], family[parent][0]) = (family[parent][0], s + 1);
            }
            if all.places.len() + count > most {
                return Ok(None);
            }
            reserve(&mut all.places, count)?;
            all.places.extend_from_slice(&found[..count]);
            all.starts.push(all.places.len());
        }
        Ok(Some(all))
    }

    pub fn count(&self) -> usize {
        self.firsts.len() - 1
    }

    pub fn own(&self, s: usize) -> Range<usize> {
        self.firsts[s]..self.firsts[s + 1]
    }

    pub fn beyond(&self, s: usize) -> &[u32] {
        &self.places[self.starts[s]..self.starts[s + 1]]
    }

    /// The supernode of each place.
    pub fn owners(&self) -> Result<Vec<u32>> {
        let mut owners = zeros(self.order.len())?;
        (0..self.count()).for_each(|s| owners[self.own(s)].fill(s as u32));
        Ok(owners)
    }
}

/// The index of each item in `order`.
pub(super) fn inverted(order: &[usize]) -> Result<Vec<usize>> {
    let mut places = zeros(order.len())?;
    order.iter().enumerate().for_each(|(place, &item)| places[item] = place);
    Ok(places)
}
