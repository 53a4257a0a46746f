"""A step of suitable length along a direction.

optax's line searches trace the loss several times, which here multiplies the compile time. This
one traces it once, and the first evaluation of a descent is its step of length zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.driver import Solver
from jaxid.optimise.objective import Loss, rounding

_MOST_TRIALS = 30

# Wolfe's conditions, with the usual constants for a quasi-Newton method: the shares of the first
# slope that the fall must reach, and that the new slope may keep.
_DECREASE, _CURVATURE = 1e-4, 0.9

# Where values drown in rounding, a step may pass the minimum up to this share of the first slope.
_OVERSHOOT = 0.8


class Point(NamedTuple):
    z: Vector
    value: Float[Array, ""]
    gradient: Vector


class Line(NamedTuple):
    loss: Loss
    start: Point
    direction: Vector


class Bracket(NamedTuple):
    trials: Int[Array, ""]
    length: Float[Array, ""]  # to try next
    short: Float[Array, ""]  # the longest length that lowered the loss enough, or 0
    long: Float[Array, ""]  # the shortest that did not, or infinity
    best: Point
    accepted: Bool[Array, ""]


@dataclass(frozen=True)
class LineSearch(Solver[Line, Bracket]):
    """Finds a point with a finite loss, which meets Wolfe's conditions if asked."""

    wolfe: bool

    def init(self, problem: Line) -> Bracket:
        lengths = jnp.ones(()), jnp.zeros(()), jnp.array(jnp.inf)
        return Bracket(jnp.array(0), *lengths, problem.start, jnp.array(False))

    def going(self, problem: Line, state: Bracket) -> Bool[Array, ""]:
        return (state.trials < _MOST_TRIALS) & ~state.accepted

    def step(self, problem: Line, state: Bracket) -> Bracket:
        (loss, start, direction), length = problem, state.length
        z = start.z + length * direction
        point = Point(z, *jax.value_and_grad(loss)(z))
        descent, slope = (jnp.vdot(at.gradient, direction) for at in (start, point))
        rise = point.value - start.value
        finite = jnp.isfinite(point.value) & jnp.isfinite(slope)
        low, flat = finite, jnp.array(True)
        if self.wolfe:
            level = (rise <= rounding(start.value)) & (slope <= -_OVERSHOOT * descent)
            low = finite & ((rise <= _DECREASE * length * descent) | level)
            flat = slope >= _CURVATURE * descent

        short, long = jnp.where(low, length, state.short), jnp.where(low, state.long, length)
        parabola = jnp.where(finite, -descent * length / (2 * (rise - descent * length)), 0)
        shorter = jnp.where(short > 0, (short + long) / 2, length * jnp.clip(parabola, 0.1, 0.5))
        return Bracket(
            trials=state.trials + 1,
            length=jnp.where(jnp.isinf(long), 4 * length, shorter),
            short=short,
            long=long,
            best=choose(low, point, state.best),
            accepted=(low & flat) | jnp.all(direction == 0),
        )
