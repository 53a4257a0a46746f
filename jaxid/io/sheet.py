"""A table of named columns whose cells know where they came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jaxid.base.arrays import first_of
from jaxid.base.errors import InputError, suggest
from jaxid.data.dates import Stamps, from_dates
from jaxid.data.frames import stamps_of
from jaxid.io import cells, times
from jaxid.io.options import NUMBER, SECONDS, Options

_UNIT = re.compile(r"(.*\S)\s*[(\[]\s*(.*?)\s*[)\]]")
_MIDNIGHT = re.compile(r"[T ]00:00:00(\.0+)?$")


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The columns of this name; or else those that differ in case, spacing, unit or struct."""
    forms = (
        str,
        folded,
        lambda x: folded(_UNIT.sub(r"\1", x)),
        lambda x: folded(x).rpartition(".")[2],
    )
    for number, form in enumerate(forms):
        key = folded(name) if number else name
        if found := [i for i, other in enumerate(names) if form(other) == key]:
            return found
    return []


class Times(NamedTuple):
    """The times of some rows, and the stamps that they count, at `seconds` to their unit."""

    t: np.ndarray
    unit: str
    stamps: Stamps | None
    seconds: float


@dataclass
class Sheet:
    """Columns of numbers or of text. Those of arrays and structs may differ in length."""

    source: str
    names: list[str]
    columns: list[Any]
    options: Options
    places: Sequence[Any] | None = None  # each row's line in a file, or its label in a DataFrame
    place: str = "line"
    units: dict[int, str] = field(default_factory=dict)
    matrices: dict[str, list[int]] = field(default_factory=dict)  # names for several columns
    blanks: list[tuple[int, int]] = field(default_factory=list)  # the row and line of each
    timed_by: dict[int, int] = field(default_factory=dict)  # LabVIEW: a channel's column of times
    defaults: dict[str, Any] = field(default_factory=dict)  # arguments of read that the file gives
    facts: dict[str, str] = field(default_factory=dict)  # what was detected
    stamps: dict[int, Stamps] = field(default_factory=dict)  # of a frame's zoned dates and periods
    sampled_at: dict[int, int] = field(default_factory=dict)  # a channel's own column of times

    def where(self, row: int, column: int) -> str:
        place = f"row {row} (from 0)" if self.places is None else f"{self.place} {self.places[row]}"
        return f"{self.source}, {place}, column {self.names[column]!r}"

    def find(self, name: Any) -> list[int]:
        """The column of this name or number, or all those of a matrix."""
        if isinstance(name, Integral) and not isinstance(name, bool):
            if not 0 <= int(name) < len(self.names):
                raise InputError(
                    f"{self.source} has columns 0 to {len(self.names) - 1}, and no {name}."
                )
            return [int(name)]
        if not isinstance(name, str):
            raise InputError(f"A column is given by its name or its number, not by {name!r}.")
        groups = [*([i] for i in range(len(self.names))), *self.matrices.values()]
        found = matches(name, [*self.names, *self.matrices])
        if len(found) > 1:
            raise InputError(
                f"{self.source} has {len(found)} columns named {name!r}. Give the number of one, "
                "from 0."
            )
        if not found:
            known = [*self.matrices, *self.names[:200]]
            advice = self.facts.get("unread") or suggest(name, known)
            if self.facts.get("header") == "none":
                advice = (
                    "It has no header: give columns by their numbers, from 0, or name them with "
                    "names."
                )
            raise InputError(f"{self.source} has no column {name!r}. {advice}")
        return groups[found[0]]

    def one(self, name: Any) -> int:
        found = self.find(name)
        if len(found) > 1:
            raise InputError(
                f"{name!r} has {len(found)} columns. Name one, such as {self.names[found[0]]!r}."
            )
        return found[0]

    def unit(self, column: int) -> str:
        suffix = _UNIT.fullmatch(self.names[column])
        own = suffix[2] if suffix and not (suffix[2].isdigit() or "S/N: " in suffix[2]) else ""
        return self.units.get(column) or own

    def labels(self, column: int, rows: np.ndarray) -> np.ndarray:
        """Some rows of a column as text, which none may lack."""
        found = self.texts(column, rows)
        if (row := first_of(rows[(found == "") | (found == "NA") | (found == "nan")])) is not None:
            raise InputError(f"{self.where(row, column)}: every row needs a label here.")
        return found

    def texts(self, column: int, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.columns[column], tuple):
            self.columns[column] = np.array(self.columns[column], object)
        values = self.columns[column][rows]
        if _kind(values) == "f":
            return np.array([f"{x:.15g}" for x in values.tolist()], object)
        return np.array([str(x).strip() for x in values], object)

    def numbers(self, column: int, rows: np.ndarray, *, complete: bool = False) -> np.ndarray:
        """Some rows of a column as floats, with NaN for missing cells unless it is `complete`."""
        given = self.columns[column]
        if _kind(given) in "biuf":
            values = (given if len(rows) == len(given) else given[rows]).astype(float)
        else:
            texts = self.texts(column, rows)
            typed = np.fromiter(map(cells.is_typed, self.columns[column][rows]), bool, len(rows))
            written, values = texts[~typed], np.empty(len(rows))
            if not typed.any():
                written = self._without_unit(column, written, rows)
            mark = self._decimal_mark(column, written, rows[~typed])
            known = {text: cells.number(text, mark) for text in set(written)}
            known |= {text: np.nan for text in known if text.casefold() in self.options.missing}
            values[typed], values[~typed] = texts[typed], [known[text] for text in written]
        codes = [cells.number(word, ".") for word in self.options.missing]
        for code in filter(np.isfinite, codes):
            values[values == code] = np.nan
        if (row := first_of(rows[np.isinf(values)])) is not None:
            raise InputError(
                f"{self.where(row, column)}: {str(given[row])[:80]!r} is not a finite number. "
                "Correct it, or list it in missing if it marks a missing value."
                + self._other_cause(row)
            )
        if complete and (row := first_of(rows[np.isnan(values)])) is not None:
            raise InputError(
                f"{self.where(row, column)}: the value is missing, which only an output may be. "
                "Fill it in, or remove the row." + self._other_cause(row)
            )
        return values

    def _without_unit(self, column: int, texts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """If every cell carries a unit, that becomes the column's."""
        parts: dict[str, tuple[str, str]] = {}
        for text in dict.fromkeys(texts):
            if cells.kind(text) == "missing" or text.casefold() in self.options.missing:
                continue
            if found := cells.quantity(text):
                parts[text] = found
            elif cells.kind(text) == "value":
                return texts
        if not parts:
            return texts
        unit = next(iter(parts.values()))[1]
        if other := next((text for text, (_, own) in parts.items() if own != unit), None):
            raise InputError(
                f"{self.where(rows[texts == other][0], column)}: {other!r} is not in {unit}, as "
                "the cells above it are. Write the column in one unit."
            )
        self.units[column] = unit
        return np.array([parts.get(text, [text])[0] for text in texts], object)

    def _other_cause(self, row: int) -> str:
        if second := self.facts.get("second table"):
            return f" A second table {second}"
        if row or self.places is None or "header" not in self.facts:
            return ""
        return " If the rows start further down, give first_line."

    def _decimal_mark(self, column: int, texts: np.ndarray, rows: np.ndarray) -> str:
        """The user's; or else what this column settles, or the others do."""
        marked = (text for text in texts if "," in text or "." in text)
        mark = self.options.decimal or cells.decimal_mark(islice(marked, 5000))
        if not mark:
            samples = (
                [str(x).strip() for x in other[:1000] if not cells.is_typed(x)]
                for other in self.columns
                if _kind(other) == "O"
            )
            mark = cells.decimal_mark(
                x for sample in samples if "word" not in map(cells.kind, sample) for x in sample
            )
            if not mark and self.options.separator == ";" and any(map(str.isdigit, texts)):
                self._refuse_either_mark(".", column, texts, rows)  # 950 beside 1.200
            # Commas group thousands in files that they separate. Elsewhere that would be a guess.
            mark = None if (mark == ",") == (self.options.separator == ",") else mark
        if not mark:
            self._refuse_either_mark(",", column, texts, rows)
        if mark == "," and not self.options.decimal and self.options.separator == " ":
            self._refuse_pairs(column, texts, rows)
        if mark == ",":
            self.facts["decimal mark"] = "comma"
        return mark or "."

    def _refuse_pairs(self, column: int, texts: np.ndarray, rows: np.ndarray) -> None:
        firsts = (str(other[0]) for other in self.columns if len(other))
        pointed = any(re.search(r":\d\d\.\d", text) for text in firsts)  # a stamp has a point
        if len(texts) and (cells.may_be_pairs(texts) or (pointed and "," in texts[0])):
            raise InputError(
                f"{self.where(rows[0], column)}: {texts[0]!r} may be one number or two. For one, "
                'give decimal=",". For two, write the file with one separator throughout.'
            )

    def _refuse_either_mark(
        self, mark: str, column: int, texts: np.ndarray, rows: np.ndarray
    ) -> None:
        for row, text in zip(rows, texts, strict=True):
            if mark in text and cells.marks(text) == ".,":
                raise InputError(
                    f"{self.where(row, column)}: {text!r} may have a decimal "
                    f"{'comma' if mark == ',' else 'point'} or a thousands separator. Give "
                    'decimal="," or decimal=".".'
                )

    def is_stamped(self, columns: Sequence[int]) -> bool:
        """Whether these time columns hold dates or clock times, and not plain numbers."""
        if len(columns) == 1 and self.options.time_format in (None, "", NUMBER):
            return self.is_time(*columns)
        return bool(columns)

    def is_time(self, column: int) -> bool:
        values = self.columns[column]
        if _kind(values) in "Mm" or (column in self.stamps and not str(values[0]).isdigit()):
            return True
        return _kind(values) == "O" and any(cells.is_stamp(str(x).strip()) for x in values[:5])

    def times(self, columns: Sequence[int], rows: np.ndarray) -> Times:
        """The times in one column, or in a date and a clock. Stamps start from 0."""
        first, unit = columns[0], self.options.time_unit
        own = self.stamps.get(first) if len(columns) == 1 else None
        dates = None if own is None or own.dates is None else own.dates[rows]
        if not self.is_stamped(columns):
            t = self._plain_times(first, rows)  # yearly periods count as their numbers
            return Times(t, self.unit(first), None if dates is None else from_dates(dates), 0)
        typed = _kind(self.columns[first]) in "Mm"
        if len(columns) == 1 and (typed or dates is not None):
            stamps = self.columns[first][rows] if typed or dates is None else dates
            stamps = stamps.astype("M8[D]") if stamps.dtype in ("M8[M]", "M8[Y]") else stamps
            if (row := first_of(rows[np.isnat(stamps)])) is not None:
                raise InputError(f"{self.where(row, first)}: the time is missing.")
            found = stamps_of(stamps)
            assert found is not None
            if own is not None:
                whole = (np.diff(rows) == 1).all()  # a freq says nothing of rows that were picked
                found = Stamps(found.seconds, dates, own.stated if whole else None)
            t = (stamps - stamps[0]) / np.timedelta64(SECONDS[unit], "s")
            return Times(t, unit, found, SECONDS[unit])
        parts = [self.texts(column, rows) for column in columns]
        if parts[1:]:  # a typed date comes with a midnight
            parts[0] = np.array([_MIDNIGHT.sub("", date) for date in parts[0]], object)
        texts = [" ".join(row) for row in zip(*parts, strict=True)]
        since, dates = times.parse(texts, self.options, lambda row: self.where(rows[row], first))
        return Times(since / (1e9 * SECONDS[unit]), unit, Stamps(since / 1e9, dates), SECONDS[unit])

    def _plain_times(self, column: int, rows: np.ndarray) -> np.ndarray:
        texts = self.texts(column, rows[:5])
        if len(texts) and all(cells.kind(x) == "word" and not cells.quantity(x) for x in texts):
            raise InputError(
                f"{self.where(rows[0], column)}: {texts[0][:80]!r} is not a finite number, nor a "
                "time in a known form. Give its strptime pattern as time_format."
            )
        t, unit = self.numbers(column, rows, complete=True), self.options.time_unit
        formats = "" if self.options.time_format == NUMBER else times.compact_formats(t)
        # While only the last two digits change, such numbers are spaced as the dates are.
        if formats and (unit != "s" or np.ptp(t // 100) > 0):
            raise InputError(
                f"{self.where(rows[0], column)}: {t[0]:.0f} and the times below it may be dates. "
                f'Give {formats} if they are, or time_format="{NUMBER}" if not.'
            )
        if unit != "s":
            raise InputError(
                f"time_unit converts dates and clock times, but {self.names[column]!r} holds "
                f'plain numbers. To name their unit, drop time_unit and give units={{"time": '
                f'"{unit}"}}.'
            )
        return t


def _kind(values: Any) -> str:
    kind = values.dtype.kind if isinstance(values, np.ndarray) else "O"
    return kind if kind in "biufMm" else "O"
