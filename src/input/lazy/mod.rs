//! Matrices that are never stored. A [`Supplier`] gives raw columns and products; the weights, shifts
//! and scales of a [`View`] are applied here, for all of them.

mod cache;
pub(crate) mod supplier;
mod survey;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use self::cache::{Cache, Column};
pub(crate) use self::supplier::{Supplier, Task};
use super::products::pass;
use super::units::Units;
use super::view::{Store, View, weighed};
use crate::base::{Context, EPS, Error, Result, Scalar, grain, pieces};
use crate::kernels::{Columns, Mat, Scratch, Strided, as_column, collect, probe, zeros};

/// A supplier is asked for so many entries at a time.
const BLOCK: usize = 1 << 19;
/// A selection keeps up to so many bytes for each column, with one real target.
const BYTES_A_COLUMN: u128 = 96;
pub(crate) const MOST_COLUMNS: usize = u32::MAX as usize;

/// A [`Supplier`] whose columns lie in other processes. Only results may travel, so these make the
/// passes themselves, with the weights, shifts and scales of `survey`.
pub(crate) trait Workers<T>: Supplier<T> {
    /// The units and the squared norms of all columns.
    fn survey(&self, root_weights: &[f64], centre: bool) -> Result<(Units<T>, Vec<f64>)>;
    /// `X* v`.
    fn correlate(&self, v: Mat<T>) -> Result<Mat<T>>;
    /// The squared norms of `cols` after co-projection off an orthonormal `basis`.
    fn remaining(&self, basis: &Mat<T>, cols: &[usize]) -> Result<Vec<f64>>;
}

/// The matrix of a [`Supplier`], ready to be selected from. It caches the columns in use.
///
/// It may have up to 2³² - 1 columns, and a selection needs about 100 bytes of memory for each.
/// [`min_norm`](crate::min_norm), [`lstsq`](crate::lstsq) and [`pinv`](crate::pinv) refuse it.
pub struct LazyMatrix<'a, T> {
    supplier: &'a dyn Supplier<T>,
    pub(crate) workers: Option<&'a dyn Workers<T>>,
    progress: Option<&'a (dyn Fn(f64) + Sync)>,
    cache: Mutex<Cache<T>>,
    last_survey: Mutex<Option<survey::Kept<T>>>,
}

impl<'a, T: Scalar> LazyMatrix<'a, T> {
    /// Nothing is formed yet.
    pub fn new(supplier: &'a dyn Supplier<T>) -> Self {
        let cache = Mutex::new(Cache::new(supplier.shape().0));
        Self { supplier, workers: None, progress: None, cache, last_survey: Mutex::new(None) }
    }

    /// Calls `progress` during each pass over the columns, on any thread, with the share that is done.
    #[must_use]
    pub fn progress(self, progress: &'a (dyn Fn(f64) + Sync)) -> Self {
        Self { progress: Some(progress), ..self }
    }

    #[cfg(feature = "python")]
    pub(crate) fn on_workers(workers: &'a dyn Workers<T>) -> Self {
        Self { workers: Some(workers), ..Self::new(workers) }
    }

