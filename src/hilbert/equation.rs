//! `B z = y`, and what is found out about the range and the row space of `B` as the routes need it.
//!
//! Stopped early, a route starts from the paper's pursuit, steered by `y`. Run to the end, it no longer
//! depends on the columns chosen, and those that `y` would choose can span the range badly. So there
//! the pursuit is steered by random members of the range instead: it prefers well-separated columns,
//! and its residual says when the rank is reached, relative to the operator and not to each column.

use std::cell::OnceCell;
use std::rc::Rc;

use faer::MatRef;

use super::Limits;
use super::path::Path;
use super::steps::{
    Fit, UNUSABLE, basis, expand, faint, inner, picked, pursuit, random, times, unit_vectors,
};
use crate::base::{Context, EPS, Options, Result, Rule, Scalar, StopReason};
use crate::kernels::{Mat, gemm, norm, plain};

/// With this many probes, the chance of underrating a direction 100-fold is about 1e-13.
const PROBES: usize = 8;
/// The columns of a large matrix are first compared on this many random mixtures of its rows. That
/// keeps their dependences as long as the rank stays below three quarters of the number.
const SKETCHES: [usize; 3] = [80, 160, 256];

pub(super) struct Answer<T> {
    pub coordinates: Mat<T>,
    pub dual: Mat<T>,
    pub terms: usize,
    pub reason: StopReason,
    /// Set when the answer came from the whole row space.
    pub path: Option<Rc<Path<T>>>,
}

impl<T> Answer<T> {
    pub fn new(coordinates: Mat<T>, dual: Mat<T>, terms: usize, reason: StopReason) -> Self {
        Self { coordinates, dual, terms, reason, path: None }
    }
}

/// Both steps, run to the rank: the `images` are `B*` times the `duals`, and span the row space.
pub(super) struct RowSpace<T> {
    pub duals: Mat<T>,
    images: Mat<T>,
    pub path: Rc<Path<T>>,
}

pub(super) struct Equation<'a, T> {
    pub cx: Context<'a>,
    pub b: MatRef<'a, T>,
    pub b_star: MatRef<'a, T>,
    pub y: &'a Mat<T>,
    pub limits: Limits,
    thin_range: OnceCell<Option<Mat<T>>>,
    row_space: OnceCell<RowSpace<T>>,
}

fn cached<V>(cell: &OnceCell<V>, make: impl FnOnce() -> Result<V>) -> Result<&V> {
    match cell.get() {
        Some(known) => Ok(known),
        None => make().map(|made| cell.get_or_init(|| made)),
    }
}

