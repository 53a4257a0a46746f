"""LabVIEW measurement files: a header, then segments that may each have a header of their own."""

from dataclasses import replace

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


def from_labview(text: str, source: str, options: Options) -> Sheet:
    """The times are the default `time`. Several segments get a column named "segment"."""
    separator = "," if text[len(SIGNATURE) :].startswith(",") else "\t"
    keys: dict[str, list[str]] = {}
    names: list[str] = []
    rows, places, segments, generated = [], [], [], []
    heading, special = True, False
    segment = count = 0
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
            segment += 1
            heading, count = False, 0
        elif heading or not names:
            keys[row[0]] = row[1:]
        else:
            needed = len(names) - (names[-1] == "Comment")
            if len(row) < needed:
                raise InputError(
                    f"{source}, line {number}, has {plural(len(row), 'cell')}, but needs {needed}."
                )
            rows.append([*row, ""][: len(names)])
            places.append(number)
            segments.append(segment)
            generated.append((keys.get("X0", [""])[:1], keys.get("Delta_X", []), count))
            count += 1
    if not rows:
        raise InputError(f"{source} is a LabVIEW file without rows.")

    mark = options.decimal or ("," if keys.get("Decimal_Separator", [])[:1] == [","] else ".")
    columns: list = list(zip(*rows, strict=True))
    if not any(columns[0]):
        columns[0] = np.array([_time(*given, mark, source) for given in generated])
    shown = [
        name if name != "X_Value" or i == 0 else f"X_Value of {names[(i + 1) % len(names)]}"
        for i, name in enumerate(names)
    ]
    units = {i: unit for i, unit in enumerate(keys.get("Y_Unit_Label", []), 1) if unit}
    units |= {0: "s"} if keys.get("X_Dimension", [])[:1] == ["Time"] else {}
    sheet = Sheet(source, shown, columns, replace(options, decimal=mark), places, units=units)
    if segment > 1:
        sheet.names.append("segment")
        sheet.columns.append(np.array(segments))
    sheet.defaults = {"time": 0}
    sheet.facts = {
        "format": "LabVIEW",
        "segments": str(segment),
        "decimal mark": "comma" if mark == "," else "point",
    }
    return sheet


def _time(first: list[str], steps: list[str], count: int, mark: str, source: str) -> float:
    spacings = {cells.number(step, mark) for step in steps if step}
    if len(spacings) != 1:
        raise InputError(f"{source} has no times, and no one Delta_X for all its channels.")
    return cells.number("".join(first) or "0", mark) + count * spacings.pop()
