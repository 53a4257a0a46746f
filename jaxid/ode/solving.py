"""The state along a record's legs, by diffrax.

Each leg is solved in its own time, from 0 to 1. So no step straddles a jump of an input or a dose,
and the derivative in a dose's lag is one in a leg's length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.model.holding import input_after
from jaxid.numerics.forward_mode import by_jacobian, closed_over
from jaxid.numerics.kernel import forward_only, one_at_a_time, one_kernel
from jaxid.numerics.small import diagonal
from jaxid.ode.course import Leg
from jaxid.ode.stepping import FLOOR, STIFF, integrated

State = Float[Array, " n"]
Drift = Callable[[State, Array, Array], State]  # of x, u and t
Path = Float[Array, "legs n"]

# The steps of one leg, after which a solve has failed. An implicit step costs as much as a hundred.
_EXPLICIT_STEPS, _IMPLICIT_STEPS = 5000, 1000

# Such a failure is one of stiffness if the leg holds so many time constants of decay. An explicit
# step can take about three.
_STIFF = 3000


class Problem(NamedTuple):
    drift: Drift
    x0: State
    legs: Leg
    later: State  # the arguments of `Leg.adjusted`
    share: State
    # For multiple shooting: some states, and for each leg the one that it starts from, or −1.
    nodes: tuple[Float[Array, "nodes n"], Int[Array, " legs"]] | None = None


class _Progress(NamedTuple):
    x: State
    peak: State


def solved(problem: Problem, solver: Any, tolerance: float) -> Path:
    """The state at the end of each leg; NaN from one that failed.

    Without a `solver`, an explicit one runs, and an implicit one if that finds the system stiff.
    """
    import diffrax

    def attempt(solver: Any, most: int) -> list[Array]:
        solve = partial(_leg, problem.drift, solver, tolerance, most)
        if forward_only.value:
            return _along(solve, problem)
        function, arrays = closed_over(partial(_along, solve, problem))
        return by_jacobian(function, one_kernel)(*arrays)

    if solver is not None:
        implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
        return attempt(solver, _IMPLICIT_STEPS if implicit else _EXPLICIT_STEPS)[0]
    path, stiff = attempt(diffrax.Tsit5(), _EXPLICIT_STEPS)

    if forward_only.value:  # each order of derivative doubles the implicit solves to compile
        return path

    def again() -> list[Array]:
        return [lax.cond(stiff > 0, lambda: attempt(STIFF, _IMPLICIT_STEPS)[0], lambda: path)]

    # So that a batch on a CPU takes the second solver only for those that need it.
    function, arrays = closed_over(again)
    return one_at_a_time(function)(*arrays)[0]


def _along(solve: Callable[..., tuple[State, Array]], problem: Problem) -> list[Array]:
    """The path, and whether a leg failed for stiffness, as 0 or 1."""
    nodes, chosen = problem.nodes or (None, None)

    def step(state: _Progress, given: tuple[Leg, Any]) -> tuple[_Progress, Any]:
        leg, node, x = given[0].adjusted(problem.later, problem.share), given[1], state.x
        if nodes is not None:
            x = jnp.where(node < 0, x, lax.dynamic_index_in_dim(nodes, node, keepdims=False))
        peak = jnp.fmax(state.peak, jnp.abs(lax.stop_gradient(x)))
        x, stiff = solve(x, peak, leg)
        x = x if leg.doses is None else x + leg.doses.jump
        return _Progress(x, peak), (x, stiff)

    start = _Progress(problem.x0, jnp.zeros_like(problem.x0))
    path, stiff = lax.scan(step, start, (problem.legs, chosen))[1]
    return [path, jnp.sum(stiff.astype(float))]


def _leg(
    drift: Drift, solver: Any, tolerance: float, most: int, x: State, peak: State, leg: Leg
) -> tuple[State, Bool[Array, ""]]:
    def field(s: Array, x: State) -> State:
        passed = s * leg.length
        change = drift(x, input_after(leg.u, leg.bend, leg.elapsed + passed), leg.t + passed)
        change = change if leg.doses is None else change + leg.doses.inflow
        return leg.length * jnp.where(sound & ((leg.length > 0) | jnp.isfinite(change)), change, 0)

    sound = jnp.all(jnp.isfinite(x))
    x = jnp.where(sound, x, 0)
    slopes = jnp.stack([field(jnp.array(s), x) for s in (0.0, 1.0)])
    sound &= jnp.all(jnp.isfinite(slopes))  # no step size would mend that
    # A system at rest has no scale yet but that of its first move.
    size = jnp.where(peak.any(), peak, jnp.nan_to_num(jnp.max(jnp.abs(slopes), axis=0)))
    size = lax.stop_gradient(jnp.maximum(size, FLOOR * jnp.max(size)))
    unit = jnp.where(size > 0, size, 1)
    end, done = integrated(
        lambda s, z: field(s, unit * z) / unit, x / unit, solver, tolerance, most
    )
    jacobian = jax.jacfwd(partial(field, jnp.ones(())))(lax.stop_gradient(unit * end))
    stiff = sound & ~done & (jnp.sum(diagonal(jacobian)) < -_STIFF)
    return jnp.where(sound & done, unit * end, jnp.nan), stiff
