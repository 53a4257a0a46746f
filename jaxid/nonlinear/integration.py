"""From a continuous-time drift to a step between rows."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxid.base.errors import InputError, require_count

State = Float[Array, " nx"]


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

    `x` and the drift are `(nx,)`. The input `u`, `(nu,)`, is held. Each of the equal `steps` must
    be shorter than the fastest time constant, in the longest interval too. Nothing checks that:
    fit again with twice the steps, and see that the estimates stay.
    """
    steps, x = require_count("steps", steps), jnp.asarray(x, float)
    h = dt / steps

    def slope(x: State, t: Array) -> State:
        change = jnp.asarray(drift(p, x, u, t), float)
        if change.size != x.size:
            raise InputError(f"The drift has shape {change.shape}, but the state has {x.shape}.")
        return change.reshape(x.shape)

    def step(i: Array | int, x: State) -> State:
        now = t + i * h
        k1 = slope(x, now)
        k2 = slope(x + h / 2 * k1, now + h / 2)
        k3 = slope(x + h / 2 * k2, now + h / 2)
        k4 = slope(x + h * k3, now + h)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    return step(0, x) if steps == 1 else lax.fori_loop(0, steps, step, x)
