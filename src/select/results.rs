//! What a pursuit returns.

use std::ops::Range;

use ndarray::{Array, Array1, Array2, ArrayView1, ArrayView2, Dimension, Ix1};

use crate::base::{Caveat, Context, Element, Error, Result, Scalar, StopReason, expect_length};
use crate::input::{Matrix, Scaled, Units, View, Weights, predict};
use crate::kernels::{Mat, collect, copied, push, reserve, reserve_to_fill, zeros};
use crate::linalg::{coefficients_from, extend};

/// What a fit would lose without one of its terms, and the best replacement for that term.
///
/// A cost is the rise in the sum of squares, as a share of that of the fit. Where the fit is exact it is
/// zero or infinite.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rival {
    /// The term: one column, or those of a group.
    pub columns: Vec<usize>,
    /// That of leaving it out.
    pub drop_cost: f64,
    /// The column or group that would best replace it. Empty if none can.
    pub replacement: Vec<usize>,
    /// That of the exchange, or NaN if there is none.
    pub exchange_cost: f64,
}

/// The columns chosen and their coefficients. With [`Ix2`](ndarray::Ix2) for `D`, the last axis of
/// `coef` and `projections` runs over the targets, and norms are Frobenius norms.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution<T, D: Dimension = Ix1> {
    /// One per column of `X`, and zero outside the support.
    pub coef: Array<T, D>,
    /// One per target, and zero without that option.
    pub intercept: Vec<T>,
    /// The columns, in the order chosen.
    pub support: Vec<usize>,
    /// The paper's `aₗ = ⟨y, uₗ⟩`, one per entry of `support`.
    pub projections: Array<T, D>,
    /// After 0, 1, … columns.
    pub residual_norms: Vec<f64>,
    /// After 0, 1, … columns.
    pub coef_norms: Vec<f64>,
    /// The last of `residual_norms`.
    pub residual_norm: f64,
    /// Why the pursuit ended.
    pub stop_reason: StopReason,
    /// Set where the pursuit has converged on nearly dependent columns, short of a least-squares
    /// solution: the smaller residual norm that other columns reach.
    pub attainable_residual_norm: Option<f64>,
    /// Set where the default `rcond` may not suit the data.
    pub caveat: Option<Caveat>,
    /// One per term. [`select`](crate::select()) and [`Subsets::best`](crate::Subsets::best) find them.
    pub rivals: Option<Vec<Rival>>,
    record: Solutions<T>,
}

/// What all solutions of a call share.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub columns: usize,
    /// Per solution: more than one for a joint support.
    pub targets: usize,
    /// False for matching pursuit, which has no triangle.
    pub orthogonal: bool,
    pub has_intercept: bool,
    #[cfg_attr(not(feature = "python"), expect(dead_code, reason = "for summaries"))]
    pub observations: f64,
    pub rows: usize,
}

/// Who has kept the co-projected columns of a pursuit to its end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Projection {
    /// Inner products, from the Gram matrix, from that in blocks, from passes over the data, or from the
    /// overlaps of sparse columns.
    Gram,
    Blocked,
    Passes,
    Overlaps,
    /// The same, in the short loop for many targets.
    Coded,
    Explicit,
    Lazy,
    Screened,
}

/// How one pursuit has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ending {
    pub projection: Projection,
    pub reason: StopReason,
    pub attainable: Option<f64>,
    pub caveat: Option<Caveat>,
    /// Whether the cutoff may have left out a column that the arithmetic could resolve.
    pub is_truncated: bool,
}

impl Ending {
    pub fn new(projection: Projection, reason: StopReason) -> Self {
        Self { projection, reason, attainable: None, caveat: None, is_truncated: false }
    }

    pub fn is_downdated(&self) -> bool {
        !matches!(self.projection, Projection::Explicit | Projection::Lazy | Projection::Screened)
    }
}

/// The solutions of many targets, stored compactly.
#[derive(Clone, Debug)]
pub struct Solutions<T> {
    pub(crate) layout: Layout,
    /// That of each solution, where gaps have left the targets different rows. Else empty.
    pub(crate) own_layouts: Vec<Layout>,
    /// Where each solution's terms begin, and at the end their total.
    pub(crate) starts: Vec<usize>,
    pub(crate) factor_starts: Vec<usize>,
    pub(crate) endings: Vec<Ending>,
    // An entry per term, and per target within it.
    pub(crate) support: Vec<usize>,
    pub(crate) ends_step: Vec<bool>,
    pub(crate) values: Vec<T>,
    pub(crate) projections: Vec<T>,
    // Likewise, with one more term per solution. `intercepts` is empty without that option.
    pub(crate) residual_norms: Vec<f64>,
    pub(crate) coef_norms: Vec<f64>,
    pub(crate) intercepts: Vec<T>,
    /// Each solution's triangle, packed by columns.
    pub(crate) factors: Vec<T>,
}

