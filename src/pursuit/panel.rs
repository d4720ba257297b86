//! Steps of an explicit pursuit whose columns are known beforehand.
//!
//! Only those columns take each reflection as it comes. The others take them all at once, by matrix
//! products, which also give most of the coefficients that the rank test needs.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::path::Path;
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::kernels::{
    Mat, Scratch, add_columns, as_column_mut, column, column_mut, gemm, plain, reflect, vectorized,
};
use crate::linalg::{
    BROAD, BlockReflection, Inverse, REFLECTED_TOGETHER, back_solve, packed_column, solve,
};

pub(super) struct Panel<T> {
    /// The steps before it.
    pub first: usize,
    columns: Vec<usize>,
    /// The coefficients of those on the steps before. The columns taken come first.
    earlier: Mat<T>,
    /// The column last examined, and its place.
    current: (Vec<T>, usize),
    /// Of the reflections, from row `first` on. Each is zero from its end on.
    vectors: Mat<T>,
    ends: Vec<usize>,
    taus: Vec<f64>,
    turns: Vec<T>,
}

impl<T: Scalar> Panel<T> {
    /// All columns of `work` have taken the steps of the `path`.
    pub fn new(
        cx: Context<'_>,
        work: &Mat<T>,
        path: &Path<T>,
        columns: Vec<usize>,
    ) -> Result<Self> {
        let first = path.len();
        let mut earlier = Mat::from_fn(first, columns.len(), |l, k| work[(l, columns[k])])?;
        // The triangle is unpacked a few columns at a time, which saves its memory.
        for some in pieces(0..first, 2 * BROAD).collect::<Vec<_>>().into_iter().rev() {
            let mut r = Mat::zeros(some.end, some.len())?;
            for (k, l) in some.clone().enumerate() {
                r.col_mut(k)[..=l].copy_from_slice(packed_column(&path.factor, l));
            }
            let (top, diagonal) = r.view().split_at_row(some.start);
            let (above, mut own) =
                earlier.view_mut().subrows_mut(0, some.end).split_at_row_mut(some.start);
            solve(cx, diagonal, Inverse::Plain, own.rb_mut())?;
            gemm(cx, above, -1.0, plain(top), plain(own.rb()))?;
        }
        Ok(Self {
            first,
            earlier,
            current: (Vec::new(), 0),
            vectors: Mat::zeros(work.rows() - first, columns.len())?,
            columns,
            ends: Vec::new(),
            taus: Vec::new(),
            turns: Vec::new(),
        })
    }

    pub fn place_of(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|&j| j == column)
    }

    /// The column last examined, as it would be in the work.
    pub fn current(&self) -> &[T] {
        &self.current.0
    }

    /// Brings a copy of the column at `place` up to date, and gives its coefficients on the `path`.
    pub fn examine(&mut self, work: &Mat<T>, path: &Path<T>, place: usize, c: &mut Vec<T>) {
        let (first, taken, copy) = (self.first, self.taus.len(), &mut self.current.0);
        copy.clear();
        copy.extend_from_slice(work.col(self.columns[place]));
        self.current.1 = place;
        for (k, &end) in self.ends.iter().enumerate() {
            if self.taus[k] != 0.0 {
                let (head, tail) =
                    as_column_mut(&mut copy[first + k..first + end]).split_at_row_mut(1);
                reflect(self.taus[k], &self.vectors.col(k)[k + 1..end], head, tail);
            }
            copy[first + k] *= self.turns[k];
        }
        c.extend_from_slice(self.earlier.col(place));
        c.extend_from_slice(&copy[first..first + taken]);
        let (early, late) = c.split_at_mut(first);
        back_solve(|k| &packed_column(&path.factor, first + k)[first..], late);
        add_columns(early, -1.0, self.earlier.block(0..first, 0..taken), late);
    }

    /// Takes the column last examined, whose reflection has this `tail`.
    pub fn take(&mut self, tau: f64, tail: &[T], turn: T) {
        let (k, from) = (self.taus.len(), self.current.1 * self.first);
        self.earlier.data_mut().copy_within(from..from + self.first, k * self.first);
        self.vectors[(k, k)] = T::ONE;
        self.vectors.col_mut(k)[k + 1..][..tail.len()].copy_from_slice(tail);
        self.ends.push(k + 1 + tail.len());
        self.taus.push(tau);
        self.turns.push(turn);
    }

    /// Whether its columns were a triangle already.
    pub fn is_trivial(&self) -> bool {
        self.taus.iter().all(|&tau| tau == 0.0)
    }

    /// Applies its steps to each column of which something is `remaining`, and shows it to `settle`
    /// from row `first` on.
    pub fn apply(
        &self,
        cx: Context<'_>,
        work: &mut Mat<T>,
        remaining: &mut [f64],
        settle: impl Fn(usize, &mut [T], &mut f64) + Sync,
    ) -> Result<()> {
        let (rows, k) = (work.rows() - self.first, self.taus.len());
        let height = self.ends.iter().copied().max().unwrap_or(0);
        let together = (!self.is_trivial())
            .then(|| {
                BlockReflection::default().with(
                    self.vectors.block(0..height, 0..k),
                    &self.taus,
                    true,
                )
            })
            .transpose()?;
        type Part<'p, T> = (Range<usize>, (MatMut<'p, T>, &'p mut [f64]));
        let run = |cx: Context<'_>, (some, (columns, remaining)): Part<'_, T>| {
            let (mut columns, mut room) = (columns.transpose_mut(), Scratch::default());
            let live: Vec<_> = (0..some.len()).filter(|&j| remaining[j] < f64::INFINITY).collect();
            for live in live.chunks(REFLECTED_TOGETHER / T::PARTS) {
                // Gathered, so that the products spend nothing on the columns already chosen.
                let mut block = room.matrix::<T>(height, live.len())?;
                if let Some(together) = &together {
                    for (at, &j) in live.iter().enumerate() {
                        column_mut(block.rb_mut(), at)
                            .copy_from_slice(&column(columns.rb(), j)[..height]);
                    }
                    together.reflect_whole(cx.sequential(), block.rb_mut())?;
                }
                for (at, &j) in live.iter().enumerate() {
                    let own = column_mut(columns.rb_mut(), j);
                    if together.is_some() {
                        own[..height].copy_from_slice(column(block.rb(), at));
                    }
                    vectorized(
                        #[inline(always)]
                        || own.iter_mut().zip(&self.turns).for_each(|(x, &turn)| *x *= turn),
                    );
                    settle(some.start + j, own, &mut remaining[j]);
                }
            }
            Ok(())
        };
        let columns = work.view_mut().subrows_mut(self.first, rows).transpose_mut();
        let split = grain(2 * REFLECTED_TOGETHER, (height + 16) * k / 2);
        cx.for_each((0..remaining.len(), (columns, remaining)), split, &run)
    }
}
