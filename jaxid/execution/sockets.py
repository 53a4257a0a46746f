"""A user's function, split off from the program that calls it.

The program is traced with a `Socket`, which has only the function's shapes. So it serves every
function of those shapes, and an edit costs no more than tracing the function itself.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxid.numerics.kernel import bound_kernel

Plug = Callable[..., PyTree]  # of arrays, to a pytree of arrays

_plug: ContextVar[Plug] = ContextVar("plug")


@dataclass(frozen=True)
class Socket:
    """Stands for a function whose result has this structure and these shapes."""

    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], Any], ...]  # with their types

    loops = True  # so the host neither looks inside, nor compiles a loop around it

    @staticmethod
    def like(result: PyTree) -> "Socket":
        leaves, structure = jax.tree.flatten(result)
        return Socket(structure, tuple((x.shape, x.dtype) for x in leaves))

    def result(self, *arrays: Array) -> PyTree:
        """For the program: what the function will return, with all its derivatives."""
        shapes = tuple(jax.core.ShapedArray(*like) for like in self.shapes)
        return self.structure.unflatten(bound_kernel(self, shapes, *arrays))

    def __call__(self, *arrays: Array) -> list[Array]:
        """For the host, while a function is `plugged` in."""
        return jax.tree.leaves(_plug.get()(*arrays))


@contextmanager
def plugged(plug: Plug) -> Iterator[None]:
    token = _plug.set(plug)
    try:
        yield
    finally:
        _plug.reset(token)


class Pluggable:
    """An argument or a result of a program that may hold a user's function."""

    __slots__ = ()

    def _unplugged(self) -> tuple[Any, Plug] | None:
        """This with a socket for the function, and that function; None if it cannot be split."""
        return None

    def _plugged_like(self, whole: Any) -> Self:
        """This with the function of `whole`, in place of any socket."""
        return self