impl<T: Scalar> Solutions<T> {
    pub(crate) fn new(layout: Layout) -> Self {
        Self {
            layout,
            own_layouts: Vec::new(),
            starts: vec![0],
            factor_starts: vec![0],
            endings: Vec::new(),
            support: Vec::new(),
            ends_step: Vec::new(),
            values: Vec::new(),
            projections: Vec::new(),
            residual_norms: Vec::new(),
            coef_norms: Vec::new(),
            intercepts: Vec::new(),
            factors: Vec::new(),
        }
    }

    /// For a `count` of further solutions, with so many terms in `each`.
    pub(crate) fn make_room(&mut self, count: usize, each: usize) -> Result<()> {
        let (p, terms, fits) = (self.layout.targets, count * each, count * (each + 1));
        reserve(&mut self.support, terms)?;
        reserve(&mut self.ends_step, terms)?;
        reserve(&mut self.values, terms * p)?;
        reserve(&mut self.projections, terms * p)?;
        reserve(&mut self.residual_norms, fits)?;
        reserve(&mut self.coef_norms, fits)?;
        reserve(&mut self.intercepts, if self.layout.has_intercept { fits * p } else { 0 })?;
        reserve_to_fill(&mut self.factors, if self.layout.orthogonal { each * fits / 2 } else { 0 })
    }

    /// Closes the solution whose terms have just been appended.
    pub(crate) fn close(&mut self, ending: Ending) {
        self.starts.push(self.support.len());
        self.factor_starts.push(self.factors.len());
        self.endings.push(ending);
    }

    pub(crate) fn support_of(&self, index: usize) -> &[usize] {
        &self.support[self.starts[index]..self.starts[index + 1]]
    }

    /// Those at some `places` of others.
    pub(crate) fn gathered<'a>(
        cx: Context<'_>,
        layout: Layout,
        places: impl Iterator<Item = (&'a Self, usize)>,
    ) -> Result<Self> {
        let mut runs: Vec<(&Self, Range<usize>)> = Vec::new();
        for (from, at) in places {
            match runs.last_mut() {
                Some((last, run)) if std::ptr::eq(*last, from) && run.end == at => run.end += 1,
                _ => push(&mut runs, (from, at..at + 1))?,
            }
        }
        let mut all = Self::new(layout);
        all.append(cx, &runs).map(|()| all)
    }

    /// Appends runs of the solutions of others.
    pub(crate) fn append(&mut self, cx: Context<'_>, runs: &[(&Self, Range<usize>)]) -> Result<()> {
        let terms = |from: &Self, index: usize| from.starts[index];
        let fits = |from: &Self, index: usize| from.starts[index] + index;
        let p = self.layout.targets;
        for (from, run) in runs {
            for (to, from) in
                [(&mut self.starts, &from.starts), (&mut self.factor_starts, &from.factor_starts)]
            {
                let end = to[to.len() - 1];
                reserve(to, run.len())?;
                to.extend(run.clone().map(|index| end + from[index + 1] - from[run.start]));
            }
        }
        // Most of the time goes to fresh pages, which two threads get twice as fast.
        let work = 16 * self.factor_starts[self.factor_starts.len() - 1];
        let triangles =
            |_| gather(&mut self.factors, runs, |s| &s.factors, |s, i| s.factor_starts[i]);
        cx.join(work, triangles, |_| {
            gather(&mut self.endings, runs, |s| &s.endings, |_, i| i)?;
            gather(&mut self.support, runs, |s| &s.support, terms)?;
            gather(&mut self.ends_step, runs, |s| &s.ends_step, terms)?;
            gather(&mut self.values, runs, |s| &s.values, |s, i| terms(s, i) * p)?;
            gather(&mut self.projections, runs, |s| &s.projections, |s, i| terms(s, i) * p)?;
            gather(&mut self.residual_norms, runs, |s| &s.residual_norms, fits)?;
            gather(&mut self.coef_norms, runs, |s| &s.coef_norms, fits)?;
            gather(&mut self.intercepts, runs, |s| &s.intercepts, |s, i| fits(s, i) * p)
        })
        .map(drop)
    }

