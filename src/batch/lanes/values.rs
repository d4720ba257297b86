//! Singular values in lanes, by Jacobi's rotations. Unlike other methods, they need no deflation, which
//! would come at another step in each lane.

use pulp::Simd;

use super::MOST_COLUMNS;
use crate::base::EPS;
use crate::kernels::Pack;

const MOST_SWEEPS: usize = 30;

/// Puts those of the `n × n` matrix `r` into the first places of `work`, largest first. The flag
/// `holds` is taken down where they have not converged.
#[inline(always)]
pub(super) fn singular_values<S: Simd>(
    r: &[Pack<S>],
    work: &mut [Pack<S>],
    n: usize,
    holds: Pack<S>,
) -> Pack<S> {
    let (squares, lines) = work.split_at_mut(n);
    let (zero, one) = (holds.all(0.0), holds.all(1.0));
    // The rows of a triangle are nearer to orthogonal than its columns.
    for (i, line) in lines.chunks_exact_mut(n).enumerate() {
        for (j, entry) in line.iter_mut().enumerate() {
            *entry = r[j * n + i];
        }
    }
    let (mut open, mut turns) = (holds, [[zero; 2]; MOST_COLUMNS / 2]);
    let orthogonal = zero.all(EPS * EPS * n as f64);
    for sweep in 0..=MOST_SWEEPS {
        for (square, line) in squares.iter_mut().zip(lines.chunks_exact(n)) {
            *square = dot(line, line);
        }
        if !open.any() || sweep == MOST_SWEEPS {
            break;
        }
        // The largest sine, and the largest cosine between two lines, both squared.
        let mut largest = [zero; 2];
        // The pairs whose indices have one sum, modulo `n`, are disjoint. So their long chains of
        // roots and quotients overlap.
        for sum in 0..n {
            let pairs = (0..n)
                .map(|i| (i, if i <= sum { sum - i } else { sum + n - i }))
                .filter(|(i, j)| i < j);
            for ((i, j), turn) in pairs.clone().zip(&mut turns) {
                turn[0] = dot(&lines[i * n..][..n], &lines[j * n..][..n]);
            }
            for ((i, j), turn) in pairs.clone().zip(&mut turns) {
                let (product, gap) = (turn[0], (squares[j] - squares[i]) * zero.all(0.5));
                let leaning = product * product / (squares[i] * squares[j]);
                let turning = open.and_below(orthogonal, leaning);
                let root = (gap * gap).plus(product, product).sqrt();
                let tangent =
                    turning.choose(product / gap.if_below(zero, gap - root, gap + root), zero);
                let cosine = one / one.plus(tangent, tangent).sqrt();
                squares[i] = squares[i].minus(tangent, product);
                squares[j] = squares[j].plus(tangent, product);
                *turn = [cosine, cosine * tangent];
                for (most, new) in largest.iter_mut().zip([turn[1] * turn[1], leaning]) {
                    *most = most.if_below(new, new, *most);
                }
            }
            for ((i, j), &[cosine, sine]) in pairs.zip(&turns) {
                let (head, tail) = lines.split_at_mut(j * n);
                for (a, b) in head[i * n..][..n].iter_mut().zip(tail) {
                    (*a, *b) = ((cosine * *a).minus(sine, *b), (cosine * *b).plus(sine, *a));
                }
            }
        }
        // A rotation spoils those before it by no more than the product of the two.
        open = open.and_below(orthogonal, largest[0] * largest[1] * zero.all(n as f64));
    }
    for j in 0..n {
        let mut value = squares[j].sqrt();
        for slot in &mut squares[..j] {
            (*slot, value) =
                (slot.if_below(value, value, *slot), slot.if_below(value, *slot, value));
        }
        squares[j] = value;
    }
    holds - open
}

#[inline(always)]
fn dot<S: Simd>(a: &[Pack<S>], b: &[Pack<S>]) -> Pack<S> {
    let mut sums = [a[0].all(0.0); 2];
    let ((pairs, rest), (others, other_rest)) = (a.as_chunks::<2>(), b.as_chunks::<2>());
    for (a, b) in pairs.iter().zip(others) {
        sums = [sums[0].plus(a[0], b[0]), sums[1].plus(a[1], b[1])];
    }
    for (&a, &b) in rest.iter().zip(other_rest) {
        sums[0] = sums[0].plus(a, b);
    }
    sums[0] + sums[1]
}
