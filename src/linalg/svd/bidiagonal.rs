//! `A = Q B P*`, with `B` upper bidiagonal and `Q` and `P` products of reflections.

use faer::MatMut;

use super::Side;
use crate::base::{Context, Result, Scalar, grain};
use crate::kernels::{BidiagonalStep, Mat, Reflection, axpy, phase, zeros};
use crate::linalg::Reflections;

pub(super) struct Bidiagonal<T> {
    /// The diagonal and the conjugate of the one above it, alternating.
    entries: Vec<T>,
    q: Reflections<T>,
    /// They leave the first row alone.
    p: Reflections<T>,
}

impl<T: Scalar> Bidiagonal<T> {
    /// The real matrix with the same singular values, in the order of `entries`.
    pub fn magnitudes(&self) -> Vec<f64> {
        self.entries.iter().map(|entry| entry.modulus()).collect()
    }

    /// `Q` or `P`: its reflections, the rows that they leave alone, and the phases that take the real
    /// matrix back to `B`.
    pub fn factor(&self, side: Side) -> (&Reflections<T>, usize, Vec<T>) {
        // Those of the columns and of the rows, alternating.
        let mut phases = vec![T::ONE];
        for (k, &entry) in self.entries.iter().enumerate() {
            phases.push(phase(phases[k] * phase(entry)));
        }
        let own = phases.into_iter().skip(usize::from(side == Side::Left)).step_by(2).collect();
        if side == Side::Left { (&self.q, 0, own) } else { (&self.p, 1, own) }
    }

    /// Of a matrix that is not empty. Only `with_vectors` can [`Self::factor`] follow.
    pub fn of(cx: Context<'_>, mut a: Mat<T>, with_vectors: bool) -> Result<Self> {
        let (m, n) = (a.rows(), a.cols());
        let (mut entries, mut taus) = (Vec::with_capacity(2 * n), Vec::with_capacity(n));
        let vectors = Mat::zeros(n - 1, if with_vectors { n - 1 } else { 0 })?;
        let mut p = Reflections { vectors, taus: Vec::new() };
        // Column j still has to lose `amounts[j]` times these two vectors, one for each reflection.
        let (mut left, mut right) = (zeros::<T>(m)?, zeros::<T>(m)?);
        let mut amounts = zeros::<[T; 2]>(n)?;
        for k in 0..n {
            let mut v = a.col(k)[k..].to_vec();
            axpy(&mut v, -amounts[k][0], &left[k..]);
            axpy(&mut v, -amounts[k][1], &right[k..]);
            let Reflection { tau, head } = Reflection::clearing(v[0], &mut v[1..]);
            v[0] = T::ONE;
            entries.push(head);
            taus.push(tau);
            a.col_mut(k)[k..].copy_from_slice(&v);
            if k + 1 == n {
                break;
            }
            let pending = [&left[k..], &right[k..]];
            let step = |_: Context<'_>, (columns, amounts): (MatMut<'_, T>, &mut [[T; 2]])| {
                let mut gathered = zeros(m - k)?;
                BidiagonalStep {
                    columns: columns.transpose_mut(),
                    pending,
                    amounts,
                    tau,
                    v: &v,
                    gathered: &mut gathered,
                }
                .run();
                Ok(gathered)
            };
            let rest = a.view_mut().submatrix_mut(k, k + 1, m - k, n - k - 1).transpose_mut();
            let split = grain((65536 / (m - k)).max(64), 8 * (m - k));
            let mut gathered =
                cx.reduce((rest, &mut amounts[k + 1..]), split, &step, &|_, mut a, b| {
                    axpy(&mut a, T::ONE, &b);
                    Ok(a)
                })?;
            // With x the conjugate of the top row, the reflection from the right has the vector
            // u = (x - head e₁) / (x₁ - head), and takes (tau A u) u* from the rest A.
            let mut u: Vec<T> = amounts[k + 1..].iter().map(|pair| pair[1]).collect();
            let (x1, owed) =
                (u[0], amounts[k + 1..].iter().map(|pair| pair[0] * pair[1]).sum::<T>());
            let Reflection { tau, head } = Reflection::clearing(x1, &mut u[1..]);
            u[0] = T::ONE;
            entries.push(head);
            if with_vectors {
                p.taus.push(tau);
                p.vectors.col_mut(k)[k..].copy_from_slice(&u);
            }
            axpy(&mut gathered, -head, &a.col(k + 1)[k..]);
            axpy(&mut gathered, head * amounts[k + 1][0] - owed, &v);
            let factor = if tau == 0.0 { T::ZERO } else { T::real(tau).over(x1 - head) };
            right[k..].iter_mut().zip(gathered).for_each(|(right, sum)| *right = sum * factor);
            left[k..].copy_from_slice(&v);
            amounts[k + 1..].iter_mut().zip(u).for_each(|(pair, u)| pair[1] = u.conj());
        }
        Ok(Self { entries, q: Reflections { vectors: a, taus }, p })
    }
}
