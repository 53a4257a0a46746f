"""What a solver is, and the loops that can drive one."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar

from jax import lax
from jaxtyping import Array, Bool

Problem = TypeVar("Problem")
State = TypeVar("State")

# With the arguments of `lax.while_loop`.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


def python_loop(
    going: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop` on the host, where every state can be looked at."""
    while going(state):
        state = step(state)
    return state


@dataclass(frozen=True)
class Solver(abc.ABC, Generic[Problem, State]):
    """Pure steps from one named state to the next.

    The solver holds the settings and can be hashed. The problem and the state are pytrees, so
    `jax.jit(solver.step)` serves every problem of the same shapes. A solver that runs another
    within its step hands on its `loop`.
    """

    loop: Loop = field(default=lax.while_loop, kw_only=True)

    @abc.abstractmethod
    def init(self, problem: Problem) -> State:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State) -> State:
        """The next state."""

    @abc.abstractmethod
    def going(self, problem: Problem, state: State) -> Bool[Array, ""]:
        """Whether to take another step."""

    def run(self, problem: Problem) -> State:
        """The last state."""
        going, step = partial(self.going, problem), partial(self.step, problem)
        return self.loop(going, step, self.init(problem))
