//! One pass over a matrix: the norms of its columns, and their products with other vectors.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::ReborrowMut;

use super::sparse::{SparseView, Sum};
use super::view::{Store, View};
use crate::base::{Context, Result, Scalar, grain, pieces};
use crate::kernels::{
    Block, Mat, SKINNY, Scratch, add_squared_norms, adjoint, claim_pages, column, gemm, plain,
    zeros,
};

/// `X* V`.
pub(crate) fn correlate<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    v: View<'_, T>,
) -> Result<Mat<T>> {
    Ok(pass(cx, x, v, false)?.0)
}

/// The squared norms of the columns.
pub(crate) fn squared_norms<T: Scalar>(cx: Context<'_>, x: View<'_, T>) -> Result<Vec<f64>> {
    Ok(pass(cx, x, View::nothing(x.rows), true)?.1)
}

/// `X* V` and, if asked for, the squared norms of the columns of `X`.
pub(crate) fn pass<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    v: View<'_, T>,
    with_norms: bool,
) -> Result<(Mat<T>, Vec<f64>)> {
    if x.is_bordered() {
        let (mut products, mut norms) = pass(cx, x.data(), v.top(x.data_rows), with_norms)?;
        let is_zero = x.penalty == 0.0 || v.is_bordered() && v.penalty == 0.0;
        let mut below = Mat::zeros(x.rows - x.data_rows, if is_zero { 0 } else { v.cols })?;
        v.subcols(0..below.cols()).read(x.data_rows, below.view_mut())?;
        for (i, j, penalty) in x.penalties() {
            (0..below.cols())
                .for_each(|t| products[(j, t)] += below[(i - x.data_rows, t)].times(penalty));
            norms.get_mut(j).into_iter().for_each(|square| *square += penalty * penalty);
        }
        return Ok((products, norms));
    }
    if let Some((whole, picked)) = x.unpicked().filter(|_| v.cols <= 2 && !with_norms) {
        let all = pass(cx, whole, v, false)?.0;
        return Ok((Mat::from_fn(x.cols, v.cols, |l, t| all[(picked[l], t)])?, Vec::new()));
    }
    match x.store {
        Store::Sparse(matrix) => sparse_pass(cx, matrix, x, v, with_norms),
        Store::Lazy(matrix) => matrix.pass(cx, x, v, with_norms),
        _ => dense_pass(cx, x, v, with_norms),
    }
}

/// With a few vectors, `V* X` reads `X` in place, where `X* V` would pack it. Two would leave most
/// of a tile idle, and go one after the other.
fn is_flipped<T: Scalar>(v: View<'_, T>) -> bool {
    v.cols > 2 && v.cols * T::PARTS <= SKINNY
}

fn dense_pass<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    v: View<'_, T>,
    with_norms: bool,
) -> Result<(Mat<T>, Vec<f64>)> {
    let (n, k) = (x.cols, v.cols);
    let flipped = is_flipped(v);
    let wide = (32768 / x.rows.max(1)).max(match x.is_by_rows() {
        true if x.direct().is_some() => 1400,
        // What has to be converted must stay in cache.
        true => 640,
        false => (n / 8).clamp(256, 2048),
    });
    let leaf = |cx: Context<'_>, rows: Range<usize>| {
        let mut products = if flipped { Mat::zeros(k, n)? } else { Mat::zeros(n, k)? };
        claim_pages(products.data_mut());
        let mut norms = zeros(n)?;
        let out = if flipped { products.view_mut().transpose_mut() } else { products.view_mut() };
        let split = grain(wide, rows.len() * k.max(8));
        cx.for_each((0..n, (out, &mut norms[..])), split, &|cx, (cols, (out, norms))| {
            let norms = with_norms.then_some(norms);
            accumulate(cx, x.subcols(cols), v, rows.clone(), out, norms)
        })?;
        Ok((products, norms))
    };
    let merge = |_: Context<'_>, mut a: (Mat<T>, Vec<f64>), b: (Mat<T>, Vec<f64>)| {
        a.0.add(&b.0);
        a.1.iter_mut().zip(b.1).for_each(|(sum, term)| *sum += term);
        Ok(a)
    };
    let (products, norms) =
        cx.reduce(0..x.rows, grain(4096.max(32 * k), n * k.max(8)), &leaf, &merge)?;
    Ok((if flipped { Mat::adjoint_of(products.view())? } else { products }, norms))
}