impl<'a, T: Scalar> Equation<'a, T> {
    pub fn new(
        cx: Context<'a>,
        [b, b_star]: [MatRef<'a, T>; 2],
        y: &'a Mat<T>,
        limits: Limits,
    ) -> Self {
        Self { cx, b, b_star, y, limits, thin_range: OnceCell::new(), row_space: OnceCell::new() }
    }

    pub fn image(&self, z: &Mat<T>) -> Result<Mat<T>> {
        times(self.cx, self.b, z.view())
    }

    /// `‖y - x z‖`.
    fn distance(&self, x: MatRef<'_, T>, z: &Mat<T>) -> Result<f64> {
        let mut residual = self.y.try_clone()?;
        gemm(self.cx, residual.view_mut(), -1.0, plain(x), plain(z.view()))?;
        Ok(norm(residual.data()))
    }

    pub fn residual_norm(&self, z: &Mat<T>) -> Result<f64> {
        self.distance(self.b, z)
    }

    pub fn meets_tol(&self, z: &Mat<T>) -> Result<bool> {
        self.limits.tol.map_or(Ok(false), |tol| Ok(self.residual_norm(z)? <= tol))
    }

    /// `‖B‖` from below, by a few steps of the power method.
    pub fn spectral_norm(&self) -> Result<f64> {
        let mut vector = random::<T>(self.y.rows(), 1, 0)?;
        for _ in 0..3 {
            let unit = 1.0 / norm(vector.data());
            vector.data_mut().iter_mut().for_each(|entry| *entry = entry.times(unit));
            vector = self.image(&times(self.cx, self.b_star, vector.view())?)?;
        }
        Ok(norm(vector.data()).sqrt())
    }

    /// Runs Matrix-POAFD, without the columns whose direction is mostly rounding noise.
    pub fn pursue(&self, x: MatRef<'_, T>, target: &Mat<T>, tol: Option<f64>) -> Result<Fit<T>> {
        let Limits { cutoff, max_terms, .. } = self.limits;
        let faint = faint(x, cutoff)?;
        let options = Options::new().exclude(&faint).rcond(cutoff.powf(0.75));
        pursuit(self.cx, x, target, Options { max_terms, tol, ..options })
    }

    /// Chooses columns of `x` that span the range `of` a matrix, the most important first.
    pub fn span(&self, x: MatRef<'_, T>, of: MatRef<'_, T>) -> Result<Fit<T>> {
        let probes = self.probes(of)?;
        self.sketched_span(x, &probes)?.map_or_else(|| self.direct_span(x, &probes, None), Ok)
    }

    fn probes(&self, of: MatRef<'_, T>) -> Result<Mat<T>> {
        times(self.cx, of, random(of.ncols(), PROBES, 0)?.view())
    }

    fn direct_span(
        &self,
        x: MatRef<'_, T>,
        probes: &Mat<T>,
        max_terms: Option<usize>,
    ) -> Result<Fit<T>> {
        // The tolerance is to end the run, and the default rcond can turn columns away before that.
        let faint = faint(x, UNUSABLE)?;
        let options =
            Options::new().exclude(&faint).rtol(self.limits.cutoff).rcond(4.0 * EPS).refine(false);
        let by = |rule| pursuit(self.cx, x, probes, Options { max_terms, rule, ..options });
        let first = by(Rule::Poafd)?;
        if first.stop_reason != StopReason::Converged {
            return Ok(first);
        }
        // Its columns may be so crowded that the rank test lets no other in. This rule keeps them apart.
        let second = by(Rule::Omp)?;
        Ok(if second.residual_norm < first.residual_norm { second } else { first })
    }

    fn sketched_span(&self, x: MatRef<'_, T>, probes: &Mat<T>) -> Result<Option<Fit<T>>> {
        for size in SKETCHES.into_iter().filter(|size| 2 * size <= x.nrows().min(x.ncols())) {
            let mix = random(size, x.nrows(), 1)?;
            let [x, probes] = [x, probes.view()].map(|part| times(self.cx, mix.view(), part));
            let fit = self.direct_span(x?.view(), &probes?, Some(3 * size / 4))?;
            if fit.stop_reason != StopReason::MaxTerms {
                return Ok(Some(fit));
            }
        }
        Ok(None)
    }

    /// An orthonormal basis of the range, if it has far fewer vectors than `B` has rows.
    pub fn thin_range(&self) -> Result<Option<&Mat<T>>> {
        let find = || {
            let fit = self.sketched_span(self.b, &self.probes(self.b)?)?;
            fit.map(|fit| basis(self.cx, &fit, self.b)).transpose()
        };
        cached(&self.thin_range, find).map(Option::as_ref)
    }

    /// Calls `with` on `B` and `y` with the same inner products, on fewer rows where the range is thin.
    pub fn compressed<R>(
        &self,
        with: impl FnOnce(MatRef<'_, T>, &Mat<T>) -> Result<R>,
    ) -> Result<R> {
        let Some(u) = self.thin_range()? else { return with(self.b, self.y) };
        let (rows, inside) =
            (inner(self.cx, u.view(), self.b)?, inner(self.cx, u.view(), self.y.view())?);
        let extended = |part: &Mat<T>, last: f64| {
            let entry = |i, j| if i < u.cols() { part[(i, j)] } else { T::real(last) };
            Mat::from_fn(u.cols() + 1, part.cols(), entry)
        };
        with(extended(&rows, 0.0)?.view(), &extended(&inside, self.distance(u.view(), &inside)?)?)
    }

    pub fn rank_exceeds(&self, count: usize) -> Result<bool> {
        if let Some(range) = self.thin_range()? {
            return Ok(range.cols() > count);
        }
        Ok(count < self.b.nrows().min(self.b.ncols())
            && self.direct_span(self.b, &self.probes(self.b)?, Some(count + 1))?.support.len()
                > count)
    }

    pub fn row_space(&self) -> Result<&RowSpace<T>> {
        cached(&self.row_space, || {
            let through = |u: &Mat<T>| {
                self.path_through(times(self.cx, self.b_star, u.view())?.view(), Some(u))
            };
            match self.thin_range()? {
                Some(u) => through(u),
                None => {
                    let fit = self.direct_span(self.b, &self.probes(self.b)?, None)?;
                    through(&basis(self.cx, &fit, self.b)?)
                }
            }
        })
    }

    /// Keeps those `images` that span the row space, and solves on them. They are `B*` times the
    /// `duals`, where `None` stands for the identity.
    pub fn path_through(
        &self,
        images: MatRef<'_, T>,
        duals: Option<&Mat<T>>,
    ) -> Result<RowSpace<T>> {
        let fit = self.span(images, self.b_star)?;
        let (directions, leftover) =
            (basis(self.cx, &fit, images)?, fit.residual_norm / fit.residual_norms[0]);
        let path = Path::along(self.cx, (self.b, self.y, self.limits), &directions, leftover)?;
        let chosen: Vec<usize> = path.fit.support.iter().map(|&l| fit.support[l]).collect();
        Ok(RowSpace {
            duals: duals.map_or_else(
                || unit_vectors(self.y.rows(), &chosen),
                |all| picked(all.view(), &chosen),
            )?,
            images: picked(images, &chosen)?,
            path: Rc::new(path),
        })
    }

    /// The solution where the path meets a stop option or ends.
    pub fn finish(&self, RowSpace { duals, images, path }: &RowSpace<T>) -> Result<Answer<T>> {
        let (terms, reason) = path.stop();
        let coordinates = path.solution(self.cx, terms)?;
        let amounts = expand(self.cx, images.view().subcols(0, terms), &coordinates)?;
        let dual = times(self.cx, duals.view().subcols(0, terms), amounts.view())?;
        Ok(Answer { coordinates, dual, terms, reason, path: Some(Rc::clone(path)) })
    }
}
