//! Very many targets of a small tall matrix: all the work on a block of them is done while it is in cache.

use std::ops::Range;

use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::triangle::Triangle;
use crate::base::{Context, Error, Result, Scalar, grain, pieces};
use crate::input::{SAFE_SQUARES, View};
use crate::kernels::{
    Combinations, Mat, Scratch, add_squared_norms, adjoint, collect, gemm, interleaved, part_of,
    plain, prefer_huge_pages, product, squared_norm, zeros,
};
use crate::linalg::{Refiner, Upper, inverse_of};
use crate::solver::system::{Answer, Settings, System};

/// The entries of `X` that stay in cache, and the least number of targets.
const MOST_ENTRIES: usize = 1 << 16;
const LEAST_TARGETS: usize = 1024;
/// The entries of the targets that are read twice while in cache, and their rows if those are contiguous.
const BLOCK: usize = 1 << 15;
const BAND: usize = 32;
/// Up to so many columns, combining the rows of the targets is quicker than a general product.
const FEW_COLUMNS: usize = 32;

/// `X⁺ = R⁻¹ Q*`. Both ways to apply it fill `w`, and give the squared norms of `y` and of `Q* y`.
struct Operator<T> {
    q_star: Mat<T>,
    inverse: Mat<T>,
}

impl<T: Scalar> Operator<T> {
    fn by_products(
        &self,
        cx: Context<'_>,
        y: MatRef<'_, T>,
        mut w: MatMut<'_, T>,
    ) -> Result<[Vec<f64>; 2]> {
        let ((n, p), m) = (w.shape(), y.nrows());
        let (mut squares, mut z) = (zeros(p)?, Mat::zeros(n, p)?);
        for rows in pieces(0..m, if y.row_stride() == 1 { m } else { BAND }) {
            let band = y.subrows(rows.start, rows.len());
            add_squared_norms(&mut squares, band);
            gemm(cx, z.view_mut(), 1.0, plain(self.q_star.block(0..n, rows)), plain(band))?;
        }
        // Fresh pages are cheaper if they are written first.
        w.fill(T::ZERO);
        gemm(cx, w, 1.0, plain(self.inverse.view()), plain(z.view()))?;
        Ok([squares, collect(z.data().chunks_exact(n).map(squared_norm))?])
    }

    /// For real targets whose rows are contiguous. Each lane has one of them.
    fn by_lines(&self, y: MatRef<'_, T>, w: MatMut<'_, T>) -> Result<[Vec<f64>; 2]> {
        let (n, p) = w.shape();
        let combine = |lines: MatRef<'_, f64>, factors: &Mat<T>| {
            // The padding keeps the sums from falling into the same cache sets.
            let (mut sums, mut squares) = (Mat::zeros(p + 8, n)?, zeros(p)?);
            let (factors, used) = (part_of(factors.view(), 0), sums.view_mut().subrows_mut(0, p));
            Combinations { lines, factors, sums: used, squares: &mut squares }.run();
            Ok::<_, Error>((sums, squares))
        };
        let (z, squares) = combine(part_of(y.transpose(), 0), &self.q_star)?;
        let (turned, explained) = combine(z.block(0..p, 0..n), &self.inverse)?;
        View::of(turned.block(0..p, 0..n).transpose()).read(0, interleaved(w))?;
        Ok([squares, explained])
    }
}

pub(crate) fn suits<T>(x: &View<'_, T>, y: &View<'_, T>, settings: Settings) -> bool {
    let is_small = x.rows >= x.cols && x.rows.saturating_mul(x.cols) <= MOST_ENTRIES;
    is_small && y.cols >= LEAST_TARGETS && !settings.extra_precise && !settings.needs_inverse
}

/// With Cholesky's `triangle` of a `system` without targets. `None` leaves `y`, and any refusal of it, to
/// the general solve.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    system: &System<'_, T>,
    triangle: &Triangle<T>,
    y: View<'_, T>,
) -> Result<Option<Answer<T>>> {
    if !system.a.units.scale.is_empty() {
        return Ok(None);
    }
    let (x, m, n, p) = (system.x, system.x.rows, system.x.cols, y.cols);
    let (a, norms, quality) = (x.to_mat(cx)?, system.a.norms(), triangle.quality);
    let inverse = inverse_of(cx, triangle.r())?;
    let q_star = product(cx, adjoint(inverse.view()), adjoint(a.view()))?;
    let operator = Operator { q_star, inverse };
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
    type Part<'p, T> = (Range<usize>, (MatMut<'p, T>, &'p mut [f64]));
    let run = |cx: Context<'_>, (targets, (mut out, residual_norms)): Part<'_, T>| {
        let (cx, mut room) = (cx.sequential(), Scratch::default());
        for some in pieces(targets.clone(), width) {
            cx.check()?;
            let block = y.subcols(some.clone()).block(0..m, &mut room)?;
            let mut w =
                out.rb_mut().subrows_mut(some.start - targets.start, some.len()).transpose_mut();
            let [squares, explained] = match by_rows && T::PARTS == 1 && n <= FEW_COLUMNS {
                true => operator.by_lines(block, w.rb_mut())?,
                false => operator.by_products(cx, block, w.rb_mut())?,
            };
            let is_zero = |t: usize| block.col(t).iter().all(|&y| y == T::ZERO);
            if !squares
                .iter()
                .enumerate()
                .all(|(t, square)| SAFE_SQUARES.contains(square) || is_zero(t))
            {
                return Ok(false);
            }
            let mut rss = collect(squares.iter().zip(explained).map(|(all, part)| all - part))?;
            if !rss.iter().zip(&squares).all(|(&rss, &square)| quality.suffices(rss, square)) {
                let found =
                    refiner.least_squares(cx, View::of(block), Mat::copy_of(w.as_ref())?)?;
                if !found.converged {
                    return Ok(false);
                }
                View::of(found.w.view()).read(0, w)?;
                rss = found.rss;
            }
            let own = residual_norms[some.start - targets.start..].iter_mut();
            own.zip(rss).for_each(|(norm, rss)| *norm = rss.sqrt());
        }
        Ok(true)
    };
    let (mut coef, mut residual_norms) = (Mat::zeros(n, p)?, zeros(p)?);
    prefer_huge_pages(coef.data_mut());
    let all = (0..p, (coef.view_mut().transpose_mut(), &mut residual_norms[..]));
    let served = cx.reduce(all, grain(width.max(p / 8), 8 * m * n), &run, &|_, a, b| Ok(a && b))?;
    Ok(served.then(|| Answer::new(coef, residual_norms, n, quality.condition)))
}
