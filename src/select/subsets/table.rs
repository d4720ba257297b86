//! The best subset of each size so far.

use crate::base::{Context, Result, Scalar};
use crate::select::space::{Space, Subset};
use crate::select::working_set::Round;

/// Residual norms that differ by less than this share are tied, and the earlier subset stays.
const TIE: f64 = 1e-13;

#[derive(Clone)]
pub(super) struct Table {
    /// By size.
    pub best: Vec<Option<Subset>>,
    /// The sum of squares that a subset of each size must get below. Zero where none can.
    pub limits: Vec<f64>,
    /// The size that has last been improved.
    pub latest: usize,
    noise: f64,
}

impl Table {
    pub fn new<T: Scalar>(cx: Context<'_>, space: &Space<'_, T>, most: usize) -> Result<Self> {
        let (best, limits) = (vec![None; most + 1], vec![f64::INFINITY; most + 1]);
        let mut table = Self { best, limits, latest: 0, noise: space.noise() };
        table.accept(space.evaluate(cx, &[])?);
        table.limits[..=table.latest].fill(0.0);
        Ok(table)
    }

    #[inline(always)]
    pub fn limit(&self, size: usize) -> f64 {
        self.limits.get(size).copied().unwrap_or(0.0)
    }

    /// Whether `subset` is now the best of its size.
    pub fn accept(&mut self, subset: Subset) -> bool {
        let (size, is_better) = (subset.size, subset.rss < self.limit(subset.size));
        if is_better {
            self.limits[size] = (subset.rss.sqrt() * (1.0 - TIE) - self.noise).max(0.0).powi(2);
            (self.best[size], self.latest) = (Some(subset), size);
        }
        is_better
    }

    /// Nothing gets in on the word of a search: it is evaluated afresh. This returns its size if it does.
    pub fn offer<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        space: &Space<'_, T>,
        units: &[usize],
    ) -> Result<Option<usize>> {
        Ok(self.accept(space.evaluate(cx, units)?).then_some(self.latest))
    }

    /// Offers subsets from an earlier round, which are in columns of `X`.
    pub fn recall<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        space: &Space<'_, T>,
        round: &Round<'_, T>,
        known: &[Vec<usize>],
    ) -> Result<()> {
        let mut units = known.iter().map(|columns| space.units_of(&round.local(columns)));
        units.try_for_each(|units| self.offer(cx, space, &units).map(drop))
    }

    pub fn merge(&mut self, other: &Self) {
        for subset in other.best.iter().flatten() {
            if subset.rss < self.limit(subset.size) {
                self.accept(subset.clone());
            }
        }
    }
}
