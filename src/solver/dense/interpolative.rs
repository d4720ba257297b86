//! The interpolative decomposition `A = Aₛ M`, by rank-revealing QR. `Aₛ` are independent columns, and the
//! interpolation matrix `M` holds an identity.

use std::collections::BTreeSet;

use faer::MatRef;

use super::pivots::{LEAST_PIVOT, RESOLVED, ToRank, least_foreseen};
use super::triangle::Triangle;
use crate::base::{Arithmetic, Context, Options, Result, Scalar};
use crate::input::{Rounding, Scaled, Units, View};
use crate::kernels::{Mat, collect, copied, largest, squared_norm};
use crate::linalg::{Inverse, Refiner, Upper, compress, led_by, others_than, solve};
use crate::pursuit::explicit::Explicit;
use crate::pursuit::goal::Goal;
use crate::pursuit::path::Path;
use crate::pursuit::plan::Plan;
use crate::pursuit::{Halt, Pursuit};
use crate::solver::system::{Measures, Settings, System};

/// A larger entry of `M` shows that pivoting has been misled, as it is by Kahan's matrix: a chosen
/// column nearly depends on later ones, and sound columns then look dependent.
const MOST_INTERPOLATION: f64 = 1024.0;
/// The pursuit is then run again, with the remainder of that column counted at this share.
const HANDICAP: f64 = LEAST_PIVOT / 2.0;
/// Stop restarting pivoted QR once max|M| is below this and the last restart did not halve it.
const HARMLESS_INTERPOLATION: f64 = 4.0 * MOST_INTERPOLATION;
const MOST_RUNS: usize = 16;
/// Rows reveal the same rank as columns if the norms of the columns differ by no more than this.
pub(crate) const MOST_SPREAD: f64 = 64.0;
/// A matrix with no more entries than this, zeros counted, may be copied as one block.
const ONE_BLOCK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pivoting {
    /// The rule of Matrix-POAFD, on all targets together.
    ByGain,
    ByNorm,
}

pub(crate) struct InterpolativeDecomposition<T> {
    pub support: Vec<usize>,
    /// Of `Aₛ`, in scaled units.
    pub triangle: Triangle<T>,
    pub norms: Vec<f64>,
    /// `M` in the user's units, unless it is a permutation.
    pub interpolation_matrix: Option<Mat<T>>,
    /// Set where `A` is a wide `X` itself, and not the long side of its system.
    pub columns: Option<Measures<T>>,
    /// Of the targets that rode along, on `Aₛ`, where a pursuit has found it on its way.
    pub fit: Option<Mat<T>>,
    /// `‖A - Aₛ M‖`, in the Frobenius norm, at most, where a pass has measured it. Else infinite.
    pub leftover: f64,
    /// Whether that is more than the rounding of the arithmetic.
    pub is_truncated: bool,
}

impl<T: Scalar> InterpolativeDecomposition<T> {
    /// By a pursuit. A wide `X` is split by rows, as its `A` is, where that shows the same rank.
    /// Otherwise it is split by columns. Earlier routes may have left its `qr`, or its first pivots.
    pub fn of(
        cx: Context<'_>,
        system: &System<'_, T>,
        qr: Option<Triangle<T>>,
        lead: &[usize],
        pivoting: Pivoting,
        settings: Settings,
    ) -> Result<Self> {
        let (x, n) = (system.x, system.a.raw.cols);
        if system.is_wide() && (x.is_dense() || x.rows * x.cols <= ONE_BLOCK) {
            let columns = Scaled::new("X", x).measured(cx)?;
            if pivoting == Pivoting::ByGain || !is_evenly_scaled(&columns) {
                let split = Self::by_pursuit(
                    cx,
                    &columns,
                    [columns.view(), system.y.view()],
                    &[],
                    pivoting,
                    settings,
                )?;
                return Ok(Self { columns: Some(Measures::of(columns)), ..split });
            }
        }
        let (a, least) = (&system.a, least_foreseen(settings.rcond));
        if skips_qr(a, lead) {
            let (copied, lead) =
                ([a.view(), system.riding_targets()], if least < RESOLVED { lead } else { &[] });
            return Self::by_pursuit(cx, a, copied, lead, pivoting, settings);
        }
        let order = led_by(lead, n)?;
        let columns = if lead.is_empty() { a.view() } else { a.view().pick(&order) };
        let factor = match qr {
            Some(qr) => qr.factor,
            None => compress(cx, &[columns, system.riding_targets()], n)?,
        };
        let is_sound =
            |&(l, &j): &(usize, &usize)| factor[(l, l)].abs_squared() > least * a.squared_norms[j];
        let lead = &lead[..lead.iter().enumerate().take_while(is_sound).count()];
        let mut places = vec![0; n];
        order.iter().enumerate().for_each(|(k, &j)| places[j] = k);
        let [columns, targets] =
            [0..n, n..factor.cols()].map(|cols| View::of(factor.block(0..n + 1, cols)));
        let copied = [columns.pick(&places), targets];
        let pivoting = if system.is_wide() { Pivoting::ByNorm } else { pivoting };
        Self::by_pursuit(cx, a, copied, lead, pivoting, settings)
    }

