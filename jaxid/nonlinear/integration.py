"""From a continuous-time drift to a step between rows.

A model tells `rk4` what happens between the rows, since the user's transition stands between them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxid.base.errors import InputError, require_count
from jaxid.model.holding import Bends, input_after
from jaxid.numerics.taming import tamed

State = Float[Array, " nx"]


class Arrivals(NamedTuple):
    """All of a record's doses, as one interval sees them."""

    start: Float[Array, " doses"]  # after the interval's own
    duration: Float[Array, " doses"]
    amount: Float[Array, "doses nx"]
    due: Bool[Array, " doses"]  # it starts within this interval


@dataclass
class Interval:
    """What a model knows of the way from one row to the next."""

    u: Float[Array, " nu"]
    t: Float[Array, ""]
    bend: Bends | None
    arrivals: Arrivals | None
    refinement: int
    calls: int = 0  # of `rk4`


_interval: ContextVar[Interval | None] = ContextVar("interval", default=None)


@contextmanager
def crossing(interval: Interval) -> Iterator[None]:
    token = _interval.set(interval)
    try:
        yield
    finally:
        _interval.reset(token)


def rk4(
    drift: Callable[[PyTree, State, Array, Array], ArrayLike],
    p: PyTree,
    x: State,
    u: Float[Array, " nu"],
    t: Float[Array, ""],
    dt: Float[Array, ""],
    steps: int,
) -> State:
    """The state at t + dt of dx/dt = drift(p, x, u, t), by the classical Runge-Kutta method.

    `x` and the drift are `(nx,)`, and `u` is `(nu,)`. In a `NonlinearModel`'s transition it follows
    the model's `hold` and takes the record's doses; elsewhere `u` is held. Each of the equal
    `steps` must be shorter than the fastest time constant, which a fit checks at its estimate.
    """
    steps, x = require_count("steps", steps), jnp.asarray(x, float)
    interval = _interval.get() or Interval(u, t, None, None, 1)
    interval.calls += 1
    if (interval.bend is not None or interval.arrivals is not None) and u is not interval.u:
        raise InputError(
            "With doses or a hold, the transition must hand its own u to rk4, outside any jit or "
            "loop. Transform the input inside the drift."
        )

    def slope(x: State, t: Array) -> State:
        now = u if interval.bend is None else input_after(u, interval.bend, t - interval.t)
        change = tamed(lambda: jnp.asarray(drift(p, x, now, t), float))
        if change.size != x.size:
            raise InputError(f"The drift has shape {change.shape}, but the state has {x.shape}.")
        return change.reshape(x.shape)

    if interval.arrivals is None:
        return _stepped(slope, x, t, dt, steps * interval.refinement)
    return _dosed(slope, x, t, dt, steps * interval.refinement, interval.arrivals)


def _stepped(
    slope: Callable[[State, Array], State], x: State, t: Array, dt: Array, steps: int
) -> State:
    h = dt / steps

    def step(i: Array | int, x: State) -> State:
        now = t + i * h
        k1 = slope(x, now)
        k2 = slope(x + h / 2 * k1, now + h / 2)
        k3 = slope(x + h / 2 * k2, now + h / 2)
        k4 = slope(x + h * k3, now + h)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step(0, x) if steps == 1 else lax.fori_loop(0, steps, step, x)


def _dosed(
    slope: Callable[[State, Array], State],
    x: State,
    t: Array,
    dt: Array,
    steps: int,
    doses: Arrivals,
) -> State:
    """Each stretch between the starts and the ends of doses takes all the steps."""
    if x.shape != doses.amount.shape[1:]:
        raise InputError("With doses, the transition must hand its whole state to rk4.")
    lasts, ends = doses.duration > 0, doses.start + doses.duration
    rates = doses.amount / jnp.where(lasts, doses.duration, jnp.inf)[:, None]
    jumps = jnp.pad((doses.due & ~lasts)[:, None] * doses.amount, ((0, len(ends) + 1), (0, 0)))
    stops = jnp.concatenate([doses.start, ends, dt[None]])
    inside = jnp.concatenate([doses.due, lasts & (ends > 0) & (ends < dt), jnp.array([True])])
    order = jnp.argsort(lax.stop_gradient(stops))

    def stretch(state: tuple[State, Array], stop: tuple[Array, ...]) -> tuple[tuple, None]:
        (x, since), (until, counts, jump) = state, stop
        middle = (since + until) / 2
        inflow = jnp.sum(((doses.start < middle) & (middle < ends))[:, None] * rates, axis=0)

        def moved() -> tuple[State, Array]:
            end = _stepped(lambda x, t: slope(x, t) + inflow, x, t + since, until - since, steps)
            return end + jump, until

        return lax.cond(counts, moved, lambda: state), None

    given = stops[order], inside[order], jumps[order]
    (x, _), _ = lax.scan(stretch, (x, jnp.zeros_like(dt)), given)
    return x
