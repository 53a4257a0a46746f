"""How the inputs drive each row, when they are delayed or interpolated.

An input is a sum of steps and ramps that start at the rows' times. Delayed, each starts inside
some interval. So an interval's drive is the response to the input as it stood at the start, plus
the responses to the steps and ramps that start within it, over the time that they have left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.data.clock import Clock

# A delayed step this share of an interval after a row is there only by rounding.
_SLACK = 1e-9


class Pieces(NamedTuple):
    """From each row to the next, an input is level + slope · (time since the row)."""

    level: Float[Array, "rows ..."]
    slope: Float[Array, "rows ..."] | None  # None when the input is held


class Unit(NamedTuple):
    """The responses to a unit step and a unit ramp, after some time."""

    step: Float[Array, "... q"]
    ramp: Float[Array, "... q"] | None


def pieces(u: Float[Array, "rows nu"], clock: Clock, hold: str) -> Pieces:
    """The last row's input is held, whatever the `hold`."""
    if hold == "zero":
        return Pieces(u, None)
    lengths = _lengths(clock)[:, None]
    return Pieces(u, jnp.diff(u, axis=0, append=u[-1:]) / jnp.where(lengths == 0, jnp.inf, lengths))


def _lengths(clock: Clock) -> Float[Array, " rows"]:
    return jnp.broadcast_to(clock.by_row(clock.intervals), clock.t.shape)


def _piece(signal: Pieces, row: Int[Array, " rows"], age: Array) -> Pieces:
    """The input `age` after the time of `row`; zero before the first row."""
    level, slope = jax.tree.map(
        lambda column: jnp.where(row >= 0, jnp.take(column, row, mode="clip"), 0), signal
    )
    return Pieces(level if slope is None else level + slope * age, slope)


def _respond(unit: Unit, signal: Pieces) -> Float[Array, "rows q"]:
    response = jnp.atleast_2d(unit.step) * signal.level[:, None]
    if unit.ramp is None or signal.slope is None:
        return response
    return response + jnp.atleast_2d(unit.ramp) * signal.slope[:, None]


def delayed_value(signal: Pieces, delay: Float[Array, ""], clock: Clock) -> Float[Array, " rows"]:
    """One input's value `delay` before each row."""
    rows, t, lengths = jnp.arange(len(clock.t)), clock.t - clock.t[0], _lengths(clock)
    if clock.slots is None:
        behind = jnp.ceil(lax.stop_gradient(delay / lengths[0]) - _SLACK)
        return _piece(signal, rows - behind.astype(int), behind * lengths[0] - delay).level
    source = jnp.searchsorted(t, t - delay + _SLACK * lengths, side="right") - 1
    return _piece(signal, source, t - delay - t[source]).level


def delayed_average(
    u: Float[Array, " rows"], steps: Float[Array, ""], rows: Int[Array, " points"] | None = None
) -> Float[Array, " points"]:
    """The mean over each row's interval of a held input that is `steps` intervals late."""
    whole = jnp.floor(lax.stop_gradient(steps))
    source = (jnp.arange(len(u)) if rows is None else rows) - whole.astype(int)
    newer, older = (_piece(Pieces(u, None), row, whole).level for row in (source, source - 1))
    return newer + (steps - whole) * (older - newer)


def delayed_drive(
    signal: Pieces,
    delay: Float[Array, ""],
    whole_interval: Unit,
    after: Callable[[Float[Array, " times"], Int[Array, " rows"]], Unit],
    clock: Clock,
    length: Int[Array, ""],
) -> Float[Array, "rows q"]:
    """What one delayed input adds over each row's interval.

    `after(times, rows)` gives the unit responses after these times, within these rows' intervals.
    """
    rows, t, lengths = jnp.arange(len(clock.t)), clock.t - clock.t[0], _lengths(clock)
    if clock.slots is None:
        late = jnp.floor(lax.stop_gradient(delay / lengths[0]))
        left = (late + 1) * lengths[:1] - delay
        left += lax.stop_gradient(jnp.maximum(1e-15 * lengths[0] - left, 0))  # never 0, by rounding
        lands, standing, age = rows + late.astype(int), rows - late.astype(int) - 1, left[0]
    else:
        lands = jnp.minimum(jnp.searchsorted(t, t + delay, side="right"), length) - 1
        left = t[lands] + lengths[lands] - (t + delay)
        standing = jnp.searchsorted(t + delay, t, side="left") - 1
        age = t - delay - t[standing]
        lands = jnp.where(left > 0, lands, len(t))
        left = jnp.where((left > 0) & (lands >= 0), left, lengths)

    changes = jax.tree.map(lambda column: jnp.diff(column, prepend=0), signal)
    if signal.slope is not None:  # after its first step, an interpolated input is continuous
        steps = (rows == 0) | (jnp.roll(lengths, 1) == 0)  # but where two rows share a time
        changes = changes._replace(level=jnp.where(steps, changes.level, 0))
    arrivals = _respond(after(left, jnp.clip(lands, 0, len(t) - 1)), changes)
    standing_drive = _respond(whole_interval, _piece(signal, standing, age))
    return standing_drive + jax.ops.segment_sum(arrivals, lands, len(t))
