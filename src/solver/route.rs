//! The ways in which a system gets solved. [`policy`](super::policy) says which are tried.

/// Declares the routes with the names that results give them.
macro_rules! routes {
    ($($(#[$note:meta])* $route:ident = $name:literal,)*) => {
        /// The dense ones are in the order of their cost. The discriminant is the place in [`Route::ALL`].
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[repr(u8)]
        pub(crate) enum Route {
            $($(#[$note])* $route,)*
        }

        impl Route {
            pub const ALL: &[Self] = &[$(Self::$route,)*];
            pub const NAMES: &[&str] = &[$($name,)*];
        }
    };
}

routes! {
    /// Nothing was factored, since the matrix is empty.
    None = "none",
    /// Cholesky on the matrix itself, for `pinv` of one that is positive semidefinite.
    Semidefinite = "semidefinite cholesky",
    /// Of a Gram matrix formed in single precision, with mixed-precision refinement.
    SingleCholesky = "single-precision cholesky",
    /// Elimination, for a large square matrix of full rank.
    Lu = "lu",
    /// Of the Gram matrix of the shorter side, at full rank: corrected semi-normal equations.
    Cholesky = "cholesky",
    /// The same with pivots, which gives an interpolative decomposition at a clear rank below that.
    PivotedCholesky = "pivoted cholesky",
    /// Householder reflections on blocks of rows (TSQR), at full rank.
    Qr = "qr",
    /// Rank-revealing QR: a pursuit to the rank, with pivots chosen by norm. It serves any matrix.
    PivotedQr = "pivoted qr",
    /// The same with pivots that the targets choose: the paper's two-step route.
    Pursuit = "pursuit",
    /// Cut at a share of the largest singular value. It serves any matrix.
    Svd = "svd",
    /// The paper's one-step route, on `X X*`.
    OneStep = "pursuit on the outer product",
    /// Conjugate gradients or LSMR.
    Iteration = "iteration",
    /// Of the sparse Gram matrix, as a preconditioner.
    SparseCholesky = "sparse cholesky",
}

impl Route {
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Whether it is one of the sparse solver's, which makes its own checks of the rounding.
    pub fn is_sparse(self) -> bool {
        matches!(self, Self::Iteration | Self::SparseCholesky)
    }

    /// Whether it applies its orthogonal transformations to the targets that ride along.
    pub fn transforms_targets(self) -> bool {
        matches!(self, Self::Qr | Self::PivotedQr | Self::Pursuit)
    }
}
