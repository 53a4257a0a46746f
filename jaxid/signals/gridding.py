"""Choosing rows of a record, and putting them on an even grid."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxid.base.arrays import on_device
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.data.dates import from_dates, interpolated
from jaxid.data.measurements import Data, dated
from jaxid.signals import preparation
from jaxid.signals.aliasing import aliasing
from jaxid.signals.series import as_series

Rows = Sequence[int | None] | slice | None

_SLACK = 1e-9  # of an interval: a time this close before a row is that row's, but for rounding


class Grid(NamedTuple):
    """The arguments of `prepare` that concern resampling."""

    dt: float | None
    hold: str
    interpolation: str
    ectopic: str | None


def channel_table(data: Data) -> np.ndarray:
    return np.hstack([data.y, data.u])


def require_plain(data: Data, step: str) -> None:
    if data.doses is not None or data.censored is not None:
        raise InputError(f"{step} does not suit doses or censored values. Fit the record as it is.")


def _normal_beats(data: Data, intervals: str | None) -> np.ndarray | None:
    if intervals is None:
        return None
    names = data.outputs + data.inputs
    require_choice("ectopic", intervals, names)
    return ~np.asarray(preparation.ectopic(channel_table(data)[:, names.index(intervals)]))


def _resampled(data: Data, dt: float, how: Grid) -> Data:
    require_plain(data, "Resampling")
    if data._repeats:
        raise InputError("Rows that share a time cannot be resampled. Average them first.")
    if data.sigma is not None:
        raise InputError("Resampled measurements have no known sigma. Leave out one of the two.")
    t, y, u = (np.asarray(array) for array in (data.t, data.y, data.u))
    keep = _normal_beats(data, how.ectopic)
    columns = []
    methods = [how.interpolation] * len(data.outputs) + [how.hold] * len(data.inputs)
    for name, x, method in zip(data.outputs + data.inputs, [*y.T, *u.T], methods, strict=True):
        is_command = method == "zero" and name != how.ectopic  # which no beat disturbs
        as_series(repr(name), x, gaps=True, varying=False)
        times, values, doubt = preparation.interpolate(
            t, x, dt, None, method, None if is_command else keep
        )
        if doubt:
            raise InputError(f"{name!r} cannot be resampled. {doubt}")
        columns.append((times, values))
    y, u = np.split(np.column_stack([values for _, values in columns]), [y.shape[1]], axis=1)
    even, grid = Data(y, u, dt=dt), np.asarray(columns[0][0])
    kept = ["outputs", "inputs", "levels", "units", "input_before", "_preceding", "_disorder"]
    kept += ["name", "_covariates", "_changing"]
    clock = even.clock._replace(t=jnp.asarray(grid))
    even = replaced(even, clock=clock, **{name: getattr(data, name) for name in kept})
    if data._dates is None:
        return even
    even = dated(even, from_dates(interpolated(data._dates.values, t, grid)), data._dates.unit)
    return replaced(even, _step=None)


def _input_at(data: Data, time: float, hold: str) -> np.ndarray:
    """The inputs at a time within the record, or else the first row's."""
    t, u = np.asarray(data.t), np.asarray(data.u)
    if hold != "zero":
        return np.array([np.interp(time, t, x) for x in u.T])
    return u[max(int(np.searchsorted(t, time + _SLACK * np.diff(t).min(), "right")) - 1, 0)]


def doubt_about(data: Data, rows: Rows, grid: Grid) -> str:
    """Any aliasing in rows that `gridded` has accepted."""
    if grid.dt is None:
        return ""
    return aliasing(data[_chosen(rows, len(data))], float(grid.dt), grid.hold == "zero")


def gridded(data: Data, rows: Rows, grid: Grid) -> tuple[Data, float]:
    """The chosen rows, which keep their times, on any new grid; and the time of the row before."""
    rows, t = _chosen(rows, len(data)), np.asarray(data.t)
    part, start = data if rows == slice(None) else data[rows], rows.indices(len(data))[0]
    if grid.dt is None:
        interval = np.asarray(data.clock.intervals)[0] if len(t) == 1 else t[1] - t[0]
        return part, t[start - 1] if start else t[0] - interval
    part, earlier = _resampled(part, grid.dt, grid), t[start] - grid.dt
    if start and data.inputs:
        preceding = on_device(_input_at(data, earlier, grid.hold))
        before = None if part.input_before is None else preceding
        part = replaced(part, input_before=before, _preceding=preceding)
    return part, earlier


def _chosen(rows: Rows, length: int) -> slice:
    if not isinstance(rows, slice):
        if rows is not None and (not isinstance(rows, list | tuple) or len(rows) != 2):
            raise InputError(f"rows must be a pair (first, end), counted from 0, not {rows!r}.")
        ends = [end if end is None else require_count("rows", end, 0) for end in rows or [None]]
        rows = slice(*ends)
    if rows.step not in (None, 1):
        raise InputError("rows takes no step. To thin the rows, use decimate or resample.")
    if not range(length)[rows] or (rows.stop or 0) > length:
        raise InputError(f"rows {rows.start} to {rows.stop} do not lie within the {length} rows.")
    return rows
