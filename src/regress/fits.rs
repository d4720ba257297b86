//! The results of one problem, or of a stack of them, end to end.

use bytemuck::cast_slice_mut;

use super::covariance::Covariance;
use crate::base::{Caveat, MinNormOptions, Missing, Result, Scalar, Span};
use crate::kernels::{prefer_huge_pages, reserve, zeros};
use crate::solver::system::Answer;

/// The result of some targets that keep the same rows.
pub(crate) struct Fit<T> {
    pub answer: Answer<T>,
    pub rows: usize,
    pub covariance: Option<Covariance<T>>,
}

/// What a result has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Shape {
    pub members: usize,
    pub columns: usize,
    pub targets: usize,
    /// Whether each target has a rank and a count of rows, and not each member.
    pub is_by_target: bool,
    /// How many covariances a member has: one for each target, or for each set that keeps the same rows.
    pub covariances: usize,
    pub has_intercept: bool,
    pub has_errors: bool,
    /// How many singular values a member has.
    pub values: usize,
}

impl Shape {
    pub fn of(
        members: usize,
        columns: usize,
        targets: usize,
        options: &MinNormOptions<'_>,
    ) -> Self {
        let is_by_target = options.model.missing == Missing::Drop && targets != 1;
        let (has_intercept, has_errors) = (options.model.intercept, options.covariance);
        let covariances = if is_by_target { targets } else { 1 };
        Self {
            members,
            columns,
            targets,
            is_by_target,
            covariances,
            has_intercept,
            has_errors,
            values: 0,
        }
    }
}

/// What is said once for all members: the first or the worst.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Remarks {
    pub lacks_rank: bool,
    pub inaccuracy: Option<f64>,
    /// With its member.
    pub caveat: Option<(usize, Caveat)>,
}

impl Remarks {
    pub fn of<T>(answer: &Answer<T>, member: usize) -> Self {
        let caveat = answer.caveat.map(|caveat| (member, caveat));
        Self { lacks_rank: !answer.knows_rank, inaccuracy: answer.inaccuracy, caveat }
    }

    pub fn and(self, later: Self) -> Self {
        Self {
            lacks_rank: self.lacks_rank || later.lacks_rank,
            inaccuracy: self.inaccuracy.into_iter().chain(later.inaccuracy).reduce(f64::max),
            caveat: self.caveat.or(later.caveat),
        }
    }
}

