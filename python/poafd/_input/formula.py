"""Formulas, which `formulaic` parses and evaluates. What follows ``|`` is absorbed."""

import ast
import re
import warnings
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from .._errors import non_finite
from .._optional import require
from . import factors, frames, texts
from .arrays import Array
from .coding import check_text

# Calls that see to gaps themselves, or that read other rows.
_MINDS_GAPS = re.compile(r"\b(fillna|ffill|nan_to_num|isnan|(is|not)(na|null)|lag|shift)\(")
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(["'](.*?)["']\)""")


class Formula(NamedTuple):
    """The two sides of a formula, and the columns of each factor that it absorbs."""

    text: str
    sides: Any
    absorbed: list[tuple[str, ...]]
    intercept: bool


class Transform(NamedTuple):
    """What makes the columns of a fit from a frame, with the knots, means and levels of the fit."""

    text: str
    # The two sides, as `formulaic` keeps them.
    specs: Any
    # The columns that were text or categorical.
    factors: frozenset[str]

    def columns(self, data: Any) -> Array:
        """The regressors, with NaN in a row that has a gap."""
        frame = _as_pandas(data, self.text, [self.specs.rhs], self.factors)
        dropped = _gaps(frame, [self.specs.rhs], True)
        return _regressors(_evaluated(self.specs.rhs, frame, dropped), dropped)

    def data(self, data: Any, unused: Array) -> tuple[Array, Array]:
        """The regressors and the target, with NaN in the rows that were `unused`."""
        frame = _as_pandas(data, self.text, [*self.specs], self.factors)
        dropped = {*unused.tolist(), *_gaps(frame, [*self.specs], True)}
        found = _evaluated(self.specs, frame, dropped)
        return _regressors(found.rhs, dropped), _spread(found.lhs, dropped)[:, 0]

    def terms(self) -> tuple[tuple[str, ...], dict[Hashable, list[int]]]:
        """The names of the regressors, and the places of those of each term."""
        spec, first = self.specs.rhs, _constants(self.specs.rhs)
        places = spec.term_indices.items()
        terms = {_name_of(term): [j - first for j in own] for term, own in places if term.degree}
        return tuple(spec.column_names[first:]), dict(terms.items())


def parse(
    text: str, data: Any, barred: Collection[Hashable], intercept: bool, has_effects: bool
) -> Formula:
    """A dot stands for all columns but the target, the absorbed ones and the `barred` ones."""
    library, names = require("formulaic"), frames.distinct_names(data, "the frame")

    def parsed(barred: Collection[Hashable]) -> Any:
        free = [str(name) for name in names if name not in barred]
        try:
            found = library.Formula.from_spec(
                text, context={"__formulaic_variables_available__": free}
            )
        except (library.errors.FormulaicError, SyntaxError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"the formula {text!r} cannot be read: {cause}") from None
        if not hasattr(found, "lhs") or isinstance(found.lhs, tuple) or len(found.lhs) != 1:
            raise ValueError(f'the formula {text!r} needs one target, as in "y ~ x"')
        return found

    whole, absorbed = parsed(barred), []
    if isinstance(whole.rhs, tuple):
        if len(whole.rhs) > 2:
            raise ValueError(f'the formula {text!r} has several "|"; join factors with "+"')
        absorbed = [_columns_of(term) for term in whole.rhs[1] if term.degree]
        whole = parsed([*barred, *(name for own in absorbed for name in own)])
    terms = list(whole.rhs[0] if isinstance(whole.rhs, tuple) else whole.rhs)
    intercept = intercept and any(not term.degree for term in terms)
    # Effects hold a constant, beside which a factor needs a baseline.
    constant = list(library.Formula("1")) if intercept or absorbed or has_effects else []
    right = constant + [term for term in terms if term.degree]
    return Formula(text, library.Formula(lhs=whole.lhs, rhs=right), absorbed, intercept)


def _columns_of(term: Any) -> tuple[str, ...]:
    if any(factor.eval_method.value != "lookup" for factor in term.factors):
        raise ValueError(
            f'after "|" a formula takes names of columns, as in "a + b" or "a:b", and not {term}; '
            "each is a factor whatever its type"
        )
    return tuple(factor.expr for factor in term.factors)


def _name_of(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors)


def fitted(
    formula: Formula, data: Any, unused: Array, drops: bool
) -> tuple[Array, Array, Transform]:
    """The regressors and the target, with NaN where a row has a gap or is `unused`."""
    sides = [formula.sides.lhs, formula.sides.rhs]
    frame = _as_pandas(data, formula.text, sides)
    given = {*unused.tolist(), *_gaps(frame, sides, drops)}
    dropped = set(given)
    plain = {f.expr for term in formula.sides.rhs for f in term.factors} & set(frame.columns)
    for j, is_text in factors.find(data).items():
        if (name := str(frames.names_of(data)[j])) in plain:
            coded = factors.read(data, j)
            texts.check_levels(name, coded.levels)
            if is_text:
                check_text(name, coded)
    options = {"output": "numpy", "na_action": "drop" if drops else "raise"}
    found = _evaluated(formula.sides, frame, dropped, **options)
    if len(given) < len(dropped) == len(frame) and given:
        # A transform such as `center` has spread one gap over all rows.
        whole = _without_idle_levels(frame.drop(index=list(given)).reset_index(drop=True), set())
        specs, dropped = _evaluated(formula.sides, whole, set(), **options).model_spec, given
        found = _evaluated(specs, frame, dropped)
    elif (fewer := _without_idle_levels(frame, dropped)) is not frame:
        found = _evaluated(formula.sides, fewer, dropped, **options)
    target = found.lhs.model_spec
    if found.lhs.shape[1] != 1 or any(
        k.value == "categorical" for k, _ in target.encoder_state.values()
    ):
        raise TypeError(f"the target {target.formula} must be one column of numbers")
    categorical = (name for name, column in frame.items() if column.dtype.name == "category")
    transform = Transform(formula.text, found.model_spec, frozenset(categorical))
    return _regressors(found.rhs, dropped), _spread(found.lhs, dropped)[:, 0], transform


def _without_idle_levels(frame: Any, dropped: set[int]) -> Any:
    """A level that only dropped rows have would give a column of zeros, or an empty baseline."""
    is_used, fewer = np.ones(len(frame), bool), frame
    is_used[list(dropped)] = False
    for name, column in frame.items():
        if column.dtype.name == "category":
            levels = column[is_used].cat.remove_unused_categories().cat.categories
            if len(levels) < len(column.cat.categories):
                fewer = fewer.copy(deep=False)
                fewer[name] = column.cat.set_categories(levels)
    return fewer


def _reads(sides: list[Any]) -> dict[str, set[str]]:
    """For each expression of a formula, the names that it reads."""
    found = {}
    terms = (term for side in sides for term in getattr(side, "formula", side))
    for factor in (factor for term in terms for factor in term.factors):
        found[factor.expr] = {factor.expr} if factor.eval_method.value == "lookup" else set()
        if factor.eval_method.value == "python":
            nodes = list(ast.walk(ast.parse(_QUOTED.sub("(0)", factor.expr.strip()))))
            called = {node.func for node in nodes if isinstance(node, ast.Call)}
            names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
            found[factor.expr] = names | set(map("".join, _QUOTED.findall(factor.expr)))
    return found


def _gaps(frame: Any, sides: list[Any], drops: bool) -> set[int]:
    """The rows with a gap in a column that is read. A comparison would make a number of it."""
    reads = _reads(sides).items()
    needed = {name for own, names in reads if not _MINDS_GAPS.search(own) for name in names}
    found: set[int] = set()
    for name in filter(needed.__contains__, frame.columns):
        rows = np.flatnonzero(frame[name].isna()).tolist()
        if rows and not drops:
            raise ValueError(non_finite("the frame", rows[0], None, np.nan, [name]))
        found.update(rows)
    return found


def _as_pandas(data: Any, text: str, sides: list[Any], coded: Collection[str] | None = None) -> Any:
    """The columns that a formula reads, under a plain index and in types that it knows.

    After a fit, `coded` has those that were factors then.
    """
    if not frames.is_frame(data) or frames.is_series(data):
        raise TypeError(f"the formula {text!r} needs a data frame, not {type(data).__name__}")
    pandas, reads, kinds, columns = require("pandas"), _reads(sides), factors.find(data), {}
    needed = set().union(*reads.values())
    labels = {name for own, names in reads.items() if own.startswith("C(") for name in names}
    for j, name in enumerate(map(str, frames.distinct_names(data, "the frame"))):
        if name not in needed:
            continue
        column = frames.column_of(data, j)
        if j in kinds and coded is not None and name not in (*coded, *labels):
            raise TypeError(f'column "{name}" held numbers in the fit, and must do so again')
        if j in kinds or name in (coded or ()):
            codes, levels = factors.read(data, j)
            is_ordered = frames.is_indexed(column) and getattr(column.dtype, "ordered", False)
            columns[name] = pandas.Categorical.from_codes(codes, levels, is_ordered)
        else:
            columns[name] = _values(column, name in labels)
    return pandas.DataFrame(columns, pandas.RangeIndex(len(data)), copy=False)


def _values(column: Any, are_labels: bool) -> Any:
    """Numbers with NaN for a gap. Integers would overflow unseen, so only labels stay whole."""
    try:
        values = frames.values_of(column, "the frame")
    except TypeError:
        return column.array if frames.is_indexed(column) else np.asarray(column)
    kind = str(column.type if frames.is_arrow(column) else column.dtype).lower()
    if ("bool" in kind or "int" in kind and are_labels) and not np.isnan(values).any():
        return np.asarray(column).astype(bool if "bool" in kind else np.int64)
    if "int" in kind and are_labels and (np.abs(values) >= 2.0**53).any():
        raise ValueError(
            "a column in C() has gaps and integers beyond 2**53, which would merge; make it "
            "categorical or text"
        )
    return values


def _evaluated(spec: Any, frame: Any, dropped: set[int], **options: Any) -> Any:
    """Adds the rows that have a gap to those that are `dropped`."""
    errors = require("formulaic.errors")
    materializer = require("formulaic.materializers").PandasMaterializer(frame, context={})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", errors.DataMismatchWarning)
        warnings.filterwarnings("ignore", "Constructing a Categorical")
        try:
            return materializer.get_model_matrix(spec, drop_rows=dropped, **options)
        except errors.DataMismatchWarning as error:
            levels = str(error).partition("{")[2].rpartition("}")[0]
            raise ValueError(
                f"the frame has a level that the fit has not seen ({levels}); drop those rows, or "
                "fit again with them"
            ) from None
        except TypeError as error:
            raise TypeError(f"the terms of a formula must give real numbers ({error})") from error
        except errors.FormulaicError as error:
            raise ValueError(f"the formula cannot be used on this frame: {error}") from error


def _constants(spec: Any) -> int:
    return sum(not term.degree for term in spec.formula)


def _regressors(found: Any, dropped: set[int]) -> Array:
    return _spread(found, dropped)[:, _constants(found.model_spec) :]


def _spread(found: Any, dropped: set[int]) -> Array:
    """With rows of NaN in the places of the dropped ones."""
    values = np.asarray(found.__wrapped__)
    if values.dtype.kind not in "biufO":
        raise TypeError(f"the terms of a formula must give real numbers, not {values.dtype}")
    try:
        values = values if values.dtype == np.float32 else values.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the terms of a formula must give real numbers ({error})") from None
    if not dropped:
        return values
    is_kept = np.ones(len(values) + len(dropped) * bool(values.shape[1]), bool)
    is_kept[list(dropped)] = False
    whole = np.full((len(is_kept), values.shape[1]), np.nan, values.dtype)
    if values.shape[1]:
        whole[is_kept] = values
    return whole
