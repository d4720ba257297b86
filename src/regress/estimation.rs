//! `regress`: from the user's rows and labels to a [`Regression`].

use std::sync::atomic::AtomicBool;

use ndarray::{ArrayView1, Axis};

use super::classical::{classical, with_slacks};
use super::inference::sandwich::Errors;
use super::inference::{Inference, freedom};
use super::regression::Regression;
use crate::base::{
    Caveat, Context, Element, Error, MinNormOptions, Missing, Model, Result, model_options,
};
use crate::effects::Within;
use crate::effects::levels::Levels;
use crate::effects::rank::{Rank, rank};
use crate::effects::rows::Rows;
use crate::input::{Matrix, Problem, View};

/// Options of [`regress`]. By default there is an intercept, and rows with a gap are left out.
///
/// Labels are numbers that name levels, one for each row. [`NO_LABEL`](crate::NO_LABEL) is a gap.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RegressOptions<'a> {
    pub(crate) model: Model<'a>,
    pub(crate) absorb: &'a [&'a [u32]],
    pub(crate) cluster: &'a [&'a [u32]],
    pub(crate) errors: Errors,
    pub(crate) rcond: Option<f64>,
    pub(crate) cancel: Option<&'a AtomicBool>,
}

impl Default for RegressOptions<'_> {
    fn default() -> Self {
        let model = Model { intercept: true, missing: Missing::Drop, ..Model::default() };
        Self {
            model,
            absorb: &[],
            cluster: &[],
            errors: Errors::Classical,
            rcond: None,
            cancel: None,
        }
    }
}

impl<'a> RegressOptions<'a> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    model_options!(
        'a,
        intercept: "Absorbed effects hold one in any case.",
        weights: "Scaling them all changes no coefficient, error or test."
    );

    /// The labels of factors whose effects are fitted and not listed. Rows that are alone in a level
    /// are left out, again and again.
    pub fn absorb(self, absorb: &'a [&'a [u32]]) -> Self {
        Self { absorb, ..self }
    }

    /// The labels of clusters, in one or two ways. It takes the place of [`Self::errors`].
    ///
    /// The covariance has the factor `G / (G - 1) × (N - 1) / (N - K)`, and t has `G - 1` degrees of
    /// freedom, for the smaller number `G` of clusters. `K` leaves out the absorbed factors that are
    /// nested in a cluster.
    pub fn cluster(self, cluster: &'a [&'a [u32]]) -> Self {
        Self { cluster, ..self }
    }

    /// Sets the kind of standard errors.
    pub fn errors(self, errors: Errors) -> Self {
        Self { errors, ..self }
    }

    /// As [`Options::rcond`](crate::Options::rcond).
    pub fn rcond(self, rcond: f64) -> Self {
        Self { rcond: Some(rcond), ..self }
    }

    /// As [`Options::cancel`](crate::Options::cancel).
    pub fn cancel(self, flag: &'a AtomicBool) -> Self {
        Self { cancel: Some(flag), ..self }
    }

    fn of_solver(&self) -> MinNormOptions<'static> {
        MinNormOptions { rcond: self.rcond, ..MinNormOptions::new() }
            .intercept(self.model.intercept)
    }

    fn validate(&self) -> Result<()> {
        self.of_solver().validate()?;
        let (option, reason) = match (self.cluster.len(), self.errors) {
            (3.., _) => ("cluster", "takes one or two ways"),
            (1.., errors) if errors != Errors::Classical => {
                ("cluster", "takes the place of errors; give one of them")
            }
            (_, Errors::Hc2 | Errors::Hc3) if !self.absorb.is_empty() => (
                "errors",
                "\"HC2\" and \"HC3\" cannot be used with absorb, since they need the leverage of the \
                 effects; use \"HC1\" or cluster",
            ),
            _ => return Ok(()),
        };
        Err(Error::option(option, reason))
    }
}

/// A linear regression with standard errors. A column that depends on earlier ones, or that the
/// effects absorb, is left out.
///
/// ```
/// use ndarray::array;
/// use poafd::RegressOptions;
///
/// let x = array![[1.0], [2.0], [4.0], [1.0], [3.0], [4.0], [2.0], [5.0]];
/// let y = array![2.1, 3.9, 8.0, 12.0, 16.1, 17.9, 24.0, 30.1];
/// let firms: &[&[u32]] = &[&[0, 0, 0, 1, 1, 1, 2, 2]];
/// let fit = poafd::regress(&x, y.view(), &RegressOptions::new().absorb(firms).cluster(firms))?;
/// assert!((fit.coef[0] - 2.0).abs() < 0.01 && fit.p()[0] < 0.001);
/// assert_eq!((fit.dof, fit.test_dof), (4, 2));
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For a wrong shape or option, an infinity, a single cluster, no degrees of freedom, or a lack of
/// memory.
pub fn regress<'a, E: Element<Double = f64>>(
    x: impl Into<Matrix<'a, f64>>,
    y: ArrayView1<'_, E>,
    options: &RegressOptions<'_>,
) -> Result<Regression> {
    let y = Matrix::from(y.insert_axis(Axis(1))).0;
    of_data(Context::pooled(options.cancel), [x.into().stored("regress")?, y], options)
}

