"""The best minimum so far, against which a further start is screened."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.base.status import Status
from jaxid.numerics.small import matvec
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Minimum, rounding

# Minima whose losses, on the scale of −log L, differ by less than this are equally low.
SAME_LOSS = 0.01

# A minimum within this of the lowest lies inside one parameter's 95% confidence interval.
RIVAL_LOSS = 2.0

# The share by which the rise of the loss within a bowl may differ from the information's.
_QUADRATIC = 0.25


class Incumbent(NamedTuple):
    """Before the first search there is `none`, whose value is infinite."""

    x: Vector
    value: Float[Array, ""]
    information: Float[Array, "k k"]
    converged: Bool[Array, ""]

    @staticmethod
    def none(like: Vector) -> "Incumbent":
        flat = jnp.zeros((len(like), len(like)))
        return Incumbent(like, jnp.array(jnp.inf, float), flat, jnp.array(False))

    @staticmethod
    def of(minimum: Minimum) -> "Incumbent":
        converged = minimum.status == Status.CONVERGED
        return Incumbent(minimum.x, minimum.value, minimum.local.information, converged)

    def squared_distance(self, x: Vector) -> Float[Array, ""]:
        """In standard errors."""
        return jnp.vdot(x - self.x, matvec(self.information, x - self.x))

    def is_level_with(self, value: Float[Array, ""]) -> Bool[Array, ""]:
        return jnp.abs(value - self.value) < SAME_LOSS + rounding(value)

    def is_at(self, x: Vector, value: Float[Array, ""], redundancy: int) -> Bool[Array, ""]:
        """Whether a point lies in this minimum's bowl. Signs do not count, as a deviation's."""
        if redundancy:  # then only the loss tells one minimum from another
            return self.is_level_with(value)
        squared = jnp.minimum(*map(self.squared_distance, (x, jnp.copysign(x, self.x))))
        in_bowl = jnp.abs(value - self.value - squared / 2) < _QUADRATIC * squared / 2
        return (self.is_level_with(value) & (squared < 1)) | (in_bowl & (squared < len(x)))
