//! Minimum norm from products with `X` and `X*` alone: by LSMR, or by the caller's solver.
//!
//! For any least-squares method, the paper's two theorems give the pseudo-inverse solution:
//!
//! - two steps: `W₁` solves `X W = Y`, `W₂` solves `X* W = W₁`, and the answer is `X* W₂`;
//! - one step: `W` solves `X X* W = Y`, and the answer is `X* W`.
//!
//! LSMR needs neither, since from a zero start it never leaves the row space.

use crate::base::{Context, EPS, Error, Method, Result, Scalar, exponent_of};
use crate::kernels::{Mat, axpy, collect, dot, norm, scale_by_power, squared_norm, zeros};
use crate::linalg::{Image, Operator, arbitrary, lsmr, most_steps};

/// Much lower, and LSMR goes on to fit the rounding errors of a rank-deficient matrix.
const TOLERANCE: f64 = 16.0 * EPS;
/// A fit that is off by more than this share of the target's norm, and by more than this many
/// epsilons of it, is spoilt.
const SPOILT_SHARE: f64 = 1e-7;
const SPOILT_EPSILONS: f64 = 1000.0;
/// The check takes so many steps, and leaves a gradient of so many epsilons alone.
const CHECK_STEPS: usize = 12;
const NOISE: f64 = 16.0;
/// Arbitrary vectors whose products with the columns give their norms to a small factor.
const NORM_PROBES: usize = 8;
/// Loose enough for products in single precision, or by a fast approximate transform.
const ADJOINT_TOLERANCE: f64 = 1e-3;

/// The matrix of a least-squares problem.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Plain,
    Adjoint,
    /// `X X*`.
    Outer,
}

pub(crate) trait Products<T> {
    fn times(&self, v: &[T]) -> Result<Vec<T>>;
    fn adjoint_times(&self, u: &[T]) -> Result<Vec<T>>;
    /// Any least-squares solution, if the caller has a solver.
    fn solve(&self, form: Form, b: &[T]) -> Option<Result<Vec<T>>>;
}

/// Solves for one target after another, and remembers the worst that it has seen.
pub(crate) struct ByProducts<'a, T> {
    x: &'a dyn Products<T>,
    shape: [usize; 2],
    method: Method,
    epsilon: f64,
    /// LSMR squares its norms, so it sees `X` over two to this power.
    exponent: i32,
    /// About one over the norm of each column, and the norm of `X` with its columns times those.
    scale: Vec<f64>,
    scaled_norm: f64,
    /// The share of a target's norm by which a fit is off at least.
    misfit: f64,
    ran_out: bool,
}

fn unit<T: Scalar>(mut v: Vec<T>) -> Vec<T> {
    let length = norm(&v);
    v.iter_mut().filter(|_| length > 0.0).for_each(|entry| *entry = entry.over(T::real(length)));
    v
}

fn scaled<T: Scalar>(v: &[T], scale: &[f64]) -> Result<Vec<T>> {
    collect(v.iter().zip(scale).map(|(v, &scale)| v.times(scale)))
}

fn minus<T: Scalar>(a: &[T], b: &[T]) -> Result<Vec<T>> {
    collect(a.iter().zip(b).map(|(&a, &b)| a - b))
}

/// The spectral norm of `X` times `scale` from below, by a few steps of the power method.
fn estimate_norm<T: Scalar>(x: &dyn Products<T>, scale: &[f64]) -> Result<f64> {
    let mut v = collect((0..scale.len()).map(|j| T::real(arbitrary(j))))?;
    for _ in 0..2 {
        v = unit(v);
        let image = x.times(&scaled(&v, scale)?)?;
        let length = norm(&image);
        let back = scaled(&x.adjoint_times(&unit(image))?, scale)?;
        // With a wrong adjoint every later check would pass, since it uses the same one.
        if (dot(&v, &back) - T::real(length)).modulus() > ADJOINT_TOLERANCE * norm(&back) {
            return Err(Error::option(
                "X.rmatvec",
                "is not the adjoint (conjugate transpose) of X.matvec",
            ));
        }
        v = back;
    }
    Ok(norm(&v))
}

