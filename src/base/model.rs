//! The options that say what is fitted, whatever then solves it.

use ndarray::{ArrayBase, Ix1, ViewRepr};

use crate::base::error::{Error, Result};

/// What becomes of a NaN in the data. An infinity is an error either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Missing {
    /// It is an error.
    #[default]
    Raise,
    /// Its row is left out: for all targets if it is in `X` or in the weights, and else for its own,
    /// unless the targets share a support.
    Drop,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Model<'a> {
    pub intercept: bool,
    /// An `ArrayView1`, spelt so that its lifetime can be shortened.
    pub weights: Option<ArrayBase<ViewRepr<&'a f64>, Ix1, f64>>,
    pub ridge: f64,
    pub missing: Missing,
}

impl Model<'_> {
    /// `unpenalised` names an option that is set and has no meaning beside a ridge term.
    pub fn validate(&self, unpenalised: Option<&str>) -> Result<()> {
        let reason = match unpenalised {
            _ if !(0.0..f64::INFINITY).contains(&self.ridge) => {
                format!("must be finite and not negative, not {}", self.ridge)
            }
            Some(other) if self.ridge > 0.0 => {
                format!("cannot be used with {other}, which assumes a fit without a penalty")
            }
            _ => return Ok(()),
        };
        Err(Error::option("ridge", reason))
    }
}

/// The builder methods of a type of options that has a `model`. A regression has no ridge term, and
/// adds its own words to the docs.
macro_rules! model_options {
    ($a:lifetime) => {
        model_options!(
            $a,
            intercept: "It counts in no norm, rank or penalty.",
            weights: "Criteria count the sum of the weights as observations, and standard errors \
                the rows whose weight is positive."
        );

        /// Adds `ridge ‖w‖²` to what is minimised. Residual norms and tolerances leave it out.
        pub fn ridge(mut self, ridge: f64) -> Self {
            self.model.ridge = ridge;
            self
        }
    };
    ($a:lifetime, $(intercept: $intercept:literal,)? weights: $weights:literal) => {
        /// Fits a constant that is no column of `X`.
        $(#[doc = $intercept])?
        pub fn intercept(mut self, intercept: bool) -> Self {
            self.model.intercept = intercept;
            self
        }

        /// Minimises `Σ weightsᵢ |rᵢ|²`.
        #[doc = $weights]
        pub fn weights(mut self, weights: ndarray::ArrayView1<$a, f64>) -> Self {
            self.model.weights = Some(weights);
            self
        }

        /// Says what becomes of a gap in the data.
        pub fn missing(mut self, missing: Missing) -> Self {
            self.model.missing = missing;
            self
        }
    };
}
pub(crate) use model_options;
