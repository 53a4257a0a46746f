"""The known standard deviations of measurements, from columns or from numbers."""

from typing import Any

import numpy as np

from jaxid.base.arrays import first_of
from jaxid.base.errors import InputError, plural
from jaxid.io.options import listed
from jaxid.io.sheet import Sheet


def refuse_whole_sigma(sheet: Sheet, sigma: Any) -> None:
    for entry in listed(sigma):
        if isinstance(entry, int) and 0 < entry < len(sheet.names):
            raise InputError(
                f"Where columns go by number, sigma={entry} may be a column or a value. Give "
                f"{sheet.names[entry]!r} for the column, or {entry}.0 for the value."
            )


def sigmas_of(sheet: Sheet, sigma: Any, count: int) -> list[int | float]:
    """For each output, a column as an int or a standard deviation as a float."""
    try:
        found = [
            x
            for entry in listed(sigma)
            for x in (sheet.find(entry) if isinstance(entry, str) else [float(entry)])
        ]
    except TypeError:
        raise InputError(f"sigma takes columns' names or numbers, not {sigma!r}.") from None
    # A scalar variable in a MATLAB or NumPy file serves every row.
    found = [
        float(sheet.numbers(x, np.arange(1), complete=True)[0])
        if isinstance(x, int) and sheet.places is None and len(sheet.columns[x]) == 1
        else x
        for x in found
    ]
    found *= count if len(found) == 1 and not isinstance(sigma, list | tuple) else 1
    if sigma is not None and len(found) != count:
        raise InputError(
            f"sigma has {plural(len(found), 'item')}, but there are {count} outputs. Give a "
            "column or a number for each."
        )
    return found


def deviations_of(
    sheet: Sheet, sigmas: list[int | float], rows: np.ndarray, y: np.ndarray
) -> np.ndarray | None:
    if not any(isinstance(entry, int) for entry in sigmas):
        return np.array(sigmas) if sigmas else None
    deviations = np.empty_like(y)
    for i, entry in enumerate(sigmas):
        deviations[:, i] = values = sheet.numbers(entry, rows) if isinstance(entry, int) else entry
        bad = (values < 0) | (np.isnan(values) & ~np.isnan(y[:, i]))
        if isinstance(entry, int) and (row := first_of(rows[bad])) is not None:
            raise InputError(
                f"{sheet.where(row, int(entry))}: the standard deviation is missing or negative. "
                "Every measurement needs one of at least 0."
            )
    return deviations
