"""The slope and curvature of a likelihood that can only be estimated, by fitting a quadratic.

Louis' identity gives the information as the difference of two terms, which nearly cancel when the
states are poorly measured; their Monte Carlo errors do not. Values of the likelihood about one
standard error away have no such weakness, and assume nothing about the distributions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimate.uncertainty import invert
from jaxid.nonlinear import draws
from jaxid.nonlinear.draws import Key
from jaxid.numerics import lapack
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import outer, symmetric
from jaxid.optimise.coordinates import Bounds, Vector, local_chart

# The probes grow with the square of the number of parameters.
MOST_PARAMETERS = 20

_ROUNDS = 10
_CENTRES = 16
_LONGEST_STEP = 2.0  # in standard errors
_WIDEST_CHANGE = 16.0  # of the curvature in one round

# A curvature, relative to the expected one, is 0 below the first of these however exact the
# probes are, and is not 0 above the second however noisy.
_FLAT = 0.05, 0.5


class Surface(NamedTuple):
    """What the last round of probes found."""

    x: Vector
    information: Float[Array, "k k"]
    distance: Float[Array, ""]  # from x to the maximum, in standard errors
    error: Float[Array, ""]  # of a curvature, relative to the expected one


class _Probing(NamedTuple):
    rounds: Int[Array, ""]
    surface: Surface
    guide: Float[Array, "k k"]  # the information that spaces the next probes
    going: Bool[Array, ""]


def _design(k: int) -> tuple[np.ndarray, np.ndarray]:
    """Opposite pairs of probes and some at the centre, and the regressors of a quadratic."""
    i, j = np.triu_indices(k)
    pairs = max(64, 3 * len(i))
    directions = np.random.default_rng(0).normal(size=(pairs, k))  # a fixed, even pattern
    directions *= np.sqrt(k + 1) / np.linalg.norm(directions, axis=1, keepdims=True)
    # Two radii tell the slope from the skewness, which would otherwise shift the maximum.
    directions[::3] /= 2.5
    z = np.vstack([directions, -directions, np.zeros((_CENTRES, k))])
    skew = z * np.sum(z**2, axis=1, keepdims=True)
    return z, np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j] / (1 + (i == j)), skew])


def _quadratic(losses: Float[Array, " probes"], k: int) -> tuple[Vector, Array, Array]:
    """The gradient and Hessian in the probes' coordinates, and the error of the Hessian."""
    regressors = _design(k)[1]
    solver = np.linalg.pinv(regressors)
    # A probe where the model is invalid counts as a steep rise.
    centre = jnp.median(losses[-_CENTRES:])
    rises = jnp.fmin(losses - centre, _WIDEST_CHANGE * (k + 1) / 2)
    found = jnp.matmul(solver, rises)
    upper = jnp.zeros((k, k)).at[np.triu_indices(k)].set(found[1 + k : -k])
    error = jnp.std(rises[-_CENTRES:], ddof=1) * np.linalg.norm(solver[1 + k])
    error = jnp.where(jnp.all(jnp.isfinite(losses)), error, jnp.inf)
    return found[1 : 1 + k], upper + jnp.triu(upper, 1).T, error


def explore(
    loglik: Callable[[Vector, Key], Array],
    x: Vector,
    held: Bool[Array, " k"],
    bounds: Bounds,
    complete: Float[Array, "k k"],
    key: Key,
    climb: bool,
) -> Surface:
    """Widen the probes from the scale of the `complete` information until they fit the surface.

    With `climb`, each round also takes a Newton step. The `held` parameters stay as they are.
    """
    k, zeros = len(x), jnp.zeros_like(x)
    complete = jnp.where(outer(~held, ~held), complete, 0)
    probes, known = _design(k)[0], invert(complete, held)
    units = jnp.where(known.scale > 0, known.scale, 1)
    # What the complete data cannot determine, the measurements cannot either.
    pinned = known.null / outer(units, units)

    def one_round(state: _Probing) -> _Probing:
        rounds, before, guide, _ = state
        chart = local_chart(before.x, bounds, Sensitivity(zeros, guide, guide), jnp.array(1), 0)
        keys = draws.split(draws.fold_in(key, rounds), len(probes))
        losses = lax.map(
            lambda given: -loglik(jnp.where(held, x, chart(given[0])), given[1]), (probes, keys)
        )
        gradient, hessian, error = _quadratic(losses, k)

        jacobian = jax.jacfwd(chart.__call__)(zeros) / units[:, None]
        jacobian = jnp.where(outer(~held, ~held), jacobian, 0)
        jacobian += jnp.diag(1.0 * jnp.all(jacobian == 0, axis=1))
        back = jnp.linalg.inv(jacobian)
        values, vectors = lapack.eigh(hessian + jacobian.T @ known.null @ jacobian)
        slope = vectors.T @ gradient

        def information(values: Vector) -> Array:
            return symmetric((back.T @ vectors * values[None]) @ vectors.T @ back)

        step = -vectors @ (slope / jnp.maximum(values, 0.5))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(step))
        distance = jnp.linalg.norm(slope / jnp.sqrt(jnp.maximum(values, 0.25)))
        kept = jnp.eye(k) - known.null
        seen = kept @ information(jnp.where(flat(values, error), 0, values)) @ kept
        moved = jnp.where(held, x, chart(step)) if climb else before.x
        seen = jnp.where(outer(~held, ~held), seen, 0)
        found = Surface(moved, seen / outer(units, units), distance, error)
        guide = information(jnp.clip(values, 1 / _WIDEST_CHANGE, _WIDEST_CHANGE))
        guide = kept @ guide @ kept / outer(units, units) + pinned
        settled = (values[0] > 0.5) & (values[-1] < 2) & ((distance < 0.5) | (not climb))
        return _Probing(rounds + 1, found, guide, jnp.isfinite(distance) & ~settled)

    unknown = jnp.array(jnp.inf, float)
    unseen = Surface(x, complete, unknown, unknown)
    state = _Probing(jnp.array(0), unseen, complete + pinned, jnp.array(True))
    return lax.while_loop(lambda s: (s.rounds < _ROUNDS) & s.going, one_round, state).surface


def flat(curvatures: Vector, error: Float[Array, ""]) -> Bool[Array, " k"]:
    """Which curvatures cannot be told from 0."""
    return curvatures < jnp.clip(2 * error, *_FLAT)
