"""How much an input can reveal: its order of persistent excitation.

That is the number of independent signals among its shifted copies. A sinusoid has two, and a
constant one. A start from rest adds a transient, which reveals more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.records import Record, Records
from jaxid.numerics import lapack
from jaxid.numerics.information import total
from jaxid.numerics.tolerances import Rounding

# Higher orders are not told apart.
HIGHEST_ORDER = 12

# A signal counts if it has this share of the strongest's power, as rounding to 3 digits has not.
_FAINTEST = 1e-6
_ROUNDING = Rounding(1e-24)

# A transient is visible if some first rows have so many times the later rows' mean square.
_VISIBLE = 4.0
_FIRST_ROWS = 4 ** np.arange(1, 6)


class Excitation(NamedTuple):
    """Of one input."""

    order: Int[Array, ""]
    periodic: Bool[Array, ""]  # it varies throughout, unlike a step or a pulse
    transient: Bool[Array, ""]  # is visible, beside the outputs' steady response to it


class _Table(NamedTuple):
    """About their means over the rows that every shift has, and 0 elsewhere."""

    shifted: Float[Array, "shifts rows"]
    outputs: Float[Array, "ny rows"]
    observed: Bool[Array, "ny rows"]
    late: Bool[Array, " rows"]
    rows: Int[Array, ""]
    level: Float[Array, "shifts shifts"]  # the sums of products that the means had


def excitation(records: Records, input: Array, enough: int, offset: bool) -> Excitation:
    """The order is exact below `enough`. With an `offset`, the input's mean does not count."""
    tables = records.map(lambda record: _table(record, input, enough))
    gram = total([t.shifted @ t.shifted.mT for t in tables], keep=2)
    values, vectors = lapack.eigh(gram)
    level, rows = total([t.level for t in tables], keep=2), total([t.rows for t in tables])
    counts = values > _FAINTEST * values[-1] + _ROUNDING.share * level[0, 0]
    # Part of a cycle has a mean too, but that is no further signal.
    constant = jnp.sum(~counts[None] * vectors * (level @ vectors)) > _FAINTEST * values[-1]
    order = jnp.sum(counts) + constant * (not offset)
    order = jnp.where(rows > 2 * len(gram), order, enough)  # or else the rows are the limit

    inverse = (vectors * jnp.where(counts, 1 / values, 0)[None]) @ vectors.T
    response = total([t.outputs @ t.shifted.mT for t in tables], keep=2) @ inverse
    transient = [jax.vmap(_has_transient, (0, None))(t, response).any() for t in tables]
    late = total([t.late * t.shifted[:, 0] ** 2 for t in tables])
    periodic = counts.any() & (jnp.abs(late / gram[0, 0] - 0.5) < 0.25)
    return Excitation(order, periodic, jnp.any(jnp.stack(transient)))


def _table(record: Record, input: Array, enough: int) -> _Table:
    """Near shifts tell fast signals apart, and far ones tell slow signals."""
    index, farthest = jnp.arange(len(record.data)), enough + record.length // 4
    far = enough + (np.linspace(0, 1, enough + 2) ** 2 * (record.length // 4)).astype(int)
    places = jnp.concatenate([np.arange(enough), far])[:, None] + index[None]
    rows = jnp.maximum(record.length - farthest, 0)
    kept = index < rows
    observed = record.data.observed.T & kept[None]

    def centred(x: Array, known: Array) -> tuple[Array, Array]:
        count = jnp.maximum(jnp.sum(known, axis=1, keepdims=True), 1)
        mean = jnp.sum(jnp.where(known, x, 0), axis=1, keepdims=True) / count
        return jnp.where(known, x - mean, 0), mean

    shifted, mean = centred(jnp.take(record.data.u[:, input], places, mode="clip"), kept[None])
    outputs, late = centred(record.data.y.T, observed)[0], kept & (2 * index >= rows)
    return _Table(shifted, outputs, observed, late, rows, rows * mean * mean.T)


def _has_transient(table: _Table, response: Float[Array, "ny shifts"]) -> Bool[Array, ""]:
    left = table.outputs - response @ table.shifted
    late = table.observed & table.late[None]
    count = jnp.maximum(jnp.sum(late, axis=1, keepdims=True), 1)
    left = table.observed * (left - jnp.sum(late * left, axis=1, keepdims=True) / count)
    noise = jnp.sum(late * left**2, axis=1, keepdims=True) / count
    first = 1.0 * (np.arange(left.shape[1])[:, None] < _FIRST_ROWS[None])
    early = left**2 @ first / jnp.maximum(table.observed @ first, 1)
    return jnp.any(early > _VISIBLE * noise)
