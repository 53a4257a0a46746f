"""Tables of results that print as text, show in a notebook and convert to a DataFrame."""

import html
import math
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from jaxid.base import digits
from jaxid.base.spelling import Printable, spelled

if TYPE_CHECKING:
    import pandas as pd

_INTERVAL_END = re.compile(r"(lower|upper) [\d.]+%|lowest|highest")
_LARGE_STATISTIC = 1000  # from which five significant digits are fewer than two decimals
_MATRICES = {"covariance": "z.3g", "correlation": "z.2f"}  # known no better than the errors


def _text(value: Any, error: Any = None) -> str:
    """A cell as it is shown: five significant digits or as many as its error allows, or a dash."""
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    if value is None:
        return "-"
    place = digits.last_place(error)
    if place is None or math.isnan(value):
        return digits.plain(value) if isinstance(value, float) else str(value)
    return f"{digits.to_place(value, place)} ± {digits.to_place(error, place)}"


def _rounded(columns: Sequence[str], row: Sequence[Any]) -> dict[int, str]:
    """A row's estimate, standard error and interval, by column, all to the same place."""
    numbers = {name: x for name, x in zip(columns, row, strict=True) if isinstance(x, float)}
    if "estimate" not in numbers:
        return {}
    estimate, ends = numbers["estimate"], list(filter(_INTERVAL_END.fullmatch, numbers))
    # Without a standard error, half the interval's shorter arm stands in for one.
    arms = [arm for end in ends if (arm := abs(numbers[end] - estimate)) > 0]
    error = numbers.get("stderr") if "stderr" in columns else min(arms, default=0) / 2
    place = digits.last_place(error)
    written = digits.never_zero if digits.is_lost(estimate, place) else digits.to_place
    names = numbers.keys() & {"estimate", "stderr", *ends}
    return {columns.index(name): written(numbers[name], place) for name in names}


def _ends(columns: Sequence[str], row: Sequence[Any], error: int) -> dict[int, str]:
    """The ends of an interval that follows the column `error`, to that error's place."""
    place = digits.last_place(row[error])
    ends = (i for i in range(len(columns))[error + 1 : error + 3] if isinstance(row[i], float))
    return {i: digits.to_place(row[i], place) for i in ends if _INTERVAL_END.fullmatch(columns[i])}


def _statistics(columns: Sequence[str], row: Sequence[Any]) -> dict[int, str]:
    """A check's value and p. A test statistic scatters by 1 or more, so two decimals are ample."""
    return {
        i: f"{x:.2f}" if name == "value" and abs(x) >= 1 else f"{x:z.3g}"
        for i, (name, x) in enumerate(zip(columns, row, strict=True))
        if name in ("value", "p") and isinstance(x, float) and abs(x) < _LARGE_STATISTIC
    }


def _entries(form: str, row: Sequence[Any]) -> dict[int, str]:
    numbers = ((i, x) for i, x in enumerate(row) if isinstance(x, float) and math.isfinite(x))
    return {i: f"{x:{form}}" for i, x in numbers}


def _shown(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    """The header and the rows as text. A column "x ±" joins the column "x" before it."""
    joined = {i - 1 for i in range(1, len(columns)) if columns[i] == f"{columns[i - 1]} ±"}
    unused = {i for i, name in enumerate(columns) if name == "note" and not any(r[i] for r in rows)}
    kept = [i for i in range(len(columns)) if i - 1 not in joined and i not in unused]

    def line(row: Sequence[Any]) -> list[str]:
        rounded = _statistics(columns, row) if "verdict" in columns else _rounded(columns, row)
        if columns[0] in _MATRICES:
            rounded = _entries(_MATRICES[columns[0]], row)
        for i in joined:
            rounded |= _ends(columns, row, i + 1)
        return [rounded.get(i) or _text(row[i], row[i + 1] if i in joined else None) for i in kept]

    return [[columns[i] for i in kept], *map(line, rows)]


def _worded(header: Sequence[str]) -> list[bool]:
    return [i == 0 or name == "verdict" for i, name in enumerate(header)]


def _aligned(cells: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = [str.ljust if words else str.rjust for words in _worded(cells[0])]
    lines = [
        "  ".join(pad(x, n) for pad, x, n in zip(sides, row, widths, strict=True)).rstrip()
        for row in cells
    ]
    return "\n".join([*lines, *([""] if notes else []), *notes])


class Table(str):
    """A table that is also its own text. The first column names the rows.

    An error shows two significant digits, and its estimate and interval end at the same place.
    `rows`, `cell` and `to_frame` keep every digit.

    `print` and `str` spell in ASCII any symbol that the encoding of standard output lacks.
    """

    __slots__ = ("columns", "notes", "rows", "shown")
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]
    notes: tuple[str, ...]
    shown: list[list[str]]  # the header and the rows, as text

    def __new__(
        cls, columns: Sequence[str], rows: Sequence[Sequence[Any]], notes: Sequence[str] = ()
    ) -> Self:
        cells = _shown(columns, rows)
        table = super().__new__(cls, _aligned(cells, notes))
        table.columns, table.rows = tuple(columns), tuple(map(tuple, rows))
        table.notes, table.shown = tuple(notes), cells
        return table

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.columns, self.rows, self.notes

    def __str__(self) -> str:
        cells = [[spelled(cell, sys.stdout) for cell in row] for row in self.shown]
        return _aligned(cells, [spelled(note, sys.stdout) for note in self.notes])

    def __repr__(self) -> str:
        return str(self)

    @property
    def worded(self) -> list[bool]:
        """Which of the shown columns hold words, and so are set to the left."""
        return _worded(self.shown[0])

    def cell(self, row: str, column: str) -> Any:
        """The unrounded value in the first row of this name."""
        return next(r for r in self.rows if r[0] == row)[self.columns.index(column)]

    def to_frame(self) -> "pd.DataFrame":
        """The unrounded values as a pandas DataFrame, indexed by the first column."""
        import pandas as pd

        return pd.DataFrame(list(self.rows), columns=list(self.columns)).set_index(self.columns[0])

    def _repr_html_(self) -> str:
        def line(tag: str, values: Sequence[Any]) -> str:
            styles = (' style="text-align: left"' if words else "" for words in self.worded)
            pairs = zip(styles, map(html.escape, values), strict=True)
            cells = (f"<{tag}{style}>{value}</{tag}>" for style, value in pairs)
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self.shown[1:])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.shown[0])}</thead><tbody>{body}</tbody></table>{notes}"
        )


class Summarised:
    """A result that prints as its `summary()`, and shows as that table in a notebook."""

    def summary(self) -> Table:
        """The result as a table."""
        raise NotImplementedError

    @property
    def _single(self) -> bool:
        """Whether there is a summary, which a batch or a traced result lacks."""
        return True

    def __repr__(self) -> str:
        return str(self.summary() if self._single else Printable(super().__repr__()))

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self._single else None
