"""A model's three functions at given parameter values, and the rows that they are applied to."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.errors import InputError, plural
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.doses import Doses
from jaxid.data.records import Record
from jaxid.model.distributions import (
    Distribution,
    Normal,
    Value,
    as_normal,
    draw,
    has_moments,
    log_density,
)
from jaxid.model.dosing import absorbed, first_row_after
from jaxid.model.holding import Bends, bends
from jaxid.model.readings import Measured, checked, with_known_noise
from jaxid.nonlinear.integration import Arrivals, Interval, crossing
from jaxid.numerics.small import congruence
from jaxid.numerics.taming import tamed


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
    bend: Bends | None = None  # of an input that is not held
    doses: Doses | None = None  # all the record's, with `_ahead` as whether each is due here
    lasts: Bool[Array, "*rows"] | None = None  # whether time passes, if rows can share one


def rows_of(record: Record, hold: str = "zero") -> Row:
    data, index = record.data, jnp.arange(len(record.data))
    y, observed, _, variance = Measured.of(data)
    dt = jnp.broadcast_to(data.clock.by_row(data.clock.intervals), index.shape)
    first, moves = index == 0, index < record.length - 1
    bend = None if hold == "zero" else bends(record, hold)
    doses = None if data.doses is None else jax.vmap(partial(_doses_before, record))(index + 1)
    lasts = dt > 0 if data._repeats or doses is not None else None
    return Row(y, observed, data.u, data.t, dt, variance, first, moves, bend, doses, lasts)


def lead_of(record: Record, rows: Row) -> Row | None:
    """The way from the first dose to the first row, which may take no time."""
    data, row = record.data, jax.tree.map(lambda leaf: leaf[0], rows)
    if data.doses is None:
        return None
    start = jnp.minimum(data.t[0], jnp.min(data.doses.t))
    u = 0 * row.u if data.input_before is None else data.input_before
    bend, dt = None if row.bend is None else 0 * row.bend, data.t[0] - start
    return row._replace(
        u=u, t=start, dt=dt, bend=bend, doses=_doses_before(record, 0), lasts=dt > 0
    )


def _doses_before(record: Record, row: Array | int) -> Doses:
    doses = record.data.doses
    assert doses is not None
    due = first_row_after(record, doses.t, doses._ahead) == row
    return replaced(doses, _ahead=due.astype(int))


@storable
class Functions(NamedTuple):
    """What the user wrote."""

    initial: Callable[..., Distribution]
    transition: Callable[..., Distribution]
    observation: Callable[..., Distribution]
    hold: str = "zero"
    lag: Callable[[PyTree], Any] | None = None
    bioavailability: Callable[[PyTree], Any] | None = None
    refinement: int = 1  # `rk4` takes so many times the steps that it is asked for

    @property
    def timed(self) -> bool:
        """Whether the transition asks for the interval to the next row."""
        return "dt" in inspect.signature(self.transition).parameters


class System(eqx.Module):
    """x₁ ~ initial(), x⁺ ~ transition(x, row), y ~ observation(x, row)."""

    functions: Functions = eqx.field(static=True)
    params: PyTree
    shift: Value | None = None  # of a normal first state
    lead: Row | None = None

    def initial(self) -> Distribution:
        found = checked("initial", self.functions.initial(self.params))
        if self.lead is not None and isinstance(found, Normal):
            found = self._carried(found, self.lead)
        if self.shift is None:
            return found
        assert isinstance(found, Normal)
        return eqx.tree_at(lambda normal: normal.mean, found, found.mean + self.shift)

    def _carried(self, start: Normal, lead: Row) -> Normal:
        """To the first row. It is exact for a known start, and otherwise linearised."""

        def mean(x: Value) -> tuple[Value, Normal]:
            step = as_normal(self.transition(x, lead))
            return step.mean, step

        slope, step = jax.jacfwd(mean, has_aux=True)(start.mean)
        return Normal(step.mean, cov=congruence(slope, start.cov) + step.cov)

    def transition(self, x: Value, row: Row) -> Distribution:
        found = self.crossed(x, row)[0]
        if row.lasts is None or not isinstance(found, Normal):
            return found
        # Two measurements at one time are of one state.
        mean = found.mean if row.doses is not None else jnp.where(row.lasts, found.mean, x)
        return eqx.tree_at(lambda d: (d.mean, d.spread), found, (mean, row.lasts * found.spread))

    def crossed(self, x: Value, row: Row) -> tuple[Distribution, int]:
        """The user's transition, and how often it called `rk4`."""
        functions = self.functions
        arrivals = None if row.doses is None else self._arrivals(row, row.doses, len(x))
        interval = Interval(row.u, row.t, row.bend, arrivals, functions.refinement)
        timed = {"dt": row.dt} if functions.timed else {}

        def step() -> Distribution:
            interval.calls = 0
            return functions.transition(self.params, x, row.u, row.t, **timed)

        with crossing(interval):
            found = checked("transition", tamed(step))
        if (arrivals is not None and interval.calls != 1) or (
            row.bend is not None and not interval.calls
        ):
            raise InputError(
                "Doses and a hold act inside jid.rk4, so the transition must take dt and call that "
                "once, for the whole interval. Or use jid.ODEModel."
            )
        return found, interval.calls

    def _arrivals(self, row: Row, doses: Doses, n: int) -> Arrivals:
        lag, share = (
            f and f(self.params) for f in (self.functions.lag, self.functions.bioavailability)
        )
        target, delay, amount = absorbed(doses, n, lag, share)
        start = doses.t + delay - row.t
        due = jnp.where(delay == 0, doses._ahead > 0, (start >= 0) & (start < row.dt))
        return Arrivals(start, doses.duration, amount[:, None] * target, due)

    def observation(self, x: Value, row: Row) -> Distribution:
        found = tamed(lambda: self.functions.observation(self.params, x, row.u, row.t))
        return with_known_noise(checked("observation", found), row.variance)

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
    family: type  # of the observation
    omits_channels: bool  # the observation has a density when only some outputs are missing
    stepped: bool  # the transition calls `rk4`


