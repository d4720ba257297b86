//! What a caller can ask for.

use std::sync::atomic::AtomicBool;

use crate::base::error::{Error, Result};
use crate::base::model::{Missing, Model, model_options};

/// How the next column is chosen. All three rules score normalised columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The column that lowers the residual most: Matrix-POAFD.
    #[default]
    Poafd,
    /// The column most correlated with the residual, followed by a refit: orthogonal matching
    /// pursuit.
    Omp,
    /// The same without the refit: matching pursuit. It needs a stop option, may choose a column
    /// again, and is not refined. Without `max_terms` it gives up after 100,000 steps.
    Mp,
}

/// An information criterion. The pursuit stops before the first step that does not lower it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Criterion {
    /// `m ln(RSS / m) + 2 k`, for `m` observations and `k` coefficients.
    Aic,
    /// `m ln(RSS / m) + k ln m`.
    Bic,
    /// BIC plus twice the logarithm of the number of ways to choose the columns.
    Ebic,
    /// `m ln RSS - m ln(1 - k / m) (2 ln n + ½ ln m)`, for `k` of `n` columns: the risk inflation
    /// criterion of Foster and George (1994), with a correction for small samples. Its `m` counts the
    /// rows that have weight, whatever the weights sum to.
    Ric,
}

/// What a model is charged for its size.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Penalty {
    Criterion(Criterion),
    /// This share of the first sum of squares, for each term.
    Share(f64),
}

/// What a progress callback learns after each step.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Step<'a> {
    /// The column of `Y` in [`solve_many`](crate::solve_many), and else zero.
    pub target: usize,
    /// The columns that have just entered: one, or those of a group.
    pub columns: &'a [usize],
    /// How many columns are in now.
    pub terms: usize,
    /// The norm of the residual now.
    pub residual_norm: f64,
    /// From [`best_subsets`](crate::best_subsets): a rough share of the search that is over. The step is
    /// then the subset that has last been improved.
    pub done: Option<f64>,
}

pub(crate) type Progress<'a> = &'a (dyn Fn(Step<'_>) + Sync);

/// Options of [`solve`](crate::solve) and its kin. The first stop option that is met wins; with
/// none, the pursuit runs until no column can lower the residual.
#[derive(Clone, Copy, Default)]
#[must_use]
pub struct Options<'a> {
    pub(crate) max_terms: Option<usize>,
    pub(crate) tol: Option<f64>,
    pub(crate) rtol: Option<f64>,
    pub(crate) max_norm: Option<f64>,
    pub(crate) rule: Rule,
    pub(crate) rcond: Option<f64>,
    pub(crate) refine: Option<bool>,
    pub(crate) model: Model<'a>,
    pub(crate) absorb: &'a [&'a [u32]],
    pub(crate) include: &'a [usize],
    pub(crate) exclude: &'a [usize],
    pub(crate) groups: Option<&'a [usize]>,
    pub(crate) criterion: Option<Criterion>,
    pub(crate) min_share: Option<f64>,
    /// For the package's own pursuits that want an order of columns, and not the least residual.
    pub(crate) unaudited: bool,
    /// For the package's estimators, whose columns have often been through a scaler.
    pub(crate) rescaled: bool,
    /// How many targets there are, where fewer columns stand in for them.
    pub(crate) joint_targets: Option<usize>,
    pub(crate) progress: Option<Progress<'a>>,
    pub(crate) cancel: Option<&'a AtomicBool>,
}