fn accumulate<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    v: View<'_, T>,
    rows: Range<usize>,
    mut out: MatMut<'_, T>,
    mut norms: Option<&mut [f64]>,
) -> Result<()> {
    let (mut x_room, mut v_room) = (Scratch::default(), Scratch::default());
    let flipped = is_flipped(v);
    let read_once = norms.is_none() && v.cols != 2 && x.direct().is_some();
    // A block that is read twice has to stay in cache.
    let (height, width) = match (x.is_by_rows(), v.cols * T::PARTS > SKINNY) {
        (_, true) => (256, if read_once { x.cols } else { 256 }),
        (true, false) => {
            ((16384 / x.cols.max(1)).clamp(if read_once { 64 } else { 32 }, 256) / 16 * 16, x.cols)
        }
        (false, false) => {
            (1024, if read_once { x.cols } else { 32.max(32768 / rows.len().max(1)) })
        }
    };
    for rows in pieces(rows, height) {
        let v = v.block(rows.clone(), &mut v_room)?;
        for cols in pieces(0..x.cols, width) {
            cx.check()?;
            let out = out.rb_mut().subrows_mut(cols.start, cols.len());
            let vectors =
                if norms.is_none() && v.row_stride() == 1 { v.ncols() } else { usize::MAX };
            let block =
                match x.subcols(cols.clone()).block_for(vectors, rows.clone(), &mut x_room)? {
                    Block::Double(block) => block,
                    single => {
                        single.add_adjoint_product(cx, out, v)?;
                        continue;
                    }
                };
            match flipped {
                true => gemm(cx.sequential(), out.transpose_mut(), 1.0, adjoint(v), plain(block))?,
                false if v.ncols() > 2 => gemm(cx, out, 1.0, adjoint(block), plain(v))?,
                false => out.col_iter_mut().zip(v.col_iter()).try_for_each(|(out, v)| {
                    gemm(cx, out.as_mat_mut(), 1.0, adjoint(block), plain(v.as_mat()))
                })?,
            }
            if let Some(norms) = &mut norms {
                add_squared_norms(&mut norms[cols], block);
            }
        }
    }
    Ok(())
}

fn sparse_pass<T: Scalar>(
    cx: Context<'_>,
    matrix: SparseView<'_, T>,
    x: View<'_, T>,
    v: View<'_, T>,
    with_norms: bool,
) -> Result<(Mat<T>, Vec<f64>)> {
    let (n, cost) = (x.cols, 16 * matrix.entries_per_column());
    let (mut out, mut norms) = (Mat::zeros(n, v.cols)?, zeros(if with_norms { n } else { 0 })?);
    let split = grain((1 << 20) / cost, cost);
    cx.for_each((0..norms.len(), &mut norms[..]), split, &|_, (cols, norms)| {
        for (j, squared_norm) in cols.zip(norms) {
            let mut sum = Sum::default();
            matrix.visit_column(&x, x.stored(j), |_, value| sum.add(value.abs_squared()));
            *squared_norm = sum.total();
        }
        Ok(())
    })?;
    if matches!(v.store, Store::Sparse(other) if other.is(matrix)) {
        let columns = out.view_mut().transpose_mut();
        cx.for_each((0..v.cols, columns), grain(4, n + 16 * cost), &|_, (cols, mut out)| {
            for (at, j) in cols.map(|j| v.stored(j)).enumerate() {
                let out = crate::kernels::mat::column_mut(out.rb_mut().transpose_mut(), at);
                match x.is_picked() {
                    true => out
                        .iter_mut()
                        .enumerate()
                        .for_each(|(i, out)| *out = matrix.product(&x, x.stored(i), j)),
                    false => matrix.products(&x, j, out)?,
                }
            }
            Ok(())
        })?;
        return Ok((out, norms));
    }
    for t in 0..v.cols {
        let vector = v.subcols(t..t + 1).to_mat(cx)?;
        let vector = column(vector.view(), 0);
        cx.for_each((0..n, out.col_mut(t)), split, &|_, (cols, out)| {
            for (j, out) in cols.zip(out) {
                let mut sum = Sum::default();
                matrix.visit_column(&x, x.stored(j), |i, value| sum.add(value.conj() * vector[i]));
                *out = sum.total();
            }
            Ok(())
        })?;
    }
    Ok((out, norms))
}
