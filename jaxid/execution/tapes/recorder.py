"""Writes instructions on a tape. An array is known by the numbers of its cells, in its own shape.

So NumPy slices, transposes, broadcasts and joins arrays while the tape is written, and a run
spends nothing on that.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxid.execution.operations import Value
from jaxid.execution.tapes.routines import ASK, CODES, END, JUMP, WIDTH
from jaxid.execution.tapes.tape import WORK_OF_A_QUESTION, Port, Question, Tape

Cells = np.ndarray

TYPES = frozenset(map(np.dtype, (np.float64, np.int64, np.int32, np.bool_)))

# A run with more work than this, or with more cells, takes a good share of compiling's time.
_MOST_WORK, _MOST_CELLS = 40_000_000, 2**21

_WORK_OF_AN_INSTRUCTION = 4


class UnsuitedError(Exception):
    """The function is one for XLA: it is too much work, or of a kind that the machine lacks."""


class Recorder:
    def __init__(self) -> None:
        self.rows: list[list[int]] = []
        self.turns = 1  # how often a run is expected to come to the next instruction
        self._size = self._work = 0
        self._tables: dict[bytes, int] = {}
        self._length_of_tables = 0
        self._constants: dict[bytes, int] = {}  # the first cell of each, which is negative
        self._length_of_constants = 0
        self._questions: list[Question] = []

    def fresh(self, shape: tuple[int, ...]) -> Cells:
        """Cells in a row that nothing else has."""
        first, self._size = self._size, self._size + math.prod(shape)
        if self._size > _MOST_CELLS:
            raise UnsuitedError
        return np.arange(first, self._size, dtype=np.int32).reshape(shape)

    def constant(self, value: Any) -> Cells:
        value = np.asarray(value)
        content = value.astype(np.float64 if value.dtype.kind == "f" else np.int64).tobytes()
        if content not in self._constants:
            self._length_of_constants += value.size
            self._constants[content] = -self._length_of_constants
        first = self._constants[content]
        return np.arange(first, first + value.size, dtype=np.int32).reshape(value.shape)

    def write(self, routine: str, result: Cells, *operands: Cells) -> Cells:
        """The operands broadcast to the result."""
        if result.size:
            self._spend(result.size + _WORK_OF_AN_INSTRUCTION)
            row = [CODES[routine], result.size, *self._operand(result)]
            for cells in operands:
                if cells.size != result.size:
                    cells = np.zeros_like(result) + cells
                row += self._operand(cells)
            self.rows.append(row + row[2:4] * (3 - len(operands)))
        return result

    def apply(self, routine: str, *operands: Cells) -> Cells:
        return self.write(routine, self.fresh(np.broadcast(*operands).shape), *operands)

    def copy(self, targets: Sequence[Cells], sources: Sequence[Cells]) -> None:
        """In one instruction, so no target may be a source."""
        if targets:
            self.write("copy", *(np.concatenate(side, axis=None) for side in (targets, sources)))

    def copies(self, arrays: Sequence[Cells], needless: Sequence[bool]) -> list[Cells]:
        """Each array in fresh cells, unless that is `needless` for it."""
        pairs = zip(arrays, needless, strict=True)
        found = [x if kept else self.fresh(x.shape) for x, kept in pairs]
        copied = [i for i, kept in enumerate(needless) if not kept]
        self.copy([found[i] for i in copied], [arrays[i] for i in copied])
        return found

    def in_rows(self, arrays: Sequence[Cells]) -> list[Cells]:
        """Each array with its cells in a row."""
        return self.copies(arrays, list(map(_is_in_a_row, arrays)))

    def _for_host(self, arrays: Sequence[Cells]) -> list[Cells]:
        """The host does not reach the constants."""
        return self.copies(arrays, [_is_in_a_row(x) and not (x < 0).any() for x in arrays])

    def jump(self, unless: Cells | None = None, to: int = 0) -> list[int]:
        """Returns the instruction, for `land` if it goes forward."""
        test = self.constant(0) if unless is None else unless
        self.rows.append([JUMP, to, 0, 0, test.item(), *[0] * (WIDTH - 5)])
        return self.rows[-1]

    def land(self, jump: list[int]) -> None:
        jump[1] = len(self.rows)

    def ask(
        self,
        function: Callable[..., Any],
        given: Sequence[Cells],
        like: tuple[Sequence[Value], Sequence[Value]],
        several: bool,
    ) -> list[Cells]:
        """Have the host apply a function. Its inputs and outputs are `like` these."""
        given, results = self._for_host(given), [self.fresh(value.shape) for value in like[1]]
        self._spend(WORK_OF_A_QUESTION + sum(x.size for x in (*given, *results)))
        self.rows.append([ASK, len(self._questions), *[0] * (WIDTH - 2)])
        self._questions.append(
            Question(function, _ports(given, like[0]), _ports(results, like[1]), several)
        )
        return results

    def tape(
        self, given: list[Cells], found: list[Cells], like: tuple[list[Value], list[Value]]
    ) -> Tape:
        found = self._for_host(found)
        return Tape(
            np.array([*self.rows, [END] * WIDTH], np.int32),
            np.frombuffer(b"".join(self._tables), np.int32).copy(),
            np.frombuffer(b"".join(reversed(self._constants)), np.int64),
            self._size,
            _ports(given, like[0]),
            _ports(found, like[1]),
            self._questions,
        )

    def _operand(self, cells: Cells) -> tuple[int, int]:
        base = cells.item(0)
        table = (cells - base).tobytes()
        if (first := self._tables.get(table)) is None:
            first = self._tables[table] = self._length_of_tables
            self._length_of_tables += cells.size
        return base, first

    def _spend(self, work: int) -> None:
        self._work += work * self.turns
        if self._work > _MOST_WORK or self._length_of_tables > _MOST_CELLS:
            raise UnsuitedError


def _is_in_a_row(cells: Cells) -> bool:
    first = cells.item(0) if cells.size else 0
    return cells.tobytes() == np.arange(first, first + cells.size, dtype=np.int32).tobytes()


def _ports(arrays: Sequence[Cells], like: Sequence[Value]) -> list[Port]:
    ports = []
    for cells, value in zip(arrays, like, strict=True):
        first = cells.item(0) if cells.size else 0
        where = slice(first, first + cells.size) if value.shape else first
        ports.append(Port(where, value.shape, value.dtype))
    return ports
