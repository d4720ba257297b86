//! Dot products, norms and updates of single vectors.

use bytemuck::{cast_slice, cast_slice_mut};
use num_complex::Complex64;
use pulp::{Simd, WithSimd};

use super::simd::dispatch;
use crate::base::{Scalar, exponent_of, power_of_two};

/// Up to this length a plain loop beats the call into a SIMD kernel.
const SHORT: usize = 12;

/// Keeps the short loops small enough to be inlined.
#[inline(never)]
fn dispatch_apart<K: WithSimd>(kernel: K) -> K::Output {
    dispatch(kernel)
}

/// `Σ conj(aᵢ) bᵢ`.
#[inline(always)]
pub(crate) fn dot<T: Scalar>(a: &[T], b: &[T]) -> T {
    struct Dot<'a, T>(&'a [T], &'a [T]);
    impl<T: Scalar> WithSimd for Dot<'_, T> {
        type Output = T;
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> T {
            dot_with(simd, self.0, self.1)
        }
    }
    if a.len() <= SHORT {
        return a.iter().zip(b).fold(T::ZERO, |sum, (&a, &b)| sum + a.conj() * b);
    }
    dispatch_apart(Dot(a, b))
}

/// `y += factor * x`.
#[inline(always)]
pub(crate) fn axpy<T: Scalar>(y: &mut [T], factor: T, x: &[T]) {
    struct Axpy<'a, T>(&'a mut [T], T, &'a [T]);
    impl<T: Scalar> WithSimd for Axpy<'_, T> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            axpy_with(simd, self.0, self.1, self.2);
        }
    }
    if y.len() <= SHORT {
        return y.iter_mut().zip(x).for_each(|(y, &x)| *y += factor * x);
    }
    dispatch_apart(Axpy(y, factor, x));
}

/// Multiplies by `2^exponent`.
pub(crate) fn scale_by_power<T: Scalar>(a: &mut [T], exponent: i32) {
    match exponent {
        0 => {}
        -1000..=1000 => a.iter_mut().for_each(|a| *a = a.times(power_of_two(exponent))),
        _ => a.iter_mut().for_each(|a| *a = a.ldexp(exponent)),
    }
}

/// `Σ |aᵢ|²`.
#[inline(always)]
pub(crate) fn squared_norm<T: Scalar>(a: &[T]) -> f64 {
    dot::<f64>(cast_slice(a), cast_slice(a))
}

/// `Σ |aᵢ|² weights[indicesᵢ]`.
#[inline]
pub(crate) fn weighted_squares<T: Scalar>(a: &[T], indices: &[usize], weights: &[f64]) -> f64 {
    let term = |(a, &j): (&T, &usize)| a.abs_squared() * weights[j];
    let (fours, mut sums) = (a.as_chunks::<4>().0, [0.0; 4]);
    for (a, indices) in fours.iter().zip(indices.as_chunks::<4>().0) {
        sums = std::array::from_fn(|k| sums[k] + term((&a[k], &indices[k])));
    }
    let rest = a.iter().zip(indices).skip(4 * fours.len());
    rest.fold((sums[0] + sums[1]) + (sums[2] + sums[3]), |sum, pair| sum + term(pair))
}

/// The Euclidean norm, also where its square is not representable.
#[inline]
pub(crate) fn norm<T: Scalar>(a: &[T]) -> f64 {
    let squared = squared_norm(a);
    if (1e-280..1e280).contains(&squared) || squared.is_nan() {
        return squared.sqrt();
    }
    let exponent = exponent_of(largest(a));
    let squared: f64 = a.iter().map(|a| a.ldexp(-exponent).abs_squared()).sum();
    crate::base::scalar::Arithmetic::ldexp(squared.sqrt(), exponent)
}

/// The largest real or imaginary part, in magnitude.
pub(crate) fn largest<T: Scalar>(a: &[T]) -> f64 {
    let keep = |most: f64, part: &f64| if part.abs() > most { part.abs() } else { most };
    let (groups, rest) = cast_slice::<T, f64>(a).as_chunks::<8>();
    let mut most = [0.0; 8];
    for group in groups {
        most = std::array::from_fn(|i| keep(most[i], &group[i]));
    }
    most.iter().chain(rest).fold(0.0, keep)
}

/// Long sums are cut into runs of this length, so that rounding errors do not pile up.
const RUN: usize = 512;

#[inline(always)]
pub(super) fn dot_with<S: Simd, T: Scalar>(simd: S, a: &[T], b: &[T]) -> T {
    assert_eq!(a.len(), b.len());
    let (mut sum, mut lost) = (T::ZERO, T::ZERO);
    for (a, b) in a.chunks(RUN).zip(b.chunks(RUN)) {
        let run = if T::PARTS == 1 {
            T::real(real_dot(simd, cast_slice(a), cast_slice(b)))
        } else {
            let run = complex_dot(simd, cast_slice(a), cast_slice(b));
            T::new(run.re, run.im)
        };
        let (term, before) = (run - lost, sum);
        sum += term;
        lost = if sum.finite() { (sum - before) - term } else { T::ZERO };
    }
    sum
}

#[inline(always)]
fn real_dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (S::as_simd_f64s(a), S::as_simd_f64s(b));
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (a, b) in a.iter().zip(b) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(a[i], b[i], sums[i]);
        }
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sums[0] = simd.mul_add_e_f64s(a, b, sums[0]);
    }
    let sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    simd.reduce_sum_f64s(sum) + a_tail.iter().zip(b_tail).fold(0.0, |sum, (a, b)| sum + a * b)
}

#[inline(always)]
fn complex_dot<S: Simd>(simd: S, a: &[Complex64], b: &[Complex64]) -> Complex64 {
    let ((a, a_tail), (b, b_tail)) = (S::as_simd_c64s(a), S::as_simd_c64s(b));
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = [simd.splat_c64s(Complex64::ZERO); 4];
    for (a, b) in a.iter().zip(b) {
        for i in 0..4 {
            sums[i] = simd.conj_mul_add_e_c64s(a[i], b[i], sums[i]);
        }
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sums[0] = simd.conj_mul_add_e_c64s(a, b, sums[0]);
    }
    let sum = simd.add_c64s(simd.add_c64s(sums[0], sums[1]), simd.add_c64s(sums[2], sums[3]));
    let tail = a_tail.iter().zip(b_tail).map(|(a, b)| a.conj() * b);
    simd.reduce_sum_c64s(sum) + tail.sum::<Complex64>()
}

#[inline(always)]
pub(super) fn axpy_with<S: Simd, T: Scalar>(simd: S, y: &mut [T], factor: T, x: &[T]) {
    assert_eq!(y.len(), x.len());
    let done = if T::PARTS == 1 {
        let (y, x) = (S::as_mut_simd_f64s(cast_slice_mut(y)).0, S::as_simd_f64s(cast_slice(x)).0);
        let factor = simd.splat_f64s(factor.re());
        for (y, &x) in y.iter_mut().zip(x) {
            *y = simd.mul_add_e_f64s(factor, x, *y);
        }
        x.len() * S::F64_LANES
    } else {
        let (y, x) = (S::as_mut_simd_c64s(cast_slice_mut(y)).0, S::as_simd_c64s(cast_slice(x)).0);
        let factor = simd.splat_c64s(Complex64::new(factor.re(), factor.im()));
        for (y, &x) in y.iter_mut().zip(x) {
            *y = simd.mul_add_e_c64s(factor, x, *y);
        }
        x.len() * S::C64_LANES
    };
    for (y, &x) in y[done..].iter_mut().zip(&x[done..]) {
        *y += factor * x;
    }
}
