"""A table of named columns whose cells know where they came from."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.core.errors import InputError, plural, suggest
from jaxid.io.text import read_text

_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet's #DIV/0!, #N/A or #### in the first column does not start a comment.
_COMMENT = re.compile(r"\s*(%(\s|%|$)|#(?!([\w/]+[!?]|N/A|#+)\s*($|[,;\t])))", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """Columns of text or numbers."""

    source: str
    names: Sequence[str]
    columns: Sequence[Sequence[Any]]
    places: Sequence[Any]  # each row's line in a file, or its label in a DataFrame
    unit: str = "line"

    def where(self, row: int, name: str) -> str:
        return f"{self.source}, {self.unit} {self.places[row]}, column {name!r}"

    def cells(self, name: str) -> Sequence[Any]:
        """The column of this name, or else the one that differs only in case or spacing."""
        found = [i for i, other in enumerate(self.names) if other == name] or [
            i for i, other in enumerate(self.names) if _folded(other) == _folded(name)
        ]
        if not found:
            raise InputError(f"{self.source} has no column {name!r}. {suggest(name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{self.source} has {len(found)} columns named {name!r}. Rename one.")
        return self.columns[found[0]]

    def numbers(self, name: str, *, complete: bool = False) -> np.ndarray:
        """A column as floats, with NaN for missing cells unless it has to be `complete`."""
        cells = self.cells(name)
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
            values = cells.astype(float)
        else:
            values = np.array([_number(str(cell).strip()) for cell in cells])
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise InputError(
                f"{self.where(row, name)}: {str(cells[row])!r} is not a finite number. Write "
                "numbers like 1234.5, and leave a missing value empty."
            )
        for row in np.flatnonzero(np.isnan(values))[: int(complete)]:
            raise InputError(
                f"{self.where(row, name)}: the value is missing, which only an output may be. "
                "Fill it in, or remove the row."
            )
        return values


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _number(text: str) -> float:
    """NaN for a missing value, and infinity for anything else that is not a number."""
    if _NUMBER.fullmatch(text):
        return float(text)
    return np.nan if text.casefold() in _MISSING else np.inf


def from_frame(frame: Any) -> Sheet:
    """A pandas DataFrame. A named index counts as a column."""
    labels = list(frame.index)
    if all(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = [column.to_numpy() for _, column in frame.items()]
    gaps = [column.isna().to_numpy() for _, column in frame.items()]
    columns = [
        np.where(gap, "", column) if column.dtype == object else column
        for column, gap in zip(columns, gaps, strict=True)
    ]
    return Sheet("The DataFrame", list(map(str, frame.columns)), columns, labels, "row")


def _separator(lines: Sequence[str]) -> str:
    """Spaces separate only if the last row bears that out, since a name may hold spaces."""
    bare = re.sub(r'"[^"]*"', "", lines[0])
    last = next(
        line for line in reversed(lines) if line.strip() and not _COMMENT.match(line)
    ).split()
    numbers = ~np.isinf([_number(cell) for cell in last])
    spaced = len(last) > 1 and (numbers.all() or (numbers.any() and len(last) == len(bare.split())))
    return next((mark for mark in "\t;," if mark in bare), " " if spaced else ",")


def from_csv(path: Path, names: Sequence[str] | None = None) -> Sheet:
    """A file separated by commas, semicolons, tabs or spaces. `#` or `% ` starts a comment.

    Its first line names the columns, unless it holds only numbers. `names` replaces any names.
    """
    lines = read_text(path).split("\n")
    while lines and not lines[-1].strip(" \t,;"):
        lines.pop()
    header = next(
        (i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)), None
    )
    if header is None:
        raise InputError(f"{path} is empty. It needs a line of column names, then the rows.")
    separator = _separator(lines[header:])
    text = io.StringIO("\n".join(line.strip(" ") for line in lines[header:]))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        numbered = [(header + reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {header + reader.line_num}: {error}.") from None
    first = [cell.strip() for cell in numbered[0][1]]
    words = {i for i, cell in enumerate(first) if np.isinf(_number(cell))}
    if names is not None:  # a column of labels does not make its first row a header
        words -= {i for i, cell in enumerate(numbered[-1][1]) if np.isinf(_number(cell.strip()))}
    if words:
        numbered = numbered[1:]
    elif names is None:
        raise InputError(
            f"{path} has no header: line {header + 1} holds numbers. Give the columns names."
        )
    if names is not None and len(names) not in (len(first), len(first) - (first[-1] == "")):
        raise InputError(
            f"names has {plural(len(names), 'item')}, but {path} has {len(first)} columns."
        )
    names = first if names is None else names

    rows, places = [], []
    for line, cells in numbered:
        # With one column, an empty line is a missing value and keeps later rows on their times.
        cells = cells or [""] * (len(names) == 1)
        blank = len(cells) < len(names) and not "".join(cells).strip()
        if blank or (_COMMENT.match(cells[0])):
            continue
        if len(cells) < len(names) - (names[-1] == "") or "".join(cells[len(names) :]).strip():
            raise InputError(
                f"{path}, line {line}, has {plural(len(cells), 'cell')}, but line "
                f"{header + 1} has {len(names)}."
            )
        rows.append([*cells, ""][: len(names)])
        places.append(line)
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    return Sheet(str(path), names, list(zip(*rows, strict=True)), places)
