//! The triangle `R` with `R* R = G`, from the upper triangle of `G`.

use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, MatRef};

use super::triangle::{Inverse, forward_solve, solve};
use crate::base::{Context, Result, Scalar};
use crate::kernels::{Mat, add_columns, adjoint, column, column_mut, gemm, plain, squared_norm};

/// Factors in place. Gives up as soon as a column keeps less than `least_share` of its squared norm.
pub(crate) fn cholesky<T: Scalar>(
    cx: Context<'_>,
    mut gram: Mat<T>,
    least_share: f64,
) -> Result<Option<Mat<T>>> {
    let succeeded = factor_upper(cx, &mut gram, least_share)?;
    clear_lower(&mut gram);
    Ok(succeeded.then_some(gram))
}

/// The same, but it leaves the entries below the diagonal as they are.
pub(crate) fn factor_upper<T: Scalar>(
    cx: Context<'_>,
    gram: &mut Mat<T>,
    least_share: f64,
) -> Result<bool> {
    let floors: Vec<f64> = (0..gram.cols()).map(|j| least_share * gram[(j, j)].re()).collect();
    factor_in_place(cx, gram.view_mut(), &floors)
}

pub(crate) fn clear_lower<T: Scalar>(r: &mut Mat<T>) {
    (0..r.cols()).for_each(|j| r.col_mut(j)[j + 1..].fill(T::ZERO));
}

/// What pivoting shows of a Gram matrix `G`.
pub(crate) enum Pivots<T> {
    /// These columns are sound, and leave only rounding noise of the others. `Z Z* ≈ G`.
    Clear {
        support: Vec<usize>,
        z: Mat<T>,
    },
    /// The remainders fall smoothly into the noise along these columns, so fast that the rank is likely short.
    Falling(Vec<usize>),
    Unclear,
}

/// Takes the column with the largest remainder, again and again. `rcond` is that of the rank test to come.
pub(crate) fn pivoted<T: Scalar>(cx: Context<'_>, gram: Mat<T>, rcond: f64) -> Result<Pivots<T>> {
    /// Shares of a column's squared norm.
    const UNCLEAR: std::ops::Range<f64> = 1e-12..1e-8;
    const TWO_DIGITS_BEFORE: f64 = 1e-4;
    let (n, mut state, mut is_clear) = (gram.cols(), Pivoting::new(gram)?, true);
    let (squared_norms, mut falling) = (state.remaining.clone(), 0);
    while let Some(k) = state.largest(|j| UNCLEAR.start * squared_norms[j]) {
        let share = state.remaining[k] / squared_norms[k];
        if is_clear && share < UNCLEAR.end {
            // The other columns are taken to lose digits as fast as the last two have gone.
            let digits = 2.0 * (n - state.support.len()) as f64 / f64::from(falling);
            if falling == 0 || 0.1f64.powf(4.0 + digits) > rcond {
                return Ok(Pivots::Unclear);
            }
            is_clear = false;
        }
        falling += u32::from(share < TWO_DIGITS_BEFORE);
        state.take(cx, k)?;
    }
    let Pivoting { support, z, .. } = state;
    Ok(match is_clear {
        true => Pivots::Clear { support, z },
        false if support.len() == n && rcond * rcond < UNCLEAR.start / n as f64 => Pivots::Unclear,
        false => Pivots::Falling(support),
    })
}

/// The same, for as long as some squared remainder is above the `floor`, which is told the square of the
/// last pivot. Returns the pivots and `Z`.
pub(crate) fn pivots_above<T: Scalar>(
    cx: Context<'_>,
    gram: Mat<T>,
    floor: impl Fn(f64) -> f64,
) -> Result<(Vec<usize>, Mat<T>)> {
    let (mut state, mut least) = (Pivoting::new(gram)?, floor(f64::INFINITY));
    while let Some(k) = state.largest(|_| least) {
        least = floor(state.remaining[k]);
        state.take(cx, k)?;
    }
    Ok((state.support, state.z))
}

struct Pivoting<T> {
    /// Less the products of all whole panels of `z`.
    gram: Mat<T>,
    remaining: Vec<f64>,
    support: Vec<usize>,
    z: Mat<T>,
}

impl<T: Scalar> Pivoting<T> {
    const PANEL: usize = 64;

