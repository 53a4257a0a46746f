"""Loops over rows that take several at once, where a call takes longer than a row's work."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxid.numerics.trees import choose

T = TypeVar("T")

# Rows in one turn. They share the loop's own kernels, and XLA fuses across them.
_UNROLL = 4


def unrolled_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, rows: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` for outputs of one type. They are packed, so that one kernel stores them all."""
    unpack = []

    def packed(state: Any, row: Any) -> tuple[Any, Any]:
        state, found = step(state, row)
        flat, inverse = ravel_pytree(found)
        unpack.append(inverse)
        return state, flat

    end, table = lax.scan(packed, start, rows, reverse=reverse, unroll=_UNROLL)
    return end, jax.vmap(unpack[-1])(table)


def prefixes(combine: Callable[[T, T], T], items: T) -> T:
    """Each item combined with all before it: the associative scan of Hillis & Steele (1986).

    `lax.associative_scan` does less arithmetic, but compiles `combine` twice for every level.
    """
    rows = len(jax.tree.leaves(items)[0])

    def double(level: Array, items: T) -> T:
        reach = 1 << level
        earlier = jax.tree.map(lambda x: jnp.roll(x, reach, axis=0), items)
        joined = jax.vmap(combine)(earlier, items)
        return jax.vmap(choose)(jnp.arange(rows) >= reach, joined, items)

    return lax.fori_loop(0, (rows - 1).bit_length(), double, items)


def in_blocks(tables: T, size: int) -> T:
    """Tables of rows as `(blocks, size, ...)`, filled up with zeros."""

    def split(table: Array) -> Array:
        filler = jnp.zeros((-len(table) % size, *table.shape[1:]), table.dtype)
        return jnp.concatenate([table, filler]).reshape(
            -(-len(table) // size), size, *table.shape[1:]
        )

    return jax.tree.map(split, tables)
