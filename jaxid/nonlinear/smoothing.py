"""Particle smoothers: the states, and pairs of successive states, given all the measurements."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.model.distributions import as_normal
from jaxid.nonlinear import draws
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.filtering import (
    Ancestry,
    Cloud,
    Filter,
    Step,
    advance,
    first_cloud,
    flushed_exp,
    noise_for,
)
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.system import Row, System, traits
from jaxid.numerics import random_numbers
from jaxid.numerics.small import outer

SMOOTHERS = ("mcmc", "exact")


class Smoothed(NamedTuple):
    """Weighted particles for each row. A closed-form M step gets all records end to end.

    Attributes:
        rows: `y`, `observed`, `u`, `t` and `dt` of each row; `first` marks the start of a
            record, and `moves` the rows that have a next one.
        x: The particles, `(rows, particles, nx)`.
        weights: Their smoothed weights, `(rows, particles)`, which sum to 1 in each row.
        successor: For each particle, the mean of the next row's state, shaped like `x`.
        successor_cov: Its covariance, `(rows, particles, nx, nx)`. None for "mcmc", where each
            particle has one successor.
        filter_weights: The weights before smoothing. None for "mcmc".
    """

    rows: Row
    x: Float[Array, "rows particles nx"]
    weights: Float[Array, "rows particles"]
    successor: Float[Array, "rows particles nx"]
    successor_cov: Float[Array, "rows particles nx nx"] | None
    filter_weights: Float[Array, "rows particles"] | None


def smooth(
    system: System,
    rows: Row,
    key: Key,
    particles: int,
    smoother: str,
    resampling: str = "systematic",
    proposal: Proposal | None = None,
) -> tuple[Smoothed, Float[Array, ""]]:
    """The smoothed particles of one record, and the filter's log-likelihood."""
    forward_key, backward_key = draws.split(key)
    forward = Filter(particles, resampling, proposal=proposal)
    if smoother == "exact":
        steps = forward.run(system, rows, forward_key, lambda step: step)
        return _reweight(system, rows, steps), jnp.sum(steps.loglik)
    ancestry = forward.ancestry(system, rows, forward_key)
    return _sample_backward(system, rows, ancestry, backward_key), jnp.sum(ancestry.loglik)


def _sample_backward(system: System, rows: Row, steps: Ancestry, key: Key) -> Smoothed:
    """Trace each path back, offering it another parent in one Metropolis step a row. O(M).

    The parents are the resampled particles, so they have equal weights and any may be offered.
    """
    count = steps.ancestors.shape[1]

    def step(later: tuple[Cloud, Array], given: Any) -> Any:
        (successor, own), (row, x, ancestors, offered, log_chance) = later, given
        pair = ancestors.at[jnp.stack([own, offered])].get(mode="clip")
        density = jax.vmap(system.log_transition, (0, 0, None))
        parents = x.at[pair].get(mode="clip")
        kept, other = jax.vmap(density, (0, None, None))(parents, successor, row)
        chosen = jnp.where(row.moves & (other - kept > log_chance), pair[1], pair[0])
        state = x.at[chosen].get(mode="clip")
        return (state, chosen), state

    given = rows, steps.x, steps.ancestors, *draws.in_bulk(_offers, key, steps.ancestors.shape)
    x = lax.scan(step, (steps.x[-1], jnp.arange(count, dtype=jnp.int32)), given, reverse=True)[1]
    weights = jnp.full(steps.ancestors.shape, 1 / count)
    return Smoothed(rows, x, weights, jnp.concatenate([x[1:], x[-1:]]), None, None)


def _offers(
    key: PRNGKeyArray, shape: tuple[int, ...]
) -> tuple[Int[Array, "rows particles"], Float[Array, "rows particles"]]:
    """A parent to offer to each path, and the log ratio of densities that it must exceed."""
    offer, chance = random_numbers.uniform(key, (2, *shape))
    return jnp.minimum((offer * shape[1]).astype(jnp.int32), shape[1] - 1), jnp.log(chance)


def pair_densities(system: System, x: Cloud, successors: Cloud, row: Row) -> Array:
    """log p(successors[j] | x[i]), `(particles, particles)`."""
    to_each = jax.vmap(system.log_transition, (None, 0, None))
    return jax.vmap(to_each, (0, None, None))(x, successors, row)


def pair_weights(log_densities: Array, filtered: Array, later: Array) -> Array:
    """Lemma 6.1: the smoothed weight of particle i with successor j, for one row."""
    log_pairs = jnp.log(filtered)[:, None] + log_densities
    log_pairs = jnp.where(log_pairs < jnp.inf, log_pairs, -jnp.inf)
    top = jnp.max(log_pairs, axis=0, keepdims=True)
    pairs = flushed_exp(log_pairs - jnp.where(top > -jnp.inf, top, 0))
    later = jnp.where(later > 1e-60, later, 0)
    return pairs * (later / jnp.maximum(jnp.sum(pairs, axis=0), 1))[None, :]


def _reweight(system: System, rows: Row, steps: Step) -> Smoothed:
    """Algorithm 3. O(M²), with only one row's pairs in memory."""

    def step(later: tuple[Cloud, Array], given: Any) -> Any:
        (successors, later_weights), (row, x, filtered) = later, given
        best = jnp.argmax(filtered)
        x = jnp.where(filtered[:, None] > 0, x, x[best][None])
        pairs = pair_weights(pair_densities(system, x, successors, row), filtered, later_weights)
        weights = jnp.sum(pairs, axis=1)
        centre = successors[jnp.argmax(later_weights)][None]
        offsets, share = successors - centre, 1 / jnp.where(weights > 1e-200, weights, 1)
        mean = share[:, None] * (pairs @ offsets)
        cov = share[:, None, None] * jnp.tensordot(pairs, outer(offsets, offsets), 1)
        weights = jnp.where(row.moves, weights, filtered)
        return (x, weights), (x, weights, centre + mean, cov - outer(mean, mean))

    last = steps.x[-1], steps.weights[-1]
    last = jnp.nan_to_num(last[0], posinf=0, neginf=0), last[1]
    found = lax.scan(step, last, (rows, steps.x, steps.weights), reverse=True)[1]
    x, weights, successor, cov = found
    return Smoothed(rows, x, weights, successor, cov, steps.weights)


def lacks_density(system: System, rows: Row, key: Key) -> Bool[Array, ""]:
    """Whether a normal transition has an entry without noise, from every state that is tried."""
    if not traits(system, rows).normal_transition:
        return jnp.array(False)

    def variances(x: Array, row: Row) -> Array:
        return as_normal(system.transition(x, row)).decorrelated(None)[1]

    def noiseless(x: Array) -> Array:
        return jax.vmap(variances, (None, 0))(x, rows) == 0

    x, row = first_cloud(system, key, 8), jax.tree.map(lambda leaf: leaf[0], rows)
    moved = advance(system, x, row, noise_for(True, key, *x.shape))
    found = jax.vmap(noiseless)(jnp.concatenate([x, moved]))
    return jnp.any(jnp.all(found, axis=(0, 1)))
