"""Placing operations: what runs in NumPy, and what is compiled.

Compiling an operation takes as long as running it a thousand times in NumPy. So only these are
compiled: kernels and other long loops, marked calls, work on large arrays, and what NumPy lacks.
"""

import itertools
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import numpy as np
from jax.extend import core

from jaxid.execution.marks import ENGINE, NOTE, USUAL
from jaxid.execution.operations import (
    Operation,
    mark_of,
    nested,
    opened,
)
from jaxid.execution.rules import rule_for
from jaxid.execution.sockets import Socket
from jaxid.numerics.kernel import origin

# With so many entries, an operation that is fused with its neighbours is several times as fast.
LARGE = 2**16

# So many turns make a loop worth compiling. One that calls engines must have more.
_LONG, _LONG_WITH_ENGINES = 10, 64

# Operations to compile that are no further apart than this share an engine.
_NEAR = 40


class Place(Enum):
    NUMPY = auto()
    HOST = auto()  # a loop, a branch or a user's function
    ENGINE = auto()  # of its own, which other functions then share
    COMPILED = auto()  # with its neighbours


def _places(operations: list[Operation], repeated: bool) -> list[Place]:
    """In the innermost loop that calls a user's function, the filter after it is one engine.

    That is all from the matrices to the loss and back, whatever the number of parameters.
    """
    places = list(map(_place, operations))
    stops = [i for i, op in enumerate(operations) if any(map(_needs_host, nested(op.equation)))]
    if repeated and all(is_socket(operations[i].equation) for i in stops):
        for call, end in itertools.pairwise([*stops, len(operations)]):
            if Place.ENGINE in places[call:end]:
                places[call + 1 : end] = [Place.COMPILED] * (end - call - 1)
    return places


def groups(operations: list[Operation], repeated: bool) -> Iterator[tuple[Place, list[Operation]]]:
    """The operations one by one, but those to compile together with all that lie between."""
    places, first = _places(operations, repeated), 0
    while first < len(operations):
        last = ahead = first
        while places[first] is Place.COMPILED and ahead < min(last + _NEAR, len(places) - 1):
            ahead += 1
            if places[ahead] in (Place.HOST, Place.ENGINE):
                break
            last = ahead if places[ahead] is Place.COMPILED else last
        yield places[first], operations[first : last + 1]
        first = last + 1


def _place(operation: Operation) -> Place:
    name = operation.name
    if operation.mark is not None:
        return Place.ENGINE if operation.mark == ENGINE else Place.HOST
    if name == "one_kernel":
        return Place.HOST if is_socket(operation.equation) else Place.ENGINE
    if name == "scan":
        return Place.ENGINE if _is_worth_compiling(operation) else Place.HOST
    if name == "while" and _shares_nothing(operation) and not runs_once(operation):
        return Place.ENGINE
    if name == "while" and _is_batch_with_keys(operation):
        return Place.ENGINE
    if name in ("while", "cond"):
        return Place.HOST
    large = any(value.size >= LARGE for value in (*operation.inputs, *operation.outputs))
    return Place.COMPILED if large or rule_for(operation) is None else Place.NUMPY


def is_socket(equation: Any) -> bool:
    is_kernel = equation.primitive.name == "one_kernel"
    return is_kernel and isinstance(origin(equation.params["function"]), Socket)


def is_usual(branch: Any) -> bool:
    return any(equation.params.get("name") == USUAL for equation in opened(branch).eqns)


def _needs_host(equation: Any) -> bool:
    return is_socket(equation) or mark_of(equation) == NOTE


def _is_batch_with_keys(loop: Operation) -> bool:
    """NumPy cannot hold the finished members of such a loop still."""
    batched = loop.params["cond_jaxpr"].out_avals[0].shape
    return bool(batched) and not all(value.is_plain for value in loop.outputs)


def _is_worth_compiling(scan: Operation) -> bool:
    turns, inside = scan.params["length"], list(nested(scan.equation))
    if any(map(is_socket, inside)):
        return False
    if not all(value.is_plain for value in scan.outputs):
        return True
    marks = set(map(mark_of, inside))
    if NOTE in marks or ENGINE in marks:  # a search, or calls that are long in themselves
        return False
    if any(value.size >= LARGE for value in (*scan.inputs, *scan.outputs)):
        return True
    least = _LONG_WITH_ENGINES if any(map(_is_looping_kernel, inside)) else _LONG
    return turns >= least or _shares_nothing(scan)


def _shares_nothing(loop: Operation) -> bool:
    """Whether it has a long loop that only it runs, as over a nonlinear model's rows.

    That must be compiled in any case, and is most of it.
    """
    inside = list(nested(loop.equation))
    if any(mark_of(equation) or _is_looping_kernel(equation) for equation in inside):
        return False
    return any(e.primitive.name == "scan" and e.params["length"] >= _LONG for e in inside)


def _is_looping_kernel(equation: Any) -> bool:
    return equation.primitive.name == "one_kernel" and origin(equation.params["function"]).loops


def is_innermost_search(loop: Operation) -> bool:
    own = opened(loop.params["body_jaxpr"]).eqns
    notes = sum(mark_of(equation) == NOTE for equation in nested(loop.equation))
    return (
        notes == 1
        and NOTE in map(mark_of, own)
        and not loop.params["cond_jaxpr"].out_avals[0].shape
    )


def runs_once(loop: Operation) -> bool:
    """Whether its step lowers the flag at the head of its state, as that of `rarely` does."""
    flags = opened(loop.params["body_jaxpr"]).outvars[:1]
    return any(isinstance(x, core.Literal) and np.asarray(x.val).tolist() is False for x in flags)
