//! Some rows of the data, as the passes over it multiply with them.

use bytemuck::{cast_slice, cast_slice_mut};
use faer::reborrow::ReborrowMut;
use faer::{MatMut, MatRef};

use super::gemm::{adjoint, gemm, plain};
use super::gemv::add_real_product;
use super::mat::{column, column_mut, part_of};
use crate::base::{Context, Result, Scalar};

/// Its rows or its columns are contiguous.
#[derive(Clone, Copy)]
pub(crate) enum Block<'a, T> {
    Double(MatRef<'a, T>),
    /// For a real `T` and a few vectors, which would not repay a converted copy.
    Single(MatRef<'a, f32>),
}

impl<T: Scalar> Block<'_, T> {
    pub fn ncols(self) -> usize {
        match self {
            Self::Double(a) => a.ncols(),
            Self::Single(a) => a.ncols(),
        }
    }

    /// The distance to the rows that lie so many half blocks further down.
    pub fn lead(self, halves: usize) -> isize {
        let (rows, down) = match self {
            Self::Double(a) => (a.nrows(), a.row_stride()),
            Self::Single(a) => (a.nrows(), a.row_stride()),
        };
        down * (halves * rows / 2) as isize
    }

    /// `out -= A b`. It is the first of two readings, which between them prefetch the next block.
    pub fn subtract_product(
        self,
        cx: Context<'_>,
        out: MatMut<'_, T>,
        b: MatRef<'_, T>,
    ) -> Result<()> {
        match self {
            Self::Single(a) => by_columns(out, -1.0, a, b, self.lead(1)),
            Self::Double(a) if is_real_vector(b) => {
                by_columns(out, -1.0, part_of(a, 0), b, self.lead(1))
            }
            Self::Double(a) => gemm(cx, out, -1.0, plain(a), plain(b))?,
        }
        Ok(())
    }

    /// `out += A* b`, the second reading.
    pub fn add_adjoint_product(
        self,
        cx: Context<'_>,
        out: MatMut<'_, T>,
        b: MatRef<'_, T>,
    ) -> Result<()> {
        match self {
            Self::Single(a) => by_columns(out, 1.0, a.transpose(), b, self.lead(2)),
            Self::Double(a) if is_real_vector(b) => {
                by_columns(out, 1.0, part_of(a, 0).transpose(), b, self.lead(2))
            }
            Self::Double(a) => gemm(cx, out, 1.0, adjoint(a), plain(b))?,
        }
        Ok(())
    }
}

fn is_real_vector<T: Scalar>(b: MatRef<'_, T>) -> bool {
    T::PARTS == 1 && b.ncols() == 1
}

fn by_columns<T: Scalar, E: crate::base::Stored>(
    mut out: MatMut<'_, T>,
    sign: f64,
    a: MatRef<'_, E>,
    b: MatRef<'_, T>,
    lead: isize,
) {
    for t in 0..b.ncols() {
        let out = cast_slice_mut(column_mut(out.rb_mut(), t));
        add_real_product(out, sign, a, cast_slice(column(b, t)), lead);
    }
}
