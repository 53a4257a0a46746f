"""The method of scoring, (2.3.7) in Frome (1972), damped as by Levenberg and Marquardt.

For least squares it is the Gauss-Newton method. No library is called, so a batch of small fits
runs as a few vector operations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.execution.marks import note_progress
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import diagonal, matvec, outer, solve
from jaxid.numerics.tolerances import Rounding, epsilon
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Bounds, Vector, blocked
from jaxid.optimise.damped import TOWARDS_BOUND, damped_step
from jaxid.optimise.driver import Solver
from jaxid.regression.criteria import Criterion
from jaxid.regression.derivatives import Matrix, Mean, information, linearise

# The history keeps this many losses: the first ones, and the last.
RECORDED = 32

# The damping of the first step, from near the optimum and from afar; and the least of any.
_NEAR_DAMPING, _FAR_DAMPING, _LEAST_DAMPING = 1e-6, 1.0, 1e-15

# With this much damping the quadratic model is in doubt, so a step must not lose a parameter: by
# reaching a bound, or by leaving it only the share `_FADED` of its information.
_DOUBTFUL, _FADED = 1e-2, 1e-10

# Each rejection doubles the factor that raises the damping. Eight in a row end the search.
_MOST_GROWTH = 2**9

# Keeps the undamped step finite where the information is singular.
_RIDGE = Rounding(1e-14)

# A search that can get no nearer than this many standard errors has converged all the same.
_NEAR_ENOUGH = Rounding(1e-4)

# A fit is exact if its distance is within this many times what rounding of the means suggests.
_EXACT = 100


class Problem(NamedTuple):
    mean: Mean
    criterion: Criterion
    start: Vector
    bounds: Bounds
    dof: Array | None  # of a variance that is to be estimated, and that the weights lack

    def variance(self, loss: Float[Array, ""]) -> Float[Array, ""]:
        """What the weights lack at this loss."""
        return jnp.ones(()) if self.dof is None else 2 * loss / self.dof


class Point(NamedTuple):
    x: Vector
    loss: Float[Array, ""]
    gradient: Vector
    information: Matrix
    rounding: Float[Array, ""]  # the gain that rounding of the means alone could suggest
    distance: Float[Array, ""]  # of the undamped step, where a gain of ½ is 1


class ScoringState(NamedTuple):
    iterations: Int[Array, ""]  # −1 before the start has been evaluated
    point: Point
    damping: Float[Array, ""]
    growth: Float[Array, ""]  # of the damping, if the next step is rejected
    largest: Vector  # of the information's diagonal lately, which the damping multiplies
    losses: Float[Array, " recorded"]
    going: Bool[Array, ""]


class Solution(NamedTuple):
    point: Point
    distance: Float[Array, ""]  # in standard errors
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    losses: Float[Array, " recorded"]


@dataclass(frozen=True)
class LevenbergMarquardt(Solver[Problem, ScoringState]):
    """Minimises a regression's criterion. `Scoring` describes the settings."""

    limit: int
    tolerance: float

    def init(self, problem: Problem) -> ScoringState:
        zeros, one = jnp.zeros_like(problem.start), jnp.ones(())
        blank = Point(problem.start, one, zeros, outer(zeros, zeros), one, one)
        losses = jnp.zeros(RECORDED)
        return ScoringState(jnp.array(-1), blank, one, 2 * one, zeros, losses, jnp.array(True))

    def going(self, problem: Problem, state: ScoringState) -> Bool[Array, ""]:
        return state.going & (state.iterations < self.limit)

    def step(self, problem: Problem, state: ScoringState) -> ScoringState:
        old, first = state.point, state.iterations < 0
        new = _visit(problem, jnp.where(first, problem.start, _proposal(problem, state)))
        step, gain = new.x - old.x, old.loss - new.loss
        predicted = -jnp.vdot(step, old.gradient + matvec(old.information, step) / 2)
        # Close to the minimum the losses drown in rounding, but the slopes still tell.
        level = (jnp.abs(gain) <= _noise(problem, old)) & jnp.isfinite(new.loss)
        faded = diagonal(new.information) < _FADED * diagonal(old.information)
        lost = jnp.any(faded) & (state.damping >= _DOUBTFUL)
        better = first | (jnp.where(level, new.distance < old.distance, gain > 0) & ~lost)
        point = choose(better, new, old)
        note_progress(state.iterations + 1, point.loss)

        damping = state.damping * jnp.where(better, _easing(gain / predicted, level), state.growth)
        damping = jnp.maximum(damping, _LEAST_DAMPING)
        # A parameter that has lost its influence keeps some of its damping, so it cannot run off.
        influence = jnp.maximum(diagonal(point.information), 0.5 * state.largest)
        later = jnp.arange(RECORDED) >= jnp.minimum(state.iterations + 1, RECORDED - 1)
        enough = jnp.maximum(self.tolerance**2 * problem.variance(point.loss), point.rounding)
        hopeful = jnp.isfinite(point.loss) & (state.growth < _MOST_GROWTH)
        return ScoringState(
            iterations=state.iterations + 1,
            point=point,
            damping=jnp.where(first, _first_damping(problem, point), damping),
            growth=jnp.where(better, 2.0, 2 * state.growth),
            largest=jnp.where(better, influence, state.largest),
            losses=jnp.where(later, point.loss, state.losses),
            going=hopeful & (point.distance**2 > enough),
        )

    def result(self, problem: Problem, state: ScoringState) -> Solution:
        """The last state's point, with its status."""
        point, finite = state.point, jnp.isfinite(state.point.loss)
        exact = point.distance**2 <= _EXACT**2 * point.rounding
        distance = jnp.where(exact, 0, point.distance / jnp.sqrt(problem.variance(point.loss)))
        near = distance <= max(self.tolerance, _NEAR_ENOUGH.share)
        status = jnp.where(state.iterations >= self.limit, Status.ITERATION_LIMIT, Status.STALLED)
        status = jnp.where(near, Status.CONVERGED, status)
        status = jnp.where(finite, status, Status.NON_FINITE_START)
        distance = jnp.where(finite, distance, jnp.inf)
        return Solution(point, distance, status, state.iterations, state.losses)


