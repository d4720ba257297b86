//! A ridge term, as more rows on the long side of the matrix.
//!
//! For a tall `X` it is least squares on `[X; √λ I]`. For a wide one it is the shortest solution of
//! `[X √λ I] [w; t] = y`. Neither squares anything, so both are refined like any other matrix.

use crate::base::{Context, EPS, Method, Result, Scalar};
use crate::input::{Compressed, Scaled, Store, View, correlate, default_rcond, evenly_spaced};
use crate::kernels::{Mat, norm};
use crate::linalg::PLAIN_SERVES;
use crate::solver::dispatch::Solver;
use crate::solver::ladder::{self, Route};
use crate::solver::system::{Answer, residual_norms};

/// Refinement leaves an error of `(κε)²`. So where the rank has a clear gap, a penalty below this
/// share of the columns gives way to the shortest solution, which is its limit.
const NEGLIGIBLE_PENALTY: f64 = 1e-11;
/// The gap is clear if the independent part has no larger a condition number.
const CLEAR_GAP: f64 = 1e6;
/// A residual norm below this share of the penalised one is measured, and not found by subtraction.
const CANCELLED_BELOW: f64 = 0.1;

pub(super) struct Ridge {
    /// `√λ`.
    pub penalty: f64,
    /// The column that it spares, which is the last.
    pub free: Option<usize>,
    /// Unless the user has given `rcond`, that only decides the rank, and the data counts as exact.
    pub has_rcond: bool,
    /// If the rows are an accumulator's: the rounding that it has added, which refinement cannot see.
    pub compression: Option<f64>,
    pub is_weighted: bool,
}

pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    given: Solver,
    [data, y]: [View<'_, T>; 2],
    Ridge { penalty, free, has_rcond, compression, is_weighted }: Ridge,
) -> Result<Answer<T>> {
    let mut x = data;
    let (m, n, short) = (x.rows, x.cols, x.rows.min(x.cols));
    let plain = rank_of(cx, given, x)?;
    let shows_gap =
        |found: &Answer<T>| found.knows_rank && found.rank < short && found.condition <= CLEAR_GAP;
    let has_gap = shows_gap(&plain);
    let mut solver = given;
    if !has_rcond {
        solver.settings.rcond =
            if has_gap { NEGLIGIBLE_PENALTY } else { default_rcond(EPS, short) };
    }
    // The outer product of the rows would have those of the penalty too.
    solver.method = if solver.method == Method::OneStep { Method::Auto } else { solver.method };
    x.offsets = &[];
    if let Store::Sparse(matrix) = x.store {
        matrix.complete(cx)?;
    }
    let (penalised, is_wide) = (free.unwrap_or(n), m < n);
    let (copy, turned);
    let longer = match (x.is_dense(), is_wide) {
        (true, false) => x.bordered(penalised, penalty),
        (true, true) => {
            turned = [x.adjoint().bordered(m, penalty), View::nothing(n + m)];
            View::joined(&turned).adjoint()
        }
        (false, _) => {
            let tall = if is_wide { x } else { x.bordered(penalised, penalty) };
            copy = Compressed::of_views(cx, &[tall], if is_wide { penalty } else { 0.0 })?;
            View::sparse(&copy)
        }
    };
    let targets = y.bordered(longer.rows - m, 0.0);
    let mut answer = solver.shortest_but_for(cx, longer, targets, free)?;
    if !solver.settings.extra_precise && answer.condition > PLAIN_SERVES {
        solver.settings.extra_precise = true;
        answer = solver.shortest_but_for(cx, longer, targets, free)?;
    }

    let mut is_sound = true;
    for (t, residual) in answer.residual_norms.iter_mut().enumerate() {
        let w = answer.coef.col(t);
        if is_wide {
            is_sound &= answer.rank == m;
            *residual = penalty * norm(&w[n..]);
        } else if *residual > 0.0 {
            let share = (1.0 - (penalty * norm(&w[..penalised]) / *residual).powi(2)).sqrt();
            is_sound &= share >= CANCELLED_BELOW;
            *residual *= share;
        }
    }
    answer.coef.truncate(n, y.cols);
    // The solution lies in the row space. Rounding that is not refined away puts `ε / λ` outside it.
    let has_rounded_entries = compression.is_some() || is_weighted && data.weight.is_empty();
    if has_gap && (has_rounded_entries || answer.is_by_iteration) {
        // A direction that only the rounding of the data makes void is part of that space.
        let (mut exact, rows) = (given, if has_rcond { data } else { x });
        if !has_rcond {
            exact.settings.rcond = default_rcond(EPS, short) + compression.unwrap_or(0.0);
        }
        if exact.settings.rcond >= given.settings.rcond && data.offsets.is_empty()
            || shows_gap(&rank_of(cx, exact, rows)?)
        {
            let fitted = correlate(cx, rows.adjoint(), View::of(answer.coef.view()))?;
            answer.coef = exact.shortest_but_for(cx, rows, View::of(fitted.view()), free)?.coef;
        }
    }
    if !is_sound {
        answer.residual_norms =
            residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &answer.coef)?;
    }
    Ok(Answer { rank: plain.rank, knows_rank: plain.knows_rank, ..answer })
}

/// An answer without targets. A few of its long lines are enough to show that `x` has full rank.
fn rank_of<T: Scalar>(cx: Context<'_>, solver: Solver, x: View<'_, T>) -> Result<Answer<T>> {
    let long = if x.rows < x.cols { x.adjoint() } else { x };
    let (rows, short) = (2 * long.cols + 16, long.cols);
    if x.is_dense() && short > 0 && long.rows >= 4 * rows {
        let mut lines = Mat::zeros(short, rows)?;
        for (k, i) in evenly_spaced(long.rows, rows).into_iter().enumerate() {
            long.read(i, lines.view_mut().subcols_mut(k, 1).transpose_mut())?;
        }
        let mut sample = View::of(lines.view().transpose());
        sample.offsets = long.offsets;
        // What is wrong with the entries is said by a pass over all of them.
        let shown =
            ladder::solve(cx, sample, View::nothing(rows), &[Route::Cholesky], solver.settings);
        if let Ok(Some((answer, _))) = shown {
            return Ok(answer);
        }
    }
    Solver { method: Method::Auto, ..solver }.shortest(cx, x, View::nothing(x.rows))
}
