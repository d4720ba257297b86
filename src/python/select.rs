//! Every selection, on every kind of input.

use std::sync::Arc;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::accumulator::{State, work_on};
use super::arrays::{Dense, Local, Number, vector};
use super::dictionaries::{Borrowed, Unstored};
use super::options::{CRITERIA, OfSelection, Shared, named};
use super::pool::{self, Caller, weighed_by, work_of};
use super::record::record;
use super::regress::{Absorbed, slices};
use crate::base::{Context, Options, Result, Rule, Step};
use crate::effects::search::with_effects;
use crate::input::{Gaps, Problem, View};
use crate::select::nnls::{self, NonNegative};
use crate::select::results::{Rival, Solutions};
use crate::select::stepwise::{self, Direction, Start, Walk};
use crate::select::subsets::select::Selected;
use crate::select::subsets::{self, Search, Subsets};
use crate::select::{self as forward, Targets};
use crate::stream::Accumulator;

type Record<'py> = Bound<'py, PyDict>;

/// The public function that has been called. It prints as its name.
#[pyclass(eq, frozen, from_py_object, module = "poafd._core", rename_all = "SCREAMING_SNAKE_CASE")]
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Selection {
    Solve,
    SolveMany,
    SolveJoint,
    Select,
    BestSubsets,
    Stepwise,
    Nnls,
}

#[pymethods]
impl Selection {
    fn __str__(&self) -> &'static str {
        match self {
            Self::Solve => "solve",
            Self::SolveMany => "solve_many",
            Self::SolveJoint => "solve_joint",
            Self::Select => "select",
            Self::BestSubsets => "best_subsets",
            Self::Stepwise => "stepwise",
            Self::Nnls => "nnls",
        }
    }
}

/// A selection with the options that only it takes.
enum Function {
    Solve(Targets),
    Select,
    Subsets(Search),
    /// With the columns to start from, or else whether to start from all.
    Stepwise(Direction, Option<Vec<usize>>, bool),
}

impl Function {
    /// `None` for `nnls`, which takes only real data and has a result of its own.
    fn new(selection: Selection, options: &Record<'_>) -> PyResult<Option<Self>> {
        let item = |key: &str| options.as_any().get_item(key);
        Ok(Some(match selection {
            Selection::BestSubsets => {
                let searches =
                    [("auto", Search::Auto), ("swap", Search::Swap), ("exact", Search::Exact)];
                Self::Subsets(named(&item("search")?.extract::<String>()?, &searches)?)
            }
            Selection::Stepwise => {
                let directions = [("both", Direction::Both), ("backward", Direction::Backward)];
                let (direction, start) = (item("direction")?.extract::<String>()?, item("start")?);
                Self::Stepwise(
                    named(&direction, &directions)?,
                    start.extract().ok(),
                    start.eq("all")?,
                )
            }
            Selection::Select => Self::Select,
            Selection::SolveMany => Self::Solve(Targets::Each),
            Selection::Solve | Selection::SolveJoint => Self::Solve(Targets::Joint),
            Selection::Nnls => return Ok(None),
        }))
    }
}

