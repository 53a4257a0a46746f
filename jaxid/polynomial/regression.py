"""The regression form of an ARX model, reduced to a triangle."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxid.data.records import Record, Records
from jaxid.numerics import lapack
from jaxid.numerics.kernel import one_at_a_time
from jaxid.numerics.small import outer
from jaxid.polynomial.equations import output
from jaxid.polynomial.filters import Series, delayed, lagged
from jaxid.polynomial.structure import Structure

# With more entries than this, LAPACK's threads cost several times what they save.
_BLOCK = 8192


class Triangle(NamedTuple):
    """R of [regressors, y], after each column was divided by its `size`."""

    R: Float[Array, "k+1 k+1"]
    size: Float[Array, " k+1"]
    rows: Int[Array, ""]


def channels(s: Structure, record: Record) -> list[Series]:
    """The output, then the inputs; differenced if the noise has an integrator."""
    return [x - delayed(x, 1) if s.integrate else x for x in (output(record), *record.data.u.T)]


def design(s: Structure, record: Record) -> Float[Array, "rows k+1"]:
    """The regressors of a, of each b and of any offset, and then y."""
    y, *inputs = channels(s, record)
    driving = (lagged(u, nk, nb) for u, nk, nb in zip(inputs, s.nk, s.nb, strict=True))
    parts = -lagged(y, 1, s.na), *driving, jnp.ones((len(y), int(s.offset))), y[:, None]
    return jnp.vstack([part.T for part in parts]).T  # whole columns copy faster than rows


def count_rows(s: Structure, records: Records) -> Int[Array, ""]:
    spare = (jnp.sum(jnp.maximum(stack.length - sum(s.margins), 0)) for stack in records.stacks)
    return sum(spare, jnp.array(0))


def triangle(s: Structure, records: Records) -> Triangle:
    # A CPU then loops over a batch, and each table stays in its cache.
    return one_at_a_time(partial(_triangle, s))(records)


def _triangle(s: Structure, records: Records) -> Triangle:
    def of_record(record: Record) -> Array:
        return jnp.where(s.used(len(record.data), record.length)[:, None], design(s, record), 0)

    table = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in records.map(of_record)])
    return reduced(table, count_rows(s, records))


def reduced(table: Float[Array, "all k"], rows: Int[Array, ""]) -> Triangle:
    """The triangle of a table in which so many `rows` count, and the others are 0."""
    gram = table.T @ table
    size = jnp.sqrt(jnp.diagonal(gram))
    size = jnp.where(size == 0, 1, size)
    gram = gram / outer(size, size)
    # Cholesky's R costs a fifth as much, but its rounding grows with the condition squared.
    inverse = solve_triangular(_root(lax.stop_gradient(gram)), jnp.eye(len(gram)))
    well_conditioned = jnp.sum(inverse**2) * jnp.finfo(gram.dtype).eps < 2e-12
    R = lax.cond(well_conditioned, lambda: _root(gram), lambda: _triangular(table / size[None]))
    return Triangle(R, size, rows)


def _root(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return jnp.linalg.cholesky(gram, upper=True)


def _triangular(table: Float[Array, "rows k"]) -> Float[Array, "k k"]:
    """R of a QR factorisation, from those of blocks of rows."""
    rows, k = table.shape
    height = max(_BLOCK // k, 4 * k)
    if rows <= height:
        return lapack.triangle(jnp.pad(table, ((0, max(k - rows, 0)), (0, 0))))
    count = -(-rows // height)
    blocks = jnp.pad(table, ((0, -rows % count), (0, 0))).reshape(count, -1, k)
    return _triangular(jax.vmap(lapack.triangle)(blocks).reshape(-1, k))


def least_variance(found: Triangle, squares: Array) -> Array:
    """The variance from a scaled sum of squares. Rounding keeps it from being exactly 0."""
    squares = jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 2)
    return squares * found.size[-1] ** 2 / found.rows
