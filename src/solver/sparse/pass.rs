//! The inner loop of the sparse route: `u = A v + …` and `A* u`, in one visit to each row.

use std::array::from_fn;
use std::marker::PhantomData;
use std::ops::Range;

use bytemuck::cast_slice_mut;

use crate::base::{Result, Scalar};
use crate::input::Lines;
use crate::kernels::{CACHE_LINE, Fusion, cache_aligned, claim_pages, fused, prefetch_item, zeros};

/// Vectors that go through the matrix together. One register holds an entry of each.
pub(super) const LANES: usize = 4;
pub(super) type Lanes<T> = [T; LANES];

/// A table larger than this is prefetched, `LEAD` entries of the matrix ahead.
const CACHED_BYTES: usize = 1 << 19;
const LEAD: usize = 32;

/// An entry of `v` and that of `A* u`, which share a cache line.
pub(super) type Pair<T> = [Lanes<T>; 2];

/// A [`Pair`] for each column.
pub(super) struct Table<T>(Vec<f64>, PhantomData<T>);

impl<T: Scalar> Table<T> {
    pub fn new(n: usize) -> Result<Self> {
        let mut room = zeros(2 * LANES * T::PARTS * n + CACHE_LINE)?;
        claim_pages(&mut room);
        Ok(Self(room, PhantomData))
    }

    pub fn pairs(&mut self) -> &mut [Pair<T>] {
        cast_slice_mut(cache_aligned(&mut self.0))
    }
}

/// For each of `some` rows, computes `uᵢ = aᵢ v + addend(i, uᵢ)` and adds `aᵢ* uᵢ` to the sums in `pairs`.
/// `u` is stored unless it is empty. Returns `Σ |uᵢ|²`.
#[inline(always)]
pub(super) fn through_rows<T: Scalar>(
    rows: &Lines<'_, T>,
    some: Range<usize>,
    pairs: &mut [Pair<T>],
    u: &mut [Lanes<T>],
    addend: &impl Fn(usize, &Lanes<T>) -> Lanes<T>,
) -> [f64; LANES] {
    let (first, (starts, indices, values)) = (some.start, rows.run(some));
    fused(
        #[inline(always)]
        move |fusion| {
            // Locals cannot alias the pairs, so they stay in registers.
            let (starts, mut indices, mut values, pairs, u) = (starts, indices, values, pairs, u);
            let (is_far, mut squares) = (size_of_val(pairs) > CACHED_BYTES, [0.0; LANES]);
            let mut k = 0;
            macro_rules! row {
                ($length:expr, $at:ident, $by:ident => $own:expr) => {{
                    prefetch_item(values, 8 * LEAD);
                    prefetch_item(indices, 8 * LEAD);
                    if is_far && let Some(next) = indices.get(LEAD..LEAD + $length) {
                        next.iter().for_each(|&j| prefetch_item(pairs, j as usize));
                    }
                    let ($at, $by);
                    (($at, indices), ($by, values)) =
                        (indices.split_at($length), values.split_at($length));
                    let (own, old) = ($own, u.get(k).copied().unwrap_or([T::ZERO; LANES]));
                    let sum = visit(fusion, &own.0[..], &own.1[..], addend(first + k, &old), pairs);
                    u.get_mut(k).into_iter().for_each(|slot| *slot = sum);
                    (squares, k) = (fusion.add_products(squares, &sum, &sum), k + 1);
                }};
            }
            // Short rows of one length have an unrolled loop, which reads each entry once.
            macro_rules! by_length {
                ($($length:literal)*) => {
                    match starts[k + 1] - starts[k] {
                        $($length => loop {
                            row!($length, at, by => (
                                from_fn::<u32, $length, _>(|e| at[e]),
                                from_fn::<T, $length, _>(|e| by[e]),
                            ));
                            if k + 1 >= starts.len() || starts[k + 1] - starts[k] != $length {
                                break;
                            }
                        },)*
                        length => row!(length, at, by => (at, by)),
                    }
                };
            }
            while k + 1 < starts.len() {
                by_length!(1 2 3 4 5 6 7 8 9 10 11 12);
            }
            squares
        },
    )
}

#[inline(always)]
fn visit<T: Scalar>(
    fusion: Fusion,
    indices: &[u32],
    values: &[T],
    mut sum: Lanes<T>,
    pairs: &mut [Pair<T>],
) -> Lanes<T> {
    for (&j, &value) in indices.iter().zip(values) {
        sum = fusion.add(sum, value, &pairs[j as usize][0]);
    }
    for (&j, value) in indices.iter().zip(values) {
        let back = &mut pairs[j as usize][1];
        *back = fusion.add(*back, value.conj(), &sum);
    }
    sum
}
