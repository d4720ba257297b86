//! An owned column-major matrix whose allocation can fail, and helpers for `faer`'s views.

use std::cell::{Cell, RefCell};
use std::ops::{Index, IndexMut, Range};

use bytemuck::Zeroable;
use faer::{MatMut, MatRef};
use ndarray::{Array2, ShapeBuilder};

use super::strided::{Columns, Strided};
use crate::base::{Error, Result, Scalar};

fn out_of_memory<T>(count: u128) -> Error {
    Error::OutOfMemory { bytes: count.saturating_mul(size_of::<T>() as u128) }
}

/// Small allocations abort the process if they fail, so those that can fail leave this many bytes free.
pub(crate) const HEADROOM: usize = 2 << 20;

// The bytes that this thread has asked for since it last made sure of that.
thread_local!(static UNCHECKED: Cell<usize> = const { Cell::new(0) });

/// Counts so many values as `allocated`, and a page for the small blocks that come with them. A loop
/// that piles up small blocks calls it too.
pub(crate) fn leave_headroom<T>(allocated: usize) -> Result<()> {
    /// Under a limit, glibc may give a thread no heap, and then maps a page for each small block.
    const PAGE: usize = 4096;
    let bytes = allocated * size_of::<T>();
    let unchecked = UNCHECKED.replace(0) + bytes + PAGE;
    if unchecked < HEADROOM / 8 {
        UNCHECKED.set(unchecked);
        return Ok(());
    }
    probe::<u8>(HEADROOM as u128).map_err(|_| out_of_memory::<u8>((bytes + HEADROOM) as u128))
}

pub(crate) fn zeros<T: Zeroable + Copy>(len: usize) -> Result<Vec<T>> {
    // Small blocks come from the allocator's thread cache, which `calloc` bypasses.
    if len <= 128 {
        let mut small = std::hint::black_box(Vec::with_capacity(len));
        small.resize(len, T::zeroed());
        return Ok(small);
    }
    let vec = bytemuck::try_zeroed_vec(len).map_err(|()| out_of_memory::<T>(len as u128))?;
    leave_headroom::<T>(len).map(|()| vec)
}

#[inline]
pub(crate) fn reserve<T>(vec: &mut Vec<T>, more: usize) -> Result<()> {
    if vec.capacity() - vec.len() >= more { Ok(()) } else { enlarge(vec, more) }
}

/// For room that will soon be written in full.
pub(crate) fn reserve_to_fill<T>(vec: &mut Vec<T>, more: usize) -> Result<()> {
    reserve(vec, more).map(|()| super::prefer_huge_pages(&mut vec.spare_capacity_mut()[..more]))
}

#[cold]
fn enlarge<T>(vec: &mut Vec<T>, more: usize) -> Result<()> {
    vec.try_reserve(more).map_err(|_| out_of_memory::<T>(vec.len() as u128 + more as u128))?;
    leave_headroom::<T>(vec.capacity())
}

pub(crate) fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>> {
    let mut vec = Vec::new();
    reserve_to_fill(&mut vec, items.len())?;
    vec.extend(items);
    Ok(vec)
}

/// For items whose number is not known.
pub(crate) fn collect_all<T>(mut items: impl Iterator<Item = T>) -> Result<Vec<T>> {
    let mut vec = Vec::new();
    items.try_for_each(|item| push(&mut vec, item)).map(|()| vec)
}

pub(crate) fn copied<T: Copy>(items: &[T]) -> Result<Vec<T>> {
    let mut vec = Vec::new();
    reserve(&mut vec, items.len())?;
    vec.extend_from_slice(items);
    Ok(vec)
}

#[inline]
pub(crate) fn push<T>(vec: &mut Vec<T>, item: T) -> Result<()> {
    reserve(vec, 1).map(|()| vec.push(item))
}

