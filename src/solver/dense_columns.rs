//! Block elimination for a sparse matrix with a few dense or heavy columns, `X = [S D]`.
//!
//! Numeric columns beside indicators or counts bring the offsets, the units and the near dependences
//! that an iteration cannot resolve. So the sparse route only finds `Z = S⁺ D` and `S⁺ Y`, and what
//! those leave, `E = D - S Z`, gets the dense rank test, in which each column has its own rounding.
//! The null vectors of `E` give those of `X`, and the solution is projected off them.

use super::factor;
use super::sparse::{self, Attempt};
use super::system::{Answer, Settings, System, residual_norms};
use crate::base::{Arithmetic, Caveat, Context, Error, Result, Scalar};
use crate::input::{Compressed, Scaled, SparseView, View, correlate, evenly_spaced, side_by_side};
use crate::kernels::{Mat, collect, gemm, norm, plain, product, squared_norm, zeros};
use crate::linalg::others_than;
use crate::solver::dense::interpolative::{InterpolativeDecomposition, Pivoting};
use crate::solver::dense::two_step::scatter;

/// Each four of them cost a sparse solve.
const MOST_COLUMNS: usize = 256;
/// A column is dense if it has an entry in one of so many rows.
const DENSE: usize = 16;
/// In a tall matrix, that is judged from so many rows.
const SAMPLED_ROWS: usize = 1024;
/// A column is heavy if its squared norm is this many times the mean squared singular value of the rest.
const HEAVY: f64 = 1e4;
/// The sparse solves may leave this share of a column's norm in `E`.
const SOLVED_TO: f64 = 1e-11;
/// Beyond this condition number of `D`, that error could hide a direction of its own.
const CLEAR_CONDITION: f64 = 1e8;

/// The columns that are worth eliminating.
pub(crate) struct Outstanding {
    /// Those that are dense or heavy, in ascending order.
    pub dense: Vec<usize>,
    /// Only a wide matrix has heavy ones, since the iteration scales the columns of a tall one.
    pub has_heavy: bool,
}

impl Outstanding {
    pub fn of<T: Scalar>(cx: Context<'_>, x: SparseView<'_, T>) -> Result<Self> {
        let ((m, n), lines) = (x.shape(), x.long_lines(cx)?);
        let (mut counts, mut squares) =
            (zeros::<usize>(n)?, zeros::<f64>(if m < n { n } else { 0 })?);
        let rows = if m < n { m } else { m.min(SAMPLED_ROWS) };
        if m < n {
            for j in 0..n {
                (counts[j], squares[j]) = (lines.slice(j).0.len(), squared_norm(lines.slice(j).1));
            }
        } else {
            evenly_spaced(m, rows)
                .into_iter()
                .flat_map(|i| lines.line(i))
                .for_each(|(j, _)| counts[j] += 1);
        }
        let (most, mut sorted) =
            (MOST_COLUMNS.min(m.min(n) / 4), collect(squares.iter().copied())?);
        let rest: f64 = match sorted.len().checked_sub(most + 1) {
            Some(light) => sorted.select_nth_unstable_by(light, f64::total_cmp).0.iter().sum(),
            None => 0.0,
        };
        let is_heavy = |j: usize| rest > 0.0 && squares[j] > HEAVY * rest / m as f64;
        let mut dense = collect(0..n)?;
        dense.retain(|&j| is_heavy(j) || DENSE * counts[j] >= rows);
        let has_heavy = dense.iter().any(|&j| is_heavy(j));
        dense.retain(|&j| is_heavy(j) || !has_heavy);
        dense.sort_unstable_by_key(|&j| (rows - counts[j], j));
        dense.truncate(most);
        dense.sort_unstable();
        Ok(Self { dense, has_heavy })
    }
}

