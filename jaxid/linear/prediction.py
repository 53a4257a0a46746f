"""Outputs of a sampled system: predicted, simulated or drawn at random."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.core.kernel import one_kernel
from jaxid.core.model import Prediction
from jaxid.core.small import congruence, diagonal, matvec, square_root
from jaxid.linear.assembly import Assembled
from jaxid.linear.kalman import at_row, sweep
from jaxid.linear.states import States


def _one_row_later(assembled: Assembled, states: States) -> States:
    """Move every row's state to the next row without a measurement, as in (3.8)."""
    system, ny = assembled.system, assembled.system.observed.shape[1]
    A, Q = system.H[..., ny:, :], system.W[..., ny:, ny:]
    mean = matvec(A, states.mean) + assembled.drive[:, ny:]
    cov = congruence(A, states.cov) + jnp.broadcast_to(Q, states.cov.shape)
    return States(
        jnp.concatenate([system.x0[None], mean[:-1]]), jnp.concatenate([system.P0[None], cov[:-1]])
    )


def predicted(assembled: Assembled, horizon: int | None) -> Prediction:
    """Each row's outputs from the measurements at least `horizon` rows earlier; None uses none."""
    system, (length, ny) = assembled.system, assembled.system.observed.shape
    if horizon is None or horizon >= length:
        system, horizon = system._replace(observed=jnp.zeros_like(system.observed)), 1
    rows = sweep(system)
    states = States(rows.x, rows.spread.total(system.P0))
    states = lax.fori_loop(1, horizon, lambda _, s: _one_row_later(assembled, s), states)

    C, R = system.H[..., :ny, :], system.W[..., :ny, :ny]
    variance = diagonal(congruence(C, states.cov)) + jnp.broadcast_to(diagonal(R), (length, ny))
    variance = diagonal(rows.update.F) if horizon == 1 else variance
    return Prediction(matvec(C, states.mean) + assembled.drive[:, :ny], variance)


@one_kernel
@jax.jit
def _propagate(H: Array, forcing: Float[Array, "rows m"], x0: Array, length: Array) -> Array:
    ny = forcing.shape[1] - len(x0)

    def step(x: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        row, push = current
        z = matvec(at_row(H, row), x) + push
        return jnp.where(row + 1 < length, z[ny:], x), z[:ny]

    return lax.scan(step, x0, (jnp.arange(len(forcing)), forcing))[1]


def random_outputs(assembled: Assembled, key: PRNGKeyArray) -> Float[Array, "rows ny"]:
    """One draw of the outputs."""
    system, drive = assembled
    start_key, noise_key = jax.random.split(key)
    x0 = system.x0 + matvec(square_root(system.P0), jax.random.normal(start_key, system.x0.shape))
    noise = matvec(square_root(system.W), jax.random.normal(noise_key, drive.shape))
    return _propagate(system.H, drive + noise, x0, system.length)
