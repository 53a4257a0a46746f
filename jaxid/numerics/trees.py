"""Selecting among pytrees of traced values."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def choose(condition: ArrayLike, yes: T, no: T) -> T:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class _Pending(NamedTuple, Generic[T]):
    needed: Array
    value: T


def rarely(needed: ArrayLike, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if it is `needed`. Unlike a cond, a batch skips it if no member needs it."""

    def once(state: _Pending[T]) -> _Pending[T]:
        return _Pending(jnp.array(False), change(state.value))

    start = _Pending(jnp.asarray(needed), value)
    return lax.while_loop(lambda state: state.needed, once, start).value