/// The items of both.
pub(crate) fn joined<T>(mut first: Vec<T>, second: Vec<T>) -> Result<Vec<T>> {
    reserve(&mut first, second.len())?;
    first.extend(second);
    Ok(first)
}

/// Fails now if `count` values could not be allocated later.
pub(crate) fn probe<T>(count: u128) -> Result<()> {
    let mut room = Vec::<T>::new();
    let reserved = usize::try_from(count).is_ok_and(|count| room.try_reserve_exact(count).is_ok());
    std::hint::black_box(&room);
    if reserved { Ok(()) } else { Err(out_of_memory::<T>(count)) }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mat<T> {
    data: Vec<T>,
    rows: usize,
    cols: usize,
}

impl<T: Scalar> Mat<T> {
    pub fn zeros(rows: usize, cols: usize) -> Result<Self> {
        let len = rows.checked_mul(cols).filter(|_| rows.max(cols) <= isize::MAX as usize);
        let len = len.ok_or_else(|| out_of_memory::<T>(rows as u128 * cols as u128))?;
        Ok(Self { data: zeros(len)?, rows, cols })
    }

    pub fn from_vec(data: Vec<T>, rows: usize, cols: usize) -> Self {
        assert_eq!(data.len(), rows * cols);
        Self { data, rows, cols }
    }

    pub fn from_fn(rows: usize, cols: usize, entry: impl Fn(usize, usize) -> T) -> Result<Self> {
        let mut mat = Self::zeros(rows, cols)?;
        super::prefer_huge_pages(&mut mat.data);
        // Bands of rows keep a transposing `entry` within the cache.
        for band in crate::base::context::pieces(0..rows, 256) {
            for j in 0..cols {
                for (i, value) in band.clone().zip(&mut mat.col_mut(j)[band.clone()]) {
                    *value = entry(i, j);
                }
            }
        }
        Ok(mat)
    }

    pub fn identity(n: usize) -> Result<Self> {
        let mut mat = Self::zeros(n, n)?;
        (0..n).for_each(|i| mat[(i, i)] = T::ONE);
        Ok(mat)
    }

    pub fn copy_of(source: MatRef<'_, T>) -> Result<Self> {
        let mut mat = Self::zeros(source.nrows(), source.ncols())?;
        super::prefer_huge_pages(&mut mat.data);
        if !mat.data.is_empty() {
            Strided::of_mat(source).read(0, &Columns::Run(0..source.ncols()), mat.view_mut());
        }
        Ok(mat)
    }

    pub fn adjoint_of(source: MatRef<'_, T>) -> Result<Self> {
        let mut mat = Self::copy_of(source.transpose())?;
        if T::PARTS == 2 {
            mat.data.iter_mut().for_each(|entry| *entry = entry.conj());
        }
        Ok(mat)
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn cols(&self) -> usize {
        self.cols
    }

    pub fn data(&self) -> &[T] {
        &self.data
    }

    pub fn data_mut(&mut self) -> &mut [T] {
        &mut self.data
    }

    pub fn col(&self, j: usize) -> &[T] {
        &self.data[j * self.rows..][..self.rows]
    }

    pub fn col_mut(&mut self, j: usize) -> &mut [T] {
        &mut self.data[j * self.rows..][..self.rows]
    }

    pub fn view(&self) -> MatRef<'_, T> {
        MatRef::from_column_major_slice(&self.data, self.rows, self.cols)
    }

    pub fn view_mut(&mut self) -> MatMut<'_, T> {
        MatMut::from_column_major_slice_mut(&mut self.data, self.rows, self.cols)
    }

    pub fn block(&self, rows: Range<usize>, cols: Range<usize>) -> MatRef<'_, T> {
        self.view().submatrix(rows.start, cols.start, rows.len(), cols.len())
    }

    pub fn push_col(&mut self, column: &[T]) -> Result<()> {
        assert_eq!(column.len(), self.rows);
        reserve(&mut self.data, self.rows)?;
        self.data.extend_from_slice(column);
        self.cols += 1;
        Ok(())
    }

    /// The entries before column `j`, and that column, which is appended if it is the next.
    pub fn up_to_col(&mut self, j: usize) -> Result<(&[T], &mut [T])> {
        if j == self.cols {
            reserve(&mut self.data, self.rows)?;
            self.data.resize((j + 1) * self.rows, T::ZERO);
            self.cols += 1;
        }
        let (before, rest) = self.data.split_at_mut(j * self.rows);
        Ok((before, &mut rest[..self.rows]))
    }

    /// Leaves it without columns, and with its memory for new ones of so many `rows`.
    pub fn clear(&mut self, rows: usize) {
        self.data.clear();
        (self.rows, self.cols) = (rows, 0);
    }

    pub fn reserve_cols(&mut self, more: usize) -> Result<()> {
        reserve(&mut self.data, self.rows.saturating_mul(more))
    }

    /// Keeps the top left corner, in place.
    pub fn truncate(&mut self, rows: usize, cols: usize) {
        assert!(rows <= self.rows && cols <= self.cols);
        for j in 1..if rows < self.rows { cols } else { 0 } {
            self.data.copy_within(j * self.rows..j * self.rows + rows, j * rows);
        }
        self.data.truncate(rows * cols);
        (self.rows, self.cols) = (rows, cols);
    }

    /// The same for a square of which only the upper triangle counts. The lower one is left stale.
    pub fn truncate_upper(&mut self, size: usize) {
        assert!(size <= self.rows.min(self.cols));
        for j in 1..if size < self.rows { size } else { 0 } {
            self.data.copy_within(j * self.rows..=j * self.rows + j, j * size);
        }
        self.data.truncate(size * size);
        (self.rows, self.cols) = (size, size);
    }

    pub fn column_norms(&self) -> Result<Vec<f64>> {
        collect((0..self.cols).map(|j| super::norm(self.col(j))))
    }

    pub fn add(&mut self, other: &Self) {
        self.data.iter_mut().zip(&other.data).for_each(|(sum, &term)| *sum += term);
    }

    /// Renames the element type, which must be `U` already.
    pub fn cast<U: Scalar>(self) -> Mat<U> {
        Mat::from_vec(bytemuck::cast_vec(self.data), self.rows, self.cols)
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { data: collect(self.data.iter().copied())?, ..*self })
    }

    pub fn into_vec(self) -> Vec<T> {
        self.data
    }

    pub fn into_array(self) -> Array2<T> {
        Array2::from_shape_vec((self.rows, self.cols).f(), self.into_vec())
            .expect("length fits shape")
    }
}

