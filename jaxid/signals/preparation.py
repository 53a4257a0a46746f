"""Making one series stationary and evenly spaced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.data.clock import make_clock
from jaxid.data.measurements import Numbers
from jaxid.execution.program import program
from jaxid.signals.series import Series, as_pair, as_series, as_spacing, centred, count_present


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
    t: Numbers, x: Numbers, dt: Any, rows: int | None = None, hold: str = "linear"
) -> tuple[Series, Series]:
    """The times `dt` apart from `t[0]`, and the values of `x` there, each `(rows,)`.

    Gaps are bridged. Nothing is filtered, so a grid coarser than the data aliases.

    Args:
        t: Increasing times, such as those of heartbeats, `(samples,)`.
        x: The values at those times, `(samples,)`.
        dt: The new spacing.
        rows: How many times; by default as many as `t` spans. Past the data, the last value holds.
        hold: "linear" interpolates, and "zero" takes the latest value.
    """
    require_choice("hold", hold, ("linear", "zero"))
    t, x = as_pair(("t", "x"), as_series("t", t), x, gaps=True, varying=False)
    make_clock(len(t), t, None)  # checks the order
    grid = even_grid(t, as_spacing(dt), rows)
    return jnp.asarray(grid), _interpolate(t, x, grid, hold == "linear")


@program()
def _interpolate(t: Series, x: Series, grid: Series, linear: bool) -> Series:
    # Sorting the gaps to the end keeps the shapes, and leaves the values that are present in order.
    times, values = jax.lax.sort((jnp.where(jnp.isnan(x), jnp.inf, t), x), num_keys=1)
    last = count_present(x) - 1
    slack = 1e-9 * jnp.min(jnp.diff(t))
    before = jnp.clip(jnp.searchsorted(times, grid + slack, side="right") - 1, 0, last)
    after = jnp.minimum(before + 1, last)
    interval = jnp.where(after > before, times[after] - times[before], jnp.inf)
    share = (grid - times[before]) / interval
    return values[before] + linear * jnp.maximum(share, 0) * (values[after] - values[before])
