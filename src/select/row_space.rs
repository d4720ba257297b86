//! The projection of a ridge fit on the row space of its columns.
//!
//! The exact fit lies in that space. Compressing the rows rounds an exact dependence among the columns,
//! which puts about `ε ‖x‖ ‖r‖ / λ` outside it, and refinement on the compressed rows cannot see that.

use crate::base::{Arithmetic, Context, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, collect, gemm, plain};
use crate::linalg::{Implicit, Inverse, Side, compress, solve};
use crate::pursuit::dictionary::Dictionary;
use crate::pursuit::plan::Plan;

/// A unit column with a smaller part in the null space has only rounding there, which its unit could make large.
const UNINVOLVED: f64 = 1e-11;

/// `w` has the coefficients of the `support`, in scaled units. The constant counts in no norm.
pub(super) fn project<T: Scalar>(
    cx: Context<'_>,
    dictionary: Dictionary<'_, T>,
    plan: &Plan<'_, T>,
    support: &[usize],
    w: &mut Mat<T>,
) -> Result<()> {
    let (n, p) = (support.len(), w.cols());
    let r = compress(cx, &dictionary.pick(support).map(View::data), n)?;
    let slacks = collect(support.iter().map(|&j| plan.rank_test.slack(j).sqrt()))?;
    let norms = collect(support.iter().map(|&j| plan.starting[j].sqrt()))?;
    let svd = Implicit::of(cx, Mat::from_fn(n, n, |i, l| r[(i, l)].times(1.0 / norms[l]))?)?;
    let v = svd.vectors(cx, Side::Right, n)?;
    // A direction is null if the slacks of its columns add up to its singular value.
    let slack_of =
        |k: usize| (0..n).map(|l| v[(l, k)].modulus() * slacks[l] / norms[l]).sum::<f64>();
    let rank = (0..n).rposition(|k| svd.values[k] > slack_of(k)).map_or(0, |last| last + 1);
    let is_involved = collect((0..n).map(|l| (rank..n).any(|k| v[(l, k)].modulus() > UNINVOLVED)))?;
    let entry = |l: usize, k: usize| v[(l, rank + k)].times(f64::from(is_involved[l]) / norms[l]);
    let basis = Mat::from_fn(n, n - rank, entry)?;
    if basis.cols() == 0 {
        return Ok(());
    }
    let top = support.iter().map(|&j| plan.units.exponent(j)).max().unwrap_or(0);
    let unit = |&j: &usize| f64::from(Some(j) != plan.constant).ldexp(plan.units.exponent(j) - top);
    let units = collect(support.iter().map(unit))?;
    let in_units = [basis.view(), w.view()].map(|part| View::of(part).weighted(&units));
    let (k, small) = (basis.cols(), compress(cx, &in_units, basis.cols())?);
    let mut amounts = Mat::copy_of(small.block(0..k, k..k + p))?;
    solve(cx, small.block(0..k, 0..k), Inverse::Plain, amounts.view_mut())?;
    gemm(cx, w.view_mut(), -1.0, plain(basis.view()), plain(amounts.view()))
}