impl<'a, T: Scalar> ByProducts<'a, T> {
    pub fn new(
        x: &'a dyn Products<T>,
        shape: [usize; 2],
        method: Method,
        epsilon: f64,
    ) -> Result<Self> {
        let [m, n] = shape;
        let exponent = exponent_of(estimate_norm(x, &collect(std::iter::repeat_n(1.0, n))?)?);
        let mut scale = zeros::<f64>(n)?;
        for k in 1..=NORM_PROBES {
            let products =
                x.adjoint_times(&collect((0..m).map(|i| T::real(arbitrary(k * m + i))))?)?;
            scale
                .iter_mut()
                .zip(products)
                .for_each(|(most, product)| *most = most.max(product.modulus()));
        }
        scale
            .iter_mut()
            .for_each(|size| *size = if *size > f64::MIN_POSITIVE { 1.0 / *size } else { 0.0 });
        let scaled_norm = estimate_norm(x, &scale)?;
        Ok(Self {
            x,
            shape,
            method,
            epsilon,
            exponent,
            scale,
            scaled_norm,
            misfit: 0.0,
            ran_out: false,
        })
    }

    /// The coefficients and the residual norms, and the worst misfit if that is worth a warning.
    pub fn solve(mut self, y: &Mat<T>) -> Result<(Mat<T>, Vec<f64>, Option<f64>)> {
        let (mut coef, mut residual_norms) = (Mat::zeros(self.shape[1], 0)?, Vec::new());
        let allowed = SPOILT_SHARE.max(SPOILT_EPSILONS * self.epsilon);
        for y in (0..y.cols()).map(|t| y.col(t)) {
            let mut best = self.attempt(y, TOLERANCE.max(self.epsilon), allowed)?;
            if self.epsilon > TOLERANCE && best.is_by_lsmr {
                // Going on adds digits, unless it fits the rounding of single precision and blows up.
                let ran_out = self.ran_out;
                let finer = self.attempt(y, TOLERANCE, allowed)?;
                match best.misfit > allowed
                    || norm(&minus(&finer.w, &best.w)?) <= 0.5 * norm(&best.w)
                {
                    true => best = finer,
                    false => self.ran_out = ran_out,
                }
            }
            self.misfit = self.misfit.max(best.misfit);
            coef.push_col(&best.w)?;
            residual_norms.push(best.residual_norm);
        }
        Ok((coef, residual_norms, (self.misfit > allowed || self.ran_out).then_some(self.misfit)))
    }

    fn attempt(&mut self, y: &[T], tolerance: f64, allowed: f64) -> Result<Attempt<T>> {
        let (x, mut is_by_lsmr) = (self.x, false);
        let method = self.method;
        // A solution comes with a power of two, by which it has still to be multiplied.
        let mut solve = |form: Form, b: &[T]| match x.solve(form, b) {
            Some(found) => Ok::<_, Error>((found?, 0)),
            None => {
                is_by_lsmr = true;
                self.by_lsmr(form, b, tolerance)
            }
        };
        let in_units = |(mut w, exponent): (Vec<T>, i32)| {
            scale_by_power(&mut w, exponent);
            if w.iter().all(|w| w.finite()) { Ok(w) } else { Err(Error::Overflow) }
        };
        let expand = |(t, exponent): (Vec<T>, i32)| in_units((x.adjoint_times(&t)?, exponent));
        let (w, first) = match method {
            Method::Auto => (in_units(solve(Form::Plain, y)?)?, None),
            Method::OneStep => (expand(solve(Form::Outer, y)?)?, None),
            Method::TwoStep => {
                let first = in_units(solve(Form::Plain, y)?)?;
                (expand(solve(Form::Adjoint, &first)?)?, Some(first))
            }
        };
        let residual = minus(y, &x.times(&w)?)?;
        let (residual_norm, size) = (norm(&residual), norm(y).max(f64::MIN_POSITIVE));
        // The second step must reproduce the fit of the first.
        let mut misfit =
            first.map_or(Ok(0.0), |first| Ok::<_, Error>(norm(&x.times(&minus(&w, &first)?)?)))?;
        if residual_norm > allowed * size {
            misfit = misfit.max(residual_norm * self.gain(unit(residual))?);
        }
        Ok(Attempt { w, residual_norm, misfit: misfit / size, is_by_lsmr })
    }

