"""Warnings, and error messages that say what, where, and what to do."""

import os
import sys
import warnings
from collections.abc import Hashable, Sequence
from types import FrameType


class AccuracyWarning(UserWarning):
    """An answer is returned, but it is less accurate than the caller may assume."""

    __module__ = "poafd"


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warns at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    package, level = os.path.dirname(__file__) + os.sep, 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def non_finite(
    argument: str,
    row: int,
    column: int | None,
    value: float,
    names: Sequence[Hashable] | None = None,
) -> str:
    """The message for an entry that is not finite. A vector has no `column`."""
    what = "NaN or a missing value" if value != value else "an infinity (inf)"
    place = f"row {row}" if column is None else f"row {row}, column {column}"
    name = f' ("{names[column or 0]}")' if names else ""
    return f"{argument} has {what} at {place}{name}; drop or impute it"


def check_version(kind: str, version: int, newest: int) -> None:
    """Refuses stored state that a later release has written."""
    if version > newest:
        raise ValueError(
            f"this {kind} was stored in format version {version}, and this release reads up to "
            f"{newest}; upgrade poafd"
        )
