//! Solving with the sparse factor, for a vector in each of `L` lanes.

use std::array::from_fn;
use std::ops::Range;

use super::numeric::Supernodal;
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{Fusion, collect, fused, keep_rolled, zeros};
use crate::linalg::blend;

impl<T: Scalar> Supernodal<T> {
    /// `R⁻* b`, in the order of the factor.
    pub fn forward<const L: usize>(
        &self,
        cx: Context<'_>,
        b: impl Fn(usize) -> [T; L],
    ) -> Result<Vec<[T; L]>> {
        let mut x = collect(self.pattern.order.iter().map(|&j| b(j)))?;
        let (below, trunk) = x.split_at_mut(self.pattern.rows_of(&self.pattern.trunk()).start);
        // Each branch has its own account of what it subtracts from the trunk.
        let each = |cx: Context<'_>, some: &mut [Branch<'_, T, L>]| {
            let mut changes = zeros(trunk.len())?;
            for (nodes, x) in some {
                self.sweep::<L, true>(cx, nodes, x, &mut changes)?;
            }
            Ok(changes)
        };
        let cut = grain(1, self.values.len() / 4);
        let changes = cx.reduce(&mut self.branches(below)[..], cut, &each, &|_, mut a, b| {
            blend(&mut a, [1.0; L], [1.0; L], &b);
            Ok(a)
        })?;
        blend(trunk, [1.0; L], [1.0; L], &changes);
        self.sweep::<L, true>(cx, &self.pattern.trunk(), trunk, &mut [])?;
        Ok(x)
    }

    /// `R⁻¹ x`, in the order of the matrix.
    pub fn backward<const L: usize>(
        &self,
        cx: Context<'_>,
        x: &mut [[T; L]],
    ) -> Result<Vec<[T; L]>> {
        let (below, trunk) = x.split_at_mut(self.pattern.rows_of(&self.pattern.trunk()).start);
        self.sweep::<L, false>(cx, &self.pattern.trunk(), trunk, &mut [])?;
        cx.for_each(
            &mut self.branches(below)[..],
            grain(1, self.values.len() / 4),
            &|cx, some| {
                let mut known = collect(trunk.iter().copied())?;
                some.iter_mut()
                    .try_for_each(|(nodes, x)| self.sweep::<L, false>(cx, nodes, x, &mut known))
            },
        )?;
        let mut out = zeros(x.len())?;
        self.pattern.order.iter().zip(x).for_each(|(&j, x)| out[j] = *x);
        Ok(out)
    }

    fn branches<'x, const L: usize>(&self, mut x: &'x mut [[T; L]]) -> Vec<Branch<'x, T, L>> {
        let with_rows = |nodes: Range<usize>| {
            let own = x.split_off_mut(..self.pattern.rows_of(&nodes).len());
            (nodes, own.expect("the branches come first"))
        };
        self.pattern.branches().map(with_rows).collect()
    }

    /// Through some `nodes`, whose entries are `x`. The places beyond those lie in the `trunk`.
    fn sweep<const L: usize, const FORWARD: bool>(
        &self,
        cx: Context<'_>,
        nodes: &Range<usize>,
        x: &mut [[T; L]],
        trunk: &mut [[T; L]],
    ) -> Result<()> {
        let (rows, top) = (self.pattern.rows_of(nodes), self.pattern.order.len() - trunk.len());
        fused(
            #[inline(always)]
            |fusion| {
                for step in 0..nodes.len() {
                    cx.check()?;
                    let s = if FORWARD { nodes.start + step } else { nodes.end - 1 - step };
                    let node = self.pattern.node(s);
                    let (own, later) =
                        x[node.own.start - rows.start..].split_at_mut(node.own.len());
                    let (triangle, right) =
                        self.values[node.values].split_at(own.len() * own.len());
                    let near = node.beyond.partition_point(|&j| (j as usize) < rows.end);
                    let (near, far) = node.beyond.split_at(near);
                    let (to_near, to_far) = right.split_at(own.len() * near.len());
                    if FORWARD {
                        forward_triangle(fusion, triangle, own);
                    }
                    for (columns, places, first, others) in [
                        (to_near, near, node.own.end, &mut *later),
                        (to_far, far, top, &mut *trunk),
                    ] {
                        // The loops over a thin supernode are unrolled.
                        macro_rules! by_height {
                            ($($k:literal)*) => {
                                match own.len() {
                                    $($k => exchange::<T, L, FORWARD>(fusion, columns, &mut own[..$k], places, first, others),)*
                                    _ => exchange::<T, L, FORWARD>(fusion, columns, own, places, first, others),
                                }
                            };
                        }
                        by_height!(1 2 3 4);
                    }
                    if !FORWARD {
                        backward_triangle(fusion, triangle, own);
                    }
                }
                Ok(())
            },
        )
    }
}

