//! `X⁺ Y` for a matrix as it stands: the routes that a method and a kind of input stand for.

use super::dense_columns::{self, Outstanding};
use super::ladder::{self, Factorization, Route};
use super::one_step;
use super::sparse::{self, Cutoff};
use super::system::{Answer, Settings, residual_norms};
use crate::base::{Context, Error, Method, MinNormOptions, Result, Scalar, grain};
use crate::input::{Scaled, SparseView, Store, View, side_by_side};
use crate::kernels::{Mat, axpy, squared_norm};
use crate::linalg::is_extra_precise;
use crate::solver::dense::triangle::Triangle;

/// The iteration has one cutoff for all columns. Where one column's offset lifts it above this, it
/// would leave sound directions of the others in doubt.
const COARSEST_FOR_ITERATION: f64 = 2e-5;

#[derive(Clone, Copy)]
pub(crate) struct Solver {
    pub method: Method,
    pub settings: Settings,
    pub stays_sparse: bool,
    /// Whether refinement has been asked for, which only the dense routes have.
    pub must_refine: bool,
}

impl Solver {
    pub fn new(options: &MinNormOptions<'_>, targets: usize, rcond: f64) -> Self {
        let spacing = if options.is_narrowed { f32::EPSILON.into() } else { f64::EPSILON };
        let extra_precise = is_extra_precise(options.refine, targets);
        Self {
            method: options.method,
            settings: Settings { spacing, ..Settings::new(rcond, extra_precise) },
            stays_sparse: options.stays_sparse,
            must_refine: options.refine == Some(true),
        }
    }

    pub fn shortest<T: Scalar>(
        self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Answer<T>> {
        let settings = self.settings;
        if let Store::Sparse(matrix) = x.store {
            if (self.stays_sparse || sparse::suits(&x) && !self.must_refine)
                && let Some(answer) = self.of_sparse(cx, matrix, [x, y])?
            {
                return finite(cx, answer);
            }
            matrix.complete(cx)?;
        }
        let answer = match self.method {
            _ if x.rows == 0 || x.cols == 0 => {
                let coef = Mat::zeros(x.cols, y.cols)?;
                let norms = residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &coef)?;
                Answer::new(coef, norms, 0, 1.0)
            }
            Method::Auto => ladder::automatic(cx, x, y, settings)?,
            Method::TwoStep => by_two_steps(cx, x, y, settings)?,
            Method::OneStep => one_step::one_step(cx, x, y, settings)?,
        };
        finite(cx, answer)
    }

    /// `None` leaves it to the dense routes. Dense columns are eliminated where the iteration on the whole
    /// matrix is slow or in doubt, and at once where their rounding or their size shows that it would be.
    fn of_sparse<T: Scalar>(
        self,
        cx: Context<'_>,
        matrix: SparseView<'_, T>,
        [x, y]: [View<'_, T>; 2],
    ) -> Result<Option<Answer<T>>> {
        let (settings, has_fallback) = (self.settings, !self.stays_sparse);
        let rcond = match x.offsets {
            [] => settings.rcond,
            _ => settings.rcond * Scaled::new("X", x).measured(cx)?.coarsening(),
        };
        let Outstanding { dense, has_heavy } = Outstanding::of(cx, matrix)?;
        let is_hopeless = has_heavy || rcond > COARSEST_FOR_ITERATION.max(2.0 * settings.rcond);
        let mut found = None;
        if dense.is_empty() || !is_hopeless {
            let cutoff =
                Cutoff { rcond, has_fallback, is_first_try: !dense.is_empty(), spare_targets: 0 };
            found = sparse::solve(cx, matrix, y, cutoff)?;
        }
        if !dense.is_empty() && found.as_ref().is_none_or(|found| !found.is_sure) {
            matrix.complete(cx)?;
            found = dense_columns::solve(cx, [x, y], &dense, settings, has_fallback)?;
        }
        Ok(found.filter(|found| found.is_sure || self.stays_sparse).map(|found| found.answer))
    }

    /// The same where the coefficient of the column `free`, if there is one, is no part of the norm.
    ///
    /// With `u` the shortest solution for that column as a target, `w - b u` fits `y` less `b` times
    /// the column. It is shortest, and leaves the column out, for `b = w[free] / u[free]`.
    pub fn shortest_but_for<T: Scalar>(
        self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        free: Option<usize>,
    ) -> Result<Answer<T>> {
        let Some(free) = free else { return self.shortest(cx, x, y) };
        let (column, p) = (x.subcols(free..free + 1), y.cols);
        let (mut answer, u);
        if x.rows < x.cols {
            answer = self.shortest(cx, x, View::of(side_by_side(cx, &[y, column])?.view()))?;
            u = answer.coef.col(p).to_vec();
            answer.coef.truncate(x.cols, p);
            answer.residual_norms.truncate(p);
        } else {
            answer = self.shortest(cx, x, y)?;
            if answer.knows_rank && answer.rank == x.cols || p == 0 {
                return Ok(answer);
            }
            u = self.shortest(cx, x, View::of(column.to_mat(cx)?.view()))?.coef.into_vec();
        }
        for t in (0..p).filter(|_| u[free] != T::ZERO) {
            let w = answer.coef.col_mut(t);
            let amount = w[free].over(u[free]);
            axpy(w, -amount, &u);
            w[free] = amount;
        }
        if answer.is_truncated {
            // What the cutoff has left out of the columns now has other coefficients.
            if let Store::Sparse(matrix) = x.store {
                matrix.complete(cx)?;
            }
            let y = Scaled::new("y", y).measured(cx)?;
            answer.residual_norms = residual_norms(cx, x, &y, &answer.coef)?;
        }
        finite(cx, answer)
    }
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

fn by_two_steps<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Answer<T>> {
    let found = ladder::climb(cx, x, y, &[Route::Pursuit], settings, |system, found| {
        // If `W₁` fits exactly, its projection can be refined against `X` itself, and not against `M`.
        if matches!(found, Factorization::Split(split, _) if system.is_wide() && split.support.len() == x.rows)
            && let Some(answer) = Triangle::by_qr(cx, system)?.solve(cx, system, settings)?
        {
            return Ok(Some(answer));
        }
        found.solve(cx, system, settings)
    })?;
    Ok(found.expect("a pursuit serves any matrix").0)
}
