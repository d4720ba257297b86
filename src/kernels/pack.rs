//! A register as one number: each of its lanes belongs to another problem, and none affects another.
//!
//! Everything that touches a `Pack` must be inlined into a [`dispatch`](super::dispatch), so such code
//! has plain loops and no closures.

use std::ops::{Add, Div, Mul, Sub};

use pulp::Simd;

/// The most lanes of any instruction set.
pub(crate) const MOST_LANES: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Pack<S: Simd>(S, S::f64s);

macro_rules! operators {
    ($($name:ident $method:ident $function:ident),*) => {$(
        impl<S: Simd> $name for Pack<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(self.0, self.0.$function(self.1, other.1))
            }
        }
    )*};
}
operators!(Add add add_f64s, Sub sub sub_f64s, Mul mul mul_f64s, Div div div_f64s);

impl<S: Simd> Pack<S> {
    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        Self(simd, simd.splat_f64s(0.0))
    }

    /// `value` in every lane.
    #[inline(always)]
    pub fn all(self, value: f64) -> Self {
        Self(self.0, self.0.splat_f64s(value))
    }

    /// The first of `values`, one in each lane.
    #[inline(always)]
    pub fn load(self, values: &[f64]) -> Self {
        Self(self.0, bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..S::F64_LANES])))
    }

    /// Runs `body`, which must be marked `#[inline(always)]`, with the instructions of this register.
    /// Code that a dispatch has not inlined gets back to them in this way.
    #[inline(always)]
    pub fn vectorized<R>(self, body: impl FnOnce() -> R) -> R {
        self.0.vectorize(body)
    }

    #[inline(always)]
    pub fn lane(&self, lane: usize) -> f64 {
        bytemuck::cast_slice(std::slice::from_ref(&self.1))[lane]
    }

    #[inline(always)]
    pub fn set(&mut self, lane: usize, value: f64) {
        bytemuck::cast_slice_mut(std::slice::from_mut(&mut self.1))[lane] = value;
    }

    /// `self + a * b`.
    #[inline(always)]
    pub fn plus(self, a: Self, b: Self) -> Self {
        Self(self.0, self.0.mul_add_e_f64s(a.1, b.1, self.1))
    }

    /// `self - a * b`.
    #[inline(always)]
    pub fn minus(self, a: Self, b: Self) -> Self {
        Self(self.0, self.0.negate_mul_add_e_f64s(a.1, b.1, self.1))
    }

    /// `a * b`, and what its rounding has lost.
    #[inline(always)]
    pub(super) fn two_product(a: Self, b: Self) -> [Self; 2] {
        let product = a * b;
        [product, Self(a.0, a.0.mul_add_f64s(a.1, b.1, (a.all(-0.0) - product).1))]
    }

    /// Adds `a * b` to a high and a low part, by the method of [`precise`](super::precise).
    #[inline(always)]
    pub fn add_exactly([high, low]: [Self; 2], a: Self, b: Self) -> [Self; 2] {
        let next = Self(a.0, a.0.mul_add_f64s(a.1, b.1, high.1));
        [next, low + Self(a.0, a.0.mul_add_f64s(a.1, b.1, (high - next).1))]
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        // pulp's own is not always inlined.
        Self(self.0, self.0.and_f64s(self.1, self.all(f64::from_bits(u64::MAX >> 1)).1))
    }

    /// `self` where `other` is NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.if_below(other, other, self)
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        Self(self.0, self.0.sqrt_f64s(self.1))
    }

    /// `yes` where `self < bound`, and `no` elsewhere, also for NaN.
    #[inline(always)]
    pub fn if_below(self, bound: Self, yes: Self, no: Self) -> Self {
        Self(self.0, self.0.select_f64s(self.0.less_than_f64s(self.1, bound.1), yes.1, no.1))
    }

    /// `self` where `value < bound`, and else 0. So it leaves a flag, which is 1 or 0 in each lane, standing there.
    #[inline(always)]
    pub fn and_below(self, value: Self, bound: Self) -> Self {
        value.if_below(bound, self, self.all(0.0))
    }

    /// `yes` where this flag is set, and `no` elsewhere.
    #[inline(always)]
    pub fn choose(self, yes: Self, no: Self) -> Self {
        self.all(0.0).if_below(self, yes, no)
    }

    /// Whether this flag is set in any lane.
    #[inline(always)]
    pub fn any(self) -> bool {
        self.0.reduce_sum_f64s(self.1) > 0.0
    }
}
