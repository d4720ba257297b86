//! A matrix as the solvers see it: some columns of the stored one, shifted, weighted and scaled
//! as they are read, so that none of this costs a copy.

use std::borrow::Cow;
use std::ops::Range;

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::joined::Joined;
use super::lazy::LazyMatrix;
use super::parts::{side_by_side, total_cols};
use super::sparse::{Compressed, SparseView};
use super::units::Units;
use crate::base::{Context, EPS, Result, Scalar, Stored, pieces};
use crate::kernels::{
    Ahead, Block, Columns, Mat, Scratch, Strided, collect, column_mut, vectorized,
};

#[derive(Clone, Copy)]
pub(crate) enum Store<'a, T> {
    Dense(Strided<'a>),
    Sparse(SparseView<'a, T>),
    Lazy(&'a LazyMatrix<'a, T>),
    Joined(Joined<'a, T>),
}

/// Entry `(i, j)` is `(stored[i, k] - shift[k]) * weight[i] * scale[k]`, with `k = stored(j)`.
/// An empty slice leaves its operation out. A weight of [`DROPPED`] gives zero, whatever is stored.
///
/// Below the `data_rows` may follow those of a ridge term: `penalty * scale[k]` in the `k`-th of them.
#[derive(Clone, Copy)]
pub(crate) struct View<'a, T> {
    pub store: Store<'a, T>,
    pub rows: usize,
    pub cols: usize,
    pub data_rows: usize,
    pub penalty: f64,
    /// The relative spacing of the stored numbers.
    pub epsilon: f64,
    /// The norm of what each stored column has had subtracted, and whose rounding it keeps.
    pub offsets: &'a [f64],
    first: usize,
    picked: Option<&'a [usize]>,
    pub(super) conj: bool,
    pub(super) shift: &'a [T],
    pub weight: &'a [f64],
    pub(super) scale: &'a [f64],
}

impl<'a, T: Scalar> View<'a, T> {
    pub fn new(store: Store<'a, T>, [rows, cols]: [usize; 2], epsilon: f64) -> Self {
        Self {
            store,
            rows,
            cols,
            data_rows: rows,
            penalty: 0.0,
            epsilon,
            offsets: &[],
            first: 0,
            picked: None,
            conj: false,
            shift: &[],
            weight: &[],
            scale: &[],
        }
    }

    pub fn dense(array: Strided<'a>) -> Self {
        Self::new(Store::Dense(array), array.shape(), array.kind().epsilon())
    }

    pub fn of(mat: MatRef<'a, T>) -> Self {
        Self::dense(Strided::of_mat(mat))
    }

    pub fn ones(rows: usize) -> Self {
        Self::new(Store::Dense(Strided::ones(rows)), [rows, 1], EPS)
    }

    /// A matrix without columns.
    pub fn nothing(rows: usize) -> Self {
        Self::ones(rows).subcols(0..0)
    }

    pub fn sparse(matrix: &'a Compressed<'a, T>) -> Self {
        Self::new(Store::Sparse(matrix.view()), matrix.view().shape().into(), matrix.epsilon)
    }

    /// The conjugate transpose of a whole local matrix, as stored.
    pub fn adjoint(self) -> Self {
        let store = match self.store {
            Store::Dense(array) => Store::Dense(array.transpose()),
            Store::Sparse(matrix) => Store::Sparse(matrix.transpose()),
            Store::Joined(joined) => Store::Joined(joined.transpose()),
            Store::Lazy(_) => unreachable!("lazy matrices are only pursued"),
        };
        assert!(
            self.first == 0
                && self.picked.is_none()
                && self.weight.is_empty()
                && !self.is_bordered()
        );
        Self {
            conj: T::PARTS == 2 && !self.conj,
            ..Self::new(store, [self.cols, self.rows], self.epsilon)
        }
    }

    pub fn weighted(self, weight: &'a [f64]) -> Self {
        Self { weight, ..self }
    }

    /// What is subtracted from each of its columns. Empty for nothing.
    pub fn shifts(&self) -> Result<Cow<'a, [T]>> {
        self.of_columns(self.shift)
    }

    /// With a shift for each stored column, or none, in place of its own.
    pub fn with_shifts(self, shift: &'a [T]) -> Self {
        Self { shift, ..self }
    }

    /// If it is all of a stored matrix, shifted, and `constant` is a column of equal entries with the same
    /// weights: that entry. The shifts are then multiples of that column.
    pub fn shifted_by(&self, constant: &Self) -> Option<f64> {
        let is_whole = self.picked.is_none() && self.shift.len() == self.cols && self.cols > 0;
        let is_constant = matches!(constant.store, Store::Dense(array) if array.is_ones())
            && constant.cols == 1
            && constant.shift.is_empty();
        let is_alike = self.scale.is_empty() && std::ptr::eq(self.weight, constant.weight);
        (is_whole && is_constant && is_alike).then(|| constant.scale.first().map_or(1.0, |&s| s))
    }

    /// A shift that it has already stays, unless `units` bring their own.
    pub fn in_units(self, units: &'a Units<T>) -> Self {
        let shift = Some(units.shift_to_apply()).filter(|shift| !shift.is_empty());
        Self { shift: shift.unwrap_or(self.shift), scale: &units.scale, ..self }
    }

    /// Two dense views side by side, as one matrix that can be turned and scaled as a whole.
    pub fn joined(parts: &'a [Self; 2]) -> Self {
        let store = Store::Joined(Joined::new(parts));
        Self::new(store, [parts[0].rows, total_cols(parts)], parts[0].epsilon)
    }

    /// The views that it has been joined from, if nothing but weights has been applied since.
    pub fn parts(&self) -> Option<[Self; 2]> {
        let Store::Joined(joined) = self.store else { return None };
        let parts = joined.parts().filter(|parts| {
            self.weighted(&[]).is_untouched()
                && self.picked.is_none()
                && self.cols == total_cols(*parts)
        })?;
        // The weights are either on the parts or on the whole.
        let weighted =
            |part: Self| if self.weight.is_empty() { part } else { part.weighted(self.weight) };
        let [first, second] = parts.map(|part| weighted(part).top(self.data_rows));
        let more = self.rows - self.data_rows;
        Some(match more {
            0 => [first, second],
            _ => [first.bordered(more, self.penalty), second.bordered(more, 0.0)],
        })
    }

    /// With rows below it that hold `penalty` times the identity of the first `more` columns.
    pub fn bordered(self, more: usize, penalty: f64) -> Self {
        assert!(!self.is_bordered());
        Self { rows: self.rows + more, penalty, ..self }
    }

    /// The column that has taken up the `offsets` of the others, which it follows.
    pub fn absorbing_constant(&self) -> Option<usize> {
        Some(self.offsets.len()).filter(|j| (1..self.cols).contains(j))
    }

    pub fn is_bordered(&self) -> bool {
        self.rows > self.data_rows
    }

    pub fn top(self, rows: usize) -> Self {
        Self { rows, data_rows: self.data_rows.min(rows), ..self }
    }

    /// Without the rows of a ridge term.
    pub fn data(self) -> Self {
        self.top(self.data_rows)
    }

    /// The row, the column and the value of each entry of the ridge term.
    pub fn penalties(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let entry = |j: usize| {
            let k = self.stored(j);
            (self.data_rows + k, j, self.penalty * self.scale.get(k).unwrap_or(&1.0))
        };
        let cols = if self.is_bordered() && self.penalty > 0.0 { self.cols } else { 0 };
        (0..cols).map(entry).filter(|entry| entry.0 < self.rows)
    }

    fn is_untouched(&self) -> bool {
        !self.conj && self.shift.is_empty() && self.weight.is_empty() && self.scale.is_empty()
    }

    pub fn subcols(self, cols: Range<usize>) -> Self {
        assert!(cols.end <= self.cols);
        let picked = self.picked.map(|picked| &picked[cols.clone()]);
        Self { first: self.first + cols.start, cols: cols.len(), picked, ..self }
    }

    /// As [`Self::subcols`] for a dense matrix as stored, whose indices then start at zero again.
    pub fn narrowed(self, cols: Range<usize>) -> Self {
        let Store::Dense(array) = self.store else { unreachable!("targets are dense") };
        Self { epsilon: self.epsilon, ..Self::dense(array.subcols(cols)) }
    }

    /// Some columns of a view whose indices are the stored ones.
    pub fn pick(self, picked: &'a [usize]) -> Self {
        assert!(self.first == 0 && self.picked.is_none());
        Self { cols: picked.len(), picked: Some(picked), ..self }
    }

    /// The whole matrix and the picked columns, if it can be read in place and that is as quick. To
    /// gather from rows reads nearly all of their memory anyway.
    pub fn unpicked(&self) -> Option<(Self, &'a [usize])> {
        let (Store::Dense(array), Some(picked)) = (self.store, self.picked) else { return None };
        let whole = Self { cols: array.shape()[1], first: 0, picked: None, ..*self };
        let least = if array.is_by_rows() { whole.cols / 4 } else { (2 * whole.cols).div_ceil(3) };
        (picked.len() >= least && whole.direct().is_some()).then_some((whole, picked))
    }

    pub fn is_picked(&self) -> bool {
        self.picked.is_some()
    }

    /// The matrix that it reads, if that is not stored.
    pub fn lazy(&self) -> Option<&'a LazyMatrix<'a, T>> {
        if let Store::Lazy(matrix) = self.store { Some(matrix) } else { None }
    }

    /// Whether it is not stored, and each vector of a pass costs a product of its own.
    pub fn has_dear_products(&self) -> bool {
        self.lazy().is_some_and(LazyMatrix::has_product)
    }

    pub fn is_dense(&self) -> bool {
        matches!(self.store, Store::Dense(_) | Store::Joined(_))
    }

    /// Whether it is sparse, and so much so that visiting its entries beats reading it in blocks.
    pub fn is_thin(&self) -> bool {
        matches!(self.store, Store::Sparse(matrix) if self.cols > 8 && 16 * matrix.entries_per_column() < self.data_rows)
    }

    /// The stored index of column `j`.
    #[inline(always)]
    pub fn stored(&self, j: usize) -> usize {
        self.columns().at(j)
    }

    #[inline(always)]
    fn columns(&self) -> Columns<'a> {
        self.picked.map_or(Columns::Run(self.first..self.first + self.cols), Columns::Picked)
    }

    /// Whether blocks come with contiguous rows. Short rows are not worth reading one by one.
    pub fn is_by_rows(&self) -> bool {
        match self.store {
            Store::Dense(array) => {
                array.is_by_rows() && (self.cols >= 16 || self.data().direct().is_some())
            }
            Store::Joined(joined) => joined.is_by_rows() && self.cols >= 16,
            _ => false,
        }
    }

    /// The view as plain memory, if nothing has to be done to its entries and its rows, if those are
    /// what is contiguous, fill a few vectors.
    pub fn direct(&self) -> Option<MatRef<'a, T>> {
        self.direct_as()
    }

    /// The same for entries of any type.
    pub fn direct_as<E: Stored>(&self) -> Option<MatRef<'a, E>> {
        let has_short_rows =
            matches!(self.store, Store::Dense(array) if array.is_by_rows() && self.cols < 12);
        if has_short_rows { None } else { self.in_place() }
    }

    /// The same for rows of any length.
    pub fn in_place<E: Stored>(&self) -> Option<MatRef<'a, E>> {
        match self.store {
            Store::Dense(array)
                if self.is_untouched() && self.picked.is_none() && !self.is_bordered() =>
            {
                array.direct().map(|all| all.submatrix(0, self.first, self.rows, self.cols))
            }
            _ => None,
        }
    }

    /// Sets `out` to some `rows` of each column of a frame, if those can be read as they lie.
    pub fn columns_in_place(&self, rows: &Range<usize>, out: &mut Vec<&'a [f64]>) -> Result<bool> {
        let Store::Joined(joined) = self.store else { return Ok(false) };
        let suits = T::PARTS == 1 && self.is_untouched() && rows.end <= self.data_rows;
        let Some(all) = joined.columns().filter(|_| suits) else { return Ok(false) };
        out.clear();
        crate::kernels::reserve(out, self.cols)?;
        out.extend((0..self.cols).map_while(|j| all.slice(self.stored(j), rows)));
        Ok(out.len() == self.cols && self.cols > 0)
    }

    /// So many rows of the data, spread evenly and without their weights, if it is an array or a frame.
    pub fn sample(self, rows: usize) -> Option<Self> {
        let store = match self.store {
            Store::Dense(array) => Store::Dense(array.sample(rows)),
            Store::Joined(joined) => {
                Store::Joined(Joined::of_columns(joined.columns()?.sample(rows, self.data_rows)))
            }
            _ => return None,
        };
        Some(Self { store, weight: &[], ..self.top(rows) })
    }

    /// The memory of `rows`, to be prefetched.
    pub fn ahead(&self, rows: Range<usize>) -> Ahead {
        match self.store {
            Store::Dense(array) if self.picked.is_none() && self.cols == array.shape()[1] => {
                array.ahead(rows)
            }
            Store::Joined(joined) if self.picked.is_none() && rows.end <= self.data_rows => {
                let whole = joined.columns().filter(|all| all.count() == self.cols);
                whole.map_or(Ahead::NOTHING, |all| all.ahead(rows))
            }
            _ => Ahead::NOTHING,
        }
    }

    /// Some rows, in place if possible and else in `room`. Rows or columns are contiguous.
    pub fn block<'b>(&self, rows: Range<usize>, room: &'b mut Scratch) -> Result<MatRef<'b, T>>
    where
        'a: 'b,
    {
        if let Some(all) = self.data().direct().filter(|_| rows.end <= self.data_rows) {
            return Ok(all.subrows(rows.start, rows.len()));
        }
        let mut out = match self.is_by_rows() {
            true => room.matrix(self.cols, rows.len())?.transpose_mut(),
            false => room.matrix(rows.len(), self.cols)?,
        };
        self.read(rows.start, out.rb_mut())?;
        Ok(faer::reborrow::IntoConst::into_const(out))
    }

    /// The same, to be multiplied with so many `vectors`.
    pub fn block_for<'b>(
        &self,
        vectors: usize,
        rows: Range<usize>,
        room: &'b mut Scratch,
    ) -> Result<Block<'b, T>>
    where
        'a: 'b,
    {
        let suits = T::PARTS == 1 && vectors <= 2 && rows.end <= self.data_rows;
        match self.data().direct_as::<f32>().filter(|_| suits) {
            Some(all) => Ok(Block::Single(all.subrows(rows.start, rows.len()))),
            None => self.block(rows, room).map(Block::Double),
        }
    }

    /// Fills `out`, whose rows or columns are contiguous, from `first_row` on.
    pub fn read(&self, first_row: usize, mut out: MatMut<'_, T>) -> Result<()> {
        assert_eq!(out.ncols(), self.cols);
        let rows = first_row..first_row + out.nrows();
        if rows.is_empty() || self.cols == 0 {
            return Ok(());
        }
        if rows.end > self.data_rows {
            let (data, mut below) = out.split_at_row_mut(self.data_rows.saturating_sub(first_row));
            let first = first_row + data.nrows();
            below.fill(T::ZERO);
            for (i, j, value) in self.penalties().filter(|entry| rows.contains(&entry.0)) {
                below[(i - first, j)] = T::real(value);
            }
            return self.read(first_row, data);
        }
        match self.store {
            Store::Joined(joined) => joined.read(first_row, &self.columns(), out.rb_mut())?,
            Store::Dense(array) => array.read(first_row, &self.columns(), out.rb_mut()),
            Store::Sparse(matrix) => matrix.read(first_row, &self.columns(), out.rb_mut()),
            Store::Lazy(matrix) => matrix.read(first_row, &self.columns(), out.rb_mut())?,
        }
        if !self.is_untouched() {
            self.transform(self.weight.get(rows).unwrap_or(&[]), out)?;
        }
        Ok(())
    }

    /// The `values` of this view's columns, unless there are none.
    fn of_columns<V: Copy>(&self, values: &'a [V]) -> Result<Cow<'a, [V]>> {
        Ok(match self.picked {
            _ if values.is_empty() => Cow::Borrowed(values),
            None => Cow::Borrowed(&values[self.first..][..self.cols]),
            Some(picked) => collect(picked.iter().map(|&j| values[j]))?.into(),
        })
    }

    fn transform(&self, weight: &[f64], out: MatMut<'_, T>) -> Result<()> {
        let by_rows = out.row_stride() != 1;
        let mut lines = if by_rows { out.transpose_mut() } else { out };
        let (shift, scale) = (self.of_columns(self.shift)?, self.of_columns(self.scale)?);
        vectorized(
            #[inline(always)]
            || {
                for k in 0..lines.rb().ncols() {
                    let line = column_mut(lines.rb_mut(), k);
                    if self.conj {
                        line.iter_mut().for_each(|x| *x = x.conj());
                    }
                    apply(line, &shift, (!by_rows).then_some(k), |x, shift| x - shift);
                    apply(line, weight, by_rows.then_some(k), weighed);
                    apply(line, &scale, (!by_rows).then_some(k), T::times);
                }
            },
        );
        Ok(())
    }

    /// A column-major copy.
    pub fn to_mat(self, cx: Context<'_>) -> Result<Mat<T>> {
        side_by_side(cx, &[self])
    }

    /// Calls `visit(row, column, entry)` on at least every entry that is not zero.
    pub fn visit(&self, cx: Context<'_>, mut visit: impl FnMut(usize, usize, T)) -> Result<()> {
        if let Store::Sparse(matrix) = self.store {
            return (0..self.cols).try_for_each(|j| {
                matrix.visit_column(self, self.stored(j), |i, x| visit(i, j, x));
                self.subcols(j..j + 1).penalties().for_each(|(i, _, x)| visit(i, j, T::real(x)));
                cx.check()
            });
        }
        let mut room = Scratch::default();
        for cols in pieces(0..self.cols, 256) {
            for rows in pieces(0..self.rows, 256) {
                cx.check()?;
                let block = self.subcols(cols.clone()).block(rows.clone(), &mut room)?;
                for (j, column) in cols.clone().zip(block.col_iter()) {
                    rows.clone().zip(column.iter()).for_each(|(i, &x)| visit(i, j, x));
                }
            }
        }
        Ok(())
    }
}

