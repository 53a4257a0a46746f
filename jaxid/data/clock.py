"""The times of a record: evenly spaced, or a table of distinct intervals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.base.arrays import array_module, first_row, is_traced, real_array
from jaxid.base.errors import InputError
from jaxid.base.stored import storable

# Intervals may differ by the first share of the spacing, as after a running sum. More than the
# second is no rounding, however large the times are.
_SUMMED, _JITTER = 1e-12, 0.1


@storable
class Clock(NamedTuple):
    """Row times, and the interval from each row to the next. The last repeats the one before.

    An even clock has one interval and no `slots`. Otherwise `intervals` lists each distinct
    interval once, padded with zeros to the number of rows so that shapes do not depend on values.
    """

    t: Float[Array, " rows"]
    intervals: Float[Array, " distinct"]
    slots: Int[Array, " rows"] | None  # each row's place in `intervals`

    def by_row(self, table: Float[Array, "distinct ..."]) -> Array:
        """Spread one entry an interval over the rows. An even clock gives the one entry itself."""
        return table[0] if self.slots is None else table[self.slots]

    def cut(self, rows: slice) -> "Clock":
        """The clock of a stretch of rows, with the same layout."""
        xp = array_module(self)
        t = xp.asarray(self.t)[rows]
        if self.slots is None:
            return Clock(t, self.intervals, None)
        gaps = xp.asarray(self.intervals)[xp.asarray(self.slots)[rows]]
        return Clock(t, *_table(gaps if len(t) == 1 else xp.append(gaps[:-1], gaps[-2])))


def _table(gaps: Any) -> tuple[Any, Any]:
    """The `intervals` and `slots` for each row's interval."""
    if is_traced(gaps):
        return gaps, jnp.arange(len(gaps))
    distinct, slots = np.unique(gaps, return_inverse=True)
    return np.pad(distinct, (0, len(gaps) - len(distinct))), slots


def make_clock(rows: int, t: Any, dt: Any) -> Clock:
    """The clock of `rows` rows from their times or their spacing; in NumPy if they are known."""
    if t is not None and dt is not None:
        raise InputError("Both t and dt were given. Give the times or their spacing, not both.")
    clock = _from_spacing(rows, 1.0 if dt is None else dt) if t is None else _from_times(rows, t)
    return Clock(*clock)


def _from_spacing(rows: int, spacing: Any) -> Clock:
    dt = real_array("dt", spacing)
    if dt.shape != ():
        raise InputError(f"dt must be one number, but has shape {dt.shape}. Give row times as t.")
    if is_traced(dt):
        dt = jnp.where(dt > 0, dt, jnp.nan)
    elif not 0 < dt < np.inf:
        raise InputError(f"dt must be positive and finite, not {dt}.")
    return Clock(array_module(dt).arange(rows) * dt, dt[None], None)


def _from_times(rows: int, times: Any) -> tuple[Any, Any, Any]:
    t = real_array("t", times)
    if t.shape not in ((rows,), (rows, 1)):
        raise InputError(f"t has shape {t.shape}, but y has {rows} rows. Give one time a row.")
    t = t.reshape(rows)
    if rows == 1:
        return t, np.ones(1), None
    if is_traced(t):
        gaps = jnp.diff(t)
        gaps = jnp.where(gaps >= 0, gaps, jnp.nan)
        return t, jnp.append(gaps, gaps[-1]), jnp.arange(rows)

    _check_order(t)
    single = getattr(times, "dtype", None) == np.float32
    dt = _even_spacing(t, float(np.finfo(np.float32 if single else np.float64).eps))
    if dt is not None:
        return t, np.array([dt]), None
    gaps = np.diff(t)
    return t, *_table(np.append(gaps, gaps[-1]))


def _check_order(t: np.ndarray) -> None:
    if not np.isfinite(t).all():
        (row,) = first_row(~np.isfinite(t))
        raise InputError(f"t is {t[row]} at row {row} (from 0). Every row needs a finite time.")
    if (np.diff(t) < 0).any():
        row = first_row(np.diff(t) < 0)[0] + 1
        raise InputError(
            f"Times must increase, but row {row} (from 0) has t = {t[row]:.15g} after "
            f"{t[row - 1]:.15g}. Sort the rows, or split them into records."
        )


def _even_spacing(t: np.ndarray, epsilon: float) -> float | None:
    """The spacing of times that are even apart from their rounding, or None."""
    steps = len(t) - 1
    dt = (t[-1] - t[0]) / steps
    rounding = 2 * epsilon * np.abs(t).max()
    if not dt or np.abs(np.diff(t) - dt).max() > min(max(rounding, _SUMMED * dt), _JITTER * dt):
        return None
    # Times from a large origin blur their spacing: 0.1 s from 1.7e9 comes out as 0.1000000002.
    shortest = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
    return next(value for value in shortest if abs(value - dt) <= rounding / steps)
