//! One regression with classical errors, on the columns that are independent in their order.

use super::aliasing::Ordered;
use super::covariance::Covariance;
use super::fits::Fit;
use crate::base::{Arithmetic, Caveat, Context, EPS, MinNormOptions, Result};
use crate::input::{Compressed, Problem, Scaled, Store, View, pass};
use crate::kernels::{Mat, axpy, collect, dot, norm, squared_norm, zeros};

/// What the data does not determine is NaN.
pub(crate) struct Classical {
    pub coef: Vec<f64>,
    /// Zero without that option.
    pub intercept: f64,
    /// Those of the columns, and then that of the intercept or zero.
    pub errors: Vec<f64>,
    pub sigma: f64,
    pub r2: f64,
    pub rows: usize,
    pub residual_norm: f64,
    pub aliased: Vec<usize>,
    /// Without an intercept: a kept column that is constant, which centres R² too.
    pub constant_column: Option<usize>,
    /// As in [`Covariance`], with zeros for the aliased columns.
    pub root: Mat<f64>,
    pub shifts: Vec<f64>,
    pub level: Option<f64>,
    pub caveat: Option<Caveat>,
}

/// The fit of the one target of `problem`.
pub(crate) fn classical(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    intercept: bool,
    rcond: Option<f64>,
) -> Result<Classical> {
    with_slacks(cx, problem, intercept, rcond, &[])
}

/// The same for columns that may be off by more than their rounding. `slacks` is empty, or has for
/// each column that amount, and its norm.
pub(super) fn with_slacks(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    intercept: bool,
    rcond: Option<f64>,
    slacks: &[[f64; 2]],
) -> Result<Classical> {
    let options = MinNormOptions { rcond, ..MinNormOptions::new() };
    let (n, options) = (problem.x.cols, options.intercept(intercept).covariance(true));
    let (mut fit, mut kept) = (super::run(cx, problem, &options)?, collect(0..n)?);
    // What is said of columns that were left out stays true without them.
    let caveat = fit.answer.caveat.filter(|own| !matches!(own, Caveat::CentredColumns { .. }));
    if fit.answer.rank < n || !is_clear_of(&fit, slacks) {
        let ordered = Ordered::of(cx, problem, intercept)?;
        let cutoff = rcond.unwrap_or(problem.rounding.stored);
        let share = |j: usize| match slacks.get(j) {
            Some(&[slack, norm]) if norm > 0.0 => slack / norm,
            _ => problem.rounding.shifted,
        };
        loop {
            kept = ordered.kept(cx, cutoff, share, fit.answer.rank)?;
            fit = on_columns(cx, problem, &kept, &options)?;
            if fit.answer.rank == kept.len() {
                break;
            }
        }
    }
    let mut found = spread_out(fit, &kept, n, intercept)?;
    found.caveat = caveat.or(found.caveat);
    if !intercept {
        found.constant_column = constant_among(cx, problem, &kept)?;
        if found.constant_column.is_some() {
            let total = centred_norm(cx, problem, problem.y)?;
            let whole = norm(problem.y.weighted(&problem.weights.roots).to_mat(cx)?.data());
            // A constant target has only rounding about its mean.
            let total = if total > 4.0 * EPS * whole { total } else { f64::NAN };
            found.r2 = 1.0 - (found.residual_norm / total.ldexp(problem.weights.exponent)).powi(2);
        }
    }
    Ok(found)
}

fn covariance_of(fit: &Fit<f64>) -> &Covariance<f64> {
    fit.covariance.as_ref().expect("it has been asked for")
}

/// Whether no change within the `slacks` could make the columns dependent. What all others leave of
/// a column is one over the norm of its row of the root.
fn is_clear_of(fit: &Fit<f64>, slacks: &[[f64; 2]]) -> bool {
    let root = &covariance_of(fit).root;
    let of_row = |(j, [slack, _]): (usize, &[f64; 2])| {
        (0..root.cols()).map(|k| (slack * root[(j, k)]).powi(2)).sum::<f64>()
    };
    slacks.iter().enumerate().map(of_row).sum::<f64>() < 0.25
}

