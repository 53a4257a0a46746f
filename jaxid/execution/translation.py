"""From a traced function to a script: what runs in NumPy, and what is compiled.

Compiling an operation takes as long as running it a thousand times in NumPy. So only these are
compiled: kernels and other long loops, marked calls, work on large arrays, and what NumPy lacks.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import jax
from jax.extend import core

from jaxid.execution import script
from jaxid.execution.engines import Engine
from jaxid.execution.marks import ENGINE, NOTE, USUAL
from jaxid.execution.operations import (
    Listing,
    Operation,
    Value,
    listing_of,
    mark_of,
    nested,
    opened,
)
from jaxid.execution.rules import Rule, rule_for
from jaxid.execution.script import Script
from jaxid.execution.simplification import LARGEST_CONSTANT, simplified
from jaxid.execution.sockets import Socket
from jaxid.numerics.kernel import origin

# With so many entries, an operation that is fused with its neighbours is several times as fast.
_LARGE = 2**16

# So many turns make a loop worth compiling. One that calls engines must have more.
_LONG, _LONG_WITH_ENGINES = 10, 64

# Operations to compile that are no further apart than this share an engine.
_NEAR = 40


class _Place(Enum):
    NUMPY = auto()
    HOST = auto()  # a loop, a branch or a user's function
    ENGINE = auto()  # of its own, which other functions then share
    COMPILED = auto()  # with its neighbours


@dataclass
class Translation:
    """Makes scripts, and gathers their engines."""

    engines: dict[str, Engine] = field(default_factory=dict)
    certain: list[Engine] = field(default_factory=list)  # those that no branch avoids

    def of(self, jaxpr: Any, certain: bool = True) -> Script:
        return self._script(simplified(listing_of(jaxpr)), certain)

    def _script(self, listing: Listing, certain: bool, repeated: bool = False) -> Script:
        last_read = {value: i for i, op in enumerate(listing.operations) for value in op.inputs}
        last_read |= dict.fromkeys(listing.outputs, len(listing.operations))
        writer, end = _Writer(listing.inputs), 0
        for place, group in _groups(listing.operations, repeated):
            end += len(group)
            first = group[0]
            if place is _Place.NUMPY:
                several = first.equation.primitive.multiple_results
                writer.add(rule_for(first), first.inputs, first.outputs, several)
            elif place is _Place.HOST:
                writer.add(self._control(first, certain), first.inputs, first.outputs)
            else:
                made = [value for operation in group for value in operation.outputs]
                if place is _Place.COMPILED:
                    made = [value for value in made if last_read.get(value, 0) >= end]
                inputs, part = _part(group, made, place is _Place.ENGINE)
                writer.add(script.EngineCall(self._engine(part, certain)), inputs, made)
            read = dict.fromkeys(value for operation in group for value in operation.inputs)
            writer.free([v for v in read if v.size >= _LARGE and last_read[v] < end])
        return writer.script(listing.outputs)

    def _engine(self, listing: Listing, certain: bool) -> Engine:
        engine = Engine(listing)
        engine = self.engines.setdefault(engine.key, engine)
        if certain:
            self.certain.append(engine)
        return engine

    def _control(self, operation: Operation, certain: bool) -> Rule:
        params = operation.params
        if operation.mark == NOTE:
            return script.note
        if operation.name == "one_kernel":
            shapes = [jax.core.ShapedArray(value.shape, value.dtype) for value in operation.inputs]
            return script.UsersCall(params["function"], shapes)
        if operation.name == "cond":
            return script.Switch([self.of(b, certain and _is_usual(b)) for b in params["branches"]])
        if operation.name == "scan":
            return self._scan(operation, certain)
        going, step = self.of(params["cond_jaxpr"], certain), listing_of(params["body_jaxpr"])
        once = _runs_once(operation)
        turn = self._script(simplified(step), certain and not once, repeated=not once)
        whole = None
        if not (once or any(_is_socket(e) or mark_of(e) for e in nested(operation.equation))):
            whole = self._engine(_part([operation], list(operation.outputs), True)[1], False)
        return script.While(going, turn, params["cond_nconsts"], params["body_nconsts"], whole)

    def _scan(self, operation: Operation, certain: bool) -> script.Scan:
        params = operation.params
        body, turns = opened(params["jaxpr"]), range(params["length"])

        def unstacked(values: tuple[Value, ...], variables: list[Any]) -> int:
            return sum(len(x.shape) == v.aval.ndim for x, v in zip(values, variables, strict=True))

        carried = unstacked(operation.outputs, body.outvars)
        return script.Scan(
            self._script(simplified(listing_of(params["jaxpr"])), certain and bool(turns), True),
            turns[::-1] if params["reverse"] else turns,
            unstacked(operation.inputs, body.invars) - carried,
            carried,
            [(value.shape, value.dtype) for value in operation.outputs[carried:]],
        )


class _Writer:
    """Gives each value a slot."""

    def __init__(self, inputs: list[Value]) -> None:
        self.places = {value: place for place, value in enumerate(inputs)}
        self.slots: list[Any] = []
        self.steps: list[tuple[Any, ...]] = []

    def place(self, value: Value) -> int:
        if value not in self.places:
            self.places[value] = len(self.places)
            self.slots.append(value.known)
        return self.places[value]

    def add(self, function: Any, inputs: Any, outputs: Any, several: bool = True) -> None:
        written = tuple(map(self.place, outputs))
        step = script.Step(
            function, tuple(map(self.place, inputs)), written if several else written[0]
        )
        self.steps.append(tuple(step))

    def free(self, values: list[Value]) -> None:
        for value in values:
            if value in self.places:
                self.add(script.nothing, (), [value], several=False)

    def script(self, outputs: list[Value]) -> Script:
        return Script(self.slots, self.steps, list(map(self.place, outputs)))


def _places(operations: list[Operation], repeated: bool) -> list[_Place]:
    """In the innermost loop that calls a user's function, the filter after it is one engine.

    That is all from the matrices to the loss and back, whatever the number of parameters.
    """
    places = list(map(_place, operations))
    stops = [i for i, op in enumerate(operations) if any(map(_needs_host, nested(op.equation)))]
    if repeated and all(_is_socket(operations[i].equation) for i in stops):
        for call, end in itertools.pairwise([*stops, len(operations)]):
            if _Place.ENGINE in places[call:end]:
                places[call + 1 : end] = [_Place.COMPILED] * (end - call - 1)
    return places


def _groups(
    operations: list[Operation], repeated: bool
) -> Iterator[tuple[_Place, list[Operation]]]:
    """The operations one by one, but those to compile together with all that lie between."""
    places, first = _places(operations, repeated), 0
    while first < len(operations):
        last = ahead = first
        while places[first] is _Place.COMPILED and ahead < min(last + _NEAR, len(places) - 1):
            ahead += 1
            if places[ahead] in (_Place.HOST, _Place.ENGINE):
                break
            last = ahead if places[ahead] is _Place.COMPILED else last
        yield places[first], operations[first : last + 1]
        first = last + 1


def _place(operation: Operation) -> _Place:
    name = operation.name
    if operation.mark is not None:
        return _Place.ENGINE if operation.mark == ENGINE else _Place.HOST
    if name == "one_kernel":
        return _Place.HOST if _is_socket(operation.equation) else _Place.ENGINE
    if name == "scan":
        return _Place.ENGINE if _is_worth_compiling(operation) else _Place.HOST
    if name == "while" and _shares_nothing(operation) and not _runs_once(operation):
        return _Place.ENGINE
    if name in ("while", "cond"):
        return _Place.HOST
    large = any(value.size >= _LARGE for value in (*operation.inputs, *operation.outputs))
    return _Place.COMPILED if large or rule_for(operation) is None else _Place.NUMPY


def _is_socket(equation: Any) -> bool:
    is_kernel = equation.primitive.name == "one_kernel"
    return is_kernel and isinstance(origin(equation.params["function"]), Socket)


def _is_usual(branch: Any) -> bool:
    return any(equation.params.get("name") == USUAL for equation in opened(branch).eqns)


def _needs_host(equation: Any) -> bool:
    return _is_socket(equation) or mark_of(equation) == NOTE


def _is_worth_compiling(scan: Operation) -> bool:
    turns, inside = scan.params["length"], list(nested(scan.equation))
    if any(map(_is_socket, inside)):
        return False
    if not all(value.is_plain for value in scan.outputs):
        return True
    marks = set(map(mark_of, inside))
    if NOTE in marks or ENGINE in marks:  # a search, or calls that are long in themselves
        return False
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


def _runs_once(loop: Operation) -> bool:
    """Whether its step lowers the flag at the head of its state, as that of `rarely` does."""
    flags = opened(loop.params["body_jaxpr"]).outvars[:1]
    return any(isinstance(x, core.Literal) and x.aval.dtype == bool and not x.val for x in flags)


def _part(group: list[Operation], outputs: list[Value], alone: bool) -> tuple[list[Value], Listing]:
    """Some operations as a function, and the values to give it.

    One that stands `alone` takes even its constants as arguments, so that more callers share it.
    """
    if alone:
        (operation,) = group
        fresh = [Value(value.shape, value.dtype) for value in operation.inputs]
        return list(operation.inputs), Listing(
            fresh, [operation._replace(inputs=tuple(fresh))], outputs
        )
    made = {value for operation in group for value in operation.outputs}
    read = dict.fromkeys(value for operation in group for value in operation.inputs)
    inputs = [x for x in read if x not in made and (x.known is None or x.size > LARGEST_CONSTANT)]
    return inputs, Listing(inputs, group, outputs)
