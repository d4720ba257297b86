//! Which columns a regression leaves out: as in R, each one that depends on those before it.

use crate::base::{Context, EPS, Result};
use crate::input::{Problem, Scaled, Store, View, default_rcond};
use crate::kernels::{Mat, axpy, collect, dot, norm};
use crate::linalg::{back_solve, compress, packed_column};

/// The columns that are independent of the ones kept before them, of which there are at most `most`.
///
/// `triangle` is upper triangular. Column `j` may be off by `slacks[j]`, and is dependent if what
/// remains of it is within that and what it borrows from the others, as in
/// [`RankTest`](crate::linalg::RankTest).
pub(crate) fn independent_in_order(
    cx: Context<'_>,
    triangle: &Mat<f64>,
    slacks: &[f64],
    most: usize,
) -> Result<Vec<usize>> {
    let (mut work, mut kept) = (triangle.try_clone()?, Vec::new());
    // The triangle of the kept columns, packed.
    let mut r: Vec<f64> = Vec::new();
    for j in 0..slacks.len() {
        cx.check()?;
        let (rank, column) = (kept.len(), &work.col(j)[..=j]);
        let (mut c, mut v) = (column[..rank].to_vec(), column[rank..].to_vec());
        back_solve(|l| packed_column(&r, l), &mut c);
        c.iter_mut().zip(&kept).for_each(|(c, &l)| *c *= slacks[l]);
        let remaining = norm(&v);
        if rank == most || remaining <= slacks[j].hypot(norm(&c)) {
            continue;
        }
        crate::kernels::reserve(&mut r, rank + 1)?;
        let pivot = -remaining.copysign(v[0]);
        r.extend(column[..rank].iter().chain([&pivot]));
        kept.push(j);
        // Householder's reflection, over one row more than columns have been left out.
        v[0] -= pivot;
        let factor = 1.0 / (pivot * v[0]);
        for later in j + 1..slacks.len() {
            let part = &mut work.col_mut(later)[rank..=j];
            axpy(part, factor * dot(&v, part), &v);
        }
    }
    Ok(kept)
}

/// A design matrix, compressed in its own order with the constant first.
pub(super) struct Ordered {
    triangle: Mat<f64>,
    /// Of each column: before any shift, and after.
    norms: Vec<[f64; 2]>,
    constants: usize,
    rows: usize,
}

impl Ordered {
    pub fn of(cx: Context<'_>, problem: &Problem<'_, f64>, intercept: bool) -> Result<Self> {
        if let Store::Sparse(matrix) = problem.x.store {
            matrix.complete(cx)?;
        }
        let (roots, constants) = (&problem.weights.roots, usize::from(intercept));
        let mut x = Scaled::new("X", problem.x.weighted(roots));
        if intercept {
            x.units = problem.centring(0)?;
        }
        let x = x.measured(cx)?;
        let ones = problem.constant.subcols(0..constants).weighted(roots);
        let ones = Scaled::new("X", ones).measured(cx)?;
        let parts: [View<'_, f64>; 2] = [ones.view(), x.view()];
        let triangle = compress(cx, &parts, constants + x.raw.cols)?;
        let mass = ones
            .squared_norms
            .first()
            .map_or(0.0, |square| square.sqrt() / ones.units.scale.first().unwrap_or(&1.0));
        let norms = |j: usize| {
            let own = norm(triangle.col(j));
            let Some(j) = j.checked_sub(constants) else { return [own; 2] };
            [own.hypot(mass * (x.units.shift(j) * x.units.scale.get(j).unwrap_or(&1.0))), own]
        };
        let norms = collect((0..triangle.cols()).map(norms))?;
        Ok(Self { triangle, norms, constants, rows: problem.weights.rows })
    }

    /// At most `rank` columns of `X`. Each may be off by `rcond` of its stored norm, and by its
    /// `share` of its norm after the shift. Where that would leave more, the cutoff rises.
    pub fn kept(
        &self,
        cx: Context<'_>,
        rcond: f64,
        share: impl Fn(usize) -> f64,
        rank: usize,
    ) -> Result<Vec<usize>> {
        let at = |rcond: f64| {
            let slack = |(j, &[stored, shifted]): (usize, &[f64; 2])| {
                let of_column = |j: usize| (rcond * stored).hypot(share(j) * shifted);
                j.checked_sub(self.constants).map_or(rcond.min(0.5) * shifted, of_column)
            };
            let slacks = collect(self.norms.iter().enumerate().map(slack))?;
            let all = independent_in_order(cx, &self.triangle, &slacks, self.rows)?;
            Ok(all.iter().filter_map(|j| j.checked_sub(self.constants)).collect())
        };
        let mut kept: Result<Vec<usize>> = at(rcond);
        let finest = default_rcond(EPS, self.norms.len().min(self.rows));
        // The solver takes the data for exact where heavy rows call for that.
        let is_coarse = kept.as_ref().is_ok_and(|kept| kept.len() < rank) && rcond > finest;
        let mut rcond = if is_coarse { finest } else { rcond };
        if is_coarse {
            kept = at(rcond);
        }
        while kept.as_ref().is_ok_and(|kept| kept.len() > rank) {
            rcond = (4.0 * rcond).max(EPS);
            kept = at(rcond);
        }
        kept
    }
}
