"""Columns that describe a subject, and not its rows."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.io import cells
from jaxid.io.sheet import Sheet


def covariate(sheet: Sheet, column: int, rows: np.ndarray) -> np.ndarray:
    """Numbers if all its cells are, and otherwise text."""
    texts = sheet.texts(column, rows)
    if any(cells.kind(text) == "word" or cells.is_stamp(text) for text in set(texts)):
        return np.array([np.nan if cells.kind(x) == "missing" else x for x in texts], object)
    return sheet.numbers(column, rows)


def described(
    data: Data, columns: Mapping[str, np.ndarray], own: np.ndarray | slice, asked: Collection[str]
) -> Data:
    """With the first value of each column in its `own` rows, or None.

    One that changes is marked, unless its first value was `asked` for.
    """
    given = {name: [x for x in column[own].tolist() if x == x] for name, column in columns.items()}
    firsts = tuple((name, next(iter(values), None)) for name, values in given.items())
    changing = (name for name, values in given.items() if len(set(values)) > 1)
    return replaced(
        data, _covariates=firsts, _changing=tuple(x for x in changing if x not in asked)
    )