def traits(system: System, rows: Row) -> Traits:
    """Trace the functions once. Raises `InputError` if their shapes do not fit together."""
    found: list[Traits] = []

    def probe(rows: Row) -> None:
        row, key = jax.tree.map(lambda leaf: leaf[0], rows), jax.random.key(0)
        x = draw(start := system.initial(), key)
        if x.ndim != 1:
            raise InputError(f"initial gives a state of shape {x.shape}; it must be a vector.")
        step, reading = system.transition(x, row), system.observation(x, row)
        require_size("transition", draw(step, key), len(x), "state", "initial gives")
        require_size("observation", draw(reading, key), len(row.y), "output", "the data have")
        gaussian = all(isinstance(d, Normal) for d in (start, step, reading))
        additive = gaussian and not _varies(lambda x: system.observation(x, row).spread, x)  # type: ignore[attr-defined]
        moments = all(map(has_moments, (start, step, reading)))
        separate = type(reading).__module__ == Normal.__module__
        separate = separate or jnp.size(reading.log_prob(row.y)) == len(row.y)
        normal, stepped = isinstance(step, Normal), system.crossed(x, row)[1] > 0
        kinds = isinstance(start, Normal), normal, gaussian, additive, moments
        found.append(Traits(len(x), *kinds, type(reading), separate, stepped))

    jax.eval_shape(probe, rows)
    return found[0]


def _varies(function: Callable[[Value], Array], x: Value) -> bool:
    try:
        jax.vmap(function, out_axes=None)(x[None])
    except ValueError:
        return True
    return False


def require_size(name: str, sample: Array, size: int, noun: str, source: str) -> None:
    if sample.shape != (size,):
        raise InputError(
            f"{name} describes values of shape {sample.shape}, but {source} {plural(size, noun)}."
        )
