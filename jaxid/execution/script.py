"""A function that runs on the host: steps in NumPy, loops in Python, and calls of engines."""

import abc
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxid.base import progress
from jaxid.execution.engines import Engine
from jaxid.execution.source import written_out
from jaxid.execution.tapes.store import UnknownError
from jaxid.execution.tapes.tape import Tape

# A loop is compiled after so many turns, or after one for each of its operations if that is more.
# All is counted afresh in each run, so that what ran before has no effect on the rounding.
_BUSY = 400

# A tape with light work is as quick as a call of XLA. Once its calls in a run have done so much
# work beyond that, which takes about a tenth of a second, the engine is compiled.
_LIGHT, _TOO_SLOW = 150_000, 100_000_000
_WORK_OF_A_STEP = 700  # of a tape, which takes as long as a step in NumPy

_WORTH_WRITING_OUT = 20  # calls of a script

_STEPS_OF_A_CALL = 30  # in NumPy, which take as long as handing arrays to an engine and back


class Run(abc.ABC):
    """One run of a script: what it has done so far, and what it may ask of its program."""

    def __init__(self) -> None:
        self.steps = 0  # within loops, and for calls of engines
        self.lost: Counter[Engine] = Counter()  # the work of each tape, beyond what is light
        self.turns: Counter[Engine] = Counter()  # of each loop that could be compiled

    @abc.abstractmethod
    def users_script(self, call: "UsersCall") -> "Script":
        """For the function that is plugged in."""

    @abc.abstractmethod
    def with_listing(self, engine: Engine) -> Engine:
        """A stored script may come to an engine that was never compiled, or was pruned."""

    def __call__(self, script: "Script", arguments: Sequence[Any]) -> list[Any]:
        token = _run.set(self)
        try:
            with np.errstate(all="ignore"):
                return script(*arguments)
        finally:
            _run.reset(token)


_run: ContextVar[Run] = ContextVar("run")


class Step(NamedTuple):
    """Reads some of a script's slots, and writes one or several."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: int | tuple[int, ...]


@dataclass(eq=False)
class Script:
    """Its first slots take the arguments. Others hold constants, or are None until written."""

    slots: list[Any]
    steps: list[tuple[Any, ...]]  # plain tuples in the order of `Step`, which unpack faster
    results: list[int]
    calls: int = 0
    quicker: Callable[..., list[Any]] | None = None  # the same steps, to the last digit

    def __call__(self, *arguments: Any) -> list[Any]:
        if self.quicker is not None:
            return self.quicker(*arguments)
        self.calls += 1
        if self.calls > _WORTH_WRITING_OUT:
            self.quicker = written_out(len(arguments), self.slots, self.steps, self.results)
        slots = [*arguments, *self.slots]
        for function, inputs, outputs in self.steps:
            if len(inputs) == 1:
                found = function(slots[inputs[0]])
            elif len(inputs) == 2:
                found = function(slots[inputs[0]], slots[inputs[1]])
            else:
                found = function(*[slots[i] for i in inputs])
            if outputs.__class__ is int:
                slots[outputs] = found
            else:
                for output, value in zip(outputs, found, strict=True):
                    slots[output] = value
        return [slots[i] for i in self.results]


def nothing() -> None:
    """Overwrites a large array that is no longer needed."""


@dataclass(frozen=True, slots=True)
class While:
    """A loop. One that has an `engine` is handed to it, once it has proved to be busy."""

    going: Script
    step: Script
    going_constants: slice  # of the arguments
    step_constants: slice  # the state follows
    engine: Engine | None

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        run = _run.get()
        end = self.step_constants.stop
        state: Sequence[Any] = arguments[end:]
        while (going := self.going(*arguments[self.going_constants], *state)[0]).any():
            if self.engine is not None:
                run.turns[self.engine] += 1
                if run.turns[self.engine] > max(_BUSY, self.engine.size):
                    return EngineCall(self.engine)(*arguments[:end], *state)
            following = self.step(*arguments[self.step_constants], *state)
            if going.ndim:  # a batch, whose finished members stay as they are
                pairs = zip(following, state, strict=True)
                following = [np.where(going.T, new.T, old.T).T for new, old in pairs]
            state = following
            run.steps += len(self.step.steps)
            progress.still_working()
        return state


@dataclass(frozen=True, slots=True)
class Switch:
    branches: list[Script]

    def __call__(self, which: Any, *arguments: Any) -> list[Any]:
        return self.branches[min(max(int(which), 0), len(self.branches) - 1)](*arguments)


@dataclass(frozen=True, slots=True)
class Scan:
    step: Script
    turns: range
    constants: int
    carried: int
    stacks: list[tuple[tuple[int, ...], np.dtype]]

    def __call__(self, *arguments: Any) -> list[Any]:
        end = self.constants + self.carried
        fixed, state = arguments[: self.constants], arguments[self.constants : end]
        stacks = [np.empty(*like) for like in self.stacks]
        for turn in self.turns:
            found = self.step(*fixed, *state, *[x[turn] for x in arguments[end:]])
            state = tuple(found[: self.carried])
            for stack, entry in zip(stacks, found[self.carried :], strict=True):
                stack[turn] = entry
            progress.still_working()
        _run.get().steps += len(self.turns) * len(self.step.steps)
        return [*state, *stacks]


@dataclass(frozen=True, slots=True)
class EngineCall:
    engine: Engine

    def __call__(self, *arguments: Any) -> list[Any]:
        run = _run.get()
        tape = self._tape(run) if run.lost[self.engine] < _TOO_SLOW else None
        if tape is None:
            return self._compiled(run, arguments)
        results, work = tape(arguments)
        run.lost[self.engine] += max(work - _LIGHT, 0)
        run.steps += len(arguments) + work // _WORK_OF_A_STEP
        return results

    def _tape(self, run: Run) -> Tape | None:
        try:
            return self.engine.tape()
        except UnknownError:
            return run.with_listing(self.engine).tape()

    def _compiled(self, run: Run, arguments: Sequence[Any]) -> list[Any]:
        executable = self.engine.executable() or run.with_listing(self.engine).executable()
        assert executable is not None and self.engine.packings is not None
        given, found = self.engine.packings
        run.steps += _STEPS_OF_A_CALL
        return found.unpack(list(map(on_host, executable(*given.pack(np, arguments)))))


@dataclass(eq=False)
class UsersCall:
    """The function that is plugged in, or one of its derivatives."""

    function: Callable[..., Any]
    shapes: list[jax.core.ShapedArray]

    def __call__(self, *arguments: Any) -> list[Any]:
        return _run.get().users_script(self)(*arguments)


def note(iteration: Any, loss: Any) -> tuple[Any, Any]:
    progress.searching(iteration, loss)
    return iteration, loss


def on_host(array: Any) -> Any:
    """As NumPy's array or number. A random key stays JAX's."""
    return np.asarray(array)[()] if isinstance(array.dtype, np.dtype) else array