impl<T> Index<(usize, usize)> for Mat<T> {
    type Output = T;
    #[inline(always)]
    fn index(&self, (i, j): (usize, usize)) -> &T {
        debug_assert!(i < self.rows);
        &self.data[j * self.rows + i]
    }
}

impl<T> IndexMut<(usize, usize)> for Mat<T> {
    #[inline(always)]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut T {
        debug_assert!(i < self.rows);
        &mut self.data[j * self.rows + i]
    }
}

/// Column `j` of a view whose columns are contiguous.
#[inline(always)]
pub(crate) fn column<T>(mat: MatRef<'_, T>, j: usize) -> &[T] {
    assert!(j < mat.ncols() && (mat.row_stride() == 1 || mat.nrows() <= 1));
    if mat.nrows() == 0 {
        return &[];
    }
    // SAFETY: the column is within the view and contiguous, as just checked.
    unsafe { std::slice::from_raw_parts(mat.ptr_at(0, j), mat.nrows()) }
}

#[inline(always)]
pub(crate) fn column_mut<T>(mat: MatMut<'_, T>, j: usize) -> &mut [T] {
    assert!(j < mat.ncols() && (mat.row_stride() == 1 || mat.nrows() <= 1));
    if mat.nrows() == 0 {
        return &mut [];
    }
    // SAFETY: as in `column`; the view is consumed, so the slice is the only access.
    unsafe { std::slice::from_raw_parts_mut(mat.ptr_at_mut(0, j), mat.nrows()) }
}

