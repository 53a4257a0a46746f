"""Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from jaxid.base import limits
from jaxid.base.errors import InputError, suggest
from jaxid.io.body import to_sheet
from jaxid.io.cells import Numeral
from jaxid.io.layout import Line, find_layout
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches


def _text(value: Any, formula: Any) -> str:
    if value is None:
        # Some programs store a formula without its value, which must not pass for a gap.
        empty = formula.data_type != "f" or str(formula.value).endswith('"")')
        return "" if empty else f"{formula.value} (never calculated)"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    if isinstance(value, float):
        return Numeral(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value).strip()


def _grid(values: Any, formulas: Any) -> list[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # what a file declares is often wrong
    pairs = zip(values.iter_rows(values_only=True), formulas.iter_rows(), strict=True)
    rows = [list(map(_text, *pair)) for pair in pairs]
    width = max((Line(0, row).width for row in rows), default=0)
    indents = (next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    margin = min(indents, default=0)
    limits.require_at_most("The number of cells", len(rows) * width, limits.ROWS)
    rows = [[*row, *[""] * width][margin:width] for row in rows]
    return [Line(i, row, bool(row) and row[0].startswith("# ")) for i, row in enumerate(rows, 1)]


def from_workbook(raw: bytes, source: str, options: Options) -> Sheet:
    """The named sheet; or else the only one with a table, or with the wanted columns."""
    import openpyxl

    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    limits.require_at_most(f"The unpacked size of {source} in bytes", size, limits.FILE_BYTES)
    with warnings.catch_warnings(action="ignore"):  # of styles and other things that are not data
        books = [
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=x)
            for x in (True, False)
        ]
        titles = chosen = [sheet.title for sheet in books[0].worksheets]
        if isinstance(options.sheet, int):
            chosen = titles[options.sheet :][: int(options.sheet >= 0)]
        elif options.sheet is not None:
            chosen = [titles[i] for i in matches(str(options.sheet), titles)]
        if not chosen:
            raise InputError(
                f"{source} has no sheet {options.sheet!r}. {suggest(str(options.sheet), titles)}"
            )
        grids = {title: _grid(*(book[title] for book in books)) for title in chosen}

    layouts = {title: find_layout(grid, options) for title, grid in grids.items()}
    tables = {title: layout for title, layout in layouts.items() if layout is not None}
    suited = [
        t
        for t, x in tables.items()
        if x.header and all(matches(word, x.header.cells) for word in options.words)
    ]
    chosen = (suited if options.words else None) or list(tables) or chosen[:1]
    if len(chosen) > 1:
        raise InputError(
            f"{source} has tables in {', '.join(map(repr, chosen))}. Name one with sheet."
        )
    (title,) = chosen
    sheet = to_sheet(grids[title], layouts[title], f"{source}, sheet {title!r}", options)
    facts = {"format": "Excel", "sheet": f"{title}, of {', '.join(titles)}", **sheet.facts}
    return replace(sheet, place="row", facts=facts)
