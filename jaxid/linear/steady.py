"""The exact likelihood of the innovations form without a covariance recursion (de Jong, 1991).

Given the first state, the predictor x⁺ = A x + B u + K (y − ŷ) is exact, and its errors have the
covariance R. They are linear in that state, about which they hold the information O. So with the
state's mean at its best and its covariance P0,

    −2 log L = Σ εᵀ R⁻¹ ε + N log det 2πR + log det(I + P0 O).

A row costs n² where the filter's costs n³. Gaps, or a predictor that diverges, need the filter.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.execution.marks import engine, usual
from jaxid.linear import likelihood
from jaxid.linear.backward import Gradient
from jaxid.linear.innovations import stays_finite
from jaxid.linear.kalman import System
from jaxid.numerics import lapack
from jaxid.numerics.rows import in_blocks
from jaxid.numerics.small import decorrelate, solve

_BLOCK = 64


def states(
    A: Float[Array, "n n"], pushes: Float[Array, "rows n"], x0: Float[Array, " n"]
) -> Float[Array, "rows n"]:
    """Of x⁺ = A x + push. Blocks of rows advance together, first from 0 to find their starts."""
    blocks = jnp.swapaxes(in_blocks(pushes, _BLOCK), 0, 1)

    def run(step: Array, start: Array, pushes: Array) -> tuple[Array, Array]:
        return lax.scan(lambda x, push: (x @ step.T + push, x), start, pushes)

    starts = run(jnp.linalg.matrix_power(A, _BLOCK), x0, run(A, 0 * blocks[0], blocks)[0])[1]
    return jnp.swapaxes(run(A, starts, blocks)[1], 0, 1).reshape(-1, len(A))[: len(pushes)]


class Predictor(NamedTuple):
    """x⁺ = F x + pushes, whose errors C x + rest have been whitened."""

    F: Float[Array, "n n"]
    pushes: Float[Array, "rows n"]
    C: Float[Array, "ny n"]
    rest: Float[Array, "rows ny"]
    log_det: Float[Array, ""]  # of 2πR
    whitener: Float[Array, "ny ny"]


def predictor(system: System) -> Predictor:
    ny = system.observed.shape[1]
    T, variances = decorrelate((system.W[:ny, :ny] + system.W[:ny, :ny].T) / 2)
    whitener = T / jnp.sqrt(variances)[:, None]
    gain = (system.W[ny:, :ny] + system.W[:ny, ny:].T) / 2 @ whitener.T
    C, rest = whitener @ system.H[:ny], system.shift[:, :ny] @ whitener.T
    F, pushes = system.H[ny:] - gain @ C, system.shift[:, ny:] - rest @ gain.T
    return Predictor(F, pushes, C, rest, jnp.sum(jnp.log(2 * jnp.pi * variances)), whitener)


def observability(F: Array, C: Array, rows: Int[Array, ""], most: int) -> Float[Array, "n n"]:
    """O = Σ (C Fᵗ)ᵀ C Fᵗ over the first `rows`, by their binary digits."""

    def digit(state: tuple[Array, ...], place: Array) -> tuple[tuple[Array, ...], None]:
        summed, power, stretch = state  # of 2**place rows
        summed = jnp.where((rows >> place) % 2 == 1, stretch + power.T @ summed @ power, summed)
        return (summed, power @ power, stretch + power.T @ stretch @ power), None

    start: tuple[Array, ...] = 0 * F, F, C.T @ C
    return lax.scan(digit, start, jnp.arange(most.bit_length()))[0][0]


def _loglik(system: System) -> Float[Array, ""]:
    F, pushes, C, rest, log_det, _ = predictor(system)
    information = observability(F, C, system.length, len(rest))

    def errors(x0: Array) -> Array:
        return jnp.where(system.observed, states(F, pushes, x0) @ C.T + rest, 0)

    # At its best, a change of the state changes nothing.
    pulls = jnp.pad(lax.stop_gradient(errors(system.x0) @ C)[::-1], ((0, 1), (0, 0)))
    slope = states(lax.stop_gradient(F.T), pulls, 0 * system.x0)[-1]
    best = lax.stop_gradient(system.x0 - solve(information, slope))
    volume = lapack.log_det(jnp.eye(len(F)) + system.P0 @ information)
    return -(jnp.sum(errors(best) ** 2) + system.length * log_det + volume) / 2


@engine
def _steady(system: System) -> tuple[Float[Array, ""], Gradient]:
    return jax.value_and_grad(lambda p: _loglik(system._replace(**p)))(system.differentiable())


def _filtered(system: System) -> tuple[Float[Array, ""], Gradient]:
    value, gradient = likelihood.concentrated(system, jnp.array(True))
    return value, {name: gradient[name] for name in system.differentiable()}


def has_no_gaps(system: System) -> Bool[Array, ""]:
    return jnp.sum(system.observed) == system.length * system.observed.shape[1]


@engine
def _applies(system: System) -> Bool[Array, ""]:
    return has_no_gaps(system) & stays_finite(predictor(system).F, len(system.shift))


def _value_and_gradient(system: System) -> tuple[Float[Array, ""], Gradient]:
    return lax.cond(_applies(system), usual(_steady), _filtered, system)


@jax.custom_jvp
def concentrated_loglik(system: System) -> Float[Array, ""]:
    """At the best x0, for constant matrices whose process noise is K e and nothing else."""
    return _value_and_gradient(system)[0]


@partial(concentrated_loglik.defjvp, symbolic_zeros=True)
def _at_fixed_start(primals: tuple[System], tangents: tuple[System]) -> Any:
    value, gradient = _value_and_gradient(*primals)
    return value, likelihood.change(gradient, tangents[0])