    /// Keeps the first `terms` terms of a lone solution, with their values as they are.
    fn truncate(&mut self, terms: usize) {
        let p = self.layout.targets;
        self.support.truncate(terms);
        self.ends_step.truncate(terms);
        self.values.truncate(terms * p);
        self.projections.truncate(terms * p);
        self.residual_norms.truncate(terms + 1);
        self.coef_norms.truncate(terms + 1);
        self.intercepts.truncate((terms + 1) * p);
        self.factors.truncate(terms * (terms + 1) / 2);
        (self.starts[1], self.factor_starts[1]) = (terms, self.factors.len());
    }

    /// The number of targets.
    pub fn len(&self) -> usize {
        self.endings.len()
    }

    /// Whether there are no targets.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The solution of one target.
    ///
    /// # Errors
    /// If there is no such target.
    pub fn get(&self, target: usize) -> Result<Solution<T>> {
        if target >= self.len() {
            return Err(Error::option(
                "target",
                format!("must be below {}, not {target}", self.len()),
            ));
        }
        let mut record = Self::new(*self.own_layouts.get(target).unwrap_or(&self.layout));
        record.append(Context::SEQUENTIAL, &[(self, target..target + 1)])?;
        Solution::from_record(record)
    }

    /// The coefficients, a column per target.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn coef(&self) -> Result<Array2<T>> {
        let p = self.layout.targets;
        let mut coef = Mat::zeros(self.layout.columns, self.len() * p)?;
        for index in 0..self.len() {
            for term in self.starts[index]..self.starts[index + 1] {
                (0..p).for_each(|t| {
                    coef[(self.support[term], index * p + t)] += self.values[term * p + t]
                });
            }
        }
        Ok(coef.into_array())
    }

    /// The final residual norm of each target.
    pub fn residual_norm(&self) -> Array1<f64> {
        (0..self.len()).map(|index| self.residual_norms[self.starts[index + 1] + index]).collect()
    }
}

/// Appends a `field` of each run, in which solution `i` begins at `start(i)`. It may be empty.
fn gather<S, V: Copy>(
    to: &mut Vec<V>,
    runs: &[(&S, Range<usize>)],
    field: impl Fn(&S) -> &Vec<V>,
    start: impl Fn(&S, usize) -> usize,
) -> Result<()> {
    let parts = || {
        runs.iter()
            .filter_map(|(from, run)| field(from).get(start(from, run.start)..start(from, run.end)))
    };
    reserve(to, parts().map(<[V]>::len).sum())?;
    parts().for_each(|part| to.extend_from_slice(part));
    Ok(())
}

impl<T: Scalar, D: Dimension> Solution<T, D> {
    pub(crate) fn from_record(record: Solutions<T>) -> Result<Self> {
        let (terms, p) = (record.support.len(), record.layout.targets);
        let projections =
            Array2::from_shape_vec((terms, p), copied(&record.projections[..terms * p])?)
                .expect("the lengths agree");
        Ok(Self {
            coef: with_dimension(record.coef()?),
            intercept: record
                .intercepts
                .get(terms * p..)
                .filter(|last| !last.is_empty())
                .map_or_else(|| zeros(p), copied)?,
            support: copied(&record.support)?,
            projections: with_dimension(projections),
            residual_norms: copied(&record.residual_norms)?,
            coef_norms: copied(&record.coef_norms)?,
            residual_norm: record.residual_norms[terms],
            stop_reason: record.endings[0].reason,
            attainable_residual_norm: record.endings[0].attainable,
            caveat: record.endings[0].caveat,
            rivals: None,
            record,
        })
    }

    pub(crate) fn with_rivals(self, rivals: Vec<Rival>) -> Self {
        Self { rivals: Some(rivals), ..self }
    }

    /// The solution after the first `terms` columns. It needs no look at `X`, and so is not
    /// refined: its relative error can reach 1e-8, or what the conditioning allows.
    ///
    /// # Errors
    /// If fewer columns were chosen.
    pub fn at(&self, terms: usize) -> Result<Self> {
        let all = self.record.support.len();
        if terms > all {
            return Err(Error::option("terms", format!("must be at most {all}, not {terms}")));
        }
        let mut record = Solutions::new(self.record.layout);
        record.append(Context::SEQUENTIAL, &[(&self.record, 0..1)])?;
        record.truncate(terms);
        if terms < all {
            record.endings[0] = Ending::new(record.endings[0].projection, StopReason::MaxTerms);
            if record.layout.orthogonal {
                record.values.clone_from(&record.projections);
                coefficients_from(&record.factors, &mut record.values, record.layout.targets);
            }
        }
        Self::from_record(record)
    }

