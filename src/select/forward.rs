//! Forward selection: the included columns, then the best column or group until a rule stops it.

use super::best_column::Selector;
use super::best_group;
use crate::base::{Context, Error, Scalar, StopReason};
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;
use crate::pursuit::{Chooser, Outcome, Projector, Pursuit};

pub(super) struct Forward<'a> {
    pub selector: &'a mut Selector,
    /// The first steps, where an earlier projector has chosen and reported them.
    pub replay: &'a [Vec<usize>],
}

impl<T: Scalar> Chooser<T> for Forward<'_> {
    fn choose(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        step: &mut Vec<usize>,
    ) -> Outcome<Option<StopReason>> {
        let (goal, count) = (pursuit.goal, pursuit.path.step_ends.len());
        if count == 0 {
            self.selector.begin(cx, pursuit)?;
            pursuit.projector.expect(&goal.plan.included.concat());
        }
        if let Some(given) = goal.plan.included.get(count).or(self.replay.get(count)) {
            step.clone_from(given);
            return Ok(None);
        }
        if let Some(reason) = goal.stop_before_step(pursuit.path, pursuit.noise())? {
            return Ok(Some(reason));
        }
        match goal.plan.options.groups {
            Some(_) => best_group::select(cx, pursuit, step)?,
            None => step.extend(self.selector.select(cx, pursuit)?),
        }
        Ok(step.is_empty().then_some(StopReason::Converged))
    }

    fn review(
        &mut self,
        goal: &Goal<'_, T>,
        path: &Path<T>,
        before: usize,
    ) -> Outcome<Option<StopReason>> {
        let count = path.step_ends.len();
        let included = count < goal.plan.included.len();
        let veto = goal.veto(path, before, included);
        if included && veto == Some(StopReason::MaxTerms) {
            let terms = path.terms();
            let reason =
                format!("and its groups have {terms} columns, which is more than max_terms");
            return Err(Error::option("include", reason).into());
        }
        if veto.is_none() && count >= self.replay.len() && path.len() > before {
            goal.report(path, before);
        }
        Ok(veto)
    }
}
