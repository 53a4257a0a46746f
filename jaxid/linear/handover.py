"""A diffuse start: the plain filter until it is resolved, and a tuned one from there."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxid.execution.marks import is_for_host, usual
from jaxid.linear.device import is_parallel
from jaxid.linear.kalman import FilterPass, System, at_row, filter_pass
from jaxid.numerics.kernel import one_kernel

T = TypeVar("T")
Plain = Callable[[System, FilterPass], T]
Tuned = Callable[[System], T]

# The plain filter gets two rows for each diffuse state, and so many more for gaps.
_SPARE_ROWS = 8

# The tuned one is worth compiling if the record is so many times as long as that.
_WORTHWHILE = 8

# On fewer rows, a single fit is over sooner than the second filter is compiled.
_LONG_FOR_A_PERSON = 50_000


def handing_over(plain: Plain[T], tuned: Tuned[T]) -> Tuned[T]:
    """One function from the two. Their scalars are added, and their tables put end to end."""
    on_device = partial(_on_device, plain, tuned)
    in_two = one_kernel(partial(_in_two, plain, tuned), loops=False, on_device=on_device)

    def whole(system: System) -> T:
        if is_for_host() and len(system.shift) < _LONG_FOR_A_PERSON:
            return plain(system, filter_pass(system))
        return in_two(system)

    return whole


def _on_device(plain: Plain[T], tuned: Tuned[T], batch: float, system: System) -> T:
    """In sequence, a device takes the two filters alike."""
    if is_parallel(batch, system):
        return _in_two(plain, tuned, system)
    return plain(system, filter_pass(system))


def _in_two(plain: Plain[T], tuned: Tuned[T], system: System) -> T:
    assert system.diffuse is not None
    count, ny = 2 * system.diffuse.shape[1] + _SPARE_ROWS, system.observed.shape[1]
    if len(system.shift) < _WORTHWHILE * count:
        return plain(system, filter_pass(system))
    rows = filter_pass(system.part(0, count + 1))
    x, spread = jax.tree.map(lambda table: table[count], (rows.x, rows.spread))
    P, Q = spread.total(system.P0), at_row(system.W, jnp.array(count))[ny:, ny:]
    ready = jnp.all(spread.diffuse == 0) & ~spread.must_stay_apart(P, Q) & (system.length > count)

    def joined(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first, rest]) if first.ndim else first + rest

    def handed_over() -> T:
        first = plain(system.part(0, count), jax.tree.map(lambda table: table[:count], rows))
        rest = tuned(system.part(count, len(system.shift))._replace(x0=x, P0=P, diffuse=None))
        return jax.tree.map(joined, first, rest)

    return lax.cond(ready, usual(handed_over), lambda: plain(system, filter_pass(system)))
