"""From a traced function to a script."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxid.execution import script
from jaxid.execution.engines import Engine
from jaxid.execution.marks import NOTE, engine, tracing_for
from jaxid.execution.operations import (
    Listing,
    Operation,
    Value,
    listing_of,
    mark_of,
    nested,
    scan_counts,
    traced,
)
from jaxid.execution.placing import (
    LARGE,
    Place,
    groups,
    is_innermost_search,
    is_socket,
    is_usual,
    runs_once,
)
from jaxid.execution.rules import Rule, rule_for
from jaxid.execution.script import Script
from jaxid.execution.simplification import LARGEST_CONSTANT, simplified

# Turns of a coarse search between looks by the host.
_TURNS = 8


@dataclass
class Translation:
    """Makes scripts, and gathers their engines."""

    coarse: bool = False  # a search takes several turns in one call of an engine
    engines: dict[str, Engine] = field(default_factory=dict)
    certain: list[Engine] = field(default_factory=list)  # those that no branch avoids

    def of(self, jaxpr: Any, certain: bool = True) -> Script:
        return self._script(simplified(listing_of(jaxpr)), certain)

    def _script(self, listing: Listing, certain: bool, repeated: bool = False) -> Script:
        last_read = {value: i for i, op in enumerate(listing.operations) for value in op.inputs}
        last_read |= dict.fromkeys(listing.outputs, len(listing.operations))
        writer, end = _Writer(listing.inputs), 0
        for place, group in groups(listing.operations, repeated):
            end += len(group)
            first = group[0]
            if place is Place.NUMPY:
                several = first.equation.primitive.multiple_results
                writer.add(rule_for(first), first.inputs, first.outputs, several)
            elif place is Place.HOST:
                writer.add(self._control(first, certain), first.inputs, first.outputs)
            else:
                made = [value for operation in group for value in operation.outputs]
                if place is Place.COMPILED:
                    made = [value for value in made if last_read.get(value, 0) >= end]
                inputs, part = _part(group, made, place is Place.ENGINE)
                writer.add(script.EngineCall(self._engine(part, certain)), inputs, made)
            read = dict.fromkeys(value for operation in group for value in operation.inputs)
            writer.free([v for v in read if v.size >= LARGE and last_read[v] < end])
        return writer.script(listing.outputs)

    def _engine(self, listing: Listing, certain: bool) -> Engine:
        made = Engine(listing)
        made = self.engines.setdefault(made.key, made)
        if certain:
            self.certain.append(made)
        return made

    def _control(self, operation: Operation, certain: bool) -> Rule:
        params = operation.params
        if operation.mark == NOTE:
            return script.note
        if operation.name == "one_kernel":
            shapes = [jax.core.ShapedArray(value.shape, value.dtype) for value in operation.inputs]
            return script.UsersCall(params["function"], shapes)
        if operation.name == "cond":
            return script.Switch([self.of(b, certain and is_usual(b)) for b in params["branches"]])
        if operation.name == "scan":
            return self._scan(operation, certain)
        going, step = self.of(params["cond_jaxpr"], certain), listing_of(params["body_jaxpr"])
        once, first = runs_once(operation), params["cond_nconsts"]
        constants = slice(first, first + params["body_nconsts"])
        if self.coarse and is_innermost_search(operation):
            step, constants = listing_of(_several_turns(operation)), slice(constants.stop)
        turn = self._script(simplified(step), certain and not once, repeated=not once)
        whole = None
        if not (once or any(is_socket(e) or mark_of(e) for e in nested(operation.equation))):
            whole = self._engine(_part([operation], list(operation.outputs), True)[1], False)
        return script.While(going, turn, slice(first), constants, whole)

    def _scan(self, operation: Operation, certain: bool) -> script.Scan:
        params = operation.params
        (constants, carried), turns = scan_counts(operation), range(params["length"])
        return script.Scan(
            self._script(simplified(listing_of(params["jaxpr"])), certain and bool(turns), True),
            turns[::-1] if params["reverse"] else turns,
            constants,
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
            if value in self.places and value.known is None:
                self.add(script.nothing, (), [value], several=False)

    def script(self, outputs: list[Value]) -> Script:
        return Script(self.slots, self.steps, list(map(self.place, outputs)))


def _several_turns(loop: Operation) -> Any:
    """A jaxpr in place of the loop's step, which needs the constants of its condition too."""
    params = loop.params
    going, step = (core.jaxpr_as_fun(params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def turns(*given: Any) -> list[Any]:
        return lax.while_loop(
            lambda counted: (counted[0] < _TURNS) & going(*given[:first], *counted[1])[0],
            lambda counted: (counted[0] + 1, step(*given[first:second], *counted[1])),
            (0, list(given[second:])),
        )[1]

    with tracing_for(host=True):
        return traced(engine(turns), loop.inputs)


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
