//! The general matrix product, blocked for the caches.
//!
//! A complex product is two real ones: `A Re B + (iA) Im B`, with the real and imaginary rows of
//! `A` and of the result alternating.

use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::gemv::{add_columns, dot_columns};
use super::mat::{Mat, Scratch, column, column_mut, interleaved, part_of, zeros};
use super::packing::{Packed, Panels, width};
use super::tile::{Ahead, Product, Right};
use crate::base::{Context, Result, Scalar, grain, pieces};

/// Terms summed per pass over the result.
pub(crate) const DEPTH: usize = 256;
/// With no more real rows than this, packing the right factor would cost more than the product.
pub(crate) const SKINNY: usize = 24;

/// Real rows of a left factor of this `depth` that stay in the second-level cache. Processors with
/// AVX-512 have a megabyte of it or more.
pub(crate) fn band(depth: usize) -> usize {
    let rows = if width() == 8 { 288 } else { 96 };
    (rows * (DEPTH / depth.max(1)).max(1)).min(384)
}

/// A factor of a product.
#[derive(Clone, Copy)]
pub(crate) struct Factor<'a, T> {
    mat: MatRef<'a, T>,
    conj: bool,
}

pub(crate) fn plain<T>(mat: MatRef<'_, T>) -> Factor<'_, T> {
    Factor { mat, conj: false }
}

pub(crate) fn adjoint<T>(mat: MatRef<'_, T>) -> Factor<'_, T> {
    Factor { mat: mat.transpose(), conj: true }
}

impl<T: Scalar> Factor<'_, T> {
    fn imaginary_sign(self) -> f64 {
        if self.conj { -1.0 } else { 1.0 }
    }

    fn block(self, i: usize, j: usize, rows: usize, cols: usize) -> Self {
        Self { mat: self.mat.submatrix(i, j, rows, cols), ..self }
    }
}

/// `a * b`.
pub(crate) fn product<T: Scalar>(
    cx: Context<'_>,
    a: Factor<'_, T>,
    b: Factor<'_, T>,
) -> Result<Mat<T>> {
    let mut out = Mat::zeros(a.mat.nrows(), b.mat.ncols())?;
    super::claim_pages(out.data_mut());
    gemm(cx, out.view_mut(), 1.0, a, b).map(|()| out)
}

/// `out += sign * a * b`, where `sign` is ±1 and the columns of `out` are contiguous.
pub(crate) fn gemm<T: Scalar>(
    cx: Context<'_>,
    out: MatMut<'_, T>,
    sign: f64,
    a: Factor<'_, T>,
    b: Factor<'_, T>,
) -> Result<()> {
    let (m, n, k) = (out.nrows(), out.ncols(), a.mat.ncols());
    assert!(a.mat.nrows() == m && b.mat.shape() == (k, n));
    if m == 0 || n == 0 || k == 0 {
        return Ok(());
    }
    let real = T::PARTS == 1;
    let along_sum = b.mat.row_stride() == 1;
    if n == 1 && along_sum && (real || !b.conj) {
        let x = column(b.mat, 0);
        // A product with one vector waits on memory, so it is worth a thread sooner.
        let split = grain((32768 / k).max(if a.mat.row_stride() == 1 { 2048 } else { 8 }), 4 * k);
        if a.mat.row_stride() == 1 && (real || !a.conj) {
            return cx.for_each((0..m, column_mut(out, 0)), split, &|_, (rows, y)| {
                add_columns(y, sign, a.mat.subrows(rows.start, rows.len()), x);
                Ok(())
            });
        }
        if a.mat.col_stride() == 1 && (real || a.conj) {
            return cx.for_each((0..m, column_mut(out, 0)), split, &|_, (rows, y)| {
                dot_columns(y, sign, a.mat.subrows(rows.start, rows.len()).transpose(), x);
                Ok(())
            });
        }
    }
    // The depth fixes the order of the sums, so it is chosen before threads share the work.
    let plan = match (m * T::PARTS <= SKINNY, along_sum) {
        (true, false) => Plan { depth: 32, pack_right: false },
        (true, true) => Plan { depth: 4 * DEPTH, pack_right: false },
        (false, _) => Plan { depth: DEPTH, pack_right: !along_sum },
    };
    plan.share(cx, out, sign, a, b)
}

#[derive(Clone, Copy)]
struct Plan {
    depth: usize,
    pack_right: bool,
}

impl Plan {
    fn share<T: Scalar>(
        self,
        cx: Context<'_>,
        out: MatMut<'_, T>,
        sign: f64,
        a: Factor<'_, T>,
        b: Factor<'_, T>,
    ) -> Result<()> {
        let (m, n, k) = (out.nrows(), out.ncols(), a.mat.ncols());
        let work = (m * n).saturating_mul(k) / 4;
        if !cx.should_split(work) || m.max(n) < 48 {
            return self.run(cx, out, sign, a, b);
        }
        let ((out0, out1), (a0, a1), (b0, b1)) = if m > n {
            let at = (m / 2).next_multiple_of(12);
            (out.split_at_row_mut(at), (a.block(0, 0, at, k), a.block(at, 0, m - at, k)), (b, b))
        } else {
            let at = (n / 2).next_multiple_of(8);
            (out.split_at_col_mut(at), (a, a), (b.block(0, 0, k, at), b.block(0, at, k, n - at)))
        };
        let first = move |cx| self.share(cx, out0, sign, a0, b0);
        cx.join(work, first, move |cx| self.share(cx, out1, sign, a1, b1)).map(drop)
    }

    fn run<T: Scalar>(
        self,
        cx: Context<'_>,
        out: MatMut<'_, T>,
        sign: f64,
        a: Factor<'_, T>,
        b: Factor<'_, T>,
    ) -> Result<()> {
        let (m, n, k) = (out.nrows(), out.ncols(), a.mat.ncols());
        let mut out = interleaved(out);
        let (mut left_room, mut right_room) = (Scratch::default(), Scratch::default());
        for cols in pieces(0..n, if self.pack_right { 768 } else { 2048 }) {
            for (terms, part) in pieces(0..k, self.depth)
                .flat_map(|terms| (0..T::PARTS).map(move |part| (terms.clone(), part)))
            {
                let right = part_of(b.mat, part).submatrix(
                    terms.start,
                    cols.start,
                    terms.len(),
                    cols.len(),
                );
                let mut packed;
                let right = if self.pack_right {
                    packed = Panels::new(&mut right_room, cols.len(), terms.len())?;
                    packed.put(0, right.transpose());
                    Right::Packed(packed.from(0))
                } else {
                    Right::InPlace(right)
                };
                for rows in pieces(0..m, band(terms.len()) / T::PARTS) {
                    cx.check()?;
                    let lanes = rows.len() * T::PARTS;
                    let mut left = Panels::new(&mut left_room, lanes, terms.len())?;
                    put_left(
                        &mut left,
                        a.block(rows.start, terms.start, rows.len(), terms.len()),
                        part,
                    );
                    Product::<1> {
                        out: out.rb_mut().submatrix_mut(
                            rows.start * T::PARTS,
                            cols.start,
                            lanes,
                            cols.len(),
                        ),
                        sign: if part == 1 { sign * b.imaginary_sign() } else { sign },
                        left: left.from(0),
                        right,
                        upper_only: false,
                        ahead: &mut { Ahead::NOTHING },
                    }
                    .run();
                }
            }
        }
        Ok(())
    }
}

/// A left factor that is packed once, for products with many runs of columns.
#[derive(Default)]
pub(crate) struct Prepared {
    /// For each run of the sum and each part of the right factor.
    panels: Vec<f64>,
    lanes: usize,
    depth: usize,
}

impl Prepared {
    /// Takes `a` in place of the last, whose memory it keeps. Sums are cut into runs of at most `run` terms.
    /// Equal terms all round the same way, so on constant or indicator data the error of a sum grows in
    /// proportion to its length.
    pub fn put<T: Scalar>(&mut self, a: Factor<'_, T>, run: usize) -> Result<()> {
        let ((m, k), depth) = (a.mat.shape(), run.min(DEPTH));
        let lanes = (m * T::PARTS).next_multiple_of(width());
        if self.panels.len() < lanes * k * T::PARTS {
            self.panels = zeros(lanes * k * T::PARTS)?;
        }
        for (terms, part, span) in Self::runs::<T>(k, lanes, depth) {
            let mut left = Panels::within(&mut self.panels[span], m * T::PARTS, terms.len());
            put_left(&mut left, a.block(0, terms.start, m, terms.len()), part);
        }
        (self.lanes, self.depth) = (lanes, depth);
        Ok(())
    }

    fn runs<T: Scalar>(
        k: usize,
        lanes: usize,
        depth: usize,
    ) -> impl Iterator<Item = (Range<usize>, usize, Range<usize>)> {
        pieces(0..k, depth).flat_map(move |terms| {
            (0..T::PARTS).map(move |part| {
                let start = lanes * (terms.start * T::PARTS + part * terms.len());
                (terms.clone(), part, start..start + lanes * terms.len())
            })
        })
    }

    /// `out += sign * a * b`, on this thread.
    pub fn add_product<T: Scalar>(&self, out: MatMut<'_, T>, sign: f64, b: MatRef<'_, T>) {
        let mut out = interleaved(out);
        for (terms, part, span) in Self::runs::<T>(b.nrows(), self.lanes, self.depth) {
            let depth = terms.len();
            for rows in pieces(0..out.nrows(), band(depth)) {
                Product::<1> {
                    out: out.rb_mut().subrows_mut(rows.start, rows.len()),
                    sign,
                    left: Packed { data: &self.panels[span.clone()][rows.start * depth..], depth },
                    right: Right::InPlace(part_of(b, part).subrows(terms.start, depth)),
                    upper_only: false,
                    ahead: &mut { Ahead::NOTHING },
                }
                .run();
            }
        }
    }
}

/// Packs `a` for the real part of the right factor, or `i * a` for its imaginary part.
fn put_left<T: Scalar>(panels: &mut Panels<'_>, a: Factor<'_, T>, part: usize) {
    match T::PARTS {
        1 => panels.put(0, part_of(a.mat, 0)),
        _ => panels.put_complex(a.mat, a.imaginary_sign(), part == 1),
    }
}
