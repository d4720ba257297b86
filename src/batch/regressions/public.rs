//! `regress_by` and `rolling`, and what they take.

use std::hash::{Hash, RandomState};
use std::sync::atomic::AtomicBool;

use ndarray::{ArrayBase, ArrayView1, ArrayView2, Axis, Ix1, ViewRepr};

use super::grouping::{Grouping, ranks};
use super::results::Regressions;
use crate::base::{Context, Element, Missing, Model, Result, model_options};
use crate::input::View;
use crate::kernels::Strided;

/// Rows, sorted into groups by their keys. A key may be a tuple.
#[derive(Clone, Debug)]
pub struct Groups<K> {
    keys: Vec<K>,
    grouping: Grouping,
}

impl<K: Hash + Ord> Groups<K> {
    /// From the key of each row.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn new(keys: impl IntoIterator<Item = K>) -> Result<Self> {
        Self::with_gaps(keys.into_iter().map(Some))
    }

    /// The same where a row may have no key, and is then in no group.
    ///
    /// # Errors
    /// For a lack of memory.
    pub fn with_gaps(keys: impl IntoIterator<Item = Option<K>>) -> Result<Self> {
        let (codes, keys) = ranks(Context::SEQUENTIAL, keys.into_iter(), RandomState::new())?;
        Ok(Self { keys, grouping: Grouping::of_codes(Context::SEQUENTIAL, &codes)? })
    }
}

impl<K> Groups<K> {
    /// The different keys, sorted. [`regress_by`] gives its fits in this order.
    pub fn keys(&self) -> &[K] {
        &self.keys
    }
}

/// The rows of the fit that ends with a row. Later rows never count, even at the same time.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Window<'a> {
    /// So many rows. One with a gap takes its place among them, and is not used.
    Rows(usize),
    /// All rows so far.
    Expanding,
    /// The time of each row, sorted within each group, and a length: the rows in `(t - length, t]`.
    Time(ArrayBase<ViewRepr<&'a f64>, Ix1, f64>, f64),
    /// The same in whole units such as nanoseconds, which are compared exactly. `i64::MIN` is no time.
    Ticks(ArrayBase<ViewRepr<&'a i64>, Ix1, i64>, u64),
}

impl Window<'_> {
    /// The fewest usable rows for a fit of so many `coefficients`, where the user may have `asked` for some.
    pub(crate) fn min_rows(self, asked: Option<usize>, coefficients: usize) -> usize {
        let default = if let Self::Rows(length) = self { length } else { coefficients + 1 };
        asked.unwrap_or(default).max(1)
    }
}

/// Options of [`regress_by`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RegressByOptions<'a> {
    model: Model<'a>,
    cancel: Option<&'a AtomicBool>,
}

/// Options of [`rolling`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RollingOptions<'a> {
    model: Model<'a>,
    cancel: Option<&'a AtomicBool>,
    by: Option<&'a Grouping>,
    min_rows: Option<usize>,
}

/// What both types of options have. `$own` are their other fields.
macro_rules! shared_options {
    ($name:ident $(, $own:ident)*) => {
        impl Default for $name<'_> {
            fn default() -> Self {
                let model = Model { intercept: true, missing: Missing::Drop, ..Model::default() };
                Self { model, cancel: None, $($own: None,)* }
            }
        }

        impl<'a> $name<'a> {
            /// The defaults: an intercept is fitted, and a row with a NaN is not used.
            pub fn new() -> Self {
                Self::default()
            }

            model_options!('a, weights: "A row of weight zero is not used.");

            /// As [`Options::cancel`](crate::Options::cancel).
            pub fn cancel(self, flag: &'a AtomicBool) -> Self {
                Self { cancel: Some(flag), ..self }
            }
        }
    };
}
shared_options!(RegressByOptions);
shared_options!(RollingOptions, by, min_rows);

impl<'a> RollingOptions<'a> {
    /// Keeps each window within the group of its last row.
    pub fn by<K>(self, groups: &'a Groups<K>) -> Self {
        Self { by: Some(&groups.grouping), ..self }
    }

    /// A window with fewer usable rows is not fitted. The default is the length of a window of
    /// rows, and else one more than the coefficients.
    pub fn min_rows(self, min_rows: usize) -> Self {
        Self { min_rows: Some(min_rows), ..self }
    }
}

fn views<'a, E: Element<Double = f64>, F: Element<Double = f64>>(
    x: ArrayView2<'a, E>,
    y: ArrayView1<'a, F>,
) -> [View<'a, f64>; 2] {
    [Strided::of_array(x), Strided::of_array(y.insert_axis(Axis(1)))].map(View::dense)
}

/// A regression for each group of rows, in the order of [`Groups::keys`]. The rows may be in any order.
///
/// ```
/// use ndarray::array;
/// use poafd::{Groups, RegressByOptions};
///
/// let (x, y) = (array![[1.0], [1.0], [2.0], [2.0]], array![5.0, 1.0, 4.0, 3.0]);
/// let groups = Groups::new(["west", "east", "west", "east"])?;
/// let fits = poafd::regress_by(x.view(), y.view(), &groups, &RegressByOptions::new())?;
/// assert_eq!(groups.keys(), ["east", "west"]);
/// assert_eq!((fits.coef, fits.intercept), (array![[2.0], [-1.0]], array![-1.0, 6.0]));
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// For a wrong length or weight, an infinity, or a lack of memory. A group that cannot be fitted is
/// NaN, and no error.
pub fn regress_by<K, E: Element<Double = f64>, F: Element<Double = f64>>(
    x: ArrayView2<'_, E>,
    y: ArrayView1<'_, F>,
    by: &Groups<K>,
    options: &RegressByOptions<'_>,
) -> Result<Regressions> {
    let cx = Context::pooled(options.cancel);
    super::of_groups(cx, views(x.view(), y.view()), options.model, &by.grouping)
}

/// A regression for each row, on the window that ends with it. The cost of a row does not depend on
/// the window, and rows that have left it leave no trace.
///
/// ```
/// use ndarray::array;
/// use poafd::{RollingOptions, Window};
///
/// let (x, y) = (array![[1.0], [2.0], [3.0], [4.0]], array![1e12, 2.0, 4.0, 7.0]);
/// let fits = poafd::rolling(x.view(), y.view(), Window::Rows(3), &RollingOptions::new())?;
/// assert!(fits.coef[[1, 0]].is_nan());
/// assert_eq!(fits.coef[[3, 0]], 2.5);
/// # Ok::<(), poafd::Error>(())
/// ```
///
/// # Errors
/// As [`regress_by`], and for an empty window, or times that are missing or not sorted.
pub fn rolling<E: Element<Double = f64>, F: Element<Double = f64>>(
    x: ArrayView2<'_, E>,
    y: ArrayView1<'_, F>,
    window: Window<'_>,
    options: &RollingOptions<'_>,
) -> Result<Regressions> {
    let RollingOptions { model, cancel, by, min_rows } = *options;
    super::of_windows(
        Context::pooled(cancel),
        views(x.view(), y.view()),
        model,
        by,
        window,
        min_rows,
    )
}
