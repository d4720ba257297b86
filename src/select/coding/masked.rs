//! Targets with gaps of their own, which share no Gram matrix. Each takes its products from its rows of `X`.

use std::ops::Range;

use super::coder::{Coder, Target};
use super::{Atoms, most_growth, padded, suits};
use crate::base::{Context, Options, Result, Scalar, grain};
use crate::input::{Gaps, SAFE_SQUARES, View, default_rcond, side_by_side};
use crate::kernels::{LineSum, collect, joined, reserve, squared_norm, vectorized, zeros};
use crate::select::results::{Layout, Solutions};

/// More targets than this that keep the same rows repay a Gram matrix of their own.
const MOST_SHARING: usize = 32;
const BATCH: usize = 128;

/// Some solutions, each with a layout of its own, and their targets, which rise.
pub(in crate::select) type Coded<T> = (Solutions<T>, Vec<usize>);

/// Solves what targets it can, and takes them out of the patterns of `gaps`.
pub(in crate::select) fn code_with_gaps<T: Scalar>(
    cx: Context<'_>,
    [x, y]: [View<'_, T>; 2],
    gaps: &mut Gaps<'_, T>,
    options: &Options<'_>,
) -> Result<Vec<Coded<T>>> {
    let mut targets = Vec::new();
    reserve(&mut targets, y.cols)?;
    let rare = gaps.patterns.iter().filter(|pattern| pattern.targets.len() <= MOST_SHARING);
    targets.extend(rare.flat_map(|pattern| &pattern.targets));
    targets.sort_unstable();
    if !suits(x, targets.len(), options)
        || options.model.weights.is_some()
        || options.rescaled
        || options.exclude.iter().any(|&j| j >= x.cols)
    {
        return Ok(Vec::new());
    }
    let shared = gaps.shared_weights()?.roots;
    let constant = View::ones(x.rows).subcols(0..usize::from(options.model.intercept));
    let columns = side_by_side(cx, &[x, constant].map(|part| part.weighted(&shared)))?.cast();
    let table = padded(columns.cols(), x.rows, |j, i| columns[(i, j)])?;
    // A column whose squares may underflow must not pass for one of zeros.
    let first_square = |j: usize| match j < columns.cols() && !options.exclude.contains(&j) {
        true if columns.col(j).iter().any(|&x| x != 0.0 && x * x < SAFE_SQUARES.start) => 1e-200,
        true => 0.0,
        false => f64::INFINITY,
    };
    let first_squares = collect((0..table.rows()).map(first_square))?;
    if squared_norm(columns.data()) >= SAFE_SQUARES.end {
        return Ok(Vec::new());
    }
    let atoms = Atoms { columns, table, shifts: Vec::new() };
    let layout = Layout {
        columns: x.cols,
        targets: 1,
        orthogonal: true,
        has_intercept: options.model.intercept,
        ..Layout::default()
    };
    let code_some = |cx: Context<'_>, at: Range<usize>| {
        let mut values = y.pick(&targets[at.clone()]).to_mat(cx)?.cast::<f64>();
        let (mut coder, mut solved, mut own) =
            (Coder::new(&atoms, options)?, Solutions::new(layout), Vec::new());
        let (mut mask, mut terms) =
            (zeros::<f64>(x.rows)?, collect((0..x.rows).map(|i| (i, 0.0)))?);
        for (k, &t) in targets[at].iter().enumerate() {
            cx.check()?;
            let (values, mut rows) = (values.col_mut(k), 0);
            for (i, (value, mask)) in values.iter_mut().zip(&mut mask).enumerate() {
                let is_kept = !value.is_nan() & shared.get(i).is_none_or(|&root| root > 0.0);
                (*value, *mask) = (if is_kept { *value } else { 0.0 }, f64::from(is_kept));
                terms[rows] = (i, *value);
                rows += usize::from(is_kept);
            }
            let (squared_norm, sum) = (
                squared_norm(values),
                LineSum { table: atoms.table.data(), terms: &terms[..rows] },
            );
            if !(coder.is_worth_a_try() && survey(&mut coder, &first_squares, sum)) {
                continue;
            }
            let rcond = options.rcond.unwrap_or(default_rcond(x.epsilon, x.cols.min(rows)));
            let target = Target {
                y: values,
                squared_norm,
                shift: 0.0,
                rounding: y.epsilon * squared_norm.sqrt(),
                unit: 1.0,
                rows,
                most_growth: most_growth(rcond, x.epsilon, rows),
                kept: Some((&mask, sum.terms)),
            };
            if coder.code(&target, &mut solved)? {
                solved.own_layouts.push(Layout { rows, observations: rows as f64, ..layout });
                own.push(t);
            }
        }
        Ok(vec![(solved, own)])
    };
    let cost = x.rows * x.cols * 4;
    let coded =
        cx.reduce(0..targets.len(), grain(BATCH, cost), &code_some, &|_, a, b| joined(a, b))?;
    let mut is_coded = zeros::<bool>(y.cols)?;
    coded.iter().flat_map(|(_, own)| own).for_each(|&t| is_coded[t] = true);
    gaps.patterns.retain_mut(|pattern| {
        pattern.targets.retain(|&t| !is_coded[t]);
        !pattern.targets.is_empty()
    });
    Ok(coded)
}

/// Finds the norms and the correlations on the rows of `sum`. False if some norm is too small to be safe.
fn survey(coder: &mut Coder<'_>, first_squares: &[f64], sum: LineSum<'_>) -> bool {
    let board = &mut coder.board;
    board.remaining.copy_from_slice(first_squares);
    board.survey(sum);
    vectorized(
        #[inline(always)]
        || {
            let mut is_safe = true;
            for (square, inverse) in board.remaining.iter_mut().zip(&mut board.inverse_squares) {
                let is_out = (*square == 0.0) | (*square == f64::INFINITY);
                is_safe &= is_out | (*square >= SAFE_SQUARES.start);
                *inverse = if is_out { 1.0 } else { 1.0 / *square };
                *square = if is_out { f64::INFINITY } else { *square };
            }
            is_safe
        },
    )
}
