//! The choice of the next column.

use bytemuck::cast_slice;

use crate::base::{Context, EPS, Rule, Scalar};
use crate::kernels::{Scan, push, reserve, squared_norm, zeros};
use crate::pursuit::explicit::rss_after;
use crate::pursuit::{Halt, MARGIN, Noise, Outcome, Projector, Pursuit, energies};

/// Scores this close, relative to their size, are equal to rounding.
pub(super) const TIE: f64 = 1e-12;
/// Scores that a downdating projector cannot tell apart still count as a tie if this close.
const LOOSE_TIE: f64 = 1e-9;

/// A bound on the error of `size`, the root of the score of a column that has this `share` left.
pub(super) fn score_error(noise: Noise, size: f64, share: f64) -> f64 {
    noise.correlation / share.sqrt() + size * (TIE + 0.5 * noise.remaining / share)
}

/// Buffers that serve every step of every target of a thread.
#[derive(Default)]
pub(crate) struct Selector {
    scores: Vec<f64>,
    energies: Vec<f64>,
    /// The squared norms after the intercept, by which OMP divides. Infinite once out of the running.
    normalisers: Vec<f64>,
    found: Vec<usize>,
    contenders: Vec<Contender>,
}

#[derive(Clone, Copy)]
struct Contender {
    column: usize,
    /// The root of its score, and a bound on the error of that.
    size: f64,
    error: f64,
    /// By how much it would lower the squared residual norm.
    gain: f64,
    /// `‖x̃‖² / ‖x‖²`.
    share: f64,
}

