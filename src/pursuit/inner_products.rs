//! Co-projection by inner products: the fast way.
//!
//! It keeps `Z = X* U` for the basis `U`, which is never formed, and downdates `‖x̃ⱼ‖²` and
//! `⟨r, x̃ⱼ⟩` from it. A step needs one thing from the data: `X* xₖ` for the chosen `k`.
//! Downdating cancels, so it also keeps bounds on its errors, and gives up before they matter.

use std::borrow::Cow;
use std::collections::BTreeMap;

use faer::MatRef;

use super::blocked::Blocked;
use super::dictionary::Dictionary;
use super::look_ahead::{LookAhead, State};
use super::overlaps::{Overlaps, combination};
use super::path::{Entry, Path};
use super::plan::Plan;
use super::{Candidates, Halt, MARGIN, Noise, Outcome, Projector, RUN, Run};
use crate::base::{Context, EPS, Result, Scalar};
use crate::input::View;
use crate::kernels::{
    Downdate, Mat, adjoint, as_column, as_column_mut, axpy, collect, column, downdate_many, gemm,
    leave_headroom, plain, reserve, squared_norm, zeros,
};
use crate::linalg::{
    DoubleDouble, Inverse, Pass, Residual, back_solve, cholesky, forward_solve, gram, mirror,
    packed_column, solve,
};

/// A bound on the error of the inner product of two unit vectors.
const PRODUCT_ERROR: f64 = 16.0 * EPS;
/// The most relative error that the triangle may have.
pub(crate) const MOST_FACTOR_ERROR: f64 = 1e-8;
/// The residual is computed afresh once its downdated squared norm is within this factor of its error.
pub(crate) const REFRESH_WITHIN: f64 = 1e8;
/// With more columns of `Z` than this, reading them side by side is slower than a product.
const MOST_STREAMS: usize = 12;
/// So many multiply-adds take about a twentieth of a second.
const COSTLY_HAND_OVER: usize = 1 << 29;

/// For a path with this `inverse_square`, whose sums have had terms of up to this `size`.
#[inline]
pub(crate) fn error_bounds(inverse_square: f64, size: f64) -> Noise {
    let growth2 = 1.0 + inverse_square;
    Noise {
        remaining: PRODUCT_ERROR * growth2,
        correlation: PRODUCT_ERROR * growth2.sqrt() * size,
        rss: PRODUCT_ERROR * size * size,
        settles_ties: false,
    }
}

/// Who supplies `X* xₖ`.
pub(crate) enum Products<'a, T> {
    /// With both triangles filled.
    Gram(&'a Mat<T>),
    /// For one long pursuit.
    Blocked(Blocked<T>),
    Fetched(LookAhead<T>),
    Overlapping(Overlaps<T>),
}

pub(crate) struct InnerProducts<'a, T> {
    plan: &'a Plan<'a, T>,
    dictionary: Dictionary<'a, T>,
    products: Products<'a, T>,
    y: View<'a, T>,
    /// Its first `steps` columns are `Z`, unless [`Blocked`] keeps that or [`Overlaps`] does without.
    /// The others are left from an earlier target.
    z: Mat<T>,
    steps: usize,
    remaining: Vec<f64>,
    correlations: Mat<T>,
    /// For several targets, the energies that the last step has found on its way. Else empty.
    energies: Vec<f64>,
    /// With [`Overlaps`], the extremes of those two, so that a step visits only what it touches.
    runs: Vec<Run>,
    /// The norm of the residual when it was last computed from the data.
    base: f64,
    /// A fresh residual whose correlations are still to be taken, and its products with the basis.
    fresh: Option<(Mat<T>, Mat<T>)>,
    /// Set for thin sparse columns, whose careful way is a dense factorisation of all their rows.
    holds_on: bool,
    group_grams: BTreeMap<Vec<usize>, Mat<T>>,
}

impl<'a, T: Scalar> InnerProducts<'a, T> {
    pub fn new(
        plan: &'a Plan<'a, T>,
        dictionary: Dictionary<'a, T>,
        products: Products<'a, T>,
        targets: usize,
    ) -> Result<Self> {
        let (x, n) = (dictionary.x, dictionary.len());
        let mut z = Mat::zeros(n, 0)?;
        let most = plan.options.max_terms.unwrap_or(n).min(n).min(plan.dimension);
        if !matches!(products, Products::Overlapping(_)) {
            z.reserve_cols(plan.options.max_terms.map_or(0, |_| most.min(128)))?;
        }
        Ok(Self {
            plan,
            dictionary,
            products,
            y: dictionary.constant,
            z,
            steps: 0,
            remaining: zeros(n)?,
            correlations: Mat::zeros(n, targets)?,
            energies: Vec::new(),
            runs: Vec::new(),
            base: 0.0,
            fresh: None,
            holds_on: x.is_thin()
                && x.rows.saturating_mul(x.cols).saturating_mul(x.cols) > COSTLY_HAND_OVER
                && x.data_rows >= x.cols,
            group_grams: BTreeMap::new(),
        })
    }

