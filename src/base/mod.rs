//! What every layer shares: errors, numbers, threads, options and the ways in which a call can end.

pub(crate) mod context;
pub(crate) mod error;
pub(crate) mod model;
pub(crate) mod options;
pub(crate) mod outcome;
pub(crate) mod scalar;
#[allow(unsafe_code)]
pub(crate) mod second_thread;

pub(crate) use self::{
    context::*, error::*, model::*, options::*, outcome::*, scalar::*, second_thread::*,
};
