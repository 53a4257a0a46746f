"""A polynomial model's errors, predictions and samples.

Whatever came before a record leaves a free response of the model's filters, which is their
response to a few pulses at its start. The sizes of those pulses are the record's first state.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import Record, Records
from jaxid.model.transient import Count, is_none, least_squares
from jaxid.polynomial.filters import (
    Coefficients,
    Series,
    divide,
    lagged,
    multiply,
    product,
    pulses,
    weighted,
)
from jaxid.polynomial.structure import Params, Structure


def noise_denominator(s: Structure, p: Params) -> Coefficients:
    """D, with any integrator."""
    return product(p["d"], -jnp.ones(1)) if s.integrate else p["d"]


def path_denominator(p: Params) -> Coefficients:
    """The product of every input's F."""
    return reduce(product, p["f"]) if p["f"] else jnp.zeros(0)


def forced(s: Structure, p: Params, data: Data) -> Series:
    """Σ B/F (u − the input before the record)."""
    u = data.u if data.input_before is None else data.u - data.input_before[None]
    paths = zip(p["b"], p["f"], s.nk, u.T, strict=True)
    return sum((divide(f, weighted(b, x, nk)) for b, f, nk, x in paths), jnp.zeros(len(u)))


def resting(p: Params, data: Data) -> Float[Array, ""] | float:
    """A y at rest: the offset, and Σ B/F of any input that held before the record."""
    if data.input_before is None:
        return p.get("offset", 0.0)
    gains = [jnp.sum(b) / (1 + jnp.sum(f)) for b, f in zip(p["b"], p["f"], strict=True)]
    return p.get("offset", 0.0) + jnp.vdot(jnp.stack(gains), data.input_before)


def level(p: Params, data: Data) -> Float[Array, ""]:
    """y at rest. An integrator rests anywhere without input, so it is taken to be at 0."""
    held = resting(p, data)
    return held / jnp.where(held == 0, 1, 1 + jnp.sum(p["a"]))


def free_responses(below: Coefficients, first: int, rows: int) -> Float[Array, "order rows"]:
    """A basis of the free responses of 1 / `below`, from row `first` on."""
    return lagged(divide(below, pulses(jnp.ones(1), first, rows)), 0, len(below)).T


def output(record: Record) -> Series:
    """y, with zeros for the padding. A gap stays NaN."""
    return jnp.where(record.real, record.data.y[:, 0], 0)


def disturbance(s: Structure, p: Params, record: Record) -> Series:
    """A y − Σ B/F u − offset, which is C/D e."""
    return multiply(p["a"], output(record)) - forced(s, p, record.data) - resting(p, record.data)


def errors(s: Structure, p: Params, record: Record) -> Series:
    """The one-step errors y − ŷ, and 0 in the margins. Without a state, earlier errors are 0."""
    used = s.used(len(record.data), record.length)
    coloured = multiply(noise_denominator(s, p), disturbance(s, p, record))
    if record.data._state is not None:
        coloured -= divide(path_denominator(p), pulses(record.data._state, s.margins[0], len(used)))
    return jnp.where(used, divide(p["c"], jnp.where(used, coloured, 0)), 0)


def squared_errors(s: Structure, p: Params, records: Records, states: Count = 0) -> Array:
    """Σ e² over all records, with the first `states` of each record's state at their best."""

    def of_record(record: Record) -> Float[Array, ""]:
        e = errors(s, p, record)
        if is_none(states):
            return jnp.sum(e**2)

        def without_transient() -> Float[Array, ""]:
            basis = free_responses(product(p["c"], path_denominator(p)), s.margins[0], len(e))
            kept = (np.arange(len(basis)) < states)[:, None] & s.used(len(e), record.length)[None]
            return least_squares(jnp.where(kept, basis, 0), e)

        return lax.cond(states > 0, without_transient, lambda: jnp.sum(e**2))

    return jnp.sum(jnp.concatenate(records.map(of_record)))


def squared_errors_from_rest(s: Structure, p: Params, records: Records) -> Float[Array, ""]:
    """Σ e² over the same rows, if all was at rest before each record. The margin's e then count."""

    def of_record(record: Record) -> Float[Array, ""]:
        v = multiply(p["a"], output(record) - level(p, record.data)) - forced(s, p, record.data)
        e = divide(p["c"], multiply(noise_denominator(s, p), v))
        return jnp.sum(jnp.where(s.used(len(e), record.length), e, 0) ** 2)

    return jnp.sum(jnp.concatenate(records.map(of_record)))


def noise(s: Structure, p: Params, e: Series) -> Series:
    """C / (A D) e."""
    return divide(product(p["a"], noise_denominator(s, p)), multiply(p["c"], e))


def noise_impulse(s: Structure, p: Params, rows: int) -> Series:
    return noise(s, p, (jnp.arange(rows) == 0).astype(float))


def simulated(s: Structure, p: Params, record: Record) -> Prediction:
    """From rest, unless the record has a state."""
    real, drive = record.real, forced(s, p, record.data)
    if record.data._state is not None:
        drive += divide(path_denominator(p), pulses(record.data._state, 0, len(real)))
    mean = divide(p["a"], drive) + level(p, record.data)
    var = p["variance"] * jnp.cumsum(noise_impulse(s, p, len(real)) ** 2)
    return Prediction(*(jnp.where(real, x, 0)[:, None] for x in (mean, var)))


def predicted(s: Structure, p: Params, record: Record, horizon: int) -> Prediction:
    """y less the part of the last `horizon` errors.

    Rows that have too few before them get the simulation's mean and an infinite variance.
    """
    rows = jnp.arange(len(record.data))
    impulse, e = noise_impulse(s, p, min(horizon, len(rows))), errors(s, p, record)
    unforeseen = e if horizon == 1 else jnp.convolve(e, impulse)[: len(rows)]
    known = s.used(len(rows), record.length) & (rows >= s.margins[0] + horizon - 1)
    at_rest = record._replace(data=replaced(record.data, _state=None))
    early = jnp.nan_to_num(simulated(s, p, at_rest).mean[:, 0])
    mean = jnp.where(known, output(record) - unforeseen, early)
    var = jnp.where(known, p["variance"] * jnp.sum(impulse**2), jnp.inf)
    return Prediction(mean[:, None], var[:, None])


def forecast(s: Structure, p: Params, record: Record, steps: int) -> Prediction:
    """The last `steps` rows from those before: any guess, less C / (A D) of its errors."""
    rows, first = jnp.arange(len(record.data)), record.length - steps
    guess = jnp.where(rows < first, record.data.y[:, 0], record.data.y[first - 1, 0])
    length = record.length + s.margins[1]
    guessed = record._replace(data=record.data.with_outputs(guess), length=length)
    ahead = (rows >= first) & (rows < record.length)
    mean = guess - noise(s, p, jnp.where(ahead, errors(s, p, guessed), 0))
    var = p["variance"] * jnp.cumsum(noise(s, p, (rows == first).astype(float)) ** 2)
    var = jnp.where((first >= s.margins[0]) & (rows < record.length - s.lead), var, jnp.inf)
    return Prediction(*(jnp.where(ahead, x, 0)[:, None] for x in (mean, var)))
