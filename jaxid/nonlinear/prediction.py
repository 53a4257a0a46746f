"""Predicted and random outputs of a nonlinear model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.data.prediction import Prediction
from jaxid.model.distributions import as_normal, draw, has_moments
from jaxid.nonlinear import filtering, kalman
from jaxid.nonlinear.system import Row, System, traits
from jaxid.numerics.small import diagonal
from jaxid.numerics.trees import choose


def _unmeasured(rows: Row) -> Row:
    return rows._replace(observed=jnp.zeros_like(rows.observed))


def _carried(move: Callable[..., PyTree], states: PyTree, rows: Row, horizon: int) -> PyTree:
    """From each row's state one step ahead to its state `horizon` steps ahead.

    `move(state, row, number)` takes a state to the next row without a measurement.
    """
    index = jnp.arange(len(rows.t))

    def further(step: Array, states: PyTree) -> PyTree:
        moved = jax.vmap(move)(states, rows, step * len(index) + index)
        return jax.tree.map(lambda old, new: jnp.concatenate([old[:1], new[:-1]]), states, moved)

    return states if horizon == 1 else lax.fori_loop(1, min(horizon, len(index)), further, states)


def by_kalman(system: System, rows: Row, horizon: int | None) -> Prediction:
    """With the extended filter. A horizon of None is a simulation."""
    states = kalman.filter_pass(system, _unmeasured(rows) if horizon is None else rows)[0]

    def move(state: kalman.Belief, row: Row, _: Array) -> kalman.Belief:
        return kalman.advance(system, state, row, kalman.extended)

    def output(state: kalman.Belief, row: Row) -> Prediction:
        mean, cov = kalman.extended(lambda x: system.observation(x, row), state, None).belief()
        return Prediction(mean, diagonal(cov))

    return jax.vmap(output)(_carried(move, states, rows, horizon or 1), rows)


def by_particles(
    system: System, rows: Row, horizon: int | None, key: PRNGKeyArray, particles: int
) -> Prediction:
    """With a particle filter. A horizon of None is a simulation."""
    known = traits(system, rows)
    filter_key, move_key, output_key = jax.random.split(key, 3)
    seen = _unmeasured(rows) if horizon is None else rows
    clouds = filtering.Filter(particles).run(system, seen, filter_key, lambda step: step.x)

    def move(x: Array, row: Row, number: Array) -> Array:
        key = jax.random.fold_in(move_key, number)
        noise = filtering.noise_for(known.normal_transition, key, particles, known.nx)
        return filtering.advance(system, x, row, noise)

    def conditional(x: Array, row: Row, key: PRNGKeyArray) -> tuple[Array, Array]:
        reading = system.observation(x, row)
        if has_moments(reading):
            return as_normal(reading).mean, as_normal(reading).var
        return draw(reading, key), jnp.zeros_like(row.y)

    def output(given: Any) -> Prediction:
        x, row, key = given
        means, noise = jax.vmap(conditional, (0, None, 0))(x, row, jax.random.split(key, particles))
        # The filter drops particles that left the model's domain. A minority cannot speak for all.
        valid = jnp.all(jnp.isfinite(x), axis=1, keepdims=True) & ~jnp.isnan(means + noise)
        valid &= 2 * jnp.sum(valid, axis=0, keepdims=True) > particles
        mean = means.mean(axis=0, where=valid)
        return Prediction(mean, ((means - mean[None]) ** 2 + noise).mean(axis=0, where=valid))

    clouds = _carried(move, clouds, rows, horizon or 1)
    return lax.map(output, (clouds, rows, jax.random.split(output_key, len(clouds))))


def random_outputs(system: System, rows: Row, key: PRNGKeyArray) -> Float[Array, "rows ny"]:
    def step(x: Array, given: Any) -> tuple[Array, Array]:
        row, keys = given
        moved = choose(row.moves, draw(system.transition(x, row), keys[0]), x)
        return moved, draw(system.observation(x, row), keys[1])

    first_key, key = jax.random.split(key)
    keys = jax.random.split(key, (len(rows.t), 2))
    return lax.scan(step, draw(system.initial(), first_key), (rows, keys))[1]
