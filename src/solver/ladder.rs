//! The factorisations, cheapest first. Each has to show that it is good enough for the matrix, and
//! then the caller has to accept it. `min_norm`, `lstsq` and `pinv` all climb this one ladder.

use super::system::{Answer, Settings, System};
use crate::base::{Context, Result, Scalar};
use crate::input::{Scaled, Store, View};
use crate::kernels::Mat;
use crate::solver::dense::interpolative::{InterpolativeDecomposition, Pivoting, is_evenly_scaled};
use crate::solver::dense::lu::Elimination;
use crate::solver::dense::many_targets;
use crate::solver::dense::single;
use crate::solver::dense::svd::Truncated;
use crate::solver::dense::triangle::Triangle;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    /// Of a Gram matrix formed in single precision, for long data that a sample shows well-conditioned.
    SingleCholesky,
    /// Cholesky for a small tall matrix, and then very many targets a block at a time.
    ByBlocks,
    /// Cholesky on the matrix itself, for `pinv` of one that is positive semidefinite.
    Semidefinite,
    /// Elimination, for a large square matrix of full rank.
    Lu,
    /// Of the Gram matrix of the shorter side, at full rank.
    Cholesky,
    /// The same with pivots, for a clear rank below that.
    PivotedCholesky,
    /// Householder reflections, at full rank.
    Qr,
    /// A pursuit to the rank, with pivots chosen by norm. It serves any matrix.
    PivotedQr,
    /// The same with pivots that the targets choose: the paper's two-step route.
    Pursuit,
    /// Cut at a share of the largest singular value. It serves any matrix.
    Svd,
}

/// The routes that judge the rank by `rcond` on columns of unit norm.
pub(crate) const AUTOMATIC: &[Route] = &[
    Route::SingleCholesky,
    Route::ByBlocks,
    Route::Lu,
    Route::Cholesky,
    Route::PivotedCholesky,
    Route::Qr,
    Route::PivotedQr,
];

pub(crate) enum Factorization<'f, T> {
    Lu(Elimination<T>),
    Triangle(&'f Triangle<T>),
    /// Of the system's `a`, or else of these columns of a wide `X`.
    Split(InterpolativeDecomposition<T>, Option<Scaled<'f, T>>),
    Svd(Truncated<T>),
}

impl<T: Scalar> Factorization<'_, T> {
    /// `X⁺ Y`, unless refinement shows that this factorisation cannot give it.
    pub fn solve(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
    ) -> Result<Option<Answer<T>>> {
        // `M` of a split has full rank by construction.
        let of_interpolation = |interpolation_matrix: View<'_, T>, b: View<'_, T>| {
            Ok(automatic(cx, interpolation_matrix, b, Settings { rcond: 0.0, ..settings })?.coef)
        };
        match self {
            Self::Lu(lu) => lu.solve(cx, system),
            Self::Triangle(triangle) => triangle.solve(cx, system, settings),
            Self::Split(split, columns) => {
                split.solve(cx, system, columns.as_ref(), settings, &of_interpolation).map(Some)
            }
            Self::Svd(svd) => svd.solve(cx, system).map(Some),
        }
    }
}

pub(crate) fn automatic<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    settings: Settings,
) -> Result<Answer<T>> {
    Ok(solve(cx, x, y, AUTOMATIC, settings)?.expect("the last route serves").0)
}

/// The rank alone, for an `rcond` so coarse that LU and QR would serve little that Cholesky does not.
pub(crate) fn rank<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    settings: Settings,
) -> Result<usize> {
    if let Store::Sparse(matrix) = x.store {
        matrix.complete(cx)?;
    }
    let routes = &[Route::Cholesky, Route::PivotedCholesky, Route::PivotedQr];
    // The Gram matrix of the rows would see only the largest columns.
    let is_uneven = x.rows < x.cols && !is_evenly_scaled(&Scaled::new("X", x).measured(cx)?);
    let routes = &routes[if is_uneven { 2 } else { 0 }..];
    Ok(solve(cx, x, View::nothing(x.rows), routes, settings)?
        .expect("the last route serves")
        .0
        .rank)
}

