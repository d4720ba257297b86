//! Reading a dense array of any element type and layout in place.

use std::array::from_fn;
use std::marker::PhantomData;
use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};
use ndarray::ArrayView2;
use num_complex::{Complex32, Complex64};

use super::fusion::{Fusion, fused};
use super::mat::column_mut;
use super::simd::{keep_rolled, prefetch};
use super::tile::Ahead;
use crate::base::{Kind, Scalar, Stored};

static ONE: f64 = 1.0;

/// A borrowed matrix whose strides are in bytes, and may be zero, negative or unaligned.
#[derive(Clone, Copy)]
pub(crate) struct Strided<'a> {
    pub(super) start: *const u8,
    pub(super) shape: [usize; 2],
    pub(super) strides: [isize; 2],
    pub(super) kind: Kind,
    pub(super) borrow: PhantomData<&'a [u8]>,
}

// SAFETY: this is a shared borrow of plain numbers.
unsafe impl Send for Strided<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Strided<'_> {}

/// Which columns to read.
#[derive(Clone)]
pub(crate) enum Columns<'a> {
    Run(Range<usize>),
    Picked(&'a [usize]),
}

impl Columns<'_> {
    #[inline(always)]
    pub fn at(&self, j: usize) -> usize {
        match self {
            Self::Run(run) => run.start + j,
            Self::Picked(picked) => picked[j],
        }
    }
}

impl<'a> Strided<'a> {
    /// # Safety
    /// For each index within `shape`, an element of type `kind` must be readable throughout `'a`
    /// at `start` plus the index times `strides`.
    pub unsafe fn from_raw(
        start: *const u8,
        shape: [usize; 2],
        strides: [isize; 2],
        kind: Kind,
    ) -> Self {
        Self { start, shape, strides, kind, borrow: PhantomData }
    }

    pub fn of_array<E: Stored>(array: ArrayView2<'a, E>) -> Self {
        let strides =
            [0, 1].map(|axis| array.strides()[axis].wrapping_mul(size_of::<E>() as isize));
        // SAFETY: the view vouches for these elements.
        unsafe { Self::from_raw(array.as_ptr().cast(), array.dim().into(), strides, E::KIND) }
    }

    pub fn of_mat<E: Stored>(mat: MatRef<'a, E>) -> Self {
        let strides =
            [mat.row_stride(), mat.col_stride()].map(|s| s.wrapping_mul(size_of::<E>() as isize));
        // SAFETY: the view vouches for these elements.
        unsafe { Self::from_raw(mat.as_ptr().cast(), mat.shape().into(), strides, E::KIND) }
    }

    /// A column of ones.
    pub fn ones(rows: usize) -> Self {
        // SAFETY: with zero strides every index reads the one static number.
        unsafe { Self::from_raw((&raw const ONE).cast(), [rows, 1], [0, 0], Kind::F64) }
    }

    pub fn is_ones(self) -> bool {
        std::ptr::addr_eq(self.start, &raw const ONE)
    }

    pub fn shape(self) -> [usize; 2] {
        self.shape
    }

    pub fn kind(self) -> Kind {
        self.kind
    }

    pub fn transpose(self) -> Self {
        let ([rows, cols], [down, across]) = (self.shape, self.strides);
        Self { shape: [cols, rows], strides: [across, down], ..self }
    }

    pub fn subcols(self, cols: Range<usize>) -> Self {
        assert!(cols.end <= self.shape[1]);
        let start = self.start.wrapping_offset(cols.start as isize * self.strides[1]);
        Self { start, shape: [self.shape[0], cols.len()], ..self }
    }

    /// So many rows, spread evenly.
    pub fn sample(self, rows: usize) -> Self {
        assert!((1..=self.shape[0]).contains(&rows));
        let down = self.strides[0].wrapping_mul((self.shape[0] / rows) as isize);
        Self { shape: [rows, self.shape[1]], strides: [down, self.strides[1]], ..self }
    }

    /// One row in each `step`, from the row `first` on.
    pub fn every(self, first: usize, step: usize) -> Self {
        let rows = self.shape[0].saturating_sub(first).div_ceil(step);
        let ([down, across], cols) = (self.strides, self.shape[1]);
        let start = self.start.wrapping_offset((first as isize).wrapping_mul(down));
        Self {
            start,
            shape: [rows, cols],
            strides: [down.wrapping_mul(step as isize), across],
            ..self
        }
    }

