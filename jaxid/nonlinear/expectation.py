"""Q, the expected log density of states and measurements together, from smoothed particles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxid.model.distributions import as_normal, fisher_coordinates, log_density
from jaxid.nonlinear.resampling import multinomial
from jaxid.nonlinear.smoothing import Smoothed, pair_densities, pair_weights
from jaxid.nonlinear.system import Row, System, traits
from jaxid.optimise.coordinates import Vector

# The information only scales the M step, so about this many terms for each parameter are enough.
_TERMS = 150


def _weighted(weights: Array, terms: Array) -> Float[Array, ""]:
    return jnp.sum(jnp.where(weights > 0, weights * terms, 0))


def _each(function: Callable[..., Array], rows: Row, *particles: Array) -> Array:
    """`function(row, one of each array)` for every row and particle."""
    return jax.vmap(jax.vmap(function, (None, *[0] * len(particles))))(rows, *particles)


def _moving(rows: Row, arrays: PyTree) -> PyTree:
    """A record's last row borrows another's values. Standing still may have no finite slope."""
    source = jnp.where(rows.moves, jnp.arange(len(rows.t)), jnp.argmax(rows.moves))
    return jax.tree.map(lambda array: array[source], arrays)


def expected_loglik(
    system: System, smoothed: Smoothed, starts: np.ndarray, previous: System
) -> Float[Array, ""]:
    """Q = I₁ + I₂ + I₃. `previous` gave the particles, and `starts` are the records' first rows."""
    rows, x, weights, successor, cov, _ = smoothed
    initial = jax.vmap(jax.vmap(lambda x: log_density(system.initial(), x)))(x[starts])
    measured = _each(lambda row, x: system.log_observation(x, row), rows, x)
    total = _weighted(weights[starts], initial) + _weighted(weights, measured)

    def sampled(row: Row, x: Array, successor: Array) -> Array:
        return system.log_transition(x, successor, row)

    def averaged(row: Row, x: Array, mean: Array, cov: Array) -> Array:
        return as_normal(system.transition(x, row)).expected_log_prob(mean, cov)

    normal = traits(system, rows).normal_transition
    if cov is None and not normal:
        borrowed = _moving(rows, (rows, x, successor))
        moved = _each(sampled, *borrowed)
    elif cov is None:
        moved = _each(sampled, rows, x, successor)
    elif normal:
        moved = _each(averaged, rows, x, successor, cov)
    else:
        return total + _over_pairs(system, smoothed, previous)
    return total + _weighted(weights * rows.moves[:, None], moved)


def _over_pairs(system: System, smoothed: Smoothed, previous: System) -> Float[Array, ""]:
    """I₂ for any transition. Each row's pair weights are computed afresh, never stored."""

    @jax.checkpoint
    def of_row(given: Any) -> Array:
        moves, (row, x, filtered, successors, later) = given
        pairs = pair_weights(pair_densities(previous, x, successors, row), filtered, later)
        return _weighted(pairs * moves, pair_densities(system, x, successors, row))

    later = (jnp.roll(array, -1, axis=0) for array in (smoothed.x, smoothed.weights))
    given = _moving(smoothed.rows, (smoothed.rows, smoothed.x, smoothed.filter_weights, *later))
    return jnp.sum(lax.map(of_row, (smoothed.rows.moves, given)))


def complete_information(
    system_at: Callable[[Vector], System], free: Vector, smoothed: Smoothed, starts: np.ndarray
) -> Float[Array, "k k"]:
    """The information that the parameters would have if the states were measured too."""
    rows, x, weights, successor, cov, _ = smoothed
    particles = weights.shape[1]
    count = min(max(-(-_TERMS * len(free) // len(x)), 4), particles)
    middles = (jnp.arange(count) + 0.5) / count
    if cov is None:
        chosen = jnp.broadcast_to((middles * particles).astype(int), (len(x), count))
        x, successor = (array[:, chosen[0]] for array in (x, successor))
    else:
        chosen = jax.vmap(multinomial, (0, None))(weights, middles)
        x, successor, cov = (jax.vmap(lambda a, i: a[i])(a, chosen) for a in (x, successor, cov))
        # A successor one standard deviation out has a typical slope, which its mean has not.
        sides = (-1.0) ** jnp.arange(count)[None, :, None]
        successor += sides * jnp.sqrt(jnp.abs(jnp.diagonal(cov, axis1=-2, axis2=-1)))
    everywhere = jnp.ones(x.shape[-1], bool)

    def coordinates(free: Vector) -> list[Array]:
        system = system_at(free)

        def moved(row: Row, x: Array, successor: Array) -> Array:
            return fisher_coordinates(system.transition(x, row), successor, everywhere & row.moves)

        def measured(row: Row, x: Array) -> Array:
            return fisher_coordinates(system.observation(x, row), row.y, row.observed)

        initial = jax.vmap(jax.vmap(lambda x: fisher_coordinates(system.initial(), x, everywhere)))
        return [initial(x[starts]), _each(moved, rows, x, successor), _each(measured, rows, x)]

    slopes = jax.vmap(lambda d: jax.jvp(coordinates, (free,), (d,))[1])(jnp.eye(len(free)))
    roots = jnp.concatenate([part.reshape(len(free), -1) for part in slopes], axis=1)
    return roots @ roots.T / count
