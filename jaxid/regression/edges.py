"""Counts whose means have run to the edge of what is possible, where information has no limit."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.numerics.tolerances import Rounding, epsilon
from jaxid.optimise.coordinates import Bounds, Vector
from jaxid.regression.base import RegressionBase
from jaxid.regression.cases import Cases, Column

# A count of 0 whose expected value is below this is being fitted by a limit.
_VANISHING = 1e-7

# In an exponential tail, a parameter moves a mean by at most its logarithm times itself, and no
# logarithm of a float comes near this.
_BEYOND_TAILS = 1e4

# Damped steps approach a bound geometrically. With this share of the way left, they have arrived.
_ARRIVED = Rounding(1e-12)


def onto_bounds(
    x: Vector, start: Vector, bounds: Bounds, loss: Callable[[Vector], Array]
) -> Vector:
    """The estimates, exactly on any bound that they have reached, if the fit is as good there."""
    nearer = jnp.where(x - bounds.lower < bounds.upper - x, *bounds)
    moved = jnp.where(jnp.abs(x - nearer) < _ARRIVED.share * jnp.abs(start - nearer), nearer, x)
    before, after = loss(x), loss(moved)
    return jnp.where(jnp.abs(after - before) <= _ARRIVED.share * jnp.abs(before), moved, x)


class Edges(NamedTuple):
    vanishing: Bool[Array, " rows"]  # in a tail, which reaches the edge only at infinity
    pinned: Bool[Array, " rows"]  # by finite parameters, as a control is by a baseline of 0
    weights: Column  # for the information


def edges(
    model: RegressionBase,
    cases: Cases,
    means: Column,
    weights: Column,
    slopes: Float[Array, "k rows"],
    size: Vector,
) -> Edges:
    """A tail tells nothing. A pinned row tells as much as it would with half a count expected.

    `size` is how large each parameter is meant to be. A binomial's failures are counts too.
    """
    y, gap = cases.y, means
    if model.family == "binomial":
        y, gap = jnp.where(y == 1, 0, y), jnp.where(y == 1, 1 - means, means)
    empty = model._counts & cases.observed & (y == 0) & (cases.n * gap < _VANISHING)
    reach = jnp.max(jnp.abs(slopes) * size[:, None], axis=0)
    pinned = empty & (reach > _BEYOND_TAILS * jnp.maximum(gap, epsilon()))
    vanishing = empty & ~pinned & (gap > 0)
    weights = jnp.where(vanishing, 0, weights)
    return Edges(vanishing, pinned, jnp.where(pinned, 2 * cases.n**2, weights))
