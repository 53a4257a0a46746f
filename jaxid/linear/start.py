"""The state at the first row: given, stationary, steady or diffuse."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.base.errors import InputError, plural
from jaxid.linear.matrices import Matrices
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import congruence, matmul, matvec, outer, symmetric

KINDS = ("given", "stationary", "steady", "diffuse")

# 2⁴⁴ steps bring a pole of 1 − 3e-12 to rest, but not one that is on the circle up to rounding.
_DOUBLINGS = 44

# What is left of a stable transition after them, even where it first grew by many orders.
_DIED_OUT = 1e-20


class Run(NamedTuple):
    """Some steps of x⁺ = A x + mean + w: their transition, and the moments that they add."""

    A: Float[Array, "n n"]
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]


def doubled(run: Run, times: int) -> Run:
    """The run repeated 2**times times."""

    def twice(_: Array, half: Run) -> Run:
        A, mean, cov = half
        return Run(matmul(A, A), mean + matvec(A, mean), cov + congruence(A, cov))

    return lax.fori_loop(0, times, twice, run)


@one_kernel
@jax.jit
def stationary(step: Run) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance that a step leaves unchanged; NaN if it is not stable."""
    A, mean, cov = doubled(step, _DOUBLINGS)
    stable = jnp.all(jnp.abs(A) < _DIED_OUT)
    return jnp.where(stable, mean, jnp.nan), jnp.where(stable, cov, jnp.nan)


def initial_state(
    matrices: Matrices, step: Run, initial: str | Sequence[str]
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, "n d"] | None]:
    """x0, P0, and the directions of infinite variance.

    `step` is the first row's. Its mean has the input from before the record if a state is steady.
    """
    n = len(step.A)
    initial = "given" if initial == "estimate" else initial
    kinds = np.array([initial] * n if isinstance(initial, str) else initial)
    if len(kinds) != n:
        raise InputError(f"initial has {plural(len(kinds), 'item')}, but the model has {n} states.")
    given, stationary_states, steady, diffuse = (kinds == kind for kind in KINDS)
    settled = stationary_states | steady
    if matrices.x0 is not None and steady.all():
        raise InputError(f"x0 is given, but initial={initial!r} sets it. Drop one of the two.")
    if matrices.P0 is not None and not given.any():
        raise InputError(f"P0 is given, but initial={initial!r} sets it. Drop one of the two.")

    x0, P0 = jnp.zeros(n), jnp.zeros((n, n))
    if matrices.P0 is not None:
        P0 = jnp.where(outer(given, given), symmetric(matrices.P0), 0)
    if settled.any():
        block, push = np.outer(settled, settled), step.mean
        if matrices.x0 is not None and steady.any():  # the other states act as held inputs
            push += matvec(step.A, ~settled * matrices.x0)
        x0, cov = stationary(Run(block * step.A, settled * push, block * step.cov))
        P0 += cov
    directions = jnp.eye(n)[:, np.flatnonzero(diffuse)] if diffuse.any() else None
    return x0 if matrices.x0 is None else jnp.where(steady, x0, matrices.x0), P0, directions
