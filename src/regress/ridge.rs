//! A ridge term, as more rows on the long side of the matrix.
//!
//! For a tall `X` it is least squares on `[X; √λ I]`. For a wide one it is the shortest solution of
//! `[X √λ I] [w; t] = y`. Neither squares anything, so both are refined like any other matrix.

use crate::base::{Context, EPS, Method, Result, Scalar};
use crate::input::{Compressed, Scaled, View, correlate, default_rcond, evenly_spaced};
use crate::kernels::{Mat, norm};
use crate::linalg::PLAIN_SERVES;
use crate::solver::factor::Factor;
use crate::solver::policy;
use crate::solver::route::Route;
use crate::solver::shortest::complete;
use crate::solver::system::{Answer, Settings, residual_norms};

/// Refinement leaves an error of `(κε)²`. So where the rank has a clear gap, a penalty below this
/// share of the columns gives way to the shortest solution, which is its limit.
const NEGLIGIBLE_PENALTY: f64 = 1e-11;
/// The gap is clear if the independent part has no larger a condition number.
const CLEAR_GAP: f64 = 1e6;
/// A residual norm below this share of the penalised one is measured, and not found by subtraction.
const CANCELLED_BELOW: f64 = 0.1;

#[derive(Clone, Copy)]
pub(super) struct Ridge {
    /// `√λ`.
    pub penalty: f64,
    /// The column that it spares, which is the last.
    pub free: Option<usize>,
    pub method: Method,
    /// Unless the user has given `rcond`, that only decides the rank, and the data counts as exact.
    pub has_rcond: bool,
    /// If the rows are an accumulator's: the rounding that it has added, which refinement cannot see.
    pub compression: Option<f64>,
    pub is_weighted: bool,
}

/// `plain` is the factor of the data alone, which gives the rank.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    plain: &mut Factor<T>,
    [data, y]: [View<'_, T>; 2],
    Ridge { penalty, free, method, has_rcond, compression, is_weighted }: Ridge,
) -> Result<Answer<T>> {
    let (mut x, given) = (data, plain.settings);
    let (m, n, short) = (x.rows, x.cols, x.rows.min(x.cols));
    complete(cx, x)?;
    let (of_data, gram) = match rank_of_sample(cx, plain, x)? {
        Some(shown) => (shown, None),
        None => {
            let is_formed =
                short > 0 && method != Method::TwoStep && !plain.tries_sparse_solver(&x);
            let gram = if is_formed { plain.share_gram(cx, x)? } else { None };
            (plain.shortest(cx, x, View::nothing(m))?, gram)
        }
    };
    // Any later factor starts from that Gram matrix, with a `penalty` for the first `count` of its columns.
    let factor_of = |x: View<'_, T>, count: usize, penalty: f64, settings: Settings| {
        let known = gram.as_ref().map(|gram| gram.bordered(count, penalty, settings)).transpose();
        known.map(|known| {
            known.flatten().unwrap_or_else(|| Factor::for_min_norm(&x, y.cols, settings))
        })
    };
    let shows_gap =
        |found: &Answer<T>| found.knows_rank && found.rank < short && found.condition <= CLEAR_GAP;
    let has_gap = shows_gap(&of_data);
    // The outer product of the rows would have those of the penalty too.
    let method = if method == Method::OneStep { Method::Auto } else { method };
    let mut settings = Settings { method, ..given };
    if !has_rcond {
        settings.rcond = if has_gap { NEGLIGIBLE_PENALTY } else { default_rcond(EPS, short) };
    }
    x.offsets = &[];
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
    let mut factor = factor_of(longer, if is_wide { m } else { penalised }, penalty, settings)?;
    let mut answer = factor.shortest_but_for(cx, longer, targets, free)?;
    if !settings.extra_precise && answer.condition > PLAIN_SERVES {
        factor.settings.extra_precise = true;
        answer = factor.shortest_but_for(cx, longer, targets, free)?;
    }
    drop(factor);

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
    if has_gap && (has_rounded_entries || answer.route.is_sparse()) {
        // A direction that only the rounding of the data makes void is part of that space.
        let rcond = default_rcond(EPS, short) + compression.unwrap_or(0.0);
        let mut finer = None;
        if !has_rcond && (rcond < given.rcond || !data.offsets.is_empty()) {
            finer = Some(factor_of(x, 0, 0.0, Settings { rcond, ..given })?);
        }
        let is_known = finer.is_none();
        let (factor, rows) = finer.as_mut().map_or((plain, data), |finer| (finer, x));
        if is_known || shows_gap(&factor.shortest(cx, rows, View::nothing(m))?) {
            let fitted = correlate(cx, rows.adjoint(), View::of(answer.coef.view()))?;
            answer.coef = factor.shortest_but_for(cx, rows, View::of(fitted.view()), free)?.coef;
            answer.low = None;
        }
    }
    if !is_sound {
        answer.residual_norms =
            residual_norms(cx, x, &Scaled::new("y", y).measured(cx)?, &answer.coef)?;
    }
    Ok(Answer { rank: of_data.rank, knows_rank: of_data.knows_rank, ..answer })
}

/// An answer without targets, if a few of its long lines show that `x` has full rank, and `factor` has not.
fn rank_of_sample<T: Scalar>(
    cx: Context<'_>,
    factor: &Factor<T>,
    x: View<'_, T>,
) -> Result<Option<Answer<T>>> {
    let long = if x.rows < x.cols { x.adjoint() } else { x };
    let (rows, short) = (2 * long.cols + 16, long.cols);
    if !x.is_dense() || short == 0 || long.rows < 4 * rows || factor.route() != Route::None {
        return Ok(None);
    }
    let mut lines = Mat::zeros(short, rows)?;
    for (k, i) in evenly_spaced(long.rows, rows).into_iter().enumerate() {
        long.read(i, lines.view_mut().subcols_mut(k, 1).transpose_mut())?;
    }
    let mut sample = View::of(lines.view().transpose());
    sample.offsets = long.offsets;
    let mut of_sample = Factor::new(policy::for_sample(), factor.settings);
    // What is wrong with the entries is said by a pass over all of them.
    Ok(of_sample.solve(cx, sample, View::nothing(rows)).ok().flatten())
}
