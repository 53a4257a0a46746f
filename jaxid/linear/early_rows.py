"""Whether the outputs of a record's first dead time bias a fit.

They answer to inputs from before the record, which a model can only take as constant. An estimated
first state absorbs the past of all later rows, so a fit without those outputs assumes nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.base.node import replaced
from jaxid.data.records import Record, Records
from jaxid.model.interface import Model
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import solve
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector


def pull(
    model: Model, unassuming: Model, free: Vector, records: Records, dead_time: Float[Array, ""]
) -> Float[Array, ""]:
    """The Newton step from `free` that leaving them out would cause, in standard errors.

    The `unassuming` model is the same, but estimates its first state.
    """

    def local(left_out: Bool[Array, ""]) -> Sensitivity:
        def later(stack: Record) -> Record:
            t = stack.data.t
            y = jnp.where(left_out & (t < t[..., :1] + dead_time)[..., None], jnp.nan, stack.data.y)
            return stack._replace(data=replaced(stack.data, y=y))

        kept = replaced(records, stacks=tuple(map(later, records.stacks)))
        return choose(left_out, unassuming, model).sensitivity(free, kept)

    # At a corner or a bound the gradient with all rows is not 0.
    gradients, information, _ = lax.map(local, jnp.array([False, True]))
    change = gradients[1] - gradients[0]
    return jnp.sqrt(jnp.abs(change @ solve(information[1], change)))
