"""Labels of any type that sort rows into levels, such as absorbed factors and clusters."""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._optional import is_instance
from . import factors, frames, wrappers
from .arrays import Array
from .labels import is_nan, key

# The code of a row that has no label, as in the crate.
NO_LABEL = 2**32 - 1
_WORTH_HASHING = 1 << 14


class Key(NamedTuple):
    """A code for each row. Codes rise with the levels, and some may have no row."""

    name: Hashable
    codes: Array
    # The level of each code. For integers it may be just that of code zero.
    levels: Array | int
    # The columns of the frame that it comes from, if it was asked for by name.
    columns: tuple[Hashable, ...] = ()

    def levels_of(self, codes: Array) -> Array:
        """What some codes stand for."""
        if isinstance(self.levels, int):
            return codes.astype(np.int64) + self.levels
        found: Array = self.levels[codes]
        return found


def read(option: str, given: Any, X: Any, rows: int) -> list[Key]:
    """From a name or names of columns of X, labels (m,) or (m, k), or a list or dict of those."""
    if given is None:
        return []
    found = []
    for place, (name, part) in enumerate(parts(option, given, X, rows)):
        if is_name(part):
            found.append(by_name(option, X, part))
            continue
        codes, levels = coded(option, part)
        if len(codes) != rows:
            raise ValueError(f"X has {rows} rows, but {option} has {len(codes)} labels")
        frames.check_same_rows(**{"X": X, option: part})
        found.append(Key(place if name is None else name, codes, levels))
    return found


def is_name(part: Any) -> bool:
    """Whether one of the `parts` stands for a column."""
    return isinstance(part, (str, bytes, tuple)) or not hasattr(part, "__len__")


def parts(option: str, given: Any, X: Any, rows: int | None) -> list[tuple[Hashable, Any]]:
    """Each name or vector of labels, with what it is called if anything."""
    if isinstance(given, Mapping):
        return [(name, parts(option, part, X, rows)[0][1]) for name, part in given.items()]
    if isinstance(given, (list, tuple)):
        known = set(map(key, _names(X)))
        if isinstance(given, tuple) and all(map(is_name, given)) and key(given) in known:
            return [(given, given)]
        are_names = all(is_name(item) and key(item) in known for item in given)
        if len(given) != rows or are_names or hasattr(given[0], "shape") and given[0].shape:
            if not (known or any(hasattr(item, "__len__") for item in given[:1])) or (
                len(given) > max(len(known), 8) and all(map(is_name, given))
            ):
                return [(None, list(given))] if given else []
            return [part for item in given for part in parts(option, item, X, rows)]
        if isinstance(given[0], (list, tuple)):
            if len(set(map(len, given))) > 1:
                raise ValueError(f"{option} is ragged: its rows must all have the same length")
            return [(None, list(column)) for column in zip(*given, strict=True)]
        return [(None, list(given))]
    if wrappers.is_dask_frame(given) and rows is None:
        return [(name, given[name]) for name in given] if given.ndim == 2 else [(given.name, given)]
    given = wrappers.unwrapped(given)
    if is_instance(given, "pandas", "MultiIndex"):
        given = given.to_frame()
    if frames.is_series(given):
        return [(next(iter(frames.names_of(given)), None), given)]
    if frames.is_frame(given):
        return [(name, frames.column_of(given, j)) for j, name in enumerate(frames.names_of(given))]
    if getattr(given, "ndim", 1) == 2:
        return [(None, given[:, k]) for k in range(given.shape[1])]
    return [
        (getattr(given, "name", None) if is_instance(given, "pandas", "Index") else None, given)
    ]


def _names(X: Any) -> tuple[Hashable, ...]:
    """Those of the columns of a frame, and of the levels of its index."""
    if not frames.is_frame(X):
        return ()
    index = X.index.names if frames.is_indexed(X) else ()
    return (*frames.names_of(X), *(name for name in index if name is not None))


def column(option: str, X: Any, name: Hashable) -> Any:
    """The column of a frame that has this name, or else that level of its index."""
    if not frames.is_frame(X) or frames.is_series(X):
        raise ValueError(
            f"{option} has {name!r}, but X has no names; give a value for each row, or pass X as "
            "a data frame"
        )
    own = frames.names_of(X)
    places = [j for j, other in enumerate(own) if key(other) == key(name)]
    if places:
        frames.unrepeated(tuple(own[j] for j in places), "the frame")
        return frames.column_of(X, places[0])
    if name not in _names(X):
        raise ValueError(
            f"{option} has {name!r}, which is no column of the frame{frames.suggestion(name, own)}"
        )
    return X.index.get_level_values(name).to_series(index=X.index)


def by_name(option: str, X: Any, *names: Hashable) -> Key:
    """One column of a frame, or the combinations of several."""
    keys = [Key(name, *coded(option, column(option, X, name)), (name,)) for name in names]
    return keys[0] if len(keys) == 1 else crossed(keys)


def crossed(keys: list[Key]) -> Key:
    """With a level for each combination that occurs, which is a tuple."""
    rows = np.flatnonzero(~gaps(keys))
    cells = np.zeros(len(rows), np.uint64)
    for own in keys:
        pairs = cells << np.uint64(32) | own.codes[rows]
        _, firsts, inverse = np.unique(pairs, return_index=True, return_inverse=True)
        cells = inverse.astype(np.uint64)
    codes = np.full(len(keys[0].codes), NO_LABEL, np.uint32)
    codes[rows] = cells
    levels = zip(*(listed(own.levels_of(own.codes[rows[firsts]])) for own in keys), strict=True)
    name = ":".join(str(own.name) for own in keys)
    return Key(name, codes, _objects(levels), tuple(name for own in keys for name in own.columns))


