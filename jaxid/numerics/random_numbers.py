"""Many random numbers at once, for inner loops.

These are JAX's own Threefry numbers. On a CPU JAX runs the cipher as a loop of passes over
memory; written out, it is one vectorised pass and several times faster.
"""

import math
from functools import reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.trees import choose, rarely

THREEFRY = "threefry2x32"

_MODEST_RATE, _LARGE_RATE = 500, 1e4
_LEAST_MASS = 1e-18  # ends the upper tail, where rounding could leave a remainder for ever
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: PRNGKeyArray | UInt32[Array | np.ndarray, " words"]) -> PRNGKeyArray:
    """A key of JAX's default kind: this one, or one that is derived from all of its words.

    Other kinds have no Poisson draws, and some draw differently under `vmap`.
    """
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if typed and jax.random.key_impl(key) == THREEFRY:
        return cast(Array, key)
    if not typed and key.shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key), impl=THREEFRY)
    words = jax.random.key_data(key) if typed else key
    return reduce(jax.random.fold_in, words, jax.random.key(0, impl=THREEFRY))


def cipher(
    words: UInt32[Array, " 2"], places: UInt32[Array, " n"]
) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011): the halves of each place's block."""
    first, second = words
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = first, places + second
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            a += b
            b = a ^ (b << turn | b >> 32 - turn)
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """32 for each entry, from its place."""
    a, b = cipher(jax.random.key_data(threefry(key)), lax.iota(np.uint32, math.prod(shape)))
    return (a ^ b).reshape(shape)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """In single precision, strictly between 0 and 1."""
    return ((bits(key, shape) >> 9).astype(np.int32).astype(np.float32) + 0.5) * np.float32(2**-23)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """In single precision, which is far finer than any Monte Carlo error, out to ±5.3."""
    return np.float32(2**0.5) * lax.erf_inv(2 * uniform(key, shape) - 1)


def plain_poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """JAX's counts, as floats. Its test is in single precision, which spoils large ones.

    Those are normal with Cornish and Fisher's skew, whose probabilities are right to 1 / rate.
    """
    key, large = threefry(key), rate > _LARGE_RATE
    z = jax.random.normal(jax.random.fold_in(key, 1), rate.shape, rate.dtype)
    skewed = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)
    return jnp.where(large, skewed, jax.random.poisson(key, jnp.where(large, 0, rate)))


def poisson(key: PRNGKeyArray, rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """Counts as floats; NaN for a rate that is negative or not finite.

    Modest rates invert the distribution function, which is faster than JAX's rejection loops.
    """
    valid = (rate >= 0) & (rate < jnp.inf)
    rate = jnp.where(valid, rate, 0)
    modest = jnp.where(rate <= _MODEST_RATE, rate, 0)
    # Less than 1e-12 of the probability lies below this count.
    count = jnp.maximum(jnp.floor(modest - 7 * jnp.sqrt(modest)), 0)
    mass = jnp.exp(special.xlogy(count, modest) - modest - lax.lgamma(count + 1))
    coarse, fine = bits(key, (2, *rate.shape)).astype(rate.dtype)
    counts = _climb(count, mass, (coarse + fine * 2.0**-32) * 2.0**-32, modest)

    def by_rejection(counts: Array) -> Array:
        return jnp.where(rate > modest, plain_poisson(jax.random.fold_in(key, 1), rate), counts)

    return jnp.where(valid, rarely(jnp.any(rate > modest), by_rejection, counts), jnp.nan)


class _Climb(NamedTuple):
    reached: Float[Array, "..."]  # a count
    mass: Float[Array, "..."]  # the probability of that count
    left: Float[Array, "..."]  # of the uniform number, after the masses that were passed

    @property
    def going(self) -> Bool[Array, "..."]:
        return (self.left >= self.mass) & (self.mass > 0)


@one_kernel
def _climb(count: Array, mass: Array, left: Array, rate: Array) -> Array:
    """Count upwards, until the masses that were passed use up the probability that is `left`."""

    def step(state: _Climb) -> _Climb:
        count, mass, left = state
        following = jnp.where((mass > _LEAST_MASS) | (count < rate), mass * rate / (count + 1), 0)
        return choose(state.going, _Climb(count + 1, following, left - mass), state)

    first = _Climb(count, mass, left)
    return lax.while_loop(lambda state: jnp.any(state.going), step, first).reached
