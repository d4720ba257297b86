//! A node of the exact search: some units that are in, and the triangle of those that are still free.
//!
//! The free units stand in rising order of importance. So what the last leaves of `y`, with all before
//! it, is a bound for every subset that it ends, and cutting it off costs nothing.

use crate::base::{Context, Result, Scalar};
use crate::kernels::{Mat, reserve, squared_norm, vectorized};
use crate::linalg::{Inverse, Updatable, solve};
use crate::select::space::Space;

/// Columns are stored in blocks of so many, which share each instruction.
const BLOCK: usize = 4;
/// Stands in for a smaller pivot of a unit column: where one is divided by, and where columns are ranked.
const TINY_PIVOT: [f64; 2] = [1e-40, 1e-6];

#[derive(Default)]
pub(super) struct Node<T> {
    /// The free columns, scaled to unit norm at the start: block after block, each with `stride` rows.
    blocks: Vec<[T; BLOCK]>,
    stride: usize,
    /// A row for each free column, or fewer.
    y: Vec<T>,
    pub columns: Vec<usize>,
    /// The squared norm of what all free columns together leave.
    pub bound: f64,
    /// The columns that are in, without the included ones.
    pub chosen: Vec<usize>,
    pub size: usize,
    /// Of the whole search, for the progress report.
    pub share: f64,
    /// Until a column is cut off: the squared norm of each, and its product with `y`.
    measures: Vec<([f64; BLOCK], [T; BLOCK])>,
    turns: Vec<(f64, [T; 3])>,
}

impl<T: Scalar> Node<T> {
    /// With the `columns` free.
    pub fn root(cx: Context<'_>, space: &Space<'_, T>, columns: Vec<usize>) -> Result<Self> {
        let (root, q, first) = (&space.root, columns.len(), space.root.len());
        let entry = |k: usize, l: usize| match columns.get(k) {
            Some(&j) => root.rows[(j, first + l)].times(space.goal.plan.inverse_squares[j].sqrt()),
            None => root.rows[(root.target(), first + l)],
        };
        let rows = Mat::from_fn(q + 1, root.rows.cols() - first, entry)?;
        let mut node = Self { columns, size: space.size_of(root), share: 1.0, ..Self::default() };
        node.factor(cx, rows).map(|()| node)
    }

    #[inline(always)]
    fn entry(&self, row: usize, column: usize) -> T {
        self.blocks[column / BLOCK * self.stride + row][column % BLOCK]
    }

    /// Takes its triangle from `rows`, which have the free columns and then `y`.
    fn factor(&mut self, cx: Context<'_>, rows: Mat<T>) -> Result<()> {
        let (q, mut state) = (self.columns.len(), Updatable::new(cx, rows, Vec::new())?);
        self.stride = q.min(state.rows.cols());
        (0..self.stride).try_for_each(|k| state.enter(cx, k))?;
        self.bound += state.rss();
        self.y.splice(.., (0..self.stride).map(|l| state.rows[(q, l)]));
        self.blocks.clear();
        reserve(&mut self.blocks, q.div_ceil(BLOCK) * self.stride)?;
        for first in (0..q).step_by(BLOCK) {
            let block = |l| {
                std::array::from_fn(|k| {
                    if first + k < q { state.rows[(first + k, l)] } else { T::ZERO }
                })
            };
            self.blocks.extend((0..self.stride).map(block));
        }
        Ok(())
    }

    /// Multiply-adds, roughly, that a child costs.
    pub fn cost(&self) -> usize {
        let (rows, q) = (self.y.len(), self.columns.len());
        rows * (q - rows / 2 + 3 * BLOCK) + 64
    }

    /// That of the subset itself.
    pub fn rss(&self) -> f64 {
        self.bound + squared_norm(&self.y)
    }

    /// The bound while there are all free columns, one fewer, and so on.
    pub fn bounds(&self) -> impl Iterator<Item = f64> {
        let rises =
            (0..self.columns.len()).rev().map(|k| self.y.get(k).map_or(0.0, |y| y.abs_squared()));
        rises.scan(self.bound, |bound, rise| Some(std::mem::replace(bound, *bound + rise)))
    }

    /// The last free column stays out.
    #[inline(always)]
    pub fn cut(&mut self) {
        self.columns.pop();
        if self.y.len() > self.columns.len() {
            self.bound += self.y.pop().map_or(0.0, |y| y.abs_squared());
        }
    }

    /// The squared norm of what the subset leaves of the last free column.
    #[inline(always)]
    pub fn last_remaining(&self) -> f64 {
        (0..self.y.len()).map(|l| self.entry(l, self.columns.len() - 1).abs_squared()).sum()
    }

