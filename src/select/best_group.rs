//! The choice of the next group of columns.

use super::best_column::TIE;
use crate::base::{Context, Scalar};
use crate::kernels::{Mat, axpy, copied, dot, squared_norm, zeros};
use crate::pursuit::path::Path;
use crate::pursuit::plan::Plan;
use crate::pursuit::{Halt, MARGIN, Outcome, Projector, Pursuit, energies};

/// What a group would do to the fit.
struct Trial {
    rank: usize,
    gain: f64,
    rss: f64,
    /// The smallest share of its squared norm that a member keeps.
    least_share: f64,
}

/// Puts the best group into `step`, unless none can lower the residual.
pub(super) fn select<T: Scalar>(
    cx: Context<'_>,
    pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
    step: &mut Vec<usize>,
) -> Outcome<()> {
    let (goal, plan, noise) = (pursuit.goal, pursuit.goal.plan, pursuit.noise());
    let candidates = pursuit.candidates(cx)?;
    let (remaining, mut energy) = (copied(candidates.remaining)?, zeros(plan.starting.len())?);
    energies(candidates.correlations, &mut energy);
    let (path, least_gain) = (&*pursuit.path, goal.least_gain(pursuit.path).powi(2));
    // The merit of the best group so far and its error, and the most that any other could have.
    let (mut best, mut rival) = (None::<(f64, f64)>, f64::NEG_INFINITY);
    for group in &plan.groups {
        cx.check()?;
        let members: Vec<usize> =
            group.iter().copied().filter(|&j| remaining[j].is_finite()).collect();
        let trial = match members[..] {
            [] => continue,
            [j] if energy[j] < 0.5 * path.rss() * remaining[j] => {
                let gain = energy[j] / remaining[j];
                Trial {
                    rank: 1,
                    gain,
                    rss: path.rss() - gain,
                    least_share: remaining[j] * plan.inverse_squares[j],
                }
            }
            _ => try_group(plan, path, &members, pursuit.projector.remainders(cx, path, &members)?),
        };
        let mut error = TIE * trial.gain.min(trial.rss);
        if let Some(noise) = noise {
            let (share, width) = (trial.least_share, members.len() as f64);
            error += width
                * (2.0 * noise.correlation * (trial.gain / share).sqrt()
                    + trial.gain * noise.remaining / share)
                + noise.rss;
            if share <= MARGIN * noise.remaining || trial.rss <= MARGIN * error {
                return Err(Halt::Doubt);
            }
        }
        if trial.gain <= trial.rank as f64 * least_gain {
            continue;
        }
        let value = |rss: f64| goal.criterion(path, rss, path.terms() + trial.rank);
        let (merit, error) = match value(trial.rss).zip(value(trial.rss + error)) {
            Some((value, worse)) => (-value, worse - value),
            None => (trial.gain / trial.rank as f64, error.max(TIE * trial.gain)),
        };
        if best.is_none_or(|(leading, margin)| merit > leading + margin) {
            rival = best.map_or(rival, |(leading, margin)| rival.max(leading + margin));
            best = Some((merit, error));
            *step = members;
        } else {
            rival = rival.max(merit + error);
        }
    }
    match best {
        Some((merit, error)) if noise.is_some() && rival >= merit - error => Err(Halt::Doubt),
        None if noise.is_some() && remaining.iter().any(|r| r.is_finite()) => Err(Halt::Doubt),
        _ => Ok(()),
    }
}

/// Gram-Schmidt on the co-projected members and the residuals beside them.
fn try_group<T: Scalar>(
    plan: &Plan<'_, T>,
    path: &Path<T>,
    members: &[usize],
    mut all: Mat<T>,
) -> Trial {
    let (rows, width) = (all.rows(), members.len());
    let mut trial = Trial { rank: 0, gain: 0.0, rss: 0.0, least_share: 1.0 };
    // The coefficients of a member are not at hand, so what it borrows is estimated: its own slack
    // for each column of the path, or that of the members so far, within reason.
    let mut of_members = 0.0;
    for (k, &j) in members.iter().enumerate() {
        let (done, later) = all.data_mut().split_at_mut((k + 1) * rows);
        let x = &done[k * rows..];
        let (remaining, slack) = (squared_norm(x), plan.rank_test.slack(j));
        let of_path = slack * (4 + path.rank()) as f64;
        of_members += slack;
        let borrowed = of_path.max(of_members.min(1e6 * of_path)) - slack;
        if !plan.rank_test.is_independent(j, remaining, borrowed)
            || path.rank() + trial.rank == plan.dimension
        {
            continue;
        }
        trial.rank += 1;
        trial.least_share = trial.least_share.min(remaining * plan.inverse_squares[j]);
        for (other, at) in later.chunks_mut(rows).zip(k + 1..) {
            let product = dot(x, other);
            axpy(other, product.times(-1.0 / remaining), x);
            trial.gain += if at < width { 0.0 } else { product.abs_squared() / remaining };
        }
    }
    trial.rss = squared_norm(&all.data()[width * rows..]);
    trial
}