    /// Starts on a target, given its products with the columns.
    pub fn restart(&mut self, y: View<'a, T>, y_squared: f64, correlations: MatRef<'_, T>) {
        self.steps = 0;
        self.remaining.copy_from_slice(&self.plan.starting);
        (0..y.cols)
            .for_each(|t| self.correlations.col_mut(t).copy_from_slice(column(correlations, t)));
        (self.y, self.base, self.fresh) = (y, y_squared.sqrt(), None);
        self.energies.clear();
        self.runs.clear();
    }

    /// Applies the last step, which is put off so that the last of all costs no pass.
    #[inline]
    fn catch_up(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        if self.steps == path.len() { Ok(()) } else { self.downdate(cx, path) }
    }

    fn downdate(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        match &mut self.products {
            Products::Overlapping(overlaps) => {
                overlaps.take(cx, self.dictionary, path, self.steps)?;
                self.downdate_touched(path);
            }
            _ => self.downdate_all(cx, path)?,
        }
        self.steps += 1;
        self.retire(path.support[self.steps - 1]);
        if let Some((residuals, in_basis)) = self.fresh.take() {
            self.correlations = self.dictionary.correlate(cx, View::of(residuals.view()))?;
            self.leave_out(cx, path, &in_basis)?;
        }
        if self.holds_on {
            self.retire_confirmed(cx, path)?;
        }
        if let Products::Blocked(blocked) = &mut self.products {
            blocked.update(cx, &self.remaining)?;
        }
        Ok(())
    }

    fn downdate_touched(&mut self, path: &Path<T>) {
        let Products::Overlapping(overlaps) = &self.products else { return };
        let (n, inverse) = (self.remaining.len(), 1.0 / path.pivots[self.steps]);
        let projections = &path.projections[self.steps * path.targets..][..path.targets];
        for &run in &overlaps.touched {
            let columns = run * RUN..n.min((run + 1) * RUN);
            let sum = &overlaps.sum[columns.clone()];
            let remaining = self.remaining[columns.clone()].iter_mut().zip(sum);
            remaining.for_each(|(remaining, sum)| *remaining -= sum.times(inverse).abs_squared());
            for (t, projection) in projections.iter().enumerate() {
                axpy(
                    &mut self.correlations.col_mut(t)[columns.clone()],
                    -projection.times(inverse),
                    sum,
                );
            }
            if let Some(run) = self.runs.get_mut(run) {
                *run = Run::of(columns, &self.remaining, &self.correlations, self.plan);
            }
        }
    }

    /// Makes the `runs`, if they are of use and have been cleared.
    fn summarise(&mut self) -> Result<()> {
        if self.runs.is_empty() && matches!(self.products, Products::Overlapping(_)) {
            let n = self.remaining.len();
            let columns = (0..n.div_ceil(RUN)).map(|run| run * RUN..n.min((run + 1) * RUN));
            self.runs =
                collect(columns.map(|columns| {
                    Run::of(columns, &self.remaining, &self.correlations, self.plan)
                }))?;
        }
        Ok(())
    }

    fn downdate_all(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        let (l, p) = (self.steps, path.targets);
        let (k, mut kept) = (path.support[l], l);
        let (mut products, mut applied) = match &mut self.products {
            Products::Overlapping(_) => unreachable!("it keeps no Z"),
            Products::Gram(gram) => (Cow::Borrowed(gram.col(k)), 0),
            Products::Blocked(blocked) => {
                kept = 0;
                (Cow::Owned(blocked.take(path.pivots[l])?), 0)
            }
            Products::Fetched(look_ahead) => {
                let state = State {
                    plan: self.plan,
                    path,
                    z: self.z.view().subcols(0, l),
                    remaining: &self.remaining,
                    correlations: &self.correlations,
                    energies: &self.energies,
                };
                let (products, applied) = look_ahead.take(cx, self.dictionary, &state)?;
                (Cow::Owned(products), applied)
            }
        };
        let (n, above) = (self.z.rows(), packed_column(&path.factor, l));
        if kept - applied > MOST_STREAMS {
            let (earlier, above) = (self.z.block(0..n, applied..l), as_column(&above[applied..l]));
            gemm(cx, as_column_mut(products.to_mut()), -1.0, plain(earlier), plain(above))?;
            applied = l;
        }
        let (earlier, z) = self.z.up_to_col(kept)?;
        let projections = &path.projections[l * p..][..p];
        let mut unused = if p == 1 { Vec::new() } else { zeros(n)? };
        Downdate {
            products: &products,
            earlier: &earlier[applied * n..],
            above: &above[applied..kept],
            inverse: 1.0 / path.pivots[l],
            z,
            remaining: &mut self.remaining,
            correlations: if p == 1 { self.correlations.col_mut(0) } else { &mut unused },
            projection: projections.first().copied().unwrap_or(T::ZERO),
        }
        .run();
        if p > 1 {
            self.energies = zeros(n)?;
            downdate_many(cx, self.correlations.view_mut(), z, projections, &mut self.energies)?;
        }
        Ok(())
    }

