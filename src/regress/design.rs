//! The design matrix of a regression: the data with its weights, its shifts and its constant.

use crate::base::{Arithmetic, Context, Error, Result, Scalar, exponent_of, power_of_two};
use crate::input::{Compressed, Problem, Rounding, Store, Units, View};
use crate::kernels::{Mat, add_term, collect, norm};
use crate::solver::policy;

/// Rows from which the size of the entries is judged.
const SAMPLED_ROWS: usize = 16;

/// The constant is the last column. It is about as large as the largest of the others, since taking
/// it out of the norm cancels digits if it is much smaller.
pub(super) struct Design<'a, T> {
    pub problem: &'a Problem<'a, T>,
    /// The index of the constant.
    pub free: Option<usize>,
    /// Of `X`, of the constant and of `Y`.
    units: [Units<T>; 3],
    offsets: Vec<f64>,
}

impl<'a, T: Scalar> Design<'a, T> {
    pub fn of(
        cx: Context<'_>,
        problem: &'a Problem<'a, T>,
        intercept: bool,
        rounding: Rounding,
    ) -> Result<Self> {
        let (x, free) = (problem.x, intercept.then_some(problem.x.cols));
        let mut design = Self { problem, free, units: [Units::NONE; 3], offsets: Vec::new() };
        if let Store::Sparse(matrix) = x.store
            && !design.is_plain()
        {
            matrix.complete(cx)?;
        }
        if !intercept {
            return Ok(design);
        }
        // The rank of a wide matrix is judged on its rows, which know nothing of shifts.
        let shifted = match x.rows > x.cols {
            true if x.is_dense() && problem.shifts.is_none() => {
                Units::near_means(x.weighted(&problem.weights.roots))?
            }
            true => problem.centring(0)?,
            false => Units::NONE,
        };
        let size = |view: View<'_, T>| {
            let rows = SAMPLED_ROWS.min(view.rows);
            let sample =
                (problem.shifts.is_none() && rows > 0).then(|| view.sample(rows)).flatten();
            let mut most = 0.0;
            sample.unwrap_or(view).visit(cx, |_, _, entry| {
                most = if entry.finite() { entry.largest_part().max(most) } else { most };
            })?;
            Ok::<_, Error>(most)
        };
        let ratio = size(x.in_units(&shifted))? / size(problem.constant)?;
        let scale = if ratio.is_normal() { power_of_two(exponent_of(ratio) - 1) } else { 1.0 };
        if !shifted.shift.is_empty() && rounding.stored > 0.0 {
            let constant = problem.constant.weighted(&problem.weights.roots).to_mat(cx)?;
            let unit = norm(constant.data()) * rounding.stored / rounding.rcond();
            design.offsets = collect(shifted.shift.iter().map(|shift| shift.modulus() * unit))?;
        }
        design.units = [shifted, Units { scale: vec![scale], ..Units::NONE }, problem.centring(1)?];
        Ok(design)
    }

    fn is_plain(&self) -> bool {
        self.free.is_none() && self.problem.weights.roots.is_empty()
    }

    /// Runs `work` on the design matrix and the targets. Only a large sparse matrix is copied for that.
    pub fn with<R>(
        &self,
        cx: Context<'_>,
        work: impl FnOnce(View<'_, T>, View<'_, T>) -> Result<R>,
    ) -> Result<R> {
        let Problem { x, y, constant, weights, .. } = self.problem;
        if self.is_plain() {
            return work(*x, *y);
        }
        let constant = constant.subcols(0..usize::from(self.free.is_some()));
        let stays_sparse = !x.is_dense() && policy::suits_sparse(x);
        // Refinement weighs exactly only where the weights are on the whole. A copy has them in its
        // entries, and so must a wide matrix, which is turned.
        let (on_parts, on_whole) = match stays_sparse || x.rows < x.cols + constant.cols {
            true => (&weights.roots[..], &[][..]),
            false => (&[][..], &weights.roots[..]),
        };
        let parts = [0, 1].map(|k| [*x, constant][k].weighted(on_parts).in_units(&self.units[k]));
        let copy = stays_sparse.then(|| Compressed::of_views(cx, &parts, 0.0)).transpose()?;
        let mut whole = copy.as_ref().map_or(View::joined(&parts), View::sparse).weighted(on_whole);
        whole.offsets = &self.offsets;
        work(whole, y.weighted(&weights.roots).in_units(&self.units[2]))
    }

    /// What the coefficient of column `j` adds to the intercept, for each unit of it.
    pub fn in_intercept(&self, j: usize) -> T {
        match Some(j) == self.free {
            true => T::real(self.units[1].scale[0]),
            false => -self.units[0].shift(j),
        }
    }

    /// For each target, the fitted value where every column is at its shift. Empty without an intercept.
    pub fn levels(&self, coef: &Mat<T>) -> Result<Vec<T>> {
        let Some(n) = self.free else { return Ok(Vec::new()) };
        collect(
            (0..coef.cols()).map(|t| self.units[2].shift(t) + coef[(n, t)] * self.in_intercept(n)),
        )
    }

    /// Turns the last row of `coef` into the intercepts, if there are any. The shifts cancel in them,
    /// which costs no digit where the coefficients have their `low` parts.
    pub fn take_intercepts(&self, coef: &mut Mat<T>, low: Option<Mat<T>>) -> Result<Vec<T>> {
        let Some(n) = self.free else { return Ok(Vec::new()) };
        let intercept = |t: usize| {
            // Several fits of one target share its shift.
            let mut sum = [self.units[2].shift(t % self.problem.y.cols), T::ZERO];
            for (j, &w) in coef.col(t).iter().enumerate() {
                match &low {
                    Some(low) => add_term(&mut sum, self.in_intercept(j), [w, low[(j, t)]]),
                    None => sum[0] += w * self.in_intercept(j),
                }
            }
            sum[0] + sum[1]
        };
        let intercepts = collect((0..coef.cols()).map(intercept))?;
        coef.truncate(n, coef.cols());
        intercepts.iter().all(|b| b.finite()).then_some(intercepts).ok_or(Error::Overflow)
    }

    /// A norm of weighted rows, in the user's units.
    pub fn unscaled(&self, norm: f64) -> f64 {
        norm.ldexp(self.problem.weights.exponent)
    }
}
