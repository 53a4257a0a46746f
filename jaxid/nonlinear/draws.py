"""JAX's random numbers, from a key or from its two words.

Each split and each draw compiles a cipher of its own, and together they take longer than the
filter. So on the host particle EM hands down a key's words, which NumPy can hold, and all its
small draws share one cipher. The numbers are the same.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxid.execution.marks import engine, is_for_host, shared_size
from jaxid.numerics.random_numbers import THREEFRY, cipher, threefry

Words = UInt32[Array, " 2"]
Key = PRNGKeyArray | Words
Shape = tuple[int, ...]
T = TypeVar("T")

_BATCH = 256  # blocks, which take less time than the call

_shared_cipher = engine(cipher)


def handed_down(key: PRNGKeyArray) -> Key:
    """The words on the host, unless JAX is set to number its blocks in the old way."""
    usable = is_for_host() and getattr(jax.config, "jax_threefry_partitionable", True)
    return jax.random.key_data(threefry(key)) if usable else key


def is_words(key: Key) -> bool:
    return key.dtype == np.uint32


def typed(key: Key) -> PRNGKeyArray:
    """One key or many, as a user's distribution and a compiled loop take them."""
    return jax.random.wrap_key_data(key, impl=THREEFRY) if is_words(key) else key


def split(key: Key, count: int = 2) -> Key:
    return _blocks(key, 0, count) if is_words(key) else jax.random.split(key, count)


def fold_in(key: Key, number: Int[Array, ""]) -> Key:
    return _blocks(key, number, 1)[0] if is_words(key) else jax.random.fold_in(key, number)


def uniform(key: Key, shape: Shape) -> Float[Array, "..."]:
    """A block's leading bits are the mantissa."""
    if not is_words(key):
        return jax.random.uniform(key, shape)
    high, low = _blocks(key, 0, math.prod(shape)).T.reshape(2, *shape)
    if jnp.result_type(float) == np.float32:
        return lax.div(high ^ low, np.uint32(2**9)).astype(float) * 2.0**-23
    return high.astype(float) * 2.0**-32 + lax.div(low, np.uint32(2**12)).astype(float) * 2.0**-52


def normal(key: Key, shape: Shape) -> Float[Array, "..."]:
    if not is_words(key):
        return jax.random.normal(key, shape)
    above_minus_one = jnp.finfo(jnp.result_type(float)).epsneg - 1
    return _quantile(2 * uniform(key, shape) + above_minus_one)


def in_bulk(sampler: Callable[[PRNGKeyArray, Shape], T], key: Key, shape: Shape) -> T:
    """`sampler(key, shape)`. So many numbers are worth an engine of their own."""
    return _bulk_engine(sampler, shape)(key) if is_words(key) else sampler(key, shape)


@lru_cache(maxsize=32)
def _bulk_engine(sampler: Callable[..., Any], shape: Shape) -> Callable[[Words], Any]:
    return engine(lambda words: sampler(typed(words), shape))


@engine
def _quantile(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return 2**0.5 * lax.erf_inv(x)


def _blocks(words: Words, first: Int[Array, ""] | int, count: int) -> UInt32[Array, "count 2"]:
    places = jnp.asarray(first).astype(np.uint32) + lax.iota(np.uint32, shared_size(count, _BATCH))
    return jnp.stack([half[:count] for half in _shared_cipher(words, places)], axis=1)
