"""Records with doses, censored values or repeated times, made alike so that they stack."""

from typing import Any

import numpy as np

from jaxid.base.arrays import array_module
from jaxid.base.node import replaced
from jaxid.data.clock import Clock
from jaxid.data.doses import Doses
from jaxid.data.measurements import Data


def made_alike(records: list[Data], always: bool = False) -> list[Data]:
    """Subjects differ in all these, and each layout would be compiled on its own.

    Without any of them, even and uneven clocks stay apart unless `always` is set.
    """
    doses = max((len(record.doses) for record in records if record.doses is not None), default=0)
    censored = any(record.censored is not None for record in records)
    repeats = any(record._repeats for record in records)
    if len(records) == 1 or not (doses or censored or repeats or always):
        return records
    uneven = any(record.clock.slots is not None for record in records)

    def alike(record: Data) -> Data:
        changes: dict[str, Any] = {"_repeats": repeats}
        if doses:
            changes["doses"] = (
                record.doses or Doses(array_module(record).asarray(record.t)[:1], 0)
            )._padded(doses)
        if censored and record.censored is None:
            changes["censored"] = np.zeros(record.y.shape, np.int8)
        if uneven:
            changes |= {"clock": _as_table(record.clock), "irregular": True, "_step": None}
        return replaced(record, **changes)

    return list(map(alike, records))


def exact_values(record: Data) -> Any:
    """`y`, with NaN where it is only a limit."""
    if record.censored is None:
        return record.y
    xp = array_module(record)
    return xp.where(xp.asarray(record.censored) == 0, xp.asarray(record.y), np.nan)


def _as_table(clock: Clock) -> Clock:
    if clock.slots is not None:
        return clock
    rows, xp = len(clock.t), array_module(clock)
    return Clock(clock.t, xp.pad(clock.intervals, (0, rows - 1)), xp.zeros(rows, int))