    fn by_lsmr(&mut self, form: Form, b: &[T], tolerance: f64) -> Result<(Vec<T>, i32)> {
        let (cx, [m, n], size) = (Context::SEQUENTIAL, self.shape, exponent_of(norm(b)));
        let a = InForm { x: self.x, form, exponent: self.exponent };
        let mut u = collect(b.iter().map(|b| [b.ldexp(-size)]))?;
        let (start, mut w) = (a.image(&u)?, zeros(if form == Form::Plain { n } else { m })?);
        let target = start.squared_norms[0].sqrt();
        self.ran_out |= !lsmr(cx, &a, &mut w, &mut u, start, most_steps(m.min(n)), |[now]| {
            let fits = now.residual <= tolerance * (target + now.gain * now.size);
            Ok([!fits && now.gradient > tolerance * now.gain * now.residual])
        })?;
        Ok((w.into_flattened(), size - self.exponent * if form == Form::Outer { 2 } else { 1 }))
    }

    /// A lower bound on the share of a unit residual `r` that `X` could still fit.
    ///
    /// The residual of the normal equations, `X* r`, is small wherever `X` is small. So it is followed
    /// for a few steps of conjugate gradients, on columns of like size, and what they take off `r` is
    /// added up.
    fn gain(&self, mut r: Vec<T>) -> Result<f64> {
        let (mut gain, mut last, mut direction) = (0.0, f64::INFINITY, zeros::<T>(self.shape[1])?);
        for _ in 0..CHECK_STEPS {
            let gradient = scaled(&self.x.adjoint_times(&r)?, &self.scale)?;
            let slope = norm(&gradient);
            if slope <= NOISE * self.epsilon * self.scaled_norm {
                break;
            }
            direction
                .iter_mut()
                .zip(gradient)
                .for_each(|(d, g)| *d = g.times(1.0 / slope) + d.times(slope / last));
            let image = unit(self.x.times(&scaled(&direction, &self.scale)?)?);
            let along = dot(&image, &r);
            axpy(&mut r, -along, &image);
            (gain, last) = (along.modulus().hypot(gain), slope);
        }
        Ok(gain)
    }
}

struct Attempt<T> {
    w: Vec<T>,
    residual_norm: f64,
    misfit: f64,
    is_by_lsmr: bool,
}

/// A form of `X / 2^exponent`.
struct InForm<'a, T> {
    x: &'a dyn Products<T>,
    form: Form,
    exponent: i32,
}

impl<T: Scalar> InForm<'_, T> {
    fn times(&self, form: Form, v: &[T]) -> Result<Vec<T>> {
        let mut product = match form {
            Form::Plain => self.x.times(v)?,
            Form::Adjoint => self.x.adjoint_times(v)?,
            Form::Outer => self.x.times(&self.times(Form::Adjoint, v)?)?,
        };
        scale_by_power(&mut product, -self.exponent);
        Ok(product)
    }

    fn image(&self, u: &[[T; 1]]) -> Result<Image<T, 1>> {
        let turned = match self.form {
            Form::Plain => Form::Adjoint,
            Form::Adjoint => Form::Plain,
            Form::Outer => Form::Outer,
        };
        let back = self.times(turned, u.as_flattened())?.into_iter().map(|entry| [entry]).collect();
        Ok(Image { squared_norms: [squared_norm(u.as_flattened())], back })
    }
}

impl<T: Scalar> Operator<T, 1> for InForm<'_, T> {
    fn step(
        &self,
        _: Context<'_>,
        v: &[[T; 1]],
        [keep]: [f64; 1],
        u: &mut [[T; 1]],
    ) -> Result<Image<T, 1>> {
        let product = self.times(self.form, v.as_flattened())?;
        u.iter_mut().zip(product).for_each(|([u], product)| *u = product + u.times(keep));
        self.image(u)
    }
}
