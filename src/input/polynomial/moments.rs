//! `Σᵢ vᵢ xᵢⱼ` for all terms of a polynomial, by matrix products.
//!
//! A term is a *prefix* of lower degree times one feature. So the sums are the entries of
//! `Z* diag(v) P`, where `P` has the prefixes and is formed a block at a time. Only features from a
//! prefix's last one on may follow it, which for pairs leaves the triangle of `Z* diag(v) Z`.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use bytemuck::cast_slice_mut;
use faer::MatRef;

use super::{Basis, Polynomial};
use crate::base::{Arithmetic, Context, Result, Scalar, exponent_of, grain, pieces};
use crate::input::lazy::{Meter, Task};
use crate::kernels::{
    Ahead, DEPTH, Mat, Packed, Panels, Product, Right, Scratch, collect, dot, largest,
    prefer_huge_pages, scale_by_power, vectorized, width, zeros,
};

/// The prefixes of one job. Packing the features then costs a tenth of their products.
const PREFIXES: usize = 384;
/// The prefixes that are formed at a time stay in the second-level cache, beside the features.
const FORMED: usize = 96;
const FEATURES: usize = 72;
/// The rows of a block in single precision, where an entry of a panel holds two.
const ROUGH_HEIGHT: usize = 2 * DEPTH;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Plain,
    /// In half the time: products and the sums of a block are in single precision.
    Rough,
    /// Of the squared terms.
    Squares,
}

/// Some prefixes, side by side.
struct Job<'a, T> {
    polynomial: &'a Polynomial<T>,
    kind: Kind,
    v: &'a [f64],
    /// For rough sums: all features in panels, a block of rows after the other.
    singles: &'a [f64],
    count: usize,
    tuples: Vec<usize>,
    /// The start of the panel with the first feature that follows any of them.
    first: usize,
}

impl<T: Scalar> Polynomial<T> {
    /// Returns a bound on the relative error beyond that of double precision.
    pub(super) fn moments(
        &self,
        task: &Task<'_>,
        kind: Kind,
        v: &[f64],
        out: &mut [f64],
    ) -> Result<f64> {
        let (monomials, m) = (&self.monomials, v.len());
        let exponent = if kind == Kind::Rough { exponent_of(largest(v)).max(-1000) } else { 0 };
        let v = collect(v.iter().map(|v| v.ldexp(-exponent)))?;
        let (meter, out) = (Meter::new(*task, m.saturating_mul(out.len() + 1)), Mutex::new(out));
        let cost = m.saturating_mul(monomials.features + 8);
        let singles = if kind == Kind::Rough { self.singles(task.cx)? } else { &[] };
        let height = if kind == Kind::Rough { ROUGH_HEIGHT } else { DEPTH };
        let run = |cx: Context<'_>, ranks: Range<usize>| {
            let job = Job::new(self, kind, &v, singles, ranks);
            let size = job.count * (monomials.features - job.first + 1);
            let terms: usize = (0..job.count).map(|k| job.followers(k).len()).sum();
            let sums = cx.reduce(
                0..m.div_ceil(height),
                grain(if size <= 1 << 16 { 4 } else { 32 }, size * height),
                &|_, blocks| {
                    let rows = blocks.start * height..m.min(blocks.end * height);
                    job.sums(rows, height, &|rows| meter.advance(rows * terms))
                },
                &|_, mut a, b| {
                    a.add(&b);
                    Ok(a)
                },
            )?;
            job.scatter(&sums, exponent, &mut out.lock().unwrap_or_else(PoisonError::into_inner));
            Ok(())
        };
        task.cx.for_each(0..monomials.prefixes(), grain(PREFIXES, cost), &run)?;
        // Two factors are rounded, and then each partial sum of a lane.
        let roundings = if kind == Kind::Rough { DEPTH + 8 } else { 0 };
        Ok(roundings as f64 * 0.5 * f64::from(f32::EPSILON))
    }

    /// Rough sums are made step after step, so their features are packed once.
    fn singles(&self, cx: Context<'_>) -> Result<&[f64]> {
        if let Some(singles) = self.singles.get() {
            return Ok(singles);
        }
        let (m, features) = (self.factors.rows(), self.monomials.features);
        let lanes = features.next_multiple_of(width());
        let mut singles = zeros(lanes * m.div_ceil(2))?;
        prefer_huge_pages(&mut singles);
        let mut blocks = collect(singles.chunks_mut((lanes * DEPTH).max(1)))?;
        let split = grain(1, 8 * lanes * DEPTH);
        cx.for_each((0..blocks.len(), &mut blocks[..]), split, &|_, (at, own)| {
            for (k, block) in at.zip(own) {
                let rows = k * ROUGH_HEIGHT..m.min((k + 1) * ROUGH_HEIGHT);
                let mut panels = Panels::within(block, features, rows.len().div_ceil(2));
                panels.put_pairs(0, self.factors.block(rows, 0..features).transpose());
            }
            Ok(())
        })?;
        Ok(self.singles.get_or_init(|| singles))
    }
}

