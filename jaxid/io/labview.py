"""LabVIEW measurement files: a header, then segments that may each have a header of their own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxid.base.errors import InputError, plural
from jaxid.io import cells
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet

SIGNATURE = "LabVIEW Measurement"
_KEYS = (
    "Channels",
    "Notes",
    "Test_Name",
    "Test_Numbers",
    "Test_Series",
    "UUT_Name",
    "UUT_M/N",
    "UUT_S/N",
)


class _Segment(NamedTuple):
    keys: dict[str, list[str]]  # its header, with an entry for each column from the second on
    rows: list[list[str]]

    def entry(self, key: str, column: int) -> str:
        return "".join(self.keys.get(key, [])[column - 1 : column])

    def grid(self, column: int, mark: str) -> tuple[float, float]:
        """A channel's first time and its spacing, which are the first channel's unless stated."""
        first, step = (self.entry(key, column) or self.entry(key, 1) for key in ("X0", "Delta_X"))
        return cells.number(first or "0", mark), cells.number(step, mark)


def from_labview(text: str, source: str, options: Options) -> Sheet:
    """A channel's times are the default `time`. Several segments get a column named "segment"."""
    separator = "," if text[len(SIGNATURE) :].startswith(",") else "\t"
    keys: dict[str, list[str]] = {}
    names: list[str] = []
    segments: list[_Segment] = []
    places = []
    heading, special = True, False
    for number, line in enumerate(text.split("\n")[: options.last_line], 1):
        row = [cell.strip() for cell in line.split(separator)]
        special = (special or row[0] == "***Start_Special***") and row[0] != "***End_Special***"
        heading = heading or row[0] in _KEYS
        if special or not any(row) or row[0].startswith("***"):
            heading = heading and row[0] != "***End_of_Header***"
        elif row[0] == "X_Value":
            if names and row[: len(names)] != names:
                raise InputError(
                    f"{source}, line {number}: this segment has other channels than the first."
                )
            names = [name for name in row if name]
            segments.append(_Segment(dict(keys), []))
            heading = False
        elif heading or not names:
            keys[row[0]] = row[1:]
        else:
            needed = len(names) - (names[-1] == "Comment")
            if len(row) < needed:
                raise InputError(
                    f"{source}, line {number}, has {plural(len(row), 'cell')}, but needs {needed}."
                )
            segments[-1].rows.append([*row, ""][: len(names)])
            places.append(number)
    rows = [row for segment in segments for row in segment.rows]
    if not rows:
        raise InputError(f"{source} is a LabVIEW file without rows.")

    mark = options.decimal or ("," if keys.get("Decimal_Separator", [])[:1] == [","] else ".")
    columns: list = list(zip(*rows, strict=True))
    names = list(map(_unescaped, names))
    shown = [
        name if name != "X_Value" or i == 0 else f"X_Value of {names[(i + 1) % len(names)]}"
        for i, name in enumerate(names)
    ]
    units = {i: _unescaped(unit) for i, unit in enumerate(keys.get("Y_Unit_Label", []), 1) if unit}
    units |= {0: "s"} if keys.get("X_Dimension", [])[:1] == ["Time"] else {}
    sheet = Sheet(source, shown, columns, replace(options, decimal=mark), places, units=units)
    _time_channels(sheet, names, segments, mark)
    if segments[1:]:
        sheet.names.append("segment")
        sheet.columns.append(
            np.repeat(np.arange(len(segments)) + 1, [len(x.rows) for x in segments])
        )
    sheet.defaults = {"time": 0}
    sheet.facts = {
        "format": "LabVIEW",
        "segments": str(len(segments)),
        "decimal mark": "comma" if mark == "," else "point",
    }
    return sheet


def _unescaped(text: str) -> str:
    """LabVIEW writes a comma as \\2C, and likewise a tab, a line end and a backslash."""
    return re.sub(r"\\(2C|09|0A|0D|5C)", lambda code: chr(int(code[1], 16)), text)


def _time_channels(sheet: Sheet, names: list[str], segments: list[_Segment], mark: str) -> None:
    """Give each channel a column of times. Channels with the same times share one."""
    channels = [i for i, name in enumerate(names) if name not in ("X_Value", "Comment")]
    written = any(sheet.columns[0])
    apart = {i for i in channels if any(_has_own_grid(x, i, mark, written) for x in segments)}
    if not written:
        sheet.columns[0] = _generated(sheet, segments, 1, mark, padded=bool(apart))
    for channel in channels:
        clock = 0
        if channel > 1 and names[channel - 1] == "X_Value":
            clock = channel - 1
        elif channel in apart:
            clock = len(sheet.names)
            sheet.names.append(f"X_Value of {names[channel]}")
            sheet.columns.append(_generated(sheet, segments, channel, mark, padded=True))
        if sheet.columns[clock] is not sheet.columns[0]:
            own = list(map(str, sheet.columns[clock]))
            earlier = dict.fromkeys([0, *sheet.timed_by.values()])
            clock = next((x for x in earlier if list(map(str, sheet.columns[x])) == own), clock)
        sheet.timed_by[channel] = clock
        if segments[-1].entry("X_Dimension", channel) == "Time":
            sheet.units[clock] = "s"


def _has_own_grid(segment: _Segment, channel: int, mark: str, written: bool) -> bool:
    if written and segment.entry("Samples", channel) == segment.entry("Samples", 1) == "1":
        return False  # single readings, each at its row's time
    return not np.array_equal(segment.grid(channel, mark), segment.grid(1, mark), equal_nan=True)


def _generated(
    sheet: Sheet, segments: list[_Segment], channel: int, mark: str, *, padded: bool
) -> np.ndarray:
    """X0 + k · Delta_X. Empty cells that pad a slower channel get no time."""
    times = []
    for segment in segments:
        first, step = segment.grid(channel, mark)
        if not np.isfinite([first, step]).all():
            raise InputError(f"{sheet.source} has no times, and no X0 and Delta_X to give them.")
        sampled = np.array([not padded or row[channel] != "" for row in segment.rows], bool)
        times.append(np.where(sampled, first + (np.cumsum(sampled) - 1) * step, np.nan))
    return np.concatenate(times)


def own_times(
    sheet: Sheet, channels: Sequence[int], given: list[int], rows: np.ndarray, named: bool
) -> tuple[list[int], np.ndarray]:
    """The time column of these channels, in place of X_Value, and the rows that sample them."""
    clocks = {sheet.timed_by[x]: sheet.names[x] for x in channels if x in sheet.timed_by}
    if len(clocks) > 1 and not named:
        one, other, *_ = clocks.values()
        fullest = min(clocks, key=lambda x: np.isnan(sheet.numbers(x, rows)).sum())
        raise InputError(
            f"In {sheet.source}, {one!r} and {other!r} were sampled at different times. Read each "
            f"on its own; or, to pair their rows all the same, give "
            f'time="{sheet.names[fullest]}".'
        )
    if len(clocks) != 1 or len(set(sheet.timed_by.values())) == 1:
        return given, rows
    (clock,) = clocks
    empty = [sheet.texts(x, rows) == "" for x in channels if x in sheet.timed_by]
    padding = np.isnan(sheet.numbers(clock, rows)) & np.all(empty, axis=0)
    if padding.all():
        raise InputError(f"{sheet.source} has no samples of {clocks[clock]!r}.")
    return [clock] if given == [0] else given, rows[~padding]