/// `X⁺ Y` by the first of `routes` that can give it.
pub(crate) fn solve<T: Scalar>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    routes: &[Route],
    settings: Settings,
) -> Result<Option<(Answer<T>, Route)>> {
    // These two share no pass with the others.
    if routes.contains(&Route::SingleCholesky)
        && let Some(answer) = single::solve(cx, x, y, settings)?
    {
        return Ok(Some((answer, Route::SingleCholesky)));
    }
    if routes.contains(&Route::ByBlocks)
        && let Some(answer) = many_targets::solve(cx, x, y, settings)?
    {
        return Ok(Some((answer, Route::ByBlocks)));
    }
    climb(cx, x, y, routes, settings, |system, found| found.solve(cx, system, settings))
}

/// Offers `serve` the factorisation of each route that suits `x`, until it returns a result.
pub(crate) fn climb<T: Scalar, R>(
    cx: Context<'_>,
    x: View<'_, T>,
    y: View<'_, T>,
    routes: &[Route],
    settings: Settings,
    mut serve: impl FnMut(&System<'_, T>, &Factorization<'_, T>) -> Result<Option<R>>,
) -> Result<Option<(R, Route)>> {
    let eliminates = routes.contains(&Route::Lu) && Elimination::suits(x, settings);
    let passed_over = if eliminates { Route::Cholesky } else { Route::Lu };
    let is_rung =
        |route: &Route| ![passed_over, Route::SingleCholesky, Route::ByBlocks].contains(route);
    let mut routes = routes.iter().copied().filter(is_rung).peekable();
    // The first pass checks the entries, and forms the Gram matrix if that is wanted first.
    let (system, gram) = System::survey(cx, x, y, routes.peek() == Some(&Route::Cholesky))?;
    let mut kept = Kept { gram, cholesky: None, qr: None, lead: Vec::new() };
    for route in routes {
        if let Some(found) = kept.factorize(cx, &system, route, settings)?
            && let Some(result) = serve(&system, &found)?
        {
            return Ok(Some((result, route)));
        }
    }
    Ok(None)
}

/// What earlier routes have left for later ones.
struct Kept<T> {
    gram: Option<Mat<T>>,
    cholesky: Option<Triangle<T>>,
    qr: Option<Triangle<T>>,
    /// The first pivots, if the Gram matrix has shown that the rank is likely short.
    lead: Vec<usize>,
}

impl<T: Scalar> Kept<T> {
    fn factorize<'f>(
        &'f mut self,
        cx: Context<'_>,
        system: &System<'f, T>,
        route: Route,
        settings: Settings,
    ) -> Result<Option<Factorization<'f, T>>> {
        let Self { gram, cholesky, qr, lead } = self;
        *cholesky = None;
        // Other routes would hold its memory for nothing.
        let mut spare =
            gram.take().filter(|_| matches!(route, Route::Cholesky | Route::PivotedCholesky));
        Ok(match route {
            Route::SingleCholesky | Route::ByBlocks | Route::Semidefinite => None,
            Route::Lu => Elimination::of(cx, system, settings)?.map(Factorization::Lu),
            Route::Cholesky => {
                *cholesky = Triangle::by_cholesky(cx, system, &mut spare)?;
                *gram = spare;
                cholesky.as_ref().map(Factorization::Triangle)
            }
            Route::PivotedCholesky => {
                let split =
                    InterpolativeDecomposition::by_gram(cx, system, spare, lead, settings.rcond)?;
                split.map(|split| Factorization::Split(split, None))
            }
            Route::Qr if !lead.is_empty() => None,
            Route::Qr => Some(Factorization::Triangle(qr.insert(Triangle::by_qr(cx, system)?))),
            Route::PivotedQr | Route::Pursuit => {
                let pivoting =
                    if route == Route::Pursuit { Pivoting::ByGain } else { Pivoting::ByNorm };
                let (split, columns) = InterpolativeDecomposition::of(
                    cx,
                    system,
                    qr.take(),
                    lead,
                    pivoting,
                    settings,
                )?;
                Some(Factorization::Split(split, columns))
            }
            Route::Svd => Some(Factorization::Svd(Truncated::of_system(
                cx,
                system,
                qr.take(),
                settings.cutoff,
            )?)),
        })
    }
}
