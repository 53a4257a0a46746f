"""Named arrays as columns: NumPy files and DataFrames, and what MATLAB files hold."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError, plural
from jaxid.data.frames import stamps_of
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches

_MOST_NAMED = 20


def from_arrays(arrays: Mapping[str, np.ndarray], source: str, options: Options) -> Sheet:
    """A vector is a column, and a matrix M gives M[0], M[1], …

    Time runs along a matrix's longer side, unless only its shorter side is as long as a vector
    that is read with it.
    """
    sheet = Sheet(source, [], [], options)
    arrays = {name: np.squeeze(array) for name, array in arrays.items() if array.size}
    stored = list(arrays.values())
    # An array of empty texts takes no room in its file, however long it is.
    limits.require_readable(source, sum(max(array.nbytes, array.size) for array in stored))
    asked = (stored[i] for word in options.words for i in matches(word, list(arrays)))
    lengths = {len(array) for array in asked if array.ndim == 1}
    skipped = []
    for name, array in arrays.items():
        if array.ndim > 2 or array.dtype.kind not in "biufMmUS":
            skipped.append(name)
            continue
        array = np.atleast_1d(array)
        array = np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array
        if array.ndim == 1:
            sheet.names.append(name or "0")
            sheet.columns.append(array)
            continue
        rows, columns = ((size in lengths, size) for size in array.shape)
        array = array.T if columns > rows else array
        sheet.matrices[name] = list(range(len(sheet.names), len(sheet.names) + array.shape[1]))
        sheet.names += [f"{name}[{i}]" if name else str(i) for i in range(array.shape[1])]
        sheet.columns += list(array.T)
    note_unread(sheet, "Only real vectors and matrices are read, so not", skipped)
    return renamed(sheet)


def note_unread(sheet: Sheet, reason: str, names: Sequence[str]) -> None:
    """Say what was left out, to whoever inspects the file or asks for a column that it lacks."""
    if names:
        listed = ", ".join(map(repr, names[:_MOST_NAMED])) + (", …" if names[_MOST_NAMED:] else "")
        sheet.facts["unread"] = f"{sheet.facts.get('unread', '')} {reason} {listed}.".lstrip()


def renamed(sheet: Sheet) -> Sheet:
    names = sheet.options.names
    if names is not None and len(names) != len(sheet.names):
        raise InputError(
            f"names has {plural(len(names), 'item')}, but {sheet.source} has {len(sheet.names)} "
            "columns."
        )
    sheet.names = sheet.names if names is None else names
    return sheet


def from_numpy(raw: bytes, source: str, options: Options) -> Sheet:
    """A .npy or .npz file. One that needs pickle is refused."""
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        stored = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            f"{source} holds Python objects, which could run code. Save plain arrays."
        ) from None
    arrays: dict[str, np.ndarray] = {}
    for name, array in stored.items():
        fields = array.dtype.names
        arrays |= {f"{name}.{x}".lstrip("."): array[x] for x in fields} if fields else {name: array}
    sheet = from_arrays(arrays, source, options)
    sheet.facts["format"] = "NumPy"
    return sheet


def from_frame(frame: Any, options: Options, source: str = "The DataFrame") -> Sheet:
    """A pandas DataFrame. An index counts as a last column if it is named, or holds times."""
    if not len(frame):
        raise InputError("The DataFrame has no rows.")
    series = dict(enumerate(column for _, column in frame.items()))
    names, indexes = list(map(str, frame.columns)), {}
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        name = "index" if name is None and stamps_of(index) is not None else name
        if name is not None and str(name) not in names:
            series[len(names)], indexes[len(names)] = index.to_series(), index
            names.append(str(name))

    def plain(column: Any) -> np.ndarray:
        if column.dtype.kind in "iu" and not column.hasnans:  # floats would merge long ids
            return column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "Mm":
            naive = column.dt.tz_convert(None) if getattr(column.dtype, "tz", None) else column
            return naive.to_numpy()
        return np.where(column.isna().to_numpy(), "", column.to_numpy(object))

    columns = list(map(plain, series.values()))
    sheet = Sheet(source, names, columns, options, frame.index, "row")
    return renamed(_with_stamps(sheet, series | indexes))


def from_polars(frame: Any, options: Options) -> Sheet:
    """A polars DataFrame."""
    if not len(frame):
        raise InputError("The DataFrame has no rows.")

    def plain(column: Any) -> np.ndarray:
        values = column.to_numpy()
        if values.dtype.kind in "biufMm":
            return values
        return np.array(["" if x is None else x for x in values], object)

    series = frame.get_columns()
    sheet = Sheet("The DataFrame", list(frame.columns), list(map(plain, series)), options)
    sheet.places, sheet.place = range(len(frame)), "row"
    return renamed(_with_stamps(sheet, dict(enumerate(series))))


def _with_stamps(sheet: Sheet, series: dict[int, Any]) -> Sheet:
    """With the zones, periods and calendars that plain columns cannot hold."""
    for place, column in series.items():
        dated = sheet.columns[place].dtype.kind == "M" or str(column.dtype).startswith("period")
        if dated and (stamps := stamps_of(column)) is not None:
            sheet.stamps[place] = stamps
    return sheet