/// The fit on a copy of some columns.
fn on_columns(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    columns: &[usize],
    options: &MinNormOptions<'_>,
) -> Result<Fit<f64>> {
    let versions = [Some(problem), problem.lightened.as_deref()];
    let mut copies = Vec::new();
    for version in versions.into_iter().flatten() {
        let x = version.x.pick(columns);
        let is_sparse = matches!(x.store, Store::Sparse(_)) && x.cols > 0;
        let sparse = is_sparse.then(|| Compressed::of_views(cx, &[x], 0.0)).transpose()?;
        let dense = if is_sparse { Mat::zeros(0, 0)? } else { x.to_mat(cx)? };
        let shifts = version.shifts.map(|[x, _]| collect(columns.iter().map(|&j| x[j])));
        copies.push((version, sparse, dense, shifts.transpose()?));
    }
    let narrowed = copies.iter().rev().fold(None, |lightened, (version, sparse, dense, shifts)| {
        let mut x = sparse.as_ref().map_or_else(|| View::of(dense.view()), View::sparse);
        x.epsilon = version.x.epsilon;
        let shifts = shifts.as_deref().zip(version.shifts).map(|(x, [_, y])| [x, y]);
        Some(Box::new(Problem { x, shifts, lightened, ..(*version).clone() }))
    });
    super::run(cx, &narrowed.expect("there is the problem itself"), options)
}

/// A fit on the `kept` ones of `n` columns, in the places of all.
fn spread_out(fit: Fit<f64>, kept: &[usize], n: usize, intercept: bool) -> Result<Classical> {
    let (Fit { answer, rows, .. }, covariance) = (&fit, covariance_of(&fit));
    let undetermined = |count: usize| collect(std::iter::repeat_n(f64::NAN, count));
    let (mut coef, mut errors, mut shifts) = (undetermined(n)?, undetermined(n + 1)?, zeros(n)?);
    for (l, &j) in kept.iter().enumerate() {
        (coef[j], errors[j]) = (answer.coef[(l, 0)], covariance.errors[(l, 0)]);
        shifts[j] = covariance.shifts[l];
    }
    errors[n] = if intercept { covariance.errors[(kept.len(), 0)] } else { 0.0 };
    let mut root = Mat::zeros(n + usize::from(intercept), covariance.root.cols())?;
    for k in 0..root.cols() {
        let entries = kept.iter().chain([&n]).zip(covariance.root.col(k));
        entries.for_each(|(&j, &entry)| root[(j, k)] = entry);
    }
    let [sigma, r2] = covariance.sigma_and_r2[0];
    let fitted = |b: &f64| if *rows > 0 { *b } else { f64::NAN };
    Ok(Classical {
        aliased: (0..n).filter(|j| kept.binary_search(j).is_err()).collect(),
        intercept: answer.intercepts.first().map_or(0.0, fitted),
        residual_norm: answer.residual_norms[0],
        caveat: answer.caveat,
        constant_column: None,
        level: covariance.levels.first().copied(),
        rows: *rows,
        coef,
        errors,
        sigma,
        r2,
        root,
        shifts,
    })
}

/// The norm of a `column` of the problem about its mean, with the roots of the weights as they are.
fn centred_norm(cx: Context<'_>, problem: &Problem<'_, f64>, column: View<'_, f64>) -> Result<f64> {
    let [ones, values] = [problem.constant, column].map(|v| v.weighted(&problem.weights.roots));
    let (mut ones, mut values) = (ones.to_mat(cx)?.into_vec(), values.to_mat(cx)?.into_vec());
    let length = norm(&ones);
    ones.iter_mut().for_each(|one| *one /= length);
    for _ in 0..2 {
        let along = dot(&ones, &values) / squared_norm(&ones);
        axpy(&mut values, -along, &ones);
    }
    Ok(norm(&values))
}

fn constant_among(
    cx: Context<'_>,
    problem: &Problem<'_, f64>,
    kept: &[usize],
) -> Result<Option<usize>> {
    if let Store::Sparse(matrix) = problem.x.store {
        matrix.complete(cx)?;
    }
    let [x, ones] = [problem.x, problem.constant]
        .map(|view| Scaled::new("X", view.weighted(&problem.weights.roots)).measured(cx));
    let (x, ones) = (x?, ones?);
    let sums = pass(cx, x.view(), ones.view(), false)?.0;
    for &j in kept {
        let length = x.squared_norms[j].sqrt();
        let cosine = sums[(j, 0)].abs() / (length * ones.squared_norms[0].sqrt());
        let rounding =
            (16.0 * EPS + 4.0 * problem.merge_error) * length.ldexp(-x.units.exponent(j));
        if cosine > 1.0 - 1e-9
            && centred_norm(cx, problem, problem.x.subcols(j..j + 1))? <= rounding
        {
            return Ok(Some(j));
        }
    }
    Ok(None)
}
