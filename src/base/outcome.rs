//! How a call has ended.

/// Why a pursuit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StopReason {
    /// No column can lower the residual.
    Converged,
    /// `max_terms` is reached, or the next group would exceed it.
    MaxTerms,
    /// `tol` or `rtol` is met.
    Tolerance,
    /// The next step would exceed `max_norm`.
    MaxNorm,
    /// The next step would not lower the criterion.
    Criterion,
}

/// Why an answer may not be the one wanted. Python gives each as a warning.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Caveat {
    /// Centred columns are so nearly dependent that the fit may rest on the rounding of the numbers
    /// from which their means were taken.
    #[non_exhaustive]
    CentredColumns {
        /// The option that would count them as dependent.
        rcond: f64,
    },
    /// The default `rcond` has left out a direction that clearly lowers the residual.
    #[non_exhaustive]
    Truncated {
        /// The option that would keep it.
        rcond: f64,
        /// The residual norm with that direction, as a share of the one without.
        share: f64,
    },
    /// Some rows outweigh the others by so much that what those add has been lost.
    HeavyRows,
    /// Some columns of a distributed matrix outweigh the others in the same way.
    #[non_exhaustive]
    DrownedColumns {
        /// Of the matrix.
        rank: usize,
        /// How many directions the answer has.
        fitted: usize,
    },
    /// The iteration on a large sparse matrix has run out of steps.
    NotConverged,
    /// The iteration for absorbed effects has run out of steps.
    EffectsNotConverged,
    /// A large sparse matrix has singular values that are too small to be told from zero.
    UnclearRank,
    /// A route that cannot refine has lost most digits.
    #[non_exhaustive]
    IllConditioned {
        /// An estimate of the relative error.
        error: f64,
    },
}

impl std::fmt::Display for Caveat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::CentredColumns { rcond } => write!(
                f,
                "the coefficients are huge, since centred columns of X are dependent to within \
                 the rounding that centring can leave; pass rcond={:.0e} to count them as \
                 dependent, or rcond=0 if they are exact",
                1.5 * rcond
            ),
            Self::Truncated { rcond, share } => write!(
                f,
                "the default rcond counts a column of X as dependent, since it differs from a \
                 combination of the others by about its rounding, but it would lower the residual \
                 norm to {share:.3} of its value; if the numbers are exact, pass rcond={rcond:.0e}, \
                 and else subtract large offsets before rounding or multiplying the columns"
            ),
            Self::DrownedColumns { rank, fitted } => write!(
                f,
                "X has rank {rank}, but its columns differ so much in size that only {fitted} \
                 directions could be fitted; rescale the columns, or solve in memory"
            ),
            Self::IllConditioned { error } => write!(
                f,
                "X is so ill-conditioned that the relative error may be {error:.0e} or more; raise \
                 rcond, or solve in memory"
            ),
            Self::NotConverged => f.write_str(
                "LSMR did not converge, so this may be neither a least-squares solution nor the \
                 shortest; X is ill-conditioned: solve a dense copy, or pass a solver",
            ),
            Self::EffectsNotConverged => f.write_str(
                "the absorbed effects did not converge, so the coefficients and their errors may be \
                 off; their levels are barely connected, or the weights differ by many orders",
            ),
            Self::UnclearRank => f.write_str(
                "X is so ill-conditioned, or its units differ so much, that its rank is unclear and \
                 the coefficients may be far off; rescale it, or solve a dense copy",
            ),
            Self::HeavyRows => f.write_str(
                "some rows outweigh the others by so much that what those add is lost in the \
                 rounding; scale the heavy rows or their weights down, or set rcond to accept it",
            ),
        }
    }
}