pub(crate) fn of_data(
    cx: Context<'_>,
    data: [View<'_, f64>; 2],
    options: &RegressOptions<'_>,
) -> Result<Regression> {
    options.validate()?;
    crate::base::expect_length("the number of targets", 1, data[1].cols)?;
    let labels = [("absorb", options.absorb), ("cluster", options.cluster)];
    let rows = Rows::of(cx, data, options.model, &labels)?;
    if options.absorb.is_empty() {
        let mut found = of_problem(cx, &rows.problem, options)?;
        let (ways, fitted) = (ways(cx, options, &rows.unused)?, found.inference.root.cols());
        make_robust(cx, &mut found, &rows.problem, options.errors, &ways, fitted)?;
        (found.dropped, found.unused) = (rows.dropped, rows.unused);
        return Ok(found);
    }
    let within = Within::of(cx, rows, options.absorb, options.rcond)?;
    let problem = within.problem();
    let fit = |cx: Context<'_>| {
        expect_freedom(cx, &problem, options.intercept(false), within.rank.value)?;
        with_slacks(cx, &problem, false, options.rcond, &within.slacks[..data[0].cols])
    };
    let count = |cx: Context<'_>| {
        let ways = ways(cx, options, &within.unused)?;
        Ok((rank_across(cx, &within, &ways)?, ways))
    };
    let (fit, (across, ways)) = cx.join(problem.x.rows.saturating_mul(16), fit, count)?;
    let (within_r2, caveat) = (fit.r2, fit.caveat);
    let r2 = 1.0 - (fit.residual_norm / within.total_norm).powi(2);
    let inference = Inference::of(fit, within.rank.value)?;
    let terms = inference.coef.iter().map(|w| -w).chain([1.0]).enumerate();
    let (effects, fitted) = (within.effects(terms)?, inference.root.cols() + across.value);
    let mut found = Regression {
        within_r2: Some(within_r2),
        effects,
        absorbed: (0..data[0].cols).filter(|&j| within.slacks[j][1] == 0.0).collect(),
        unconnected: within.unconnected(cx)?,
        is_dof_exact: within.rank.is_exact && across.is_exact,
        caveat: if within.has_converged { caveat } else { Some(Caveat::EffectsNotConverged) },
        ..Regression::new(cx, inference, r2, true)?
    };
    make_robust(cx, &mut found, &problem, options.errors, &ways, fitted)?;
    (found.dropped, found.unused) = (within.dropped, within.unused);
    Ok(found)
}

/// With classical errors and no effects.
pub(crate) fn of_problem(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    options: &RegressOptions<'_>,
) -> Result<Regression> {
    expect_freedom(cx, problem, *options, 0)?;
    let fit = classical(cx, problem, options.model.intercept, options.rcond)?;
    let (r2, caveat, constant_column) = (fit.r2, fit.caveat, fit.constant_column);
    let is_centred = options.model.intercept || constant_column.is_some();
    let found = Regression::new(cx, Inference::of(fit, 0)?, r2, is_centred)?;
    Ok(Regression { caveat, constant_column, ..found })
}

/// Refuses a wide problem before its covariance takes the square of its width.
fn expect_freedom(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    options: RegressOptions<'_>,
    absorbed: usize,
) -> Result<()> {
    let (rows, given) = (problem.weights.rows, absorbed + usize::from(options.model.intercept));
    if rows == 0 || rows < problem.x.cols {
        freedom(rows, super::run(cx, problem, &options.of_solver())?.answer.rank + given)?;
    }
    Ok(())
}

fn ways<'a>(
    cx: Context<'_>,
    options: &RegressOptions<'a>,
    unused: &[bool],
) -> Result<Vec<Levels<'a>>> {
    options.cluster.iter().map(|labels| Levels::of(cx, labels, unused)).collect()
}

/// The rank of the constant with the absorbed factors that are nested in no cluster.
fn rank_across(cx: Context<'_>, within: &Within<'_>, ways: &[Levels<'_>]) -> Result<Rank> {
    let mut across = Vec::new();
    'next: for factor in &within.factors {
        for way in ways {
            if factor.is_nested_in(cx, way)? {
                continue 'next;
            }
        }
        across.push(factor);
    }
    if across.len() == within.factors.len() { Ok(within.rank) } else { rank(cx, &across) }
}

fn make_robust(
    cx: Context<'_>,
    found: &mut Regression,
    problem: &Problem<'_, f64>,
    errors: Errors,
    ways: &[Levels<'_>],
    fitted: usize,
) -> Result<()> {
    let (data, weights, fit) = ([problem.x, problem.y], &problem.weights, &mut found.inference);
    match errors {
        Errors::Classical if ways.is_empty() => return Ok(()),
        Errors::Classical => {
            let fitted = fitted.min(fit.rows - fit.dof);
            found.is_positive = fit.cluster_rows(cx, data, weights, ways, fitted)?;
            found.n_clusters = ways.iter().map(Levels::count).collect();
        }
        Errors::Hac { lags } => fit.meat = Some(fit.autocorrelated(cx, data, weights, lags)?),
        _ => {
            let (meat, passed_over) = fit.heteroskedastic(cx, data, weights, errors)?;
            (fit.meat, found.wholly_fitted) = (Some(meat), passed_over);
        }
    }
    found.update_errors(cx)
}
