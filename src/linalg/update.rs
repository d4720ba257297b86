//! A triangle from which a column can leave.
//!
//! It holds `U* [X y]` for a unitary `U` whose first `k` columns span the support. So the first `k` rows
//! hold the triangle, and the others what remains of each column. A column enters by a reflection of
//! those others, and leaves by Givens rotations of the first. Neither cancels digits.

use faer::MatMut;
use faer::reborrow::{Reborrow, ReborrowMut};

use super::rank::RankTest;
use super::triangle::{Inverse, back_solve, packed_column, solve, unpacked};
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{
    Mat, Reflection, RowReflection, add_columns, as_column, collect, copied, count_row, gemm,
    plain, product, reserve, rotate_rows, zeros,
};

/// So many entries of a strip of columns stay in cache between the two passes of a reflection.
const STRIP: usize = 1 << 15;

pub(crate) struct Updatable<T> {
    /// Each of its columns is a row, which ends with the entry of `y`.
    pub rows: Mat<T>,
    pub support: Vec<usize>,
    /// Of what remains of each column: its squared norm, and its product with the residual.
    pub remaining: Vec<f64>,
    pub correlations: Vec<T>,
    /// A packed copy of the triangle.
    pub factor: Vec<T>,
    /// Whether the rank test has refused a column that another order might have let in.
    pub has_close_call: bool,
    room: Vec<T>,
}

impl<T: Scalar> Updatable<T> {
    /// The first rows are already the triangle of `support`.
    pub fn new(cx: Context<'_>, rows: Mat<T>, support: Vec<usize>) -> Result<Self> {
        let (remaining, correlations) = (zeros(rows.rows())?, zeros(rows.rows())?);
        let mut new = Self {
            rows,
            support,
            remaining,
            correlations,
            factor: Vec::new(),
            has_close_call: false,
            room: Vec::new(),
        };
        new.copy_triangle(0)?;
        new.sweep(cx, None).map(|_| new)
    }

