"""One output as a sum of paths N(s) / D(s) e^(−s L), one from each input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxid.linear.matrices import Matrices


class Paths(NamedTuple):
    """Polynomials in s from the highest power. Each denominator begins with 1."""

    numerator: Float[Array, "nu zeros+1"]
    denominator: Float[Array, "nu n+1"]
    delay: Float[Array, " nu"] | None


def product(first: Float[Array, "... i"], second: Float[Array, "... j"]) -> Float[Array, "... k"]:
    """Of polynomials along the last axis."""
    degree, others = second.shape[-1] - 1, [(0, 0)] * (first.ndim - 1)
    terms = (
        jnp.pad(first * second[..., i, None], [*others, (i, degree - i)]) for i in range(degree + 1)
    )
    return jnp.sum(jnp.stack(list(terms)), axis=0)


def is_stable(denominator: Float[Array, " n+1"]) -> Bool[Array, ""]:
    """Routh's test: the first column of his table is positive."""
    rest, stable = denominator, jnp.array(True)
    for _ in range(len(denominator) - 1):
        stable &= rest[1] > 0
        odd = jnp.append(jnp.where(np.arange(len(rest)) % 2, rest, 0)[2:], 0)
        rest = rest[1:] - rest[0] / rest[1] * odd
    return stable


def observer_form(denominator: Float[Array, " n+1"]) -> tuple[Float[Array, "n n"], Array]:
    """A, with the output as its first state, and what takes a numerator to B.

    State i is divided by the i-th power of the poles' mean rate, so all have the output's unit.
    """
    n = len(denominator) - 1
    rate = denominator[-1] ** (1 / max(n, 1))
    scale = rate ** -np.arange(float(n))
    return rate * np.eye(n, k=1) - (denominator[1:] * scale)[:, None] * np.eye(1, n), scale


def path_matrices(paths: Paths, offset: Array, variance: Array, drift: Array | None) -> Matrices:
    """y = offset + Σ paths + e. With a `drift`, it and the paths feed an integrating state."""
    nu, n = len(paths.denominator), paths.denominator.shape[1] - 1
    blocks, scale = jax.vmap(observer_form)(paths.denominator)
    numerator = jnp.pad(paths.numerator, ((0, 0), (n + 1 - paths.numerator.shape[1], 0)))
    columns = (numerator - numerator[:, :1] * paths.denominator)[:, 1:] * scale
    A, B = block_diag(*blocks), block_diag(*columns[:, :, None])
    C, D = np.tile(np.eye(1, n), nu), numerator[None, :, 0]
    if drift is None:
        return Matrices(A, B, C, D, R=variance, delay=paths.delay, output_bias=offset)
    A, B = jnp.pad(jnp.vstack([A, C]), ((0, 0), (0, 1))), jnp.vstack([B, D])
    last = np.eye(1, len(A), len(A) - 1)
    push = drift * last[0]
    return Matrices(A, B, last, R=variance, delay=paths.delay, state_bias=push, output_bias=offset)
