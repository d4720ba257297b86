//! Branch and bound, after Furnival and Wilson (1974) and Hofmann, Gatu, Kontoghiorghes, Colubi and
//! Zeileis (2020).
//!
//! A child of a [`Node`] takes in its last free unit, which its later children then lack. A child is
//! passed over if the node's bound is no better than the table at any size that it could reach.
//!
//! A fixed number of workers each search for a fixed amount of work, and then share their tables and
//! their nodes. So neither the answer nor what a budget proves depends on the threads.

use super::node::Node;
use super::table::Table;
use crate::base::{Context, EPS, Result, Scalar, grain};
use crate::select::space::Space;

const MOST_WORKERS: usize = 16;
/// The entries that the nodes of all workers may hold, which allows wide problems fewer workers.
const MOST_ENTRIES: usize = 1 << 25;
/// The work of a worker in the first round, and in the longest: about a millisecond.
const QUANTA: std::ops::RangeInclusive<usize> = 1 << 12..=1 << 21;
/// A node is reordered if it has so many children to visit, and more free columns than the second.
/// Its subtree then outweighs the cost.
const REORDER_FROM: [usize; 2] = [13, 22];
const ROUNDS_TO_A_REPORT: usize = 8;

/// What one run of the search may cover and spend.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub most: usize,
    pub budget: usize,
}

/// Whether it has proven each size, and the work that it has done. `report` is given the share that is
/// over.
pub(super) fn run<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
    scope: Scope,
    report: &dyn Fn(&Table, f64),
) -> Result<(Vec<bool>, usize)> {
    let mut proven: Vec<bool> = table.limits.iter().map(|&limit| limit == 0.0).collect();
    let (columns, rows) = (first_order(space, table), space.root.rows.cols() - space.root.len());
    let entries = rows.min(columns.len()) * columns.len();
    let mut work = entries.saturating_mul(rows);
    if work > scope.budget || proven[..=scope.most].iter().all(|&proven| proven) {
        return Ok((proven, 0));
    }
    let mut root = Node::root(cx, space, columns)?;
    root.reorder(cx, space)?;
    let plan = space.goal.plan;
    let coarsest = root
        .columns
        .iter()
        .map(|&j| plan.rank_test.slack(j) * plan.inverse_squares[j])
        .fold(0.0, f64::max);
    let worker = || Worker {
        space,
        most: scope.most,
        doubtful: 4.0 * coarsest.sqrt(),
        table: table.clone(),
        stack: Vec::new(),
        spare: Vec::new(),
        work: 0,
    };
    let count = (MOST_ENTRIES / (entries * (scope.most - root.size)).max(1)).clamp(2, MOST_WORKERS);
    let mut workers: Vec<_> = (0..count).map(|_| worker()).collect();
    // The root has had no look at its children, as other nodes have when they are made.
    for unit in (0..space.units.len()).filter(|_| !space.is_grouped) {
        if space.root.rss() * (1.0 - LOOK_AHEAD_ERROR) - space.root.gain(space.units[unit][0])
            < table.limit(root.size + 1)
        {
            table.offer(cx, space, &[unit])?;
        }
    }
    workers[0].stack.push(Box::new(root));

    let (mut quantum, mut rounds) = (*QUANTA.start(), 0);
    while work < scope.budget && workers.iter().any(|worker| !worker.stack.is_empty()) {
        share_out(&mut workers);
        cx.for_each(&mut workers[..], grain(1, 4 * quantum), &|cx, some| {
            some.iter_mut().try_for_each(|worker| worker.search(cx.sequential(), table, quantum))
        })?;
        for worker in &mut workers {
            table.merge(&worker.table);
            work = work.saturating_add(std::mem::take(&mut worker.work));
        }
        // Rounds stay short while workers run out of nodes, or find better subsets for each other.
        quantum = (work / (4 * count)).clamp(*QUANTA.start(), *QUANTA.end());
        rounds += usize::from(quantum == *QUANTA.end());
        if rounds % ROUNDS_TO_A_REPORT == 1 {
            let left: f64 =
                workers.iter().flat_map(|worker| &worker.stack).map(|node| node.share).sum();
            report(table, (1.0 - left).max(0.0));
        }
    }
    proven[..=scope.most].fill(true);
    for (worker, node) in
        workers.iter().flat_map(|worker| worker.stack.iter().map(move |node| (worker, node)))
    {
        for size in worker.sizes(node.size, node.columns.len()) {
            proven[size] &= node.bound >= table.limit(size);
        }
    }
    Ok((proven, work))
}

/// The columns of all units, last those that the best subsets have most often.
fn first_order<T: Scalar>(space: &Space<'_, T>, table: &Table) -> Vec<usize> {
    let mut counts = vec![0; space.units.len()];
    table
        .best
        .iter()
        .flatten()
        .flat_map(|subset| &subset.units)
        .for_each(|&unit| counts[unit] += 1);
    let mut units: Vec<usize> = (0..counts.len()).collect();
    units.sort_by_key(|&unit| counts[unit]);
    space.columns_of(&units)
}

/// An idle worker takes the oldest node of the one that has most.
fn share_out<T>(workers: &mut [Worker<'_, T>]) {
    for idle in 0..workers.len() {
        let busiest = (0..workers.len()).max_by_key(|&k| workers[k].stack.len()).unwrap_or(0);
        if workers[idle].stack.is_empty() && workers[busiest].stack.len() > 1 {
            let node = workers[busiest].stack.remove(0);
            workers[idle].stack.push(node);
            workers[idle].spare.pop();
        }
    }
}

/// The share of a sum of squares by which that of a subset with one more column is uncertain.
const LOOK_AHEAD_ERROR: f64 = 64.0 * EPS;

struct Worker<'a, T> {
    space: &'a Space<'a, T>,
    most: usize,
    /// A unit column of which less remains, squared, gets the full rank test.
    doubtful: f64,
    table: Table,
    #[expect(clippy::vec_box, reason = "nodes move between the two all the time")]
    stack: Vec<Box<Node<T>>>,
    #[expect(clippy::vec_box, reason = "as above")]
    spare: Vec<Box<Node<T>>>,
    work: usize,
}

