"""A user's function with finite derivatives where a power, a root or a logarithm meets 0.

The slope is infinite there. A state that starts at 0 does not move with the parameters, and a row
without an output does not count, so the right product is 0; floating point makes it NaN.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

T = TypeVar("T")

_SINGULAR = ("pow", "sqrt", "rsqrt", "cbrt", "log", "div")


def tamed(function: Callable[[], T]) -> T:
    """`function()`, in whose own arithmetic a slope that is not finite counts as 0."""
    others: list[Any] = []

    def arrays() -> Any:
        found, rest = eqx.partition(function(), eqx.is_array)
        others.append(rest)
        return found

    closed, like = jax.make_jaxpr(arrays, return_shape=True)()
    if not all(map(eqx.is_array_like, jax.tree.leaves(others[0]))):
        return function()  # an object of the user's own, whose arrays are out of reach
    found = jax.tree.unflatten(jax.tree.structure(like), _evaluated(closed, []))
    return eqx.combine(found, others[0])


def _evaluated(closed: Any, args: list[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [jnp.asarray(a.val) if isinstance(a, core.Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, read(equation.invars)
        bind = partial(primitive.bind, **primitive.get_bind_params(equation.params))
        if _is_singular(equation):
            found = [_with_finite_slopes(bind)(*given)]
        elif primitive.name == "jit" and any(map(_is_singular, _within(equation))):
            found = _evaluated(equation.params["jaxpr"], given)
        else:
            with equation.ctx.manager:
                found = bind(*given) if primitive.multiple_results else [bind(*given)]
        values.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _within(equation: Any) -> Iterator[Any]:
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield inner
            yield from _within(inner)


def _is_singular(equation: Any) -> bool:
    if equation.primitive.name not in _SINGULAR:
        return False
    by_number = equation.primitive.name == "div" and isinstance(equation.invars[1], core.Literal)
    return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating) and not by_number


def _with_finite_slopes(elementwise: Callable[..., Any]) -> Callable[..., Any]:
    function = jax.custom_jvp(lambda *args: elementwise(*args))

    @partial(function.defjvp, symbolic_zeros=True)
    def derivative(args: Any, tangents: Any) -> tuple[Any, Any]:
        value = function(*args)
        change = jnp.zeros_like(value)
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):

                def along(x: Any, i: int = i) -> Any:
                    return elementwise(*args[:i], x, *args[i + 1 :])

                slope = jax.jvp(along, (args[i],), (jnp.ones_like(args[i]),))[1]
                change += jnp.where(jnp.isfinite(slope), slope, 0) * tangent
        return value, change

    return function


def may_jump(function: Callable[..., Any], *args: Any) -> bool:
    """Whether it compares, rounds or takes the sign of something that depends on its `args`."""
    closed = jax.make_jaxpr(function)(*args)
    jaxpr = getattr(closed, "jaxpr", closed)
    return _jumps(jaxpr, set(jaxpr.invars))


def _jumps(jaxpr: Any, moving: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        read = [v for v in equation.invars if not isinstance(v, core.Literal) and v in moving]
        if not any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in read):
            continue
        if equation.primitive.name in ("sign", "floor", "ceil", "round", "lt", "le", "gt", "ge"):
            return True
        if equation.primitive.name in ("jit", "scan", "cond", "while", "closed_call"):
            inner = core.jaxprs_in_params(equation.params)
            if any(_jumps(part, set(part.invars)) for part in inner):
                return True
        moving.update(equation.outvars)
    return False
