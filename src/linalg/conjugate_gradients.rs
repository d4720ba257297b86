//! Preconditioned conjugate gradients (Hestenes and Stiefel, 1952) on `A* A x = g`, for `L` right-hand
//! sides at once. Unlike LSMR they keep no vector as long as the columns of `A`.

use std::array::from_fn;
use std::ops::Range;

use super::operator::{Operator, blend, copied, dots};
use crate::base::{Context, Error, Result, Scalar, grain};

/// So many entries of a few vectors stay in cache.
const CACHED: usize = 2048;
/// For unit columns, a step of this many times the gradient follows its rounding into the null space,
/// or else a singular value that is too small for the normal equations. The lane then stops.
const LONGEST_STEP: f64 = 1e10;

/// Where one lane stands before a step.
#[derive(Clone, Copy, Default)]
pub(crate) struct Descent {
    /// The norm of what is left of `g`: with a preconditioner `K`, in the inner product of `K⁻¹`.
    pub gradient: f64,
    /// `‖x‖`.
    pub size: f64,
    /// The length of the last step along its direction, at most `1 / σ²` for the least singular value.
    /// Times the square of the gradient before it, it is what that step took off `‖A (x - x*)‖²`.
    pub step: f64,
}

/// Adds `(A* A)⁺ gradient` to `x`. The operator is never given room for `u`, so it may be any positive
/// semidefinite `S` that answers `v` with `v* S v` and `S v`.
///
/// `watch` sees each lane before each step, and says which are to go on. Returns whether all had ended
/// within `most` steps.
pub(crate) fn conjugate_gradients<T: Scalar, const L: usize, E: From<Error>>(
    cx: Context<'_>,
    a: &impl Operator<T, L, E>,
    x: &mut [[T; L]],
    mut gradient: Vec<[T; L]>,
    most: usize,
    mut watch: impl FnMut(&[Descent; L]) -> Result<[bool; L]>,
) -> std::result::Result<bool, E> {
    let mut direction = a.precondition(cx, &gradient)?.map_or_else(|| copied(&gradient), Ok)?;
    let (mut squares, mut lengths) = (dots(&gradient, &direction), dots(x, x));
    let (mut is_sound, mut by) = ([true; L], [0.0; L]);
    for _ in 0..most {
        cx.check()?;
        let wanted = watch(&from_fn(|l| Descent {
            gradient: squares[l].max(0.0).sqrt(),
            size: lengths[l].sqrt(),
            step: by[l],
        }))?;
        let open: [bool; L] = from_fn(|l| wanted[l] && is_sound[l]);
        if open == [false; L] {
            return Ok(true);
        }
        let image = a.step(cx, &direction, [0.0; L], &mut [])?;
        is_sound = from_fn(|l| {
            is_sound[l] && (!open[l] || squares[l] < LONGEST_STEP * image.squared_norms[l])
        });
        let ratio = |a: f64, b: f64, l: usize| if open[l] && is_sound[l] { a / b } else { 0.0 };
        by = from_fn(|l| ratio(squares[l], image.squared_norms[l], l));
        type Vectors<'v, V> = (Range<usize>, (&'v mut [V], &'v mut [V]));
        let step = |_: Context<'_>, (some, (x, gradient)): Vectors<'_, [T; L]>| {
            blend(x, [1.0; L], by, &direction[some.clone()]);
            blend(gradient, [1.0; L], by.map(|by| -by), &image.back[some]);
            Ok([dots(x, x), dots(gradient, gradient)])
        };
        let (all, cut, before) = (0..x.len(), grain(CACHED, 16), squares);
        let vectors = (all.clone(), (&mut *x, &mut gradient[..]));
        [lengths, squares] = cx.reduce(vectors, cut, &step, &|_, a, b| {
            Ok(from_fn(|k| from_fn(|l| a[k][l] + b[k][l])))
        })?;
        let preconditioned = a.precondition(cx, &gradient)?;
        squares = preconditioned.as_ref().map_or(squares, |z| dots(z, &gradient));
        let (keep, z) = (from_fn(|l| ratio(squares[l], before[l], l)), preconditioned.as_ref());
        cx.for_each((all, &mut direction[..]), cut, &|_, (some, direction)| {
            blend(direction, keep, [1.0; L], &z.unwrap_or(&gradient)[some]);
            Ok(())
        })?;
    }
    Ok(false)
}
