//! The products of some features, as a dictionary that is never stored.

mod moments;
pub(crate) mod monomials;

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::OnceLock;

use bytemuck::cast_slice_mut;
use ndarray::{Array2, ArrayView2};

use self::moments::Kind;
use self::monomials::Monomials;
use super::lazy::{Supplier, Task};
use super::matrix::Matrix;
use super::view::View;
use crate::base::{Context, Element, Error, Result, Scalar, exponent_of, grain};
use crate::kernels::{Mat, collect, largest, prefer_huge_pages, vectorized, zeros};

/// What stands for the power of one feature in a term of a [`Polynomial`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Basis {
    /// The power itself.
    #[default]
    Power,
    /// Legendre's polynomial of that degree. The terms are orthonormal for features uniform on [-1, 1].
    Legendre,
    /// Hermite's. The terms are orthonormal for standard normal features.
    Hermite,
}

impl Basis {
    /// The `b` of the recurrence `z pₖ = bₖ₊₁ pₖ₊₁ + bₖ pₖ₋₁` of the orthonormal polynomials.
    fn coupling(self, k: usize) -> f64 {
        let k = k as f64;
        if self == Self::Hermite { k.sqrt() } else { k / (4.0 * k * k - 1.0).abs().sqrt() }
    }
}

/// The terms of a [`Polynomial`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Terms {
    degree: usize,
    interaction_only: bool,
    basis: Basis,
}

impl Terms {
    /// All products of up to `degree` features.
    pub fn up_to(degree: usize) -> Self {
        Self { degree, interaction_only: false, basis: Basis::Power }
    }

    /// Leaves out the terms that repeat a feature.
    pub fn interaction_only(self, interaction_only: bool) -> Self {
        Self { interaction_only, ..self }
    }

    /// Sets the basis.
    pub fn basis(self, basis: Basis) -> Self {
        Self { basis, ..self }
    }

    pub(crate) fn of(self, features: usize) -> Result<Monomials> {
        Monomials::new(features, self.degree, self.interaction_only)
    }
}

/// The products of the columns of `Z`, without the constant, in the order of scikit-learn's
/// `PolynomialFeatures`: by degree, and then lexicographically. It keeps a copy of `Z`.
///
/// ```
/// use ndarray::{Array1, Array2};
/// use poafd::{LazyMatrix, Options, Polynomial, Terms};
///
/// let z = Array2::from_shape_fn((50, 4), |(i, j)| ((i * i + 7 * i * j + j) as f64).sin());
/// let y: Array1<f64> = z.rows().into_iter().map(|z| z[1] * z[3] * z[3]).collect();
/// let terms = Polynomial::new(z.view(), Terms::up_to(3))?;
/// let fit = poafd::solve(&LazyMatrix::new(&terms), y.view(), &Options::new())?;
/// assert_eq!(terms.features_of(fit.support[0]), Some(vec![1, 3, 3]));
/// # Ok::<(), poafd::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Polynomial<T> {
    monomials: Monomials,
    basis: Basis,
    /// The real parts of the features, or of their polynomials of degree 1, then of degree 2, and so on.
    factors: Mat<f64>,
    /// Their imaginary parts, unless those are zero.
    imaginary: Option<Mat<f64>>,
    /// Whether the squares of the largest terms, and all terms in single precision, are far from
    /// overflow and underflow.
    suits_double: bool,
    suits_single: bool,
    /// The features in single precision, once a rough product has packed them.
    singles: OnceLock<Vec<f64>>,
    epsilon: f64,
    arithmetic: PhantomData<T>,
}

impl<T: Scalar> Polynomial<T> {
    /// `z` has a column for each feature.
    ///
    /// # Errors
    /// For an entry that is not finite, a degree of 0 or above 1000, and 2³² terms or more.
    pub fn new<E: Element<Double = T>>(z: ArrayView2<'_, E>, terms: Terms) -> Result<Self> {
        Self::of_view(Context::pooled(None), Matrix::from(z).0, terms)
    }

