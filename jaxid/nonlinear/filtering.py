"""The particle filter, in log weights.

Without a proposal it is the bootstrap filter: Algorithm 2 of Schön, Wills & Ninness (2011).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.model.distributions import Normal, draw
from jaxid.nonlinear import draws, resampling
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.proposal import Proposal, propose, require_proposal
from jaxid.nonlinear.system import Row, System, traits
from jaxid.numerics import random_numbers

Cloud = Float[Array, "particles nx"]

# With fewer effective particles than this, one particle carries a row.
COLLAPSED = 1.5

# Up to this many random numbers are drawn before the loop, where they cost less.
_DRAWN_AHEAD = 2**19


class Step(NamedTuple):
    """The filter at one row, or at all of them along a first axis."""

    x: Float[Array, "*rows particles nx"]
    prior: Float[Array, "*rows particles"]  # the weights before the row's measurement
    weights: Float[Array, "*rows particles"]  # and after it
    ancestors: Int[Array, "*rows particles"]  # of the next row's particles
    loglik: Float[Array, "*rows"]  # of the row's measurement, given the earlier ones
    ess: Float[Array, "*rows"]


class Ancestry(NamedTuple):
    """What paths are traced back through. The fields are those of `Step`."""

    x: Float[Array, "rows particles nx"]
    ancestors: Int[Array, "rows particles"]
    loglik: Float[Array, " rows"]


def flushed_exp(x: Array) -> Array:
    """eˣ for x ≤ 0, with 0 for what is negligible. Products that underflow are very slow."""
    return jnp.where(x > math.log(jnp.finfo(x.dtype).tiny) / 4, jnp.exp(x), 0)


def noise_for(normal: bool, key: Key, particles: int, nx: int) -> Array:
    """What `advance` needs: standard normal numbers for a `Normal`, and otherwise keys."""
    if normal:
        return draws.in_bulk(random_numbers.normal, key, (particles, nx))
    return draws.typed(draws.split(key, particles))


def advance(system: System, x: Cloud, row: Row, drawn: Array) -> Cloud:
    """A successor for each particle. After a record's last row they stand still."""

    def one(x: Array, drawn: Array) -> Array:
        step = system.transition(x, row)
        if isinstance(step, Normal):
            return step.from_standard(drawn.astype(float))
        return draw(step, drawn)

    return jnp.where(row.moves, jax.vmap(one)(x, drawn), x)


def first_cloud(system: System, key: Key, particles: int) -> Cloud:
    start = system.initial()
    if isinstance(start, Normal):
        return jax.vmap(start.from_standard)(draws.normal(key, (particles, len(start.mean))))
    return jax.vmap(lambda key: draw(start, key))(draws.typed(draws.split(key, particles)))


class _Predicted(NamedTuple):
    """The particles of a row before its measurement. Log weights are relative to 1 / particles."""

    x: Cloud
    log_prior: Float[Array, " #particles"]  # the weights that were not resampled away
    log_ratio: Float[Array, " particles"] | None  # of the transition's density to a proposal's