    fn new(gram: Mat<T>) -> Result<Self> {
        let remaining = (0..gram.cols()).map(|j| gram[(j, j)].re()).collect();
        Ok(Self { remaining, support: Vec::new(), z: Mat::zeros(gram.cols(), 0)?, gram })
    }

    /// Of the columns whose squared remainder is above their `floor`.
    fn largest(&self, floor: impl Fn(usize) -> f64) -> Option<usize> {
        let (mut best, mut most) = (None, 0.0);
        for (j, &remaining) in self.remaining.iter().enumerate() {
            if remaining >= most && remaining > floor(j) {
                (best, most) = (Some(j), remaining);
            }
        }
        best
    }

    fn take(&mut self, cx: Context<'_>, k: usize) -> Result<()> {
        let (n, Self { gram, remaining, support, z }) = (self.gram.cols(), self);
        let (mut new, inverse) = (gram.col(k).to_vec(), 1.0 / remaining[k].sqrt());
        (k + 1..n).for_each(|j| new[j] = gram[(k, j)].conj());
        let panel = z.cols() / Self::PANEL * Self::PANEL;
        let above: Vec<T> = (panel..z.cols()).map(|l| z[(k, l)].conj()).collect();
        add_columns(&mut new, -1.0, z.block(0..n, panel..z.cols()), &above);
        for (new, remaining) in new.iter_mut().zip(&mut *remaining) {
            *new = new.times(inverse);
            *remaining -= new.abs_squared();
        }
        (new[k], remaining[k]) = (T::real(new[k].re()), 0.0);
        support.push(k);
        z.push_col(&new)?;
        if z.cols() == panel + Self::PANEL {
            let panel = Mat::adjoint_of(z.block(0..n, panel..z.cols()))?;
            subtract_gram(cx, gram.view_mut(), panel.view())?;
        }
        cx.check()
    }
}

/// Gives up at the first pivot whose square is no more than its floor.
pub(crate) fn factor_in_place<T: Scalar>(
    cx: Context<'_>,
    mut g: MatMut<'_, T>,
    floors: &[f64],
) -> Result<bool> {
    let n = g.ncols();
    if n <= 24 {
        for (j, &floor) in floors.iter().enumerate() {
            let (done, rest) = g.rb_mut().split_at_col_mut(j);
            let (above, pivot) = column_mut(rest, 0).split_at_mut(j);
            let done = done.rb();
            forward_solve(|i| column(done, i), above);
            let remaining = pivot[0].re() - squared_norm(above);
            if remaining <= floor || remaining.is_nan() {
                return Ok(false);
            }
            pivot[0] = T::real(remaining.sqrt());
        }
        return Ok(true);
    }
    let half = (n / 2).next_multiple_of(12);
    let (mut g11, mut g12, _, mut g22) = g.split_at_mut(half, half);
    if !factor_in_place(cx, g11.rb_mut(), &floors[..half])? {
        return Ok(false);
    }
    solve(cx, g11.rb(), Inverse::Adjoint, g12.rb_mut())?;
    subtract_gram(cx, g22.rb_mut(), g12.rb())?;
    factor_in_place(cx, g22, &floors[half..])
}

/// `g -= a* a`, on the upper triangle.
pub(crate) fn subtract_gram<T: Scalar>(
    cx: Context<'_>,
    mut g: MatMut<'_, T>,
    a: MatRef<'_, T>,
) -> Result<()> {
    let n = g.ncols();
    if n <= 60 {
        let mut whole = Mat::zeros(n, n)?;
        gemm(cx, whole.view_mut(), 1.0, adjoint(a), plain(a))?;
        for j in 0..n {
            column_mut(g.rb_mut(), j)[..=j]
                .iter_mut()
                .zip(whole.col(j))
                .for_each(|(g, &term)| *g -= term);
        }
        return Ok(());
    }
    let half = (n / 2).next_multiple_of(12);
    let ((g11, g12, _, g22), (a1, a2)) = (g.split_at_mut(half, half), a.split_at_col(half));
    gemm(cx, g12, -1.0, adjoint(a1), plain(a2))?;
    cx.join(
        n * n * a.nrows() / 16,
        |cx| subtract_gram(cx, g11, a1),
        |cx| subtract_gram(cx, g22, a2),
    )
    .map(drop)
}
