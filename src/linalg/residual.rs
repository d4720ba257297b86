//! One fused pass for the residual `r = y - A w`, its norm, and the gradient `A* r`.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::deferred_weights::{Deferral, DeferredWeights, LEAST_DEFERRED};
use crate::base::{Context, Error, Result, Scalar, grain, pieces};
use crate::input::{View, total_cols, with_offsets};
use crate::kernels::{
    Block, Mat, Scratch, add_product, add_product_of_columns, add_term, collect, column,
    column_mut, dot, largest, offset, part_of, squared_norm, two_sum, vectorized, zeros,
};

/// A matrix in twice the working precision, or, with no columns in `low`, in the usual one.
#[derive(Clone)]
pub(crate) struct DoubleDouble<T> {
    pub high: Mat<T>,
    pub low: Mat<T>,
}

impl<T: Scalar> DoubleDouble<T> {
    pub fn new(high: Mat<T>, precise: bool) -> Result<Self> {
        Ok(Self { low: Mat::zeros(high.rows(), if precise { high.cols() } else { 0 })?, high })
    }

    pub fn is_precise(&self) -> bool {
        self.low.cols() > 0
    }

    /// Adds `terms` to column `t`. The high part is then the rounded value.
    pub fn add_to_column(&mut self, t: usize, terms: &[T]) {
        if !self.is_precise() {
            return self
                .high
                .col_mut(t)
                .iter_mut()
                .zip(terms)
                .for_each(|(sum, &term)| *sum += term);
        }
        let high: &mut [f64] = cast_slice_mut(self.high.col_mut(t));
        let low: &mut [f64] = cast_slice_mut(self.low.col_mut(t));
        for ((high, low), &term) in high.iter_mut().zip(low).zip(cast_slice::<T, f64>(terms)) {
            let (sum, lost) = two_sum(*high, term);
            (*high, *low) = two_sum(sum, *low + lost);
        }
    }
}

pub(crate) struct Residual<T> {
    /// `A* r`.
    pub gradient: DoubleDouble<T>,
    /// `‖r‖²` for each target.
    pub rss: Vec<f64>,
}

/// The pass, in the precision of `w`.
pub(crate) struct Pass<'a, T> {
    pub a: &'a [View<'a, T>],
    /// Of the columns of `a`. Only an extra-precise pass needs them.
    pub norms: &'a [f64],
    pub y: View<'a, T>,
    pub w: &'a DoubleDouble<T>,
}

