//! The rows that a fit with labels uses, and why it leaves out the others.

use super::levels::NO_LABEL;
use crate::base::{Context, Error, Missing, Model, Result, Scalar, expect_length};
use crate::input::{Gaps, Problem, View, Weights};
use crate::kernels::{collect, zeros};

/// How many rows a regression has left out, for each reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// Those with a NaN, or without a label.
    pub gaps: usize,
    /// Those of weight zero.
    pub weightless: usize,
    /// Those that were alone in a level of an absorbed factor.
    pub singletons: usize,
}

pub(crate) struct Rows<'a, T> {
    pub problem: Problem<'a, T>,
    /// A flag for each row that is left out. Empty if none is.
    pub unused: Vec<bool>,
    pub dropped: Dropped,
}

impl<'a, T: Scalar> Rows<'a, T> {
    /// `labels` has the names of some options, with the labels that each has been given.
    pub fn of(
        cx: Context<'_>,
        data: [View<'a, T>; 2],
        model: Model<'a>,
        labels: &[(&'static str, &[&[u32]])],
    ) -> Result<Self> {
        let (mut problem, m) = (Gaps::find(cx, data, model, true)?.problem()?, data[0].rows);
        let mut gaps = collect(problem.weights.kept.iter().map(|kept| kept.is_sign_negative()))?;
        let mut count = 0;
        for (option, labels) in labels.iter().flat_map(|own| own.1.iter().map(|ls| (own.0, ls))) {
            expect_length("the number of labels", m, labels.len())?;
            count += 1;
            if m.saturating_mul(count) >= NO_LABEL as usize {
                return Err(Error::option(option, "cannot have over 4 billion labels in all"));
            }
            if !labels.contains(&NO_LABEL) {
                continue;
            }
            let rows = labels.iter().enumerate().filter(|row| *row.1 == NO_LABEL);
            if let Some((i, _)) = rows.clone().next().filter(|_| model.missing == Missing::Raise) {
                let reason = format!("has no label at row {i}; drop the row, or give it one");
                return Err(Error::option(option, reason));
            }
            gaps = if gaps.is_empty() { zeros(m)? } else { gaps };
            rows.for_each(|(i, _)| gaps[i] = true);
            problem = Problem::new(data[0], data[1], Weights::new(model.weights, m, &gaps)?);
        }
        let (gaps, weights) = (gaps.iter().filter(|&&is_gap| is_gap).count(), &problem.weights);
        let roots = if weights.rows < m { &weights.roots[..] } else { &[] };
        let unused = collect(roots.iter().map(|&root| root == 0.0))?;
        let dropped = Dropped { gaps, weightless: m - gaps - weights.rows, singletons: 0 };
        Ok(Self { problem, unused, dropped })
    }
}
