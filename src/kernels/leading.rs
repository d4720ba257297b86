//! A downdate and the search for the two best scores, in one visit to each of a few hundred real columns.
//!
//! Each score carries the index of its column in its last bits, so that maxima alone find it.

use pulp::{Simd, WithSimd};

use super::mat::{collect, reserve, zeros};
use super::simd::dispatch;
use crate::base::Result;

/// The length of each line of numbers is a multiple of this.
pub(crate) const LINE_UNIT: usize = 32;
/// The most columns whose indices fit into a score.
pub(crate) const MOST_TAGGED: usize = 1 << 11;

type Unit = [f64; LINE_UNIT];

/// The largest score with its column, and the next one. Both are good to `MOST_TAGGED` epsilons.
#[derive(Clone, Copy)]
pub(crate) struct Leading {
    pub column: usize,
    pub scores: [f64; 2],
    /// The smallest `remaining[j] * inverse_squares[j]`.
    pub least_share: f64,
}

/// A sum of lines of a `table`, which lie end to end: the index of each, and its factor.
#[derive(Clone, Copy)]
pub(crate) struct LineSum<'a> {
    pub table: &'a [f64],
    pub terms: &'a [(usize, f64)],
}

/// The state of all columns. Those that are out of the running have an infinite `remaining`.
pub(crate) struct Scoreboard {
    pub remaining: Vec<f64>,
    pub inverse_squares: Vec<f64>,
    pub correlations: Vec<f64>,
    /// Their products with each basis vector, end to end.
    pub z: Vec<f64>,
    tags: Vec<f64>,
}

impl Scoreboard {
    pub fn new(width: usize) -> Result<Self> {
        assert!(width.is_multiple_of(LINE_UNIT) && width <= MOST_TAGGED);
        Ok(Self {
            remaining: zeros(width)?,
            inverse_squares: zeros(width)?,
            correlations: zeros(width)?,
            z: Vec::new(),
            tags: collect((0..width).map(|j| f64::from_bits(j as u64)))?,
        })
    }

    /// Sets the correlations to `sum`, and adds the squares of its lines to `remaining`.
    pub fn survey(&mut self, sum: LineSum<'_>) {
        struct Survey<'a>(&'a mut Scoreboard, LineSum<'a>);
        impl WithSimd for Survey<'_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                let Self(board, LineSum { table, terms }) = self;
                let (table, count) = (units(table), board.tags.len() / LINE_UNIT);
                for at in 0..count {
                    let (mut sums, mut squares) = ([0.0; LINE_UNIT], units(&board.remaining)[at]);
                    for &(line, factor) in terms {
                        let entries = &table[line * count + at];
                        add(simd, &mut sums, factor, entries);
                        let entries = S::as_simd_f64s(entries).0;
                        for (k, sum) in S::as_mut_simd_f64s(&mut squares).0.iter_mut().enumerate() {
                            *sum = simd.mul_add_e_f64s(entries[k], entries[k], *sum);
                        }
                    }
                    units_mut(&mut board.correlations)[at] = sums;
                    units_mut(&mut board.remaining)[at] = squares;
                }
            }
        }
        dispatch(Survey(self, sum));
    }

    pub fn leading(&mut self) -> Leading {
        dispatch(Sweep { board: self, step: None })
    }

    /// Takes a new basis vector out of the columns and the residual.
    pub fn downdate(&mut self, step: NewVector<'_>) -> Result<Leading> {
        let length = (step.above.len() + 1) * self.tags.len();
        if let Some(more) = length.checked_sub(self.z.len()) {
            reserve(&mut self.z, more)?;
            self.z.resize(length, 0.0);
        }
        Ok(dispatch(Sweep { board: self, step: Some(step) }))
    }
}

