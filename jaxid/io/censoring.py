"""Cells that say only on which side of a limit a value lies: <0.5, >200, BQL."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid.base.arrays import first_of
from jaxid.base.errors import InputError
from jaxid.io.sheet import Sheet

_BOUND = re.compile(r"([<>≤≥])=?\s*([+-]?[\d.,].*)")
_BELOW = re.compile(r"<?\s*(bql|blq|bloq|blloq|bdl|blod)|<\s*(l?loq|lod|dl|ql)", re.IGNORECASE)


def censored_numbers(
    sheet: Sheet, column: int, rows: np.ndarray, limit: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The values, with its limit for a censored one; and 1 for below, −1 for above, or 0.

    `limit` is for cells that name none: one number or one for each row, with NaN for unknown.
    """
    given, sides = sheet.columns[column], np.zeros(len(rows), np.int8)
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        return sheet.numbers(column, rows), sides
    texts, bare = sheet.texts(column, rows), np.zeros(len(rows), bool)
    cleaned = np.array(sheet.columns[column], object)
    marked = {x for x in set(texts) if _BOUND.fullmatch(x) or _BELOW.fullmatch(x)}
    marked = {text for text in marked if text.casefold() not in sheet.options.missing}
    for place in np.flatnonzero(np.isin(texts, list(marked))) if marked else ():
        bound = _BOUND.fullmatch(texts[place])
        sides[place], bare[place] = -1 if bound and bound[1] in ">≥" else 1, not bound
        cleaned[rows[place]] = bound[2] if bound else ""
    columns = [*sheet.columns[:column], cleaned, *sheet.columns[column + 1 :]]
    values = np.where(bare, limit, replace(sheet, columns=columns).numbers(column, rows))
    if (row := first_of(rows[bare & np.isnan(values)])) is not None:
        raise InputError(
            f"{sheet.where(row, column)}: {str(given[row]).strip()!r} is below a limit that the "
            "cell does not name. Give it as limit; or list the word in missing, which biases a fit."
        )
    return values, sides