    pub(crate) fn of_view(cx: Context<'_>, z: View<'_, T>, terms: Terms) -> Result<Self> {
        let (monomials, basis, m) = (terms.of(z.cols)?, terms.basis, z.rows);
        let mut all = z.to_mat(cx)?;
        if !all.data().iter().fold(true, |is_finite, entry| is_finite & entry.finite()) {
            let mut places = (0..m).flat_map(|i| (0..z.cols).map(move |j| (i, j)));
            let place = places.find(|&place| !all[place].finite()).expect("there is one");
            return Err(Error::non_finite("Z", place, all[place]));
        }
        if basis != Basis::Power {
            let degree = if terms.interaction_only { 1 } else { monomials.degree };
            all = orthonormal(&all, basis, degree)?;
        }
        let part = |of: fn(T) -> f64| Mat::from_fn(m, all.cols(), |i, j| of(all[(i, j)]));
        let is_complex = T::PARTS == 2 && all.data().iter().any(|entry| entry.im() != 0.0);
        let imaginary = is_complex.then(|| part(T::im)).transpose()?;
        let factors = if T::PARTS == 1 { all.cast() } else { part(T::re)? };
        let (mut suits_double, mut suits_single) = (!is_complex, true);
        let bits = |size: f64| exponent_of(size) * monomials.degree as i32;
        for column in (0..factors.cols()).map(|j| factors.col(j)) {
            let (most, least) = (largest(column), smallest(column));
            suits_double &= most == 0.0 || bits(most).abs() + (monomials.degree as i32) < 400;
            suits_single &= most == 0.0 || bits(2.0 * most) < 40 && bits(least) > -72;
        }
        let (singles, epsilon, arithmetic) = (OnceLock::new(), z.epsilon, PhantomData);
        Ok(Self {
            monomials,
            basis,
            factors,
            imaginary,
            suits_double,
            suits_single,
            singles,
            epsilon,
            arithmetic,
        })
    }

    /// The features of the term in a column, in order, and each as often as its degree says.
    pub fn features_of(&self, column: usize) -> Option<Vec<usize>> {
        let mut tuple = vec![0; self.monomials.degree];
        (column < self.monomials.count()).then(|| {
            self.monomials.of_column(column, &mut tuple);
            tuple.iter().filter_map(|symbol| symbol.checked_sub(1)).collect()
        })
    }

    /// Forms some columns.
    ///
    /// # Errors
    /// For a column that there is not, or a lack of memory.
    pub fn to_array(&self, columns: &[usize]) -> Result<Array2<T>> {
        self.to_mat(Context::pooled(None), columns).map(Mat::into_array)
    }

    pub(crate) fn to_mat(&self, cx: Context<'_>, columns: &[usize]) -> Result<Mat<T>> {
        self.monomials.check(columns)?;
        let m = self.factors.rows();
        let mut out = Mat::zeros(m, columns.len())?;
        prefer_huge_pages(out.data_mut());
        let mut lines = collect(out.data_mut().chunks_mut(m.max(1)))?;
        let split = grain((1 << 18) / m.max(1), 8 * m);
        cx.for_each((0..lines.len(), &mut lines[..]), split, &|_, (at, lines)| {
            columns[at].iter().zip(lines).try_for_each(|(&j, line)| self.columns(&[j], line))
        })?;
        Ok(out)
    }

    /// The columns of `factors` whose product a tuple is, from its last symbol to its first. In that
    /// order scikit-learn multiplies, and so the bits are the same.
    fn factors_of(&self, tuple: &[usize]) -> impl Iterator<Item = usize> {
        let (is_power, features) = (self.basis == Basis::Power, self.monomials.features);
        let runs = tuple.chunk_by(move |a, b| a == b && !is_power).rev();
        runs.filter(|run| run[0] > 0).map(move |run| (run.len() - 1) * features + run[0] - 1)
    }

    /// Writes some `rows` of the product of a tuple of real features to `out`.
    #[inline(always)]
    fn form(&self, tuple: &[usize], rows: Range<usize>, out: &mut [f64]) {
        let mut factors = self.factors_of(tuple).map(|j| &self.factors.col(j)[rows.clone()]);
        match (factors.next(), factors.next()) {
            (Some(a), Some(b)) => out.iter_mut().zip(a).zip(b).for_each(|((x, a), b)| *x = a * b),
            (Some(a), None) => out.copy_from_slice(a),
            _ => out.fill(1.0),
        }
        for factor in factors {
            out.iter_mut().zip(factor).for_each(|(x, factor)| *x *= factor);
        }
    }

