//! The user's matrices, read in place: dense, sparse, or formed on demand.

pub(crate) mod apart;
pub(crate) mod balance;
pub(crate) mod borrowed;
pub(crate) mod gaps;
mod gather;
mod joined;
pub(crate) mod lazy;
pub(crate) mod lines;
pub(crate) mod matrix;
pub(crate) mod operator;
mod parts;
pub(crate) mod polynomial;
mod prediction;
pub(crate) mod problem;
pub(crate) mod products;
pub(crate) mod rounding;
mod sorter;
pub(crate) mod sparse;
pub(crate) mod units;
pub(crate) mod view;
pub(crate) mod weights;

pub(crate) use self::{
    balance::*, gaps::*, lines::*, matrix::*, parts::*, problem::*, products::*, rounding::*,
};
#[cfg(feature = "python")]
pub(crate) use self::{
    borrowed::{Index, expect_as_many},
    lazy::{Supplier, Task, Workers},
    polynomial::{Basis, Polynomial, Terms},
};
pub(crate) use self::{lazy::LazyMatrix, operator::LinearOperator, prediction::predict};
pub(crate) use self::{sorter::Sorter, sparse::*, units::*, view::*, weights::*};