impl<'a> Options<'a> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stops at this many columns, or before a group that would exceed it.
    pub fn max_terms(self, max_terms: usize) -> Self {
        Self { max_terms: Some(max_terms), ..self }
    }

    /// Stops once `‖y - Xw‖ ≤ tol`.
    pub fn tol(self, tol: f64) -> Self {
        Self { tol: Some(tol), ..self }
    }

    /// Stops once the residual norm is at most `rtol` times its first value.
    pub fn rtol(self, rtol: f64) -> Self {
        Self { rtol: Some(rtol), ..self }
    }

    /// Stops before the step that would take `‖w‖` above this.
    pub fn max_norm(self, max_norm: f64) -> Self {
        Self { max_norm: Some(max_norm), ..self }
    }

    /// Sets the selection rule.
    pub fn rule(self, rule: Rule) -> Self {
        Self { rule, ..self }
    }

    /// A column counts as dependent if changing it and the chosen columns by this share of their
    /// norms could make it so. The default is a small multiple of the epsilon of the input type.
    pub fn rcond(self, rcond: f64) -> Self {
        Self { rcond: Some(rcond), ..self }
    }

    /// Forces extra-precise refinement on or off. By default it is on for up to four targets.
    pub fn refine(self, refine: bool) -> Self {
        Self { refine: Some(refine), ..self }
    }

    model_options!('a);

    /// For [`select`](crate::select()) and [`best_subsets`](crate::best_subsets): the labels of factors
    /// whose effects every model has, as in [`RegressOptions::absorb`](crate::RegressOptions::absorb).
    /// Criteria count the degrees of freedom that those leave. A solution's `predict` gives the part of
    /// the columns alone: for the effects, pass its support to [`regress`](crate::regress()).
    pub fn absorb(self, absorb: &'a [&'a [u32]]) -> Self {
        Self { absorb, ..self }
    }

    /// These columns come first, in this order, and count in `max_terms`.
    pub fn include(self, include: &'a [usize]) -> Self {
        Self { include, ..self }
    }

    /// These columns are never chosen.
    pub fn exclude(self, exclude: &'a [usize]) -> Self {
        Self { exclude, ..self }
    }

    /// A label for each column. Columns with the same label enter together, but for those that
    /// depend on the others. Groups are ranked by the criterion, or else by gain per added rank.
    pub fn groups(self, groups: &'a [usize]) -> Self {
        Self { groups: Some(groups), ..self }
    }

    /// Stops before the first step that does not lower `criterion`.
    pub fn criterion(self, criterion: Criterion) -> Self {
        Self { criterion: Some(criterion), ..self }
    }

    /// In place of a criterion: a term must lower the sum of squares by this share of its first value,
    /// which is that after any intercept. It suits errors that are not noise.
    pub fn min_share(self, min_share: f64) -> Self {
        Self { min_share: Some(min_share), ..self }
    }

    /// Calls `progress` after each step, on any thread.
    pub fn progress(self, progress: &'a (dyn Fn(Step<'_>) + Sync)) -> Self {
        Self { progress: Some(progress), ..self }
    }

    /// Raising `flag` makes the call return [`Error::Cancelled`] within a fraction of a second.
    pub fn cancel(self, flag: &'a AtomicBool) -> Self {
        Self { cancel: Some(flag), ..self }
    }

    /// Refuses the first option that is set, but is not among those that `function` `takes`.
    pub(crate) fn expect_only(&self, function: &str, takes: &[&str]) -> Result<()> {
        let given = [
            ("max_terms", self.max_terms.is_some()),
            ("tol", self.tol.is_some()),
            ("rtol", self.rtol.is_some()),
            ("max_norm", self.max_norm.is_some()),
            ("rule", self.rule != Rule::Poafd),
            ("include", !self.include.is_empty()),
            ("exclude", !self.exclude.is_empty()),
            ("groups", self.groups.is_some()),
            ("criterion", self.criterion.is_some()),
            ("min_share", self.min_share.is_some()),
            ("ridge", self.model.ridge > 0.0),
            ("progress", self.progress.is_some()),
        ];
        match given.into_iter().find(|(option, is_set)| *is_set && !takes.contains(option)) {
            Some((option, _)) => {
                Err(Error::option(option, format!("cannot be used with {function}")))
            }
            None => self.validate(),
        }
    }

    pub(crate) fn penalty(&self) -> Option<Penalty> {
        self.criterion.map(Penalty::Criterion).or(self.min_share.map(Penalty::Share))
    }

    /// For the pursuits within a search, which judges and reports by itself.
    pub(crate) fn quiet(self) -> Self {
        Self { criterion: None, min_share: None, progress: None, ..self }
    }

    pub(crate) fn has_stop(&self) -> bool {
        self.max_terms.is_some()
            || self.penalty().is_some()
            || self.tol.or(self.rtol).or(self.max_norm).is_some()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let sizes = [
            ("tol", self.tol),
            ("rtol", self.rtol),
            ("max_norm", self.max_norm),
            ("rcond", self.rcond),
        ];
        sizes.into_iter().try_for_each(|(option, value)| not_negative(option, value))?;
        if !self.absorb.is_empty() {
            let reason =
                "can be used only with select and best_subsets, on rows that are in memory";
            return Err(Error::option("absorb", reason));
        }
        if let Some(share) = self.min_share {
            if !(0.0..=1.0).contains(&share) {
                let reason = format!("must be between 0 and 1, not {share}");
                return Err(Error::option("min_share", reason));
            }
            if self.criterion.is_some() {
                let reason = "takes the place of criterion; give one of them";
                return Err(Error::option("min_share", reason));
            }
        }
        let penalty = self.criterion.map(|_| "criterion").or(self.min_share.map(|_| "min_share"));
        self.model.validate(penalty)?;
        if self.rule == Rule::Mp && !self.has_stop() {
            return Err(Error::option(
                "rule",
                "\"mp\" needs a stop option: max_terms, tol, rtol, max_norm, criterion or min_share",
            ));
        }
        if self.groups.is_some() && self.rule != Rule::Poafd {
            return Err(Error::option(
                "groups",
                "are ranked by their gain, so they need the rule \"poafd\"",
            ));
        }
        Ok(())
    }
}

