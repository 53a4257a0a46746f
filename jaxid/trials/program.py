"""One trial as a traced program, which can be compared, fingerprinted and batched."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from jaxid.base.errors import InputError


@dataclass(frozen=True)
class Program:
    """A function from (constants, argument) to a list of arrays. Equal ones compile once."""

    signature: Hashable
    jaxpr: Any = field(compare=False)

    def __call__(self, constants: Sequence[Array], argument: PyTree) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(argument))


@dataclass(frozen=True)
class Traced:
    """A program with the arrays that it closed over, and the shapes of its result."""

    program: Program
    constants: list[Array]
    result: PyTree[jax.ShapeDtypeStruct]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return jax.tree.leaves(self.result)

    def fingerprint(self, argument: PyTree) -> str:
        """A digest of everything that is computed. It also changes with the version of JAX."""
        text = jax.jit(lambda *args: self.program(*args)).lower(self.constants, argument).as_text()
        return digest([np.frombuffer(text.encode(), np.uint8), *self.constants])


def digest(arrays: PyTree) -> str:
    """The SHA-256 of the values in a pytree."""
    total = hashlib.sha256()
    for array in jax.tree.leaves(arrays):
        is_key = jnp.issubdtype(jnp.result_type(array), jax.dtypes.prng_key)
        total.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return total.hexdigest()


def trace(function: Callable[[PyTree], PyTree], argument: PyTree) -> Traced:
    """Trace afresh, so that a global which has changed since the last study takes effect."""

    def checked(argument: PyTree) -> PyTree:
        result = function(argument)
        leaves = jax.tree.leaves(result)
        odd = [leaf for leaf in leaves if not eqx.is_array_like(leaf)]
        if odd or not leaves:
            raise InputError(
                "A trial must return numbers: arrays, a fit, or a dict or tuple of them. This "
                f"one returns {type(odd[0] if odd else result).__name__}."
            )
        return result

    closed, result = jax.make_jaxpr(checked, return_shape=True)(argument)
    return Traced(Program(_signature(closed.jaxpr), closed.jaxpr), list(closed.consts), result)


def _signature(jaxpr: Any) -> Hashable:
    """Equal for programs with the same operations. Inner programs compare by identity."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    outputs = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    number = {variable: i for i, variable in enumerate([*inputs, *outputs])}

    def named(variables: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            (v.aval, digest(v.val) if isinstance(v, Literal) else number[v]) for v in variables
        )

    steps = tuple((e.primitive, named(e.invars), tuple(e.params.items())) for e in jaxpr.eqns)
    signature = named(inputs), steps, named(jaxpr.outvars)
    try:
        hash(signature)
    except TypeError:
        return object()
    return signature