    /// Takes out of the correlations what the residuals have `in_basis`.
    fn leave_out(&mut self, cx: Context<'_>, path: &Path<T>, in_basis: &Mat<T>) -> Result<()> {
        self.runs.clear();
        self.energies.clear();
        let (out, mut targets) = (&mut self.correlations, 0..in_basis.cols());
        match &self.products {
            Products::Blocked(blocked) => targets
                .try_for_each(|t| blocked.subtract_products(cx, in_basis.col(t), out.col_mut(t))),
            Products::Overlapping(overlaps) => targets.try_for_each(|t| {
                overlaps.subtract_products(path, in_basis.col(t), out.col_mut(t))
            }),
            _ => {
                let z = self.z.view().subcols(0, self.steps);
                gemm(cx, out.view_mut(), -1.0, plain(z), plain(in_basis.view()))
            }
        }
    }

    /// Appends the products of the basis with a column in the running.
    #[inline]
    fn above(&self, path: &Path<T>, column: usize, out: &mut Vec<T>) {
        match &self.products {
            Products::Blocked(blocked) => blocked.above(column, out),
            Products::Overlapping(overlaps) => overlaps.above(path, column, out),
            _ => out.extend((0..self.steps).map(|l| self.z[(column, l)].conj())),
        }
    }