    /// Becomes `parent` with its last free column in. The rotations that move this column to the front
    /// follow from its own partial sums of squares, so none waits for another.
    pub fn include_last(&mut self, parent: &Self) -> Result<()> {
        let (rows, q) = (parent.y.len() - 1, parent.columns.len() - 1);
        self.columns.clear();
        self.columns.extend_from_slice(&parent.columns[..q]);
        self.chosen.clone_from(&parent.chosen);
        (self.stride, self.bound, self.size) = (rows, parent.bound, parent.size + 1);
        let count = q.div_ceil(BLOCK);
        if let Some(more) = (count * rows).checked_sub(self.blocks.len()) {
            reserve(&mut self.blocks, more)?;
            self.blocks.resize(count * rows, [T::ZERO; BLOCK]);
        }
        self.y.resize(rows, T::ZERO);
        self.turns.resize(rows, (0.0, [T::ZERO; 3]));
        self.measures.resize(count, ([0.0; BLOCK], [T::ZERO; BLOCK]));
        let last = Some(parent.entry(rows, q)).filter(|pivot| pivot.largest_part() > TINY_PIVOT[0]);
        let last = last.unwrap_or(T::real(TINY_PIVOT[0])).conj();
        vectorized(
            #[inline(always)]
            || {
                let (mut below, mut carry) = (last.abs_squared(), last * parent.y[rows]);
                let pivots = &parent.blocks[q / BLOCK * parent.stride..][..rows];
                for (((turn, y), pivots), &old) in
                    self.turns.iter_mut().zip(&mut self.y).zip(pivots).zip(&parent.y).rev()
                {
                    let v = pivots[q % BLOCK];
                    let here = below + v.abs_squared();
                    let inverse = 1.0 / (here * below).sqrt();
                    *y = old.times(below * inverse) - v.times(inverse) * carry;
                    *turn = (below * inverse, [v.times(inverse), v.conj(), *y]);
                    (below, carry) = (here, carry + v.conj() * old);
                }
                for (k, measures) in self.measures.iter_mut().enumerate() {
                    let (height, old) =
                        (rows.min((k + 1) * BLOCK), &parent.blocks[k * parent.stride..]);
                    let mut carry = if rows < (k + 1) * BLOCK {
                        old[rows].map(|a| last * a)
                    } else {
                        [T::ZERO; BLOCK]
                    };
                    let (mut squares, mut products) = ([0.0; BLOCK], [T::ZERO; BLOCK]);
                    let new = &mut self.blocks[k * rows..][..height];
                    for ((new, old), &(keep, [take, v, y])) in
                        new.iter_mut().zip(&old[..height]).zip(&self.turns[..height]).rev()
                    {
                        let row: [T; BLOCK] =
                            std::array::from_fn(|c| old[c].times(keep) - take * carry[c]);
                        carry = std::array::from_fn(|c| carry[c] + v * old[c]);
                        squares = std::array::from_fn(|c| squares[c] + row[c].abs_squared());
                        products = std::array::from_fn(|c| products[c] + row[c].conj() * y);
                        *new = row;
                    }
                    *measures = (squares, products);
                }
            },
        );
        Ok(())
    }

    /// Just after [`Self::include_last`]: the free columns that would gain more than `least`, with what
    /// remains of each and its gain.
    #[inline(always)]
    pub fn gaining(&self, least: f64) -> impl Iterator<Item = (usize, f64, f64)> {
        let wins = move |square: f64, product: T| product.abs_squared() > least * square;
        let blocks = self.measures.iter().zip(self.columns.chunks(BLOCK));
        blocks
            .filter(move |((squares, products), _)| {
                (0..BLOCK).fold(false, |any, c| any | wins(squares[c], products[c]))
            })
            .flat_map(move |((squares, products), columns)| {
                let winners =
                    columns.iter().enumerate().filter(move |&(c, _)| wins(squares[c], products[c]));
                winners.map(|(c, &j)| (j, squares[c], products[c].abs_squared() / squares[c]))
            })
    }

    /// Sorts the free units by how much the residual would rise without each. Wide nodes have no such
    /// measure, and stay as they are.
    pub fn reorder(&mut self, cx: Context<'_>, space: &Space<'_, T>) -> Result<()> {
        let q = self.columns.len();
        if self.y.len() < q {
            return Ok(());
        }
        let entry = |l: usize, k: usize| if l <= k { self.entry(l, k) } else { T::ZERO };
        let (mut r, mut duals) = (Mat::from_fn(q, q, entry)?, Mat::identity(q)?);
        for k in 0..q {
            if r[(k, k)].largest_part() < TINY_PIVOT[1] {
                r[(k, k)] = T::real(TINY_PIVOT[1]);
            }
        }
        solve(cx, r.view(), Inverse::Adjoint, duals.view_mut())?;
        let rise = |k: usize| {
            crate::kernels::dot(duals.col(k), &self.y).abs_squared() / squared_norm(duals.col(k))
        };
        let places: Vec<usize> = (0..q).collect();
        let units = places
            .chunk_by(|&a, &b| space.unit_of[self.columns[a]] == space.unit_of[self.columns[b]]);
        let mut units: Vec<_> =
            units.map(|unit| (unit.iter().map(|&k| rise(k)).sum::<f64>(), unit)).collect();
        units.sort_by(|a, b| a.0.total_cmp(&b.0));
        let order: Vec<usize> = units.into_iter().flat_map(|(_, unit)| unit).copied().collect();
        let rows = Mat::from_fn(q + 1, q, |k, l| order.get(k).map_or(self.y[l], |&k| entry(l, k)))?;
        self.columns = order.iter().map(|&k| self.columns[k]).collect();
        self.factor(cx, rows)
    }
}
