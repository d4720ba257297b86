//! What stays fixed over all pursuits of a call.

use std::collections::BTreeMap;

use crate::base::{Error, Options, Result, Scalar, expect_length};
use crate::input::{Rounding, Scaled, Units};
use crate::kernels::{collect, push};
use crate::linalg::RankTest;

/// The options, and the sizes of the columns in their scaled units.
pub(crate) struct Plan<'a, T> {
    pub options: Options<'a>,
    pub units: &'a Units<T>,
    /// The index of the constant, which follows the columns of `X`.
    pub constant: Option<usize>,
    /// Squared norms, and infinity for the columns that are zero or excluded.
    pub starting: Vec<f64>,
    pub inverse_squares: Vec<f64>,
    /// Empty, unless the squared norms of `X` are estimates: by how much each may be too large.
    pub excess: &'a [f64],
    pub rcond: f64,
    pub rank_test: RankTest,
    /// No more columns than this can be independent.
    pub dimension: usize,
    /// The rows that have weight, and the sum of the weights.
    pub rows: usize,
    pub observations: f64,
    /// Residual norms in scaled units are `2^weight_exponent` too small.
    pub weight_exponent: i32,
    /// The steps that `include` forces.
    pub included: Vec<Vec<usize>>,
    /// Empty without that option.
    pub groups: Vec<Vec<usize>>,
    /// How many columns are not excluded.
    pub choosable: usize,
}

impl<'a, T: Scalar> Plan<'a, T> {
    /// `mass` is the squared norm of the constant, if there is one.
    pub fn new(
        options: Options<'a>,
        x: &'a Scaled<'_, T>,
        mass: Option<f64>,
        rounding: Rounding,
        rows: usize,
    ) -> Result<Self> {
        let (n, units) = (x.squared_norms.len(), &x.units);
        let squared_norms = || {
            (0..n + mass.iter().len())
                .map(|j| x.squared_norms.get(j).copied().or(mass).unwrap_or(0.0))
        };
        let (constant, rank_test) = (mass.map(|_| n), RankTest::new(rounding, x, mass)?);
        let dimension = rows.saturating_add(if options.model.ridge > 0.0 { n } else { 0 });
        let mut starting = collect(squared_norms().enumerate().map(|(j, square)| {
            if rank_test.is_independent(j, square, 0.0) { square } else { f64::INFINITY }
        }))?;
        let has_roles =
            options.include.len() + options.exclude.len() > 0 || options.groups.is_some();
        let mut role = collect(std::iter::repeat_n(Role::Free, if has_roles { n } else { 0 }))?;
        assign(&mut role, "exclude", options.exclude, Role::Excluded)?;
        assign(&mut role, "include", options.include, Role::Included)?;
        options.exclude.iter().for_each(|&j| starting[j] = f64::INFINITY);
        let groups = options.groups.map_or(Ok(Vec::new()), |labels| members(labels, &role))?;
        let included = included_steps(&options, &groups, &role)?;
        Ok(Self {
            inverse_squares: collect(
                squared_norms()
                    .map(|squared_norm| if squared_norm > 0.0 { 1.0 / squared_norm } else { 1.0 }),
            )?,
            choosable: n - role.iter().filter(|&&role| role == Role::Excluded).count(),
            rows,
            observations: rows as f64,
            weight_exponent: 0,
            options,
            units,
            constant,
            starting,
            excess: &x.excess,
            rcond: rounding.rcond(),
            rank_test,
            dimension,
            included,
            groups,
        })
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
    let (mut groups, mut place) = (Vec::<Vec<usize>>::new(), BTreeMap::new());
    for (j, label) in labels.iter().enumerate().filter(|&(j, _)| roles[j] != Role::Excluded) {
        let at = *place.entry(label).or_insert(groups.len());
        if at == groups.len() {
            push(&mut groups, Vec::new())?;
        }
        push(&mut groups[at], j)?;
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
