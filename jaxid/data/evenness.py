"""Refusing rows that a model cannot step through, with the remedies that it has."""

from collections.abc import Iterable

import numpy as np

from jaxid.base.errors import InputError
from jaxid.data.dates import written
from jaxid.data.measurements import Data

_DISORDERS = {
    "order": "is not in order of time{where}. Sort the rows with .sort_index().",
    "gaps": (
        "has gaps or repeats{where}, so its rows are not even steps. Add the missing rows, as "
        ".asfreq does; or split the record there; or give t=the index, and resample with "
        "jid.prepare. If the rows are even steps all the same, as trading days are, give dt=1."
    ),
    "weekends": (
        "lacks the weekends{where}. If nothing happens then, as in a market, give dt=1 or use "
        '.asfreq("B"). If the process ran on, add those rows with .asfreq("D"), or make each week '
        "a record."
    ),
}


def require_sequence(records: Iterable[Data]) -> None:
    """Raise `InputError` if a pandas index showed that the rows are not steps in time."""
    for data in records:
        if data._disorder:
            problem = _DISORDERS[data._disorder].format(where=_where(data))
            raise InputError(f"The index of these data {problem}")


def _where(data: Data) -> str:
    dates = data.dates
    if dates is None or dates.ndim != 1:
        return ""
    gaps = np.diff(dates).astype(float)
    row = (gaps < 0 if data._disorder == "order" else np.abs(gaps - np.median(gaps))).argmax()
    before, after = written(dates[row : row + 2])
    return f" ({after} follows {before})"


def require_even(data: Data, subject: str, *, gaps: bool, continuous: bool = False) -> None:
    """Raise `InputError` if the rows are known to be uneven.

    Args:
        data: A record, or a stack of them.
        subject: What needs even rows, to start the sentence.
        gaps: Whether it takes missing outputs.
        continuous: Whether it has an argument of that name.
    """
    require_sequence([data])
    if data._repeats:
        raise InputError(
            f"{subject} takes one row for each step, but some rows share a time. Average them, "
            "split them into records, or use a model in continuous time."
        )
    if not data.irregular:
        return
    missing = "add them with NaN outputs" if gaps else "split the record there, with data[a:b]"
    raise InputError(
        f"{subject} needs evenly spaced rows, but these times are irregular. "
        + ("Use continuous=True. Or, if" if continuous else "If")
        + " the rows are even steps all the same, as with jitter or holidays, give dt in place of "
        f"the times. If rows are missing, {missing}. Otherwise use jid.prepare(data, resample=dt)."
        + ("" if continuous else " For a differential equation, jid.LinearModel takes any times.")
    )
