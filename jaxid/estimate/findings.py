"""What the data say about a fit's errors, beyond the curvature of its loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.stored import storable

# In place of an input's order of excitation, where that is not what the fit lacks.
SUFFICIENT = -1


@storable
class Findings(NamedTuple):
    residual_dof: Float[Array, "*batch"]  # behind an estimated variance; infinite without one
    widening: Float[Array, "*batch"]  # of intervals, since that estimate is too low
    colour: Float[Array, "*batch"]  # the largest autocorrelation of plainly coloured errors
    poor_order: Int[Array, "*batch nu"]  # of each input that excites too little
    constant: Bool[Array, "*batch ny"]  # which outputs are
    # In standard errors: how far the outputs that answer to inputs before a record move the fit.
    early_pull: Float[Array, "*batch"] | None = None

    @staticmethod
    def none(ny: int, nu: int) -> "Findings":
        numbers = jnp.array(jnp.inf, float), jnp.ones(()), jnp.zeros(())
        return Findings(*numbers, jnp.full(nu, SUFFICIENT, int), jnp.zeros(ny, bool))
