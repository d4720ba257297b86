//! The two-step route, which also serves every matrix that lacks full rank.
//!
//! The first step pursues until `X = Xₛ M`, where `Xₛ` are the chosen columns and `M` has full row
//! rank, and fits `W₁` on them. The second projects `W₁` on the row space: `W = M⁺ W₁`. Running a
//! second greedy pursuit on `X*`, as the paper does, would pick nearly dependent rows and lose
//! digits; `M` holds an identity, and is well conditioned.

use super::interpolative::{InterpolativeDecomposition, is_evenly_scaled};
use super::triangle::shortest;
use crate::base::{Context, Error, Result, Scalar};
use crate::input::{Scaled, View, correlate};
use crate::kernels::{Mat, gemm, norm, plain};
use crate::linalg::{MOST_PASSES, Refined, solve_normal};
use crate::solver::system::{Answer, Settings, System, residual_norms, unscaled};

/// A residual norm that moves by less than this share of itself is not measured again.
const UNMOVED: f64 = 1e-13;

/// Beyond this condition number `M` has only a few digits, which so many passes give `W₁` too.
const COARSE_INTERPOLATION: f64 = 1e12;
const FEW_PASSES: usize = 4;
/// Below this, the second step takes little time on either side.
const LARGE_RANK: usize = 96;

/// `M⁺ b`, for a matrix of full rank.
type SecondStep<'a, T> = &'a dyn Fn(View<'_, T>, View<'_, T>) -> Result<Mat<T>>;

impl<T: Scalar> InterpolativeDecomposition<T> {
    /// `None` where targets that have not ridden along need a factorisation of their own.
    pub fn solve(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
        second_step: SecondStep<'_, T>,
    ) -> Result<Option<Answer<T>>> {
        let System { x, y, .. } = system;
        let found = match self.columns_of(system)? {
            _ if self.support.is_empty() || y.raw.cols == 0 => {
                Ok((Mat::zeros(x.cols, y.raw.cols)?, Vec::new()))
            }
            Some(columns) => {
                let Some((w, norms)) = self.first_step(cx, system, &columns, settings)? else {
                    return Ok(None);
                };
                self.onto_row_space(cx, w, &columns, second_step).map(|coef| (coef, norms))
            }
            None => self.by_rows(cx, system, settings, second_step).map(|coef| (coef, Vec::new())),
        };
        // The user's numbers have been checked, so any that are not finite are our own.
        let (coef, first_norms) = found.map_err(|error| {
            if let Error::NonFinite { .. } = error { Error::Overflow } else { error }
        })?;
        // The second step moves the fit only by what the split leaves over.
        let stands =
            |(t, &first): (usize, &f64)| self.leftover * norm(coef.col(t)) < UNMOVED * first;
        let residual_norms = Some(first_norms)
            .filter(|norms| !norms.is_empty() && norms.iter().enumerate().all(stands))
            .map_or_else(|| residual_norms(cx, *x, y, &coef), Ok)?;
        let answer = Answer::new(coef, residual_norms, self.support.len(), self.condition());
        Ok(Some(Answer { is_truncated: self.is_truncated, ..answer }))
    }

    /// `Xₛ⁺ Y`, and its residual norms if a pass has measured them.
    fn first_step(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        x: &Scaled<'_, T>,
        settings: Settings,
    ) -> Result<Option<(Mat<T>, Vec<f64>)>> {
        let (chosen, y, rank) = ([x.view().pick(&self.support)], &system.y, self.support.len());
        let fit = self.fit.as_ref().filter(|_| system.has_ridden);
        let is_later = self.fit.is_some() && !system.has_ridden;
        let extra_precise = match is_later {
            true => self.triangle.precision_for_later(y.raw.cols, settings),
            false => Some(settings.extra_precise),
        };
        let Some(extra_precise) = extra_precise else { return Ok(None) };
        let mut w = match (fit, &system.correlations) {
            (Some(fit), _) => fit.try_clone(),
            _ if is_later => Mat::zeros(rank, y.raw.cols),
            (None, Some(all)) => Mat::from_fn(rank, all.cols(), |l, t| all[(self.support[l], t)]),
            (None, None) => correlate(cx, chosen[0], y.view()),
        }?;
        if self.fit.is_none() {
            solve_normal(cx, self.r(), w.view_mut())?;
        }
        let (mut rss, mut converged) = (Vec::new(), true);
        if fit.is_none() || extra_precise {
            let is_coarse =
                self.interpolation_matrix.is_some() && self.condition() > COARSE_INTERPOLATION;
            let passes = if is_coarse { FEW_PASSES } else { MOST_PASSES };
            Refined { w, rss, converged, .. } = self
                .refiner(&chosen, extra_precise)
                .least_squares_within(cx, y.view(), w, passes)?;
        }
        let found = unscaled(w, rss, |l| x.units.exponent(self.support[l]), y);
        Ok((converged || !is_later).then_some(found))
    }

