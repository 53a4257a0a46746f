"""Solvers for an unbounded, well-scaled loss, which start at the origin."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.execution.marks import engine, note_progress, shared_size
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.driver import Solver
from jaxid.optimise.line_search import Line, LineSearch, Point
from jaxid.optimise.objective import Loss, Progress

# The edge of the first simplex, where the loss for each observation has unit curvature.
_FIRST_EDGE = 0.1

# Searches in up to so many dimensions, and then in up to twice as many, share one L-BFGS update.
_DIMENSIONS = 8


def _padded(z: Vector) -> Vector:
    return jnp.pad(z, (0, shared_size(len(z), _DIMENSIONS) - len(z)))


_unpadded = optax.lbfgs(linesearch=None)
_update = engine(_unpadded.update)


def _lbfgs_direction(gradient: Vector, memory: Any, z: Vector) -> tuple[Vector, Any]:
    direction, memory = _update(_padded(gradient), memory, _padded(z))
    return direction[: len(z)], memory


_LBFGS = optax.GradientTransformation(lambda z: _unpadded.init(_padded(z)), _lbfgs_direction)


class Bowl(NamedTuple):
    """A loss to lower until the iteration `until`, or to within `tolerance` of its minimum."""

    loss: Loss
    origin: Vector
    progress: Progress
    until: Int[Array, ""]
    tolerance: Float[Array, ""]


class GradientState(NamedTuple):
    point: Point
    best: Point
    direction: Vector
    memory: optax.OptState
    progress: Progress
    going: Bool[Array, ""]

    @property
    def lowest(self) -> tuple[Vector, Float[Array, ""]]:
        return self.best.z, self.best.value


@dataclass(frozen=True)
class GradientDescent(Solver[Bowl, GradientState]):
    """Takes its directions from an optax optimiser; from L-BFGS if that is None."""

    optimizer: optax.GradientTransformation | None

    @property
    def _directions(self) -> optax.GradientTransformationExtraArgs:
        chosen = _LBFGS if self.optimizer is None else self.optimizer
        return optax.with_extra_args_support(chosen)

    def init(self, problem: Bowl) -> GradientState:
        origin, memory = problem.origin, self._directions.init(problem.origin)
        unseen = Point(origin, jnp.array(jnp.inf, float), origin)
        return GradientState(unseen, unseen, origin, memory, problem.progress, jnp.array(True))

    def going(self, problem: Bowl, state: GradientState) -> Bool[Array, ""]:
        return state.going

    def step(self, problem: Bowl, state: GradientState) -> GradientState:
        lbfgs, first = self.optimizer is None, jnp.isinf(state.point.value)
        line = Line(problem.loss, state.point, state.direction)
        bracket = LineSearch(wolfe=lbfgs, loop=self.loop).run(line)
        point, moved = bracket.best, bracket.short > 0
        best = point if lbfgs else choose(point.value <= state.best.value, point, state.best)
        iterations = state.progress.iterations + (moved & ~first)

        note_progress(iterations, best.value)

        z, value, gradient = point
        direction, memory = self._directions.update(
            gradient, state.memory, z, value=value, grad=gradient, value_fn=problem.loss
        )
        # L-BFGS knows the curvature along its step; for the others the coordinates stand in.
        remaining = -jnp.vdot(gradient, direction) if lbfgs else jnp.vdot(gradient, gradient)
        going = moved & (iterations < problem.until) & (first | (remaining > problem.tolerance**2))
        progress = Progress(iterations, state.progress.losses.at[iterations].set(best.value))
        return GradientState(point, best, direction, memory, progress, going)


class Simplex(NamedTuple):
    vertices: Float[Array, "k+1 k"]
    values: Float[Array, " k+1"]
    stale: Bool[Array, ""]  # the values are still to be computed


class SimplexState(NamedTuple):
    simplex: Simplex
    progress: Progress
    going: Bool[Array, ""]

    @property
    def lowest(self) -> tuple[Vector, Float[Array, ""]]:
        return self.simplex.vertices[0], self.simplex.values[0]


@dataclass(frozen=True)
class NelderMead(Solver[Bowl, SimplexState]):
    """The simplex search, which uses values of the loss alone.

    optimistix's version starts from a flat simplex in more than two dimensions, and stalls.
    """

    def init(self, problem: Bowl) -> SimplexState:
        # A run without iterations, or from a start without a loss, stays at the origin.
        size, moves = len(problem.origin), problem.progress.iterations < problem.until
        edge = jnp.where(moves & jnp.isfinite(problem.loss(problem.origin)), _FIRST_EDGE, 0)
        simplex = Simplex(edge * jnp.eye(size + 1, size, -1), jnp.zeros(size + 1), jnp.array(True))
        return SimplexState(simplex, problem.progress, jnp.array(True))

    def going(self, problem: Bowl, state: SimplexState) -> Bool[Array, ""]:
        return state.going

    def step(self, problem: Bowl, state: SimplexState) -> SimplexState:
        def loss(z: Vector) -> Float[Array, ""]:
            value = problem.loss(z)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        (vertices, known, stale), (iterations, losses) = state.simplex, state.progress
        values = lax.cond(stale, lambda: lax.map(loss, vertices), lambda: known)
        note_progress(iterations, jnp.min(values))
        order = jnp.argsort(values)
        ranked = Simplex(vertices[order], values[order], stale)
        wide = jnp.max(jnp.ptp(ranked.vertices, axis=0)) > problem.tolerance
        going = wide & (iterations < problem.until) & jnp.isfinite(ranked.values[0])
        progress = Progress(iterations + going, losses.at[iterations].set(ranked.values[0]))
        return SimplexState(choose(going, _moved(loss, ranked), ranked), progress, going)


def _moved(loss: Loss, ranked: Simplex) -> Simplex:
    """Expand, reflect or contract the worst vertex, or else shrink towards the best."""
    vertices, values, _ = ranked
    centre = jnp.mean(vertices[:-1], axis=0)
    away = centre - vertices[-1]
    reflected = loss(centre + away)
    tests = [reflected < values[0], reflected < values[-2], reflected < values[-1]]
    length = jnp.select(tests, [2.0, 1.0, 0.5], -0.5)
    value = lax.cond(length == 1, lambda _: reflected, loss, centre + length * away)
    better = value < reflected
    length, value = jnp.where(better, length, 1.0), jnp.where(better, value, reflected)
    shrink = ~(value < values[-1])
    moved = vertices.at[-1].set(centre + length * away)
    vertices = jnp.where(shrink, (vertices + vertices[:1]) / 2, moved)
    return Simplex(vertices, values.at[-1].set(value), shrink)
