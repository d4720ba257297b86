//! What stays fixed during a pursuit, and when it stops.

use std::collections::HashMap;

use super::path::Path;
use super::{Halt, Noise, Outcome};
use crate::data::rounding::Rounding;
use crate::data::units::Units;
use crate::data::view::View;
use crate::error::{Error, Result, expect_length};
use crate::kernels::mat::collect;
use crate::options::{Criterion, Options, Rule, Step};
use crate::scalar::{Arithmetic, EPS, Scalar};
use crate::solution::StopReason;

/// Matching pursuit can go on almost for ever on a coherent dictionary.
const MOST_MP_STEPS: usize = 100_000;

/// The options, and the sizes of the columns in their scaled units.
pub(crate) struct Plan<'a, T> {
    pub options: Options<'a>,
    pub units: &'a Units<T>,
    /// The index of the constant, which follows the columns of `X`.
    pub constant: Option<usize>,
    /// Squared norms, and infinity for the columns that are zero or excluded.
    pub starting: Vec<f64>,
    pub inverse_norms2: Vec<f64>,
    pub rcond: f64,
    /// `(rcond ‖xⱼ‖)²`, with the norm before any shift: that is what the data was rounded at.
    pub slack2: Vec<f64>,
    /// No more columns than this can be independent.
    pub dimension: usize,
    pub observations: f64,
    /// Residual norms in scaled units are `2^weight_exponent` too small.
    pub weight_exponent: i32,
    /// The steps that `include` forces.
    pub included: Vec<Vec<usize>>,
    /// Empty without that option.
    pub groups: Vec<Vec<usize>>,
    choosable: usize,
}

/// One target, or several that share a support.
pub(crate) struct Target<'a, T> {
    pub index: usize,
    pub y: View<'a, T>,
    pub norm2: f64,
    /// How far rounding to its stored type may have moved it.
    pub rounding: f64,
    /// It has been multiplied by two to this power.
    pub exponent: i32,
    /// Empty for none.
    pub shift: &'a [T],
}

impl<'a, T: Scalar> Plan<'a, T> {
    /// `norms2` ends with that of the constant, if the options ask for one.
    pub fn new(
        options: Options<'a>,
        units: &'a Units<T>,
        norms2: &[f64],
        rounding: Rounding,
        dimension: usize,
    ) -> Result<Self> {
        let n = norms2.len() - usize::from(options.intercept);
        let constant = options.intercept.then_some(n);
        let mass = constant.map_or(0.0, |constant| norms2[constant]);
        let unshifted =
            |j: usize| norms2[j] + mass * units.shift(j).ldexp(units.exponent(j)).abs2();
        let Rounding { stored, shifted } = rounding;
        let slack2 = |j: usize| stored * stored * unshifted(j) + shifted * shifted * norms2[j];
        let mut slack2 = collect((0..norms2.len()).map(slack2))?;
        let mut starting = collect(
            norms2
                .iter()
                .zip(&slack2)
                .map(|(&norm2, &slack2)| if norm2 > slack2 { norm2 } else { f64::INFINITY }),
        )?;
        if let Some(constant) = constant.filter(|_| mass > 0.0) {
            (starting[constant], slack2[constant]) = (mass, slack2[constant].min(0.25 * mass));
        }
        let mut role = vec![
            Role::Free;
            if options.include.len() + options.exclude.len() > 0 || options.groups.is_some() {
                n
            } else {
                0
            }
        ];
        assign(&mut role, "exclude", options.exclude, Role::Excluded)?;
        assign(&mut role, "include", options.include, Role::Included)?;
        options.exclude.iter().for_each(|&j| starting[j] = f64::INFINITY);
        let groups = options.groups.map_or(Ok(Vec::new()), |labels| members(labels, &role))?;
        let included = included_steps(&options, &groups, &role)?;
        Ok(Self {
            inverse_norms2: collect(
                norms2.iter().map(|&norm2| if norm2 > 0.0 { 1.0 / norm2 } else { 1.0 }),
            )?,
            choosable: n - role.iter().filter(|&&role| role == Role::Excluded).count(),
            observations: dimension as f64,
            weight_exponent: 0,
            options,
            units,
            constant,
            starting,
            rcond: rounding.rcond(),
            slack2,
            dimension,
            included,
            groups,
        })
    }

    /// A residual norm in the user's units.
    pub fn unscaled(&self, target: &Target<'_, T>, rss: f64) -> f64 {
        rss.sqrt().ldexp(self.weight_exponent - target.exponent)
    }

    /// The rounding errors of the fit so far.
    fn rounding(&self, target: &Target<'_, T>, path: &Path<T>) -> f64 {
        (4.0 + (path.rank() as f64).sqrt()) * EPS * (target.norm2.sqrt() + path.weight())
    }

    /// Gains up to this are not worth a column. Nearly equal columns can make the rounding errors
    /// huge, and a gain that shows in the residual norm then counts all the same.
    pub fn least_gain(&self, target: &Target<'_, T>, path: &Path<T>) -> f64 {
        const SHOWS: f64 = 1e-6;
        let of_target = (4.0 + (path.rank() as f64).sqrt()) * 16.0 * EPS * target.norm2.sqrt();
        self.rounding(target, path).min(of_target.max(SHOWS * path.rss().sqrt()))
    }

    /// A residual norm up to this is an exact fit.
    fn exact_fit(&self, target: &Target<'_, T>, path: &Path<T>) -> f64 {
        2.0 * self.rounding(target, path)
            + (1.0 + (path.rank() as f64).sqrt() / 4.0) * target.rounding
    }

