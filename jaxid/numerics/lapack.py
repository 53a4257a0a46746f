"""LAPACK calls that `vmap` takes one at a time on a CPU.

JAX 0.10 shares a batched call among its threads, and the thread that made the call waits for them.
When every thread makes such a call at once, as in a study, none is left and the process hangs.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from jaxid.numerics.kernel import one_at_a_time


@one_at_a_time
def eigh(a: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The ascending eigenvalues and the eigenvectors of a symmetric matrix."""
    return jnp.linalg.eigh(a)


@one_at_a_time
def solve(a: Inexact[Array, "n n"], b: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
    """a⁻¹ b."""
    return jnp.linalg.solve(a, b)


@one_at_a_time
def whitener(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's factor, or NaN if the matrix is not positive definite."""
    return solve_triangular(jnp.linalg.cholesky(a), jnp.eye(len(a)), lower=True)


@one_at_a_time
def triangle(a: Float[Array, "rows k"]) -> Float[Array, "k k"]:
    """R of the QR factorisation of a matrix with no fewer rows than columns."""
    return jnp.linalg.qr(a, mode="r")


@one_at_a_time
def orthonormal(a: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
    """Orthonormal columns that span those of `a`."""
    return jnp.linalg.qr(a)[0]


@one_at_a_time
def complement(a: Float[Array, "rows k"]) -> Float[Array, "rows rows-k"]:
    """Orthonormal columns that are orthogonal to those of `a`."""
    return jnp.linalg.qr(a, mode="complete")[0][:, a.shape[1] :]


@one_at_a_time
def log_det(a: Float[Array, "n n"]) -> Float[Array, ""]:
    """log |det a|."""
    return jnp.linalg.slogdet(a)[1]