/// Its supernodes, and the entries of their rows.
type Branch<'a, T, const L: usize> = (Range<usize>, &'a mut [[T; L]]);

/// Forward, the `own` entries change those at the `places`, and backward the other way round.
/// `others` starts at place `first`.
#[inline(always)]
fn exchange<T: Scalar, const L: usize, const FORWARD: bool>(
    fusion: Fusion,
    mut columns: &[T],
    own: &mut [[T; L]],
    places: &[u32],
    first: usize,
    others: &mut [[T; L]],
) {
    let (k, (groups, rest)) = (own.len(), places.as_chunks::<4>());
    macro_rules! each {
        ($groups:expr, $size:literal) => {
            for group in $groups {
                let at: [usize; $size] = from_fn(|g| group[g] as usize - first);
                if FORWARD {
                    let sums = dots::<T, L, $size>(fusion, columns, k, own);
                    (0..$size).for_each(|g| subtract(&mut others[at[g]], sums[g]));
                } else {
                    subtract_columns::<T, L, $size>(
                        fusion,
                        columns,
                        k,
                        from_fn(|g| others[at[g]]),
                        own,
                    );
                }
                columns = &columns[$size * k..];
            }
        };
    }
    each!(groups, 4);
    each!(rest.as_chunks::<1>().0, 1);
}

#[inline(always)]
fn forward_triangle<T: Scalar, const L: usize>(fusion: Fusion, r: &[T], x: &mut [[T; L]]) {
    let (k, odd) = (x.len(), x.len() % 4);
    for j in 0..k {
        let from = if j < odd { 0 } else { j - (j - odd) % 4 };
        if j == from && j > 0 {
            let sums = dots::<T, L, 4>(fusion, &r[j * k..], k, &x[..j]);
            (0..4).for_each(|g| subtract(&mut x[j + g], sums[g]));
        }
        let [sum] = dots(fusion, &r[j * k + from..], k, &x[from..j]);
        let inverse = 1.0 / r[j * k + j].re();
        x[j] = from_fn(|l| (x[j][l] - sum[l]).times(inverse));
    }
}

#[inline(always)]
fn backward_triangle<T: Scalar, const L: usize>(fusion: Fusion, r: &[T], x: &mut [[T; L]]) {
    let (k, odd) = (x.len(), x.len() % 4);
    for j in (0..k).rev() {
        let from = if j < odd { 0 } else { j - (j - odd) % 4 };
        let inverse = 1.0 / r[j * k + j].re();
        x[j] = x[j].map(|x| x.times(inverse));
        subtract_columns(fusion, &r[j * k + from..], k, [x[j]], &mut x[from..j]);
        if j == from && j > 0 {
            subtract_columns::<T, L, 4>(fusion, &r[j * k..], k, from_fn(|g| x[j + g]), &mut x[..j]);
        }
    }
}

#[inline(always)]
fn subtract<T: Scalar, const L: usize>(x: &mut [T; L], amount: [T; L]) {
    *x = from_fn(|l| x[l] - amount[l]);
}

/// The inner products with `x` of `G` columns, which start `step` apart.
#[inline(always)]
fn dots<T: Scalar, const L: usize, const G: usize>(
    fusion: Fusion,
    columns: &[T],
    step: usize,
    x: &[[T; L]],
) -> [[T; L]; G] {
    let columns: [&[T]; G] = from_fn(|g| &columns[g * step..][..x.len()]);
    let mut sums = [[T::ZERO; L]; G];
    for (i, x) in x.iter().enumerate() {
        for g in 0..G {
            sums[g] = fusion.add(sums[g], columns[g][i].conj(), x);
        }
    }
    sums
}

/// Subtracts from `x` such columns times their `factors`.
#[inline(always)]
fn subtract_columns<T: Scalar, const L: usize, const G: usize>(
    fusion: Fusion,
    columns: &[T],
    step: usize,
    factors: [[T; L]; G],
    x: &mut [[T; L]],
) {
    let columns: [&[T]; G] = from_fn(|g| &columns[g * step..][..x.len()]);
    for (i, x) in x.iter_mut().enumerate() {
        keep_rolled();
        let mut sum = factors[0].map(|factor| columns[0][i] * factor);
        for g in 1..G {
            sum = fusion.add(sum, columns[g][i], &factors[g]);
        }
        subtract(x, sum);
    }
}
