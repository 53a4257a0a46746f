"""Choosing between two accounts of how the records begin, by a likelihood-ratio test."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.status import Status
from jaxid.model.first_state import Openings
from jaxid.model.interface import Model
from jaxid.model.shaping import start_and_bounds
from jaxid.model.transient import Count
from jaxid.numerics.information import Residuals, whitener
from jaxid.numerics.small import matvec
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.incumbent import Incumbent
from jaxid.optimise.multistart import Multistart, Tally
from jaxid.optimise.objective import Minimum, Objective

ObjectiveOf = Callable[[Model], Objective]
Search = Callable[[Objective, Model, Vector, Incumbent], Minimum]  # from a start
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
    """What comes next. All but the last two are searches."""

    USUAL = 0
    # The other model from its own start, if the two differ there. The usual estimates will not do
    # alone: they may have bent to absorb the difference.
    FROM_START = 1
    FROM_USUAL = 2  # the other model from the usual estimates, if a Newton step there is promising
    FURTHER = 3  # the favoured model from a further start
    RECONSIDER = 4  # the model that is not favoured, from the better minimum that this gave
    TEST = 5
    DONE = 6


class _Searched(NamedTuple):
    turn: Int[Array, ""]
    usual: Minimum
    other: Minimum
    other_at_usual: Float[Array, ""]  # the other's loss at the usual estimates
    other_favoured: Bool[Array, ""]
    tally: Tally  # of the favoured model


def critical_value(extra: Count) -> Float[Array, ""]:
    """Of χ² with `extra` degrees of freedom, in the approximation of Wilson & Hilferty (1931)."""
    dof = jnp.maximum(extra, 1)
    variance = 2 / (9 * dof)
    return dof * (1 - variance + NormalDist().inv_cdf(1 - _FALSE_ALARMS) * variance**0.5) ** 3


def best_opening(
    openings: Openings, objective: ObjectiveOf, search: Search, errors: ErrorsOf, plan: Multistart
) -> tuple[Model, Tally]:
    """The usual model and its minimum, or the other's if the data clearly favour it."""
    end = _Contest(openings, objective, search, errors, plan).run()
    return choose(end.other_favoured, openings.other, openings.usual), end.tally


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


@dataclass(frozen=True, eq=False)
class _Contest:
    """The searches of both models are turns of one loop, so that they are compiled once."""

    openings: Openings
    objective: ObjectiveOf
    search: Search
    errors: ErrorsOf
    plan: Multistart

    @property
    def starts(self) -> list[Vector]:
        return [start_and_bounds(model)[0] for model in self.openings[:2]]

    def run(self) -> _Searched:
        @jax.jit
        def minimum(is_other: Array, least: Array, start: Vector, incumbent: Incumbent) -> Minimum:
            model = self._model(is_other)
            objective = self.objective(model)._replace(least_distance=least)
            return self.search(objective, model, start, incumbent)

        def take_turn(state: _Searched) -> _Searched:
            turn, favoured, further = state.turn, state.other_favoured, state.turn == _Turn.FURTHER
            is_other = jnp.array([False, True, True, favoured, ~favoured])[turn]
            least = jnp.where(turn == _Turn.FROM_USUAL, self._promising_distance(state), 0)
            best = state.tally.best
            incumbent = choose(further, Incumbent.of(best), none)
            search = partial(minimum, is_other, least)
            found = self.plan.screened(search, self._start(state), incumbent, best)
            kind = jnp.where(further, 2, jnp.minimum(turn, 1))
            endings = self._after_usual, self._after_counterpart, self._after_further
            state = lax.switch(kind, endings, state, found)
            state = lax.cond(state.turn == _Turn.TEST, self._tested, lambda same: same, state)
            finished = (state.turn == _Turn.FURTHER) & ~self.plan.going(state.tally)
            return state._replace(turn=jnp.where(finished, _Turn.DONE.value, state.turn))

        zero, no, none = jnp.zeros(()), jnp.array(False), Incumbent.none(self.starts[0])
        blank = Tally.blank(jax.eval_shape(minimum, no, zero, self.starts[0], none))
        state = _Searched(jnp.array(_Turn.USUAL.value), blank.best, blank.best, zero, no, blank)
        return lax.while_loop(lambda state: state.turn < _Turn.DONE, take_turn, state)

    def _model(self, is_other: Bool[Array, ""]) -> Model:
        return choose(is_other, self.openings.other, self.openings.usual)

    def _start(self, state: _Searched) -> Vector:
        best = state.tally.best.x
        start = jnp.stack([*self.starts, state.usual.x, best, best])[state.turn]
        if len(self.plan.normals) == 1:
            return start
        return lax.cond(
            state.turn == _Turn.FURTHER, self.plan.next_start, lambda _: start, state.tally
        )

    def _promising_distance(self, state: _Searched) -> Float[Array, ""]:
        needed = critical_value(self.openings.extra)
        goal = jnp.minimum(state.usual.value - needed / 2, state.other.value)
        return jnp.sqrt(2 * jnp.fmax(state.other_at_usual - goal, 0) / _MARGIN)

    def _after_usual(self, state: _Searched, found: Minimum) -> _Searched:
        def loss(given: tuple[Array, Vector]) -> Float[Array, ""]:
            return self.objective(self._model(given[0])).loss(given[1])

        start = self.starts[1]
        points = jnp.array([False, True, True]), jnp.stack([start, start, found.x])
        usual_at_start, other_at_start, other_at_usual = lax.map(loss, points)
        visible = 2 * (usual_at_start - other_at_start) > critical_value(self.openings.extra)
        turn = jnp.where(visible, _Turn.FROM_START, _Turn.FROM_USUAL)
        turn = jnp.where(self.openings.differ & jnp.isfinite(found.value), turn, _Turn.TEST)
        return state._replace(turn=turn, usual=found, other=found, other_at_usual=other_at_usual)

    def _after_counterpart(self, state: _Searched, found: Minimum) -> _Searched:
        of_usual = (state.turn == _Turn.RECONSIDER) & state.other_favoured
        usual = choose(of_usual & (found.value < state.usual.value), found, state.usual)
        other = choose(~of_usual & (found.value < state.other.value), found, state.other)
        turn = jnp.where(state.turn == _Turn.FROM_START, _Turn.FROM_USUAL, _Turn.TEST)
        return state._replace(turn=turn, usual=usual, other=other)

    def _after_further(self, state: _Searched, found: Minimum) -> _Searched:
        tally, wins = self.plan.after(state.tally, found)
        minima = (state.usual, tally.best), (tally.best, state.other)
        usual, other = choose(state.other_favoured, *minima)
        turn = jnp.where(wins & self.openings.differ, _Turn.RECONSIDER, _Turn.FURTHER)
        return state._replace(turn=turn, usual=usual, other=other, tally=tally)

    def _tested(self, state: _Searched) -> _Searched:
        openings, usual, other = self.openings, state.usual, state.other
        gain = usual.value - other.value
        if openings.excused is not None:
            gain -= openings.excused(usual.x)
        if openings.only_precision:
            gain = jnp.where(other.status == Status.CONVERGED, gain, 0)
        clear = favours_other(openings, usual.x, other.x, gain, self.errors, self.plan.n_obs)
        changed = (state.tally.tried == 0) | (clear != state.other_favoured)
        tally = choose(changed, state.tally.begun_at(choose(clear, other, usual)), state.tally)
        turn = jnp.array(_Turn.FURTHER.value)
        return state._replace(turn=turn, other_favoured=clear, tally=tally)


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
