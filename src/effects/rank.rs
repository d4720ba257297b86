//! The rank of the indicators of some factors, from their codes and in exact arithmetic.
//!
//! Where two rows differ in one factor alone, every null vector is equal at their two levels, which
//! so fall into one *class* (Weeks and Williams, 1964). For two factors the classes are the connected
//! sets, and settle the rank. They nearly always do for more.
//!
//! What they leave is a smaller problem. Its two largest factors make a graph, with a row for an edge.
//! The vectors that are orthogonal to those two are the circulations on that graph, so the others add
//! the rank of their sums over circulations. Random ones show it, modulo a large prime.

use std::borrow::Cow;

use super::levels::{BETWEEN_CHECKS, Levels, essential};
use crate::base::{Context, Result, pieces};
use crate::kernels::{collect, reserve, zeros};

const PRIME: u64 = (1 << 61) - 1;
/// The operations that circulations may take: so many for each row, and so many more.
const AFFORDABLE: [usize; 2] = [32, 1 << 27];
/// The search for classes ends after so many passes that have not emptied a factor of them.
const MOST_PASSES: usize = 4;

#[derive(Clone, Copy)]
pub(crate) struct Rank {
    pub value: usize,
    /// Otherwise it is an upper bound.
    pub is_exact: bool,
}

/// Disjoint sets, each named by its least member.
pub(super) struct Partition {
    parents: Vec<u32>,
    sets: usize,
}

impl Partition {
    fn new(members: usize) -> Result<Self> {
        Ok(Self { parents: collect(0..members as u32)?, sets: members })
    }

    #[inline]
    fn find(&mut self, mut member: u32) -> u32 {
        while self.parents[member as usize] != member {
            let above = self.parents[self.parents[member as usize] as usize];
            self.parents[member as usize] = above;
            member = above;
        }
        member
    }

    /// Returns whether they were apart.
    #[inline]
    fn join(&mut self, a: u32, b: u32) -> bool {
        let (a, b) = (self.find(a), self.find(b));
        self.parents[a.max(b) as usize] = a.min(b);
        self.sets -= usize::from(a != b);
        a != b
    }

    /// The set of each member.
    fn names(mut self) -> Vec<u32> {
        (0..self.parents.len()).for_each(|k| self.parents[k] = self.find(k as u32));
        self.parents
    }
}

/// The connected sets of two factors.
pub(crate) struct Connected {
    /// For each level of the one and of the other, the first level of the other in its set.
    pub sets: [Vec<u32>; 2],
    pub count: usize,
}

impl Connected {
    pub fn of(cx: Context<'_>, one: &Levels<'_>, other: &Levels<'_>) -> Result<Self> {
        // One more than the level that each has last met.
        let (mut met, mut sets) = (zeros::<u32>(one.count())?, Partition::new(other.count())?);
        for rows in pieces(0..one.codes.len(), 4096) {
            cx.check()?;
            if sets.sets == 1 {
                return Ok(Self { sets: [zeros(one.count())?, zeros(other.count())?], count: 1 });
            }
            for (&a, &b) in one.codes[rows.clone()].iter().zip(&other.codes[rows]) {
                let before = std::mem::replace(&mut met[a as usize], b + 1);
                if before != b + 1 && before != 0 {
                    sets.join(before - 1, b);
                }
            }
        }
        let (count, names) = (sets.sets, sets.names());
        met.iter_mut().for_each(|level| *level = names[*level as usize - 1]);
        Ok(Self { sets: [met, names], count })
    }
}

/// That of no factor is 1, for the constant.
pub(crate) fn rank(cx: Context<'_>, factors: &[&Levels<'_>]) -> Result<Rank> {
    let ordered: Vec<_> = essential(cx, factors)?.into_iter().map(|f| factors[f]).collect();
    of_essential(cx, &ordered)
}

/// For factors from the largest down.
pub(super) fn of_essential(cx: Context<'_>, factors: &[&Levels<'_>]) -> Result<Rank> {
    let Some((largest, others)) = factors.split_first() else {
        return Ok(Rank { value: 1, is_exact: true });
    };
    let (classes, is_settled) = classes(cx, largest, others)?;
    let merged: usize = others.iter().zip(&classes).map(|(f, own)| f.count() - own.sets).sum();
    if is_settled {
        return Ok(Rank { value: largest.count() + merged, is_exact: true });
    }
    let mut left = Vec::new();
    for (factor, classes) in others.iter().zip(classes).filter(|(_, classes)| classes.sets > 1) {
        let names = classes.names();
        let codes = collect(factor.codes.iter().map(|&code| names[code as usize]))?;
        left.push(Levels::numbered(cx, Cow::Owned(codes))?);
    }
    let all: Vec<_> = left.iter().chain([*largest]).collect();
    let rest = match &essential(cx, &all)?.into_iter().map(|f| all[f]).collect::<Vec<_>>()[..] {
        [first, second, more @ ..] => by_circulations(cx, [first, second], more)?,
        alone => Rank { value: alone[0].count(), is_exact: true },
    };
    Ok(Rank { value: merged + rest.value, ..rest })
}

