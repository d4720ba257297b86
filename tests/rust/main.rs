//! The public interface of the crate. One binary, since each would compile the solvers anew.

mod dictionaries;
mod factor;
mod inference;
mod interface;
#[cfg(feature = "lapack")]
mod lapack;
mod operators;
mod oracle;
mod properties;
mod regression;
mod released;
mod sparse;