impl<'a, T: Scalar> Job<'a, T> {
    fn new(
        polynomial: &'a Polynomial<T>,
        kind: Kind,
        v: &'a [f64],
        singles: &'a [f64],
        ranks: Range<usize>,
    ) -> Self {
        let (length, count) = (polynomial.monomials.degree - 1, ranks.len());
        let mut tuples = vec![0; count * length];
        for (k, rank) in ranks.enumerate() {
            polynomial.monomials.prefix(rank, &mut tuples[k * length..][..length]);
        }
        let job = Self { polynomial, kind, v, singles, count, tuples, first: 0 };
        Self { first: job.first_feature(0) / width() * width(), ..job }
    }

    fn prefix(&self, k: usize) -> &[usize] {
        let length = self.polynomial.monomials.degree - 1;
        &self.tuples[k * length..][..length]
    }

    /// The symbols that may follow prefix `k`.
    fn followers(&self, k: usize) -> Range<usize> {
        let monomials = &self.polynomial.monomials;
        monomials.after(self.prefix(k))..monomials.features + 1
    }

    fn first_feature(&self, k: usize) -> usize {
        self.followers(k).start.saturating_sub(1)
    }

    /// A row for each feature from the `first` on, and a column for each prefix.
    fn sums(
        &self,
        rows: Range<usize>,
        height: usize,
        advance: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Mat<f64>> {
        let (polynomial, is_rough) = (self.polynomial, self.kind == Kind::Rough);
        let features = polynomial.monomials.features - self.first;
        let mut sums = Mat::zeros(features, self.count)?;
        prefer_huge_pages(sums.data_mut());
        let [mut left_room, mut right_room, mut room] = <[Scratch; 3]>::default();
        for rows in pieces(rows.clone(), height) {
            let depth = if is_rough { rows.len().div_ceil(2) } else { rows.len() };
            let mut panels;
            let left = if is_rough {
                let lanes = polynomial.monomials.features.next_multiple_of(width());
                Packed::new(&self.singles[rows.start / 2 * lanes..], depth).from(self.first)
            } else {
                panels = Panels::new(&mut left_room, features, depth)?;
                self.pack_features(rows.clone(), &mut panels, &mut room)?;
                panels.from(0)
            };
            for some in pieces(0..self.count, FORMED) {
                // The padding keeps the columns of a tile out of each other's sets of the cache.
                let stride = depth + 8;
                let right = right_room.take(stride * some.len())?;
                self.form_prefixes(some.clone(), rows.clone(), right, stride);
                let right = MatRef::from_column_major_slice(right, stride, some.len());
                let start = (self.first_feature(some.start) - self.first) / width() * width();
                for band in pieces(start..features, FEATURES) {
                    // Prefixes that end within the band are followed by fewer of its features.
                    let mut k = some.start;
                    while k < some.end {
                        let skipped = |k| (self.first_feature(k) - self.first) / width() * width();
                        let from = skipped(k).max(band.start);
                        let mut ends = (k..some.end).step_by(width()).skip(1);
                        let end = ends.find(|&k| skipped(k) > from).unwrap_or(some.end);
                        if from < band.end {
                            let out =
                                sums.view_mut().submatrix_mut(from, k, band.end - from, end - k);
                            let right = right.submatrix(0, k - some.start, depth, end - k);
                            let (left, right) = (left.from(from), Right::InPlace(right));
                            let (sign, upper_only, ahead) = (1.0, false, &mut { Ahead::NOTHING });
                            match is_rough {
                                true => {
                                    Product::<2> { out, sign, left, right, upper_only, ahead }.run()
                                }
                                false => {
                                    Product::<1> { out, sign, left, right, upper_only, ahead }.run()
                                }
                            }
                        }
                        k = end;
                    }
                }
            }
            advance(rows.len())?;
        }
        if polynomial.basis != Basis::Power {
            self.raise_degrees(rows, &mut sums, &mut room)?;
        }
        Ok(sums)
    }

    fn pack_features(
        &self,
        rows: Range<usize>,
        left: &mut Panels<'_>,
        room: &mut Scratch,
    ) -> Result<()> {
        let (factors, features) = (&self.polynomial.factors, self.polynomial.monomials.features);
        let block = factors.block(rows.clone(), self.first..features).transpose();
        match self.kind {
            Kind::Plain | Kind::Rough => left.put(0, block),
            Kind::Squares => {
                for some in pieces(self.first..features, 8) {
                    let squares = room.take::<f64>(rows.len() * some.len())?;
                    for (j, squares) in some.clone().zip(squares.chunks_mut(rows.len())) {
                        let factor = &factors.col(j)[rows.clone()];
                        squares.iter_mut().zip(factor).for_each(|(square, z)| *square = z * z);
                    }
                    let squares = MatRef::from_row_major_slice(squares, some.len(), rows.len());
                    left.put(some.start - self.first, squares);
                }
            }
        }
        Ok(())
    }

    /// Writes `v` times `some` prefixes to `out`, `stride` numbers apart.
    fn form_prefixes(
        &self,
        some: Range<usize>,
        rows: Range<usize>,
        out: &mut [f64],
        stride: usize,
    ) {
        let (v, mut room) = (&self.v[rows.clone()], [0.0; ROUGH_HEIGHT]);
        vectorized(
            #[inline(always)]
            || {
                for (k, out) in some.zip(out.chunks_mut(stride)) {
                    let term = &mut room[..rows.len()];
                    self.polynomial.form(self.prefix(k), rows.clone(), term);
                    let pairs = term.iter().zip(v);
                    match self.kind {
                        Kind::Plain => out.iter_mut().zip(pairs).for_each(|(x, (a, v))| *x = a * v),
                        Kind::Squares => {
                            out.iter_mut().zip(pairs).for_each(|(x, (a, v))| *x = a * a * v);
                        }
                        Kind::Rough => {
                            let out: &mut [f32] = cast_slice_mut(out);
                            out[rows.len()] = 0.0;
                            out.iter_mut().zip(pairs).for_each(|(x, (a, v))| *x = (a * v) as f32);
                        }
                    }
                }
            },
        );
    }

    /// In an orthogonal basis, a feature that repeats a prefix's last one raises its degree, which is
    /// no product. This replaces those sums.
    fn raise_degrees(
        &self,
        rows: Range<usize>,
        sums: &mut Mat<f64>,
        room: &mut Scratch,
    ) -> Result<()> {
        let term = room.take::<f64>(rows.len())?;
        for k in 0..self.count {
            let (prefix, next) = (self.prefix(k), self.followers(k).start);
            if next > 0 && prefix.last() == Some(&next) {
                self.polynomial.form(&[prefix, &[next]].concat(), rows.clone(), term);
                if self.kind == Kind::Squares {
                    term.iter_mut().for_each(|x| *x *= *x);
                }
                sums[(next - 1 - self.first, k)] = dot(term, &self.v[rows.clone()]);
            }
        }
        Ok(())
    }

    /// The terms of one prefix are consecutive columns.
    fn scatter(&self, sums: &Mat<f64>, exponent: i32, out: &mut [f64]) {
        for k in 0..self.count {
            let own = &sums.col(k)[self.first_feature(k) - self.first..];
            // The first monomial of the constant prefix is the constant, which is no column.
            let column = self.polynomial.monomials.first_with(self.prefix(k)).max(1) - 1;
            let out = &mut out[column..][..own.len()];
            out.copy_from_slice(own);
            scale_by_power(out, exponent);
        }
    }
}