    pub(crate) fn view(&self) -> View<'_, T> {
        View::new(Store::Lazy(self), self.supplier.shape().into(), self.supplier.epsilon())
    }

    pub(crate) fn has_product(&self) -> bool {
        self.supplier.has_product()
    }

    /// Refuses it if the scores of its columns for so many `targets` could not be held.
    pub(crate) fn check_size(&self, targets: usize) -> Result<()> {
        let columns = self.supplier.shape().1;
        let more = 16 * (targets.max(1) * T::PARTS - 1) as u128;
        let bytes = columns as u128 * (BYTES_A_COLUMN + more);
        match columns > MOST_COLUMNS {
            true => Err(Error::TooManyColumns { columns: columns as f64 }),
            false => probe::<u8>(bytes).map_err(|_| Error::NoRoomForScores { columns, bytes }),
        }
    }

    fn task<'t>(&'t self, cx: Context<'t>) -> Task<'t> {
        Task { cx, progress: self.progress, may_be_rough: false }
    }

    fn block_width(&self) -> usize {
        (BLOCK / self.supplier.shape().0.max(1)).clamp(1, 1 << 14)
    }

    /// Fills `out` with raw entries, from `first_row` on.
    pub(super) fn read(
        &self,
        first_row: usize,
        cols: &Columns<'_>,
        mut out: MatMut<'_, T>,
    ) -> Result<()> {
        let ((height, count), mut room) = (out.shape(), Scratch::default());
        let rows = first_row..first_row + height;
        let indices = collect((0..count).map(|j| cols.at(j)))?;
        let mut put = |first: usize, block: MatRef<'_, T>| {
            let (width, out) = (block.ncols(), out.rb_mut());
            Strided::of_mat(block).read(0, &Columns::Run(0..width), out.subcols_mut(first, width));
        };
        // Each request to workers is a round trip. Other blocks should stay in cache.
        let width = if self.workers.is_some() { count } else { (1 << 15) / height };
        let mut done = 0;
        for some in indices.chunks(width.max(1)) {
            let block = room.take(height * some.len())?;
            if !self.supplier.entries(rows.clone(), some, block)? {
                break;
            }
            put(done, MatRef::from_column_major_slice(block, height, some.len()));
            done += some.len();
        }
        // Many whole columns go to a pass or a copy, and would only push the others out of the cache.
        if height == self.supplier.shape().0 && count > 64 {
            for some in pieces(done..count, self.block_width()) {
                let block = room.take(height * some.len())?;
                self.supplier.columns(&indices[some.clone()], block)?;
                put(some.start, MatRef::from_column_major_slice(block, height, some.len()));
            }
        } else if done < count {
            for (k, column) in (done..).zip(self.cached(&indices[done..])?) {
                put(k, as_column(&column[rows.clone()]));
            }
        }
        Ok(())
    }

    /// Brings some `columns` into the cache, before threads that share their rows each ask for them all.
    pub(crate) fn prefetch(&self, columns: &[usize]) -> Result<()> {
        if self.workers.is_some() || self.supplier.shape().0 == 0 {
            return Ok(());
        }
        self.read(0, &Columns::Picked(columns), Mat::zeros(1, columns.len())?.view_mut())
    }

    /// The lock is not held while the supplier works, since that may itself wait for a reader.
    fn cached(&self, indices: &[usize]) -> Result<Vec<Column<T>>> {
        let (rows, mut room) = (self.supplier.shape().0, Scratch::default());
        let mut found = locked(&self.cache).look_up(indices);
        let missing: Vec<usize> = (0..indices.len()).filter(|&k| found[k].is_none()).collect();
        for places in missing.chunks(self.block_width()) {
            let some: Vec<usize> = places.iter().map(|&k| indices[k]).collect();
            let block = room.take(rows * some.len())?;
            self.supplier.columns(&some, block)?;
            for (&k, column) in places.iter().zip(block.chunks(rows)) {
                found[k] = Some(Arc::new(collect(column.iter().copied())?));
            }
        }
        let found: Vec<Column<T>> = found.into_iter().flatten().collect();
        let new = missing.iter().map(|&k| (indices[k], Arc::clone(&found[k])));
        locked(&self.cache).keep(new, indices.len());
        Ok(found)
    }

    /// As [`pass`], for a view `x` of this matrix.
    pub(super) fn pass(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        v: View<'_, T>,
        with_norms: bool,
    ) -> Result<(Mat<T>, Vec<f64>)> {
        let is_plain = !with_norms && !x.is_picked() && x.cols == self.supplier.shape().1;
        if let Some(workers) = self.workers.filter(|_| is_plain) {
            return Ok((workers.correlate(v.to_mat(cx)?)?, Vec::new()));
        }
        let mut out = Mat::zeros(x.cols, v.cols)?;
        let v = v.to_mat(cx)?;
        if is_plain && self.has_product() {
            for t in 0..v.cols() {
                self.product(cx, x, v.col(t), out.col_mut(t), false)?;
            }
            return Ok((out, Vec::new()));
        }
        let (mut norms, meter) = (zeros(x.cols)?, Meter::new(self.task(cx), x.cols));
        let span = (0..x.cols, (out.view_mut(), &mut norms[..]));
        cx.for_each(span, self.blocks(), &|cx, (cols, (out, norms))| {
            let block = x.subcols(cols.clone()).to_mat(cx)?;
            let found = pass(cx, View::of(block.view()), View::of(v.view()), with_norms)?;
            View::of(found.0.view()).read(0, out)?;
            norms[..found.1.len()].copy_from_slice(&found.1);
            meter.advance(cols.len())
        })?;
        Ok((out, norms))
    }

    fn blocks(&self) -> crate::base::Grain {
        grain(self.block_width(), self.supplier.shape().0.saturating_mul(16))
    }

    /// Writes `X* v` for a view `x` of the whole matrix, which [has a product](Self::has_product).
    /// Returns a bound on its errors, for a unit `v` and columns of unit norm before their shifts.
    pub(crate) fn product(
        &self,
        cx: Context<'_>,
        x: View<'_, T>,
        v: &[T],
        out: &mut [T],
        may_be_rough: bool,
    ) -> Result<f64> {
        let mut v = collect(v.iter().copied())?;
        v.iter_mut().zip(x.weight).for_each(|(v, &root)| *v = weighed(*v, root));
        // Under widely spread weights, a column's whole product could underflow in single precision.
        let may_be_rough = may_be_rough && x.weight.iter().all(|&root| root == 0.0 || root > 1e-4);
        let error = self.supplier.product(&Task { may_be_rough, ..self.task(cx) }, &v, out)?;
        if !x.shift.is_empty() {
            let ones = collect(v.iter().map(|_| T::ONE))?;
            let sum = crate::kernels::dot(&ones, &v);
            out.iter_mut().zip(x.shift).for_each(|(out, shift)| *out -= shift.conj() * sum);
        }
        out.iter_mut().zip(x.scale).for_each(|(out, &scale)| *out = out.times(scale));
        cx.for_each((0..out.len(), out), grain(1 << 16, 4), &|_, (cols, out)| {
            if crate::kernels::squared_norm(out).is_finite() {
                return Ok(());
            }
            let wrong = cols.zip(&*out).find(|(_, entry)| !entry.finite());
            wrong.map_or(Ok(()), |(j, _)| {
                Err(Error::Supplier(format!("its product is not finite at column {j}").into()))
            })
        })?;
        Ok(error.max(64.0 * EPS))
    }
}

fn locked<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds up the work of a pass, which threads finish in any order.
pub(super) struct Meter<'a> {
    task: Task<'a>,
    done: AtomicUsize,
    total: usize,
}

impl<'a> Meter<'a> {
    pub fn new(task: Task<'a>, total: usize) -> Self {
        Self { task, done: AtomicUsize::new(0), total: total.max(1) }
    }

    pub fn advance(&self, work: usize) -> Result<()> {
        let done = self.done.fetch_add(work, Ordering::Relaxed) + work;
        self.task.report(done as f64 / self.total as f64)
    }
}