def gaps(keys: list[Key]) -> Array:
    """Which rows lack a label in some key."""
    found: Array = np.logical_or.reduce([own.codes == NO_LABEL for own in keys])
    return found


def listed(levels: Array) -> list[Any]:
    """As Python's objects, but for NumPy's times, which could turn into integers."""
    return list(levels) if levels.dtype.kind in "mM" else levels.tolist()


def without(X: Any, names: Iterable[Hashable]) -> Any:
    """A frame without some of its columns."""
    if not (barred := set(map(key, names))):
        return X
    return with_only(X, [j for j, name in enumerate(frames.names_of(X)) if key(name) not in barred])


def with_only(X: Any, places: list[int]) -> Any:
    """A frame with some of its columns."""
    if not places:
        return np.empty((len(X), 0))
    if frames.is_indexed(X):
        is_run = places == list(range(places[0], places[-1] + 1))
        return X.iloc[:, slice(places[0], places[-1] + 1) if is_run else places]
    if frames.is_arrow(X):
        return X.select(places)
    return sys.modules["polars"].DataFrame([X.to_series(j) for j in places])


def coded(option: str, labels: Any) -> tuple[Array, Array | int]:
    """The codes and the levels of one vector of labels."""
    if is_instance(labels, "pandas", "Index") or is_instance(
        labels, "pandas.api.extensions", "ExtensionArray"
    ):
        labels = sys.modules["pandas"].Series(labels)
    if frames.is_series(labels) and not _holds_plain_numbers(labels):
        labels, places = _condensed(labels)
        codes, levels = factors.read(frames.as_frame(labels), 0)
        return codes.astype(np.uint32)[places], _objects(levels)
    values = _objects(labels) if isinstance(labels, list) else np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"{option} must have one or two axes, but its shape is {values.shape}")
    lacks = np.ma.getmask(labels)
    if values.dtype.kind in "fcmM":
        lacks = lacks | (values != values)
    if not np.any(lacks):
        return _of_array(option, values)
    codes = np.full(len(values), NO_LABEL, np.uint32)
    codes[~lacks], found = _of_array(option, values[~lacks])
    return codes, found


def _condensed(series: Any) -> tuple[Any, Array | slice]:
    """A series, and the place of each row in it. Polars hashes texts faster than it codes them."""
    polars = sys.modules.get("polars")
    if polars and isinstance(series, polars.Series) and len(series) >= _WORTH_HASHING:
        dtype = series.dtype
        if dtype in (polars.String, polars.Categorical) or dtype.is_temporal():
            places, hashes = _core.ranks(series.hash().to_numpy().view(np.int64))
            rows = np.empty(len(hashes), np.int64)
            rows[places] = np.arange(len(places))
            if (distinct := series.gather(rows)).gather(places).equals(series):
                return distinct, places
    return series, slice(None)


def _holds_plain_numbers(series: Any) -> bool:
    if frames.is_indexed(series):
        return isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"
    if frames.is_arrow(series):
        types = sys.modules["pyarrow"].types
        return bool(
            types.is_floating(series.type)
            or types.is_integer(series.type)
            and not series.null_count
        )
    is_whole = series.dtype.is_integer() and "128" not in str(series.dtype)
    return bool(series.dtype.is_float() or is_whole and not series.null_count())


def _of_array(option: str, values: Array) -> tuple[Array, Array | int]:
    if values.dtype.kind == "O":
        return _of_objects(option, values.tolist())
    if values.dtype.kind in "iuf" and len(values):
        if values.dtype.kind == "u" and values.itemsize <= 4:
            codes = np.ascontiguousarray(values, np.uint32)
            if codes.max() < NO_LABEL:
                return codes, 0
        values = np.ascontiguousarray(values)
        least, most = values.min().item(), values.max().item()
        is_near = most - least < NO_LABEL and max(-least, most) < 2**53
        if is_near and (values.dtype.kind != "f" or (np.floor(values) == values).all()):
            if 0 <= least <= len(values) and most < NO_LABEL:
                return values.astype(np.uint32), 0
            return (values.astype(np.int64) - int(least)).astype(np.uint32), int(least)
    if values.dtype.kind in "imM" and values.itemsize == 8 and values.dtype.isnative:
        codes, levels = _core.ranks(np.require(values.view(np.int64), requirements=("C", "A")))
        return codes, levels.view(values.dtype)
    levels, places = np.unique(values, return_inverse=True)
    return places.astype(np.uint32), levels


def _of_objects(option: str, labels: Sequence[Any]) -> tuple[Array, Array]:
    try:
        distinct = dict.fromkeys(labels, NO_LABEL)
    except TypeError as error:
        raise TypeError(f"{option} must have labels such as numbers or text ({error})") from None
    levels = [level for level in distinct if not (level is None or is_nan(level))]
    try:
        levels.sort()
    except TypeError:
        levels.sort(key=str)
    distinct.update(zip(levels, range(len(levels)), strict=True))
    return np.fromiter(map(distinct.__getitem__, labels), np.uint32, len(labels)), _objects(levels)


def _objects(items: Iterable[Any]) -> Array:
    return np.fromiter(items, object)
