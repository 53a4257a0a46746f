"""Excel workbooks."""

import datetime
import functools
import io
import re
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from jaxid.base import limits
from jaxid.base.errors import InputError, suggest
from jaxid.io.body import to_sheet
from jaxid.io.cells import Numeral
from jaxid.io.layout import Line, find_layout, without_units
from jaxid.io.options import Options
from jaxid.io.serials import as_texts
from jaxid.io.sheet import Sheet, matches

# Strict Open XML differs in its namespaces, of which openpyxl knows only the usual ones.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


def _opened(raw: bytes) -> tuple[Any, Any, bool]:
    """The stored values, the formulas with their formats, and whether it asks to be calculated.

    The values come from a copy without styles, since openpyxl rounds a date to milliseconds.
    """
    from openpyxl import load_workbook

    styled, plain = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.namelist()
        stale = any(_RECALCULATE.search(archive.read(x)) for x in parts if x == "xl/workbook.xml")
        with zipfile.ZipFile(styled, "w") as whole, zipfile.ZipFile(plain, "w") as unstyled:
            for name in parts:
                is_xml = name.endswith((".xml", ".rels"))  # pictures are of no use here
                content = _STRICT.sub(_USUAL, archive.read(name)) if is_xml else b""
                whole.writestr(name, content)
                if name != "xl/styles.xml":
                    unstyled.writestr(name, content)
    values = load_workbook(plain, read_only=True, data_only=True)
    return values, load_workbook(styled, read_only=True), stale


def _text(stored: Any, written: Any, calculated: bool) -> str:
    value = stored.value
    # A formula that gave empty text has the type "str". Without one, it must not pass for a gap.
    if written.data_type == "f" and not (calculated and (value, stored.data_type) != (None, "n")):
        return f"{getattr(written.value, 'text', written.value)} (never calculated)"
    if isinstance(value, datetime.timedelta):
        return as_texts([value / datetime.timedelta(1)], ["[h]"], datetime.datetime.min)[0]
    if isinstance(value, float):
        return Numeral(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _texts(values: Any, formulas: Any, stale: bool) -> list[list[str]]:
    from openpyxl.styles.numbers import is_date_format

    is_date = functools.cache(is_date_format)
    rows: list[list[str]] = []
    dates: dict[int, list[tuple[int, float, str]]] = {}
    zeros, results = [], 0
    for row, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        rows.append([])
        for column, (stored, written) in enumerate(zip(*pair, strict=True)):
            rows[-1].append(_text(stored, written, calculated=True))
            if type(stored.value) in (int, float) and is_date(written.number_format):
                dates.setdefault(column, []).append((row, stored.value, written.number_format))
            if stale and written.data_type == "f":
                results += 1
                if stored.value == 0:
                    zeros.append((row, column, _text(stored, written, calculated=False)))
    for column, found in dates.items():
        places, serials, formats = zip(*found, strict=True)
        for row, text in zip(places, as_texts(serials, formats, values.parent.epoch), strict=True):
            rows[row][column] = text
    if len(zeros) == results:  # XlsxWriter stores 0 for every formula, and leaves the rest to Excel
        for row, column, text in zeros:
            rows[row][column] = text
    return rows


def _grid(values: Any, formulas: Any, stale: bool) -> list[Line]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # what a file declares is often wrong
    rows = _texts(values, formulas, stale)
    width = max((Line(0, row).width for row in rows), default=0)
    indents = (next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    margin = min(indents, default=0)
    limits.require_at_most("The number of cells", len(rows) * width, limits.ROWS)
    rows = [[*row, *[""] * width][margin:width] for row in rows]
    lines = [Line(i, row, bool(row) and row[0].startswith("# ")) for i, row in enumerate(rows, 1)]
    return without_units(lines)


def from_workbook(raw: bytes, source: str, options: Options) -> Sheet:
    """The named sheet; or else the only one with a table, or with the wanted columns."""
    size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    limits.require_at_most(f"The unpacked size of {source} in bytes", size, limits.FILE_BYTES)
    with warnings.catch_warnings(action="ignore"):  # of styles and other things that are not data
        values, formulas, stale = _opened(raw)
        titles = chosen = [sheet.title for sheet in values.worksheets]
        if isinstance(options.sheet, int):
            chosen = titles[options.sheet :][: int(options.sheet >= 0)]
        elif options.sheet is not None:
            chosen = [titles[i] for i in matches(str(options.sheet), titles)]
        if not chosen:
            raise InputError(
                f"{source} has no sheet {options.sheet!r}. {suggest(str(options.sheet), titles)}"
            )
        grids = {title: _grid(values[title], formulas[title], stale) for title in chosen}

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
    return replace(sheet, place=sheet.place.replace("line", "row"), facts=facts)
