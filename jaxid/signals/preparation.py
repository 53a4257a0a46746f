"""Making one series stationary and evenly spaced."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.base.arrays import array_module, is_traced
from jaxid.base.errors import FitWarning, InputError, require_choice, require_count
from jaxid.data.clock import make_clock
from jaxid.data.measurements import Numbers
from jaxid.execution.program import program
from jaxid.signals.series import Series, as_pair, as_series, as_spacing, centred, count_present
from jaxid.signals.spline import FEWEST_KNOTS, bulge, knot_slopes

METHODS = "linear", "zero", "cubic"
_NEIGHBOURS = 5  # beats on each side: a median over about two breaths, which outvotes a short run
_OVERSHOOT = 0.5  # of the data's range; a sine with three samples a cycle overshoots by less


class Detrended(NamedTuple):
    """x = intercept + slope · t + residual. `residual` is `(rows,)`, and the others are scalars."""

    residual: Series
    slope: Float[Array, ""]
    intercept: Float[Array, ""]


@program()
def fit_line(x: Series, t: Series) -> Detrended:
    t = jnp.where(jnp.isnan(x), jnp.nan, t)
    slope = jnp.vdot(centred(t), centred(x)) / jnp.vdot(centred(t), centred(t))
    residual = x - jnp.nanmean(x) - slope * centred(t)
    return Detrended(residual, slope, jnp.nanmean(x) - slope * jnp.nanmean(t))


def detrend(x: Numbers, t: Numbers | None = None) -> Detrended:
    """Subtract the least-squares line in `t`, by default the row number from 0.

    `x` and `t` are `(rows,)`. Gaps stay.
    """
    x = as_series("x", x, gaps=True, varying=False)
    t = np.arange(len(x)) if t is None else as_series("t", t)
    return fit_line(*as_pair(("x", "t"), x, t, gaps=True, varying=False))


def difference(x: Numbers, order: int = 1) -> Float[Array, " rows-order"]:
    """x(t) − x(t − 1), taken `order` times: from `(rows,)` to `(rows - order,)`.

    A difference that touches a gap is missing.
    """
    order = require_count("order", order, 0)
    return jnp.diff(as_series("x", x, rows=order + 1, gaps=True, varying=False), order)


def even_grid(t: Any, dt: Any, rows: int | None) -> Series:
    """Times `dt` apart from the first of `t`: `rows` of them, or as many as `t` spans."""
    if rows is None:
        if is_traced((t, dt)):
            raise InputError("Inside jit or vmap, resample needs the number of rows.")
        rows = int(np.floor((t[-1] - t[0]) / dt * (1 + 1e-12) + 1e-9)) + 1
    return t[0] + dt * np.arange(require_count("rows", rows))


def resample(
    t: Numbers,
    x: Numbers,
    dt: Any,
    rows: int | None = None,
    hold: str = "linear",
    *,
    method: str | None = None,
    keep: Numbers | None = None,
) -> tuple[Series, Series]:
    """The times `dt` apart from `t[0]`, and the values of `x` there, each `(rows,)`.

    Gaps are bridged. Nothing is filtered, so a grid coarser than the data aliases.

    Args:
        t: Increasing times, such as those of heartbeats, `(samples,)`.
        x: The values at those times, `(samples,)`.
        dt: The new spacing.
        rows: How many times; by default as many as `t` spans. Past the data, the last value holds.
        hold: Another name for `method`.
        method: "linear", the default, joins the values by lines, which damp fast oscillations.
            "cubic" is the not-a-knot spline, which keeps them. "zero" takes the latest value.
        keep: True or 1 for the samples to use, `(samples,)`, such as `~ectopic(x)`.
    """
    require_choice("hold", hold, METHODS)
    method = hold if method is None else method
    require_choice("method", method, METHODS)
    if hold not in ("linear", method):
        raise InputError(f"hold = {hold!r} contradicts method = {method!r}. Give one of them.")
    grid, values, doubt = interpolate(t, x, dt, rows, method, keep)
    if doubt:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return grid, values


def interpolate(
    t: Numbers, x: Numbers, dt: Any, rows: int | None, method: str, keep: Numbers | None
) -> tuple[Series, Series, str]:
    """`resample`, with any doubt about the values as text."""
    t, x = as_pair(("t", "x"), as_series("t", t), x, gaps=True, varying=False)
    make_clock(len(t), t, None)  # checks the order
    x = x if keep is None else _kept(x, keep)
    x = as_series("x", x, rows=FEWEST_KNOTS if method == "cubic" else 2, gaps=True, varying=False)
    grid = even_grid(t, as_spacing(dt), rows)
    values = _interpolate(t, x, grid, method)
    can_swing = method == "cubic" and not is_traced(values)
    doubt = _swing(np.asarray(x), np.asarray(grid), np.asarray(values)) if can_swing else ""
    return jnp.asarray(grid), values, doubt


def _kept(x: Series, keep: Numbers) -> Series:
    """With NaN for what is left out."""
    x, flags = as_pair(("x", "keep"), x, keep, gaps=True, varying=False)
    if not is_traced(flags) and not np.isin(flags, (0, 1)).all():
        raise InputError("keep must be True or False, or 1 or 0, for every sample.")
    return array_module((x, flags)).where(flags == 1, x, np.nan)


def _swing(x: np.ndarray, grid: np.ndarray, values: np.ndarray) -> str:
    low, high = np.nanmin(x), np.nanmax(x)
    beyond = np.maximum(low - values, values - high)
    worst = beyond.argmax()
    if beyond[worst] <= _OVERSHOOT * (high - low):
        return ""
    return (
        f"The cubic spline swings to {values[worst]:.4g} at t = {grid[worst]:g}, though the values "
        f"lie between {low:.4g} and {high:.4g}. Split the record at this gap, or interpolate "
        "linearly."
    )


@program(3)
def _interpolate(t: Series, x: Series, grid: Series, method: str) -> Series:
    # Sorting the gaps to the end keeps the shapes, and leaves the values that are present in order.
    times, values = jax.lax.sort((jnp.where(jnp.isnan(x), jnp.inf, t), x), num_keys=1)
    last = count_present(x) - 1
    slack = 1e-9 * jnp.min(jnp.diff(t))
    before = jnp.clip(jnp.searchsorted(times, grid + slack, side="right") - 1, 0, last)
    if method == "zero":
        return values[before]
    after = jnp.minimum(before + 1, last)
    interval, rise = times[after] - times[before], values[after] - values[before]
    share = jnp.maximum((grid - times[before]) / jnp.where(after > before, interval, jnp.inf), 0)
    line = values[before] + share * rise
    if method == "linear":
        return line
    slopes = knot_slopes(times, values, last)
    return line + bulge(share, slopes[before] * interval - rise, slopes[after] * interval - rise)


def ectopic(intervals: Numbers, tolerance: float = 0.2) -> Bool[Array, " beats"]:
    """Which `intervals` between heartbeats, `(beats,)`, do not join two normal beats.

    An interval is marked if it differs from the median of the 11 around it by more than the share
    `tolerance`. So is the pause after a short one, which starts at the premature beat.
    """
    x = as_series("intervals", intervals, rows=3, gaps=True, varying=False)
    if not is_traced(tolerance) and not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, as 0.2 does, not {tolerance!r}.")
    if not is_traced(x) and (x <= 0).any():
        row = int(np.argmax(x <= 0))
        raise InputError(f"Intervals must be positive, but row {row} (from 0) is {x[row]:g}.")
    return _ectopic(x, tolerance)


@program()
def _ectopic(x: Series, tolerance: Array) -> Bool[Array, " beats"]:
    padded = jnp.pad(x, _NEIGHBOURS, constant_values=jnp.nan)
    windows = jnp.stack([padded[i : i + len(x)] for i in range(2 * _NEIGHBOURS + 1)])
    excess = x / jnp.nanmedian(windows, axis=0) - 1
    premature = excess < -tolerance
    return premature | jnp.pad(premature[:-1], (1, 0)) | (excess > tolerance)
