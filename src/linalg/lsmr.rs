//! LSMR (Fong and Saunders, 2011): least squares from products alone, for `L` problems side by side.
//!
//! With a preconditioner `K`, the vectors `v` are orthonormal in its inner product. That needs only
//! `K⁻¹`, since `p = K v` follows the same recurrence.

use std::array::from_fn;

use super::operator::{Image, Operator, blend, dots};
use crate::base::{Context, Error, Result, Scalar};
use crate::kernels::zeros;

/// Estimates for one lane. With a preconditioner, `A` stands for the matrix that it makes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    /// `‖r‖`.
    pub residual: f64,
    /// `‖A* r‖`.
    pub gradient: f64,
    /// `‖x‖`.
    pub size: f64,
    /// `‖A‖`, from below.
    pub gain: f64,
}

/// Exact arithmetic needs the shorter side at most. Rounding can multiply that.
pub(crate) fn most_steps(short_side: usize) -> usize {
    short_side.saturating_mul(20).saturating_add(1000).min(20_000)
}

/// Zero for zero: a lane whose Krylov space is used up goes on with vectors of zeros.
fn inverse(size: f64) -> f64 {
    if size > 1e-300 { 1.0 / size } else { 0.0 }
}

/// Improves `x`, whose residual is `u` and has the image `start`. `watch` sees the progress before
/// each step, and says which lanes are to go on. Returns whether it ended them within `most` steps.
pub(crate) fn lsmr<T: Scalar, const L: usize, E: From<Error>>(
    cx: Context<'_>,
    a: &impl Operator<T, L, E>,
    x: &mut [[T; L]],
    u: &mut [[T; L]],
    start: Image<T, L>,
    most: usize,
    mut watch: impl FnMut(&[Progress; L]) -> Result<[bool; L]>,
) -> std::result::Result<bool, E> {
    let (mut p, mut h, mut h_bar) = (zeros(x.len())?, zeros(x.len())?, zeros(x.len())?);
    let (mut lanes, mut open, mut image) = ([Rotations::default(); L], [true; L], start);
    for step in 0..=most {
        cx.check()?;
        // `u` is kept at its own length, β.
        let beta = image.squared_norms.map(f64::sqrt);
        blend(&mut p, beta.map(|beta| -beta), beta.map(inverse), &image.back);
        let mut v = a.precondition(cx, &p)?;
        let alpha = dots(v.as_deref().unwrap_or(&p), &p).map(|square| square.max(0.0).sqrt());
        for vector in v.iter_mut().chain([&mut p]) {
            blend(vector, alpha.map(inverse), [0.0; L], &image.back);
        }
        let v = v.as_deref().unwrap_or(&p);
        let mut moves = [[0.0; 3]; L];
        for l in (0..L).filter(|&l| open[l]) {
            match step {
                0 => lanes[l] = Rotations::new(alpha[l], beta[l]),
                _ => moves[l] = lanes[l].advance(alpha[l], beta[l]),
            }
        }
        blend(&mut h_bar, moves.map(|by| -by[0]), [1.0; L], &h);
        blend(x, [1.0; L], moves.map(|by| by[1]), &h_bar);
        blend(&mut h, moves.map(|by| -by[2]), [1.0; L], v);
        let sizes = dots(x, x);
        let wanted = watch(&from_fn(|l| Progress { size: sizes[l].sqrt(), ..lanes[l].progress }))?;
        open = from_fn(|l| open[l] && wanted[l] && alpha[l] * beta[l] > 0.0);
        if open == [false; L] {
            return Ok(true);
        }
        image = a.step(cx, v, from_fn(|l| -alpha[l] * inverse(beta[l])), u)?;
    }
    Ok(false)
}

/// The two QR factorisations of the bidiagonal matrix, and the third that gives `‖r‖`, in the
/// paper's letters.
#[derive(Clone, Copy, Default)]
struct Rotations {
    alpha: f64,
    alpha_bar: f64,
    zeta: f64,
    zeta_bar: f64,
    rho: f64,
    rho_bar: f64,
    cos_bar: f64,
    sin_bar: f64,
    beta_ddot: f64,
    beta_dot: f64,
    rho_dot: f64,
    tau_tilde: f64,
    theta_tilde: f64,
    progress: Progress,
}

/// The cosine, the sine and the length of `(a, b)`.
fn rotation(a: f64, b: f64) -> (f64, f64, f64) {
    let length = a.hypot(b);
    (a / length, b / length, length)
}

impl Rotations {
    fn new(alpha: f64, beta: f64) -> Self {
        let progress = Progress { residual: beta, gradient: alpha * beta, size: 0.0, gain: alpha };
        let ones = Self { rho: 1.0, rho_bar: 1.0, cos_bar: 1.0, rho_dot: 1.0, ..Self::default() };
        Self { alpha, alpha_bar: alpha, zeta_bar: alpha * beta, beta_ddot: beta, progress, ..ones }
    }

    /// Takes the next two entries, and returns the factors in the updates of `h̄`, `x` and `h`.
    fn advance(&mut self, alpha: f64, beta: f64) -> [f64; 3] {
        let old = *self;
        let (cos, sin, rho) = rotation(old.alpha_bar, beta);
        let (theta, theta_bar) = (sin * alpha, old.sin_bar * rho);
        (self.alpha, self.alpha_bar, self.rho) = (alpha, cos * alpha, rho);
        (self.cos_bar, self.sin_bar, self.rho_bar) = rotation(old.cos_bar * rho, theta);
        (self.zeta, self.zeta_bar) = (self.cos_bar * old.zeta_bar, -self.sin_bar * old.zeta_bar);

        let (cos_tilde, sin_tilde, rho_tilde) = rotation(old.rho_dot, theta_bar);
        (self.theta_tilde, self.rho_dot) = (sin_tilde * self.rho_bar, cos_tilde * self.rho_bar);
        self.beta_dot = cos_tilde * cos * old.beta_ddot - sin_tilde * old.beta_dot;
        self.beta_ddot = -sin * old.beta_ddot;
        self.tau_tilde = (old.zeta - old.theta_tilde * old.tau_tilde) / rho_tilde;
        let tau_dot = (self.zeta - self.theta_tilde * self.tau_tilde) / self.rho_dot;
        self.progress.residual = (self.beta_dot - tau_dot).hypot(self.beta_ddot);
        self.progress.gradient = self.zeta_bar.abs();
        self.progress.gain = old.progress.gain.max(old.alpha.hypot(beta));
        [theta_bar * rho / (old.rho * old.rho_bar), self.zeta / (rho * self.rho_bar), theta / rho]
    }
}
