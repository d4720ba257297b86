//! A factorisation of one matrix that is owned, needs no targets, and moves on to a stronger one when a
//! caller declines it. `min_norm`, `lstsq`, `pinv`, the covariance, the ridge term and the intercept share it.
//!
//! It does not hold the matrix, which refinement reads: each call is given the same one again. The targets of
//! the call that makes a factorisation *ride along* in its pass over the data, which saves them a pass of their own.

use std::sync::{Arc, OnceLock};

use super::dense::interpolative::{InterpolativeDecomposition, Pivoting};
use super::dense::lu::Elimination;
use super::dense::svd::Truncated;
use super::dense::triangle::Triangle;
use super::dense::{many_targets, semidefinite, single};
use super::policy::{self, Routes};
use super::route::Route;
use super::system::{Answer, Measures, Settings, System};
use crate::base::{Context, Method, Result, Scalar};
use crate::input::{SAFE_SQUARES, View};
use crate::kernels::Mat;
use crate::linalg::Quality;

/// Up to this `‖A⁺‖` for unit columns, a Cholesky factor gives standard errors to 10 digits. The worst
/// case is repeated rows, whose equal terms all round the same way. It admits any κ of up to 300.
const GRAM_HAS_THE_DIGITS: f64 = 220.0;
/// The same to 9 digits, for thin sparse columns. Their QR would cost a thousand times as much.
const THIN_GRAM_HAS_THE_DIGITS: f64 = 3000.0;

pub(crate) enum Factorization<T> {
    /// The transposed pseudo-inverse itself.
    Inverse(Mat<T>),
    /// From a Gram matrix in single precision.
    Single(Triangle<T>),
    Lu(Elimination<T>),
    Triangle(Triangle<T>),
    Interpolative(InterpolativeDecomposition<T>),
    /// It serves only the targets that have ridden along.
    Svd(Truncated<T>),
}

impl<T: Scalar> Factorization<T> {
    /// `X⁺ Y`, unless refinement shows that this factorisation cannot give it.
    pub fn solve(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
    ) -> Result<Option<Answer<T>>> {
        match self {
            Self::Inverse(_) => Ok(None),
            Self::Single(triangle) => single::solve(cx, triangle, system, settings),
            Self::Lu(lu) => lu.solve(cx, system, settings),
            Self::Triangle(triangle) => triangle.solve(cx, system, settings),
            Self::Interpolative(split) => {
                // Its interpolation matrix has full rank by construction.
                let exact = Settings { rcond: 0.0, ..settings };
                split.solve(cx, system, settings, &|m, b| Ok(solve(cx, m, b, exact)?.coef))
            }
            Self::Svd(svd) => svd.solve(cx, system).map(Some),
        }
    }

    /// That of the independent columns, if it has one in full precision.
    pub fn triangle(&self) -> Option<&Triangle<T>> {
        match self {
            Self::Triangle(triangle) => Some(triangle),
            Self::Interpolative(split) => Some(&split.triangle),
            _ => None,
        }
    }

    /// Whether the inverse of its triangle is accurate enough for standard errors and leverage.
    fn has_the_digits(&self, x: &View<'_, T>) -> bool {
        let most = if x.is_thin() { THIN_GRAM_HAS_THE_DIGITS } else { GRAM_HAS_THE_DIGITS };
        let suffices = |Quality { from_gram, condition, .. }| !from_gram || condition <= most;
        self.triangle().is_some_and(|triangle| suffices(triangle.quality))
    }

    /// Of the independent columns, scaled to unit norm.
    fn largest_value(&self, system: &System<'_, T>) -> Result<f64> {
        match self {
            Self::Single(triangle) | Self::Triangle(triangle) => {
                triangle.largest_value(&system.a.norms())
            }
            Self::Interpolative(split) => split.triangle.largest_value(&split.norms),
            Self::Lu(lu) => lu.largest_value(system),
            Self::Inverse(_) | Self::Svd(_) => Ok(f64::NAN),
        }
    }
}

struct Current<T> {
    route: Route,
    factorization: Factorization<T>,
    largest_value: OnceLock<f64>,
}

/// A clone shares the factorisation, and may move on by itself.
#[derive(Clone)]
pub(crate) struct Factor<T> {
    pub settings: Settings,
    /// The routes that have not been tried.
    pending: Routes,
    current: Option<Arc<Current<T>>>,
    /// Known after the first pass.
    measures: Option<Measures<T>>,
    /// Until a route has factored it.
    gram: Option<Mat<T>>,
    /// The first pivots, if the Gram matrix has shown that the rank is likely short.
    lead: Vec<usize>,
}

impl<T: Scalar> Factor<T> {
    /// It does no work until it is first used.
    pub fn new(pending: Routes, settings: Settings) -> Self {
        Self { settings, pending, current: None, measures: None, gram: None, lead: Vec::new() }
    }

