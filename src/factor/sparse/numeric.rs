//! The arithmetic of a supernodal Cholesky factorisation `R* R`, and solving with it.
//!
//! `faer` has this too, but on one thread if its bits are to be fixed, with no way to cancel it, and
//! with products that panic on a processor with FMA and no AVX2. Here each supernode is a block of
//! rows of `R`, which takes its updates from earlier ones and is then factored by the dense kernels.

use std::array::from_fn;
use std::ops::Range;
use std::sync::Arc;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::ordering::{Ordered, Pattern};
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::factor::{Inverse, factor_in_place, solve};
use crate::kernels::{
    Mat, Scratch, adjoint, claim_pages, column, column_mut, gemm, plain, vectorized, zeros,
};

/// A supernode of up to so many rows updates the others entry by entry, and a wider one by a product.
const THIN: usize = 3;

pub(super) struct Supernodal<T> {
    pattern: Arc<Pattern>,
    /// The blocks end to end. Each has a column for each of its own rows, and then for its pattern.
    values: Vec<T>,
}

/// An earlier supernode, and the part of its pattern that lies in the present one.
struct Source<'a, T> {
    /// Its columns from there on, and their places in the factor.
    block: MatRef<'a, T>,
    places: &'a [usize],
    inside: usize,
}

impl<T: Scalar> Supernodal<T> {
    pub fn of(cx: Context<'_>, ordered: &Ordered<T>, shift: f64) -> Result<Option<Self>> {
        let (pattern, lower) = (&ordered.pattern, &ordered.lower);
        let (n, all) = (pattern.order().len(), pattern.supernodes());
        let (count, offsets) = (all.n_supernodes(), all.col_ptr_for_val());
        let (mut values, mut local, mut owner) =
            (zeros::<T>(all.len_val())?, zeros::<usize>(n)?, zeros::<usize>(n)?);
        claim_pages(&mut values);
        (0..count).for_each(|s| owner[pattern.node(s).0].fill(s));
        // Each supernode waits in the list of the next that it updates, with its place in its pattern.
        let (mut first, mut next, mut done) =
            (vec![None; count], vec![None; count], zeros::<usize>(count)?);
        let mut waiting = Vec::new();
        for s in 0..count {
            cx.check()?;
            let (own, beyond) = pattern.node(s);
            own.clone().chain(beyond.iter().copied()).enumerate().for_each(|(k, j)| local[j] = k);
            let (earlier, rest) = values.split_at_mut(offsets[s]);
            let (k, width) = (own.len(), own.len() + beyond.len());
            let mut block = MatMut::from_column_major_slice_mut(&mut rest[..k * width], k, width);
            for j in own.clone() {
                block[(local[j], local[j])] = T::real(shift);
                for at in lower.starts[j]..lower.starts[j + 1] {
                    block[(local[j], local[lower.rows[at]])] += lower.values[at].conj();
                }
            }
            waiting.clear();
            waiting.extend(std::iter::successors(first[s], |&d: &usize| next[d]));
            let sources: Vec<Source<'_, T>> = (waiting.iter())
                .map(|&d| {
                    let (rows, places) = (pattern.node(d).0.len(), &pattern.node(d).1[done[d]..]);
                    let entries =
                        &earlier[offsets[d] + rows * (rows + done[d])..][..rows * places.len()];
                    let inside = places.partition_point(|&j| j < own.end);
                    done[d] += inside;
                    Source {
                        block: MatRef::from_column_major_slice(entries, rows, places.len()),
                        places,
                        inside,
                    }
                })
                .collect();
            let work: usize = sources
                .iter()
                .map(|from| from.inside * from.places.len() * from.block.nrows().max(16))
                .sum();
            // A run of columns stays in cache while every source adds to it.
            let cut = grain(
                if work < 1 << 20 { width } else { (32768 / k).clamp(48, 256) },
                work / width,
            );
            cx.for_each((0..width, block.rb_mut().transpose_mut()), cut, &|cx, (run, out)| {
                let mut out = out.transpose_mut();
                sources.iter().try_for_each(|from| {
                    from.update(cx.sequential(), &local, run.clone(), out.rb_mut())
                })
            })?;
            let (mut diagonal, right) = block.split_at_col_mut(k);
            if !factor_in_place(cx, diagonal.rb_mut(), &vec![0.25 * shift; k])? {
                return Ok(None);
            }
            solve(cx, diagonal.rb(), Inverse::Adjoint, right)?;
            for &d in waiting.iter().chain([&s]) {
                if let Some(&j) = pattern.node(d).1.get(done[d]) {
                    next[d] = first[owner[j]].replace(d);
                }
            }
        }
        Ok(Some(Self { pattern: Arc::clone(pattern), values }))
    }

    /// Each supernode's own columns, those of its pattern, and its block.
    #[inline(always)]
    fn nodes(&self) -> impl DoubleEndedIterator<Item = (Range<usize>, &[usize], &[T])> {
        let all = self.pattern.supernodes();
        (0..all.n_supernodes()).map(|s| {
            let (own, beyond) = self.pattern.node(s);
            (own, beyond, &self.values[all.col_ptr_for_val()[s]..all.col_ptr_for_val()[s + 1]])
        })
    }

    pub fn pivots(&self) -> impl Iterator<Item = f64> {
        self.nodes()
            .flat_map(|(own, _, block)| (0..own.len()).map(move |k| block[k * own.len() + k].re()))
    }