    /// A full set of indicators leaves a column of which nothing remains but noise. This fits such
    /// columns on the path from the data, and gives up unless the rank test then finds them dependent.
    fn retire_confirmed(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<()> {
        self.summarise()?;
        let (plan, least) = (self.plan, MARGIN * self.bounds(path).remaining);
        let is_faint = |&j: &usize| self.remaining[j] * plan.inverse_squares[j] <= least;
        let shares = self.remaining.iter().zip(&plan.inverse_squares);
        let is_clear = match self.runs.is_empty() {
            true => {
                shares.fold(true, |all, (remaining, inverse)| all & (remaining * inverse > least))
            }
            false => self.runs.iter().all(|run| run.least_share > least),
        };
        if is_clear {
            return Ok(());
        }
        let faint: Vec<usize> = (0..self.dictionary.x.cols).filter(is_faint).collect();
        let (a, r) = (self.dictionary.pick(&path.support), |l| packed_column(&path.factor, l));
        for j in faint {
            let mut c = Vec::new();
            self.above(path, j, &mut c);
            back_solve(r, &mut c);
            let mut w = DoubleDouble::new(Mat::from_vec(c, path.len(), 1), false)?;
            let mut corrections = 0..3;
            loop {
                let y = self.dictionary.x.subcols(j..j + 1);
                let Residual { gradient: DoubleDouble { high: mut step, .. }, rss } =
                    Pass { a: &a, norms: &[], y, w: &w }.run(cx)?;
                forward_solve(r, step.data_mut());
                let correctable = squared_norm(step.data());
                let borrowed = plan.rank_test.borrowed(&path.support, w.high.data());
                if plan.rank_test.is_dependent_by_fit(j, rss[0], correctable, borrowed) {
                    break;
                }
                corrections.next().ok_or(Halt::Doubt)?;
                back_solve(r, step.data_mut());
                w.high.add(&step);
            }
            self.retire(j);
        }
        Ok(())
    }

    /// Computes the residual from the data, and corrects the path with it.
    fn refresh(&mut self, cx: Context<'_>, path: &mut Path<T>) -> Result<()> {
        let p = path.targets;
        let w =
            DoubleDouble::new(Mat::from_fn(path.len(), p, |l, t| path.coef[l * p + t])?, false)?;
        let mut residuals = Mat::zeros(self.y.rows, p)?;
        let pass = Pass { a: &self.dictionary.pick(&path.support), norms: &[], y: self.y, w: &w };
        let mut found = pass.run_into(cx, residuals.view_mut())?;
        let rss: f64 = found.rss.iter().sum();
        path.correct(&mut found.gradient.high, rss);
        (self.base, self.fresh) = (rss.sqrt(), Some((residuals, found.gradient.high)));
        Ok(())
    }

    fn bounds(&self, path: &Path<T>) -> Noise {
        let bounds = error_bounds(path.inverse_square, self.base + path.drift2.sqrt());
        Noise { settles_ties: self.holds_on, ..bounds }
    }

    fn gram_of(&mut self, cx: Context<'_>, columns: &[usize]) -> Result<Mat<T>> {
        if let Products::Gram(all) = self.products {
            return Mat::from_fn(columns.len(), columns.len(), |i, j| {
                all[(columns[i], columns[j])]
            });
        }
        if !self.group_grams.contains_key(columns) {
            let mut found = gram(cx, &self.dictionary.pick(columns))?;
            mirror(cx, &mut found)?;
            leave_headroom::<T>(found.data().len())?;
            self.group_grams.insert(columns.to_vec(), found);
        }
        self.group_grams[columns].try_clone()
    }
}

impl<T: Scalar> Projector<T> for InnerProducts<'_, T> {
    fn candidates(&mut self, cx: Context<'_>, path: &Path<T>) -> Outcome<Candidates<'_, T>> {
        self.catch_up(cx, path)?;
        self.summarise()?;
        let runs = Some(&self.runs[..]).filter(|runs| !runs.is_empty());
        let energies = Some(&self.energies[..]).filter(|energies| !energies.is_empty());
        Ok(Candidates {
            remaining: &self.remaining,
            correlations: &self.correlations,
            energies,
            runs,
        })
    }

    fn expect(&mut self, columns: &[usize]) {
        if let Products::Fetched(look_ahead) = &mut self.products {
            look_ahead.expect(columns);
        }
    }

    fn examine(&mut self, cx: Context<'_>, path: &Path<T>, entry: &mut Entry<T>) -> Outcome<()> {
        self.catch_up(cx, path)?;
        let (k, remaining) = (entry.column, self.remaining[entry.column]);
        if remaining.is_infinite() && self.holds_on {
            // It has been confirmed dependent, and is now included or in a group.
            entry.pivot = 0.0;
            return Ok(());
        }
        if remaining * self.plan.inverse_squares[k] <= MARGIN * self.bounds(path).remaining
            || remaining.is_infinite()
        {
            return Err(Halt::Doubt);
        }
        self.above(path, k, &mut entry.above);
        match &mut self.products {
            Products::Blocked(blocked) => {
                entry.combination.extend_from_slice(blocked.examine(cx, k)?)
            }
            Products::Overlapping(_) => entry.combination = combination(path, &entry.above)?,
            _ => {}
        }
        entry.pivot = remaining.sqrt();
        entry
            .projections
            .extend((0..path.targets).map(|t| self.correlations[(k, t)].times(1.0 / entry.pivot)));
        entry.rss = (path.rss() - squared_norm(&entry.projections)).max(0.0);
        Ok(())
    }

    fn co_project(&mut self, cx: Context<'_>, path: &mut Path<T>) -> Outcome<()> {
        let noise = self.bounds(path);
        if noise.remaining > MOST_FACTOR_ERROR {
            return Err(Halt::Doubt);
        }
        if path.rss() < REFRESH_WITHIN * noise.rss {
            self.refresh(cx, path)?;
        }
        Ok(())
    }

    fn retire(&mut self, column: usize) {
        self.remaining[column] = f64::INFINITY;
        if let Some(run) = self.runs.get_mut(column / RUN) {
            *run = Run::of(run.columns.clone(), &self.remaining, &self.correlations, self.plan);
        }
    }

    fn remainders(
        &mut self,
        cx: Context<'_>,
        path: &Path<T>,
        columns: &[usize],
    ) -> Outcome<Mat<T>> {
        let (width, p) = (columns.len(), path.targets);
        let mut gram = self.gram_of(cx, columns)?;
        let mut z = Vec::new();
        reserve(&mut z, path.len() * width)?;
        columns.iter().for_each(|&j| self.above(path, j, &mut z));
        let z = Mat::from_vec(z, path.len(), width);
        gemm(cx, gram.view_mut(), -1.0, adjoint(z.view()), plain(z.view()))?;
        let r = cholesky(cx, gram, 1e-6)?.ok_or(Halt::Doubt)?;
        let is_sound = |k: usize| {
            r[(k, k)].abs_squared() * self.plan.inverse_squares[columns[k]]
                > MARGIN * self.bounds(path).remaining
        };
        if !(0..width).all(is_sound) {
            return Err(Halt::Doubt);
        }
        let mut inside = Mat::from_fn(width, p, |k, t| self.correlations[(columns[k], t)])?;
        solve(cx, r.view(), Inverse::Adjoint, inside.view_mut())?;
        let outside = (path.rss() - squared_norm(inside.data())).max(0.0).sqrt();
        Ok(Mat::from_fn(width + 1, width + p, |i, j| match (i < width, j < width) {
            (true, true) => r[(i, j)],
            (true, false) => inside[(i, j - width)],
            (false, _) => T::real(if j == width { outside } else { 0.0 }),
        })?)
    }

    fn noise(&self, path: &Path<T>) -> Option<Noise> {
        Some(self.bounds(path))
    }
}
