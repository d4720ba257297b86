"""Text that is not what it seems: numbers that were read as text, and levels that look alike."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

from .._errors import warn
from .arrays import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# A number as a spreadsheet shows it: with grouped digits, a decimal comma, a currency or a percent
# sign. It is only recognised, and never converted, since "1,250" has two readings.
_MARKS = r"[-+−()$€£¥₹%'=\"\s]*"
_GROUPED = r"\d{1,3}(?P<mark>[,.'’\s])(\d{2,3}(?P=mark))*\d{3}(?!(?P=mark))"
_FORMATTED = re.compile(rf"{_MARKS}(({_GROUPED}|\d+)([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?{_MARKS}")
# Longer text is no number. About this many different texts are enough to judge a column by.
_LONGEST_NUMBER, _SAMPLE = 48, 1000
_MOST_SHOWN = 3


def numbers_as_text(texts: Sequence[str], counts: Array | None = None) -> str | None:
    """If most of the different `texts` of a column are numbers, the part of a message that says so.

    With the `counts` of their rows, it is also enough that most rows have one of several numbers.
    """
    step = 1 + len(texts) // _SAMPLE
    hits = [
        len(text) <= _LONGEST_NUMBER and bool(_FORMATTED.fullmatch(text)) for text in texts[::step]
    ]
    fills_rows = (
        counts is not None
        and sum(hits) > 1
        and 2 * counts[::step][hits].sum() > counts[::step].sum()
    )
    if not (2 * sum(hits) > len(hits) or fills_rows):
        return None
    odd = next((text for text in texts if not _NUMBER.fullmatch(text)), None)
    return "numbers as text" + ("" if odd is None else f", and {odd!r}, which is no plain number")


def check_levels(label: Hashable, levels: Iterable[Hashable]) -> None:
    """Warns of levels that are probably gaps, or one level in several spellings."""
    texts = [level for level in levels if isinstance(level, str)]
    folded = [unicodedata.normalize("NFKC", text).casefold().strip() for text in texts]
    if len(distinct := set(folded)) == len(texts) and "" not in distinct:
        return
    spellings: dict[str, list[str]] = {}
    for common, text in zip(folded, texts, strict=True):
        spellings.setdefault(common, []).append(text)
    if blank := spellings.pop("", None):
        warn(
            f'column "{label}" of X has the empty level {_spelt(blank)}, which is fitted like any '
            "other; if it stands for a gap, replace it with a missing value, and else name it"
        )
    if alike := [group for group in spellings.values() if len(group) > 1]:
        more = f"; {len(alike) - _MOST_SHOWN} more" if len(alike) > _MOST_SHOWN else ""
        warn(
            f'column "{label}" of X has levels that differ only in case, outer spaces or Unicode '
            f"form ({'; '.join(map(_spelt, alike[:_MOST_SHOWN]))}{more}), and each is fitted on "
            "its own; spell them alike, or rename them if they do differ"
        )


def _spelt(levels: list[str]) -> str:
    """With escapes where two would otherwise print the same."""
    look_same = len({unicodedata.normalize("NFKC", level) for level in levels}) < len(levels)
    return " and ".join(map(ascii if look_same else repr, levels))
