//! The ways in which a system gets solved. [`policy`](super::policy) says which are tried.

/// The discriminant is its place in [`Route::NAMES`].
#[allow(dead_code)]
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub(crate) enum Route {
    /// Nothing was factored, since the matrix is empty.
    None,
    /// Of a Gram matrix formed in single precision, with mixed-precision refinement.
    SingleCholesky,
    /// Of the Gram matrix of the shorter side, at full rank: corrected semi-normal equations.
    Cholesky,
    /// The same with pivots, which gives an interpolative decomposition at a clear rank below that.
    PivotedCholesky,
    /// Elimination, for a large square matrix of full rank.
    Lu,
    /// Householder reflections on blocks of rows (TSQR), at full rank.
    Qr,
    /// Rank-revealing QR: a pursuit to the rank, with pivots chosen by norm. It serves any matrix.
    PivotedQr,
    /// The same with pivots that the targets choose: the paper's two-step route.
    Pursuit,
    /// The paper's one-step route, on `X X*`.
    OneStep,
    /// Cut at a share of the largest singular value. It serves any matrix.
    Svd,
    /// Cholesky on the matrix itself, for `pinv` of one that is positive semidefinite.
    Semidefinite,
    /// Conjugate gradients or LSMR.
    Iteration,
    /// Of the sparse Gram matrix, as a preconditioner.
    SparseCholesky,
}

#[allow(dead_code)]
impl Route {
    /// What results call them.
    pub const NAMES: [&str; 13] = [
        "none",
        "single-precision cholesky",
        "cholesky",
        "pivoted cholesky",
        "lu",
        "qr",
        "pivoted qr",
        "pursuit",
        "pursuit on the outer product",
        "svd",
        "semidefinite cholesky",
        "iteration",
        "sparse cholesky",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Whether it is one of the sparse solver's, which makes its own checks of the rounding.
    pub fn is_sparse(self) -> bool {
        matches!(self, Self::Iteration | Self::SparseCholesky)
    }
}