impl<T: Scalar> Worker<'_, T> {
    /// Those below a node that are still to be seen. Without groups, it has seen its children.
    #[inline(always)]
    fn sizes(&self, size: usize, free: usize) -> std::ops::Range<usize> {
        size + if self.space.is_grouped { 1 } else { 2 }..self.most.min(size + free) + 1
    }

    #[inline(always)]
    fn is_worth_a_visit(&self, size: usize, free: usize, bound: f64) -> bool {
        self.table
            .limits
            .get(self.sizes(size, free))
            .is_some_and(|limits| limits.iter().any(|&limit| bound < limit))
    }

    /// How many free columns of `node` can be cut off before the rest is not worth a visit.
    fn children(&self, node: &Node<T>) -> usize {
        let frees = (1..=node.columns.len()).rev();
        node.bounds()
            .zip(frees)
            .take_while(|&(bound, free)| self.is_worth_a_visit(node.size, free, bound))
            .count()
    }

    fn search(&mut self, cx: Context<'_>, known: &Table, quantum: usize) -> Result<()> {
        self.table.merge(known);
        while self.work < quantum
            && let Some(mut node) = self.stack.pop()
        {
            if !self.is_worth_a_visit(node.size, node.columns.len(), node.bound) {
                self.spare.push(node);
                continue;
            }
            let child = self.next_child(cx, &mut node)?;
            self.stack.push(node);
            self.stack.extend(child);
        }
        Ok(())
    }

    /// Cuts the last unit off `node`, and returns the child that has it in, if that is worth a visit.
    fn next_child(&mut self, cx: Context<'_>, node: &mut Node<T>) -> Result<Option<Box<Node<T>>>> {
        let space = self.space;
        let unit =
            space.unit_of[node.columns[node.columns.len() - 1]].expect("free columns have units");
        // Only the nodes near the root are seen by a report.
        let share =
            if node.share > 1e-4 { node.share / self.children(node).max(1) as f64 } else { 0.0 };
        node.share -= share;
        let mut child: Option<Box<Node<T>>> = None;
        for _ in &space.units[unit] {
            let parent = child.as_deref().unwrap_or(node);
            self.work += parent.cost();
            if self.is_independent(cx, parent)? {
                let mut next = self.spare.pop().unwrap_or_default();
                next.include_last(parent)?;
                next.chosen.extend(parent.columns.last());
                self.spare.extend(child.replace(next));
            } else if let Some(child) = &mut child {
                child.cut();
            }
            node.cut();
        }
        let Some(mut child) = child else { return Ok(None) };
        self.offer(cx, &child)?;
        if !self.is_worth_a_visit(child.size, child.columns.len(), child.bound) {
            self.spare.push(child);
            return Ok(None);
        }
        child.share = share;
        if self.most - child.size > 3
            && child.columns.len() > REORDER_FROM[1]
            && self.children(&child) >= REORDER_FROM[0]
        {
            self.work += child.cost() * child.columns.len();
            child.reorder(cx, space)?;
        }
        Ok(Some(child))
    }

    /// Whether the last free column of `node` is.
    fn is_independent(&mut self, cx: Context<'_>, node: &Node<T>) -> Result<bool> {
        let (space, remaining, j) =
            (self.space, node.last_remaining(), node.columns[node.columns.len() - 1]);
        if remaining > self.doubtful || !self.may_be_independent(j, remaining) {
            return Ok(remaining > self.doubtful);
        }
        self.work += self.evaluation_cost(node);
        Ok(space.trial(cx, &space.root, &[&node.chosen[..], &[j]].concat())?.0.last() == Some(&j))
    }

    fn may_be_independent(&self, column: usize, share: f64) -> bool {
        let plan = self.space.goal.plan;
        plan.rank_test.may_be_independent(column, share * plan.starting[column], 0.0)
    }

    fn evaluation_cost(&self, node: &Node<T>) -> usize {
        (self.space.root.rows.cols() + 64) * (node.size + 4).pow(2)
    }

    /// Offers the table the subset of a new node, or without groups each that has one more column.
    fn offer(&mut self, cx: Context<'_>, node: &Node<T>) -> Result<()> {
        let (space, rss) = (self.space, node.rss());
        let units = |more: Option<usize>| {
            let mut units: Vec<usize> =
                node.chosen.iter().copied().chain(more).filter_map(|j| space.unit_of[j]).collect();
            units.dedup();
            units
        };
        if space.is_grouped {
            if rss < self.table.limit(node.size) {
                self.work += self.evaluation_cost(node);
                self.table.offer(cx, space, &units(None))?;
            }
            return Ok(());
        }
        let least = |table: &Table| match table.limit(node.size + 1) {
            limit if node.bound < limit => rss * (1.0 - LOOK_AHEAD_ERROR) - limit,
            _ => f64::INFINITY,
        };
        for (j, remaining, gain) in node.gaining(least(&self.table)) {
            if gain > least(&self.table) && self.may_be_independent(j, remaining) {
                self.work += self.evaluation_cost(node);
                self.table.offer(cx, space, &units(Some(j)))?;
            }
        }
        Ok(())
    }
}
