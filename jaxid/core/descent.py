"""One run of an optimiser on an unbounded, well-scaled loss, from the origin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.core.coordinates import Vector

Loss = Callable[[Vector], Float[Array, ""]]

_TRIALS = 30


class Progress(NamedTuple):
    """The iterations so far, and the lowest loss after each. Entry 0 is the start."""

    iterations: Int[Array, ""]
    losses: Float[Array, " limit"]


class _Point(NamedTuple):
    z: Vector
    value: Float[Array, ""]
    gradient: Vector


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def rounding(value: Float[Array, ""]) -> Float[Array, ""]:
    """How much of a change in a loss may be rounding error."""
    return 500 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))


def _line_search(loss: Loss, start: _Point, direction: Vector, wolfe: bool) -> tuple[_Point, Array]:
    """A step along `direction` with a finite loss, which meets Wolfe's conditions if asked.

    optax's line searches trace the loss several times, which here multiplies the compile time.
    This one traces it once, and the first evaluation of a run is its step of length zero.
    """
    descent = jnp.vdot(start.gradient, direction)

    def attempt(state: Any) -> Any:
        trials, step, short, long, best, _ = state
        z = start.z + step * direction
        point = _Point(z, *jax.value_and_grad(loss)(z))
        slope, rise = jnp.vdot(point.gradient, direction), point.value - start.value
        finite = jnp.isfinite(point.value) & jnp.isfinite(slope)
        low, flat = finite, jnp.array(True)
        if wolfe:
            # Close to the minimum the values drown in rounding, but the slopes still tell.
            level = (rise <= rounding(start.value)) & (slope <= -0.8 * descent)
            low, flat = finite & ((rise <= 1e-4 * step * descent) | level), slope >= 0.9 * descent
        short, long = jnp.where(low, step, short), jnp.where(low, long, step)
        parabola = jnp.where(finite, -descent * step / (2 * (rise - descent * step)), 0)
        shorter = jnp.where(short > 0, (short + long) / 2, step * jnp.clip(parabola, 0.1, 0.5))
        step = jnp.where(jnp.isinf(long), 4 * step, shorter)
        done = (low & flat) | jnp.all(direction == 0)
        return trials + 1, step, short, long, choose(low, point, best), done

    state = (0, jnp.ones(()), jnp.zeros(()), jnp.array(jnp.inf), start, jnp.array(False))
    state = lax.while_loop(lambda state: (state[0] < _TRIALS) & ~state[-1], attempt, state)
    return state[4], state[2] > 0


def follow_gradient(
    loss: Loss,
    size: int,
    optimizer: optax.GradientTransformation | None,
    progress: Progress,
    until: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> tuple[Vector, Float[Array, ""], Progress]:
    """Run an optax optimiser, L-BFGS if None, until it is within `tolerance` of the minimum."""
    default = optimizer is None
    optimizer = optax.with_extra_args_support(
        optax.lbfgs(linesearch=None) if optimizer is None else optimizer
    )

    def iterate(state: Any) -> Any:
        point, best, direction, memory, (iterations, losses), _ = state
        opening = jnp.isinf(point.value)
        point, moved = _line_search(loss, point, direction, wolfe=default)
        best = point if default else choose(point.value <= best.value, point, best)
        iterations += moved & ~opening
        z, value, gradient = point
        direction, memory = optimizer.update(
            gradient, memory, z, value=value, grad=gradient, value_fn=loss
        )
        # L-BFGS knows the curvature along its step; for the others the coordinates stand in.
        remaining = -jnp.vdot(gradient, direction) if default else jnp.vdot(gradient, gradient)
        going = moved & (iterations < until) & (opening | (remaining > tolerance**2))
        progress = Progress(iterations, losses.at[iterations].set(best.value))
        return point, best, direction, memory, progress, going

    origin = jnp.zeros(size)
    nowhere = _Point(origin, jnp.array(jnp.inf, float), origin)
    state = (nowhere, nowhere, origin, optimizer.init(origin), progress, jnp.array(True))
    _, best, _, _, progress, _ = lax.while_loop(lambda state: state[-1], iterate, state)
    return best.z, best.value, progress


def nelder_mead(
    loss: Loss, size: int, progress: Progress, until: Int[Array, ""], tolerance: Float[Array, ""]
) -> tuple[Vector, Float[Array, ""], Progress]:
    """Run the simplex search of Nelder & Mead, which uses values of the loss alone.

    optimistix's version starts from a flat simplex in more than two dimensions, and stalls.
    """

    def finite_loss(z: Vector) -> Array:
        value = loss(z)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def move(simplex: Array, values: Array) -> tuple[Array, Array, Array]:
        """Replace the worst vertex, or else shrink towards the best and ask for new values."""
        centre = jnp.mean(simplex[:-1], axis=0)
        away = centre - simplex[-1]
        reflected = finite_loss(centre + away)
        tests = [reflected < values[0], reflected < values[-2], reflected < values[-1]]
        length = jnp.select(tests, [2.0, 1.0, 0.5], -0.5)
        value = lax.cond(length == 1, lambda _: reflected, finite_loss, centre + length * away)
        length, value = choose(value < reflected, (length, value), (1.0, reflected))
        shrink = ~(value < values[-1])
        moved = simplex.at[-1].set(centre + length * away)
        return choose(shrink, (simplex + simplex[:1]) / 2, moved), values.at[-1].set(value), shrink

    def iterate(state: Any) -> Any:
        simplex, values, stale, (iterations, losses), _ = state
        values = lax.cond(stale, lambda: lax.map(finite_loss, simplex), lambda: values)
        order = jnp.argsort(values)
        simplex, values = simplex[order], values[order]
        wide = jnp.max(jnp.ptp(simplex, axis=0)) > tolerance
        going = wide & (iterations < until) & jnp.isfinite(values[0])
        progress = Progress(iterations + going, losses.at[iterations].set(values[0]))
        return *choose(going, move(simplex, values), (simplex, values, stale)), progress, going

    # A run without iterations, or from a start without a loss, stays at the origin.
    width = jnp.where(
        (progress.iterations < until) & (finite_loss(jnp.zeros(size)) < jnp.inf), 0.1, 0
    )
    simplex, yes = width * jnp.eye(size + 1, size, -1), jnp.array(True)
    state = simplex, jnp.zeros(size + 1), yes, progress, yes
    simplex, values, _, progress, _ = lax.while_loop(lambda state: state[-1], iterate, state)
    return simplex[0], values[0], progress
