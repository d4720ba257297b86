//! The Cholesky factor of `A* A + δ I`, for a tall sparse `A` with columns of unit norm.
//!
//! The shift lets it exist at any rank. It is a preconditioner, whose errors refinement removes.
//! Each stage tells the `cost` of the next, as measured in visits of a product to an entry of `A`.

mod dissection;
mod gram;
mod numeric;
mod ordering;
mod pattern;
mod source;
mod supernodes;
mod sweeps;

use std::array::from_fn;

use faer::MatMut;
use faer::reborrow::Reborrow;

pub(crate) use self::gram::RowLengths;
use self::gram::Upper;
use self::numeric::Supernodal;
use self::ordering::{Ordered, Plan};
use super::{Inverse, cholesky, solve};
use crate::base::{Context, Result, Scalar, pieces};
use crate::input::Lines;
use crate::kernels::{Mat, adjoint, gemm, plain, product};

/// The Gram matrix, but for the few rows that would have filled it, whose adjoints are kept.
pub(crate) struct SparseGram<T> {
    upper: Upper<T>,
    plan: Plan,
    full_rows: Mat<T>,
}

impl<T: Scalar> SparseGram<T> {
    /// For the `rows` with each column times its `scale`.
    pub fn of(
        cx: Context<'_>,
        rows: &Lines<'_, T>,
        scale: &[f64],
        lengths: &RowLengths,
    ) -> Result<Self> {
        let mut full_rows = Mat::zeros(scale.len(), lengths.full.len())?;
        for (k, &i) in lengths.full.iter().enumerate() {
            rows.line(i).for_each(|(j, value)| full_rows[(j, k)] = value.conj().times(scale[j]));
        }
        let upper = Upper::of(cx, rows, scale, lengths)?;
        Ok(Self { plan: Plan::of(cx, &upper, lengths.band)?, upper, full_rows })
    }

    /// For a Hermitian matrix that has been formed already, with a unit diagonal and both triangles.
    pub fn given(cx: Context<'_>, rows: &Lines<'_, T>) -> Result<Self> {
        let (upper, band) = Upper::given(rows)?;
        let full_rows = Mat::zeros(rows.length, 0)?;
        Ok(Self { plan: Plan::of(cx, &upper, band)?, upper, full_rows })
    }

    /// Of the analysis.
    pub fn cost(&self) -> f64 {
        self.plan.cost
    }

    pub fn analysed(self, cx: Context<'_>) -> Result<Analysis<T>> {
        Ok(Analysis { ordered: Ordered::of(cx, self.upper, self.plan)?, full_rows: self.full_rows })
    }
}

/// For each entry of the Gram matrix, in an order that is given.
const ANALYSIS_COST: f64 = 40.0;

/// For a factor of this `size`, made by so many multiply-adds, and so many least-squares `solves`.
fn factor_cost(size: f64, work: f64, solves: usize) -> f64 {
    0.06 * work + (6 + 5 * solves) as f64 * size
}

/// The same in the order that keeps its factor sparse, before any arithmetic on it.
pub(crate) struct Analysis<T> {
    ordered: Ordered<T>,
    full_rows: Mat<T>,
}

impl<T: Scalar> Analysis<T> {
    pub fn cost(&self, solves: usize) -> f64 {
        self.ordered.pattern.cost(solves)
    }

    /// `None` if the rounding of the Gram matrix exceeds the shift.
    pub fn factor(&self, cx: Context<'_>, shift: f64) -> Result<Option<SparseCholesky<T>>> {
        let Some(sparse) = Supernodal::of(cx, &self.ordered, shift)? else { return Ok(None) };
        // With `K = L L*` and `C = L⁻¹ U`, the whole matrix is `L (I + C C*) L*`.
        let mut c = Mat::zeros(self.full_rows.cols(), self.full_rows.rows())?;
        for some in pieces(0..c.rows(), 4) {
            let entry =
                |j, l| if l < some.len() { self.full_rows[(j, some.start + l)] } else { T::ZERO };
            for (place, lanes) in
                sparse.forward::<4>(cx, |j| from_fn(|l| entry(j, l)))?.iter().enumerate()
            {
                c.col_mut(place)[some.clone()].copy_from_slice(&lanes[..some.len()]);
            }
        }
        let mut capacitance = Mat::identity(c.rows())?;
        gemm(cx, capacitance.view_mut(), 1.0, plain(c.view()), adjoint(c.view()))?;
        Ok(cholesky(cx, capacitance, 0.0)?.map(|r| SparseCholesky { shift, sparse, c, r }))
    }
}

pub(crate) struct SparseCholesky<T> {
    pub shift: f64,
    sparse: Supernodal<T>,
    /// The transpose of `C`, and the factor of the conjugate of `I + C* C`.
    c: Mat<T>,
    r: Mat<T>,
}

impl<T: Scalar> SparseCholesky<T> {
    /// `(A* A + δ I)⁻¹ b` in each lane.
    pub fn solve<const L: usize>(&self, cx: Context<'_>, b: &[[T; L]]) -> Result<Vec<[T; L]>> {
        let mut lanes = self.sparse.forward(cx, |j| b[j])?;
        if self.c.rows() > 0 {
            let x = MatMut::from_column_major_slice_mut(lanes.as_flattened_mut(), L, b.len());
            // Woodbury's identity, on the conjugates, since vectors are rows here.
            let mut amounts = product(cx, plain(self.c.view()), adjoint(x.rb()))?;
            solve(cx, self.r.view(), Inverse::Adjoint, amounts.view_mut())?;
            solve(cx, self.r.view(), Inverse::Plain, amounts.view_mut())?;
            gemm(cx, x, -1.0, adjoint(amounts.view()), plain(self.c.view()))?;
        }
        self.sparse.backward(cx, &mut lanes)
    }

    pub fn log_determinant(&self) -> f64 {
        let of_rows: f64 = (0..self.r.cols()).map(|k| self.r[(k, k)].re().ln()).sum();
        2.0 * (self.sparse.pivots().map(f64::ln).sum::<f64>() + of_rows)
    }
}

#[cfg(test)]
mod tests;