    /// Whether neighbours within a row are closer in memory than neighbours within a column.
    pub fn is_by_rows(self) -> bool {
        self.shape[1] > 1 && self.strides[1].unsigned_abs() < self.strides[0].unsigned_abs()
    }

    /// The same memory as a matrix of `T` with contiguous rows or columns, if it is one.
    pub fn direct<T: Stored>(self) -> Option<MatRef<'a, T>> {
        let size = size_of::<T>() as isize;
        let ([rows, cols], [down, across]) = (self.shape, self.strides);
        let fits = self.kind == T::KIND
            && rows * cols > 0
            && self.start.cast::<T>().is_aligned()
            && (down % size == 0 && across % size == 0)
            && if self.is_by_rows() { across == size } else { down == size };
        // SAFETY: the elements are aligned values of `T`, at the strides given.
        fits.then(|| unsafe {
            MatRef::from_raw_parts(self.start.cast(), rows, cols, down / size, across / size)
        })
    }

    /// Where row `i` starts, or would if there were so many.
    #[inline(always)]
    pub fn address(self, i: usize) -> *const u8 {
        self.start.wrapping_offset((i as isize).wrapping_mul(self.strides[0]))
    }

    /// Asks for the memory of row `i`.
    #[inline(always)]
    pub fn prefetch_row(self, i: usize) {
        for j in 0..self.shape[1] {
            prefetch(self.address(i).wrapping_offset(j as isize * self.strides[1]));
        }
    }

    /// The same for some `rows` of a contiguous column.
    #[inline(always)]
    pub fn prefetch_rows(self, rows: Range<usize>) {
        rows.step_by(8).for_each(|i| prefetch(self.address(i)));
    }

    /// The memory of `rows`, to be prefetched.
    pub fn ahead(self, rows: Range<usize>) -> Ahead {
        let ([down, across], cols) = (self.strides, self.shape[1]);
        let start = self.start.wrapping_offset(rows.start as isize * down);
        match (self.is_by_rows(), down, across) {
            (true, _, 1..=32) if down == across * cols as isize => {
                Ahead::new(start, rows.len() * down as usize, 0, 1)
            }
            (true, _, 1..=32) => Ahead::new(start, cols * across as usize, down, rows.len()),
            (false, 1..=32, _) => Ahead::new(start, rows.len() * down as usize, across, cols),
            _ => Ahead::NOTHING,
        }
    }

    /// Fills `out`, whose rows or columns are contiguous, from `first_row` on.
    pub fn read<T: Scalar>(self, first_row: usize, cols: &Columns<'_>, out: MatMut<'_, T>) {
        assert!(first_row + out.nrows() <= self.shape[0]);
        assert!((0..out.ncols()).all(|j| cols.at(j) < self.shape[1]));
        match self.kind {
            Kind::F32 => self.read_as::<f32, T>(first_row, cols, out),
            Kind::F64 => self.read_as::<f64, T>(first_row, cols, out),
            Kind::C32 if T::PARTS == 2 => self.read_as::<Complex32, T>(first_row, cols, out),
            Kind::C64 if T::PARTS == 2 => self.read_as::<Complex64, T>(first_row, cols, out),
            Kind::C32 | Kind::C64 => unreachable!("complex data is solved in complex arithmetic"),
        }
    }

    /// Puts entry `(rows[k] - first_row, j)` of a real matrix into `out[k * stride + j]`.
    pub fn gather(self, rows: &[usize], first_row: usize, out: &mut [f64], stride: usize) {
        match self.kind {
            Kind::F32 => self.gather_as::<f32>(rows, first_row, out, stride),
            Kind::F64 => self.gather_as::<f64>(rows, first_row, out, stride),
            Kind::C32 | Kind::C64 => unreachable!("only real rows are gathered"),
        }
    }

    fn gather_as<E: Stored>(self, rows: &[usize], first: usize, out: &mut [f64], stride: usize) {
        let ([height, cols], [down, across]) = (self.shape, self.strides);
        for j in 0..cols {
            let column = self.start.wrapping_offset(j as isize * across);
            for (k, &row) in rows.iter().enumerate() {
                let i = row.wrapping_sub(first);
                assert!(i < height);
                // SAFETY: `(i, j)` is within the shape, and `E` is the type that `kind` names.
                let entry = unsafe {
                    column.wrapping_offset(i as isize * down).cast::<E>().read_unaligned()
                };
                out[k * stride + j] = entry.parts().0;
            }
        }
    }

    fn read_as<E: Stored, T: Scalar>(
        self,
        first_row: usize,
        cols: &Columns<'_>,
        mut out: MatMut<'_, T>,
    ) {
        let [down, across] = self.strides;
        let at = move |i: usize, j: usize| {
            self.start.wrapping_offset(i as isize * down + j as isize * across)
        };
        let get = |address: *const u8| {
            // SAFETY: every address passed below is that of an element within the bounds that
            // `read` checked, and `E` is the type that `kind` names.
            let (re, im) = unsafe { address.cast::<E>().read_unaligned() }.parts();
            T::new(re, im)
        };
        // The processor cannot foresee entries that are picked from rows.
        let get_scattered = move |address: *const u8| {
            prefetch(address.wrapping_offset(16 * down));
            get(address)
        };
        fused(
            #[inline(always)]
            move |fusion| {
                if let Columns::Run(run) = cols
                    && T::PARTS == 1
                    && out.row_stride() == 1
                    && across == size_of::<E>() as isize
                    && out.nrows().min(out.ncols()) >= 4
                {
                    let entry =
                        |i, j| get(at(first_row + i, run.start).wrapping_add(j * size_of::<E>()));
                    let ask = |i, j| {
                        prefetch(at(first_row + i, run.start).wrapping_add(j * size_of::<E>()))
                    };
                    return turn(fusion, out, entry, ask);
                }
                if out.row_stride() == 1 {
                    // Bands of rows keep a transposing read within the cache.
                    let band = if self.is_by_rows() { 64 } else { usize::MAX };
                    for rows in crate::base::context::pieces(0..out.nrows(), band) {
                        for j in 0..out.ncols() {
                            let line = &mut column_mut(out.rb_mut(), j)[rows.clone()];
                            let start = at(first_row + rows.start, cols.at(j));
                            match cols {
                                Columns::Picked(_) if self.is_by_rows() => {
                                    read_line::<E, T>(line, start, down, get_scattered)
                                }
                                _ => read_line::<E, T>(line, start, down, get),
                            }
                        }
                    }
                    return;
                }
                for i in 0..out.nrows() {
                    let line = column_mut(out.rb_mut().transpose_mut(), i);
                    match cols {
                        Columns::Run(run) => {
                            read_line::<E, T>(line, at(first_row + i, run.start), across, get)
                        }
                        Columns::Picked(picked) => {
                            line.iter_mut()
                                .zip(*picked)
                                .for_each(|(out, &j)| *out = get_scattered(at(first_row + i, j)));
                        }
                    }
                }
            },
        );
    }
}

