"""Exact sampling of dx = (A x + B u) dt + dw over any intervals.

A power series gives the sampled system over a short step, which is then doubled until it spans
the interval. Unlike the exponential of a block matrix, this never forms exp(−A h), so stiff
systems do not overflow. Carrying exp(A h) − I keeps slow modes exact beside fast ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import congruence, matmul

_TERMS = 14  # enough for double precision when ‖A‖ times the short step is at most 1/4
_ROUNDS, _DOUBLINGS = 16, 4


class Sampled(NamedTuple):
    """x⁺ = A x + B u + w, where w has covariance Q. There is no Q without process noise."""

    A: Float[Array, "*intervals n n"]
    B: Float[Array, "*intervals n nu"]
    Q: Float[Array, "*intervals n n"] | None


def _series(A: Array, B: Array, Q: Array | None) -> Sampled:
    """The coefficients of h, h², … in exp(A h) − I and in the sampled B and Q."""

    def following(term: Sampled, order: Array) -> tuple[Sampled, Sampled]:
        spread = None if term.Q is None else matmul(A, term.Q)
        spread = None if spread is None else spread + spread.T
        higher = Sampled(matmul(A, term.A), matmul(A, term.B), spread)
        return jax.tree.map(lambda x: x / order, higher), term

    return lax.scan(following, Sampled(A, B, Q), jnp.arange(2.0, _TERMS + 2))[1]


def _double(half: Sampled) -> Sampled:
    """Two steps as one. Here the field A holds exp(A h) − I."""
    transition = jnp.eye(len(half.A)) + half.A
    Q = None if half.Q is None else half.Q + congruence(transition, half.Q)
    return Sampled(2 * half.A + matmul(half.A, half.A), half.B + matmul(transition, half.B), Q)


@one_kernel
@jax.jit
def _sample(scaled: Sampled, spans: Float[Array, " intervals"], rounds: Array) -> Sampled:
    series = _series(*scaled)

    def horner(step: Array) -> Sampled:
        def fold(total: Sampled, term: Sampled) -> tuple[Sampled, None]:
            return jax.tree.map(lambda a, b: (a + b) * step, total, term), None

        return lax.scan(fold, jax.tree.map(jnp.zeros_like, scaled), series, reverse=True)[0]

    @jax.checkpoint
    def one_round(sampled: Sampled) -> Sampled:
        return lax.fori_loop(0, _DOUBLINGS, lambda _, half: _double(half), sampled)

    def one_interval(interval: tuple[Array, Array]) -> Sampled:
        step, needed = interval

        # A loop of fixed length with idle turns can be differentiated in reverse.
        def turn(done: Array, sampled: Sampled) -> Sampled:
            return lax.cond(done < needed, one_round, lambda same: same, sampled)

        return lax.fori_loop(0, _ROUNDS, turn, horner(step))

    if len(spans) == 1:
        return jax.tree.map(lambda x: x[None], one_interval((spans[0], rounds[0])))

    def unless_padding(interval: tuple[Array, Array]) -> Sampled:
        def idle(_: tuple[Array, Array]) -> Sampled:
            return jax.tree.map(jnp.zeros_like, scaled)

        return lax.cond(interval[1] < 0, idle, jax.checkpoint(one_interval), interval)

    return lax.map(unless_padding, (spans, rounds))


def sample_system(
    A: Float[Array, "n n"],
    B: Float[Array, "n nu"],
    Q: Float[Array, "n n"] | None,
    intervals: Float[Array, " intervals"],
    dynamics: Float[Array, "k k"] | None = None,
) -> Sampled:
    """The sampled system for each interval, with the input held. Zero intervals cost nothing.

    `dynamics` is the block of A that sets the time scale, where the rest only integrates.
    """
    size = jnp.abs(A if dynamics is None else dynamics)
    norm = jnp.maximum(jnp.max(jnp.sum(size, axis=0)), jnp.max(jnp.sum(size, axis=1)))
    # Measure time in units of the fastest rate, so that no power of A overflows.
    rate = lax.stop_gradient(jnp.maximum(norm, 0.1 / jnp.nanmax(intervals)))
    spans = rate * intervals
    rounds = jnp.maximum(jnp.ceil(jnp.log2(4 * lax.stop_gradient(spans)) / _DOUBLINGS), 0)
    steps = jnp.where(rounds <= _ROUNDS, spans / 2 ** (_DOUBLINGS * rounds), jnp.nan)
    scaled = jax.tree.map(lambda x: x / rate, Sampled(A, B, Q))
    sampled = _sample(scaled, steps, jnp.where(intervals == 0, -1, rounds))
    return sampled._replace(A=sampled.A + jnp.eye(len(A))[None])


def sample_with_ramp(
    A: Float[Array, "n n"],
    B: Float[Array, "n nu"],
    Q: Float[Array, "n n"] | None,
    intervals: Float[Array, " intervals"],
    dynamics: Float[Array, "k k"],
) -> tuple[Sampled, Float[Array, "intervals n nu"]]:
    """Also the response to a ramp of unit slope. The inputs become states of their own."""
    n, nu = B.shape
    wide = jnp.pad(jnp.concatenate([A, B], axis=1), ((0, nu), (0, 0)))
    noise = None if Q is None else jnp.pad(Q, (0, nu))
    found = sample_system(wide, jnp.eye(n + nu, nu, -n), noise, intervals, dynamics)
    Q = None if found.Q is None else found.Q[:, :n, :n]
    return Sampled(found.A[:, :n, :n], found.A[:, :n, n:], Q), found.B[:, :n]
