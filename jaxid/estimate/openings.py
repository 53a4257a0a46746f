"""Choosing between two accounts of how the records begin, by a likelihood-ratio test."""

from collections.abc import Callable
from enum import IntEnum
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.model.first_state import Openings
from jaxid.model.interface import Model
from jaxid.model.transient import Count
from jaxid.numerics.information import Residuals, whitener
from jaxid.numerics.small import matvec
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Minimum, Objective

ObjectiveOf = Callable[[Model], Objective]
Search = Callable[[Objective, Model, Vector], Minimum]  # from a start
ErrorsOf = Callable[[Model, Vector], list[Residuals]]

# The share of records that begin as usual, and are taken not to. Missing a transient at this
# level moves the estimates by about their standard errors at worst.
_FALSE_ALARMS = 1e-3

# The other search is skipped unless this many times its predicted gain would win the test.
_MARGIN = 2.0

# The errors' spectrum is as smooth as a mean over this many stretches of the record. A finer one
# would see only the hole that the fit has dug at its own poles.
_STRETCHES = 16


class _Turn(IntEnum):
    """The searches, in their order."""

    USUAL = 0
    # The other model from its own start, if the two differ there. The usual estimates will not do
    # alone: they may have bent to absorb the difference.
    FROM_START = 1
    FROM_USUAL = 2  # the other model from the usual estimates, if a Newton step there is promising
    DONE = 3


class _Searched(NamedTuple):
    turn: Int[Array, ""]
    usual: Minimum
    other: Minimum
    other_at_usual: Float[Array, ""]  # the other's loss at the usual estimates


def critical_value(extra: Count) -> Float[Array, ""]:
    """Of χ² with `extra` degrees of freedom, in the approximation of Wilson & Hilferty (1931)."""
    dof = jnp.maximum(extra, 1)
    variance = 2 / (9 * dof)
    return dof * (1 - variance + NormalDist().inv_cdf(1 - _FALSE_ALARMS) * variance**0.5) ** 3


def best_opening(
    openings: Openings, objective: ObjectiveOf, search: Search, errors: ErrorsOf
) -> tuple[Model, Minimum]:
    """The usual model and its minimum, or the other's if the data clearly favour it."""
    usual, other = openings.usual, openings.other
    kept, rival = _minima(openings, objective, search)
    gain = kept.value - rival.value
    if openings.excused is not None:
        gain -= openings.excused(kept.x)
    if openings.only_precision:
        gain = jnp.where(rival.status == Status.CONVERGED, gain, 0)
    clear = favours_other(openings, kept.x, rival.x, gain, errors, objective(usual).n_obs)
    return choose(clear, (other, rival), (usual, kept))


def favours_other(
    openings: Openings,
    usual: Vector,
    other: Vector,
    gain: Float[Array, ""],
    errors: ErrorsOf,
    n_obs: Int[Array, ""],
) -> Bool[Array, ""]:
    """Whether the other model's `gain` in log-likelihood, at these estimates, is beyond chance."""
    needed = critical_value(openings.extra)

    def whitened(is_other: Array) -> list[Array]:
        parts = errors(*choose(is_other, (openings.other, other), (openings.usual, usual)))
        return [matvec(whitener(part), part.value) for part in parts]

    def is_clear() -> Bool[Array, ""]:
        colour = _colour(lax.map(whitened, jnp.array([False, True])), n_obs)
        # Bartlett's correction keeps the level of the test on short records.
        rows = n_obs - (len(usual) - openings.usual.redundancy) - openings.extra / 2
        return rows * jnp.log1p(jnp.expm1(2 * gain / n_obs) / colour) > needed

    return lax.cond(2 * gain > needed, is_clear, lambda: jnp.array(False))


def _minima(openings: Openings, objective: ObjectiveOf, search: Search) -> tuple[Minimum, Minimum]:
    """Of both models. The searches are turns of one loop, so that they are compiled once."""
    usual, other, needed = openings.usual, openings.other, critical_value(openings.extra)
    starts = [model.space.free(model.space.start) for model in (usual, other)]

    @jax.jit
    def minimum(model: Model, start: Vector, least_distance: Array) -> Minimum:
        return search(objective(model)._replace(least_distance=least_distance), model, start)

    def loss(given: tuple[Array, Vector]) -> Float[Array, ""]:
        return objective(choose(given[0], other, usual)).loss(given[1])

    def after_usual(state: _Searched, found: Minimum) -> _Searched:
        points = jnp.array([False, True, True]), jnp.stack([starts[1], starts[1], found.x])
        usual_at_start, other_at_start, other_at_usual = lax.map(loss, points)
        visible = 2 * (usual_at_start - other_at_start) > needed
        turn = jnp.where(visible, _Turn.FROM_START, _Turn.FROM_USUAL)
        turn = jnp.where(openings.differ & jnp.isfinite(found.value), turn, _Turn.DONE)
        return _Searched(turn, found, found, other_at_usual)

    def after_other(state: _Searched, found: Minimum) -> _Searched:
        best = choose(found.value < state.other.value, found, state.other)
        return state._replace(turn=state.turn + 1, other=best)

    def take_turn(state: _Searched) -> _Searched:
        goal = jnp.minimum(state.usual.value - needed / 2, state.other.value)
        promising = jnp.sqrt(2 * jnp.fmax(state.other_at_usual - goal, 0) / _MARGIN)
        start = jnp.stack([*starts, state.usual.x])[state.turn]
        first, last = state.turn == _Turn.USUAL, state.turn == _Turn.FROM_USUAL
        found = minimum(choose(first, usual, other), start, jnp.where(last, promising, 0))
        return lax.cond(first, after_usual, after_other, state, found)

    zero = jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(minimum, usual, starts[0], zero))
    state = _Searched(jnp.array(_Turn.USUAL.value), blank, blank, zero)
    state = lax.while_loop(lambda state: state.turn < _Turn.DONE, take_turn, state)
    return state.usual, state.other


def _colour(stacks: list[Float[Array, "2 records ... rows ny"]], n_obs: Array) -> Float[Array, ""]:
    """How much better than white noise the other's errors e could imitate what it explained, d.

    It is Σ w ρ_d ρ_e over all lags, with autocorrelations ρ and Bartlett's window w. An
    output-error model leaves coloured errors, whose slow part would pass for a transient.
    """
    sums = jnp.zeros(3)
    for stack in stacks:
        usual, other = jnp.moveaxis(stack, -1, 2).reshape(2, len(stack[0]), -1, stack.shape[-2])
        # The two are whitened by different variances, which is no part of the transient.
        explained = usual - other * jnp.vdot(usual, other) / jnp.maximum(jnp.vdot(other, other), 1)
        size = 2 * usual.shape[-1]
        power = jnp.abs(jnp.fft.rfft(jnp.stack([explained, other]), size)) ** 2
        R_d, R_e = jnp.fft.irfft(power, size)
        rows = jnp.maximum(jnp.sum(other != 0, axis=-1, keepdims=True), 1)
        lag = jnp.minimum(jnp.arange(size), size - jnp.arange(size))[None, None]
        overlap = jnp.sum(jnp.maximum(1 - _STRETCHES * lag / rows, 0) * R_d * R_e / rows)
        sums += jnp.stack([overlap, jnp.sum(explained**2), jnp.sum(other**2)])
    overlap, explained, squares = sums
    return jnp.fmax(overlap / (explained * squares / n_obs), 1)
