//! The columns most correlated with a residual, for one product with `X*` and two numbers a column.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::base::{Context, EPS, Result, Scalar};
use crate::input::{View, correlate};
use crate::kernels::{Mat, collect, squared_norm};
use crate::linalg::{extend, orthogonalize};
use crate::pursuit::goal::Goal;
use crate::select::leaders::Moves;
use crate::select::survey::{Supply, Surveyed};

/// The fewest and the most columns that a pass admits. Between them, those of so many entries.
const ADMITTED: [usize; 2] = [64, 512];
const ENTRIES: usize = 1 << 22;

#[derive(Default)]
pub(super) struct Screen {
    /// The squared norms of the columns, without their parts along the constant.
    centred: Vec<f64>,
}

impl Screen {
    pub fn best<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        data: &Surveyed<'_, T>,
        goal: &Goal<'_, T>,
        support: &[usize],
        moves: Moves,
    ) -> Result<Vec<usize>> {
        let (dictionary, plan) = (data.dictionary(), goal.plan);
        let (m, n) = (dictionary.x.rows, dictionary.x.cols);
        let along_constant = match (&data.supply, plan.constant) {
            (Supply::Passes { of_constant }, Some(j)) if of_constant.len() > j => {
                Some(&of_constant[..])
            }
            _ => None,
        };
        if self.centred.is_empty() {
            let lacking = dictionary.constant.cols * usize::from(along_constant.is_none());
            let fetched = (lacking > 0)
                .then(|| correlate(cx, dictionary.x, dictionary.constant))
                .transpose()?;
            let sums = along_constant.or(fetched.as_ref().map(Mat::data));
            self.centred = collect(plan.starting[..n].iter().enumerate().map(|(j, &square)| {
                let mean = sums.map_or(0.0, |sums| sums[j].abs_squared() / plan.starting[n]);
                (square - mean).max(16.0 * EPS * square)
            }))?;
        }

        let columns = [plan.constant.as_slice(), &plan.included.concat(), support].concat();
        let count = (ENTRIES / m.max(1)).clamp(ADMITTED[0], ADMITTED[1]);
        // The survey has the products with `y`, and with the constant.
        match (&data.correlations, along_constant) {
            (Some(of_y), _) if columns.is_empty() => {
                return Ok(self.top(count, moves, |j| of_y[(j, 0)]));
            }
            (Some(of_y), Some(sums)) if columns.len() == 1 => {
                let mean = of_y[(n, 0)].times(1.0 / plan.starting[n]);
                return Ok(self.top(count, moves, |j| of_y[(j, 0)] - sums[j] * mean));
            }
            _ => {}
        }
        let (mut basis, mut residual) = (Mat::zeros(m, 0)?, goal.y.to_mat(cx)?);
        extend(cx, &mut basis, dictionary.columns(cx, &columns)?.view(), 16.0 * EPS)?;
        orthogonalize(cx, basis.view(), residual.view_mut(), &mut [])?;
        if squared_norm(residual.data()) <= EPS * EPS * goal.squared_norm {
            return Ok(Vec::new());
        }
        let products = correlate(cx, dictionary.x, View::of(residual.view()))?;
        Ok(self.top(count, moves, |j| products[(j, 0)]))
    }

    /// Among equal columns the first wins.
    fn top<T: Scalar>(
        &self,
        count: usize,
        moves: Moves,
        product: impl Fn(usize) -> T,
    ) -> Vec<usize> {
        // The bits of positive numbers rise with them, so the top of this heap is the worst that is kept.
        let (mut kept, mut least) = (BinaryHeap::new(), 0.0);
        for (j, &square) in self.centred.iter().enumerate() {
            let product = product(j);
            if product.abs_squared() > least * square && moves.allows(product) {
                kept.push((Reverse((product.abs_squared() / square).to_bits()), j));
                if kept.len() > count {
                    least = kept.pop().map_or(least, |(Reverse(bits), _)| f64::from_bits(bits));
                }
            }
        }
        kept.into_iter().map(|(_, j)| j).collect()
    }
}
