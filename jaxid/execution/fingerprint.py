"""What a traced function computes, as text."""

import sys
from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxid.execution.description import VERSIONED, Describer, digest
from jaxid.execution.operations import Listing, Value, kernel_jaxpr, opened
from jaxid.execution.sockets import Socket
from jaxid.numerics.kernel import origin

# Parameters that only differentiation or debugging reads, and those that place an array.
_UNREAD = frozenset(
    "name inline jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees policy ft_in ft_out sharding "  # noqa: SIM905
    "out_sharding in_shardings out_shardings in_layouts out_layouts ctx_mesh".split()
)

_IN_A_KERNEL = 300  # operations, about

_versioned: set[core.Primitive] = set()


def _is_versioned(primitive: core.Primitive) -> bool:
    """Of any other library's primitive, the name does not settle what it does."""
    if primitive not in _versioned:
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in VERSIONED:
                members = list(getattr(module, "__dict__", {}).values())
                _versioned.update(x for x in members if issubclass(type(x), core.Primitive))
    return primitive in _versioned


# By the function that a kernel comes from, for as long as any trace holds that.
_kernels: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def _traced_once(equation: Any) -> Any:
    """A kernel with a user's code, such as a solver, which takes seconds to trace."""
    function = equation.params["function"]
    known = _kernels.setdefault(origin(function).function, {})
    key = Describer().text(function), tuple(variable.aval for variable in equation.invars)
    if key not in known:
        known[key] = kernel_jaxpr(equation)
    return known[key]


class Fingerprint(Describer):
    """Text that two functions share only if they compute the same."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = 0
        self._jaxprs: dict[int, tuple[Any, str]] = {}

    def of_listing(self, listing: Listing) -> str:
        numbers = {value: number for number, value in enumerate(listing.inputs)}

        def read(values: Iterable[Value]) -> str:
            return str([numbers[v] if v in numbers else self._constant(v.known) for v in values])

        lines = [str([(value.shape, str(value.dtype)) for value in listing.inputs])]
        for equation, inputs, outputs in listing.operations:
            lines.append(self._equation(equation) + read(inputs))
            numbers.update(zip(outputs, range(len(numbers), 2**62), strict=False))
        return "\n".join([*lines, read(listing.outputs)])

    def text(self, value: Any) -> str:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if id(value) not in self._jaxprs:
                self._jaxprs[id(value)] = value, digest(self._jaxpr(value))
            return self._jaxprs[id(value)][1]
        if type(value).__name__ in ("PRNGImpl", "KeyTy"):
            return str(getattr(value, "name", value))
        return super().text(value)

    def _constant(self, value: Any) -> str:
        if isinstance(value, jax.core.Tracer):  # lineax keeps old ones; the values are operands
            return self.text(value.aval)
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype) + self._constant(jax.random.key_data(value))
        return self.text(np.asarray(value))

    def _jaxpr(self, jaxpr: Any) -> str:
        body = opened(jaxpr)
        numbers = {v: number for number, v in enumerate([*body.constvars, *body.invars])}

        def read(atoms: Iterable[Any]) -> str:
            return str(
                [
                    (self.text(a.aval), self._constant(a.val))
                    if isinstance(a, core.Literal)
                    else numbers[a]
                    for a in atoms
                ]
            )

        constants = [self._constant(constant) for constant in getattr(jaxpr, "consts", ())]
        lines = [str(constants), self.texts(variable.aval for variable in numbers)]
        for equation in body.eqns:
            lines.append(self._equation(equation) + read(equation.invars))
            numbers.update(zip(equation.outvars, range(len(lines) << 20, 2**62), strict=False))
        return "\n".join([*lines, read(body.outvars)])

    def _equation(self, equation: Any) -> str:
        self.operations += 1
        name, params = equation.primitive.name, equation.params
        if name == "one_kernel":
            assert not isinstance(origin(params["function"]), Socket), "only its shapes are known"
            self.operations += _IN_A_KERNEL
            by_name = Describer()
            text = by_name.text(params["function"])
            return name + (self.text(_traced_once(equation)) if by_name.foreign else text)
        if name == "ffi_call" or not _is_versioned(equation.primitive):
            self.foreign.append(equation.primitive)
        read = [(key, value) for key, value in sorted(params.items()) if key not in _UNREAD]
        return name + self.text(read) + self.texts(variable.aval for variable in equation.outvars)
