//! Which entries the factor has, and which parts of it can be worked on side by side.
//!
//! Its rows come in *supernodes*, which share one pattern and form a tree. Separate subtrees do not
//! touch, so they are grouped into a few *branches*. What lies above those, the *trunk*, comes last.

use std::ops::Range;

use super::factor_cost;
use super::supernodes::Supernodes;
use crate::base::Result;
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
    /// The entries of the factor, and the multiply-adds that make it, weighted by their slowness.
    size: f64,
    work: f64,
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
    /// Every supernode stays before its ancestors, so the patterns stay in ascending order.
    pub fn of(all: &Supernodes) -> Result<Self> {
        let (order, own) = (&all.order, |s: usize| all.own(s));
        let (part_of, branches) = parts_of(all)?;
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
        reserve(&mut places, all.places.len())?;
        for &s in &nodes {
            let (k, beyond) = (own(s).len(), all.beyond(s));
            starts.push(next);
            places.extend(beyond.iter().map(|&old| moved[old as usize]));
            let value = next.value.saturating_add(k.saturating_mul(k + beyond.len()));
            next = Start { row: next.row + k, place: places.len(), value, source: 0 };
        }
        starts.push(next);
        let (sources, size, work) = (Vec::new(), 0.0, 0.0);
        let mut pattern = Self { order: new_order, parts, starts, places, sources, size, work };
        (pattern.size, pattern.work) = pattern.size_and_work();
        pattern.with_sources()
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

    /// Of the factor, and of so many least-squares `solves` with it.
    pub fn cost(&self, solves: usize) -> f64 {
        factor_cost(self.size, self.work, solves)
    }

    fn size_and_work(&self) -> (f64, f64) {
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
fn parts_of(all: &Supernodes) -> Result<(Vec<usize>, usize)> {
    let (count, owner) = (all.count(), all.owners()?);
    let parent = |s: usize| all.beyond(s).first().map(|&j| owner[j as usize] as usize);
    let size = |s: usize| all.own(s).len() * (all.own(s).len() + all.beyond(s).len()) + OVERHEAD;
    let mut sizes = collect((0..count).map(size))?;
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
