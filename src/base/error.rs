//! The one error type of the crate.

use super::Scalar;

/// Why a call gave no answer. Inputs and accumulators are left as they were.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Two arguments disagree about a length.
    #[error("{what} is {found}, but must be {expected}")]
    #[non_exhaustive]
    Shape {
        /// The length at fault, in words.
        what: &'static str,
        /// What the other arguments call for.
        expected: usize,
        /// What was given.
        found: usize,
    },
    /// An entry is NaN or infinite. It is the first such entry, reading row by row.
    #[error("{argument} has {} at row {row}, column {column}; drop or impute it",
        if value.is_nan() { "NaN" } else { "an infinity (inf)" })]
    #[non_exhaustive]
    NonFinite {
        /// `"X"` or `"y"`.
        argument: &'static str,
        /// Counted from zero.
        row: usize,
        /// Counted from zero.
        column: usize,
        /// The offending real or imaginary part.
        value: f64,
    },
    /// One member of a stack is at fault. It is the first such member.
    #[error("in member {index} of the stack, {source}")]
    #[non_exhaustive]
    Member {
        /// Counted from zero.
        index: usize,
        /// What that member would give alone.
        source: Box<Error>,
    },
    /// An option is out of range, or at odds with another.
    #[error("{option} {reason}")]
    #[non_exhaustive]
    InvalidOption {
        /// Its name.
        option: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// The index arrays of a sparse matrix do not describe a matrix of its shape.
    #[error("the sparse matrix X is corrupt: {0}")]
    CorruptSparse(String),
    /// A working array could not be allocated.
    #[error("cannot allocate {} ({bytes} bytes) of working memory", readable_size(*bytes))]
    #[non_exhaustive]
    OutOfMemory {
        /// The size needed.
        bytes: u128,
    },
    /// A matrix that is not stored has more columns than can be indexed.
    #[error("the dictionary has {} terms, and the limit is {}; use fewer features or a lower degree",
        readable_count(*columns), u32::MAX)]
    #[non_exhaustive]
    TooManyColumns {
        /// Rounded, if they are over 2⁵³.
        columns: f64,
    },
    /// The scores of all columns of such a matrix would not fit in memory.
    #[error("the dictionary has {columns} terms, and their scores need {} of memory; use fewer",
        readable_size(*bytes))]
    #[non_exhaustive]
    NoRoomForScores {
        /// How many it has.
        columns: usize,
        /// The size needed.
        bytes: u128,
    },
    /// A [`Supplier`](crate::Supplier) or a [`LinearOperator`](crate::LinearOperator) has failed, for
    /// this reason of its own.
    #[error("the supplier of X has failed: {0}")]
    Supplier(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// The answer exists, but double precision cannot hold it.
    #[error("the result overflows double precision; rescale X or y")]
    Overflow,
    /// A singular value decomposition failed. That of this release always converges.
    #[error("SVD did not converge")]
    NoConvergence,
    /// The cancellation flag of the options was raised.
    #[error("cancelled")]
    Cancelled,
    /// Saved state is truncated, damaged, or from a newer release.
    #[error("cannot load the accumulator: {0}")]
    Format(String),
    /// A file could not be read or written.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// The result of every fallible function of the crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn non_finite(
        argument: &'static str,
        place: (usize, usize),
        entry: impl Scalar,
    ) -> Self {
        let value = if entry.re().is_finite() { entry.im() } else { entry.re() };
        Self::NonFinite { argument, row: place.0, column: place.1, value }
    }

    /// With the index of a member of a stack, if that is at fault.
    pub(crate) fn in_member(self, index: usize) -> Self {
        match self {
            Self::Cancelled | Self::OutOfMemory { .. } => self,
            _ => Self::Member { index, source: Box::new(self) },
        }
    }

    /// The same without the index of a member, for a stack that the user has not made.
    pub(crate) fn of_member(self) -> Self {
        if let Self::Member { source, .. } = self { *source } else { self }
    }

    pub(crate) fn option(option: &'static str, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self::InvalidOption { option, reason }
    }
}

pub(crate) fn expect_length(what: &'static str, expected: usize, found: usize) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    Err(Error::Shape { what, expected, found })
}

fn readable_count(count: f64) -> String {
    match count {
        ..1e15 => count.to_string(),
        ..f64::INFINITY => format!("{count:.2e}"),
        _ => "over 1e300".into(),
    }
}

fn readable_size(bytes: u128) -> String {
    const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
    let power = (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
    format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power])
}
