//! `A = Q B P*`, with `B` upper bidiagonal and `Q` and `P` products of reflections.

use faer::MatMut;

use crate::base::{Context, Result, Scalar, grain};
use crate::factor::qr::Reflections;
use crate::kernels::{BidiagonalStep, Mat, Reflection, axpy, phase, zeros};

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

    /// The singular vectors of `A`, from the `kept` ones of that real matrix.
    pub fn restore(
        &self,
        cx: Context<'_>,
        u: &Mat<f64>,
        v: &Mat<f64>,
        kept: &[usize],
    ) -> Result<(Mat<T>, Mat<T>)> {
        let (m, n) = (self.q.vectors.rows(), u.rows());
        // Those of the columns and of the rows, alternating.
        let mut phases = vec![T::ONE];
        for (k, &entry) in self.entries.iter().enumerate() {
            phases.push(phase(phases[k] * phase(entry)));
        }
        let left = |i: usize, k: usize| phases[2 * i + 1].times(u[(i, kept[k])]);
        let mut u = Mat::from_fn(m, kept.len(), |i, k| if i < n { left(i, k) } else { T::ZERO })?;
        let mut v = Mat::from_fn(n, kept.len(), |i, k| phases[2 * i].times(v[(i, kept[k])]))?;
        self.q.apply(cx, u.view_mut())?;
        self.p.apply(cx, v.view_mut().subrows_mut(1, n - 1))?;
        Ok((u, v))
    }

    /// Of a matrix that is not empty. Only `with_vectors` can [`Self::restore`] follow.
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
