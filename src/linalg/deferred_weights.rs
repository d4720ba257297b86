//! Weights that a pass applies to the residual, and not to the entries of the matrix.
//!
//! An entry times the root of its weight is rounded. That breaks exact dependences, and beside a
//! large residual it costs `κ²ε`, which refinement cannot win back. So an extra-precise pass reads
//! the entries as stored, or times a power of two, and weighs the residual in extra precision.

use std::ops::Range;

use crate::base::{EPS, Result, Scalar, exponent_of, power_of_two};
use crate::input::{View, with_offsets};
use crate::kernels::{collect, vectorized};

/// Rows with a smaller root are scaled as they are read. Their entries could otherwise be so far
/// above the weighted norms that an extra-precise sum would lose its extra digits.
pub(super) const LEAST_DEFERRED: f64 = 1.0 / 1024.0;

/// The weights that the matrix and the targets of a pass share.
#[derive(Default)]
pub(super) struct DeferredWeights<'a> {
    roots: &'a [f64],
    /// The power of two in each root. Empty unless an extra-precise pass has light rows.
    powers: Vec<f64>,
}

/// How some rows are weighed: by `on_entries` as they are read, and by the rest of `roots` later.
#[derive(Clone, Copy)]
pub(super) struct Deferral<'a> {
    /// For all rows, or empty.
    on_entries: &'a [f64],
    /// For these rows, but for any of a ridge term, which have no weight.
    pub roots: &'a [f64],
}

impl<'a> DeferredWeights<'a> {
    pub fn of<T: Scalar>(a: &[View<'a, T>], y: &View<'a, T>, is_precise: bool) -> Result<Self> {
        if !with_offsets(a).all(|(_, part)| std::ptr::eq(part.weight, y.weight)) {
            return Ok(Self::default());
        }
        let (roots, power) = (y.weight, |root: f64| root.min(power_of_two(exponent_of(root))));
        let needs_powers = is_precise
            && roots.iter().any(|&root| root < LEAST_DEFERRED)
            && roots.iter().any(|&root| root != power(root));
        // The minimum keeps the sign of a zero, which says whether the row is dropped.
        let powers =
            if needs_powers { collect(roots.iter().map(|&root| power(root)))? } else { Vec::new() };
        Ok(Self { roots, powers })
    }

    /// `None` where these `rows` are to be read with their weights.
    pub fn of_rows(&self, rows: &Range<usize>) -> Option<Deferral<'_>> {
        let roots = self.roots.get(rows.start..rows.end.min(self.roots.len()))?;
        let is_even = roots.iter().fold(true, |all, &root| all & (root >= LEAST_DEFERRED));
        let on_entries = if is_even { &[][..] } else { &self.powers };
        (!roots.is_empty() && (is_even || !on_entries.is_empty()))
            .then_some(Deferral { on_entries, roots })
    }
}

impl<'a> Deferral<'a> {
    /// The `view` as it is to be read.
    pub fn seen<T: Scalar>(deferral: Option<Self>, view: View<'a, T>) -> View<'a, T> {
        deferral.map_or(view, |deferral| view.weighted(deferral.on_entries))
    }

    /// Multiplies each number in `(high, low)`, which has `parts` reals a row, by what is left of its weight.
    pub fn weigh_exactly(self, parts: usize, high: &mut [f64], low: &mut [f64]) {
        // A root without its sign and exponent lies between 1 and 2.
        let (kept, set) = match self.on_entries {
            [] => (u64::MAX, 0),
            _ => (u64::MAX >> 12, 1f64.to_bits()),
        };
        let weigh = move |(high, low): (&mut f64, &mut f64), root: f64| {
            let [weight, rest] = weight_of(f64::from_bits(root.to_bits() & kept | set));
            let product = *high * weight;
            (*high, *low) =
                (product, high.mul_add(weight, -product) + (*low * weight + *high * rest));
        };
        vectorized(
            #[inline(always)]
            move || match parts {
                1 => high.iter_mut().zip(low).zip(self.roots).for_each(|(r, &root)| weigh(r, root)),
                _ => (high.iter_mut().zip(low).zip(self.roots.iter().flat_map(|root| [root; 2])))
                    .for_each(|(r, &root)| weigh(r, root)),
            },
        );
    }
}

/// The square of a `root`, as a high and a low part. A weight of up to 40 bits, such as a count,
/// comes back exactly, although its root was rounded.
#[inline(always)]
fn weight_of(root: f64) -> [f64; 2] {
    let (high, split) = (root * root, root * root * 8193.0);
    let (low, short) = (root.mul_add(root, -high), split - (split - high));
    if ((high - short) + low).abs() <= EPS * high { [short, 0.0] } else { [high, low] }
}