pub(crate) fn as_column<T>(values: &[T]) -> MatRef<'_, T> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

pub(crate) fn as_column_mut<T>(values: &mut [T]) -> MatMut<'_, T> {
    let rows = values.len();
    MatMut::from_column_major_slice_mut(values, rows, 1)
}

/// The real (`part` 0) or imaginary (`part` 1) parts of a matrix, in place.
pub(crate) fn part_of<T: Scalar>(mat: MatRef<'_, T>, part: usize) -> MatRef<'_, f64> {
    assert!(part < T::PARTS);
    let parts = T::PARTS as isize;
    let start = mat.as_ptr().cast::<f64>().wrapping_add(part);
    let (down, across) = (mat.row_stride() * parts, mat.col_stride() * parts);
    // SAFETY: a `T` is `PARTS` consecutive `f64`, so each entry lies within one of `mat`.
    unsafe { MatRef::from_raw_parts(start, mat.nrows(), mat.ncols(), down, across) }
}

/// A matrix with contiguous columns as a real one, with real and imaginary rows alternating.
pub(crate) fn interleaved<T: Scalar>(mat: MatMut<'_, T>) -> MatMut<'_, f64> {
    assert!(mat.row_stride() == 1 || mat.nrows() <= 1);
    let (rows, across) = (mat.nrows() * T::PARTS, mat.col_stride() * T::PARTS as isize);
    // SAFETY: the columns are contiguous, so these are the same bytes, under the same borrow.
    unsafe { MatMut::from_raw_parts_mut(mat.as_ptr_mut().cast(), rows, mat.ncols(), 1, across) }
}

/// In `f64`s.
pub(crate) const CACHE_LINE: usize = 8;

/// The part of `room` that starts on a cache line, and is shorter by one.
pub(crate) fn cache_aligned(room: &mut [f64]) -> &mut [f64] {
    let (skip, len) = (room.as_ptr().align_offset(64).min(CACHE_LINE), room.len() - CACHE_LINE);
    &mut room[skip..][..len]
}

/// A buffer of unspecified contents, aligned to cache lines, that returns to its thread when
/// dropped. Fresh pages would cost as much as the arithmetic of a small product.
#[derive(Default)]
pub(crate) struct Scratch(Vec<f64>);

thread_local!(static SPARE: RefCell<Vec<Vec<f64>>> = const { RefCell::new(Vec::new()) });

impl Scratch {
    /// A thread keeps at most `KEPT` buffers of at most `KEPT_LEN` numbers.
    const KEPT: usize = 4;
    const KEPT_LEN: usize = 1 << 18;

    pub fn take<T: Scalar>(&mut self, len: usize) -> Result<&mut [T]> {
        let len = len.saturating_mul(T::PARTS);
        if self.0.is_empty() {
            self.0 = SPARE.with_borrow_mut(Vec::pop).unwrap_or_default();
        }
        if self.0.len() < len.saturating_add(CACHE_LINE) {
            self.0 = zeros(len.saturating_add(CACHE_LINE))?;
        }
        Ok(bytemuck::cast_slice_mut(&mut cache_aligned(&mut self.0)[..len]))
    }

    pub fn matrix<T: Scalar>(&mut self, rows: usize, cols: usize) -> Result<MatMut<'_, T>> {
        Ok(MatMut::from_column_major_slice_mut(self.take(rows.saturating_mul(cols))?, rows, cols))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if (1..=Self::KEPT_LEN).contains(&self.0.len()) {
            SPARE.with_borrow_mut(|spare| {
                if spare.len() < Self::KEPT {
                    spare.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}
