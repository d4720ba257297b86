//! The order of the monomials, without a list of them.
//!
//! A monomial is a sorted tuple of *symbols*: feature `j` is symbol `j + 1`, and symbol 0, the
//! constant, pads the tuple to the full degree. The lexicographic order of these tuples is then by
//! degree first, as in scikit-learn, and the combinatorial number system gives their ranks.

use crate::base::{Error, Result};
use crate::input::lazy::MOST_COLUMNS;
use crate::kernels::zeros;

const MOST_DEGREE: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Monomials {
    pub features: usize,
    pub degree: usize,
    /// Set where no feature may be repeated.
    distinct: bool,
    /// For each length and symbol, the tuples that begin with that symbol or a later one.
    beginning_from: Vec<usize>,
    /// The same for those that end before that symbol.
    ending_before: Vec<usize>,
}

impl Monomials {
    pub fn new(features: usize, degree: usize, distinct: bool) -> Result<Self> {
        if degree == 0 {
            return Err(Error::option("degree", "must be at least 1"));
        }
        let degree = if distinct || features == 0 { degree.min(features).max(1) } else { degree };
        let (mut of_degree, mut count) = (1.0, 0.0);
        for d in 1..=degree.min(MOST_DEGREE) {
            let more = if distinct { features + 1 - d } else { features + d - 1 };
            of_degree = (of_degree * more as f64 / d as f64).round();
            count += of_degree;
        }
        if degree > MOST_DEGREE {
            return Err(Error::option("degree", format!("must be at most {MOST_DEGREE}")));
        }
        if count > MOST_COLUMNS as f64 {
            return Err(Error::TooManyColumns { columns: count });
        }
        let (width, step) = (features + 2, usize::from(distinct));
        let (mut from, mut before) = (zeros((degree + 1) * width)?, zeros((degree + 1) * width)?);
        from[..width].fill(1);
        before[..width].fill(1);
        for row in (1..=degree).map(|length| length * width) {
            for s in (0..=features).rev() {
                let next = if s == 0 { 0 } else { s + step };
                from[row + s] = from[row + s + 1] + from[row - width + next];
            }
            for s in 0..=features {
                let end = if s == 0 { 1 } else { s + 1 - step };
                before[row + s + 1] = before[row + s] + before[row - width + end];
            }
        }
        Ok(Self { features, degree, distinct, beginning_from: from, ending_before: before })
    }

    fn row<'t>(&self, table: &'t [usize], length: usize) -> &'t [usize] {
        &table[length * (self.features + 2)..][..self.features + 2]
    }

    /// The constant is not counted.
    pub fn count(&self) -> usize {
        self.row(&self.beginning_from, self.degree)[0] - 1
    }

    pub fn check(&self, columns: &[usize]) -> Result<()> {
        let n = self.count();
        columns.iter().find(|&&j| j >= n).map_or(Ok(()), |j| {
            Err(Error::option("columns", format!("has {j}, but there are {n} terms")))
        })
    }

    /// The first symbol that may follow a tuple.
    pub fn after(&self, tuple: &[usize]) -> usize {
        tuple.last().map_or(0, |&s| s + usize::from(self.distinct && s > 0))
    }

    /// Writes the monomial of a column to `tuple`.
    pub fn of_column(&self, column: usize, tuple: &mut [usize]) {
        let mut rank = column + 1;
        for place in 0..self.degree {
            let from = self.row(&self.beginning_from, self.degree - place);
            let later = from[self.after(&tuple[..place])] - rank;
            tuple[place] = from.partition_point(|&count| count >= later) - 1;
            rank = from[tuple[place]] - later;
        }
    }

    /// The rank of the first monomial that begins with `prefix`, where the constant has rank 0.
    pub fn first_with(&self, prefix: &[usize]) -> usize {
        let skipped = prefix.iter().enumerate().map(|(place, &s)| {
            let from = self.row(&self.beginning_from, self.degree - place);
            from[self.after(&prefix[..place])] - from[s]
        });
        skipped.sum()
    }

    /// The number of tuples that lack only their last symbol.
    pub fn prefixes(&self) -> usize {
        self.row(&self.ending_before, self.degree - 1)[self.features + 1]
    }

    /// Writes one of those to `prefix`. They are ranked by their last symbols, so that neighbours can
    /// be followed by nearly the same features.
    pub fn prefix(&self, mut rank: usize, prefix: &mut [usize]) {
        for length in (1..self.degree).rev() {
            let before = self.row(&self.ending_before, length);
            prefix[length - 1] = before.partition_point(|&count| count <= rank) - 1;
            rank -= before[prefix[length - 1]];
        }
    }
}
