"""The records of a population, with what describes each subject."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.errors import InputError, suggest
from jaxid.data.measurements import Data
from jaxid.extend import Record, Records, replaced

T = TypeVar("T")

# Subjects are vectorised so many at a time, which bounds the memory of their derivatives.
_BATCH = 256


class Label(eqx.Module):
    """A subject's text covariate. Comparing it with a text gives an array."""

    code: Int[Array, "*subjects"]
    name: str = eqx.field(static=True)
    levels: tuple[str, ...] = eqx.field(static=True)

    def __eq__(self, text: object) -> Bool[Array, ""]:  # type: ignore[override]
        return self.code == (self.levels.index(text) if text in self.levels else -1)

    def __ne__(self, text: object) -> Bool[Array, ""]:  # type: ignore[override]
        return ~(self == text)

    __hash__ = None  # type: ignore[assignment]


class Covariates(dict[str, Any]):
    """One subject's, by name. `lacking` says what is wrong with each of the others."""

    def __init__(self, values: dict[str, Any], lacking: Sequence[tuple[str, str]]) -> None:
        super().__init__(values)
        self._lacking = dict(lacking)

    def __missing__(self, name: str) -> Any:
        if name in self._lacking:
            raise InputError(self._lacking[name])
        advice = suggest(str(name), self) or "Give covariates to jid.read or jid.Data."
        raise InputError(f"The records have no covariate {name!r}. {advice}")


class Member(NamedTuple):
    """One subject's share of the data."""

    record: Record
    covariates: Covariates
    extra: Any


class Subjects(Records):
    """Each array that is not in a stack has the subjects in their given order."""

    covariates: dict[str, Float[Array, " subjects"] | Label]
    weights: Float[Array, " subjects"]  # how often each counts, which only a bootstrap changes
    names: tuple[str, ...] = eqx.field(static=True)
    lacking: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @staticmethod
    def of(records: Records, given: Sequence[Data]) -> "Subjects":
        """`given` are the same records before they were stacked, if those are at hand."""
        names = [record.name for record in given] or [None] * records.count
        known = [str(i) if name is None else name for i, name in enumerate(names)]
        covariates, columns, lacking = [record.covariates for record in given], {}, []
        for name in dict.fromkeys(name for own in covariates for name in own):
            values = [own.get(name) for own in covariates]
            problems = map(partial(_problem, name), known, given, values)
            if problem := next(filter(None, problems), ""):
                lacking.append((name, problem))
            else:
                columns[name] = _column(name, values)
        weights = np.ones(records.count)
        described = columns, weights, tuple(known), tuple(lacking)
        return Subjects(records.stacks, records.members, *described)  # type: ignore[arg-type]

    def each(self, function: Callable[[Member], T], extra: Any = None) -> list[T]:
        """`map`, in batches. Each subject gets its own row of any arrays in `extra`."""

        def one(given: tuple[Record, Any]) -> T:
            record, (covariates, own) = given
            return function(Member(record, Covariates(covariates, self.lacking), own))

        found = []
        for stack, members in zip(self.stacks, self.members, strict=True):
            if len(members) == 1:
                stack = jax.tree.map(lambda x: jnp.asarray(x)[None], stack)
            rows = np.array(members)
            own = jax.tree.map(lambda x, i=rows: jnp.asarray(x)[i], (self.covariates, extra))
            found.append(_in_batches(one, (stack, own), len(members)))
        return found

    def gathered(self, function: Callable[[Member], T], extra: Any = None) -> T:
        """`each`, for results of one shape, with the subjects in their given order."""
        return jax.tree.map(lambda *parts: self._in_order(parts), *self.each(function, extra))

    def resampled(self, key: Array) -> "Subjects":
        """As many subjects, drawn with replacement."""
        drawn = jax.random.randint(key, (self.count,), 0, self.count)
        return replaced(self, weights=jnp.zeros(self.count).at[drawn].add(1))


def _problem(covariate: str, subject: str, record: Data, value: Any) -> str:
    if value is None or value != value:
        return (
            f"Subject {subject} has no value of the covariate {covariate!r}. Fill it in, or leave "
            "that subject out."
        )
    if covariate in record._changing:
        return (
            f"The covariate {covariate!r} changes within subject {subject}. Name it in read's "
            "inputs for the model to follow it, or in its covariates to take the first value."
        )
    return ""


def _column(name: str, values: list[Any]) -> Any:
    if not any(isinstance(x, str) for x in values):
        return np.array(values, float)
    levels, codes = np.unique(list(map(str, values)), return_inverse=True)
    return Label(codes, name, tuple(levels.tolist()))  # type: ignore[arg-type]


def _in_batches(function: Callable[[Any], T], stacked: Any, count: int) -> T:
    """The last batch is filled up with repeats, so that one program serves them all."""
    if count <= _BATCH:
        return jax.vmap(function)(stacked)
    batches = -(-count // _BATCH)
    rows = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: jnp.asarray(x)[rows], stacked))
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], found)