/// As [`sparse::solve`], with the `dense` columns eliminated. The matrix must be complete.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    [x, y]: [View<'_, T>; 2],
    dense: &[usize],
    settings: Settings,
    has_fallback: bool,
) -> Result<Option<Attempt<T>>> {
    let (measured, y) = (Scaled::new("X", x).measured(cx)?, Scaled::new("y", y).measured(cx)?);
    let norm_of = |j: usize| measured.squared_norms[j].sqrt().ldexp(-measured.units.exponent(j));
    let offset_of = |j: usize| x.offsets.get(j).copied().unwrap_or(0.0);
    let (n, p, rest) = (x.cols, y.raw.cols, others_than(dense, x.cols)?);

    // Dependences within `D` are found first, so that their null vectors have exact zeros elsewhere.
    let offsets: Vec<f64> = dense.iter().map_while(|&j| x.offsets.get(j).copied()).collect();
    let of_dense = split_of(cx, &x.pick(dense).to_mat(cx)?, &offsets, settings)?;
    let kept = collect(of_dense.support.iter().map(|&k| dense[k]))?;
    let (k, s) = (kept.len(), Compressed::of_views(cx, &[x.pick(&rest)], 0.0)?);
    let mut left = side_by_side(cx, &[x.pick(&kept), y.raw])?;
    let rcond = settings.rcond * measured.coarsening_of(rest.iter().copied());
    let cutoff = sparse::Cutoff { rcond, has_fallback, is_first_try: false, spare_targets: 0 };
    let Some(mut found) = sparse::solve(cx, s.view(), View::of(left.view()), cutoff)? else {
        return Ok(None);
    };
    let z = &found.answer.coef;
    s.view().complete(cx)?;
    let fitted = correlate(cx, View::sparse(&s).adjoint(), View::of(z.view()))?;
    left.data_mut().iter_mut().zip(fitted.into_vec()).for_each(|(left, fitted)| *left -= fitted);
    let (mut e, left) = (Mat::copy_of(left.view().subcols(0, k))?, left.view().subcols(k, p));
    if found.is_sure && found.answer.rank == x.rows {
        e.data_mut().fill(T::ZERO);
    }

    // A column of `E` keeps the rounding of the column that it was.
    let is_limited = settings.rcond < SOLVED_TO;
    let rcond = settings.rcond.max(SOLVED_TO);
    let was = |&j: &usize| norm_of(j).hypot(offset_of(j) * settings.rcond / rcond);
    let of_left =
        split_of(cx, &e, &collect(kept.iter().map(was))?, Settings { rcond, ..settings })?;
    let (exact, rank) = (Settings { rcond: 0.0, ..settings }, of_left.support.len());
    let mut d = Mat::zeros(k, p)?;
    if rank > 0 {
        let chosen = View::of(e.view()).pick(&of_left.support).to_mat(cx)?;
        let fit = factor::solve(cx, View::of(chosen.view()), View::of(left), exact)?.coef;
        d = scatter(&fit, &of_left.support, k)?;
    }
    // Coefficients `d` of the kept columns come with `-Z d` on the sparse ones.
    let lifted = |d: &Mat<T>| {
        let mut on_rest = product(cx, plain(z.view().subcols(0, k)), plain(d.view()))?;
        on_rest.data_mut().iter_mut().for_each(|w| *w = -*w);
        let mut all = scatter(&on_rest, &rest, n)?;
        all.add(&scatter(d, &kept, n)?);
        Ok::<_, Error>(all)
    };
    let (mut coef, mut basis) = (lifted(&d)?, lifted(&of_left.null_basis(k)?)?);
    (0..p).for_each(|t| rest.iter().zip(z.col(k + t)).for_each(|(&j, &z)| coef[(j, t)] += z));
    for t in 0..if found.answer.rank < x.rows { basis.cols() } else { 0 } {
        // The errors of `Z` must not count in the norm, where the units could make them large.
        let terms =
            collect(basis.col(t).iter().enumerate().map(|(j, v)| v.modulus() * norm_of(j)))?;
        let least = SOLVED_TO * norm(&terms);
        rest.iter().filter(|&&j| terms[j] <= least).for_each(|&j| basis[(j, t)] = T::ZERO);
    }
    let within = scatter(&of_dense.null_basis(dense.len())?, dense, n)?;
    (0..within.cols()).try_for_each(|t| basis.push_col(within.col(t)))?;
    if basis.cols() > 0 {
        let amounts = factor::solve(cx, View::of(basis.view()), View::of(coef.view()), exact)?;
        gemm(cx, coef.view_mut(), -1.0, plain(basis.view()), plain(amounts.coef.view()))?;
    }

    let may_have_hidden = is_limited && rank < k && of_dense.condition() > CLEAR_CONDITION;
    if may_have_hidden && found.answer.rank < x.rows {
        found.answer.caveat.get_or_insert(Caveat::UnclearRank);
        found.is_sure = false;
    }
    let is_cut =
        |l: usize| !of_left.support.contains(&l) && norm(e.col(l)) > SOLVED_TO * norm_of(kept[l]);
    found.answer = Answer {
        residual_norms: residual_norms(cx, x, &y, &coef)?,
        coef,
        rank: found.answer.rank + rank,
        knows_rank: found.is_sure,
        is_truncated: of_dense.is_truncated || (0..k).any(is_cut),
        ..found.answer
    };
    Ok(Some(found))
}

/// The independent columns of a tall matrix, whose columns have lost parts with the norms `offsets`.
fn split_of<T: Scalar>(
    cx: Context<'_>,
    columns: &Mat<T>,
    offsets: &[f64],
    settings: Settings,
) -> Result<InterpolativeDecomposition<T>> {
    let mut view = View::of(columns.view());
    view.offsets = offsets;
    let system = System::survey(cx, view, View::nothing(view.rows), false)?.0;
    InterpolativeDecomposition::of(cx, &system, None, &[], Pivoting::ByNorm, settings)
}