    /// For `X⁺ Y`, where the first call will have so many `targets`.
    pub fn for_min_norm(x: &View<'_, T>, targets: usize, settings: Settings) -> Self {
        Self::new(policy::for_min_norm(x, targets, settings), settings)
    }

    pub fn route(&self) -> Route {
        self.current.as_ref().map_or(Route::None, |current| current.route)
    }

    /// A second one that has not yet factored the Gram matrix, if that is what this one would form next.
    /// The pass is made now, and serves both.
    pub fn share_gram(&mut self, cx: Context<'_>, x: View<'_, T>) -> Result<Option<Self>> {
        if self.measures.is_some() || self.pending.first() != Some(Route::Cholesky) {
            return Ok(None);
        }
        self.measures = Some(self.system(cx, x, View::nothing(x.rows))?.into_measures());
        let gram = self.gram.as_ref().map(Mat::try_clone).transpose()?;
        let (measures, pending) = (self.measures.clone(), policy::for_known_gram());
        Ok(Some(Self { gram, measures, ..Self::new(pending, self.settings) }))
    }

    /// From one of [`Self::share_gram`]: for the matrix with `penalty` times the identity below the first
    /// `count` columns of its long side. `None` where that would need other units.
    pub fn bordered(&self, count: usize, penalty: f64, settings: Settings) -> Result<Option<Self>> {
        let (Some(gram), Some(mut measures)) = (&self.gram, self.measures.clone()) else {
            return Ok(None);
        };
        let mut gram = gram.try_clone()?;
        for (j, square) in measures.squared_norms.iter_mut().enumerate().take(count) {
            *square += penalty * penalty;
            gram[(j, j)] = T::real(*square);
        }
        let is_safe = measures.units.scale.is_empty()
            && measures.squared_norms[..count].iter().all(|square| SAFE_SQUARES.contains(square));
        let (gram, measures) = (Some(gram), Some(measures));
        Ok(is_safe.then(|| Self { gram, measures, ..Self::new(self.pending, settings) }))
    }

