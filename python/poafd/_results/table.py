"""A table that prints as text and shows in a notebook. Names in it stay text."""

import html
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

_Row = TypeVar("_Row")


def about_r2(record: dict[str, Any]) -> str:
    """For the caption of a selection without an intercept, even if X has a constant column."""
    if record.get("absorbed"):
        return "; observations and R² are what is left within the absorbed effects"
    return "" if len(record["intercepts"]) else "; R² is uncentred"


def printable(name: Hashable) -> str:
    """The name on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))


def shown(figures: Iterable[complex], formats: Iterable[str]) -> Iterator[str]:
    """A figure that is NaN is left blank."""
    for figure, spec in zip(figures, formats, strict=True):
        yield "" if figure != figure else format(figure, spec).rstrip(".")


def criterion_label(name: str | None) -> tuple[str, str]:
    """What the displays call a criterion, and the format of its values."""
    if name == "min_share":
        return "penalised share", "#.5g"
    return name.upper() if name else "criterion", ".3f"


class Table(Generic[_Row]):
    """A sequence of rows under a caption."""

    _rows: list[_Row]
    _caption: str
    _headings: Sequence[str]
    # The column that has names, and is set flush left.
    _text_column: int

    def _cells(self) -> Iterator[tuple[str, ...]]:
        raise NotImplementedError

    def _title(self) -> str:
        return self._caption

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> _Row:
        return self._rows[index]

    def __iter__(self) -> Iterator[_Row]:
        return iter(self._rows)

    def __repr__(self) -> str:
        table = [self._headings, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k == self._text_column else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in table
        )
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            cells = (
                f'<{tag} style="text-align: {"left" if k == self._text_column else "right"}">'
                f"{html.escape(cell)}</{tag}>"
                for k, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line("td", row) for row in self._cells())
        # The classes keep MathJax 2 and 3 from reading a name between dollar signs as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">\n<caption>{self._title()}</caption>\n'
            f"<thead>{line('th', self._headings)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
        )