impl Selector {
    pub fn begin<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
    ) -> Outcome<()> {
        let n = pursuit.goal.plan.starting.len();
        if self.scores.len() != n {
            (self.scores, self.energies) = (zeros(n)?, zeros(n)?);
        }
        if pursuit.goal.plan.options.rule == Rule::Omp {
            self.normalisers.clear();
            reserve(&mut self.normalisers, n)?;
            self.normalisers.extend_from_slice(pursuit.candidates(cx)?.remaining);
        }
        Ok(())
    }

    /// `None` if no column can lower the residual.
    pub fn select<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
    ) -> Outcome<Option<usize>> {
        let rule = pursuit.goal.plan.options.rule;
        // Matching pursuit ends once a step no longer shows in the residual norm.
        let least = pursuit.goal.least_gain(pursuit.path).powi(2).max(if rule == Rule::Mp {
            EPS * pursuit.path.rss()
        } else {
            0.0
        });
        let mut best = self.best(cx, pursuit, rule)?;
        if rule == Rule::Omp && best.is_some_and(|best| best.gain <= least) {
            // Its scores are noise by now, but a nearly dependent column may still have a gain.
            best = self.best(cx, pursuit, Rule::Poafd)?;
        }
        Ok(best.filter(|best| best.gain > least).map(|best| best.column))
    }

    fn best<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        rule: Rule,
    ) -> Outcome<Option<Contender>> {
        self.find_contenders(cx, pursuit, rule)?;
        let Some(&leader) = self.contenders.iter().max_by(|a, b| a.size.total_cmp(&b.size)) else {
            return Ok(None);
        };
        let downdates = pursuit.noise().is_some();
        let doubts = pursuit.noise().is_some_and(|noise| !noise.settles_ties);
        if doubts && leader.size <= MARGIN * leader.error {
            return Err(Halt::Doubt);
        }
        // Without downdating only a contender with a larger share, and so a smaller error, can win.
        let reach = |other: &Contender| if downdates { other.error } else { leader.error };
        self.contenders.retain(|other| other.size + reach(other) >= leader.size - leader.error);
        if self.contenders.len() == 1 {
            return Ok(Some(leader));
        }
        // When a step takes most of the residual, gains that agree to every digit can still leave
        // very different residuals. At the last step of a wide problem all leave none.
        let is_last = rule == Rule::Poafd && pursuit.path.rank() + 1 == pursuit.goal.plan.dimension;
        let by_residual = rule == Rule::Poafd
            && !is_last
            && doubts == downdates
            && leader.gain > 0.5 * pursuit.path.rss();
        let is_loose = |other: &Contender| other.error > LOOSE_TIE * other.size;
        if doubts && !is_last && (by_residual || self.contenders.iter().any(is_loose)) {
            return Err(Halt::Doubt);
        }
        if by_residual {
            self.keep_smallest_residuals(cx, pursuit)?;
        }
        let largest = self.contenders.iter().map(|contender| contender.share).fold(0.0, f64::max);
        Ok(self
            .contenders
            .iter()
            .find(|contender| contender.share >= largest * (1.0 - LOOSE_TIE))
            .copied())
    }

    /// Lists, in order, every column whose score might be the best.
    fn find_contenders<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
        rule: Rule,
    ) -> Outcome<()> {
        let downdated = pursuit.noise();
        let noise = downdated.unwrap_or_else(|| Noise {
            remaining: 0.0,
            correlation: 16.0 * EPS * pursuit.path.rss().sqrt(),
            rss: 0.0,
            settles_ties: false,
        });
        let (plan, targets) = (pursuit.goal.plan, pursuit.path.targets);
        let square = T::PARTS * targets == 1;
        let candidates = pursuit.candidates(cx)?;
        let remaining = candidates.remaining;
        let runs = candidates.runs.filter(|_| rule == Rule::Poafd);
        if !square && runs.is_none() && candidates.energies.is_none() {
            energies(candidates.correlations, &mut self.energies);
        }
        if rule == Rule::Omp {
            let is_out = |(_, remaining): &(&mut f64, &f64)| remaining.is_infinite();
            self.normalisers
                .iter_mut()
                .zip(remaining)
                .filter(is_out)
                .for_each(|(normaliser, _)| *normaliser = f64::INFINITY);
        }
        let denominators = if rule == Rule::Omp { &self.normalisers } else { remaining };
        let numerators = if square {
            cast_slice(candidates.correlations.data())
        } else {
            candidates.energies.unwrap_or(&self.energies)
        };
        let inverse_squares = &plan.inverse_squares;
        let scan =
            Scan { scores: &mut self.scores, numerators, square, denominators, inverse_squares };
        let (scanned, runs) = (runs.is_none().then(|| scan.run()), runs.unwrap_or(&[]));
        let first =
            scanned.as_ref().map_or((0.0, f64::INFINITY), |all| (all.best, all.least_share));
        let (best, least_share) = runs
            .iter()
            .fold(first, |(best, least), run| (run.best.max(best), run.least_share.min(least)));
        if downdated.is_some() && least_share <= MARGIN * noise.remaining {
            return Err(Halt::Doubt);
        }
        let error = |size: f64, share: f64| score_error(noise, size, share);
        let threshold = (best.sqrt() - 2.0 * error(best.sqrt(), least_share)).max(0.0);
        let threshold = threshold * threshold;
        match scanned {
            Some(all) => all.at_least(&mut self.found, &self.scores, threshold)?,
            None => self.found.clear(),
        }
        for j in runs.iter().filter(|run| run.best >= threshold).flat_map(|run| run.columns.clone())
        {
            let correlations = (0..targets).map(|t| candidates.correlations[(j, t)]);
            self.scores[j] = correlations.map(T::abs_squared).sum::<f64>() / remaining[j];
            if self.scores[j] >= threshold {
                push(&mut self.found, j)?;
            }
        }
        self.contenders.clear();
        reserve(&mut self.contenders, self.found.len())?;
        for &column in self.found.iter().filter(|&&j| remaining[j].is_finite()) {
            let (score, denominator) = (self.scores[column], denominators[column]);
            self.contenders.push(Contender {
                column,
                size: score.sqrt(),
                error: error(score.sqrt(), denominator * inverse_squares[column]),
                gain: score * (denominator / remaining[column].abs()),
                share: remaining[column] * inverse_squares[column],
            });
        }
        Ok(())
    }

    /// Computes the residual that each contender would leave, and keeps those that tie for the least.
    fn keep_smallest_residuals<T: Scalar>(
        &mut self,
        cx: Context<'_>,
        pursuit: &mut Pursuit<'_, T, impl Projector<T>>,
    ) -> Outcome<()> {
        for batch in self.contenders.chunks_mut(64) {
            let columns: Vec<usize> = batch.iter().map(|contender| contender.column).collect();
            let all = pursuit.projector.remainders(cx, pursuit.path, &columns)?;
            for (k, contender) in batch.iter_mut().enumerate() {
                let residuals = (columns.len()..all.cols()).map(|t| all.col(t));
                contender.size = residuals
                    .map(|r| rss_after(all.col(k), squared_norm(all.col(k)), r).1)
                    .sum::<f64>()
                    .sqrt();
                contender.error = 16.0 * EPS * (pursuit.path.rss() / contender.share).sqrt();
            }
        }
        let least = self
            .contenders
            .iter()
            .map(|other| other.size + other.error)
            .fold(f64::INFINITY, f64::min);
        self.contenders.retain(|other| other.size <= least || other.size.is_nan());
        Ok(())
    }
}
