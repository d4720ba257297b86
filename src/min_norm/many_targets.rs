//! Very many targets of a small tall matrix: all the work on a block of them is done while it is in cache.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::ReborrowMut;

use super::system::{Answer, Settings, System};
use super::triangle::Triangle;
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::factor::{Inverse, Refiner, Upper, solve as divide};
use crate::input::{SAFE_SQUARES, View};
use crate::kernels::{
    Mat, Scratch, add_combinations, add_squared_norms, adjoint, collect, gemm, interleaved,
    part_of, plain, prefer_huge_pages, product, squared_norm, zeros,
};

/// The entries of `X` that stay in cache, and the least number of targets.
const MOST_ENTRIES: usize = 1 << 16;
const LEAST_TARGETS: usize = 1024;
/// The entries of the targets that are read twice while in cache, and their rows if those are contiguous.
const BLOCK: usize = 1 << 15;
const BAND: usize = 32;
/// So many columns would leave most of a register tile idle.
const FEW_COLUMNS: usize = 6;

/// `None` unless it suits the data. It leaves all refusals of `y` to the other routes.
pub(super) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Option<Answer<T>>> {
    let (m, n, p) = (x.rows, x.cols, y.cols);
    if m < n || m.saturating_mul(n) > MOST_ENTRIES || p < LEAST_TARGETS || settings.extra_precise {
        return Ok(None);
    }
    let (system, mut gram) = System::survey(cx, x, View::nothing(m), true)?;
    let found = Triangle::by_cholesky(cx, &system, &mut gram)?.filter(|found| {
        found.quality.condition <= system.most_condition(settings.rcond)
            && system.a.units.scale.is_empty()
    });
    let Some(triangle) = found else { return Ok(None) };
    let (a, norms, quality) = (x.to_mat(cx)?, system.a.norms(), triangle.quality);
    let mut inverse = Mat::identity(n)?;
    divide(cx, triangle.r(), Inverse::Plain, inverse.view_mut())?;
    let q_star = product(cx, adjoint(inverse.view()), adjoint(a.view()))?;
    let q = Mat::adjoint_of(q_star.view())?;
    let refiner = Refiner {
        a: &[View::of(a.view())],
        norms: &norms,
        r: Upper::Square(triangle.r()),
        quality,
        extra_precise: false,
    };

    // Long runs of a row keep the prefetcher ahead.
    let by_rows = y.is_by_rows() && y.direct().is_some();
    let width = (BLOCK / if by_rows { BAND } else { m }).clamp(16, 1024) / 8 * 8;
    let run = |cx: Context<'_>, (targets, mut out): (Range<usize>, MatMut<'_, T>)| {
        let (cx, mut room, mut residual_norms) = (cx.sequential(), Scratch::default(), Vec::new());
        for some in pieces(targets.clone(), width) {
            cx.check()?;
            let block = y.subcols(some.clone()).block(0..m, &mut room)?;
            let mut squares = zeros(some.len())?;
            let mut z = Mat::zeros(n, some.len())?;
            if by_rows && T::PARTS == 1 && n <= FEW_COLUMNS {
                let mut turned = Mat::zeros(some.len(), n)?;
                add_combinations(
                    part_of(block.transpose(), 0),
                    part_of(q.view(), 0),
                    turned.view_mut(),
                    &mut squares,
                );
                View::of(turned.view()).read(0, interleaved(z.view_mut()).transpose_mut())?;
            } else {
                for rows in pieces(0..m, if by_rows { BAND } else { m }) {
                    let band = block.subrows(rows.start, rows.len());
                    add_squared_norms(&mut squares, band);
                    gemm(cx, z.view_mut(), 1.0, plain(q_star.block(0..n, rows)), plain(band))?;
                }
            }
            let is_zero = |t: usize| block.col(t).iter().all(|&y| y == T::ZERO);
            if !squares
                .iter()
                .enumerate()
                .all(|(t, square)| SAFE_SQUARES.contains(square) || is_zero(t))
            {
                return Ok(None);
            }
            let mut w =
                out.rb_mut().subrows_mut(some.start - targets.start, some.len()).transpose_mut();
            // Fresh pages are cheaper if they are written first.
            w.fill(T::ZERO);
            gemm(cx, w.rb_mut(), 1.0, plain(inverse.view()), plain(z.view()))?;
            let left = |(z, square): (&[T], &f64)| square - squared_norm(z);
            let mut rss = collect(z.data().chunks_exact(n).zip(&squares).map(left))?;
            if !rss.iter().zip(&squares).all(|(&rss, &square)| quality.suffices(rss, square)) {
                let found =
                    refiner.least_squares(cx, View::of(block), Mat::copy_of(w.as_ref())?)?;
                if !found.converged {
                    return Ok(None);
                }
                View::of(found.w.view()).read(0, w)?;
                rss = found.rss;
            }
            residual_norms.extend(rss.into_iter().map(f64::sqrt));
        }
        Ok(Some(residual_norms))
    };
    let mut coef = Mat::zeros(n, p)?;
    prefer_huge_pages(coef.data_mut());
    let all = (0..p, coef.view_mut().transpose_mut());
    let found = cx.reduce(all, grain(width.max(p / 8), 8 * m * n), &run, &|_, a, b| {
        Ok(a.zip(b).map(|(a, b)| [a, b].concat()))
    })?;
    Ok(found.map(|residual_norms| Answer::new(coef, residual_norms, n, quality.condition)))
}
