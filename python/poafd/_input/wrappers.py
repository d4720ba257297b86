"""Objects that hold a frame or an array: those of narwhals, Dask's frames, and xarray's arrays."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._optional import is_instance
from .labels import plain


def unwrapped(data: Any) -> Any:
    """The frame or series that narwhals wraps, or that Dask computes. Anything else stays."""
    if data is None or type(data) is np.ndarray:
        return data
    if is_instance(data, "narwhals", "LazyFrame"):
        data = data.collect()
    if is_instance(data, "narwhals", "DataFrame", "Series"):
        is_known = data.implementation.is_polars() or data.implementation.is_pyarrow()
        return data.to_native() if is_known else data.to_pandas()
    return data.compute() if is_dask_frame(data) else data


def is_dask_frame(data: Any) -> bool:
    """Whether `data` is a DataFrame or a Series of Dask."""
    return is_instance(data, "dask.dataframe", "DataFrame", "Series")


def is_labelled(data: Any) -> bool:
    """Whether `data` is a DataArray of xarray."""
    return is_instance(data, "xarray", "DataArray")


def bare(data: Any) -> Any:
    """The array in a DataArray, which stays lazy if it is Dask's. Anything else stays."""
    return data.data if is_labelled(data) else data


def check_graphs(array: Any) -> None:
    """Refuses the arrays of Dask's query planner, which has only a part of their interface."""
    if not hasattr(array, "to_delayed"):
        raise ValueError(
            'a Dask array cannot be used with the option "array.query-planning" of Dask; turn it '
            "off before dask.array is imported, or compute the array first"
        )


def column_labels(data: Any) -> tuple[Hashable, ...] | None:
    """The coordinates along the second axis of a DataArray with two, if it has them."""
    if not is_labelled(data) or data.ndim != 2 or data.dims[1] not in data.indexes:
        return None
    return plain(data.indexes[data.dims[1]].tolist())
