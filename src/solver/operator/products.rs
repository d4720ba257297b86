//! A [`LinearOperator`] in the forms that the theorems need, as LSMR takes it.

use crate::base::{Context, Result, Scalar};
use crate::input::LinearOperator;
use crate::kernels::{collect, scale_by_power, squared_norm, zeros};
use crate::linalg::{Image, Operator};

/// The matrix of a least-squares problem.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// `X`.
    Plain,
    /// `X*`.
    Adjoint,
    /// `X X*`.
    Outer,
}

/// One form of `X D / 2^exponent`.
#[derive(Clone, Copy)]
pub(super) struct Products<'a, T> {
    pub x: &'a dyn LinearOperator<T>,
    pub form: Form,
    pub exponent: i32,
    /// The diagonal of `D`. Empty for the identity.
    pub scale: &'a [f64],
}

impl<'a, T: Scalar> Products<'a, T> {
    pub fn of(x: &'a dyn LinearOperator<T>) -> Self {
        Self { x, form: Form::Plain, exponent: 0, scale: &[] }
    }

    pub fn cols(self) -> usize {
        if self.form == Form::Plain { self.x.shape().1 } else { self.x.shape().0 }
    }

    pub fn adjoint(self) -> Self {
        let form = match self.form {
            Form::Plain => Form::Adjoint,
            Form::Adjoint => Form::Plain,
            Form::Outer => Form::Outer,
        };
        Self { form, ..self }
    }

    pub fn times(self, v: &[T]) -> Result<Vec<T>> {
        let mut out = zeros(self.adjoint().cols())?;
        match self.form {
            Form::Plain if self.scale.is_empty() => self.x.matvec(v, &mut out)?,
            Form::Plain => {
                let scaled = v.iter().zip(self.scale).map(|(v, &scale)| v.times(scale));
                self.x.matvec(&collect(scaled)?, &mut out)?;
            }
            Form::Adjoint => {
                self.x.rmatvec(v, &mut out)?;
                out.iter_mut().zip(self.scale).for_each(|(out, &scale)| *out = out.times(scale));
            }
            Form::Outer => {
                let plain = Self { form: Form::Plain, ..self };
                return plain.times(&plain.adjoint().times(v)?);
            }
        }
        scale_by_power(&mut out, -self.exponent);
        Ok(out)
    }

    pub fn image(self, u: &[[T; 1]]) -> Result<Image<T, 1>> {
        let back = self.adjoint().times(u.as_flattened())?;
        let squared_norms = [squared_norm(u.as_flattened())];
        Ok(Image { squared_norms, back: back.into_iter().map(|entry| [entry]).collect() })
    }
}

impl<T: Scalar> Operator<T, 1> for Products<'_, T> {
    fn step(
        &self,
        _: Context<'_>,
        v: &[[T; 1]],
        [keep]: [f64; 1],
        u: &mut [[T; 1]],
    ) -> Result<Image<T, 1>> {
        let product = self.times(v.as_flattened())?;
        u.iter_mut().zip(product).for_each(|([u], product)| *u = product + u.times(keep));
        self.image(u)
    }
}