    /// Vectors as the rows of a matrix, in the order of the factor.
    pub fn permuted(&self, vectors: usize, entry: impl Fn(usize, usize) -> T) -> Result<Mat<T>> {
        let order = self.pattern.order();
        Mat::from_fn(vectors, order.len(), |k, place| entry(order[place], k))
    }

    /// Multiplies each vector by `R⁻*`.
    pub fn forward(&self, cx: Context<'_>, x: &mut Mat<T>) -> Result<()> {
        for some in pieces(0..x.rows(), 4) {
            if let (4, (lanes, [])) = (x.rows(), x.data_mut().as_chunks_mut::<4>()) {
                return self.forward_lanes(cx, lanes);
            }
            let lane = |place: usize, l: usize| {
                if l < some.len() { x[(some.start + l, place)] } else { T::ZERO }
            };
            let mut lanes =
                crate::kernels::collect((0..x.cols()).map(|place| from_fn(|l| lane(place, l))))?;
            self.forward_lanes::<4>(cx, &mut lanes)?;
            for (place, lanes) in lanes.iter().enumerate() {
                x.col_mut(place)[some.clone()].copy_from_slice(&lanes[..some.len()]);
            }
        }
        Ok(())
    }

    fn forward_lanes<const L: usize>(&self, cx: Context<'_>, x: &mut [[T; L]]) -> Result<()> {
        vectorized(
            #[inline(always)]
            || {
                for (own, beyond, block) in self.nodes() {
                    let places = own.clone().chain(beyond.iter().copied());
                    for (k, (j, entries)) in places.zip(block.chunks_exact(own.len())).enumerate() {
                        cx.check()?;
                        let mut sums = [[T::ZERO; L]; 4];
                        let known = &x[own.start..own.end.min(j)];
                        let (groups, rest) = known.as_chunks::<4>();
                        for (x, r) in groups.iter().zip(entries.as_chunks::<4>().0) {
                            sums = from_fn(|g| from_fn(|l| sums[g][l] + r[g].conj() * x[g][l]));
                        }
                        for (x, r) in rest.iter().zip(&entries[4 * groups.len()..]) {
                            sums[0] = from_fn(|l| sums[0][l] + r.conj() * x[l]);
                        }
                        let inverse = entries.get(k).map_or(1.0, |pivot| 1.0 / pivot.re());
                        let sum = |l: usize| (sums[0][l] + sums[1][l]) + (sums[2][l] + sums[3][l]);
                        x[j] = from_fn(|l| (x[j][l] - sum(l)).times(inverse));
                    }
                }
                Ok(())
            },
        )
    }

    /// Multiplies the `L` vectors by `R⁻¹`, and returns to the order of the matrix.
    pub fn backward<const L: usize>(&self, cx: Context<'_>, mut x: Mat<T>) -> Result<Vec<[T; L]>> {
        let (x, _) = x.data_mut().as_chunks_mut::<L>();
        vectorized(
            #[inline(always)]
            || {
                for (own, beyond, block) in self.nodes().rev() {
                    for (k, entries) in block.chunks_exact(own.len()).enumerate().rev() {
                        cx.check()?;
                        let j = if k < own.len() { own.start + k } else { beyond[k - own.len()] };
                        let inverse = entries.get(k).map_or(1.0, |pivot| 1.0 / pivot.re());
                        let known = x[j].map(|x| x.times(inverse));
                        x[j] = known;
                        for (x, &r) in x[own.start..own.end.min(j)].iter_mut().zip(entries) {
                            *x = from_fn(|l| x[l] - r * known[l]);
                        }
                    }
                }
                Ok::<_, crate::base::Error>(())
            },
        )?;
        let mut out = zeros(x.len())?;
        self.pattern.order().iter().zip(x).for_each(|(&j, x)| out[j] = *x);
        Ok(out)
    }
}

impl<T: Scalar> Source<'_, T> {
    /// Subtracts its products from a `run` of the present block's columns, which are `out`.
    fn update(
        &self,
        cx: Context<'_>,
        local: &[usize],
        run: Range<usize>,
        mut out: MatMut<'_, T>,
    ) -> Result<()> {
        let [from, to] =
            [run.start, run.end].map(|end| self.places.partition_point(|&j| local[j] < end));
        // Entries below the diagonal are never read.
        let (rows, height) = (&self.places[..self.inside.min(to)], self.block.nrows());
        let Some(&top) = rows.first() else { return Ok(()) };
        let first = top - local[top];
        if height > THIN && rows.len() * (to - from) >= 64 {
            let mut room = Scratch::default();
            let mut sums = room.matrix(rows.len(), to - from)?;
            sums.fill(T::ZERO);
            gemm(
                cx,
                sums.rb_mut(),
                1.0,
                adjoint(self.block.subcols(0, rows.len())),
                plain(self.block.subcols(from, to - from)),
            )?;
            for c in from..to {
                let out = column_mut(out.rb_mut(), local[self.places[c]] - run.start);
                rows.iter()
                    .zip(column(sums.rb(), c - from))
                    .for_each(|(&i, &sum)| out[i - first] -= sum);
            }
            return Ok(());
        }
        for c in from..to {
            let out = column_mut(out.rb_mut(), local[self.places[c]] - run.start);
            let (rows, right) = (&rows[..rows.len().min(c + 1)], column(self.block, c));
            if let [right] = *right {
                let left = column(self.block.transpose(), 0);
                rows.iter().zip(left).for_each(|(&i, left)| out[i - first] -= left.conj() * right);
                continue;
            }
            for (l, &i) in rows.iter().enumerate() {
                out[i - first] -= crate::kernels::dot(column(self.block, l), right);
            }
        }
        Ok(())
    }
}
