"""A start for EM with as much process noise as the other starting values call for.

With too little, the particles cannot follow the data. EM then stays on a wrong branch, and it can
raise the noise only slowly.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.data.records import Records
from jaxid.model.distributions import has_moments, noise_size
from jaxid.model.shaping import start_and_bounds
from jaxid.nonlinear.base import NonlinearBase, particle_loglik
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.filtering import first_cloud
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.system import rows_of
from jaxid.optimise.coordinates import Vector

# The logarithms of the factors on the variances that are tried.
_INFLATIONS = np.log(10.0) * np.arange(10)


def inflated_start(
    model: NonlinearBase,
    records: Records,
    key: Key,
    particles: int,
    proposal: Proposal | None = None,
) -> Vector:
    """The model's start, with at least a tenth of the likeliest process noise."""
    starts = _with_more_noise(model, records, key)
    if len(starts) == 1:
        return starts[0]

    def loglik(x: Vector) -> Float[Array, ""]:
        return particle_loglik(model, model.space.tree(x), records, key, particles, proposal)

    logliks = jnp.nan_to_num(lax.map(loglik, starts), nan=-jnp.inf)
    # The likeliest noise also covers the errors of the other values, and would forget those.
    return starts[jnp.maximum(jnp.argmax(logliks) - 1, 0)]


def _with_more_noise(model: NonlinearBase, records: Records, key: Key) -> Float[Array, "starts k"]:
    """Only parameters move that set the transition's variance, and not its mean."""
    (start, bounds), system = start_and_bounds(model), model.system_at
    row = jax.tree.map(
        lambda stacked: stacked[0, 0], records.map(partial(rows_of, hold=model.functions.hold))[0]
    )
    state = first_cloud(system(start), key, 1)[0]
    transition = system(start).transition(state, row)
    if not has_moments(transition) or noise_size(transition) is None:
        return start[None]

    def growth(x: Vector) -> Vector:
        """∂ log(variance) / ∂x, over the states whose noise each parameter sets."""
        slopes = jax.jacfwd(lambda x: jnp.log(noise_size(system(x).transition(state, row))))(x)  # type: ignore[arg-type]
        slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
        return jnp.sum(slopes, axis=0) / jnp.maximum(jnp.sum(slopes != 0, axis=0), 1)

    drift = jax.jacfwd(lambda x: system(x).transition(state, row).mean)(start)  # type: ignore[attr-defined]
    rate = growth(start)
    moves = (rate != 0) & jnp.all(drift == 0, axis=0)
    rate = jnp.where(moves, rate, 1)
    # A logarithm of a variance has the same rate everywhere. Otherwise the variance is a power.
    logarithm = jnp.abs(growth(start + moves / rate) / rate - 1) < 0.1

    def raised(inflation: Array) -> Vector:
        power = start * jnp.exp(inflation / jnp.where(start == 0, 1, rate * start))
        x = jnp.where(moves, jnp.where(logarithm, start + inflation / rate, power), start)
        return jnp.clip(jnp.where(jnp.isfinite(x), x, start), *bounds)

    return jax.vmap(raised)(_INFLATIONS)