impl<T: Scalar> Pass<'_, T> {
    pub fn run(&self, cx: Context<'_>) -> Result<Residual<T>> {
        self.run_into(cx, Mat::zeros(self.y.rows, 0)?.view_mut())
    }

    /// Also stores the rounded residual, if `kept` has columns. The gradient is then of that.
    pub fn run_into(&self, cx: Context<'_>, kept: MatMut<'_, T>) -> Result<Residual<T>> {
        let (n, p) = (total_cols(self.a), self.y.cols);
        if let [whole] = self.a
            && let Some(parts) = whole.parts()
        {
            return match parts[0].shifted_by(&parts[1]).filter(|_| self.w.is_precise()) {
                Some(unit) => self.with_deferred_shifts(cx, parts, unit, kept),
                None => Pass { a: &parts, ..*self }.run_into(cx, kept),
            };
        }
        if let [part] = self.a
            && let Some((whole, picked)) = part.unpicked().filter(|_| p <= 4 && self.y.rows >= 256)
        {
            return self.on_whole(cx, whole, picked, kept);
        }
        let weights = match kept.ncols() {
            0 => DeferredWeights::of(self.a, &self.y, self.w.is_precise())?,
            _ => DeferredWeights::default(),
        };
        if self.a.iter().any(|part| part.is_thin()) {
            let deferral = weights.of_rows(&(0..self.y.rows)).filter(|_| self.w.is_precise());
            return self.by_entries(cx, deferral, kept);
        }
        let leaf = ((1 << 18) / n.max(1)).clamp(128, 16384).max(16 * p);
        let leaf = super::at_least_halved(leaf, self.y.rows, n);
        let map = |cx: Context<'_>, (rows, kept): (Range<usize>, MatMut<'_, T>)| {
            let gradient = DoubleDouble::new(Mat::zeros(n, p)?, self.w.is_precise())?;
            let mut out = Residual { gradient, rss: zeros(p)? };
            match self.w.is_precise() {
                true => self.precise_rows(cx, rows, &weights, kept, &mut out)?,
                false => self.plain_rows(cx, rows, &weights, kept, &mut out)?,
            }
            Ok(out)
        };
        cx.reduce((0..self.y.rows, kept), grain(leaf, n * p.max(8)), &map, &|_, mut a, b| {
            for t in 0..p {
                if b.gradient.is_precise() {
                    a.gradient.add_to_column(t, b.gradient.low.col(t));
                }
                a.gradient.add_to_column(t, b.gradient.high.col(t));
                a.rss[t] += b.rss[t];
            }
            Ok(a)
        })
    }

    /// With zeros for the columns that are not `picked`, which is quicker than gathering the others.
    fn on_whole(
        &self,
        cx: Context<'_>,
        whole: View<'_, T>,
        picked: &[usize],
        kept: MatMut<'_, T>,
    ) -> Result<Residual<T>> {
        let spread = |part: &Mat<T>| {
            let mut all = Mat::zeros(whole.cols, part.cols())?;
            (0..part.cols())
                .for_each(|t| picked.iter().zip(part.col(t)).for_each(|(&j, &w)| all[(j, t)] += w));
            Ok::<_, Error>(all)
        };
        let (w, mut norms) = (
            DoubleDouble { high: spread(&self.w.high)?, low: spread(&self.w.low)? },
            zeros(whole.cols)?,
        );
        picked.iter().zip(self.norms).for_each(|(&j, &norm)| norms[j] = norm);
        let Residual { gradient, rss } =
            Pass { a: &[whole], norms: &norms, y: self.y, w: &w }.run_into(cx, kept)?;
        let gather =
            |all: Mat<T>| Mat::from_fn(picked.len(), all.cols(), |l, t| all[(picked[l], t)]);
        Ok(Residual {
            gradient: DoubleDouble { high: gather(gradient.high)?, low: gather(gradient.low)? },
            rss,
        })
    }

    /// For columns that are mostly zeros, which blocks would spell out.
    fn by_entries(
        &self,
        cx: Context<'_>,
        deferral: Option<Deferral<'_>>,
        mut kept: MatMut<'_, T>,
    ) -> Result<Residual<T>> {
        let (n, p, precise) = (total_cols(self.a), self.y.cols, self.w.is_precise());
        let mut out =
            Residual { gradient: DoubleDouble::new(Mat::zeros(n, p)?, precise)?, rss: zeros(p)? };
        // Adds `a` times `x` to `sum`, where both are a high and a low part.
        let add = |sum: &mut [T; 2], a: T, x: [T; 2]| match precise {
            true => add_term(sum, a, x),
            false => sum[0] += a * x[0],
        };
        let rounded = |[high, low]: [T; 2]| [high + low, (high - (high + low)) + low];
        for t in 0..p {
            let y = Deferral::seen(deferral, self.y).subcols(t..t + 1).to_mat(cx)?;
            let (mut r, mut g) =
                (collect(y.data().iter().map(|&y| [y, T::ZERO]))?, zeros::<[T; 2]>(n)?);
            let w = |j: usize| {
                [self.w.high[(j, t)], if precise { self.w.low[(j, t)] } else { T::ZERO }]
            };
            for (at, part) in with_offsets(self.a) {
                Deferral::seen(deferral, *part)
                    .visit(cx, |i, j, a| add(&mut r[i], -a, w(at + j)))?;
            }
            r.iter_mut().for_each(|r| *r = rounded(*r));
            if kept.ncols() > 0 {
                column_mut(kept.rb_mut(), t)
                    .iter_mut()
                    .zip(&mut r)
                    .for_each(|(kept, r)| (*kept, r[1]) = (r[0], T::ZERO));
            }
            let mut high = collect(r.iter().map(|r| r[0]))?;
            out.rss[t] = squared_norm(&high);
            if let Some(deferral) = deferral {
                let (unweighted, mut low) =
                    (collect(r.iter().map(|r| r[0]))?, collect(r.iter().map(|r| r[1]))?);
                deferral.weigh_exactly(
                    T::PARTS,
                    cast_slice_mut(&mut high),
                    cast_slice_mut(&mut low),
                );
                out.rss[t] = dot(&unweighted, &high).re();
                r.iter_mut()
                    .zip(high.into_iter().zip(low))
                    .for_each(|(r, parts)| *r = parts.into());
            }
            for (at, part) in with_offsets(self.a) {
                // These sums are long, and so are always compensated.
                Deferral::seen(deferral, *part)
                    .visit(cx, |i, j, a| add_term(&mut g[at + j], a.conj(), r[i]))?;
            }
            for part in [1, 0] {
                out.gradient.add_to_column(t, &collect(g.iter().map(|g| g[part]))?);
            }
        }
        Ok(out)
    }

    /// A block is read twice, so it should stay in cache.
    fn block_height(&self) -> usize {
        let widest = self.a.iter().max_by_key(|part| part.cols).expect("there is a view");
        let n = widest.cols.max(1) * T::PARTS * T::PARTS;
        if widest.is_by_rows() {
            (4096 / n).clamp(16, 256) / 4 * 4
        } else {
            (16384 / n).clamp(64, 1024) / 8 * 8
        }
    }

    /// It is quicker to weigh the residual twice than to copy a block.
    fn plain_rows(
        &self,
        cx: Context<'_>,
        rows: Range<usize>,
        weights: &DeferredWeights<'_>,
        mut kept: MatMut<'_, T>,
        out: &mut Residual<T>,
    ) -> Result<()> {
        let (first, p) = (rows.start, self.y.cols);
        let (mut rooms, mut r_room) = (<[Scratch; 2]>::default(), Scratch::default());
        for rows in pieces(rows, if p > 1 { 240 } else { self.block_height() }) {
            cx.check()?;
            let deferral = weights.of_rows(&rows);
            let roots = deferral.map_or(&[][..], |deferral| deferral.roots);
            let mut r = match kept.ncols() {
                0 => r_room.matrix(rows.len(), p)?,
                _ => kept.rb_mut().subrows_mut(rows.start - first, rows.len()),
            };
            Deferral::seen(deferral, self.y).read(rows.start, r.rb_mut())?;
            let mut blocks = [None; 2];
            for (((at, part), room), slot) in with_offsets(self.a).zip(&mut rooms).zip(&mut blocks)
            {
                let block = Deferral::seen(deferral, *part).block_for(p, rows.clone(), room)?;
                block.subtract_product(
                    cx,
                    r.rb_mut(),
                    self.w.high.block(at..at + part.cols, 0..p),
                )?;
                *slot = Some((at, block));
            }
            for (t, rss) in out.rss.iter_mut().enumerate() {
                let r = column_mut(r.rb_mut(), t);
                let weigh =
                    |r: &mut [T]| r.iter_mut().zip(roots).for_each(|(r, &root)| *r = r.times(root));
                weigh(r);
                *rss += squared_norm(r);
                weigh(r);
            }
            for (at, block) in blocks.into_iter().flatten() {
                let gradient = out.gradient.high.view_mut().subrows_mut(at, block.ncols());
                block.add_adjoint_product(cx, gradient, r.rb())?;
            }
        }
        Ok(())
    }

    /// Works on real numbers throughout. It sums `A w - y`, which is minus the residual.
    fn precise_rows(
        &self,
        cx: Context<'_>,
        rows: Range<usize>,
        weights: &DeferredWeights<'_>,
        mut kept: MatMut<'_, T>,
        out: &mut Residual<T>,
    ) -> Result<()> {
        let (first, p, n) = (rows.start, self.y.cols, self.norms.len());
        let height = self.block_height().min(rows.len());
        let (mut rooms, mut own_room) = (<[[Scratch; 2]; 2]>::default(), Scratch::default());
        let own = own_room.take::<T>(height * (p + 2) + 2 * n)?;
        let (y_room, own) = own.split_at_mut(height * p);
        let (r, g) = cast_slice_mut::<T, f64>(own).split_at_mut(2 * height * T::PARTS);
        let (g_high, g_low) = g.split_at_mut(n * T::PARTS);
        let reach = |t: usize| {
            self.w.high.col(t).iter().zip(self.norms).map(|(w, norm)| w.largest_part() * norm).sum()
        };
        let reaches: Vec<f64> = collect((0..p).map(reach))?;
        let mut columns = Vec::new();
        for rows in pieces(rows, height) {
            cx.check()?;
            let mut y =
                MatMut::from_column_major_slice_mut(&mut y_room[..rows.len() * p], rows.len(), p);
            let deferral = weights.of_rows(&rows);
            Deferral::seen(deferral, self.y).read(rows.start, y.rb_mut())?;
            // The columns of a frame make no block, and are read where they lie.
            let is_apart =
                Deferral::seen(deferral, self.a[0]).columns_in_place(&rows, &mut columns)?;
            let (mut blocks, apart) = ([None; 2], if is_apart { columns.len() } else { 0 });
            for (((at, part), [room, real_room]), slot) in
                with_offsets(self.a).zip(&mut rooms).zip(&mut blocks).skip(usize::from(is_apart))
            {
                let span = at * T::PARTS..(at + part.cols) * T::PARTS;
                *slot = Some((
                    span.start,
                    span.end,
                    as_real(
                        Deferral::seen(deferral, *part).block_for(p, rows.clone(), room)?,
                        real_room,
                    )?,
                ));
            }
            let (r_high, r_low) =
                r[..2 * rows.len() * T::PARTS].split_at_mut(rows.len() * T::PARTS);
            for (t, reach) in reaches.iter().enumerate() {
                let y: &mut [f64] = cast_slice_mut(column_mut(y.rb_mut(), t));
                let start =
                    offset(largest(y) + 2.0 * reach / deferral.map_or(1.0, |_| LEAST_DEFERRED));
                start_at(start, y, r_high, r_low);
                let w: [&[f64]; 2] =
                    [cast_slice(self.w.high.col(t)), cast_slice(self.w.low.col(t))];
                if is_apart {
                    add_product_of_columns(
                        [r_high, r_low],
                        &columns,
                        false,
                        w.map(|w| &w[..apart]),
                    );
                }
                for (from, to, block) in blocks.into_iter().flatten() {
                    add_product([r_high, r_low], block, false, w.map(|w| &w[from..to]));
                }
                negate_from(start, r_high, r_low);
                if kept.ncols() > 0 {
                    let kept =
                        &mut column_mut(kept.rb_mut(), t)[rows.start - first..][..rows.len()];
                    kept.copy_from_slice(cast_slice(r_high));
                    r_low.fill(0.0);
                }
                let rss = match deferral {
                    Some(deferral) => {
                        y.copy_from_slice(r_high);
                        deferral.weigh_exactly(T::PARTS, r_high, r_low);
                        dot(y, r_high)
                    }
                    None => squared_norm(r_high),
                };
                out.rss[t] += rss;
                let r_norm = rss.sqrt();
                let start_of = |k: usize| offset(self.norms[k / T::PARTS] * r_norm);
                vectorized(
                    #[inline(always)]
                    || g_high.iter_mut().enumerate().for_each(|(k, g)| *g = start_of(k)),
                );
                let total: [&mut [f64]; 2] = [
                    cast_slice_mut(out.gradient.high.col_mut(t)),
                    cast_slice_mut(out.gradient.low.col_mut(t)),
                ];
                g_low.fill(0.0);
                if is_apart {
                    let g = [&mut g_high[..apart], &mut g_low[..apart]];
                    add_product_of_columns(g, &columns, true, [r_high, r_low]);
                }
                for (from, to, block) in blocks.into_iter().flatten() {
                    let g = [&mut g_high[from..to], &mut g_low[from..to]];
                    add_product(g, block, true, [r_high, r_low]);
                }
                add_from(start_of, total, [g_high, g_low]);
            }
        }
        Ok(())
    }
}