    /// `X⁺ Y` by the present route, or by the first later one that can give it.
    pub fn solve(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Option<Answer<T>>> {
        let settings = self.settings;
        if many_targets::suits(&x, &y, settings)
            && let Some(answer) = self.by_blocks_of_targets(cx, x, y)?
        {
            return Ok(Some(answer));
        }
        self.solve_by(cx, x, y, |system, found| found.solve(cx, system, settings))
    }

    /// As [`Self::offer`], for an answer that is to say its route and its condition number.
    pub fn solve_by(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        mut serve: impl FnMut(&System<'_, T>, &Factorization<T>) -> Result<Option<Answer<T>>>,
    ) -> Result<Option<Answer<T>>> {
        self.climb(cx, x, y, |system, current| {
            let answer = serve(system, &current.factorization)?;
            answer.map(|answer| current.described(system, answer)).transpose()
        })
    }

    /// Offers `serve` the present factorisation, and then that of each later route, until it returns a result.
    pub fn offer<R>(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        mut serve: impl FnMut(&System<'_, T>, &Factorization<T>) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        self.climb(cx, x, y, |system, current| serve(system, &current.factorization))
    }

    fn climb<R>(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
        mut serve: impl FnMut(&System<'_, T>, &Current<T>) -> Result<Option<R>>,
    ) -> Result<Option<R>> {
        let (mut system, mut qr) = (self.system(cx, x, y)?, None);
        loop {
            if let Some(current) = self.current.take() {
                if (!self.settings.needs_inverse || current.factorization.has_the_digits(&x))
                    && let Some(result) = serve(&system, &current)?
                {
                    (self.current, self.measures) = (Some(current), Some(system.into_measures()));
                    return Ok(Some(result));
                }
                match current.route {
                    // Its norms are too rough for the others.
                    Route::SingleCholesky => {
                        drop(current);
                        system = self.system(cx, x, y)?;
                    }
                    // The rank is full, so pivots would find nothing.
                    Route::Cholesky => self.skip(Route::PivotedCholesky),
                    // The rank is short, so only pivots will do.
                    Route::PivotedCholesky if self.settings.needs_inverse => self.skip(Route::Qr),
                    // Reflections that are applied to the targets too need no refinement to converge.
                    route if route.transforms_targets() && !system.has_ridden => {
                        self.pending = self.pending.with(route, true);
                    }
                    _ => qr = Arc::into_inner(current).and_then(Current::into_qr),
                }
                continue;
            }
            let Some(route) = self.pending.first() else { return Ok(None) };
            self.factorize(cx, &system, route, qr.take())?;
            system.has_ridden = true;
        }
    }

    /// The first time, this is the pass that checks the entries. It forms the Gram matrix if the first route wants that.
    fn system<'a>(
        &mut self,
        cx: Context<'_>,
        x: View<'a, T>,
        y: View<'a, T>,
    ) -> Result<System<'a, T>> {
        if let Some(measures) = self.measures.take() {
            return System::of_measured(cx, x, y, measures);
        }
        if self.pending.first() == Some(Route::SingleCholesky) {
            self.skip(Route::SingleCholesky);
            if let Some((system, triangle)) = single::factorize(cx, x, y, self.settings)? {
                self.keep(Route::SingleCholesky, Factorization::Single(triangle));
                return Ok(system);
            }
        }
        let system;
        (system, self.gram) =
            System::survey(cx, x, y, self.pending.first() == Some(Route::Cholesky))?;
        Ok(system)
    }

    fn skip(&mut self, route: Route) {
        self.pending = self.pending.with(route, false);
    }

    fn keep(&mut self, route: Route, factorization: Factorization<T>) {
        let largest_value = OnceLock::new();
        self.current = Some(Arc::new(Current { route, factorization, largest_value }));
    }

    /// Tries one `route`. The one before may have left its `qr`.
    fn factorize(
        &mut self,
        cx: Context<'_>,
        system: &System<'_, T>,
        route: Route,
        qr: Option<Triangle<T>>,
    ) -> Result<()> {
        self.skip(route);
        let Self { settings, gram, lead, .. } = self;
        // Other routes would hold its memory for nothing.
        gram.take_if(|_| !matches!(route, Route::Cholesky | Route::PivotedCholesky));
        let found = match route {
            Route::Semidefinite => {
                semidefinite::pinv(cx, &system.a, settings.cutoff)?.map(Factorization::Inverse)
            }
            Route::Lu => Elimination::of(cx, system, *settings)?.map(Factorization::Lu),
            Route::Cholesky => Triangle::by_cholesky(cx, system, gram, settings.rcond)?
                .map(Factorization::Triangle),
            Route::PivotedCholesky => {
                InterpolativeDecomposition::by_gram(cx, system, gram.take(), lead, settings.rcond)?
                    .map(Factorization::Interpolative)
            }
            Route::Qr if !lead.is_empty() => None,
            Route::Qr => Some(Factorization::Triangle(Triangle::by_qr(cx, system)?)),
            Route::PivotedQr | Route::Pursuit => {
                let by = if route == Route::Pursuit { Pivoting::ByGain } else { Pivoting::ByNorm };
                let split = InterpolativeDecomposition::of(cx, system, qr, lead, by, *settings)?;
                Some(Factorization::Interpolative(split))
            }
            Route::Svd => {
                Some(Factorization::Svd(Truncated::of_system(cx, system, qr, settings.cutoff)?))
            }
            _ => unreachable!("no list has another route"),
        };
        found.into_iter().for_each(|factorization| self.keep(route, factorization));
        Ok(())
    }

    /// With Cholesky's factor, very many targets need no pass of their own before they are solved.
    fn by_blocks_of_targets(
        &mut self,
        cx: Context<'_>,
        x: View<'_, T>,
        y: View<'_, T>,
    ) -> Result<Option<Answer<T>>> {
        let is_next = self.current.is_none() && self.pending.first() == Some(Route::Cholesky);
        if !is_next && self.route() != Route::Cholesky {
            return Ok(None);
        }
        let (system, mut answer) = (self.system(cx, x, View::nothing(x.rows))?, None);
        if is_next {
            self.factorize(cx, &system, Route::Cholesky, None)?;
        }
        if let Some(current) = &self.current
            && let Factorization::Triangle(triangle) = &current.factorization
            && let Some(found) = many_targets::solve(cx, &system, triangle, y)?
        {
            answer = Some(current.described(&system, found)?);
        }
        self.measures = Some(system.into_measures());
        Ok(answer)
    }
}

impl<T: Scalar> Current<T> {
    /// The `answer` with its route, and with what makes its estimate of `‖A⁺‖` a condition number.
    fn described(&self, system: &System<'_, T>, answer: Answer<T>) -> Result<Answer<T>> {
        let known = self.largest_value.get().copied();
        let largest_value = known.map_or_else(|| self.factorization.largest_value(system), Ok)?;
        self.largest_value.get_or_init(|| largest_value);
        Ok(Answer { route: self.route, largest_value, ..answer })
    }

    fn into_qr(self) -> Option<Triangle<T>> {
        match self.factorization {
            Factorization::Triangle(triangle) if self.route == Route::Qr => Some(triangle),
            _ => None,
        }
    }
}

/// `X⁺ Y` by the dense routes, for a matrix that is needed only once.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Answer<T>> {
    let settings = Settings { method: Method::Auto, needs_inverse: false, ..settings };
    Ok(Factor::for_min_norm(&x, y.cols, settings).solve(cx, x, y)?.expect("the last route serves"))
}