/// The classes of the `others`, from each row and the one before it in its level of the `largest`.
/// They settle the rank if at most one factor has several, and a whole pass has seen no other.
fn classes(
    cx: Context<'_>,
    largest: &Levels<'_>,
    others: &[&Levels<'_>],
) -> Result<(Vec<Partition>, bool)> {
    let mut classes =
        others.iter().map(|factor| Partition::new(factor.count())).collect::<Result<Vec<_>>>()?;
    let mut passes = 0;
    'pass: loop {
        let open: Vec<_> = (0..others.len()).filter(|&f| classes[f].sets > 1).collect();
        if let [f] = open[..] {
            let found = Connected::of(cx, largest, others[f])?;
            found.sets[1].iter().zip(0..).for_each(|(&set, level)| _ = classes[f].join(set, level));
        }
        if open.len() <= 1 || passes == MOST_PASSES {
            return Ok((classes, open.len() <= 1));
        }
        let (mut latest, mut has_joined) = (zeros::<u32>(largest.count())?, false);
        for rows in pieces(0..largest.codes.len(), 4096) {
            cx.check()?;
            for i in rows {
                let before =
                    std::mem::replace(&mut latest[largest.codes[i] as usize], i as u32 + 1);
                let Some(before) = (before as usize).checked_sub(1) else { continue };
                let mut differing = open.iter().copied().filter(|&f| {
                    let [a, b] = [before, i].map(|row| others[f].codes[row]);
                    a != b && classes[f].find(a) != classes[f].find(b)
                });
                if let (Some(f), None) = (differing.next(), differing.next()) {
                    has_joined |= classes[f].join(others[f].codes[before], others[f].codes[i]);
                }
            }
            if open.iter().any(|&f| classes[f].sets == 1) {
                continue 'pass;
            }
        }
        passes = if has_joined { passes + 1 } else { MOST_PASSES };
    }
}

fn by_circulations(cx: Context<'_>, pair: [&Levels<'_>; 2], more: &[&Levels<'_>]) -> Result<Rank> {
    let (rows, nodes) = (pair[0].codes.len(), pair[0].count() + pair[1].count());
    let ends = |i: usize| [pair[0].codes[i], pair[1].codes[i] + pair[0].count() as u32];
    let forest = leaves_first(cx, rows, nodes, ends)?;
    let mut bound = 0;
    for factor in more {
        let [first, second] = pair.map(|other| Connected::of(cx, other, factor));
        bound += factor.count() - first?.count.max(second?.count);
    }
    let width: usize = more.iter().map(|factor| factor.count()).sum();
    let work = bound.saturating_mul(rows.saturating_add(width.saturating_mul(bound)));
    if work > AFFORDABLE[0].saturating_mul(rows).saturating_add(AFFORDABLE[1]) {
        return Ok(Rank { value: forest.len() + bound, is_exact: false });
    }
    // Each with the place of its first entry that is not zero.
    let mut echelon: Vec<(usize, Vec<u64>)> = Vec::new();
    while echelon.len() < bound {
        let (mut at_nodes, mut sums) = (zeros::<u64>(nodes)?, zeros::<u64>(width)?);
        let mut send = |i: usize, flow: u64, at_nodes: &mut [u64]| {
            for end in ends(i).map(|end| end as usize) {
                at_nodes[end] = sum(at_nodes[end], flow);
            }
            more.iter().fold(0, |start, factor| {
                let level = start + factor.codes[i] as usize;
                sums[level] = sum(sums[level], flow);
                start + factor.count()
            });
        };
        for some in pieces(0..rows, BETWEEN_CHECKS) {
            cx.check()?;
            some.for_each(|i| send(i, scrambled(echelon.len() * rows + i), &mut at_nodes));
        }
        // The last node of a tree balances by itself, since every edge joins the two factors.
        for &[node, i] in &forest {
            send(i as usize, PRIME - at_nodes[node as usize], &mut at_nodes);
        }
        for (first, earlier) in &echelon {
            let (keep, take) = (earlier[*first], PRIME - sums[*first]);
            let pairs = sums.iter_mut().zip(earlier);
            pairs.for_each(|(own, &other)| *own = sum(times(*own, keep), times(other, take)));
        }
        let Some(first) = sums.iter().position(|&entry| entry != 0) else { break };
        echelon.push((first, sums));
    }
    Ok(Rank { value: forest.len() + echelon.len(), is_exact: true })
}

/// A spanning forest, as each node with the edge to its parent. Children come before their parents.
fn leaves_first(
    cx: Context<'_>,
    edges: usize,
    nodes: usize,
    ends: impl Fn(usize) -> [u32; 2],
) -> Result<Vec<[u32; 2]>> {
    // For each node, the count of its edges and the exclusive or of their indices.
    let (mut trees, mut left) = (Partition::new(nodes)?, zeros::<[u32; 2]>(nodes)?);
    for i in 0..edges {
        cx.check()?;
        if trees.join(ends(i)[0], ends(i)[1]) {
            for end in ends(i).map(|end| end as usize) {
                left[end] = [left[end][0] + 1, left[end][1] ^ i as u32];
            }
        }
    }
    let mut forest = Vec::new();
    reserve(&mut forest, nodes)?;
    for mut node in 0..nodes {
        while let [1, i] = left[node] {
            forest.push([node as u32, i]);
            let [a, b] = ends(i as usize);
            let parent = (a ^ b) as usize ^ node;
            (left[node], left[parent]) = ([0, 0], [left[parent][0] - 1, left[parent][1] ^ i]);
            node = parent;
        }
    }
    Ok(forest)
}

/// For terms that add up to less than twice the prime.
#[inline]
fn sum(a: u64, b: u64) -> u64 {
    if a + b >= PRIME { a + b - PRIME } else { a + b }
}

#[inline]
fn times(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    sum((product >> 61) as u64, product as u64 & PRIME)
}

/// A number below the prime, by the mixing function of SplitMix64 (Steele, Lea and Flood, 2014).
#[inline]
fn scrambled(index: usize) -> u64 {
    let bits = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    (bits ^ (bits >> 31)) >> 4
}