    /// The fitted values for the rows of `x`.
    ///
    /// # Errors
    /// If `x` has another number of columns than the matrix that was solved.
    pub fn predict<E: Element<Double = T>>(&self, x: ArrayView2<'_, E>) -> Result<Array<T, D>> {
        self.predict_matrix(x)
    }

    /// The same for any kind of [`Matrix`], such as a sparse one. Only the columns of the support count.
    ///
    /// ```
    /// use ndarray::array;
    ///
    /// let x = array![[1.0, 0.0], [0.0, 2.0], [0.0, 1.0]];
    /// let fit = poafd::solve(&x, array![0.0, 6.0, 3.0].view(), &poafd::Options::new())?;
    /// let new = poafd::SparseMatrix::from_triplets((2, 2), [(1, 1, 5.0)].into_iter())?;
    /// assert_eq!(fit.predict_matrix(&new)?, array![0.0, 15.0]);
    /// # Ok::<(), poafd::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::predict`].
    pub fn predict_matrix<'a>(&self, x: impl Into<Matrix<'a, T>>) -> Result<Array<T, D>> {
        let Solutions { layout: Layout { columns, targets, .. }, support, values, .. } =
            &self.record;
        let coef = Mat::from_fn(support.len(), *targets, |l, t| values[l * targets + t])?;
        let fitted = predict(x.into(), *columns, Some(support), coef.view(), &self.intercept)?;
        Ok(with_dimension(fitted.into_array()))
    }

    /// The paper's `u₁ … u_L`, orthonormal to working precision. With an intercept they are also
    /// orthogonal to the constant; with `weights`, which must be those of the fit, they span the
    /// columns times the square roots of the weights.
    ///
    /// # Errors
    /// For matching pursuit, which builds no basis, and for an `x` that cannot be the one solved.
    pub fn basis<'a>(
        &self,
        x: impl Into<Matrix<'a, T>>,
        weights: Option<ArrayView1<'_, f64>>,
    ) -> Result<Array2<T>> {
        let Solutions {
            layout: Layout { columns, orthogonal, has_intercept, .. }, support, ..
        } = &self.record;
        let x = x.into().complete()?;
        expect_length("the number of columns of X", *columns, x.cols)?;
        if !orthogonal {
            return Err(Error::option("rule", "\"mp\" builds no basis"));
        }
        basis(Context::pooled(None), x, support, *has_intercept, weights).map(Mat::into_array)
    }
}

pub(crate) fn basis<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    support: &[usize],
    intercept: bool,
    weights: Option<ArrayView1<'_, f64>>,
) -> Result<Mat<T>> {
    if x.lazy().is_some() {
        let (chosen, all) = (x.pick(support).to_mat(cx)?, collect(0..support.len())?);
        return basis(cx, View::of(chosen.view()), &all, intercept, weights);
    }
    let weights = Weights::new(weights, x.rows, &[])?;
    let mut x = Scaled::new("X", x.weighted(&weights.roots));
    x.units = if intercept { Units::centring(x.raw)? } else { Units::NONE };
    x.measure(cx)?;
    let constant =
        View::ones(x.raw.rows).weighted(&weights.roots).subcols(0..usize::from(intercept));
    let columns = crate::input::side_by_side(cx, &[constant, x.view().pick(support)])?;
    let mut basis = Mat::zeros(columns.rows(), 0)?;
    if extend(cx, &mut basis, columns.view(), 0.0)? < columns.cols() {
        let reason = "is not the matrix that was solved: a chosen column depends on the others";
        return Err(Error::option("X", reason));
    }
    Mat::copy_of(basis.view().subcols(constant.cols, support.len()))
}

/// Drops the axis of the targets where `D` has none.
fn with_dimension<T, D: Dimension>(array: Array2<T>) -> Array<T, D> {
    let array = match D::NDIM {
        Some(1) => array.remove_axis(ndarray::Axis(1)).into_dyn(),
        _ => array.into_dyn(),
    };
    array.into_dimensionality().expect("solutions have one or two axes")
}
