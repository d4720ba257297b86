//! The kinds of matrix that the public functions take.

use ndarray::{Array2, ArrayView2};

use crate::base::{Context, Element, Error, Result, Scalar};
use crate::input::borrowed::SparseRef;
use crate::input::lazy::LazyMatrix;
use crate::input::sparse::SparseMatrix;
use crate::input::view::{Store, View};
use crate::kernels::Strided;

/// A borrowed matrix that is solved in the precision of `T`: an `ndarray` array or view of any
/// layout and any [`Element`] type, a [`SparseMatrix`] or [`SparseRef`], or for a selection a
/// [`LazyMatrix`]. It is read in place.
#[derive(Clone, Copy)]
pub struct Matrix<'a, T>(pub(crate) View<'a, T>);

impl<'a, T: Scalar> Matrix<'a, T> {
    /// For any use. A sparse matrix then has both its rows and its columns at hand.
    pub(crate) fn complete(self) -> Result<View<'a, T>> {
        if let Store::Sparse(matrix) = self.0.store {
            matrix.complete(Context::pooled(None))?;
        }
        Ok(self.0)
    }

    /// The same for a `function` that needs the entries.
    pub(crate) fn stored(self, function: &str) -> Result<View<'a, T>> {
        self.as_given(function).and_then(|_| self.complete())
    }

    /// For a `function` that needs the entries, and completes a sparse matrix itself if it has to.
    pub(crate) fn as_given(self, function: &str) -> Result<View<'a, T>> {
        match self.0.lazy() {
            Some(_) => {
                Err(Error::option("a LazyMatrix", format!("cannot be used with {function}")))
            }
            None => Ok(self.0),
        }
    }
}

impl<'a, T: Scalar> From<&'a LazyMatrix<'_, T>> for Matrix<'a, T> {
    fn from(matrix: &'a LazyMatrix<'_, T>) -> Self {
        Self(matrix.view())
    }
}

impl<'a, E: Element> From<ArrayView2<'a, E>> for Matrix<'a, E::Double> {
    fn from(array: ArrayView2<'a, E>) -> Self {
        Self(View::dense(Strided::of_array(array)))
    }
}

impl<'a, E: Element> From<&'a Array2<E>> for Matrix<'a, E::Double> {
    fn from(array: &'a Array2<E>) -> Self {
        array.view().into()
    }
}

impl<'a, T: Scalar> From<&'a SparseMatrix<T>> for Matrix<'a, T> {
    fn from(matrix: &'a SparseMatrix<T>) -> Self {
        Self(View::sparse(&matrix.0))
    }
}

impl<'a, T: Scalar> From<&'a SparseRef<'_, T>> for Matrix<'a, T> {
    fn from(matrix: &'a SparseRef<'_, T>) -> Self {
        Self(View::sparse(&matrix.0))
    }
}
