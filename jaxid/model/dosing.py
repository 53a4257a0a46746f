"""A record's doses as a model meets them: each a jump of the state, or a change of its inflow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural
from jaxid.data.doses import Doses
from jaxid.data.records import Record, Records


class Events(NamedTuple):
    """The start and the end of every dose, in order. One that no row sees has no effect."""

    start: Float[Array, ""]  # of the state: the earlier of the first row and the first dose
    t: Float[Array, " events"]
    row: Int[Array, " events"]  # the first that comes after it
    state: Bool[Array, "events n"]
    jump: Float[Array, "events n"]
    inflow: Float[Array, "events n"]  # from then on, per unit time


def events_of(record: Record, n: int, lag: Any = None, bioavailability: Any = None) -> Events:
    """`lag` and `bioavailability` are numbers, or have an entry for each of the `n` states."""
    doses, rows = record.data.doses, record.data.t
    assert doses is not None
    target, delay, amount = absorbed(doses, n, lag, bioavailability)
    lasts = doses.duration > 0
    rate = jnp.where(lasts, amount / jnp.where(lasts, doses.duration, 1), 0)

    t = jnp.concatenate([doses.t + delay, doses.t + delay + doses.duration])
    row = first_row_after(record, t, jnp.tile(jnp.where(delay == 0, doses._ahead, 0), 2))
    zeros = jnp.zeros_like(amount)
    order = jnp.lexsort((row, jax.lax.stop_gradient(t)))

    def into_states(first: Array, last: Array) -> Float[Array, "events n"]:
        return (jnp.concatenate([first, last])[:, None] * jnp.tile(target, (2, 1)))[order]

    running = jnp.cumsum(into_states(1.0 * lasts, -1.0 * lasts), axis=0) > 0
    inflow = jnp.where(running, jnp.cumsum(into_states(rate, -rate), axis=0), 0)  # exactly 0 after
    jump = into_states(jnp.where(lasts, 0 * amount, amount), zeros)
    start, state = jnp.minimum(rows[0], jnp.min(doses.t)), jnp.tile(target, (2, 1))[order]
    return Events(start, t[order], row[order], state, jump, inflow)


def absorbed(doses: Doses, n: int, lag: Any, bioavailability: Any) -> tuple[Array, Array, Array]:
    """Each dose's state, `(doses, n)`, its delay, and the amount that arrives."""
    target = doses.state[:, None] == jnp.arange(n)[None]
    lags = by_state("lag", 0 if lag is None else lag, n)
    shares = by_state("bioavailability", 1 if bioavailability is None else bioavailability, n)
    delay, share = (jnp.sum(jnp.where(target, x[None], 0), axis=1) for x in (lags, shares))
    # A dose into a state that the model lacks, or from the future, has no likelihood.
    return (
        target,
        delay,
        jnp.where(target.any(axis=1) & (delay >= 0), doses.amount * share, jnp.nan),
    )


def first_row_after(
    record: Record, t: Float[Array, " events"], ahead: Array
) -> Int[Array, " events"]:
    """Rows at an event's own time come before it, but for the last `ahead` of them."""
    rows, real = record.data.t[None], record.real[None]
    before, until = (
        jnp.sum(real & passed, axis=1) for passed in (rows < t[:, None], rows <= t[:, None])
    )
    return jnp.maximum(until - ahead, before)


def by_state(name: str, given: Any, n: int) -> Float[Array, " n"]:
    values = jnp.asarray(given, float)
    if values.shape not in ((), (n,)):
        raise InputError(
            f"{name} has shape {values.shape}; it must be one number, or {(n,)} for the states."
        )
    return jnp.broadcast_to(values, (n,))


def has_doses(records: Records) -> bool:
    return any(stack.data.doses is not None for stack in records.stacks)


def has_censored(records: Records) -> bool:
    return any(stack.data.censored is not None for stack in records.stacks)


def require_states(records: Records, n: int) -> None:
    """Raise `InputError` if a dose is known to go into a state that the model lacks."""
    for doses in (stack.data.doses for stack in records.stacks):
        if doses is not None and not is_traced(doses) and np.max(np.asarray(doses.state)) >= n:
            raise InputError(
                f"A dose goes into state {np.max(np.asarray(doses.state))}, but the model has "
                f"{plural(n, 'state')}, numbered from 0. An event table's CMT counts from 1."
            )


def require_row_first(records: Records, subject: str) -> None:
    """Raise `InputError` if a dose is known to come before its record's first row."""
    for data in (stack.data for stack in records.stacks):
        if data.doses is None or is_traced(data):
            continue
        t, starts, ahead = map(np.asarray, (data.t, data.doses.t, data.doses._ahead))
        ties = np.sum(t == t[..., :1], axis=-1, keepdims=True)
        if np.any((starts < t[..., :1]) | ((starts == t[..., :1]) & (ahead >= ties))):
            raise InputError(
                f"{subject} needs a row before the first dose. Add one at that time, with NaN "
                "for its outputs."
            )
