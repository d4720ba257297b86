//! SIMD loops and raw memory access, where nearly all `unsafe` outside the Python binding is.
//!
//! The products are written here, on `pulp`, and not taken from `faer`, for three reasons. The
//! symmetric product of tall data and the product with a dozen vectors measure two to three times
//! faster; sums run in an order that no thread count changes; and no buffer is allocated in a way
//! that can abort the process. `faer` supplies the matrix views.

mod across;
#[cfg(target_arch = "x86_64")]
mod assembly;
mod block;
mod combine;
mod fusion;
pub(crate) mod gemm;
pub(crate) mod gemv;
mod group;
mod leading;
pub(crate) mod mat;
mod members;
mod pack;
mod packing;
mod pages;
pub(crate) mod precise;
mod registers;
mod scatter;
pub(crate) mod scores;
pub(crate) mod simd;
pub(crate) mod strided;
pub(crate) mod sweeps;
pub(crate) mod tile;
mod twofold;
pub(crate) mod vector;

pub(crate) use self::{
    across::*, block::*, combine::*, fusion::*, leading::*, members::*, pack::*, packing::*,
    pages::*,
};
pub(crate) use self::{gemm::*, gemv::*, mat::*, precise::*, scores::*, simd::*, strided::*};
pub(crate) use self::{scatter::*, sweeps::*, tile::*, twofold::*, vector::*};
