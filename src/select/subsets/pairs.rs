//! The best pair of columns, from their Gram matrix, a tile at a time.
//!
//! Unit columns with the products `a` and `b` with the residual, and `ρ` with each other, together gain
//! `|a|² + |b - ρ a|² / (1 - |ρ|²)`. Inner products have half the digits, so each pair that could beat
//! the table within their errors is evaluated afresh.

use std::ops::Range;

use super::table::Table;
use crate::base::{Context, EPS, Result, Scalar, grain, pieces};
use crate::kernels::{
    Mat, adjoint, collect, collect_all, joined, plain, product, push, vectorized,
};
use crate::select::space::Space;

/// The columns of a tile, and its rows.
const TILE: [usize; 2] = [192, 768];
/// With more doubtful pairs than so many for each column, the branch and bound is quicker.
const MOST_DOUBTFUL: usize = 32;

/// Its time, in the multiply-adds of the branch and bound. Those of a product are much quicker.
pub(super) fn work(rows: usize, columns: usize) -> usize {
    columns.saturating_pow(2).saturating_mul(rows.saturating_add(64)) / 16
}

/// Whether the table now has the best subset with two more columns than the included ones.
pub(super) fn prove<T: Scalar>(
    cx: Context<'_>,
    space: &Space<'_, T>,
    table: &mut Table,
) -> Result<bool> {
    let (root, columns) = (&space.root, collect_all(space.units.iter().flatten().copied())?);
    let (n, first, size) = (columns.len(), root.len(), space.size_of(root) + 2);
    let units = collect(columns.iter().map(|&j| root.remaining[j].sqrt().recip()))?;
    let mut rows = Mat::zeros(n, root.rows.cols() - first)?;
    for l in 0..rows.cols() {
        let (row, entries) = (root.rows.col(first + l), columns.iter().zip(&units));
        rows.col_mut(l)
            .iter_mut()
            .zip(entries)
            .for_each(|(to, (&j, &unit))| *to = row[j].times(unit));
    }
    let products = collect(
        columns.iter().zip(&units).map(|(&j, &unit)| root.correlations[j].times(unit).conj()),
    )?;
    let error = 16.0 * EPS * (4.0 + (rows.cols() as f64).sqrt()) * root.rss();
    let least = root.rss() - table.limit(size);
    // It has the sign of the pair's gain less `needed`, which is that beyond the first column's.
    let excess = |a: T, b: T, rho: T, needed: f64| {
        (b - rho * a).abs_squared() - needed * (1.0 - rho.abs_squared())
    };

    let of_strip = |cx: Context<'_>, strip: Range<usize>| -> Result<_> {
        let (own, mut found) = (rows.view().subrows(strip.start, strip.len()), Vec::new());
        for others in pieces(strip.start..n, TILE[1]) {
            cx.check()?;
            let block = rows.view().subrows(others.start, others.len());
            let tile = product(cx.sequential(), plain(block), adjoint(own))?;
            for (k, i) in strip.clone().enumerate() {
                let skipped = (i + 1).saturating_sub(others.start).min(others.len());
                let (a, needed) = (products[i], least - products[i].abs_squared());
                let (b, rho) =
                    (&products[others.start + skipped..others.end], &tile.col(k)[skipped..]);
                let has_any = vectorized(
                    #[inline(always)]
                    || {
                        b.iter().zip(rho).fold(false, |any, (&b, &rho)| {
                            any | (excess(a, b, rho, needed) > -error)
                        })
                    },
                );
                for (j, (&b, &rho)) in
                    (others.start + skipped..).zip(b.iter().zip(rho)).take_while(|_| has_any)
                {
                    if excess(a, b, rho, needed) > -error {
                        push(&mut found, (i, j, rho))?;
                    }
                }
            }
            if found.len() > MOST_DOUBTFUL * n {
                return Ok(None);
            }
        }
        Ok(Some(found))
    };
    let merge = |_: Context<'_>, a: Option<Vec<_>>, b: Option<Vec<_>>| {
        Ok(a.zip(b)
            .map(|(a, b)| joined(a, b))
            .transpose()?
            .filter(|all| all.len() <= MOST_DOUBTFUL * n))
    };
    // A strip is shorter the later it starts, so each task takes one from either end.
    let strips: Vec<_> = pieces(0..n, TILE[0]).collect();
    let of_two = |cx: Context<'_>, at: Range<usize>| {
        let (early, late) = (at.start, strips.len() - 1 - at.start);
        let second =
            if late > early { of_strip(cx, strips[late].clone())? } else { Some(Vec::new()) };
        merge(cx, of_strip(cx, strips[early].clone())?, second)
    };
    let split = grain(1, n * TILE[0] * rows.cols());
    let Some(mut doubtful) = cx.reduce(0..strips.len().div_ceil(2), split, &of_two, &merge)? else {
        return Ok(false);
    };
    doubtful.sort_unstable_by_key(|&(i, j, _)| (i, j));
    for (i, j, rho) in doubtful {
        let needed = root.rss() - table.limit(size) - products[i].abs_squared();
        if excess(products[i], products[j], rho, needed) > -error {
            table.offer(cx, space, &[i, j])?;
        }
    }
    Ok(true)
}
