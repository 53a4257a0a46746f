"""Selecting among pytrees of traced values."""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def choose(condition: ArrayLike, yes: T, no: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def rarely(needed: ArrayLike, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is `needed`. Unlike a cond, a batch skips it if no member needs it."""

    def once(state: tuple[Array, T]) -> tuple[Array, T]:
        _, value = state
        return jnp.array(False), change(value)

    _, value = lax.while_loop(itemgetter(0), once, (jnp.asarray(needed), value))
    return value