    /// It works on a copy of the `copied` columns and targets: `a` and its own, or their compression.
    fn by_pursuit(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        copied: [View<'_, T>; 2],
        mut lead: &[usize],
        pivoting: Pivoting,
        settings: Settings,
    ) -> Result<Self> {
        let rounding = Rounding::exactly(settings.rcond);
        let mut plan = Plan::new(Options::new(), a, None, rounding, a.raw.rows)?;
        plan.dimension = plan.dimension.min(settings.most_rank);
        let (mut shares, mut runs) = (collect(std::iter::repeat_n(1.0, a.raw.cols))?, 1..MOST_RUNS);
        let mut last = (BTreeSet::new(), 0, f64::INFINITY);
        loop {
            let (mut work, y, mut path) =
                (copied[0].to_mat(cx)?, copied[1].to_mat(cx)?, Path::default());
            // A column that is all rounding is never co-projected, and has no part in any other.
            for j in (0..a.raw.cols).filter(|&j| plan.starting[j].is_infinite()) {
                work.col_mut(j).fill(T::ZERO);
            }
            let squared_norm = squared_norm(y.data());
            let goal = Goal {
                plan: &plan,
                index: 0,
                y: copied[1],
                squared_norm,
                rounding: 0.0,
                exponent: 0,
                shift: &[],
            };
            // Beside a shifted column that is mostly rounding, the constant itself could seem dependent.
            let (constant, known) = (a.raw.absorbing_constant(), std::mem::take(&mut lead));
            let first: Vec<usize> = constant
                .into_iter()
                .chain(known.iter().copied().filter(|&j| Some(j) != constant))
                .collect();
            let chooser = ToRank::new(&first, &shares, work.rows())?;
            let mut projector =
                Explicit::new(&plan, work, y, pivoting == Pivoting::ByGain)?.following();
            Pursuit::new(&goal, &mut projector, &mut path)
                .run(cx, chooser)
                .map_err(Halt::into_error)?;
            let mut split = Self::along(cx, a, projector, path)?;
            split.is_truncated = plan.rank_test.has_truncated();
            let misleading = split.misleading();
            if misleading.is_empty()
                || split.support.len() == settings.most_rank
                || runs.next().is_none()
            {
                return Ok(split);
            }
            let (rank, most) = (
                split.support.len(),
                split.interpolation_matrix.as_ref().map_or(0.0, |m| largest(m.data())),
            );
            let have_left = !split.support.iter().any(|j| last.0.contains(j));
            let is_futile = have_left && rank == last.1 && most > 0.5 * last.2;
            if is_futile && most < HARMLESS_INTERPOLATION && pivoting == Pivoting::ByNorm {
                return Ok(split);
            }
            misleading.iter().for_each(|&j| shares[j] *= HANDICAP);
            last = (misleading, rank, most);
        }
    }

    /// The chosen columns on which some other has its largest coefficient, where that is too large.
    fn misleading(&self) -> BTreeSet<usize> {
        let Some(interpolation_matrix) = &self.interpolation_matrix else { return BTreeSet::new() };
        let culprit = |j: usize| {
            let most = Some(largest(interpolation_matrix.col(j)))
                .filter(|&most| most > MOST_INTERPOLATION)?;
            interpolation_matrix.col(j).iter().position(|entry| entry.largest_part() == most)
        };
        (0..interpolation_matrix.cols()).filter_map(culprit).map(|l| self.support[l]).collect()
    }

    fn along(
        cx: Context<'_>,
        a: &Scaled<'_, T>,
        projector: Explicit<'_, T>,
        path: Path<T>,
    ) -> Result<Self> {
        let (rank, n) = (path.len(), a.raw.cols);
        let norms: Vec<f64> = path.support.iter().map(|&j| a.squared_norms[j].sqrt()).collect();
        let mut interpolation_matrix = (rank < n).then(|| projector.into_work(cx)).transpose()?;
        let r = path.triangle()?;
        if let Some(m) = &mut interpolation_matrix {
            // The other columns are solved for side by side, in the order in which they stand.
            let others = others_than(&path.support, n)?;
            m.truncate(rank, n);
            let carry = |m: &mut Mat<T>, from: usize, to: usize| {
                m.data_mut().copy_within(from * rank..(from + 1) * rank, to * rank)
            };
            others.iter().enumerate().for_each(|(k, &j)| carry(m, j, k));
            solve(cx, r.view(), Inverse::Plain, m.view_mut().subcols_mut(0, n - rank))?;
            others.iter().enumerate().rev().for_each(|(k, &j)| carry(m, k, j));
            for (l, &j) in path.support.iter().enumerate() {
                m.col_mut(j).fill(T::ZERO);
                m[(l, j)] = T::ONE;
            }
            for j in (0..n).filter(|_| !a.units.scale.is_empty()) {
                let entries = m.col_mut(j).iter_mut().zip(&path.support);
                entries.for_each(|(entry, &k)| {
                    *entry = entry.ldexp(a.units.exponent(k) - a.units.exponent(j))
                });
            }
        }
        let (triangle, fit) = (Triangle::new(cx, r, &norms, false)?, path.back_solve()?);
        Ok(Self {
            support: path.support,
            triangle,
            norms,
            interpolation_matrix,
            columns: None,
            fit: Some(fit),
            leftover: f64::INFINITY,
            is_truncated: false,
        })
    }

    /// A basis of the null space of `M`, which has `n` columns: a vector for each dependent one.
    pub fn null_basis(&self, n: usize) -> Result<Mat<T>> {
        let others = others_than(&self.support, n)?;
        let mut basis = Mat::zeros(n, others.len())?;
        for (k, &j) in others.iter().enumerate() {
            let combination = self
                .interpolation_matrix
                .iter()
                .flat_map(|interpolation_matrix| interpolation_matrix.col(j));
            self.support.iter().zip(combination).for_each(|(&i, &c)| basis[(i, k)] = c);
            basis[(j, k)] = -T::ONE;
        }
        Ok(basis)
    }

    /// The columns of `X` that it has split, unless it has split the rows of a wide one.
    pub fn columns_of<'a>(&self, system: &System<'a, T>) -> Result<Option<Scaled<'a, T>>> {
        let Some(measures) = &self.columns else { return Ok(system.tall_columns()) };
        let (scale, squares) = (copied(&measures.units.scale)?, copied(&measures.squared_norms)?);
        let copy = Measures { units: Units { scale, ..Units::NONE }, squared_norms: squares };
        Ok(Some(copy.on(Scaled::new("X", system.x))))
    }

    pub fn r(&self) -> MatRef<'_, T> {
        self.triangle.factor.view()
    }

    pub fn condition(&self) -> f64 {
        self.triangle.quality.condition
    }

    pub fn refiner<'a>(&'a self, a: &'a [View<'a, T>], extra_precise: bool) -> Refiner<'a, T> {
        Refiner {
            a,
            norms: &self.norms,
            r: Upper::Square(self.r()),
            quality: self.triangle.quality,
            extra_precise,
        }
    }
}

/// Whether to pivot on a copy of `a` itself, without compressing it by QR first. That is quicker where pivoted
/// Cholesky has reached rounding within an eighth of the columns, the `lead`. The copy must be small, and its sums short.
pub(crate) fn skips_qr<T: Scalar>(a: &Scaled<'_, T>, lead: &[usize]) -> bool {
    let (m, n) = (a.raw.rows, a.raw.cols);
    (1..=n / 8).contains(&lead.len()) && m <= 8 * n && m * n <= ONE_BLOCK
}

pub(crate) fn is_evenly_scaled<T: Scalar>(x: &Scaled<'_, T>) -> bool {
    let used = x.squared_norms.iter().enumerate().filter(|&(_, &square)| square > 0.0);
    let norms = used.map(|(j, square)| square.sqrt().ldexp(-x.units.exponent(j)));
    let (least, most) =
        norms.fold((f64::INFINITY, 0.0), |(least, most), norm| (norm.min(least), norm.max(most)));
    most <= MOST_SPREAD * least
}
