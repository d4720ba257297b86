//! `X⁺ Y` by the method that was asked for, for dense, sparse or empty `X`, and with a column that is no
//! part of the norm.

use super::dense::interpolative::is_evenly_scaled;
use super::dense::triangle::Triangle;
use super::dense_columns::{self, Outstanding};
use super::factor::{Factor, Factorization};
use super::route::Route;
use super::sparse::{self, Cutoff};
use super::system::{Answer, Settings, Sparse, residual_norms};
use super::{one_step, policy};
use crate::base::{Context, Error, Method, Result, Scalar, grain};
use crate::input::{Scaled, SparseView, Store, View, side_by_side};
use crate::kernels::{Mat, axpy, copied, squared_norm};

/// The iteration has one cutoff for all columns. Where one column's offset lifts it above this, it
/// would leave sound directions of the others in doubt.
const COARSEST_FOR_ITERATION: f64 = 2e-5;

impl<T: Scalar> Factor<T> {
    pub fn shortest(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Answer<T>> {
        let found = self.by_sparse_solver(cx, [x, y], 0)?;
        finite(cx, found.map_or_else(|| self.by_dense_routes(cx, x, y), Ok)?)
    }

    /// The same where the coefficient of the column `free`, if there is one, is no part of the norm.
    ///
    /// With `u` the shortest solution for that column as a target, `w - b u` fits `y` less `b` times
    /// the column. It is shortest, and leaves the column out, for `b = w[free] / u[free]`.
    pub fn shortest_but_for(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        free: Option<usize>,
    ) -> Result<Answer<T>> {
        let Some(free) = free.filter(|_| y.cols > 0) else { return self.shortest(cx, x, y) };
        let (column, p, is_wide) = (x.subcols(free..free + 1), y.cols, x.rows < x.cols);
        let mut found = None;
        // A wide matrix always needs `u`, and the sparse solver keeps nothing for a later target.
        if is_wide || self.tries_sparse_solver(&x) {
            let both = side_by_side(cx, &[y, column])?;
            found = self.by_sparse_solver(cx, [x, View::of(both.view())], usize::from(!is_wide))?;
            if found.is_none() && is_wide {
                found = Some(self.by_dense_routes(cx, x, View::of(both.view()))?);
            }
        }
        let mut answer = finite(cx, found.map_or_else(|| self.by_dense_routes(cx, x, y), Ok)?)?;
        let mut u = (answer.coef.cols() > p).then(|| copied(answer.coef.col(p))).transpose()?;
        answer.coef.truncate(x.cols, p);
        answer.residual_norms.truncate(p);
        if answer.knows_rank && answer.rank == x.cols {
            return Ok(answer);
        }
        if u.is_none() {
            let column = column.to_mat(cx)?;
            u = Some(self.by_dense_routes(cx, x, View::of(column.view()))?.coef.into_vec());
        }
        let u = u.expect("it has been solved for");
        answer.low = None;
        for t in (0..p).filter(|_| u[free] != T::ZERO) {
            let w = answer.coef.col_mut(t);
            let amount = w[free].over(u[free]);
            axpy(w, -amount, &u);
            w[free] = amount;
        }
        if answer.is_truncated || answer.route == Route::OneStep {
            // What the cutoff has left out of the columns now has other coefficients, and the one-step
            // method may have fitted the free column badly.
            complete(cx, x)?;
            let y = Scaled::new("y", y).measured(cx)?;
            answer.residual_norms = residual_norms(cx, x, &y, &answer.coef)?;
        }
        finite(cx, answer)
    }

    fn by_dense_routes(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Answer<T>> {
        complete(cx, x)?;
        if x.rows == 0 || x.cols == 0 {
            let coef = Mat::zeros(x.cols, y.cols)?;
            let norms = residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &coef)?;
            return Ok(Answer::new(coef, norms, 0, 1.0));
        }
        let found = match self.settings.method {
            Method::Auto => self.solve(cx, x, y)?,
            Method::TwoStep => self.by_two_steps(cx, x, y)?,
            Method::OneStep => Some(one_step::one_step(cx, self, x, y)?),
        };
        Ok(found.expect("the last route serves"))
    }

    /// If the first step fits a wide system exactly, its projection can be refined against `X` itself,
    /// and not only against the interpolation matrix.
    fn by_two_steps(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Option<Answer<T>>> {
        let settings = self.settings;
        self.solve_by(cx, x, y, |system, found| {
            let fits = matches!(found, Factorization::Interpolative(split) if split.support.len() == x.rows);
            if fits
                && system.is_wide()
                && let Some(answer) = Triangle::by_qr(cx, system)?.solve(cx, system, settings)?
            {
                return Ok(Some(answer));
            }
            found.solve(cx, system, settings)
        })
    }

    /// Whether the next solve would go to the sparse solver first.
    pub fn tries_sparse_solver(&self, x: &View<'_, T>) -> bool {
        let is_wanted = match self.settings.sparse {
            Sparse::Never => false,
            Sparse::IfLarge => policy::suits_sparse(x),
            Sparse::Always => true,
        };
        is_wanted && matches!(x.store, Store::Sparse(_)) && self.route() == Route::None
    }

    /// `None` leaves it to the dense routes. The last `spare` targets are wanted only at short rank.
    fn by_sparse_solver(
        &self,
        cx: Context<'_>,
        [x, y]: [View<'_, T>; 2],
        spare: usize,
    ) -> Result<Option<Answer<T>>> {
        match x.store {
            Store::Sparse(matrix) if self.tries_sparse_solver(&x) => {
                of_sparse(cx, matrix, [x, y], spare, self.settings)
            }
            _ => Ok(None),
        }
    }
}

/// Dense columns are eliminated where the iteration on the whole matrix is slow or in doubt, and at once
/// where their rounding or their size shows that it would be.
fn of_sparse<T: Scalar>(
    cx: Context<'_>,
    matrix: SparseView<'_, T>,
    [x, y]: [View<'_, T>; 2],
    spare_targets: usize,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let has_fallback = settings.sparse != Sparse::Always;
    let rcond = match x.offsets {
        [] => settings.rcond,
        _ => settings.rcond * Scaled::new("X", x).measured(cx)?.coarsening(),
    };
    let Outstanding { dense, has_heavy } = Outstanding::of(cx, matrix)?;
    let is_hopeless = has_heavy || rcond > COARSEST_FOR_ITERATION.max(2.0 * settings.rcond);
    let mut found = None;
    if dense.is_empty() || !is_hopeless {
        let cutoff = Cutoff { rcond, has_fallback, is_first_try: !dense.is_empty(), spare_targets };
        found = sparse::solve(cx, matrix, y, cutoff)?;
    }
    if !dense.is_empty() && found.as_ref().is_none_or(|found| !found.is_sure) {
        matrix.complete(cx)?;
        found = dense_columns::solve(cx, [x, y], &dense, settings, has_fallback)?;
    }
    Ok(found.filter(|found| found.is_sure || !has_fallback).map(|found| found.answer))
}

/// The rank alone, for a coarse `rcond`.
pub(crate) fn rank<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    settings: Settings,
) -> Result<usize> {
    complete(cx, x)?;
    let is_uneven = x.rows < x.cols && !is_evenly_scaled(&Scaled::new("X", x).measured(cx)?);
    let mut factor = Factor::new(policy::for_rank(is_uneven), settings);
    Ok(factor.solve(cx, x, View::nothing(x.rows))?.expect("the last route serves").rank)
}

/// The dense routes read a sparse matrix both by rows and by columns.
pub(crate) fn complete<T: Scalar>(cx: Context<'_>, x: View<'_, T>) -> Result<()> {
    if let Store::Sparse(matrix) = x.store { matrix.complete(cx) } else { Ok(()) }
}

fn finite<T: Scalar>(cx: Context<'_>, answer: Answer<T>) -> Result<Answer<T>> {
    cx.for_each(0..answer.coef.data().len(), grain(1 << 18, 1), &|_, some| {
        let coef = &answer.coef.data()[some];
        // The sum of squares is quicker, but can overflow by itself.
        let is_finite = squared_norm(coef).is_finite() || coef.iter().all(|w| w.finite());
        is_finite.then_some(()).ok_or(Error::Overflow)
    })?;
    Ok(answer)
}