fn not_negative(option: &'static str, value: Option<f64>) -> Result<()> {
    match value {
        Some(value) if value < 0.0 || value.is_nan() => {
            Err(Error::option(option, format!("must be zero or more, not {value}")))
        }
        _ => Ok(()),
    }
}

/// The route to a minimum-norm solution.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The fastest route that is accurate for the matrix at hand.
    #[default]
    Auto,
    /// Matrix-POAFD on `(X, Y)`, then the projection of its solution on the row space.
    TwoStep,
    /// Matrix-POAFD on `(X X*, Y)`, then `X*` times its solution. It squares the condition number.
    OneStep,
}

/// Options of [`min_norm`](crate::min_norm).
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct MinNormOptions<'a> {
    pub(crate) method: Method,
    pub(crate) rcond: Option<f64>,
    pub(crate) refine: Option<bool>,
    pub(crate) model: Model<'a>,
    pub(crate) covariance: bool,
    /// For the package: a sparse matrix gets no dense route, and so maybe no rank.
    pub(crate) stays_sparse: bool,
    /// The factorisation will serve later targets, so a sparse matrix gets a dense one.
    pub(crate) is_kept: bool,
    /// For the package: it will round the results to single precision.
    pub(crate) is_narrowed: bool,
    pub(crate) cancel: Option<&'a AtomicBool>,
}

impl<'a> MinNormOptions<'a> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the route.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    model_options!('a);

    /// Also finds the standard errors and the covariance of the coefficients.
    pub fn covariance(self, covariance: bool) -> Self {
        Self { covariance, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        not_negative("rcond", self.rcond)?;
        self.model.validate(self.covariance.then_some("covariance"))
    }

    /// As [`Options::rcond`].
    pub fn rcond(self, rcond: f64) -> Self {
        Self { rcond: Some(rcond), ..self }
    }

    /// As [`Options::refine`].
    pub fn refine(self, refine: bool) -> Self {
        Self { refine: Some(refine), ..self }
    }

    /// As [`Options::cancel`].
    pub fn cancel(self, flag: &'a AtomicBool) -> Self {
        Self { cancel: Some(flag), ..self }
    }
}

/// Options of [`lstsq`](crate::lstsq) and [`pinv`](crate::pinv).
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct CutoffOptions<'a> {
    pub(crate) rcond: Option<f64>,
    pub(crate) cancel: Option<&'a AtomicBool>,
}

impl<'a> CutoffOptions<'a> {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Singular values up to this share of the largest count as zero. The defaults are NumPy's:
    /// `f64::EPSILON * max(m, n)` for `lstsq`, and `1e-15` for `pinv`.
    pub fn rcond(self, rcond: f64) -> Self {
        Self { rcond: Some(rcond), ..self }
    }

    /// As [`Options::cancel`].
    pub fn cancel(self, flag: &'a AtomicBool) -> Self {
        Self { cancel: Some(flag), ..self }
    }
}
