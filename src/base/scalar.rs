//! The number types: four that are read, and two that are computed with.

use std::fmt::Debug;
use std::iter::Sum;
use std::ops::Neg;

use bytemuck::Pod;
use num_complex::{Complex32, Complex64};
use num_traits::NumAssign;

pub(crate) const EPS: f64 = f64::EPSILON;

mod sealed {
    use super::*;

    #[derive(Clone, Copy, Debug, PartialEq)]
    pub enum Kind {
        F32,
        F64,
        C32,
        C64,
    }

    pub trait Stored: Pod + Send + Sync {
        const KIND: Kind;
        fn parts(self) -> (f64, f64);
    }

    pub trait Arithmetic: Stored + Debug + Default + NumAssign + Neg<Output = Self> + Sum {
        /// How many `f64` make one number.
        const PARTS: usize;
        const ZERO: Self;
        const ONE: Self;
        /// A real type drops `im`.
        fn new(re: f64, im: f64) -> Self;
        fn conj(self) -> Self;
        fn times(self, factor: f64) -> Self;
        fn abs_squared(self) -> f64;
        fn modulus(self) -> f64;
        /// A quotient that does not square the divisor.
        fn over(self, divisor: Self) -> Self;

        #[inline(always)]
        fn real(re: f64) -> Self {
            Self::new(re, 0.0)
        }
        #[inline(always)]
        fn re(self) -> f64 {
            self.parts().0
        }
        #[inline(always)]
        fn im(self) -> f64 {
            self.parts().1
        }
        #[inline(always)]
        fn largest_part(self) -> f64 {
            self.re().abs().max(self.im().abs())
        }
        #[inline(always)]
        fn finite(self) -> bool {
            self.re().is_finite() && self.im().is_finite()
        }
        /// `self * 2^exponent`, for exponents beyond the range of one `f64` too.
        #[inline]
        fn ldexp(mut self, mut exponent: i32) -> Self {
            while exponent != 0 {
                let step = exponent.clamp(-1000, 1000);
                self = self.times(power_of_two(step));
                exponent -= step;
            }
            self
        }
    }
}
pub(crate) use sealed::{Arithmetic, Kind, Stored};

/// What an input array may hold: `f32`, `f64`, `Complex32` or `Complex64`.
pub trait Element: Stored {
    /// The double-precision type in which it is solved.
    type Double: Scalar;
}

/// What results hold: `f64` or `Complex64`.
pub trait Scalar: Arithmetic + Element<Double = Self> {}

impl Element for f32 {
    type Double = f64;
}
impl Element for f64 {
    type Double = f64;
}
impl Element for Complex32 {
    type Double = Complex64;
}
impl Element for Complex64 {
    type Double = Complex64;
}
impl Scalar for f64 {}
impl Scalar for Complex64 {}

impl Stored for f32 {
    const KIND: Kind = Kind::F32;
    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self.into(), 0.0)
    }
}
impl Stored for f64 {
    const KIND: Kind = Kind::F64;
    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self, 0.0)
    }
}
impl Stored for Complex32 {
    const KIND: Kind = Kind::C32;
    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self.re.into(), self.im.into())
    }
}
impl Stored for Complex64 {
    const KIND: Kind = Kind::C64;
    #[inline(always)]
    fn parts(self) -> (f64, f64) {
        (self.re, self.im)
    }
}

impl Arithmetic for f64 {
    const PARTS: usize = 1;
    const ZERO: Self = 0.0;
    const ONE: Self = 1.0;
    #[inline(always)]
    fn new(re: f64, _: f64) -> Self {
        re
    }
    #[inline(always)]
    fn conj(self) -> Self {
        self
    }
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * factor
    }
    #[inline(always)]
    fn abs_squared(self) -> f64 {
        self * self
    }
    #[inline(always)]
    fn modulus(self) -> f64 {
        self.abs()
    }
    #[inline(always)]
    fn over(self, divisor: Self) -> Self {
        self / divisor
    }
}

impl Arithmetic for Complex64 {
    const PARTS: usize = 2;
    const ZERO: Self = Complex64::new(0.0, 0.0);
    const ONE: Self = Complex64::new(1.0, 0.0);
    #[inline(always)]
    fn new(re: f64, im: f64) -> Self {
        Complex64 { re, im }
    }
    #[inline(always)]
    fn conj(self) -> Self {
        Complex64::new(self.re, -self.im)
    }
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * factor
    }
    #[inline(always)]
    fn abs_squared(self) -> f64 {
        self.norm_sqr()
    }
    fn modulus(self) -> f64 {
        self.norm()
    }
    #[inline]
    fn over(self, divisor: Self) -> Self {
        if divisor.im == 0.0 {
            return self / divisor.re;
        }
        let size = divisor.largest_part();
        (self / size) / (divisor / size)
    }
}

impl Kind {
    #[cfg(feature = "python")]
    pub(crate) fn is_complex(self) -> bool {
        matches!(self, Kind::C32 | Kind::C64)
    }

    /// The spacing of the stored numbers near 1.
    pub(crate) fn epsilon(self) -> f64 {
        match self {
            Kind::F32 | Kind::C32 => f32::EPSILON.into(),
            Kind::F64 | Kind::C64 => EPS,
        }
    }
}

/// `2^exponent`, for an exponent of a normal number.
#[inline(always)]
pub(crate) fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent.clamp(-1022, 1023) + 1023) as u64) << 52)
}

/// `floor(log2 |x|)`, and -1023 for zero and subnormal numbers.
#[inline(always)]
pub(crate) fn exponent_of(x: f64) -> i32 {
    ((x.to_bits() >> 52) & 0x7ff) as i32 - 1023
}
