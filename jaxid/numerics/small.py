"""Small-matrix algebra without library calls, for use inside loops."""

from functools import reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.kernel import LARGEST_REDUCTION
from jaxid.numerics.tolerances import COVARIANCE_SLACK, NO_VARIANCE

# Past this many multiplications a library product pays for its call.
_LIBRARY_PRODUCT = 40**3

# Up to this size, steps are written out, so that XLA fuses them.
_UNROLLED = 4


def _product(a: Array, b: Array) -> Array:
    """a * b, where one side may lack the other's batch axes."""
    rank = max(a.ndim, b.ndim)
    return lax.broadcast_to_rank(a, rank) * lax.broadcast_to_rank(b, rank)


def short_sum(x: Array, axis: int) -> Array:
    """The sum over an axis of a few entries. XLA's library is slow at many such sums."""
    if x.size <= LARGEST_REDUCTION or x.shape[axis] > _UNROLLED:
        return jnp.sum(x, axis=axis)
    return reduce(jnp.add, jnp.unstack(x, axis=axis))


def matmul(a: Float[Array, "*batch i j"], b: Float[Array, "*batch j k"]) -> Float[Array, "... i k"]:
    """The matrix product, in the form that is fastest for its size."""
    rows, inner = a.shape[-2:]
    work = rows * inner * b.shape[-1]
    if work <= LARGEST_REDUCTION:
        return short_sum(_product(a[..., :, :, None], b[..., None, :, :]), -2)
    if work >= _LIBRARY_PRODUCT or a.ndim > 2 or b.ndim > 2:
        return a @ b
    return lax.map(lambda row: jnp.sum(row[:, None] * b, axis=0), a)


def matvec(a: Float[Array, "*batch i j"], x: Float[Array, "*batch j"]) -> Float[Array, "... i"]:
    """The product of a matrix and a vector."""
    return short_sum(_product(a, x[..., None, :]), -1)


def outer(x: Float[Array, "*batch i"], y: Float[Array, "*batch j"]) -> Float[Array, "*batch i j"]:
    """x yᵀ."""
    return x[..., :, None] * y[..., None, :]


def congruence(a: Float[Array, "*batch i j"], p: Float[Array, "*batch j j"]) -> Array:
    """A P Aᵀ, exactly symmetric."""
    return symmetric(matmul(matmul(a, p), a.mT))


def join(blocks: list[Array], axis: int) -> Array:
    """Concatenate matrices, of which some may have one entry a row and others be constant."""
    rows = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, rows + b.shape[-2:]) for b in blocks], axis)


def symmetric(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric part of a matrix."""
    return (a + a.mT) / 2


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, without the scatter that `jnp.diagonal` has in its gradient."""
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), a.shape)
    return short_sum(jnp.where(identity, a, 0), -1)


def diagonal_matrix(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """The matrix with `x` on its diagonal."""
    return jnp.where(jnp.eye(x.shape[-1], dtype=bool), x[..., None], 0)


def decorrelate(
    covariance: Float[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch n"]]:
    """The unit lower-triangular T and the variances d with T covariance Tᵀ = diag(d).

    A direction without variance is left as it is, so singular covariances are fine.
    """
    n = covariance.shape[-1]
    index = jnp.broadcast_to(jnp.arange(n), covariance.shape[:-1])

    def eliminate(i: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, i, axis=-2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, i, axis=-1)
        slope = row[..., :n] / jnp.where(pivot > 0, pivot, 1)
        return table - outer(jnp.where((index > i) & (pivot > 0), slope, 0), row)

    identity = jnp.broadcast_to(jnp.eye(n), covariance.shape)
    table = jnp.concatenate([covariance, identity], axis=-1)
    table = lax.fori_loop(0, n - 1, eliminate, table, unroll=n <= _UNROLLED)
    return table[..., n:], diagonal(table[..., :n])


def solve(matrix: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """matrix⁻¹ vector for a symmetric matrix. A direction without curvature gets 0."""
    T, pivots = decorrelate(matrix)
    return matvec(T.T, matvec(T, vector) / jnp.where(pivots > 0, pivots, jnp.inf))


def square_root(covariance: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A lower-triangular L with L Lᵀ = covariance, which may be singular."""
    T, variance = decorrelate(covariance)
    real = variance > NO_VARIANCE.share * diagonal(covariance)
    scale = jnp.where(real, lax.rsqrt(jnp.where(real, variance, 1)), 0)
    return jnp.tril(matmul(covariance, T.mT)) * scale[..., None, :]


def is_covariance(a: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    """Whether every matrix is symmetric and non-negative definite, up to rounding."""
    a = lax.stop_gradient(a)
    slack = COVARIANCE_SLACK.share
    spread = jnp.sqrt(diagonal(a))
    size = outer(spread, spread)
    entries = (jnp.abs(a - a.mT) <= slack * size) & (jnp.abs(a) <= (1 + slack) * size)
    return jnp.all(entries) & jnp.all(decorrelate(a + diagonal_matrix(slack * spread**2))[1] >= 0)