/// `(high, low) = start - y`.
fn start_at(start: f64, y: &[f64], high: &mut [f64], low: &mut [f64]) {
    vectorized(
        #[inline(always)]
        move || {
            for ((high, low), &y) in high.iter_mut().zip(low).zip(y) {
                *high = start - y;
                *low = (start - *high) - y;
            }
        },
    );
}

/// `(high, low) = start - (high, low)`, with `high` the rounded value.
fn negate_from(start: f64, high: &mut [f64], low: &mut [f64]) {
    vectorized(
        #[inline(always)]
        move || {
            high.iter_mut()
                .zip(low)
                .for_each(|(high, low)| (*high, *low) = two_sum(start - *high, -*low))
        },
    );
}

/// `total += term - start`, with the high part of `total` the rounded value.
fn add_from(start: impl Fn(usize) -> f64, [high, low]: [&mut [f64]; 2], term: [&[f64]; 2]) {
    vectorized(
        #[inline(always)]
        move || {
            for (k, ((high, low), (term_high, term_low))) in
                high.iter_mut().zip(low).zip(term[0].iter().zip(term[1])).enumerate()
            {
                let (sum, lost) = two_sum(*high, term_high - start(k));
                (*high, *low) = two_sum(sum, *low + (lost + term_low));
            }
        },
    );
}

