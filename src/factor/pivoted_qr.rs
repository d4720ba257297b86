//! QR with pivots chosen by norm, at the speed of matrix products.
//!
//! A Gram matrix shows the pivots down to a millionth of its largest column. The triangle of a QR in that
//! order holds what they leave of the other columns to full accuracy, and its Gram matrix shows the next.

use super::{compress, gram, pivots_above};
use crate::base::{Context, Result, Scalar};
use crate::input::View;
use crate::kernels::{Mat, largest, phase};

/// Of the largest squared norm, this share is still far above the rounding of a Gram matrix.
const RESOLVED: f64 = 1e-12;
/// Fewer pivots would not repay another QR.
const LEAST_PIVOTS: usize = 48;

/// An order of `n` columns to compress them in. A pursuit that starts with those of `lead` then finds
/// them co-projected already.
pub(crate) fn led_by(lead: &[usize], n: usize) -> Vec<usize> {
    let mut is_later = vec![true; n];
    lead.iter().for_each(|&j| is_later[j] = false);
    lead.iter().copied().chain((0..n).filter(|&j| is_later[j])).collect()
}

/// The columns of a factor that was compressed in some `order`, back in their places, and its targets.
pub(crate) fn reordered<T: Scalar>(factor: &Mat<T>, order: &[usize]) -> Result<(Mat<T>, Mat<T>)> {
    let n = order.len();
    let mut columns = Mat::zeros(n + 1, n)?;
    order.iter().enumerate().for_each(|(k, &j)| columns.col_mut(j).copy_from_slice(factor.col(k)));
    Ok((columns, Mat::copy_of(factor.block(0..n + 1, n..factor.cols()))?))
}

/// Compresses `[x y]`, with the `first` pivots followed by more while what remains of those has a squared
/// norm above `least`. Also returns the order of the columns, and how many of them are pivots.
pub(crate) fn compress_pivoted<T: Scalar>(
    cx: Context<'_>,
    [x, y]: [View<'_, T>; 2],
    first: &[usize],
    least: f64,
) -> Result<(Mat<T>, Vec<usize>, usize)> {
    let (n, mut done, mut order) = (x.cols, first.len(), led_by(first, x.cols));
    let mut factor = compress(cx, &[x.pick(&order), y], n)?;
    while n - done >= LEAST_PIVOTS {
        let [rest, targets] =
            [done..n, n..factor.cols()].map(|cols| View::of(factor.block(done..n + 1, cols)));
        let products = gram(cx, &[rest])?;
        let squares: Vec<f64> = (0..rest.cols).map(|j| products[(j, j)].re()).collect();
        let floor = least.max(RESOLVED * largest(&squares));
        let more = pivots_above(cx, products, |_| floor)?.0;
        if more.len() < LEAST_PIVOTS {
            break;
        }
        let moved = led_by(&more, n - done);
        let corner = compress(cx, &[rest.pick(&moved), targets], n - done)?;
        let (above, earlier) =
            (Mat::copy_of(factor.block(0..done, done..n))?, order.split_off(done));
        for (k, &from) in moved.iter().enumerate() {
            factor.col_mut(done + k)[..done].copy_from_slice(above.col(from));
            order.push(earlier[from]);
        }
        (0..corner.cols())
            .for_each(|k| factor.col_mut(done + k)[done..].copy_from_slice(corner.col(k)));
        done += more.len();
    }
    // With positive pivots, a step of the pursuit changes no other column.
    let turns: Vec<T> = (0..done).map(|l| phase(factor[(l, l)]).conj()).collect();
    for k in 0..factor.cols() {
        factor.col_mut(k).iter_mut().zip(&turns).for_each(|(entry, &turn)| *entry *= turn);
    }
    (0..done).for_each(|l| factor[(l, l)] = T::real(factor[(l, l)].re()));
    Ok((factor, order, done))
}
