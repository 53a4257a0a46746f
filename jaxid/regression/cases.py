"""The rows of a regression as one table, and the conditions that replicates share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.errors import InputError, suggest
from jaxid.data.measurements import default_names
from jaxid.data.records import Records

Column = Float[Array, " rows"]


class Columns(dict[str, Array]):
    """The inputs by name, as a mean function sees them."""

    def __missing__(self, name: str) -> Array:
        defaults = default_names("u", len(self))
        if name in defaults:  # of a Series or a frame's column, which has its own name too
            return list(self.values())[defaults.index(name)]
        advice = suggest(str(name), self) or "It has no inputs at all."
        raise InputError(f"The model asks for the input {name!r}, which the data lack. {advice}")


class Cases(NamedTuple):
    """All records end to end. A binomial count is a proportion, the mean of its trials."""

    y: Column  # 0 where it is missing
    n: Column  # how many replicates y is the mean of; 0 where it is missing
    u: Float[Array, "rows nu"]
    variance: Column | None  # sigma², of y itself
    alpha: Float[Array, ""] | None = None  # 1 / size of negative binomial counts, once settled

    @property
    def observed(self) -> Bool[Array, " rows"]:
        return self.n > 0


def as_cases(records: Records, replicates: int | None) -> Cases:
    """`replicates` is the place among the inputs of the column that counts them."""
    if records.channels[0] != 1:
        raise InputError(f"A regression has one output, but the data have {records.channels[0]}.")
    parts = []
    for stack in records.stacks:
        data = stack.data
        seen, u = data.observed.ravel(), data.u.reshape(data.y.size, data.u.shape[-1])
        n = jnp.where(seen, 1.0 if replicates is None else u[:, replicates], 0)
        variance = None if data.sigma is None else data.sigma.ravel() ** 2
        parts.append(Cases(jnp.where(seen, data.y.ravel(), 0), n, u, variance))
    if len({part.variance is None for part in parts}) > 1:
        raise InputError("Only some records have a sigma. Give one to all of them, or to none.")
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


class Conditions(NamedTuple):
    """Rows with equal inputs are replicates of one condition."""

    place: Int[Array, " rows"]
    number: Int[Array, ""]  # of the conditions that have a measurement

    def total(self, terms: Column) -> Column:
        """For each row, the sum over its condition."""
        return jax.ops.segment_sum(terms, self.place, len(terms))[self.place]

    def mean(self, y: Column, weights: Column) -> Column:
        total = self.total(weights)
        return self.total(weights * y) / jnp.where(total > 0, total, 1)


def find_conditions(cases: Cases, replicates: int | None) -> Conditions:
    u = cases.u if replicates is None else jnp.delete(cases.u, replicates, axis=1)
    rows = len(u)
    order = jnp.lexsort(u.T) if u.shape[1] else jnp.arange(rows)
    changes = jnp.any(u[order][1:] != u[order][:-1], axis=1)
    index = jnp.zeros(rows, int).at[order[1:]].set(jnp.cumsum(changes))
    return Conditions(index, jnp.sum(jax.ops.segment_sum(cases.n, index, rows) > 0))
