//! Fetching `X* xₖ` for several columns in one pass over `X`.
//!
//! Memory limits such a pass, so a dozen products cost little more than one. To guess which columns
//! the next steps will want, the pursuit is rehearsed on the best few candidates. A wrong guess
//! costs a pass and nothing else: the true pursuit still looks at every column.

use std::collections::VecDeque;

use faer::MatRef;

use super::dictionary::Dictionary;
use super::path::Path;
use super::plan::Plan;
use super::{Halt, Outcome, energies};
use crate::base::{Context, Result, Rule, Scalar};
use crate::input::{Store, View};
use crate::kernels::{Mat, SKINNY, adjoint, axpy, collect, copied, gemm, plain, width, zeros};
use crate::linalg::{gram, mirror};

/// Rehearsals seldom miss within so many steps.
const BATCH: usize = 12;
/// A pass over a matrix of no more entries costs less than a rehearsal.
const CACHED_ENTRIES: usize = 1 << 15;
/// The most products that a pass gives without packing `X`.
const LONG_BATCH: usize = SKINNY;

/// The pursuit just before it takes the last column of `path` out of the others.
pub(crate) struct State<'a, T> {
    pub plan: &'a Plan<'a, T>,
    pub path: &'a Path<T>,
    pub z: MatRef<'a, T>,
    pub remaining: &'a [f64],
    pub correlations: &'a Mat<T>,
    /// Empty unless they are at hand.
    pub energies: &'a [f64],
}

struct Cached<T> {
    column: usize,
    /// `X* x̃`, where `x̃` is the column co-projected off the first `applied` basis vectors.
    products: Vec<T>,
    applied: usize,
}

#[derive(Clone, Copy)]
struct Batch {
    first_step: usize,
    size: usize,
    /// Guessed from the scores of the moment, without a rehearsal.
    by_scores: bool,
}

pub(crate) struct LookAhead<T> {
    cache: VecDeque<Cached<T>>,
    expected: Vec<usize>,
    last: Option<Batch>,
    scores_mislead: bool,
}

impl<T: Scalar> LookAhead<T> {
    /// `of_constant` is the product of the dictionary with its last column, or empty.
    pub fn new(of_constant: &[T]) -> Result<Self> {
        let products = copied(of_constant)?;
        let known =
            products.len().checked_sub(1).map(|column| Cached { column, products, applied: 0 });
        Ok(Self {
            cache: known.into_iter().collect(),
            expected: Vec::new(),
            last: None,
            scores_mislead: false,
        })
    }

    pub fn expect(&mut self, columns: &[usize]) {
        self.expected = columns.to_vec();
    }

    /// The products of the last column of the path, and how many basis vectors are already taken
    /// out of them.
    pub fn take(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        state: &State<'_, T>,
    ) -> Outcome<(Vec<T>, usize)> {
        let (column, x) = (state.path.support[state.z.ncols()], dictionary.x);
        // `Z` must not grow to the size of a matrix that is never held whole.
        if !x.is_dense()
            && x.cols > x.rows
            && state.z.ncols() > (x.rows / 8).max((1 << 20) / x.cols)
        {
            return Err(Halt::Doubt);
        }
        if !self.holds(column) {
            self.fetch(cx, dictionary, state, column)?;
        }
        let at = self.cache.iter().position(|cached| cached.column == column);
        let cached = at.and_then(|at| self.cache.remove(at)).expect("it has just been fetched");
        Ok((cached.products, cached.applied))
    }

    fn holds(&self, column: usize) -> bool {
        self.cache.iter().any(|cached| cached.column == column)
    }

    fn fetch(
        &mut self,
        cx: Context<'_>,
        dictionary: Dictionary<'_, T>,
        state: &State<'_, T>,
        column: usize,
    ) -> Result<()> {
        let applied = state.z.ncols();
        let lasted = |last: Batch| applied - last.first_step;
        self.scores_mislead |=
            self.last.is_some_and(|last| last.by_scores && 2 * lasted(last) < last.size);
        // Past a few products each one more costs arithmetic, which a wrong guess wastes.
        let hoped = match self.last {
            None => BATCH,
            Some(last) if self.cache.is_empty() => 2 * last.size,
            Some(last) => BATCH.min(2 * lasted(last)),
        };
        let batch = batch_size(dictionary.x, state, hoped);
        let mut wanted = vec![column];
        let expected = self
            .expected
            .iter()
            .filter(|&&j| j != column && state.remaining[j].is_finite() && !self.holds(j));
        wanted.extend(expected.take(batch - 1));
        // The Gram matrix of so many candidates costs a small part of a pass.
        let cast_size =
            (dictionary.x.cols * batch.min(BATCH) / 8).isqrt().clamp(32.max(2 * batch), 256) / 8
                * 8;
        // Gathering the cast from rows reads a cache line an entry, and may cost as much as a pass.
        // The present scores then serve as the guess, until they have failed once.
        let is_costly = dictionary.x.is_by_rows() && 40 * cast_size > dictionary.x.cols;
        let by_scores = wanted.len() == 1 && is_costly && !self.scores_mislead;
        if by_scores {
            wanted = best_candidates(state, column, batch, |j| !self.holds(j))?;
        }
        let mut products = if wanted.len() == 1 && batch > 1 {
            let cast = best_candidates(state, column, cast_size, |_| true)?;
            let columns = dictionary.columns(cx, &cast)?;
            let picks = self.rehearse(cx, state, &cast, &columns, batch)?;
            wanted = picks.iter().map(|&k| cast[k]).collect();
            dictionary.correlate(cx, View::of(columns.view()).pick(&picks))?
        } else {
            dictionary.correlate(cx, dictionary.x.pick(&wanted))?
        };
        gemm(
            cx,
            products.view_mut(),
            -1.0,
            plain(state.z),
            plain(in_basis(state.z, &wanted)?.view()),
        )?;
        self.last = Some(Batch { first_step: applied, size: wanted.len(), by_scores });
        self.cache.drain(..self.cache.len().saturating_sub(LONG_BATCH));
        for (k, &column) in wanted.iter().enumerate() {
            let products = copied(products.col(k))?;
            self.cache.push_back(Cached { column, products, applied });
        }
        Ok(())
    }

