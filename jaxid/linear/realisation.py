"""The path from inputs to outputs of any linear time-invariant model, and its responses."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from jaxid.base.arrays import array_module
from jaxid.base.errors import InputError
from jaxid.linear.discretisation import sample_system
from jaxid.linear.forcing import delayed_average
from jaxid.numerics import lapack
from jaxid.numerics.small import matmul
from jaxid.numerics.tolerances import WHOLE_STEP


class Realisation(NamedTuple):
    """(A, B, C, D) after a delay on each input. `dt` is None in continuous time."""

    A: Float[Array, "n n"]
    B: Float[Array, "n nu"]
    C: Float[Array, "ny n"]
    D: Float[Array, "ny nu"]
    delay: Float[Array, " nu"]
    dt: Float[Array, ""] | None


class TimeVarying(InputError):
    """A model has no realisation, since its matrices change with time."""


@runtime_checkable
class Realisable(Protocol):
    """A model that has poles, zeros and responses."""

    def realisation(
        self, params: PyTree, ny: int, nu: int, dt: Float[Array, ""]
    ) -> Realisation: ...


def series(first: Sequence[Any], second: Sequence[Any]) -> tuple[Any, Any, Any, Any]:
    """(A, B, C, D) of one system that feeds another, each given by the same four matrices."""
    (A, B, C, D), (F, G, H, J), xp = first, second, array_module((first, second))
    state = xp.block([[A, xp.zeros((len(A), len(F)))], [G @ C, F]])
    return state, xp.vstack([B, G @ D]), xp.hstack([J @ C, H]), J @ D


def transfer(
    system: Realisation, frequency: Float[Array, " points"]
) -> Complex[Array, "points ny nu"]:
    """C (s I − A)⁻¹ B + D without the delays, at frequencies in cycles per unit of time."""
    s = 2j * jnp.pi * frequency
    s = s if system.dt is None else jnp.exp(s * system.dt)
    A, B, C, D = system[:4]
    return jax.vmap(lambda s: C @ lapack.solve(s * jnp.eye(len(A)) - A, B + 0j) + D)(s)


def delay_response(system: Realisation, frequency: Float[Array, " points"]) -> tuple[Array, Array]:
    """The gain and the unwrapped phase of the delays, each `(points, nu)`."""
    turn = -2 * jnp.pi * frequency[:, None]
    if system.dt is None:
        return jnp.ones((len(frequency), len(system.delay))), turn * system.delay[None]
    steps = system.delay[None] / system.dt
    whole = jnp.floor(lax.stop_gradient(steps))
    blend = 1 + (steps - whole) * (jnp.exp(1j * turn * system.dt) - 1)
    return jnp.abs(blend), turn * whole * system.dt + jnp.angle(blend)


def continuous_response(
    system: Realisation, t: Float[Array, " points"], step: bool
) -> Float[Array, "points ny nu"]:
    """The response to a unit step, or to an impulse without the impulse that D passes on."""

    def of_input(column: Array, direct: Array, delay: Array) -> Array:
        elapsed = jnp.where(t >= delay, t - delay, 0)
        # A last interval that is not zero gives the sampler its time scale.
        times = jnp.append(elapsed, jnp.max(elapsed) + (jnp.max(elapsed) == 0))
        sampled = sample_system(system.A, column[:, None], None, times)
        x = sampled.B if step else matmul(sampled.A, column[:, None])
        y = matmul(system.C, x)[:-1, :, 0] + step * direct[None]
        return jnp.where((t >= delay)[:, None], y, 0)

    return jax.vmap(of_input, (1, 1, 0), 2)(system.B, system.D, system.delay)


def discrete_response(system: Realisation, lags: Array, step: bool) -> Float[Array, "points ny nu"]:
    """The response to a unit step or pulse, at consecutive lags from 0 or from its start."""
    assert system.dt is not None
    later = lax.scan(lambda x, _: (system.A @ x, system.C @ x), system.B, length=len(lags))[1]
    undelayed = jnp.concatenate([system.D[None], later])
    undelayed = jnp.cumsum(undelayed, axis=0) if step else undelayed
    steps = system.delay / system.dt
    # Whole steps, but for rounding, stay whole.
    excess = steps - jnp.round(steps)
    steps -= lax.stop_gradient(jnp.where(jnp.abs(excess) < WHOLE_STEP.share, excess, 0))
    of_output = jax.vmap(lambda series, late: delayed_average(series, late, lags), (1, 0), 1)
    found = jax.vmap(of_output, (1, None), 1)(undelayed, steps)
    # Under jit the lags start at 0, and a lead would need terms that were not computed.
    return jnp.where((lags[:, None] - steps[None] <= len(lags))[:, None], found, jnp.nan)