    /// `M⁺ w`, for coefficients `w` of the chosen columns of `x`.
    fn onto_row_space(
        &self,
        cx: Context<'_>,
        w: Mat<T>,
        x: &Scaled<'_, T>,
        second_step: SecondStep<'_, T>,
    ) -> Result<Mat<T>> {
        match &self.interpolation_matrix {
            Some(_) if self.has_few_others(x) => {
                self.off_null_space(cx, scatter(&w, &self.support, x.raw.cols)?, second_step)
            }
            Some(m) => second_step(View::of(m.view()), View::of(w.view())),
            None => scatter(&w, &self.support, x.raw.cols),
        }
    }

    /// The mirror image for a wide `X = M* Xₛ`, with `Xₛ` some rows: `X⁺ Y = Xₛ⁺ (M*)⁺ Y`.
    fn by_rows(
        &self,
        cx: Context<'_>,
        system: &System<'_, T>,
        settings: Settings,
        second_step: SecondStep<'_, T>,
    ) -> Result<Mat<T>> {
        let (a, y, support) = (&system.a, system.y.raw, &self.support);
        let on_support =
            |y: Mat<T>| Mat::from_fn(support.len(), y.cols(), |l, t| y[(support[l], t)]);
        let b = match &self.interpolation_matrix {
            Some(_) if self.has_few_others(a) => {
                on_support(self.off_null_space(cx, y.to_mat(cx)?, second_step)?)
            }
            Some(interpolation_matrix) => {
                second_step(View::of(interpolation_matrix.view()).adjoint(), y)
            }
            None => on_support(y.to_mat(cx)?),
        }?;
        let rows = [a.view().pick(support)];
        let refiner = self.refiner(&rows, settings.extra_precise);
        Ok(shortest(cx, &refiner, |l| a.units.exponent(support[l]), &b, 0.0)?.0)
    }

    /// Whether the null space of `M` is the cheaper side to work on. The columns must be of like size,
    /// because a projection is accurate only next to the whole vector.
    fn has_few_others(&self, a: &Scaled<'_, T>) -> bool {
        let rank = self.support.len();
        rank >= LARGE_RANK && 2 * (a.raw.cols - rank) <= rank && is_evenly_scaled(a)
    }

    /// `M⁺ M v`, as `v - N N⁺ v` for a basis `N` of the null space.
    fn off_null_space(
        &self,
        cx: Context<'_>,
        mut v: Mat<T>,
        second_step: SecondStep<'_, T>,
    ) -> Result<Mat<T>> {
        let basis = self.null_basis(v.rows())?;
        let amounts = second_step(View::of(basis.view()), View::of(v.view()))?;
        gemm(cx, v.view_mut(), -1.0, plain(basis.view()), plain(amounts.view())).map(|()| v)
    }
}

/// A matrix of this `height` with the `values` in some `rows`, and zeros in the others.
pub(crate) fn scatter<T: Scalar>(values: &Mat<T>, rows: &[usize], height: usize) -> Result<Mat<T>> {
    let mut all = Mat::zeros(height, values.cols())?;
    for t in 0..values.cols() {
        rows.iter().zip(values.col(t)).for_each(|(&i, &value)| all[(i, t)] = value);
    }
    Ok(all)
}
