"""A model's three functions at given parameter values, and the rows that they are applied to."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.errors import InputError, plural
from jaxid.base.stored import storable
from jaxid.data.records import Record
from jaxid.nonlinear.distributions import (
    Distribution,
    Normal,
    Poisson,
    Value,
    draw,
    has_moments,
    log_density,
)


class Row(NamedTuple):
    """One row of a record, or all of them along a first axis."""

    y: Float[Array, "*rows ny"]  # where it is missing, a value that the channel has elsewhere
    observed: Bool[Array, "*rows ny"]
    u: Float[Array, "*rows nu"]
    t: Float[Array, "*rows"]
    dt: Float[Array, "*rows"]  # to the next row
    variance: Float[Array, "*rows ny"] | None  # sigma²
    first: Bool[Array, "*rows"]
    moves: Bool[Array, "*rows"]  # whether the record has a next row


def rows_of(record: Record) -> Row:
    data, index = record.data, jnp.arange(len(record.data))
    # A density may have no gradient at an arbitrary value, even if it is then ignored.
    usual = jnp.max(data.y, axis=0, where=data.observed, initial=-jnp.inf, keepdims=True)
    y = jnp.where(data.observed, data.y, jnp.where(jnp.isfinite(usual), usual, 1))
    dt = jnp.broadcast_to(data.clock.by_row(data.clock.intervals), index.shape)
    variance = None if data.sigma is None else jnp.nan_to_num(data.sigma) ** 2
    first, moves = index == 0, index < record.length - 1
    return Row(y, data.observed, data.u, data.t, dt, variance, first, moves)


@storable
class Functions(NamedTuple):
    """What the user wrote."""

    initial: Callable[..., Distribution]
    transition: Callable[..., Distribution]
    observation: Callable[..., Distribution]

    @property
    def timed(self) -> bool:
        """Whether the transition asks for the interval to the next row."""
        return "dt" in inspect.signature(self.transition).parameters


class System(eqx.Module):
    """x₁ ~ initial(), x⁺ ~ transition(x, row), y ~ observation(x, row)."""

    functions: Functions = eqx.field(static=True)
    params: PyTree
    shift: Value | None = None  # of a normal first state

    def initial(self) -> Distribution:
        found = _checked("initial", self.functions.initial(self.params))
        if self.shift is None:
            return found
        assert isinstance(found, Normal)
        return eqx.tree_at(lambda normal: normal.mean, found, found.mean + self.shift)

    def transition(self, x: Value, row: Row) -> Distribution:
        interval = {"dt": row.dt} if self.functions.timed else {}
        found = self.functions.transition(self.params, x, row.u, row.t, **interval)
        return _checked("transition", found)

    def observation(self, x: Value, row: Row) -> Distribution:
        found = _checked("observation", self.functions.observation(self.params, x, row.u, row.t))
        if row.variance is None:
            return found
        if not isinstance(found, Normal):
            raise InputError(
                f"The data have a sigma, which adds to a Normal, but observation returns a "
                f"{type(found).__name__}. Leave sigma out."
            )
        return found.widened(row.variance)

    def log_observation(self, x: Value, row: Row) -> Float[Array, ""]:
        return log_density(self.observation(x, row), row.y, row.observed)

    def log_transition(self, x: Value, successor: Value, row: Row) -> Float[Array, ""]:
        return log_density(self.transition(x, row), successor)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What can be told about a system without any values."""

    nx: int
    normal_start: bool
    normal_transition: bool
    gaussian: bool  # all three distributions are normal
    additive: bool  # and the measurement noise does not depend on the state
    moments: bool  # all three have a mean and a variance
    counts: bool  # the observation is Poisson
    omits_channels: bool  # the observation has a density when only some outputs are missing


def traits(system: System, rows: Row) -> Traits:
    """Trace the functions once. Raises `InputError` if their shapes do not fit together."""
    found: list[Traits] = []

    def probe(rows: Row) -> None:
        row, key = jax.tree.map(lambda leaf: leaf[0], rows), jax.random.key(0)
        x = draw(start := system.initial(), key)
        if x.ndim != 1:
            raise InputError(f"initial gives a state of shape {x.shape}; it must be a vector.")
        step, reading = system.transition(x, row), system.observation(x, row)
        _require_size("transition", draw(step, key), len(x), "state", "initial gives")
        _require_size("observation", draw(reading, key), len(row.y), "output", "the data have")
        gaussian = all(isinstance(d, Normal) for d in (start, step, reading))
        additive = gaussian and not _varies(lambda x: system.observation(x, row).spread, x)  # type: ignore[attr-defined]
        moments = all(map(has_moments, (start, step, reading)))
        separate = type(reading).__module__ == Normal.__module__
        separate = separate or jnp.size(reading.log_prob(row.y)) == len(row.y)
        normal, counts = isinstance(step, Normal), isinstance(reading, Poisson)
        kinds = isinstance(start, Normal), normal, gaussian, additive, moments, counts, separate
        found.append(Traits(len(x), *kinds))

    jax.eval_shape(probe, rows)
    return found[0]


def _varies(function: Callable[[Value], Array], x: Value) -> bool:
    try:
        jax.vmap(function, out_axes=None)(x[None])
    except ValueError:
        return True
    return False


def _require_size(name: str, sample: Array, size: int, noun: str, source: str) -> None:
    if sample.shape != (size,):
        raise InputError(
            f"{name} describes values of shape {sample.shape}, but {source} {plural(size, noun)}."
        )


def _checked(name: str, found: Any) -> Distribution:
    if not (hasattr(found, "sample") and hasattr(found, "log_prob")):
        raise InputError(
            f"{name} must return a distribution, such as jid.Normal(mean, var=...) or an object "
            "with sample(key) and log_prob(value), but returns a bare value."
        )
    return found
