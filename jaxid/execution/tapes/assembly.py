"""From a traced function to a tape: its calls, loops and branches, and what it changes in place."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxid.execution.marks import BUSY
from jaxid.execution.operations import (
    Listing,
    Operation,
    Value,
    kernel_jaxpr,
    listing_of,
    opened,
    scan_counts,
)
from jaxid.execution.rules import rule_for
from jaxid.execution.simplification import simplified
from jaxid.execution.tapes import windows
from jaxid.execution.tapes.arithmetic import computed
from jaxid.execution.tapes.recorder import TYPES, Cells, Recorder, UnsuitedError
from jaxid.execution.tapes.tape import Tape

# These only rearrange entries, so their NumPy rules serve for the cells.
_REARRANGING = frozenset(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose "  # noqa: SIM905
    "unstack".split()
)

_LARGEST = 2**15  # entries of an array. XLA's vector instructions then pay for its compiling.


def assembled(listing: Listing) -> Tape | None:
    """None if the function is one for XLA."""
    tape = _Assembler()
    try:
        _require_suited([*listing.inputs, *listing.outputs])
        given = [tape.fresh(value.shape) for value in listing.inputs]
        found = tape.function(listing, given, [True] * len(given))
        return tape.tape(given, found, (listing.inputs, listing.outputs))
    except UnsuitedError:
        return None


def _require_suited(values: Sequence[Value]) -> None:
    for value in values:
        if not value.is_plain or value.dtype not in TYPES or value.size > _LARGEST:
            raise UnsuitedError


class _Assembler(Recorder):
    """An array is `spare`, and may be changed, if its cells are in a row and nothing else
    reads them. So a loop fills its tables without copying them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._in_a_loop = False

    def function(
        self, listing: Listing, given: Sequence[Cells], spare: Sequence[bool]
    ) -> list[Cells]:
        cells = dict(zip(listing.inputs, given, strict=True))
        own = {value for value, flag in zip(listing.inputs, spare, strict=True) if flag}
        last_read = {value: i for i, op in enumerate(listing.operations) for value in op.inputs}
        last_read |= dict.fromkeys(listing.outputs, len(listing.operations))

        def read(values: Sequence[Value]) -> list[Cells]:
            _require_suited([value for value in values if value not in cells])
            return [
                cells[v] if v in cells else self.constant(np.asarray(v.known, v.dtype))
                for v in values
            ]

        for number, operation in enumerate(listing.operations):
            inputs = operation.inputs
            _require_suited(operation.outputs)
            spent = [v in own and last_read[v] == number and inputs.count(v) == 1 for v in inputs]
            results, shared = self._operation(operation, read(inputs), spent)
            cells.update(zip(operation.outputs, results, strict=True))
            if shared:
                own.difference_update(inputs)
            else:
                own.update(operation.outputs)
        return read(listing.outputs)

    def _call(self, jaxpr: Any, given: Sequence[Cells], spare: Sequence[bool] = ()) -> list[Cells]:
        """`spare` is of the last inputs."""
        spare = [False] * (len(given) - len(spare)) + list(spare)
        return self.function(simplified(listing_of(jaxpr)), given, spare)

    def _operation(
        self, operation: Operation, given: list[Cells], spare: list[bool]
    ) -> tuple[list[Cells], bool]:
        """The results, and whether they may share cells with inputs that are read again."""
        name, several = operation.name, operation.equation.primitive.multiple_results
        if name == "one_kernel":
            return self._call(kernel_jaxpr(operation.equation), given, spare), True
        if operation.mark is not None:
            if any(e.params.get("name") == BUSY for e in opened(operation.params["jaxpr"]).eqns):
                raise UnsuitedError
            return self._call(operation.params["jaxpr"], given, spare), True
        if name in ("while", "scan"):
            return (self._scan if name == "scan" else self._while)(operation, given, spare), False
        if name == "cond":
            return self._cond(operation, given), False
        if (rule := rule_for(operation)) is None:
            raise UnsuitedError
        if name in _REARRANGING:
            return list(map(np.asarray, rule(*given) if several else [rule(*given)])), True
        result = self._indexed(operation, given, spare)
        if result is not None or (result := computed(self, operation, given)) is not None:
            return [result], False
        return self.ask(rule, given, (operation.inputs, operation.outputs), several), False

    def _indexed(self, operation: Operation, given: list[Cells], spare: list[bool]) -> Cells | None:
        name = operation.name
        if not all(x.size for x in given):
            return None
        if name in ("dynamic_slice", "gather"):
            (x,) = self.in_rows(given[:1])
            if name == "gather":
                return windows.gather(self, operation, x, given[1])
            return windows.read(self, x, given[1:], operation.params["slice_sizes"])
        adds_doubles = name == "scatter-add" and operation.outputs[0].dtype.kind == "f"
        if name in ("dynamic_update_slice", "scatter") or adds_doubles:
            (x,) = self.copies(given[:1], spare[:1])
            if name == "dynamic_update_slice":
                return windows.write(self, x, given[2:], given[1])
            return windows.scatter(self, operation, x, *given[1:])
        return None

    def _assign(self, state: list[Cells], following: list[Cells]) -> None:
        """All at once, though a new entry may be an old one from elsewhere in the state."""
        pairs = zip(state, following, strict=True)
        changed = [(old, new) for old, new in pairs if not np.array_equal(old, new)]
        if changed:
            targets, sources = (np.concatenate(side, None) for side in zip(*changed, strict=True))
            endangered = np.isin(sources, targets, kind="table")
            sources[endangered] = self.apply("copy", sources[endangered])
            self.write("copy", targets, sources)

    @contextmanager
    def _loop(self, turns: int) -> Iterator[int]:
        """Gives the first instruction."""
        before = self.turns, self._in_a_loop
        self.turns, self._in_a_loop = self.turns * max(turns, 1), True
        yield len(self.rows)
        self.turns, self._in_a_loop = before

    def _while(self, loop: Operation, given: list[Cells], spare: list[bool]) -> list[Cells]:
        params = loop.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        if params["cond_jaxpr"].out_avals[0].shape:  # a batch of loops
            raise UnsuitedError
        constants = self.in_rows(given[:second])
        state = self.copies(given[second:], spare[second:])
        # A guess: it goes through the rows of its tables, unless a loop around it does.
        rows = max((len(x) for x in given if x.ndim), default=1)
        with self._loop(1 if self._in_a_loop else rows) as top:
            leave = self.jump(unless=self._call(params["cond_jaxpr"], constants[:first] + state)[0])
            step = params["body_jaxpr"], constants[first:] + state, [True] * len(state)
            self._assign(state, self._call(*step))
            self.jump(to=top)
        self.land(leave)
        return state

    def _scan(self, loop: Operation, given: list[Cells], spare: list[bool]) -> list[Cells]:
        (first, carried), turns = scan_counts(loop), loop.params["length"]
        second, backwards = first + carried, loop.params["reverse"]
        constants, tables = self.in_rows(given[:first]), self.in_rows(given[second:])
        state = self.copies(given[first:second], spare[first:second])
        stacks = [self.fresh(value.shape) for value in loop.outputs[carried:]]
        if not turns:
            return state + stacks
        row = self.apply("copy", self.constant(turns - 1 if backwards else 0))

        def place(table: Cells) -> list[Cells]:
            return [row, *[self.constant(0)] * (table.ndim - 1)]

        with self._loop(turns) as top:
            rows = [windows.read(self, x, place(x), (1, *x.shape[1:]))[0, ...] for x in tables]
            spare = [True] * (len(state) + len(rows))
            found = self._call(loop.params["jaxpr"], constants + state + rows, spare)
            for stack, entry in zip(stacks, found[carried:], strict=True):
                windows.write(self, stack, place(stack), entry[None])
            self._assign(state, found[:carried])
            self.write("iadd", row, row, self.constant(-1 if backwards else 1))
            self.jump(self.apply("ieq", row, self.constant(-1 if backwards else turns)), top)
        return state + stacks

    def _cond(self, choice: Operation, given: list[Cells]) -> list[Cells]:
        results, exits = [self.fresh(value.shape) for value in choice.outputs], []
        *earlier, last = choice.params["branches"]
        for number, branch in enumerate(earlier):
            skip = self.jump(unless=self.apply("ile", given[0], self.constant(number)))
            self.copy(results, self._call(branch, given[1:]))
            exits.append(self.jump())
            self.land(skip)
        self.copy(results, self._call(last, given[1:]))
        for jump in exits:
            self.land(jump)
        return results