/// Fills a real `out` from contiguous rows, in squares of four that may overlap at the edges.
#[inline(always)]
fn turn<T: Scalar>(
    fusion: Fusion,
    mut out: MatMut<'_, T>,
    entry: impl Fn(usize, usize) -> T,
    ask: impl Fn(usize, usize),
) {
    let (rows, cols) = out.shape();
    // Bands of rows keep the reads within the cache. The processor does not foresee the next.
    const BAND: usize = 8;
    for band in crate::base::context::pieces(0..rows, BAND) {
        for j in (0..cols).step_by(4).map(|j| j.min(cols - 4)) {
            for i in band.clone().step_by(4).map(|i| i.min(rows - 4)) {
                (0..4).for_each(|r| ask(i + r + 2 * BAND, j));
                let square = fusion.turned(from_fn(|r| from_fn(|c| entry(i + r, j + c).re())));
                for (c, entries) in square.into_iter().enumerate() {
                    let entries: [T; 4] = from_fn(|r| T::real(entries[r]));
                    column_mut(out.rb_mut(), j + c)[i..i + 4].copy_from_slice(&entries);
                }
            }
        }
    }
}

#[inline(always)]
fn read_line<E, T>(line: &mut [T], start: *const u8, stride: isize, get: impl Fn(*const u8) -> T) {
    // The first loop is the second with a stride that the compiler knows.
    if stride == size_of::<E>() as isize {
        line.iter_mut()
            .enumerate()
            .for_each(|(k, out)| *out = get(start.wrapping_add(k * size_of::<E>())));
    } else {
        for (k, out) in line.iter_mut().enumerate() {
            keep_rolled();
            *out = get(start.wrapping_offset(k as isize * stride));
        }
    }
}
