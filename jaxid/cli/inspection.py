"""`jaxid inspect`: how a file is read."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base.errors import InputError, require_choice
from jaxid.base.table import Table
from jaxid.io import cells, times
from jaxid.io.censoring import censored_numbers
from jaxid.io.formats import open_sheet
from jaxid.io.options import NUMBER, Options
from jaxid.io.reading import OPTIONS
from jaxid.io.sheet import Sheet

_MOST_COLUMNS = 60


def inspect_file(path: Path, options: dict[str, Any], rows: int) -> list[Table]:
    """What was detected, what each column holds, and the first rows as they were understood."""
    for name in options:
        require_choice("An option", name, OPTIONS)
    sheet = open_sheet(path, Options(**options))
    shown = range(min(len(sheet.names), _MOST_COLUMNS))
    found = [_understood(sheet, column) for column in shown]
    facts = [*sheet.facts.items()]
    facts += [
        (f"default {role}", ", ".join(sheet.names[i] for i in np.ravel(x).astype(int)))
        for role, x in sheet.defaults.items()
    ]
    facts += [
        (f"times of {sheet.names[channel]}", sheet.names[clock])
        for channel, clock in sheet.timed_by.items()
        if clock
    ]
    facts += [("blank rows", str(len(sheet.blanks)))] * bool(sheet.blanks)
    columns = [[sheet.names[i], i, sheet.unit(i), len(found[i][0]), found[i][1]] for i in shown]
    more = [f"{len(sheet.names) - len(shown)} more columns are not shown."] * (
        len(shown) < len(sheet.names)
    )
    first = [
        [
            row if sheet.places is None else sheet.places[row],
            *(_cell(values, row) for values, _ in found),
        ]
        for row in range(min(rows, max((len(values) for values, _ in found), default=0)))
    ]
    return [
        Table(["detected", "as"], facts),
        Table(["column", "number", "unit", "rows", "holds"], columns, more),
        Table(
            ["row" if sheet.places is None else sheet.place, *sheet.names[:_MOST_COLUMNS]], first
        ),
    ]


def _cell(values: np.ndarray, row: int) -> str:
    if row >= len(values) or values.dtype == object:
        return "".join(values[row : row + 1])[:40]
    return "missing" if np.isnan(values[row]) else f"{values[row]:.12g}"


def _understood(sheet: Sheet, column: int) -> tuple[np.ndarray, str]:
    rows = np.arange(len(sheet.columns[column]))
    try:
        if sheet.is_time(column) or _has_time_format(sheet, column):
            t, unit, _, _ = sheet.times([column], rows)
            return t, f"times, in {unit} from the first"
        values, sides = censored_numbers(sheet, column, rows, np.nan)
    except InputError as error:
        texts = sheet.texts(column, rows)
        kinds = ["value" if cells.quantity(text) else cells.kind(text) for text in texts[:1000]]
        numeric = kinds.count("value") >= kinds.count("word")
        return texts, str(error).removeprefix(f"{sheet.source}, ") if numeric else "text"
    counts = {"missing": np.isnan(values).sum(), "censored": np.count_nonzero(sides)}
    notes = [f"{count} {what}" for what, count in counts.items() if count]
    if sheet.options.time_format != NUMBER and (formats := times.compact_formats(values)):
        notes.append(f"or dates with {formats}")
    return values, ", ".join(["numbers", *notes])


def _has_time_format(sheet: Sheet, column: int) -> bool:
    """Whether the column's first cell is written as the user says that the times are."""
    if sheet.options.time_format in (None, NUMBER) or not len(sheet.columns[column]):
        return False
    try:
        sheet.times([column], np.arange(1))
    except InputError:
        return False
    return True
