//! Which entries the factor has, and which parts of it can be worked on side by side.
//!
//! Its rows come in *supernodes*, which share one pattern and form a tree. Separate subtrees do not
//! touch, so they are grouped into a few *branches*. What lies above those, the *trunk*, comes last.

use std::ops::Range;

use faer::Side;
use faer::perm::PermRef;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::amd::Control;
use faer::sparse::linalg::cholesky::supernodal::SymbolicSupernodalCholesky;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, SymbolicSupernodalParams};

use crate::base::{Error, Result};
use crate::kernels::{collect, reserve, zeros};

/// A subtree belongs to a branch if it has at most one part in so many of the entries.
const SHARES: usize = 8;
/// A supernode costs as much as this many more entries.
const OVERHEAD: usize = 32;
/// An update by one row, which is scattered, takes as long as this many multiply-adds an entry.
pub(super) const SCATTER_COST: usize = 16;

pub(super) struct Pattern {
    /// The column of the matrix at each place of the factor.
    pub order: Vec<usize>,
    /// The supernodes of each branch, and last of the trunk, start here.
    parts: Vec<usize>,
    /// Where each supernode starts, and where the last one ends.
    starts: Vec<Start>,
    places: Vec<u32>,
    /// For each supernode, those that update it, and how many of their `beyond` lie before it.
    sources: Vec<[u32; 2]>,
}

#[derive(Clone, Copy, Default)]
struct Start {
    row: usize,
    place: usize,
    value: usize,
    source: usize,
}

/// A block of rows of the factor, which has a column for each of its `own` and then for those `beyond`.
pub(super) struct Node<'a> {
    pub own: Range<usize>,
    /// Ascending.
    pub beyond: &'a [u32],
    pub values: Range<usize>,
    pub sources: &'a [[u32; 2]],
}

impl Pattern {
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
        Self::by_parts(all, found.perm().expect("an ordering was asked for").arrays().0)
    }

    /// Every supernode stays before its ancestors, so the patterns stay in ascending order.
    fn by_parts(all: &SymbolicSupernodalCholesky<usize>, order: &[usize]) -> Result<Self> {
        let own = |s: usize| all.supernode_begin()[s]..all.supernode_end()[s];
        let (part_of, branches) = parts_of(all, order.len())?;
        let mut nodes = Vec::new();
        reserve(&mut nodes, part_of.len())?;
        let mut parts = Vec::new();
        for part in (1..=branches).chain([0]) {
            parts.push(nodes.len());
            nodes.extend((0..part_of.len()).filter(|&s| part_of[s] == part));
        }
        let (mut moved, mut new_order) = (zeros::<u32>(order.len())?, zeros(order.len())?);
        for (place, old) in nodes.iter().flat_map(|&s| own(s)).enumerate() {
            (moved[old], new_order[place]) = (place as u32, order[old]);
        }
        let (mut starts, mut places, mut next) = (Vec::new(), Vec::new(), Start::default());
        reserve(&mut starts, nodes.len() + 1)?;
        reserve(&mut places, all.row_idx().len())?;
        for &s in &nodes {
            let (k, beyond) = (own(s).len(), all.supernode(s).pattern());
            starts.push(next);
            places.extend(beyond.iter().map(|&old| moved[old]));
            let value = next.value.saturating_add(k.saturating_mul(k + beyond.len()));
            next = Start { row: next.row + k, place: places.len(), value, source: 0 };
        }
        starts.push(next);
        Self { order: new_order, parts, starts, places, sources: Vec::new() }.with_sources()
    }

    fn with_sources(mut self) -> Result<Self> {
        let (mut owner, mut updates) = (zeros::<u32>(self.order.len())?, Vec::new());
        (0..self.count()).for_each(|s| owner[self.node(s).own].fill(s as u32));
        for s in 0..self.count() {
            let (beyond, mut before) = (self.node(s).beyond, 0);
            for run in beyond.chunk_by(|&a, &b| owner[a as usize] == owner[b as usize]) {
                reserve(&mut updates, 1)?;
                updates.push((owner[run[0] as usize] as usize, [s as u32, before]));
                before += run.len() as u32;
            }
        }
        updates.iter().for_each(|&(target, _)| self.starts[target].source += 1);
        (0..self.count()).for_each(|s| self.starts[s + 1].source += self.starts[s].source);
        self.sources = zeros(updates.len())?;
        for &(target, source) in updates.iter().rev() {
            self.starts[target].source -= 1;
            self.sources[self.starts[target].source] = source;
        }
        Ok(self)
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn node(&self, s: usize) -> Node<'_> {
        let (from, to) = (self.starts[s], self.starts[s + 1]);
        Node {
            own: from.row..to.row,
            beyond: &self.places[from.place..to.place],
            values: from.value..to.value,
            sources: &self.sources[from.source..to.source],
        }
    }

    /// The supernodes of each.
    pub fn branches(&self) -> impl Iterator<Item = Range<usize>> {
        self.parts.windows(2).map(|ends| ends[0]..ends[1])
    }

    pub fn trunk(&self) -> Range<usize> {
        self.parts[self.parts.len() - 1]..self.count()
    }

    pub fn rows_of(&self, nodes: &Range<usize>) -> Range<usize> {
        self.starts[nodes.start].row..self.starts[nodes.end].row
    }

    pub fn values_of(&self, nodes: &Range<usize>) -> Range<usize> {
        self.starts[nodes.start].value..self.starts[nodes.end].value
    }

    /// The entries of the factor, and the multiply-adds that make it, weighted by their slowness.
    pub fn size_and_work(&self) -> (f64, f64) {
        (0..self.count()).map(|s| self.node(s)).fold((0.0, 0.0), |(size, work), node| {
            let (k, r) = (node.own.len() as f64, node.beyond.len() as f64);
            (
                size + k * (k / 2.0 + r) + OVERHEAD as f64,
                work + k * k * (k / 6.0 + r / 2.0) + (k + SCATTER_COST as f64) * r * r / 2.0,
            )
        })
    }
}

/// For each supernode the number of its branch, or 0 for the trunk. Also the number of branches.
fn parts_of(all: &SymbolicSupernodalCholesky<usize>, n: usize) -> Result<(Vec<usize>, usize)> {
    let (count, mut owner) = (all.n_supernodes(), zeros::<usize>(n)?);
    (0..count).for_each(|s| owner[all.supernode_begin()[s]..all.supernode_end()[s]].fill(s));
    let parent = |s: usize| all.supernode(s).pattern().first().map(|&j| owner[j]);
    let mut sizes = collect(all.col_ptr_for_val().windows(2).map(|at| at[1] - at[0] + OVERHEAD))?;
    let most = sizes.iter().sum::<usize>() / SHARES;
    for s in 0..count {
        if let Some(parent) = parent(s) {
            sizes[parent] += sizes[s];
        }
    }
    let (mut parts, mut branches, mut room) = (zeros::<usize>(count)?, 0, 0);
    for s in (0..count).rev().filter(|&s| sizes[s] <= most) {
        parts[s] = parent(s).map_or(0, |parent| parts[parent]);
        if parts[s] == 0 {
            if sizes[s] > room {
                (branches, room) = (branches + 1, most);
            }
            (parts[s], room) = (branches, room - sizes[s]);
        }
    }
    Ok((parts, branches))
}

/// The index of each item in `order`.
pub(super) fn inverted(order: &[usize]) -> Result<Vec<usize>> {
    let mut places = zeros(order.len())?;
    order.iter().enumerate().for_each(|(place, &item)| places[item] = place);
    Ok(places)
}
