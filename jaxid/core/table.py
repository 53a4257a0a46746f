"""Tables of results that print as text, show in a notebook and convert to a DataFrame."""

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    import pandas as pd


def cell_text(value: Any) -> str:
    """A cell as it is shown: five significant digits, and a dash for no value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


class Table(str):
    """A table that is also its own text. The first column names the rows."""

    __slots__ = ("columns", "notes", "rows")
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]
    notes: tuple[str, ...]

    def __new__(
        cls, columns: Sequence[str], rows: Sequence[Sequence[Any]], notes: Sequence[str] = ()
    ) -> Self:
        cells = [list(columns), *([cell_text(value) for value in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        table = super().__new__(cls, "\n".join([*lines, *([""] if notes else []), *notes]))
        table.columns, table.rows = tuple(columns), tuple(map(tuple, rows))
        table.notes = tuple(notes)
        return table

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.columns, self.rows, self.notes

    def __repr__(self) -> str:
        return str(self)

    def cell(self, row: str, column: str) -> Any:
        """The unrounded value in the first row of this name."""
        return next(r for r in self.rows if r[0] == row)[self.columns.index(column)]

    def to_frame(self) -> "pd.DataFrame":
        """The unrounded values as a pandas DataFrame, indexed by the first column."""
        import pandas as pd

        return pd.DataFrame(list(self.rows), columns=list(self.columns)).set_index(self.columns[0])

    def _repr_html_(self) -> str:
        def line(tag: str, values: Sequence[Any]) -> str:
            cells = (f"<{tag}>{html.escape(cell_text(value))}</{tag}>" for value in values)
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>{notes}"
        )