    pub fn stop_before_step(
        &self,
        target: &Target<'_, T>,
        path: &Path<T>,
        noise: Option<Noise>,
    ) -> Outcome<Option<StopReason>> {
        let Options { tol, rtol, max_terms, rule, .. } = self.options;
        let (rss, first) = (path.rss(), path.rss_after(path.first()));
        let meets = |rss: f64| {
            tol.is_some_and(|tol| self.unscaled(target, rss) <= tol)
                || rtol.is_some_and(|rtol| rtol >= 1.0 || rss.sqrt() <= rtol * first.sqrt())
        };
        if noise.is_some_and(|noise| meets(rss + noise.rss) != meets((rss - noise.rss).max(0.0))) {
            return Err(Halt::Doubt);
        }
        let most = max_terms.unwrap_or(if rule == Rule::Mp { MOST_MP_STEPS } else { usize::MAX });
        Ok(if meets(rss) {
            Some(StopReason::Tolerance)
        } else if path.terms() >= most {
            Some(StopReason::MaxTerms)
        } else {
            (path.rank() >= self.dimension || rss.sqrt() <= self.exact_fit(target, path))
                .then_some(StopReason::Converged)
        })
    }

    /// Whether the step that began at `before` entries has to be taken back.
    pub fn veto(
        &self,
        target: &Target<'_, T>,
        path: &Path<T>,
        before: usize,
        included: bool,
    ) -> Option<StopReason> {
        if path.len() == before {
            return None;
        }
        let value =
            |len: usize| self.criterion(target, path, path.rss_after(len), len - path.first());
        if !included && value(path.len()).zip(value(before)).is_some_and(|(now, then)| now >= then)
        {
            return Some(StopReason::Criterion);
        }
        if self.options.max_terms.is_some_and(|most| path.terms() > most) {
            return Some(StopReason::MaxTerms);
        }
        self.options.max_norm.filter(|&most| path.coef_norm() > most).map(|_| StopReason::MaxNorm)
    }

    /// The criterion, up to a constant. Targets that share a support share one noise variance.
    pub fn criterion(
        &self,
        target: &Target<'_, T>,
        path: &Path<T>,
        rss: f64,
        terms: usize,
    ) -> Option<f64> {
        let (criterion, m, p) = (self.options.criterion?, self.observations, target.y.cols as f64);
        let fit = m * rss.max(self.rounding(target, path).powi(2)).ln();
        let per_term = if criterion == Criterion::Aic { 2.0 } else { m.ln() };
        let ways = (0..terms.min(self.choosable))
            .map(|k| ((self.choosable - k) as f64 / (k + 1) as f64).ln());
        let search = if criterion == Criterion::Ebic { 2.0 * ways.sum::<f64>() } else { 0.0 };
        Some(p * (fit + per_term * terms as f64) + search)
    }

    pub fn report(&self, target: &Target<'_, T>, path: &Path<T>, before: usize) {
        if let Some(progress) = self.options.progress {
            let (columns, residual_norm) =
                (&path.support[before..], self.unscaled(target, path.rss()));
            progress(Step { target: target.index, columns, terms: path.terms(), residual_norm });
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Free,
    Included,
    Excluded,
}

fn assign(roles: &mut [Role], option: &'static str, columns: &[usize], role: Role) -> Result<()> {
    let n = roles.len();
    for &j in columns {
        let reason = match roles.get(j) {
            None => format!("has column {j}, but X has {n} columns"),
            Some(Role::Included) => format!("has column {j} twice"),
            Some(Role::Excluded) if role == Role::Included => {
                format!("and exclude both have column {j}")
            }
            Some(_) => {
                roles[j] = role;
                continue;
            }
        };
        return Err(Error::option(option, reason));
    }
    Ok(())
}

/// The groups in the order of their first columns, without the excluded columns.
fn members(labels: &[usize], roles: &[Role]) -> Result<Vec<Vec<usize>>> {
    expect_length("the length of groups", roles.len(), labels.len())?;
    let (mut groups, mut place) = (Vec::<Vec<usize>>::new(), HashMap::new());
    for (j, label) in labels.iter().enumerate().filter(|&(j, _)| roles[j] != Role::Excluded) {
        let at = *place.entry(label).or_insert(groups.len());
        groups.resize(groups.len().max(at + 1), Vec::new());
        groups[at].push(j);
    }
    Ok(groups)
}

/// The included columns one by one, or, with groups, in one step with the rest of their groups.
fn included_steps(
    options: &Options<'_>,
    groups: &[Vec<usize>],
    roles: &[Role],
) -> Result<Vec<Vec<usize>>> {
    if let Some(most) = options.max_terms.filter(|&most| most < options.include.len()) {
        return Err(Error::option(
            "include",
            format!("has {} columns, but max_terms is {most}", options.include.len()),
        ));
    }
    let Some(labels) = options.groups else {
        return Ok(options.include.iter().map(|&j| vec![j]).collect());
    };
    let steps = options.include.chunk_by(|&a, &b| labels[a] == labels[b]).map(<[usize]>::to_vec);
    let begun = groups.iter().filter(|group| group.iter().any(|&j| roles[j] == Role::Included));
    let rest: Vec<usize> = begun.flatten().copied().filter(|&j| roles[j] == Role::Free).collect();
    Ok(if rest.is_empty() { steps.collect() } else { vec![[options.include, &rest].concat()] })
}
