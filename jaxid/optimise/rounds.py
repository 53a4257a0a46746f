"""Minimise a loss within bounds, in rounds that each take fresh coordinates.

A round surveys the loss at the current point, and then descends in a `Chart` made from what it saw.

| in the phase | the survey finds | the round | the next phase |
| --- | --- | --- | --- |
| DESCENDING | the minimum near, or no iterations left | stays | FINISHED |
| DESCENDING | the last round stuck, far from the minimum | stays | PROBING |
| DESCENDING | anything else | descends | DESCENDING |
| PROBING | a minimum in a corner, or no iterations left | stays | FINISHED |
| PROBING | anything else | descends along the corner | DESCENDING if it gains, or FINISHED |

A loss has a corner wherever a delay is a whole number of intervals. One that is not finite at the
start also finishes the search. So does screening, while the search trails an incumbent: its rounds
are coarse, and it ends once it has joined that minimum or shows no hope of rivalling it.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.execution.marks import note_progress
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Bounds, Chart, Newton, Vector, at_corner, local_chart, newton
from jaxid.optimise.descent import Bowl, GradientDescent, NelderMead
from jaxid.optimise.driver import Solver
from jaxid.optimise.incumbent import RIVAL_LOSS, SAME_LOSS, Incumbent
from jaxid.optimise.objective import NEAR_ENOUGH, Minimum, Objective, Progress, rounding

# A descent, and a probe, take this share of their tolerance, so that the next survey agrees.
_MARGIN = 0.3

# The tolerances of screening in standard errors, from afar and then from near, and its iterations.
_ROUGH, _COARSE, _SCREENING = 2.0, 0.1, 150


class Problem(NamedTuple):
    objective: Objective
    start: Vector
    bounds: Bounds
    incumbent: Incumbent | None = None


class Phase(IntEnum):
    DESCENDING = 0
    PROBING = 1
    FINISHED = 2


class RoundState(NamedTuple):
    phase: Int[Array, ""]
    minimum: Minimum  # so far; its loss is for each observation
    gain: Float[Array, ""]  # of the last round
    newton: Newton  # at the last round's start


class _Survey(NamedTuple):
    local: Sensitivity
    newton: Newton
    distance: Float[Array, ""]  # to the minimum, in standard errors
    guide: Sensitivity  # for the chart: `local`, or one that is stiff across a corner


@dataclass(frozen=True)
class Rounds(Solver[Problem, RoundState]):
    """One local search. `Search` describes the settings."""

    optimizer: optax.GradientTransformation | Literal["nelder_mead"] | None
    limit: int
    tolerance: float

    def init(self, problem: Problem) -> RoundState:
        size, infinity = len(problem.start), jnp.array(jnp.inf, float)
        blank = Sensitivity(jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((size, size)))
        progress = Progress(jnp.array(0, int), jnp.full(self.limit + 1, infinity))
        nothing = Minimum(problem.start, infinity, blank, infinity, jnp.array(0), progress)
        unknown = Newton(blank.gradient, blank.gradient, blank.information, infinity)
        return RoundState(jnp.array(Phase.DESCENDING.value, int), nothing, infinity, unknown)

    def going(self, problem: Problem, state: RoundState) -> Bool[Array, ""]:
        return state.phase != Phase.FINISHED.value

    def step(self, problem: Problem, state: RoundState) -> RoundState:
        previous, probing = state.minimum, state.phase == Phase.PROBING.value
        survey = _survey(problem, state, probing)
        distance = survey.distance

        nearer = distance < previous.distance / 2
        stuck = ~probing & (state.gain <= rounding(previous.value)) & ~nearer
        arrived = ~(distance > jnp.where(probing, NEAR_ENOUGH, self.tolerance))
        arrived |= jnp.isinf(previous.value) & (distance < problem.objective.least_distance)
        stays = stuck | arrived | (previous.progress.iterations >= self.limit)
        stays |= _is_hopeless(problem, previous, distance)
        minimum = self._descend(problem, previous, survey, stays)

        note_progress(minimum.progress.iterations, minimum.value)

        gain = previous.value - minimum.value
        futile = jnp.isinf(minimum.value) | (probing & (gain <= rounding(minimum.value)))
        probe = stuck & (distance > NEAR_ENOUGH) & jnp.isfinite(distance)
        phase = jnp.where(stays, Phase.FINISHED.value, Phase.DESCENDING.value)
        phase = jnp.where(probe, Phase.PROBING.value, phase)
        phase = jnp.where(futile | _is_screened_out(problem, minimum), Phase.FINISHED.value, phase)
        return RoundState(phase.astype(int), minimum, gain, survey.newton)

    def result(self, problem: Problem, state: RoundState) -> Minimum:
        """The last state's minimum, with its status."""
        minimum, n_obs = state.minimum, _observations(problem.objective)
        iterations, losses = minimum.progress
        near = minimum.distance <= max(self.tolerance, NEAR_ENOUGH)
        status = jnp.where(iterations >= self.limit, Status.ITERATION_LIMIT, Status.STALLED)
        status = jnp.where(near, Status.CONVERGED, status)
        status = jnp.where(jnp.isinf(minimum.value), Status.NON_FINITE_START, status)
        losses = jnp.where(jnp.arange(self.limit + 1) < iterations, losses, minimum.value) * n_obs
        return minimum._replace(
            value=minimum.value * n_obs, status=status, progress=Progress(iterations, losses)
        )

    def _descend(
        self, problem: Problem, previous: Minimum, survey: _Survey, stays: Bool[Array, ""]
    ) -> Minimum:
        """A round that `stays` runs no iteration. It only evaluates the loss, at x itself."""
        objective, x, done = problem.objective, previous.x, previous.progress.iterations
        n_obs = _observations(objective)
        chart = local_chart(x, problem.bounds, survey.guide, n_obs, objective.redundancy)
        place = Partial(_place, chart, x, stays)
        solver, iterations = self._inner(len(x))
        coarse = _trails(problem, previous, -SAME_LOSS) & (survey.distance > _COARSE)
        far = (survey.distance > 5 * _ROUGH) & (objective.redundancy == 0)
        tolerance = jnp.maximum(coarse * jnp.where(far, _ROUGH, _COARSE), self.tolerance)
        bowl = Bowl(
            loss=Partial(_loss_in_chart, objective, place),
            origin=jnp.zeros(len(x)),
            progress=previous.progress,
            until=jnp.where(stays, done, jnp.minimum(done + iterations, self.limit)),
            tolerance=_MARGIN * tolerance / jnp.sqrt(n_obs),
        )
        end = solver.run(bowl)
        z, value = end.lowest
        worse = ~(value <= previous.value + 10 * rounding(previous.value)) | jnp.isinf(value)
        x, value = choose(worse, (x, previous.value), (place(z), value))
        return Minimum(x, value, survey.local, survey.distance, previous.status, end.progress)

    def _inner(self, size: int) -> tuple[GradientDescent | NelderMead, int]:
        """The solver within a round, and the iterations after which its chart is out of date."""
        if isinstance(self.optimizer, str):
            return NelderMead(loop=self.loop), 100 * size
        # A user's optimiser may follow a schedule, so it is not interrupted.
        iterations = min(15 + 2 * size, 30) if self.optimizer is None else self.limit
        return GradientDescent(self.optimizer, loop=self.loop), iterations


