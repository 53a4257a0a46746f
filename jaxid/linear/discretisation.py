"""Exact sampling of dx = (A x + B u) dt + dw over any intervals.

A power series gives the sampled system over a short step, which is then doubled until it spans
the interval. Unlike the exponential of a block matrix, this never forms exp(−A h), so stiff
systems do not overflow. Carrying exp(A h) − I keeps slow modes exact beside fast ones.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.execution.marks import engine
from jaxid.linear.kalman import row_of
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import congruence, matmul
from jaxid.numerics.trees import choose

_TERMS = 22  # enough for double precision when ‖A‖ times the short step is at most 1
_ROUNDS, _DOUBLINGS = 16, 4


class Sampled(NamedTuple):
    """x⁺ = A x + B u + w, where w has covariance Q. There is no Q without process noise."""

    A: Float[Array, "*intervals n n"]
    B: Float[Array, "*intervals n nu"]
    Q: Float[Array, "*intervals n n"] | None


@one_kernel
@jax.jit
def _series(A: Array, B: Array, Q: Array | None) -> Sampled:
    """The coefficients of h, h², … in exp(A h) − I and in the sampled B and Q."""

    def following(term: Sampled, order: Array) -> tuple[Sampled, Sampled]:
        spread = None if term.Q is None else matmul(A, term.Q)
        spread = None if spread is None else spread + spread.T
        higher = Sampled(matmul(A, term.A), matmul(A, term.B), spread)
        return jax.tree.map(lambda x: x / order, higher), term

    return lax.scan(following, Sampled(A, B, Q), jnp.arange(2.0, _TERMS + 2))[1]


def _powers(steps: Float[Array, " intervals"]) -> Float[Array, "intervals terms"]:
    """h, h², … for each, by squaring."""
    exponents, square = np.arange(1, _TERMS + 1)[None], steps[:, None]
    powers = jnp.ones_like(square)
    for bit in range(_TERMS.bit_length()):
        powers, square = powers * jnp.where(exponents >> bit & 1, square, 1), square * square
    return powers


def _double(half: Sampled) -> Sampled:
    """Two steps as one. Here the field A holds exp(A h) − I."""
    transition = jnp.eye(len(half.A)) + half.A
    Q = None if half.Q is None else half.Q + congruence(transition, half.Q)
    return Sampled(2 * half.A + matmul(half.A, half.A), half.B + matmul(transition, half.B), Q)


def _in_rounds(batch: float, short: Sampled, counts: Int[Array, " intervals"]) -> Sampled:
    """`_doubled` off the CPU. A loop of fixed length with idle turns can also be reversed."""

    def once(number: Array, halves: Sampled) -> Sampled:
        going = number < counts
        safe = jax.vmap(choose)(going, halves, jax.tree.map(jnp.zeros_like, halves))
        return jax.vmap(choose)(going, jax.vmap(_double)(safe), halves)

    @jax.checkpoint
    def one_round(done: Array, halves: Sampled) -> Sampled:
        return lax.fori_loop(0, _DOUBLINGS, lambda i, state: once(done + i, state), halves)

    def turn(number: Array, halves: Sampled) -> Sampled:
        done = number * _DOUBLINGS
        return lax.cond(done < jnp.max(counts), one_round, lambda _, same: same, done, halves)

    return lax.fori_loop(0, _ROUNDS, turn, short)


def _pulled_back(
    short: Sampled, counts: Int[Array, " intervals"], slopes: Sampled
) -> tuple[Sampled, Int[Array, " intervals"]]:
    """`_doubled` in reverse. It has room for the doublings of one interval at a time."""

    def stored(room: Sampled, half: Sampled, place: Array | int) -> Sampled:
        write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(lambda table, x: write(table, x, place), room, half)

    def ahead(place: Array, state: tuple[Sampled, Sampled]) -> tuple[Sampled, Sampled]:
        doubled = _double(state[1])
        return stored(state[0], doubled, place), doubled

    def one_interval(
        room: Sampled, interval: tuple[Sampled, Array, Sampled]
    ) -> tuple[Sampled, Sampled]:
        first, count, slope = interval
        room = lax.fori_loop(1, count, ahead, (stored(room, first, 0), first))[0]

        def back(done: Array, slope: Sampled) -> Sampled:
            half = jax.tree.map(lambda table: row_of(table, count - 1 - done), room)
            return jax.vjp(_double, half)[1](slope)[0]

        return room, lax.fori_loop(0, count, back, slope)

    room = jax.tree.map(lambda x: jnp.zeros((_ROUNDS * _DOUBLINGS, *x.shape[1:])), short)
    return lax.scan(one_interval, room, (short, counts, slopes))[1], counts


@partial(one_kernel, on_device=_in_rounds, pullback=_pulled_back)
@jax.jit
def _doubled(short: Sampled, counts: Int[Array, " intervals"]) -> Sampled:
    def one_interval(interval: tuple[Sampled, Array]) -> Sampled:
        return lax.fori_loop(0, interval[1], lambda _, half: _double(half), interval[0])

    return lax.map(one_interval, (short, counts))


@engine
def _sample(scaled: Sampled, spans: Float[Array, " intervals"]) -> Sampled:
    """Time is in units of the fastest rate. A span that is too long to double up to gives NaN."""
    counts = jnp.maximum(jnp.ceil(jnp.log2(lax.stop_gradient(spans))), 0)
    possible = counts <= _ROUNDS * _DOUBLINGS
    powers = _powers(jnp.where(possible, spans / 2**counts, jnp.nan))
    summed = partial(jnp.tensordot, powers, axes=1, precision=lax.Precision.HIGHEST)
    short = jax.tree.map(summed, _series(*scaled))
    return _doubled(short, jnp.where(possible, counts, 0).astype(int))


def sample_system(
    A: Float[Array, "n n"],
    B: Float[Array, "n nu"],
    Q: Float[Array, "n n"] | None,
    intervals: Float[Array, " intervals"],
    dynamics: Float[Array, "k k"] | None = None,
) -> Sampled:
    """The sampled system for each interval, with the input held. Zero intervals cost little.

    `dynamics` is the block of A that sets the time scale, where the rest only integrates.
    """
    size = jnp.abs(A if dynamics is None else dynamics)
    norm = jnp.maximum(jnp.max(jnp.sum(size, axis=0)), jnp.max(jnp.sum(size, axis=1)))
    # Measure time in units of the fastest rate, so that no power of A overflows.
    longest = jnp.nanmax(intervals)
    rate = lax.stop_gradient(jnp.maximum(norm, 0.1 / jnp.where(longest == 0, 1, longest)))
    sampled = _sample(jax.tree.map(lambda x: x / rate, Sampled(A, B, Q)), rate * intervals)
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
