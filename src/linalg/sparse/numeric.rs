//! The arithmetic of a supernodal Cholesky factorisation `R* R`.
//!
//! `faer` has this too, but on one thread if its bits are to be fixed, with no way to cancel it, and
//! with products that panic on a processor with FMA and no AVX2. Here each supernode takes its
//! updates from earlier ones, always in the same order, and is then factored by the dense kernels.

use std::ops::Range;
use std::sync::Arc;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::ordering::Ordered;
use super::pattern::Pattern;
use super::source::{Source, subtract_all};
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{claim_pages, vectorized, zeros};
use crate::linalg::{Inverse, factor_in_place, solve};

pub(super) struct Supernodal<T> {
    pub pattern: Arc<Pattern>,
    /// The blocks of the supernodes, end to end.
    pub values: Vec<T>,
}

impl<T: Scalar> Supernodal<T> {
    /// `None` if a pivot falls far below the `shift`.
    pub fn of(cx: Context<'_>, ordered: &Ordered<T>, shift: f64) -> Result<Option<Self>> {
        let pattern = &ordered.pattern;
        let mut values = zeros::<T>(pattern.values_of(&pattern.trunk()).end)?;
        claim_pages(&mut values);
        let (cut, mut rest) = (grain(1, values.len()), &mut values[..]);
        let mut branches: Vec<_> = (pattern.branches())
            .map(|nodes| (rest.split_off_mut(..pattern.values_of(&nodes).len()), nodes))
            .collect();
        let each = |cx: Context<'_>, some: &mut [(Option<&mut [T]>, Range<usize>)]| match some {
            [(Some(values), nodes)] => {
                let offset = pattern.values_of(nodes).start;
                factor_nodes(cx, ordered, shift, nodes.clone(), values, offset)
            }
            _ => Ok(true),
        };
        let succeeded = cx.reduce(&mut branches[..], cut, &each, &|_, a, b| Ok(a && b))?
            && factor_nodes(cx, ordered, shift, pattern.trunk(), &mut values, 0)?;
        Ok(succeeded.then(|| Self { pattern: Arc::clone(pattern), values }))
    }

    pub fn pivots(&self) -> impl Iterator<Item = f64> {
        (0..self.pattern.count()).flat_map(|s| {
            let node = self.pattern.node(s);
            let diagonal = self.values[node.values].iter().step_by(node.own.len() + 1);
            diagonal.take(node.own.len()).map(|pivot| pivot.re())
        })
    }
}

/// `values` are those of the factor from `offset` on, and include the blocks of all sources.
fn factor_nodes<T: Scalar>(
    cx: Context<'_>,
    ordered: &Ordered<T>,
    shift: f64,
    nodes: Range<usize>,
    values: &mut [T],
    offset: usize,
) -> Result<bool> {
    let (pattern, rows) = (&*ordered.pattern, &ordered.rows);
    // The column of the present block that each place of the factor has.
    let (mut local, mut floors) = (zeros::<u32>(pattern.order.len())?, Vec::new());
    for node in nodes.map(|s| pattern.node(s)) {
        cx.check()?;
        let (k, width) = (node.own.len(), node.own.len() + node.beyond.len());
        local[node.own.clone()].iter_mut().zip(0..).for_each(|(local, c)| *local = c);
        node.beyond.iter().zip(k as u32..).for_each(|(&j, c)| local[j as usize] = c);
        let (earlier, rest) = values.split_at_mut(node.values.start - offset);
        let (earlier, block) = (&*earlier, &mut rest[..k * width]);
        for (row, i) in node.own.clone().enumerate() {
            block[row * k + row] = T::real(shift);
            for at in rows.starts[i]..rows.starts[i + 1] {
                block[local[rows.indices[at] as usize] as usize * k + row] += rows.values[at];
            }
        }
        let sources = node.sources.iter().map(|&[s, before]| {
            let (from, before) = (pattern.node(s as usize), before as usize);
            let (height, places) = (from.own.len(), &from.beyond[before..]);
            let end = from.values.end - offset;
            Source::new(&earlier[end - height * places.len()..end], height, places, node.own.end)
        });
        subtract_all(cx, sources, &local, block, k)?;
        let succeeded = match k {
            1 => factor_thin::<T, 1>(block, 0.25 * shift),
            2 => factor_thin::<T, 2>(block, 0.25 * shift),
            3 => factor_thin::<T, 3>(block, 0.25 * shift),
            4 => factor_thin::<T, 4>(block, 0.25 * shift),
            _ => {
                let (mut diagonal, right) =
                    MatMut::from_column_major_slice_mut(block, k, width).split_at_col_mut(k);
                floors.resize(k, 0.25 * shift);
                factor_in_place(cx, diagonal.rb_mut(), &floors)?
                    && solve(cx, diagonal.rb(), Inverse::Adjoint, right).map(|()| true)?
            }
        };
        if !succeeded {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Most supernodes are this thin, and a call of the dense kernels would take longer than their work.
fn factor_thin<T: Scalar, const K: usize>(block: &mut [T], floor: f64) -> bool {
    let (diagonal, right) = block.as_chunks_mut::<K>().0.split_at_mut(K);
    let (mut r, mut inverses) = ([[T::ZERO; K]; K], [0.0; K]);
    let substitute = |r: &[[T; K]; K], inverses: &[f64; K], column: &mut [T; K], rows: usize| {
        for i in 0..rows {
            let rest = (0..i).fold(column[i], |rest, p| rest - r[i][p].conj() * column[p]);
            column[i] = rest.times(inverses[i]);
        }
    };
    for (j, column) in diagonal.iter_mut().enumerate() {
        substitute(&r, &inverses, column, j);
        let remaining = column[..j].iter().fold(column[j].re(), |rest, x| rest - x.abs_squared());
        if remaining <= floor || remaining.is_nan() {
            return false;
        }
        column[j] = T::real(remaining.sqrt());
        (r[j], inverses[j]) = (*column, 1.0 / column[j].re());
    }
    vectorized(
        #[inline(always)]
        || right.iter_mut().for_each(|column| substitute(&r, &inverses, column, K)),
    );
    true
}
