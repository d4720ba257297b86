//! Compression of tall data to a small triangle, and what is then done with the triangle.
//!
//! `R* R = X* X` keeps every inner product of the columns. [`gram`] and [`cholesky`] find `R` with
//! a quarter of the work of [`qr`], but square the condition number; [`refine`] wins that back.
//! Square data has nothing to compress, and [`lu`] is quicker there.

pub(crate) mod cholesky;
pub(crate) mod conjugate_gradients;
mod deferred_shifts;
mod deferred_weights;
mod dense_gram;
pub(crate) mod gram;
pub(crate) mod lsmr;
pub(crate) mod lu;
pub(crate) mod operator;
pub(crate) mod orthogonal;
pub(crate) mod power;
pub(crate) mod qr;
pub(crate) mod rank;
pub(crate) mod refine;
pub(crate) mod reflections;
pub(crate) mod residual;
pub(crate) mod sparse;
pub(crate) mod svd;
pub(crate) mod triangle;
pub(crate) mod update;

pub(crate) use self::{
    cholesky::*, conjugate_gradients::*, gram::*, lsmr::*, lu::*, operator::*, orthogonal::*,
    power::*, qr::*, rank::*, refine::*,
};
pub(crate) use self::{reflections::*, residual::*, sparse::*, svd::*, triangle::*, update::*};

/// The most rows that one task compresses. The triangles of all tasks together then stay below a
/// tenth of the data, and no sum runs long enough to gather much error.
fn rows_per_task(cols: usize) -> usize {
    cols.saturating_mul(24).max(4096)
}

/// Lowers `most` rows a task where that gives a small tall matrix a half for a second thread.
fn at_least_halved(most: usize, rows: usize, cols: usize) -> usize {
    let is_small = (1 << 15..1 << 19).contains(&rows.saturating_mul(cols));
    if is_small && rows / 3 >= cols { most.min(rows - 1) } else { most }
}
