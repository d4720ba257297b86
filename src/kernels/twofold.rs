//! Double-double arithmetic in lanes: about 32 digits, from Knuth's and Dekker's error-free sums.
//!
//! The error of a sum is about `ε²` times its terms, not times its result. Sums are left
//! unnormalised, and a factor of a product must be [`normalised`](Twofold::normalised).

use pulp::Simd;

use super::pack::Pack;

/// The number `high + low`.
#[derive(Clone, Copy)]
pub(crate) struct Twofold<S: Simd> {
    pub high: Pack<S>,
    pub low: Pack<S>,
}

impl<S: Simd> Twofold<S> {
    #[inline(always)]
    pub fn of(high: Pack<S>) -> Self {
        Self { high, low: high.all(0.0) }
    }

    /// `a - b`, exactly.
    #[inline(always)]
    pub fn difference(a: Pack<S>, b: Pack<S>) -> Self {
        let high = a - b;
        let of_b = a - high;
        Self { high, low: (a - (high + of_b)) + (of_b - b) }
    }

    #[inline(always)]
    pub fn rounded(self) -> Pack<S> {
        self.high + self.low
    }

    /// The same number, with a low part below the rounding of the high one.
    #[inline(always)]
    pub fn normalised(self) -> Self {
        let high = self.rounded();
        Self { high, low: self.low - (high - self.high) }
    }

    /// The number of one `lane`, in all of them.
    #[inline(always)]
    pub fn spread(&self, lane: usize) -> Self {
        Self { high: self.high.all(self.high.lane(lane)), low: self.low.all(self.low.lane(lane)) }
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        let high = self.high + other.high;
        let of_other = high - self.high;
        let lost = (self.high - (high - of_other)) + (other.high - of_other);
        Self { high, low: (self.low + other.low) + lost }
    }

    #[inline(always)]
    pub fn minus(self, other: Self) -> Self {
        let Self { high, low } = Self::difference(self.high, other.high);
        Self { high, low: (self.low - other.low) + low }
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        let [high, lost] = Pack::two_product(self.high, other.high);
        Self { high, low: lost.plus(self.high, other.low).plus(self.low, other.high) }
    }

    /// `1 / self` where the `flag` is set, and else zero.
    #[inline(always)]
    pub fn reciprocal_if(self, flag: Pack<S>) -> Self {
        let (zero, one) = (flag.all(0.0), flag.all(1.0));
        let high = one / self.high;
        let product = self.times(Self::of(high));
        let low = ((one - product.high) - product.low) * high;
        Self { high: flag.choose(high, zero), low: flag.choose(low, zero) }
    }
}
