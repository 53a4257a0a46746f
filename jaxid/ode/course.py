"""A record as the stretches of time in which nothing jumps: from each row or dose to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.records import Record
from jaxid.model.dosing import Events
from jaxid.model.holding import bends


class Supply(NamedTuple):
    """What doses do in a leg, if all of each arrives."""

    inflow: Float[Array, "*legs n"]
    jump: Float[Array, "*legs n"]  # at its end
    # The state whose lag moves its start, and its end.
    start_lags: Bool[Array, "*legs n"]
    end_lags: Bool[Array, "*legs n"]


class Leg(NamedTuple):
    """One stretch, or all of them along a first axis."""

    t: Float[Array, "*legs"]  # at its start
    length: Float[Array, "*legs"]
    u: Float[Array, "*legs nu"]  # at the last row
    bend: Float[Array, "*legs powers nu"]
    elapsed: Float[Array, "*legs"]  # since that row
    doses: Supply | None

    def adjusted(self, later: Float[Array, " n"], share: Float[Array, " n"]) -> "Leg":
        """One leg, with the lags longer by `later` and only this `share` of each state's doses.

        So a solver's derivatives are in these few numbers, and not in every leg's.
        """
        if self.doses is None:
            return self
        start, end = (jnp.sum(moved * later) for moved in self.doses[2:])
        doses = self.doses._replace(inflow=share * self.doses.inflow, jump=share * self.doses.jump)
        times = {"t": self.t + start, "elapsed": self.elapsed + start}
        return self._replace(**times, length=self.length + (end - start), doses=doses)


def legs_of(record: Record, hold: str, events: Events | None) -> tuple[Leg, Int[Array, " rows"]]:
    """The legs, and for each row the one that ends there."""
    data, rows = record.data, jnp.arange(len(record.data))
    times, passed, places, doses = jnp.concatenate([data.t[:1], data.t]), rows, rows, None
    if events is not None:
        times, passed, places, doses = _with_events(record, events)
    last = jnp.maximum(passed - 1, 0)
    before = jnp.zeros_like(data.u[0]) if data.input_before is None else data.input_before
    u = (
        data.u[last]
        if events is None
        else jnp.where((passed > 0)[:, None], data.u[last], before[None])
    )
    bend = (passed > 0)[:, None, None] * bends(record, hold)[last]
    return Leg(times[:-1], jnp.diff(times), u, bend, times[:-1] - data.t[last], doses), places


def _with_events(record: Record, events: Events) -> tuple[Array, Array, Array, Supply]:
    """The times between the legs, the rows before each leg, and each row's leg."""
    t, rows, seen = record.data.t, len(record.data), events.row < record.length
    places = jnp.arange(rows) + jnp.sum(events.row[None] <= jnp.arange(rows)[:, None], axis=1)
    order = jnp.argsort(jnp.concatenate([places, jnp.arange(len(events.t)) + events.row]))
    ends = jnp.concatenate([t, jnp.where(seen, events.t, t[-1])])[order]
    earlier = jnp.cumsum(order >= rows) - (order >= rows)

    def at_ends(table: Array) -> Array:
        return jnp.pad(seen[:, None] * table, ((rows, 0), (0, 0)))[order]

    inflow, lags = jnp.pad(events.inflow, ((1, 0), (0, 0)))[earlier], at_ends(events.state)
    doses = Supply(inflow, at_ends(events.jump), jnp.pad(lags[:-1], ((1, 0), (0, 0))), lags)
    return (
        jnp.concatenate([events.start[None], ends]),
        jnp.arange(len(order)) - earlier,
        places,
        doses,
    )
