"""The regression form of an ARX model, reduced to a triangle by QR."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxid.core.records import Record, Records
from jaxid.polynomial.equations import output
from jaxid.polynomial.filters import Series, delayed, lagged
from jaxid.polynomial.structure import Structure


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
    return jnp.hstack(
        [-lagged(y, 1, s.na), *driving, jnp.ones((len(y), int(s.offset))), y[:, None]]
    )


def count_rows(s: Structure, records: Records) -> Int[Array, ""]:
    spare = (jnp.sum(jnp.maximum(stack.length - sum(s.margins), 0)) for stack in records.stacks)
    return sum(spare, jnp.array(0))


def triangle(s: Structure, records: Records) -> Triangle:
    def of_record(record: Record) -> Array:
        return jnp.where(s.used(len(record.data), record.length)[:, None], design(s, record), 0)

    table = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in records.map(of_record)])
    size = jnp.linalg.norm(table, axis=0)
    size = jnp.where(size == 0, 1, size)
    table = jnp.pad(table / size[None], ((0, max(len(size) - len(table), 0)), (0, 0)))
    return Triangle(jnp.linalg.qr(table, mode="r"), size, count_rows(s, records))


def least_variance(found: Triangle, squares: Array) -> Array:
    """The variance from a scaled sum of squares. Rounding keeps it from being exactly 0."""
    return (
        jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 2) * found.size[-1] ** 2 / found.rows
    )
