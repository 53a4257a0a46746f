"""One solve by diffrax, from 0 to 1, with derivatives in forward mode."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxid.numerics.forward_mode import closed_over

Field = Callable[..., Array]  # of the time, the state and any constants
End = tuple[Array, Bool[Array, ""]]

# Errors are relative down to this share of a state's peak so far, since concentrations fall far.
# A state's peak counts as at least the same share of the highest.
FLOOR = 1e-4

STIFF = "stiff"  # stands for the default implicit solver


def integrated(field: Field, start: Array, solver: Any, tolerance: float, most: int) -> End:
    """The last state, in units of its peak, and whether that is at 1 within `most` steps."""
    import diffrax

    solve = partial(_solve, solver, tolerance, most, start.size)
    if solver is not STIFF and not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solve(field, start)
    return _with_sensitivities(solve, field, start)


def _solve(solver: Any, tolerance: float, most: int, n: int, field: Field, start: Array) -> End:
    """Only the first `n` entries decide the steps."""
    import diffrax
    import optimistix

    def norm(errors: Any) -> Array:
        return jnp.sqrt(jnp.mean(jax.tree.leaves(errors)[0].ravel()[:n] ** 2))

    if solver is STIFF:
        # On Robertson's reactions, diffrax's usual chord iteration fails at every other step.
        solver = diffrax.Kvaerno5(root_finder=optimistix.Newton(tolerance, tolerance, norm))
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, z, _: field(s, z)),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        stepsize_controller=diffrax.PIDController(tolerance, FLOOR * tolerance, norm=norm),
        adjoint=diffrax.ForwardMode(),
        max_steps=most,
        throw=False,
    )
    return found.ys[0], found.result == diffrax.RESULTS.successful


def _with_sensitivities(solve: Callable[[Field, Array], End], field: Field, start: Array) -> End:
    """The derivative solves its own equation, beside the state's.

    diffrax's derivative of an implicit step raises an error where a trial step is not finite.
    """
    converted, constants = closed_over(lambda s, z: [field(s, z)], jnp.zeros(()), start)

    @jax.custom_jvp
    def end(start: Array, *constants: Array) -> End:
        return solve(lambda s, z: converted(*constants, s, z)[0], start)

    @end.defjvp
    def derivative(given: Any, changes: Any) -> tuple[End, Any]:
        last, done = end(*given)

        def both(s: Array, pair: Array) -> Array:
            points, moves = (*given[1:], pair[0]), (*changes[1:], pair[1])
            slopes = jax.jvp(lambda *x: converted(*x[:-1], s, x[-1])[0], points, moves)
            return jnp.where(done, jnp.stack(slopes), 0)  # it need not fail twice

        pair, followed = _with_sensitivities(solve, both, jnp.stack([given[0], changes[0]]))
        return (last, done), (jnp.where(followed, pair[1], jnp.nan), np.zeros((), jax.float0))

    return end(start, *constants)
