"""What is minimised, and what a search returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import outer
from jaxid.optimise.coordinates import Bounds, Vector, newton

Loss = Callable[[Vector], Float[Array, ""]]

# A search that can get no nearer than this many standard errors has converged all the same.
NEAR_ENOUGH = 1e-2


class Objective(NamedTuple):
    """A loss on the scale of −log L, where a change of ½ is one standard error.

    It is a pytree. The arguments of a function that is a `jax.tree_util.Partial` are among its
    leaves, so that a compiled step serves other data too.

    Attributes:
        loss: Of the free parameters, `(k,)`.
        sensitivity: The loss's gradient and information at the free parameters.
        n_obs: The number of observed values.
        redundancy: The number of directions in which the loss is constant by design.
        least_distance: A search that starts within so many standard errors of the minimum stays.
    """

    loss: Loss
    sensitivity: Callable[[Vector], Sensitivity]
    n_obs: Int[Array, ""]
    redundancy: int = 0
    least_distance: Float[Array, ""] | float = 0.0


def as_pytree(function: Any) -> Any:
    """A plain function as a pytree without leaves."""
    plain = callable(function) and not isinstance(function, Partial)
    return Partial(function) if plain else function


def _flatten(objective: Objective) -> tuple[tuple[Any, ...], int]:
    loss, sensitivity, n_obs, redundancy, least_distance = objective
    return (as_pytree(loss), as_pytree(sensitivity), n_obs, least_distance), redundancy


def _unflatten(redundancy: int, children: tuple[Any, ...]) -> Objective:
    loss, sensitivity, n_obs, least_distance = children
    return Objective(loss, sensitivity, n_obs, redundancy, least_distance)


jax.tree_util.register_pytree_node(Objective, _flatten, _unflatten)


def holding(objective: Objective, values: Vector, held: Bool[Array, " k"]) -> Objective:
    """The objective with some parameters held at their `values`. Which ones may be traced."""
    return objective._replace(
        loss=Partial(_held_loss, objective, values, held),
        sensitivity=Partial(_held_sensitivity, objective, values, held),
    )


def _held_loss(objective: Objective, values: Vector, held: Array, x: Vector) -> Float[Array, ""]:
    return objective.loss(jnp.where(held, values, x))


def _held_sensitivity(objective: Objective, values: Vector, held: Array, x: Vector) -> Sensitivity:
    gradient, *matrices = objective.sensitivity(jnp.where(held, values, x))
    kept = (jnp.where(outer(~held, ~held), matrix, 0) for matrix in matrices)
    return Sensitivity(jnp.where(held, 0, gradient), *kept)


def rounding(value: Float[Array, ""]) -> Float[Array, ""]:
    """How much of a change in a loss, which sums many rows, may be rounding error."""
    return 500 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))


class Progress(NamedTuple):
    """The iterations so far, and the lowest loss after each. Entry 0 is the start."""

    iterations: Int[Array, ""]
    losses: Float[Array, " limit"]


class Minimum(NamedTuple):
    """Where a search ended."""

    x: Vector
    value: Float[Array, ""]
    local: Sensitivity
    distance: Float[Array, ""]  # from the true minimum, in standard errors
    status: Int[Array, ""]
    progress: Progress


def minimum_at(
    x: Vector, value: Float[Array, ""], local: Sensitivity, bounds: Bounds, otherwise: Status
) -> Minimum:
    """A point from elsewhere. It has converged if a Newton step would hardly move it.

    `value` and `local` are the loss and its sensitivity at `x`. `otherwise` is the status of a
    point that has not converged, such as `Status.ITERATION_LIMIT`.
    """
    distance = newton(x, bounds, local).distance
    status = jnp.where(distance < NEAR_ENOUGH, Status.CONVERGED, otherwise)
    status = jnp.where(jnp.isfinite(value), status, Status.NON_FINITE_START)
    return Minimum(x, value, local, distance, status, Progress(jnp.array(0), value[None]))