/// Declares the arrays twice: owned, and as the part of them that one task fills.
macro_rules! arrays {
    ($($(#[$note:meta])* $name:ident: $entry:ty,)*) => {
        /// An array that the shape does not call for is empty.
        #[derive(Clone, Debug, Default)]
        pub(crate) struct Fits<T> {
            pub shape: Shape,
            pub remarks: Remarks,
            /// The place of each target's covariance among its member's. Empty if all share one, or none do.
            pub covariance_of: Vec<usize>,
            $($(#[$note])* pub $name: Vec<$entry>,)*
        }

        pub(crate) struct Slots<'a, T> {
            pub shape: Shape,
            $(pub $name: &'a mut [$entry],)*
        }

        impl<T> Fits<T> {
            pub fn slots(&mut self) -> Slots<'_, T> {
                Slots { shape: self.shape, $($name: &mut self.$name,)* }
            }
        }

        impl<T: Copy> Slots<'_, T> {
            /// `lone` has one member.
            pub fn copy_member(&mut self, at: usize, lone: &Fits<T>) {
                $(self.$name[at * lone.$name.len()..][..lone.$name.len()].copy_from_slice(&lone.$name);)*
            }
        }

        impl<T: Send> Span for Slots<'_, T> {
            fn length(&self) -> usize {
                self.shape.members
            }

            fn split(self, at: usize) -> (Self, Self) {
                let members = self.shape.members;
                $(let $name = self.$name.split_at_mut(self.$name.len() / members * at);)*
                (
                    Self { shape: Shape { members: at, ..self.shape }, $($name: $name.0,)* },
                    Self { shape: Shape { members: members - at, ..self.shape }, $($name: $name.1,)* },
                )
            }
        }
    };
}

arrays! {
    /// Those of a target lie together.
    coef: T,
    intercepts: T,
    residual_norms: f64,
    ranks: usize,
    rows: usize,
    /// Each is a `Route`.
    routes: u8,
    /// NaN where the route has no estimate.
    conditions: f64,
    /// As in [`Covariance`].
    errors: f64,
    sigma_and_r2: [f64; 2],
    covariances: T,
    singular_values: f64,
}

impl<T: Scalar> Fits<T> {
    pub fn zeros(shape: Shape) -> Result<Self> {
        let (n, targets) = (shape.columns, shape.members.saturating_mul(shape.targets));
        let fits = if shape.is_by_target { targets } else { shape.members };
        let if_errors = |count: usize| if shape.has_errors { count } else { 0 };
        let mut coef = zeros(targets.saturating_mul(n))?;
        prefer_huge_pages(&mut coef);
        Ok(Self {
            shape,
            remarks: Remarks::default(),
            covariance_of: Vec::new(),
            coef,
            intercepts: zeros(if shape.has_intercept { targets } else { 0 })?,
            residual_norms: zeros(targets)?,
            ranks: zeros(fits)?,
            rows: zeros(fits)?,
            routes: zeros(fits)?,
            conditions: zeros(fits)?,
            errors: zeros(if_errors(targets.saturating_mul(n + 1)))?,
            sigma_and_r2: zeros(if_errors(targets))?,
            covariances: zeros(if_errors(
                [shape.covariances, n, n].into_iter().fold(shape.members, usize::saturating_mul),
            ))?,
            singular_values: zeros(shape.members.saturating_mul(shape.values))?,
        })
    }

    /// Of one member, whose targets keep the same rows.
    pub fn of(fit: Fit<T>, options: &MinNormOptions<'_>) -> Result<Self> {
        let Fit { answer, .. } = &fit;
        let shape = Shape {
            covariances: 1,
            ..Shape::of(1, answer.coef.rows(), answer.coef.cols(), options)
        };
        let remarks = Remarks::of(answer, 0);
        if shape.is_by_target || shape.has_errors {
            // The covariance is large, and is moved in afterwards.
            let mut fits = Self { remarks, ..Self::zeros(Shape { covariances: 0, ..shape })? };
            fits.slots().store(0, 0..shape.targets, &fit, 0);
            let covariances = fit.covariance.map_or(Vec::new(), |found| found.unscaled.into_vec());
            return Ok(Self { shape, covariances, ..fits });
        }
        let condition = answer.condition_number();
        let Answer { coef, intercepts, residual_norms, rank, route, .. } = fit.answer;
        let (coef, ranks, rows) = (coef.into_vec(), vec![rank], vec![fit.rows]);
        Ok(Self {
            shape,
            remarks,
            coef,
            intercepts,
            residual_norms,
            ranks,
            rows,
            routes: vec![route as u8],
            conditions: vec![condition],
            ..Self::default()
        })
    }

    /// The same memory, with each target as a member of its own, or back again.
    pub fn reshaped(self, members: usize, targets: usize) -> Self {
        assert!(self.shape.is_by_target && members * targets == self.residual_norms.len());
        Self { shape: Shape { members, targets, covariances: targets, ..self.shape }, ..self }
    }

    /// The place of a `target`'s covariance among its member's.
    pub fn place_of_covariance(&self, target: usize) -> usize {
        self.covariance_of.get(target).copied().unwrap_or(target.min(self.shape.covariances - 1))
    }

    /// Of one member: the same with a copy of its covariance for each target.
    pub fn unshared(self) -> Result<Self> {
        let (Shape { columns: n, targets, .. }, mut covariances) = (self.shape, Vec::new());
        for t in 0..if self.shape.has_errors { targets } else { 0 } {
            reserve(&mut covariances, n * n)?;
            covariances.extend_from_slice(
                &self.covariances[self.place_of_covariance(t) * n * n..][..n * n],
            );
        }
        let shape = Shape { covariances: targets, ..self.shape };
        Ok(Self { shape, covariances, covariance_of: Vec::new(), ..self })
    }
}

impl<T: Scalar> Slots<'_, T> {
    /// Renames the element type, which must be `f64` already.
    pub fn as_real(&mut self) -> Slots<'_, f64> {
        Slots {
            shape: self.shape,
            coef: cast_slice_mut(self.coef),
            intercepts: cast_slice_mut(self.intercepts),
            residual_norms: self.residual_norms,
            ranks: self.ranks,
            rows: self.rows,
            routes: self.routes,
            conditions: self.conditions,
            errors: self.errors,
            sigma_and_r2: self.sigma_and_r2,
            covariances: cast_slice_mut(self.covariances),
            singular_values: self.singular_values,
        }
    }

    fn describe(&mut self, at: usize, Fit { answer, rows, .. }: &Fit<T>) {
        (self.ranks[at], self.rows[at]) = (answer.rank, *rows);
        (self.routes[at], self.conditions[at]) = (answer.route as u8, answer.condition_number());
    }

    /// `fit` is that of some `targets` of the `member`, whose covariance has this `place` among the member's.
    pub fn store(
        &mut self,
        member: usize,
        targets: impl Iterator<Item = usize>,
        fit: &Fit<T>,
        place: usize,
    ) {
        let (Fit { answer, covariance, .. }, shape, n) = (fit, self.shape, self.shape.columns);
        if let Some(covariance) = covariance.as_ref().filter(|_| shape.covariances > 0) {
            let at = member * shape.covariances + place;
            self.covariances[at * n * n..][..n * n].copy_from_slice(covariance.unscaled.data());
        }
        if !shape.is_by_target {
            self.describe(member, fit);
        }
        for (t, at) in targets.map(|t| member * shape.targets + t).enumerate() {
            self.coef[at * n..][..n].copy_from_slice(answer.coef.col(t));
            self.residual_norms[at] = answer.residual_norms[t];
            if shape.has_intercept {
                self.intercepts[at] = answer.intercepts[t];
            }
            if let Some(covariance) = covariance {
                self.errors[at * (n + 1)..][..=n].copy_from_slice(covariance.errors.col(t));
                self.sigma_and_r2[at] = covariance.sigma_and_r2[t];
            }
            if shape.is_by_target {
                self.describe(at, fit);
            }
        }
    }
}
