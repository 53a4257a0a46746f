"""A tape, and a run of it."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxid.base import progress
from jaxid.execution.tapes.machine import machine
from jaxid.execution.tapes.native import Runner
from jaxid.execution.tapes.routines import ENDED, PAUSED
from jaxid.execution.tapes.unrolling import unrolled

# Work is counted in entries of arrays, which take a nanosecond or two each.
WORK_OF_A_QUESTION = 4000
_BETWEEN_PAUSES = 20_000_000

# A tape that has done so much work in this process gets machine code of its own.
_WORTH_UNROLLING = 30_000_000


class Port(NamedTuple):
    """Where the host puts an array, or finds one."""

    cells: int | slice
    shape: tuple[int, ...]
    dtype: np.dtype


class Question(NamedTuple):
    """A step that the machine leaves to the host."""

    function: Callable[..., Any]
    inputs: list[Port]
    outputs: list[Port]
    several: bool  # it returns a sequence


class _Memory(threading.local):
    """All tapes of a thread share it. The constants lie before the cell 0."""

    def __init__(self) -> None:
        self.state = np.zeros(3, np.int64)
        self.state_address = self.state.ctypes.data
        self.resize(0, 0)

    def resize(self, before: int, after: int) -> None:
        self.before, self.after = before, after
        self.cells = np.zeros(before + after, np.int64)
        self.integers = self.cells[before:]
        self.doubles = self.integers.view(np.float64)
        self.address = self.cells.ctypes.data + before * self.cells.itemsize


_memory = _Memory()


@dataclass(eq=False)
class Tape:
    instructions: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    size: int  # of its memory, in cells
    inputs: list[Port]
    outputs: list[Port]
    questions: list[Question]
    work: int = 0  # of all its runs

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _unrolled(self) -> Runner | None:
        return unrolled(self.instructions, self.tables)

    @cached_property
    def _addresses(self) -> tuple[int, int]:
        return self.instructions.ctypes.data, self.tables.ctypes.data

    def __call__(self, arguments: Sequence[Any]) -> tuple[list[Any], int]:
        """The results, and the work that they took."""
        memory, constants = _memory, len(self.constants)
        run = (self._unrolled if self.work > _WORTH_UNROLLING else None) or machine()
        assert run is not None
        if constants > memory.before or self.size > memory.after:
            memory.resize(max(constants, memory.before), max(self.size, memory.after))
        memory.cells[memory.before - constants : memory.before] = self.constants
        doubles, integers, state = memory.doubles, memory.integers, memory.state
        _put(doubles, integers, self.inputs, arguments)
        state[:], asked = (0, 0, _BETWEEN_PAUSES), 0
        while (stop := run(*self._addresses, memory.address, memory.state_address)) != ENDED:
            if stop == PAUSED:
                state[2] += _BETWEEN_PAUSES
                progress.still_working()
                continue
            function, inputs, outputs, several = self.questions[stop]
            answer = function(*_taken(doubles, integers, inputs))
            _put(doubles, integers, outputs, answer if several else [answer])
            asked += 1
        work = state.item(1)
        self.work += work
        return _taken(doubles, integers, self.outputs), work + asked * WORK_OF_A_QUESTION


def _put(doubles: Any, integers: Any, ports: list[Port], arrays: Sequence[Any]) -> None:
    for (cells, shape, dtype), array in zip(ports, arrays, strict=True):
        (doubles if dtype.kind == "f" else integers)[cells] = array.ravel() if shape else array


def _taken(doubles: Any, integers: Any, ports: list[Port]) -> list[Any]:
    found = []
    for cells, shape, dtype in ports:
        entries = (doubles if dtype.kind == "f" else integers)[cells]
        found.append(entries.astype(dtype).reshape(shape) if shape else dtype.type(entries))
    return found
