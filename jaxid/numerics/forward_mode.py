"""Derivatives in any mode for a function that has them in forward mode only, as a solver does."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

Flat = Callable[..., list[Array]]


def by_jacobian(function: Flat, run: Callable[[Flat], Flat] = lambda same: same) -> Flat:
    """`function`, whose derivative takes its whole Jacobian in whichever arguments move.

    That suits few parameters. Every evaluation, the Jacobians' too, goes through `run`.
    """
    wrapped = jax.custom_jvp(lambda *args: run(function)(*args))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def derivative(args: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        found = by_jacobian(partial(_with_jacobians, function, moving), run)(*args)
        values, jacobians = found[: len(found) // 2], found[len(found) // 2 :]
        change = jnp.concatenate([tangents[i].ravel() for i in moving])
        return values, [jacobian @ change for jacobian in jacobians]

    return wrapped


def _with_jacobians(function: Flat, moving: Sequence[int], *args: Array) -> list[Array]:
    point, unravel = ravel_pytree([args[i] for i in moving])

    def at(point: Array) -> tuple[list[Array], list[Array]]:
        moved = dict(zip(moving, unravel(point), strict=True))
        found = function(*(moved.get(i, arg) for i, arg in enumerate(args)))
        return found, found

    jacobians, values = jax.jacfwd(at, has_aux=True)(point)
    return [*values, *jacobians]


def closed_over(function: Flat, *like: Array) -> tuple[Flat, list[Array]]:
    """The function with the arrays that it reads as its first arguments, and those arrays."""
    closed: Any = jax.make_jaxpr(function)(*like)
    jaxpr, count = getattr(closed, "jaxpr", closed), len(closed.consts)
    return (lambda *x: jax.core.eval_jaxpr(jaxpr, x[:count], *x[count:])), list(closed.consts)