/// The basis vector that a chosen column adds.
#[derive(Clone, Copy)]
pub(crate) struct NewVector<'a> {
    /// The products of that column with all others, and with the earlier basis vectors.
    pub products: LineSum<'a>,
    pub above: &'a [f64],
    /// One over the norm of what remains of it.
    pub inverse: f64,
    /// What the residual has of the new vector.
    pub projection: f64,
}

struct Sweep<'a> {
    board: &'a mut Scoreboard,
    step: Option<NewVector<'a>>,
}

impl WithSimd for Sweep<'_> {
    type Output = Leading;
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Leading {
        let Scoreboard { remaining, inverse_squares, correlations, z, tags } = self.board;
        let (tags, z) = (units(tags), units_mut(z));
        let count = tags.len();
        let (remaining, correlations) =
            (&mut units_mut(remaining)[..count], &mut units_mut(correlations)[..count]);
        let inverse_squares = &units(inverse_squares)[..count];
        let untagged = simd.splat_f64s(f64::from_bits(!(MOST_TAGGED as u64 - 1)));
        let [mut best, mut second] = [simd.splat_f64s(0.0); 2];
        let mut least = simd.splat_f64s(f64::INFINITY);
        for at in 0..count {
            let remaining = S::as_mut_simd_f64s(&mut remaining[at]).0;
            let correlations = S::as_mut_simd_f64s(&mut correlations[at]).0;
            if let Some(NewVector { products, above, inverse, projection }) = self.step {
                let mut sums = [0.0; LINE_UNIT];
                for &(line, factor) in products.terms {
                    add(simd, &mut sums, factor, &units(products.table)[line * count + at]);
                }
                for (line, &factor) in above.iter().enumerate() {
                    add(simd, &mut sums, -factor, &z[line * count + at]);
                }
                let (sums, loss) = (S::as_simd_f64s(&sums).0, simd.splat_f64s(projection));
                let z = S::as_mut_simd_f64s(&mut z[above.len() * count + at]).0;
                for k in 0..sums.len() {
                    let new = simd.mul_f64s(sums[k], simd.splat_f64s(inverse));
                    z[k] = new;
                    remaining[k] = simd.negate_mul_add_e_f64s(new, new, remaining[k]);
                    correlations[k] = simd.negate_mul_add_e_f64s(loss, new, correlations[k]);
                }
            }
            let (tags, inverses) =
                (S::as_simd_f64s(&tags[at]).0, S::as_simd_f64s(&inverse_squares[at]).0);
            for k in 0..tags.len() {
                let energy = simd.mul_f64s(correlations[k], correlations[k]);
                let score = simd.and_f64s(simd.div_f64s(energy, remaining[k]), untagged);
                let score = simd.or_f64s(score, tags[k]);
                second = simd.max_f64s(second, simd.min_f64s(best, score));
                best = simd.max_f64s(best, score);
                least = simd.min_f64s(least, simd.mul_f64s(remaining[k], inverses[k]));
            }
        }
        let top = simd.reduce_max_f64s(best);
        let others =
            simd.select_f64s(simd.less_than_f64s(best, simd.splat_f64s(top)), best, second);
        Leading {
            column: top.to_bits() as usize % MOST_TAGGED,
            scores: [top, simd.reduce_max_f64s(others)],
            least_share: simd.reduce_min_f64s(least),
        }
    }
}

#[inline(always)]
fn add<S: Simd>(simd: S, sums: &mut Unit, factor: f64, terms: &Unit) {
    let (factor, terms) = (simd.splat_f64s(factor), S::as_simd_f64s(terms).0);
    for (k, sum) in S::as_mut_simd_f64s(sums).0.iter_mut().enumerate() {
        *sum = simd.mul_add_e_f64s(factor, terms[k], *sum);
    }
}

#[inline(always)]
fn units(line: &[f64]) -> &[Unit] {
    line.as_chunks().0
}

#[inline(always)]
fn units_mut(line: &mut [f64]) -> &mut [Unit] {
    line.as_chunks_mut().0
}
