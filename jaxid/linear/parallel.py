"""The filter in about log₂(rows) steps, after Särkkä & García-Fernández (2021).

A stretch of rows maps the moments of its first state to those after its last, and such maps
compose. Here they act on P − Q, with the Q of the row before. That allows exact measurements, and
noises that are correlated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.linear.kalman import System, merged_step
from jaxid.numerics.rows import prefixes
from jaxid.numerics.small import congruence, matmul, matvec, symmetric


class Stretch(NamedTuple):
    """Given the first state x, the last is N(A x + b, C), and log p(y) = ηᵀ x − xᵀ J x / 2 + …"""

    A: Float[Array, "*rows n n"]
    b: Float[Array, "*rows n"]
    C: Float[Array, "*rows n n"]
    eta: Float[Array, "*rows n"]
    J: Float[Array, "*rows n n"]


def _joined(first: Stretch, second: Stretch) -> Stretch:
    n = len(first.b)
    given = jnp.column_stack([first.A, first.b + matvec(first.C, second.eta), first.C])
    solved = jnp.linalg.solve(jnp.eye(n) + matmul(first.C, second.J), given)
    A, b, C = solved[:, :n], solved[:, n], solved[:, n + 1 :]
    return Stretch(
        matmul(second.A, A),
        matvec(second.A, b) + second.b,
        congruence(second.A, C) + second.C,
        matvec(A.T, second.eta - matvec(second.J, first.b)) + first.eta,
        symmetric(matmul(A.T, matmul(second.J, first.A))) + first.J,
    )


def _one_row(H: Array, W: Array, observed: Array, shift: Array, Q_before: Array) -> Stretch:
    ny = len(observed)
    following, update = merged_step(H, W, observed, Q_before)
    seen, offset = matmul(update.gain, H[:ny]), matvec(update.gain, shift[:ny])
    weighted = update.precision[:, None] * seen[:ny]
    return Stretch(
        H[ny:] + seen[ny:],
        shift[ny:] + offset[ny:],
        following - W[ny:, ny:],
        -matvec(weighted.T, offset[:ny]),
        matmul(weighted.T, seen[:ny]),
    )


def moments(system: System) -> tuple[Float[Array, "rows n"], Float[Array, "rows n n"]]:
    """Each row's predicted state and its covariance. `H` and `W` need an entry for each row."""
    ny, Q = system.observed.shape[1], system.W[:, -len(system.x0) :, -len(system.x0) :]
    before = jnp.concatenate([Q[:1], Q[:-1]])
    rows = jax.vmap(_one_row)(system.H, system.W, system.observed, system.shift, before)
    zeros = jnp.zeros_like(system.P0)
    prior = Stretch(zeros, system.x0, system.P0 - system.W[0, ny:, ny:], zeros[0], zeros)
    items = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), prior, rows)
    found = prefixes(_joined, items)
    return found.b, found.C + before
