"""Running an optax optimiser on the parameters as the user wrote them.

Most optimisers use gradients alone, and so may work in the search's scaled coordinates. One with
masks, labels or weight decay needs the parameters' own tree and values. A trial tells which.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.errors import InputError
from jaxid.base.status import Status
from jaxid.execution.marks import note_progress
from jaxid.model.params import Layout, ParameterSpace
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Bounds, Vector, newton
from jaxid.optimise.driver import Solver
from jaxid.optimise.objective import NEAR_ENOUGH, Minimum, Objective, Progress, minimum_at
from jaxid.optimise.search import Optimizer

# Of the trial. A schedule that warms up from 0 has begun to move by then.
_TRIAL_STEPS = 8
_SAME_STEP = Rounding(1e-7)

# Steps between looks at the distance to the minimum.
_ROUND = 25

# An optimiser with weight decay has settled if a round moves it by so many standard errors.
_SETTLED = 1e-4

# A step to a loss that is not finite is halved at most so many times.
_MOST_HALVINGS = 30


class Habits(NamedTuple):
    any_coordinates: bool = True  # serve it
    decays: bool = False  # its steps depend on the parameters' values
    frozen: tuple[int, ...] = ()  # the entries that it never moves


def habits(optimizer: Optimizer, space: ParameterSpace) -> Habits:
    """Raises `InputError` if the optimiser cannot take these parameters, or freezes them all."""
    if optimizer is None or isinstance(optimizer, str):
        return Habits()
    with jax.ensure_compile_time_eval():
        return _habits(optimizer, space.layout)


@lru_cache(maxsize=64)
def _habits(optimizer: optax.GradientTransformation, layout: Layout) -> Habits:
    entries = np.arange(1.0, len(layout.names) + 1)
    flat, from_zero, from_afar = (
        _trial(optimizer, origin)
        for origin in (jnp.zeros(len(entries)), *(_tree(layout, k * entries) for k in (0, 1)))
    )
    if isinstance(from_afar, Exception) or isinstance(from_zero, Exception):
        if not isinstance(flat, Exception):
            return Habits()  # it was written for a flat vector
        names = ", ".join(name for name, _ in layout.leaves)
        raise InputError(f"The optimiser cannot take the parameters {names}: {from_afar}")
    alike = partial(np.allclose, rtol=_SAME_STEP.share, atol=1e-5 * _SAME_STEP.share)
    if not isinstance(flat, Exception) and alike(flat, from_afar):
        return Habits()
    frozen = tuple(i for i in layout.free if from_zero[i] == 0 == from_afar[i])
    if frozen == layout.free:
        raise InputError("The optimiser freezes every free parameter, so there is nothing to fit.")
    return Habits(False, not alike(from_zero, from_afar), frozen)


def _trial(optimizer: optax.GradientTransformation, origin: PyTree) -> np.ndarray | Exception:
    """How far some steps down a bowl go, when that lies alike around every origin."""
    start, unravel = ravel_pytree(origin)
    centre = np.cos(np.arange(len(start)))
    stepper = optax.with_extra_args_support(optimizer)

    def loss(params: PyTree) -> Float[Array, ""]:
        return jnp.sum((ravel_pytree(params)[0] - start - centre) ** 2) / 4

    def step(state: tuple[PyTree, optax.OptState], _: None) -> tuple[tuple, Vector]:
        params, memory = state
        value, grad = jax.value_and_grad(loss)(params)
        change, memory = stepper.update(grad, memory, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, change), memory), ravel_pytree(change)[0]

    try:
        first = unravel(start), stepper.init(origin)
        return np.sum(np.asarray(lax.scan(step, first, length=_TRIAL_STEPS)[1]), axis=0)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        return error


def _tree(layout: Layout, entries: Float[Array | np.ndarray, " entries"]) -> PyTree:
    """The parameters, with None for what is no array, as `equinox.filter` gives them."""
    arrays = iter(layout.split(jnp.asarray(entries, float)))
    return layout.structure.unflatten(
        [next(arrays) if c is None else None for c in layout.constants]
    )


class Problem(NamedTuple):
    objective: Objective
    space: ParameterSpace
    bounds: Bounds
    start: Vector

    def tree(self, free: Vector, rest: Array) -> PyTree:
        """With the fixed entries of `rest`."""
        layout = self.space.layout
        return _tree(layout, jnp.asarray(rest).at[np.array(layout.free)].set(free))

    def free(self, tree: PyTree) -> Vector:
        return self.space.free(ravel_pytree(tree)[0])

    def mean_loss(self, x: Vector) -> Float[Array, ""]:
        return self.objective.loss(x) / self.objective.n_obs


class State(NamedTuple):
    x: Vector
    memory: optax.OptState
    progress: Progress
    going: Bool[Array, ""]
    settled: Bool[Array, ""]


class _Attempt(NamedTuple):
    halvings: Int[Array, ""]
    x: Vector
    loss: Float[Array, ""]


@dataclass(frozen=True)
class AsWritten(Solver[Problem, State]):
    """The optimiser's own steps on the loss per observation, cut off at the bounds."""

    optimizer: optax.GradientTransformation
    limit: int
    decays: bool

    def minimise(
        self, objective: Objective, space: ParameterSpace, bounds: Bounds, start: Vector
    ) -> Minimum:
        """Its last point, and not its lowest, which would undo any weight decay."""
        end = self.run(Problem(objective, space, bounds, start))
        iterations, losses = end.progress
        value, local = objective.loss(end.x), objective.sensitivity(end.x)
        found = minimum_at(end.x, value, local, bounds, Status.ITERATION_LIMIT)
        stalled = (found.status == Status.ITERATION_LIMIT) & (iterations < self.limit)
        status = jnp.where(stalled, Status.STALLED.value, found.status)
        status = jnp.where(end.settled, Status.CONVERGED.value, status)
        losses = jnp.where(jnp.arange(self.limit + 1) < iterations, losses, value)
        return found._replace(status=status, progress=Progress(iterations, losses))

    def init(self, problem: Problem) -> State:
        memory = self.optimizer.init(problem.tree(problem.start, problem.space.start))
        progress = Progress(jnp.array(0), jnp.zeros(self.limit + 1))
        return State(problem.start, memory, progress, jnp.array(True), jnp.array(False))

    def going(self, problem: Problem, state: State) -> Bool[Array, ""]:
        return state.going & (state.progress.iterations < self.limit)

    def step(self, problem: Problem, state: State) -> State:
        """One round."""
        until = state.progress.iterations + _ROUND
        end = self.loop(
            lambda s: self.going(problem, s) & (s.progress.iterations < until),
            partial(self._iterate, problem),
            state,
        )
        local, move = problem.objective.sensitivity(end.x), end.x - state.x
        settled = self.decays & end.going & (move @ local.information @ move < _SETTLED**2)
        far = newton(end.x, problem.bounds, local).distance > NEAR_ENOUGH / 3
        return end._replace(going=end.going & far & ~settled, settled=settled)

    def _iterate(self, problem: Problem, state: State) -> State:
        x, values, (iterations, losses) = state.x, problem.space.start, state.progress
        value, gradient = jax.value_and_grad(problem.mean_loss)(x)
        note_progress(iterations, value)
        grad = problem.tree(gradient, jnp.zeros_like(values))
        change, memory = optax.with_extra_args_support(self.optimizer).update(
            grad,
            state.memory,
            problem.tree(x, values),
            value=value,
            grad=grad,
            value_fn=lambda tree: problem.mean_loss(problem.free(tree)),
        )

        def shorter(last: _Attempt) -> _Attempt:
            moved = jnp.clip(x + 0.5**last.halvings * problem.free(change), *problem.bounds)
            return _Attempt(last.halvings + 1, moved, problem.mean_loss(moved))

        found = self.loop(
            lambda last: ~jnp.isfinite(last.loss) & (last.halvings < _MOST_HALVINGS),
            shorter,
            _Attempt(jnp.array(0), x, jnp.array(jnp.inf, float)),
        )
        usable = jnp.isfinite(value) & jnp.isfinite(found.loss)
        losses = losses.at[iterations].set(value * problem.objective.n_obs)
        progress = Progress(iterations + usable, losses)
        return State(choose(usable, found.x, x), memory, progress, usable, state.settled)
