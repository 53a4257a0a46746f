"""Outputs of a sampled system: predicted, simulated or drawn at random."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxid.linear import likelihood
from jaxid.linear.assembly import Assembled
from jaxid.linear.diffuse import carried
from jaxid.linear.kalman import System, filter_pass
from jaxid.linear.states import Moments, first_state
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.rows import unrolled_scan
from jaxid.numerics.small import congruence, matvec, square_root


class Outputs(NamedTuple):
    """Predicted outputs. Where `infinite`, the variance is, and the mean is arbitrary."""

    mean: Float[Array, "horizons rows ny"]
    cov: Float[Array, "horizons rows ny ny"]
    infinite: Bool[Array, "horizons rows ny"]


def _one_row_later(assembled: Assembled, states: Moments) -> Moments:
    """Move every row's state to the next row without a measurement, as in (3.8)."""
    system, ny = assembled.system, assembled.system.observed.shape[1]
    A, Q = system.H[..., ny:, :], system.W[..., ny:, ny:]
    mean = matvec(A, states.mean) + assembled.drive[:, ny:]
    cov = congruence(A, states.cov) + jnp.broadcast_to(Q, states.cov.shape)
    later = Moments(mean, cov, None if states.diffuse is None else carried(A, states.diffuse))
    start = Moments(system.x0, system.P0, system.diffuse)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, later)


def _without_measurements(system: System) -> System:
    """A diffuse state has no distribution to start from, so it starts at its smoothed value."""
    if system.diffuse is not None:
        unknown = jnp.any(system.diffuse != 0, axis=1)
        system = system._replace(x0=jnp.where(unknown, first_state(system).mean, system.x0))
    return system._replace(observed=jnp.zeros_like(system.observed), diffuse=None)


def predicted(
    assembled: Assembled, horizons: tuple[int, int] | None, tuned: bool = False
) -> Outputs:
    """Each row's outputs from the measurements at least p rows earlier, for p in this closed range.

    None uses no measurement. The `tuned` filter is faster, and takes longer to compile.
    """
    system, (length, ny) = assembled.system, assembled.system.observed.shape
    first, last = (min(horizon, length) for horizon in horizons or (1, 1))
    run = assembled.compact if horizons else _without_measurements(system)
    if tuned:
        rows = likelihood.states(run, with_P=last > 1)
    else:
        rows = likelihood.plain_states(run, filter_pass(run))
    C, R = system.H[..., :ny, :], system.W[..., :ny, :ny]

    def outputs(states: Moments) -> Outputs:
        # The filter's own covariance is the more accurate under a wide prior.
        cov = rows["F"]
        if last > 1:
            cov = congruence(C, states.cov) + jnp.broadcast_to(R, cov.shape)
        infinite = jnp.zeros((length, ny), bool)
        if states.diffuse is not None:
            infinite = jnp.any(carried(C, states.diffuse) != 0, axis=-1)
        return Outputs(matvec(C, states.mean) + assembled.drive[:, :ny], cov, infinite)

    def advance(states: Moments, _: None) -> tuple[Moments, Outputs]:
        return _one_row_later(assembled, states), outputs(states)

    states = Moments(rows["x"], rows.get("P", system.P0), rows.get("diffuse"))
    if first > 1:
        states = lax.fori_loop(1, first, lambda _, s: _one_row_later(assembled, s), states)
    if first == last:
        return jax.tree.map(lambda x: x[None], outputs(states))
    return lax.scan(advance, states, length=last - first + 1)[1]


def _run(scan: Callable[..., Any], H: Array, forcing: Array, x0: Array, length: Array) -> Array:
    ny = forcing.shape[1] - len(x0)

    def step(x: Array, current: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        row, push, own = current
        z = matvec(H if own is None else own, x) + push
        return jnp.where(row + 1 < length, z[ny:], x), z[:ny]

    return scan(step, x0, (jnp.arange(len(forcing)), forcing, H if H.ndim == 3 else None))[1]


def _unrolled(batch: float, *given: Array) -> Array:
    return _run(unrolled_scan, *given)


@partial(one_kernel, on_device=_unrolled)
@jax.jit
def _propagate(H: Array, forcing: Float[Array, "rows m"], x0: Array, length: Array) -> Array:
    return _run(lax.scan, H, forcing, x0, length)


def noise_free(assembled: Assembled) -> Float[Array, "rows ny"]:
    system, drive = assembled
    return _propagate(system.H, drive, system.x0, system.length)


def random_outputs(assembled: Assembled, key: PRNGKeyArray) -> Float[Array, "rows ny"]:
    """One draw of the outputs."""
    system, drive = assembled.system, assembled.drive
    start_key, noise_key = jax.random.split(key)
    x0 = system.x0 + matvec(square_root(system.P0), jax.random.normal(start_key, system.x0.shape))
    noise = matvec(square_root(system.W), jax.random.normal(noise_key, drive.shape))
    return _propagate(system.H, drive + noise, x0, system.length)
