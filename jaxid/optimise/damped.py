"""The damped step of Levenberg and Marquardt, and the M step of EM that is built on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics import lapack
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import diagonal, diagonal_matrix, matvec, outer
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Bounds, Vector, blocked, unit_scale
from jaxid.optimise.driver import Solver
from jaxid.optimise.objective import Loss, as_pytree

Matrix = Float[Array, "k k"]

# A parameter that reached its bound, as a variance does 0, might never leave or might take the
# effect of others away. So a cautious step goes only this share of the way there.
TOWARDS_BOUND = 0.9

_LEAST_DAMPING = 1e-5
_RAISED_DAMPING = 1e-3, 1e6  # the range after a rejected step
_MOST_TRIALS = 12
_NO_GAIN = Rounding(1e-14)  # of the loss


def damped_step(
    x: Vector,
    bounds: Bounds,
    gradient: Vector,
    information: Matrix,
    damping: Vector,
    scale: Vector,
    solve: Callable[[Matrix, Vector], Vector],
) -> Vector:
    """−S (S I S + diag(damping))⁻¹ S g, with S = diag(scale).

    Parameters that press on a bound move alone, so that the others do not count on their passing
    it. The caller cuts the step at the bounds.
    """
    moving = ~blocked(x, bounds, Sensitivity(gradient, information, information))
    coupled = outer(moving, moving) | jnp.eye(len(x), dtype=bool)
    curvature = jnp.where(coupled, information * outer(scale, scale), 0)
    return -scale * solve(curvature + diagonal_matrix(damping), scale * gradient)


class Damping(NamedTuple):
    """What one M step hands to the next. It adds factor × largest to the information's diagonal."""

    factor: Float[Array, ""]
    largest: Vector

    @staticmethod
    def start(x: Vector) -> "Damping":
        return Damping(jnp.array(_LEAST_DAMPING, float), jnp.zeros_like(x))


class Surrogate(NamedTuple):
    """−Q of one E step, with its information at the start."""

    loss: Loss
    information: Matrix
    start: Vector
    bounds: Bounds
    damping: Damping


class MStepState(NamedTuple):
    trials: Int[Array, ""]
    x: Vector
    damping: Float[Array, ""]
    done: Bool[Array, ""]


@dataclass(frozen=True)
class MStep(Solver[Surrogate, MStepState]):
    """Scoring steps that keep within bounds and never go uphill.

    It stops after a step whose gain is within the share `enough` of the predicted reduction,
    since the loss is then as good as quadratic.
    """

    enough: float

    def init(self, problem: Surrogate) -> MStepState:
        return MStepState(jnp.array(0), problem.start, problem.damping.factor, jnp.array(False))

    def going(self, problem: Surrogate, state: MStepState) -> Bool[Array, ""]:
        return (state.trials < _MOST_TRIALS) & ~state.done

    def step(self, problem: Surrogate, state: MStepState) -> MStepState:
        loss, information, _, bounds, (_, largest) = problem
        x, scale = state.x, unit_scale(diagonal_matrix(largest))
        value, gradient = jax.value_and_grad(loss)(x)
        damping = state.damping + (scale == 0)
        step = damped_step(x, bounds, gradient, information, damping, scale, lapack.solve)
        step = jnp.clip(step, *(TOWARDS_BOUND * (bound - x) for bound in bounds))

        gain = value - loss(x + step)
        predicted = -jnp.vdot(step, gradient + matvec(information, step) / 2)
        better = (gain >= 0) & jnp.isfinite(gain)
        done = better & (jnp.abs(gain - predicted) <= self.enough * gain)
        done |= ~jnp.isfinite(predicted) | (jnp.abs(predicted) <= _NO_GAIN.share * jnp.abs(value))
        eased = jnp.maximum(state.damping / 5, _LEAST_DAMPING)
        raised = jnp.clip(10 * state.damping, *_RAISED_DAMPING)
        return MStepState(state.trials + 1, *choose(better, (x + step, eased), (x, raised)), done)


def improve(
    loss: Loss, information: Matrix, x: Vector, bounds: Bounds, memory: Damping, enough: float
) -> tuple[Vector, Damping]:
    """A point whose loss is no higher than at `x`, and the damping to start with next time."""
    # A parameter that loses its influence, as a saturated neuron's do, must not run off.
    largest = jnp.maximum(diagonal(information), 0.99 * memory.largest)
    problem = Surrogate(as_pytree(loss), information, x, bounds, Damping(memory.factor, largest))
    end = MStep(enough).run(problem)
    return end.x, Damping(jnp.minimum(end.damping, 1), largest)