    fn form_complex(&self, tuple: &[usize], rows: Range<usize>, out: &mut [T]) {
        out.fill(T::ONE);
        for j in self.factors_of(tuple) {
            let imaginary = |i: usize| self.imaginary.as_ref().map_or(0.0, |parts| parts[(i, j)]);
            for (i, x) in rows.clone().zip(&mut *out) {
                *x *= T::new(self.factors[(i, j)], imaginary(i));
            }
        }
    }
}

/// The polynomials of degree 1 of all columns of `z`, then those of degree 2, and so on.
fn orthonormal<T: Scalar>(z: &Mat<T>, basis: Basis, degree: usize) -> Result<Mat<T>> {
    let (mut all, size) = (Mat::zeros(z.rows(), z.cols() * degree)?, z.data().len());
    let values = all.data_mut();
    for k in 0..degree {
        let (before, after) = (basis.coupling(k), basis.coupling(k + 1));
        for (i, &z) in z.data().iter().enumerate() {
            let lower = |by: usize| k.checked_sub(by).map_or(T::ONE, |l| values[l * size + i]);
            values[k * size + i] = (z * lower(1) - lower(2).times(before)).over(T::real(after));
        }
    }
    Ok(all)
}

/// The least magnitude that is not zero.
fn smallest(values: &[f64]) -> f64 {
    let bits = values.iter().map(|value| value.abs().to_bits().wrapping_sub(1));
    f64::from_bits(vectorized(|| bits.fold(u64::MAX, u64::min)).wrapping_add(1))
}

impl<T: Scalar> Supplier<T> for Polynomial<T> {
    fn shape(&self) -> (usize, usize) {
        (self.factors.rows(), self.monomials.count())
    }

    fn columns(&self, indices: &[usize], out: &mut [T]) -> Result<()> {
        self.entries(0..self.factors.rows(), indices, out).map(drop)
    }

    fn entries(&self, rows: Range<usize>, indices: &[usize], out: &mut [T]) -> Result<bool> {
        let (last, mut next) = (self.monomials.degree - 1, None);
        let mut tuple = vec![0; last + 1];
        vectorized(
            #[inline(always)]
            || {
                for (&j, out) in indices.iter().zip(out.chunks_mut(rows.len().max(1))) {
                    match next == Some(j) && tuple[last] < self.monomials.features {
                        true => tuple[last] += 1,
                        false => self.monomials.of_column(j, &mut tuple),
                    }
                    next = Some(j + 1);
                    match T::PARTS {
                        1 => self.form(&tuple, rows.clone(), cast_slice_mut(out)),
                        _ => self.form_complex(&tuple, rows.clone(), out),
                    }
                }
            },
        );
        Ok(true)
    }

    fn epsilon(&self) -> f64 {
        self.epsilon
    }

    fn has_product(&self) -> bool {
        self.suits_double
    }

    fn product(&self, task: &Task<'_>, v: &[T], out: &mut [T]) -> Result<f64> {
        let kind = if task.may_be_rough() && self.suits_single { Kind::Rough } else { Kind::Plain };
        let part = |of: fn(T) -> f64| collect(v.iter().map(|&v| of(v)));
        if T::PARTS == 1 {
            return self.moments(task, kind, &part(T::re)?, cast_slice_mut(out));
        }
        let mut moments = zeros(out.len())?;
        self.moments(task, kind, &part(T::re)?, &mut moments)?;
        out.iter_mut().zip(&moments).for_each(|(out, &re)| *out = T::real(re));
        let error = self.moments(task, kind, &part(T::im)?, &mut moments)?;
        out.iter_mut().zip(&moments).for_each(|(out, &im)| *out += T::new(0.0, im));
        Ok(error)
    }

    fn squared_norms(&self, task: &Task<'_>, weights: &[f64]) -> Result<Option<Vec<f64>>> {
        let mut squares = zeros(self.monomials.count())?;
        prefer_huge_pages(&mut squares);
        self.moments(task, Kind::Squares, weights, &mut squares).map(|_| Some(squares))
    }
}