def _survey(problem: Problem, state: RoundState, probing: Bool[Array, ""]) -> _Survey:
    """A probe takes the gradient just ahead, where a jump shows a corner."""
    x, last = state.minimum.x, state.newton
    ahead = jnp.clip(x + _MARGIN * NEAR_ENOUGH * last.step / last.distance, *problem.bounds)
    seen = problem.objective.sensitivity(jnp.where(probing, ahead, x))
    local = choose(probing, state.minimum.local, seen)
    here = newton(x, problem.bounds, local)
    corner = at_corner(here, local, seen.gradient)
    return _Survey(local, here, *choose(probing, corner, (here.distance, local)))


def _trails(problem: Problem, minimum: Minimum, margin: float) -> Bool[Array, ""]:
    """Whether the loss is more than `margin` above an incumbent's."""
    if problem.incumbent is None:
        return jnp.array(False)
    return minimum.value * _observations(problem.objective) > problem.incumbent.value + margin


def _is_hopeless(problem: Problem, minimum: Minimum, distance: Float[Array, ""]) -> Bool[Array, ""]:
    return (
        _trails(problem, minimum, RIVAL_LOSS) & jnp.isfinite(minimum.value) & (distance < _COARSE)
    )


def _is_screened_out(problem: Problem, minimum: Minimum) -> Bool[Array, ""]:
    objective, incumbent = problem.objective, problem.incumbent
    if incumbent is None:
        return jnp.array(False)
    value = minimum.value * _observations(objective)
    joined = incumbent.converged & incumbent.is_at(minimum.x, value, objective.redundancy)
    late = minimum.progress.iterations >= _SCREENING
    return joined | (late & _trails(problem, minimum, -SAME_LOSS))


def _observations(objective: Objective) -> Int[Array, ""]:
    return jnp.maximum(objective.n_obs, 1)


def _place(chart: Chart, x: Vector, stays: Bool[Array, ""], z: Vector) -> Vector:
    return jnp.where(stays, x, chart(z))


def _loss_in_chart(objective: Objective, place: Partial, z: Vector) -> Float[Array, ""]:
    return objective.loss(place(z)) / _observations(objective)