@dataclass(frozen=True)
class Filter:
    """The settings of a particle filter. `jid.particle_filter` describes them."""

    particles: int
    resampling: str = "systematic"
    threshold: float = 1.0
    proposal: Proposal | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", require_count("particles", self.particles, 2))
        require_choice("resampling", self.resampling, resampling.SCHEMES)
        require_proposal(self.proposal)
        if not (isinstance(self.threshold, int | float) and 0 <= self.threshold <= 1):
            raise InputError(
                f"threshold is a share of the particles, from 0 to 1, not {self.threshold!r}."
            )

    def ancestry(self, system: System, rows: Row, key: Key) -> Ancestry:
        """What the backward pass of the "mcmc" smoother needs."""
        return self.run(system, rows, key, lambda s: Ancestry(s.x, s.ancestors, s.loglik))

    def run(self, system: System, rows: Row, key: Key, keep: Callable[[Step], PyTree]) -> PyTree:
        """What `keep` takes from each row's `Step`."""
        count, known = self.particles, traits(system, rows)
        first_key, noise_key, uniform_key = draws.split(key, 3)
        length, normal = len(rows.t), known.normal_transition
        bootstrap = self.proposal is None
        ahead = bootstrap and normal and length * count * known.nx <= _DRAWN_AHEAD
        if ahead:
            noise = draws.in_bulk(random_numbers.normal, noise_key, (length, count, known.nx))
        else:
            noise = draws.split(noise_key, length)
        one = self.resampling == "systematic"
        if one:
            chances = draws.uniform(uniform_key, (length, 1))
        else:
            chances = draws.split(uniform_key, length)

        def move(x: Cloud, row: Row, following: Row, drawn: Array) -> tuple[Cloud, Array | None]:
            if self.proposal is not None:
                return propose(self.proposal, system, x, row, following, draws.typed(drawn))
            drawn = drawn if ahead else noise_for(normal, draws.typed(drawn), count, known.nx)
            return advance(system, x, row, drawn), None

        def step(state: _Predicted, given: Any) -> Any:
            (x, log_prior, log_ratio), (row, following, drawn, chance) = state, given
            uniform = chance if one else jax.random.uniform(draws.typed(chance), (count,))
            log_weights = jax.vmap(system.log_observation, (0, None))(x, row)
            if log_ratio is not None:
                log_weights += log_ratio
            usable = (log_weights < jnp.inf) & jnp.all(jnp.isfinite(x), axis=1)
            log_weights = jnp.where(usable, log_weights + log_prior, -jnp.inf)
            # After an impossible reading the filter goes on as if it were missing.
            top = jnp.max(log_weights)
            log_weights = jnp.where(top > -jnp.inf, log_weights - top, log_prior)
            weights = flushed_exp(log_weights)
            total = jnp.sum(weights)
            ess = total**2 / jnp.sum(weights**2)
            ancestors = resampling.SCHEMES[self.resampling](weights, uniform)
            log_next = jnp.zeros_like(log_prior)
            if self.threshold < 1:
                due = ess < self.threshold * count
                ancestors = jnp.where(due, ancestors, jnp.arange(count, dtype=jnp.int32))
                log_next = jnp.where(due, 0, log_weights - jnp.log(total / count))
            loglik = jnp.where(row.observed.any(), top + jnp.log(total / count), 0)
            prior = jnp.exp(log_prior if log_ratio is None else log_prior + log_ratio)
            prior = jnp.broadcast_to(prior / count, (count,))
            found = Step(x, prior, weights / total, ancestors, loglik, ess * (top > -jnp.inf))
            moved, log_ratio = move(x.at[ancestors].get(mode="clip"), row, following, drawn)
            return _Predicted(moved, log_next, log_ratio), keep(found)

        log_prior = jnp.zeros(count if self.threshold < 1 else ())
        log_ratio = None if bootstrap else jnp.zeros(count)
        start = _Predicted(first_cloud(system, first_key, count), log_prior, log_ratio)
        following = None if bootstrap else jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), rows)
        return lax.scan(step, start, (rows, following, noise, chances))[1]


def moments(x: Float[Array, "*rows particles n"], weights: Array) -> tuple[Array, Array]:
    """The weighted mean and variance. A particle without weight may hold anything."""

    def of_state(x: Array) -> tuple[Array, Array]:
        x = jnp.where(weights > 0, x, 0)
        mean = jnp.sum(weights * x, axis=-1)
        return mean, jnp.sum(weights * (x - mean[..., None]) ** 2, axis=-1)

    # One state at a time, since XLA is slow to sum any axis but the last.
    mean, var = lax.map(of_state, jnp.moveaxis(x, -1, 0))
    return jnp.moveaxis(mean, 0, -1), jnp.moveaxis(var, 0, -1)
