"""Text that says in its first lines which instrument wrote it, and so how it is laid out.

Each reader returns None for a file that is not its own. It hands the table to the general
reader with every line in its place, so that messages count lines as an editor does.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxid.base.errors import InputError
from jaxid.io import cells
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet

ReadTable = Callable[[bytes, Options], Sheet]

# An instrument is recognised from this many bytes.
_HEAD = 65_536
_HOBO = re.compile(rb'("?Plot Title:[^\n]*\n)?"?#"?([,;\t])"?Date\b')
_HOBO_NAME = re.compile(r"([^,(]+), ([^(]+?)(?: \(.*\))?")
_RIGOL = re.compile(
    rb"(X,[^\n]*?),Start,Increment,*\r?\n(Sequence,[^\n]*?),([^,\s]+),([^,\s]+),*\r?\n"
)
_STEP = re.compile(rb"(?m)^Step Information: *([^\r\n]*)")
_RUN = re.compile(r"\s*\((?:Step|Run): \d+/\d+\)\s*$")
_SERIAL = re.compile(rb"(?m)^(\d\d:\d\d:\d\d[.:]\d{3}) -> ?")
_PAIR = re.compile(r"([^\W\d][\w./%()\[\]-]*)[:=]([^\s,;:=]+)")
_SPACED_PAIR = re.compile(r"([^\W\d][^:,]*): +([^:,]+)")


def from_instrument(raw: bytes, source: str, options: Options, table: ReadTable) -> Sheet | None:
    """None if no instrument is recognised."""
    for reader in (_campbell, _hobo, _rigol, _ltspice, _serial_monitor):
        if (sheet := reader(raw, options, table)) is not None:
            return sheet
    return _labelled_values(raw, source, options)


def _assuming(options: Options, **layout: int | str) -> Options:
    """What the user gave comes first."""
    unset = {name: x for name, x in layout.items() if getattr(options, name) is None}
    return replace(options, **unset)  # type: ignore[arg-type]


def _append(sheet: Sheet, name: str, values: np.ndarray) -> int:
    sheet.names, sheet.columns = [*sheet.names, name], [*sheet.columns, values]
    return len(sheet.names) - 1


def _campbell(raw: bytes, options: Options, table: ReadTable) -> Sheet | None:
    """Four lines: the station, the names, the units, and how each value was processed."""
    found = re.match(rb'"?TOA5"?([,;\t])(?:[^\n]*\n){2}([^\r\n]*)', raw)
    if found is None:
        return None
    separator = found[1].decode()
    sheet = table(raw, _assuming(options, separator=separator, header=2, first_line=5))
    units = next(csv.reader([found[2][:_HEAD].decode(errors="ignore")], delimiter=separator), [])
    sheet.units = {i: unit for i, unit in enumerate(units) if unit not in ("", "TS", "RN")}
    sheet.facts |= {"format": "Campbell TOA5", "units": "line 3"}
    return sheet


def _hobo(raw: bytes, options: Options, table: ReadTable) -> Sheet | None:
    """A column such as "Temp, °C (LGR S/N: 1)" is also found as "Temp", and has its unit."""
    found = _HOBO.match(raw)
    if found is None:
        return None
    header = 2 if found[1] else 1
    sheet = table(raw, _assuming(options, separator=found[2].decode(), header=header))
    parts = {i: x for i, name in enumerate(sheet.names) if (x := _HOBO_NAME.fullmatch(name))}
    uses = Counter([*sheet.names, *(x[1] for x in parts.values())])
    sheet.matrices |= {x[1]: [i] for i, x in parts.items() if uses[x[1]] == 1}
    sheet.units |= {i: x[2] for i, x in parts.items() if not x[2].startswith("GMT")}
    sheet.facts |= {"format": "HOBO"} if found[1] else {}
    return sheet


def _rigol(raw: bytes, options: Options, table: ReadTable) -> Sheet | None:
    """The first column numbers the samples. Their times are Start + X · Increment."""
    found = _RIGOL.match(raw)
    if found is None:
        return None
    start, increment = (cells.number(found[i].decode(), ".") for i in (3, 4))
    if not np.isfinite([start, increment]).all():
        return None
    trimmed = b"\n".join([found[1], found[2], raw[found.end() :]])
    sheet = table(trimmed, _assuming(options, separator=",", header=1, first_line=3))
    samples = sheet.numbers(0, np.arange(len(sheet.columns[0])), complete=True)
    sheet.units = dict(enumerate(found[2].decode().split(",")[1:], 1))
    if "time" not in sheet.names:
        time = _append(sheet, "time", start + samples * increment)
        sheet.units[time], sheet.defaults["time"] = "s", time
    sheet.facts["format"] = "Rigol"
    return sheet


def _ltspice(raw: bytes, options: Options, table: ReadTable) -> Sheet | None:
    """A line above each run of a .step gives its parameters, which name its record."""
    if not _STEP.match(raw, raw.find(b"\n") + 1):
        return None
    steps = list(_STEP.finditer(raw))
    spans = pairwise([0, *(step.start() for step in steps)])
    lines = 1 + np.cumsum([raw.count(b"\n", *span) for span in spans])
    written = [step[1].decode().strip() for step in steps]
    labels = [_RUN.sub("", text) for text in written]
    labels = labels if len(set(labels)) == len(labels) else written
    sheet = table(_STEP.sub(b"", raw), _assuming(options, separator="\t", header=1))
    runs = np.searchsorted(lines, np.asarray(sheet.places)) - 1
    sheet.defaults["record"] = _append(sheet, "step", np.array(labels, object)[runs])
    if raw.startswith(b"time\t"):
        sheet.units[0], sheet.defaults["time"] = "s", 0
    sheet.facts |= {"format": "LTspice", "steps": str(len(steps))}
    return sheet


def _serial_monitor(raw: bytes, options: Options, table: ReadTable) -> Sheet | None:
    """The monitor puts a stamp and an arrow, columns 0 and 1, before what the board printed."""
    head = [line for line in raw[:_HEAD].split(b"\n") if line.strip()]
    if 2 * sum(bool(_SERIAL.match(line)) for line in head) <= len(head):
        return None
    stamps = [x[1].decode() if (x := _SERIAL.match(line)) else "" for line in raw.split(b"\n")]
    printed = _SERIAL.sub(b"", raw)
    inner = replace(
        options,
        names=options.names and options.names[2:],
        wanted=tuple(word for word in options.words if word.casefold() != "stamp"),
        decimal=options.decimal or ".",  # a board prints no decimal comma
    )
    sheet = table(printed, inner)
    own = [f"{stamps[n - 1][:8]}.{stamps[n - 1][9:]}" for n in sheet.places or ()]
    sheet.columns = [np.array(own, object), np.full(len(own), "->", object), *sheet.columns]
    if sheet.facts.get("header") == "none":
        sheet.names = list(map(str, range(len(sheet.columns))))
    else:
        sheet.names = options.names or ["stamp", "->", *sheet.names]
    sheet.units = {column + 2: unit for column, unit in sheet.units.items()}
    sheet.facts["format"] = "serial monitor"
    return sheet


def _pairs(line: str) -> dict[str, str]:
    """The values of a line such as `temp:21.5,rh:40` by their labels; none for any other line."""
    if ": " in line and ", " in line:
        found = [_SPACED_PAIR.fullmatch(cell.strip()) for cell in line.split(", ")]
    else:
        found = [_PAIR.fullmatch(cell) for cell in re.split(r"[\s,;]+", line) if cell]
    pairs = {pair[1]: pair[2] for pair in found if pair}
    return pairs if len(pairs) == len(found) else {}


def _labelled_values(raw: bytes, source: str, options: Options) -> Sheet | None:
    """Lines for a serial plotter. A label that a line lacks is a missing value."""
    head = [line for line in raw[:_HEAD].decode(errors="ignore").split("\n") if line.strip()]
    if not any(map(_pairs, head[-2:])):
        return None
    later = head[len(head) // 2 :]
    labelled = sum(
        any(cells.kind(x) == "value" or cells.quantity(x) for x in _pairs(line).values())
        for line in later
    )
    if 2 * labelled <= len(later):
        return None
    rows: dict[int, dict[str, str]] = {}
    lines = enumerate(raw.decode().split("\n")[: options.last_line], 1)
    for number, line in list(lines)[options.preamble :]:
        if pairs := _pairs(line):
            rows[number] = pairs
        elif rows and line.strip() and not line.startswith("#"):
            raise InputError(
                f"{source}, line {number}, is not made of label:value like the lines above it. "
                f"Correct it, or give last_line={max(rows)}."
            )
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    # Settings above or below a table have each label once.
    if not rows or sum(map(len, rows.values())) == len(names):
        return None
    columns = [tuple(row.get(name, "") for row in rows.values()) for name in names]
    facts = {"header": "labels in the cells"}
    return Sheet(source, names, columns, options, list(rows), facts=facts)