/// The weight of a row that is left out. Unlike a plain zero, it hides a NaN.
pub(crate) const DROPPED: f64 = -0.0;

#[inline(always)]
pub(super) fn weighed<T: Scalar>(entry: T, weight: f64) -> T {
    if weight.is_sign_negative() { T::ZERO } else { entry.times(weight) }
}

/// Combines a line with `values`: with the one at `index` if there is one, else entry by entry.
#[inline(always)]
fn apply<T: Copy, V: Copy>(
    line: &mut [T],
    values: &[V],
    index: Option<usize>,
    op: impl Fn(T, V) -> T,
) {
    match index.and_then(|k| values.get(k)) {
        Some(&value) => line.iter_mut().for_each(|x| *x = op(*x, value)),
        None => line.iter_mut().zip(values).for_each(|(x, &value)| *x = op(*x, value)),
    }
}

/// Runs `work` on the memory of `a` if that will do, and else on a copy.
pub(crate) fn with_matrix<T: Scalar, R>(
    cx: Context<'_>,
    a: View<'_, T>,
    work: impl FnOnce(MatRef<'_, T>) -> Result<R>,
) -> Result<R> {
    match a.direct() {
        Some(direct) => work(direct),
        None => work(a.to_mat(cx)?.view()),
    }
}
