"""Text whose cells are separated by commas, semicolons, tabs or spaces."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io import cells
from jaxid.io.body import column_names, described, require_no_numbered_header, to_sheet
from jaxid.io.footer import without_footer
from jaxid.io.instruments import from_instrument
from jaxid.io.layout import SAMPLE, Layout, Line, counts_rows, find_layout, without_units
from jaxid.io.options import SEPARATORS, Options
from jaxid.io.sheet import Sheet, matches
from jaxid.io.text import count

# A spreadsheet's #DIV/0!, #N/A or ####, or a label like #12, does not start a comment.
_COMMENT = re.compile(
    r'\s*"?(%+(?![,;\t]|\S*$(?<=%))|//|#(?!([\w/]+[!?]|N/?A|NV|#+|\d+)"?\s*([,;\t]|$))#*)',
    re.IGNORECASE,
)
_REMARK = re.compile(r'(?<=\d)\s+#\s[^"]*$')
# What the wrong separator leaves in a cell: a number beside the right one.
_DEBRIS = re.compile(r"\d[\s;|,]|[\s;|,][+-.]?\d")
_COMPACT_STAMP = re.compile(rf"\d{{8}} {cells.CLOCK}")
_TOKEN = r'"(?:[^"]|"")*"|\S+'
_SPACED = {
    " ": re.compile(_TOKEN),
    "stamp": re.compile(rf"{cells.DATE} +{cells.CLOCK}(?!\S)|{_TOKEN}"),
}

# Longer files go to pandas, if they are regular.
_MANY_LINES = 20_000
_ROW = re.compile(r"\s*[-+.]?\d")
_HEAD = 2_000_000


def _split(text: str, separator: str) -> list[str]:
    if separator in _SPACED:
        found = _SPACED[separator].findall(text)
        return [
            x[1:-1].replace('""', '"').strip() if len(x) > 1 and x[0] == x[-1] == '"' else x
            for x in found
        ]
    if '"' not in text:
        return [cell.strip() for cell in text.split(separator)]
    try:
        found = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text]
    return [cell.strip() for cell in found]


def _numbered(texts: Sequence[str], first: int) -> Iterator[tuple[int, str]]:
    """The lines, with those joined that a quoted cell runs over."""
    place = 0
    while place < len(texts):
        text, span = texts[place], 1
        if text.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', text):
            following = enumerate(texts[place + 1 : place + 6], 2)
            span = next((i for i, later in following if later.count('"') % 2), 1)
            span = span if re.match(r'[^"]*"([,;\t]|$)', texts[place + span - 1]) else 1
        yield first + place, text if span == 1 else " ".join(texts[place : place + span])
        place += span


def _uncommented(text: str, mark: re.Match[str], separator: str) -> str:
    """Without the mark, unless that is a cell of its own, and so may be a name."""
    rest = text[mark.end() :].lstrip(" ")
    if '"' in mark[0]:
        return f'"{rest}'
    return f"#{rest}" if mark[1] == "#" and rest[:1] == separator and rest[1:].strip() else rest


def _lines(texts: Sequence[str], separator: str, options: Options, first: int = 1) -> list[Line]:
    found = []
    for number, text in _numbered([text.removesuffix("\r") for text in texts], first):
        may_be_comment = options.comments is not False and text.lstrip(' \t"')[:1] in "#%/"
        mark = _COMMENT.match(text) if may_be_comment else None
        if mark and options.words and _split(text, separator)[0] in options.words:
            mark = None  # a name such as "% viability"
        text = "NA" if text.strip() == '""' else text  # how pandas writes a lone missing value
        if mark and text.lstrip().startswith(f'"#"{separator if separator != "stamp" else " "}'):
            mark = None  # a quoted name
        if mark:
            text = _uncommented(text, mark, separator)
        elif "#" in text:
            text = _REMARK.sub("", text)
        found.append(Line(number, _split(text, separator), mark is not None))
    return found


def _with_spaced_names(texts: Sequence[str], lines: list[Line], layout: Layout) -> list[Line]:
    """Where spaces separate, a name may hold single ones or end in a unit; R leaves one out."""
    mended = list(lines)
    for place, line in enumerate(lines[:SAMPLE]):
        if layout.is_row(line) or layout.start >= len(lines):
            break
        text = texts[line.number - 1].strip(" \t\r#%/")
        readings = [
            re.split(r"\s{2,}|\t", text),
            re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text),
            [text],
        ]
        if text.startswith('"'):
            rows_are_named = texts[lines[layout.start].number - 1].startswith('"')
            readings = [["", *line.cells]] if rows_are_named else []
        touches = place + 1 == layout.start or line == layout.header
        if touches and texts[line.number - 1].startswith("# ") and counts_rows(lines, layout):
            readings.append(["#", *line.cells])
        if line.width != layout.width and "value" not in map(cells.kind, line.cells[:1]):
            fitting = (x for x in readings if len(x) == layout.width)
            mended[place] = line._replace(cells=next(fitting, line.cells))
    return mended


def _attempt(
    texts: Sequence[str], separator: str, options: Options
) -> tuple[list[Line], Layout | None]:
    lines = _lines(texts, separator, options)
    lines = lines if separator in _SPACED else without_units(lines)
    options = replace(options, separator=" " if separator in _SPACED else separator)
    layout = find_layout(lines, options)
    if layout is not None and (
        separator in _SPACED or (texts[0].startswith('"') and not layout.fits)
    ):
        lines = _with_spaced_names(texts, lines, layout)
        layout = find_layout(lines, options)
    return lines, layout


class _Score(NamedTuple):
    """How well a separator splits a file. The earlier fields count first."""

    strong: bool  # a mark that is seldom there by chance, and gives more values than debris
    fits: bool  # the table is as wide as its names
    net_values: float


def _score(lines: Sequence[Line], layout: Layout, separator: str, options: Options) -> _Score:
    rows = [line for line in lines[layout.start :][-100:] if not line.comment]
    body = [cell for line in rows for cell in line.cells]
    values = sum(
        1 + 1.1 * x.count(" ") * cells.is_stamp(x) for x in body if cells.kind(x) == "value"
    )
    words = (x for x in body if cells.kind(x) == "word" and not cells.quantity(x))
    debris = sum(bool(_DEBRIS.search(x)) and not _COMPACT_STAMP.fullmatch(x) for x in words)
    fits = layout.fits if options.names is None else len(options.names) == layout.width
    named = bool(options.words) and layout.width > 1 and values > 0
    strong = separator in ("\t", ";", "|") and layout.width > 1 and values > debris
    return _Score(strong, fits and (values > debris or named), values - 2 * debris)


def _separator(texts: Sequence[str], source: str, options: Options) -> str:
    """The one that gives a header of the right width, then most numbers and least debris."""
    scores, layouts = {}, {}
    for separator in ("\t", ";", "|", ",", " ", "stamp"):
        spaced = separator in _SPACED and (separator == " " or any(":" in text for text in texts))
        if spaced or any(separator in text for text in texts):
            lines, layout = _attempt(texts, separator, options)
            if layout is not None:
                scores[separator] = _score(lines, layout, separator, options)
                layouts[separator] = layout
    best = max(scores, key=scores.__getitem__, default=",")
    if not (scores and scores[best].fits) and any(cells.quantity(x.strip()) for x in texts):
        _, alone = _attempt(texts, "\t", options)  # one column, whose cells carry their unit
        if alone is not None and alone.width == 1 and (alone.fits or not scores):
            return "\t"
    settled = options.names is not None or options.decimal == "." or 1 in options.wanted
    if best == "," and " " in scores and not settled:
        pairs, single = layouts[","], layouts[" "]
        halved = pairs.width == 2 and single.width == 1 and pairs.header is None
        if halved and scores[","].net_values == 2 * scores[" "].net_values:
            if options.decimal == ",":
                return " "
            raise InputError(
                f'{source} may have two columns, or one with decimal commas. Give separator="," '
                'or decimal=",".'
            )
    return best


def from_text(
    raw: bytes, source: str, options: Options, labels: Sequence[str | int], path: Path | None
) -> Sheet:
    """`raw` is UTF-8, as is any `path` with the same bytes. The columns `labels` stay text."""
    if declared := re.match(rb'(?i)"?sep=([ -~\t])"?[,;\t]*(?=\r?\n)', raw):
        options = replace(options, separator=options.separator or declared[1].decode())
        raw, path = raw[declared.end() :], None
    limits.require_at_most(f"The number of lines in {source}", count(raw, "\n") + 1, limits.ROWS)

    def table(text: bytes, settled: Options) -> Sheet:
        if text is raw:
            return _table(text, source, settled, labels, path)
        return from_text(text, source, settled, labels, None)

    return from_instrument(raw, source, options, table) or table(raw, options)


def _table(
    raw: bytes, source: str, options: Options, labels: Sequence[str | int], path: Path | None
) -> Sheet:
    lines = SAMPLE + options.preamble
    total = count(raw, "\n") + 1
    head = raw[:_HEAD].decode(errors="ignore").split("\n", lines)
    head = head if len(raw) <= _HEAD and total <= lines else head[:-1]
    if not head:
        raise InputError(f"{source} has a line of over {_HEAD:,} characters, so it is not a table.")
    # Once the rows have plainly begun, further lines say nothing new.
    enough = 150 + options.preamble
    head = head[:enough] if all(map(_ROW.match, head[enough - 50 : enough])) else head
    separator = options.separator or _separator(head, source, options)
    options = replace(options, separator=" " if separator in _SPACED else separator)
    sheet = None
    if total > _MANY_LINES:
        sheet = _by_pandas(raw, path, total, head, separator, source, options, labels)
    if sheet is None:
        needed = 400 * total + 10 * len(raw)
        limits.require_memory(f"Reading {source} line by line", needed, "Split the file.")
        sheet = to_sheet(*_attempt(raw.decode().split("\n"), separator, options), source, options)
    words = {mark: word for word, mark in SEPARATORS.items()}
    sheet.facts["separator"] = words.get(options.separator or "", separator)
    return sheet


def _parsed(file: Any, separator: str, **settings: Any) -> Any:
    """A DataFrame, or None if pandas objects."""
    import pandas as pd

    gaps = ["NA", "NaN", "nan", *[""] * (separator != " ")]
    settings |= {
        "header": None,
        "keep_default_na": False,
        "skip_blank_lines": False,
        "compression": None,
    }
    # Before 3.1, pandas' own parser stops at 17 digits, and counts the leading zeros among them.
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        settings["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            return pd.read_csv(file, sep=separator.replace(" ", r"\s+"), na_values=gaps, **settings)
    except (ValueError, OSError, pd.errors.DtypeWarning):
        return None


def _by_pandas(
    raw: bytes,
    path: Path | None,
    total: int,
    head: list[str],
    separator: str,
    source: str,
    options: Options,
    labels: Sequence[str | int],
) -> Sheet | None:
    """The sheet of `total` lines, or None if any line needs a closer look."""
    lines, layout = _attempt(head, separator, options)
    unusual = separator == "stamp" or not separator.isascii() or options.missing or options.blank
    if layout is None or unusual:
        return None
    rows = [line for line in lines[layout.start :] if line.width]
    mark = options.decimal or cells.decimal_mark(x for line in rows for x in line.cells)
    if not rows or (mark is None and any("," in x for line in rows for x in line.cells)):
        return None
    require_no_numbered_header(rows, layout, source, options)
    begin = sum(len(text.encode()) + 1 for text in head[: rows[0].number - 1])
    if options.last_line is not None and options.last_line < total:
        raw, path = b"\n".join(raw.split(b"\n", options.last_line)[:-1]), None
        total = options.last_line
    tail = [text.decode() for text in raw[-1000 - 25 * len(head[-1]) :].split(b"\n")[1:]]
    ending = _lines(tail, separator, options, total - len(tail) + 1)
    kept = without_footer(ending, replace(layout, start=0), source, options)
    if kept == 0:
        return None
    last = ending[kept - 1].number
    end = len(raw) - sum(len(text.encode()) + 1 for text in tail[len(tail) - (total - last) :])
    names, length = column_names(layout, source, options), len(rows[0].cells)
    if length < len(names) or (mark or ".") == separator:
        return None
    texts = {
        i: str
        for label in labels
        for i in (matches(label, names) if isinstance(label, str) else [label])
    }
    # pandas reads a file by its path in several threads.
    whole = path is not None and raw[end:] in (b"", b"\n")
    file, skipped = (path, rows[0].number - 1) if whole else (io.BytesIO(raw[begin:end]), 0)
    padded = any(f"{separator} " in text for text in head)
    frame = _parsed(
        file,
        separator,
        skipinitialspace=padded,
        skiprows=skipped,
        decimal=mark or ".",
        dtype=texts or None,
    )
    if frame is None:
        return None
    # pandas fills a short row with NaN, and takes a comment for a label or the end of one.
    size, signs = last - rows[0].number + 1, (b"#", b"%", b"\n//")
    suspect = separator != " " and frame.iloc[:, -1].isna().any()
    if suspect and count(raw, separator, begin, end) != size * (length - 1):
        return None
    has_text = any(dtype.kind not in "biuf" for dtype in frame.dtypes)
    if has_text and any(raw.find(sign, begin, end) >= 0 for sign in signs):
        return None
    blank = frame.iloc[:, 0].isna().any() and frame.isna().all(axis=1).any()
    final = frame.iloc[:, -1]
    short = separator == " " and final.dtype.kind == "O" and (final == "").any()
    if frame.shape != (size, length) or blank or short:
        return None
    if frame.iloc[:, len(names) :].notna().any(axis=None):
        return None
    columns = [
        x.to_numpy() if x.dtype.kind in "biuf" else x.fillna("").to_numpy(object)
        for _, x in frame.items()
    ]
    if any(
        columns[i].dtype == object and not cells.is_stamp(rows[0].cells[i]) and i not in texts
        for i in layout.numeric
    ):
        return None
    places = range(rows[0].number, last + 1)
    sheet = Sheet(source, names, columns[: len(names)], replace(options, decimal=mark), places)
    sheet.facts |= {"decimal mark": "comma"} if mark == "," else {}
    return described(layout, sheet)