def _visit(problem: Problem, x: Vector) -> Point:
    means, slopes = linearise(problem.mean, x)
    losses, slope, weight = problem.criterion(means)
    gradient, matrix = matvec(slopes, slope), information(slopes, weight)
    loss, rounding = jnp.sum(losses), jnp.sum(weight * (epsilon() * means) ** 2)
    loss = jnp.where(jnp.isfinite(loss + jnp.sum(matrix) + jnp.sum(gradient)), loss, jnp.inf)
    point = Point(x, loss, gradient, matrix, rounding, loss)
    step = _step(point, problem.bounds, _RIDGE.share * diagonal(matrix))
    alone = blocked(x, problem.bounds, Sensitivity(gradient, matrix, matrix))
    step = jnp.where(alone, jnp.clip(x + step, *problem.bounds) - x, step)
    return point._replace(distance=jnp.sqrt(jnp.abs(jnp.vdot(gradient, step))))


def _step(point: Point, bounds: Bounds, damping: Vector) -> Vector:
    unscaled = jnp.ones_like(damping)  # elimination does not depend on the units
    return damped_step(point.x, bounds, point.gradient, point.information, damping, unscaled, solve)


def _proposal(problem: Problem, state: ScoringState) -> Vector:
    x, trusted = state.point.x, state.damping < _DOUBTFUL
    limits = (jnp.where(trusted, end, x + TOWARDS_BOUND * (end - x)) for end in problem.bounds)
    return jnp.clip(x + _step(state.point, problem.bounds, state.damping * state.largest), *limits)


def _noise(problem: Problem, point: Point) -> Float[Array, ""]:
    """The change of the loss that rounding can explain. A deviance also has terms that cancel."""
    of_means = 8 * (point.rounding + jnp.sqrt(point.rounding * jnp.abs(point.loss)))
    cancellation = 8 * point.rounding / epsilon() if problem.dof is None else 0
    return of_means + (50 * epsilon() * jnp.abs(point.loss) + cancellation)


def _easing(ratio: Float[Array, ""], level: Bool[Array, ""]) -> Float[Array, ""]:
    """Nielsen's factor, from the gain over the predicted one. An exact model earns a faster cut."""
    quadratic = level | (jnp.abs(ratio - 1) < 0.05)
    return jnp.minimum(jnp.where(quadratic, 0.1, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3)), 2)


def _first_damping(problem: Problem, start: Point) -> Float[Array, ""]:
    """A start is near if it lies in a wide confidence region, which needs a known variance."""
    near = (start.distance**2 < 30 + 3 * len(start.x)) & (problem.dof is None)
    return jnp.where(near, _NEAR_DAMPING, _FAR_DAMPING)
