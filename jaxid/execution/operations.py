"""A traced function as a flat list of operations on numbered values."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxid.execution.marks import ENGINE, NOTE
from jaxid.numerics.kernel import origin

# Calls whose body is all that is left of them, once nothing more is differentiated.
_BODIES = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier")


@dataclass(eq=False)
class Value:
    """An array in a traced function. It is `known` if it is a constant."""

    shape: tuple[int, ...]
    dtype: Any
    known: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_plain(self) -> bool:
        """Whether NumPy computes with its type, as it does not with random keys."""
        return isinstance(self.dtype, np.dtype) and self.dtype.kind in "biufc"


class Operation(NamedTuple):
    """One primitive, applied."""

    equation: Any
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def mark(self) -> str | None:
        return mark_of(self.equation)


def mark_of(equation: Any) -> str | None:
    """`ENGINE` or `NOTE`, for a call that was marked so."""
    name = equation.params.get("name") if equation.primitive.name == "jit" else None
    return name if name in (ENGINE, NOTE) else None


@dataclass
class Listing:
    """A function. Operations that neither reach its outputs nor have effects are left out."""

    inputs: list[Value]
    operations: list[Operation] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)

    def pruned(self) -> "Listing":
        needed, kept = set(self.outputs), []
        for operation in reversed(self.operations):
            if _has_effect(operation) or not needed.isdisjoint(operation.outputs):
                kept.append(operation)
                needed.update(operation.inputs)
        return Listing(self.inputs, kept[::-1], self.outputs)

    def __call__(self, *arrays: Any) -> list[Any]:
        """The same function for JAX to trace."""
        found = dict(zip(self.inputs, arrays, strict=True))

        def read(values: Iterable[Value]) -> list[Any]:
            return [found.get(value, value.known) for value in values]

        for equation, inputs, outputs in self.operations:
            params = equation.primitive.get_bind_params(equation.params)
            with equation.ctx.manager:
                results = equation.primitive.bind(*read(inputs), **params)
            results = results if equation.primitive.multiple_results else [results]
            found.update(zip(outputs, results, strict=True))
        return read(self.outputs)


def _has_effect(operation: Operation) -> bool:
    return bool(operation.equation.effects) or operation.mark == NOTE


def listing_of(jaxpr: Any, for_host: bool = True) -> Listing:
    """With calls written out. The host also looks inside kernels without loops, and solves."""
    listing = Listing([_value(variable.aval) for variable in opened(jaxpr).invars])
    listing.outputs = _append(listing.operations, jaxpr, listing.inputs, for_host)
    return listing.pruned()


def opened(jaxpr: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants is a wrapper."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def kernel_jaxpr(equation: Any) -> Any:
    """What a `one_kernel` computes."""
    return traced(equation.params["function"], [variable.aval for variable in equation.invars])


def traced(function: Any, like: Sequence[Any]) -> Any:
    """The jaxpr for arrays `like` these. JAX would remember a function that it had seen."""
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in like)
    return jax.make_jaxpr(lambda *arrays: function(*arrays))(*shapes)


def scan_counts(scan: Operation) -> tuple[int, int]:
    """How many of its inputs are constant, and how many after those are carried."""
    body = opened(scan.params["jaxpr"])

    def unstacked(values: tuple[Value, ...], variables: list[Any]) -> int:
        return sum(len(x.shape) == v.aval.ndim for x, v in zip(values, variables, strict=True))

    carried = unstacked(scan.outputs, body.outvars)
    return unstacked(scan.inputs, body.invars) - carried, carried


def nested(equation: Any) -> Iterator[Any]:
    """The equation and all within it, except within a marked call."""
    yield equation
    if mark_of(equation) is None:
        for jaxpr in core.jaxprs_in_params(equation.params):
            for inner in jaxpr.eqns:
                yield from nested(inner)


def _value(aval: Any, known: Any = None) -> Value:
    value = Value(tuple(aval.shape), aval.dtype, known)
    if known is not None and value.is_plain:
        value.known = np.array(known, aval.dtype)[()]
    return value


def _append(
    operations: list[Operation], jaxpr: Any, inputs: Sequence[Value], for_host: bool
) -> list[Value]:
    body = opened(jaxpr)
    values = dict(zip(body.invars, inputs, strict=True))
    for variable, constant in zip(body.constvars, getattr(jaxpr, "consts", ()), strict=True):
        values[variable] = _value(variable.aval, constant)

    def read(atom: Any) -> Value:
        return _value(atom.aval, atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in body.eqns:
        given = list(map(read, equation.invars))
        inner = _inner(equation, given) if for_host else None
        if inner is not None:
            results = _append(operations, *inner, for_host)
        elif for_host and _changes_nothing(equation, given):
            results = given
        else:
            results = [_value(variable.aval) for variable in equation.outvars]
            operations.append(Operation(equation, tuple(given), tuple(results)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))


def _inner(equation: Any, given: list[Value]) -> tuple[Any, list[Value]] | None:
    """The jaxpr and the inputs that an equation comes to, if it is a mere call."""
    name, params = equation.primitive.name, equation.params
    if name in _BODIES and mark_of(equation) is None:
        return params[_BODIES[name]], given
    if name == "one_kernel" and not origin(params["function"]).loops:
        return kernel_jaxpr(equation), given
    if name == "cond" and params.get("branches_platforms"):
        suited = (on is None or "cpu" in on for on in params["branches_platforms"])
        return params["branches"][list(suited).index(True)], given[1:]
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        own = given[counts.matvec + counts.vecmat :][: counts.solve]
        return params["jaxprs"].solve, own + given[sum(counts) :]
    return None


def _changes_nothing(equation: Any, given: list[Value]) -> bool:
    name = equation.primitive.name
    if name in ("convert_element_type", "broadcast_in_dim"):
        result = equation.outvars[0].aval
        return (given[0].shape, given[0].dtype) == (result.shape, result.dtype)
    return name in _IDENTITIES