#[derive(Clone, Copy)]
enum Source<'a, T> {
    Data([View<'a, T>; 2]),
    Rows(&'a Accumulator<T>),
    /// With the targets. It becomes `Data` once the job runs.
    Unstored(Borrowed<'a>, View<'a, T>),
}

enum Found<T> {
    Solutions(Solutions<T>),
    Selected(Selected<T>),
    Subsets(Subsets<T>),
    Stepwise(Walk<T>),
    Within(Box<Self>, Absorbed),
}

impl<T: Number> Source<'_, T> {
    /// Runs `job` on it, with a view of a matrix that is not stored.
    fn opened<R>(
        self,
        cx: Context<'_>,
        caller: &Caller,
        job: &dyn Fn(Source<'_, T>) -> Result<R>,
    ) -> Result<R> {
        match self {
            Self::Unstored(x, y) => x.with_view(cx, caller, |x| job(Source::Data([x, y]))),
            _ => job(self),
        }
    }

    /// The multiply-adds of a pursuit.
    fn work(self) -> usize {
        match self {
            Self::Data([x, y]) => {
                work_of(x.rows, x.cols, y.cols.saturating_mul(1 + x.rows.min(x.cols) / 8))
            }
            Self::Rows(rows) => work_on(rows),
            Self::Unstored(..) => usize::MAX,
        }
    }

    fn solve(
        self,
        cx: Context<'_>,
        function: &Function,
        options: &Options<'_>,
    ) -> Result<Found<T>> {
        match (function, self) {
            (_, Self::Unstored(..)) => unreachable!("it has been opened"),
            (Function::Solve(targets), Self::Data(data)) => {
                forward::of_data(cx, data, options, *targets).map(Found::Solutions)
            }
            (Function::Solve(targets), Self::Rows(rows)) => {
                rows.pursue(cx, options, *targets).map(Found::Solutions)
            }
            (Function::Select | Function::Subsets(_), Self::Data(data))
                if !options.absorb.is_empty() =>
            {
                let (found, within) = with_effects(cx, data, options, |problem, options| {
                    Ok(match function {
                        Function::Subsets(search) => {
                            Found::Subsets(subsets::run(cx, problem, *search, options)?)
                        }
                        _ => Found::Selected(subsets::select::run(cx, problem, options)?),
                    })
                })?;
                let absorbed =
                    Absorbed::of(cx, &within.expect("there are effects"), found.support())?;
                Ok(Found::Within(Box::new(found), absorbed))
            }
            (Function::Select, _) => self
                .with_problem(cx, options, |problem| subsets::select::run(cx, problem, options))
                .map(Found::Selected),
            (Function::Subsets(search), _) => self
                .with_problem(cx, options, |problem| subsets::run(cx, problem, *search, options))
                .map(Found::Subsets),
            (Function::Stepwise(direction, columns, is_all), _) => {
                let start = columns
                    .as_deref()
                    .map_or(if *is_all { Start::All } else { Start::Usual }, Start::Columns);
                self.with_problem(cx, options, |problem| {
                    stepwise::run(cx, problem, *direction, start, options)
                })
                .map(Found::Stepwise)
            }
        }
    }

    fn with_problem<R>(
        self,
        cx: Context<'_>,
        options: &Options<'_>,
        run: impl FnOnce(&Problem<'_, T>) -> Result<R>,
    ) -> Result<R> {
        match self {
            Self::Data(data) => run(&Gaps::find(cx, data, options.model, true)?.problem()?),
            Self::Rows(rows) => run(&rows.ready_for(options.model)?.problem(true)),
            Self::Unstored(..) => unreachable!("it has been opened"),
        }
    }
}

impl<T: Number> Found<T> {
    /// Those of all its solutions, end to end.
    fn support(&self) -> &[usize] {
        match self {
            Self::Solutions(record)
            | Self::Selected(Selected { record, .. })
            | Self::Subsets(Subsets { solutions: record, .. })
            | Self::Stepwise(Walk { record, .. }) => &record.support,
            Self::Within(found, _) => found.support(),
        }
    }

    fn into_record(self, py: Python<'_>) -> PyResult<Record<'_>> {
        let listed = |rivals: Vec<Rival>| {
            let row = |one: Rival| (one.columns, one.drop_cost, one.replacement, one.exchange_cost);
            rivals.into_iter().map(row).collect::<Vec<_>>()
        };
        match self {
            Self::Solutions(solutions) => record(py, solutions),
            Self::Within(found, absorbed) => absorbed.added_to(found.into_record(py)?),
            Self::Selected(found) => {
                let record = record(py, found.record)?;
                record.set_item("rivals", listed(found.rivals)).map(|()| record)
            }
            Self::Subsets(Subsets {
                proven,
                criterion,
                scores,
                preferred,
                is_cut_short,
                rivals,
                solutions,
                ..
            }) => {
                let named = CRITERIA.iter().find(|named| Some(named.1) == criterion);
                let name = named.map(|named| named.0).or(preferred.map(|_| "min_share"));
                let record = record(py, solutions)?;
                record.set_item(
                    "search",
                    (vector(py, proven), name, vector(py, scores), preferred),
                )?;
                record.set_item("rivals_of_best", listed(rivals))?;
                record.set_item("is_cut_short", is_cut_short).map(|()| record)
            }
            Self::Stepwise(Walk { record: solution, moves, start_criterion }) => {
                let (record, moves) = (record(py, solution)?, moves.into_iter());
                let moves = moves.map(|one| (one.columns, one.has_entered, one.criterion));
                record.set_item("start_criterion", start_criterion)?;
                record.set_item("moves", moves.collect::<Vec<_>>()).map(|()| record)
            }
        }
    }
}

/// A function with its options.
struct Request<'py> {
    py: Python<'py>,
    function: Option<Function>,
    shared: Shared<'py>,
    own: OfSelection<'py>,
}

impl<'py> Request<'py> {
    /// Runs `job`, which as a plain pursuit would take about `work` multiply-adds.
    fn run<R: Send>(
        &self,
        work: usize,
        job: impl FnOnce(Context<'_>, &Caller, &Options<'_>) -> Result<R> + Send,
    ) -> PyResult<R> {
        let absorb = slices(&self.own.absorb)?;
        let options = self.own.options(&self.shared)?.absorb(&absorb);
        let callback = self.own.progress.clone().map(|callback| Arc::new(callback.unbind()));
        let is_plain =
            matches!(self.function, Some(Function::Solve(_)) | None) && callback.is_none();
        let work = match options.rule {
            _ if !is_plain => usize::MAX,
            Rule::Mp => work.saturating_mul(options.max_terms.unwrap_or(usize::MAX).max(1)),
            _ => weighed_by(options.model, work),
        };
        pool::run(self.py, work, self.shared.n_threads, |cx, caller| {
            let Some(callback) = &callback else { return job(cx, caller, &options) };
            let report = |step: Step<'_>| {
                let callback = Arc::clone(callback);
                let step =
                    (step.target, step.columns.to_vec(), step.terms, step.residual_norm, step.done);
                // An exception raises the flag that cancels the job.
                drop(caller.ask(move |py| pool::call(callback.bind(py), step).map(drop)));
            };
            job(cx, caller, &options.progress(&report))
        })
    }

    fn select<T: Number>(
        &self,
        function: &Function,
        source: Source<'_, T>,
    ) -> PyResult<Record<'py>> {
        self.run(source.work(), |cx, caller, options| {
            source.opened(cx, caller, &|source| source.solve(cx, function, options))
        })?
        .into_record(self.py)
    }

    fn nnls(&self, source: Source<'_, f64>) -> PyResult<Record<'py>> {
        let NonNegative { coef, intercept, residual_norm, n_rows } =
            self.run(source.work().saturating_mul(4), |cx, caller, options| {
                source.opened(cx, caller, &|source| match source {
                    Source::Data(data) => nnls::of_data(cx, data, options),
                    _ => {
                        source.with_problem(cx, options, |problem| nnls::run(cx, problem, options))
                    }
                })
            })?;
        let (py, record) = (self.py, PyDict::new(self.py));
        record.set_item("coef", numpy::PyArray::from_owned_array(py, coef))?;
        record.set_item("rows", n_rows.into_iter().max().unwrap_or(1))?;
        record.set_item("intercept", vector(py, intercept))?;
        record.set_item("residual_norm", vector(py, residual_norm)).map(|()| record)
    }
}

/// `x` may also be the state of an accumulator, which has its own `y`.
#[pyfunction]
pub(super) fn select<'py>(
    x: &Bound<'py, PyAny>,
    y: &Bound<'py, PyAny>,
    function: Selection,
    options: &Record<'py>,
) -> PyResult<Record<'py>> {
    let (py, shared, own) = (x.py(), options.extract()?, options.extract()?);
    let request = Request { py, function: Function::new(function, options)?, shared, own };
    macro_rules! serve {
        ($is_complex:expr, $T:ident => $held:ident = $hold:expr, $source:expr) => {
            match (&request.function, $is_complex) {
                (None, true) => Err(PyTypeError::new_err("nnls takes real data: a complex number has no sign")),
                (None, false) => {
                    type $T = f64;
                    let $held = $hold;
                    request.nnls($source)
                }
                (Some(function), is_complex) => in_arithmetic!(is_complex, $T => {
                    let $held = $hold;
                    request.select(function, $source)
                }),
            }
        };
    }
    if let Ok(state) = x.cast_exact::<State>() {
        let state = state.get();
        return serve!(state.is_complex(), T => rows = state.get::<T>()?, Source::Rows(&*rows));
    }
    let y = Dense::new(y)?;
    if let Ok(unstored) = x.cast_exact::<Unstored>() {
        return unstored.get().lend(py, |x| {
            serve!(x.is_complex() || y.is_complex(), T => y = y.view::<T>(), Source::Unstored(x, y))
        });
    }
    let (x, n_threads) = (Local::new(x)?, request.shared.n_threads);
    serve!(x.is_complex() || y.is_complex(), T => x = x.prepared::<T>(true, n_threads)?, Source::Data([x.view(), y.view()]))
}