/// The real matrix that acts on alternating real and imaginary parts as `block` acts on complex
/// vectors. Its transpose then acts as the adjoint.
fn as_real<'a, T: Scalar>(block: Block<'a, T>, room: &'a mut Scratch) -> Result<Block<'a, f64>> {
    let block = match block {
        Block::Single(block) => return Ok(Block::Single(block)),
        Block::Double(block) if T::PARTS == 1 => return Ok(Block::Double(part_of(block, 0))),
        Block::Double(block) => block,
    };
    let by_rows = block.row_stride() != 1;
    let lines = if by_rows { block.transpose() } else { block };
    let (length, count) = lines.shape();
    let real = room.take::<T>(2 * length * count)?;
    vectorized(
        #[inline(always)]
        || {
            for (k, pair) in real.chunks_exact_mut(2 * length).enumerate() {
                let (first, second) = pair.split_at_mut(length);
                for ((first, second), &z) in first.iter_mut().zip(second).zip(column(lines, k)) {
                    *first = if by_rows { z.conj() } else { z };
                    *second = T::new(-first.im(), first.re());
                }
            }
        },
    );
    let real = MatRef::from_column_major_slice(cast_slice(real), 2 * length, 2 * count);
    Ok(Block::Double(if by_rows { real.transpose() } else { real }))
}