    /// With no rows, for [`Self::enter_by_products`].
    pub fn of_measures(remaining: &[f64], correlations: &[T]) -> Result<Self> {
        let (rows, support) = (Mat::from_vec(Vec::new(), remaining.len(), 0), Vec::new());
        let (remaining, correlations) = (copied(remaining)?, copied(correlations)?);
        Ok(Self {
            rows,
            support,
            remaining,
            correlations,
            factor: Vec::new(),
            has_close_call: false,
            room: Vec::new(),
        })
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self {
            rows: self.rows.try_clone()?,
            support: self.support.clone(),
            factor: copied(&self.factor)?,
            ..Self::of_measures(&self.remaining, &self.correlations)?
        })
    }

    /// Starts afresh on `rows` of the same shape, with `y` in the place of their own.
    pub fn restart(&mut self, cx: Context<'_>, rows: &Mat<T>, y: &[T]) -> Result<()> {
        let last = self.target();
        self.rows.data_mut().copy_from_slice(rows.data());
        y.iter().enumerate().for_each(|(l, &y)| self.rows[(last, l)] = y);
        self.clear();
        self.sweep(cx, None).map(drop)
    }

    /// The same with no columns but those of the support and `others`, counted in that order.
    pub fn restricted(&self, cx: Context<'_>, others: &[usize]) -> Result<Self> {
        let columns = [&self.support, others, &[self.target()]].concat();
        let mut rows = Mat::zeros(columns.len(), self.rows.cols())?;
        for l in 0..rows.cols() {
            let row = self.rows.col(l);
            rows.col_mut(l).iter_mut().zip(&columns).for_each(|(entry, &j)| *entry = row[j]);
        }
        Self::new(cx, rows, collect(0..self.len())?)
    }

    /// As [`Self::restricted`], where only the rows of the triangle are kept. `columns` are the support,
    /// then some others, and then the target.
    pub fn narrowed(&self, columns: &[usize]) -> Result<Self> {
        Ok(Self {
            rows: Mat::from_fn(columns.len(), self.len(), |k, l| self.rows[(columns[k], l)])?,
            support: collect(0..self.len())?,
            remaining: collect(columns.iter().map(|&j| self.remaining[j]))?,
            correlations: collect(columns.iter().map(|&j| self.correlations[j]))?,
            factor: copied(&self.factor)?,
            has_close_call: false,
            room: Vec::new(),
        })
    }

    /// Empties the support. The measures are then the caller's to set.
    pub fn clear(&mut self) {
        self.support.clear();
        self.factor.clear();
    }

    pub fn len(&self) -> usize {
        self.support.len()
    }

    /// The index of `y` among the columns.
    pub fn target(&self) -> usize {
        self.rows.rows() - 1
    }

    pub fn rss(&self) -> f64 {
        self.remaining[self.target()]
    }

    /// By how much `column` would lower that.
    #[inline(always)]
    pub fn gain(&self, column: usize) -> f64 {
        self.correlations[column].abs_squared() / self.remaining[column]
    }

    /// The coefficients on the support of a `column`, or of the target.
    pub fn coefficients(&self, column: usize, out: &mut Vec<T>) {
        out.clear();
        out.extend((0..self.len()).map(|l| self.rows[(column, l)]));
        back_solve(|l| packed_column(&self.factor, l), out);
    }

    /// False, with nothing changed, if the column is dependent.
    pub fn enter_if_independent(
        &mut self,
        cx: Context<'_>,
        column: usize,
        test: &RankTest,
    ) -> Result<bool> {
        let remaining = self.remaining[column];
        if !test.may_be_independent(column, remaining, 0.0) {
            return Ok(false);
        }
        let mut c = std::mem::take(&mut self.room);
        self.coefficients(column, &mut c);
        let borrowed = test.borrowed(&self.support, &c);
        let is_independent = test.is_independent(column, remaining, borrowed);
        self.has_close_call |=
            !is_independent && test.may_be_independent(column, remaining, borrowed);
        self.room = c;
        if is_independent {
            self.enter(cx, column)?;
        }
        Ok(is_independent)
    }

    /// There must be a row left.
    pub fn enter(&mut self, cx: Context<'_>, column: usize) -> Result<()> {
        let (k, head) = (self.len(), self.sweep(cx, Some(column))?);
        (k..self.rows.cols())
            .for_each(|l| self.rows[(column, l)] = if l == k { head } else { T::ZERO });
        self.push(column)
    }

    /// Lets some of the `candidates` enter, in a few passes over the rows for all of them. `choose`
    /// sees a copy of what remains of those alone, and names the next by its place there.
    pub fn enter_several(
        &mut self,
        cx: Context<'_>,
        candidates: &[usize],
        test: &RankTest,
        choose: impl Fn(&Self) -> Option<usize>,
    ) -> Result<()> {
        let (k, height) = (self.len(), self.rows.cols() - self.len());
        let columns = [candidates, &[self.target()]].concat();
        let rest = Mat::from_fn(columns.len(), height, |c, l| self.rows[(columns[c], k + l)])?;
        let mut trial = Self::new(cx, rest, Vec::new())?;
        // Together, the reflections subtract from a column the `amounts` times its products with the `duals`.
        let (mut duals, mut amounts) = (Mat::zeros(height, 0)?, Mat::zeros(height, 0)?);
        while let Some(next) = choose(&trial) {
            let (zeros, left) = (zeros(trial.len())?, height - trial.len());
            trial.enter(cx, next)?;
            let [mut dual, amount] =
                [1, 2].map(|v| [&zeros, &trial.room[v * left..][..left]].concat());
            let overlaps = product(cx, plain(amounts.view().transpose()), plain(as_column(&dual)))?;
            add_columns(&mut dual, -1.0, duals.view(), overlaps.data());
            duals.push_col(&dual)?;
            amounts.push_col(&amount)?;
        }
        let mut rest = self.rows.view_mut().subcols_mut(k, height);
        let sums = product(cx, plain(rest.rb()), plain(duals.view()))?;
        gemm(cx, rest.rb_mut(), -1.0, plain(sums.view()), plain(amounts.view().transpose()))?;
        for &c in &trial.support {
            (0..height).for_each(|l| rest[(columns[c], l)] = trial.rows[(c, l)]);
        }
        self.support.extend(trial.support.iter().map(|&c| columns[c]));
        self.copy_triangle(k)?;
        self.sweep(cx, None)?;
        // The copy could not show how much rounding they borrow from the earlier columns.
        let mut place = k;
        while place < self.len() {
            let mut c = packed_column(&self.factor, place).to_vec();
            let remaining = c.pop().map_or(0.0, T::abs_squared);
            back_solve(|l| packed_column(&self.factor, l), &mut c);
            match test.is_independent(
                self.support[place],
                remaining,
                test.borrowed(&self.support, &c),
            ) {
                true => place += 1,
                false => self.leave(place)?,
            }
        }
        Ok(())
    }

    /// The quick way where the rows are many, at half the digits: `products` are those of the column
    /// with all others, and then with the target. Only the rows of the triangle are then kept.
    pub fn enter_by_products(
        &mut self,
        column: usize,
        products: impl Iterator<Item = T>,
    ) -> Result<()> {
        let (k, width, inverse) =
            (self.len(), self.rows.rows(), self.remaining[column].sqrt().recip());
        self.room.clear();
        self.room.extend((0..k).map(|l| self.rows[(column, l)].conj().times(inverse)));
        let (earlier, row) = self.rows.up_to_col(k)?;
        row.iter_mut().zip(products).for_each(|(entry, product)| *entry = product.times(inverse));
        add_columns(
            row,
            -1.0,
            faer::MatRef::from_column_major_slice(earlier, width, k),
            &self.room,
        );
        self.support.iter().for_each(|&j| row[j] = T::ZERO);
        count_row(row, -1.0, &mut self.remaining, &mut self.correlations);
        self.push(column)
    }

    fn push(&mut self, column: usize) -> Result<()> {
        (self.remaining[column], self.correlations[column]) = (0.0, T::ZERO);
        self.support.push(column);
        self.copy_triangle(self.len() - 1)
    }

    /// Takes out the column at this `place` of the support.
    pub fn leave(&mut self, place: usize) -> Result<()> {
        self.support.remove(place);
        let width = self.rows.rows();
        for (l, &j) in self.support.iter().enumerate().skip(place) {
            let (upper, lower) = self.rows.data_mut()[l * width..][..2 * width].split_at_mut(width);
            rotate_rows(upper, lower, j);
        }
        count_row(
            self.rows.col(self.support.len()),
            1.0,
            &mut self.remaining,
            &mut self.correlations,
        );
        self.copy_triangle(place)
    }

    /// For each place of the support from `first` on: the row that would join the others if its column
    /// left, in the columns from `from` on. Its last entry, squared, is the rise in the residual.
    pub fn leaving_rows(&self, cx: Context<'_>, first: usize, from: usize) -> Result<Mat<T>> {
        let (k, r) = (self.len() - first, unpacked(&self.factor, self.len())?);
        let mut duals = Mat::identity(k)?;
        solve(
            cx,
            r.block(first..self.len(), first..self.len()),
            Inverse::Adjoint,
            duals.view_mut(),
        )?;
        for dual in (0..k).map(|l| l * k..(l + 1) * k) {
            let dual = &mut duals.data_mut()[dual];
            let unit = 1.0 / crate::kernels::norm(dual);
            dual.iter_mut().for_each(|entry| *entry = entry.conj().times(unit));
        }
        product(
            cx,
            plain(self.rows.block(from..self.rows.rows(), first..self.len())),
            plain(duals.view()),
        )
    }

    fn copy_triangle(&mut self, first: usize) -> Result<()> {
        self.factor.truncate(first * (first + 1) / 2);
        for (place, &j) in self.support.iter().enumerate().skip(first) {
            reserve(&mut self.factor, place + 1)?;
            self.factor.extend((0..=place).map(|l| self.rows[(j, l)]));
        }
        Ok(())
    }

    /// Measures what remains of all columns, after reflecting any `pivot` column into the first row
    /// below the triangle. It returns the entry that this gets there, and leaves the target and the two
    /// vectors of the reflection at the start of `room`.
    fn sweep(&mut self, cx: Context<'_>, pivot: Option<usize>) -> Result<T> {
        let (k, width, last) = (self.len(), self.rows.rows(), self.target());
        let height = self.rows.cols() - k;
        let more = (3 * height + width).saturating_sub(self.room.len());
        reserve(&mut self.room, more)?;
        self.room.resize(3 * height + width, T::ZERO);
        let (vectors, sums) = self.room.split_at_mut(3 * height);
        let (y, vectors) = vectors.split_at_mut(height);
        let (conjugate, amounts) = vectors.split_at_mut(height);
        y.iter_mut().zip(k..).for_each(|(y, l)| *y = self.rows[(last, l)]);
        let (mut reflection, mut top) = (RowReflection { vector: [&[], &[]], y }, T::ZERO);
        if let Some(pivot) = pivot {
            amounts.iter_mut().zip(k..).for_each(|(v, l)| *v = self.rows[(pivot, l)]);
            let Reflection { tau, head } = Reflection::clearing(amounts[0], &mut amounts[1..]);
            (amounts[0], top) = (T::ONE, head);
            let mut sum = T::ZERO;
            for ((v, conjugate), &y) in amounts.iter_mut().zip(&mut *conjugate).zip(&*y) {
                (*conjugate, *v) = (v.conj(), v.times(tau));
                sum += *conjugate * y;
            }
            y.iter_mut().zip(&*amounts).for_each(|(y, &v)| *y -= v * sum);
            reflection = RowReflection { vector: [conjugate, amounts], y: &y[1..] };
        }
        type Strip<'s, T> = ((MatMut<'s, T>, &'s mut [T]), (&'s mut [f64], &'s mut [T]));
        let run = |_: Context<'_>, ((rows, sums), (squares, products)): Strip<'_, T>| {
            reflection.run(rows, sums, squares, products);
            Ok(())
        };
        let rows = self.rows.view_mut().subcols_mut(k, height);
        let all = ((rows, sums), (&mut self.remaining[..], &mut self.correlations[..]));
        cx.for_each(all, grain((STRIP / height.max(1)).max(256), 4 * height), &run).map(|()| top)
    }
}