    /// Pursues among `cast` alone, starting with its first, until `batch` columns have been picked
    /// that are not cached. Returns their places in `cast`.
    fn rehearse(
        &self,
        cx: Context<'_>,
        state: &State<'_, T>,
        cast: &[usize],
        columns: &Mat<T>,
        batch: usize,
    ) -> Result<Vec<usize>> {
        let (size, p) = (cast.len(), state.path.targets);
        let mut gram = gram(cx, &[View::of(columns.view())])?;
        mirror(cx, &mut gram)?;
        let z = in_basis(state.z, cast)?;
        gemm(cx, gram.view_mut(), -1.0, adjoint(z.view()), plain(z.view()))?;
        let mut correlations = Mat::from_fn(size, p, |k, t| state.correlations[(cast[k], t)])?;
        let (mut picks, mut next, mut energy) = (Vec::new(), Some(0), zeros(size)?);
        while let Some(k) = next {
            picks.extend((!self.holds(cast[k])).then_some(k));
            if picks.len() == batch {
                break;
            }
            let (products, inverse) = (gram.col(k).to_vec(), -1.0 / gram[(k, k)].re());
            for t in 0..p {
                let amount = correlations[(k, t)].times(inverse);
                axpy(correlations.col_mut(t), amount, &products);
            }
            (0..size)
                .for_each(|j| axpy(gram.col_mut(j), products[j].conj().times(inverse), &products));
            gram[(k, k)] = T::ZERO;
            energies(&correlations, &mut energy);
            let is_new =
                |&j: &usize| gram[(j, j)].re() * state.plan.inverse_squares[cast[j]] > 1e-10;
            let score = |j: usize| state.score(cast[j], energy[j], gram[(j, j)].re());
            next = (0..size).filter(is_new).max_by(|&a, &b| score(a).total_cmp(&score(b)));
        }
        Ok(picks)
    }
}

impl<T: Scalar> State<'_, T> {
    fn score(&self, column: usize, energy: f64, remaining: f64) -> f64 {
        if self.plan.options.rule == Rule::Omp {
            energy * self.plan.inverse_squares[column]
        } else {
            energy / remaining
        }
    }
}

/// How many products to fetch, where guesses may hold for `hoped` steps.
fn batch_size<T: Scalar>(x: View<'_, T>, state: &State<'_, T>, hoped: usize) -> usize {
    let most = state.plan.options.max_terms.unwrap_or(usize::MAX);
    let steps_left = most.saturating_sub(state.path.terms()).min(LONG_BATCH);
    match x.store {
        // Products of sparse columns take no pass, and a pass that forms the columns is dear.
        Store::Sparse(_) => 1,
        _ if steps_left <= 1 => 1,
        Store::Dense(_) if x.rows * x.cols * T::PARTS <= CACHED_ENTRIES => 1,
        Store::Lazy(_) => LONG_BATCH.min(2 * steps_left),
        Store::Dense(_) | Store::Joined(_) => {
            let lanes = hoped.clamp(1, steps_left + 1) * T::PARTS;
            lanes.next_multiple_of(width()).min(LONG_BATCH) / T::PARTS
        }
    }
}

/// The products of `columns` with the basis.
fn in_basis<T: Scalar>(z: MatRef<'_, T>, columns: &[usize]) -> Result<Mat<T>> {
    Mat::from_fn(z.ncols(), columns.len(), |l, k| z[(columns[k], l)].conj())
}

/// `first`, then the eligible columns with the best scores, up to `size` in all.
fn best_candidates<T: Scalar>(
    state: &State<'_, T>,
    first: usize,
    size: usize,
    eligible: impl Fn(usize) -> bool,
) -> Result<Vec<usize>> {
    let n = state.remaining.len();
    let mut scores = zeros(n)?;
    match state.energies {
        [] => energies(state.correlations, &mut scores),
        known => scores.copy_from_slice(known),
    }
    scores
        .iter_mut()
        .zip(state.remaining)
        .enumerate()
        .for_each(|(j, (score, &remaining))| *score = state.score(j, *score, remaining));
    let mut others = collect(0..n)?;
    others.retain(|&j| j != first && state.remaining[j].is_finite() && eligible(j));
    let count = size - 1;
    if others.len() > count {
        others.select_nth_unstable_by(count, |&a, &b| scores[b].total_cmp(&scores[a]));
        others.truncate(count);
    }
    others.sort_unstable();
    others.insert(0, first);
    Ok(others)
}
