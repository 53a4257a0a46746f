"""Choosing between two accounts of how the records begin, by a likelihood-ratio test."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.core.coordinates import Vector
from jaxid.core.descent import choose
from jaxid.core.first_state import Openings
from jaxid.core.information import Residuals, whitener
from jaxid.core.minimise import Minimum, Objective
from jaxid.core.model import Model
from jaxid.core.records import rounded_length
from jaxid.core.small import matvec
from jaxid.core.transient import Count

# The share of records that begin as usual, and are taken not to. Missing a transient at this
# level moves the estimates by about their standard errors at worst.
_FALSE_ALARMS = 1e-3

# The other search is skipped unless this many times its predicted gain would win the test.
_MARGIN = 2.0


class _Searched(NamedTuple):
    count: Int[Array, ""]
    usual: Minimum
    latest: Minimum


def critical_value(extra: Count) -> Float[Array, ""]:
    """Of χ² with `extra` degrees of freedom, in the approximation of Wilson & Hilferty (1931)."""
    dof = jnp.maximum(extra, 1)
    variance = 2 / (9 * dof)
    return dof * (1 - variance + NormalDist().inv_cdf(1 - _FALSE_ALARMS) * variance**0.5) ** 3


def best_opening(
    openings: Openings,
    objective: Callable[[Model], Objective],
    search: Callable[[Objective, Model, Vector], Minimum],
    errors: Callable[[Model, Vector], list[Residuals]],
) -> tuple[Model, Minimum]:
    """The usual model and its minimum, or the other's if the data clearly favour it.

    The two searches are turns of one loop, so that they are compiled once.
    """
    usual, other = openings.usual, openings.other
    needed = critical_value(openings.extra)

    def start_of(model: Model) -> Vector:
        return model.space.free(model.space.start)

    def other_start(found: Minimum) -> tuple[Vector, Array]:
        """The better of two starts, and the least distance that is worth searching from it."""
        starts = jnp.stack([found.x, start_of(other)])
        losses = jnp.nan_to_num(lax.map(objective(other).loss, starts), nan=jnp.inf)
        missing = needed - 2 * (found.value - jnp.min(losses))
        return starts[jnp.argmin(losses)], jnp.sqrt(jnp.maximum(missing, 0) / _MARGIN)

    @jax.jit
    def minimum(model: Model, start: Vector, least_distance: Array) -> Minimum:
        return search(objective(model)._replace(least_distance=least_distance), model, start)

    def turn(state: _Searched) -> _Searched:
        first = state.count == 0
        start = lax.cond(first, lambda _: own_start, other_start, state.usual)
        found = minimum(choose(first, usual, other), *start)
        return _Searched(state.count + 1, choose(first, found, state.usual), found)

    def unfinished(state: _Searched) -> Bool[Array, ""]:
        second = (state.count == 1) & openings.differ & jnp.isfinite(state.usual.value)
        return (state.count == 0) | second

    own_start = start_of(usual), jnp.zeros(())
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(minimum, usual, *own_start))
    _, kept, rival = lax.while_loop(unfinished, turn, _Searched(jnp.array(0), blank, blank))
    gain = kept.value - rival.value
    if openings.excused is not None:
        gain -= openings.excused(kept.x)

    def is_clear() -> Bool[Array, ""]:
        def whitened(is_other: Array) -> list[Array]:
            parts = errors(*choose(is_other, (other, rival.x), (usual, kept.x)))
            return [matvec(whitener(part), part.value) for part in parts]

        loss = objective(usual)
        colour = _colour(lax.map(whitened, jnp.array([False, True])), loss.n_obs)
        # Bartlett's correction keeps the level of the test on short records.
        rows = loss.n_obs - (len(kept.x) - loss.redundancy) - openings.extra / 2
        return rows * jnp.log1p(jnp.expm1(2 * gain / loss.n_obs) / colour) > needed

    clear = lax.cond(2 * gain > needed, is_clear, lambda: jnp.array(False))
    return choose(clear, (other, rival), (usual, kept))


def _colour(stacks: list[Float[Array, "2 records ... rows ny"]], n_obs: Array) -> Float[Array, ""]:
    """How many times more the other's errors resemble what it explained than white ones would.

    Coloured noise, such as an output-error model leaves, imitates a transient that much better.
    What was explained is slid along each record, and compared with the errors at every lag.
    """
    sums = jnp.zeros(3)
    for usual, other in stacks:
        usual, other = (x.reshape(len(x), -1, *x.shape[-2:]) for x in (usual, other))
        # The two are whitened by different variances, which is no part of the transient.
        explained = usual - other * jnp.vdot(usual, other) / jnp.maximum(jnp.vdot(other, other), 1)
        size = 2 * rounded_length(usual.shape[-2])
        first, second = (jnp.fft.fft(x, size, axis=-2) for x in (explained, other))
        resemblance = jnp.sum(jnp.abs(jnp.sum(first * second.conj(), axis=(1, 3))) ** 2) / size
        rows = jnp.sum(jnp.any(other != 0, axis=(1, 3))) / len(other)
        share = jnp.sum(explained**2)
        sums += jnp.stack([resemblance / jnp.maximum(rows, 1), share, jnp.sum(other**2)])
    resemblance, explained, squares = sums
    return jnp.fmax(resemblance / (explained * squares / n_obs), 1)
