"""Further starts for a model that has none of its own to offer."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.numerics import lapack
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import Rounding
from jaxid.optimise.coordinates import Bounds, Vector, scatter, unit_scale
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum

_MOST_STARTS, _AGREEING = 16, 5

# Beyond this many parameters, as in a network, every start has a minimum of its own.
_MOST_PARAMETERS = 30

# Multiples of the usual scatter: of what the best minimum determines, and of what it has lost.
_NARROW, _WIDE = 0.7, 2.0

_NEARBY = 0.3  # the share of all that scatter, for starts that must stay near

_RIDGE = Rounding(1e-12)


def normal_table(starts: int, size: int, key: PRNGKeyArray | None) -> Float[Array, "starts k"]:
    """Zeros, then normal numbers: random with a key, and an even fixed pattern without."""
    if key is not None:
        return jax.random.normal(key, (starts, size)).at[0].set(0)
    # The additive recurrence on square roots of primes fills a cube evenly in any dimension.
    numbers = np.arange(2, 20 + 20 * size)
    primes = [n for n in numbers if np.all(n % numbers[: int(np.sqrt(n)) - 1])][:size]
    uniform = (0.5 + np.outer(np.arange(starts), np.sqrt(primes))) % 1
    return jnp.asarray(np.vectorize(NormalDist().inv_cdf)(uniform), float)


def scattered(own: Vector, bounds: Bounds) -> Proposals:
    """Starts around the best minimum so far and around the model's `own` start, in turn."""
    most = _MOST_STARTS if len(own) <= _MOST_PARAMETERS else 1
    return Proposals(
        partial(_start, own, bounds), most, _AGREEING, doubtful=partial(_is_degenerate, bounds)
    )


def scattered_nearby(own: Vector, bounds: Bounds, most: int) -> Proposals:
    """Few and near, for a model that is far slower at wild values."""
    usual = scattered(own, bounds)
    return usual._replace(start=partial(_nearer, usual.start), most=min(usual.most, most))


def _nearer(start: Callable[..., Vector], number: Array, normal: Vector, best: Minimum) -> Vector:
    return start(number, _NEARBY * normal, best)


def _is_degenerate(bounds: Bounds, minimum: Minimum) -> Bool[Array, ""]:
    """An unbounded parameter may have a large relative error merely by being near 0."""
    bounded = jnp.isfinite(bounds.lower) | jnp.isfinite(bounds.upper)
    return jnp.any(bounded & _lost(minimum, bounds))


def _start(
    own: Vector, bounds: Bounds, number: Int[Array, ""], normal: Vector, best: Minimum
) -> Vector:
    """A false minimum mostly has the right scales, but has let some rate run to 0 or infinity."""
    lost, around_best = _lost(best, bounds), number % 2 == 1
    centre = jnp.where(around_best & ~lost, best.x, own)
    width = jnp.where(lost, _WIDE, jnp.where(around_best, _NARROW, 1))
    return scatter(centre, bounds, width * normal)


def _lost(minimum: Minimum, bounds: Bounds) -> Bool[Array, " k"]:
    """The parameters whose standard error exceeds their size."""
    information = minimum.local.information
    scale = unit_scale(information)
    values, vectors = lapack.eigh(information * outer(scale, scale))
    errors = scale * jnp.sqrt(vectors**2 @ (1 / (jnp.abs(values) + _RIDGE.share)))
    gap = bounds.nearest(minimum.x)[0]
    return (scale == 0) | ~(errors < jnp.minimum(gap, jnp.abs(minimum.x)))
