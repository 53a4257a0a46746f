"""The first state from which a given model best follows some data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.arrays import array_module, on_device
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, as_list
from jaxid.model.interface import Model
from jaxid.model.transient import Count, Errors, States, transients, with_states, zero_states
from jaxid.numerics.information import Residuals
from jaxid.numerics.small import diagonal, diagonal_matrix

# Of the Gauss-Newton search for a nonlinear model's state.
_MOST_STEPS = 50
_STEP_LENGTHS = np.append(0, 0.25 ** np.arange(6))


class _Iterate(NamedTuple):
    steps: Int[Array, ""]
    states: States
    improving: Bool[Array, ""]


def with_estimated_state(
    model: Model, params: PyTree, data: DataLike, simulation: bool, count: Count | None = None
) -> Any:
    """`data`, in which each record carries the best values of its first `count` states, or of all.

    They are best for the simulation, or else for the one-step predictions.
    """
    records = model.padded(model.records(data))
    size = model.shaped_for(records)._state_size(records, simulation)
    if not size:
        return data
    most = array_module(count).asarray(size if count is None else count)
    stacks = model.compiled(_best_states, params, records, most, simulation=simulation)
    states = {
        index: array_module(stack).asarray(stack)[place]
        for stack, members in zip(stacks, records.members, strict=True)
        for place, index in enumerate(members)
    }
    started = [replaced(d, _state=on_device(states[i])) for i, d in enumerate(as_list(data))]
    return started[0] if isinstance(data, Data) else started


def _best_states(
    model: Model, params: PyTree, records: Records, count: Array, simulation: bool
) -> States:
    zeros = zero_states(records, model._state_size(records, simulation) or 0)
    measured, spreads = zip(*records.map(_measured), strict=True)

    def errors(started: Records) -> list[Residuals]:
        def of_stack(expected: Prediction, y: Array, spread: Array) -> Residuals:
            var = jnp.broadcast_to(spread, y.shape)
            if not simulation:
                var = lax.stop_gradient(jnp.where(expected.var > 0, expected.var, var))
            known = ~jnp.isnan(y) & jnp.isfinite(var)
            error = jnp.where(known, expected.mean - jnp.where(known, y, 0), 0)
            return Residuals(error, diagonal_matrix(jnp.where(known, var, 1)), known)

        return list(map(of_stack, model._expected(params, started, simulation), measured, spreads))

    if not model._is_linear_in_state:
        return _gauss_newton(errors, records, zeros, count)
    found = zip(*transients(errors, records, zeros, count), strict=True)
    # A simulation that overflows has no best state.
    return [_finite(transient.state(part)) for transient, part in found]


def _measured(record: Record) -> tuple[Float[Array, "rows ny"], Float[Array, "1 ny"]]:
    """The outputs and their variances, by which a simulation's errors are weighed as in fit %."""
    y = record.data.y
    choices = jnp.nanvar(y, axis=0, keepdims=True), jnp.nanmean(y**2, axis=0, keepdims=True)
    varies = choices[0] > jnp.finfo(y.dtype).eps * choices[1]
    return y, jnp.select([varies, choices[1] > 0], choices, 1)


def _finite(states: Float[Array, "records n"]) -> Float[Array, "records n"]:
    return jnp.where(jnp.all(jnp.isfinite(states), axis=1, keepdims=True), states, 0)


def _gauss_newton(errors: Errors, records: Records, start: States, count: Array) -> States:
    """Each record takes the best of a few lengths of its own step, until none gains."""

    def iterate(current: _Iterate) -> _Iterate:
        found, here = transients(errors, records, current.states, count)
        steps = [_finite(t.state(part)) for t, part in zip(found, here, strict=True)]

        def squares(length: Array) -> list[Float[Array, " records"]]:
            moved = [x + length * step for x, step in zip(current.states, steps, strict=True)]
            pairs = zip(errors(with_states(records, moved)), here, strict=True)
            sums = (jnp.sum(new.value**2 / diagonal(old.covariance), (1, 2)) for new, old in pairs)
            return [jnp.nan_to_num(total, nan=jnp.inf) for total in sums]

        lengths, states, improving = jnp.asarray(_STEP_LENGTHS), [], jnp.array(False)
        for x, step, tried in zip(current.states, steps, lax.map(squares, lengths), strict=True):
            states.append(x + lengths[jnp.argmin(tried, axis=0), None] * step)
            enough = 1 - jnp.finfo(tried.dtype).eps ** 0.5
            improving |= jnp.any(jnp.min(tried, axis=0) < enough * tried[0])
        return _Iterate(current.steps + 1, states, improving)

    def going(current: _Iterate) -> Bool[Array, ""]:
        return current.improving & (current.steps < _MOST_STEPS)

    first = _Iterate(jnp.array(0), start, jnp.array(True))
    return jax.lax.while_loop(going, iterate, first).states
